"""The search distribution of the matrix adaptation evolution strategy (Beyer and Sendhoff 2017)."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.tree import Tree
from .base import Context
from .elimination import product, solve
from .strategies import normal

_LARGEST_ENTRY = 1e12  # of the matrix, beyond which it starts again
_LEAST_DISCRETE_DEVIATION = 0.2  # so that a neighbouring whole number is still tried


def recombination_weights(parents: int) -> np.ndarray:
    """log(mu + 1/2) - log i for the i-th best, scaled to a sum of 1."""
    weights = math.log(parents + 0.5) - np.log(np.arange(1, parents + 1))
    return weights / weights.sum()


class Gaussian(Tree):
    """Points mean + step * units * (matrix @ z), for standard normal z. It learns the matrix without factoring it."""

    mean: Array  # (variables, 1)
    units: Array  # (variables, 1): each variable's range at the start
    step: Array  # sigma
    matrix: Array
    path: Array  # (variables, 1): a moving sum of the selected z

    @classmethod
    def around(cls, mean: Array, step: Array | float, context: Context) -> Self:
        """With a deviation of `step` times each variable's range."""
        return cls(mean, context.span, jnp.asarray(step, float), jnp.eye(len(mean)), jnp.zeros_like(mean))

    def reach(self, context: Context) -> Array:
        """What multiplies matrix @ z: step * units, or more where a discrete variable would no longer change."""
        if context.discrete is None:
            return self.step * self.units
        least = _LEAST_DISCRETE_DEVIATION / jnp.sqrt((self.matrix**2).sum(axis=1, keepdims=True))
        return jnp.maximum(self.step * self.units, jnp.where(context.discrete & (self.units > 0), least, 0))

    def sample(self, key: Array, count: int, context: Context) -> tuple[Array, Array]:
        """Points, which may be out of bounds, and their z."""
        z = normal(key, (len(self.mean), count))
        return self.mean + self.reach(context) * product(self.matrix, z), z

    def explain(self, x: Array, z: Array, context: Context) -> Array:
        """The z that would have given x, for points that were drawn from `z` and then moved."""
        reach = self.reach(context)
        return solve(self.matrix, jnp.where(reach > 0, (x - self.mean) / reach, product(self.matrix, z)))

    def adapt(self, x: Array, z: Array, context: Context) -> Self:
        """The next distribution, from the selected points and their z, best first.

        p <- (1 - c_s) p + sqrt(mu_w c_s (2 - c_s)) <z>
        M <- M (I + c_1 / 2 (p p' - I) + c_mu / 2 (<z z'> - I))
        sigma <- sigma exp(c_s / 2 (|p|^2 / n - 1)), up to half the region's width
        """
        n, weights = len(x), recombination_weights(x.shape[1])
        mu_w = float(1 / np.sum(weights**2))
        c_s, c_1 = (mu_w + 2) / (n + mu_w + 5), 2 / ((n + 1.3) ** 2 + mu_w)
        c_mu = min(1 - c_1, 2 * (mu_w - 2 + 1 / mu_w) / ((n + 2) ** 2 + mu_w))
        w = jnp.asarray(weights, float)[None]

        mean = self.mean + (w * (x - self.mean)).sum(axis=1, keepdims=True)
        path = (1 - c_s) * self.path + math.sqrt(mu_w * c_s * (2 - c_s)) * (w * z).sum(axis=1, keepdims=True)
        change = c_1 / 2 * path * path.T + c_mu / 2 * product(w * z, z.T)
        matrix = (1 - c_1 / 2 - c_mu / 2) * self.matrix + product(self.matrix, change)

        sound = (jnp.abs(matrix) <= _LARGEST_ENTRY).all()
        matrix, path = jnp.where(sound, matrix, jnp.eye(n)), jnp.where(sound, path, 1)
        widest = jnp.where(self.units > 0, context.span / self.units, 0).max() / 2
        step = jnp.clip(self.step * jnp.exp(c_s / 2 * ((path**2).mean() - 1)), jnp.finfo(x.dtype).eps ** 3, widest)
        return self.replace(mean=mean, step=step, matrix=matrix, path=path)
