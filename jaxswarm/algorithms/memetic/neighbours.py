"""The local search over discrete variables."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...core.points import Rank, argbest, precedes
from ...core.state import mask
from ...core.tree import Tree, where
from ...parts import Context, Points, Refinement, Stage
from ...parts.base import uniform
from .batch import as_mask, stage_around

_PATIENCE = 8  # neighbours without a gain, per discrete variable
_RESTING, _STARTING, _DESCENDING = range(3)


class Descent(Tree):
    phase: Array
    x: Array
    rank: Rank
    failures: Array  # neighbours since the last that was better
    then: Any  # the state of the refinement that follows


class Neighbours(Refinement):
    """Moves to better neighbours in the discrete variables while it finds any, and `then` refines the others.

    Where continuous variables must follow each discrete move, neighbours are all worse. So a search descends only
    with a chance that is the square of the discrete variables' share.
    """

    then: Refinement

    def init(self, first: Points, context: Context) -> Descent:
        zero, whole = jnp.zeros(()), jnp.zeros((), jnp.int32)
        return Descent(whole, first.x[:, 0], (zero, zero), whole, self.then.init(first, context))

    def start(self, state: Descent, x: Array) -> Descent:
        unknown = jnp.full((), jnp.inf, float)
        return Descent(jnp.int32(_STARTING), x, (unknown, unknown), jnp.int32(0), state.then)

    def busy(self, state: Descent) -> Array:
        return (state.phase != _RESTING) | self.then.busy(state.then)

    def stages(self) -> Sequence[Stage]:
        return [stage_around(stage, self.propose, self.accept) for stage in self.then.stages()]

    def propose(self, stage: Stage, key: Array, s: Descent, context: Context) -> tuple[Descent, Array, Array]:
        assert context.discrete is not None
        (coin, moving, refining), discrete = jax.random.split(key, 3), context.discrete.astype(float)
        skipped = (s.phase == _STARTING) & (uniform(coin) >= discrete.mean() ** 2)
        over = skipped | ((s.phase == _DESCENDING) & (s.failures >= _PATIENCE * discrete.sum()))
        s = s.replace(phase=jnp.where(over, _RESTING, s.phase))
        then, x, wanted = stage.propose(refining, where(over, self.then.start(s.then, s.x), s.then), context)

        column = jnp.arange(x.shape[1], dtype=jnp.int32)
        count = min(len(column), max(8, context.workers, len(x) // 4))
        near = jnp.pad(_neighbours(moving, s.x, count, context), ((0, 0), (0, len(column) - count)))
        near = jnp.where((s.phase == _STARTING) & (column[None] == 0), s.x[:, None], near)
        x, wanted = where(s.phase == _RESTING, (x, as_mask(wanted, len(column))), (near, column < count))
        return s.replace(then=then), x, wanted

    def accept(self, stage: Stage, key: Array, s: Descent, points: Points, active: Array, context: Context) -> Descent:
        """Ties are taken too, to cross plateaus."""
        resting = s.phase == _RESTING
        then = stage.accept(key, s.then, mask(points, resting), active & resting, context)
        best = points.take(argbest(points.rank))
        moves, gains = active.any() & ~precedes(s.rank, best.rank), precedes(best.rank, s.rank)
        x, rank = where(moves & ~resting, (best.x, best.rank), (s.x, s.rank))
        failures = jnp.where(gains, 0, s.failures + active.sum(dtype=jnp.int32))
        return Descent(jnp.where(resting, s.phase, _DESCENDING), x, rank, failures, then)


def _neighbours(key: Array, x: Array, count: int, context: Context) -> Array:
    """Each changes a variable i, and perhaps another, j: by one step, to any value, or by exchanging the two."""
    draws = uniform(key, (6, count))
    ordinal = jnp.cumsum(context.discrete, axis=0, dtype=jnp.int32) * context.discrete  # 1 for the first, and so on
    total, (kind, anywhere), ways = ordinal.max(), draws[:2, None], draws[2:4, None]
    first = (draws[4] * total).astype(jnp.int32)
    second = (first + 1 + (draws[5] * (total - 1)).astype(jnp.int32)) % total
    i, j, x = ordinal == first[None] + 1, ordinal == second[None] + 1, x[:, None]

    def stepped(way: Array) -> Array:
        step = jnp.where(way < 0.5, -1, 1)
        return jnp.where((x + step < context.floor) | (x + step > context.ceiling), x - step, x + step)

    of_i, of_j = (jnp.where(at, x, 0).sum(axis=0, keepdims=True) for at in (i, j))
    drawn, exchanged = kind < 0.2, (kind >= 0.8) & (jnp.round(of_i) != jnp.round(of_j))
    new_i = jnp.where(exchanged, of_j, jnp.where(drawn, context.lower + context.span * anywhere, stepped(ways[0])))
    new_j = jnp.where(exchanged, of_i, jnp.where(kind >= 0.55, stepped(ways[1]), x))
    return jnp.where(i, new_i, jnp.where(j, new_j, x))
