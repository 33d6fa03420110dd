"""The contenders. Each takes a `Case` and gives a function that does all its runs and returns their best points.

All use 50 particles and the same coefficients. Those without constraint handling get a static penalty.
"""

import functools
import logging
import multiprocessing
import os
import platform
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxswarm as js

SIZE, INERTIA, PULL, PENALTY = 50, 0.729, 1.49445, 1e4
AS_EVOSAX: dict[str, Any] = {"topology": "star", "draws": "particle", "repair": "clip", "velocity_limit": None}
Task = Callable[[], Any]


class Case(NamedTuple):
    name: str
    runs: int
    evaluations: int
    size: int = SIZE  # this and the next vary for jaxswarm alone
    dimension: int = 500

    @property
    def problem(self) -> js.Problem:
        return js.get_problem(self.name, **({"dimension": self.dimension} if self.name == "sphere-shell" else {}))

    @property
    def steps(self) -> int:
        return self.evaluations // SIZE


class Scored(NamedTuple):
    """For a contender that reports values, not points; and its own timing, if it has one."""

    objective: Any
    violation: Any
    seconds: float | None = None


def scores(problem: js.Problem, x: Any) -> tuple[Any, Any]:
    f, g, h = problem.evaluate(x)
    return f, g.clip(min=0).sum(axis=-1) + (abs(h) - problem.equality_tolerance).clip(min=0).sum(axis=-1)


def penalised(problem: js.Problem) -> Callable[[Any], Any]:
    def fitness(x: Any) -> Any:
        f, violation = scores(problem, x)
        return jnp.nan_to_num(f + PENALTY * violation, nan=jnp.inf)

    return jax.jit(fitness)


def jaxswarm(case: Case, name: str, variant: str = "") -> Task:
    """The variants are "float32", "as-evosax" for evosax's simpler search, and "alone" for a run without `runs=`."""
    options = (AS_EVOSAX if variant == "as-evosax" else {}) | ({} if case.size == SIZE else {"size": case.size})
    problem, algorithm = case.problem, js.get_algorithm(name, **options)
    dtype, runs = "float32" if variant == "float32" else "float64", None if variant == "alone" else case.runs
    return lambda: np.atleast_2d(js.solve(problem, algorithm, runs=runs, evaluations=case.evaluations, dtype=dtype).x)


def _batched(name: str, case: Case) -> Task:
    compiled, keys = jax.jit(jax.vmap(ONE_RUN[name](case))), jax.random.split(jax.random.key(0), case.runs)
    return lambda: np.asarray(compiled(keys))


def textbook(case: Case) -> Callable[[Any], Any]:
    """The same search as `pso`, written as jit(vmap(scan)) with JAX's default generator."""
    problem = case.problem
    low, high, shape = problem.lower, problem.upper, (SIZE, problem.dimension)

    def keep(old: Any, new: Any) -> Any:
        wins = (new[2] < old[2]) | ((new[2] == old[2]) & (new[1] < old[1]))
        return tuple(jnp.where(wins[:, None] if a.ndim > 1 else wins, a, b) for a, b in zip(new, old))

    def step(carry: Any, key: Any) -> Any:
        x, v, best = carry
        left, right = (tuple(jnp.roll(a, shift, axis=0) for a in best) for shift in (1, -1))
        r1, r2 = (jax.random.uniform(each, shape) for each in jax.random.split(key))
        v = INERTIA * v + PULL * (r1 * (best[0] - x) + r2 * (keep(keep(best, left), right)[0] - x))
        v = jnp.clip(v, (low - high) / 2, (high - low) / 2)
        wall = jnp.clip(x + v, low, high)
        inside = (low <= x + v) & (x + v <= high)
        x, v = jnp.where(inside, x + v, (x + wall) / 2), jnp.where(inside, v, -v / 2)
        return (x, v, keep(best, (x, *scores(problem, x)))), None

    def one(key: Any) -> Any:
        keys = jax.random.split(key, case.steps)
        x = jax.random.uniform(keys[0], shape, minval=low, maxval=high)
        best = jax.lax.scan(step, (x, 0 * x, (x, *scores(problem, x))), keys[1:])[0][2]
        return best[0][jnp.lexsort(best[1:])[0]]

    return one


