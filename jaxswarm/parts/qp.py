"""A small dense quadratic programme: the point of a polyhedron nearest to a given one."""

import jax.numpy as jnp
from jax import Array, lax

from ..core.tree import Tree, where


class _Search(Tree):
    point: Array
    slots: Array  # (n,): the row of each active constraint, or -1
    weights: Array  # (n,): their multipliers
    normals: Array  # (n, n): their rows
    duals: Array  # (n, n): the dual basis, with duals @ normals.T the identity on used slots
    row: Array  # the violated row that is being brought in, or -1 at the end
    weight: Array  # its multiplier so far
    ignored: Array  # (rows,): those that rounding made unreachable
    steps: Array


def times(matrix: Array, vector: Array) -> Array:
    """matrix @ vector. As a reduction it fuses with its neighbours, and keeps full precision on accelerators."""
    return (matrix * vector[None]).sum(axis=1)


def nearest_point(start: Array, rows: Array, limits: Array) -> tuple[Array, Array]:
    """The y nearest to `start` with rows @ y <= limits, and the rows' multipliers.

    This is Goldfarb and Idnani's (1983) dual active-set method. It ends exactly on its active constraints, which an
    equality band of 1e-12 of the box needs, and each of its steps is a rank-one update.
    """
    n, eps = len(start), jnp.finfo(start.dtype).eps
    lengths = jnp.sqrt((rows**2).sum(axis=1))
    usable = (lengths > 0) & jnp.isfinite(lengths)
    lengths = jnp.where(usable, lengths, 1)
    rows, limits = jnp.where(usable[:, None], rows / lengths[:, None], 0), jnp.where(usable, limits / lengths, 1)
    numbers, places = jnp.arange(len(rows), dtype=jnp.int32), jnp.arange(n, dtype=jnp.int32)

    def most_violated(point: Array, slots: Array, ignored: Array) -> Array:
        excess = times(rows, point) - limits - 16 * eps * times(jnp.abs(rows), jnp.abs(point))
        excess = jnp.where(ignored | (numbers[:, None] == slots[None]).any(axis=1), 0, excess)
        return jnp.where(excess.max() > 0, lax.argmax(excess, 0, jnp.int32), -1)

    def step(s: _Search) -> _Search:
        # Split the new normal into r, its coordinates in the active ones, and z, the rest; twice, against rounding.
        normal = rows[s.row]
        r = times(s.duals, normal)
        z = normal - times(s.normals.T, r)
        again = times(s.duals, z)
        r, z = r + again, z - times(s.normals.T, again)
        square = (z**2).sum()
        independent = (square > eps**1.5) & (s.slots < 0).any()

        full = jnp.where(independent, ((normal * s.point).sum() - limits[s.row]) / square, jnp.inf)
        ratios = jnp.where((s.slots >= 0) & (r > 0), s.weights / r, jnp.inf)
        length = jnp.minimum(full, ratios.min())
        stuck, adds = ~(length < jnp.inf), full <= ratios.min()
        length = jnp.where(stuck, 0, jnp.maximum(length, 0))
        point = s.point - jnp.where(independent, length, 0) * z

        # Either the row becomes active in a free slot, or the first multiplier to reach 0 frees its own.
        slot = jnp.where(adds, lax.argmin(s.slots, 0, jnp.int32), lax.argmin(ratios, 0, jnp.int32))
        here, leaving = (places == slot) & ~stuck, s.duals[slot]
        left, right = where(adds, (r, z / square), (times(s.duals, leaving), leaving / (leaving**2).sum()))
        duals = jnp.where(stuck, s.duals, s.duals - left[:, None] * right[None])
        slots = jnp.where(here, jnp.where(adds, s.row, -1), s.slots)
        ignored = s.ignored | (stuck & (numbers == s.row))
        return _Search(
            point=point,
            slots=slots,
            weights=jnp.where(here, jnp.where(adds, s.weight + length, 0), jnp.maximum(s.weights - length * r, 0)),
            normals=jnp.where(here[:, None], jnp.where(adds, normal, 0)[None], s.normals),
            duals=jnp.where(here[:, None], jnp.where(adds, right, 0)[None], duals),
            row=jnp.where(adds, most_violated(point, slots, ignored), s.row),
            weight=jnp.where(adds, 0, s.weight + length),
            ignored=ignored,
            steps=s.steps + 1,
        )

    slots, empty, zero = jnp.full(n, -1, jnp.int32), jnp.zeros((n, n)), jnp.zeros(())
    row = most_violated(start, slots, ~usable)
    first = _Search(start, slots, jnp.zeros(n), empty, empty, row, zero, ~usable, jnp.zeros((), jnp.int32))
    s = lax.while_loop(lambda s: (s.row >= 0) & (s.steps < 6 * n + 20), step, first)
    point = s.point - times(s.duals.T, times(s.normals, s.point) - limits[s.slots])  # remove the drift
    return point, jnp.where(numbers[:, None] == s.slots[None], s.weights[None], 0).sum(axis=1) / lengths
