"""Spreads an order's runs over cores and devices, in slices short enough for progress, deadlines and Ctrl-C.

Each worker is a thread that takes the next block of runs. XLA releases the interpreter while it runs, so one CPU
device serves all cores and no global JAX setting has to change. A lone worker is the calling thread itself.
"""

import math
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import jax
import numpy as np

from ..core import compiling
from ..core.state import State
from . import accelerator, choice
from .order import SLICE_SECONDS, Loop, Order, share_spent

Request = Order


def run(order: Order) -> State:
    """The final states of all runs, as NumPy."""
    loops = choice.loops(order)
    crew = _Crew(order, blocks(len(order.runs), loops[0].shape, len(loops)), len(loops))
    if len(loops) == 1:
        crew.work(loops[0], crew.report)
        return crew.states()
    with ThreadPoolExecutor(len(loops)) as pool:
        try:
            pending = {pool.submit(crew.work, loop, lambda: None) for loop in loops}
            while pending:
                finished, pending = wait(pending, SLICE_SECONDS, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                crew.report()
        finally:
            crew.cancelled.set()
    return crew.states()


def blocks(total: int, shape: tuple[int, int], workers: int) -> list[slice]:
    """Even shares of the runs, the same number for each worker. Where a block holds several tiles, they stay whole."""
    unit = shape[1] if shape[0] > 1 else 1
    units, capacity = math.ceil(total / unit), math.prod(shape) // unit
    count = min(units, workers * math.ceil(units / (workers * capacity)))
    edges = [min(total, unit * (units * number // count)) for number in range(count + 1)]
    return list(map(slice, edges, edges[1:]))


class _Crew:
    """The workers' shared queue of blocks, and what they have found."""

    def __init__(self, order: Order, waiting: list[slice], workers: int) -> None:
        self.order, self.waiting, self.workers = order, waiting[::-1], workers
        self.lock, self.cancelled = threading.Lock(), threading.Event()
        self.spent: dict[int, float] = {}  # by each block's first row
        self.found: dict[int, State] = {}
        self.x64 = jax.config.values["jax_enable_x64"]

    def work(self, loop: Loop, between_slices: Callable[[], None]) -> None:
        with jax.enable_x64(self.x64):
            while not self.cancelled.is_set():
                with self.lock:
                    if not self.waiting:
                        return
                    deadline = self.order.block_deadline(math.ceil(len(self.waiting) / self.workers))
                    rows = self.waiting.pop()
                try:
                    self._finish(loop, rows, deadline, between_slices)
                except Exception as error:
                    middle = (rows.start + rows.stop) // 2
                    if middle == rows.start or not accelerator.is_out_of_memory(error):
                        raise
                    with self.lock:
                        self.waiting += [slice(middle, rows.stop), slice(rows.start, middle)]

    def _finish(self, loop: Loop, rows: slice, deadline: float, between_slices: Callable[[], None]) -> None:
        block, done = loop.open(rows), np.array(False)
        while not (done.all() or self.cancelled.is_set()) and (left := deadline - compiling.clock()) > 0:
            evaluations, done = block.advance(min(left, SLICE_SECONDS))
            self.spent[rows.start] = share_spent(evaluations, done, self.order.job.limits.budget)
            between_slices()
        self.spent[rows.start], self.found[rows.start] = rows.stop - rows.start, block.states()

    def report(self) -> None:
        self.order.progress(min(1.0, sum(list(self.spent.values())) / len(self.order.runs)))

    def states(self) -> State:
        return jax.tree.map(lambda *parts: np.concatenate(parts), *(self.found[row] for row in sorted(self.found)))
