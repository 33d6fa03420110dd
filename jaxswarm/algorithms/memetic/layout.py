"""The layout of a step's one batch: the local search's points, and then those of the generation that need values.

A generation is wider than a batch, so it waits in a queue and is evaluated over several steps.
"""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ...core.fusion import once
from ...core.points import take
from ...core.tree import Tree, where
from ...parts import Context, Points, Stage
from .starts import basin_hops

_NARROWEST = 24  # columns, a third of a generation. More would mean fewer steps, but emptier ones in a local search


class Queue(Tree):
    """Points that get their values over several steps."""

    points: Points
    wanted: Array  # those that are to be evaluated
    pending: Array  # those of them that have not been yet

    @classmethod
    def of(cls, x: Array, wanted: Array, like: Points) -> Self:
        """A queue of the points `x`, with room for as many constraints as the points `like` have."""
        unknown, width = jnp.full(len(wanted), jnp.inf, float), len(wanted)
        rows = (jnp.zeros((len(each), width)) for each in (like.inequality, like.equality))
        return cls(Points(x, unknown, unknown, *rows), wanted, wanted)

    @property
    def next(self) -> Array:
        """The first pending column."""
        width = len(self.pending)
        return jnp.where(self.pending, jnp.arange(width, dtype=jnp.int32), width).min()

    def filled(self, points: Points, served: Array, offset: Array) -> Self:
        """Takes the values of a batch's `served` columns. The batch's column 0 is the queue's column `offset`."""
        column, inside = _shifted(len(self.pending), -offset, len(served))
        return self.with_values(points.replace(x=None).take(column), inside & served[column])

    def with_values(self, points: Points, arrived: Array) -> Self:
        """Takes the values that have `arrived`, from a batch with the queue's own columns."""
        values = where(arrived, points.replace(x=None), self.points.replace(x=None))
        return self.replace(points=values.replace(x=self.points.x), pending=self.pending & ~arrived)


class BatchLayout(Tree):
    """Which search each column of a batch belongs to. It is kept from the ask to the tell."""

    local: Array  # marks the local search's points among the first columns, of which its stage has a fixed number
    served: Array  # marks the generation's points among all columns
    offset: Array  # a point's column in the generation, less its column in the batch


def lay_out(
    key: Array, x: Array, local: Array, generation: Queue, due: Array, context: Context
) -> tuple[BatchLayout, Array, Array]:
    """The layout, the batch's points, and which of them to evaluate.

    The local search asks for those of its points `x` that `local` marks. The generation fills the other columns if it
    is `due`. With several workers, the number of points is rounded up so that none is idle: with more points of the
    generation, and with basin hops where those run out.
    """
    workers = context.workers
    width = round_up(max(len(local), _NARROWEST) if len(local) else len(generation.pending), workers)
    column, spare = jnp.arange(width, dtype=jnp.int32), width - len(local)

    taken = jnp.where(local, column[: len(local)] + 1, 0).max(initial=0)
    end = jnp.where(due, width, round_up(taken, workers))
    offset = generation.next - taken
    source, inside = _shifted(width, offset, len(generation.pending))
    served = (column >= taken) & (column < end) & inside & generation.pending[source]

    x = jnp.where(served[None], take(generation.points.x, source), jnp.pad(x, ((0, 0), (0, spare))))
    wanted = served | jnp.pad(local, (0, spare))
    if workers > 1:
        count = wanted.sum(dtype=jnp.int32)
        extra = ~wanted & (jnp.cumsum(~wanted, dtype=jnp.int32) <= round_up(count, workers) - count)
        x, wanted = jnp.where(extra[None], basin_hops(key, width, context), x), wanted | extra
    return BatchLayout(local, served, offset), x, wanted


def as_mask(wanted: Array | None, width: int) -> Array:
    """Which points a stage wants evaluated, as one flag per column."""
    return jnp.broadcast_to(True if wanted is None else wanted, (width,))


def stage_around(inner: Any, propose: Any, accept: Any) -> Stage:
    """A stage whose two functions take `inner` first."""
    return Stage(functools.partial(propose, inner), functools.partial(accept, inner))


def side_by_side(*points: Array) -> Array:
    """Their columns in one array. Each is computed first, since a CPU uses no SIMD for work inside a concatenation."""
    return once(jnp.concatenate(once(points), axis=1))


def columns(points: Points, start: int, stop: int) -> Points:
    return jax.tree.map(lambda leaf: leaf[..., start:stop], points)


def _shifted(count: int, offset: Array, limit: int) -> tuple[Array, Array]:
    """`count` indices from `offset` on, clipped to the range 0 to `limit` - 1, and a mask of those that were in it."""
    index = jnp.arange(count, dtype=jnp.int32) + offset
    return jnp.clip(index, 0, limit - 1), (index >= 0) & (index < limit)


def round_up(count: Any, multiple: int) -> Any:
    return (count + multiple - 1) // multiple * multiple
