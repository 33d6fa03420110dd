"""A problem's functions keep their values when they are rewritten, and round alike wherever they are evaluated."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same
from jax import lax

import jaxswarm as js
from jaxswarm.core import compiling
from jaxswarm.problem import model_of
from jaxswarm.problem.tracing import elementary

pytestmark = pytest.mark.usefixtures("optimised")


def test_sums_and_products_keep_their_values_and_round_alike_in_any_batch():
    rng = np.random.default_rng(0)
    matrix, x = rng.normal(size=(3, 70)), rng.normal(size=(100, 70))

    def function(x, xp=jnp):
        table = x.reshape(7, 10)
        return js.Evaluation(
            xp.linalg.norm(x) + xp.prod(x[:5]), [matrix @ x, x @ matrix.T], table.sum(axis=1) + table.mean()
        )

    problem = js.Problem(function, np.full(70, -9), 9)
    together = problem.evaluate(x)
    for ours, plain, alone in zip(together, function(x[99], np), problem.evaluate(x[99])):
        np.testing.assert_allclose(ours[99], np.ravel(plain).squeeze(), rtol=1e-12)
        np.testing.assert_array_equal(ours[99], alone)


def test_sums_and_products_of_any_length_take_each_term_once():
    lengths, x = (1, 32, 33, 65, 1025), np.random.default_rng(0).uniform(0.9, 1.1, 1025)

    def function(x):
        return js.Evaluation(x[0], [x[:n].sum() for n in lengths], [x[:n].prod() for n in lengths])

    values = js.Problem(function, np.zeros(1025), 2).evaluate(x)
    np.testing.assert_allclose(values.inequality, [math.fsum(x[:n]) for n in lengths], rtol=1e-14)
    np.testing.assert_allclose(values.equality, [math.prod(x[:n]) for n in lengths], rtol=1e-13)


def test_products_are_rounded_before_they_are_added_as_in_numpy():
    def function(x):
        return x[0] * x[1] - 0.3 * x[2] ** 2 + x[0] / x[2] - x[1] / 4 + x[1] ** 2

    x = np.random.default_rng(0).normal(size=(500, 3))
    np.testing.assert_array_equal(js.Problem(function, [-9] * 3, 9).evaluate(x).objective, function(x.T))


@pytest.mark.parametrize("problem", ["g02", "g07", "g13", "c10"])
def test_a_tile_of_swarms_gets_the_values_that_evaluate_gives(problem, x64):
    problem = js.get_problem(problem)
    x = np.random.default_rng(0).uniform(problem.lower, problem.upper, (16, 50, problem.dimension))
    tile = compiling.call(jax.vmap(lambda columns: model_of(problem).evaluate(columns, None)), x.swapaxes(1, 2))
    rows = problem.evaluate(x.reshape(800, -1))
    assert_same([np.moveaxis(a, -1, 1).reshape(b.shape) for a, b in zip(tile, rows)], list(rows))


def compiled_text(function, variables, points=50):
    model = model_of(js.Problem(function, [0] * variables, 9))
    with jax.default_device(jax.devices("cpu")[0]):
        lowered = jax.jit(lambda x: model.evaluate(x, None)).lower(np.zeros((variables, points)))
        return lowered.compile(compiling.options_for("cpu")).as_text()


def test_a_cosine_with_two_uses_is_computed_once(x64):
    def function(x):
        wave = jnp.cos(x[0])
        return js.Evaluation(wave + x[1], wave - x[1])

    assert compiled_text(function, 2).count(" cosine(") == 1


def test_a_large_product_reaches_the_matrix_kernel_and_powers_use_lanes_inside_helpers_loops_and_branches(x64):
    turn = np.random.default_rng(0).normal(size=(30, 30))

    def step(y, _):
        return lax.cond(y[0] > 0, jax.jit(lambda y: y**1.7), lambda y: turn @ y, y), None

    text = compiled_text(lambda x: lax.scan(step, x, length=3)[0][0], 30)
    assert (text.count(" dot("), text.count(" power(")) == (1, 0)


def test_a_run_gets_the_same_values_in_any_place_of_a_batch(x64):
    rng = np.random.default_rng(0)
    turn, swarm = rng.normal(size=(30, 30)), rng.uniform(0.1, 9, (30, 7))

    def function(x):
        y = turn @ x
        return js.Evaluation(jnp.cos(y) @ jnp.log(x), [x**y, jnp.tanh(y) * jnp.exp(x) + jnp.sin(y[0])])

    model = model_of(js.Problem(function, [0] * 30, 9)).traced()
    values = compiling.call(jax.vmap(lambda columns: model.evaluate(columns, None)), np.stack([swarm] * 5))
    for run in range(1, 5):
        assert_same([each[run] for each in values], [each[0] for each in values])


def units_of_error(name, *arguments):
    """The largest, in units of the last place, beside the C library."""
    found, exact = np.asarray(APPLY(name, *arguments)), np.array(list(map(getattr(math, name), *arguments)))
    return np.max(np.abs(found - exact) / np.spacing(np.abs(exact)))


APPLY = jax.jit(elementary.apply, static_argnums=0)
COUNT = 50_000


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sines_and_cosines_are_within_one_place_of_the_c_librarys(name, x64):
    rng = np.random.default_rng(0)
    for x in (
        rng.uniform(-10, 10, COUNT),
        rng.uniform(-1e6, 1e6, COUNT),
        np.arange(COUNT) * (np.pi / 2),  # where nearly all digits cancel
        rng.choice([-1, 1], COUNT) * 10 ** rng.uniform(-300, 300, COUNT),
    ):
        assert units_of_error(name, x) <= 1


def test_logarithms_and_powers_are_within_one_place_of_the_c_librarys(x64):
    def uniform(low, high):
        return rng.uniform(low, high, COUNT)

    rng = np.random.default_rng(0)
    for x, y in (
        (uniform(0.5, 2), uniform(-30, 30)),
        (10 ** uniform(-300, 300), uniform(-1, 1)),
        (1 + uniform(-1e-8, 1e-8), uniform(-1e10, 1e10)),
    ):
        assert units_of_error("log", x) <= 1
        assert units_of_error("pow", x, y) <= 1
    assert units_of_error("pow", uniform(0.5, 2), uniform(-1000, 1000)) <= 1 + 1000 / 50
    assert units_of_error("pow", uniform(-10, 10).round(), uniform(0, 15).round()) == 0


@pytest.mark.parametrize("name", ["sin", "cos", "log", "pow"])
def test_special_values_are_those_of_the_c_library(name, x64):
    sizes = np.array([0, 1e-300, 0.25, 1, 2, 3, 1e5, 2.0**53 - 1, 1e308, np.inf, np.nan])
    special = np.concatenate([sizes, -sizes])
    arguments = [np.resize(each, COUNT) for each in np.meshgrid(*[special] * (1 + (name == "pow")))]
    with np.errstate(all="ignore"):
        exact = getattr(np, "power" if name == "pow" else name)(*arguments)
    exact *= np.abs(exact) >= np.finfo(float).tiny  # XLA flushes smaller numbers to zero
    found = np.asarray(APPLY(name, *arguments))
    np.testing.assert_allclose(found, exact, rtol=1e-15)
    np.testing.assert_array_equal(np.signbit(found[exact == 0]), np.signbit(exact[exact == 0]))


def test_a_large_angle_changes_no_other_value_in_its_batch(x64):
    x = np.random.default_rng(0).uniform(-10, 10, COUNT)
    np.testing.assert_array_equal(APPLY("cos", np.append(x[:-1], 1e22))[:-1], APPLY("cos", x)[:-1])


def test_a_functions_own_rules_for_its_derivatives_hold(x64):
    @jax.custom_vjp
    def reversed_slope(x):
        return x

    reversed_slope.defvjp(lambda x: (x, None), lambda _, slope: (-slope,))
    problem = js.Problem(lambda x, n: n * reversed_slope(x[0]) + jax.nn.relu(x[1]), [-9] * 2, 9, args=3)
    assert jax.jit(jax.grad(lambda x: problem.evaluate(x).objective))(np.zeros(2)).tolist() == [-3, 0]


def test_a_rewritten_function_has_derivatives_and_exports_for_cuda(x64):
    problem = js.Problem(lambda x: jnp.sum(jnp.sin(x) + 2 * jnp.cos(x)), [-9] * 16, 9)
    x = np.linspace(-3, 3, 16)

    def objective(x):
        return problem.evaluate(x).objective

    np.testing.assert_allclose(jax.jit(jax.grad(objective))(x), np.cos(x) - 2 * np.sin(x), rtol=1e-14)
    np.testing.assert_allclose(jax.jit(jax.hessian(objective))(x), np.diag(-np.sin(x) - 2 * np.cos(x)), rtol=1e-14)
    text = jax.export.export(jax.jit(objective), platforms=["cuda"])(x).mlir_module()
    assert "stablehlo.cosine" in text
    assert "stablehlo.while" not in text  # a GPU would report a loop's condition to the host


@pytest.mark.parametrize(("rows", "counts"), [(1, [10]), (200, [10, 400])])
def test_a_batch_that_is_padded_tiled_or_taken_point_by_point_gets_the_same_digits(rows, counts, x64):
    rng = np.random.default_rng(0)
    data, x = rng.normal(size=(rows, 3)), rng.normal(size=(400, 3))

    def function(x, xp=jnp):
        return xp.sum(xp.tanh(data * x) * xp.exp(x[0] * data))

    problem = js.Problem(function, [-9] * 3, 9)
    usual = problem.evaluate(x[-10:]).objective
    np.testing.assert_allclose(usual, [function(each, np) for each in x[-10:]], rtol=1e-10)
    for count in counts:
        found = compiling.call(lambda columns: model_of(problem).evaluate(columns, None), x[-count:].T)
        np.testing.assert_array_equal(found.objective[-10:], usual)
