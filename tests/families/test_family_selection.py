"""With default settings, each family finds clear signals among many columns, and nothing in noise."""

import warnings

import numpy as np
import pytest
from family_cases import CASES, draw

from l0reg import DataWarning, l0fit

TRUTH = ["x0", "x1", "x2", "x3", "x4"]
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def X():
    return np.random.default_rng(0).normal(size=(500, 2000))


def signal(X):
    return X[:, :5] @ [1, -1, 1, -1, 1]


@pytest.mark.parametrize("case", CASES)
def test_signals_and_noise(X, case):
    rng = np.random.default_rng(1)
    found = l0fit(X, draw(case, rng, 0.8 * signal(X)), CASES[case][0])
    from_noise = l0fit(X, draw(case, rng, np.zeros(500)), CASES[case][0])
    assert found.selected[:5] == TRUTH
    assert found.size - 5 + from_noise.size <= 1


def with_outliers(y):
    rng = np.random.default_rng(2)
    return y + rng.normal(0, 100, len(y)) * (np.arange(len(y)) % 10 == 0)


def test_huber_survives_outliers_where_gaussian_fails(X):
    y = with_outliers(signal(X) + np.random.default_rng(1).normal(size=500))
    assert l0fit(X, y, "huber").selected == TRUTH
    assert len(set(l0fit(X, y).selected) & set(TRUTH)) < 3


def test_huber_does_not_chase_outliers_with_noise_columns(X):
    y = with_outliers(np.random.default_rng(1).normal(size=100))
    assert l0fit(X[:100], y, "huber").selected == []


@pytest.mark.parametrize("noise", [1e-3, 0])
def test_huber_with_little_noise(X, noise):
    y = signal(X[:80]) + noise * np.random.default_rng(1).normal(size=80)
    assert l0fit(X[:80, :12], y, "huber").selected == TRUTH


@pytest.mark.parametrize(
    ("n", "p", "message"), [(500, 10, "are overdispersed"), (80, 2000, "may be overdisp")]
)
def test_overdispersion_points_to_negbin(X, n, p, message):
    rng = np.random.default_rng(1)
    y = rng.poisson(5 * rng.gamma(2, 0.5, n))
    with pytest.warns(DataWarning, match=f"{message}.*negbin"):
        l0fit(X[:n, :p], y, "poisson")
    assert l0fit(X[:n, :p], y, "negbin").selected == []


@pytest.mark.parametrize("level", [-3, 0, 18])
def test_poisson_counts_raise_no_alarm(X, level):
    rng = np.random.default_rng(1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for family in ["poisson"] * 8 + ["negbin"]:
            l0fit(X[:, :20], rng.poisson(np.exp(level + 0.5 * signal(X))), family)
    assert [str(warning.message) for warning in caught] == []
