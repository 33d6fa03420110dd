"""The augmented Lagrangian as a way to compare candidates."""

import jax
import jax.numpy as jnp
from jax import Array

from ..core.points import Points, Rank, argbest
from ..core.tree import Tree
from .base import Context, number
from .handlers import Handler
from .penalties import by_fitness


class Multipliers(Tree):
    """Each is (sides, 1): a row for an inequality, and two for an equality's band."""

    values: Array  # lambda
    weights: Array  # mu
    trend: Array  # the sign of lambda's last change


class AugmentedLagrangian(Handler, name="augmented-lagrangian"):
    """f + sum(lambda g + mu g^2 / 2), with each g no less than -lambda / mu (Rockafellar 1973).

    Its minimum is the constrained one at a finite mu, and it has no kink there. An equality is the two inequalities
    of its band. After each batch, lambda moves by mu g / `damping` at the best point. Its mu grows while lambda keeps
    moving one way, and shrinks when it turns.

    Attributes:
        growth: The factor on mu in a step in which lambda keeps its direction. A turn undoes two such steps.
    """

    damping: float = number(20.0, low=1)
    growth: float = number(1.1, low=1)

    reads_constraints = True

    def init(self, first: Points, context: Context) -> Multipliers:
        """No multipliers yet, and penalties of the size of the objective's spread."""
        defined = jnp.isfinite(first.violation)[None]

        def spread(rows: Array) -> Array:
            deviation = jnp.abs(rows - rows.mean(axis=1, keepdims=True, where=defined))
            found = deviation.mean(axis=1, keepdims=True, where=defined)
            return jnp.where((found > 0) & (found < jnp.inf), found, 1)

        weights = _finite(spread(first.objective[None]) / spread(_sides(first, context)) ** 2)
        return Multipliers(jnp.zeros_like(weights), weights, jnp.zeros_like(weights))

    def update(self, memory: Multipliers, best: Points, trial: Points, context: Context) -> Multipliers:
        both = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=-1), best, trial)
        leader = both.take(argbest(_rank(memory, both, context))[None])
        g = _sides(leader, context)
        g = jnp.where(jnp.isfinite(leader.violation)[None], g, 0)
        trend = jnp.where((g > 0) | (memory.values > 0), jnp.sign(g), 0)
        factor = jnp.where(trend * memory.trend > 0, self.growth, 1)
        factor = jnp.where(trend * memory.trend < 0, 1 / self.growth**2, factor)
        values = jnp.maximum(memory.values + memory.weights * g / self.damping, 0)
        return Multipliers(jnp.minimum(values, _largest()), _finite(memory.weights * factor), trend)

    def rank(self, key: Array, memory: Multipliers, points: Points, context: Context) -> Rank:
        return _rank(memory, points, context)


def _sides(points: Points, context: Context) -> Array:
    band = context.tolerance
    return jnp.concatenate([points.inequality, points.equality - band, -points.equality - band])


def _rank(memory: Multipliers, points: Points, context: Context) -> Rank:
    g = jnp.maximum(_sides(points, context), -memory.values / memory.weights)
    return by_fitness(points.objective + (g * (memory.values + memory.weights * g / 2)).sum(axis=0), points)


def _largest() -> float:
    return float(jnp.finfo(jnp.result_type(float)).max) ** 0.5


def _finite(weights: Array) -> Array:
    """Without a feasible point, mu would grow until it overflowed."""
    return jnp.clip(weights, 1 / _largest(), _largest())
