"""SQP on its own, one search at a time. Most problems share one shape: 6 variables, an inequality and an equality."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SIMPLEX, cases
from scipy import integrate, optimize

import jaxswarm as js
from jaxswarm.core import fusion
from jaxswarm.core.points import Points, score
from jaxswarm.parts import SQP, Context
from jaxswarm.parts.local import line_search, noise
from jaxswarm.parts.local.scaling import OutputLimits
from jaxswarm.parts.local.state import FORWARD

pytestmark = pytest.mark.usefixtures("x64")
WEIGHTS, OPTIMUM = np.arange(1, 7), 11.947452
START = np.array([2.5, -2.2, -0.5, -1.6, 3.1, 0.7])


def model(x):
    return np.array([10 + WEIGHTS @ (x - WEIGHTS / 4) ** 2, x[0] * x[1] + 0.5 - x[2], x @ x - 3])


def lorentzian(height, centre, width):
    return height / (1 + ((np.linspace(400, 700, 80) - centre) / width) ** 2)


def jitter(x):
    """The error of an adaptive solver, whose steps depend on x."""
    rate = 3 + np.sin(300 * x.sum())
    return integrate.solve_ivp(lambda t, y: -rate * y, (0, 1), [1.0], rtol=1e-4).y[0, -1] - np.exp(-rate)


BLURS = {
    "exact": lambda x, rng: model(x),
    "six decimals": lambda x, rng: model(x).round(6),
    "four digits": lambda x, rng: np.array([float(f"{value:.4g}") for value in model(x)]),
    "float32 outputs": lambda x, rng: model(x).astype(np.float32).astype(float),
    "float32 inputs": lambda x, rng: model(x.astype(np.float32).astype(float)),
    "noise": lambda x, rng: model(x) + 1e-7 * rng.normal(size=3),
    "one rounded constraint": lambda x, rng: np.append(model(x)[:2], model(x)[2].round(5)),
    "jitter": lambda x, rng: model(x) + jitter(1e4 * x),
}


def step(state, x, values, active, context):
    stage, split = SQP().stages()[0], len(values) - 1
    state = stage.accept(None, state, score(x, values[0], values[1:split], values[split:], 1e-4), active, context)
    return stage.propose(None, state, context)


advance = jax.jit(step, compiler_options={"xla_backend_optimization_level": 0})  # compiling outweighs running
advance_line = jax.jit(line_search.advance)


class Search(NamedTuple):
    x: np.ndarray  # the best point
    points: np.ndarray  # all of them, in order
    violation: np.ndarray
    objective: np.ndarray
    batches: list
    state: object
    pauses: int  # steps that asked for no points

    def first_within(self, target):
        hits = np.flatnonzero((self.violation == 0) & (self.objective <= target))
        return hits[0] + 1 if len(hits) else np.inf


def search(function, x0=START, floor=-5.0, ceiling=5.0, region=None, workers=1, state=None, budget=10**6):
    """One search to its end. `function` gives the objective, the inequalities and one equality."""
    n, m = len(x0), len(function(np.asarray(x0, float)))
    limits = tuple(np.broadcast_to(side, n).astype(float)[:, None] for side in (floor, ceiling))
    box = limits if region is None else tuple(np.broadcast_to(side, n).astype(float)[:, None] for side in region)
    nothing = Points(np.zeros(n), np.inf, np.inf if state is None else 0.0, np.zeros(m - 2), np.zeros(1))
    context = Context(*box, None, 1e-4, 0, 0.0, 10**6, nothing, limits=limits, workers=workers)
    state = SQP().start(SQP().init(nothing, context) if state is None else state, np.asarray(x0, float))
    width, points, seen, batches, pauses = max(n, workers), [], [], [], 0
    x, values, wanted = np.zeros((n, width)), np.zeros((m, width)), np.zeros(width, bool)
    while True:
        state, x, wanted = advance(state, x, values, wanted, context.replace(remaining=budget - len(points)))
        x, wanted = np.clip(np.asarray(x), *limits), np.asarray(wanted)
        count = wanted.sum()
        assert wanted[:count].all()
        assert SQP().busy(state) or not count
        if not SQP().busy(state) or len(points) + count > budget:
            break
        if not count:  # an accelerator is still pivoting
            pauses += 1
            continue
        values = np.full((m, width), np.nan)
        values[:, :count] = np.transpose([function(column) for column in x.T[:count]])
        points.extend(x.T[:count]), seen.extend(values.T[:count]), batches.append(count)
    seen = np.array(seen)
    violation = np.maximum(seen[:, 1:-1], 0).sum(axis=1) + np.maximum(np.abs(seen[:, -1]) - 1e-4, 0)
    return Search(
        points[np.lexsort((seen[:, 0], violation))[0]], np.array(points), violation, seen[:, 0], batches, state, pauses
    )


def unconstrained(objective):
    return lambda x: np.array([objective(x), -1, 0])


@pytest.mark.parametrize("blur", BLURS)
def test_a_blurred_model_is_solved_about_as_fast_as_the_exact_one(blur):
    rng, costs = np.random.default_rng(0), []
    for _ in range(3):
        found = search(lambda x: BLURS[blur](x, rng), rng.uniform(-3, 3, 6))
        true = model(found.x)
        assert true[0] < OPTIMUM + 0.01
        assert max(true[1], abs(true[2]) - 1e-4) < 2e-5
        costs.append(found.first_within(OPTIMUM + 0.01))
    assert np.median(costs) < 200


def test_solve_needs_no_option_for_rounded_outputs():
    def rounded(x):
        f, inequalities, equality = cases(x, SIMPLEX, np)
        return js.Evaluation(f.round(6), inequalities, equality.round(6))

    result = js.solve(js.Problem(rounded, [-3] * 5, [3] * 5, host=True), evaluations=200)
    assert result.feasible
    assert result.fun == pytest.approx(0.9999**2 / 5, abs=1e-5)


def test_the_estimated_variance_of_each_output_is_unbiased():
    """The mean of 4,000 estimates with three degrees of freedom has a standard error of 1.3%."""
    rng, deviations, places = np.random.default_rng(2), np.array([1e-4, 0, 1e-8]), np.append(0, noise.POSITIONS)
    lines = 1 + 0.01 * places - 0.03 * places**2 + deviations[:, None] * rng.normal(size=(4000, 3, 6))
    estimate = jax.vmap(lambda line: noise.estimate(noise.OutputNoise.unknown(3), line[:, 0], line[:, 1:], line[1, 0]))
    with jax.numpy_rank_promotion("allow"):
        variances = np.square(jax.jit(estimate)(lines).absolute)
    np.testing.assert_allclose(variances.mean(axis=0), deviations**2, rtol=0.07)


def test_a_search_tells_noisy_outputs_from_exact_ones():
    rng = np.random.default_rng(2)
    found = search(lambda x: model(x) + np.array([1e-4, 0, 1e-8]) * rng.normal(size=3)).state.noise.absolute
    assert found[0] > 1e-6 > found[2] > found[1] == 0


def test_an_exact_function_pays_for_one_noise_estimate_in_a_run():
    first = search(model)
    second = search(model, state=first.state)
    assert first.batches[:3] == [1, 5, 6]
    assert second.batches[:2] == [1, 6]
    assert second.first_within(OPTIMUM) == first.first_within(OPTIMUM) - 5


@pytest.mark.parametrize("bound", [1e3, 1e10, 1e300, np.inf])
@pytest.mark.parametrize("span", [1e-3, 1e3])
def test_a_fit_is_right_whatever_the_bounds_and_the_hint_of_scale(bound, span):
    times, free = np.linspace(0, 5, 30), np.arange(6) < 3
    fit = unconstrained(lambda x: np.sum((x[0] * np.exp(-x[1] * times) + x[2] - 2.5 * np.exp(-1.3 * times) - 0.5) ** 2))
    floor, ceiling = np.array([0, 0, -bound, 0, 0, 0]), np.where(free, bound, 0)
    found = search(fit, [1, 1, 0, 0, 0, 0], floor, ceiling, region=(0, span * free))
    assert np.flatnonzero(np.abs(found.points - [2.5, 1.3, 0.5, 0, 0, 0]).max(axis=1) < 5e-7)[0] < 300
    assert max(found.batches[found.batches.index(3) :][:10]) == 3  # fixed variables get no differences


@pytest.mark.parametrize("constrained", [False, True])
def test_an_optimum_a_million_times_farther_out_is_found(constrained):
    goal = 1e6 * WEIGHTS

    def function(x):
        return np.array(
            [x @ x, np.max(goal[0] - x[0]), x[1] - goal[1]] if constrained else [np.sum((x - goal) ** 2), -1, 0]
        )

    found = search(function, np.ones(6), -np.inf, np.inf, region=(0, 2))
    np.testing.assert_allclose(
        found.x, goal * (WEIGHTS <= 2) if constrained else goal, atol=10 if constrained else 1e-3
    )
    assert found.first_within(function(found.x)[0] * (1 + 1e-6) + 1e-6) < 1000


def test_central_differences_finish_a_narrow_valley():
    assert search(unconstrained(lambda x: optimize.rosen(x - 40)), np.full(6, 43.0), -100, 100).objective.min() < 1e-18


def test_a_constraint_whose_gradient_vanishes_where_it_is_met():
    found = search(lambda x: np.array([WEIGHTS @ x, -1, np.sum((x - 1) ** 2)]))
    assert found.first_within(WEIGHTS.sum() - 0.01 * np.linalg.norm(WEIGHTS) + 1e-7) < 1000


def test_searches_follow_a_kink_in_every_direction_to_its_end():
    """Rounding decides where one search stops short, so the next goes on from its best point, as in a run."""
    least = -0.01 / np.sqrt(6)
    for x in np.random.default_rng(4).uniform(-5, 5, (2, 6)):
        for _ in range(4):
            found = search(lambda x: np.array([x.max(), -1, x @ x]), x)
            x, solved = found.x, found.first_within(least + 1e-7) < np.inf
            if solved:
                break
        assert solved


@pytest.mark.parametrize("kink", [0.03, 0.2, 0.3])
def test_a_line_search_ends_across_a_kink(kink):
    """The merit falls with slope -1 up to the kink, and then rises three times as steeply."""
    zero, limits = np.zeros(1), OutputLimits(np.full(1, -np.inf), np.full(1, np.inf))
    line = line_search.LineSearch.unused(np.zeros(40), zero).along(np.ones(40), 1.0, -1.0, 1e6)
    merit, over = line_search.Merit(np.ones(1), zero, 0.0, np.ones(1), 0.0, np.False_), False
    while not over:
        value = np.full((1, 1), max(-line.length, 3 * line.length - 4 * kink))
        with jax.numpy_rank_promotion("allow"):
            line, over, _ = advance_line(line, merit, limits, zero, np.zeros((1, 40)), value, 1e-4)
    assert kink < line.accepted < 4 * kink / 3


def test_a_short_trial_that_only_the_constraints_spoil_is_corrected_while_that_helps():
    start, limits = np.zeros(2), OutputLimits(np.full(2, -np.inf), np.array([np.inf, 0]))
    merit = line_search.Merit(np.array([1.0, 3.0]), start, 0.0, np.ones(2), 0.0, np.False_)
    line = line_search.LineSearch.unused(np.zeros(3), start).along(np.ones(3), 1.0, -1.0, 1e6)
    line, asked = line.replace(length=0.1, trials=line.trials + 1), []
    for violation in (0.2, 0.08, 0.07):  # The Lagrangian falls by 0.01 each time, but the merit rises.
        values = np.array([[-violation - 0.01, violation]])
        with jax.numpy_rank_promotion("allow"):
            line, _, needs_correction = advance_line(line, merit, limits, start, np.zeros((1, 3)), values, 1e-4)
        asked.append(bool(needs_correction))
        line = line.corrected(np.full(3, 0.9))
        np.testing.assert_allclose(line.step(line.length), 0.09)
    assert asked == [True, True, False]


@pytest.mark.parametrize(("length", "slope", "updates"), [(1.0, 0.5, True), (0.1, 2.0, True), (0.1, 0.5, False)])
def test_negative_curvature_does_not_soften_the_hessian_after_a_step_that_was_too_long(length, slope, updates):
    """The gradient changes from 1 to `slope` in each variable."""
    ones, best = np.ones(6), Points(np.zeros(6), np.inf, np.inf, np.zeros(1), np.zeros(1))
    box = -5 * ones[:, None], 5 * ones[:, None]
    context = Context(*box, None, 1e-4, 0, 0.0, 10**6, best, limits=box)
    s = SQP().init(best, context)
    s = s.replace(
        phase=s.phase + FORWARD,
        last_step=length * ones,
        gradient=ones,
        multipliers=np.eye(3)[0],
        hessian=s.hessian.replace(factor=np.eye(6)),
        hessian_is_reset=np.array(False),
        line_search=s.line_search.replace(direction=ones, accepted=np.array(length)),
    )
    values = np.outer([slope, 0, 0], 1e-6 * ones)
    after, *_ = advance(s, 1e-6 * np.eye(6), values, np.ones(6, bool), context)
    assert (after.hessian.factor != np.eye(6)).any() == updates


def test_a_search_whose_budget_ends_just_outside_steps_inside():
    """The iterates near the ball from outside. Each budget cuts the search off in another iteration or phase."""

    def ball(x):
        return np.array([WEIGHTS**2 @ (x - 2) ** 2, x @ x - 3, 0])

    whole, checked = search(ball, np.full(6, 2.5)), 0
    for budget in range(20, len(whole.points), 3):
        so_far = slice(budget - 9)
        if 0 < whole.violation[so_far][-1] < 1e-2 and whole.violation[so_far].min() > 0:
            cut, checked = search(ball, np.full(6, 2.5), budget=budget), checked + 1
            assert cut.first_within(whole.objective[so_far][-1] + 1) <= budget
    assert checked >= 3


def test_a_constraint_with_ripples_at_every_scale_is_left_and_met_again():
    """Steps that keep to it are so short that no search comes within 1e-5."""
    weights, reached = np.geomspace(1e-4, 100, 6), 0
    for seed in range(4):
        best, shift = np.random.default_rng(seed).uniform(-2, 2, (2, 6))

        def rippled(x, best=best, shift=shift):
            size = np.log(np.abs(x - best) + 1e-300)
            z = (x - best) * np.exp(0.05 * (np.sin(9 * size) + np.sin(6 * size)))
            return np.array([weights @ (z * (z + 2 * shift)), -(weights * shift) @ z, 0])

        reached += search(rippled, budget=4000).first_within(1e-8) < np.inf
    assert reached >= 2


def test_a_large_constant_costs_only_the_digits_that_it_takes():
    """Floats near 1e9 are 1.2e-7 apart."""
    found = search(unconstrained(lambda x: 1e9 + WEIGHTS @ (np.cosh(x - 1) - 1)))
    assert WEIGHTS @ (np.cosh(found.x - 1) - 1) < 2e-6


@pytest.mark.parametrize("start", [(4.5, 540, 20), (6, 550, 30)])
def test_a_first_step_without_bounds_does_not_leap_onto_a_plateau(start):
    free, x0 = np.arange(6) < 3, np.pad(np.array(start, float), (0, 3))
    fit = unconstrained(lambda x: np.sum((lorentzian(*x[:3]) - lorentzian(3, 532, 12)) ** 2))
    found = search(fit, x0, np.where(free, -np.inf, 0), np.where(free, np.inf, 0), region=(-x0, 3 * x0))
    assert found.first_within(1e-8) < 174  # what Nelder and Mead's method needs


def test_the_least_violation_is_found_where_nothing_is_feasible():
    """A plane 3 from the centre of a unit ball: the ball's violation grows faster, so the least is on its surface."""
    found = search(lambda x: np.array([x[1], x @ x - 1, x[0] - 3]))
    assert found.violation.min() == pytest.approx(2 - 1e-4, abs=1e-6)


