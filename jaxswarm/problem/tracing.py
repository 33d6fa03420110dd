"""Traces a problem's functions once per precision, and turns JAX's pitfalls into early, plain errors."""

import functools
import gc
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import generator
from . import rewriting
from .functions import Evaluation, Functions, real_array, scalar_objective
from .variables import Layout

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_ADVICE = (
    "JAX cannot trace this problem's function: it uses a variable as a plain Python or NumPy value. "
    "Write jnp.where(x[0] > 0, a, b) for `if x[0] > 0`, jnp.sin for math.sin or np.sin, and jnp.maximum for max. "
    "Or keep the function as it is and pass host=True to Problem."
)


class Trace(NamedTuple):
    """A problem's functions at one point: (x, key words, *args) -> (objective, *inequalities, *equalities)."""

    program: Any
    inequality_pieces: int
    footprint: int  # bytes of intermediate values per point
    costly: bool  # it loops or calls the host, so evaluating padding would be real waste

    def evaluate(self, x: Array, key: Array | None, args: Any) -> Evaluation:
        """Values at the columns of x. The barriers keep XLA from repeating the work in each consumer."""
        count, leaves = x.shape[1], jax.tree.leaves(args)
        words = None if key is None else jax.random.bits(key, (count, 2), jnp.uint32)
        leaves = [jnp.asarray(a, aval.dtype) for a, aval in zip(leaves[::-1], self.program.in_avals[::-1])][::-1]

        def at(point: Array, word: Array | None) -> list[Array]:
            return rewriting.evaluate(self.program, point, *([] if word is None else [word]), *leaves)

        objective, *rest = jax.vmap(at, in_axes=(1, 0), out_axes=-1)(jax.lax.optimization_barrier(x), words)
        groups = rest[: self.inequality_pieces], rest[self.inequality_pieces :]
        stacked = [jnp.concatenate(group) if group else jnp.zeros((0, count), x.dtype) for group in groups]
        return Evaluation(*jax.lax.optimization_barrier((objective, *stacked)))


def trace(functions: Functions, layout: Layout, args: Any) -> Trace:
    """The trace in the ambient precision. Like `jax.jit`, it is kept for as long as the functions are the same."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _trace(functions, layout, structure, shapes, jnp.result_type(float))


@functools.lru_cache(maxsize=256)
def _trace(functions: Functions, layout: Layout, structure: Any, shapes: Any, dtype: np.dtype) -> Trace:
    def attempt() -> tuple[Any, int]:
        def at(x: Array, words: Array | None, args: Any) -> Any:
            keywords = {} if words is None else {"key": generator.wrap(words, "threefry")}
            objective, inequality, equality = functions.call(layout.unfold(x), args, **keywords)
            return (
                scalar_objective(objective, jnp),
                [real_array("inequality", piece, jnp).ravel() for piece in inequality],
                [real_array("equality", piece, jnp).ravel() for piece in equality],
            )

        x = jax.ShapeDtypeStruct((layout.size,), dtype)
        words = jax.ShapeDtypeStruct((2,), jnp.uint32) if functions.noisy else None
        args = structure.unflatten([jax.ShapeDtypeStruct(*shape) for shape in shapes])
        try:
            program, outputs = jax.make_jaxpr(at, return_shape=True)(x, words, args)
        except _UNTRACEABLE as error:
            raise TypeError(_ADVICE) from error
        except ValueError as error:  # NumPy wraps the tracer's error when it fills an array
            if isinstance(error.__cause__, _UNTRACEABLE):
                raise TypeError(_ADVICE) from error
            raise
        return program, len(outputs[1])

    # JAX remembers a closed-over NumPy array in the precision of the first trace that is still alive. So a
    # constant of the other width calls for a fresh start, and ours are copied to leave nothing behind.
    program, inequality_pieces = attempt()
    if any(_is_stale(constant, dtype) for constant in _constants(program)):
        del program
        jax.clear_caches()
        gc.collect()
        program, inequality_pieces = attempt()
    if dtype == np.float64 and any(map(_is_rounded, _constants(program))):
        warnings.warn(
            "The problem's functions use float32 constants, so its values are only as exact as those. jnp arrays "
            "made outside 64-bit mode are float32: make them with NumPy, or inside the function.",
            stacklevel=2,
        )
    copies = [np.array(constant) if isinstance(constant, np.ndarray) else constant for constant in program.consts]
    program = core.ClosedJaxpr(program.jaxpr, copies)
    _check_indices(program, layout)
    equations = list(_equations(program.jaxpr))
    footprint = sum(8 * math.prod(getattr(v.aval, "shape", ())) for each in equations for v in each.outvars)
    costly = any(word in each.primitive.name for each in equations for word in ("scan", "while", "callback"))
    return Trace(program, inequality_pieces, footprint, costly)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _constants(program: Any) -> Iterator[Any]:
    yield from program.consts
    for equation in _equations(program.jaxpr):
        yield from (v.val for v in equation.invars if isinstance(v, core.Literal) and np.ndim(v.val))
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                yield from getattr(inner, "consts", ())


def operations(program: Any) -> Iterator[Any]:
    """A traced program's operations and constants, in order: the same for the same function in any process."""
    numbers: dict[Any, int] = {}
    for equation in _equations(program.jaxpr):
        yield equation.primitive.name
        yield sorted((name, value) for name, value in equation.params.items() if isinstance(value, int | float))
        yield [
            value
            for value in equation.params.values()
            if isinstance(value, tuple) and all(type(v) is int for v in value)
        ]
        for v in equation.invars:
            yield np.asarray(v.val) if isinstance(v, core.Literal) else numbers.setdefault(v, len(numbers))
    yield from (
        np.asarray(jax.random.key_data(c) if jnp.issubdtype(c.dtype, jax.dtypes.prng_key) else c)
        for c in _constants(program)
    )


def _is_stale(constant: Any, dtype: np.dtype) -> bool:
    return isinstance(constant, np.ndarray) and constant.dtype.kind in "if" and constant.itemsize == 12 - dtype.itemsize


def _is_rounded(constant: Any) -> bool:
    """float32 values that use their last bits; whole numbers, halves and quarters lost nothing."""
    if isinstance(constant, jax.core.Tracer) or getattr(constant, "dtype", None) != np.float32:
        return False
    values = np.array(constant).ravel()
    return bool(((values.view(np.uint32) & 0xFF != 0) & (values != np.round(values))).any())


def _check_indices(program: Any, layout: Layout) -> None:
    """JAX reads x[5] of two variables as x[1], without a word."""
    x, written = program.jaxpr.invars[0], {}
    for equation in program.jaxpr.eqns:
        name, inputs = equation.primitive.name, equation.invars
        if name == "lt" and all(isinstance(each, core.Literal) for each in inputs):  # is the index as written negative?
            written[equation.outvars[0]] = inputs[0].val
        elif name == "select_n" and not isinstance(inputs[0], core.Literal) and inputs[0] in written:
            written[equation.outvars[0]] = written[inputs[0]]
        elif name == "dynamic_slice" and inputs[0] is x:
            index = inputs[1].val if isinstance(inputs[1], core.Literal) else written.get(inputs[1], 0)
            if not -layout.size <= index < layout.size:
                raise ValueError(f"The problem's function reads x[{index}], but the bounds have length {layout.size}.")
