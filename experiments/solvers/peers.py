"""Other libraries' solvers on a catalogue problem, under one count of evaluations and one test of success."""

import contextlib
import warnings
from typing import Any

import jax
import numpy as np
from scipy import optimize

import jaxswarm as js
from jaxswarm.problem import model_of


class Stop(Exception):
    """The run has succeeded or spent its budget."""


class Counted:
    """Compiled values at rows of points. The objective and the constraints of one point count as one evaluation."""

    def __init__(self, problem: js.Problem, target: float, budget: int) -> None:
        self.problem, self.target, self.budget = problem, target, budget
        self.variables = model_of(problem).variables
        self.low, self.high = self.variables.low, self.variables.high

        def values(z: Any, count: Any) -> Any:
            f, g, h = problem.evaluate(self.variables.decode(z.T).T, jax.random.fold_in(jax.random.key(0), count))
            return jax.numpy.column_stack([f, g, abs(h) - problem.equality_tolerance, h])

        self.compiled = jax.jit(values)
        self.equalities = len(problem.evaluate(problem.lower, js.key(0)).equality)
        self.reset(0)

    def reset(self, seed: int) -> None:
        self.spent, self.solved, self.noise = 0, False, seed * self.budget
        self.known: dict[bytes, np.ndarray] = {}

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """f, every constraint as c <= 0, and the raw equalities. NaN becomes a huge value."""
        z = np.clip(np.atleast_2d(z), self.low, self.high)
        names = [row.tobytes() for row in z]
        new = [i for i, name in enumerate(names) if name not in self.known]
        if new:
            rows = np.array(self.compiled(z, self.noise + self.spent))
            rows[~np.isfinite(rows)] = 1e30
            self.known.update((names[i], rows[i]) for i in new)
            counted = rows[new][: self.budget - self.spent, : rows.shape[1] - self.equalities]
            self.spent += len(counted)
            self.solved = bool(((counted[:, 0] <= self.target) & (counted[:, 1:] <= 0).all(axis=1)).any())
            if self.solved or self.spent >= self.budget:
                raise Stop
        rows = np.array([self.known[name] for name in names])
        cut = rows.shape[1] - self.equalities
        return rows[:, 0], rows[:, 1:cut], rows[:, cut:]


def slsqp(counted: Counted, seed: int) -> None:
    """Restarted from random points in the unit box, with each equality as a band just inside its tolerance."""
    rng, span, band = (
        np.random.default_rng(seed),
        counted.high - counted.low,
        0.9999 * counted.problem.equality_tolerance,
    )

    def values(u: np.ndarray) -> np.ndarray:
        f, c, h = counted(counted.low + span * u)
        return np.column_stack([f, -c[:, : c.shape[1] - h.shape[1]], band - h, band + h])

    def slopes(u: np.ndarray) -> np.ndarray:
        steps = np.where(u + 1.5e-8 <= 1, 1.5e-8, -1.5e-8)
        return np.ascontiguousarray(((values(u + np.diag(steps)) - values(u)) / steps[:, None]).T)

    while True:
        start = rng.random(len(span))
        scale = abs(values(start)[0, 0]) or 1.0
        limits = {"type": "ineq", "fun": lambda u: values(u)[0, 1:], "jac": lambda u: slopes(u)[1:]}
        optimize.minimize(
            lambda u, scale: values(u)[0, 0] / scale,
            start,
            args=(scale,),
            method="SLSQP",
            jac=lambda u, scale: slopes(u)[0] / scale,
            bounds=optimize.Bounds(0, 1),
            constraints=[limits] if values(start).shape[1] > 1 else [],
            options={"maxiter": 200, "ftol": 1e-14},
        )


def scipy_de(counted: Counted, seed: int) -> None:
    """SciPy's defaults, vectorised and without the polish; restarted if it converges."""
    rng = np.random.default_rng(seed)
    limits = optimize.NonlinearConstraint(lambda z: counted(z.T)[1].T if z.ndim > 1 else counted(z)[1][0], -np.inf, 0)
    constrained = counted(counted.low)[1].size > 0

    def objective(z: np.ndarray) -> np.ndarray:
        if not z.size:
            return np.zeros(0)
        # It passes the feasible points alone. One by one they have been seen, which spares a compilation per count.
        return np.concatenate([counted(row)[0] for row in z.T]) if constrained else counted(z.T)[0]

    while True:
        optimize.differential_evolution(
            objective,
            optimize.Bounds(counted.low, counted.high),
            constraints=limits if constrained else (),
            maxiter=counted.budget,
            tol=1e-12,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=rng,
        )


def pymoo_isres(counted: Counted, seed: int) -> None:
    """pymoo's improved stochastic ranking evolution strategy, with its defaults."""
    from pymoo.algorithms.soo.nonconvex.isres import ISRES
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Wrapped(Problem):
        def _evaluate(self, z: np.ndarray, out: dict[str, Any], *args: Any, **keywords: Any) -> None:
            out["F"], out["G"], _ = counted(z)

    wrapped = Wrapped(len(counted.low), n_ieq_constr=counted(counted.low)[1].size, xl=counted.low, xu=counted.high)
    minimize(wrapped, ISRES(), ("n_eval", 2 * counted.budget), seed=seed)


SOLVERS = {"restarted SLSQP": slsqp, "SciPy DE": scipy_de, "pymoo ISRES": pymoo_isres}


def measure(solver: str, problem: js.Problem, target: float, budget: int, runs: int) -> dict[str, Any]:
    spent, solved = [], []
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        counted = Counted(problem, target, budget)
        for seed in range(runs):
            counted.reset(seed)
            with contextlib.suppress(Stop):
                SOLVERS[solver](counted, seed)
            spent.append(counted.spent)
            solved.append(counted.solved)
    return {"evaluations": spent, "solved": solved}
