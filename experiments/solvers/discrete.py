"""`memetic` on problems of 40 whole numbers, beside their exact optima from SciPy's `milp` or by construction.

python experiments/solvers/discrete.py [seed] [runs]
"""

import sys
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxswarm as js

VARIABLES, ROWS, VALUES, BUDGET = 40, 8, 8, 100_000


def function(x: Any, table: Any, a: Any, b: Any, equal: Any) -> js.Evaluation:
    """A cost for each variable's value, under linear constraints; one form, so that all share a compilation."""
    cost = jnp.sum(jnp.where(x[:, None] == jnp.arange(VALUES), table, 0))
    rows = a @ x - b
    return js.Evaluation(cost, jnp.where(equal, -1, rows), jnp.where(equal, rows, 0))


def exact(table: np.ndarray, a: np.ndarray, b: np.ndarray, equal: np.ndarray, top: int) -> float:
    """With one binary variable for each value of each variable."""
    values = np.arange(top + 1)
    one_each = optimize.LinearConstraint(np.kron(np.eye(VARIABLES), np.ones(top + 1)), 1, 1)
    rows = optimize.LinearConstraint(np.kron(a, values), np.where(equal, b, -np.inf), b)
    options = {"integrality": 1, "bounds": (0, 1), "options": {"mip_rel_gap": 0}}
    return optimize.milp(table[:, values].ravel(), constraints=[one_each, rows], **options).fun


def problems(seed: int) -> Iterator[tuple[str, js.Problem, float]]:
    rng, values = np.random.default_rng(seed), np.arange(VALUES)
    worth, weights = rng.uniform(1, 10, (VARIABLES, 1)), rng.uniform(1, 10, (5, VARIABLES))
    groups = np.kron(np.eye(7), np.ones(6))[:, :VARIABLES]
    bowls, prices = worth * (values - rng.uniform(0, 7, (VARIABLES, 1))) ** 2, rng.uniform(0, 10, (VARIABLES, VALUES))
    for name, table, top, a, b, equalities in [
        ("knapsack", -worth * values, 1, weights[:1], [70], 0),
        ("five knapsacks", -worth * values, 1, weights, [70] * 5, 0),
        ("two of each group", -worth * values, 1, np.vstack([groups, weights[:1]]), [2] * 7 + [60], 7),
        ("allocation", bowls, 7, np.ones((1, VARIABLES)), [100], 1),
        ("eight choices each", prices, 7, weights[:1], [550], 0),
    ]:
        spare = ROWS - len(b)
        args = (
            table,
            np.pad(a, ((0, spare), (0, 0))),
            np.pad(np.array(b, float), (0, spare)),
            np.arange(ROWS) < equalities,
        )
        yield name, js.Problem(function, np.zeros(VARIABLES), top, integer=True, args=args), exact(*args, top)


def main(seed: int = 0, runs: int = 20) -> None:
    for name, problem, least in problems(seed):
        result = js.solve(problem, runs=runs, evaluations=BUDGET, target=least + 1e-6, seed=seed)
        solved, gap = (result.status == "target").mean(), np.median(np.abs(result.fun / least - 1))
        print(f"| {name} | {solved:.0%}, {result.evaluations.mean():,.0f} | {gap:.2%} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
