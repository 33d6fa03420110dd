"""The compiled loop, in which an algorithm and a traced problem are one program that steps a batch of runs.

A run that has stopped keeps stepping with the others, but its evaluations are masked, so its result stands.

On a CPU, a few runs that stay in the cache step together as a group, until one of them stops. A batch is one such
group, or several that take turns within one call. A GPU would have to wait for the host in every step to learn whether
a run has stopped. So there a batch is one group as wide as the memory allows, a slice has a fixed number of steps, and
stopped runs are dropped when few others are left. `batch_size=` gives such wide batches on any device.

The states of a batch have the axes (groups, runs), (runs,) or none.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..algorithms import driver
from ..core import compiling
from ..core.clock import clock
from ..core.fusion import by_device, once
from ..core.state import State
from ..core.tree import Tree, field, resize, where
from . import narrowing
from .config import Config
from .recording import Measure, Recording, Sample, StagePoints
from .runs import Runs
from .step import observed_step, step

STEPS = 32  # in a slice of fixed length
_NARROWEST = 64  # runs; a narrower wide batch is no faster, so it is not worth a compilation
_SAMPLES_BYTES = 2**20  # of one run in one slice, unless a single sample is larger
_SHRINK = 4  # the ratio between a wide batch's widths, each of which compiles


def begin(config: Config, numbers: Array, live: Array, instances: Any) -> State:
    """Evaluate each run's first swarm."""

    def first_step(number: Array, live: Array, instance: Any) -> State:
        return step(config, config.for_run(instance).start(number, live), instance)

    return _each_run(first_step, numbers)(numbers, live, instances)


def step_all(config: Config, states: State, instances: Any, place: int | None = None) -> State:
    return _each_run(functools.partial(step, config, place=place), states.evaluations)(states, instances)


def until_one_stops(config: Config, states: State, instances: Any, steps: Array) -> tuple[State, Array, Array]:
    """A CPU's slice, of at most this many steps. Also gives which runs have stopped, and the steps taken."""
    if states.evaluations.ndim == 2:
        states, done, taken = lax.map(
            lambda each: until_one_stops(config, each[0], each[1], steps), (states, instances)
        )
        return states, done, taken.max()
    running = ~states.done

    def take_slice(states: State, belongs: Callable[[State], Any]) -> tuple[State, Array]:
        def goes_on(carry: tuple[State, Array]) -> Array:
            return (carry[1] < steps) & running.any() & ~(running & carry[0].done).any() & belongs(carry[0])

        return lax.while_loop(goes_on, lambda c: (step_all(config, c[0], instances), c[1] + 1), (states, jnp.int32(0)))

    stepped, taken = narrowing.at_narrowest(config.algorithm, config.widths, take_slice, states)
    states = _freeze_stopped(states, stepped)
    return states, states.done, taken


def fixed_steps(config: Config, states: State, instances: Any, _: Array) -> tuple[State, Array, int]:
    """A wide batch's slice. The swarms of stopped runs move on."""
    return _repeat(config, lambda states, place: step_all(config, states, instances, place), states)


def fixed_steps_to_resume(config: Config, states: State, instances: Any, _: Array) -> tuple[State, Array, int]:
    """The same, but each swarm stays as its run left it. That costs a pass over the state in each step."""
    return _repeat(config, lambda old, place: _freeze_stopped(old, step_all(config, old, instances, place)), states)


class Sampling(Tree):
    """How a recorded slice goes: it takes `count` samples, each after some `steps`."""

    measure: Measure
    steps: int = field(static=True)
    count: int = field(static=True)

    @classmethod
    def of(cls, record: Recording) -> "Sampling":
        steps = max(each for each in range(1, STEPS + 1) if record.every % each == 0)
        return cls(
            record.measure, steps, min(math.ceil(STEPS / steps), math.ceil(_SAMPLES_BYTES / record.sample_bytes))
        )


