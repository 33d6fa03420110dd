"""Dominance under constraints, non-dominated sorting and crowding (Deb, Pratap, Agarwal and Meyarivan 2002)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.front import pareto_better
from ...core.fusion import once, repeated
from ...core.points import Points, row_sum, take


def dominates(a: Points, b: Points) -> Array:
    """Where a violates the constraints less than b, or both are feasible and a is Pareto-better."""
    return (a.violation < b.violation) | ((a.violation == 0) & pareto_better(a.objective, b.objective))


def levels(objective: Array, among: Array, wanted: int) -> Array:
    """0 for the non-dominated of the points `among`, 1 for those that only they dominate, and so on.

    Sorting ends once `wanted` points have a level. All others get the number of points as theirs.
    """
    count = len(among)
    beats = once(pareto_better(objective[:, :, None], objective[:, None]))

    def unfinished(level: Array) -> Array:
        return (level < count).sum() < jnp.minimum(wanted, among.sum())

    def peel(number: Array, level: Array) -> Array:
        left = among & (level == count)
        return jnp.where(left & ~(beats & left[:, None]).any(axis=0) & unfinished(level), number, level)

    return repeated(peel, jnp.full(count, count, jnp.int32), unfinished, wanted)


def neighbours(objective: Array, level: Array) -> tuple[Array, Array]:
    """For each objective and point, the indices of the next lower and higher points of its level; -1 for none."""

    def along(values: Array) -> tuple[Array, Array]:
        ordered, _, index = lax.sort((level, values, jnp.arange(len(level), dtype=jnp.int32)), num_keys=2)
        joined = ordered[1:] == ordered[:-1]
        none = jnp.full(len(level), -1, jnp.int32)
        return (
            none.at[index[1:]].set(jnp.where(joined, index[:-1], -1), unique_indices=True),
            none.at[index[:-1]].set(jnp.where(joined, index[1:], -1), unique_indices=True),
        )

    return jax.vmap(along)(objective)


def ranges(objective: Array, level: Array) -> Array:
    """For each objective and point, the range of its level."""
    rows = len(level) + 1
    return take(
        (jax.ops.segment_max(objective.T, level, rows) - jax.ops.segment_min(objective.T, level, rows)).T, level
    )


def crowding(objective: Array, lower: Array, higher: Array, range_: Array) -> Array:
    """The crowding distance: the sum of the gaps between a point's `neighbours`. It is infinite at a level's ends."""
    gaps = jnp.take_along_axis(objective, higher, axis=1) - jnp.take_along_axis(objective, lower, axis=1)
    return row_sum(jnp.where((lower < 0) | (higher < 0), jnp.inf, jnp.where(gaps > 0, gaps / range_, 0)))
