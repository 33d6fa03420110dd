"""The budget: how the swarm and the local search share evaluations by their progress."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from ...core.tree import Tree, where
from ...parts import Context

SWARM, LOCAL = range(2)


def drop(before: Array, after: Array) -> Array:
    """How much better (violation, objective) became: in violation if there was any, and beyond rounding."""
    old, new = where(before[0] > 0, (before[0], after[0]), (before[1], after[1]))
    return jnp.where(old - new > jnp.finfo(old.dtype).eps ** 0.7 * jnp.abs(new), old - new, 0)


class Ledger(Tree):
    """Who may spend the next evaluations. A round is some swarm steps and then one local search."""

    rate: Array  # local evaluations earned per swarm evaluation
    credit: Array  # local evaluations earned and not yet spent
    gain: Array  # (swarm, local): how much each improved the run's best in this round
    cost: Array  # (swarm, local): evaluations in this round
    searches: Array
    best: Array  # the run's best (violation, objective), as last seen

    @classmethod
    def opened(cls, rate: float, size: int, context: Context) -> Self:
        first, zero = jnp.asarray(rate, float), jnp.zeros((), jnp.int32)
        return cls(first, first * size, jnp.zeros(2), jnp.zeros(2), zero, jnp.stack(context.best.rank))

    @property
    def paid(self) -> Array:
        """Whether the swarm has paid for the last local search."""
        return (self.credit > 0) & (self.cost[SWARM] > 0)

    def charged(self, side: int, active: Array, context: Context) -> Self:
        spent, best = active.astype(float).sum(), jnp.stack(context.best.rank)
        return self.replace(
            credit=self.credit + (-spent if side == LOCAL else self.rate * spent),
            gain=self.gain.at[side].add(drop(self.best, best)),
            cost=self.cost.at[side].add(spent),
            best=best,
        )

    def settled(self, least: Array, most: float) -> Self:
        """A new round, at a higher rate if the local search made the faster progress in the last."""
        ahead = self.gain[LOCAL] * self.cost[SWARM] > self.gain[SWARM] * self.cost[LOCAL]
        rate = jnp.minimum(jnp.maximum(self.rate * jnp.where(ahead, 2.0, 0.85), least), most)
        return self.replace(rate=rate, gain=jnp.zeros(2), cost=jnp.zeros(2), searches=self.searches + 1)
