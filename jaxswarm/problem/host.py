"""Functions that JAX cannot trace, called with NumPy values on just the points that count."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .functions import Evaluation, Functions, real_array, scalar_objective
from .variables import Layout

Counts = tuple[int, int]  # inequalities, equalities


def evaluate_rows(functions: Functions, layout: Layout, args: Any, x: np.ndarray) -> Evaluation:
    """Values at the rows of x, one row each."""
    if functions.vectorized:
        objective, inequality, equality = functions.call(layout.unfold(x), args)
        return as_rows(len(x), objective, inequality, equality)
    rows = []
    for point in x:
        objective, inequality, equality = functions.call(layout.unfold(point), args)
        rows.append((scalar_objective(objective, np), _join("inequality", inequality), _join("equality", equality)))
        check_counts((len(rows[-1][1]), len(rows[-1][2])), (len(rows[0][1]), len(rows[0][2])))
    return Evaluation(*map(np.stack, zip(*rows)))


def _join(role: str, pieces: list[Any]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(real_array(role, piece, np).ravel() for piece in pieces)])


def as_rows(count: int, objective: Any, inequality: list[Any], equality: list[Any]) -> Evaluation:
    """Checked arrays from values for `count` points at once, each with the points on its first axis."""

    def columns(role: str, value: Any) -> np.ndarray:
        array = real_array(role, np.asarray(value) if isinstance(value, list | tuple) else value, np)
        if array.shape[:1] != (count,) and not (count == 1 and array.ndim == 0):
            raise ValueError(f"The {role} of {count} points must have one row for each, but has shape {array.shape}.")
        return array.reshape(count, array.size // count)

    objective = columns("objective", objective)
    if objective.shape[1] != 1:
        raise ValueError(f"The objective of {count} points must have shape ({count},), not {objective.shape}.")
    groups = (("inequality", inequality), ("equality", equality))
    joined = [np.hstack([np.zeros((count, 0)), *(columns(role, p) for p in pieces)]) for role, pieces in groups]
    return Evaluation(objective[:, 0], *joined)


def check_counts(found: Counts, expected: Counts | None) -> None:
    for role, now, before in zip(("inequality", "equality"), found, expected or found):
        if now != before:
            raise ValueError(f"The number of {role} constraints changed from {before} to {now}; it must be fixed.")


def spread(values: Evaluation | None, active: np.ndarray, counts: Counts | None) -> Evaluation:
    """The rows of the active points, laid out over all points. The others hold NaN."""
    if values is not None:
        found = values.inequality.shape[1], values.equality.shape[1]
        check_counts(found, counts)
        counts = found
    assert counts is not None, "the first swarm always has an active point"
    full = [np.full(active.shape + shape, np.nan) for shape in ((), counts[:1], counts[1:])]
    for array, rows in zip(full, values or ()):
        array[active] = rows
    return Evaluation(*full)


def evaluate_active(
    functions: Functions, layout: Layout, args: Any, x: np.ndarray, active: np.ndarray, counts: Counts | None
) -> Evaluation:
    """Values at x (..., variables) where `active` (...)."""
    return spread(evaluate_rows(functions, layout, args, x[active]) if active.any() else None, active, counts)


def evaluate_traced(
    functions: Functions, layout: Layout, args: Any, x: Array, active: Array, counts: Counts
) -> Evaluation:
    """The same from inside `jit`: one host call for a whole `vmap` batch.

    Values cross as 32-bit words, because the callback's thread may not be in 64-bit mode and would round them.
    """
    dtype, words = x.dtype, x.dtype.itemsize // 4

    def callback(bits: Any, mask: Any) -> np.ndarray:
        points = np.array(bits).view(dtype)
        f, g, h = evaluate_active(functions, layout, args, points, np.asarray(mask), counts)
        return np.concatenate([f[..., None], g, h], axis=-1).astype(dtype).view(np.uint32)

    count, width = len(x), 1 + sum(counts)
    shape = jax.ShapeDtypeStruct((count, width * words), jnp.uint32)
    bits = lax.bitcast_convert_type(x, jnp.uint32).reshape(count, math.prod(x.shape[1:]) * words)
    bits = jax.pure_callback(callback, shape, bits, active, vmap_method="broadcast_all")
    values = lax.bitcast_convert_type(bits.reshape(count, width, 2) if words == 2 else bits, dtype)
    return Evaluation(values[:, 0], values[:, 1 : 1 + counts[0]], values[:, 1 + counts[0] :])
