"""The self-adaptive mutation of evolution strategies."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.fusion import once
from ..core.points import take, take_each
from .base import Context, indices


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Drawn in float32, whose inverse error function is far cheaper; a step's direction needs no more."""
    return once(jax.random.normal(key, shape, jnp.float32)).astype(float)


def first_steps(size: int, context: Context) -> Array:
    """range / sqrt(variables) for every individual; also the largest step."""
    return jnp.repeat(context.span / math.sqrt(len(context.span)), size, axis=1)


def adapt(key: Array, steps: Array, context: Context) -> Array:
    """sigma exp(tau' N + tau N_j), with tau = 1 / sqrt(2 sqrt n) and tau' = 1 / sqrt(2 n)."""
    (n, size), (shared, single) = steps.shape, jax.random.split(key)
    exponent = normal(shared, (1, size)) / math.sqrt(2 * n) + normal(single, steps.shape) / math.sqrt(2 * math.sqrt(n))
    return once(jnp.minimum(steps * jnp.exp(exponent), first_steps(size, context)))


def scatter(key: Array, x: Array, steps: Array, context: Context) -> Array:
    """x + sigma N(0, 1), truncated to the box: what redrawing each coordinate until it fits gives, in one draw."""
    low, high = (
        jnp.where(steps > 0, (bound - x) / steps, 0).astype(jnp.float32) for bound in (context.lower, context.upper)
    )
    drawn = jax.random.truncated_normal(key, low, high, x.shape, jnp.float32)
    return x + steps * once(drawn).astype(float)


def check_parents(parents: int, size: int) -> None:
    if parents > size:
        raise ValueError(f"parents must be at most size, but they are {parents} and {size}.")


def breed(key: Array, x: Array, steps: Array, chosen: Array, context: Context) -> tuple[Array, Array, Array]:
    """A full generation from the `chosen` in turn: each child's parent, position and step sizes.

    A child's step sizes are the mean of its parent's and, per coordinate, a random other parent's, then adapted.
    """
    mating, adapting, scattering = jax.random.split(key, 3)
    parent = take(chosen, np.arange(x.shape[1], dtype=np.int32) % len(chosen))
    mate = take(chosen, indices(mating, x.shape, len(chosen)))
    steps = (take(steps, parent) + take_each(steps, mate)) / 2
    steps = adapt(adapting, steps, context)
    return parent, scatter(scattering, take(once(x), parent), steps, context), steps
