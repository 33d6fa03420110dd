"""Times what people wait for: a first answer, an edit, a host function, a study and a pool. Use a quiet machine.

    python experiments/speed/waiting.py [--only first calls host study pool mechanisms]

The unit of the first table is a script that imports JAX and runs one jitted line.
"""

import argparse
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

import jaxswarm as js

TURNS = 3
UNIT = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
CELL = """
import jax.numpy as jnp
import jaxswarm as js
problem = js.Problem(
    lambda x: jnp.sum((x - {0}) ** 2) + x[0] * x[{0}], [-5] * 7, [5] * 7,
    inequality=lambda x: [x[0] + x[1] - 1, x[2] ** 2 - x[3], 1 - x[4] * x[5]],
)
assert js.solve(problem, evaluations=3000).feasible
"""
NOTEBOOK = (
    f"{CELL.format(1)}import time; started = time.perf_counter(){CELL.format(3)}print(time.perf_counter() - started)"
)
STUDY = """
import sys, jaxswarm.study as study
problems, algorithms = ["g01", "g06", "g07", "g09"], ["pso", "pso-epc", "peso"]
study.run(study.Study(problems, algorithms, runs=30, evaluations=50_000), sys.argv[1])
"""
TIMED = """
import time, jaxswarm as js
from jaxswarm.core import compiling, devices, fusion, kernel
from jaxswarm.engine import narrowing, packing, planning
on_host = js.Problem(lambda x: float(x @ x), [-5] * 10, 5, host=True)
g07, tiny = js.get_problem("g07"), js.Problem(lambda x: x @ x, [-5] * 10, 5)
{0}
def timed():
    started = time.perf_counter()
    js.solve({1})
    return time.perf_counter() - started
print(timed(), min(timed() for _ in range(5)))
"""
HOST, MANY = 'on_host, "memetic", evaluations=3000', 'g07, "pso", runs=4096, evaluations=2000'
CALLS = {
    "pso, 100 evaluations of a formula of one operation": 'tiny, "pso", evaluations=100',
    "pso, 5,000 evaluations of g07": 'g07, "pso", evaluations=5000',
    "the default, 3,000 evaluations of g07": "g07, evaluations=3000",
    "the default, 3,000 calls of a host function": "on_host, evaluations=3000",
}
WITHOUT = {
    "the Python loop's own CPU client": ("devices._quiet_cpu = lambda: None", HOST),
    "packed states": ("packing._LARGEST_SHARING = -1", HOST),
    "programs kept in memory": ("compiling.LINES_IN_MEMORY = 0", HOST),
    "whole kernels": ("kernel._KNOWN = set()", 'g07, "memetic", runs=4, evaluations=50_000'),
    "the hint `once`": ("fusion.PLATFORMS = ()", MANY),
    "groups of runs in lockstep": ("planning._WIDEST_ON_CPU = 1", MANY),
    "several groups in a call": ("planning._MANY_RUNS = 10**9", MANY),
    "narrowing": ("narrowing._MOST_WIDTHS = 1", 'g07, "l-shade", runs=8, evaluations=200_000'),
}


def seconds(task: Callable[[], Any]) -> float:
    started = time.perf_counter()
    task()
    return time.perf_counter() - started


def python(cache: str, *arguments: str) -> str:
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX", "PYTHONDONT"))}
    command = [sys.executable, "-c", *arguments]
    return subprocess.check_output(command, env=environment | {"JAXSWARM_CACHE": cache}, cwd=cache, text=True)


def first() -> None:
    with tempfile.TemporaryDirectory() as cache:

        def script(source: str) -> float:
            return seconds(lambda: python(cache, source))

        cold = script(CELL.format(1))
        unit, edited, unchanged = np.transpose(
            [[script(each) for each in (UNIT, CELL.format(edit), CELL.format(edit))] for edit in (2, 4, 5, 6, 0)]
        )
        cell = float(python(cache, NOTEBOOK))
    rows = {"the unit": unit, "empty cache": cold, "after an edit": edited, "unchanged": unchanged, "a cell": cell}
    for label, times in rows.items():
        ratios = times / unit
        spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
        print(f"{label:<22}{np.median(times):6.2f} s {np.median(ratios):6.2f} units ({spread})")


