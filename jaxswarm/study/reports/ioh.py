"""Exports a study in IOHprofiler's format, for IOHanalyzer and iohinspector."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...core.files import write_atomically
from .. import summary
from ..identity import digest
from ..results import Results, load

INFEASIBLE = 1e100  # the format has no constraints, and its readers want finite values


def export_ioh(results: Results | str | os.PathLike[str], out: str | os.PathLike[str] | None = None) -> Path:
    """Write a folder per algorithm under `out` (ioh/ in the study's folder by default), and return `out`.

    Each run has a row per checkpoint, the first at evaluation 1. `raw_y` is the error, or the objective in the
    minimised sign where no best value is known; it is 1e100 while the run is infeasible.
    """
    results = load(results)
    out, numbers = (
        results.folder / "ioh" if out is None else Path(out),
        {p: n for n, p in enumerate(results.problems, 1)},
    )
    if not numbers:
        raise ValueError(f"{results.folder} holds no runs yet.")
    for (problem, algorithm), cell in results._cells.items():
        folder = out / f"{re.sub('[^A-Za-z0-9]+', '-', algorithm).strip('-')[:40]}-{digest(algorithm)[:8]}".lstrip("-")
        data = f"data_f{numbers[problem]}/IOHprofiler_f{numbers[problem]}_DIM{cell['dimension']}.dat"
        (folder / data).parent.mkdir(parents=True, exist_ok=True)
        text, runs = _runs(results, cell)
        write_atomically(folder / data, text.encode())
        index = {
            "version": "0.3.18",
            "suite": "jaxswarm",
            "function_id": numbers[problem],
            "function_name": problem,
            "maximization": False,
            "algorithm": {"name": algorithm, "info": "jaxswarm"},
            "attributes": ["evaluations", "raw_y"],
            "scenarios": [{"dimension": cell["dimension"], "path": data, "runs": runs}],
        }
        write_atomically(folder / f"IOHprofiler_f{numbers[problem]}.json", json.dumps(index).encode())
    return out


def _runs(results: Results, cell: dict[str, Any]) -> tuple[str, list[dict[str, Any]]]:
    pair, at = (cell["problem"], cell["algorithm"]), np.array(cell["settings"]["checkpoints"])
    frame, finals = results._read("checkpoints", *pair, ("fun", "error", "feasible")), results.runs(*pair)
    values = frame["error"].fillna(summary.sign(cell) * frame["fun"]).where(frame["feasible"], INFEASIBLE)
    lines, runs = [], []
    for y, final in zip(values.to_numpy().reshape(-1, len(at)), finals.itertuples()):
        rows = [*zip(at[at < final.evaluations].tolist(), y.tolist()), (final.evaluations, float(y[-1]))]
        lines += ["evaluations raw_y", *(f"{count} {value!r}" for count, value in rows)]
        best = {"evals": next(count for count, value in rows if value == y[-1]), "y": y[-1], "x": final.x.tolist()}
        runs.append({"instance": 1, "evals": final.evaluations, "best": best})
    return "\n".join([*lines, ""]), runs
