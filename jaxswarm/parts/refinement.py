"""Local refinement from values alone: sequential quadratic programming on forward differences."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..core.points import Points
from ..core.tree import Tree, where
from .base import Context, Part, Stage, count, number
from .qp import nearest_point, times


class Refinement(Part):
    """A local search that an algorithm starts from a point and then advances through its stages."""

    def init(self, first: Points, context: Context) -> Any:
        """An idle state."""
        raise NotImplementedError

    def start(self, state: Any, x: Array) -> Any:
        raise NotImplementedError

    def busy(self, state: Any) -> Array:
        raise NotImplementedError

    def stages(self) -> Sequence[Stage]:
        """These ask for no points while the state is idle."""
        raise NotImplementedError

    def suits(self, variables: int) -> bool:
        return True


IDLE, START, PROBE, PLAN, CORRECT, SEARCH = range(6)
_TRIES = 10  # per line search; then the curvature is forgotten, and if that fails too the search ends
_RELAXED = 0.05  # a step that leaves more of the violation than this has multipliers too inflated to learn from
_HOPELESS = 1e-3  # give up when a step promises less than this share of the gap to the run's best


class SQPState(Tree):
    """Derivatives and steps are in the unit box. `values` and `jacobian` have the objective as row 0, then each
    constraint as `row <= 0`: the inequalities, and both sides of each equality's band."""

    phase: Array
    x: Array
    values: Array
    jacobian: Array
    metric: Array  # T, where T T' is the BFGS estimate of the inverse Hessian
    fresh: Array  # T has learnt nothing yet
    direction: Array  # the search follows x + T (length direction + length^2 bend)
    bend: Array
    length: Array
    curvature: Array  # what the linearisation missed at the full step, for the second-order correction
    multipliers: Array
    weights: Array  # of the constraints in the merit function
    slope: Array  # of the merit function along the direction
    shortfall: Array  # the share of the violation that the planned step leaves
    iterations: Array
    tries: Array


