"""Solves a large quadratic programme from an earlier active set, given as the `sides` of a `qp.Iterate`.

It drops rows from that set until every multiplier is within its range, and then it pivots.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.tree import where
from . import qp
from .gram_basis import GramBasis, empty, factorised

_SETTLED = -1


class Programme(NamedTuple):
    """A quadratic programme in the form that `gram_basis` describes."""

    normals: Array
    terms: Array
    signs: Array
    gradient: Array
    rows: qp.Rows

    def solve(self, sides: Array) -> qp.Iterate:
        def attempt(s: tuple[GramBasis, qp.Iterate, Array]) -> tuple[GramBasis, qp.Iterate, Array]:
            return self._attempt(s[0], s[1].sides, s[2])

        blank = qp.Iterate(self.gradient, jnp.zeros(len(sides)), sides)
        first = empty(self.normals, self.terms, self.signs), blank, jnp.int32(0)
        basis, start, _ = lax.while_loop(lambda s: s[2] != _SETTLED, attempt, first)
        return qp.solve(basis, qp.refined(basis, start, self.rows), self.rows)

    def advance(self, progress: "Progress", pivots: int) -> tuple["Progress", qp.Iterate]:
        """Do a fixed share of that work: one factorisation and some pivots. Also return the solution so far.

        The factorisation serves the next attempt or the paused pivots, so no matrix is kept from one call to the next.
        """
        paused, sides = progress.pivoting, progress.pivoting.iterate.sides
        basis, start, attempts = self._attempt(empty(self.normals, self.terms, self.signs), sides, progress.attempts)
        goes_on = (progress.attempts == _SETTLED) & (basis.kept(sides) == sides).all()
        fresh = qp.begin(basis, qp.refined(basis, start, self.rows), self.rows)
        fresh = fresh._replace(pivots_left=jnp.minimum(fresh.pivots_left, paused.pivots_left))
        first = basis, where(goes_on, paused, fresh)
        basis, last = lax.fori_loop(0, pivots, lambda _, c: qp.pivot(c[0], c[1], self.rows), first)
        unsettled = Progress(attempts, paused._replace(iterate=start))
        progress = where(goes_on | (attempts == _SETTLED), Progress(jnp.int32(_SETTLED), last), unsettled)
        return progress, qp.refined(basis, last.iterate, self.rows)

    def _attempt(self, basis: GramBasis, sides: Array, attempts: Array) -> tuple[GramBasis, qp.Iterate, Array]:
        """Minimise on these active rows, and drop the wrong ones. Count the attempt, or return that none was wrong."""
        basis, rows = factorised(basis, len(self.terms), sides != 0), self.rows
        sides = basis.kept(sides)
        targets = jnp.where(sides > 0, rows.high, jnp.where(sides < 0, rows.low, 0))
        point, multipliers, _ = basis.minimum(sides != 0, self.gradient, targets)
        wrong = (multipliers * sides < 0) | (jnp.abs(multipliers) > rows.penalty)
        # An equality is a narrow band, which stays active when its multiplier changes sign.
        flips = (attempts == 0) & (multipliers * sides < 0) & (rows.high - rows.low < 1e-2 * jnp.abs(multipliers))
        sides = jnp.where(flips, -sides, jnp.where(wrong, 0, sides))
        return basis, qp.Iterate(point, multipliers, sides), jnp.where(wrong.any(), attempts + 1, _SETTLED)


class Progress(NamedTuple):
    """How far `Programme.advance` has come."""

    attempts: Array  # at the first active set, or `_SETTLED`
    pivoting: qp.Pivoting

    @classmethod
    def at_start(cls, variables: int, sides: Array) -> "Progress":
        zeros, zero = jnp.zeros(len(sides)), jnp.int32(0)
        iterate, entries = qp.Iterate(jnp.zeros(variables), zeros, sides), zeros.astype(jnp.int32)
        return cls(zero, qp.Pivoting(iterate, zeros, zero, entries, qp.most_pivots(len(sides))))

    @property
    def finished(self) -> Array:
        return (self.attempts == _SETTLED) & self.pivoting.finished
