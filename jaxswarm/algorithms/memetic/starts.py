"""Where local searches start."""

import jax.numpy as jnp
from jax import Array

from ...core.points import argbest, take
from ...parts import Context, Points
from ...parts.base import uniform
from .lattice import stepped

_LEADER, _RANDOM, _SAMPLE, _HOP, _RANDOM_AGAIN = _TURNS = range(5)


def next_start(
    key: Array, number: Array, bests: Points, sample: Array, refined: Array, hopping: bool, context: Context
) -> tuple[Array, Array]:
    """The start of search `number`, and the last leader `refined`, which is not taken twice.

    The first is the run's best. Then come in turn a random point, a `sample` of the latest generation, a hop, another
    random point, and the swarm's leader.
    """
    draws = uniform(key, (len(refined) + 1, 4))
    turn, leader = number % len(_TURNS), jnp.where(number == 0, context.best.x, take(bests.x, argbest(bests.rank)))
    leads = (number == 0) | ((turn == _LEADER) & (leader != refined).any() & (bests.violation < jnp.inf).any())
    random = (context.lower + context.span * draws[1:, 3:])[:, 0]
    anywhere = (turn == _RANDOM) | (turn == _RANDOM_AGAIN) | jnp.logical_not(hopping)
    x = jnp.where(anywhere, random, _hop(draws[:, :3, None], context)[:, 0])
    x = jnp.where(leads, leader, jnp.where(turn == _SAMPLE, sample, x))
    return x, jnp.where(leads, leader, refined)


def hops(key: Array, count: int, context: Context) -> Array:
    """Points near the run's best: (variables, count)."""
    return _hop(uniform(key, (len(context.span) + 1, 3, count)), context)


def _hop(draws: Array, context: Context) -> Array:
    """The run's best with some of its coordinates moved. How many and how far are drawn on log scales."""
    x, variables = context.best.x[:, None], len(context.span)
    (many, far, certain), (coins, forth, back) = draws[0, :, None], jnp.unstack(draws[1:], axis=1)
    moves = coins < jnp.exp(-jnp.log(variables) * many)
    moves |= jnp.arange(variables, dtype=jnp.int32)[:, None] == (certain * variables).astype(jnp.int32)
    reach = 0.75 * jnp.exp(-jnp.log(30) * far) * context.span
    if context.discrete is not None:
        reach = jnp.where(stepped(context), jnp.maximum(reach, 2), reach)
    return jnp.clip(jnp.where(moves, x + reach * (forth - back), x), context.floor, context.ceiling)
