"""Cuts or pads a batch of points to a width at which a CPU evaluates them quickly. No point's value changes."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.fusion import by_device
from .summation import stored

Batched = Callable[[Sequence[Array]], list[Array]]
"""(inputs) -> outputs, which all have the points on their last axis."""

_NARROW = 16  # points. LLVM unrolls a loop over fewer, and then makes poor use of the SIMD lanes
_LONG = 128  # elements per point, which fill the lanes on their own
_TILE = 64  # points
_CACHED = 2**16  # elements of one array, so that a few of them fit in a core's cache


def tiled(function: Batched, inputs: Sequence[Array], largest: int, may_pad: bool) -> list[Array]:
    """`function(inputs)`, given the elements per point in the `largest` array that it computes."""
    count = inputs[0].shape[-1]
    if 1 < count <= _NARROW and largest >= _LONG:
        on_cpu = _one_by_one
    elif may_pad and _NARROW // 2 <= count < _NARROW:
        on_cpu = _padded
    elif may_pad and count > 2 * _TILE and largest >= _LONG and count * largest > _CACHED:
        on_cpu = _in_tiles
    else:
        return function(inputs)
    return by_device(inputs, cpu=functools.partial(on_cpu, function), accelerator=function)


def _one_by_one(function: Batched, inputs: Sequence[Array]) -> list[Array]:
    def alone(point: Sequence[Array]) -> list[Array]:
        return [each[..., 0] for each in function([each[..., None] for each in point])]

    return jax.vmap(alone, out_axes=-1)([stored(jnp.moveaxis(each, -1, 0)) for each in inputs])


def _padded(function: Batched, inputs: Sequence[Array]) -> list[Array]:
    outputs = function([stored(_filled_up(each, _NARROW)) for each in inputs])
    return [stored(each)[..., : inputs[0].shape[-1]] for each in outputs]


def _in_tiles(function: Batched, inputs: Sequence[Array]) -> list[Array]:
    count = inputs[0].shape[-1]
    tiles = -(-count // _TILE)
    split = [_filled_up(each, tiles * _TILE).reshape(*each.shape[:-1], tiles, _TILE) for each in inputs]
    joined = [jnp.moveaxis(each, 0, -2) for each in lax.map(function, [jnp.moveaxis(each, -2, 0) for each in split])]
    return [each.reshape(*each.shape[:-2], tiles * _TILE)[..., :count] for each in joined]


def _filled_up(array: Array, count: int) -> Array:
    """To `count` points, with copies of its last."""
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, count - array.shape[-1])], mode="edge")
