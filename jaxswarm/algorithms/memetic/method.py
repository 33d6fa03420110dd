"""The default solver: a global search and a local search that share one budget.

The global search is a swarm and an evolution strategy, whose new points together are a *generation*. Each step
evaluates one batch, which holds the local search's points and as many of the generation's as fit. When a generation has
all its values, the global search is told them and asked for the next.

Most steps need only one of the two searches, so each is called through `when`, with which a CPU skips the other.
"""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core import checks
from ...core.fusion import traced_once, when
from ...core.state import State, mask
from ...core.tree import Outdated, Tree, field, is_outdated, is_traced
from ...parts import SQP, Context, EpsilonLevel, Points, Refinement, Stage, Swarm
from ...parts.base import build, count, number, slot
from ...parts.elite import Elite
from ...parts.local.bfgs import DenseBFGS
from ...parts.local.state import SQPSearch
from ...problem import Model
from .. import driver
from ..base import Algorithm
from ..model_based import Memory
from ..pso import PSO
from .allocation import Allocation
from .chunks import WIDEST, InChunks
from .cycle import CYCLE, CycleStep
from .evolution import MOST_VARIABLES, EvolutionStrategy
from .layout import BatchLayout, Queue, as_mask, columns, lay_out, side_by_side, stage_around
from .neighbours import Neighbours
from .restarts import should_restart, updated_activity
from .starts import next_start

_FIRST_POINTS = 8  # the first local search starts from the best of these
_SWARM = PSO(constraints=EpsilonLevel(until=1.0, exponent=3.0), mutation=Elite(probability=0.9))


def _check_swarm(option: str, given: Any) -> PSO:
    """A name means that algorithm as it stands alone; a dict without one adjusts the default."""
    swarm = build(Algorithm, option, given, _SWARM if isinstance(given, dict) and "name" not in given else None)
    if not isinstance(swarm, PSO):
        raise TypeError(f"swarm must be of the PSO family, such as 'pso' or 'peso', not {type(swarm).__name__}.")
    return swarm


class Portfolio(Tree):
    """The state of all three searches."""

    swarm: Swarm
    age: Array  # the swarm's steps since its last restart; 0 while its first positions await their values
    swarm_stage: Array  # which of the swarm's stages made the current generation
    activity: Array  # see `updated_activity`
    evolution: EvolutionStrategy | None
    generation: Queue  # the swarm's points, and then the evolution strategy's
    local: Any  # the state of the local search
    last_leader: Array  # the swarm's last leader from which a local search started
    allocation: Allocation
    layout: BatchLayout | None  # set between an ask and its tell

    def is_due(self, search: Refinement) -> Array:
        """Whether the global search may spend evaluations."""
        return (self.allocation.credit <= 0) | ~search.busy(self.local)


