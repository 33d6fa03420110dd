"""Computes one block of a cell's runs, as the rows to store."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from ..core import samples
from ..engine import request, scheduler
from ..problem import model_of
from ..result import SUCCESS_TOLERANCE, History, Result, summarise
from ..solver import execute
from . import arrow
from .spec import Cell, Study

_BLOCK_EVALUATIONS = 2**27  # seconds of work on a cheap problem: that much is lost to a kill at most
_BLOCK_VALUES = 2**23


def block_size(study: Study, cell: Cell) -> int:
    if study.block_runs is not None:
        return study.block_runs
    if model_of(cell.problem).functions.host:
        return 8
    by_work, by_memory = _BLOCK_EVALUATIONS // cell.evaluations, _BLOCK_VALUES // len(cell.checkpoints)
    return max(16, min(max(by_work, 32), by_memory // (2 * cell.problem.dimension), 8192) // 32 * 32)


def compute(study: Study, cell: Cell, runs: range, progress: Callable[[float], Any]) -> dict[str, pa.Table]:
    problem, target = cell.problem, None
    if problem.best_known is not None:
        target = problem.best_known + (-SUCCESS_TOLERANCE if problem.maximize else SUCCESS_TOLERANCE)
    with jax.enable_x64(study.dtype == "float64"):
        limits = {"evaluations": cell.evaluations, "target": target, "history": cell.checkpoints}
        job = request.make_job(problem, cell.algorithm, seed=study.seed, kind=study.generator, **limits)
        job = job.replace(limits=job.limits.replace(halt=np.bool_(study.stop_at_success)))
        final = execute(scheduler.Request(job, np.array(runs, np.uint32), progress))
    result = summarise(final, problem, "time", keep_state=False)
    assert result.history is not None
    numbers, marks, reached = np.array(runs), np.array(cell.checkpoints), np.asarray(final.reached_at, np.int64)
    x = model_of(problem).variables.layout.fold("x", result.x)
    ends = {
        "success_at": arrow.array(reached, valid=reached != 0),
        "status": arrow.array(result.status),
        "x": arrow.rows(x),
    }
    return {
        "runs": arrow.table(_columns(cell, numbers, result.evaluations, result) | ends),
        "checkpoints": arrow.table(
            _columns(cell, numbers.repeat(len(marks)), np.tile(marks, len(runs)), result.history)
        ),
    }


def _columns(cell: Cell, run: np.ndarray, evaluations: np.ndarray, best: Result | History) -> dict[str, Any]:
    problem, fun = cell.problem, best.fun.astype(float)
    known = np.nan if problem.best_known is None else problem.best_known
    # CEC 2006 counts an equality outside its band in full, without subtracting the tolerance.
    bands = np.where(np.abs(best.equality) <= problem.equality_tolerance, 0, np.abs(best.equality))
    excess = np.concatenate([np.maximum(best.inequality, 0), bands], axis=-1).astype(float)
    excess[np.isnan(excess)] = np.inf
    mean = np.where(np.isinf(best.violation), np.inf, excess.sum(axis=-1) / max(1, excess.shape[-1]))
    levels = {"violated": 0, "violated_1": 1, "violated_0_01": 0.01, "violated_0_0001": 0.0001}
    figures = {
        "fun": fun,
        "error": samples.error(fun, known, problem.maximize),
        "feasible": best.feasible,
        "violation": best.violation.astype(float),
        "mean_violation": mean,
    } | {name: (excess > level).sum(axis=-1, dtype=np.int32) for name, level in levels.items()}
    labels = {
        "problem": arrow.repeat(cell.problem_label, len(run)),
        "algorithm": arrow.repeat(cell.algorithm_label, len(run)),
    }
    counts = {"run": run.astype(np.int64), "evaluations": evaluations.astype(np.int64)}
    return labels | {name: arrow.array(values.ravel()) for name, values in (counts | figures).items()}
