"""The Hessian of the Lagrangian, approximated by damped BFGS (Powell 1978).

Few variables get a dense matrix, and many get a limited memory. Each form has its own coordinates for a step, in which
its quadratic programme is simplest. `to_variables` turns such a step into a move of the problem's variables.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ...core.fusion import by_device
from ...core.tree import Tree, where
from . import qp
from .algebra import dot, epsilon, norm, ratio
from .dual_basis import DualBasis
from .warm_start import Programme, Progress

T = TypeVar("T")

DENSE = 100  # the largest number of variables that get a dense matrix
PIVOTS_PER_STEP = 6  # on an accelerator, where a loop of unknown length would wait for the host in every pass
_PIVOTS_PER_FACTORISATION = 16  # the same with a limited memory, where each step factorises the active set anew
_MEMORY = 16  # the number of steps that the limited memory holds


class Linearisation(NamedTuple):
    """The linear part of a subproblem. Its rows limit the change in each output, and then in each variable."""

    gradient: Array
    jacobian: Array
    low: Array
    high: Array
    tolerance: Array  # a conflict between rows that is smaller than this is put down to rounding or noise
    penalty: Array  # the cost of a unit of violation in any output; infinity stands for as much as rounding allows


class Solution(NamedTuple):
    step: Array
    multipliers: Array  # of the outputs
    finished: Array  # if not, the other two mean nothing, and `minimise` must be called again to resume


class DenseBFGS(Tree):
    """The inverse Hessian is `factor @ factor.T`. A step u moves x by `factor @ u`, so the Hessian in u is I."""

    factor: Array
    paused: Array  # an accelerator's unfinished programme, flattened so that a CPU has only one idle array to carry

    def to_variables(self, step: Array) -> Array:
        return dot(self.factor, step)

    def reset(self, scale: Array, curvature: Array) -> "DenseBFGS":
        """Return `curvature` times the identity, in variables that are divided by `scale`."""
        return self.replace(factor=jnp.diag(scale / jnp.sqrt(curvature)))

    def update(self, step: Array, change: Array, error: Array) -> tuple["DenseBFGS", Array]:
        """Update from a step and the `change` in the gradient, if their product exceeds `error`. Also say if it did."""
        y, significant = _damped(step, dot(change, self.factor), step, error)
        sy = dot(step, y)
        factor = self.factor + jnp.outer(self.to_variables(step), (jnp.sqrt(sy / dot(step, step)) * step - y) / sy)
        return self.replace(factor=jnp.where(significant, factor, self.factor)), significant

    def minimise(self, model: Linearisation, resume: Array) -> tuple["DenseBFGS", Solution]:
        """Solve the subproblem. An accelerator makes only a few pivots, and with `resume` it goes on from the last."""
        basis, unconstrained, rows, lengths = _dense_programme(self.factor, model)

        def all_pivots() -> tuple[qp.Iterate, Array, Array]:
            return qp.solve(basis, unconstrained, rows), jnp.array(True), self.paused

        def a_few_pivots() -> tuple[qp.Iterate, Array, Array]:
            new = basis.duals, qp.begin(basis, unconstrained, rows), rows
            duals, pivoting, limits = _resumed(resume, self.paused, new)
            current = basis._replace(duals=duals)
            for _ in range(PIVOTS_PER_STEP):
                current, pivoting = qp.pivot(current, pivoting, limits)
            paused, _ = ravel_pytree((current.duals, pivoting, limits))
            return qp.refined(current, pivoting.iterate, limits), pivoting.finished, paused

        last, finished, paused = by_device(cpu=all_pivots, accelerator=a_few_pivots)
        multipliers = ratio(last.multipliers, lengths)[: len(model.jacobian)]
        return self.replace(paused=paused), Solution(last.point, multipliers, finished)


class LimitedBFGS(Tree):
    """The Hessian is `curvature * I + added.T @ added - subtracted.T @ subtracted`. A step u moves x by `scale * u`.

    This is the unrolled form of BFGS. For each step s and change y, `added` has the row y / sqrt(s'y), and `subtracted`
    has the row Bs / sqrt(s'Bs), where B is the Hessian before that step.
    """

    scale: Array
    curvature: Array
    steps: Array  # (memory, variables), with the latest last
    changes: Array  # the change in the gradient over each step
    subtracted: Array
    sides: Array  # the active set of the last subproblem, as in `qp.Iterate`
    paused: Array  # an accelerator's `Progress` in an unfinished programme, flattened

    def to_variables(self, step: Array) -> Array:
        return self.scale * step

    def reset(self, scale: Array, curvature: Array) -> "LimitedBFGS":
        """Forget the steps. A lower curvature is kept, because the last active set is then likely to stay right."""
        empty, curvature = jnp.zeros_like(self.steps), jnp.minimum(curvature, self.curvature)
        return self.replace(scale=scale, curvature=curvature, steps=empty, changes=empty, subtracted=empty)

    def update(self, step: Array, change: Array, error: Array) -> tuple["LimitedBFGS", Array]:
        expected = _hessian_times(self.curvature, _added(self.steps, self.changes), self.subtracted, step)
        y, significant = _damped(step, change * self.scale, expected, error)
        steps = jnp.where(significant, jnp.vstack([self.steps[1:], step]), self.steps)
        changes = jnp.where(significant, jnp.vstack([self.changes[1:], y]), self.changes)
        curvature = jnp.where(significant, norm(y) / norm(step), self.curvature)
        return self.replace(curvature=curvature, steps=steps, changes=changes), significant

    def minimise(self, model: Linearisation, resume: Array) -> tuple["LimitedBFGS", Solution]:
        """Solve the subproblem. An accelerator does only part of that, and with `resume` it goes on from the last."""
        normals, gradient = model.jacobian * self.scale, model.gradient * self.scale
        curvature = jnp.maximum(self.curvature, epsilon(gradient) ** 0.35 * jnp.abs(gradient).max())
        added = _added(self.steps, self.changes)

        def unroll(k: Array, subtracted: Array) -> Array:
            earlier = jnp.where(jnp.arange(_MEMORY)[:, None] < k, added, 0)
            expected = _hessian_times(curvature, earlier, subtracted, self.steps[k])
            return subtracted.at[k].set(ratio(expected, jnp.sqrt(dot(self.steps[k], expected))))

        # The programme is divided by the curvature, which gives it the form that `gram_basis` expects.
        subtracted = lax.fori_loop(0, _MEMORY, unroll, jnp.zeros_like(added))
        terms = jnp.vstack([added, subtracted]) / jnp.sqrt(curvature)
        signs = jnp.repeat(jnp.array([1.0, -1.0]), _MEMORY)
        lengths, gradient = norm(normals), gradient / curvature
        rows = _unit_rows(model._replace(penalty=model.penalty / curvature), jnp.append(lengths, self.scale), gradient)
        sides = jnp.where(jnp.isfinite(jnp.where(self.sides > 0, rows.high, rows.low)), self.sides, 0)
        programme = Programme(ratio(normals, lengths[:, None]), terms, signs, gradient, rows)

        def whole() -> tuple[qp.Iterate, Array, Array]:
            return programme.solve(sides), jnp.array(True), self.paused

        def in_part() -> tuple[qp.Iterate, Array, Array]:
            progress = _resumed(resume, self.paused, Progress.at_start(len(gradient), sides))
            progress, solution = programme.advance(progress, _PIVOTS_PER_FACTORISATION)
            return solution, progress.finished, ravel_pytree(progress)[0]

        solution, finished, paused = by_device(cpu=whole, accelerator=in_part)
        multipliers = curvature * ratio(solution.multipliers[: len(lengths)], lengths)
        kept = self.replace(curvature=curvature, subtracted=subtracted, sides=solution.sides, paused=paused)
        return kept, Solution(solution.point, multipliers, finished)


Hessian = DenseBFGS | LimitedBFGS


def blank(variables: int, outputs: int) -> Hessian:
    """Return a Hessian of the form that suits the problem. It must be reset before it is used."""
    rows = outputs + variables
    if variables <= DENSE:  # `paused` holds the duals, eight more numbers for each row, a point and two counters
        return DenseBFGS(jnp.zeros((variables, variables)), jnp.zeros((variables + 8) * rows + variables + 2))
    empty, sides, infinite = jnp.zeros((_MEMORY, variables)), jnp.zeros(rows), jnp.full((), jnp.inf, float)
    paused, _ = ravel_pytree(Progress.at_start(variables, sides))
    return LimitedBFGS(jnp.zeros(variables), infinite, empty, empty, empty, sides, paused)


def minimise_whole(factor: Array, model: Linearisation) -> tuple[Array, Array]:
    """Return the move and the outputs' multipliers, for the inverse Hessian `factor @ factor.T`, on any device."""
    basis, unconstrained, rows, lengths = _dense_programme(factor, model)
    last = qp.solve_within(len(lengths) + 8, basis, unconstrained, rows)
    return dot(factor, last.point), ratio(last.multipliers, lengths)[: len(model.jacobian)]


def _dense_programme(factor: Array, model: Linearisation) -> tuple[DualBasis, qp.Iterate, qp.Rows, Array]:
    """Return the subproblem in the coordinates where the Hessian is I, and the lengths of its rows there."""
    normals = jnp.vstack([dot(model.jacobian, factor), factor])
    gradient, lengths = dot(model.gradient, factor), norm(normals)
    normals, rows = ratio(normals, lengths[:, None]), _unit_rows(model, lengths, gradient)
    unconstrained = qp.Iterate(-gradient, jnp.zeros_like(lengths), jnp.zeros_like(lengths))
    return DualBasis(normals, jnp.zeros_like(normals)), unconstrained, rows, lengths


def _resumed(resume: Array, paused: Array, new: T) -> T:
    return where(resume, ravel_pytree(new)[1](paused), new)


def _added(steps: Array, changes: Array) -> Array:
    return ratio(changes, jnp.sqrt((steps * changes).sum(axis=1, keepdims=True)))


def _hessian_times(curvature: Array, added: Array, subtracted: Array, step: Array) -> Array:
    return curvature * step + dot(dot(added, step), added) - dot(dot(subtracted, step), subtracted)


def _damped(step: Array, change: Array, expected: Array, error: Array) -> tuple[Array, Array]:
    """Blend the change in the gradient with the expected one, so that the curvature falls at most fivefold.

    Also tell whether the curvature along the step stands out from its error.
    """
    observed, modelled = dot(step, change), dot(step, expected)
    share = jnp.where(observed < 0.2 * modelled, 0.8 * modelled / (modelled - observed), 1)
    significant = (jnp.maximum(jnp.abs(observed), modelled) > error) & jnp.isfinite(observed) & (modelled > 0)
    return share * change + (1 - share) * expected, significant


def _unit_rows(model: Linearisation, lengths: Array, gradient: Array) -> qp.Rows:
    """Return the rows' limits and penalties after each is divided by its length. A row of length 0 has no limits."""
    outputs, eps = len(model.jacobian), epsilon(lengths)
    low, high = ratio(model.low, lengths, -jnp.inf), ratio(model.high, lengths, jnp.inf)
    is_output = jnp.arange(len(lengths)) < outputs
    # An "infinite" penalty must outweigh the gradient and the distance to the most violated row. It cannot be much
    # larger than that, because the pivots' rounding errors grow in proportion to it.
    widest_bounds = jnp.where(is_output | (lengths == 0), 0, high - low).max()
    size = norm(gradient) + jnp.clip(jnp.maximum(low, -high).max(), 0, widest_bounds)
    penalty = jnp.where(model.penalty < jnp.inf, model.penalty * lengths, size / eps**0.375)
    tolerance = ratio(model.tolerance, lengths) + eps**0.75 * size
    return qp.Rows(low, high, jnp.where(is_output, penalty, jnp.inf), tolerance)
