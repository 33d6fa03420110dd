"""The default solver. What every algorithm must do is in test_algorithms.py, and its rules in test_memetic_rules.py."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA, FLAT, SIMPLEX, assert_same, context, points, swarm, traced
from scipy import optimize

import jaxswarm as js
from jaxswarm.algorithms import driver
from jaxswarm.algorithms.memetic.chunks import InChunks
from jaxswarm.algorithms.memetic.evolution import EvolutionStrategy
from jaxswarm.algorithms.memetic.layout import Queue, lay_out
from jaxswarm.core.points import score
from jaxswarm.core.state import Trial, mask
from jaxswarm.parts import Refinement, Stage
from jaxswarm.parts.elite import Elite
from jaxswarm.problem import model_of


@pytest.mark.parametrize(("problem", "typical"), [("g10", 500), ("g22", 10_000)])
def test_the_default_solves_hard_problems_in_few_evaluations(problem, typical):
    problem = js.get_problem(problem)
    result = js.solve(problem, runs=8, evaluations=500_000, target=problem.best_known + 1e-4)
    assert (result.status == "target").all()
    assert np.median(result.evaluations) < typical
    np.testing.assert_array_equal(problem.evaluate(result.x).equality, result.equality)


@pytest.mark.parametrize("problem", js.list_problems("engineering"))
def test_each_engineering_optimum_is_reached(problem):
    problem = js.get_problem(problem)
    result = js.solve(problem, "pso-epc", runs=16, target=problem.best_known * (1 + 1e-7)).best
    assert result.feasible
    assert result.fun == pytest.approx(problem.best_known, rel=1e-7, abs=0)


def test_the_refinement_uses_the_equality_band_and_serves_another_swarm():
    result = js.solve(traced(SIMPLEX), js.get_algorithm("memetic", swarm="pso"), runs=4, evaluations=300)
    np.testing.assert_allclose(result.fun, 0.9999**2 / 5, rtol=1e-9)


def test_a_size_inside_the_swarm_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="size=20 beside swarm"):
        assert js.get_algorithm("memetic", swarm={"name": "peso", "size": 20}).swarm.size == 50
    assert js.get_algorithm("memetic", swarm={"size": 20}, size=20).swarm.size == 20


def test_too_few_samples_are_refused():
    with pytest.raises(ValueError, match="at least 4, or 0"):
        js.get_algorithm("memetic", samples=2)


@pytest.mark.parametrize("workers", [1, 8])
def test_a_generation_is_served_exactly_once_in_the_columns_that_are_left(workers, x64):
    around = context().replace(workers=workers, best=points([0.0], x=[[5.0]]).take(0))
    rng, size, local = np.random.default_rng(workers), 45, jnp.full((1, 12), -1.0)

    @jax.jit
    def step(generation, taken, due, allowed):
        layout, x, wanted = lay_out(js.key(0), local, jnp.arange(12) < taken, generation, due, around)
        active, nothing = wanted & (jnp.cumsum(wanted) <= allowed), jnp.zeros((0, len(wanted)))
        values = score(x, 2 * x[0], 3 * x, nothing, 0.0)
        return generation.filled(values, layout.served & active, layout.offset), x[0], wanted, active

    for _ in range(10):
        x, asked = 100.0 + np.arange(size), rng.random(size) < 0.9
        generation, seen = Queue.of(x[None], asked, points([0.0], [0.0])), []
        while generation.pending.any():
            taken = rng.choice([0, 1, 5, 12])
            due = not taken or rng.random() < 0.5
            generation, *batch = step(generation, taken, due, rng.choice([3, 99]))
            columns, wanted, active = map(np.asarray, batch)
            assert (columns[:taken] == -1).all() and wanted[:taken].all()
            assert wanted.any() and wanted.sum() % workers == 0
            assert due or wanted.sum() < taken + workers
            seen += [each for each in columns[active] if each >= 100]
        assert seen == x[asked].tolist()
        np.testing.assert_array_equal(np.asarray(generation.points.objective)[asked], 2 * x[asked])
        np.testing.assert_array_equal(np.asarray(generation.points.inequality)[0, asked], 3 * x[asked])


def test_the_evolution_strategy_learns_a_valley_with_a_kink_and_ends_on_its_constraint(x64):
    """|A x| with x_0 >= 1 is least where the other coordinates solve a least-squares problem."""
    rng, around = np.random.default_rng(0), context(6, -5, 5)
    a = np.logspace(0, 3, 6)[:, None] * np.linalg.qr(rng.normal(size=(6, 6)))[0]
    least = np.sqrt(np.linalg.lstsq(a[:, 1:], -a[:, 0])[1][0])

    def step(strategy, key):
        strategy, x = strategy.ask(key, around)
        found = score(x, jnp.linalg.norm(a @ x, axis=0), 1 - x[:1], x[:0], 0.0)
        return strategy.tell(found), jnp.where(found.violation == 0, found.objective, jnp.inf).min()

    values = jax.lax.scan(step, EvolutionStrategy.initial(6, 22), jax.random.split(js.key(0), 400))[1]
    assert values.min() == pytest.approx(least, rel=1e-8)


def test_elite_moves_are_sparse_or_whole_and_start_from_the_better_particles(x64):
    x = np.repeat(np.arange(2000.0)[None], 40, axis=0)  # the first is the best
    moved = np.asarray(jax.jit(Elite().__call__)(js.key(0), swarm(x), context(40)))
    changed = (moved != x).sum(axis=0)
    sparse = changed < 40
    assert sparse.mean() == pytest.approx(0.6, abs=0.04)
    assert changed[sparse].mean() == pytest.approx(1 + 39 * 0.1, abs=0.2)
    assert moved[:, sparse][(moved != x)[:, sparse]].mean() == pytest.approx(2000 / 3, abs=70)


def test_a_transport_problem_is_solved_as_milp_solves_it():
    """No move of fewer than four variables keeps its equalities. Half of the runs need over 30,000 evaluations."""
    rng = np.random.default_rng(0)
    cost, totals = rng.integers(1, 15, 20), np.concatenate([rng.multinomial(100, np.ones(n) / n) for n in (4, 5)])
    rows = np.vstack([np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))])
    best = optimize.milp(cost, integrality=1, bounds=(0, 40), constraints=(rows, totals, totals))
    problem = js.Problem(lambda x: js.Evaluation(cost @ x, None, rows @ x - totals), np.zeros(20), 40, integer=True)
    assert (js.solve(problem, runs=4, evaluations=100_000, target=best.fun + 1e-9).status == "target").any()


class Compass(Refinement):
    """A user's own refinement: a step up each axis, then down each, halving the length when neither gains."""

    def init(self, first, context):
        return {"x": first.x[:, 0], "value": jnp.zeros(()), "length": jnp.zeros(())}

    def start(self, state, x):
        return {"x": x, "value": jnp.full((), jnp.inf, float), "length": jnp.ones(())}

    def busy(self, state):
        return abs(state["length"]) > 1e-6

    def stages(self):
        return [Stage(self.look, self.move)]

    def look(self, key, state, context):
        return state, state["x"][:, None] + state["length"] * jnp.eye(len(state["x"])), self.busy(state)

    def move(self, key, state, found, active, context):
        best = found.take(found.objective.argmin())
        gains, length = best.objective < state["value"], state["length"]
        return {
            "x": jnp.where(gains, best.x, state["x"]),
            "value": jnp.minimum(best.objective, state["value"]),
            "length": jnp.where(gains | ~active.any(), length, jnp.where(length > 0, -length, -length / 2)),
        }


