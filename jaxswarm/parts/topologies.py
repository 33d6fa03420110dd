"""Who informs whom."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.fusion import by_device, once
from ..core.points import Rank, argbest, precedes, take
from ..core.tree import field, where
from .base import Context, Part, Swarm, count, indices, named, overrides, switch
from .handlers import Handler

_FEW = 5  # up to this many neighbours are compared one by one


class SwarmContext(Context):
    """The context of a motion or a topology, which also shows how the particles stand to one another."""

    _standing: tuple["Topology", Handler, Swarm, Array] = field(kw_only=True)

    @classmethod
    def of(cls, context: Context, topology: "Topology", handler: Handler, swarm: Swarm, key: Array) -> "SwarmContext":
        """Nothing is computed until a part asks for it."""
        held: dict[str, Any] = vars(context) | {"_standing": (topology, handler, swarm, key)}
        return cls(**held)

    @property
    def neighbours(self) -> Any:
        """The indices that each particle hears from: (neighbours, particles). One that hears fewer repeats some."""
        topology, _, swarm, _ = self._standing
        return np.asarray(topology.neighbours(swarm.x.shape[1]), np.int32) if swarm.links is None else swarm.links

    @property
    def ranks(self) -> Array:
        """For each personal best, how many of the others the constraint handler puts before it."""
        _, handler, swarm, key = self._standing
        first, second = handler.rank(key, swarm.memory, swarm.best, handler.relax(key, self))
        return precedes((first[:, None], second[:, None]), (first[None], second[None])).sum(axis=0, dtype=jnp.int32)


class Topology(Part):
    """The neighbourhood of each particle. A subclass defines `neighbours`, `rewire` or `leaders`."""

    def neighbours(self, size: int) -> np.ndarray:
        """The indices that each particle hears from: (neighbours, particles). The earlier row wins a tie."""
        raise NotImplementedError(f"{type(self).__name__} has no fixed table of neighbours, and one is needed here.")

    def rewire(self, key: Array, swarm: Swarm, improved: Array, context: SwarmContext) -> Any:
        """For a topology that changes: the table of neighbours, after a move in which some particles `improved`.

        The last table is `swarm.links`, which is None at the start.
        """
        return None

    def leaders(self, rank: Rank) -> Array:
        """The index of each particle's best neighbour."""
        table = np.asarray(self.neighbours(len(rank[0])), np.int32)
        if len(table) > _FEW:
            return best_neighbours(rank, jnp.asarray(table))
        best, *rivals = zip(_rows(rank[0], table), _rows(rank[1], table), map(jnp.asarray, table))
        for rival in rivals:
            best = where(precedes(rival[:2], best[:2]), rival, best)
        return best[2]

    def followed(self, rank: Rank, x: Array) -> Array:
        """The column of x that each particle follows."""
        return take(x, self.leaders(rank))


def best_neighbours(rank: Rank, table: Array) -> Array:
    """The best index in each column of the table."""
    return jnp.take_along_axis(table, argbest((take(rank[0], table), take(rank[1], table)))[None], axis=0)[0]


def _rows(values: Array, table: np.ndarray) -> list[Array]:
    """values[..., row] for each row. Rotations, as in a ring, are slices, which are much faster than a gather."""
    size = values.shape[-1]
    if (table != (table[:, :1] + np.arange(size)) % size).any():
        return [take(values, jnp.asarray(row)) for row in table]
    twice = once(jnp.concatenate([values, values], axis=-1))
    return [lax.slice_in_dim(twice, start, start + size, axis=-1) for start in table[:, 0].tolist()]


def _among(x: Array, index: Array, table: np.ndarray) -> Array:
    """x[:, index], where each index is in its column of the table. A GPU fuses this choice, but not a gather."""
    chosen, *others = _rows(x, table)
    for row, other in zip(table[1:], others):
        chosen = jnp.where((index == row)[None], other, chosen)
    return chosen


