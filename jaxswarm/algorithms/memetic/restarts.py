"""When the swarm starts afresh."""

import jax.numpy as jnp
from jax import Array

from ...core.points import argsort
from ...parts import Context, Points
from .ledger import drop

REVIEW = 100  # swarm steps between looks at whether it has converged
_OLD = 90  # swarm steps per variable, after which a swarm in one basin must lead the run or make way


def exhausted(best: Points, age: Array, reviewed: Array, context: Context) -> tuple[Array, Array]:
    """Whether a swarm has nothing left to find; and its upper quartile, which the next review gets as `reviewed`."""
    order = argsort(best.rank)
    leader, quartile = (jnp.stack(best.take(order[place]).rank) for place in (0, 3 * len(order) // 4))
    behind = drop(leader, jnp.stack(context.best.rank))
    collapsed = drop(quartile, leader) <= 1e-3 * behind
    still = (quartile == reviewed).all() & (age >= 5 * REVIEW)
    gathered = (jnp.abs(best.x - best.x[:, order[:1]]) <= 0.02 * context.span).all(axis=0).mean() >= 0.75
    return collapsed | still | (gathered & (behind > 0) & (age >= _OLD * len(best.x))), quartile
