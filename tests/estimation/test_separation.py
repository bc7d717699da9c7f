"""A fit that does not exist gets a warning, and one that does gets none."""

import warnings

import numpy as np
import pandas as pd
import pytest
from family_cases import CASES, draw
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from l0reg import SeparationWarning, l0fit, l0glm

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


@pytest.mark.parametrize(
    "case", ["binomial", "trials", "probit", "poisson", "negbin", "tweedie", "ordinal", "cox"]
)
def test_a_rare_level_leaves_the_other_terms_their_limit(data, case):
    rng, X, _ = data
    X[:, 0] = np.arange(N) < 3
    y = draw(case, rng, X[:, 1]).to_numpy(float, copy=True)
    y[:3] = {"trials": [0, 4], "cox": [5, 0]}.get(case, 0)
    fit, message = warned(X[:, :3], y, CASES[case][0], size=3)
    rest = l0fit(X[3:, 1:3], y[3:], CASES[case][0], size=2)
    assert "(x0)" in message
    assert np.isnan(fit.bse["x0"])
    assert_allclose(fit.params.drop("x0"), rest.params, rtol=1e-5)
    assert_allclose(fit.bse.drop("x0"), rest.bse, rtol=1e-2 if case == "tweedie" else 1e-5)
    assert_allclose(fit.robust("HC0").bse.drop("x0"), rest.robust("HC0").bse, rtol=1e-5)
    assert fit.predict_interval().isna().any(axis=1).sum() == 3
    assert "separated" in fit.summary().as_text()
    assert "aliased" not in fit.summary().as_text()


def test_a_level_without_one_class_leaves_the_other_classes_alone(data):
    rng, X, _ = data
    y = np.where(X[:, 0], rng.choice(["a", "b"], N), draw("multinomial", rng, X[:, 1]))
    fit, message = warned(X[:, :2], y, "multinomial", size=2)
    assert "(x0)" in message
    assert fit.bse.isna().to_numpy().tolist() == [[False, False], [False, True], [False, False]]


@pytest.mark.parametrize("family", ["binomial", "multinomial", "ordinal", "squared_hinge"])
def test_only_the_terms_that_separate_are_named(data, family):
    X = data[1]
    assert "(x2, x4)" in warned(X, X[:, 2] > X[:, 4], family, size=5)[1]


def test_a_bound_prevents_separation(data):
    _, X, y = data
    fit, message = warned(X[:, :2], y, "binomial", size=2, bounds={"x0": (0, 3)})
    assert not message
    assert fit.params["x0"] == pytest.approx(3)
    assert "(x0)" in warned(X[:, :2], y, "binomial", size=2, bounds=(0, None))[1]


