"""A fit that does not exist gets a warning, and one that does gets none."""

import warnings

import numpy as np
import pytest
from scipy.optimize import linprog

from l0reg import SeparationWarning, l0fit

N = 200


def warned(*arguments, **options):
    """The fit, and the text of its SeparationWarning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = l0fit(*arguments, **options)
    return fit, "".join(str(each.message) for each in caught if each.category is SeparationWarning)


@pytest.fixture
def data():
    """Column 0 marks a few rows, which are all events."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 6))
    X[:, 0] = np.arange(N) < 30
    return rng, X, (X[:, 1] + rng.logistic(size=N) > 0) | (X[:, 0] > 0)


@pytest.mark.parametrize("options", [{}, {"penalty": "lasso"}, {"ridge": 0.1}, {"criterion": "cv"}])
def test_a_kept_column_that_separates_is_named_as_the_cause(data, options):
    _, X, y = data
    assert "keep" in warned(X, y, "binomial", keep=[0], **options)[1]
    y[0] = False
    assert not warned(X, y, "binomial", keep=[0], **options)[1]


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
def test_a_flat_penalty_lets_a_level_run_off_unless_there_is_a_ridge(data, penalty):
    _, X, y = data
    assert "no minimum" in warned(X, y, "binomial", penalty=penalty)[1]
    assert not warned(X, y, "binomial", penalty=penalty, ridge=1e-4)[1]
    y[0] = False
    assert not warned(X, y, "binomial", penalty=penalty)[1]


@pytest.mark.parametrize("family", ["poisson", "negbin"])
@pytest.mark.parametrize("mean", [3, 1e5, 1e9])
def test_a_level_of_zeros_beside_counts_of_any_size(data, family, mean):
    rng, X, _ = data
    y = rng.poisson(mean * np.exp(0.3 * X[:, 1])) * (X[:, 0] == 0)
    assert warned(X[:, :2], y, family, size=2)[1]
    y[0] = 1
    assert not warned(X[:, :2], y, family, size=2)[1]


@pytest.mark.parametrize("n", [3, 12, N])
def test_a_column_that_orders_every_event(data, n):
    x = data[1][:n, 1:2]
    assert warned(x, np.column_stack([np.exp(x), np.ones(n)]), "cox", size=1)[1]


def test_a_perfect_fit_to_proportions_exists():
    hits = np.array([[1, 99_999], [50, 50], [99_999, 1]])
    assert not warned(np.eye(3)[:, :2], hits, "binomial", size=2)[1]


@pytest.mark.parametrize("seed", range(30))
def test_few_counts_agree_with_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(7, 2 + seed % 5)), np.append(rng.poisson(1.2, 5), [0, 2])
    Z, zero = np.column_stack([X, np.ones(7)]), y == 0
    # Is there a direction that lowers the zeros' means and leaves the others alone?
    fall = linprog(Z[zero].sum(axis=0), Z[zero], y[zero], Z[~zero], 0 * y[~zero], bounds=(-1, 1)).fun
    assert bool(warned(X, y, "poisson", size=X.shape[1])[1]) == (fall < -1e-6)


def test_a_saturated_fit_has_the_objective_of_its_own_alpha(data):
    X = data[1]
    fit, message = warned(X, X[:, 1] > 0, "binomial", penalty="mcp", alpha=0.001)
    assert message
    assert fit.path["objective"].item() == pytest.approx(fit.deviance / (2 * N) + fit.size * 1.5 * 0.001**2)
