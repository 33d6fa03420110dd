import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import FLAT, PLAIN, SIMPLEX, assert_same, cases, logged, python, traced, violation

import jaxswarm as js
from jaxswarm.core import fusion
from jaxswarm.engine import planning, step
from jaxswarm.engine.request import make_config
from jaxswarm.engine.runs import Runs
from jaxswarm.problem.tracing import jaxprs

DATA = Path(__file__).parent / "data"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "pso-ecp"}, "Did you mean 'pso-epc'"),
        ({"algorithm": js.algorithms.PSO}, "algorithm must be a name or an Algorithm"),
        ({"evaluations": 0}, "evaluations must be between 1 and"),
        ({"evaluations": 10.5}, "evaluations must be a whole number"),
        ({"evaluations": 1e12}, "2,000,000,000"),
        ({"runs": 0}, "runs must be between"),
        ({"runs": True}, "runs must be a whole number"),
        ({"seed": -1}, "seed must be between"),
        ({"target": np.nan}, "target must be finite"),
        ({"seconds": 0}, "seconds must be above 0"),
        ({"dtype": "float16"}, "float64 or float32"),
        ({"generator": "fats"}, "Did you mean 'fast'"),
        ({"history": [10**9]}, "checkpoint in history"),
        ({"x0": [0, 0]}, r"x0 has shape \(2,\)"),
        ({"x0": [0, 0, 0, 9, 0]}, r"x\[3\] to 9.0, which is outside"),
        ({"x0": np.zeros((9, 5)), "evaluations": 8}, "x0 has 9 points"),
        ({"instances": (np.zeros(2), np.zeros(3))}, "one row per run"),
        ({"instances": np.zeros(2), "runs": 3}, "instances or state holds 2"),
        ({"algorithm": js.get_algorithm("pso-epc", size=3)}, "size must be at least 4"),
        ({"algorithm": js.get_algorithm("srpso", size=9)}, "parents must be at most size"),
    ],
)
def test_bad_arguments_fail_before_any_evaluation(options, message):
    problem, seen = logged()
    with pytest.raises((ValueError, TypeError), match=message):
        js.solve(problem, **options)
    assert not seen


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"toplogy": "ring"}, "Did you mean 'topology'"),
        ({"inertai": 1}, "Did you mean 'inertia'"),
        ({"topology": "rign"}, "Did you mean 'ring'"),
        ({"topology": {"name": "ring", "widht": 2}}, "Did you mean 'width'"),
        ({"size": 0}, "size must be between"),
        ({"mutation": 1.5}, "probability must be between 0 and 1"),
        ({"inertia": {"name": "uniform", "low": 0.5}}, "needs the option 'high'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.get_algorithm("pso", **options)


def test_solve_under_a_transformation_says_why_not():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda seed: js.solve(traced(), "pso", seed=seed).fun)(0)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda: js.solve(traced(), "pso", runs=2, evaluations=100).fun)()


def test_new_seeds_sizes_budgets_arguments_and_hyperparameters_compile_nothing(work):
    def objective(x, centre):
        return jnp.sum((x - centre) ** 2)

    js.solve(js.Problem(objective, [0, 0], [4, 4], args=np.ones(2)), "pso", runs=3, evaluations=100)
    work.clear()
    problem = js.Problem(objective, [-1, 0], [5, 4], args=np.array([2.0, 3.0]))
    result = js.solve(problem, js.get_algorithm("pso", inertia=0.6), runs=99, evaluations=4000, seed=5, target=1e-8)
    assert work == []
    np.testing.assert_allclose(result.fun, np.sum((result.x - [2, 3]) ** 2, axis=1), rtol=1e-12)
    assert np.median(result.fun) < 1e-6