def recorded_steps(config: Config, states: State, instances: Any, _: Array, sampling: Sampling) -> tuple[Any, ...]:
    """A slice of fixed length on any device. Also gives its samples and which of them count, runs first."""
    each_run = functools.partial(_each_run, counter=states.evaluations)

    def one_step(state: State, instance: Any) -> tuple[State, list[StagePoints]]:
        own = config.for_run(instance)
        return observed_step(own, state, functools.partial(driver.evaluate, own.model))

    def at_full_width(states: State, _: Any) -> tuple[State, list[StagePoints]]:
        states, stages = each_run(one_step)(states, instances)
        return states, [resize(each, full.active.shape[-1]) for each, full in zip(stages, blank)]

    def unless_stopped(_: Array, before: tuple[State, list[StagePoints]]) -> tuple[State, list[StagePoints]]:
        after = narrowing.at_narrowest(config.algorithm, config.widths, at_full_width, before[0])
        return each_run(where)(before[0].done, before, once(after))

    def sample(state: State, instance: Any, stages: list[StagePoints]) -> Sample:
        return sampling.measure.sample(state, config.for_run(instance).model, stages)

    def until_sample(states: State, _: None) -> tuple[State, tuple[Sample, Array]]:
        stepped, stages = lax.fori_loop(0, sampling.steps, unless_stopped, (states, blank))
        return stepped, (each_run(sample)(stepped, instances, stages), ~states.done)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(each_run(one_step), states, instances)[1])
    states, samples = lax.scan(until_sample, states, length=sampling.count)
    samples = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, states.evaluations.ndim), samples)
    return states, samples, states.done, sampling.steps * sampling.count


def cycles_per_pass(config: Config) -> int:
    """A GPU launches a loop's counter and its constant terms in every pass, so one pass takes several short steps.

    A method that is not in lockstep has long steps or a cycle of them, which would be slow to compile four times.
    """
    return 4 if config.algorithm.lockstep and len(config.algorithm.stages()) == 1 else 1


def _repeat(config: Config, body: Callable[[State, int], State], states: State) -> tuple[State, Array, int]:
    """`body` takes the step at one place of the algorithm's cycle."""
    places = range(len(config.algorithm.steps_in_turn(states)))

    def take_slice(states: State, _: Any) -> tuple[State, None]:
        cycles = STEPS // len(places)
        loop = functools.partial(lax.fori_loop, 0, cycles, lambda _, states: functools.reduce(body, places, states))
        return by_device(states, cpu=loop, accelerator=functools.partial(loop, unroll=cycles_per_pass(config))), None

    states, _ = narrowing.at_narrowest(config.algorithm, config.widths, take_slice, states)
    return states, states.done, STEPS


def _each_run(function: Callable[..., Any], counter: Array) -> Callable[..., Any]:
    """A run that is alone is not put under `vmap`, so that its `cond`s really skip work."""
    if counter.ndim == 2:
        return lambda *batch: lax.map(lambda group: jax.vmap(function)(*group), batch)
    return jax.vmap(function) if counter.ndim else function


def _freeze_stopped(old: State, new: State) -> State:
    """Undo the steps of the runs that had stopped. They evaluated nothing, so their best points have not changed."""
    if old.evaluations.ndim == 0:
        return new
    frozen = jax.vmap(where)(old.done, *(each.replace(best=None, history=None) for each in (old, new)))
    return frozen.replace(best=new.best, history=new.history)


class CompiledLoop:
    """The loop on one device, for batches of this shape. Its programs start to compile at once."""

    def __init__(self, runs: Runs, shape: tuple[int, ...], device: Any, *, wide: bool, split: bool = False) -> None:
        self.runs, self.shape, self.width, self.device, self.wide = runs, shape, math.prod(shape), device, wide
        self.steps_per_second = 20.0  # a cautious guess, until a slice has been timed
        self._program = functools.partial(compiling.program, device=device, split=split)
        first = runs.part(0)
        one = first.numbers, np.True_, first.instances, first.states
        batch = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(shape + leaf.shape, leaf.dtype), one)
        numbers, live, instances, states = batch
        self.begin = None if states else self._program(begin, runs.config, numbers, live, instances)
        self.advance = self.slice_for(self.begin.results.abstract() if self.begin else states, instances)

    def slice_for(self, states: Any, instances: Any) -> compiling.Program:
        arguments = self.runs.config, states, instances, np.int32(0)
        if self.runs.record is not None:
            return self._program(recorded_steps, *arguments, Sampling.of(self.runs.record))
        if not self.wide:
            return self._program(until_one_stops, *arguments)
        return self._program(fixed_steps_to_resume if self.runs.keep_swarm else fixed_steps, *arguments, donate=1)

    @functools.cached_property
    def config(self) -> list[Array]:
        """The configuration's leaves, on the device."""
        return jax.device_put(jax.tree.leaves(self.runs.config), self.device)

    @property
    def programs(self) -> list[compiling.Program]:
        return [self.advance] if self.begin is None else [self.advance, self.begin]

    def inputs(self, rows: slice) -> tuple[np.ndarray, np.ndarray, Any, State | None]:
        """A batch's run numbers, which of its places they fill, their instances and their states.

        Copies of the last run pad the batch to its width. They have no budget.
        """
        places = rows.start + np.arange(self.width).reshape(self.shape)
        live, part = places < rows.stop, self.runs.part(np.minimum(places, rows.stop - 1))
        numbers, instances, states = part.numbers, part.instances, part.states
        if states is not None:
            states = states.replace(limits=states.limits.replace(budget=states.limits.budget * live))
        return numbers, live, instances, states

    def open(self, rows: slice) -> "_Batch":
        return _Batch(self, rows)


