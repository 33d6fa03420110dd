"""Where local searches start."""

import jax
import jax.numpy as jnp
from jax import Array

from ...core.points import argbest
from ...parts import Context, Points
from ...parts.base import uniform
from ...parts.perturbations import crossover


def next_start(
    key: Array, number: Array, bests: Points, refined: Array, hops: bool, context: Context
) -> tuple[Array, Array]:
    """The leader, a random point and a hop in turn; and the last leader `refined`, which is not taken twice."""
    drawing, picking = jax.random.split(key)
    turn, leader = number % 3, bests.take(argbest(bests.rank)).x
    leads = (turn == 0) & (leader != refined).any()
    x = jnp.where((turn == 1) | jnp.logical_not(hops), context.sample(drawing, 1)[:, 0], hop(picking, context))
    return jnp.where(leads, leader, x), jnp.where(leads, leader, refined)


def hop(key: Array, context: Context) -> Array:
    """The run's best with some of its coordinates moved. How many and how far are drawn on log scales."""
    x, (scales, coins, steps) = context.best.x[:, None], jax.random.split(key, 3)
    share, reach = jnp.array([len(x), 30], float) ** -uniform(scales, (2,))
    moved = x + 0.3 * reach * context.span * jax.random.normal(steps, x.shape)
    return jnp.clip(crossover(coins, share, moved, x), context.lower, context.upper)[:, 0]
