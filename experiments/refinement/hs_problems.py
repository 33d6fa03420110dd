"""The constrained Hock-Schittkowski problems that optiprofiler ships, as fast functions with noise to order.

optiprofiler interprets a problem's groups and elements at every call, which takes milliseconds. Here they are run
once on symbols, and the arithmetic is kept as straight-line Python. Each is checked against the original.
"""

import importlib.util
import math
import re
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

SETTINGS = ("exact", "six digits", "four digits", "noise 1e-5")
_SPEC: Any = importlib.util.find_spec("optiprofiler")
_SOURCE = Path(_SPEC.origin).parent / "problem_libs/s2mpj/src"
_FUNCTIONS = ("exp", "log", "log10", "sqrt", "sin", "cos")


class Case(NamedTuple):
    """`values(x)` is the objective, then the inequalities (<= 0), then the equalities."""

    name: str
    values: Callable[[np.ndarray], np.ndarray]
    inequalities: int
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def violation(self, values: np.ndarray) -> float:
        split = 1 + self.inequalities
        return float(np.max(np.concatenate([values[1:split], np.abs(values[split:]), [0]])))


class Symbol:
    """A number that writes down what is done to it."""

    def __init__(self, lines: dict[str, str], formula: str) -> None:
        self.lines, self.name = lines, lines.setdefault(formula, f"t{len(lines)}")

    def apply(self, pattern: str, other: Any = 0) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        operand = other.name if isinstance(other, Symbol) else f"({float(other)!r})"
        return Symbol(self.lines, pattern.format(self.name, operand))


def _teach(method: str, pattern: str) -> None:
    setattr(Symbol, method, lambda self, *other: self.apply(pattern, *other))


for _name, _pattern in {
    "add": "{}+{}",
    "sub": "{}-{}",
    "mul": "{}*{}",
    "truediv": "{}/{}",
    "pow": "pow({},{})",
}.items():
    _teach(f"__{_name}__", _pattern)
    _teach(f"__r{_name}__", _pattern.format("{1}", "{0}"))
for _name in _FUNCTIONS:
    _teach(_name, _name + "({0})")
_teach("__neg__", "-{0}")


def _outputs(p: Any, x: np.ndarray, linear: np.ndarray) -> list[Any]:
    """The objective and the constraints of an S2MPJ problem: sums of groups, which are functions of sums."""

    def entry(table: str, index: int, default: Any) -> Any:
        rows = getattr(p, table, ())
        return default if index >= len(rows) or rows[index] is None else rows[index]

    def group(g: int) -> Any:
        inner = -np.ravel(entry("gconst", g, 0.0))[0]
        if g < len(linear):
            inner = inner + sum(x[j, 0] * linear[g, j] for j in np.flatnonzero(linear[g]))
        for place, element in enumerate(map(int, entry("grelt", g, ()))):
            value = getattr(p, p.elftype[element])(p, 1, x[np.array(p.elvar[element], int)], element)
            inner = inner + np.ravel(value)[0] * entry("grelw", g, {place: 1.0})[place]
        kind = entry("grftype", g, "TRIVIAL")
        outer = inner if kind == "TRIVIAL" else np.ravel(getattr(p, kind)(p, 1, inner, g))[0]
        return outer / (np.ravel(entry("gscale", g, 1.0))[0] or 1.0)

    objective = sum(group(int(g)) for g in getattr(p, "objgrps", ()))
    if hasattr(p, "H"):
        objective = objective + (x.T @ p.H.toarray() @ x)[0, 0] / 2
    return [objective, *(group(int(g)) for g in p.congrps)]


def _instance(name: str, symbolic: bool = False) -> Any:
    if str(_SOURCE) not in sys.path:
        sys.path.append(str(_SOURCE))
    text = (_SOURCE / "python_problems" / f"{name}.py").read_text()
    space: dict[str, Any] = {}
    exec(re.sub(r" +import numpy as np\n", "", text), space)
    problem = space[name]()
    problem.getglobs()
    if symbolic:
        space["np"] = types.SimpleNamespace(**vars(np) | {"zeros": lambda shape: np.zeros(shape, object)})
        space["to_scalar"] = lambda value: np.ravel(value)[0]
    return problem


def _fast(name: str, p: Any) -> Callable[[np.ndarray], Any]:
    linear = p.A.toarray() if hasattr(p, "A") else np.zeros((0, p.n))
    lines: dict[str, str] = {}
    try:
        symbols = np.array([[Symbol(lines, f"x[{j}]")] for j in range(p.n)])
        results = _outputs(_instance(name, symbolic=True), symbols, linear)
    except (TypeError, AttributeError):  # it branches on its variables
        return lambda x: _outputs(p, x[:, None], linear)
    returned = ",".join(each.name if isinstance(each, Symbol) else repr(float(each)) for each in results)
    needed, kept = set(re.findall(r"t\d+", returned)), []
    for formula, variable in reversed(lines.items()):  # some elements work out their derivatives unasked
        if variable in needed:
            needed.update(re.findall(r"t\d+", formula))
            kept.append(f" {variable}={formula}\n")
    body, space = "".join(reversed(kept)), dict(vars(math))
    exec(f"def f(x):\n x=x.tolist()\n{body} return [{returned}]", space)
    return space["f"]


def names() -> list[str]:
    found = [path for path in (_SOURCE / "python_problems").glob("HS*.py") if "self.congrps =" in path.read_text()]
    found = [path for path in found if path.stem != "HS25NE"]  # 99 equations in 3 variables: the peers take minutes
    return sorted((path.stem for path in found), key=lambda name: (int(re.sub(r"\D", "", name)), name))


def load(name: str) -> Case:
    p = _instance(name)
    raw, low, high = _fast(name, p), p.clower.ravel(), p.cupper.ravel()
    above, below = (np.flatnonzero((np.abs(side) < 1e19) & (low != high)) for side in (high, low))
    equal = np.flatnonzero(low == high)
    rows = np.concatenate([[0], 1 + above, 1 + below, 1 + equal])
    limits = np.concatenate([[0], high[above], low[below], low[equal]])
    signs = np.concatenate([np.ones(1 + len(above)), -np.ones(len(below)), np.ones(len(equal))])

    def values(x: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                return signs * (np.array(raw(np.asarray(x, float)), float)[rows] - limits)
        except (ArithmeticError, ValueError):
            return np.full(len(rows), np.nan)

    lower, upper = p.xlower.ravel().astype(float), p.xupper.ravel().astype(float)
    x0 = np.clip(p.x0.ravel(), lower, upper)
    near = np.clip(x0 + 0.01 * np.cos(np.arange(p.n)), lower, upper)
    objective = p.fx(near[:, None]) if len(getattr(p, "objgrps", ())) or hasattr(p, "H") else 0.0
    np.testing.assert_allclose(raw(near), np.append(objective, p.cx(near[:, None])), 1e-9, 1e-9, err_msg=name)
    return Case(name, values, len(above) + len(below), x0, lower, upper)


def observed(values: np.ndarray, setting: str, rng: np.random.Generator) -> np.ndarray:
    """What a solver is told of the true values."""
    if setting == "noise 1e-5":
        return values * (1 + 1e-5 * rng.standard_normal(len(values)))
    if setting == "exact":
        return values
    digits = 6 if setting == "six digits" else 4
    return np.array([float(f"{value:.{digits}g}") for value in values.tolist()])
