"""Counts what each algorithm would launch, write, wait for and allocate on a GPU. Nothing runs, so nothing is timed.

    make gpu-counts
    python experiments/gpu/counts.py [--algorithms pso memetic] [--cards A100] [--only steps studies records memory]

It exits with 1 if a limit is passed.
"""

import argparse
import dataclasses
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import compiled
import jax
import jax.numpy as jnp
import numpy as np

import jaxswarm as js
from jaxswarm.engine import compiled_loop, planning, request, step
from jaxswarm.engine.compiled_loop import CompiledLoop
from jaxswarm.engine.recording import Recording
from jaxswarm.engine.runs import Runs

sys.path.append(str(Path(__file__).parents[1] / "speed"))

RUNS = 16_384
SEVERAL_OBJECTIVES = "mw3"  # in place of g07
LAUNCHES = {"pso": 16, "pso-epc": 26, "memetic": 60, "srpso": 149, "sres": 149}  # per step on the A100
BYTES = {"pso": 18_000}  # written per run and step
PAPERS = ("pso", "pso-epc", "peso", "peso-plus", "global-worst", "srpso", "sres", "depso", "de")
MOST_WAITS = 1 / 16  # per step
CARD_BYTES = 12 * 2**30
JAX_SHARE = 0.75  # of a card's memory, by default


def planned_runs(problem: js.Problem, algorithm: Any, runs: int, instances: Any = None, **options: Any) -> Runs:
    config = request.make_config(problem, algorithm, evaluations=200_000, **options)
    return Runs(config, np.arange(runs, dtype=np.uint32), instances).traced()


def own(name: str, device: Any, record: Any = None, **options: Any) -> dict[str, float]:
    problem = js.get_problem(SEVERAL_OBJECTIVES if js.get_algorithm(name).multi_objective else "g07")
    planned = dataclasses.replace(planned_runs(problem, name, RUNS, **options), record=Recording.of(record))
    if planned.record is not None:
        planned.part(slice(0, 1)).ready_to_record()  # which finds a sample's size
    # With states to go on from, the first step is not compiled.
    states = jax.tree.map(lambda leaf: np.zeros((1, *leaf.shape), leaf.dtype), step.state_shape(planned.config, None))
    program = CompiledLoop(dataclasses.replace(planned, states=states), (RUNS,), device, wide=True).advance
    cycle = len(planned.config.algorithm.steps_in_turn(states))
    in_a_pass = 1 if record else compiled_loop.cycles_per_pass(planned.config) * cycle
    return figures(np.array(compiled.step(program.flat.as_text())) / in_a_pass, 1 / compiled_loop.STEPS, program.flat)


def peer(name: str, device: Any) -> dict[str, float]:
    import contenders

    one = contenders.ONE_RUN[name](contenders.Case("g07", RUNS, 200_000))
    sharding = jax.sharding.SingleDeviceSharding(device)
    keys = jax.ShapeDtypeStruct((RUNS,), jax.random.key(0).dtype, sharding=sharding)
    executable = jax.jit(jax.vmap(one)).lower(keys).compile()
    return figures(np.array(compiled.step(executable.as_text())), 0, executable)


def figures(counts: np.ndarray, looks: float, executable: Any) -> dict[str, float]:
    launches, written, waits, inner = counts
    memory = planning.memory_of(executable) / RUNS
    return {"launches": launches, "bytes": written / RUNS, "waits": waits + looks, "per wait": inner, "memory": memory}


def show(label: str, row: dict[str, float]) -> None:
    cells = (f"{name} {value:,.0f}" if value >= 100 else f"{name} {value:.3g}" for name, value in row.items())
    print(f"  {label:<34}" + ", ".join(cells), flush=True)


def steps(cards: list[str], names: list[str]) -> Iterator[str]:
    for card in cards:
        print(f"{card}, {RUNS:,} runs on g07: per step, with bytes and memory per run")
        device = compiled.device(card)
        for name in [*names, "textbook", "evosax"]:
            show(name, row := own(name, device) if name in names else peer(name, device))
            if card == "A100" and row["launches"] > LAUNCHES.get(name, np.inf):
                yield f"{name} makes {row['launches']:g} launches per step; the limit is {LAUNCHES[name]}"
            if card == "A100" and row["bytes"] > BYTES.get(name, np.inf):
                yield f"{name} writes {row['bytes']:,.0f} bytes per run and step; the limit is {BYTES[name]:,}"
            if name in names and row["waits"] > MOST_WAITS:
                yield f"{name} waits for the host {row['waits']:g} times per step"


def studies(cards: list[str], names: list[str]) -> Iterator[str]:
    print(f"{cards[0]}, with a study's checkpoints and target")
    marks = js.study.Study("g07", "pso").cells[0].checkpoints
    for name in (name for name in names if name in PAPERS):
        show(name, row := own(name, compiled.device(cards[0]), history=marks, target=24.3063))
        if row["waits"] > MOST_WAITS:
            yield f"{name} waits for the host {row['waits']:g} times per step of a study"


def records(cards: list[str], names: list[str]) -> Iterator[str]:
    print(f"{cards[0]}, with a record of the diversity and the feasible share in every step")
    for name in (name for name in names if name in ("pso", "peso")):
        show(name, row := own(name, compiled.device(cards[0]), record=["diversity", "feasible_share"]))
        if row["waits"] > MOST_WAITS:
            yield f"{name} waits for the host {row['waits']:g} times per recorded step"


def memory(cards: list[str], names: list[str]) -> Iterator[str]:
    print("RTX 3060, 12 GiB: the batch that is chosen, and its planned memory")
    rng, box, device = np.random.default_rng(0), (-np.ones(10), 1), compiled.device("RTX 3060")
    fit = js.Problem(lambda x, data: jnp.sum((data @ x) ** 2), *box, args=np.zeros((10_000, 10)))
    lookup = js.Problem(lambda x, data: jnp.sum((data[:10, :10] @ x) ** 2), *box, args=rng.random((1000, 1000)))
    shared = js.Problem(lambda x, data: jnp.sum(x**2) * jnp.tanh(data).mean(), *box, args=rng.random((1000, 1000)))
    cases = {
        "memetic, a shared 8 MB matrix": planned_runs(lookup, "memetic", 2048),
        "pso, 800 kB of instances per run": planned_runs(
            fit, "pso", 20_000, np.broadcast_to(0.0, (20_000, 10_000, 10))
        ),
        "srpso, 400 particles": planned_runs(js.get_problem("g07"), js.get_algorithm("srpso", size=400), 100_000),
        "pso, work that x has no part in": planned_runs(shared, "pso", 100_000),
    }
    for label, case in cases.items():
        width = planning.widest(case, len(case), device, int(JAX_SHARE * CARD_BYTES))
        planned = planning.planned_bytes(CompiledLoop(case, (width,), device, wide=True))
        show(label, {"runs": len(case), "batch": width, "GiB": planned / 2**30})
        if planned > JAX_SHARE * CARD_BYTES:
            yield f"{label}: {planned / 2**30:.1f} GiB does not fit"


if __name__ == "__main__":
    parts = {"steps": steps, "studies": studies, "records": records, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--algorithms", nargs="+", choices=js.list_algorithms(), default=js.list_algorithms())
    parser.add_argument("--cards", nargs="+", choices=compiled.CARDS, default=compiled.CARDS)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    os.environ["JAXSWARM_CACHE"] = "off"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    passed = [limit for part in arguments.only for limit in parts[part](arguments.cards, arguments.algorithms)]
    sys.exit("\n".join(["Limits passed:", *passed]) if passed else 0)