class _Batch:
    """It holds the states as their leaves, which spares rebuilding the pytree around each call."""

    def __init__(self, loop: CompiledLoop, rows: slice) -> None:
        self._loop, self._advance, self._first_row = loop, loop.advance, rows.start
        self._numbers, self._live, instances, states = loop.inputs(rows)
        self._instances, self._leaves = jax.device_put(jax.tree.leaves(instances), loop.device), jax.tree.leaves(states)
        structure = loop.advance.results.structure.children()[0]
        self._index: State = structure.unflatten(range(structure.num_leaves))  # each leaf's place in `_leaves`
        self._rows = np.arange(rows.stop - rows.start)  # of the runs that are still in the batch, at its front
        self._evaluations, self._done = np.zeros(len(self._rows), int), np.zeros(len(self._rows), bool)
        self._earlier: State | None = None  # all the runs, as they were when some were last dropped

    def begin(self) -> None:
        loop = self._loop
        if loop.begin is not None:
            self._leaves = loop.begin.flat(*loop.config, self._numbers, self._live, *self._instances)

    def advance(self, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        loop = self._loop
        if loop.wide:
            self._drop_stopped_runs()
        steps, executable, started = max(1, int(loop.steps_per_second * seconds)), self._advance.flat, clock()
        *results, done, taken = executable(*loop.config, *self._leaves, *self._instances, np.int32(steps))
        self._leaves, samples = results[: len(self._leaves)], results[len(self._leaves) :]
        if loop.runs.record is not None:
            samples = self._advance.results.structure.children()[1].unflatten(map(self._on_host, samples))
            loop.runs.record.add(self._first_row + self._rows, *samples)
        self._done[self._rows] = self._on_host(done)
        self._evaluations[self._rows] = self._on_host(self._leaves[self._index.evaluations])
        measured = max(1, int(taken)) / max(clock() - started, 1e-6)
        loop.steps_per_second = min(measured, 8 * loop.steps_per_second) if taken >= steps else loop.steps_per_second
        return self._evaluations, self._done

    def states(self) -> State:
        present = jax.tree.map(lambda at: self._on_host(self._leaves[at]), self._loop.runs.kept(self._index))
        if self._earlier is None:
            return present
        for whole, part in zip(jax.tree.leaves(self._earlier), jax.tree.leaves(present)):
            whole[self._rows] = part
        return jax.tree.map(np.copy, self._earlier)

    def _on_host(self, leaf: Array) -> np.ndarray:
        """A copy with a row for each of the batch's runs, and none for its padding."""
        axes = len(self._loop.shape)
        return np.array(leaf).reshape(math.prod(leaf.shape[:axes]), *leaf.shape[axes:])[: len(self._rows)]

    def _drop_stopped_runs(self) -> None:
        running, width = np.flatnonzero(~self._done[self._rows]), len(self._leaves[0])
        while width // _SHRINK >= max(len(running), _NARROWEST):
            width //= _SHRINK
        if width == len(self._leaves[0]):
            return
        loop, index = self._loop, np.pad(running, (0, width - len(running)), mode="edge")
        leaves, instances = ([leaf[index] for leaf in each] for each in (self._leaves, self._instances))
        trees: Any = jax.tree.structure(self._index), jax.tree.structure(loop.runs.instances)
        self._advance = loop.slice_for(trees[0].unflatten(leaves), trees[1].unflatten(instances))
        self._earlier = self.states()
        self._leaves, self._instances, self._rows = leaves, instances, self._rows[running]
