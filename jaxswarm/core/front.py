"""The front of a run with several objectives: its feasible, non-dominated points, thinned to a fixed number.

Objectives are (objectives, points) and minimised. Thinning drops the points that add least to the dominated volume.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .fusion import once, repeated
from .points import Points, row_sum

_BLOCK = 512  # points that are compared with all others at once, which bounds the memory
_ROUNDS = 20  # of thinning. Each drops about a third of the points that are too many, and the last drops the rest


def updated(front: Points, points: Points) -> Points:
    """The front with the points taken in. Its empty places come last, with violation and objectives inf."""
    size, count = len(front.violation), len(points.violation)
    if count > max(size, _BLOCK):
        return _in_pieces(front, points, max(size, _BLOCK))
    union = joined(front, points)
    kept = thinned(union.objective, non_dominated(union.objective, union.violation == 0), size)
    front, filled = union.take(first_of(kept, size)), jnp.arange(size) < kept.sum()
    return front.replace(
        objective=jnp.where(filled[None], front.objective, jnp.inf),
        violation=jnp.where(filled, front.violation, jnp.inf),
    )


def joined(*groups: Points) -> Points:
    return once(jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=-1), *groups))


def first_of(chosen: Array, size: int) -> Array:
    """The indices of the first `size` chosen points, and then of the last point."""
    before = once(jnp.cumsum(chosen, dtype=jnp.int32))[:-1, None] <= jnp.arange(size, dtype=jnp.int32)[None]
    return before.sum(axis=0, dtype=jnp.int32)


def least(values: Array) -> Array:
    """The minimum along axis 0 of values that are not negative. A CPU compares their bits faster than the values."""
    bits = lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
    return lax.bitcast_convert_type(bits.min(axis=0), values.dtype)


def argleast(values: Array) -> Array:
    """The index of the `least` along axis 0, in single precision; the first of equals."""
    values = once(values.astype(jnp.float32))
    index = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    return jnp.where(values == once(least(values))[None], index, len(values) - 1).min(axis=0)


def pareto_better(a: Array, b: Array, or_equal: Array | bool = False) -> Array:
    """Where a is no worse than b in any objective, and better in one."""
    no_worse = functools.reduce(jnp.logical_and, [p <= q for p, q in zip(a, b)])
    return no_worse & functools.reduce(jnp.logical_or, [p < q for p, q in zip(a, b)], jnp.asarray(or_equal))


def non_dominated(objective: Array, among: Array) -> Array:
    """Which of the points `among` no other of them dominates. Of equal points, the first."""
    index = jnp.arange(len(among), dtype=jnp.int32)

    def beaten(own: Array, at: Array) -> Array:
        return (among & pareto_better(objective, own, index < at)).any()

    return once(among & ~_for_each(beaten, objective, index))


def thinned(objective: Array, among: Array, size: Any) -> Array:
    """At most `size` of the non-dominated points `among`, with the best in each objective."""
    scaled = once(_scaled(objective, among))
    extreme, index = _extremes(objective, scaled, among), jnp.arange(len(among), dtype=jnp.int32)

    def thin(round_: Array, kept: Array) -> Array:
        """Neighbours never leave in one round, since the loss of one adds to the other's worth."""
        others = once(jnp.where(kept[None], scaled, jnp.inf))
        sides = once(_for_each(functools.partial(_sides, others, index), scaled, index))
        worth = row_sum(jnp.log(jnp.clip(sides, 1e-30, 1)))
        worth = once(jnp.where(kept, jnp.where(extreme, 1, worth), jnp.inf))
        place = once(_for_each(lambda own, at: _place(worth, index, own, at), worth, index))
        waits = _for_each(functools.partial(_has_lesser_neighbour, others, place), scaled, sides, place)
        return kept & ~((place < kept.sum() - size) & (~waits | (round_ == _ROUNDS - 1)))

    return repeated(thin, among, lambda kept: kept.sum() > size, _ROUNDS)


def units(objective: Array, ideal: Array, among: Array) -> Array:
    """About how far the points `among` reach above `ideal`: a mean of roots, which a few outliers hardly move."""
    roots = jnp.sqrt(jnp.where(among[None], objective - ideal, 0)).sum(axis=1, keepdims=True)
    unit = (1.5 * roots / jnp.maximum(among.sum(), 1)) ** 2
    return once(jnp.where(unit > 0, unit, 1))


def _scaled(objective: Array, among: Array) -> Array:
    """From 0 at the best to about 1 at the worst."""
    objective = objective / 4  # so that no difference overflows
    ideal = jnp.where(among[None], objective, jnp.inf).min(axis=1, keepdims=True)
    return jnp.where(among[None], (objective - ideal) / units(objective, ideal, among), 0).astype(jnp.float32)


def _extremes(objective: Array, scaled: Array, among: Array) -> Array:
    values = jnp.where(among[None], objective, jnp.inf)
    tied = values == values.min(axis=1, keepdims=True)
    best = jnp.where(tied, row_sum(scaled)[None], jnp.inf).argmin(axis=1)
    return (best[:, None] == jnp.arange(len(among))[None]).any(axis=0)


def _gaps(others: Array, own: Array) -> tuple[list[Array], Array]:
    """How far each other point lies behind this one in each objective, and the most of those."""
    gaps = [all_ - one for all_, one in zip(others, own)]
    return gaps, functools.reduce(jnp.maximum, gaps)


def _sides(others: Array, index: Array, own: Array, at: Array) -> Array:
    """The box that only this point dominates: exact for two objectives, and an estimate for more.

    Its side in an objective reaches to the nearest point that lies behind mostly in that objective.
    """
    gaps, most = _gaps(others, own)
    return jnp.stack([least(jnp.where((gap == most) & (index != at), most, jnp.inf)) for gap in gaps])


def _has_lesser_neighbour(others: Array, places: Array, own: Array, sides: Array, place: Array) -> Array:
    gaps, most = _gaps(others, own)
    bounds_box = functools.reduce(jnp.logical_or, [(gap == most) & (most <= side) for gap, side in zip(gaps, sides)])
    return (bounds_box & (places < place)).any()


def _place(values: Array, index: Array, own: Array, at: Array) -> Array:
    """In rising order. Of equals the later comes first, so that a newcomer must be better to stay."""
    return ((values < own) | ((values == own) & (index > at))).sum(dtype=jnp.int32)


def _for_each(function: Callable[..., Array], *columns: Array) -> Array:
    """function(one point's columns), for all points."""
    if columns[0].shape[-1] <= 2 * _BLOCK:
        return jax.vmap(function, in_axes=-1, out_axes=-1)(*columns)
    return lax.map(lambda one: function(*one), [each.T for each in columns], batch_size=_BLOCK).T


def _in_pieces(front: Points, points: Points, width: int) -> Points:
    count = len(points.violation)

    def take_in(front: Points, start: Array) -> tuple[Points, None]:
        return updated(front, points.take(jnp.minimum(start + jnp.arange(width), count - 1))), None

    return lax.scan(take_in, front, jnp.arange(0, count, width))[0]