class Memetic(Algorithm, name="memetic"):
    """A swarm and an evolution strategy, joined to a local constrained refinement, with restarts. The default.

    Attributes:
        swarm: Any algorithm of the `PSO` family. Its size is this one's.
        refinement: The local search, or None.
        least, most: The ratio of local to global evaluations adapts between these. It falls below `least` only
            while nearly all local searches end at the same best.
        hops: Whether some local searches start near the run's best, as in basin hopping.
        restarts: Whether a converged swarm starts afresh.
        pace: The swarm's schedules, such as its epsilon level, run over this many steps per variable.
        samples: How many points the evolution strategy adds to each generation; 0 switches it off.
    """

    size: int = count(50, low=1)
    swarm: PSO = field(default=_SWARM, check=_check_swarm)
    refinement: Refinement | None = slot(Refinement, SQP(), off=True)
    least: float = number(0.3, low=0)
    most: float = number(8.0, low=0)
    hops: bool = field(default=True, check=checks.flag)
    restarts: bool = field(default=True, check=checks.flag)
    pace: float = number(80.0, low=0)
    samples: int = count(22, low=0, high=1000)

    lockstep = False
    fits_surface = True
    revision = 3  # raised by a release that changes the search, so that a study does not mix runs of the two

    def __post_init__(self) -> None:
        asked = self.swarm.get("size") if isinstance(self.swarm, dict) else None
        super().__post_init__()
        if 0 < self.samples < 4:
            raise ValueError(f"samples must be at least 4, or 0 for no evolution strategy, not {self.samples}.")
        if asked not in (None, self.size):
            warnings.warn(
                f"The size inside swarm ({asked}) is not used: the swarm has memetic's own size, {self.size}. "
                f"Give size={asked} beside swarm instead.",
                stacklevel=2,
            )
        object.__setattr__(self, "swarm", self.swarm.replace(size=self.size))

    @property
    def first_size(self) -> int:
        return min(self.size, _FIRST_POINTS)

    def begin(self, key: Array, first: Points, context: Context) -> Portfolio:
        """The swarm's first positions include x0. It is only built once they have values, in `tell_swarm`."""
        x = jnp.concatenate([first.x, context.sample(key, self.size - len(first.objective))], axis=1)
        unknown = Queue.of(x, jnp.ones(self.size, bool), first).points
        shapes = jax.eval_shape(self.swarm.begin, key, unknown, context)
        swarm = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        state, search = self._portfolio(swarm, x, jnp.zeros((), jnp.int32), first, context), self._local_search(context)
        if search is None or context.x0 is None:
            return state
        # Without bounds, x0 is all that is known of where the answer lies, even if some random point is luckier.
        return state.replace(local=search.start(state.local, context.x0))

    def stages(self) -> Sequence[Stage]:
        """One for each stage of the local search."""
        numbers = range(1 if self.refinement is None else len(self.refinement.stages()))
        return [stage_around(number, self._ask, self._tell) for number in numbers]

    def steps_in_turn(self, state: State) -> Sequence[Any]:
        """The phases of a plain SQP search are known, so with one of those a wide batch can take them in turn."""
        local = state.swarm.local
        is_plain = type(self) is Memetic and type(self.refinement) is SQP and state.noise is None
        if is_plain and isinstance(local, SQPSearch) and isinstance(local.hessian, DenseBFGS):
            return [CycleStep(self, phases) for phases in CYCLE]
        return [self]

    def _ask(self, number: int, key: Array, state: Portfolio, context: Context) -> tuple[Portfolio, Array, Array]:
        search, padding = self._local_search(context), jax.random.fold_in(key, 1)
        x, local, due = jnp.zeros((len(context.span), 0)), jnp.zeros(0, bool), jnp.array(True)
        if search is not None:
            state = self.start_local(search, key, state, context) if number == 0 else state
            state, x, local = self.ask_local(search, search.stages()[number], key, state, context)
            due = state.is_due(search)
        layout, x, wanted = lay_out(padding, x, local, state.generation, due, context)
        return state.replace(layout=layout), x, wanted

    def _tell(
        self, number: int, key: Array, state: Portfolio, points: Points, active: Array, context: Context
    ) -> Portfolio:
        search, layout = self._local_search(context), state.layout
        if layout is None:  # an earlier release asked for these points, so they count only towards the run's best
            return state
        if search is not None:
            local = layout.local & active[: len(layout.local)]
            state = self.tell_local(search, search.stages()[number], key, state, points, local, context)
        served = layout.served & active
        generation = state.generation.filled(points, served, layout.offset)
        return self.tell_global(key, state.replace(layout=None), generation, served, context)

    def start_local(self, search: Refinement, key: Array, state: Portfolio, context: Context) -> Portfolio:
        """A new local search starts when the last has ended and there is credit for it."""

        def start(state: Portfolio) -> Portfolio:
            bests, sample = mask(state.swarm.best, state.age > 0), state.generation.points.x[:, -1]
            x, leader = next_start(key, state.allocation.searches, bests, sample, state.last_leader, self.hops, context)
            allocation = state.allocation.for_next_search(
                self.least, self.most, bests, state.generation.points, context
            )
            return state.replace(local=search.start(state.local, x), allocation=allocation, last_leader=leader)

        return when(~search.busy(state.local) & (state.allocation.credit > 0), start, state)

    def ask_local(self, search: Refinement, stage: Stage, key: Array, state: Portfolio, context: Context) -> Any:
        @traced_once
        def ask(local: Any) -> tuple[Any, Array, Array]:
            local, x, wanted = stage.propose(jax.random.fold_in(key, 2), local, context)
            return local, x, as_mask(wanted, x.shape[1])

        nothing = (jnp.zeros(each.shape, each.dtype) for each in jax.eval_shape(ask, state.local)[1:])
        local, x, wanted = when(search.busy(state.local), lambda asked: ask(asked[0]), (state.local, *nothing))
        return state.replace(local=local), x, wanted

    def tell_local(
        self,
        search: Refinement,
        stage: Stage,
        key: Array,
        state: Portfolio,
        points: Points,
        active: Array,
        context: Context,
    ) -> Portfolio:
        """The local search's points never enter the swarm, so that they cannot draw it into their basin."""

        def tell(told: tuple[Any, Allocation]) -> tuple[Any, Allocation]:
            own = mask(columns(points, 0, len(active)), active)
            local = stage.accept(jax.random.fold_in(key, 1), told[0], own, active, context)
            return local, told[1].after_local(own, active)

        local, allocation = when(search.busy(state.local) | active.any(), tell, (state.local, state.allocation))
        return state.replace(local=local, allocation=allocation)

    def tell_global(
        self, key: Array, state: Portfolio, generation: Queue, served: Array, context: Context
    ) -> Portfolio:
        """Takes the generation after the `served` points of a batch have added their values to it."""
        allocation = state.allocation.after_global(served.astype(float).sum(), self.most * self.size)
        state = state.replace(generation=generation, allocation=allocation)
        return when(~generation.pending.any(), lambda state: self.next_generation(key, state, context), state)

    def next_generation(self, key: Array, state: Portfolio, context: Context) -> Portfolio:
        """Tells the global search the values of a complete generation, and asks it for the next."""
        generation, stages, evolution = state.generation, list(enumerate(self.swarm.stages())), state.evolution
        points, (telling, asking, sampling) = mask(generation.points, generation.wanted), jax.random.split(key, 3)

        tells = [functools.partial(self.tell_swarm, stage, number) for number, stage in stages]
        own = columns(points, 0, self.size), generation.wanted[: self.size]
        state = lax.switch(state.swarm_stage, tells, telling, state, *own, context)
        asks = [functools.partial(self.ask_swarm, stage, number) for number, stage in stages]
        state, x, wanted = lax.switch(state.swarm_stage, asks, asking, state, context)

        if evolution is not None:
            evolution = evolution.tell(columns(points, self.size, self.size + self.samples))
            evolution, samples = evolution.ask(sampling, context)
            x, wanted = side_by_side(x, samples), jnp.pad(wanted, (0, self.samples), constant_values=True)
        x = jnp.where(x >= context.floor, jnp.minimum(x, context.ceiling), context.floor)
        return state.replace(generation=Queue(generation.points.replace(x=x), wanted, wanted), evolution=evolution)

    def ask_swarm(self, stage: Stage, number: int, key: Array, state: Portfolio, context: Context) -> Any:
        """The points of one of the swarm's stages. If the swarm is to restart, they are random instead."""
        swarm, x, wanted = stage.propose(key, state.swarm, self._swarm_context(number, state, context))
        state, wanted = state.replace(swarm=swarm), as_mask(wanted, self.size)
        if number > 0:
            return state, x, wanted
        restart = self.restarts & should_restart(swarm.best, state.age, state.activity, context)
        x = when(restart, lambda _: context.sample(key, self.size), x)
        return state.replace(age=jnp.where(restart, 0, state.age)), x, wanted | restart

    def tell_swarm(
        self, stage: Stage, number: int, key: Array, state: Portfolio, points: Points, active: Array, context: Context
    ) -> Portfolio:
        """At age 0, a new swarm is built from the points."""
        swarm = stage.accept(key, state.swarm, points, active, self._swarm_context(number, state, context))
        activity, age = updated_activity(state.activity, state.swarm.best, swarm.best), state.age
        if number == 0:
            swarm = when(age == 0, lambda _: self.swarm.begin(key, points, context), swarm)
            activity, age = jnp.where(age == 0, 1, activity), age + 1
        following = jnp.full_like(state.swarm_stage, (number + 1) % len(self.swarm.stages()))
        return state.replace(swarm=swarm, activity=activity, age=age, swarm_stage=following)

    def converged(self, state: State, context: Context) -> Array:
        """Whether the local searches keep ending at the run's best, or that best has long stood still.

        Long means half of the run, and at least 100 generations per variable.
        """
        lifetime = 100 * len(context.span) * (self.size + self.samples)
        idle = (state.evaluations - state.improved_at).astype(float) >= jnp.maximum(state.improved_at, float(lifetime))
        return idle | state.swarm.allocation.searches_agree

    def migrate(self, state: State, model: Model) -> State:
        """Replaces what is outdated. The swarm always goes on, and a new local search starts from the run's best."""
        if isinstance(state.swarm, Memory):
            return driver.take_over(self, state, model)
        if not is_outdated(state.swarm):
            return state

        def convert(state: State, model: Model) -> Portfolio:
            old, first = state.swarm, jax.tree.map(lambda leaf: leaf[..., None], state.best)
            context = driver.context_of(state, model)
            if isinstance(old, Outdated):  # format 1
                swarm, age = old.held["swarm"], jnp.where(old.held["restart"], 0, old.held["age"])
                return self._portfolio(swarm, swarm.x, age, first, context)
            search = self._local_search(context)
            local = None if search is None else search.start(search.init(first, context), state.best.x)
            return old.replace(local=local, layout=None)

        held = state.swarm.held if isinstance(state.swarm, Outdated) else vars(state.swarm)
        if not isinstance(held.get("swarm"), Swarm) or held["swarm"].x.shape[-1] != self.size:
            raise ValueError("This state was made by another algorithm, or with another size. Pass the same one.")
        for _ in range(jnp.ndim(state.evaluations)):
            convert = jax.vmap(convert, (0, None))
        with jax.enable_x64(state.precision == "float64"):
            new = jax.jit(convert)(state, model.without_functions())
        return state.replace(swarm=new if is_traced(new) else jax.device_get(new), stage=0)

    def _portfolio(self, swarm: Swarm, x: Array, age: Array, first: Points, context: Context) -> Portfolio:
        """A state whose first generation is the swarm's positions `x` alone."""
        search, variables = self._local_search(context), len(x)
        samples = self.samples if variables <= MOST_VARIABLES else 0
        generation = Queue.of(
            jnp.pad(x, ((0, 0), (0, samples))), jnp.arange(x.shape[1] + samples, dtype=jnp.int32) < self.size, first
        )
        # Until the generation has its own values, those of the first points show how far the objective spreads.
        objective = jnp.concatenate([first.objective, generation.points.objective[len(first.objective) :]])
        return Portfolio(
            swarm=swarm,
            age=age,
            swarm_stage=jnp.zeros((), jnp.int32),
            activity=jnp.ones(()),
            evolution=EvolutionStrategy.initial(variables, samples) if samples else None,
            generation=generation.replace(points=generation.points.replace(objective=objective)),
            local=None if search is None else search.init(first, context),
            last_leader=jnp.full(variables, jnp.inf, float),
            allocation=Allocation.initial(self.most, self.size, context),
            layout=None,
        )

    def _local_search(self, context: Context) -> Refinement | None:
        """The refinement, wrapped as this problem needs."""
        if self.refinement is None or not self.refinement.suits(len(context.span)):
            return None
        wide = len(context.span) > WIDEST and len(self.refinement.stages()) == 1
        search = InChunks(self.refinement) if wide else self.refinement
        return search if context.discrete is None else Neighbours(search)

    def _swarm_context(self, number: int, state: Portfolio, context: Context) -> Context:
        """The context on the swarm's own clock: its schedules begin at each restart, and end within the budget."""
        steps, cost = state.age.astype(float), 2 * len(state.generation.wanted)
        horizon = jnp.minimum(self.pace * len(context.span), steps + context.remaining.astype(float) / cost)
        progress = jnp.where(steps < horizon, steps / horizon, 1)
        return context.replace(iteration=state.age, progress=progress, stage=number)
