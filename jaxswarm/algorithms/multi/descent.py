"""Local searches that carry points onto the front, by sequential quadratic programming with finite differences.

A search minimises max((objectives - target) / unit) under the constraints (Pascoletti and Serafini 1984). Its target
lies beside its start, so it also moves along the front, into gaps and out to the ends.

An iteration takes several steps of the run: `probes` for the Jacobian, `trials` along the subproblem's solution, and
corrections that bring those trials back to the constraints. One search is at each of these stations at any time, so
every step asks for the same points and does the same work.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.points import Points
from ...core.tree import Tree, where
from ...parts.base import Context, uniform
from ...parts.elimination import least_step
from ...parts.local import qp
from ...parts.local.algebra import dot, epsilon, norm, ratio
from ...parts.local.bfgs import DenseBFGS
from ...parts.local.differences import forward_offsets
from ...parts.local.dual_basis import DualBasis
from ...parts.local.scaling import Scaling

LENGTHS = np.array([1, 0.4, 0.1, 0.01])  # of the trials, as shares of the subproblem's solution
_CORRECTIONS = 2
_TIE_BREAK = 1e-4  # the weight of the objectives' sum, without which a search could end at a dominated point
_CONVERGED = 3e-5  # a gain in units of the front's extent
_MOST_ITERATIONS = 30


class Search(Tree):
    busy: Array
    point: Points
    target: Array  # (objectives,)
    unit: Array
    iterations: Array
    failures: Array  # searches that could not take a first step. Each makes the next try other scales and intervals
    hessian: DenseBFGS
    radius: Array  # the length of the first step with a new Hessian; 0 keeps the last search's
    guessed: Array  # whether the Hessian has yet to see a step
    jacobian: Array  # (outputs, variables)
    multipliers: Array  # (outputs,)
    step: Array  # in the Hessian's coordinates
    trials: Points
    mending: Array  # which trials are worth a correction


def idle(first: Points) -> tuple[Search, ...]:
    """A search for each station."""
    point, zero = first.take(np.int32(0)), jnp.int32(0)
    n, outputs, trials = len(point.x), _outputs(point), first.take(np.zeros(len(LENGTHS), np.int32))
    search = Search(
        busy=jnp.array(False),
        point=point,
        target=jnp.zeros_like(point.objective),
        unit=jnp.ones_like(point.objective),
        iterations=zero,
        failures=zero,
        hessian=DenseBFGS(jnp.zeros((n, n)), jnp.zeros(0)),
        radius=jnp.ones(()),
        guessed=jnp.array(False),
        jacobian=jnp.zeros((len(outputs), n)),
        multipliers=jnp.zeros(len(outputs)),
        step=jnp.zeros(n),
        trials=trials,
        mending=jnp.zeros(len(LENGTHS), bool),
    )
    return (search,) * (2 + _CORRECTIONS * (len(outputs) > len(point.objective)))


def started(key: Array, s: Search, point: Points, target: Array, unit: Array, context: Context) -> Search:
    """A new search. After one that converged it keeps the Hessian, which changes little along a front."""
    radius = jnp.where(s.radius > 0, 0.3 * 0.03 ** uniform(key), 0)
    new = s.replace(point=point, target=target, unit=unit, iterations=jnp.int32(0), radius=radius)
    return new.replace(
        busy=(point.violation < jnp.inf) & Scaling.at(point.x, context).free.any(), step=jnp.zeros_like(s.step)
    )


def propose(searches: tuple[Search, ...], context: Context) -> tuple[Array, Array]:
    """The first search's probes, the second's trials and the others' corrections, and which of them are needed."""
    probing, trying, *correcting = searches
    scaling = Scaling.at(probing.point.x, context)
    interval = epsilon(scaling.scale) ** (0.45 - 0.15 * (probing.failures // 2 % 3))
    probes = probing.point.x[:, None] + jnp.diag(forward_offsets(probing.point.x, scaling, interval))
    trials = trying.point.x[:, None] + jnp.outer(trying.hessian.to_variables(trying.step), jnp.asarray(LENGTHS, float))
    x = jnp.hstack([probes, trials, *(_corrected(each, context) for each in correcting)])
    wanted = [probing.busy & scaling.free, jnp.full(len(LENGTHS), trying.busy), *(each.mending for each in correcting)]
    return x, jnp.concatenate(wanted)


def accept(searches: tuple[Search, ...], points: Points, context: Context) -> tuple[Search, ...]:
    """Take the values of those points, and move each search on to the next station."""
    n, count = len(points.x), len(LENGTHS)
    probing, trying, *correcting = searches
    probes, trials, *corrections = (
        jax.tree.map(lambda leaf, at=at, end=end: leaf[..., at:end], points)
        for at, end in [(0, n), *((n + i * count, n + (i + 1) * count) for i in range(len(searches) - 1))]
    )
    after = [_planned(probing, probes, context), trying.replace(trials=trials, mending=_is_outside(trials))]
    for each, new in zip(correcting, corrections):
        nearer = _distance(each, new, context) < _distance(each, each.trials, context)
        after.append(each.replace(trials=where(nearer, new, each.trials), mending=nearer & _is_outside(new)))
    return _moved(after[-1], context), *after[:-1]


def _outputs(points: Points) -> Array:
    return jnp.concatenate([points.objective, points.inequality, points.equality])


def _is_outside(points: Points) -> Array:
    return (points.violation > 0) & (points.violation < jnp.inf)


def _slopes(s: Search, context: Context) -> Array:
    """How much each constraint changes when the variables move by their typical sizes."""
    return norm(s.jacobian[len(s.target) :] * Scaling.at(s.point.x, context).typical[None])


def _distance(s: Search, points: Points, context: Context) -> Array:
    """Roughly how far the points lie outside the constraints."""
    slopes = _slopes(s, context)[:, None]
    distance = (points.excess(context.tolerance) / jnp.where(slopes > 0, slopes, 1)).sum(axis=0)
    return jnp.where(points.violation < jnp.inf, distance, jnp.inf)


def _limits(s: Search, context: Context) -> tuple[Array, Array]:
    """The range that each constraint aims for, which lies a little inside the one that it must keep to."""
    count = len(s.point.inequality)
    band = jnp.broadcast_to(jnp.ravel(context.tolerance), len(s.point.equality)) / 2
    margin = epsilon(band) ** 0.7 * _slopes(s, context)[:count]
    return jnp.append(jnp.full(count, -jnp.inf), -band), jnp.append(-margin, band)


def _planned(s: Search, probes: Points, context: Context) -> Search:
    """The search with its Jacobian, its updated Hessian and its next step."""
    x, scaling, m = s.point.x, Scaling.at(s.point.x, context), len(s.target)
    offsets = jnp.diag(probes.x) - x
    slopes = (_outputs(probes) - _outputs(s.point)[:, None]) / offsets[None]
    jacobian = jnp.where((probes.violation < jnp.inf)[None] & jnp.isfinite(slopes), slopes, 0)

    # A new Hessian is a guess, so its first step also sets its size (Shanno and Phua 1978).
    change = dot(s.multipliers, jacobian - s.jacobian)
    seen = dot(change, s.hessian.factor)
    size = jnp.clip(jnp.sqrt(ratio(norm(s.step), norm(seen), 1)), 0.1, 10)
    size = jnp.where(s.guessed & (dot(seen, s.step) > 0), size, 1)
    learned, _ = s.hessian.replace(factor=size * s.hessian.factor).update(s.step / size, change, jnp.zeros(()))
    scale = jnp.where(s.failures % 2 == 0, scaling.scale, scaling.typical)
    steepness = (norm(jacobian[:m] * scale[None]) / s.unit).max()
    new = s.hessian.reset(scale, jnp.where(steepness > 0, steepness, 1) / s.radius)
    s = s.replace(
        jacobian=jacobian, hessian=where(s.radius > 0, new, learned), guessed=s.radius > 0, radius=jnp.zeros(())
    )
    step, multipliers = _subproblem(s, scaling, context)
    sound = (step != 0).any() & jnp.isfinite(step).all() & jnp.isfinite(multipliers).all()
    return s.replace(step=jnp.where(sound, step, 0), multipliers=jnp.where(sound, multipliers, 0), busy=s.busy & sound)


def _subproblem(s: Search, scaling: Scaling, context: Context) -> tuple[Array, Array]:
    """Minimise t + (t^2 + |step|^2) / 2, where t bounds the change in the largest of the linearised objectives."""
    x, m, factor = s.point.x, len(s.target), s.hessian.factor
    divisor = jnp.append(s.unit, jnp.ones(len(s.jacobian) - m))
    normals = jnp.vstack([dot(s.jacobian / divisor[:, None], factor), factor])
    gradient = jnp.append(_TIE_BREAK * normals[:m].sum(axis=0), 1)
    normals = jnp.column_stack([normals, jnp.where(jnp.arange(len(normals)) < m, -1.0, 0)])

    gaps, values, (low, high) = (s.point.objective - s.target) / s.unit, _outputs(s.point)[m:], _limits(s, context)
    low = jnp.concatenate([jnp.full(m, -jnp.inf), low - values, jnp.maximum(scaling.floor - x, -scaling.scale)])
    high = jnp.concatenate([gaps.max() - gaps, high - values, jnp.minimum(scaling.ceiling - x, scaling.scale)])
    lengths, eps, zeros = norm(normals), epsilon(x), jnp.zeros(len(normals))
    is_constraint = (np.arange(len(normals)) >= m) & (np.arange(len(normals)) < len(s.jacobian))
    penalty = jnp.where(is_constraint, eps**-0.25, jnp.inf)
    rows = qp.Rows(ratio(low, lengths, -jnp.inf), ratio(high, lengths, jnp.inf), penalty, zeros + eps**0.75)

    basis = DualBasis(ratio(normals, lengths[:, None]), jnp.zeros_like(normals))
    most = 2 * len(gradient) + 8
    solution = qp.solve_within(most, basis, qp.Iterate(-gradient, zeros, zeros), rows, wanted=s.busy)
    multipliers = ratio(solution.multipliers, lengths)[: len(divisor)]
    multipliers = multipliers / jnp.maximum(multipliers[:m].sum(), 1)  # which only an unmet constraint makes large
    return solution.point[:-1], (multipliers + _TIE_BREAK * (np.arange(len(divisor)) < m)) / divisor


def _corrected(s: Search, context: Context) -> Array:
    """The trials after a Newton step towards the constraints, with the Jacobian of the point that they came from."""
    m, scaling, (low, high) = len(s.target), Scaling.at(s.point.x, context), _limits(s, context)

    def correct(x: Array, values: Array) -> Array:
        change = jnp.clip(values, low, high) - values
        change = jnp.where(low > -jnp.inf, change, 1.1 * change)  # or it would near an inequality from outside for ever
        held = (change != 0) | (s.multipliers[m:] != 0) | (low > -jnp.inf)
        room = jnp.minimum(x - scaling.floor, scaling.ceiling - x)
        scale = jnp.where(room > epsilon(x) ** 0.5 * scaling.typical, scaling.typical, 0)
        return x + scale * least_step(jnp.where(held[:, None], s.jacobian[m:] * scale[None], 0), change)

    return jax.vmap(correct, in_axes=1, out_axes=1)(s.trials.x, _outputs(s.trials)[m:])


def _moved(s: Search, context: Context) -> Search:
    """The search at its best trial by an exact penalty function, or at its end if that gains too little."""
    m = len(s.target)
    both = jax.tree.map(lambda one, trials: jnp.concatenate([one[..., None], trials], axis=-1), s.point, s.trials)
    gaps = (both.objective - s.target[:, None]) / s.unit[:, None]
    penalty = (2 * jnp.abs(s.multipliers[m:, None]) * both.excess(context.tolerance)).sum(axis=0)
    merit = gaps.max(axis=0) + _TIE_BREAK * gaps.sum(axis=0) + penalty + _distance(s, both, context)
    merit = jnp.where((both.violation < jnp.inf) & ~jnp.isnan(merit), merit, jnp.inf)
    best = merit.argmin()
    point, gain = both.take(best), merit[0] - merit[best]
    feasible = point.violation == 0
    converged = feasible & (gain < _CONVERGED) & (dot(s.step, s.step) < 100 * _CONVERGED)
    stalled = (best == 0) | (feasible & (gain < _CONVERGED / 10))
    stuck = (stalled & ~converged) | (s.iterations >= _MOST_ITERATIONS)
    return s.replace(
        busy=s.busy & ~converged & ~stuck,
        point=point,
        step=s.step * jnp.asarray(np.append(0, LENGTHS), float)[best],
        iterations=s.iterations + 1,
        failures=s.failures + (s.busy & stuck & (s.iterations == 0)),
        radius=jnp.where(s.busy & converged, 0.0, jnp.where(s.busy & ~stuck, s.radius, 1)),
        mending=jnp.zeros_like(s.mending),
    )
