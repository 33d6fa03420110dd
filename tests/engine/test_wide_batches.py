"""The compiled loop as a GPU takes it. It runs here on the CPU, and is lowered for CUDA as `make gpu-counts` does."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, traced
from jax.extend.core import jaxprs_in_params
from samples import noisy
from typer.testing import CliRunner

import jaxswarm as js
from jaxswarm.cli import app, check
from jaxswarm.core import compiling, fusion, points, state
from jaxswarm.engine import compiled_loop, planning, request, scheduler, step
from jaxswarm.engine.runs import Runs
from jaxswarm.study.running import blocks, cluster


@pytest.fixture(autouse=True)
def one_step_per_pass(monkeypatch):
    """So that an exported loop holds one cycle, which for most methods is one step."""
    monkeypatch.setattr(compiled_loop, "cycles_per_pass", lambda config: 1)


def planned(problem, algorithm, runs, instances=None, **options):
    config = request.make_config(problem, algorithm, **options)
    return Runs(config, np.arange(runs, dtype=np.uint32), instances).traced()


def slice_arguments(config):
    states = jax.tree.map(lambda a: jax.ShapeDtypeStruct((64, *a.shape), a.dtype), step.state_shape(config, None))
    return config, states, None, np.int32(0)


def for_cuda(function, arguments):
    """Its exported text, and its jaxpr."""
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*structure.unflatten(leaves))))
    with fusion.target("gpu"):
        return jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module(), flat.trace(*leaves).jaxpr.jaxpr


def waits(jaxpr):
    """The loops and branches that a GPU would ask the host about. A choice by platform is made when compiling."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        if equation.primitive.name in ("while", "cond") and not equation.params.get("branches_platforms"):
            yield equation.primitive.name
        for each in jaxprs_in_params(equation.params):
            yield from waits(each)


def test_the_whole_loop_exports_for_cuda_and_no_method_waits_for_the_host(name, x64):
    config = planned(traced(), name, 64, evaluations=99, target=0, history=5).config

    def whole(config, numbers):
        return compiled_loop.fixed_steps(config, compiled_loop.begin(config, numbers, numbers < 64, None), None, 0)

    with jax.numpy_rank_promotion("raise"):
        text, jaxpr = for_cuda(whole, (config, np.zeros(64, np.uint32)))
    assert not any(word in text for word in ("custom_call", "stablehlo.send", "stablehlo.outfeed"))
    assert "stablehlo.while" in text
    cycle = len(config.algorithm.steps_in_turn(step.state_shape(config, None)))
    (loop,) = [each for each in jaxpr.eqns if each.params.get("length") == compiled_loop.STEPS / cycle]
    assert not list(waits(loop.params["jaxpr"]))


@pytest.mark.parametrize("name", [name for name in js.list_algorithms() if js.get_algorithm(name).multi_objective])
def test_no_method_for_several_objectives_waits_for_the_host(name, x64):
    config = planned(js.get_problem("bnh"), name, 64).config
    with fusion.target("gpu"):
        jaxpr = jax.make_jaxpr(compiled_loop.fixed_steps)(*slice_arguments(config))
    assert not list(waits(jaxpr))


@pytest.mark.parametrize("problem", [noisy(), js.Problem(lambda x: x @ x, [0] * 130, 1)], ids=["noisy", "large"])
def test_nor_does_the_default_with_noise_or_many_variables(problem, x64):
    with fusion.target("gpu"):
        jaxpr = jax.make_jaxpr(compiled_loop.fixed_steps)(*slice_arguments(planned(problem, "memetic", 64).config))
    assert not list(waits(jaxpr))


