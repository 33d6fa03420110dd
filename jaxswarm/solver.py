"""`solve`: one call from a problem to the results of any number of runs."""

import math
from typing import Any

import jax
import numpy as np

from .algorithms.base import Algorithm
from .core import checks, compiling
from .core.state import State
from .engine import request, scheduler, stepper
from .engine.instances import Instance, stacked
from .engine.job import Job
from .engine.progress import Progress, reporting
from .problem import Problem
from .result import Result, summarise, warn_of_wide_bands


@checks.keywords
def solve(
    problem: Problem,
    algorithm: Algorithm | str | None = None,
    *,
    runs: int | range | None = None,
    evaluations: int | None = None,
    seed: int = 0,
    target: float | None = None,
    patience: int | None = None,
    seconds: float | None = None,
    x0: Any = None,
    start_region: Any = None,
    instances: Any = None,
    history: Any = None,
    state: State | None = None,
    keep_state: bool = False,
    progress: Progress = False,
    dtype: Any = "float64",
    generator: str = "fast",
) -> Result:
    """Run an algorithm on a problem, on all cores or devices, and return each run's best point.

    Args:
        algorithm: A name, or the result of `get_algorithm`.
        runs: How many independent runs, or a `range` of run numbers. Without it there is one, and no run axis.
        evaluations: The cap on points evaluated per run, the first swarm included. 200,000 by default.
        seed: Run i's random numbers depend on (seed, i) alone.
        target: A run stops once it is feasible and at least this good.
        patience: A run stops after this many evaluations without a better point.
        seconds: The wall time for all runs together, compilation aside. Results then depend on the machine.
        x0: A point, or one per row, to put in every run's first swarm, in place of the problem's own.
        start_region: (lower, upper) of where the search starts, in place of the problem's own.
        instances: The problem's `args` for each run, stacked along a first axis; or a list with a problem for
            each run, made by `problem.replace`, whose bounds, x0 and tolerance may differ too.
        history: Note the best point at these evaluation counts, or at this many on a log scale (True: 100).
        state: Go on from here. It keeps its limits, except for those given again.
        keep_state: Return the swarms too, as `result.state`.
        progress: True for a bar on standard error, or a function that is given the share done.
        dtype: "float64" or "float32". JAX's global setting is left alone.
        generator: "fast", or "threefry" for JAX's default.

    >>> import jaxswarm as js
    >>> result = js.solve(js.get_problem("g06"), "pso-epc", runs=10, evaluations=20_000)
    >>> print(result.feasible.all(), round(result.best.fun, 4))
    True -6961.8139
    """
    deadline = compiling.clock() + (math.inf if seconds is None else checks.positive("seconds", seconds))
    dtype = checks.precision(dtype)
    keep_state = checks.flag("keep_state", keep_state)
    stops = {"evaluations": evaluations, "target": target, "patience": patience}
    with jax.enable_x64(dtype == np.float64):
        problem = request.starting_in(problem, start_region)
        instances, count = stacked(instances, problem, x0=x0, start_region=start_region)
        x0 = None if isinstance(instances, Instance) else x0  # each has its own, within its own bounds
        job = request.make_job(problem, algorithm, seed=seed, x0=x0, history=history, kind=generator, **stops)
        if state is not None:
            job, state, stored = request.resumed(state, job, instances=instances, **stops)
            if count not in (None, stored) or (runs is not None and stored is None):
                raise ValueError(f"This state holds {stored or 'one'} run(s); runs and instances must match it.")
            count = stored
        numbers = request.run_numbers(runs, count)
        with reporting(progress, problem.name or "solving") as report:
            chosen = np.zeros(1, np.uint32) if numbers is None else numbers
            final = execute(
                scheduler.Request(job, chosen, report, numbers is None, instances, state, keep_state, deadline)
            )
            report(1.0)
    final = final if numbers is not None else jax.tree.map(lambda a: a[0], final)
    result = summarise(final, problem, "time", keep_state, job.instance(instances))
    warn_of_wide_bands(result, final, job.instance(instances))
    return result


def execute(order: scheduler.Request) -> State:
    if order.job.model.functions.host:
        return stepper.run(order)
    if order.states is not None and order.states.stage != 0:  # from `start`, or left in mid-step by ask and tell
        order.states = jax.device_get(compiling.call(_finish_step, order.job, order.states, order.instances))
    return scheduler.run(order)


def _finish_step(job: Job, states: State, instances: Any) -> State:
    return jax.vmap(job.step)(states, instances)
