"""The budget: how the local search earns its evaluations, and whether its searches agree."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.points import Rank, precedes
from ...core.tree import Tree, where
from ...parts import Context, Points

_RISE, _FALL = 2.0, 0.85
_LONG = 30  # evaluations per variable; a longer search that does not pay counts as several
_AGREED = 5  # searches, to call a run converged
_SAME = 1e-6  # the relative difference within which two searches found the same value


def drop(before: Rank, after: Rank) -> Array:
    """How much better `after` is, beyond rounding: in violation, or at the same violation in objective."""

    def fall(old: Array, new: Array) -> Array:
        return jnp.where(old - new > jnp.finfo(old.dtype).eps ** 0.7 * jnp.abs(new), old - new, 0)

    return jnp.where(before[0] == after[0], fall(before[1], after[1]), fall(before[0], after[0]))


def lesser(a: Rank, b: Rank) -> Rank:
    return where(precedes(a, b), a, b)


def least(rank: Rank) -> Rank:
    """The best of the ranks."""
    worst = np.array(np.inf, rank[0].dtype)
    return lax.reduce(rank, (worst, worst), lesser, (0,))


class Accounts(Tree):
    """A round is one local search, and the generations that pay for it."""

    rate: Array  # local evaluations earned per evaluation of a generation
    credit: Array  # local evaluations earned and not yet spent
    opening: Rank  # the run's best as the round began
    found: Rank  # the best point of this round's search
    cost: Array  # its evaluations
    searches: Array
    agreed: Array  # searches that ended at the run's best, less those that did not, since it last moved

    @classmethod
    def opened(cls, most: float, size: int, context: Context) -> Self:
        rate, zero = jnp.asarray(most, float), jnp.zeros((), jnp.int32)
        return cls(rate, rate * size, context.best.rank, _nothing(), jnp.zeros(()), zero, zero)

    def earned(self, evaluations: Array, limit: float) -> Self:
        return self.replace(credit=jnp.minimum(self.credit + self.rate * evaluations, limit))

    def spent(self, points: Points, active: Array) -> Self:
        count, found = active.astype(float).sum(), lesser(least(points.rank), self.found)
        return self.replace(credit=self.credit - count, cost=self.cost + count, found=found)

    @property
    def unanimous(self) -> Array:
        return self.agreed >= _AGREED

    def settled(self, low: Array, high: float, bests: Points, context: Context) -> Self:
        """A new round, at a higher rate if the local search gained more per evaluation than the generations did.

        The rate stays while searches are confirming a new best.
        """
        best = context.best.rank
        confirms = _same(self.found, best, bests)
        agreed = jnp.where(_same(self.opening, best, bests), self.agreed, 0)
        agreed = jnp.maximum(jnp.where(confirms, agreed + 1, agreed - 1), 0)

        ahead = drop(self.opening, self.found) > self.rate * drop(lesser(self.opening, self.found), best)
        fall = _FALL ** jnp.maximum(self.cost / (_LONG * len(context.span)), 1)
        factor = jnp.where(ahead, _RISE, jnp.where(confirms & (agreed > 1) & ~self.unanimous, 1, fall))
        rate = jnp.minimum(jnp.maximum(self.rate * factor, low), high)
        return type(self)(rate, self.credit, best, _nothing(), jnp.zeros(()), self.searches + 1, agreed)


def _same(rank: Rank, best: Rank, swarm: Points) -> Array:
    """Whether a rank is as good as the best. A best near 0 gives no scale, so the swarm's gap to it lends one."""
    scale = jnp.abs(best[1]) + 0.01 * jnp.nan_to_num(jnp.abs(swarm.objective - best[1]).min(), posinf=0)
    return (rank[0] - best[0] <= _SAME * best[0]) & ((best[0] > 0) | (rank[1] - best[1] <= _SAME * scale))


def _nothing() -> Rank:
    return jnp.full((), jnp.inf, float), jnp.full((), jnp.inf, float)