def test_a_difference_without_a_value_is_tried_the_other_way():
    found = search(unconstrained(lambda x: np.nan if x[0] > START[0] else np.sum((x - 1) ** 2)))
    np.testing.assert_allclose(found.x, 1, atol=1e-6)


def test_a_search_without_a_value_or_a_free_variable_ends_at_its_start():
    assert search(unconstrained(lambda x: np.nan)).batches == [1]
    assert search(model, START, START, START).batches == [1]


def test_workers_try_several_step_lengths_at_once_and_share_a_state():
    def valley(x):
        return np.array([optimize.rosen(x), x @ x - 9, 0])

    alone = search(valley)
    together = search(valley, workers=8, state=alone.state)
    assert set(together.batches) == {1, 5, 6, 8}
    assert together.objective[together.violation == 0].min() < 1e-12
    # The first line search tries a single worker's first point, and seven more on the same line, in one batch.
    one, eight = (
        each.points[sum(each.batches[: each.batches.index(6) + 1]) :][:8] - START for each in (alone, together)
    )
    np.testing.assert_allclose(eight[0], one[0], atol=1e-5)
    assert np.linalg.matrix_rank(eight, 1e-9) == 1
    assert len(np.unique(eight[:, 0])) == 8


def test_a_schedule_of_many_steps_agrees_with_linprog_and_the_next_search_starts_warm():
    n, rng = 150, np.random.default_rng(3)
    price, totals = 30 + 12 * np.sin(np.arange(n) / 12) + 3 * rng.normal(size=n), np.tri(n)
    least = optimize.linprog(price, np.vstack([totals, -totals]), np.full(2 * n, 5), totals[-1:], [0], (-1, 1)).fun

    def battery(x):
        charge = 5 + np.cumsum(x)
        return np.concatenate([[price @ x], -charge, charge - 10, [charge[-1] - 5]])

    first = search(battery, rng.uniform(-1, 1, n), -1, 1)
    second = search(battery, rng.uniform(-1, 1, n), -1, 1, state=first.state)
    assert first.first_within(least) < 20 * n
    assert second.first_within(least) < 8 * n
    assert max(leaf.size for leaf in jax.tree.leaves(first.state.hessian)) < n * n / 4


