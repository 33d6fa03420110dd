"""Bridges from SciPy, pymoo and pygmo. Their functions run on the host, so they need not be traceable."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import optimize

from .asktell import AskTell
from .core import checks
from .problem import Problem
from .problem.functions import Evaluation

__all__ = ["from_pygmo", "from_pymoo", "scipy_method"]

_Range = tuple[Callable[[np.ndarray], Any], Any, Any]  # a function, and the bounds on its values
_STATUS = {"infeasible": 2, "undefined": 3, "unbounded": 4}
_OPTIONS = ("algorithm", "evaluations", "maxfev", "seed", "target", "patience", "integrality", "equality_tolerance")


def _box(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    if isinstance(bounds, optimize.Bounds):
        sides = [np.asarray(side, float) for side in (bounds.lb, bounds.ub)]
        lower, upper = (np.full(size, side.item()) if side.size == 1 else side for side in sides)
    else:
        lower, upper = np.array([(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds], float).T
    if len(lower) != size:
        raise ValueError(f"x0 has {size} variables, but bounds has {len(lower)}.")
    return lower, upper


def _as_range(constraint: Any) -> _Range:
    if isinstance(constraint, optimize.LinearConstraint):
        return lambda x: constraint.A @ x, constraint.lb, constraint.ub
    if isinstance(constraint, optimize.NonlinearConstraint):
        return constraint.fun, constraint.lb, constraint.ub
    if isinstance(constraint, optimize.Bounds):
        return lambda x: x, constraint.lb, constraint.ub
    if not isinstance(constraint, Mapping) or not callable(constraint.get("fun")):
        raise TypeError(
            f"A constraint must be a LinearConstraint, NonlinearConstraint or dict with a 'fun', not {constraint!r}."
        )
    kind = checks.one_of("constraint type", constraint.get("type"), ("eq", "ineq"))
    return lambda x: constraint["fun"](x, *constraint.get("args", ())), 0, 0 if kind == "eq" else np.inf  # fun >= 0


def _split(ranges: Sequence[_Range], x: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    inequality, equality = [], []
    for function, low, high in ranges:
        values, low, high = np.broadcast_arrays(np.ravel(np.asarray(function(x.copy()), float)), low, high)
        equal = low == high
        below, above = ~equal & (low > -np.inf), ~equal & (high < np.inf)
        inequality += [low[below] - values[below], values[above] - high[above]]
        equality.append(values[equal] - low[equal])
    return inequality, equality


def scipy_method(
    fun: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> optimize.OptimizeResult:
    """A method for `scipy.optimize.minimize(..., method=jaxswarm.interop.scipy_method)`.

    Its `options` are `algorithm`, `evaluations` (or `maxfev`; 20,000 by default), `seed`, `target`, `patience`,
    `integrality` and `equality_tolerance` (or minimize's `tol`). Derivatives are ignored. `callback` is given the best
    so far whenever it changes, and may raise StopIteration. `success` means that a feasible point was found,
    and that the objective is not unbounded.
    """
    if options.get("tol") is not None:
        options.setdefault("equality_tolerance", options["tol"])
    for name in options.keys() - {*_OPTIONS, "jac", "hess", "hessp", "tol", "disp"}:  # SciPy asks methods to bear these
        warnings.warn(str(checks.unknown("option", name, _OPTIONS)), optimize.OptimizeWarning, stacklevel=3)
    listed = constraints if isinstance(constraints, list | tuple) else [] if constraints is None else [constraints]
    ranges, (lower, upper) = [_as_range(each) for each in listed], _box(bounds, len(x0))
    whole = np.broadcast_to(options.get("integrality", False), len(x0)).astype(bool)
    problem = Problem(
        lambda x: Evaluation(fun(x.copy(), *args), *_split(ranges, x)),
        lower,
        upper,
        x0=np.where(whole, np.round(x0), x0),
        integer=whole,
        equality_tolerance=options.get("equality_tolerance", 1e-4),
        host=True,
    )
    settings = {name: options[name] for name in ("algorithm", "seed", "target", "patience") if name in options}
    search = AskTell(problem, evaluations=options.get("evaluations", options.get("maxfev", 20_000)), **settings)
    stopped, seen = False, None
    while not (search.done or stopped):
        search.tell(*problem.evaluate(search.ask()))
        if callback is not None and seen != (seen := int(search.state.improved_at)):
            stopped = _notify(callback, _as_scipy(search))
    result = _as_scipy(search)
    if stopped:
        result.update(success=False, status=99, message="`callback` raised `StopIteration`.")
    return result


def _notify(callback: Callable[..., Any], result: optimize.OptimizeResult) -> bool:
    try:
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            callback(intermediate_result=result)
        else:
            callback(result.x)
    except StopIteration:
        return True
    return False


def _as_scipy(search: AskTell) -> optimize.OptimizeResult:
    found = search.result()
    return optimize.OptimizeResult(
        x=found.x,
        fun=float(found.fun),
        success=bool(found.feasible) and found.status != "unbounded",
        status=_STATUS.get(str(found.status), 0),
        message=found.message,
        nfev=int(found.evaluations),
        nit=int(search.state.iteration),
        maxcv=float(np.concatenate([found.inequality, np.abs(found.equality)]).max(initial=0)),
    )


def _one_objective(count: int) -> None:
    if count != 1:
        raise ValueError(f"jaxswarm optimises one objective, but this problem has {count}.")


def from_pymoo(problem: Any, **options: Any) -> Problem:
    """A pymoo problem with array variables. `options` go to `Problem`."""
    _one_objective(problem.n_obj)
    if getattr(problem, "vars", None) is not None or problem.n_var < 1:
        raise ValueError("from_pymoo needs an array of n_var variables. Write mixed variables as a jaxswarm.Problem.")
    whole = problem.vtype is not None and np.dtype(problem.vtype).kind in "iub"

    def evaluate(x: np.ndarray) -> Evaluation:
        values = problem.evaluate(
            x.astype(problem.vtype) if whole else x, return_as_dictionary=True, return_values_of=["F", "G", "H"]
        )
        return Evaluation(
            values["F"], values["G"] if problem.n_ieq_constr else None, values["H"] if problem.n_eq_constr else None
        )

    defaults = {"name": problem.name(), "integer": whole}
    lower = np.full(problem.n_var, -np.inf) if problem.xl is None else problem.xl
    return Problem(evaluate, lower, problem.xu, host=True, vectorized=True, **defaults | options)


def from_pygmo(problem: Any, **options: Any) -> Problem:
    """A pygmo problem, or a user-defined one. `options` go to `Problem`.

    Its own equality tolerances are taken; pygmo's default of 0 becomes the least of the others, or 1e-4.
    """
    import pygmo

    problem = problem if isinstance(problem, pygmo.problem) else pygmo.problem(problem)
    _one_objective(problem.get_nobj())
    equalities, size = problem.get_nec(), problem.get_nx()

    def evaluate(x: np.ndarray) -> Evaluation:
        fitness = problem.fitness(x)
        return Evaluation(fitness[0], fitness[1 + equalities :], fitness[1 : 1 + equalities])

    defaults = {"name": problem.get_name(), "integer": np.arange(size) >= size - problem.get_nix()}
    given = problem.c_tol[:equalities]
    tolerances = np.where(given > 0, given, min(given[given > 0], default=1e-4))
    defaults["equality_tolerance"] = tolerances if len(set(tolerances)) > 1 else min(tolerances, default=1e-4)
    return Problem(evaluate, *problem.get_bounds(), host=True, **defaults | options)
