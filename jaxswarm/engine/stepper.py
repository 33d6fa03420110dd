"""The loop for values that come from outside JAX: compiled ask and tell, with Python in between.

The user's function then runs on the caller's own thread, in exact float64, and its exceptions pass straight through.
"""

import math
from typing import Any

import jax
import numpy as np

from ..algorithms import driver
from ..algorithms.base import Algorithm
from ..core import compiling
from ..core.state import State
from ..problem import Model, host
from ..problem.functions import Evaluation
from .job import Job
from .order import Order as Request
from .order import share_spent
from .request import rehearse

_BLOCK_VALUES = 2**20  # coordinates per host call


def _start(job: Job, runs: Any) -> State:
    return jax.vmap(job.start, (0, None))(runs, True)


def _ask(algorithm: Algorithm, model: Model, states: State) -> State:
    return jax.vmap(driver.propose, (None, 0, None))(algorithm, states, model)


def _tell(algorithm: Algorithm, model: Model, states: State, values: Evaluation) -> State:
    columns = Evaluation(values.objective, values.inequality.mT, values.equality.mT)
    return jax.vmap(driver.accept, (None, 0, None, 0))(algorithm, states, model, columns)


class Stepper:
    """A batch of runs, advanced one stage at a time. Call it in the states' precision."""

    def __init__(self, job: Job, runs: np.ndarray, states: State | None) -> None:
        self.job = job.replace(model=job.model.without_functions())
        if states is None:  # settings that cannot work must fail before the user's first evaluation, not after it
            rehearse(compiling.signature((self.job.algorithm, self.job.model)), (0, 0))
        self.states: State = compiling.call(_start, self.job, runs) if states is None else states

    def ask(self) -> tuple[np.ndarray, np.ndarray]:
        """Legal points (runs, points, variables), and the mask of those that need values."""
        self.asked = compiling.call(_ask, self.job.algorithm, self.job.model, self.states)
        z, active = np.asarray(self.asked.trial.x), np.asarray(self.asked.trial.active)
        columns = self.job.model.variables.decode(np.hstack(list(z)), np).astype(z.dtype)
        return columns.T.reshape(*active.shape, -1), active

    def tell(self, values: Evaluation) -> None:
        self.states = compiling.call(_tell, self.job.algorithm, self.job.model, self.asked, values)


def run(request: Request) -> State:
    """The final states of all runs on a host problem, as NumPy."""
    job, model, total = request.job, request.job.model, len(request.runs)
    width = max(1, _BLOCK_VALUES // (job.algorithm.size * model.dimension))
    blocks, finals = math.ceil(total / width), []
    for number, rows in enumerate(np.array_split(np.arange(total), blocks)):
        deadline = request.block_deadline(blocks - number)
        stepper = Stepper(job, request.runs[rows], jax.tree.map(lambda leaf, rows=rows: leaf[rows], request.states))
        if stepper.states.best is None:
            _stage(stepper, model, request.instances, rows)
        while not (done := np.asarray(stepper.states.done)).all() and compiling.clock() < deadline:
            before = stepper.states
            _stage(stepper, model, request.instances, rows)
            while stepper.states.stage != 0:
                _stage(stepper, model, request.instances, rows)
            if done.any() and before.stage == 0:
                stepper.states = compiling.call(driver.hold, ~done, stepper.states, before)
            spent = share_spent(np.asarray(stepper.states.evaluations), done, job.limits.budget)
            request.progress((rows[0] + spent) / total)
        finals.append(jax.device_get(request.kept(stepper.states)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *finals)


def _stage(stepper: Stepper, model: Model, instances: Any, rows: np.ndarray) -> None:
    functions, layout = model.functions, model.variables.layout
    (x, active), counts = stepper.ask(), stepper.states.constraint_counts
    if instances is None:
        stepper.tell(host.evaluate_active(functions, layout, model.arguments, x, active, counts))
        return
    values = []
    for i, row in enumerate(rows):
        args = jax.tree.map(lambda leaf, row=row: leaf[row], instances)
        values.append(host.evaluate_active(functions, layout, args, x[i], active[i], counts))
        counts = values[0].inequality.shape[1], values[0].equality.shape[1]
    stepper.tell(Evaluation(*map(np.stack, zip(*values))))