def _nearby(x: Array, index: Array, reach: int) -> Array:
    """The same for a ring, where each index is within `reach` of its own place, in the form that suits a CPU.

    It chooses among shifts of x and the columns that wrap around. That runs in SIMD lanes, and stores no copy of x.
    """
    size, index, chosen = x.shape[1], once(index), x
    for step in range(1, reach + 1):
        for shift in (step, -step):
            shifted = lax.pad(x, x.dtype.type(0), [(0, 0, 0), (shift, -shift, 0)])
            chosen = jnp.where((index == np.arange(size, dtype=np.int32) - shift)[None], shifted, chosen)
        for edge in (step - 1, size - step):
            chosen = jnp.where((index == edge)[None], x[:, edge, None], chosen)
    return chosen


class Star(Topology, name="star"):
    """Everyone follows the best of the swarm (gbest)."""

    def neighbours(self, size: int) -> np.ndarray:
        return np.broadcast_to(np.arange(size)[:, None], (size, size))

    def leaders(self, rank: Rank) -> Array:
        return jnp.full(len(rank[0]), argbest(rank))

    def followed(self, rank: Rank, x: Array) -> Array:
        if type(self).leaders is not Star.leaders:  # a subclass may give each particle its own
            return super().followed(rank, x)
        return jnp.broadcast_to(once(take(x, argbest(rank)[None])), x.shape)


class Ring(Topology, name="ring"):
    """Each particle hears `width` particles on either side (lbest), and itself unless `include_self` is false."""

    width: int = count(1, low=1)
    include_self: bool = switch(True)

    def neighbours(self, size: int) -> np.ndarray:
        reach = range(1, min(self.width, max(1, size // 2)) + 1)
        offsets = [0] * self.include_self + [side * step for step in reach for side in (-1, 1)]
        return (np.array(offsets)[:, None] + np.arange(size)) % size

    def followed(self, rank: Rank, x: Array) -> Array:
        table = np.asarray(self.neighbours(x.shape[1]), np.int32)
        if len(table) > _FEW or overrides(self, Ring, "leaders", "neighbours"):
            return super().followed(rank, x)
        return by_device(
            x,
            self.leaders(rank),
            cpu=functools.partial(_nearby, reach=len(table) // 2),
            accelerator=functools.partial(_among, table=table),
        )


class Wheel(Topology, name="wheel"):
    """Particle 0 is the hub and hears everyone. The others hear only the hub and themselves."""

    def neighbours(self, size: int) -> np.ndarray:
        table = np.tile(np.arange(size), (size, 1))
        table[1:], table[:, 0] = 0, np.arange(size)
        return table

    def leaders(self, rank: Rank) -> Array:
        own = jnp.arange(len(rank[0]), dtype=jnp.int32)
        return jnp.where(precedes((rank[0][0], rank[1][0]), rank), 0, own).at[0].set(argbest(rank))


class VonNeumann(Topology, name="von-neumann"):
    """Each particle hears itself and its four neighbours on a torus, the squarest that the swarm fills.

    A prime number of particles fills none, so its rows of about sqrt(size) are wound as one spiral.
    """

    def neighbours(self, size: int) -> np.ndarray:
        own = np.arange(size)
        rows = max(rows for rows in range(1, math.isqrt(size) + 1) if size % rows == 0)
        if rows == 1:
            return (np.array([0, -1, 1, -math.isqrt(size), math.isqrt(size)])[:, None] + own) % size
        grid = own.reshape(rows, -1)
        return np.stack([own, *(np.roll(grid, shift, axis).ravel() for axis in (1, 0) for shift in (1, -1))])


class AdaptiveRandom(Topology, name="adaptive-random"):
    """Each particle informs itself and `informed` random ones, as in SPSO 2011.

    The links are drawn again after every move that does not improve the best of the swarm.
    """

    informed: int = count(3, low=1)

    def rewire(self, key: Array, swarm: Swarm, improved: Array, context: SwarmContext) -> Array:
        size = len(improved)
        own, listeners = jnp.arange(size, dtype=jnp.int32), indices(key, (self.informed, size, 1), size)
        links = jnp.where((listeners == own[None, None]).any(axis=0), own[:, None], own[None])
        return links if swarm.links is None else jnp.where(improved.all(where=context.ranks == 0), swarm.links, links)


named(Topology).update(gbest=Star, lbest=Ring)
