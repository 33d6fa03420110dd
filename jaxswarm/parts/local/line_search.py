"""The line search on an exact penalty function, with an allowance for noise."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.tree import Tree, where
from .algebra import dot
from .scaling import OutputLimits

_MOST_TRIALS = 10
_NEARLY_LINEAR = 0.75  # A fall of more than this share of the linear prediction shows no curvature yet.
_MULTIPLES = np.array([1, 0.5, 2, 0.25, 0.7, 0.1, 0.03, 0.01])  # Several workers try these multiples of a length.


class Merit(Tree):
    """The merit function: the objective times the first weight, plus each constraint's violation times its weight.

    If it is `relaxed`, it is the Lagrangian instead, which lets the search leave constraints that it cannot follow.
    """

    weights: Array
    margin: Array  # how far inside its limits each output aims
    penalty: Array  # the weighted violation at the point where the step begins
    multipliers: Array  # those of the subproblem, which define the Lagrangian
    noise: Array  # the error to expect in a value of the merit function
    relaxed: Array


class LineSearch(Tree):
    """A search along the arc `length * direction + length**2 * correction`, which keeps its best acceptable point."""

    direction: Array  # the solution of the subproblem
    correction: Array  # the second-order correction, or 0
    length: Array  # the length to try next
    longest: Array  # the greatest length that keeps to the bounds and the linearised constraints
    slope: Array  # the derivative of the merit function along the direction
    intervals: Array  # the size of the direction, in units of the finite differences' intervals
    trials: Array
    tried: Array  # the length of the last trial
    tried_values: Array  # its outputs
    tried_penalty: Array  # its weighted violation
    rejected: Array  # the shortest length that proved too long
    accepted: Array  # the length of the best acceptable point; 0 while there is none
    x: Array  # that point
    values: Array  # its outputs
    change: Array  # its merit, less that of the point where the step begins

    @classmethod
    def unused(cls, x: Array, values: Array) -> "LineSearch":
        zero, one, never = jnp.zeros(()), jnp.ones(()), jnp.full((), jnp.inf, float)
        trials = jnp.zeros((), jnp.int32)
        return cls(x, jnp.zeros_like(x), one, one, zero, zero, trials, zero, values, zero, never, zero, x, values, zero)

    def along(self, direction: Array, longest: Array, slope: Array, intervals: Array) -> "LineSearch":
        """Begin a new line search, whose first trial is the full step."""
        new = LineSearch.unused(self.x, self.values)
        return new.replace(direction=direction, longest=longest, slope=slope, intervals=intervals, change=self.change)

    def lengths(self, workers: int) -> Array:
        """Return the lengths that the next batch tries."""
        multiples = jnp.asarray(_MULTIPLES[:workers], float)
        return self.length * jnp.where((multiples > 1) & (self.length * multiples > self.longest), 0.85, multiples)

    def step(self, length: Array) -> Array:
        return length * self.direction + length**2 * self.correction

    def corrected(self, direction: Array) -> "LineSearch":
        """Bend the arc so that the last length lies along the corrected `direction`, unless that differs much."""
        change, never = direction - self.direction, jnp.full((), jnp.inf, float)
        small = dot(change, change) < dot(self.direction, self.direction)
        bent = self.replace(correction=change / self.tried, length=self.tried, longest=self.tried, rejected=never)
        return where(small, bent, self)


def points_at_once(workers: int) -> int:
    return min(workers, len(_MULTIPLES))


def advance(
    line: LineSearch, merit: Merit, limits: OutputLimits, start: Array, x: Array, values: Array, armijo: Array | float
) -> tuple[LineSearch, Array, Array]:
    """Compare the trial points `x` and their `values`, one in each row, with the values at the `start` of the step.

    A point is acceptable if the merit falls by the share `armijo` of what its slope predicts.
    Return the line search with its next length, whether it is over, and whether it needs a second-order correction.
    It needs one if the full step was rejected and broke a constraint, or if a later trial shows the Maratos effect.
    """
    lengths, violation = line.lengths(len(x)), limits.violation(values).sum(axis=1)
    penalties = dot(limits.violation(values, merit.margin), merit.weights)
    changes = merit.weights[0] * (values[:, 0] - start[0]) + (penalties - merit.penalty)
    changes = jnp.where(merit.relaxed, dot(values - start, merit.multipliers), changes)
    changes = jnp.where(jnp.isfinite(violation + values[:, 0]), changes, jnp.inf)
    acceptable = changes < armijo * lengths * line.slope + 2 * merit.noise
    # Outside the feasible set an objective may fall faster than any weight can offset, so the penalty's rise is limited
    # too. A convex objective never meets this limit.
    acceptable &= merit.relaxed | (penalties - merit.penalty <= 2 * merit.noise - lengths * line.slope)
    best = jnp.argmin(jnp.where(acceptable, changes, jnp.inf)) if len(x) > 1 else 0
    better = acceptable[best] & ((line.accepted == 0) | (changes[best] < line.change))
    accepted, change = jnp.where(better, lengths[best], line.accepted), jnp.where(better, changes[best], line.change)
    rejected = jnp.minimum(line.rejected, jnp.where(lengths > accepted, lengths, jnp.inf).min())

    # Double the length while the merit falls as if it were linear. Do so too when the penalty falls to about a quarter,
    # as it does when Newton's method nears a multiple root.
    linear = (accepted > 0) & (change < _NEARLY_LINEAR * accepted * line.slope - 2 * merit.noise)
    penalty_left = penalties[best] / merit.penalty
    promising = (accepted > 1) | (linear & (line.longest >= 4)) | ((penalty_left > 0.2) & (penalty_left < 0.4))
    extend = ~merit.relaxed & better & promising & (rejected == jnp.inf) & (2 * accepted <= line.longest)
    # A linear fall before a rejected length suggests a kink. BFGS learns of a kink only from a step across it, so
    # bisect to find such a step, for up to half of what a Jacobian costs.
    bisect = linear & (rejected <= 1) & (line.trials < x.shape[1] // 2) & (line.trials < 2 * _MOST_TRIALS)
    needs_correction = (line.trials == 0) & ~acceptable[0] & (changes[0] < jnp.inf) & (violation[0] > 0)
    # If the Lagrangian fell, only the constraints' curvature spoilt the trial (the Maratos effect). Such a trial is
    # corrected at any length, and again for as long as that halves its penalty.
    improving = (lengths[0] != line.tried) | (penalties[0] < line.tried_penalty / 2)
    maratos = (dot(merit.multipliers, values[0] - start) < -2 * merit.noise) & (penalties[0] > merit.penalty)
    maratos &= improving & (accepted == 0) & (line.trials > 0) & (changes[0] < jnp.inf)
    needs_correction = (needs_correction | maratos) & ~merit.relaxed

    # Otherwise backtrack to the minimum of the interpolating parabola.
    parabola = -0.5 * line.slope * lengths[-1] / (changes[-1] - line.slope * lengths[-1])
    shorter = lengths[-1] * jnp.where(parabola > 0, jnp.clip(parabola, 0.1, 0.5), 0.5)
    line = line.replace(
        length=jnp.where(extend, 2 * accepted, jnp.where(bisect, jnp.sqrt(accepted * rejected), shorter)),
        trials=line.trials + jnp.where(maratos & ~merit.relaxed & (lengths[0] == line.tried), 0, len(x) // 2 + 1),
        tried=lengths[0],
        tried_values=values[0],
        tried_penalty=penalties[0],
        rejected=rejected,
        accepted=accepted,
        x=jnp.where(better, x[best], line.x),
        values=jnp.where(better, values[best], line.values),
        change=change,
    )
    over = jnp.where(accepted > 0, ~extend & ~bisect & ~needs_correction, line.trials > _MOST_TRIALS)
    return line, over, needs_correction
