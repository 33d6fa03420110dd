"""The default solver: a swarm for global search, and a local refinement, sharing the budget by their progress."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core import checks
from ...core.tree import Tree, field, where
from ...parts import SQP, Context, EpsilonLevel, Mixed, Points, Refinement, Stage, Swarm
from ...parts.base import build, count, number, slot
from ..base import Algorithm
from ..pso import PSO
from .ledger import LOCAL, SWARM, Ledger
from .restarts import REVIEW, exhausted
from .starts import next_start

_FIRST_POINTS = 8  # the best of them starts the first local search
_SWARM = PSO(constraints=EpsilonLevel(until=1.0), mutation=Mixed(probability=0.9))


def _check_swarm(option: str, given: Any) -> PSO:
    """A name means that algorithm as it stands alone; a dict without one adjusts the default."""
    swarm = build(Algorithm, option, given, _SWARM if isinstance(given, dict) and "name" not in given else None)
    if not isinstance(swarm, PSO):
        raise TypeError(f"swarm must be of the PSO family, such as 'pso' or 'peso', not {type(swarm).__name__}.")
    return swarm


class MemeticState(Tree):
    swarm: Swarm
    local: Any
    ledger: Ledger
    refined: Array  # the last leader that a local search started from
    quartile: Array  # the upper-quartile personal best's (violation, objective) at the last review
    age: Array  # swarm steps since the last restart
    restart: Array  # whether the swarm's positions are fresh ones, to be evaluated in place of its next flight


class Memetic(Algorithm, name="memetic"):
    """A swarm joined to a local constrained refinement, with restarts. The default.

    Attributes:
        swarm: Any algorithm of the `PSO` family. Its size is this one's.
        refinement: The local search, or None.
        least, most: Bounds on the local evaluations earned per swarm evaluation.
        hops: Whether local searches also start near the run's best, or only at the leader and at random points.
        restarts: Whether a converged swarm starts afresh.
        pace: The swarm's schedules, such as its epsilon level, run over this many steps per variable.
    """

    size: int = count(50, low=1)
    swarm: PSO = field(default=_SWARM, check=_check_swarm)
    refinement: Refinement | None = slot(Refinement, SQP(), off=True)
    least: float = number(0.3, low=0)
    most: float = number(8.0, low=0)
    hops: bool = field(default=True, check=checks.flag)
    restarts: bool = field(default=True, check=checks.flag)
    pace: float = number(60.0, low=0)

    lockstep = False

    def __post_init__(self) -> None:
        asked = self.swarm.get("size") if isinstance(self.swarm, dict) else None
        super().__post_init__()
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

    def begin(self, key: Array, first: Points, context: Context) -> MemeticState:
        local, leader = None, context.best.x
        if self.refinement is not None and self.refinement.suits(len(leader)):
            idle = self.refinement.init(first, context)
            local = where(jnp.asarray(self.most > 0), self.refinement.start(idle, leader), idle)
        zero, ledger = jnp.zeros((), jnp.int32), Ledger.opened(self.most, self.size, context)
        # The swarm proper is evaluated only if the first local search leaves it anything to do. It includes x0.
        given = len(first.objective)
        swarm = self.swarm.begin(key, first.take(jnp.arange(self.size) % given), context)
        x = jnp.concatenate([first.x, context.sample(jax.random.fold_in(key, 0), self.size - given)], axis=1)
        return MemeticState(
            swarm.replace(x=x), local, ledger, leader, jnp.full(2, jnp.inf, float), zero, jnp.array(True)
        )

    def stages(self) -> Sequence[Stage]:
        def wrap(propose: Any, accept: Any, stages: Sequence[Stage]) -> list[Stage]:
            return [
                Stage(functools.partial(propose, s, i), functools.partial(accept, s, i)) for i, s in enumerate(stages)
            ]

        local = [] if self.refinement is None else self.refinement.stages()
        return wrap(self.explore, self.explored, self.swarm.stages()) + wrap(self.refine, self.refined, local)

    def explore(self, stage: Stage, number: int, key: Array, state: MemeticState, context: Context) -> Any:
        """A stage of the swarm, unless a local search has the turn."""

        def propose() -> tuple[Swarm, Array, Array]:
            swarm, x, wanted = stage.propose(key, state.swarm, self._epoch(state, context))
            if number == 0:
                x = jnp.where(state.restart, state.swarm.x, x)
            return swarm, x, jnp.array(True) if wanted is None else wanted

        swarm, x, wanted = lax.cond(
            self._refining(state), lambda: (state.swarm, state.swarm.x, jnp.array(False)), propose
        )
        return state.replace(swarm=swarm), x, wanted

    def explored(
        self,
        stage: Stage,
        number: int,
        key: Array,
        state: MemeticState,
        points: Points,
        active: Array,
        context: Context,
    ) -> MemeticState:
        def accept() -> MemeticState:
            afresh = state.restart & (number == 0)
            swarm = lax.cond(
                afresh,
                lambda: self.swarm.begin(key, points, context),
                lambda: stage.accept(key, state.swarm, points, active, self._epoch(state, context)),
            )
            after = state.replace(swarm=swarm, ledger=state.ledger.charged(SWARM, active, context))
            if number == 0:
                after = after.replace(age=jnp.where(afresh, 1, state.age + 1), restart=jnp.array(False))
                due = self.restarts & (after.age % REVIEW == 0)
                after = lax.cond(due, lambda: _review(key, after, context), lambda: after)
            return after

        return lax.cond(active.any(), accept, lambda: state)

    def refine(self, stage: Stage, number: int, key: Array, state: MemeticState, context: Context) -> Any:
        """A stage of the local search. A new one starts as soon as the last has been paid for."""
        if state.local is None:
            return state, context.best.x[:, None], jnp.array(False)
        if number == 0:
            due = ~self._refining(state) & state.ledger.paid
            state = lax.cond(due, lambda: self._launch(key, state, context), lambda: state)
        local, x, wanted = stage.propose(key, state.local, context)
        return state.replace(local=local), x, wanted

    def refined(
        self,
        stage: Stage,
        number: int,
        key: Array,
        state: MemeticState,
        points: Points,
        active: Array,
        context: Context,
    ) -> MemeticState:
        if state.local is None:
            return state
        local = stage.accept(key, state.local, points, active, context)
        return state.replace(local=local, ledger=state.ledger.charged(LOCAL, active, context))

    def _epoch(self, state: MemeticState, context: Context) -> Context:
        """The swarm's schedules begin again at each restart, and end no later than the budget."""
        steps = state.age.astype(float)
        horizon = jnp.minimum(self.pace * len(context.span), steps + context.remaining.astype(float) / (3 * self.size))
        return context.replace(iteration=state.age, progress=jnp.where(steps < horizon, steps / horizon, 1))

    def _refining(self, state: MemeticState) -> Array:
        return jnp.array(False) if self.refinement is None or state.local is None else self.refinement.busy(state.local)

    def _launch(self, key: Array, state: MemeticState, context: Context) -> MemeticState:
        """Settle the last round, and start the next local search."""
        assert self.refinement is not None
        best = state.swarm.best
        least = jnp.where((best.violation == 0).any(), self.least, jnp.maximum(self.least, 1))
        ledger = state.ledger.settled(least, self.most)
        x, refined = next_start(key, ledger.searches, best, state.refined, self.hops, context)
        return state.replace(local=self.refinement.start(state.local, x), ledger=ledger, refined=refined)


def _review(key: Array, state: MemeticState, context: Context) -> MemeticState:
    """Restart a swarm that has nothing left to find."""
    restart, quartile = exhausted(state.swarm.best, state.age, state.quartile, context)
    x = jnp.where(restart, context.sample(jax.random.fold_in(key, 1), state.swarm.x.shape[1]), state.swarm.x)
    return state.replace(swarm=state.swarm.replace(x=x), restart=restart, quartile=quartile)
