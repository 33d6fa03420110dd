"""One run's stages, as every loop takes them.

Each is fenced off from its neighbours, so that a CPU compiles it to the same kernels alone as inside a loop with the
others. That is why the choice of loop changes no number. Those without the problem are traced once for all problems
of a shape.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..algorithms import driver
from ..core import compiling
from ..core.fusion import once
from ..core.state import State
from ..problem import host
from ..problem.functions import Evaluation
from .job import Job


def _fenced(function: Callable[..., Any], *arguments: Any) -> Any:
    """What passes through unchanged stays the same object, so nothing need copy it."""
    given, structure = jax.tree.flatten(arguments)
    inside = once(given)
    outside = {id(inner): outer for inner, outer in zip(inside, given)}
    found, structure = jax.tree.flatten(function(*jax.tree.unflatten(structure, inside)))
    made = iter(once([leaf for leaf in found if id(leaf) not in outside]))
    return jax.tree.unflatten(structure, [outside[id(leaf)] if id(leaf) in outside else next(made) for leaf in found])


_shared = jax.jit(_fenced, static_argnums=0, inline=True)


def start(job: Job, run: Any, live: Any) -> State:
    return _shared(Job.start, job.without_functions(), run, live)


def propose(job: Job, state: State) -> State:
    return _shared(driver.propose, job.algorithm, state, job.model.without_functions())


def evaluate(job: Job, state: State) -> Evaluation:
    return _fenced(driver.evaluate, state, job.model)


def accept(job: Job, state: State, values: Evaluation) -> State:
    return _shared(driver.accept, job.algorithm, state, job.model.without_functions(), values)


def step(job: Job, state: State, instance: Any) -> State:
    """Up to the end of this step, given the run's slice of the instances."""
    job = job.for_run(instance)
    while True:
        state = propose(job, state)
        state = accept(job, state, evaluate(job, state))
        if state.stage == 0:
            return state


def init(job: Job, run: Any, live: Any, instance: Any) -> State:
    """A run whose first swarm is evaluated."""
    return step(job, start(job.for_run(instance), run, live), instance)


def state_shape(job: Job, instance: Any, counts: host.Counts | None = None) -> State:
    """One run's state, from tracing a first swarm and a step on made-up values. Faulty settings surface here.

    The numbers of constraints are those of the traced problem, unless they are given.
    """
    job = job.for_run(instance)
    rows = [np.zeros(count) for count in counts or job.model.trace().counts]
    return compiling.shapes(_rehearse, job.without_functions(), *rows)


def _rehearse(job: Job, inequalities: Any, equalities: Any) -> State:
    state = start(job, np.uint32(0), np.True_)
    for _ in range(1 + len(job.algorithm.stages())):
        state = propose(job, state)
        assert state.trial is not None
        values = (jnp.zeros(rows + state.trial.active.shape) for rows in ((), inequalities.shape, equalities.shape))
        state = accept(job, state, Evaluation(*values))
    return state
