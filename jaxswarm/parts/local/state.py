"""What a search remembers between its batches of points."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...core.tree import Tree
from . import bfgs
from .algebra import dot, epsilon
from .differences import Differences
from .line_search import LineSearch, Merit
from .noise import OutputNoise

# The phases of a search. Saved states hold these numbers, and the code relies on their order.
IDLE = 0  # no search is under way
START = 1  # evaluate the starting point
LINE_SEARCH = 2  # evaluate points along the step
NOISE = 3  # evaluate points on a short line, to estimate the noise
FORWARD = 4  # evaluate one point for each variable, for forward differences
BACKWARD = 5  # evaluate a second point for each variable, which makes the differences central
SUBPROBLEM = 6  # solve the quadratic programme, which needs no evaluations
CORRECTION = 7  # solve it again for a second-order correction
Phases = tuple[int, ...]
EVERY_PHASE = START, LINE_SEARCH, NOISE, FORWARD, BACKWARD, SUBPROBLEM, CORRECTION

# The fallbacks to which a search turns, one after another, when its line searches fail or its steps stall.
NO_FALLBACK, CENTRAL_DIFFERENCES, HESSIAN_RESET = range(3)

# After this many spoilt trials the merit function is relaxed, until the steps stall or the cycle of the count ends.
RELAX_AFTER, RELAXATION_CYCLE = 6, 200


class SQPSearch(Tree):
    phase: Array
    x: Array  # the current iterate
    values: Array  # the outputs at x
    last_step: Array  # the move that led to x, or 0 if the Hessian must not be updated from it
    step_size: Array  # the length of the recent steps, in units of the variables' scales
    noise: OutputNoise
    differences: Differences
    hessian: bfgs.Hessian
    line_search: LineSearch
    merit: Merit
    multipliers: Array  # one for each output; the objective's is 1, or 0 during restoration
    gradient: Array  # the gradient of the Lagrangian at the point where the last step began
    hessian_is_reset: Array  # whether the Hessian has had no update since it was reset
    pivoting: Array  # whether the subproblem has been begun, which an accelerator may not finish in one step
    restoring: Array  # whether this is feasibility restoration, which minimises the violation and ignores the objective
    inconsistent: Array  # whether the last subproblem's linearised constraints could not all be met
    slow_steps: Array  # a count of the steps in a row that made little progress towards the feasible set
    cut_steps: Array  # a count of the trials that only the constraints spoilt, and of the relaxed steps
    stalls: Array  # a count of the steps in a row that gained no more than the noise
    fallback: Array  # the latest of the fallbacks above that is in use
    projections: Array  # how many steps into the feasible set the search has tried as it ends
    iterations: Array  # in this search
    searches: Array  # in this run

    @classmethod
    def idle(cls, variables: int, outputs: int) -> "SQPSearch":
        zero, x, values = jnp.zeros(()), jnp.zeros(variables), jnp.zeros(outputs)
        return cls(
            phase=integer(IDLE),
            x=x,
            values=values,
            last_step=x,
            step_size=jnp.ones(()),
            noise=OutputNoise.unknown(outputs),
            differences=Differences.unknown(outputs, variables),
            hessian=bfgs.blank(variables, outputs),
            line_search=LineSearch.unused(x, values),
            merit=Merit(values, values, zero, values, zero, jnp.array(False)),
            multipliers=values,
            gradient=x,
            hessian_is_reset=jnp.array(True),
            pivoting=jnp.array(False),
            restoring=jnp.array(False),
            inconsistent=jnp.array(False),
            slow_steps=integer(0),
            cut_steps=integer(0),
            stalls=integer(0),
            fallback=integer(NO_FALLBACK),
            projections=integer(0),
            iterations=integer(0),
            searches=integer(0),
        )

    @property
    def relaxed(self) -> Array:
        """Whether the next line search is on the Lagrangian, because the constraints bend too much to be followed."""
        return (self.cut_steps % RELAXATION_CYCLE >= RELAX_AFTER) & ~self.restoring

    @property
    def rounding(self) -> Array:
        """How much each output changes when x changes in its last binary digit."""
        return epsilon(self.x) * dot(jnp.abs(self.differences.jacobian), jnp.abs(self.x))

    @property
    def uncertainty(self) -> Array:
        """The error to expect in each output at x, from its estimated noise and from the precision of floats."""
        return self.noise.at(self.values) + epsilon(self.x) * jnp.abs(self.values) + self.rounding


def integer(value: Any) -> Array:
    return jnp.asarray(value, jnp.int32)
