"""Which variables move in steps of 1."""

import jax.numpy as jnp
from jax import Array

from ...parts import Context


def stepped(context: Context) -> Array:
    """The discrete variables, less those on a log scale, whose limits do not lie halfway between whole numbers."""
    assert context.discrete is not None
    return context.discrete & ((context.floor % 1 == 0.5) | (jnp.abs(context.floor) > 1e6))


def centred(x: Array, context: Context) -> Array:
    """Columns with those variables at a legal whole number, not just anywhere that rounds to one."""
    return jnp.where(stepped(context), jnp.clip(jnp.floor(x + 0.5), context.floor + 0.5, context.ceiling - 0.5), x)
