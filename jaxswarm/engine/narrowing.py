"""Steps a shrinking population in narrower arrays, so that little is computed for the members that have left.

An algorithm takes part by defining `in_use` and `resized`. Each width is compiled, so there are only a few. Between
slices the states have their full width, and so nothing outside the compiled loop knows of this.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..algorithms import Algorithm
from ..core.state import State
from ..core.tree import where
from .runs import Runs

_MOST_WIDTHS = 7  # with which a linearly shrinking population computes under 1.3 points for each that counts
_WORK_PER_WIDTH = 100_000  # evaluations times variables in a run; k widths need k squared times as much
_USUAL_RUNS = 25  # which share the cost of compiling. A single run of a cheap formula bears it alone

Slice = Callable[[State, Callable[[State], Any]], tuple[State, Any]]
"""(states, a test of whether they still belong at their width) -> (the states some steps later, anything else)."""


def width_count(runs: Runs) -> int:
    """How many widths repay their compilation. Like a run's numbers, it does not depend on the number of runs."""
    config = runs.config
    if type(config.algorithm).resized is Algorithm.resized:
        return 1
    work = int(np.max((runs.states or config).limits.horizon)) * config.model.dimension
    if runs.single and not config.model.trace().costly:
        work //= _USUAL_RUNS
    return min(max(round(math.sqrt(work / _WORK_PER_WIDTH)), 1), _MOST_WIDTHS)


def widths(full: int, count: int) -> list[int]:
    """From the widest down. They fall as squares do, which wastes the least on a population that shrinks linearly."""
    return sorted({math.ceil(full * (level / count) ** 2) for level in range(1, count + 1)}, reverse=True)


def at_narrowest(algorithm: Algorithm, count: int, take_slice: Slice, states: State) -> tuple[State, Any]:
    """A slice at the least of `count` widths that holds every running population. States have one run axis or none."""
    if count == 1:
        return take_slice(states, lambda states: True)
    each_run = jax.vmap if states.evaluations.ndim else lambda function: function

    def needed(states: State) -> Array:
        mask = each_run(algorithm.in_use)(states.swarm) & ~states.done[..., None]
        return jnp.where(mask, jnp.arange(mask.shape[-1], dtype=jnp.int32) + 1, 0).max()

    def resized(states: State, width: int) -> State:
        return states.replace(swarm=each_run(lambda swarm: algorithm.resized(swarm, width))(states.swarm))

    def at(width: int, following: int, states: State) -> tuple[State, Any]:
        stepped, rest = take_slice(resized(states, width), lambda states: needed(states) > following)
        stepped = resized(stepped, ladder[0])
        return stepped.replace(swarm=each_run(where)(states.done, states.swarm, stepped.swarm)), rest

    ladder = widths(jax.eval_shape(each_run(algorithm.in_use), states.swarm).shape[-1], count)
    branches = [functools.partial(at, *pair) for pair in zip(ladder, [*ladder[1:], -1])]
    return lax.switch((needed(states) <= np.array(ladder[1:])).sum(), branches, states)
