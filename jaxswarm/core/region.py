"""Where a run searches when its bounds do not say: a finite region that follows its best point."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .tree import Tree

_REMOTE = 1e10  # in units of 1, or of this share of the first region if that is larger
_ENDLESS = 1e19  # likewise; below 1e20, which stands for "no bound" by custom
_FALL = 1e-6  # of the objective between those two; one that falls less is levelling out


class Region(Tree):
    """A run's first region, in search coordinates, and whether the run has left for good."""

    low: Any  # (variables,)
    high: Any
    mark: Any  # the best objective before the best point became remote
    unbounded: Any

    @classmethod
    def first(cls, low: Any, high: Any) -> "Region":
        return cls(low, high, np.zeros(low.shape[:-1], low.dtype), np.zeros(low.shape[:-1], bool))

    def around(self, best: Array, floor: Array, ceiling: Array) -> tuple[Array, Array]:
        """The region now: the first one, and twice the best point's distance from its centre on either side of it.

        So it triples whenever the best point reaches its edge, and shrinks again if that comes back.
        """
        room, largest = 2 * jnp.abs(best - (self.low / 2 + self.high / 2)), float(jnp.finfo(best.dtype).max) / 8
        low = jnp.minimum(self.low, jnp.maximum(best - room, -largest))
        high = jnp.maximum(self.high, jnp.minimum(best + room, largest))
        return jnp.clip(low, floor, ceiling), jnp.clip(high, floor, ceiling)

    def watch(self, x: Array, extent: Array, objective: Array, violation: Array) -> "Region":
        """Note whether the objective falls without limit: still falling endlessly far out, or close to overflow.

        `x` is the best point and `extent` the largest sizes in the first region, both in the user's units.
        """
        distance = (jnp.abs(x) / jnp.maximum(extent / _REMOTE, 1)).max()
        mark = jnp.where((distance <= _REMOTE) & jnp.isfinite(objective), objective, self.mark)
        falling = (distance >= _ENDLESS) & (mark - objective > _FALL * jnp.maximum(jnp.abs(mark), 1))
        overflowing = objective < -(float(jnp.finfo(objective.dtype).max) ** 0.75)
        return self.replace(mark=mark, unbounded=(violation == 0) & (falling | overflowing))
