"""The one driver: it takes any algorithm through propose, evaluate and accept, holds the budget and keeps the best.

These functions are the engine's whole interface to an algorithm.
"""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, Protocol

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import generator
from ..core.fusion import once
from ..core.points import Points, argsort, score
from ..core.state import FIRST_SWARM, Limits, State, Trial, admit, mask, record
from ..core.tree import fresh, is_traced, where
from ..parts.base import Context, Stage
from ..problem import Model, host
from ..problem.functions import Evaluation

_PROPOSE, _NOISE, _ACCEPT = range(3)


class Method(Protocol):
    """What the driver asks of an `Algorithm`."""

    lockstep: ClassVar[bool]

    @property
    def size(self) -> int: ...

    @property
    def first_size(self) -> int: ...

    def begin(self, key: Array, first: Points, context: Context) -> Any: ...

    def stages(self) -> Sequence[Stage]: ...

    def converged(self, state: State, context: Context) -> Array: ...


def starting_points(model: Model, x0: Any, budget: Any) -> np.ndarray | None:
    """The user's starting points, checked, as search points (variables, k)."""
    if x0 is None:
        return None
    if is_traced((x0, model.variables)):
        if model.variables.listed is not None:
            raise TypeError("x0 for a problem with choices cannot be traced; pass it outside jit.")
        return jnp.atleast_2d(model.variables.layout.fold("x0", x0, jnp)).T  # type: ignore[return-value]
    points = model.variables.encode("x0", x0)
    if not is_traced(budget) and points.shape[1] > budget:
        raise ValueError(f"x0 has {points.shape[1]} points, but evaluations allows only {budget}.")
    return points


def start(method: Method, key: Array, model: Model, limits: Limits, x0: Any) -> State:
    """A run before any evaluation. Its `swarm` is the first points: x0, and random ones."""
    words, kind = generator.unwrap(key)
    zero, dtype = jnp.zeros((), jnp.int32), jnp.result_type(float)
    limits = jax.tree.map(jnp.asarray, limits.replace(target=jnp.asarray(limits.target, dtype)))
    state = State(None, None, zero, zero, zero, zero, limits, None, None, words, kind, dtype.name, FIRST_SWARM)
    given = jnp.zeros((model.dimension, 0)) if x0 is None else jnp.asarray(x0, dtype)
    drawn = context_of(state, fresh(model.without_functions())).sample(_key(state, _PROPOSE), method.first_size)
    return state.replace(swarm=jnp.concatenate([given, drawn[:, given.shape[1] :]], axis=1))


def propose(method: Method, state: State, model: Model) -> State:
    """The state with its `trial`: this stage's points, within their limits and the budget."""
    if state.trial is not None:
        return state
    context = context_of(state, model)
    if state.stage == FIRST_SWARM:
        swarm, x, wanted = None, state.swarm, None
    else:
        swarm, x, wanted = method.stages()[state.stage].propose(_key(state, _PROPOSE), state.swarm, context)
    chex.assert_shape(x, (model.dimension, None), exception_type=ValueError)
    active = admit(state, wanted, x.shape[1])
    # Traced code computes every column, so those that do not count repeat a point that did.
    x = jnp.where(active[None], x, x[:, :1] if state.best is None else state.best.x[:, None])
    x = jnp.where(x >= context.floor, jnp.where(x <= context.ceiling, x, context.ceiling), context.floor)
    return state.replace(swarm=swarm, trial=Trial(lax.optimization_barrier(x), active))


def evaluate(method: Method, state: State, model: Model) -> Evaluation:
    """A traced problem's values at the trial's points, one per column."""
    assert state.trial is not None
    x, counts = model.variables.decode(state.trial.x), state.constraint_counts
    compute = functools.partial(model.evaluate, x, _key(state, _NOISE))
    if method.lockstep or counts is None:
        return compute()
    nothing = Evaluation(jnp.zeros(x.shape[1]), *(jnp.zeros((rows, x.shape[1])) for rows in counts))
    return lax.cond(state.trial.active.any(), compute, lambda: nothing)


def accept(method: Method, state: State, model: Model, values: Evaluation) -> State:
    """Record the trial's values, one per column, pass them to the method, and move to its next stage."""
    assert state.trial is not None
    host.check_counts((len(values.inequality), len(values.equality)), state.constraint_counts)
    objective = -values.objective if model.maximize else values.objective
    points = score(state.trial.x, objective, values.inequality, values.equality, model.tolerance)
    points = once(mask(points, state.trial.active))
    after = record(state, points, state.trial.active).replace(trial=None)
    key, context = _key(state, _ACCEPT), context_of(after, model)
    if state.stage == FIRST_SWARM:
        first = points if len(points.objective) <= method.size else points.take(argsort(points.rank)[: method.size])
        return after.replace(swarm=method.begin(key, first, context), stage=0)
    stages = method.stages()
    swarm = stages[state.stage].accept(key, state.swarm, points, state.trial.active, context)
    stage = (state.stage + 1) % len(stages)
    return after.replace(swarm=swarm, stage=stage, iteration=state.iteration + int(stage == 0))


def advance(method: Method, state: State, model: Model) -> State:
    """One stage on a traced problem."""
    state = propose(method, state, model)
    return accept(method, state, model, evaluate(method, state, model))


def step(method: Method, state: State, model: Model) -> State:
    """The stages up to the end of this step, on a traced problem."""
    state = advance(method, state, model)
    while state.stage != 0:
        state = advance(method, state, model)
    return state


def hold(running: Array, new: State, old: State) -> State:
    """Batched states: `new` for the runs still `running`, so that a stopped run stays exactly as it stopped."""
    return jax.vmap(where)(running, new, old)


def context_of(state: State, model: Model) -> Context:
    variables = model.variables
    return Context(
        lower=jnp.asarray(variables.low, float)[:, None],
        upper=jnp.asarray(variables.high, float)[:, None],
        discrete=None if variables.discrete is None else jnp.asarray(variables.discrete)[:, None],
        tolerance=jnp.asarray(model.tolerance, float),
        iteration=jnp.asarray(state.iteration),
        progress=jnp.minimum(jnp.asarray(state.evaluations, float) / jnp.asarray(state.limits.horizon, float), 1),
        remaining=jnp.asarray(state.limits.budget - state.evaluations),
        best=state.best,
        stage=state.stage,
        workers=model.workers,
    )


def _key(state: State, purpose: int) -> Array:
    step = jax.random.fold_in(generator.wrap(state.key, state.generator), state.iteration)
    return jax.random.fold_in(step, 3 * (state.stage - FIRST_SWARM) + purpose)
