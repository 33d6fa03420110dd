"""Solves a convex quadratic programme by the dual active-set method of Goldfarb and Idnani (1983).

The solution lies exactly on its active constraints, which an equality's band needs when it is as narrow as 1e-12 of the
box. Each constraint is a *row* with two limits. Rows are elastic: one whose multiplier would exceed its penalty stays
violated, so a solution always exists. The linear algebra is left to a `Basis`.
"""

from typing import NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ...core.fusion import repeated
from .algebra import epsilon

_MOST_ENTRIES = 2  # A row that enters more often, while within its tolerance, is cycling on rounding errors.


class Rows(NamedTuple):
    """The programme minimises the quadratic plus each row's `penalty` times its distance from [low, high]."""

    low: Array
    high: Array
    penalty: Array
    tolerance: Array  # a conflict between rows that is smaller than this is put down to rounding


class Direction(NamedTuple):
    """The rates at which things fall as one row's multiplier rises, while the active rows stay at their limits."""

    point: Array  # the primal direction
    multipliers: Array  # the dual direction
    value: Array  # the rate of the row's own value; 0 if the row depends linearly on the active ones


class Basis(Protocol):
    """The rows' normals, each of unit length, and a factorisation of the `active` ones."""

    def values(self, point: Array) -> Array:
        """Return the value of each row at the point."""

    def direction(self, active: Array, row: Array) -> Direction: ...

    def pivot(self, active: Array, row: Array, direction: Direction, adds: Array, drops: Array) -> Self:
        """Add the row, whose direction is given, to the active set; or drop it; or do neither."""

    def shortest_move(self, active: Array, change: Array) -> Array:
        """Return the shortest move that changes the values of the active rows by `change`."""


B = TypeVar("B", bound=Basis)


class Iterate(NamedTuple):
    """The minimum of the quadratic under the active rows alone."""

    point: Array
    multipliers: Array  # positive at a high limit, and negative at a low one
    sides: Array  # the active set: 1 for a row at its high limit, -1 for one at its low limit, and otherwise 0


class Pivoting(NamedTuple):
    """How far the method has come."""

    iterate: Iterate
    values: Array  # those of the rows at the iterate
    row: Array  # the row that is to be brought to its limit
    entries: Array  # how often each row has entered the active set
    pivots_left: Array  # 0 once the programme is solved

    @property
    def finished(self) -> Array:
        return self.pivots_left <= 0


def solve(basis: Basis, start: Iterate, rows: Rows) -> Iterate:
    """Bring violated rows to their limits, the worst first, while each multiplier keeps its sign and its bound."""
    basis, last = lax.while_loop(
        lambda c: ~c[1].finished, lambda c: pivot(*c, rows), (basis, begin(basis, start, rows))
    )
    return refined(basis, last.iterate, rows)


def solve_within(most: int, basis: Basis, start: Iterate, rows: Rows, wanted: Array | bool = True) -> Iterate:
    """The same in at most so many pivots, so that a GPU need not wait for the host. A CPU skips it unless `wanted`."""
    first = basis, begin(basis, start, rows)
    basis, last = repeated(lambda _, c: pivot(*c, rows), first, lambda c: wanted & ~c[1].finished, most)
    return refined(basis, last.iterate, rows)


def begin(basis: Basis, start: Iterate, rows: Rows) -> Pivoting:
    count = len(rows.low)
    values, entries = basis.values(start.point), jnp.zeros(count, jnp.int32)
    row, solved = _worst_row(start, values, entries, rows)
    return Pivoting(start, values, row, entries, jnp.where(solved, 0, most_pivots(count)))


def most_pivots(rows: int) -> Array:
    return jnp.int32(6 * rows + 20)


