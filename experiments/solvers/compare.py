"""`memetic` beside its ablations, two of the papers' methods and three other libraries' solvers.

    python experiments/solvers/compare.py results/solvers [--only SOLVER ...] [--problems NAME ...]

Runs stop at success, or by themselves under `patience="auto"`. Finished measurements are kept in the folder, so the
same command resumes. The defaults were tuned on seed 1000; this uses seed 0.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import peers

import jaxswarm as js

ABLATIONS: dict[str, dict[str, Any]] = {
    "no refinement": {"most": 0},
    "refinement only": {"least": 1e6, "most": 1e6},
    "no strategy": {"samples": 0},
    "no hops": {"hops": False},
    "no restarts": {"restarts": False},
    "no epsilon level": {"pace": 0},
}
UNAIDED = "patience auto"  # not told the target
BASELINES = ("pso-epc", "peso-plus")
SETS = {
    "CEC 2006": [name for name in js.list_problems("cec2006") if name not in ("g20", "g22")],
    "g22": ["g22"],
    "rugged": js.list_problems("rugged"),
    "engineering": js.list_problems("engineering"),
}
BUDGET, SHORT_BUDGET, PEER_BUDGET = 500_000, 100_000, 50_000
PEER_RUNS = {"restarted SLSQP": 4, "SciPy DE": 2, "pymoo ISRES": 1}


def target(problem: js.Problem) -> float:
    """Within 1e-4, or a relative 1e-4 for the two engineering optima that are themselves far below 1."""
    assert problem.best_known is not None
    return problem.best_known + 1e-4 * (problem.best_known if problem.name in ("tension-spring", "gear-train") else 1)


def ours(problem: js.Problem, algorithm: js.Algorithm, runs: int, budget: int, **stop: Any) -> dict[str, Any]:
    result = js.solve(problem, algorithm, runs=runs, evaluations=budget, keep_state=True, **stop)
    return {
        "evaluations": result.evaluations.tolist(),
        "solved": (result.feasible & (result.fun <= target(problem))).tolist(),
        "violation": float(result.violation.min()),
        "per step": float(result.evaluations.sum() / max(result.state.iteration.sum(), 1)),
    }


def measure(solver: str, name: str) -> dict[str, Any] | None:
    problem, rugged = js.get_problem(name), name in SETS["rugged"]
    if name == "g20":
        return ours(problem, js.get_algorithm(solver), 4, SHORT_BUDGET) if solver == "memetic" else None
    if solver in (*BASELINES, "no strategy", UNAIDED) and not rugged:
        return None
    if solver == "memetic":
        return ours(problem, js.get_algorithm(solver), 50 if rugged else 100, BUDGET, target=target(problem))
    if solver == UNAIDED:
        return ours(problem, js.get_algorithm("memetic"), 8, BUDGET, patience="auto")
    if solver in BASELINES:
        return ours(problem, js.get_algorithm(solver), 32, BUDGET, target=target(problem))
    if solver in ABLATIONS:
        return ours(problem, js.get_algorithm("memetic", **ABLATIONS[solver]), 8, SHORT_BUDGET, target=target(problem))
    return peers.measure(solver, problem, target(problem), PEER_BUDGET, PEER_RUNS[solver])


def within(cells: list[dict[str, Any]], budget: int) -> tuple[str, str]:
    """The success rate, and the geometric mean over problems of the mean evaluations; a failure counts the budget."""
    rate = np.mean([np.mean(np.array(c["solved"]) & (np.array(c["evaluations"]) <= budget)) for c in cells])
    cost = np.exp(np.mean([np.log(np.minimum(c["evaluations"], budget).mean()) for c in cells]))
    return f"{rate:.0%}", f"{cost:,.0f}"


def tables(found: dict[tuple[str, str], dict[str, Any]]) -> None:
    def cells(solver: str, names: list[str]) -> list[dict[str, Any]]:
        return [found[solver, name] for name in names] if all((solver, name) in found for name in names) else []

    def line(*values: Any) -> None:
        print("| " + " | ".join(map(str, values)) + " |")

    for title, names in SETS.items():
        for solver in ("memetic", *peers.SOLVERS):
            if each := cells(solver, names):
                line(title, solver, len(each[0]["solved"]), *within(each, PEER_BUDGET))
    print()
    for solver in ("memetic", *ABLATIONS):
        line(
            solver,
            *(", ".join(within(each, SHORT_BUDGET)) if (each := cells(solver, n)) else "" for n in SETS.values()),
        )
    print()
    for name in (name for names in SETS.values() for name in names):
        line(
            name,
            *(", ".join(within(each, BUDGET)) for s in ("memetic", UNAIDED, *BASELINES) if (each := cells(s, [name]))),
        )
    if each := cells("memetic", SETS["CEC 2006"]):
        print(
            "\nmemetic on the 22:",
            *within(each, BUDGET),
        )
    print(
        "points per step:", {name: each[0]["per step"] for name in ("g02", "g07") if (each := cells("memetic", [name]))}
    )
    print("least violation on g20:", found.get(("memetic", "g20"), {}).get("violation"))


def main() -> None:
    solvers = ["memetic", *ABLATIONS, UNAIDED, *BASELINES, *peers.SOLVERS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--only", nargs="*", choices=solvers, default=solvers)
    parser.add_argument("--problems", nargs="*", choices=js.list_problems(), metavar="NAME")
    arguments, found = parser.parse_args(), {}
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in [*(name for names in SETS.values() for name in names), "g20"]:
        for solver in solvers:
            path = arguments.out / f"{name} {solver}.json"
            wanted = solver in arguments.only and name in (arguments.problems or [name])
            if not path.exists() and wanted and (cell := measure(solver, name)):
                path.write_text(json.dumps(cell))
            if path.exists():
                found[solver, name] = json.loads(path.read_text())
    tables(found)


if __name__ == "__main__":
    main()
