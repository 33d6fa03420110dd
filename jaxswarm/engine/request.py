"""Checks the arguments of `solve` and its relatives, before any work is done."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..algorithms import driver
from ..algorithms.base import Algorithm
from ..algorithms.registry import resolve
from ..core import checks, generator
from ..core.region import Region
from ..core.state import DEFAULT_EVALUATIONS, FIRST_SWARM, Limits, Sizes, State
from ..core.tree import is_traced
from ..problem import Model, Problem, model_of
from . import stages
from .host import pools
from .job import Job

MAX_CHECKPOINTS = 10_000


def _at_top_level() -> bool:
    """Under `jit`, even an operation on constants is traced."""
    return not is_traced(jax.device_put(np.int32(0)))


NOT_UNDER_JIT = (
    "solve cannot run under jit, vmap or grad: it sets its own precision and returns NumPy. "
    "Use runs= and instances= to batch it, or algorithm.init and algorithm.step, which are pure."
)


def starting_in(problem: Problem, start_region: Any) -> Problem:
    model_of(problem)
    return problem if start_region is None else problem.replace(start_region=start_region)


def placement(problem: Problem, workers: Any, journal: Any, batch_size: Any) -> tuple[pools.Workers, int | None]:
    """`workers` and `batch_size`, checked. Each of the three options is for one kind of problem."""
    workers, on_host = pools.check(workers), model_of(problem).functions.host
    if not on_host and (workers not in (None, 1) or journal is not None):
        raise ValueError(
            f"{'workers' if journal is None else 'journal'} is for host functions: pass host=True to Problem. "
            "A traced problem already uses every core, and keep_state=True lets it resume."
        )
    if not isinstance(journal, str | os.PathLike | None):
        raise TypeError(f"journal must be the name of a file, not {journal!r}.")
    if on_host and batch_size is not None:
        raise ValueError("batch_size is for traced problems. A host problem takes workers=.")
    return workers, None if batch_size is None else checks.whole("batch_size", batch_size, 1, checks.MAX_RUNS)


def make_job(
    problem: Problem,
    algorithm: Algorithm | str | None,
    *,
    evaluations: Any = None,
    seed: Any = 0,
    target: Any = None,
    patience: Any = None,
    x0: Any = None,
    history: Any = None,
    kind: Any = "fast",
    workers: int = 1,
) -> Job:
    """A job in the ambient precision."""
    model, algorithm = model_of(problem), resolve(algorithm)
    if is_traced((problem, algorithm, evaluations, seed, target, x0)) or not _at_top_level():
        raise TypeError(NOT_UNDER_JIT)
    limits = Limits.checked(
        DEFAULT_EVALUATIONS if evaluations is None else evaluations, target, patience, problem.maximize
    )
    return Job(
        algorithm=algorithm,
        model=model.astype(jnp.result_type(float)).replace(workers=workers),
        limits=limits,
        seed=generator.seed_words(seed),
        x0=driver.starting_points(model, x0, limits.budget),
        checkpoints=checkpoints(history, int(limits.budget)),
        generator=checks.one_of("generator", kind, generator.GENERATORS),
    )


def checkpoints(history: Any, budget: int) -> np.ndarray | None:
    """The evaluation counts at which to note the best point."""
    if history is None or history is False:
        return None
    if np.ndim(history) == 0:
        count = min(budget, 100 if history is True else checks.whole("history", history, 1, MAX_CHECKPOINTS))
        spaced = np.geomspace(budget, 1, count)[::-1].round()
        return np.maximum(spaced, np.arange(1, count + 1)).astype(np.int32)  # distinct, and the last is the budget
    checks.whole("The number of checkpoints in history", len(history), 1, MAX_CHECKPOINTS)
    return np.unique([checks.whole("Each checkpoint in history", at, 1, budget) for at in history]).astype(np.int32)


def run_numbers(runs: Any, implied: int | None) -> np.ndarray | None:
    """The runs' numbers, or None for one run without an axis. `implied` comes from per-run arguments."""
    if runs is None:
        return None if implied is None else np.arange(implied, dtype=np.uint32)
    if not isinstance(runs, range):
        runs = range(checks.whole("runs", runs, 1, checks.MAX_RUNS))
    checks.whole("The number of runs", len(runs), 1, checks.MAX_RUNS)
    for end in (runs[0], runs[-1]):
        checks.whole("Each number in runs", end, 0, 2**32 - 1)
    if implied not in (None, len(runs)):
        raise ValueError(f"runs asks for {len(runs)}, but instances or state holds {implied}.")
    return np.arange(runs.start, runs.stop, runs.step).astype(np.uint32)


