"""The equivalent penalty coefficient (Takahama and Sakai, sections 4.1 and 4.2)."""

import jax.numpy as jnp
from jax import Array, lax

from ..core.fusion import once
from ..core.points import Points, Rank
from ..core.tree import where
from .base import Context, number
from .handlers import Handler
from .penalties import by_fitness


class EquivalentPenalty(Handler, name="epc"):
    """f + rho * violation, with rho a high quantile of the coefficients at which new and old points would tie.

    The memory is rho. While no pair has traded objective for violation it is infinite, which gives the feasibility
    rules; later, a step without such a pair keeps it.

    Attributes:
        priority: The least constraint priority rate, R_cp^min.
        smoothing: The weight of the newest coefficient in the moving average, lambda.
    """

    priority: float = number(0.9, low=0)
    smoothing: float = number(0.8, 0, 1)

    def init(self, first: Points, context: Context) -> Array:
        return jnp.asarray(jnp.inf, first.objective.dtype)

    def update(self, memory: Array, best: Points, trial: Points, context: Context) -> Array:
        ties = (trial.objective - best.objective) / (best.violation - trial.violation)  # Eq. 25
        ties = once(jnp.where(ties > 0, ties, jnp.inf))  # Eq. 22 rules out the rest
        pairs, feasible = _totals((ties < jnp.inf).astype(float), (best.violation == 0).astype(float))
        feasible /= len(ties)  # Eq. 32
        rate = self.priority + jnp.where(feasible > 0, jnp.maximum(1 - self.priority, 0) * (1 - feasible), 0)  # Eq. 31

        place = jnp.minimum(rate, 1) * pairs  # Eqs. 27 to 29, where the 0th coefficient is 0
        below, above = _order_statistics(ties, jnp.floor(place), jnp.ceil(place))
        rho = (below + (place - jnp.floor(place)) * (above - below)) * jnp.maximum(rate, 1)

        smoothed = jnp.where(memory < jnp.inf, (1 - self.smoothing) * memory + self.smoothing * rho, rho)  # Eq. 30
        return once(jnp.where(pairs > 0, smoothed, memory))

    def rank(self, key: Array, memory: Array, points: Points, context: Context) -> Rank:
        return where(memory < jnp.inf, by_fitness(points.objective + memory * points.violation, points), points.rank)


def _totals(a: Array, b: Array) -> tuple[Array, Array]:
    zero = jnp.zeros((), a.dtype)
    return lax.reduce((a, b), (zero, zero), lambda p, q: (p[0] + q[0], p[1] + q[1]), (0,))


def _order_statistics(values: Array, j: Array, k: Array) -> tuple[Array, Array]:
    """The j-th and k-th smallest of positive values, counted from 1; the 0th is 0."""
    if len(values) > 256:
        ordered = jnp.concatenate([jnp.zeros(1, values.dtype), jnp.sort(values)])
        return ordered[j.astype(jnp.int32)], ordered[k.astype(jnp.int32)]
    # At a swarm's size, comparing all pairs in SIMD lanes is several times faster than XLA's sort.
    smaller = once((values[:, None] < values[None]).sum(axis=0, dtype=jnp.int32).astype(float))
    zero = jnp.zeros((), values.dtype)
    within = jnp.where(smaller < j, values, 0), jnp.where(smaller < k, values, 0)
    return lax.reduce(within, (zero, zero), lambda p, q: (lax.max(p[0], q[0]), lax.max(p[1], q[1])), (0,))
