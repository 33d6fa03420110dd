"""Traces a problem's functions as they are now, and turns JAX's pitfalls into early, plain errors."""

import functools
import gc
import itertools
import math
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core import compiling, fingerprint, generator
from .. import arguments
from ..functions import Evaluation, Functions, objective_array, real_array
from ..variables.layout import Layout
from . import callbacks, rewriting
from .jaxprs import Program, constants, equations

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
_MOST_COMBINATIONS = 64  # of categories; each is traced, and computed at every point


@dataclass(frozen=True, eq=False)
class Trace:
    """A problem's functions at one point: (x, key words, *args) -> (objective, *inequalities, *equalities).

    Traces with the same operations and constants have the same fingerprint, and so share compiled code.
    """

    program: Program
    inequality_pieces: int
    footprint: int  # bytes of intermediate values per point
    costly: bool  # it loops or calls the host, so evaluating padding would be real waste
    fingerprint: str | None  # None if it holds something opaque, such as a callback

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of inequalities and equalities."""
        sizes = [variable.aval.size for variable in self.program.jaxpr.outvars[1:]]
        return sum(sizes[: self.inequality_pieces]), sum(sizes[self.inequality_pieces :])

    def evaluate(self, x: Array, key: Array | None, args: Any) -> Evaluation:
        """Values at the columns of x. The barriers keep XLA from repeating the work in each consumer."""
        count, leaves = x.shape[1], jax.tree.leaves(args)
        words = None if key is None else jax.random.bits(key, (count, 2), jnp.uint32)
        leaves = [jnp.asarray(a, aval.dtype) for a, aval in zip(leaves[::-1], self.program.in_avals[::-1])][::-1]
        varying = [jax.lax.optimization_barrier(x).astype(self.program.in_avals[0].dtype)]
        varying += [] if words is None else [words.T]
        values = rewriting.evaluate(self.program, varying, leaves, may_pad=not self.costly)
        objective, *rest = (value.astype(x.dtype) for value in values)
        groups = rest[: self.inequality_pieces], rest[self.inequality_pieces :]
        stacked = [jnp.concatenate(group) if group else jnp.zeros((0, count), x.dtype) for group in groups]
        return Evaluation(*jax.lax.optimization_barrier((objective, *stacked)))


def trace(functions: Functions, layout: Layout, args: Any) -> Trace:
    """Calls the functions with tracers, in the ambient precision. Nothing is kept from one call to the next."""
    dtype = jnp.result_type(float)
    args = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)), args)
    try:
        program, inequality_pieces = _program(functions, layout, args, dtype)
    except (TypeError, ValueError) as error:
        if dtype == np.float32 or not ("32" in str(error) and "64" in str(error)):
            raise
        program, inequality_pieces = _in_32_bits(functions, layout, args, error)
    _check_indices(program, layout)
    every = list(equations(program.jaxpr))
    footprint = sum(8 * math.prod(getattr(v.aval, "shape", ())) for each in every for v in each.outvars)
    costly = any(word in each.primitive.name for each in every for word in ("scan", "while", "callback"))
    return Trace(program, inequality_pieces, footprint, costly, fingerprint.exact((program, inequality_pieces)))


def _in_32_bits(functions: Functions, layout: Layout, args: Any, error: Exception) -> tuple[Program, int]:
    """A model that holds float32 values where JAX will not mix them with float64 ones runs as it does under `jit`."""
    with jax.enable_x64(False):
        args = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, jax.dtypes.canonicalize_dtype(a.dtype)), args)
        try:
            found = _program(functions, layout, args, np.dtype(np.float32))
        except (TypeError, ValueError):
            raise error from None
    warnings.warn(
        'The problem\'s functions run only in float32, so they are evaluated in it. Pass dtype="float32" to search '
        "in it too, or make their arrays with NumPy or inside the function for float64.",
        stacklevel=2,
    )
    return found


def _program(functions: Functions, layout: Layout, args: Any, dtype: np.dtype) -> tuple[Program, int]:
    """JAX converts a closed-over NumPy array once, and reuses that copy for as long as any trace holds it.

    The array may since have been changed in place, or the precision may be another. If so, JAX must forget.
    """
    attempt = functools.partial(_either_way, functions, layout, args, dtype)
    program, inequality_pieces = attempt()
    if copies := [weakref.ref(each) for each in constants(program) if _may_be_converted(each, dtype)]:
        del program
        for forget in (gc.collect, jax.clear_caches, gc.collect):
            if any(copy() is not None for copy in copies):
                forget()
        program, inequality_pieces = attempt()
    if dtype == np.float64 and any(map(_is_rounded, constants(program))):
        warnings.warn(
            "The problem's functions use float32 constants, so its values are only as exact as those. jnp arrays "
            "made outside 64-bit mode are float32: make them with NumPy, or inside the function.",
            stacklevel=2,
        )
    return callbacks.mended(program.detached()).detached(), inequality_pieces


def _either_way(functions: Functions, layout: Layout, args: Any, dtype: np.dtype) -> tuple[Program, int]:
    """With each DataFrame as an array, or failing that as its columns."""
    try:
        return _attempt(functions, layout, args, dtype, by_name=False)
    except Exception:
        if not arguments.has_frames(args):
            raise
        try:
            return _attempt(functions, layout, args, dtype, by_name=True)
        except Exception as error:
            raise TypeError(f"{error}. {arguments.FRAME_NOTE}") from error


def _attempt(functions: Functions, layout: Layout, args: Any, dtype: np.dtype, by_name: bool) -> tuple[Program, int]:
    def at(x: Array, words: Array | None, args: Any) -> Any:
        keywords = {} if words is None else {"key": generator.wrap(words, "threefry")}

        def values(point: Any) -> Any:
            def own_inputs() -> tuple[Any, Any]:
                return jax.tree.map(lambda leaf: leaf, point), arguments.given(args, by_name)

            objective, inequality, equality = functions.call(own_inputs, **keywords)
            return (
                objective_array(objective, functions.objectives, jnp),
                [real_array("inequality", piece, jnp).ravel() for piece in inequality],
                [real_array("equality", piece, jnp).ravel() for piece in equality],
            )

        return _by_category(values, layout, x) if layout.categories else values(layout.unfold(x))

    x = jax.ShapeDtypeStruct((layout.size,), dtype)
    words = jax.ShapeDtypeStruct((2,), jnp.uint32) if functions.noisy else None
    try:
        # By default a GPU multiplies float32 matrices to three digits, which swamps a finite difference.
        precision = jax.config.values["jax_default_matmul_precision"] or "highest"
        with compiling.fresh_traces(), jax.default_matmul_precision(precision):
            traced, outputs = jax.make_jaxpr(at, return_shape=True)(x, words, args)
    except _UNTRACEABLE as error:
        raise TypeError(_ADVICE) from error
    except ValueError as error:  # NumPy wraps the tracer's error when it fills an array
        if isinstance(error.__cause__, _UNTRACEABLE):
            raise TypeError(_ADVICE) from error
        raise
    return Program.of(traced), len(outputs[1])


def _by_category(values: Callable[[Any], Any], layout: Layout, x: Array) -> Any:
    """A name cannot be traced, so the functions are called with every combination of names, and x picks one."""
    categories, number = dict(layout.categories), jnp.zeros((), jnp.int32)
    if (count := math.prod(map(len, categories.values()))) > _MOST_COMBINATIONS:
        raise ValueError(
            f"The named choices have {count:,} combinations, and a traced function takes {_MOST_COMBINATIONS} at most. "
            "Pass host=True, or use integer variables that index arrays."
        )
    for i, names in categories.items():
        number = number * len(names) + x[i].astype(jnp.int32)
    cases = [
        values(layout.with_names(x, dict(zip(categories, each)))) for each in itertools.product(*categories.values())
    ]
    return jax.tree.map(lambda *leaves: jax.lax.select_n(number, *leaves), *cases)


def _may_be_converted(constant: Any, dtype: np.dtype) -> bool:
    """In 64-bit mode JAX needs no copy, unless it has kept one from 32-bit mode."""
    numeric = isinstance(constant, np.ndarray) and constant.ndim > 0 and constant.dtype.kind in "iufc"
    return numeric and (dtype == np.float32 or constant.itemsize == 4)


def _is_rounded(constant: Any) -> bool:
    """float32 values that use their last bits; whole numbers, halves and quarters lost nothing."""
    if isinstance(constant, jax.core.Tracer) or getattr(constant, "dtype", None) != np.float32:
        return False
    values = np.array(constant).ravel()
    return bool(((values.view(np.uint32) & 0xFF != 0) & (values != np.round(values))).any())


def _check_indices(program: Program, layout: Layout) -> None:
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