def test_a_gpu_gets_few_barriers_and_gathers_a_donated_state_and_no_cpu_options(x64):
    text, _ = for_cuda(compiled_loop.fixed_steps, slice_arguments(planned(traced(), "pso", 64).config))
    assert (
        text.count("stablehlo.optimization_barrier") <= 6
    )  # around the problem's own arithmetic, which must round alike
    assert text.count('"stablehlo.gather"') <= 5  # the best point's fields
    assert compiled_loop.STEPS >= 16
    assert compiling.options_for("gpu") == compiling.options_for("tpu") == {}
    loop = compiled_loop.CompiledLoop(planned(traced(), "pso", 256), (256,), jax.devices()[0], wide=True)
    memory = loop.advance.flat.memory_analysis()
    assert memory.alias_size_in_bytes > 0.95 * memory.argument_size_in_bytes


def test_a_gpus_form_of_each_helper_gives_the_cpus_values(x64, monkeypatch):
    def helpers(objective, violation, x, active, filled):
        found = state.mask(points.Points(x, objective, violation, x[:1], x[:0]), active)
        at = jnp.array([1, 2, 3, 30, 31, 55, 70, *range(100, 160)], jnp.int32)
        history = state.Checkpoints(at, filled, None)
        noted = state._note(history, found.take(jnp.int32(0)), found, active, jnp.where(filled, at[filled - 1], 0))
        squares = fusion.product(jnp.round(9 * x), jnp.round(5 * x).T)
        return points.argbest(found.rank), noted, squares

    rng = np.random.default_rng(0)
    cases = rng.integers(0, 9, (2, 40, 50)).astype(float), rng.random((40, 3, 50)), rng.random((40, 50)) < 0.8
    arguments = *cases[0], *cases[1:], rng.integers(0, 68, 40, np.int32)
    expected = jax.jit(jax.vmap(helpers))(*arguments)
    for module in (fusion, points, state):
        monkeypatch.setattr(module, "by_device", lambda *arguments, cpu, accelerator: accelerator(*arguments))
    assert_same(jax.jit(jax.vmap(helpers))(*arguments), expected)


def test_a_wide_batch_makes_the_same_searches_and_drops_stopped_runs(monkeypatch):
    """The two forms may round differently, which in these short searches changes a comparison in few runs, if any."""
    options, widths, usual = (
        {"runs": 250, "evaluations": 20_000, "target": 1.001},
        [],
        compiled_loop.CompiledLoop.slice_for,
    )
    expected = js.solve(traced(), "pso", **options)

    def noting(loop, states, instances):
        widths.append(len(states.evaluations))
        return usual(loop, states, instances)

    monkeypatch.setattr(compiled_loop.CompiledLoop, "slice_for", noting)
    found = js.solve(traced(), "pso", batch_size=256, **options)
    assert widths == [256, 64]
    assert (found.status == "target").all()
    assert np.mean((found.evaluations == expected.evaluations) & np.isclose(found.x, expected.x).all(axis=1)) > 0.95


def test_a_batch_that_runs_out_of_memory_is_halved(monkeypatch):
    tried, usual = [], compiled_loop.CompiledLoop.open

    def cramped(loop, rows):
        tried.append((loop.width, rows.stop - rows.start))
        if loop.width > 256:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9GiB")
        return usual(loop, rows)

    expected = js.solve(traced(), "pso", runs=500, evaluations=500, batch_size=256)
    monkeypatch.setattr(compiled_loop.CompiledLoop, "open", cramped)
    found = js.solve(traced(), "pso", runs=500, evaluations=500, batch_size=512)
    assert tried == [(512, 500), (256, 256), (256, 244)]
    assert_same(found.x, expected.x)


def test_ctrl_c_during_a_slice_whose_state_was_donated_gives_the_result_so_far():
    def interrupt(share):
        if share > 0:
            raise KeyboardInterrupt  # not the signal itself, which a shell may have told the tests to ignore

    with pytest.raises(KeyboardInterrupt) as stop:
        js.solve(traced(), "pso", runs=256, evaluations=2 * 10**9, batch_size=256, progress=interrupt)
    assert (stop.value.result.evaluations > 50).all()


