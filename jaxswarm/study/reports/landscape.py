"""A picture of a swarm over a two-variable problem."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import stats

from ...core.state import State
from ...parts import Swarm
from ...problem import Problem, model_of
from ...result import Result


def _particles(inner: Any) -> Swarm:
    for node in jax.tree.leaves(inner, is_leaf=lambda node: isinstance(node, Swarm)):
        if isinstance(node, Swarm):
            return node
    raise ValueError("This state holds no particles. It must come from a swarm algorithm, with keep_state=True.")


def swarm(problem: Problem, state: State, window: Any = None, resolution: int = 300) -> Figure:
    """One run's particles over the objective's contours. The feasible region is green, and equalities are lines.

    `window` is ((left, right), (bottom, top)); the whole box by default. The picture evaluates resolution^2 points.
    """
    if problem.dimension != 2:
        raise ValueError(f"A picture needs a problem of 2 variables, not {problem.dimension}.")
    if not isinstance(state, State) or np.ndim(state.evaluations):
        raise ValueError("A picture needs the state of one run, such as solve(..., keep_state=True).state.")
    variables, particles = model_of(problem).variables, _particles(state.swarm)
    window = np.stack([variables.lower, variables.upper], axis=1) if window is None else np.asarray(window, float)
    grid = np.stack(np.meshgrid(*(np.linspace(low, high, resolution) for low, high in window)))
    inside = np.clip(grid.reshape(2, -1).T, variables.lower, variables.upper)
    legal = inside if variables.listed is not None else variables.decode(inside.T, np).T
    values = problem.evaluate(variables.layout.unfold(legal), jax.random.key(0))

    figure = Figure((6.4, 5.6), layout="constrained")
    axes, shape = figure.add_subplot(), grid[0].shape
    heights = stats.rankdata(values.objective, nan_policy="omit").reshape(shape)  # contours of equal area
    axes.contour(*grid, heights, 15, colors="0.7", linewidths=0.6)
    worst = np.nan_to_num(values.inequality, nan=np.inf).max(axis=1, initial=-np.inf)
    worst = np.clip(np.where(np.isfinite(values.objective), worst, np.inf), -1e9, 1e9).reshape(shape)
    axes.contourf(*grid, worst, [-2e9, 0], colors=["tab:green"], alpha=0.3)
    for equality in values.equality.T:
        axes.contour(*grid, equality.reshape(shape), [0], colors="darkgreen")
    for z, label, marker in ((particles.x, "particles", "."), (particles.best.x, "personal bests", "+")):
        axes.plot(*variables.decode(np.asarray(z), np), marker, label=label)
    axes.plot(*variables.layout.fold("x", Result.from_state(state, problem).x), "r*", markersize=12, label="best")
    region = Patch(color="tab:green", alpha=0.3, label="inequalities met")
    figure.legend(
        handles=[*axes.get_legend_handles_labels()[0], region], loc="outside lower center", ncols=4, frameon=False
    )
    axes.set(xlim=window[0], ylim=window[1])
    axes.set_xlabel(variables.layout.names()[0], parse_math=False)
    axes.set_ylabel(variables.layout.names()[1], parse_math=False)
    axes.set_title(f"{problem.name or 'The swarm'} after {int(state.evaluations):,} evaluations", parse_math=False)
    return figure
