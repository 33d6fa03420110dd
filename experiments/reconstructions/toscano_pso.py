"""A reconstruction of Toscano and Coello's PSO (2004): normalised violations pick the leader, and turbulence fades."""

import jax
import jax.numpy as jnp

from jaxswarm import parts
from jaxswarm.algorithms import PSO


class NormalisedViolation(parts.Handler):
    """The feasibility rules, with each constraint's violation as a share of the swarm's largest (sourced)."""

    reads_constraints = True

    def init(self, first, context):
        excess = first.excess(context.tolerance)
        return excess.max(axis=1, keepdims=True, where=jnp.isfinite(excess), initial=1e-30)

    def update(self, memory, best, trial, context):
        return jnp.maximum(self.init(best, context), self.init(trial, context))

    def rank(self, key, memory, points, context):
        violation = (points.excess(context.tolerance) / memory).sum(axis=0)
        return jnp.where(points.violation < jnp.inf, violation, jnp.inf), points.objective


class TurbulentPSO(PSO):
    def leaders(self, key, swarm, context):
        """A turbulent particle follows a random other's best (ours), with a chance that falls (sourced)."""
        ranking, tossing, picking = jax.random.split(key, 3)
        chance = context.progress**1.7 - 2 * context.progress + 1  # recalled
        turbulent = jax.random.bernoulli(tossing, chance, (1, self.size))
        stranger = swarm.best.x[:, jax.random.randint(picking, (self.size,), 0, self.size)]
        return jnp.where(turbulent, stranger, super().leaders(ranking, swarm, context))


PULL = parts.Uniform(1.5, 2.5)  # sourced
ALGORITHM = TurbulentPSO(
    size=40,  # sourced
    topology="star",  # recalled
    motion=parts.Inertia(inertia=parts.Uniform(0.1, 0.5), cognitive=PULL, social=PULL),  # recalled: the inertia
    constraints=NormalisedViolation(),
    repair="midpoint",  # ours
    velocity_limit=None,  # ours
)
EVALUATIONS = 340_000  # sourced
EQUALITY_TOLERANCE = 1e-3  # ours: its best on g03 needs about this much
