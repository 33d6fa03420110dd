"""The loop with Python between ask and tell, for small jobs on traced problems. Host problems extend it."""

import numpy as np

from ..core import compiling
from ..core.state import FIRST_SWARM, State
from .order import Order, unpadded
from .stepper import Stepper


class Steps:
    """One tile at a time, on the calling thread."""

    def __init__(self, order: Order, tile: int) -> None:
        self.order, self.shape = order, (1, tile)

    def open(self, rows: slice) -> "Block":
        return Block(self.order, rows, self.shape)


class Block:
    def __init__(self, order: Order, rows: slice, shape: tuple[int, int]) -> None:
        runs, self._live, instances, states = order.block(rows, shape)
        self._order, self.stepper = order, Stepper(order.job, runs, self._live, instances, states)

    def stage(self) -> None:
        self.stepper.advance()

    def begin(self) -> None:
        if self.stepper.stage == FIRST_SWARM:
            self.stage()

    def advance(self, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        stepper, end = self.stepper, compiling.clock() + seconds
        self._finish_step()  # of a state that ask and tell left
        evaluations, done = stepper.status()
        while not done.all():
            before = stepper.snapshot()
            self.stage()
            self._finish_step()
            if (done & self._live).any():
                stepper.hold(~done, before)
            evaluations, done = stepper.status()
            if self._order.watch or compiling.clock() >= end:
                break
        return evaluations[self._live], done[self._live]

    def _finish_step(self) -> None:
        while self.stepper.stage != 0:
            self.stage()

    def states(self) -> State:
        return unpadded(self._order.kept(self.stepper.states), self._live.sum())
