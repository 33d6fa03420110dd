"""The order and the plain statistics of a sample of runs. NumPy alone, so that `jaxswarm run` starts quickly."""

import math
from typing import Any

import numpy as np

Sample = tuple[Any, Any]
"""(objective, violation), one of each per run. Lower is better, and violation is 0 for a feasible run."""


def order(sample: Sample) -> np.ndarray:
    """The runs' indices from best to worst."""
    return np.lexsort((np.asarray(sample[0]), np.asarray(sample[1])))


def describe(sample: Sample) -> dict[str, float]:
    """Best, median and worst over all runs, each with its violation; mean and deviation over the feasible ones.

    The median of an even number of runs is the mean of the middle two if both are feasible, else the worse of them.
    """
    objective, violation = (np.asarray(each, float)[order(sample)] for each in sample)
    count, feasible, found = len(objective), objective[violation == 0], {}
    for name, place in (("best", 0), ("median", count // 2), ("worst", count - 1)):
        found[name], found[f"{name}_violation"] = objective[place], violation[place]
    if found["median_violation"] == 0:
        found["median"] = np.median(objective[[(count - 1) // 2, count // 2]])
    found["mean"] = feasible.mean() if len(feasible) else math.nan
    found["std"] = feasible.std(ddof=1) if len(feasible) > 1 else math.nan
    return {name: float(value) for name, value in found.items()}


def error(fun: Any, best_known: float, maximize: bool) -> Any:
    """By how much `fun`, in the user's sign, falls short of the best-known value."""
    return best_known - fun if maximize else fun - best_known
