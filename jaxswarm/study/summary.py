"""The figures of a report, as data frames."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core import checks
from . import published, statistics

if TYPE_CHECKING:
    from .results import Results

LEVEL = 0.05
CEC_CHECKPOINTS = (5_000, 50_000, 500_000)
_FINAL = ("run", "fun", "error", "feasible", "mean_violation", "evaluations", "success_at")
_COUNTS = ("violated", "violated_1", "violated_0_01", "violated_0_0001")
_TESTS = ("a12", "rank_sum_p", "rank_sum_p_holm", "signed_rank_p", "signed_rank_p_holm")


def sign(entry: dict[str, Any]) -> int:
    return -1 if entry["settings"]["problem"]["maximize"] else 1


def sample(frame: pd.DataFrame, entry: dict[str, Any]) -> statistics.Sample:
    """Runs in CEC 2006's order: infeasible ones go by their mean violation."""
    violation = np.maximum(frame["mean_violation"].to_numpy(), np.finfo(float).tiny)
    return sign(entry) * frame["fun"].to_numpy(), np.where(frame["feasible"], 0, violation)


def _rounding(results: "Results") -> float:
    return max(statistics.ROUNDING[entry["settings"]["dtype"]] for entry in results._cells.values())


def _row(frame: pd.DataFrame, entry: dict[str, Any]) -> dict[str, Any]:
    runs, feasible, known = len(frame), int(frame["feasible"].sum()), entry["settings"]["problem"]["best_known"]
    row: dict[str, Any] = {"problem": entry["problem"], "algorithm": entry["algorithm"], "runs": runs}
    row |= {"evaluations": entry["settings"]["evaluations"], "feasible_runs": feasible}
    found = statistics.describe(sample(frame, entry))
    row |= {name: sign(entry) * found[name] for name in ("best", "median", "mean", "worst")} | {"std": found["std"]}
    row |= {name: value for name, value in found.items() if name.endswith("violation")}
    row["best_known"] = np.nan if known is None else known
    row["median_error"] = sign(entry) * (row["median"] - row["best_known"])
    times = frame["success_at"].dropna()
    for name, count in (("feasible_rate", feasible), ("success_rate", len(times))):
        row |= dict(zip((name, f"{name}_low", f"{name}_high"), statistics.rate(count, runs)))
    costs = statistics.running_times(frame["success_at"], frame["evaluations"])
    row |= dict(zip(("success_performance", "expected_running_time"), costs))
    spent = zip(
        ("best", "median", "worst", "mean", "std"),
        (times.min(), times.median(), times.max(), times.mean(), times.std()),
    )
    row |= {f"success_at_{name}": float(value) for name, value in spent}
    if known is None:  # success has no meaning
        row |= {name: np.nan for name in row if name.startswith(("success", "expected"))}
    return row


def summarise(results: "Results") -> pd.DataFrame:
    """Each algorithm's tests against the baseline, over all problems, are one family for Holm's correction."""
    if not results._cells:
        raise ValueError(f"{results.folder} holds no runs yet. {' '.join(results.warnings[:1])}")
    baseline, rows, rounding = results.manifest["baseline"], [], _rounding(results)
    base: dict[str, Any] = {}
    for (problem, algorithm), entry in results._cells.items():
        frame = results._read("runs", problem, algorithm, _FINAL)
        rows.append(_row(frame, entry) | dict.fromkeys(_TESTS, np.nan))
        if algorithm != baseline and (problem, baseline) in results._cells:
            if problem not in base:
                base = {problem: results._read("runs", problem, baseline, _FINAL)}
            # The runs that both have come first, so that the signed-rank test pairs equal run numbers.
            both = [
                a.iloc[np.argsort(~a["run"].isin(b["run"]), kind="stable")]
                for a, b in ((frame, base[problem]), (base[problem], frame))
            ]
            rows[-1] |= statistics.compare(sample(both[0], entry), sample(both[1], entry), rounding)._asdict()
    table = pd.DataFrame(rows)
    tested = table["a12"].notna()
    for test in ("rank_sum_p", "signed_rank_p") if tested.any() else ():
        table[f"{test}_holm"] = table[tested].groupby("algorithm")[test].transform(statistics.holm)
    differs = table["rank_sum_p_holm"] < LEVEL
    table["versus_baseline"] = np.select([~tested, ~differs, table["a12"] > 0.5], ["", "tie", "win"], "loss")
    return table


