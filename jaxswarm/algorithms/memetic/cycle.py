"""The cycle of steps in which a wide batch of runs changes phase together.

A run uses one phase in a step, but a batch has to compute every phase that any of its runs might use. So each step of
the cycle serves only a few phases, with as many columns as those need, and the runs in other phases wait for theirs.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

from jax import Array

from ...core.state import State
from ...core.tree import Tree, field
from ...parts import Context, Points, Stage
from ...parts.local.state import BACKWARD, CORRECTION, FORWARD, LINE_SEARCH, NOISE, START, SUBPROBLEM

GENERATION = ()
CYCLE = (NOISE, FORWARD, BACKWARD, SUBPROBLEM, CORRECTION), (LINE_SEARCH,), (LINE_SEARCH, START), GENERATION


class CycleStep(Tree):
    """`memetic` as the driver sees it in one step of the cycle."""

    method: Any
    phases: tuple[int, ...] = field(static=True)  # of the local search

    multi_objective: ClassVar[bool] = False

    def stages(self) -> Sequence[Stage]:
        if self.phases == GENERATION:
            return [Stage(self.ask_global, self.tell_global)]
        return [Stage(self.ask_local, self.tell_local)]

    def converged(self, state: State, context: Context) -> Array:
        return self.method.converged(state, context)

    def ask_global(self, key: Array, state: Any, context: Context) -> tuple[Any, Array, Array]:
        return state, state.generation.points.x, state.generation.pending & state.is_due(self.method.refinement)

    def tell_global(self, key: Array, state: Any, points: Points, active: Array, context: Context) -> Any:
        return self.method.tell_global(key, state, state.generation.with_values(points, active), active, context)

    def ask_local(self, key: Array, state: Any, context: Context) -> tuple[Any, Array, Array]:
        search = self.method.refinement
        if START in self.phases:
            state = self.method.start_local(search, key, state, context)
        return self.method.ask_local(search, search.stage(self.phases), key, state, context)

    def tell_local(self, key: Array, state: Any, points: Points, active: Array, context: Context) -> Any:
        search = self.method.refinement
        return self.method.tell_local(search, search.stage(self.phases), key, state, points, active, context)