def test_a_thousand_instances_in_one_call():
    centres = np.random.default_rng(0).uniform(-2, 2, (1000, 2))
    problem = js.Problem(lambda x, c: jnp.sum((x - c) ** 2), [-3, -3], [3, 3], inequality=lambda x, c: -x[0])
    result = js.solve(problem, "pso", instances=centres, evaluations=2000)
    np.testing.assert_allclose(result.fun, np.sum((result.x - centres) ** 2, axis=1), rtol=1e-12)
    assert result.feasible.all()
    assert np.quantile(np.abs(result.x - np.maximum(centres, [0, -9])), 0.9) < 0.02


def test_noise_is_fresh_for_each_point_and_reproducible():
    problem = js.Problem(lambda x, key: jax.random.uniform(key), [0], [0], noisy=True)
    result = js.solve(problem, "pso", runs=400, evaluations=200)
    assert result.fun.mean() == pytest.approx(0.5, abs=0.02)
    assert result.fun.std() == pytest.approx(result.standard_error.mean(), rel=0.2)  # the draws are independent
    assert_same(result.fun[:3], js.solve(problem, "pso", runs=3, evaluations=200).fun)


def test_history_is_the_best_after_exactly_so_many_evaluations():
    marks, problem = [1, 7, 50, 51, 333, 1000], traced(SIMPLEX)
    result = js.solve(problem, "pso", runs=5, evaluations=1000, history=marks)
    for i, budget in enumerate(marks):
        short = js.solve(problem, "pso", runs=5, evaluations=budget)
        np.testing.assert_allclose(result.history.x[:, i], short.x, rtol=1e-9)  # another program, so other rounding
        np.testing.assert_allclose(result.history.fun[:, i], short.fun, rtol=1e-9)
    stopped = js.solve(traced(), "pso", runs=5, evaluations=10**9, target=1.5, history=6)
    assert stopped.history.evaluations[[0, -1]].tolist() == [1, 10**9]
    assert_same(stopped.history.fun[:, -1], stopped.fun)


def test_a_time_limit_stops_every_run():
    result = js.solve(traced(), "pso", runs=300, evaluations=2 * 10**9, seconds=0.5)
    assert (result.status == "time").all()
    assert (result.evaluations >= 50).all()


def test_an_error_in_the_progress_callback_stops_the_workers():
    def interrupt(share):
        raise KeyboardInterrupt

    started = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        js.solve(traced(), "pso", runs=300, evaluations=2 * 10**9, progress=interrupt)
    assert time.monotonic() - started < 300  # the whole search would take hours


def test_a_result_prints_and_gives_its_best_run_and_a_table(capsys):
    shares = []
    result = js.solve(traced(), "pso", runs=7, evaluations=500, progress=shares.append)
    assert capsys.readouterr() == ("", "")
    assert shares == sorted(shares)
    assert shares[-1] == 1
    assert result.best.fun == result.fun[result.feasible].min()
    assert result.best.x.shape == (5,)
    assert_same(result.table()["x[2]"], result.x[:, 2])
    assert "7 runs, 7 feasible" in repr(result)
    assert f"{result.best.fun:.10g}" in repr(result.best)


def test_an_optax_schedule_and_a_users_own_part_plug_in():
    """Without attraction a particle coasts, so its steps show the inertia."""

    class Halve(js.parts.Perturbation):
        def __call__(self, key, swarm, context):
            return swarm.best.x / 2

    problem, seen = logged(FLAT, [-1e3] * 5, [1e3] * 5)
    coasting = {"size": 4, "cognitive": 0, "social": 0, "initial_velocity": 1e-8, "perturbations": [Halve()]}
    js.solve(problem, js.get_algorithm("pso", inertia=optax.linear_schedule(0.9, 0.4, 5), **coasting), evaluations=36)
    first, *later = np.reshape(seen, (9, 4, 5))
    steps = np.diff([first, *later[::2]], axis=0)
    assert (steps[1:] / steps[:-1]).mean(axis=(1, 2)) == pytest.approx([0.8, 0.7, 0.6], abs=1e-3)
    assert_same(later[1], first / 2)


