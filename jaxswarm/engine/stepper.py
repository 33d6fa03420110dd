"""The solver compiled apart from the problem: an ask and a tell for each stage, with Python in between.

These programs depend on the algorithm and the shapes alone. So one set serves host functions, `AskTell`, and every
traced function whose job is too small to repay compiling the two together.
"""

import functools
import math
from typing import Any

import jax
import numpy as np

from ..core import compiling
from ..core.state import FIRST_SWARM, Provisional, State
from ..problem.functions import Evaluation
from ..problem.host import Counts
from . import stages
from .batch import over_block
from .instances import Instance
from .job import Job
from .order import unpadded
from .packing import Packed, pack


def _start(job: Job, instances: Any, runs: Any, live: Any) -> Packed:
    return over_block(lambda run, live, own: _packed(stages.start(job.for_run(own), run, live)), runs, live, instances)


def _resume(states: State) -> Packed:
    return over_block(_packed, states)


def _ask(job: Job, instances: Any, packed: Packed) -> Packed:
    def ask(packed: Packed, instance: Any) -> Packed:
        state, _ = packed.unpack()
        return pack(stages.propose(job.for_run(instance), state), packed, state)

    return over_block(ask, packed, instances)


def _evaluate(job: Job, instances: Any, asked: Packed) -> Evaluation:
    def evaluate(asked: Packed, instance: Any) -> Evaluation:
        return stages.evaluate(job.for_run(instance), asked.unpack_without("swarm", "best", "history"))

    return over_block(evaluate, asked, instances)


def _tell(job: Job, instances: Any, asked: Packed, values: Evaluation) -> Packed:
    def tell(asked: Packed, instance: Any, values: Evaluation) -> Packed:
        return _packed(stages.accept(job.for_run(instance), asked.unpack(), values))

    return over_block(tell, asked, instances, values)


def _packed(state: State) -> Packed:
    return pack((state, state.done))


class _Stage:
    """The programs for states of one form, and the readers of their buffers."""

    def __init__(self, solver: compiling.Signature, before: compiling.Signature, device: Any) -> None:
        self._solver, self._device = solver, device
        self.packed: Packed = before.abstract()
        self.state, self.done = self.packed.readers()
        self._tells: dict[Counts, tuple[compiling.Program, _Stage]] = {}

    @functools.cached_property
    def ask(self) -> compiling.Program:
        return compiling.program(_ask, *self._solver.abstract(), self.packed, device=self._device)

    @functools.cached_property
    def asked(self) -> Packed:
        return self.ask.results.abstract().after(self.packed)

    @functools.cached_property
    def trial(self) -> Any:
        return self.asked.readers().trial

    def tell(self, counts: Counts) -> tuple[compiling.Program, "_Stage"]:
        """The program that takes values with these numbers of constraints, and the stage that it leads to."""
        if counts not in self._tells:
            block, points = self.packed.buffers[0].shape[:2], self.trial.active.shape
            shapes = (block + rows + points for rows in ((), counts[:1], counts[1:]))
            values = Evaluation(*(jax.ShapeDtypeStruct(shape, self._solver.precision) for shape in shapes))
            program = compiling.program(_tell, *self._solver.abstract(), self.asked, values, device=self._device)
            self._tells[counts] = program, _stage(self._solver, program.results, self._device)
        return self._tells[counts]

    def onward(self, counts: Counts) -> list["_Stage"]:
        """This stage and all that follow. Their programs start to compile, so that the cores share the work."""
        stage, seen = self, []
        while stage not in seen:
            seen.append(stage)
            stage = stage.tell(counts)[1]
        return seen


_stage = functools.lru_cache(maxsize=256)(_Stage)


class _Moment:
    """The states between two stages."""

    def __init__(self, stage: _Stage, buffers: list[Any], constants: list[Any]) -> None:
        self.stage, self.buffers, self._constants = stage, buffers, constants

    @functools.cached_property
    def on_host(self) -> list[np.ndarray]:
        return _on_host(self.buffers)

    @functools.cached_property
    def status(self) -> tuple[np.ndarray, np.ndarray]:
        return self.stage.state.evaluations(self.on_host), self.stage.done(self.on_host)

    @functools.cached_property
    def proposal(self) -> list[Any]:
        """The buffers that the next ask adds. It does not wait for them."""
        return self.stage.ask.flat(*self._constants, *self.buffers)


