"""A shrinking population is stepped in narrower arrays, and nothing but its cost shows that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same, traced

import jaxswarm as js
from jaxswarm.core.tree import resize
from jaxswarm.engine import narrowing, request
from jaxswarm.engine.runs import Runs
from jaxswarm.parts import Stage


class Dwindling(js.Algorithm):
    """Random points, one fewer in each step. It notes the width of the arrays that each step had."""

    def begin(self, key, first, context):
        return {"x": first.x, "alive": jnp.int32(self.size), "widths": jnp.zeros(self.size, jnp.int32)}

    def stages(self):
        return [Stage(self.propose, self.accept)]

    def propose(self, key, swarm, context):
        return swarm, context.sample(key, swarm["x"].shape[1]), self.in_use(swarm)

    def accept(self, key, swarm, points, active, context):
        widths = swarm["widths"].at[context.iteration].set(len(active))
        return {"x": points.x, "alive": swarm["alive"] - 1, "widths": widths}

    def in_use(self, swarm):
        return jnp.arange(swarm["x"].shape[1]) < swarm["alive"]

    def resized(self, swarm, width):
        return swarm | {"x": resize(swarm["x"], width)}


@pytest.fixture(autouse=True)
def two_widths(monkeypatch):
    monkeypatch.setattr(narrowing, "_WORK_PER_WIDTH", 1)
    monkeypatch.setattr(narrowing, "_MOST_WIDTHS", 2)


@pytest.mark.parametrize(("options", "wide_steps"), [({}, 37), ({"batch_size": 2}, 50)])
def test_a_users_algorithm_is_narrowed_as_soon_as_its_members_fit(options, wide_steps):
    """Of 50 members, 13 are left after 37 steps. A wide batch changes its width only between slices of 32 steps."""
    budget = 50 + sum(range(51))
    result = js.solve(traced(), Dwindling(), runs=2, evaluations=budget, keep_state=True, **options)
    assert_same(result.state.swarm["widths"], np.tile([50] * wide_steps + [13] * (50 - wide_steps), (2, 1)))
    assert (result.state.swarm["x"].shape, result.evaluations.tolist()) == ((2, 5, 50), [budget] * 2)


def test_a_single_run_is_narrowed_if_its_formula_is_costly(monkeypatch):
    def looping(x):
        return jax.lax.fori_loop(0, 9, lambda _, total: total + x @ x, 0.0)

    def widths(problem, **options):
        config = request.make_config(problem, "l-shade", evaluations=30_000)
        return narrowing.width_count(Runs(config, np.zeros(1), **options))

    monkeypatch.setattr(narrowing, "_WORK_PER_WIDTH", 30_000)
    assert (widths(traced()), widths(traced(), single=True)) == (2, 1)
    assert widths(js.Problem(looping, [0] * 5, 1), single=True) == 2


def test_l_shade_resumes_at_any_width_as_if_it_had_not_stopped():
    options = {"runs": 3, "evaluations": 20_000, "keep_state": True}
    whole = js.solve(traced(), "l-shade", history=[19_000], **options)
    assert np.median(whole.fun) == pytest.approx(1, abs=1e-6)
    for target in (2.0, np.median(whole.history.fun)):
        paused = js.solve(traced(), "l-shade", history=[19_000], target=target, **options)
        assert paused.evaluations.min() < 20_000
        resumed = js.solve(traced(), "l-shade", state=paused.state, target=-1, keep_state=True)
        assert_same((resumed.x, resumed.state.swarm), (whole.x, whole.state.swarm))


def test_seven_widths_compute_under_1_3_points_for_each_that_counts():
    ladder, spent, computed = np.array(narrowing.widths(540, 7)), 0, 0
    while spent < 600_000:
        alive = round(540 - 536 * spent / 600_000)
        spent, computed = spent + alive, computed + ladder[ladder >= alive].min()
    assert 1 < computed / spent < 1.3
