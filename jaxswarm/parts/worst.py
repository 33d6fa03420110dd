"""The global worst (Cushman 2007): each constraint's worst offender so far, and their centroid."""

import jax.numpy as jnp
from jax import Array

from ..core.points import Points, take
from ..core.tree import Tree
from .base import Context


class Offenders(Tree):
    x: Array  # (variables, constraints)
    excess: Array  # (constraints,); 0 for one that no point has violated

    @classmethod
    def of(cls, first: Points, context: Context) -> "Offenders":
        constraints = len(first.inequality) + len(first.equality)
        return cls(jnp.zeros((len(first.x), constraints)), jnp.zeros(constraints)).update(first, context)

    def update(self, points: Points, context: Context) -> "Offenders":
        excess = jnp.where(points.violation[None] < jnp.inf, points.excess(context.tolerance), 0)
        worst = excess.max(axis=1)
        x = jnp.where((worst > self.excess)[None], take(points.x, excess.argmax(axis=1)), self.x)
        return Offenders(x, jnp.maximum(worst, self.excess))

    def centroid(self, otherwise: Array) -> Array:
        """The offenders' mean position, or `otherwise` while there is none."""
        seen = (self.excess > 0).astype(float)
        mean = (self.x * seen[None]).sum(axis=1, keepdims=True) / jnp.maximum(seen.sum(), 1)
        return jnp.where(seen.any(), mean, otherwise)
