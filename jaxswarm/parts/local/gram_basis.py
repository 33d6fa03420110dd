"""The linear algebra of a large quadratic programme, which keeps the inverse of the active rows' Gram matrix.

The quadratic is (|point|^2 + sum(signs * (terms @ point)^2)) / 2, which is the form of limited-memory BFGS. The rows
are the constraints' `normals`, followed by the variables' bounds. An active bound only masks its variable.

Arrays cannot change their size in compiled code. So the terms and the active normals are stored in the first *slots* of
arrays that could hold them all, and each product loops over only those blocks of slots that are in use. A GPU
would wait for the host in each pass of such a loop, so it takes whole products. The other slots add nothing to them.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ...core.fusion import by_device
from ...core.tree import where
from . import qp
from .algebra import dot, epsilon
from .qp import Direction

T = TypeVar("T")
_BLOCK = 32  # the number of slots in a block
_SETTLED = -1


class GramBasis(NamedTuple):
    """A `qp.Basis` whose pivots cost in proportion to the number of active constraints."""

    normals: Array  # (constraints, variables)
    stored: Array  # (slots, variables): the terms, and then the active normals
    signs: Array  # (slots,): the sign of a term, and 0 in the other slots
    rows: Array  # (slots,): the number of the normal in each slot, or -1
    inverse: Array  # the inverse of stored @ stored.T + diag(signs), without the variables that are at a bound

    @property
    def blocks(self) -> Array:
        """The number of blocks up to the last slot that is in use."""
        used = (self.rows >= 0) | (self.signs != 0)
        return jnp.where(used, jnp.arange(len(used), dtype=jnp.int32), 0).max() // _BLOCK + 1

    def values(self, point: Array) -> Array:
        return jnp.concatenate([dot(self.normals, point), point])

    def direction(self, active: Array, row: Array) -> Direction:
        point, multipliers, weights = self.minimum(active, -self._normal(row), jnp.zeros(len(active)))
        square = dot(point, point) + dot(self.signs, weights**2)
        independent = (square > _dependent(square)) & (active.sum() < len(point))
        return Direction(point, multipliers, jnp.where(independent, square, 0))

    def pivot(self, active: Array, row: Array, direction: Direction, adds: Array, drops: Array) -> "GramBasis":
        """Adding or dropping a constraint or a bound is an update of rank one to the inverse."""
        count, slots, normal = len(self.normals), len(self.rows), self._normal(row)
        general, vacant = row < count, (self.rows < 0) & (self.signs == 0)
        slot = jnp.argmax(jnp.where(adds, vacant, self.rows == row))
        here = general & (jnp.arange(slots) == slot)
        stored = self.stored.at[jnp.where(adds & general, slot, slots)].set(normal, mode="drop")

        products = _times(stored, jnp.where(general & active[count:], 0, normal), self.blocks)
        change = _times(self.inverse, jnp.where(general & drops, here, products), self.blocks)
        divisor = jnp.where(adds, direction.value, -jnp.where(general, change[slot], 1 + dot(products, change)))
        change = change - (adds & here)
        grown = self._replace(stored=stored, rows=jnp.where(adds & here, row, self.rows))
        inverse = _plus(self.inverse, change[:, None], jnp.where(adds | drops, change / divisor, 0)[None], grown.blocks)
        freed = jnp.where(drops & general, slot, slots)
        inverse = inverse.at[freed].set(0, mode="drop").at[:, freed].set(0, mode="drop")
        return grown._replace(rows=jnp.where(drops & here, -1, grown.rows), inverse=inverse)

    def shortest_move(self, active: Array, change: Array) -> Array:
        return self.minimum(active, jnp.zeros(self.stored.shape[1]), change)[0]

    def minimum(self, active: Array, gradient: Array, targets: Array) -> tuple[Array, Array, Array]:
        """Minimise the quadratic plus a linear term, with the active rows at their targets.

        Return the point, the multipliers of the rows, and the multipliers of the slots.
        """
        count, blocks = len(self.normals), self.blocks
        fixed = active[count:]
        point = jnp.where(fixed, targets[count:], -gradient)
        gaps = _times(self.stored, point, blocks) - jnp.where(self.rows < 0, 0, targets[self.rows])
        weights = _times(self.inverse, gaps, blocks)
        free = _each_block(
            blocks,
            lambda at, rest: rest - dot(_block(weights, at), _block(self.stored, at)),
            -gradient,
            whole=lambda: -gradient - dot(weights, self.stored),
        )
        multipliers = jnp.append(self.by_row(weights), jnp.where(fixed, free - point, 0))
        return jnp.where(fixed, point, free), multipliers, weights

    def by_row(self, values: Array) -> Array:
        """Turn a value for each slot into a value for each constraint, which is 0 if it has no slot."""
        count = len(self.normals)
        return jnp.zeros(count).at[jnp.where(self.rows < 0, count, self.rows)].set(values, mode="drop")

    def kept(self, sides: Array) -> Array:
        """Return the active set without the constraints that have no slot."""
        return sides * jnp.append(self.by_row(jnp.ones(len(self.rows))), jnp.ones(self.stored.shape[1]))

    def _normal(self, row: Array) -> Array:
        count, size = self.normals.shape
        return jnp.where(row < count, self.normals[jnp.minimum(row, count - 1)], jnp.arange(size) == row - count)


class Programme(NamedTuple):
    """A quadratic programme that starts from an earlier active set, given as the `sides` of a `qp.Iterate`.

    It drops rows from that set until every multiplier is within its range, and then it pivots.
    """

    normals: Array
    terms: Array
    signs: Array
    gradient: Array
    rows: qp.Rows

    def solve(self, sides: Array) -> qp.Iterate:
        def attempt(s: tuple[GramBasis, qp.Iterate, Array]) -> tuple[GramBasis, qp.Iterate, Array]:
            return self._attempt(s[0], s[1].sides, s[2])

        first = self._empty_basis(), qp.Iterate(self.gradient, jnp.zeros(len(sides)), sides), jnp.int32(0)
        basis, start, _ = lax.while_loop(lambda s: s[2] != _SETTLED, attempt, first)
        return qp.solve(basis, qp.refined(basis, start, self.rows), self.rows)

    def advance(self, progress: "Progress", pivots: int) -> tuple["Progress", qp.Iterate]:
        """Do a fixed share of that work: one factorisation and some pivots. Also return the solution so far.

        The factorisation serves the next attempt or the paused pivots, so no matrix is kept from one call to the next.
        """
        paused, sides = progress.pivoting, progress.pivoting.iterate.sides
        basis, start, attempts = self._attempt(self._empty_basis(), sides, progress.attempts)
        goes_on = (progress.attempts == _SETTLED) & (basis.kept(sides) == sides).all()
        fresh = qp.begin(basis, qp.refined(basis, start, self.rows), self.rows)
        fresh = fresh._replace(pivots_left=jnp.minimum(fresh.pivots_left, paused.pivots_left))
        first = basis, where(goes_on, paused, fresh)
        basis, last = lax.fori_loop(0, pivots, lambda _, c: qp.pivot(c[0], c[1], self.rows), first)
        unsettled = Progress(attempts, paused._replace(iterate=start))
        progress = where(goes_on | (attempts == _SETTLED), Progress(jnp.int32(_SETTLED), last), unsettled)
        return progress, qp.refined(basis, last.iterate, self.rows)

    def _empty_basis(self) -> GramBasis:
        slots = -(-(len(self.terms) + min(self.normals.shape)) // _BLOCK) * _BLOCK
        spare, vacant = slots - len(self.terms), jnp.full(slots, -1, jnp.int32)
        stored, signs = jnp.pad(self.terms, ((0, spare), (0, 0))), jnp.pad(self.signs, (0, spare))
        return GramBasis(self.normals, stored, signs, vacant, jnp.zeros((slots, slots)))

    def _attempt(self, basis: GramBasis, sides: Array, attempts: Array) -> tuple[GramBasis, qp.Iterate, Array]:
        """Minimise on these active rows, and drop the wrong ones. Count the attempt, or return that none was wrong."""
        basis, rows = _factorised(basis, len(self.terms), sides != 0), self.rows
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


def _factorised(basis: GramBasis, terms: int, active: Array) -> GramBasis:
    """Border the inverse with one block of rows after another, leaving out those that depend on earlier ones."""
    count, slots = len(basis.normals), len(basis.rows)
    chosen = jnp.flatnonzero(active[:count], size=slots - terms, fill_value=-1).astype(jnp.int32)
    rows = jnp.append(basis.rows[:terms], chosen)

    def border(at: Array, arrays: tuple[Array, Array]) -> tuple[Array, Array]:
        (stored, inverse), new, signs, blocks = arrays, _block(rows, at), _block(basis.signs, at), at // _BLOCK + 1
        block = jnp.where(new[:, None] >= 0, basis.normals[new], jnp.where(signs[:, None] != 0, _block(stored, at), 0))
        stored = lax.dynamic_update_slice_in_dim(stored, block, at, 0)
        products = _times(stored, jnp.where(active[count:], 0, _block(stored, at)).T, blocks)
        along = _times(inverse, products, blocks)
        rest = _block(products, at) + jnp.diag(signs) - dot(products.T, along)
        change = along - (jnp.arange(slots)[:, None] == at + jnp.arange(_BLOCK))
        return stored, _plus(inverse, change, dot(_inverted(rest), change.T), blocks)

    def every_block() -> tuple[Array, Array]:
        return lax.fori_loop(0, slots // _BLOCK, lambda number, arrays: border(number * _BLOCK, arrays), first)

    first = basis.stored, jnp.zeros((slots, slots))
    stored, inverse = _each_block(basis._replace(rows=rows).blocks, border, first, every_block)
    return basis._replace(stored=stored, rows=jnp.where(jnp.diag(inverse) != 0, rows, -1), inverse=inverse)


def _inverted(matrix: Array) -> Array:
    """Invert a small symmetric matrix by bordering, with zeros for the rows that depend on earlier ones."""

    def border(k: Array, inverse: Array) -> Array:
        along = dot(inverse, matrix[k])
        rest = matrix[k, k] - dot(matrix[k], along)
        change = along - (jnp.arange(len(matrix)) == k)
        return inverse + jnp.outer(change, jnp.where(jnp.abs(rest) > _dependent(rest) / 10, change / rest, 0))

    return lax.fori_loop(0, len(matrix), border, jnp.zeros_like(matrix))


def _dependent(like: Array) -> float:
    """Return the squared distance from the span of the others below which a row would spoil the inverse."""
    return epsilon(like) ** 0.5


def _each_block(blocks: Array, step: Callable[[Array, T], T], first: T, whole: Callable[[], T]) -> T:
    """A CPU takes a step for each block in use, and a GPU computes the `whole` instead."""

    def by_blocks() -> T:
        return lax.fori_loop(0, blocks, lambda number, carried: step(number * _BLOCK, carried), first)

    return by_device(cpu=by_blocks, accelerator=whole)


def _block(array: Array, at: Array) -> Array:
    return lax.dynamic_slice_in_dim(array, at, _BLOCK)


def _times(matrix: Array, operand: Array, blocks: Array) -> Array:
    """Return matrix @ operand in the first blocks of rows, and 0 below them."""

    def step(at: Array, product: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(product, dot(_block(matrix, at), operand), at, 0)

    def whole() -> Array:
        in_use = jnp.arange(len(matrix)) < blocks * _BLOCK
        return jnp.where(in_use, dot(matrix, operand).T, 0).T

    return _each_block(blocks, step, jnp.zeros(matrix.shape[:1] + operand.shape[1:]), whole)


def _plus(matrix: Array, left: Array, right: Array, blocks: Array) -> Array:
    """Add left @ right to the matrix. Only the first blocks of the rows of `left` may differ from 0."""

    def step(at: Array, matrix: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(matrix, _block(matrix, at) + dot(_block(left, at), right), at, 0)

    return _each_block(blocks, step, matrix, lambda: matrix + dot(left, right))
