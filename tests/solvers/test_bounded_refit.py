"""The refit within bounds, against SciPy."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize
from transcriptions import summed_loss
from workspaces import workspace_for

from l0reg.datasets import simulate


def refitted(X, y, family, bounds, **options):
    workspace = workspace_for(X, y, family, bounds=bounds, **options)
    workspace.admit_all()
    fit = workspace.with_every_term(0.0).fitted(True).snapshot()
    assert fit.converged
    model = workspace.units.model(fit)
    coef = np.zeros(X.shape[1])  # a column whose bounds are both zero is in no model
    coef[model.columns] = model.coef[0]
    return coef, model.intercept[0]


def random_bounds(rng, p):
    return np.array([rng.choice([-np.inf, -0.2, 0], p), rng.choice([np.inf, 0.3, 0], p)])


@pytest.mark.parametrize("seed", range(12))
def test_least_squares_agrees_with_bvls(seed):
    data, rng = simulate(40, 12, 6, correlation=0.95, random_state=seed), np.random.default_rng(seed)
    X, bounds = data.X * rng.lognormal(size=12), random_bounds(rng, 12)
    bounds[1, bounds[0] == 0] = np.inf
    coef, _ = refitted(X, data.y, "gaussian", bounds, keep=[2, 5] if seed % 2 else None)
    expected = lsq_linear(X - X.mean(0), data.y - data.y.mean(), bounds, "bvls", tol=1e-14).x
    np.testing.assert_allclose(coef, expected, atol=1e-8)
    assert ((coef == 0) == (np.abs(expected) < 1e-12)).all()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_glm_agrees_with_lbfgsb(family, seed):
    data = simulate(200, 8, 4, family, correlation=0.8, coef=0.5, random_state=seed)
    bounds = random_bounds(np.random.default_rng(seed), 8)
    coef, intercept = refitted(data.X, data.y, family, bounds)

    def loss(b):
        return summed_loss(family, data.y, b[0] + data.X @ b[1:])

    expected = minimize(loss, np.zeros(9), bounds=[(None, None), *bounds.T], tol=1e-13)
    assert loss(np.r_[intercept, coef]) <= expected.fun + 1e-8
    np.testing.assert_allclose(coef, expected.x[1:], atol=1e-4)
