"""The loop with Python between ask and tell: for host functions, and for small jobs on traced ones."""

import numpy as np

from ..core import compiling
from ..core.state import FIRST_SWARM, State
from ..problem import fingerprint
from .order import Order, unpadded
from .stepping import Stepper

_HOST_BLOCK_VALUES = 2**20  # coordinates per stage


class Steps:
    """`shape` is a block's (tiles, runs per tile)."""

    def __init__(self, order: Order, shape: tuple[int, int]) -> None:
        self.order, self.shape = order, shape

    def open(self, rows: slice) -> "_Block":
        return _Block(self.order, rows, self.shape)


def on_host(order: Order) -> Steps:
    """As many runs at a time as memory allows, so that a vectorised function gets all their points in one call."""
    job, total = order.job, len(order.runs)
    blocks = -(-total // max(1, _HOST_BLOCK_VALUES // (job.algorithm.size * job.model.dimension)))
    width = -(-total // blocks)
    return Steps(order, (1, width) if job.algorithm.lockstep else (width, 1))


class _Block:
    def __init__(self, order: Order, rows: slice, shape: tuple[int, int]) -> None:
        runs, live, instances, states = order.block(rows, shape)
        self._order, self._rows, self._count = order, rows, rows.stop - rows.start
        self._stepper, self._live = Stepper(order.job, runs, live, instances, states), live
        self._stepper.prepare(fingerprint.counts(order.job.model.trace()), traced=True)
        if self._stepper.stage == FIRST_SWARM:
            self._stage()

    def advance(self, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        stepper, end = self._stepper, compiling.clock() + seconds
        while stepper.stage != 0:  # resumed in mid-step
            self._stage()
        evaluations, done = stepper.status()
        while not done.all():
            before, running = stepper.snapshot(), ~done
            self._stage()
            while stepper.stage != 0:
                self._stage()
            if (done & self._live).any():
                stepper.hold(running, before)
            evaluations, done = stepper.status()
            if compiling.clock() >= end:
                break
        return evaluations[self._live], done[self._live]

    def states(self) -> State:
        return unpadded(self._order.kept(self._stepper.states), self._count)

    def _stage(self) -> None:
        self._stepper.advance()
