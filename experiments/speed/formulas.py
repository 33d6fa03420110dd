"""What five unlike formulas cost as `solve` evaluates them, beside a plain `jit(vmap)`, on one core.

    python experiments/speed/formulas.py [--formulas rotated network] [--shapes 50 16x50]

A shape is the points of one run, or runs x points. Each figure is nanoseconds of CPU per point, the best of several
turns of a compiled loop. The plain formula gets the same points in one flat batch, a point to a row.
"""

import argparse
import math
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxswarm as js
from jaxswarm.core import compiling
from jaxswarm.problem import model_of

rng = np.random.default_rng(0)
SHIFT, TURN = rng.uniform(-5, 5, 30), np.linalg.qr(rng.normal(size=(30, 30)))[0]
INPUTS, TARGETS = rng.normal(size=(64, 4)), rng.normal(size=64)
DOSES, RESPONSES = np.linspace(0.1, 20, 200), rng.uniform(1, 2, 200)


def polynomial(x):
    """A design problem in the textbooks' style: a few products and powers of single variables."""
    weight = 0.7854 * x[0] * x[1] ** 2 * (3.3 * x[2] ** 2 + 14.9 * x[2] - 43.1) - 1.5 * x[0] * (x[5] ** 2 + x[6] ** 2)
    bending = [1.93 * x[i] ** 3 / (x[1] * x[2] * x[i + 2] ** 4) - 1 for i in (3, 4)]
    stress = [jnp.sqrt((745 * x[i] / (x[1] * x[2])) ** 2 + 1.7e7) / (110 * x[i + 2] ** 3) - 1 for i in (3, 4)]
    return weight + 7.48 * (x[5] ** 3 + x[6] ** 3), jnp.array([27 / (x[0] * x[1] ** 2 * x[2]) - 1, *bending, *stress])


def rotated(x):
    """Rosenbrock's valley in 30 variables, under two rotated constraints with 60 cosines."""
    z = x - SHIFT
    ripples = [jnp.sum(y**2 - 50 * jnp.cos(2 * jnp.pi * y) - 40) for y in (TURN @ z, TURN.T @ z)]
    return jnp.sum(100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2), jnp.array(ripples)


def network(x):
    """The error on 64 samples of a network with two hidden layers of 8, whose weights are the variables."""
    first, second, last, biases = x[:32].reshape(4, 8), x[32:96].reshape(8, 8), x[96:104], x[104:].reshape(2, 8)
    hidden = jnp.tanh(jnp.tanh(INPUTS @ first + biases[0]) @ second + biases[1])
    return jnp.mean((hidden @ last - TARGETS) ** 2), jnp.array([x @ x - 50])


def pendulum(x):
    """A damped pendulum under a controller, by 100 steps of the classical Runge-Kutta method."""

    def slope(y):
        return jnp.array([y[1], -9.81 * jnp.sin(y[0]) - x[0] * y[1] - x[1] * y[0] + x[2]])

    def step(y, _):
        a = slope(y)
        b = slope(y + 0.01 * a)
        c = slope(y + 0.01 * b)
        d = slope(y + 0.02 * c)
        return y + 0.02 / 6 * (a + 2 * b + 2 * c + d), y[0]

    _, angles = lax.scan(step, jnp.array([2.0, 0.0]), length=100)
    return jnp.sum(angles**2), jnp.array([-0.5 - angles.min()])


def fit(x):
    """The likelihood of a dose-response curve at 200 doses, with a power, an exponential and a logarithm at each."""
    mean = x[0] + x[1] / (1 + (DOSES / x[2]) ** x[3]) * jnp.exp(-0.1 * x[4] * DOSES)
    return jnp.sum(mean - RESPONSES * jnp.log(mean)), jnp.array([x[0] - x[1]])


FORMULAS = {"polynomial": (polynomial, 7), "rotated": (rotated, 30), "network": (network, 120)}
FORMULAS |= {"pendulum": (pendulum, 3), "fit": (fit, 5)}


def use_one_core() -> None:
    """Where the system allows it. Call it before JAX starts its threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def repeated(function: Callable[[Any], Any]) -> Callable[[Any, Any], Any]:
    """The barriers keep XLA from taking the work out of the loop."""

    def loop(times: Any, x: Any) -> Any:
        def body(carry: Any) -> Any:
            x = lax.optimization_barrier(carry[1])
            return carry[0] - 1, *lax.optimization_barrier((x, function(x)))

        blank = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), jax.eval_shape(function, x))
        return lax.while_loop(lambda carry: carry[0] > 0, body, (times, x, blank))[2]

    return loop


def seconds(program: Any, times: int, x: Any) -> float:
    started = time.process_time()
    jax.block_until_ready(program(times, x))
    return (time.process_time() - started) / times


def compare(formula: Callable[[Any], Any], variables: int, shape: tuple[int, ...]) -> list[float]:
    """Nanoseconds per point: in `solve`, and plain."""
    model = model_of(js.Problem(lambda x: js.Evaluation(*formula(x)), np.zeros(variables), 9)).traced()
    rows = jnp.asarray(rng.uniform(0.5, 2, (math.prod(shape), variables)))
    columns = rows.reshape(*shape, variables).swapaxes(-1, -2)

    def ours(x: Any) -> Any:
        return model.evaluate(x, None) if x.ndim == 2 else jax.vmap(ours)(x)

    def options(given: dict[str, Any]) -> dict[str, Any]:
        if model.trace().costly:
            return given
        # XLA would compile the timing loop as one kernel, and then empty it.
        skipped = [*given.get("xla_disable_hlo_passes", "").split(","), "small-while-loop-hoisting"]
        return given | {"xla_disable_hlo_passes": ",".join(filter(None, skipped))}

    signature, cpu = compiling.Signature.of((1, columns)), jax.devices("cpu")[0]
    source = compiling.Source(repeated(ours), signature, cpu, options(compiling.options_for("cpu")))
    plain = jax.jit(repeated(jax.vmap(formula))).lower(1, rows).compile(options({}))
    sides = [(source.compile(source.lower(source.trace()[0])), columns), (plain, rows)]
    found, expected = (program(1, x) for program, x in sides)
    np.testing.assert_allclose(np.ravel(found[0]), expected[0], rtol=1e-9)
    times = [3, 3]
    for _ in range(2):  # until the fixed cost of a call no longer counts
        times = [max(10, int(0.01 / seconds(program, n, x))) for (program, x), n in zip(sides, times)]
    turns = [[seconds(program, n, x) for (program, x), n in zip(sides, times)] for _ in range(5)]
    return list(1e9 * np.min(turns, axis=0) / len(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--formulas", nargs="+", choices=FORMULAS, default=list(FORMULAS))
    parser.add_argument("--shapes", nargs="+", default=["10", "50", "540", "16x50"])
    arguments = parser.parse_args()
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}: in solve / plain = ratio")
    print(" " * 10 + "".join(f"{shape:>26}" for shape in arguments.shapes))
    for name in arguments.formulas:
        costs = (compare(*FORMULAS[name], tuple(map(int, shape.split("x")))) for shape in arguments.shapes)
        print(f"{name:<10}" + "".join(f"{f'{a:,.1f} / {b:,.1f} = {a / b:.2f}':>26}" for a, b in costs), flush=True)
