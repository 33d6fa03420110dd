"""The evolution strategy beside the swarm, for valleys that have kinks, steps or noise.

It is Beyer and Sendhoff's (2017) matrix adaptation, in which the worse half of a generation has negative weights.
"""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.fusion import product
from ...core.points import Rank, take
from ...core.tree import Tree, where
from ...parts import Context, Points
from ...parts.base import uniform
from .lattice import stepped
from .ledger import drop, least, lesser

LARGEST = 200  # variables; a sample costs their square, and so does learning the matrix in samples
_OBJECTIVE, _VIOLATION, _OUTSIDE = 4, 7, 4  # the weights of a sample's places by these. Violation outweighs objective


class Strategy(Tree):
    """Samples are mean + matrix @ draws, moved to the nearest bound if they lie outside."""

    mean: Array
    matrix: Array  # includes the step size
    path: Array  # the recent selected draws, summed
    draws: Array  # (variables, samples), of mean 0 and variance 1
    outside: Array  # how far each sample was moved
    best: Rank  # since its start
    idle: Array  # generations since that improved
    haste: Array  # how fast the step size changes. It falls with each start, and the search becomes more global

    @classmethod
    def unborn(cls, variables: int, samples: int) -> Self:
        point, zero = jnp.zeros(variables), jnp.zeros(())
        matrix, draws = jnp.zeros((variables, variables)), jnp.zeros((variables, samples))
        return cls(point, matrix, point, draws, jnp.zeros(samples), (zero, zero), zero + jnp.inf, zero + 0.75)

    def sample(self, key: Array, context: Context) -> tuple[Self, Array]:
        """The next generation; from a random point, with wide steps, if the last ones brought nothing."""
        (variables, samples), span = self.draws.shape, context.span[:, 0]
        draws, never = uniform(key, (variables, samples + 1)), jnp.full((), jnp.inf, float)
        born = self.replace(
            mean=context.lower[:, 0] + span * (0.1 + 0.8 * draws[:, -1]),
            matrix=jnp.diag(0.3 * span),
            path=jnp.zeros(variables),
            best=(never, never),
            idle=jnp.zeros(()),
            haste=jnp.maximum(0.6 * self.haste, 0.15),
        )
        self = where(self.idle > 50 + 20 * variables, born, self)
        matrix, draws = _widened(self.matrix, context), math.sqrt(12) * (draws[:, :-1] - 0.5)
        free = self.mean[:, None] + product(matrix, draws)
        x = jnp.clip(free, context.floor, context.ceiling)
        outside = (((free - x) / jnp.where(context.span > 0, context.span, 1)) ** 2).sum(axis=0)
        return self.replace(matrix=matrix, draws=draws, outside=outside), x

    def learn(self, points: Points) -> Self:
        """Move towards the better samples, and stretch the matrix along them."""
        variables, samples = self.draws.shape
        signed, mass = _weights(samples)
        path_rate = (mass + 2) / (mass + variables + 5)
        line_rate = 2 / ((variables + 1.3) ** 2 + mass)
        spread_rate = min(0.5, 4 * (mass - 2 + 1 / mass) / ((variables + 2) ** 2 + mass))

        score = _OBJECTIVE * _places(points.objective) + _VIOLATION * _places(points.violation)
        score += _OUTSIDE * _places(self.outside)
        weights = take(jnp.asarray(signed, float), _places(score * samples + jnp.arange(samples, dtype=jnp.int32)))
        chosen = (self.draws * jnp.maximum(weights, 0)[None]).sum(axis=1)
        path = (1 - path_rate) * self.path + math.sqrt(mass * path_rate * (2 - path_rate)) * chosen

        directions = jnp.column_stack([self.draws, path])
        rates = jnp.append(spread_rate * weights, line_rate) / 2
        stretch = product(product(self.matrix, directions) * rates[None], directions.T)
        matrix = (1 - line_rate / 2) * self.matrix + stretch
        growth = jnp.exp(jnp.minimum(self.haste * path_rate * ((path**2).mean() - 1), 1))

        best = lesser(least(points.rank), self.best)
        return self.replace(
            mean=self.mean + (self.matrix * chosen[None]).sum(axis=1),
            matrix=growth * matrix,
            path=path,
            best=best,
            idle=jnp.where(drop(self.best, best) > 0, 0, self.idle + 1),
        )


def _weights(samples: int) -> tuple[np.ndarray, float]:
    """By place: those of the better half add up to 1, and the rest to -1. And the effective number of parents."""
    raw = np.log((samples + 1) / 2 / np.arange(1, samples + 1))
    better, worse = np.maximum(raw, 0), np.minimum(raw, 0)
    return better / better.sum() - worse / worse.sum(), float(better.sum() ** 2 / (better**2).sum())


def _places(values: Array) -> Array:
    """How many are less than each."""
    return (values[:, None] < values[None]).sum(axis=0, dtype=jnp.int32)


def _widened(matrix: Array, context: Context) -> Array:
    """With steps in discrete variables so large that a sample still changes one or two of them."""
    if context.discrete is None:
        return matrix
    margin = 0.8 / jnp.sqrt(2 * jnp.log(jnp.maximum(stepped(context).astype(float).sum(), 15)))
    deviation = jnp.sqrt((matrix**2).sum(axis=1, keepdims=True))
    return jnp.where(stepped(context) & (deviation < margin), matrix * margin / deviation, matrix)
