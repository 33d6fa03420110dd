"""Spreads a job's runs over cores and devices, in calls short enough for progress, deadlines and Ctrl-C.

Each worker is a thread that takes the next block of runs. XLA releases the interpreter while it runs, so one CPU
device serves all cores and no global JAX setting has to change.
"""

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..core import compiling
from ..core.state import State
from ..problem import host
from . import batch
from .job import Job

_CALL_SECONDS = 0.1
_PROGRESS_SECONDS = 0.1


@dataclass
class Request:
    """A job, and what differs between its runs. Per-run values have the runs on their first axis."""

    job: Job
    runs: np.ndarray
    progress: Callable[[float], None]
    alone: bool = False  # one run, not a batch of one
    instances: Any = None
    states: State | None = None  # to resume from
    keep_swarm: bool = False
    deadline: float = math.inf  # on `compiling.clock`

    def kept(self, states: State) -> State:
        return states if self.keep_swarm else states.replace(swarm=None)

    def block_deadline(self, blocks_left: int) -> float:
        """Blocks that wait their turn get equal shares of the time."""
        now = compiling.clock()
        return now + (self.deadline - now) / blocks_left


def share_spent(evaluations: np.ndarray, done: np.ndarray, budget: Any) -> float:
    """Runs finished, with each unfinished one counted by the share of its budget."""
    return float(np.where(done, 1, evaluations / budget).sum())


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def job_signature(request: Request) -> tuple[Any, ...]:
    return compiling.signature((request.job, jax.tree.map(lambda leaf: leaf[0], request.instances)))


def run(request: Request) -> State:
    """The final states of all runs, as NumPy."""
    job, total, devices = request.job, len(request.runs), compiling.local_devices()
    work = job.instance(jax.tree.map(lambda leaf: leaf[0], request.instances)).trace()
    signature, on_cpu = job_signature(request), devices[0].platform == "cpu"
    one: Any = batch.state_shape(signature)
    if request.states is not None:
        host.check_counts(one.constraint_counts, request.states.constraint_counts)
    shape = batch.block_shape(job, one, work, math.ceil(total / len(devices)), request.alone, devices[0])

    tiles = math.ceil(total / shape[1])
    workers = min(tiles, max(cores(), len(devices)) if on_cpu else len(devices))
    rounds = math.ceil(tiles / (workers * shape[0]))
    edges = np.minimum(np.linspace(0, tiles, min(tiles, workers * rounds) + 1).round().astype(int) * shape[1], total)
    programs = batch.programs(signature, shape, batch.worth_splitting(job, one, work), tuple(devices[:workers]))
    final = jax.tree.map(lambda leaf: np.empty((total, *leaf.shape), leaf.dtype), request.kept(one))
    crew = _Crew(request, shape, list(map(slice, edges, edges[1:])), workers, final)

    with ThreadPoolExecutor(workers) as pool:
        try:
            chosen = [devices[i % len(devices)] for i in range(workers)]
            pending = {pool.submit(crew.work, i, device, *programs[device]) for i, device in enumerate(chosen)}
            while pending:
                finished, pending = wait(pending, _PROGRESS_SECONDS, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                request.progress(min(1.0, crew.spent.sum() / total))
        finally:
            crew.cancelled.set()
    return final


class _Crew:
    """The workers' shared queue of blocks, and the arrays that they fill."""

    def __init__(self, request: Request, shape: tuple[int, int], blocks: list[slice], workers: int, final: State):
        self.request, self.shape, self.final, self.workers = request, shape, final, workers
        self.waiting, self.lock, self.cancelled = blocks[::-1], threading.Lock(), threading.Event()
        self.spent = np.zeros(workers)
        self.x64 = final.precision == "float64"

    def work(self, worker: int, device: Any, begin: Any, advance: Any) -> None:
        request, pace = self.request, 2.0  # tile-steps that fit in one call
        with jax.enable_x64(self.x64):
            job = jax.device_put(request.job, device)
            while not self.cancelled.is_set():
                with self.lock:
                    if not self.waiting:
                        return
                    deadline = request.block_deadline(math.ceil(len(self.waiting) / self.workers))
                    rows = self.waiting.pop()
                count, before = rows.stop - rows.start, self.spent[worker]
                live = np.arange(math.prod(self.shape)).reshape(self.shape) < count
                args = jax.device_put(self.padded(request.instances, rows), device)
                if request.states is None:
                    states = begin(job, self.padded(request.runs, rows), live, args)
                else:
                    states = self.padded(request.states, rows)
                    states = states.replace(limits=states.limits.replace(budget=states.limits.budget * live))

                done = ~live
                while not (done.all() or self.cancelled.is_set() or compiling.clock() >= deadline):
                    started, left = time.monotonic(), deadline - compiling.clock()
                    steps = max(1, int(pace * min(1, left / _CALL_SECONDS) / (~done).any(1).sum()))
                    states, report = advance(job, states, args, np.int32(steps))
                    evaluations, done, taken = map(np.asarray, report)
                    pace = min(8 * pace, 1e9, max(1, taken.sum()) * _CALL_SECONDS / (time.monotonic() - started + 1e-6))
                    self.spent[worker] = before + share_spent(evaluations[live], done[live], request.job.limits.budget)
                self.spent[worker] = before + count
                for whole, part in zip(jax.tree.leaves(self.final), jax.tree.leaves(request.kept(states))):
                    whole[rows] = np.asarray(part).reshape(live.size, *whole.shape[1:])[:count]

    def padded(self, tree: Any, rows: slice) -> Any:
        """Some runs' values in the block's shape; the last run's fill the rest."""
        index = np.minimum(rows.start + np.arange(math.prod(self.shape)), rows.stop - 1).reshape(self.shape)
        return jax.tree.map(lambda leaf: leaf[index], tree)
