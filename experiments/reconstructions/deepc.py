"""A reconstruction of DEEPC (Takahama and Sakai 2019): differential evolution under the equivalent penalty."""

import jax
import jax.numpy as jnp

import jaxswarm as js
from jaxswarm import parts


class Rand1Exponential(parts.Perturbation):
    """DE/rand/1/exp: the mutant gives a run of coordinates, which goes on with `crossover_rate`."""

    scale: float = 0.7  # recalled, from these authors' other DEs
    crossover_rate: float = 0.9  # recalled, likewise

    def __call__(self, key, swarm, context):
        (n, size), (mutating, starting, ending) = swarm.x.shape, jax.random.split(key, 3)
        mutant = parts.Rand1(scale=self.scale)(mutating, swarm, context)
        place = (jnp.arange(n)[:, None] - parts.base.indices(starting, (1, size), n)) % n
        return jnp.where(parts.base.uniform(ending, (1, size)) < self.crossover_rate**place, mutant, swarm.best.x)


ALGORITHM = js.algorithms.DE(
    size=40,  # recalled, likewise
    operator=Rand1Exponential(),  # recalled, likewise
    constraints=parts.EquivalentPenalty(priority=0.9, smoothing=0.8),  # sourced: the control; ours, PSO-EPC's rates
    repair="midpoint",  # ours
)
EVALUATIONS = 200_000  # ours: that of the table which it stands in
EQUALITY_TOLERANCE = 1e-4  # sourced: its means are the optima under it
