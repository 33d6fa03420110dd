"""Hints to the compiler, which change no value."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad, batching, mlir

from .kernel import ONCE, one_kernel

T = TypeVar("T")

PLATFORMS = ("cpu",)
"""Where the hint is passed on. On an accelerator, a launch and a trip to memory cost more than repeated arithmetic."""

target = jax.make_user_context(None)
"""The platform that code is being traced for, where that is known: `with target("cpu")`."""

_LANES = 8
_SHORT = 64  # terms in each sum of a product
_TINY = 256  # elements. JAX 0.10 makes one kernel of a loop over so few, which fails if it has a barrier
_SMALL = 2**13  # elements of an array, or multiplications in a product


def once(values: T) -> T:
    """The same values, marked to be computed once and not again inside each of their uses."""
    leaves, structure = jax.tree.flatten(values)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return values
    return jax.tree.unflatten(structure, _primitive().bind(*leaves))


def stored(values: T) -> T:
    """The same values, which every device writes to memory. So it ends a kernel on an accelerator too."""
    return lax.optimization_barrier(values)


def separate(values: T) -> T:
    """The same values, which a CPU will not overwrite with what it computes from them: in place, it uses no SIMD.

    A large array is left alone, since a second one would push the swarm out of the cache.
    """
    return jax.tree.map(lambda leaf: once(leaf) if 0 < leaf.size <= _SMALL else leaf, values)


def by_device(*arguments: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """One of two ways to the same values: the one that suits the device that they are compiled for."""
    if target.value is not None:  # which spares tracing the other
        return (cpu if target.value == "cpu" else accelerator)(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=accelerator)


def when(condition: Array, change: Callable[[T], T], values: T) -> T:
    """`change(values)` if the condition holds, and otherwise the values.

    A CPU skips the change in a loop of at most one pass, which works in place, where a `cond` would copy every array.
    It makes the change in one kernel if it can. A GPU would have to ask the host about a loop or a `cond`, so it
    makes the change and then chooses.
    """

    @traced_once
    def changed(values: T) -> T:
        return jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), change(values), values)

    def skip(condition: Array, values: T) -> T:
        if sum(jnp.size(leaf) for leaf in jax.tree.leaves(values)) <= _TINY:
            return lax.cond(condition, changed, lambda values: values, values)
        kernel = functools.partial(one_kernel, changed)
        # The plain False tells XLA that there is no second pass. Otherwise it would move work out of the loop.
        return lax.while_loop(lambda c: c[0], lambda c: (jnp.array(False), kernel(c[1])), (condition, values))[1]

    def choose(condition: Array, values: T) -> T:
        return jax.tree.map(functools.partial(jnp.where, condition), changed(values), values)

    return by_device(condition, values, cpu=skip, accelerator=choose)


def repeated(step: Callable[[Array, T], T], value: T, unfinished: Callable[[T], Array], most: int) -> T:
    """`value = step(number, value)`, at most `most` times. A step must leave a finished value as it is.

    A CPU stops once the value is finished. A GPU would have to ask the host about that, so it takes all the steps.
    """

    def advance(carry: tuple[Array, T]) -> tuple[Array, T]:
        return carry[0] + 1, step(*carry)

    def as_needed(value: T) -> T:
        return lax.while_loop(lambda c: (c[0] < most) & unfinished(c[1]), advance, (jnp.int32(0), value))[1]

    return by_device(value, cpu=as_needed, accelerator=lambda v: lax.fori_loop(np.int32(0), np.int32(most), step, v))


def power(base: Array, exponent: Any) -> Array:
    """base ** exponent. A CPU branches to a plain square, which is much faster; a GPU would ask the host to."""

    def branch(base: Array, exponent: Any) -> Array:
        return lax.cond(exponent == 2, jnp.square, lambda each: each**exponent, base)

    def choose(base: Array, exponent: Any) -> Array:
        return jnp.where(exponent == 2, jnp.square(base), base**exponent)

    return by_device(base, exponent, cpu=branch, accelerator=choose)


def product(a: Array, b: Array) -> Array:
    """Of two matrices, in full precision. A small one avoids the matrix library, so that it can share a kernel."""
    routine = functools.partial(jnp.matmul, precision="highest")

    def term_by_term(a: Array, b: Array) -> Array:
        first = jnp.zeros((len(a), b.shape[1]), jnp.result_type(a, b))
        return lax.scan(lambda total, term: (total + jnp.outer(*term), None), first, (a.T, b))[0]

    def summed(a: Array, b: Array) -> Array:
        return (a[:, :, None] * b[None]).sum(axis=1)

    work = a.size * b.shape[1]
    short, small = len(b) <= _SHORT and work <= 4 * _SMALL, work <= _SMALL
    return by_device(a, b, cpu=term_by_term if short else routine, accelerator=summed if small else routine)


def zeros_beside(values: Array, dtype: Any = None) -> Array:
    """Zeros of their shape for a loop to start from. A GPU writes them with the values; a constant it would copy."""
    return (values < -jnp.inf).astype(dtype or values.dtype)


def traced_once(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """The same function, traced once for each shape. Its operations stand in its caller's as if written there."""
    early: Any = jax.Inline.JAX_EARLY if hasattr(jax, "Inline") else True  # since JAX 0.12, True waits until lowering
    return jax.jit(function, inline=early, **options)


def _unchanged(*values: Any) -> tuple[Any, ...]:
    return values


def _stored_in_another_shape(*values: Array) -> list[Array]:
    """XLA may write a result over an operand of the same shape, and that kernel then uses no SIMD."""
    reshaped = stored([lax.expand_dims(each, [0]) if each.size >= _LANES else each for each in values])
    return [lax.reshape(new, old.shape) for new, old in zip(reshaped, values)]


@functools.cache
def _primitive() -> Any:
    """A primitive, so that the choice waits until the device is known, also under a user's own `jit`."""
    primitive = core.Primitive(ONCE)
    primitive.multiple_results = True
    primitive.def_impl(_unchanged)
    primitive.def_abstract_eval(_unchanged)
    ad.deflinear2(primitive, lambda cotangents, *_: cotangents)
    batching.primitive_batchers[primitive] = lambda values, axes: (primitive.bind(*values), axes)
    mlir.register_lowering(primitive, lambda context, *values: values)
    for platform in PLATFORMS:
        mlir.register_lowering(primitive, mlir.lower_fun(_stored_in_another_shape), platform=platform, inline=False)
    return primitive
