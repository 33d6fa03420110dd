"""A block of runs on a host problem: ask, evaluate in Python, tell."""

import functools
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from ...problem import calls, host
from ...problem.calls import Record
from ..order import Order
from ..stepwise import Block
from .guard import Guard
from .simulator import Simulator, Wanted

_BLOCK_VALUES = 2**20  # coordinates per stage


class OnHost:
    """As many runs at a time as memory allows, so that a vectorised function or a pool gets all their points."""

    def __init__(self, order: Order, simulator: Simulator) -> None:
        job, total = order.job, len(order.runs)
        blocks = -(-total // max(1, _BLOCK_VALUES // (job.algorithm.size * job.model.dimension)))
        width = -(-total // blocks)
        self.order, self.simulator, self.shape = order, simulator, (1, width) if job.algorithm.lockstep else (width, 1)

    def open(self, rows: slice) -> "_HostBlock":
        return _HostBlock(self.order, rows, self.shape, self.simulator)


class _HostBlock(Block):
    def __init__(self, order: Order, rows: slice, shape: tuple[int, int], simulator: Simulator) -> None:
        super().__init__(order, rows, shape)
        self._simulator, self._runs = simulator, order.runs[rows]
        self._models = [order.job.model] * len(self._runs)
        self._args: dict[int, Any] | None = None
        if order.instances is not None:
            each = (
                jax.tree.map(lambda leaf, row=row: leaf[row], order.instances) for row in range(rows.start, rows.stop)
            )
            self._models = list(map(order.job.instance, each))
            self._args = {int(run): model.arguments for run, model in zip(self._runs, self._models)}
        self._guards = list(map(_guard, self._models)) if order.job.model.functions.keep_feasible else []

    def stage(self) -> None:
        """If an exception ends it early, the points that were paid for are told, and the others dropped."""
        stepper = self.stepper
        before, counts, spent = stepper.snapshot(), stepper.counts, stepper.status()[0].ravel()
        z, active = stepper.ask()
        if self._guards:
            z = stepper.move(self._guarded(z, active))
        rows, columns = np.nonzero(active)
        if not len(rows):
            return stepper.tell(host.spread(None, active, counts))
        numbers = spent[rows] + active.cumsum(axis=1)[rows, columns]
        wanted = Wanted(stepper.legal(z)[rows, columns], self._runs[rows], numbers, self._args)
        records: list[Record | None] = [None] * len(rows)
        try:
            stepper.tell(host.spread(self._simulator.evaluate(wanted, counts, records), active, counts))
        except BaseException:
            with suppress(Exception):
                if stepper.snapshot() is before:
                    self._salvage(wanted, records, active, counts)
            raise

    def _salvage(self, wanted: Wanted, records: list[Record | None], active: np.ndarray, counts: Any) -> None:
        paid, found = np.array([each is not None for each in records]), [each for each in records if each is not None]
        if found:
            values, active = host.collect(found), active.copy()
            active[active] = paid
            self._simulator.note_failures(wanted.runs[paid], values, [record.failure for record in found])
            self.stepper.restrict(active)
            self.stepper.tell(host.spread(values, active, counts))

    def _guarded(self, z: np.ndarray, active: np.ndarray) -> np.ndarray:
        z, best = z.copy(), self.stepper.best_points()
        for run, guard in enumerate(self._guards):
            if active[run].any():
                z[run].T[active[run]] = guard.moved(z[run].T[active[run]], None if best is None else best[run])
        return z


def _guard(model: Any) -> Guard:
    def excess(z: np.ndarray) -> np.ndarray:
        x = model.variables.decode(z[:, None], np)[:, 0].astype(z.dtype)
        point = functools.partial(host.own_copy, model.variables.layout, x)
        return calls.guard_values(model.functions, model.arguments, point)

    return Guard(excess, model.variables.limits)
