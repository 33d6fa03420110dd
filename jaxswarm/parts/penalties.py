"""Penalty functions: static, dynamic, and the two adaptive ones in section 2.3 of the PSO-EPC paper."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.points import Points, Rank
from .base import Context, number
from .handlers import Handler
from .parameters import Parameter, parameter, value


def by_fitness(fitness: Array, points: Points) -> Rank:
    """Rank by a penalised objective, with undefined points last."""
    return jnp.where(jnp.isnan(fitness) | jnp.isinf(points.violation), jnp.inf, fitness), points.violation


class StaticPenalty(Handler, name="static"):
    """f + coefficient * violation."""

    coefficient: Parameter = parameter(10_000.0, low=0)

    def rank(self, key: Array, memory: Any, points: Points, context: Context) -> Rank:
        return by_fitness(points.objective + value(self.coefficient, key, context) * points.violation, points)


class DynamicPenalty(Handler, name="dynamic"):
    """f + (rate * t) ** exponent * violation in step t = 1, 2, ..., after Joines and Houck (1994)."""

    rate: float = number(0.5, low=0)
    exponent: float = number(2.0, low=0)

    def rank(self, key: Array, memory: Any, points: Points, context: Context) -> Rank:
        coefficient = (self.rate * (context.iteration + 1).astype(float)) ** self.exponent
        return by_fitness(points.objective + coefficient * points.violation, points)


class _PopulationPenalty(Handler):
    """A penalty set from the population, which for a swarm is the personal bests and the new points together."""

    reads_constraints = True

    def summarise(self, objective: Array, excess: Array, defined: Array) -> Any:
        raise NotImplementedError

    def init(self, first: Points, context: Context) -> Any:
        return self.summarise(first.objective, first.excess(context.tolerance), jnp.isfinite(first.violation))

    def update(self, memory: Any, best: Points, trial: Points, context: Context) -> Any:
        return self.init(jax.tree.map(lambda *both: jnp.concatenate(both, axis=-1), best, trial), context)


def _mean(values: Array, defined: Array) -> Array:
    total = jnp.where(jnp.broadcast_to(defined, values.shape), values, 0).sum(axis=-1)
    return total / jnp.maximum(defined.astype(float).sum(), 1)


def _ratio(top: Array, bottom: Array) -> Array:
    return jnp.where(bottom > 0, top / bottom, 0)


class TessemaYen(_PopulationPenalty, name="tessema-yen"):
    """Objective and violations normalised over the population, mixed by its feasible share (Eqs. 6 to 9)."""

    def summarise(self, objective: Array, excess: Array, defined: Array) -> Any:
        lowest, highest = objective.min(where=defined, initial=jnp.inf), objective.max(where=defined, initial=-jnp.inf)
        feasible = _mean((excess == 0).all(axis=0).astype(float), defined)
        return lowest, highest, jnp.where(defined[None], excess, 0).max(axis=1), feasible

    def rank(self, key: Array, memory: Any, points: Points, context: Context) -> Rank:
        lowest, highest, largest, feasible = memory
        f = _ratio(points.objective - lowest, highest - lowest)
        v = _ratio(points.excess(context.tolerance), largest[:, None]).sum(axis=0) / max(len(largest), 1)
        mixed = jnp.where(feasible == 0, v, jnp.hypot(f, v) + (1 - feasible) * v + feasible * f)
        return by_fitness(jnp.where(points.violation == 0, f, mixed), points)


class BarbosaLemonge(_PopulationPenalty, name="barbosa-lemonge"):
    """A coefficient per constraint, in proportion to its mean violation in the population (Eqs. 10 to 12)."""

    def summarise(self, objective: Array, excess: Array, defined: Array) -> Any:
        mean, violations = _mean(objective, defined), _mean(excess, defined)
        return mean, jnp.abs(mean) * _ratio(violations, jnp.sum(violations**2))

    def rank(self, key: Array, memory: Any, points: Points, context: Context) -> Rank:
        mean, coefficients = memory
        penalty = jnp.sum(coefficients[:, None] * points.excess(context.tolerance), axis=0)
        penalised = jnp.maximum(points.objective, mean) + penalty
        return by_fitness(jnp.where(points.violation == 0, points.objective, penalised), points)
