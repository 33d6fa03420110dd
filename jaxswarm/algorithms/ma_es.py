"""The epsilon-MAg-ES (Hellwig and Beyer 2018). docs/baselines.md says which settings are sourced."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import checks
from ..core.points import take
from ..core.tree import Tree, field
from ..parts import Context, Handler, HellwigBeyer, Points, Reflect, Repair, Stage
from ..parts.base import coins, count, number, slot
from ..parts.gradient_repair import newton_step, probes
from ..parts.matrix_adaptation import Gaussian
from .populations import PopulationMethod


class MAESState(Tree):
    gaussian: Gaussian
    generation: Array
    offspring: Points  # a `pending` one has the values of where it was before
    z: Array  # what each was drawn from
    moved: Array  # by either repair, so that z no longer explains it
    pending: Array  # to be evaluated
    unprobed: Array  # to be given a Newton step first
    steps_left: Array  # Newton steps that each may still take
    previous: Points  # the last generation, as the constraint handler measured it
    memory: Any  # the constraint handler's


class MAES(PopulationMethod, name="ma-es"):
    """The matrix adaptation evolution strategy with an epsilon level and gradient repair (Hellwig and Beyer 2018).

    A generation is one step, unless some offspring are being repaired. Their probes, and their evaluation after each
    Newton step, then take further steps before selection.

    Attributes:
        initial_step: The first deviation, as a share of each variable's range.
        newton_probability: The chance that an infeasible offspring is repaired, in every n-th generation.
        newton_steps: The most steps in one such repair. Each costs n + 1 evaluations.
    """

    initial_step: float = field(default=0.005, check=checks.positive)
    newton_probability: float = number(0.2, 0, 1)
    newton_steps: int = count(3, low=0)
    repair: Repair = slot(Repair, Reflect())
    constraints: Handler = slot(Handler, HellwigBeyer())

    per_variable = 4
    lockstep = False

    def begin(self, key: Array, first: Points, context: Context) -> MAESState:
        """Start at the centroid of the best third of the opening sample."""
        handler, size, (band, ranking) = self.constraints, self.individuals(context), jax.random.split(key)
        relaxed = handler.relax(band, context)
        measured = handler.measure(first, relaxed)
        memory, known = handler.init(measured, relaxed), len(first.objective)
        best = handler.order(ranking, memory, measured, relaxed)[: max(1, known // 3)]
        gaussian = Gaussian.around(take(first.x, best).mean(axis=1, keepdims=True), self.initial_step, context)
        repeated, none = np.arange(size, dtype=np.int32) % known, jnp.zeros(size, bool)
        return MAESState(
            gaussian=gaussian,
            generation=jnp.int32(0),
            offspring=first.take(repeated),
            z=jnp.zeros((len(first.x), size)),
            moved=none,
            pending=none,
            unprobed=none,
            steps_left=jnp.zeros(size, jnp.int32),
            previous=measured.take(repeated),
            memory=memory,
        )

    def stages(self) -> Sequence[Stage]:
        return [Stage(self.propose, self.accept)]

    def propose(self, key: Array, state: MAESState, context: Context) -> tuple[MAESState, Array, Array]:
        """Probes, if a Newton step is due; otherwise the pending offspring, who are new if none was left."""
        state = lax.cond(state.pending.any(), lambda: state, lambda: self.sample(key, state, context))
        width = max(state.z.shape)
        offspring = _padded(state.offspring.x, state.pending, width)
        if not self._takes_newton_steps(state):
            return state, *offspring

        def probe() -> tuple[Array, Array]:
            turn = _next_to_probe(state)
            x, differs = probes(take(state.offspring.x, turn), context)
            return _padded(x, differs & jnp.repeat(take(state.unprobed, turn), len(x)), width)

        x, wanted = lax.cond(state.unprobed.any(), probe, lambda: offspring)
        return state, x, wanted

    def accept(self, key: Array, state: MAESState, points: Points, active: Array, context: Context) -> MAESState:
        def record() -> MAESState:
            offspring = state.offspring.updated(state.pending, _first(points, len(state.pending)))
            again = (state.steps_left > 0) & (offspring.violation > 0) & (offspring.violation < jnp.inf)
            again &= self._takes_newton_steps(state)
            after = state.replace(offspring=offspring, pending=again, unprobed=again, steps_left=state.steps_left - 1)
            return lax.cond(again.any(), lambda: after, lambda: self.select(key, after, context))

        if not self._takes_newton_steps(state):
            return record()
        return lax.cond(state.unprobed.any(), lambda: self.take_newton_steps(key, state, points, context), record)

    def sample(self, key: Array, state: MAESState, context: Context) -> MAESState:
        (n, size), (drawing, repairing, choosing) = state.z.shape, jax.random.split(key, 3)
        drawn, z = state.gaussian.sample(drawing, size, context)
        x, _ = self.repair(repairing, jnp.broadcast_to(state.gaussian.mean, z.shape), drawn, jnp.zeros_like(z), context)
        chosen = (state.generation % n == 0) & coins(choosing, (size,), self.newton_probability)
        return state.replace(
            offspring=state.offspring.replace(x=x),
            z=z,
            moved=((x != drawn) & (context.span > 0)).any(axis=0),
            pending=jnp.ones(size, bool),
            steps_left=self.newton_steps * chosen.astype(jnp.int32),
        )

    def take_newton_steps(self, key: Array, state: MAESState, probed: Points, context: Context) -> MAESState:
        turn = _next_to_probe(state)
        old, due = state.offspring.take(turn), take(state.unprobed, turn)
        x = newton_step(old, _first(probed, old.x.size), context)
        x, _ = self.repair(key, old.x, x, jnp.zeros_like(x), context)
        x = state.offspring.x.at[:, turn].set(jnp.where(due[None], x, old.x), unique_indices=True)
        unprobed = state.unprobed.at[turn].set(False, unique_indices=True)
        return state.replace(
            offspring=state.offspring.replace(x=x), moved=state.moved | state.pending, unprobed=unprobed
        )

    def select(self, key: Array, state: MAESState, context: Context) -> MAESState:
        """The best third of the offspring shape the next distribution, from where their repairs left them."""
        handler, (band, ranking) = self.constraints, jax.random.split(key)
        context = handler.relax(band, context.replace(iteration=state.generation))
        offspring = handler.measure(state.offspring, context)
        memory = handler.update(state.memory, handler.remeasure(state.previous, context), offspring, context)
        parents = handler.order(ranking, memory, offspring, context)[: len(state.moved) // 3]
        x, drawn, moved = take(offspring.x, parents), take(state.z, parents), take(state.moved, parents)
        explained = lax.cond(moved.any(), lambda: state.gaussian.explain(x, drawn, context), lambda: drawn)
        gaussian = state.gaussian.adapt(x, jnp.where(moved[None], explained, drawn), context)
        return state.replace(gaussian=gaussian, generation=state.generation + 1, previous=offspring, memory=memory)

    def _takes_newton_steps(self, state: MAESState) -> bool:
        return self.newton_steps > 0 and len(state.offspring.inequality) + len(state.offspring.equality) > 0


def _next_to_probe(state: MAESState) -> Array:
    """As many offspring as one batch has probes for, the unprobed ones first."""
    n, size = state.z.shape
    return jnp.argsort(~state.unprobed, stable=True)[: max(1, size // n)].astype(jnp.int32)


def _padded(x: Array, wanted: Array, width: int) -> tuple[Array, Array]:
    spare = (0, width - len(wanted))
    return jnp.pad(x, ((0, 0), spare)), jnp.pad(wanted, spare)


def _first(points: Points, count: int) -> Points:
    return jax.tree.map(lambda leaf: leaf[..., :count], points)
