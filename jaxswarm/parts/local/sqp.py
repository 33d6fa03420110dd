"""The course of one SQP search.

A search evaluates its start and estimates the noise. Each iteration then takes finite differences, updates the Hessian,
solves a quadratic subproblem, and searches along its solution. The search cannot call the problem's functions itself,
so it is a state machine: `propose` gives the points that the current phase needs, and `accept` takes their values.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.points import Points, take, take_each
from ...core.tree import where
from ..base import Context, Stage, count, number
from . import differences, line_search, noise, subproblem
from .algebra import dot, norm, ratio
from .base import Refinement
from .scaling import OutputLimits, Scaling, outputs
from .state import (
    BACKWARD,
    CENTRAL_DIFFERENCES,
    CORRECTION,
    EVERY_PHASE,
    FORWARD,
    HESSIAN_RESET,
    IDLE,
    LINE_SEARCH,
    NO_FALLBACK,
    NOISE,
    RELAX_AFTER,
    RELAXATION_CYCLE,
    START,
    SUBPROBLEM,
    Phases,
    SQPSearch,
    integer,
)

T = TypeVar("T")

_NOISE_INTERVAL = 4  # Noise often falls with the values, so it is estimated again after this many iterations.
_MOST_SLOW_STEPS = 20  # After more slow steps than this, the search turns to feasibility restoration.
_TINY_LENGTH = 0.02  # A step towards feasibility that is cut to less than this length counts as seven slow steps.
_JUST_OUTSIDE = 1e-2  # A point is just outside the feasible set within this distance, in the variables' typical sizes.
_MOST_PROJECTIONS = 3
_ARMIJO, _STRICT_ARMIJO = 1e-4, 0.25
_LONG_STEP = 1e3  # If a step of this many difference intervals fails, the Hessian is to blame, not the differences.


class SQP(Refinement, name="sqp"):
    """Sequential quadratic programming with finite differences, a BFGS Hessian and a line search.

    It moves the continuous variables only. It estimates the noise in each output, and allows for it.

    Attributes:
        radius: The length of the first step, with each variable's range as its unit.
        iterations: The largest number of iterations in one search.
        largest: Problems with more variables are not refined, since memory grows with their square.
    """

    radius: float = number(0.5, 1e-12, 10)
    iterations: int = count(2000, low=1)
    largest: int = count(2000, low=0)

    def suits(self, variables: int) -> bool:
        if 0 < self.largest < variables:
            warnings.warn(
                f"The local refinement is switched off: this problem has {variables:,} variables, and SQP's limit is "
                f"largest={self.largest}. The global search alone seldom finds an accurate optimum of that size. "
                f"To refine it, pass get_algorithm('memetic', refinement={{'largest': {variables}}}).",
                stacklevel=2,
            )
        return variables <= self.largest

    def init(self, first: Points, context: Context) -> SQPSearch:
        return SQPSearch.idle(len(first.x), 1 + len(first.inequality) + len(first.equality))

    def start(self, state: SQPSearch, x: Array) -> SQPSearch:
        return state.replace(phase=integer(START), x=x)

    def busy(self, state: SQPSearch) -> Array:
        return state.phase != IDLE

    def stages(self) -> Sequence[Stage]:
        return [self.stage(EVERY_PHASE)]

    def stage(self, phases: Phases) -> Stage:
        """Return a stage that serves only these phases. A search in another one waits."""

        def propose(key: Array, s: SQPSearch, context: Context) -> tuple[SQPSearch, Array, Array]:
            with jax.numpy_rank_promotion("allow"):  # whatever the user has set
                return s, *self.propose(s, context, phases)

        def accept(key: Array, s: SQPSearch, points: Points, active: Array, context: Context) -> SQPSearch:
            with jax.numpy_rank_promotion("allow"):
                return self.accept(s, context, points, active, phases)

        return Stage(propose, accept)

    def propose(self, s: SQPSearch, context: Context, phases: Phases) -> tuple[Array, Array]:
        """Give the points that the current phase needs. They fill the first columns of the batch."""
        scaling, limits = Scaling.at(s.x, context), OutputLimits.of(context)
        wide = NOISE in phases or FORWARD in phases
        columns = jnp.arange(_batch_width(s, context) if wide else line_search.points_at_once(context.workers))

        def padded(moves: Array) -> Array:
            return jnp.pad(moves, ((0, 0), (0, len(columns) - moves.shape[1])))

        def for_line_search() -> Array:
            steps = s.line_search.step(s.line_search.lengths(context.workers)[:, None])
            return padded(jax.vmap(s.hessian.to_variables, out_axes=1)(steps))

        def for_noise() -> Array:
            return padded(noise.offsets(s.noise, s.x, scaling, s.noise.resolution(s.values, limits), s.iterations))

        def for_differences() -> Array:
            own_column = scaling.free[:, None] & (differences.columns(scaling)[:, None] == columns)
            return jnp.where(own_column, _difference_offsets(s, scaling, limits)[:, None], 0)

        moves = {LINE_SEARCH: for_line_search, NOISE: for_noise, FORWARD: for_differences}
        x = s.x[:, None] + _by_phase(s.phase, moves, phases, jnp.zeros((len(s.x), len(columns))))
        return x, _is_among(s.phase, phases) & (columns < _points_needed(s, scaling, context))

    def accept(self, s: SQPSearch, context: Context, points: Points, active: Array, phases: Phases) -> SQPSearch:
        """Take the values of those points, and go on to the next phase that needs any."""
        scaling, limits = Scaling.at(s.x, context), OutputLimits.of(context)
        # If the budget cut the batch short, the phase stays as it is and asks again.
        complete = _is_among(s.phase, phases) & (active.sum(dtype=jnp.int32) >= _points_needed(s, scaling, context))
        completed = jnp.where(complete & (s.phase < SUBPROBLEM), s.phase, IDLE)
        updates = {
            START: lambda: _after_start(s, points, scaling, context.best),
            LINE_SEARCH: lambda: _after_trial(s, points, scaling, limits, context),
            NOISE: lambda: _after_noise(s, points, limits),
            FORWARD: lambda: _after_differences(s, points, scaling),
        }
        after = _end_feasibly(completed, _by_phase(completed, updates, phases, s), context, self.iterations)
        if SUBPROBLEM not in phases:
            return after

        def solve_subproblem(s: SQPSearch) -> SQPSearch:
            return subproblem.solve(s, context, self.radius, self.iterations)

        return lax.cond(after.phase >= SUBPROBLEM, solve_subproblem, lambda s: s, after)


def _is_among(phase: Array, phases: Phases) -> Array:
    return functools.reduce(jnp.logical_or, [phase == each for each in phases])


def _by_phase(phase: Array, cases: dict[int, Callable[[], T]], phases: Phases, otherwise: T) -> T:
    """Return the result of the phase's case, if that is among `phases`. FORWARD's case serves BACKWARD too."""
    served, phase = [each for each in cases if each in phases], jnp.where(phase == BACKWARD, FORWARD, phase)
    index = sum(jnp.where(phase == each, place, 0) for place, each in enumerate(served, 1))
    return lax.switch(index, [lambda: otherwise, *(cases[each] for each in served)])


def _batch_width(s: SQPSearch, context: Context) -> int:
    return max(len(s.x), context.workers, len(noise.POSITIONS))


def _points_needed(s: SQPSearch, scaling: Scaling, context: Context) -> Array:
    trials = line_search.points_at_once(context.workers)
    few = jnp.where(s.phase == NOISE, len(noise.POSITIONS), jnp.where(s.phase == LINE_SEARCH, trials, 1))
    count = jnp.where(s.phase >= FORWARD, scaling.free.sum(dtype=jnp.int32), few)
    return jnp.where((s.phase == IDLE) | (s.phase >= SUBPROBLEM), 0, count)


def _difference_offsets(s: SQPSearch, scaling: Scaling, limits: OutputLimits) -> Array:
    """Return how far each variable moves for its finite difference."""
    weights = jnp.abs(s.multipliers)
    error, slopes = dot(weights, s.uncertainty), dot(weights, jnp.abs(s.differences.jacobian)) * scaling.typical
    central = differences.central_intervals(s.differences, scaling, error, slopes, dot(weights, s.noise.variation))
    # Near a kink the steps become short, and the intervals must stay shorter still, as far as the noise allows.
    shortest = 1e5 * ratio(error, slopes.sum(), jnp.inf)
    central = jnp.minimum(central, jnp.maximum(s.step_size / 100, shortest))
    intervals = jnp.where(s.fallback > NO_FALLBACK, central, jnp.sqrt(s.noise.resolution(s.values, limits)))
    forward = differences.forward_offsets(s.x, scaling, intervals)
    return jnp.where(s.phase == FORWARD, forward, differences.backward_offsets(s.differences, s.x, scaling))


def _after_start(s: SQPSearch, points: Points, scaling: Scaling, best: Points) -> SQPSearch:
    """Begin a search at the evaluated point, unless it has no value or no variable can move.

    The noise estimate is skipped if the last search found no noise. While the run has no feasible point, every other
    search begins with feasibility restoration.
    """
    possible, new = (points.violation[0] < jnp.inf) & scaling.free.any(), SQPSearch.idle(len(s.x), len(s.values))
    may_be_noisy = s.noise.found | (s.iterations == 0)
    return new.replace(
        phase=integer(jnp.where(possible, jnp.where(may_be_noisy, NOISE, FORWARD), IDLE)),
        x=points.x[:, 0],
        values=outputs(points, 1)[:, 0],
        noise=new.noise.replace(constant=s.noise.constant),
        hessian=s.hessian,
        restoring=(best.violation > 0) & (s.searches % 2 == 1),
        searches=s.searches + 1,
    )


def _after_noise(s: SQPSearch, points: Points, limits: OutputLimits) -> SQPSearch:
    on_line = outputs(points, len(noise.POSITIONS))
    estimate = noise.estimate(s.noise, s.values, on_line, s.noise.resolution(s.values, limits))
    return s.replace(phase=integer(jnp.where(estimate.length > 0, NOISE, FORWARD)), noise=estimate)


def _after_differences(s: SQPSearch, points: Points, scaling: Scaling) -> SQPSearch:
    """Compute the Jacobian, and update the Hessian from its change.

    Backward differences follow the forward ones if central differences are in use, or if some point had no value.
    """
    columns, backward = differences.columns(scaling), s.phase == BACKWARD
    offsets = take_each(points.x, columns[:, None])[:, 0] - s.x
    changes = take(outputs(points, len(s.x)), columns) - s.values[:, None]
    new = differences.update(s.differences, scaling, offsets, changes, backward, s.multipliers)
    variation = jnp.maximum(differences.variation(s.differences, new, scaling, s.last_step), s.noise.variation / 10)
    done = backward | ~((s.fallback > NO_FALLBACK) | new.failed.any())

    # This is the error that noise causes in the product of the step and the change in the gradient. An infinite error
    # prevents the update.
    error = s.merit.noise * norm(ratio(s.last_step, jnp.abs(new.offsets)))
    error = jnp.where(done & ~s.inconsistent & (s.last_step != 0).any(), error, jnp.inf)
    gradient_change = dot(s.multipliers, new.jacobian) - s.gradient
    # Damping would soften the Hessian along a step of negative curvature, although this step was already too long.
    misleading = (dot(gradient_change, s.last_step) < 0) & (s.line_search.accepted < 0.5)
    error = jnp.where(misleading, jnp.inf, error)
    hessian, updated = s.hessian.update(s.line_search.step(s.line_search.accepted), gradient_change, error)
    return s.replace(
        phase=integer(jnp.where(done, SUBPROBLEM, BACKWARD)),
        noise=s.noise.replace(variation=jnp.where(backward, s.noise.variation, variation)),
        differences=new,
        hessian=hessian,
        hessian_is_reset=s.hessian_is_reset & ~updated,
        iterations=s.iterations + done,
    )


def _after_trial(s: SQPSearch, points: Points, scaling: Scaling, limits: OutputLimits, context: Context) -> SQPSearch:
    """Go on with the line search. If it is over, move to its best point, or fall back if it made no progress."""
    # Without bounds the scales are guesses, and the first step may be far too long. It must then bear out its
    # prediction, or it could end on some distant plateau that merely lies lower than the start.
    armijo = jnp.where((s.iterations == 1) & (context.limits is not None), _STRICT_ARMIJO, _ARMIJO)
    trials = line_search.points_at_once(context.workers)
    line, over, needs_correction = line_search.advance(
        s.line_search, s.merit, limits, s.values, points.x[:, :trials].T, outputs(points, trials).T, armijo
    )
    moved, failed = over & (line.accepted > 0), over & (line.accepted == 0)
    x, values = jnp.where(moved, line.x, s.x), jnp.where(moved, line.values, s.values)
    violation = limits.violation(values)
    feasible = (violation == 0).all()

    # A step stalls if it gains no more than the noise. It also stalls if it is shorter than the interval of a forward
    # difference, because the truncation error then decides its direction. A far shorter step counts twice.
    too_short = feasible & (s.fallback == NO_FALLBACK) & ~s.noise.found & (line.intervals * line.accepted < 1)
    gained = (-line.change > 2 * s.merit.noise) & ~too_short
    stalls = jnp.where(gained, 0, s.stalls + jnp.where(line.intervals < 1e-3, 2, 1))
    cut_short = ~s.restoring & (s.merit.penalty > -line.slope / 2) & (line.accepted < _TINY_LENGTH)
    slow_steps = jnp.where(cut_short, s.slow_steps + 7, jnp.where(s.inconsistent, s.slow_steps + 1, 0))
    bad_hessian = failed & ~s.hessian_is_reset & (line.intervals > _LONG_STEP)
    restored = moved & s.restoring & feasible
    stuck = (failed & ~bad_hessian) | (moved & ((stalls >= 2) | (slow_steps > _MOST_SLOW_STEPS)))

    # A later trial needs a correction only if the constraints alone spoilt it. A kink or a hump of the objective causes
    # short steps too, so those count only after such a trial, and once the Hessian has had time to learn.
    spoilt = needs_correction & (s.line_search.trials > 0)
    creeps = over & (line.accepted < 0.2) & (s.cut_steps > 0) & (s.iterations > 4 * len(s.x))
    cut = ((spoilt | creeps) & ~s.restoring & ~s.noise.found) | (over & s.relaxed)

    next_iteration = jnp.where(s.noise.found & (s.iterations % _NOISE_INTERVAL == 0), NOISE, FORWARD)
    phase = jnp.where(over, next_iteration, jnp.where(needs_correction, CORRECTION, LINE_SEARCH))
    clear_gain = moved & (-line.change > 10 * s.merit.noise)
    after = s.replace(
        phase=integer(jnp.where(bad_hessian, SUBPROBLEM, phase)),
        x=x,
        values=values,
        last_step=jnp.where(restored, 0, x - s.x),
        step_size=jnp.where(moved, jnp.maximum(norm(ratio(x - s.x, scaling.scale)), s.step_size / 2), s.step_size),
        line_search=line,
        hessian_is_reset=s.hessian_is_reset | bad_hessian | restored,
        restoring=s.restoring & ~restored,
        inconsistent=s.inconsistent | restored,  # so that the restoration's penalty weights are forgotten
        slow_steps=jnp.where(moved, slow_steps, s.slow_steps),
        stalls=jnp.where(moved, stalls, s.stalls),
        cut_steps=s.cut_steps + cut,
        fallback=jnp.where(clear_gain, jnp.minimum(s.fallback, CENTRAL_DIFFERENCES), s.fallback),
    )
    next_cycle = (s.cut_steps // RELAXATION_CYCLE + 1) * RELAXATION_CYCLE
    strict_again = after.replace(cut_steps=next_cycle, stalls=integer(0), slow_steps=integer(0))
    return where(stuck, where(s.relaxed, strict_again, _fall_back(after, (violation > s.merit.margin).any())), after)


def _fall_back(s: SQPSearch, infeasible: Array) -> SQPSearch:
    """Estimate the noise again, and try the next remedy. The search ends if none is left.

    The remedies are central differences, then a reset of the Hessian, and then feasibility restoration.
    A search that had to be relaxed keeps its estimate, since the constraints' ripples would pass for noise.
    """
    reset_is_useless = (s.fallback == CENTRAL_DIFFERENCES) & s.hessian_is_reset & ~s.noise.found
    exhausted = (s.fallback == HESSIAN_RESET) | reset_is_useless
    restore = ~s.restoring & ((s.slow_steps > _MOST_SLOW_STEPS) | (exhausted & infeasible))
    return s.replace(
        phase=integer(jnp.where(exhausted & ~restore, IDLE, jnp.where(s.cut_steps >= RELAX_AFTER, FORWARD, NOISE))),
        last_step=jnp.zeros_like(s.x),
        hessian_is_reset=s.hessian_is_reset | (s.fallback > NO_FALLBACK) | restore,
        restoring=s.restoring | restore,
        slow_steps=integer(0),
        stalls=integer(0),
        fallback=jnp.where(restore, NO_FALLBACK, s.fallback + 1),
    )


def _end_feasibly(completed: Array, s: SQPSearch, context: Context, iterations: int) -> SQPSearch:
    """If the search ends just outside the feasible set, at a point that would be the run's best, project it inside.

    SQP nears curved constraints from outside, so this is the rule when the budget or the iterations run out. A
    projection is a step of feasibility restoration with the last Jacobian, so it usually costs one evaluation. If the
    run is about to end without any feasible point, a projection is tried from farther out too.
    """
    projecting, best = s.projections > 0, context.best
    ended = (completed == LINE_SEARCH) & (
        (s.phase == IDLE) | (projecting & ((s.phase == NOISE) | (s.phase == FORWARD)))
    )
    runs_out = (context.remaining < _batch_width(s, context) + _MOST_PROJECTIONS) | (s.iterations > iterations)
    must_end = runs_out & ~projecting & (completed != IDLE) & (s.phase != IDLE) & (s.iterations > 0)

    slopes = norm(s.differences.jacobian * Scaling.at(s.x, context).typical)
    distance = OutputLimits.of(context).distance(s.values, slopes)
    near = (distance < _JUST_OUTSIDE) & (s.values[0] < best.objective)
    worthwhile = (distance > 0) & jnp.where(best.violation > 0, runs_out | (distance < _JUST_OUTSIDE), near)
    projects = (ended | must_end) & worthwhile & (s.projections < _MOST_PROJECTIONS)
    return s.replace(
        phase=jnp.where(projects, SUBPROBLEM, jnp.where(ended, IDLE, s.phase)),
        restoring=s.restoring | projects,
        hessian_is_reset=s.hessian_is_reset | projects,
        projections=s.projections + projects,
    )