def ranking(results: "Results", summary: pd.DataFrame) -> tuple[pd.Series, statistics.Friedman, int] | None:
    """Friedman ranks of the median runs, over the problems that every algorithm ran; and the number of those."""
    algorithms, samples = results.algorithms, []
    for problem, rows in summary.groupby("problem", sort=False):
        if len(rows) == len(algorithms):
            rows = rows.set_index("algorithm").loc[algorithms]
            samples.append((sign(results._cells[problem, algorithms[0]]) * rows["median"], rows["median_violation"]))
    if not samples or len(algorithms) < 2:
        return None
    test = statistics.friedman(samples, _rounding(results))
    return pd.Series(test.ranks, algorithms).sort_values(kind="stable"), test, len(samples)


def cec_errors(results: "Results") -> pd.DataFrame:
    """CEC 2006's table of errors at 5,000, 50,000 and 500,000 evaluations. Mean and deviation are over all runs."""
    rows = []
    for (problem, algorithm), entry in results._cells.items():
        marks = [at for at in CEC_CHECKPOINTS if at in entry["settings"]["checkpoints"]]
        if entry["settings"]["problem"]["best_known"] is None or not marks:
            continue
        frame = results._read(
            "checkpoints", problem, algorithm, ("evaluations", "fun", "error", "feasible", "mean_violation", *_COUNTS)
        )
        for at in marks:
            runs = frame[frame["evaluations"] == at]
            order = statistics.order(sample(runs, entry))
            row = {"problem": problem, "algorithm": algorithm, "evaluations": at}
            chosen = {
                name: runs.iloc[order[i]] for name, i in (("best", 0), ("median", len(order) // 2), ("worst", -1))
            }
            for name, run in chosen.items():
                row |= {name: run["error"], f"{name}_violated": int(run["violated"])}
            row |= {"c": ", ".join(str(int(chosen["median"][name])) for name in _COUNTS[1:])}
            with np.errstate(invalid="ignore"):
                moments = {"mean": runs["error"].mean(), "std": runs["error"].std()}
            rows.append(row | {"mean_violation": chosen["median"]["mean_violation"]} | moments)
    return pd.DataFrame(rows)


def cec_complexity(results: "Results") -> pd.DataFrame:
    timed = [{"algorithm": e["algorithm"], **e["complexity"]} for e in results._cells.values() if "complexity" in e]
    if not timed:
        return pd.DataFrame()
    table = pd.DataFrame(timed).groupby("algorithm", sort=False, as_index=False).mean()
    return table.assign(overhead=(table["t2"] - table["t1"]) / table["t1"])


def beside_published(results: "Results", summary: pd.DataFrame) -> pd.DataFrame:
    """Our figures beside the published ones; then the published methods that the study did not run."""
    figures = {(checks.spelling(row["problem"]), row["method"]): row for row in results.manifest["published"]}
    rows, used = [], set()
    for ours in summary.to_dict("records") if figures else ():
        entry = results._cells[ours["problem"], ours["algorithm"]]
        if theirs := figures.get(key := (checks.spelling(ours["problem"]), entry["published_as"])):
            used.add(key)
            frame = results._read("runs", ours["problem"], ours["algorithm"], ("fun", "feasible"))
            verdict = published.judge(frame["fun"].to_numpy(), frame["feasible"].to_numpy(), theirs, sign(entry))
            rows.append(
                {name: ours[name] for name in ("problem", "algorithm", "runs", *published.FIGURES, "median_violation")}
                | _quoted(theirs)
                | verdict
            )
    studied = {checks.spelling(problem) for problem in results.problems}
    rows += [
        {"problem": row["problem"]} | _quoted(row)
        for key, row in figures.items()
        if key not in used and key[0] in studied
    ]
    columns = ["problem", "algorithm", "method", "runs", "median_violation"]
    columns += [each for name in published.FIGURES for each in (name, f"published_{name}")]
    return pd.DataFrame(rows, columns=[*columns, "test", "p", "verdict", "within_worst", "source"])


def _quoted(row: dict[str, str]) -> dict[str, Any]:
    figures = {f"published_{name}": float(row[name] or "nan") for name in published.FIGURES}
    return {"method": row["method"], "source": row["source"]} | figures
