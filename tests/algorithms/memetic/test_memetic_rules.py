"""Each rule of the default solver: alone on made-up inputs, and then as it acts in a recorded run.

All recorded runs share one compiled program, since the options that they change are numbers in it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CONFLICT, FLAT, PLAIN, context, floats, points, traced

import jaxswarm as js
from jaxswarm.algorithms import driver
from jaxswarm.algorithms.memetic.allocation import Allocation
from jaxswarm.algorithms.memetic.evolution import EvolutionStrategy
from jaxswarm.algorithms.memetic.restarts import should_restart
from jaxswarm.algorithms.memetic.starts import basin_hops
from jaxswarm.parts import Handler, Refinement, Stage
from jaxswarm.problem import model_of

pytestmark = pytest.mark.usefixtures("x64")

STEPS, WIDTH, SIZE, SAMPLES, COST = 3000, 24, 12, 8, 6


class Visit(Refinement):
    """A local search of two steps and `COST` evaluations, all at its start; or, if it is `lucky`, at better points."""

    lucky: bool = False

    def init(self, first, context):
        return {"start": first.x[:, 0], "left": jnp.int32(0)}

    def start(self, state, x):
        return {"start": x, "left": jnp.int32(2)}

    def busy(self, state):
        return state["left"] > 0

    def stages(self):
        def ask(key, state, context):
            better = (0.9 * context.best.x).at[0].set(1.0)
            return state, jnp.tile(jnp.where(self.lucky, better, state["start"])[:, None], COST // 2), self.busy(state)

        return [Stage(ask, lambda key, state, points, active, context: state | {"left": state["left"] - active.any()})]


class Clock(Handler):
    """The feasibility rules. Its memory shows how far the swarm's schedules have run."""

    def init(self, first, context):
        return jnp.zeros(())

    def update(self, memory, best, trial, context):
        return context.progress

    def rank(self, key, memory, points, context):
        return points.rank


def memetic(lucky=False, **options):
    swarm = {"constraints": Clock()}
    return js.get_algorithm("memetic", size=SIZE, samples=SAMPLES, swarm=swarm, refinement=Visit(lucky), **options)


@jax.jit
def _begin(algorithm, problem):
    return algorithm.init(js.key(0), problem)


@jax.jit
def _record(algorithm, problem, first):
    return jax.lax.scan(lambda state, _: (algorithm.step(state, problem), state), first, length=STEPS)[1]


def run_from(state, case=PLAIN, **options):
    """The state before each step of a run."""
    return jax.device_get(_record(memetic(**options), traced(case), state))


@functools.cache
def recorded(case=PLAIN, **options):
    return run_from(jax.device_get(_begin(memetic(**options), traced(case))), case, **options)


def at(tree, step):
    return jax.tree.map(lambda leaf: leaf[step], tree)


def starts(run):
    """For each local search: the state in which it started, and its start."""
    return [
        (at(run, i), run.swarm.local["start"][i + 1]) for i in np.flatnonzero(np.diff(run.swarm.allocation.searches))
    ]


def kind_of_start(state, x):
    bests = state.swarm.swarm.best
    if (x == state.swarm.generation.points.x[:, -1]).all():
        return "sample"
    if (x == bests.x[:, np.lexsort((bests.objective, bests.violation))[0]]).all():
        return "leader"
    return {0: "elsewhere", len(x): "best"}.get((x == state.best.x).sum(), "hop")