class Stepper:
    """A block of runs, advanced one stage at a time. Per-run values are (tiles, tile, ...).

    Call it in the states' precision. Its state changes only when a `tell` succeeds.
    """

    def __init__(self, job: Job, runs: np.ndarray, live: np.ndarray, instances: Any, states: State | None) -> None:
        own = instances.replace(args=None) if isinstance(instances, Instance) else None
        starter, device = job.without_functions(), compiling.local_devices()[0]
        job, solver = job.replace(x0=None), (starter.replace(x0=None), own)  # so that x0 compiles only the start
        if states is None and job.model.known_trace is None:  # faulty settings must fail before anything is paid for
            stages.rehearse(starter, jax.tree.map(lambda leaf: leaf[0, 0], own), _least_counts(job))
        opener, *given = (_start, starter, own, runs, live) if states is None else (_resume, states)
        opening = compiling.program(opener, *given)
        self.shape, self._problem = runs.shape, (job, instances)
        self._variables = job.model.variables if own is None else unpadded(own.variables, runs.size)
        self._constants = jax.device_put(jax.tree.leaves(solver), device)
        self._asked: list[Any] = []
        self._functions: dict[_Stage, compiling.Program] = {}
        first = _stage(compiling.signature(solver), opening.results, device)
        if job.model.known_trace is not None:
            for stage in first.onward(job.model.trace().counts):
                self._function(stage)
        self._now = _Moment(first, opening(*given).buffers, self._constants)

    @property
    def stage(self) -> int:
        return self._now.stage.state.stage

    @property
    def counts(self) -> Counts | None:
        """The numbers of constraints, once a point has shown them."""
        if (best := self._now.stage.state.best) is None:
            return None
        counts = best.inequality.shape[0], best.equality.shape[0]
        if best.violation(self._now.on_host).min() < np.inf:
            return counts
        return Provisional.after(counts, self.status()[0])

    @property
    def states(self) -> State:
        return self._now.stage.packed.replace(buffers=self._now.on_host).unpack()[0]

    def status(self) -> tuple[np.ndarray, np.ndarray]:
        """Each run's evaluations, and whether it has stopped."""
        return self._now.status

    def ask(self) -> tuple[np.ndarray, np.ndarray]:
        """Search points (runs, variables, points), and the mask (runs, points) of those that need values."""
        now = self._now
        self._asked = now.buffers + now.proposal
        trial, buffers = now.stage.trial, now.on_host + _on_host(now.proposal)
        return trial.x(buffers).reshape(-1, *trial.x.shape), trial.active(buffers).reshape(-1, *trial.active.shape)

    def legal(self, z: np.ndarray) -> np.ndarray:
        """The values (runs, points, variables) that the functions get at such search points."""
        return self._variables.decode(z, np).astype(z.dtype).mT

    def move(self, z: np.ndarray) -> np.ndarray:
        """Put other points in place of those last asked for."""
        self._asked = self._now.stage.trial.x.written(self._asked, z)
        return z

    def restrict(self, active: np.ndarray) -> None:
        """Count only these of the points last asked for."""
        self._asked = self._now.stage.trial.active.written(self._asked, active)

    def best_points(self) -> np.ndarray | None:
        """Each run's best search point."""
        best = self._now.stage.state.best
        return best and best.x(self._now.on_host).reshape(math.prod(self.shape), -1)

    def tell(self, values: Evaluation) -> None:
        """Values (runs, points, ...) for all the points of the last `ask`."""
        dtype = self._now.on_host[0].dtype
        with np.errstate(over="ignore"):
            objective, *rows = (leaf.astype(dtype).reshape(self.shape + leaf.shape[1:]) for leaf in values)
        if self.stage == FIRST_SWARM:
            self._now.stage.onward((rows[0].shape[-1], rows[1].shape[-1]))
        self._tell([objective, rows[0].mT, rows[1].mT])

    def advance(self) -> None:
        """One stage on the job's traced functions. It does not wait for the device."""
        self._asked = self._now.buffers + self._now.proposal
        self._tell(self._function(self._now.stage).flat(*self._arguments, *self._asked))

    def snapshot(self) -> _Moment:
        return self._now

    def hold(self, running: np.ndarray, before: _Moment) -> None:
        """Put the runs that were not `running` back as they were at a `snapshot`, if their form is still the same."""
        if self._now.stage is before.stage:
            pairs = zip(self._now.on_host, before.on_host)
            held = [np.where(running.T, new.T, old.T).T.copy() for new, old in pairs]
            self._now = _Moment(before.stage, held, self._constants)

    @functools.cached_property
    def _arguments(self) -> list[Any]:
        return jax.device_put(jax.tree.leaves(self._problem), compiling.local_devices()[0])

    def _function(self, stage: _Stage) -> compiling.Program:
        if stage not in self._functions:
            self._functions[stage] = compiling.program(_evaluate, *self._problem, stage.asked)
        return self._functions[stage]

    def _tell(self, values: list[Any]) -> None:
        program, following = self._now.stage.tell((values[1].shape[-2], values[2].shape[-2]))
        self._now = _Moment(following, program.flat(*self._constants, *self._asked, *values), self._constants)
        _ = self._now.proposal  # queued behind the tell, so that Python waits for the device only once


def _least_counts(job: Job) -> Counts:
    tolerance = np.asarray(job.model.tolerance)
    return 0, tolerance.size if tolerance.ndim else 0


def _on_host(buffers: list[Any]) -> list[np.ndarray]:
    return [np.asarray(buffer) for buffer in buffers]