def test_settings_that_never_ask_for_a_point_still_end():
    idle = js.get_algorithm("de", probability=0.0)
    assert js.solve(traced(), idle, evaluations=100).status == "stagnation"


@pytest.mark.parametrize("seed", range(3))
def test_random_problems_keep_every_promise(seed, request):
    if seed < 2:  # the optimiser acts on the formula's rounding, whatever the algorithm
        request.getfixturevalue("optimised")
    rng = np.random.default_rng(seed)
    name = ["pso", "memetic", "srpso"][seed]
    d, m, p = (1, 0, 0) if seed == 1 else (rng.integers(1, 12), rng.integers(0, 5), rng.integers(0, 3))
    centre, a, b = rng.normal(size=d), rng.normal(size=(m, d)), rng.normal(size=(p, d))

    def function(x):
        return js.Evaluation(jnp.sum((x - centre) ** 2 + jnp.sin(x)), jnp.sum(a * x, 1) - 1, jnp.sum(b * x, 1))

    for _ in range(6):
        lower = rng.normal(size=d) * 10.0 ** rng.integers(-3, 4) - 1
        upper, budget = lower + rng.choice([0, 1e-6, 3, 1e4], d), int(10 ** rng.uniform(0, 4))
        problem = js.Problem(function, lower, upper)
        result = js.solve(problem, name, runs=3, evaluations=budget, seed=int(rng.integers(2**62)))
        values = problem.evaluate(result.x)
        assert ((lower <= result.x) & (result.x <= upper)).all()
        assert (result.evaluations == budget).all()
        assert_same((values.objective, violation(values) == 0), (result.fun, result.feasible))


def ring_problem(size):
    return js.Problem(lambda x: jnp.sum(x**2), -np.ones(size), 1, inequality=lambda x: x + jnp.roll(x, 1) - 1.5)


def test_a_thousand_variables_and_constraints_trace_to_as_little_code_as_a_few_hundred(x64):
    def operations(size):
        config = Runs(make_config(ring_problem(size), "memetic"), np.arange(1)).traced().config
        with fusion.target("cpu"):
            traced_step = jax.make_jaxpr(step.step)(config, step.state_shape(config, None))
        return sum(1 for _ in jaxprs.equations(traced_step.jaxpr))

    assert operations(1000) < 1.1 * operations(250)
    result = js.solve(ring_problem(250), evaluations=1000)
    assert result.feasible
    assert result.fun < 30  # the best of the first swarm has about 70


def test_run_i_is_the_same_in_any_batch_and_on_any_number_of_devices(tmp_path, optimised):
    g07 = js.get_problem("g07")
    many = js.solve(g07, "pso", runs=1000, evaluations=5000)
    assert_same(js.solve(g07, "pso", runs=10, evaluations=5000).x, many.x[:10])
    script = """
import resource, sys, jax, numpy as np
before = dict(jax.config.values)
import jaxswarm as js
js.solve, js.Problem, js.study
assert not jax.live_arrays()
assert len(jax.devices()) == 2  # JAX has started before the first solve
np.save("x.npy", js.solve(js.get_problem("g07"), "pso", runs=1000, evaluations=5000).x)
assert js.solve(js.get_problem("g07"), "pso", runs=100_000, evaluations=200).x.shape == (100_000, 10)
assert before.items() <= jax.config.values.items()
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""
    peak = python(
        "-c",
        "__import__('os').fork() and exit(__import__('os').wait()[1] > 0)\n" + script,
        cwd=tmp_path,
        JAX_NUM_CPU_DEVICES="2",
    )
    assert_same(np.load(tmp_path / "x.npy"), many.x)
    assert int(peak.stdout) < 2e9  # measured in a fork, which does not inherit this process's peak
    assert [path.name for path in tmp_path.iterdir()] == ["x.npy"]


def test_only_a_large_run_has_its_kernels_split_between_threads(x64):
    def split(variables):
        config = make_config(js.get_problem("sphere-shell", dimension=variables), "pso")
        return planning.cpu_plan(Runs(config, np.arange(1)).traced())[1]

    assert (split(500), split(5000)) == (False, True)


def test_fifty_steps_a_new_process_and_fifty_more_are_a_hundred(tmp_path):
    js.save_state(tmp_path / "half", js.solve(traced(), "pso", runs=3, evaluations=51 * 50, keep_state=True).state)
    script = """
