"""The step that both loops take. Each of its stages proposes points, has them evaluated, and accepts their values."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..algorithms import driver
from ..core import compiling
from ..core.fusion import traced_once
from ..core.kernel import one_kernel
from ..core.state import FIRST_SWARM, State
from ..problem.functions import Evaluation, unstacked
from ..problem.host.calls import Counts
from .config import Config
from .recording import Measure, Sample, StagePoints

_MANY = 16  # constraints

# Given a model without its functions, one trace of each serves all problems of a shape.
propose, accept = traced_once(driver.propose), traced_once(driver.accept)
# Kernels repay their compilation only in the compiled loop, and only for the stages that it repeats.
_KERNELS = tuple(traced_once(functools.partial(one_kernel, half)) for half in (propose, accept))


def stage(config: Config, state: State, evaluate: Callable[[State], Evaluation]) -> State:
    model, (ask, tell) = config.model.without_functions(), (propose, accept) if state.stage == FIRST_SWARM else _KERNELS
    state = ask(config.algorithm, state, model)
    return tell(config.algorithm, state, model, evaluate(state))


def step(config: Config, state: State, instance: Any = None, place: int | None = None) -> State:
    """One run's stages up to the end of its step on a traced problem, given its slice of the instances.

    In a wide batch, the step has a `place` in the algorithm's cycle.
    """
    config = config.for_run(instance)
    if place is not None:
        config = config.replace(algorithm=config.algorithm.steps_in_turn(state)[place])
    while (state := stage(config, state, functools.partial(driver.evaluate, config.model))).stage != 0:
        pass
    return state


def observed_step(
    config: Config, state: State, evaluate: Callable[[State], Evaluation]
) -> tuple[State, list[StagePoints]]:
    """A whole step of one run, and the points of all its stages."""
    stages: list[StagePoints] = []

    def observed(state: State) -> Evaluation:
        assert state.trial is not None
        stages.append(StagePoints(state.trial.x, evaluate(state), state.trial.active))
        return stages[-1].values

    for _ in config.algorithm.stages():
        state = stage(config, state, observed)
    return state, stages


def state_shape(config: Config, instance: Any, counts: Counts | None = None) -> State:
    """The shapes in one run's state. Without `counts`, it has as many constraints as the traced problem."""
    config = config.for_run(instance)
    return compiling.shapes(_first_swarm, config.without_functions(), *_rows(counts or config.model.trace().counts))


def rehearse(config: Config, counts: Counts | None = None) -> State:
    """The shapes in a run's state after a whole step. Faulty settings fail here, with nothing evaluated."""
    return compiling.shapes(_first_step, config.without_functions(), *_rows(counts or least_counts(config)))[0]


def sample_shape(config: Config, measure: Measure, counts: Counts | None) -> tuple[Sample, int]:
    """The shapes in one sample of a record, and the most points that a step evaluates."""
    config = config.without_functions()
    try:
        state, stages = compiling.shapes(_first_step, config, *_rows(counts or least_counts(config)))
        width = sum(each.active.shape[0] for each in stages)
        return compiling.shapes(Measure.sample, measure, state, config.model, stages), width
    except (IndexError, ValueError):
        if counts is not None:
            raise
        # The measure may read a constraint, and a host function has not yet shown how many it has.
        return sample_shape(config, measure, (_MANY, least_counts(config)[1] or _MANY))


def least_counts(config: Config) -> Counts:
    """The constraints that are certain before any evaluation: an equality for each tolerance in a list of them."""
    tolerance = config.model.tolerance
    return 0, np.size(tolerance) if np.ndim(tolerance) else 0


def _rows(counts: Counts) -> list[np.ndarray]:
    """Arrays whose shapes carry the numbers of constraints into a trace."""
    return [np.zeros(count) for count in counts]


def _first_swarm(config: Config, *rows: Array) -> State:
    return stage(config, config.start(jnp.uint32(0)), functools.partial(_zeros, config, rows))


def _first_step(config: Config, *rows: Array) -> tuple[State, list[StagePoints]]:
    return observed_step(config, _first_swarm(config, *rows), functools.partial(_zeros, config, rows))


def _zeros(config: Config, rows: tuple[Array, ...], state: State) -> Evaluation:
    assert state.trial is not None
    counts = len(rows[0]), len(rows[1])
    return unstacked(jnp.zeros((config.model.objectives + sum(counts), len(state.trial.active))), counts)
