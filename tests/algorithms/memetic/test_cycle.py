"""The cycle of steps in which a wide batch of `memetic` changes phase together."""

import numpy as np
import pytest
from helpers import traced

import jaxswarm as js
from jaxswarm.algorithms.memetic.cycle import CYCLE
from jaxswarm.engine import request, step
from jaxswarm.parts import SQP, local
from jaxswarm.parts.local import bfgs


def test_the_cycle_serves_every_phase():
    assert {phase for phases in CYCLE for phase in phases} == set(local.state.EVERY_PHASE)


class OwnSQP(SQP):
    pass


@pytest.mark.parametrize(
    ("problem", "options", "steps"),
    [
        (traced(), {}, len(CYCLE)),
        (traced(), {"refinement": None}, 1),
        (traced(), {"refinement": OwnSQP()}, 1),
    ],
)
def test_only_a_plain_search_takes_it(problem, options, steps, x64):
    config = request.make_config(problem, js.get_algorithm("memetic", **options))
    assert len(config.algorithm.steps_in_turn(step.state_shape(config, None))) == steps


def test_with_a_gpus_few_pivots_it_finds_the_optimum_as_cheaply_and_spends_its_budget(monkeypatch):
    """g10 has six active constraints, so each programme takes several cycles. Its steps often need corrections."""

    class Uncached(js.parts.Ring):
        """A part of one's own is traced afresh, so no program without the pauses is reused."""

    monkeypatch.setattr(bfgs, "by_device", lambda cpu, accelerator: accelerator())
    monkeypatch.setattr(bfgs, "PIVOTS_PER_STEP", 2)
    problem, algorithm = js.get_problem("g10"), js.get_algorithm("memetic", swarm={"topology": Uncached()})
    marks = [500, 3000]
    result = js.solve(problem, algorithm, runs=8, batch_size=8, evaluations=3000, history=marks, keep_state=True)
    assert (result.evaluations == 3000).all() and result.feasible.all()
    np.testing.assert_allclose(result.fun, problem.best_known, atol=1e-4)
    assert np.median(result.history.fun[:, 0]) < problem.best_known + 1e-4
    portfolio = result.state.swarm
    assert (portfolio.age > 2).all() and (portfolio.allocation.searches > 2).all()