def test_the_batch_is_sized_from_the_memory_plan(x64, monkeypatch):
    """The plan here is made up: 1 MB of temporaries for each run, which no count of the state would show."""
    monkeypatch.setattr(planning, "CompiledLoop", lambda runs, shape, device, wide: shape[0])
    monkeypatch.setattr(planning, "planned_bytes", lambda width: width * 2**20)

    def widest(gigabytes, runs):
        device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": gigabytes * 2**30})
        return planning.widest(planned(traced(), "pso", 1), runs, device)

    assert widest(16, 1024) == 1024
    assert 0.6 * 16 * 1024 < widest(16, 10**7) == 4 * widest(4, 10**7) < 16 * 1024


def test_runs_are_shared_evenly_over_devices():
    assert [rows.stop - rows.start for rows in scheduler.shares(10_000, (2048,), 8)] == [1250] * 8
    rng = np.random.default_rng(0)
    for total, groups, width, workers in rng.integers(1, [3000, 9, 40, 9], (200, 4)).tolist():
        shares = scheduler.shares(total, (groups, width), workers)
        assert [run for rows in shares for run in range(total)[rows]] == list(range(total))
        assert all(0 < rows.stop - rows.start <= groups * width for rows in shares)


def test_a_grids_cells_share_one_batch(tmp_path, monkeypatch):
    batches, together = [], blocks.compute_together
    monkeypatch.setattr(
        blocks, "compute_together", lambda s, parts, p: batches.append(len(parts)) or together(s, parts, p)
    )
    grid = {"pso": {"inertia": [0.5, 0.6, 0.7], "social": [1.0, 1.5]}}
    study = js.study.Study({"p": traced()}, grid, runs=5, evaluations=900, batch_size=64)
    runs = pd.DataFrame(js.study.run(study, tmp_path).runs(algorithm="pso (inertia=0.6, social=1.0)"))
    expected = js.solve(traced(), js.get_algorithm("pso", inertia=0.6, social=1.0), runs=5, evaluations=900)
    assert batches == [6]
    np.testing.assert_allclose(np.stack(runs["x"]), expected.x, atol=1e-9)


@pytest.mark.parametrize(
    ("visible", "tasks", "local", "more", "expected"),
    [
        ("0,1,2,3", "1(x4)", 0, {}, [0, 1, 2, 3]),
        ("0,1,2,3", "4(x4)", 2, {}, [2]),
        ("0,1,2,3", "4,2", 1, {"SLURM_NODEID": "1"}, [1, 3]),
        ("0", "4", 3, {}, [0]),
        ("0,1", "2", 1, {"SLURM_GPUS_PER_TASK": "2"}, [0, 1]),
        ("", "2", 1, {}, None),
    ],
)
def test_a_slurm_task_takes_its_share_of_the_gpus(visible, tasks, local, more, expected):
    environment = {"CUDA_VISIBLE_DEVICES": visible, "SLURM_STEP_TASKS_PER_NODE": tasks, "SLURM_LOCALID": str(local)}
    assert cluster.slurm_devices(environment | more) == expected


def test_float32_matrix_products_keep_their_precision():
    problem = js.Problem(lambda x: (np.eye(2, dtype="f") @ x).sum(), [0, 0], 1)
    assert "HIGHEST" in str(js.problem.model_of(problem).trace().program.jaxpr)


def test_check_says_why_there_is_no_gpu(monkeypatch):
    for name in ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES"):
        monkeypatch.delenv(name, raising=False)
    volta, jaxlib = [["Tesla V100", "7.0", "550.54", "16384 MiB"]], jax.lib.__version__
    assert "no NVIDIA GPU" in check.why_no_gpu([], {})
    assert "no CUDA plug-in" in check.why_no_gpu(volta, {})
    assert "same version" in check.why_no_gpu(volta, {"12": "0.1"})
    assert "needs compute capability 7.5" in check.why_no_gpu(volta, {"13": jaxlib})
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setattr(check, "_RATE_RUNS", 16)
    done = CliRunner().invoke(app, ["check"])
    assert done.exit_code == 0
    assert all(
        words in done.stdout for words in ("found no GPU: JAX_PLATFORMS=cpu", "agrees", "evaluations per second")
    )
