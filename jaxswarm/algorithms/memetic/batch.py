"""One batch per step: the local search's points, and then those of the generation that still need values."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ...core.points import take
from ...core.tree import Tree
from ...parts import Context, Points, Stage
from .starts import hops

_NARROWEST = 10  # columns. Fewer make more steps, and more stay empty while a local search has the turn


class Generation(Tree):
    """Points that get their values over several steps."""

    points: Points
    wanted: Array  # those that are to be evaluated
    pending: Array  # those of them that have not been yet

    @classmethod
    def of(cls, x: Array, wanted: Array, like: Points) -> Self:
        """With as many constraints as the points `like`."""
        unknown, width = jnp.full(len(wanted), jnp.inf, float), len(wanted)
        rows = (jnp.zeros((len(each), width)) for each in (like.inequality, like.equality))
        return cls(Points(x, unknown, unknown, *rows), wanted, wanted)

    @property
    def next(self) -> Array:
        """The first pending column."""
        width = len(self.pending)
        return jnp.where(self.pending, jnp.arange(width, dtype=jnp.int32), width).min()

    def filled(self, points: Points, served: Array, offset: Array) -> Self:
        """With the values of the `served` columns of a batch, whose column 0 stands for this one's `offset`."""
        column, inside = _shifted(len(self.pending), -offset, len(served))
        arrived = inside & served[column]

        def merge(new: Array, old: Array) -> Array:
            return jnp.where(jnp.broadcast_to(arrived, old.shape), new[..., column], old) if old.size else old

        values = jax.tree.map(merge, points.replace(x=None), self.points.replace(x=None))
        return self.replace(points=values.replace(x=self.points.x), pending=self.pending & ~arrived)


class Seating(Tree):
    """Whose points a batch's columns are, between their proposal and their values."""

    local: Array  # a mask of the first columns, as many as the local search's stage has
    served: Array  # a mask of all columns: those from the generation
    offset: Array  # the generation's column, less the batch's


def seat(
    key: Array, x: Array, local: Array, generation: Generation, due: Array, context: Context
) -> tuple[Seating, Array, Array]:
    """The batch's points, and which count. `x` and `local` are the local search's points and those that it wants.

    The generation gets the other columns if it is `due`, or if none is taken. Several workers are given equal numbers
    of points: more of the generation, and hops where that runs out.
    """
    workers = context.workers
    width = round_up(max(len(local), _NARROWEST) if len(local) else len(generation.pending), workers)
    column, spare = jnp.arange(width, dtype=jnp.int32), width - len(local)

    taken = jnp.where(local, column[: len(local)] + 1, 0).max(initial=0)
    end = jnp.where(due | (taken == 0), width, round_up(taken, workers))
    offset = generation.next - taken
    source, inside = _shifted(width, offset, len(generation.pending))
    served = (column >= taken) & (column < end) & inside & generation.pending[source]

    x = jnp.where(served[None], take(generation.points.x, source), jnp.pad(x, ((0, 0), (0, spare))))
    wanted = served | jnp.pad(local, (0, spare))
    if workers > 1:
        count = wanted.sum(dtype=jnp.int32)
        extra = ~wanted & (jnp.cumsum(~wanted, dtype=jnp.int32) <= round_up(count, workers) - count)
        x, wanted = jnp.where(extra[None], hops(key, width, context), x), wanted | extra
    return Seating(local, served, offset), x, wanted


def as_mask(wanted: Array | None, width: int) -> Array:
    """What a stage wants, as one flag per column."""
    return jnp.broadcast_to(True if wanted is None else wanted, (width,))


def stage_around(inner: Any, propose: Any, accept: Any) -> Stage:
    """A stage whose two functions take `inner` first."""
    return Stage(functools.partial(propose, inner), functools.partial(accept, inner))


def columns(points: Points, start: int, stop: int) -> Points:
    return jax.tree.map(lambda leaf: leaf[..., start:stop], points)


def _shifted(count: int, offset: Array, limit: int) -> tuple[Array, Array]:
    """`count` indices from `offset` on, clipped to those below `limit`; and which needed no clipping."""
    index = jnp.arange(count, dtype=jnp.int32) + offset
    return jnp.clip(index, 0, limit - 1), (index >= 0) & (index < limit)


def round_up(count: Any, multiple: int) -> Any:
    return (count + multiple - 1) // multiple * multiple
