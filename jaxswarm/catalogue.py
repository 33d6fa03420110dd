"""Finds benchmark problems by name, in every package that has a `jaxswarm.problems` entry point."""

import functools
import inspect
from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any

from .core import checks
from .problem import Problem


@functools.cache
def suites() -> dict[str, dict[str, Callable[..., Problem]]]:
    """An entry point names a dict {suite: {problem: a function that builds it}}."""
    found: dict[str, dict[str, Callable[..., Problem]]] = {}
    for entry in sorted(entry_points(group="jaxswarm.problems"), key=lambda entry: entry.name != "builtin"):
        for suite, builders in entry.load().items():
            found[suite] = dict(builders) | found.get(suite, {})
    if not found:
        raise RuntimeError("No problem catalogue was found. Install jaxswarm (pip install -e .) to register its own.")
    return found


def list_problems(suite: str | None = None) -> list[str]:
    """The names of all problems, or of one suite's, such as "cec2006"."""
    chosen = suites() if suite is None else [checks.one_of("suite", suite, suites())]
    return list(dict.fromkeys(name for each in chosen for name in suites()[each]))


def get_problem(name: str, **options: Any) -> Problem:
    """A problem from the catalogue. All take `equality_tolerance=`, and scalable ones `dimension=`.

    >>> get_problem("g07").best_known
    24.30620906818
    """
    name = checks.one_of("problem", name, list_problems())
    build = next(builders[name] for builders in suites().values() if name in builders)
    valid = [*inspect.signature(build).parameters, "equality_tolerance"]
    for option in options:
        if option not in valid:
            raise checks.unknown(f"option of {name}", option, valid)
    shared = {option: options.pop(option) for option in ["equality_tolerance"] if option in options}
    return build(**options).replace(name=name, **shared)