def pivot(basis: B, s: Pivoting, rows: Rows) -> tuple[B, Pivoting]:
    """Make one change to the active set. A finished programme stays as it is."""
    (point, multipliers, sides), row, numbers = s.iterate, s.row, jnp.arange(len(rows.low), dtype=jnp.int32)
    active, entering, (side, gaps) = sides != 0, numbers == row, _gaps(s.iterate, s.values, rows)

    # Move the row's multiplier until the row reaches its limit, which is a full step, or until some multiplier reaches
    # 0 or its penalty and so blocks the step.
    direction, gap = basis.direction(active, row), gaps[row]
    rates = jnp.sign(gap) * jnp.where(entering, 1, jnp.where(active, -direction.multipliers, 0))
    ends = jnp.where(rates * side > 0, side * rows.penalty, 0)
    room = jnp.where(rates != 0, jnp.maximum((ends - multipliers) / rates, 0), jnp.inf)
    blocker = _first(room == room.min())
    full = jnp.where(direction.value > 0, jnp.abs(gap) / direction.value, jnp.inf)
    length = jnp.minimum(full, room[blocker])
    negligible = (direction.value == 0) & (ends[blocker] != 0) & (jnp.abs(gap) <= rows.tolerance[row])
    moves = ~s.finished & ~negligible & (length < jnp.inf)
    adds = moves & (full <= room[blocker])
    drops = moves & ~adds & (blocker != row)

    blocked = moves & ~adds & (numbers == blocker)
    iterate = Iterate(
        point=point - jnp.where(moves & (direction.value > 0), jnp.sign(gap) * length, 0) * direction.point,
        multipliers=jnp.where(blocked, ends, multipliers + jnp.where(moves, length * rates, 0)),
        sides=jnp.where(blocked, 0, jnp.where(adds & entering, side, sides)),
    )
    basis = basis.pivot(active, jnp.where(adds, row, blocker), direction, adds, drops)
    entries = s.entries + jnp.where(entering, jnp.where(negligible, _MOST_ENTRIES, ~drops), 0)

    # After a blocking row is dropped, the same row moves on towards its limit.
    values = basis.values(iterate.point)
    worst, solved = _worst_row(iterate, values, entries, rows)
    pivots_left = jnp.where(s.finished | (solved & ~drops), 0, s.pivots_left - 1)
    return basis, Pivoting(iterate, values, jnp.where(drops, row, worst), entries, pivots_left)


def _gaps(iterate: Iterate, values: Array, rows: Rows) -> tuple[Array, Array]:
    """Return which of its limits matters to each row, as 1 or -1, and the row's value less that limit."""
    side = jnp.where(iterate.multipliers != 0, jnp.sign(iterate.multipliers), jnp.where(values > rows.high, 1, -1))
    side = jnp.where(iterate.sides != 0, iterate.sides, side)
    return side, values - jnp.where(side > 0, rows.high, rows.low)


def _worst_row(iterate: Iterate, values: Array, entries: Array, rows: Rows) -> tuple[Array, Array]:
    """Return the inactive row with the largest error, and whether that is so small that the programme is solved.

    A row is in error if it is violated, or if it pays its penalty although it is no longer violated.
    """
    side, gaps = _gaps(iterate, values, rows)
    errors = jnp.where(iterate.multipliers == 0, side, -side) * gaps
    errors = jnp.where((iterate.sides != 0) | ((entries >= _MOST_ENTRIES) & (errors <= rows.tolerance)), 0, errors)
    return _first(errors == errors.max()), ~(errors.max() > 16 * epsilon(values) * jnp.abs(iterate.point).max())


def refined(basis: Basis, iterate: Iterate, rows: Rows) -> Iterate:
    """Put the active rows back at their limits, from which rounding errors have moved them."""
    active = iterate.sides != 0
    residuals = jnp.where(iterate.sides > 0, rows.high, rows.low) - basis.values(iterate.point)
    return iterate._replace(point=iterate.point + basis.shortest_move(active, jnp.where(active, residuals, 0)))


def _first(flags: Array) -> Array:
    """The index of the first flag that is set. With `max` before it, a CPU finds that sooner than by `argmax`."""
    return jnp.where(flags, jnp.arange(len(flags), dtype=jnp.int32), len(flags) - 1).min()