def local_ratio(run):
    """Of local to global evaluations in the second half of the run."""
    local = COST * (run.swarm.allocation.searches[-1] - run.swarm.allocation.searches[STEPS // 2])
    return local / (run.evaluations[-1] - run.evaluations[STEPS // 2] - local)


# Starts


@pytest.mark.parametrize("hops", [True, False])
def test_local_searches_start_from_the_best_and_then_from_each_kind_of_point_in_turn(hops):
    found = starts(recorded(FLAT, hops=hops))
    kinds = np.array([kind_of_start(*each) for each in found])
    assert kinds[0] == "best"
    assert set(kinds[1::5]) == set(kinds[4::5]) == {"elsewhere"}
    assert set(kinds[2::5]) == {"sample"}
    for turn in (kinds[3::5], kinds[5::5][kinds[5::5] != "leader"]):  # a hop that moves every coordinate is not seen
        assert np.mean(turn == "hop") > 0.5 if hops else set(turn) == {"elsewhere"}
    random = np.array([x for _, x in found[1::5] + found[4::5]])
    assert random.mean() == pytest.approx(0, abs=0.2) and random.std() == pytest.approx(6 / 12**0.5, rel=0.1)


def test_each_new_leader_of_the_swarm_starts_one_local_search():
    used, taken = starts(recorded())[0][1], []
    for state, x in starts(recorded())[5::5]:
        bests = state.swarm.swarm.best
        leader = bests.x[:, np.lexsort((bests.objective, bests.violation))[0]]
        taken.append(bool(state.swarm.age > 0 and (leader != used).any()))
        assert (x == leader).all() == taken[-1]
        used = leader if taken[-1] else used
    assert set(taken) == {True, False}


def test_a_basin_hop_moves_few_or_many_coordinates_by_short_or_long_steps():
    around = context(20, -50, 50).replace(best=points([0.0], x=np.zeros((20, 1))).take(0))
    hop = jax.jit(basin_hops, static_argnums=1)
    moves = np.abs(hop(js.key(0), 2000, around))
    changed, longest = (moves > 0).sum(axis=0), moves.max(axis=0)
    assert changed.min() == 1 and changed.max() == 20
    assert changed.mean() == pytest.approx(1 + 19 * (1 - 1 / 20) / np.log(20), rel=0.1)  # a log-uniform chance
    assert np.mean(longest < 2.5) > 0.1 and np.mean(longest > 25) > 0.1

    binary = context(20, -0.5, 1.5).replace(best=around.best, discrete=np.ones((20, 1), bool))
    moves = np.asarray(hop(js.key(0), 2000, binary))
    assert np.mean(moves[moves != 0] > 0.5) == pytest.approx(0.75**2 / 2, abs=0.02)  # triangular on (-2, 2)


def test_the_first_local_search_starts_from_a_best_point_that_was_found_elsewhere():
    state = at(recorded(), 0)
    state = state.replace(best=state.best.replace(x=np.arange(5) / 2, objective=np.float64(-1)))
    np.testing.assert_array_equal(run_from(state).swarm.local["start"][1], state.best.x)


def test_points_of_the_local_search_never_enter_the_swarm():
    run = recorded(lucky=True)
    assert run.best.x[100, 0] == 1 and (run.swarm.swarm.best.x[:100, 0] != 1).all() and run.swarm.age[100] > 0


# The budget


@pytest.mark.parametrize(
    ("case", "options", "expected"),
    [
        (PLAIN, {}, 0.3),
        (PLAIN, {"least": 0.1}, 0.1),
        (PLAIN, {"least": 2.0}, 2),
        (PLAIN, {"most": 0.0}, 0),
        (FLAT, {}, 0.03),  # every search ends at the best
    ],
)
def test_local_searches_that_gain_nothing_get_the_least_share_of_the_budget(case, options, expected):
    assert local_ratio(recorded(case, restarts=False, **options)) == pytest.approx(expected, rel=0.03)


def test_the_local_search_gets_half_of_the_budget_while_the_swarm_has_no_feasible_point():
    allocation = recorded(CONFLICT).swarm.allocation
    assert allocation.ratio[allocation.agreement <= 10].min() == 1


def test_local_searches_that_keep_gaining_keep_the_largest_share_but_cannot_save_it_up():
    lucky, idle = (at(recorded(lucky=flag).swarm.allocation, slice(100)) for flag in (True, False))
    assert (lucky.ratio[5:] == 8).all() and idle.ratio[-1] < 4
    assert lucky.credit[0] == 8 * SIZE and lucky.credit.max() == 8 * SIZE
    assert lucky.search_cost.max() == COST


@pytest.mark.parametrize(
    ("before", "found", "best", "cost", "agreement", "expected"),
    [
        (10, 7, 6, 5, 3, (4, 0)),  # 3 for one evaluation beats the global search's 1 for half of one
        (10, 9, 6, 5, 3, (2 * 0.85, 0)),  # 1 does not beat 3
        (10, 6, 6, 5, 3, (4, 1)),  # a new best, on which nothing agrees yet
        (6, 9, 6, 5, 3, (2 * 0.85, 2)),
        (6, 9, 6, 90, 0, (2 * 0.85**3, 0)),  # three times as long as a usual search
        (6, 6 + 1e-7, 6, 5, 1, (2, 2)),  # the ratio waits while searches confirm the best,
        (6, 6 + 1e-7, 6, 5, 5, (2 * 0.85, 6)),  # until they agree
        (6, 6 + 1e-4, 6, 5, 1, (2 * 0.85, 0)),
        (6, 9, 6, 9000, 10, (0.3, 9)),
        (6, 6, 6, 9000, 39, (0.3 / 4, 40)),  # the lower limit shrinks with the agreement,
        (6, 6, 6, 9000, 999, (0.03, 1000)),  # to a tenth,
        (6, 9, 6, 9000, 40, (0.3 / 2, 20)),  # and one search that ends elsewhere halves that
    ],
)
def test_the_ratio_follows_the_gains_and_the_agreement_counts_searches(before, found, best, cost, agreement, expected):
    ranks = [(floats(0), floats(value)) for value in (before, found)]
    allocation = Allocation(floats(2), floats(1), *ranks, floats(cost), jnp.int32(7), jnp.int32(agreement))
    around = context().replace(best=points([best]).take(0))
    after = jax.jit(Allocation.for_next_search)(allocation, 0.3, 8.0, points([20.0]), points([30.0]), around)
    assert (after.ratio, after.agreement) == pytest.approx(expected)
    assert (after.searches, after.search_cost, after.best_before[1], after.search_best[1]) == (8, 0, best, np.inf)


@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_constant_in_the_objective_does_not_make_searches_agree(offset):
    around = context().replace(best=points([offset + 6]).take(0))
    for found, agreement in ((6, 3), (6.1, 1)):
        ranks = [(floats(0), floats(offset + value)) for value in (6, found)]
        allocation = Allocation(floats(2), floats(1), *ranks, floats(5), jnp.int32(7), jnp.int32(2))
        after = jax.jit(Allocation.for_next_search)(allocation, 0.3, 8.0, *2 * [points([offset + 20])], around)
        assert after.agreement == agreement
    first = at(recorded(), 0)
    assert first.best.objective in first.swarm.generation.points.objective  # so there is a spread from the start


@pytest.mark.parametrize("case", [PLAIN, FLAT])
def test_a_column_is_left_empty_only_while_the_local_search_has_credit_or_at_the_end_of_a_generation(case):
    run = recorded(case)
    started = np.diff(run.swarm.allocation.searches) > 0
    local = COST // 2 * (started | (run.swarm.local["left"][:-1] > 0))
    waiting, due = run.swarm.generation.pending[:-1].sum(axis=1), run.swarm.allocation.credit[:-1] <= 0
    expected = np.where(due | (local == 0), np.minimum(local + waiting, WIDTH), local)
    np.testing.assert_array_equal(np.diff(run.evaluations), expected)
    assert (due & (local > 0)).any() and (~due & (local > 0)).any()


# Restarts and convergence


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, False),
        ({"activity": 0.01}, True),
        ({"activity": 0.01, "age": 99}, False),
        ({"objective": [1, 1, 1.0005, 9]}, True),  # collapsed, at a distance of 1 from the run's best
        ({"objective": [1, 1, 1.002, 9]}, False),
        ({"x": [5, 5.04, 4.96, 9]}, True),  # gathered, and beaten
        ({"x": [5, 5.06, 4.96, 9]}, False),
        ({"x": [5, 5.04, 4.96, 9], "best": 1}, False),  # it leads the run
        ({"x": [5, 5.04, 4.96, 9], "violation": [1, 2, 3, 4]}, False),  # it may still become feasible
        ({"x": [5, 5.04, 4.96, 9], "violation": [1, 2, 3, 4], "age": 200}, True),
    ],
)
def test_a_swarm_restarts_when_it_has_stagnated_collapsed_or_been_beaten(change, expected):
    given = {"objective": [1, 2, 3, 4], "violation": [0] * 4, "x": [1, 3, 5, 7], "age": 100, "activity": 1, "best": 0}
    given |= change
    bests = points(given["objective"], given["violation"], x=[given["x"]] * 2)
    around = context(2).replace(best=points([given["best"]], [0], x=[[0], [0]]).take(0))
    assert jax.jit(should_restart)(bests, given["age"], floats(given["activity"]), around) == expected


def test_a_collapsed_swarm_starts_again_from_random_points_unless_told_not_to():
    run = recorded(FLAT).swarm  # on which every swarm has collapsed from the start
    assert run.age.max() == 99 and (np.diff(run.age) < 0).sum() > 5
    for step in np.flatnonzero(np.diff(run.age) < 0)[:5] + 1:
        born = step + np.argmax(run.age[step:] > 0)
        np.testing.assert_array_equal(run.swarm.best.x[born], run.generation.points.x[step, :, :SIZE])
        assert not np.isin(run.swarm.best.x[born], run.swarm.best.x[step]).any()
    assert (np.diff(recorded(FLAT, restarts=False).swarm.age) >= 0).all()


def test_a_stagnant_swarm_restarts_in_a_run():
    run = recorded(restarts=False)
    state = at(run, np.argmax(run.swarm.age == 100))
    state = state.replace(best=state.best.replace(objective=np.float64(99)))  # so that the swarm is not beaten
    lively, stagnant = (
        run_from(state.replace(swarm=state.swarm.replace(activity=np.float64(activity)))).swarm.age
        for activity in (1, -1)
    )
    assert lively[lively != 100][0] == 101 and stagnant[stagnant != 100][0] == 0


def test_the_activity_averages_the_changes_of_personal_bests():
    run = recorded().swarm
    changes = (np.diff(run.swarm.best.objective, axis=0) != 0).sum(axis=1)
    moved = (np.diff(run.age) > 0) & (run.age[:-1] > 0)
    np.testing.assert_allclose(run.activity[1:][moved], (0.99 * run.activity[:-1] + 0.01 * changes)[moved])
    assert changes[moved].any() and (run.activity[run.age == 1] == 1).all()


def test_the_swarms_schedules_follow_its_age_at_the_given_pace():
    run = recorded(FLAT, pace=10.0).swarm
    np.testing.assert_allclose(run.swarm.memory[run.age > 0], np.minimum((run.age[run.age > 0] - 1) / 50, 1))


def test_the_evolution_strategy_learns_and_restarts_ever_more_slowly_when_it_stagnates():
    learning, flat = recorded().swarm.evolution, recorded(FLAT).swarm.evolution
    assert np.abs(learning.mean - [1, 0, 0, 0, 0]).max(axis=1).min() < 1e-3
    assert flat.stagnation[flat.stagnation < np.inf].max() == 50 + 20 * 5
    np.testing.assert_allclose(np.unique(flat.step_rate)[::-1], [0.75, 0.45, 0.27, 0.162, 0.15])


def test_the_evolution_strategy_keeps_changing_an_integer():
    mixed = context(2, -5.5, 5.5).replace(discrete=np.array([[True], [False]]))
    narrow = EvolutionStrategy.initial(2, 200).replace(matrix=1e-9 * jnp.eye(2), stagnation=floats(0))
    moved = np.abs(jax.jit(EvolutionStrategy.ask)(narrow, js.key(0), mixed)[1]) > 0.5
    assert 0.05 < moved[0].mean() < 0.3 and not moved[1].any()


@pytest.mark.parametrize(
    ("agreement", "improved_at", "evaluations", "expected"),
    [
        (4, 100, 200, False),
        (5, 100, 200, True),
        (0, 100, 100 + 100 * 5 * 72 - 1, False),
        (0, 100, 100 + 100 * 5 * 72, True),
        (0, 50_000, 99_999, False),
        (0, 50_000, 100_000, True),
    ],
)
def test_a_run_has_converged_when_searches_agree_or_its_best_stood_still(agreement, improved_at, evaluations, expected):
    state = at(recorded(), 0).replace(improved_at=np.int32(improved_at), evaluations=np.int32(evaluations))
    state = state.replace(swarm=state.swarm.replace(allocation=state.swarm.allocation.replace(agreement=agreement)))
    assert js.get_algorithm("memetic").converged(state, driver.context_of(state, model_of(traced()))) == expected
