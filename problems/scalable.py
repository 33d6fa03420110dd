"""Problems in any number of variables."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxswarm import Evaluation, Problem
from jaxswarm.core import checks

from .define import Builders


def _sphere_shell(x: Array) -> Evaluation:
    squares = jnp.sum(x**2)
    return Evaluation(squares, equality=squares - 1)


def sphere_shell(dimension: int = 50) -> Problem:
    """Takahama and Sakai's Eq. 37: the least sum of squares on the unit sphere.

    That is 1; the best-known value is the 0.9999 that the usual equality tolerance allows.
    """
    bound = np.full(checks.whole("dimension", dimension, 1, 1_000_000), 100.0)
    best = np.full(len(bound), math.sqrt((0.9999 + 1e-12) / len(bound)))
    return Problem(_sphere_shell, -bound, bound, best_known=0.9999, best_known_x=best)


PROBLEMS: Builders = {"sphere-shell": sphere_shell}
