"""The base of every algorithm: what a method defines, and the pure functions that step it."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import checks, compiling
from ..core.points import Points
from ..core.state import Limits, Provisional, State
from ..core.tree import fresh, is_being_traced, is_traced
from ..parts.base import Context, Part, Stage, count
from ..problem import Model, Problem, model_of
from ..problem.functions import Evaluation
from ..problem.host import batches
from . import driver


class Algorithm(Part):
    """A search method. A subclass defines `begin` and `stages`, and never sees the problem itself."""

    size: int = count(50, low=1)

    fits_surface: ClassVar[bool] = False
    """Whether, on a noisy problem, a local search on fitted quadratics shares its budget and may give the result."""

    lockstep: ClassVar[bool] = True
    """Whether all runs do the same work in a step. If not, a CPU takes them one by one and skips idle branches."""

    multi_objective: ClassVar[bool] = False
    """Whether it is for several objectives. `Points.objective` then has a row for each, even if there is one."""

    @property
    def first_size(self) -> int:
        """How many points a run opens with."""
        return self.size

    def begin(self, key: Array, first: Points, context: Context) -> Any:
        """The algorithm's own state, from the first evaluated points: `first_size`, or up to `size` with x0."""
        raise NotImplementedError

    def stages(self) -> Sequence[Stage]:
        """The stages of one step, in order."""
        raise NotImplementedError

    def converged(self, state: State, context: Context) -> Array:
        """Whether more search is pointless, for `patience="auto"`.

        By default: no better point in the later half of the run, and none in 100 swarms' worth of evaluations.
        """
        return state.evaluations - state.improved_at >= jnp.maximum(state.improved_at, 100 * self.size)

    def in_use(self, swarm: Any) -> Array:
        """For a population that shrinks: a mask of its members. Those that are left must keep to the front.

        With this and `resized`, the engine steps it in narrower arrays as it shrinks.
        """
        raise NotImplementedError

    def resized(self, swarm: Any, width: int) -> Any:
        """The algorithm's own state with room for `width` members, which are at least those `in_use`."""
        raise NotImplementedError

    def steps_in_turn(self, state: State) -> Sequence[Any]:
        """The cycle of methods whose steps a wide batch takes in turn, to spare work. Usually it is this one alone."""
        return [self]

    def migrate(self, state: State, model: Model) -> State:
        """A state that an earlier release of this method saved, in today's form; any other as it is."""
        return state

    def init(self, key: Array, problem: Problem, **options: Any) -> State:
        """A run whose first swarm is evaluated. Takes the options of `start`."""
        return self.step(self.start(key, problem, **options), problem)

    def step(self, state: State, problem: Problem) -> State:
        """One iteration. Pure: `jit`, `vmap` and `scan` all work."""
        model = model_of(problem)
        model = model if model.functions.host else model.traced()
        state = self._advance(state, model)
        while state.stage != 0:
            state = self._advance(state, model)
        return state

    @checks.keywords
    def start(
        self,
        key: Array,
        problem: Problem,
        *,
        evaluations: int | None = None,
        target: float | None = None,
        patience: int | str | None = None,
        x0: Any = None,
        front_size: int | None = None,
    ) -> State:
        """A run before any evaluation, for `ask` and `tell`. The options are those of `solve`.

        Without `evaluations` there is no cap, and parameters that follow the budget assume 200,000.
        """
        model = model_of(problem)
        driver.check_objectives(self, model)
        limits = Limits.checked(evaluations, target, patience, model.maximize, front_size)
        return driver.start(self, key, model, limits, driver.starting_points(model, x0, limits.budget))

    def ask(self, state: State, problem: Problem) -> tuple[Any, Array, State]:
        """The next points, one per row; a mask of those that need values; and the state to pass to `tell`."""
        variables = fresh(model_of(problem).variables)
        state = _staged(driver.propose, self, state, model_of(problem))
        assert state.trial is not None
        return variables.layout.unfold(variables.decode(state.trial.x).T), state.trial.active, state

    def tell(self, state: State, problem: Problem, values: Evaluation) -> State:
        """Take the values of all rows that `ask` gave. Those of masked rows are ignored."""
        if state.trial is None:
            raise ValueError("tell needs the state that ask returned.")
        size, count = len(state.trial.active), problem.objectives
        arrays = [jnp.zeros((size, 0)) if leaf is None else jnp.asarray(leaf, float) for leaf in values]
        for role, array in zip(Evaluation._fields, arrays):
            if array.shape[:1] != (size,) or (role == "objective" and array.shape[1:] != (count,)[: count - 1]):
                raise ValueError(
                    f"The {role} must have one row for each of {size} points, but has shape {array.shape}."
                )
        objective, inequality, equality = arrays[0].T, *(a.reshape(size, a.size // size).T for a in arrays[1:])
        if not isinstance(state.constraint_counts, Provisional):
            batches.check_counts((len(inequality), len(equality)), state.constraint_counts)
        return _staged(driver.accept, self, state, model_of(problem), Evaluation(objective, inequality, equality))

    def _advance(self, state: State, model: Model) -> State:
        state = _staged(driver.propose, self, state, model)
        assert state.trial is not None
        if model.functions.host:
            x = fresh(model.variables).decode(state.trial.x).T
            values = _evaluate_on_host(model, x, state.trial.active, state.constraint_counts)
            return _staged(driver.accept, self, state, model, Evaluation(*(jnp.asarray(a, float).T for a in values)))
        values = _call(driver.evaluate, model, state.replace(swarm=None))
        batches.check_counts((len(values.inequality), len(values.equality)), state.constraint_counts)
        return _staged(driver.accept, self, state, model, values)


def _call(function: Any, *arguments: Any) -> Any:
    """Outside `jit`, compile it as a whole. Otherwise its branches would compile at every call."""
    return function(*fresh(arguments)) if is_being_traced(arguments) else compiling.call(function, *arguments)


def _staged(function: Any, algorithm: Algorithm, state: State, model: Model, *rest: Any) -> State:
    """Half of a stage, on a state that may have been stored."""
    if state.precision != jnp.result_type(float).name:
        raise ValueError(
            f"This state is {state.precision}, but JAX is now in {jnp.result_type(float).name} mode. "
            f"Step it inside `with jax.enable_x64({state.precision == 'float64'}):`, opened outside any jit."
        )
    return _call(function, algorithm, algorithm.migrate(state, model), model.without_functions(), *rest)


def _evaluate_on_host(model: Model, x: Array, active: Array, counts: batches.Counts | None) -> Evaluation:
    call = model.functions, model.variables.layout, model.arguments
    if not is_traced(x):
        return batches.evaluate_active(*call, np.asarray(x), np.asarray(active), counts).split()
    if counts is None:
        raise TypeError(
            "A host problem's first evaluation cannot be traced, since it decides how many constraints there are. "
            "Call init outside jit and vmap, or use solve(runs=...)."
        )
    return batches.evaluate_traced(*call, x, active, (counts[0], counts[1]))