@pytest.mark.parametrize("far", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("case", ["binomial", "ordinal", "multinomial", "poisson", "cox"])
def test_a_far_value_that_is_fitted_well_changes_nothing(data, case, far):
    rng, X, _ = data
    y = draw(case, rng, X[:, 1]).to_numpy(copy=True)
    X[0, 1], y[0] = -far, {"multinomial": "a", "cox": [1, False]}.get(case, 0)
    y = y.astype(float) if case == "cox" else y
    fit, message = warned(X[:, :3], y, case, size=3)
    rest = l0fit(X[1:, :3], y[1:], case, size=3)
    assert not message
    assert_allclose(fit.params, rest.params, rtol=1e-4)
    assert_allclose(fit.bse, rest.bse, rtol=1e-4)


@pytest.mark.parametrize("seed", range(40))
def test_few_survival_times_agree_with_a_programme_over_all_pairs(seed):
    rng = np.random.default_rng(seed)
    X, start = rng.normal(size=(9, 1 + seed % 3)), rng.integers(0, 5, 9)
    stop, event = start + rng.integers(1, 6, 9), np.arange(9) < 4
    i, j = np.nonzero(event[:, None] & (start < stop[:, None]) & (stop[:, None] <= stop))
    gain = linprog((X[j] - X[i]).sum(axis=0), X[j] - X[i], 0 * i, bounds=(-1, 1)).fun
    assert bool(warned(X, np.column_stack([start, stop, event]), "cox", size=X.shape[1])[1]) == (gain < -1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_skewed_and_tied_columns_agree_with_a_programme(seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.lognormal(0, 2, 14), np.arange(14) < 3, rng.integers(0, 3, 14)])
    y = np.append(rng.random(12) < 0.2 + 0.3 * X[:12, 2], [True, False])
    signed = np.column_stack([X, np.ones(14)]) * np.where(y, -1, 1)[:, None]
    gain = linprog(signed.sum(axis=0), signed, np.zeros(14), bounds=(-1, 1)).fun
    assert bool(warned(X, y, "binomial", size=3)[1]) == (gain < -1e-6)


def test_a_size_beyond_the_terms_that_separate_is_reached():
    X = np.random.default_rng(4).normal(size=(12, 8))
    fit, message = warned(X, np.r_[np.zeros(10), 1, 2], "poisson", size=8)
    assert message
    assert fit.size == 8


@pytest.mark.parametrize("family", ["binomial", "poisson", "ordinal"])
def test_the_name_of_a_level_that_separates_does_not_matter(data, family):
    rng, _, _ = data
    g = np.append(["rare"] * 4, rng.choice(["b", "c"], N - 4))
    table = pd.DataFrame({"g": g, "y": draw(family, rng, 1.0 * (g == "b")) * (g != "rare")})
    with pytest.warns(SeparationWarning):
        last, first = (l0glm("y ~ g", own, family, size=1) for own in (table, table.replace("rare", "a")))
    assert_allclose(first.predict(), last.predict(), atol=1e-6)


@pytest.mark.parametrize("family", ["binomial", "poisson", "multinomial"])
@pytest.mark.parametrize("kept", [False, True])
@pytest.mark.parametrize("shift", [0, 1])
def test_aliased_dummies_are_not_called_separating(family, kept, shift):
    rng = np.random.default_rng(0)
    g, flag = rng.integers(0, 3, N), np.arange(N) < 15
    X = pd.get_dummies(g, prefix="g").astype(float).assign(flag=flag ^ bool(shift), x=rng.normal(size=N))
    y = rng.integers(0, 3 if family == "multinomial" else 2, N) * ~flag
    options = {"keep": X.columns} if kept else {"groups": list("gggfx"), "size": 3}
    fit, message = warned(X, y, family, **options)
    assert "responses (flag)" in message
    notes = " ".join(fit.summary().as_text().split())
    assert f"the coefficients of {'Intercept, ' * shift}flag grow" in notes
    assert "g_0, g_1, g_2: these columns are aliased" in notes
    assert (fit.predict_interval().isna().all(axis=1) == flag).all() or family == "multinomial"


@pytest.mark.parametrize(("rows", "levels"), [(300, 6), (6000, 150)])
@pytest.mark.parametrize("cause", ["city", "x"])
def test_nor_is_a_factor_that_another_is_nested_in(rows, levels, cause):
    rng = np.random.default_rng(0)
    city, x = rng.integers(0, levels, rows), rng.normal(size=rows)
    y = x > 0 if cause == "x" else (rng.random(rows) < 0.5) & (city != 4)
    data = pd.DataFrame({"city": pd.Categorical(city), "region": pd.Categorical(city % 3), "x": x, "y": y})
    with pytest.warns(SeparationWarning, match=rf"responses \({cause}\)"):
        fit = l0glm("y ~ .", data, "binomial", keep=["city", "region"], size=1)
    assert cause == "x" or "coefficients of city[T.4] grow" in " ".join(fit.summary().as_text().split())


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "cox"])
def test_an_idle_level_without_events_does_not_cost_a_tuned_fit_its_standard_errors(family):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=N), np.arange(N) == 0])
    y = draw(family, rng, X[:, 0] - 9 * X[:, 1])
    fit = l0fit(X, y, family, criterion="cv", size=1)
    assert fit.path.ridge.min() > 0 == fit.ridge
    assert_allclose(fit.bse, l0fit(X, y, family, size=1).bse, 1e-6)
