"""The compiled loop: many runs on one device.

Runs are grouped twice. A *tile* steps in lockstep under `vmap`: a few runs that stay in cache on a CPU, or as many as
fit on an accelerator. A *block* is the tiles that one call works through, one after another.
"""

import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..algorithms.driver import hold
from ..core import compiling
from ..core.state import State
from .job import Job

_CACHE_BYTES = 640 * 2**10  # a tile's swarms; L2 is 0.5 to 2 MB, and a smaller tile pays more in kernel launches
_LARGEST_CPU_TILE = 16
_BLOCK_BYTES = 2 * 2**20  # of states, which each call copies into fresh memory
_BLOCK_RUNS = 64
_SPLIT_BYTES = 4 * 2**20  # of one run; smaller kernels take less time than handing half of one to another thread
_WORKING_COPIES = 8  # of a state, for temporaries and for the input and output of a call
_DEFAULT_DEVICE_BYTES = 2**30


def _across(function: Any, tile: int) -> Any:
    """`vmap`, but a tile of one run is not batched, so that its `cond`s really skip work."""
    if tile > 1:
        return jax.vmap(function)
    return lambda *args: jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], args)))


def begin(job: Job, runs: Array, live: Array, args: Any) -> State:
    """Evaluate a block's first swarms. Per-run arguments are (tiles, tile, ...)."""
    init = _across(job.init, runs.shape[1])

    def tile(inputs: tuple[Array, Array, Any]) -> State:
        def blank() -> State:
            return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(init, *inputs))

        return lax.cond(inputs[1].any(), lambda: init(*inputs), blank)

    return lax.map(tile, (runs, live, args))


class Report(NamedTuple):
    """What the host needs to know between calls."""

    evaluations: Any
    done: Any
    steps: Any  # taken by each tile


def advance(job: Job, states: State, args: Any, steps: Array) -> tuple[State, Report]:
    """Take up to `steps` steps in every tile of a block."""
    width = states.evaluations.shape[1]
    step = _across(job.step, width)

    def tile(inputs: tuple[State, Any]) -> tuple[State, Array]:
        def until_one_stops(carry: tuple[State, Array]) -> tuple[State, Array]:
            # Holding stopped runs still costs a pass over the state, so it is done here and not in every step.
            running = ~carry[0].done
            state, taken = lax.while_loop(
                lambda c: (c[1] < steps) & ~(running & c[0].done).any(),
                lambda c: (step(c[0], inputs[1]), c[1] + 1),
                carry,
            )
            return hold(running, state, carry[0]), taken

        first = inputs[0], jnp.zeros((), jnp.int32)
        return lax.while_loop(lambda c: (c[1] < steps) & ~c[0].done.all(), until_one_stops, first)

    states, taken = lax.map(tile, (states, args))
    return states, Report(states.evaluations, states.done, taken)


def size_in_bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def block_shape(job: Job, state: State, work: Any, runs: int, alone: bool, device: Any) -> tuple[int, int]:
    """(tiles, runs per tile), given one run's state, the problem's trace and the runs that this device will get.

    On a CPU the shape does not depend on the number of runs, so neither does any rounding; but a run that was asked
    for `alone`, without a batch, is not padded.
    """
    state_bytes, work_bytes = size_in_bytes(state), work.footprint * job.algorithm.size
    if device.platform != "cpu":
        memory = (device.memory_stats() or {}).get("bytes_limit", _DEFAULT_DEVICE_BYTES)
        fits = max(1, memory // 2 // (_WORKING_COPIES * state_bytes + work_bytes))
        return 1, min(_floor_power(fits), _floor_power(2 * runs - 1))
    if work.costly or not job.algorithm.lockstep:
        return 1 if work.costly else 4, 1
    swarm_bytes = size_in_bytes(state.swarm) + work_bytes // 16  # most of an objective's values never reach memory
    tile = 1 if alone else _floor_power(min(_LARGEST_CPU_TILE, max(1, _CACHE_BYTES // swarm_bytes)))
    return max(1, min(_BLOCK_RUNS // tile, _BLOCK_BYTES // (tile * state_bytes))), tile


def worth_splitting(job: Job, state: State, work: Any) -> bool:
    """Whether one run is so large that XLA should spread each kernel over the cores."""
    return size_in_bytes(state) + work.footprint * job.algorithm.size > _SPLIT_BYTES


def _floor_power(n: int) -> int:
    return 1 << (n.bit_length() - 1)


@functools.lru_cache(maxsize=256)
@compiling.clock_stopped()
def state_shape(signature: tuple[Any, ...]) -> State:
    """One run's state, from the signature of (job, one run's arguments). Faults in tracing surface here."""
    job, args = compiling.from_signature(signature)
    run, live = jax.ShapeDtypeStruct((), jnp.uint32), jax.ShapeDtypeStruct((), bool)
    return jax.eval_shape(Job.init, job, run, live, args)


def block_arguments(signature: tuple[Any, ...], shape: tuple[int, int]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The abstract arguments of `begin` and of `advance`."""
    job, args = compiling.from_signature(signature)
    one = (jax.ShapeDtypeStruct((), jnp.uint32), jax.ShapeDtypeStruct((), bool), args, state_shape(signature))
    runs, live, args, states = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(shape + leaf.shape, leaf.dtype), one)
    return (job, runs, live, args), (job, states, args, jax.ShapeDtypeStruct((), jnp.int32))


@functools.lru_cache(maxsize=64)
@compiling.clock_stopped()
def programs(
    signature: tuple[Any, ...], shape: tuple[int, int], split: bool, devices: tuple[Any, ...]
) -> dict[Any, list[Any]]:
    """`begin` and `advance` for each device. Tracing stays on this thread; XLA compiles on others meanwhile."""
    arguments = [compiling.signature(each) for each in block_arguments(signature, shape)]
    functions: list[Any] = [begin, advance]
    pool = ThreadPoolExecutor()
    try:
        pending = {
            device: [
                pool.submit(compiling.finish, compiling.lower(function, key, device), device, split)
                for function, key in zip(functions, arguments)
            ]
            for device in devices
        }
        return {device: [each.result() for each in pair] for device, pair in pending.items()}
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C does not wait for the compiler
