"""When the swarm starts afresh."""

import jax.numpy as jnp
from jax import Array

from ...core.points import argbest, take
from ...parts import Context, Points
from .lattice import stepped
from .ledger import drop

_YOUNG = 100  # swarm steps before which none is restarted
_OLD = 100  # swarm steps per variable, by which it has had its chance to become feasible
_NEAR = 0.005  # of each variable's range: a swarm within this must lead the run or make way
_STILL = 0.02  # personal bests improved per step


def livelier(activity: Array, before: Points, after: Points) -> Array:
    """The personal bests that change per step, averaged over about a hundred steps."""
    changed = (before.objective != after.objective) | (before.violation != after.violation)
    return 0.99 * activity + 0.01 * changed.astype(float).sum()


def exhausted(bests: Points, age: Array, activity: Array, context: Context) -> Array:
    """Whether a swarm has nothing left to find."""
    first = argbest(bests.rank)
    leader = take(bests.violation, first), take(bests.objective, first)
    behind = drop(leader, context.best.rank)
    collapsed = _most(drop(bests.rank, leader) <= 1e-3 * behind)
    near = _NEAR * context.span if context.discrete is None else jnp.where(stepped(context), 1, _NEAR * context.span)
    gathered = (jnp.abs(bests.x - take(bests.x, first)[:, None]) <= near).all(axis=0)
    outlived = (behind > 0) & _most(gathered & ((bests.violation == 0) | (age >= _OLD * len(bests.x))))
    return (age >= _YOUNG) & (collapsed | (activity < _STILL) | outlived)


def _most(flags: Array) -> Array:
    return flags.astype(float).mean() >= 0.75