class SQP(Refinement, name="sqp"):
    """Each iteration probes every continuous variable, solves a quadratic model, and searches along its step.

    Attributes:
        radius: The length of the first step, in the unit box.
        iterations: The most in one search.
        largest: Problems with more variables are not refined; the model costs their number cubed.
    """

    radius: float = number(0.5, 1e-12, 10)
    iterations: int = count(150, low=1)
    largest: int = count(200, low=0)

    def suits(self, variables: int) -> bool:
        return variables <= self.largest

    def init(self, first: Points, context: Context) -> SQPState:
        n, m = len(first.x), len(first.inequality) + 2 * len(first.equality)
        real, whole, point, rows = jnp.zeros(()), jnp.zeros((), jnp.int32), jnp.zeros(n), jnp.zeros(m)
        model = jnp.zeros(1 + m), jnp.zeros((1 + m, n)), jnp.zeros((n, n)), jnp.array(True)
        return SQPState(whole, first.x[:, 0], *model, point, point, real, rows, rows, rows, real, real, whole, whole)

    def start(self, state: SQPState, x: Array) -> SQPState:
        zeros = {name: jnp.zeros_like(getattr(state, name)) for name in ("weights", "iterations", "length")}
        return state.replace(phase=_phase(START), x=x, fresh=jnp.array(True), **zeros)

    def busy(self, state: SQPState) -> Array:
        return state.phase != IDLE

    def stages(self) -> Sequence[Stage]:
        return [Stage(self.attempt, self.judge), Stage(self.probe, self.learn)]

    def probe(self, key: Array, s: SQPState, context: Context) -> tuple[SQPState, Array, Array]:
        """One small step along each variable, inward at an upper bound."""
        span, upper = context.span[:, 0], context.upper[:, 0]
        size = jnp.maximum(jnp.abs(s.x), 0.01 * span)
        step = jnp.sqrt(_eps(s) * size) * jnp.sqrt(jnp.minimum(size, span))
        step = jnp.where(s.x + step <= upper, step, -step)
        return s, s.x[:, None] + jnp.diag(step), (s.phase == PROBE) & _free(context)

    def learn(self, key: Array, s: SQPState, points: Points, active: Array, context: Context) -> SQPState:
        """Differences give the Jacobian, and its change a damped BFGS update (Powell 1978)."""

        def update() -> SQPState:
            steps = (jnp.diag(points.x) - s.x) / context.span[:, 0]
            jacobian = (_values(points, context) - s.values[:, None]) / steps[None]
            jacobian = jnp.where(active[None] & jnp.isfinite(jacobian), jacobian, 0)
            u = s.length * s.direction + s.length**2 * s.bend
            y = times(s.metric.T, times((jacobian - s.jacobian).T, jnp.append(1, s.multipliers)))
            uu, uy = (u**2).sum(), (u * y).sum()
            damping = jnp.where(uy < 0.2 * uu, 0.8 * uu / (uu - uy), 1)
            y = damping * y + (1 - damping) * u
            uy = (u * y).sum()
            metric = s.metric + times(s.metric, u)[:, None] * (jnp.sqrt(uy / uu) * u - y)[None] / uy
            usable = (s.iterations > 0) & (s.shortfall < _RELAXED) & jnp.isfinite(metric).all()
            learnt = s.replace(phase=_phase(PLAN), jacobian=jacobian, iterations=s.iterations + 1)
            return learnt.replace(metric=jnp.where(usable, metric, s.metric), fresh=s.fresh & ~usable)

        return lax.cond(s.phase == PROBE, update, lambda: s)

    def attempt(self, key: Array, s: SQPState, context: Context) -> tuple[SQPState, Array, Array]:
        s = lax.cond((s.phase == PLAN) | (s.phase == CORRECT), lambda: self._plan(s, context), lambda: s)
        move = context.span[:, 0] * times(s.metric, s.length * s.direction + s.length**2 * s.bend)
        x = jnp.where(s.phase == SEARCH, s.x + move, s.x)
        return s, x[:, None], (s.phase == START) | (s.phase == SEARCH)

    def _plan(self, s: SQPState, context: Context) -> SQPState:
        """Minimise the quadratic model under the linearised constraints and the box."""
        free, span, eps = _free(context), context.span[:, 0], _eps(s)
        steepness = jnp.sqrt((s.jacobian[0] ** 2).sum())
        plain = jnp.diag(free.astype(float)) * jnp.sqrt(self.radius / jnp.where(steepness > 0, steepness, 1))
        metric, correcting = jnp.where(s.fresh, plain, s.metric), s.phase == CORRECT
        slopes = jnp.matmul(s.jacobian, metric, precision="highest")
        gradient, normals = slopes[0], slopes[1:]
        levels = s.values[1:] + _margin(s, context) + jnp.where(correcting, s.curvature, 0)

        # One more variable, at a steep price, leaves a share of all violations; so the model always has a solution.
        excess = jnp.maximum(levels, 0)
        lengths = jnp.sqrt((normals**2).sum(axis=1))
        distance = jnp.where(lengths > 0, excess / lengths, 0).max(initial=0)
        price = jnp.sqrt(distance * (distance + jnp.sqrt((gradient**2).sum())) / eps**0.5)
        relief = jnp.where(price > 0, 1 / price, 1)
        rows = jnp.concatenate([normals, metric, -metric])
        rows = jnp.column_stack([rows, jnp.pad(-relief * excess, (0, 2 * len(span)))])
        room = [jnp.where(free, gap / span, 1) for gap in (context.upper[:, 0] - s.x, s.x - context.lower[:, 0])]
        solution, multipliers = nearest_point(jnp.append(-gradient, 0), rows, jnp.concatenate([-levels, *room]))
        direction, shortfall, multipliers = solution[:-1], relief * solution[-1], multipliers[: len(levels)]

        bend = direction - s.direction
        small = (bend**2).sum() < (s.direction**2).sum()
        corrected = s.replace(bend=jnp.where(small, bend, 0), length=jnp.where(small, 1.0, s.length))

        weights = jnp.maximum(1.1 * multipliers, (s.weights + multipliers) / 2)
        descent, repair = (gradient * direction).sum(), (1 - shortfall) * (weights * excess).sum()
        promise, feasible = jnp.abs(descent) + repair, (s.values[1:] <= 0).all()
        converged = feasible & (promise <= 4 * eps * jnp.abs(s.values[0]))
        converged |= jnp.abs(times(metric, direction)).max() <= eps
        beaten = (context.best.violation == 0) & (promise < _HOPELESS * (s.values[0] - context.best.objective))
        over = converged | (beaten & (shortfall < 0.5)) | (s.iterations > self.iterations) | ~jnp.isfinite(promise)
        planned = s.replace(
            metric=metric,
            direction=direction,
            bend=jnp.zeros_like(direction),
            length=jnp.ones(()),
            multipliers=multipliers,
            weights=weights,
            slope=jnp.minimum(descent - repair, 0),
            shortfall=shortfall,
            tries=jnp.zeros_like(s.tries),
        )
        return where(correcting, corrected, planned).replace(phase=_phase(jnp.where(over & ~correcting, IDLE, SEARCH)))

    def judge(self, key: Array, s: SQPState, points: Points, active: Array, context: Context) -> SQPState:
        """Take the point if it lowers the merit function enough. If not, correct the step once, then shorten it."""

        def update() -> SQPState:
            values, defined, margin = _values(points, context)[:, 0], points.violation[0] < jnp.inf, _margin(s, context)

            def penalty(values: Array) -> Array:
                return (s.weights * jnp.maximum(values[1:] + margin, 0)).sum()

            change = values[0] - s.values[0] + penalty(values) - penalty(s.values)
            taken = defined & ((s.phase == START) | (change < 1e-4 * s.length * s.slope))
            moved = s.replace(phase=_phase(PROBE), x=points.x[:, 0], values=values)

            parabola = -0.5 * s.slope * s.length / (change - s.slope * s.length)
            shrink = jnp.where(defined & jnp.isfinite(parabola), jnp.clip(parabola, 0.1, 0.5), 0.5)
            curved = (s.tries == 0) & defined & (values[1:] > 0).any()
            failed = s.tries >= _TRIES
            phase = jnp.where(failed, jnp.where(s.fresh, IDLE, PLAN), jnp.where(curved, CORRECT, SEARCH))
            refused = s.replace(
                phase=_phase(jnp.where(s.phase == START, IDLE, phase)),
                fresh=s.fresh | failed,
                length=s.length * shrink,
                curvature=(values - s.values - times(s.jacobian, times(s.metric, s.direction)))[1:],
                tries=s.tries + 1,
            )
            return where(taken, moved, refused)

        return lax.cond(active[0], update, lambda: s)


def _phase(phase: Any) -> Array:
    return jnp.asarray(phase, jnp.int32)


def _eps(s: SQPState) -> float:
    return float(jnp.finfo(s.x.dtype).eps)


def _free(context: Context) -> Array:
    """The variables that may move: those neither fixed nor discrete."""
    free = context.span[:, 0] > 0
    return free if context.discrete is None else free & ~context.discrete[:, 0]


def _values(points: Points, context: Context) -> Array:
    bands = points.equality - context.tolerance, -points.equality - context.tolerance
    return jnp.concatenate([points.objective[None], points.inequality, *bands])


def _margin(s: SQPState, context: Context) -> Array:
    """How far inside each constraint to aim, so that rounding does not leave the point outside."""
    magnitude = jnp.where(context.span[:, 0] > 0, jnp.abs(s.x) / context.span[:, 0], 0)
    margin = 16 * _eps(s) * times(jnp.abs(s.jacobian[1:]), magnitude)
    banded = jnp.arange(len(margin)) >= len(context.best.inequality)
    return jnp.where(banded, jnp.minimum(margin, context.tolerance), margin)
