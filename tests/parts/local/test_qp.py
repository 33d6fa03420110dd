"""The refinement's quadratic programmes and Hessians, against SciPy and the textbook formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxswarm.core import fusion
from jaxswarm.parts.local import bfgs, qp
from jaxswarm.parts.local.dual_basis import DualBasis

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def nearest_point(start, rows, limits):
    lengths, zeros = jnp.linalg.norm(rows, axis=1), jnp.zeros(len(rows))
    basis = DualBasis(rows / lengths[:, None], jnp.zeros_like(rows))
    found = qp.solve(
        basis, qp.Iterate(start, zeros, zeros), qp.Rows(zeros - jnp.inf, limits / lengths, zeros + 1e7, zeros + 1e-12)
    )
    return found.point, found.multipliers / lengths


@pytest.mark.parametrize(("variables", "rows"), [(1, 3), (6, 4), (8, 40)])
def test_the_quadratic_programme_agrees_with_scipy(variables, rows):
    rng = np.random.default_rng(rows)
    for _ in range(25):
        a = rng.normal(size=(rows, variables))
        a[-1], a[-2] = a[0], -a[0]  # a repeated row, and a band that may have no width
        b = a @ rng.normal(size=variables) + rng.choice([0, 1], rows) * rng.random(rows)
        start, scales = 5 * rng.normal(size=variables), 10.0 ** rng.integers(-6, 7, rows)
        y, multipliers = map(np.array, nearest_point(start, a * scales[:, None], b * scales))
        # Lawson and Hanson's reduction of least distance to non-negative least squares; 1e-12 keeps the band open.
        matrix, unit = np.vstack([-a.T, a @ start - b - 1e-12]), np.eye(variables + 1)[-1]
        residual = matrix @ optimize.nnls(matrix, unit)[0] - unit
        np.testing.assert_allclose(y, start - residual[:-1] / residual[-1], atol=1e-6)
        np.testing.assert_allclose(y - start + a.T @ (multipliers * scales), 0, atol=1e-6)
        assert (a @ y - b).max() < 1e-10


@pytest.mark.parametrize(("limited", "platform"), [(False, "cpu"), (False, "cuda"), (True, "cpu"), (True, "cuda")])
def test_a_step_meets_the_optimality_conditions_of_textbook_bfgs(limited, platform, monkeypatch):
    """Each programme starts from the last one's active set, and half of them have rows that conflict."""
    n, m, rng = 40, 60, np.random.default_rng(5)
    monkeypatch.setattr(bfgs, "DENSE", 0 if limited else n)
    update, minimise = jax.jit(lambda c, *pair: c.update(*pair, 0.0)), jax.jit(lambda c, *rest: c.minimise(*rest))
    model, pairs = bfgs.blank(n, m).reset(np.ones(n), jnp.array(2.0, float)), []
    root, jacobian = np.eye(n) + 0.1 * rng.normal(size=(n, n)), rng.normal(size=(m, n))
    for round_ in range(12):
        jacobian, gradient = jacobian + 0.05 * rng.normal(size=(m, n)), 3 * rng.normal(size=n)
        jacobian[1] = 2 * jacobian[0]
        centre = jacobian @ rng.uniform(-0.3, 0.3, n) + round_ % 2 * 3 * rng.normal(size=m)
        low = np.append(np.where(np.arange(m) < 10, centre - 1e-6, -np.inf), np.full(n, -0.3))
        high = np.append(centre + np.where(np.arange(m) < 10, 1e-6, rng.random(m)), np.full(n, 0.3))
        penalty = 5.0 if round_ % 2 else 1e4
        linear, calls, finished = bfgs.Linearisation(gradient, jacobian, low, high, np.zeros(m + n), penalty), 0, False
        while not finished:
            with fusion.target(platform):
                model, (step, multipliers, finished) = minimise(model, linear, calls > 0)
            calls += 1
        assert (calls > 1) == (platform == "cuda")
        move, multipliers = np.array(model.to_variables(step)), np.array(multipliers)

        hessian = np.eye(n) * (float(model.curvature) if limited else 2)
        for s, y in pairs:
            hessian = hessian + np.outer(y, y) / (s @ y) - np.outer(hessian @ s, hessian @ s) / (s @ hessian @ s)
        pull, values = -(gradient + hessian @ move + multipliers @ jacobian), np.append(jacobian @ move, move)
        forces, most = np.append(multipliers, pull), np.append(np.full(m, penalty), np.full(n, np.inf))
        assert (values[forces > 1e-6] > high[forces > 1e-6] - 1e-8).all()
        assert (values[forces < -1e-6] < low[forces < -1e-6] + 1e-8).all()
        np.testing.assert_allclose(forces[values > high + 1e-8], most[values > high + 1e-8])
        np.testing.assert_allclose(forces[values < low - 1e-8], -most[values < low - 1e-8])
        assert (np.abs(forces) <= most * (1 + 1e-9)).all()
        assert ((values > high + 1e-8) | (values < low - 1e-8)).any() == round_ % 2

        pairs.append((move, 2 * root.T @ root @ move))
        model, updated = update(model, step, pairs[-1][1])
        assert updated
