"""Answers compare.py's questions, a JSON line each, with whichever release of jaxswarm is importable."""

import hashlib
import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import jaxswarm as js

FIELDS = ("x", "fun", "violation", "inequality", "equality", "evaluations")


def about() -> dict[str, Any]:
    root = Path(js.__file__).resolve().parents[1]
    return {"version": js.__version__, "root": str(root), "algorithms": js.list_algorithms()}


def digests(problem: str, algorithm: str, **size: int) -> dict[str, str]:
    """A hash of the bytes of each of a result's arrays."""
    result = js.solve(js.get_problem(problem), algorithm, seed=0, **size)
    return {name: hashlib.sha256(np.asarray(getattr(result, name)).tobytes()).hexdigest() for name in FIELDS}


def rate(**size: int) -> float:
    """Evaluations per second of `pso` on g07."""
    problem = js.get_problem("g07")
    start = time.perf_counter()
    result = js.solve(problem, "pso", seed=0, **size)
    return int(result.evaluations.sum()) / (time.perf_counter() - start)


if __name__ == "__main__":
    for line in sys.stdin:
        question, arguments = json.loads(line)
        print(json.dumps({"about": about, "digests": digests, "rate": rate}[question](**arguments)), flush=True)
