"""The particle swarm loop, which most of the papers' methods specialise."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ..core.fusion import once
from ..core.points import take
from ..parts import (
    Archive,
    Context,
    FeasibilityRules,
    Handler,
    Inertia,
    Midpoint,
    Motion,
    Perturbation,
    Points,
    Repair,
    Ring,
    Stage,
    Swarm,
    Topology,
)
from ..parts.base import coins, number, overrides, returned, slot, slots, uniform
from ..parts.motion import limit_speed
from ..parts.parameters import value
from ..parts.repair import move, repaired, to_evaluate
from ..parts.topologies import SwarmContext, best_neighbours
from .base import Algorithm

_ADAPTING = 100  # folded into a stage's key; far from the numbers that splitting it uses


class PSO(Algorithm, name="pso"):
    """Particle swarm optimisation with constriction and the feasibility rules.

    Attributes:
        velocity_limit: The largest speed per coordinate, as a share of its range; None for no limit.
        initial_velocity: First velocities are uniform within this share of the range, either way.
        mutation: Replaces some particles' moves. A number is the probability of `Rand1`.
        perturbations: Each adds a stage after the move.
        archive: Consulted after each update of the personal bests.
    """

    topology: Topology = slot(Topology, Ring())
    motion: Motion = slot(Motion, Inertia())
    repair: Repair = slot(Repair, Midpoint())
    constraints: Handler = slot(Handler, FeasibilityRules())
    velocity_limit: float | None = number(0.5, low=0, off=True)
    initial_velocity: float = number(0.5, low=0)
    mutation: Perturbation | None = slot(Perturbation, None, off=True)
    perturbations: tuple[Perturbation, ...] = slots(Perturbation)
    archive: Archive | None = slot(Archive, None, off=True)

    def begin(self, key: Array, first: Points, context: Context) -> Swarm:
        speeds, band = jax.random.split(key)
        context = self.constraints.relax(band, context)
        best = self.constraints.measure(first, context)
        velocity = self._first_velocity(speeds, first.x, context)
        stored = None if self.archive is None else self.archive.init(best)
        swarm = Swarm(first.x, velocity, best, self.constraints.init(best, context), stored)
        if not self._adapts:
            return swarm
        ranking, wiring, starting = jax.random.split(jax.random.fold_in(key, _ADAPTING), 3)
        nobody = jnp.zeros(first.x.shape[1], bool)
        swarm = swarm.replace(links=self.topology.rewire(wiring, swarm, nobody, self._among(ranking, swarm, context)))
        return swarm.replace(motion_state=self.motion.init_state(starting, swarm, self._among(ranking, swarm, context)))

    def stages(self) -> Sequence[Stage]:
        extra = [Stage(functools.partial(self.perturb, each), self.remember) for each in self.perturbations]
        return [Stage(self.fly, self.land), *extra]

    def fly(self, key: Array, swarm: Swarm, context: Context) -> tuple[Swarm, Array, Array | None]:
        """The move: updates each velocity and position, mutates some particles, and repairs those out of bounds."""
        ranking, moving, mutating, repairing = jax.random.split(key, 4)
        leaders = self.leaders(ranking, swarm, context)
        velocity = self.motion(moving, swarm, leaders, self._among(ranking, swarm, context))
        velocity = limit_speed(
            returned(self.motion, "velocities", velocity, swarm.x.shape), self.velocity_limit, context
        )
        if self.mutation is not None:
            velocity = self.mutate(mutating, self.mutation, swarm, velocity, context)
        x, velocity = move(self.repair, repairing, swarm.x, velocity, context)
        swarm = swarm.replace(x=swarm.x if self.repair.confines else x, velocity=velocity)
        return swarm, x, to_evaluate(self.repair, x, context)

    def leaders(self, key: Array, swarm: Swarm, context: Context) -> Array:
        """The position that each particle follows."""
        rank = self.constraints.rank(key, swarm.memory, swarm.best, self.constraints.relax(key, context))
        if swarm.links is not None:
            return take(swarm.best.x, best_neighbours(rank, swarm.links))
        return self.topology.followed(rank, swarm.best.x)

    def mutate(self, key: Array, mutation: Perturbation, swarm: Swarm, velocity: Array, context: Context) -> Array:
        """A mutated particle's velocity is the step that takes it to the mutant."""
        making, chance, coin = jax.random.split(key, 3)
        chosen = coins(coin, (1, self.size), value(mutation.probability, chance, context))
        mutants = returned(mutation, "points", mutation(making, swarm, context), swarm.x.shape)
        return jnp.where(chosen, mutants - swarm.x, velocity)

    def land(self, key: Array, swarm: Swarm, points: Points, active: Array, context: Context) -> Swarm:
        """Takes the values after a move: stores the new positions, and updates the personal bests."""
        x = points.x if self.repair.confines else jnp.where(active[None], points.x, swarm.x)
        after = self.remember(key, swarm.replace(x=x), points, active, context)
        if not self._adapts:
            return after
        ranking, wiring, updating = jax.random.split(jax.random.fold_in(key, _ADAPTING), 3)
        improved, context = (after.best.x != swarm.best.x).any(axis=0), self._among(ranking, after, context)
        return after.replace(
            links=self.topology.rewire(wiring, after, improved, context),
            motion_state=once(self.motion.update_state(updating, after, improved, active, context)),
        )

    def perturb(self, operator: Perturbation, key: Array, swarm: Swarm, context: Context) -> tuple[Swarm, Array, Array]:
        """Candidates for the personal bests. A step that skips them spends no evaluations on them."""
        making, repairing, chance, coin = jax.random.split(key, 4)
        x = returned(operator, "points", operator(making, swarm, context), swarm.x.shape)
        x, _ = repaired(self.repair, repairing, swarm.best.x, x, jnp.zeros_like(x), context)
        taken = uniform(coin) < value(operator.probability, chance, context)
        inside = to_evaluate(self.repair, x, context)
        return swarm, x, taken if inside is None else taken & inside

    def remember(self, key: Array, swarm: Swarm, points: Points, active: Array, context: Context) -> Swarm:
        """Updates the personal bests: each point replaces its particle's if the constraint handler prefers it."""
        handler, (band, comparing, archiving) = self.constraints, jax.random.split(key, 3)
        context = handler.relax(band, context)
        trial = handler.measure(points, context)
        best = handler.remeasure(swarm.best, context)
        memory = handler.update(swarm.memory, best, trial, context)
        won = active & handler.prefers(comparing, memory, trial, best, context)
        stored, best = swarm.extra, best.updated(won, trial)
        if self.archive is not None:
            stored, best = self.archive(archiving, stored, best, handler, context)
        return swarm.replace(best=best, memory=memory, extra=stored)

    def _first_velocity(self, key: Array, x: Array, context: Context) -> Array:
        return self.initial_velocity * context.span * (2 * uniform(key, x.shape) - 1)

    @property
    def _adapts(self) -> bool:
        """Whether the motion or the topology has a state."""
        has_state = overrides(self.motion, Motion, "init_state", "update_state")
        return has_state or overrides(self.topology, Topology, "rewire")

    def _among(self, key: Array, swarm: Swarm, context: Context) -> SwarmContext:
        return SwarmContext.of(context, self.topology, self.constraints, swarm, key)
