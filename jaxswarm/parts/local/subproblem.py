"""The quadratic subproblem, whose solution is the next step, and the tests that end a search."""

import jax.numpy as jnp
from jax import Array

from ...core.tree import where
from ..base import Context
from .algebra import dot, epsilon, norm, ratio
from .bfgs import Hessian, Linearisation
from .line_search import Merit
from .scaling import OutputLimits, Scaling
from .state import CORRECTION, IDLE, LINE_SEARCH, SQPSearch, integer

_LONGEST_STEP = 10  # in units of the variables' scales
_HOPELESS = (
    1e-3  # A search gives up when a step is predicted to close less than this share of its gap to the run's best.
)


def solve(s: SQPSearch, context: Context, radius: float, iterations: int) -> SQPSearch:
    """Find the next step and begin its line search, or end the search.

    In the phase CORRECTION, solve the last subproblem again with its constraints shifted so that they agree with the
    outputs at the line search's last point. That is the second-order correction.

    If the programme is not finished, the phase stays as it is, and the next call resumes it.
    """
    scaling, limits, best = Scaling.at(s.x, context), OutputLimits.of(context), context.best
    jacobian, correcting, eps = s.differences.jacobian, s.phase == CORRECTION, epsilon(s.x)
    is_objective, violation = jnp.arange(len(s.values)) == 0, limits.violation(s.values)
    slopes = norm(jacobian * scaling.typical)
    margin = _margin(s, limits, slopes)
    tried = s.line_search.tried
    nonlinear = s.line_search.tried_values - s.values - dot(jacobian, s.hessian.to_variables(s.line_search.step(tried)))
    levels = s.values + jnp.where(correcting, nonlinear / tried, 0)
    below, above = (
        jnp.minimum(room, _LONGEST_STEP * scaling.scale) for room in (s.x - scaling.floor, scaling.ceiling - s.x)
    )
    model = Linearisation(
        gradient=jnp.where(s.restoring, 0, jacobian[0]),
        jacobian=jacobian,
        low=jnp.append(limits.low + margin - levels, -below),
        high=jnp.append(limits.high - margin - levels, above),
        tolerance=jnp.append(4 * margin, jnp.zeros_like(s.x)),
        penalty=jnp.where(s.restoring, 1.0, jnp.inf),
    )

    resets = s.hessian_is_reset & ~correcting & ~s.pivoting
    hessian = where(resets, _identity(s, scaling, limits, radius), s.hessian)
    hessian, (direction, multipliers, finished) = hessian.minimise(model, s.pivoting)

    # Powell's penalty weights exceed the multipliers and fall slowly. The multipliers of inconsistent constraints are
    # arbitrarily large, so their weights are not carried over.
    multipliers = jnp.where(is_objective, ~s.restoring, multipliers)
    sizes = jnp.abs(multipliers)
    weights = jnp.maximum(1.1 * sizes, jnp.where(s.inconsistent, 0, s.merit.weights + sizes) / 2)
    weights = jnp.where(s.restoring, ~is_objective, jnp.where(is_objective, 1, weights))
    penalty = dot(weights, limits.violation(s.values, margin))
    merit = Merit(weights, margin, penalty, multipliers, dot(sizes, s.uncertainty), s.relaxed)

    # The linearisation predicts what the full step does to the outputs and to the two parts of the merit function.
    move = hessian.to_variables(direction)
    change = dot(jacobian, move)
    objective_change = weights[0] * change[0]
    penalty_fall = merit.penalty - dot(weights, limits.violation(s.values + change, margin))
    predicted = jnp.abs(objective_change) + jnp.abs(penalty_fall)
    unmet = limits.violation(s.values + change) > 0.05 * violation + 4 * margin + eps**0.5 * slopes
    inconsistent = ~s.restoring & unmet.any()

    # A constant that is added to the objective must not loosen the test, except by the digits that it takes away.
    size = jnp.abs(s.values[0])
    negligible = jnp.maximum(eps**0.8 * jnp.minimum(size, 10 * s.noise.variation[0]), eps * size)
    converged = (violation == 0).all() & ~s.noise.found & (predicted <= negligible)
    gap = jnp.where(s.restoring, violation.sum() - best.violation, s.values[0] - best.objective)
    hopeless = (s.restoring | ((best.violation == 0) & ~inconsistent)) & (predicted < _HOPELESS * gap)
    over = converged | hopeless | ((s.iterations > iterations) & (s.projections == 0)) | ~jnp.isfinite(predicted)

    # The line search may lengthen the step until it meets a bound, or a linearised constraint that holds at x.
    to_bounds = jnp.where(move > 0, above, below) + eps**0.75 * scaling.scale
    to_limits = jnp.where(change > 0, limits.high - s.values, s.values - limits.low) + eps**0.5 * slopes
    to_limits = jnp.where(violation > 0, jnp.inf, to_limits)
    longest = ratio(jnp.append(to_bounds, to_limits), jnp.abs(jnp.append(move, change)), jnp.inf).min()
    intervals = ratio(jnp.abs(move), jnp.abs(s.differences.offsets)).max()
    slope = jnp.where(s.relaxed, dot(multipliers, change), objective_change - penalty_fall)
    stepping = s.replace(
        phase=integer(jnp.where(over, IDLE, LINE_SEARCH)),
        line_search=s.line_search.along(direction, longest, jnp.minimum(slope, 0), intervals),
        merit=merit,
        multipliers=multipliers,
        gradient=dot(multipliers, jacobian),
        inconsistent=inconsistent,
    )
    corrected = s.replace(phase=integer(LINE_SEARCH), line_search=s.line_search.corrected(direction))
    return where(finished, where(correcting, corrected, stepping), s).replace(hessian=hessian, pivoting=~finished)


def _margin(s: SQPSearch, limits: OutputLimits, slopes: Array) -> Array:
    """Return how far inside its limits each output aims, so that the search ends at a feasible point.

    The margin covers rounding and noise, and the distance by which the last step missed, if that was small. A
    search that is about to end has no later step to rely on, so it allows for a larger miss. Relaxed steps allow for
    none, since they always miss, and a margin that keeps changing would keep moving the optimum.
    """
    distance = limits.distance(s.values, slopes)
    missed_by = slopes * jnp.minimum(distance, jnp.where(s.projections > 0, 1e-2, jnp.where(s.relaxed, 0, 1e-6)))
    return jnp.minimum(16 * s.rounding + 2 * s.noise.at(s.values) + missed_by, (limits.high - limits.low) / 2)


def _identity(s: SQPSearch, scaling: Scaling, limits: OutputLimits, radius: Array | float) -> Hessian:
    """Return the Hessian after a reset: the multiple of the identity whose steepest-descent step has length `radius`.

    Late in a search, when the steps have become short, that length is reduced.
    """
    violated = jnp.sign(s.values) * (limits.violation(s.values) > 0)
    gradient = dot(jnp.where(s.restoring, violated, jnp.arange(len(s.values)) == 0), s.differences.jacobian)
    steepness = norm(gradient * scaling.scale)
    radius = jnp.where(s.restoring, radius, jnp.minimum(radius, 30 * s.step_size))
    return s.hessian.reset(scaling.scale, jnp.where(steepness > 0, steepness, 1) / radius)
