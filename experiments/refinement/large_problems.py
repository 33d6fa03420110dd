"""Problems of any size, each with its optimum from an independent source."""

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxswarm as js


def battery(steps: int) -> js.Problem:
    """A day's trading: the charge starts and ends at 5, and stays between 0 and 10."""
    hours = np.linspace(0, 24, steps, endpoint=False)
    price = 30 + 12 * np.sin(hours / 1.9) + 6 * np.sin(hours / 3.8) + 3 * np.random.default_rng(0).normal(size=steps)
    rate, totals = np.ones(steps), np.tri(steps)

    def values(x: jnp.ndarray) -> js.Evaluation:
        charge = 5 + jnp.cumsum(x)
        return js.Evaluation(jnp.sum(price * x), jnp.concatenate([-charge, charge - 10]), charge[-1] - 5)

    limits = np.vstack([totals, -totals]), np.full(2 * steps, 5), totals[-1:], [0]
    least = optimize.linprog(price, *limits, bounds=np.column_stack([-rate, rate])).fun
    return js.Problem(values, -rate, rate, best_known=least)


def chain(variables: int) -> js.Problem:
    """Convex and coupled, with a ball, a plane and a fifth of the bounds active at an optimum that is built in."""
    index = np.arange(variables)
    best = np.clip(1.05 * np.sin(0.7 * index), -1, 1)
    weights = 1 + 9 * index / variables
    pull = 2 * best + 0.5 + np.where(np.abs(best) == 1, best, 0)  # the multipliers times the constraints' gradients

    def values(x: jnp.ndarray) -> js.Evaluation:
        d = x - best
        f = variables / 100 + jnp.sum(weights * (jnp.exp(d) - 1 - d) - pull * d) + 5 * jnp.sum(jnp.diff(d) ** 2)
        return js.Evaluation(f, jnp.sum(x**2) - best @ best, jnp.sum(d))

    return js.Problem(values, -np.ones(variables), np.ones(variables), best_known=variables / 100)
