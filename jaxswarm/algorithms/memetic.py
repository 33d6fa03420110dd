"""The default solver: a swarm for global search, and a local refinement, sharing the budget by their progress."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core import checks
from ..core.points import argbest, argsort
from ..core.tree import Tree, field, where
from ..parts import SQP, Context, EpsilonLevel, Mixed, Points, Refinement, Stage, Swarm
from ..parts.base import build, count, number, slot, uniform
from ..parts.perturbations import crossover
from .base import Algorithm
from .pso import PSO

_FIRST_POINTS = 8  # the best of them starts the first local search
_OLD = 90  # swarm steps per variable, after which a swarm in one basin must lead the run or make way
_REVIEW = 100  # swarm steps between looks at whether it has converged


_SWARM = PSO(constraints=EpsilonLevel(until=1.0), mutation=Mixed(probability=0.9))


def _check_swarm(option: str, given: Any) -> PSO:
    """A name means that algorithm as it stands alone; a dict without one adjusts the default."""
    swarm = build(Algorithm, option, given, _SWARM if isinstance(given, dict) and "name" not in given else None)
    if not isinstance(swarm, PSO):
        raise TypeError(f"swarm must be of the PSO family, such as 'pso' or 'peso', not {type(swarm).__name__}.")
    return swarm


class Ledger(Tree):
    """Who may spend the next evaluations. A round is some swarm steps and then one local search."""

    rate: Array  # local evaluations earned per swarm evaluation
    credit: Array  # local evaluations earned and not yet spent
    gain: Array  # (swarm, local): how much each improved the run's best in this round
    cost: Array  # (swarm, local): evaluations in this round
    searches: Array
    best: Array  # the run's best (violation, objective), as last seen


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
        zero, rate = jnp.zeros((), jnp.int32), jnp.asarray(self.most, float)
        ledger = Ledger(rate, rate * self.size, jnp.zeros(2), jnp.zeros(2), zero, jnp.stack(context.best.rank))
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
            after = state.replace(swarm=swarm, ledger=_charge(state.ledger, 0, active, context))
            if number == 0:
                after = after.replace(age=jnp.where(afresh, 1, state.age + 1), restart=jnp.array(False))
                due = self.restarts & (after.age % _REVIEW == 0)
                after = lax.cond(due, lambda: _review(key, after, context), lambda: after)
            return after

        return lax.cond(active.any(), accept, lambda: state)

    def refine(self, stage: Stage, number: int, key: Array, state: MemeticState, context: Context) -> Any:
        """A stage of the local search. A new one starts as soon as the last has been paid for."""
        if state.local is None:
            return state, context.best.x[:, None], jnp.array(False)
        if number == 0:
            due = ~self._refining(state) & (state.ledger.credit > 0) & (state.ledger.cost[0] > 0)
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
        return state.replace(local=local, ledger=_charge(state.ledger, 1, active, context))

    def _epoch(self, state: MemeticState, context: Context) -> Context:
        """The swarm's schedules begin again at each restart, and end no later than the budget."""
        steps = state.age.astype(float)
        horizon = jnp.minimum(self.pace * len(context.span), steps + context.remaining.astype(float) / (3 * self.size))
        return context.replace(iteration=state.age, progress=jnp.where(steps < horizon, steps / horizon, 1))

    def _refining(self, state: MemeticState) -> Array:
        return jnp.array(False) if self.refinement is None or state.local is None else self.refinement.busy(state.local)

    def _launch(self, key: Array, state: MemeticState, context: Context) -> MemeticState:
        """Settle the last round, and start from the leader, a random point and a hop from the best in turn."""
        assert self.refinement is not None
        ledger, best, (drawing, picking) = state.ledger, state.swarm.best, jax.random.split(key)
        ahead = ledger.gain[1] * ledger.cost[0] > ledger.gain[0] * ledger.cost[1]
        least = jnp.where((best.violation == 0).any(), self.least, jnp.maximum(self.least, 1))
        rate = jnp.minimum(jnp.maximum(ledger.rate * jnp.where(ahead, 2.0, 0.85), least), self.most)

        turn, leader = (ledger.searches + 1) % 3, best.take(argbest(best.rank)).x
        leads = (turn == 0) & (leader != state.refined).any()
        x = jnp.where(
            (turn == 1) | jnp.logical_not(self.hops), context.sample(drawing, 1)[:, 0], _hop(picking, context)
        )
        return state.replace(
            local=self.refinement.start(state.local, jnp.where(leads, leader, x)),
            ledger=ledger.replace(rate=rate, gain=jnp.zeros(2), cost=jnp.zeros(2), searches=ledger.searches + 1),
            refined=jnp.where(leads, leader, state.refined),
        )


def _hop(key: Array, context: Context) -> Array:
    """The run's best with some of its coordinates moved. How many and how far are drawn on log scales."""
    x, (scales, coins, steps) = context.best.x[:, None], jax.random.split(key, 3)
    share, reach = jnp.array([len(x), 30], float) ** -uniform(scales, (2,))
    moved = x + 0.3 * reach * context.span * jax.random.normal(steps, x.shape)
    return jnp.clip(crossover(coins, share, moved, x), context.lower, context.upper)[:, 0]


def _drop(before: Array, after: Array) -> Array:
    """How much better (violation, objective) became: in violation if there was any, and beyond rounding."""
    old, new = where(before[0] > 0, (before[0], after[0]), (before[1], after[1]))
    return jnp.where(old - new > jnp.finfo(old.dtype).eps ** 0.7 * jnp.abs(new), old - new, 0)


def _charge(ledger: Ledger, side: int, active: Array, context: Context) -> Ledger:
    spent, best = active.astype(float).sum(), jnp.stack(context.best.rank)
    return ledger.replace(
        credit=ledger.credit + (-spent if side else ledger.rate * spent),
        gain=ledger.gain.at[side].add(_drop(ledger.best, best)),
        cost=ledger.cost.at[side].add(spent),
        best=best,
    )


def _review(key: Array, state: MemeticState, context: Context) -> MemeticState:
    """Restart a swarm that has nothing left to find."""
    best = state.swarm.best
    order = argsort(best.rank)
    leader, quartile = (jnp.stack(best.take(order[place]).rank) for place in (0, 3 * len(order) // 4))
    behind = _drop(leader, jnp.stack(context.best.rank))
    collapsed = _drop(quartile, leader) <= 1e-3 * behind
    still = (quartile == state.quartile).all() & (state.age >= 5 * _REVIEW)
    gathered = (jnp.abs(best.x - best.x[:, order[:1]]) <= 0.02 * context.span).all(axis=0).mean() >= 0.75
    restart = collapsed | still | (gathered & (behind > 0) & (state.age >= _OLD * len(best.x)))
    x = jnp.where(restart, context.sample(jax.random.fold_in(key, 1), len(order)), state.swarm.x)
    return state.replace(swarm=state.swarm.replace(x=x), restart=restart, quartile=quartile)