class TwiceAround(Compass):
    def stages(self):
        return 2 * super().stages()


def test_a_users_refinement_and_a_swarm_may_each_have_several_stages():
    algorithm = js.get_algorithm("memetic", swarm={"perturbations": ["m"]}, refinement=TwiceAround(), samples=0)
    result = js.solve(js.Problem(lambda x: jnp.sum(x**2), [-3] * 3, 3), algorithm, evaluations=5000, keep_state=True)
    assert result.fun < 1e-10
    assert result.state.swarm.age > 3
    assert result.state.swarm.swarm.best.objective.max() < np.inf


def test_a_wide_refinement_takes_the_same_path_in_chunks(x64):
    around, key = context(150, -9, 9), js.key(0)

    def follow(search, steps):
        def step(state, _):
            state, x, wanted = search.stages()[0].propose(key, state, around)
            active = jnp.broadcast_to(wanted, x.shape[1:])
            found = mask(score(x, ((x - jnp.linspace(0, 2, 150)[:, None]) ** 2).sum(axis=0), x[:0], x[:0], 0.0), active)
            return search.stages()[0].accept(key, state, found, active, around), active

        first = search.start(search.init(points([0.0], x=np.zeros((150, 1))), around), jnp.zeros(150))
        return jax.lax.scan(step, first, length=steps)

    (whole, wide), (chunks, narrow) = follow(Compass(), 20), follow(InChunks(Compass()), 60)
    np.testing.assert_array_equal(chunks.inner["x"], whole["x"])
    assert (narrow.sum(), narrow.shape[1]) == (wide.sum(), 64)


def test_searches_that_agree_are_convergence(x64):
    algorithm = js.get_algorithm("memetic")
    for problem in (traced(), traced(FLAT)):
        for budget, expected in ((20, False), (4000, True)):
            states = js.solve(problem, runs=4, evaluations=budget, keep_state=True).state
            state = jax.tree.map(lambda leaf: leaf[0], states)
            assert algorithm.converged(state, driver.context_of(state, model_of(problem))) == expected


@pytest.mark.parametrize("stage", [0, 1, 2])
def test_a_state_of_format_1_keeps_its_best_its_counts_and_its_swarm(stage, x64):
    algorithm, model = js.get_algorithm("memetic"), model_of(traced())
    old = js.load_state(DATA / "states-v1" / "memetic.npz").replace(stage=stage)
    new = algorithm.migrate(old, model)
    assert_same((new.best, new.evaluations, new.swarm.swarm), (old.best, old.evaluations, old.swarm.held["swarm"]))
    assert algorithm.migrate(new, model) is new
    assert js.solve(traced(), state=old, evaluations=1000).fun == pytest.approx(1, abs=1e-9)


def test_a_state_of_format_1_that_awaits_a_value_takes_it(x64):
    old = jax.tree.map(lambda leaf: leaf[0], js.load_state(DATA / "states-v1" / "memetic.npz"))
    old = old.replace(stage=1, trial=Trial(np.ones((5, 1)), np.ones(1, bool)))
    new = js.get_algorithm("memetic").tell(old, traced(), js.Evaluation([-7.0], [[0.0, 0.0]], [[0.0]]))
    assert (new.best.objective, new.evaluations, new.stage) == (-7, 401, 0)
