"""Wrong options name themselves, and awkward sizes and columns get the right fit."""

import numpy as np
import pytest

from l0reg import CV, PIC, SDARL, Exact, SlowKill, l0fit
from l0reg.datasets import simulate

DATA = simulate(40, 6, 2)
SOLVERS = ["auto", "sdarl", "slowkill", "iht", "exact"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 7}, "size=7 is more than the 6"),
        ({"size": -1}, "size must be at least 0"),
        ({"size": 2.5}, "size must be an integer"),
        ({"size": []}, "size is empty"),
        ({"size": 2, "max_size": 3}, "max_size"),
        ({"alpha": 0.1}, "alpha is not used"),
        ({"penalty": "mcp", "size": 2}, "size is used only"),
        ({"penalty": "subsett"}, "subset"),
        ({"solver": "cd"}, "solver='cd'"),
        ({"solver": "slow_kill"}, "Did you mean 'slowkill'"),
        ({"criterion": "BIC"}, "Did you mean 'bic'"),
        ({"criterion": CV(41)}, "folds=41"),
        ({"criterion": CV(np.zeros(40))}, "one label"),
        ({"criterion": CV(metric="auc")}, "metric='auc'"),
        ({"ridge": -1}, "ridge must be at least 0"),
        ({"ridge": np.nan}, "ridge must be"),
        ({"ridge": "best"}, "ridge must be a number"),
        ({"standardize": "no"}, "standardize"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"random_state": 1.5}, "random_state"),
        ({"progress": "yes"}, "progress"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        l0fit(DATA.X, DATA.y, **options)


@pytest.mark.parametrize(
    ("kind", "setting", "value"),
    [
        (SDARL, "nu", 1),
        (SlowKill, "steps", 0),
        (SlowKill, "cooling", "fast"),
        (Exact, "time_limit", -1),
        (CV, "folds", 1),
        (CV, "rule", "2se"),
        (PIC, "weight", 0),
    ],
)
def test_a_wrong_setting_is_named(kind, setting, value):
    with pytest.raises(ValueError, match=setting):
        kind(**{setting: value})


@pytest.mark.parametrize("solver", SOLVERS)
def test_sizes_of_zero_and_p_and_a_single_column(solver):
    assert l0fit(DATA.X, DATA.y, size=0, solver=solver).intercept == pytest.approx(DATA.y.mean())
    full = np.linalg.lstsq(np.c_[np.ones(40), DATA.X], DATA.y, rcond=None)[0]
    np.testing.assert_allclose(l0fit(DATA.X, DATA.y, size=6, solver=solver).params, full)
    assert l0fit(DATA.X[:, :1], DATA.y, solver=solver).selected == ["x0"]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_size_above_the_rank_is_an_error(solver, family):
    y = DATA.y if family == "gaussian" else DATA.y > 0
    with pytest.raises(ValueError, match="rank"):
        l0fit(np.c_[DATA.X, DATA.X[:, 0] + DATA.X[:, 1]], y, family, size=7, solver=solver)
    with pytest.raises(ValueError, match="rank"):
        l0fit(np.c_[DATA.X, DATA.X[:, 0]], y, family, size=7, solver=solver)
    with pytest.raises(ValueError, match="rank"):
        l0fit(simulate(40, 100, 1).X, y, family, size=40, solver=solver)


@pytest.mark.parametrize("p", [10, 2000])
@pytest.mark.parametrize("solver", SOLVERS[:4])
def test_a_constant_is_never_selected_nor_both_twins_even_under_a_ridge(solver, p):
    data = simulate(60, p, positions=[0], coef=3.0)
    data.X[:, 1], data.X[:, 2], data.X[:, 3] = data.X[:, 0], 5 - 2 * data.X[:, 0], 0.1
    fit = l0fit(data.X, data.y, size=4, ridge=1.0, solver=solver)
    assert fit.size == 4
    assert len({"x0", "x1", "x2"} & set(fit.selected)) == 1
    assert "x3" not in fit.selected


@pytest.mark.parametrize("n", [50, 5000])
@pytest.mark.parametrize("options", [{}, {"criterion": "aic"}, {"criterion": "cv"}, {"penalty": "l0"}])
def test_a_constant_response_gets_the_null_model_and_a_perfect_fit_the_smallest(options, n):
    X = simulate(n, 30, 1, correlation=0.5).X
    assert l0fit(X, np.full(n, 0.1), **options).size == 0
    assert l0fit(X, 3 + X[:, 4] - 0.001 * X[:, 9], **options).selected == ["x4", "x9"]


def test_a_response_too_large_to_square_is_an_error():
    X = np.random.default_rng(0).normal(size=(30, 3))
    with pytest.raises(ValueError, match="Rescale the response"):
        l0fit(X, 1e170 * X[:, 0])


def test_values_whose_squares_underflow_are_refused():
    with pytest.raises(ValueError, match=r"'x0' has values too small"):
        l0fit(DATA.X * 1e-170, DATA.y)
    with pytest.raises(ValueError, match="response has values too small"):
        l0fit(DATA.X, DATA.y * 1e-170)