import jaxswarm as js
from helpers import traced
result = js.solve(traced(), "pso", state=js.load_state("half"), evaluations=101 * 50, keep_state=True)
js.save_state("whole", result.state)
"""
    python("-c", f"import sys; sys.path.append({str(DATA.parent)!r})" + script, cwd=tmp_path)
    straight = js.solve(traced(), "pso", runs=3, evaluations=101 * 50, keep_state=True).state
    assert_same(js.load_state(tmp_path / "whole").swarm, straight.swarm)


@pytest.mark.parametrize("name", sorted(path.stem for path in (DATA / "states-v1").iterdir()))
def test_states_of_format_1_open_and_resume(name):
    state = js.load_state(DATA / "states-v1" / f"{name}.npz")
    before = js.Result.from_state(state, traced())
    assert before.fun == pytest.approx(np.sum(before.x**2, axis=1), rel=1e-14)
    after = js.solve(traced(), name, state=state, evaluations=1000, keep_state=True)
    assert (before.evaluations.tolist(), after.evaluations.tolist()) == ([400], [1000])
    assert after.fun <= before.fun


FORMAT_2 = {name: (name, traced()) for name in ("memetic", "l-shade", "ma-es")} | {
    "memetic-open-integers": ("memetic", js.Problem(cases, x0=np.ones(5), integer=[False] * 3 + [True] * 2, args=PLAIN))
}


@pytest.mark.parametrize("name", FORMAT_2)
def test_states_of_format_2_open_and_resume(name):
    (algorithm, problem), state = FORMAT_2[name], js.load_state(DATA / "states-v2" / f"{name}.npz")
    before = js.Result.from_state(state, problem)
    assert before.fun == pytest.approx(problem.evaluate(before.x).objective, rel=1e-14)
    after = js.solve(problem, algorithm, state=state, evaluations=1000)
    assert (before.evaluations.tolist(), after.evaluations.tolist()) == ([400], [1000])
    assert after.fun <= before.fun


def test_a_state_that_does_not_fit_is_refused(tmp_path):
    state = js.load_state(DATA / "states-v1" / "pso.npz")
    for problem, algorithm, options, message in [
        (js.get_problem("g07"), "pso", {}, "5 variables"),
        (js.Problem(lambda x: x[0], [-3] * 5, 3), "pso", {}, "constraints"),
        (traced(), "pso-epc", {}, "another algorithm"),
        (traced(), js.get_algorithm("pso", size=9), {}, "another algorithm"),
        (traced(), "pso", {"dtype": "float32"}, "dtype='float64'"),
        (traced(), "pso", {"evaluations": 10}, "already spent 400"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.solve(problem, algorithm, state=state, **options)
    with pytest.raises(ValueError, match="enable_x64"):
        js.get_algorithm("pso").step(state, traced())
    (tmp_path / "cut").write_bytes((DATA / "states-v1" / "pso.npz").read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        js.load_state(tmp_path / "cut")


def test_a_problem_closed_over_in_float32_keeps_its_float64_bounds():
    algorithm, problem = js.get_algorithm("pso", size=4), js.Problem(jnp.sum, [0.1], [0.1])
    eager = algorithm.step(algorithm.init(jax.random.PRNGKey(0), problem), problem)
    assert (eager.evaluations, eager.best.x.dtype) == (8, np.float32)
    init = jax.jit(lambda key: algorithm.init(key, problem))
    init(jax.random.key(0))
    with jax.enable_x64(True):
        assert init(jax.random.key(0)).best.x.tolist() == [0.1]
