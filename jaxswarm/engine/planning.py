"""Chooses the loop for some runs and the width of its batches, from the call's own arguments and the device."""

import dataclasses
import math
from typing import Any

import jax

from ..core import compiling
from ..core.devices import cores, is_accelerated, local_devices
from ..core.state import State
from ..problem.host import batches
from . import compiled_loop, narrowing
from .compiled_loop import CompiledLoop
from .host.simulator import Simulator
from .model_runs import handed_over, is_model_based
from .python_loop import PythonLoop
from .runs import Loop, Runs
from .step import state_shape

SHORT_RUN = 20_000
"""A single traced run with at most this budget takes the Python loop, where a new formula compiles only itself."""

_CACHE_BYTES = 640 * 2**10  # for a group's swarms; a core's L2 has 0.5 to 2 MB
_WIDEST_ON_CPU = 16
_GROUPS = 8  # in a batch of many runs, which spares most of the work in Python around each call
_MANY_RUNS = 256  # per core; fewer would be shared unevenly, or leave groups empty
_SPLIT_BYTES = 4 * 2**20  # of one run; smaller kernels take less time than handing half of one to another thread
_WIDEST = 2**18  # runs; far more than it takes to fill a card
_USABLE = 0.8  # of the memory that JAX may use; the rest is for fragments, and for dropping stopped runs
_DEFAULT_BYTES = 2**30


def loops(runs: Runs, simulator: Simulator | None = None) -> list[Loop]:
    """One loop for each worker thread. A host problem needs a `simulator`."""
    if simulator is not None:
        return [PythonLoop(runs, simulator)]
    runs = (handed_over(runs) if is_model_based(runs.states) else runs).traced()
    if runs.states is not None:
        batches.check_counts(runs.config.model.trace().counts, runs.states.constraint_counts)
    if runs.single and runs.config.limits.budget <= SHORT_RUN and not is_wide(runs.batch_size):
        return [PythonLoop(runs)]
    found = compiled_loops(runs)
    _ = [program.flat for loop in found for program in loop.programs]  # waits here, where Ctrl-C can end the wait
    return list(found)


def is_wide(batch_size: int | None) -> bool:
    """Whether the compiled loop takes wide batches in slices of fixed length, as a GPU needs."""
    return batch_size is not None or is_accelerated()


def compiled_loops(runs: Runs) -> list[CompiledLoop]:
    """Their programs start to compile on other threads. The runs have been `traced`."""
    runs, devices = _at_whole_step(runs), local_devices()
    if runs.record is None or not is_accelerated():  # a recorded slice chooses its width in every step, which is a wait
        runs = dataclasses.replace(runs, config=runs.config.replace(widths=narrowing.width_count(runs)))
    if is_wide(runs.batch_size):
        share = _rounded(math.ceil(len(runs) / len(devices)))
        width = min(share, runs.batch_size) if runs.batch_size else widest(runs, share, devices[0])
        return [CompiledLoop(runs, (width,), device, wide=True) for device in devices[: len(runs)]]
    shape, split = cpu_plan(runs)
    count = math.ceil(len(runs) / math.prod(shape))
    each = [CompiledLoop(runs, shape, device, wide=False, split=split) for device in devices[:count]]
    return [each[worker % len(each)] for worker in range(min(count, max(cores(), len(devices))))]


def cpu_plan(runs: Runs) -> tuple[tuple[int, ...], bool]:
    """A batch's shape on a CPU, and whether one run is so large that each kernel should be split between the cores.

    A group's width does not depend on the number of runs, so neither does any run's rounding.
    """
    config, trace = runs.config, runs.config.model.trace()
    state, values = state_shape(config, runs.instance(0)), trace.footprint * config.algorithm.size
    split = size_in_bytes(state) + values > _SPLIT_BYTES
    if runs.single or trace.costly or config.widths > 1 or not config.algorithm.lockstep:
        return (), split
    fitting = _CACHE_BYTES // (size_in_bytes(state.swarm) + values // 16)  # most of those values never reach memory
    width = min(_WIDEST_ON_CPU, 1 << max(0, fitting.bit_length() - 1))
    if width == 1:
        return (), split
    return (_GROUPS, width) if len(runs) >= _MANY_RUNS * cores() else (width,), split


def widest(runs: Runs, wanted: int, device: Any, memory: int | None = None) -> int:
    """How many of the `wanted` runs fit on the device at once, by the compiled programs' own memory plans."""
    usable = _USABLE * (memory or (device.memory_stats() or {}).get("bytes_limit", _DEFAULT_BYTES))
    one = size_in_bytes((state_shape(runs.config, runs.instance(0)), runs.instance(0)))
    width = min(wanted, _WIDEST, _rounded(max(1, int(usable / (2 * one))), math.floor))
    while width > 1 and (needed := planned_bytes(CompiledLoop(runs, (width,), device, wide=True))) > usable:
        width = _rounded(max(1, int(width * usable / needed)), math.floor)
    return width


def after_failure(loop: Loop, error: Exception) -> Loop | None:
    """A loop of half the width, if the error says that a wide batch ran out of the device's memory all the same."""
    ran_out = isinstance(error, jax.errors.JaxRuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)
    if ran_out and isinstance(loop, CompiledLoop) and loop.wide and loop.width > 1:
        return CompiledLoop(loop.runs, (math.ceil(loop.width / 2),), loop.device, wide=True)
    return None


def planned_bytes(loop: CompiledLoop) -> int:
    return max(memory_of(program.flat) for program in loop.programs)


def memory_of(executable: Any) -> int:
    plan = executable.memory_analysis()
    return plan.argument_size_in_bytes + plan.output_size_in_bytes - plan.alias_size_in_bytes + plan.temp_size_in_bytes


def size_in_bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _rounded(count: int, direction: Any = math.ceil) -> int:
    """To three significant bits, so that similar numbers of runs share a program."""
    unit = 1 << max(0, count.bit_length() - 3)
    return direction(count / unit) * unit


def _at_whole_step(runs: Runs) -> Runs:
    """A state from `start`, or one that ask and tell left in the middle of a step, first finishes that step."""
    if runs.states is None or runs.states.stage == 0:
        return runs
    states: State = jax.device_get(compiling.call(compiled_loop.step_all, runs.config, runs.states, runs.instances))
    return dataclasses.replace(runs, states=states)
