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
from .algebra import dot, epsilon
from .qp import Direction

T = TypeVar("T")
_BLOCK = 32  # the number of slots in a block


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


def empty(normals: Array, terms: Array, signs: Array) -> GramBasis:
    """Return a basis with room for any active set. It must be `factorised` before it is used."""
    slots = -(-(len(terms) + min(normals.shape)) // _BLOCK) * _BLOCK
    spare, vacant = slots - len(terms), jnp.full(slots, -1, jnp.int32)
    stored, signs = jnp.pad(terms, ((0, spare), (0, 0))), jnp.pad(signs, (0, spare))
    return GramBasis(normals, stored, signs, vacant, jnp.zeros((slots, slots)))


def factorised(basis: GramBasis, terms: int, active: Array) -> GramBasis:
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
