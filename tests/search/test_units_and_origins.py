"""Rescaled copies without standardising, and columns far from zero."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

from l0reg import DataWarning, l0fit, l0glm

pytestmark = pytest.mark.filterwarnings("error")


def with_a_copy(scale):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 5))
    X[:, 1] = scale * X[:, 0] + 3
    y = X[:, 0] + 0.5 * X[:, 3] + rng.normal(size=100)
    return X - X.mean(axis=0), y - y.mean()


@pytest.mark.parametrize("solver", ["auto", "exact"])
@pytest.mark.parametrize("scale", [100, -1.5, 0.01])
@pytest.mark.parametrize("size", [1, 2, 3])
def test_without_standardising_a_rescaled_copy_is_a_candidate(size, scale, solver):
    X, y = with_a_copy(scale)

    def objective(own):
        z = X[:, own]
        return (y @ y - y @ z @ np.linalg.solve(z.T @ z + 100 * np.eye(size), z.T @ y)) / 200

    fit = l0fit(X, y, size=size, ridge=1, standardize=False, solver=solver)
    assert fit.path.objective.iloc[-1] == pytest.approx(min(map(objective, combinations(range(5), size))))


@pytest.mark.parametrize("scale", [100, -1.5, 0.01])
def test_and_the_lasso_takes_the_larger(scale):
    X, y = with_a_copy(scale)
    fit = l0fit(X, y, penalty="lasso", alpha=0.2, standardize=False)
    assert_allclose(fit.coef, Lasso(0.2, tol=1e-12, max_iter=10**6).fit(X, y).coef_, atol=1e-5)


def yearly(first):
    rng = np.random.default_rng(0)
    year = rng.integers(first, 2021, 400)
    u = (year - year.mean()) / year.std()
    return pd.DataFrame({"year": year, "y": u**3 / 2 + 0.4 * u**2 - u + rng.normal(0, 0.5, 400)})


def test_a_raw_cubic_in_the_year_fits_with_its_intervals():
    data = yearly(1950)
    raw, orthogonal = l0glm("y ~ year + I(year^2) + I(year^3)", data), l0glm("y ~ poly(year, 3)", data)
    assert_allclose(
        pickle.loads(pickle.dumps(raw)).predict_interval(data), orthogonal.predict_interval(), atol=1e-5
    )


@pytest.mark.parametrize("first", [1990, 2015])
def test_or_else_poly_is_suggested_and_nothing_is_called_proved(first):
    data, formula = yearly(first), "y ~ year + I(year^2) + I(year^3)"
    with pytest.warns(DataWarning, match=r"year, I\(year\^2\), I\(year\^3\).*poly\("):
        assert not l0glm(formula, data, solver="exact").optimal
    with pytest.warns(DataWarning, match=r"x0, x1, x2.*poly\("):
        l0fit(data.year.to_numpy()[:, None] ** [1.0, 2, 3], data.y)
    with pytest.raises(ValueError, match=r"poly\("):
        l0glm(formula, data, size=3)


def test_an_exact_sum_far_from_zero_is_no_such_case():
    data = yearly(1990).assign(other=np.random.default_rng(1).normal(5000.1, 3, 400))
    l0glm("y ~ year + other + I(year + other)", data)


@pytest.mark.parametrize("family", ["poisson", "multinomial"])
def test_intervals_far_from_zero_beside_a_factor_of_many_levels(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"u": rng.integers(-20, 20, 9000), "g": pd.Categorical(np.arange(9000) % 120)})
    data["y"] = np.minimum(rng.poisson(np.exp(data.u / 40)), 2)
    far, near = (
        l0glm("y ~ u + g", own, family, size=2).predict_interval(own[:50])
        for own in (data.assign(u=data.u + 1.7e9), data)
    )
    assert_allclose(far, near, rtol=1e-4)


@pytest.mark.parametrize("solver", ["slowkill", "iht"])
def test_without_a_penalty_a_rescaled_copy_is_still_a_duplicate(solver):
    X, y = with_a_copy(2)
    fit = l0fit(X, y > 0, "binomial", size=3, ridge=0, standardize=False, solver=solver)
    assert len({"x0", "x1"} & set(fit.selected)) == 1
