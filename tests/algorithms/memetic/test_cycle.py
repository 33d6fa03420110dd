"""The cycle of steps in which a wide batch of `memetic` changes phase together."""

from collections import OrderedDict

import numpy as np
import pytest
from helpers import traced

import jaxswarm as js
from jaxswarm.algorithms.memetic.cycle import CYCLE
from jaxswarm.core import compiling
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
    monkeypatch.setenv("JAXSWARM_CACHE", "off")
    monkeypatch.setattr(compiling, "_programs", OrderedDict())
    monkeypatch.setattr(bfgs, "by_device", lambda cpu, accelerator: accelerator())
    monkeypatch.setattr(bfgs, "PIVOTS_PER_STEP", 2)
    problem, options = js.get_problem("g10"), {"runs": 8, "batch_size": 8, "evaluations": 20_000}
    early = js.solve(problem, target=problem.best_known + 1e-4, **options)
    assert (early.status == "target").all() and np.median(early.evaluations) < 500
    whole = js.solve(problem, **options)
    assert (whole.evaluations == 20_000).all() and whole.feasible.all()
    np.testing.assert_allclose(whole.fun, problem.best_known, atol=1e-4)