def resumed(
    state: Any, job: Job, evaluations: Any, target: Any, patience: Any, instances: Any = None
) -> tuple[Job, State, int | None]:
    """A job to match a stored state, that state with a run axis and any new limits, and its number of runs."""
    if not isinstance(state, State) or (state.swarm is None and state.trial is None):
        raise TypeError("state must come from init, step, load_state or solve(keep_state=True).")
    if job.x0 is not None or job.checkpoints is not None:
        raise ValueError("x0 and history belong to a run's start; they cannot be given with state.")
    if state.precision != jnp.result_type(float).name:
        raise ValueError(f"This state is {state.precision}: pass dtype={state.precision!r}.")
    count = len(state.evaluations) if np.ndim(state.evaluations) else None
    state = jax.tree.map(lambda leaf: np.asarray(leaf) if count else np.asarray(leaf)[None], state)
    if state.trial is not None:
        raise ValueError("This state awaits a tell. Resume from the state before its ask, which asks the same again.")
    found = (state.swarm if state.best is None else state.best.x).shape[1]
    if found != job.model.dimension:
        raise ValueError(f"This state has {found} variables, but the problem has {job.model.dimension}.")

    state = _with_limits(job.algorithm.migrate(state, job.model), job, evaluations, target, patience)
    state = _for_model(state, job.instance(instances))
    job = job.replace(
        limits=job.limits.replace(budget=state.limits.budget.max(), until_converged=state.limits.until_converged),
        generator=state.generator,
        checkpoints=None if state.history is None else state.history.at[0],
    )
    if state.best is not None:
        _check_algorithm(state, job, instances)
    return job, state, count


def _for_model(state: State, model: Model) -> State:
    """With the parts that a fresh run of this model has, which one from an earlier release or other bounds may lack."""
    runs, dtype = len(state.evaluations), state.precision
    if model.variables.reach is None:
        state = state.replace(region=None)
    elif state.region is None:
        sides = (np.broadcast_to(side, (runs, model.dimension)).astype(dtype) for side in model.variables.widest(np))
        state = state.replace(region=Region.first(*sides))
    if state.sizes is None and state.best is not None and state.best.equality.size:
        unknown = (np.full_like(values, np.nan) for values in (state.best.x, state.best.equality))
        state = state.replace(sizes=Sizes(*unknown))
    return state


def _with_limits(state: State, job: Job, evaluations: Any, target: Any, patience: Any) -> State:
    """The state under those of the job's limits that the user gave."""
    changes = {"budget": evaluations, "target": target, "patience": patience}
    given = [name for name, value in changes.items() if value is not None]
    if evaluations is None and (state.limits.budget == checks.MAX_EVALUATIONS).all():
        given.append("budget")  # a state from a bare `init` has no cap
    old = state.limits
    limits = old.replace(**{name: np.full_like(getattr(old, name), getattr(job.limits, name)) for name in given})
    if (state.evaluations > limits.budget).any():
        raise ValueError(
            f"evaluations caps the whole run, and this state has already spent {state.evaluations.max():,}: "
            f"{limits.budget.min():,} is too few."
        )
    state = state.replace(limits=limits)
    if patience is not None:
        auto = job.limits.until_converged
        state = state.replace(
            limits=limits.replace(until_converged=auto), converged=np.zeros(len(old.budget), bool) if auto else None
        )
    if target is not None and state.stage != FIRST_SWARM:
        met = (state.best.violation == 0) & (state.best.objective <= limits.target)
        state = state.replace(reached_at=np.where(met, state.evaluations, 0).astype(np.int32))
    return state


def _check_algorithm(state: State, job: Job, instances: Any) -> None:
    expected = stages.state_shape(job, jax.tree.map(lambda leaf: leaf[0], instances), state.constraint_counts)
    stored, fresh = (
        [leaf.shape[skip:] for leaf in jax.tree.leaves(s.swarm)] for skip, s in ((1, state), (0, expected))
    )
    if (stored, jax.tree.structure(state.swarm)) != (fresh, jax.tree.structure(expected.swarm)):
        raise ValueError("This state was made by another algorithm, or with another size or parts. Pass the same one.")
