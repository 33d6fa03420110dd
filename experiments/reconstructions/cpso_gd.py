"""A reconstruction of CPSO-GD (Krohling and Coelho 2006): two swarms seek the saddle point of a Lagrangian."""

import jax
import jax.numpy as jnp

from jaxswarm import parts
from jaxswarm.algorithms import PSO


class Gaussian(parts.Motion):
    """v = |N| (pbest - x) + |N| (leader - x). Sourced that the coefficients are Gaussian; recalled, this form."""

    def __call__(self, key, swarm, leader, context):
        own, shared = jnp.abs(parts.strategies.normal(key, (2, *swarm.x.shape)))
        return own * (swarm.best.x - swarm.x) + shared * (leader - swarm.x)


class RivalSwarm(parts.Handler):
    """A point is worth its largest Lagrangian over a swarm of multipliers, which in turn seeks the largest least one.

    Sourced: the min-max form. The multipliers' flight reuses known values, so it costs no evaluations.
    """

    size: int = parts.base.count(30, low=1)  # recalled
    penalty: float = 100.0  # recalled
    first_multiplier: float = 10.0  # ours: they start uniform up to this, and have no upper bound

    reads_constraints = True

    def lagrangian(self, multipliers, points, context):
        """(multipliers, points). Recalled: the augmented form."""
        g = jnp.vstack([points.inequality, jnp.abs(points.equality) - context.tolerance])[:, None]
        mu = multipliers[:, :, None]
        g = jnp.maximum(g, -mu / (2 * self.penalty))
        value = points.objective[None] + (mu * g + self.penalty * g**2).sum(axis=0)
        return jnp.where(points.violation[None] < jnp.inf, value, jnp.inf)

    def key(self, context):
        """A handler's update is given no key, so the draws follow the run's best point and the step."""
        bits = jax.lax.bitcast_convert_type(context.best.x.sum().astype(jnp.float32), jnp.uint32)
        return jax.random.fold_in(jax.random.key(bits), context.iteration)

    def init(self, first, context):
        shape = len(first.inequality) + len(first.equality), self.size
        multipliers = self.first_multiplier * parts.base.uniform(self.key(context), shape)
        return multipliers, multipliers

    def update(self, memory, best, trial, context):
        def worth(multipliers):
            return jnp.minimum(*(self.lagrangian(multipliers, each, context).min(axis=1) for each in (best, trial)))

        multipliers, kept = memory
        swarm = parts.Swarm(multipliers, None, parts.Points(kept, None, None, None, None), None)
        before = worth(kept)
        velocity = Gaussian()(self.key(context), swarm, kept[:, before.argmax(), None], context)
        multipliers = jnp.maximum(multipliers + velocity, 0)
        return multipliers, jnp.where(worth(multipliers) > before, multipliers, kept)

    def rank(self, key, memory, points, context):
        return self.lagrangian(memory[1], points, context).max(axis=0), points.violation


ALGORITHM = PSO(
    size=30,  # recalled
    topology="ring",  # ours: the star that we recall collapses at once
    motion=Gaussian(),
    constraints=RivalSwarm(),
    repair="midpoint",  # ours
    velocity_limit=None,  # ours
)
EVALUATIONS = 120_000  # ours
EQUALITY_TOLERANCE = 1e-4  # ours; no problem in its column has an equality