def calls() -> None:
    """Of `solve`: the first in a process with an empty cache, and the quickest of some more."""
    for label, call in CALLS.items():
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = map(float, python(cache, TIMED.format("", call)).split())
        print(f"{label:<58}first {cold:5.2f} s, then {1e3 * warm:6.1f} ms")


def host() -> None:
    made = [0]

    def objective(x: np.ndarray) -> float:
        made[0] += 1
        return float(np.sum((x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))

    def inequality(x: np.ndarray) -> float:
        return x[0] + x[1] - 1

    def ask_and_tell(budget: int) -> None:
        search = js.AskTell(js.Problem(None, [-5] * 10, [5] * 10), evaluations=budget)
        while not search.done:
            x = search.ask()
            search.tell([objective(row) for row in x], [inequality(row) for row in x])

    problem = js.Problem(objective, [-5] * 10, [5] * 10, inequality=inequality, host=True)
    scipy = {"bounds": [(-5, 5)] * 10, "constraints": optimize.NonlinearConstraint(inequality, -np.inf, 0)}
    ways = {
        "differential_evolution": lambda budget: optimize.differential_evolution(
            objective, maxiter=budget // 150, tol=0, polish=False, seed=0, **scipy
        ),
        "solve": lambda budget: js.solve(problem, evaluations=budget),
        "AskTell": ask_and_tell,
        "the SciPy bridge": lambda budget: optimize.minimize(
            objective, np.zeros(10), method=js.interop.scipy_method, options={"maxfev": budget}, **scipy
        ),
    }
    for budget in (3000, 20_000):
        times: dict[str, list[float]] = {label: [] for label in ways}
        for label, way in [*ways.items()] * (1 + TURNS):
            made[0] = 0
            times[label].append(seconds(lambda way=way, budget=budget: way(budget)) / made[0])
        print(f"{budget:,} evaluations, microseconds for each:", {k: round(1e6 * min(v)) for k, v in times.items()})


def study() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for label in ("empty cache", "warm cache"):
            before = sum(os.times()[2:4])
            wall = seconds(lambda label=label: python(cache, STUDY, label))
            print(f"{label:<22}{wall:6.1f} s, {sum(os.times()[2:4]) - before:6.1f} CPU-seconds")


def pool() -> None:
    def model(x: np.ndarray) -> js.Evaluation:
        time.sleep(0.05)
        weights = np.arange(1, 7)
        return js.Evaluation(10 + weights @ (x - weights / 4) ** 2, x[0] * x[1] + 0.5 - x[2], x @ x - 3)

    problem = js.Problem(model, [-5] * 6, [5] * 6, host=True)
    for workers in (1, 8):
        js.solve(problem, evaluations=24, workers=workers)  # compiles
        rate = 400 / seconds(lambda workers=workers: js.solve(problem, evaluations=400, workers=workers))
        goal = {"target": 11.957452, "workers": workers}
        times = [seconds(lambda seed=seed, goal=goal: js.solve(problem, seed=seed, **goal)) for seed in range(5)]
        print(f"{workers} worker(s): {rate:.1f} evaluations per second, {statistics.median(times):.2f} s to the target")


def mechanisms() -> None:
    @functools.cache
    def warm(change: str, call: str) -> float:
        with tempfile.TemporaryDirectory() as cache:
            return float(python(cache, TIMED.format(change, call)).split()[1])

    for label, (removal, call) in WITHOUT.items():
        print(f"without {label:<36}{warm(removal, call) / warm('', call):5.2f} times as long")


if __name__ == "__main__":
    parts = {"first": first, "calls": calls, "host": host, "study": study, "pool": pool, "mechanisms": mechanisms}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    for part in arguments.only:
        parts[part]()
