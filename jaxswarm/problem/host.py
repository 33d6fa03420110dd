"""Functions that JAX cannot trace, called with NumPy values on just the points that count."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.state import Provisional
from .functions import NO_OBJECTIVE, Evaluation, Functions, as_evaluation, pieces, real_array, scalar_objective
from .integers import marked
from .layout import Layout

Counts = tuple[int, int]  # inequalities, equalities

_EMPTY = np.zeros(0)
_CALLS_TO_ANSWER = 1000  # a function that has only ever returned None by then has forgotten its `return`


class Record(NamedTuple):
    """What one point's calls gave."""

    objective: float
    inequality: np.ndarray = _EMPTY
    equality: np.ndarray = _EMPTY
    silent: str | None = None  # the role of a function that returned None

    @property
    def failed(self) -> bool:
        """Such a point ranks last, and need not have all its constraints."""
        return bool(_failed(self.objective, self.inequality, self.equality))


def _failed(objective: Any, inequality: np.ndarray, equality: np.ndarray) -> Any:
    return ~(np.isfinite(objective) & (inequality < np.inf).all(axis=-1) & np.isfinite(equality).all(axis=-1))


def evaluate_point(functions: Functions, layout: Layout, args: Any, x: np.ndarray) -> Record:
    """Call each function once, at a flat vector of legal values."""
    if functions.objective is None:
        raise ValueError(NO_OBJECTIVE)
    extra = args if type(args) is tuple else (args,)
    value = functions.objective(_own_copy(layout, x), *extra)
    if isinstance(value, float) and not (functions.inequality or functions.equality):
        return Record(value)
    objective, inequality, equality = as_evaluation(value)
    silent, groups = "objective" if objective is None else None, []
    for role, joint, own in (
        ("inequality", inequality, functions.inequality),
        ("equality", equality, functions.equality),
    ):
        found = [] if joint is None else [_vector(role, joint)]
        for function in own:
            value = function(_own_copy(layout, x), *extra)
            silent = silent or (role if value is None else None)
            found.append(_vector(role, value))
        groups.append(found[0] if len(found) == 1 else np.concatenate(found) if found else _EMPTY)
    if not isinstance(objective, float):
        objective = math.nan if objective is None else float(scalar_objective(objective, np))
    return Record(math.nan if silent else objective, groups[0], groups[1], silent)


def _own_copy(layout: Layout, x: np.ndarray) -> Any:
    """The point in the user's form. A function may write into it without harming the search."""
    x = marked(x.copy(), np.frombuffer(layout.whole, bool)) if layout.whole else x.copy()
    if layout.categories:
        return layout.with_names(x, {i: names[int(x[i])] for i, names in layout.categories})
    if layout.is_flat:
        return x
    leaves, at = [], 0
    for shape in layout.shapes:
        size = math.prod(shape)
        leaves.append(
            x[at] if not shape else x[at : at + size] if len(shape) == 1 else _block(x[at : at + size], shape)
        )
        at += size
    return layout.structure.unflatten(leaves)


def _block(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    whole = getattr(values, "whole", None)
    return values.reshape(shape) if whole is None else marked(values.reshape(shape), whole.reshape(shape))


def _vector(role: str, value: Any) -> np.ndarray:
    """A fresh flat array of whatever a constraint function returned. The usual forms come first, for speed."""
    if type(value) is np.ndarray and value.dtype == float:
        return value.flatten()
    if isinstance(value, float):
        return np.array((value,))
    if type(value) in (list, tuple) and all(isinstance(item, float) for item in value):
        return np.array(value, float)
    arrays = (real_array(role, math.nan if piece is None else piece, np).ravel() for piece in pieces(value))
    return np.concatenate([_EMPTY, *arrays])


def collect(records: Sequence[Record]) -> Evaluation:
    """One row per record. A failed one that lacks some constraints is NaN throughout."""
    objective, inequality, equality, _ = zip(*records)
    counts = list(zip(map(len, inequality), map(len, equality)))
    if len(set(counts)) == 1:
        return Evaluation(np.array(objective), np.array(inequality), np.array(equality))
    sound = [found for found, record in zip(counts, records) if not record.failed]
    expected = sound[0] if sound else max(counts, key=sum)
    for found in sound:
        check_counts(found, expected)
    blank = Record(math.nan, np.full(expected[0], np.nan), np.full(expected[1], np.nan))
    return collect([record if found == expected else blank for found, record in zip(counts, records)])


def evaluate_rows(functions: Functions, layout: Layout, args: Any, x: np.ndarray, in_vain: int = 0) -> Evaluation:
    """Values at the rows of x, one row each. `in_vain` is the number of earlier points, if all of them failed."""
    if functions.vectorized:
        objective, inequality, equality = functions.call(layout.unfold(x), args)
        silent = "objective" if objective is None else None
        values = as_rows(len(x), objective, inequality, equality)
    else:
        records = [evaluate_point(functions, layout, args, point) for point in x]
        silent = records[0].silent if in_vain and all(record.silent for record in records) else None
        values = collect(records)
    if silent and in_vain >= _CALLS_TO_ANSWER:
        raise TypeError(
            f"The {silent} must be a real number, but its function returns None, and none of {in_vain + len(x):,} "
            "points has had a value. Does it lack a `return`?"
        )
    return values


def as_rows(count: int, objective: Any, inequality: list[Any], equality: list[Any]) -> Evaluation:
    """Checked arrays from values for `count` points at once, each with the points on its first axis.

    None marks a failed point. One None or NaN in place of the whole objective marks them all.
    """

    def columns(role: str, value: Any) -> np.ndarray:
        if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
            shape = next((np.shape(row) for row in value if row is not None), ())
            value = np.asarray([np.full(shape, np.nan) if row is None else row for row in value])
        array = real_array(role, value, np)
        if array.shape[:1] != (count,) and not (count == 1 and array.ndim == 0):
            raise ValueError(f"The {role} of {count} points must have one row for each, but has shape {array.shape}.")
        return array.reshape(count, array.size // count)

    if objective is None or (isinstance(objective, float) and not math.isfinite(objective)):
        objective = np.full(count, np.nan)
    objective = columns("objective", objective)
    if objective.shape[1] != 1:
        raise ValueError(f"The objective of {count} points must have shape ({count},), not {objective.shape}.")
    groups = (("inequality", inequality), ("equality", equality))
    joined = [np.hstack([np.zeros((count, 0)), *(columns(role, p) for p in parts)]) for role, parts in groups]
    return Evaluation(objective[:, 0], *joined)


def check_counts(found: Counts, expected: Counts | None) -> None:
    for role, now, before in zip(("inequality", "equality"), found, expected or found):
        if now != before:
            raise ValueError(f"The number of {role} constraints changed from {before} to {now}; it must be fixed.")


def spread(values: Evaluation | None, active: np.ndarray, counts: Counts | None) -> Evaluation:
    """The rows of the active points, laid out over all points. The others hold NaN.

    Failed points have no say in how many constraints there are, unless no other has been seen.
    """
    if values is not None and (found := (values.inequality.shape[1], values.equality.shape[1])) != counts:
        if counts is not None and _failed(*values).all():
            values = None
        else:
            check_counts(found, None if isinstance(counts, Provisional) else counts)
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
    in_vain = counts.evaluations if isinstance(counts, Provisional) else 0
    return spread(evaluate_rows(functions, layout, args, x[active], in_vain) if active.any() else None, active, counts)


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
