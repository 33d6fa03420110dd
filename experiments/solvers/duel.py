"""`memetic`'s median run beside a rival's, on each CEC 2017 problem in 30 variables.

    python experiments/solvers/duel.py results/cec2017 rival.csv [--method RDEx]

The folder is that of experiments/cec2017.toml. The file has a row per run, with the columns problem, method, fun and
mean_violation.
"""

import argparse
from collections import Counter

import pandas as pd

import jaxswarm as js

TIE = 1e-6  # absolute, or relative beyond 1


def median(runs: pd.DataFrame) -> tuple[float, float]:
    middle = runs.sort_values(["mean_violation", "fun"]).iloc[len(runs) // 2]
    return middle["mean_violation"], middle["fun"]


def verdict(ours: tuple[float, float], theirs: tuple[float, float]) -> str:
    """A feasible run beats any other. Then the violation decides, and then the objective."""
    if (ours[0] == 0) != (theirs[0] == 0):
        return "win" if ours[0] == 0 else "loss"
    for a, b in zip(ours, theirs):
        if abs(a - b) > TIE * max(1, abs(b)):
            return "win" if a < b else "loss"
    return "tie"


def shown(run: tuple[float, float]) -> str:
    return f"{run[1]:.7g}" if run[0] == 0 else f"{run[1]:.3g} at a violation of {run[0]:.7g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("rival")
    parser.add_argument("--method", default="RDEx")
    arguments, tally = parser.parse_args(), Counter[str]()
    runs, rival = js.study.load(arguments.folder).runs(), pd.read_csv(arguments.rival)
    runs = runs[(runs["algorithm"] == "memetic") & (runs["x"].map(len) == 30)]
    for label, own in runs.groupby("problem", observed=True):
        name = label[:3]
        pair = median(own), median(rival[(rival["problem"] == name) & (rival["method"] == arguments.method)])
        tally[verdict(*pair)] += 1
        print(f"| {name} | {own['feasible'].sum()} of {len(own)} | {' | '.join(map(shown, pair))} | {verdict(*pair)} |")
    print(dict(tally))


if __name__ == "__main__":
    main()