def test_an_accelerator_pauses_its_subproblems_and_takes_the_same_steps():
    """Finite differences magnify rounding, so only the first iterations can agree closely."""
    on_cpu = search(model, np.full(6, 0.2), 0.1, 0.9)
    with fusion.target("cuda"):
        paused = search(model, np.full(6, 0.2), 0.1, 0.9)
    assert paused.pauses > on_cpu.pauses == 0
    np.testing.assert_allclose(paused.points[:35], on_cpu.points[:35], atol=1e-4)
    np.testing.assert_allclose(paused.x, on_cpu.x, atol=1e-5)


def test_above_its_limit_a_warning_says_what_is_off():
    assert SQP().suits(2000)
    assert not SQP(largest=0).suits(5)
    with pytest.warns(UserWarning, match="local refinement is switched off.*2,001 variables.*largest=2000"):
        assert not SQP().suits(2001)


@pytest.mark.parametrize("variables", [6, 101])
def test_a_step_exports_for_a_gpu_in_float32_with_full_products(variables):
    with jax.enable_x64(False):
        best = Points(jnp.zeros(variables), 0.0, 0.0, jnp.zeros(1), jnp.zeros(1))
        context = Context(jnp.zeros((variables, 1)), jnp.ones((variables, 1)), None, 1e-4, 0, 0.0, 1, best)
        points = jnp.zeros((variables, variables)), jnp.zeros((3, variables)), jnp.ones(variables, bool)
        text = (
            jax.jit(step)
            .trace(SQP().init(best, context), *points, context)
            .lower(lowering_platforms=("cuda",))
            .as_text()
        )
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert bool(products) == (variables > 6)  # small ones are plain sums
    assert all("HIGHEST" in line for line in products)
    assert "custom_call" not in text
    assert ("stablehlo.while" in text) == (variables > 100)  # a loop of unknown length waits for the host
