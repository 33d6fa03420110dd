"""Checks c01 to c28 against values from the organisers' code, and times them.

    python experiments/cec2017_values.py FOLDER

FOLDER holds the organisers' inputData, and values.jsonl: a line per point, with its "problem" number, "bound", "x",
"objective", "inequality" and "equality".
"""

import argparse
import json
import time
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np

import jaxswarm as js

TOLERANCE = 1e-9
BATCH, BATCHES = 40, 500


def worst_error(problem, records):
    """The largest relative error in any value at these points."""
    assert all((problem.upper == each["bound"]).all() and (problem.lower == -each["bound"]).all() for each in records)
    ours = np.column_stack(problem.evaluate([each["x"] for each in records]))
    theirs = np.array([[each["objective"], *each["inequality"], *each["equality"]] for each in records])
    return np.max(np.abs(ours - theirs) / np.maximum(np.abs(theirs), np.finfo(float).tiny))


def nanoseconds(problem):
    """CPU time per point, in a compiled loop over batches within a unit of the shift."""

    @jax.jit
    def repeat(problem, x):
        def nudge(_, x):
            return x + 1e-200 * jax.numpy.column_stack(problem.evaluate(x)).sum(axis=1, keepdims=True)

        return jax.lax.fori_loop(0, BATCHES, nudge, x)

    x = problem.args[0] + np.random.default_rng(0).uniform(-1, 1, (BATCH, problem.dimension))
    with jax.enable_x64(True):
        repeat(problem, x).block_until_ready()
        start = time.process_time()
        repeat(problem, x).block_until_ready()
    return (time.process_time() - start) / (BATCH * BATCHES) * 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--time", action="store_true", help="also time each problem in 30 variables")
    options = parser.parse_args()
    groups = defaultdict(list)
    for record in map(json.loads, (options.folder / "values.jsonl").read_text().splitlines()):
        groups[f"c{record['problem']:02}", len(record["x"])].append(record)
    errors = []
    for (name, dimension), records in sorted(groups.items()):
        problem = js.get_problem(name, dimension=dimension, data=options.folder)
        errors.append(worst_error(problem, records))
        cost = f"  {nanoseconds(problem):5.0f} ns per point" if options.time and dimension == 30 else ""
        print(f"{name} in {dimension:3} variables: {errors[-1]:.1e}{cost}")
    print(f"The largest relative error at {sum(map(len, groups.values()))} points is {np.max(errors):.1e}.")
    raise SystemExit(0 if np.max(errors) <= TOLERANCE else 1)


if __name__ == "__main__":
    main()
