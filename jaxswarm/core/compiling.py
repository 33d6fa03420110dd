"""Ahead-of-time compilation for one device, with the options that suit its backend."""

import functools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp

# JAX 0.10 drops optimisation barriers before it fuses, and then computes shared work once per consumer.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cse_barrier_expander"}
if jax.__version_info__ < (0, 11):  # the older kernel emitters compile in half the time and run as fast
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False


_compile_seconds = 0.0


def clock() -> float:
    """Seconds on a clock that stands still for compilation, so that a time limit is spent on the search."""
    return time.monotonic() - _compile_seconds


@contextmanager
def clock_stopped() -> Iterator[None]:
    global _compile_seconds
    started = time.monotonic()
    try:
        yield
    finally:
        _compile_seconds += time.monotonic() - started


def options_for(platform: str, split: bool = True) -> dict[str, Any]:
    """Without `split`, a CPU keeps each kernel on the thread that calls it."""
    if platform != "cpu":
        return {}
    skipped = _CPU_OPTIONS["xla_disable_hlo_passes"] + ("" if split else ",cpu-parallel-task-assigner")
    return _CPU_OPTIONS | {"xla_disable_hlo_passes": skipped}


def local_devices() -> list[Any]:
    """This process's devices, or the one that `jax.default_device` names."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def abstract(tree: Any) -> Any:
    """The shapes and types that `tree` has as an argument in the ambient precision."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)), tree)


def signature(tree: Any) -> tuple[Any, ...]:
    """A hashable form of `abstract(tree)`, for caches; `from_signature` undoes it."""
    leaves, structure = jax.tree.flatten(abstract(tree))
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), jnp.result_type(float)


def _on_device(device: Any) -> Any:
    sharding: Any = jax.sharding  # the name differs between the supported JAX versions
    return (getattr(sharding, "make_single_device_sharding", None) or sharding.SingleDeviceSharding)(device)


def from_signature(key: tuple[Any, ...], device: Any = None) -> Any:
    sharding = None if device is None else _on_device(device)
    return key[0].unflatten([jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in key[1]])


def lower(function: Callable[..., Any], key: tuple[Any, ...], device: Any) -> Any:
    return jax.jit(function).lower(*from_signature(key, device))


def finish(lowered: Any, device: Any, split: bool = True) -> Any:
    """Compile. The options only add speed, so an XLA that refuses them gets none."""
    try:
        return lowered.compile(options_for(device.platform, split))
    except jax.errors.JaxRuntimeError:
        return lowered.compile()


@functools.lru_cache(maxsize=256)
@clock_stopped()
def _compiled(function: Callable[..., Any], key: tuple[Any, ...], device: Any) -> Any:
    return finish(lower(function, key, device), device)


def call(function: Callable[..., Any], *args: Any) -> Any:
    """Like `jax.jit(function)(*args)`, but compiled as `solve` compiles, so that it rounds alike."""
    return _compiled(function, signature(args), local_devices()[0])(*args)
