"""Published figures, and whether our runs can be told from them."""

import csv
import io
import math
from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from ..core import checks
from ..result import SUCCESS_TOLERANCE
from .text import read_text

FIGURES = ("best", "median", "mean", "worst", "std", "feasible_rate", "success_rate")
COLUMNS = ("problem", "method", "runs", *FIGURES, "source")
LEVEL = 0.01  # of each single comparison with a published figure


def read_published(path: Path) -> tuple[dict[str, str], ...]:
    """Rows of a CSV file. Figures stay text, because their last digit says how exact they are."""
    text = read_text(path, "file of published figures")
    lines = [
        (n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(" \t,;") and not line.startswith("#")
    ]
    delimiter = max(",;\t", key=lines[0][1].count) if lines else ","
    reader = csv.reader(io.StringIO("\n".join(line for _, line in lines)), delimiter=delimiter, skipinitialspace=True)
    header = [name.strip() and checks.one_of(f"column in {path.name}:", name, COLUMNS) for name in next(reader, [])]
    if not {"problem", "method"} <= set(header) or len(set(filter(None, header))) < len(list(filter(None, header))):
        raise ValueError(f"{path} needs a header with the columns problem and method, and no column twice.")
    rows: dict[tuple[str, str], dict[str, str]] = {}
    for cells in reader:
        place = f"{path}, line {lines[reader.line_num - 1][0]}"
        if any(cell.strip() for name, cell in zip([*header, *[""] * len(cells)], cells) if not name):
            raise ValueError(f"{place}: a value has no column in the header.")
        row = dict.fromkeys(COLUMNS, "") | {name: cell.strip() for name, cell in zip(header, cells) if name}
        for name in ("runs", *FIGURES):
            row[name] = _figure(place, name, row[name])
        if rows.setdefault((checks.spelling(row["problem"]), row["method"]), row) is not row:
            raise ValueError(f"{place}: {row['method']} on {row['problem']} appears twice.")
    return tuple(rows.values())


def _figure(place: str, name: str, text: str) -> str:
    text = "" if text.upper() in ("NA", "N/A", "-") else text.replace("\u2212", "-")
    try:
        if not text or (Decimal(text).is_finite() and (name != "runs" or Decimal(text) >= 1)):
            return text
    except InvalidOperation:
        pass
    raise ValueError(f"{place}: {name} is {text!r}. Write a plain number with a decimal point, or leave it empty.")


def _slack(figure: str) -> float:
    """The success tolerance, or half the last printed decimal if that is more. A whole number is taken as exact."""
    exponent = int(Decimal(figure).as_tuple().exponent)
    return max(SUCCESS_TOLERANCE, 0.5 * 10.0**exponent if exponent < 0 else 0)


def judge(fun: np.ndarray, feasible: np.ndarray, row: Mapping[str, str], sign: float = 1) -> dict[str, Any]:
    """Compare our runs with a published row. `sign` is -1 for maximisation.

    A published median is put to the precedence test: if both samples share a distribution, the number of our runs
    that beat the median of theirs is beta-binomial. A published mean, of feasible runs, is put to Welch's t-test; if
    the paper gives no deviation, ours stands for both. Differences within `_slack` count for neither side.
    """
    ours, theirs = np.where(feasible, sign * fun, np.inf), int(float(row["runs"] or 30))
    if row["feasible_rate"] and float(row["feasible_rate"]) == 0:
        return {"test": "feasibility", "verdict": "better" if feasible.mean() > 0.5 else "match"}
    found: dict[str, Any] = {}
    if row["worst"]:
        found["within_worst"] = bool(np.median(ours) <= sign * float(row["worst"]) + SUCCESS_TOLERANCE)
    if row["median"]:
        median, slack = sign * float(row["median"]), _slack(row["median"])
        law = stats.betabinom(len(ours), (theirs + 1) / 2, (theirs + 1) / 2)
        tails = law.sf(np.sum(ours < median - slack) - 1), law.cdf(np.sum(ours <= median + slack))
        found["test"] = "precedence"
    elif row["mean"] and feasible.sum() > 1:
        values = ours[feasible]
        gap, spread = values.mean() - sign * float(row["mean"]), values.std(ddof=1)
        gap = math.copysign(max(abs(gap) - _slack(row["mean"]), 0), gap)
        sides = gap, max(spread, 1e-100), len(values), 0, float(row["std"] or spread), max(theirs, 2)
        lower = stats.ttest_ind_from_stats(*sides, equal_var=False, alternative="less").pvalue
        tails, found["test"] = (lower, 1 - lower) if gap else (1, 1), "welch"
    else:
        return found | ({"test": "feasibility", "verdict": "worse"} if row["mean"] and not feasible.any() else {})
    p = min(1.0, 2 * float(np.nan_to_num(min(tails))))
    return found | {"p": p, "verdict": "match" if p >= LEVEL else "better" if tails[0] < tails[1] else "worse"}
