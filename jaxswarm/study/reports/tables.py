"""The report's tables, as text."""

from collections import Counter
from typing import Any

import pandas as pd

from .. import published
from ..summary import LEVEL
from .formats import Table

_MARKS = {"win": "+", "tie": "=", "loss": "-", "": ""}
_WIDEST = 8  # algorithms that fit side by side


def _text(value: Any, form: str = "") -> str:
    return "" if pd.isna(value) else format(value, form)


def _value(row: Any, name: str) -> str:
    """An objective, in brackets if its run is infeasible."""
    text = _text(getattr(row, name), ".10g")
    return f"({text})" if getattr(row, f"{name}_violation", 0) > 0 else text


def _rate(row: Any, name: str) -> str:
    value, low, high = (getattr(row, name + end) for end in ("", "_low", "_high"))
    return "" if pd.isna(value) else f"{value:.1%} [{100 * low:.1f}, {100 * high:.1f}]"


def comparison(summary: pd.DataFrame, baseline: str) -> Table:
    problems, algorithms = list(summary["problem"].unique()), list(summary["algorithm"].unique())
    cells = {
        (r.problem, r.algorithm): f"{_value(r, 'median')} {_MARKS[r.versus_baseline]}".strip()
        for r in summary.itertuples()
    }
    counts = Counter(zip(summary["algorithm"], summary["versus_baseline"]))
    totals = [
        "baseline" if a == baseline else "/".join(str(counts[a, k]) for k in ("win", "tie", "loss")) for a in algorithms
    ]
    grid = [["problem", *algorithms], *([p, *(cells.get((p, a), "") for a in algorithms)] for p in problems)]
    grid.append(["win/tie/loss", *totals])
    if len(algorithms) > max(_WIDEST, len(problems)):
        grid = [list(row) for row in zip(["algorithm", *algorithms], *grid[1:])]
        grid = [["algorithm", *problems, "win/tie/loss"], *grid[1:]]
    note = (
        f"Median objective; in brackets if that run is infeasible. +, = and - mean better than, not told from, and "
        f"worse than {baseline}, by the rank-sum test at {LEVEL:.0%} with Holm's correction over the problems."
    )
    return Table("comparison", "Comparison", note, grid[0], grid[1:])


def final_values(summary: pd.DataFrame) -> Table:
    names = ("best", "median", "mean", "worst")
    rows = [
        [
            r.problem,
            r.algorithm,
            f"{r.feasible_runs}/{r.runs}",
            *(_value(r, name) for name in names),
            _text(r.std, ".2e"),
        ]
        for r in summary.itertuples()
    ]
    note = (
        "Best, median and worst are over all runs, with infeasible ones last and in brackets. "
        "Mean and std are over the feasible runs."
    )
    return Table("final", "Final objective", note, ["problem", "algorithm", "feasible", *names, "std"], rows, 2)


def success(summary: pd.DataFrame) -> Table:
    costs = [f"success_at_{name}" for name in ("best", "median", "worst", "mean", "std")]
    costs += ["success_performance", "expected_running_time"]
    rows = [
        [
            r.problem,
            r.algorithm,
            _rate(r, "feasible_rate"),
            _rate(r, "success_rate"),
            *(_text(getattr(r, c), ",.0f") for c in costs),
        ]
        for r in summary.itertuples()
    ]
    header = ["problem", "algorithm", "feasible", "success", "best", "median", "worst", "mean", "std", "SP", "ERT"]
    note = (
        "Rates with exact 95% intervals, then evaluations to success (feasible and within 1e-4 of the best-known "
        "value) among the successful runs, success performance, and expected running time."
    )
    return Table("success", "Feasibility and success", note, header, rows, 2)


def tests(summary: pd.DataFrame, baseline: str) -> Table:
    names = ("rank_sum_p", "rank_sum_p_holm", "signed_rank_p", "signed_rank_p_holm")
    rows = [
        [r.problem, r.algorithm, f"{r.a12:.3f}", *(f"{getattr(r, name):.2g}" for name in names)]
        for r in summary[summary["a12"].notna()].itertuples()
    ]
    header = ["problem", "algorithm", "A12", "rank-sum p", "with Holm", "signed-rank p", "with Holm"]
    return Table(
        "tests",
        "Tests",
        f"Two-sided, against {baseline}. A12 is the chance that a run beats one of those.",
        header,
        rows,
        2,
    )


def ranks(ranking: Any) -> Table:
    if ranking is None:
        return Table("ranks", "", "", [], [])
    means, test, problems = ranking
    note = (
        f"Of the median runs, over the {problems} problem(s) that all algorithms ran. Friedman's p is {test.p:.2g}, "
        f"and Nemenyi's critical difference at 5% is {test.critical_difference:.2f}."
    )
    return Table(
        "ranks", "Friedman ranks", note, ["algorithm", "mean rank"], [[a, f"{r:.2f}"] for a, r in means.items()]
    )


def beside_published(frame: pd.DataFrame) -> Table:
    names, rows = ("best", "median", "mean", "worst"), []
    for r in frame.itertuples():
        theirs = [_text(getattr(r, f"published_{name}"), ".10g") for name in names]
        rows.append([r.problem, f"{r.method}, published", *theirs, _text(r.published_feasible_rate, ".0%"), "", ""])
        if not pd.isna(r.algorithm):
            verdict = [_text(r.verdict), _text(r.p, ".2g")]
            rows.append(
                ["", f"{r.algorithm}, ours", *(_value(r, name) for name in names), f"{r.feasible_rate:.0%}", *verdict]
            )
    note = (
        "A published median is put to the precedence test, or else a published mean to Welch's t-test, "
        f"each at {published.LEVEL:.0%}. Differences below 1e-4 or the printed precision count for neither side."
    )
    header = ["problem", "method", *names, "feasible", "verdict", "p"]
    return Table("published", "Beside the published figures", note, header, rows, 2)


def cec_errors(frame: pd.DataFrame) -> Table:
    names = ("best", "median", "worst")
    rows = [
        [
            r.problem,
            r.algorithm,
            f"{r.evaluations:,}",
            *(f"{getattr(r, n):.4e} ({getattr(r, f'{n}_violated')})" for n in names),
            r.c,
            *(_text(value, ".4e") for value in (r.mean_violation, r.mean, r.std)),
        ]
        for r in frame.itertuples()
    ]
    note = (
        "Errors, with the number of violated constraints. For the median run, c counts those violated by more than "
        "1, 0.01 and 0.0001, and v is the mean violation. Mean and std are over all runs."
    )
    header = ["problem", "algorithm", "evaluations", *names, "c", "v", "mean", "std"]
    return Table("cec2006", "CEC 2006 protocol", note, header, rows, 2)


def complexity(frame: pd.DataFrame) -> Table:
    rows = [[r.algorithm, f"{r.t1:.2e}", f"{r.t2:.2e}", f"{r.overhead:.2f}"] for r in frame.itertuples()]
    note = (
        "Seconds for 10,000 bare evaluations (T1) and for one run of that many (T2), averaged over the problems, "
        "without compilation. Points are evaluated in batches here; the organisers time one at a time."
    )
    return Table("complexity", "CEC 2006 complexity", note, ["algorithm", "T1", "T2", "(T2 - T1) / T1"], rows)
