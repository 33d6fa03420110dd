"""Sets l-shade beside minionpy's L-SHADE, and ma-es beside pycma's CMA-ES, on problems without constraints.

python experiments/baselines.py
"""

import cma
import jax.numpy as jnp
import minionpy
import numpy as np
from scipy import stats

import jaxswarm as js

N, RUNS, BOUND, TARGET = 10, 11, 100.0, 1e-8
SHIFT = np.random.default_rng(0).uniform(-50, 50, N)
ROTATION = stats.ortho_group.rvs(N, random_state=0)
NAMES = ("sphere", "rotated ellipsoid", "rosenbrock", "rastrigin")


def objective(x, which, xp=jnp):
    """Each of NAMES at the rows of x, chosen by a number so that all share one compilation."""
    z = x - SHIFT
    y = 1 + z / 50

    def rastrigin():
        return ((z / 20) ** 2 + 20 * xp.sin(np.pi * z / 20) ** 2).sum(-1)

    functions = (
        lambda: (z**2).sum(-1),
        lambda: (np.logspace(0, 6, N) * (z @ ROTATION) ** 2).sum(-1),
        lambda: (100 * (y[..., 1:] - y[..., :-1] ** 2) ** 2 + (1 - y[..., :-1]) ** 2).sum(-1),
        rastrigin,
    )
    return functions[which]() if xp is np else jnp.stack([each() for each in functions])[which]


class Counted:
    """The objective for a batch of rows; notes the evaluations at which it first met the target."""

    def __init__(self, which):
        self.which, self.evaluations, self.reached = which, 0, np.inf

    def __call__(self, rows):
        values = objective(np.asarray(rows), self.which, np)
        self.evaluations += len(values)
        if values.min() <= TARGET:
            self.reached = min(self.reached, self.evaluations)
        return values.tolist()


def by_minionpy(function, budget, seed):
    options = {"population_size": 18 * N, "bound_strategy": "reflect-random", "x_tol": 0.0}
    settings = {"maxevals": budget, "seed": seed, "options": options, "callback": lambda _: function.reached < np.inf}
    minionpy.LSHADE(function, [(-BOUND, BOUND)] * N, **settings).optimize()


def by_pycma(function, budget, seed):
    """With ma-es's start, population and parents, and without the negative weights, which it lacks."""
    sample = np.random.default_rng(seed).uniform(-BOUND, BOUND, (50, N))
    start = sample[np.argsort(function(sample))[:16]].mean(axis=0)
    options = {"popsize": 4 * N, "CMA_mu": 4 * N // 3, "CMA_active": False, "seed": seed, "verbose": -9}
    search = cma.CMAEvolutionStrategy(start, 1.0, options | {"maxfevals": budget, "ftarget": TARGET})
    while not search.stop():
        rows = search.ask()
        search.tell(rows, function(rows))


def summary(reached):
    return f"{np.median(reached):,.0f} ({np.isfinite(reached).sum()})"


if __name__ == "__main__":
    print(f"Median evaluations to an error of {TARGET:g} in {N} variables (and the runs of {RUNS} that got there)")
    for name, peer, problems in (("l-shade", by_minionpy, 4), ("ma-es", by_pycma, 3)):
        for which, label in enumerate(NAMES[:problems]):
            problem = js.Problem(objective, np.full(N, -BOUND), np.full(N, BOUND), args=which)
            ours = js.solve(problem, name, runs=RUNS, evaluations=10_000 * N, target=TARGET)
            theirs = [Counted(which) for _ in range(RUNS)]
            for seed, function in enumerate(theirs, 1):
                peer(function, 10_000 * N, seed)
            reached = np.where(ours.fun <= TARGET, ours.evaluations, np.inf), [each.reached for each in theirs]
            print(f"{label}: {name} {summary(reached[0])}, {peer.__name__[3:]} {summary(reached[1])}", flush=True)