def evosax(case: Case) -> Callable[[Any], Any]:
    """Its PSO follows the global best, and draws one random factor per particle, not per coordinate."""
    from evosax.algorithms import PSO

    problem = case.problem
    fitness, strategy = penalised(problem), PSO(population_size=SIZE, solution=jnp.zeros(problem.dimension))
    settings = strategy.default_params.replace(inertia_coeff=INERTIA, cognitive_coeff=PULL, social_coeff=PULL)

    def step(state: Any, key: Any) -> Any:
        x, state = strategy.ask(key, state, settings)
        x = jnp.clip(x, problem.lower, problem.upper)
        return strategy.tell(key, x, fitness(x), state, settings)[0], None

    def one(key: Any) -> Any:
        keys = jax.random.split(key, case.steps)
        x = jax.random.uniform(keys[0], (SIZE, problem.dimension), minval=problem.lower, maxval=problem.upper)
        return jax.lax.scan(step, strategy.init(keys[0], x, fitness(x), settings), keys[1:])[0].best_solution

    return one


def pygmo(case: Case) -> Task:
    """A process per core. g07 and g02 are pygmo's own, in C++; the large problem is a Python function."""
    from pygmo_worker import run

    cores = os.cpu_count() or 1
    pool = multiprocessing.get_context("spawn").Pool(cores)
    jobs = [(case.name, case.steps, seed) for seed in range(case.runs)]
    return lambda: np.array(pool.starmap(run, jobs))


def pymoo(case: Case) -> Task:
    from pymoo.algorithms.soo.nonconvex.pso import PSO
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    problem = case.problem
    compiled = jax.jit(lambda x: scores(problem, x))

    class Wrapped(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **keywords: Any) -> None:
            out["F"], out["G"] = map(np.array, compiled(x))

    wrapped = Wrapped(problem.dimension, n_ieq_constr=1, xl=problem.lower, xu=problem.upper)
    method = PSO(SIZE, w=INERTIA, c1=PULL, c2=PULL, adaptive=False, return_least_infeasible=True)
    return lambda: np.array([minimize(wrapped, method, ("n_gen", case.steps), seed=s).X for s in range(case.runs)])


def pyswarms(case: Case) -> Task:
    from pyswarms.single import LocalBestPSO

    logging.disable()
    problem, fitness = case.problem, penalised(case.problem)
    options = {"w": INERTIA, "c1": PULL, "c2": PULL, "k": 3, "p": 2}

    def one() -> Any:
        swarm = LocalBestPSO(SIZE, problem.dimension, options, bounds=(problem.lower, problem.upper), static=True)
        return swarm.optimize(lambda x: np.array(fitness(x)), case.steps, verbose=False)[1]

    return lambda: np.array([one() for _ in range(case.runs)])


def ceiling(case: Case) -> Task:
    program, number = Path(tempfile.mkdtemp(dir=".")).resolve() / "ceiling", {"g07": 7, "g02": 2}.get(case.name, 0)
    tuning = ["-march=native", "-mprefer-vector-width=512"] if platform.machine() == "x86_64" else ["-mcpu=native"]
    flags = ["-Ofast", "-fopenmp", *tuning, f"-DPROBLEM={number}"]

    def task() -> Scored:
        if not program.exists():
            subprocess.run(["cc", *flags, Path(__file__).with_name("ceiling.c"), "-o", program, "-lm"], check=True)
        seconds, *rows = subprocess.check_output([program, str(case.runs), str(case.steps)], text=True).splitlines()
        objective, violation = np.loadtxt(rows, ndmin=2).T
        return Scored(objective, violation, float(seconds))

    return task


ONE_RUN = {"textbook": textbook, "evosax": evosax}  # each gives a function from a key to that run's best point
PEERS: dict[str, Callable[[Case], Task]] = {name: functools.partial(_batched, name) for name in ONE_RUN}
PEERS |= {each.__name__: each for each in (pygmo, pymoo, pyswarms, ceiling)}
