"""The base of the methods whose population grows with the number of variables."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..core import checks
from ..core.state import State
from ..core.tree import field
from ..parts import Context
from ..parts.base import optional
from .base import Algorithm


def _check_population(name: str, value: Any) -> int:
    return checks.whole(name, value, 4, 1_000_000)


class PopulationMethod(Algorithm):
    """A run opens with a sample of `size` points, and goes on with a population that suits the problem.

    Attributes:
        population: The individuals of a generation. None is `per_variable` for each variable.
    """

    population: int | None = field(default=None, static=True, check=optional(_check_population))

    per_variable: ClassVar[int]

    def individuals(self, context: Context) -> int:
        return self.population or self.per_variable * len(context.lower)

    def converged(self, state: State, context: Context) -> Array:
        """No better point in the later half of the run, and none in 100 generations."""
        return state.evaluations - state.improved_at >= jnp.maximum(state.improved_at, 100 * self.individuals(context))
