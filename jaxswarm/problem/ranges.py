"""Constraints in SciPy's form, low <= function(x) <= high, as inequalities and equalities."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .functions import Evaluation

_Rows = list[tuple[int, float, float]]  # one-sided constraints as (place, sign, limit): sign * values[place] - limit


def _of(rows: _Rows, values: list[float]) -> list[float]:
    """On plain numbers, since for the usual few NumPy takes ten times as long."""
    return [sign * values[place] - limit for place, sign, limit in rows]


class Range:
    """`keep` marks the rows that are never to be crossed. As in SciPy, it has no effect on an equality."""

    def __init__(
        self, function: Callable[..., Any], low: Any, high: Any, keep: Any, args: tuple[Any, ...] = ()
    ) -> None:
        self._function, self._args, self._sides = function, args, (low, high, keep)
        self._rows: dict[int, tuple[_Rows, _Rows, _Rows]] = {}  # by the number of values
        self.is_kept = bool(np.any(np.logical_and(keep, np.not_equal(low, high))))
        self.is_all_kept = bool(np.all(np.logical_and(keep, np.not_equal(low, high))))

    def kept(self, x: np.ndarray) -> list[float]:
        values, (kept, _, _) = self._at(x)
        return _of(kept, values)

    def others(self, x: np.ndarray) -> tuple[list[float], list[float]]:
        """The inequalities that are not kept, and the equalities."""
        values, (_, inequality, equality) = self._at(x)
        return _of(inequality, values), _of(equality, values)

    def _at(self, x: np.ndarray) -> tuple[list[float], tuple[_Rows, _Rows, _Rows]]:
        found = self._function(x.copy(), *self._args)
        values = [float(found)] if isinstance(found, float) else np.asarray(found, float).ravel().tolist()
        if len(values) not in self._rows:
            self._rows[len(values)] = self._split(len(values))
        return values, self._rows[len(values)]

    def _split(self, count: int) -> tuple[_Rows, _Rows, _Rows]:
        index, low, high, keep = np.broadcast_arrays(np.arange(count), *self._sides)

        def rows(below: np.ndarray, above: np.ndarray) -> _Rows:
            sides = (below, -1.0, low), (above, 1.0, high)
            return [(i, sign, sign * float(limit[i])) for own, sign, limit in sides for i in index[own].tolist()]

        equal, keep = low == high, keep.astype(bool)
        below, above = ~equal & (low > -np.inf), ~equal & (high < np.inf)
        return rows(below & keep, above & keep), rows(below & ~keep, above & ~keep), rows(equal & False, equal)


def evaluate_with_ranges(
    objective: Callable[..., Any], args: tuple[Any, ...], ranges: tuple[Range, ...], x: np.ndarray
) -> Evaluation:
    values = Evaluation(objective(x.copy(), *args), [], [])
    for each in ranges:
        if not each.is_all_kept:
            inequality, equality = each.others(x)
            values.inequality.extend(inequality)
            values.equality.extend(equality)
    return values
