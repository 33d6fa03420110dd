"""The fast counter-based random generator, behind JAX's own key interface.

A key is two 32-bit words. Draws of 64 bits are SplitMix64 (Steele, Lea and Flood 2014) started at the key. Narrower
draws and new keys use 32-bit arithmetic only, so they also work where 64-bit mode is off.
"""

import functools
import math
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import checks
from .fusion import once, traced_once

GENERATORS = ("fast", "threefry")
_GOLDEN = np.uint32(0x9E3779B9)


@traced_once
def _mix32(z: Array) -> Array:
    """A bijection on 32 bits with near-ideal avalanche (Wellons's lowbias32 multipliers)."""
    z = (z ^ (z >> 16)) * np.uint32(0x7FEB352D)
    z = (z ^ (z >> 15)) * np.uint32(0x846CA68B)
    return z ^ (z >> 16)


@traced_once
def _mix64(z: Array) -> Array:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _counter(dtype: Any, shape: tuple[int, ...]) -> Array:
    return lax.iota(dtype, math.prod(shape)).reshape(shape) + 1


@functools.partial(traced_once, static_argnums=2)
def _derive(key: Array, index: Array, domain: int) -> Array:
    """Four Feistel rounds: one key's children are distinct, and so are two keys' children of the same index."""
    a = key[0] ^ _mix32(key[1] + index * _GOLDEN + np.uint32(domain))
    b = key[1] ^ _mix32(a + np.uint32(0x243F6A88))
    a = a ^ _mix32(b + np.uint32(0x85A308D3))
    b = b ^ _mix32(a + np.uint32(0x13198A2E))
    # Fused into a draw, a chain of these sends LLVM's vectoriser (JAX 0.12) into a search that never ends.
    return once(jnp.stack([a, b], axis=-1))


def _seed(seed: Array) -> Array:
    high = (seed >> 32).astype(jnp.uint32) if seed.dtype.itemsize == 8 else np.uint32(0)
    return jnp.stack([high, seed.astype(jnp.uint32)])


@functools.partial(traced_once, static_argnums=(1, 2))
def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    if width == 64:
        start = (key[0].astype(jnp.uint64) << 32) | key[1].astype(jnp.uint64)
        return _mix64(start + _counter(jnp.uint64, shape) * np.uint64(0x9E3779B97F4A7C15))
    return _mix32(_mix32(key[0] + _counter(jnp.uint32, shape) * _GOLDEN) ^ key[1]).astype(f"uint{width}")


@functools.cache
def _fast() -> Any:
    return jax.extend.random.define_prng_impl(
        key_shape=(2,),
        seed=_seed,
        split=lambda key, shape: _derive(key, _counter(jnp.uint32, shape), 0x03707344),
        fold_in=lambda key, data: _derive(key, jnp.asarray(data, jnp.uint32), 0xA4093822),
        random_bits=_bits,
        name="jaxswarm",
        tag="swarm",
    )


def wrap(words: Any, generator: str) -> Array:
    """The key that holds `words`."""
    return jax.random.wrap_key_data(words, impl={"fast": _fast(), "threefry": "threefry2x32"}.get(generator, generator))


def unwrap(key: Array) -> tuple[Array, str]:
    """A key as plain words and its generator's name, which is how a state stores it."""
    if not hasattr(key, "dtype") or (key.dtype == np.uint32 and key.shape == ()) or key.dtype in ("int32", "int64"):
        raise TypeError(f"Expected a random key such as jax.random.key(0) or jaxswarm.key(0), not {key!r}.")
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    kind = jax.random.key_impl(key)
    name = "fast" if kind == _fast() else "threefry" if kind == "threefry2x32" else str(kind)
    return jax.random.key_data(key), name


def seed_words(seed: int) -> np.ndarray:
    return np.array(divmod(checks.whole("seed", seed, 0, 2**64 - 1), 2**32), np.uint32)


def run_key(words: Any, run: Any, generator: str) -> Array:
    return jax.random.fold_in(wrap(words, generator), run)


def key(seed: int, run: Any = 0, generator: str = "fast") -> Array:
    """The key that `solve(..., seed=seed)` gives to run number `run`. `run` may be traced, for `vmap`."""
    return run_key(seed_words(seed), run, checks.one_of("generator", generator, GENERATORS))
