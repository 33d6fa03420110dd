"""SMPSO (Nebro et al. 2009). docs/objectives.md says which settings are sourced."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.front import first_of, joined, non_dominated
from ...core.fusion import repeated
from ...core.points import Points, take
from ...core.state import mask
from ...core.tree import Tree
from ...parts.base import Context, Stage, count, indices, number, uniform
from ..base import Algorithm
from .dominance import crowding, dominates, neighbours, ranges
from .variation import polynomial


class Leaders(Tree):
    points: Points  # the first `count` are in use
    crowding: Array
    count: Array


class SMPSOState(Tree):
    x: Array
    velocity: Array
    best: Points  # each particle's personal best
    leaders: Leaders


class SMPSO(Algorithm, name="smpso"):
    """The speed-constrained multi-objective particle swarm (Nebro et al. 2009).

    Attributes:
        leaders: The most non-dominated points that are kept for the particles to follow.
        mutation_index: The larger it is, the shorter the mutations of every sixth particle.
    """

    size: int = count(100, low=1, high=10_000)
    leaders: int = count(100, low=1, high=10_000)
    inertia: float = number(0.1, 0, 1)
    mutation_index: float = number(20.0, 0, 1000)

    multi_objective = True
    lockstep = False

    def begin(self, key: Array, first: Points, context: Context) -> SMPSOState:
        return SMPSOState(first.x, jnp.zeros_like(first.x), first, self.elected(first))

    def stages(self) -> Sequence[Stage]:
        return [Stage(self.fly, self.remember)]

    def fly(self, key: Array, state: SMPSOState, context: Context) -> tuple[SMPSOState, Array, None]:
        choosing, drawing, mutating = jax.random.split(key, 3)
        x, leaders = state.x, state.leaders
        i, j = indices(choosing, (2, self.size), leaders.count)
        leader = take(leaders.points.x, jnp.where(take(leaders.crowding, i) >= take(leaders.crowding, j), i, j))

        r1, r2, u1, u2 = uniform(drawing, (4, 1, self.size))
        c1, c2 = 1.5 + u1, 1.5 + u2
        phi = jnp.maximum(c1 + c2, 4)
        chi = jnp.where(phi > 4, 2 / (2 - phi - jnp.sqrt(phi * (phi - 4))), 1)  # negative, as in the authors' code
        velocity = chi * (self.inertia * state.velocity + c1 * r1 * (state.best.x - x) + c2 * r2 * (leader - x))
        velocity = jnp.clip(velocity, -context.span / 2, context.span / 2)

        moved = jnp.clip(x + velocity, context.floor, context.ceiling)
        velocity = jnp.where((x + velocity < context.floor) | (x + velocity > context.ceiling), -velocity, velocity)
        moved = moved.at[:, ::6].set(polynomial(mutating, moved[:, ::6], self.mutation_index, context))
        return state.replace(velocity=velocity), moved, None

    def remember(self, key: Array, state: SMPSOState, points: Points, active: Array, context: Context) -> SMPSOState:
        """A new position becomes the personal best unless that dominates it."""
        return state.replace(
            x=jnp.where(active[None], points.x, state.x),
            best=state.best.updated(active & ~dominates(state.best, points), points),
            leaders=self.elected(joined(state.leaders.points, points)),
        )

    def elected(self, pool: Points) -> Leaders:
        """The non-dominated points. While they are too many, the most crowded one leaves."""
        objective, index = pool.objective, np.arange(len(pool.violation), dtype=np.int32)
        kept = non_dominated(objective, pool.violation == pool.violation.min())
        level = jnp.where(kept, 0, 1)
        range_ = ranges(objective, level)

        def too_many(carry: tuple[Array, Array, Array]) -> Array:
            return carry[0].sum() > self.leaders

        def drop(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            kept, lower, higher = carry
            distance = jnp.minimum(crowding(objective, lower, higher, range_), len(objective) + 1)
            leaving = jnp.where(too_many(carry), jnp.where(kept, distance, jnp.inf).argmin(), len(index))
            lower, higher = (jnp.where(side == leaving, side[:, leaving, None], side) for side in (lower, higher))
            return kept & (index != leaving), lower, higher

        most = max(len(index) - self.leaders, 0)
        kept, lower, higher = repeated(drop, (kept, *neighbours(objective, level)), too_many, most)
        chosen, count = first_of(kept, self.leaders), kept.sum(dtype=jnp.int32)
        points = mask(pool.take(chosen), jnp.arange(self.leaders) < count)
        return Leaders(points, take(crowding(objective, lower, higher, range_), chosen), count)
