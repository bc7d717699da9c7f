"""The members of L0Results that statsmodels has no counterpart for."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from l0reg import DataWarning, l0fit, l0glm
from l0reg.estimation import training
from l0reg.estimation.training import find_position
from l0reg.results import L0Results


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 10))
    return X, 1 + 2 * X[:, 7] - X[:, 2] + 0.5 * rng.normal(size=120)


@pytest.fixture
def table(data):
    X, y = data
    table = pd.DataFrame(X, [f"row{i % 100}" for i in range(120)], list("abcdefghij"))
    return table.assign(site=np.tile(["u", "v", "w"], 40), y=y + np.tile([0, 2, -2], 40))


def test_names_and_shapes(data):
    fit = l0fit(*data, keep=[4])
    assert (fit.selected, fit.size, fit.alpha) == (["x2", "x7"], 2, None)
    assert fit.params.index.tolist() == ["Intercept", "x2", "x4", "x7"]
    assert_array_equal(fit.coef[fit.coef != 0], fit.params[1:])
    assert (len(fit.coef), fit.intercept) == (10, fit.params["Intercept"])
    assert repr(fit) == "<L0Results: gaussian, 2 of 9 terms: x2, x7>"


def test_a_group_lists_its_members_in_column_order_and_counts_once(data):
    fit = l0fit(*data, groups=[0, 1, 2, 3, 4, 5, 6, 7, 8, 2], size=2)
    assert (fit.selected, fit.size) == (["x2", "x7", "x9"], 2)


def test_a_column_named_intercept_keeps_its_name(data):
    X = pd.DataFrame(data[0]).rename(columns={7: "Intercept"})
    assert l0fit(X, data[1]).params.index.tolist() == ["(Intercept)", 2, "Intercept"]


def test_path_and_at(data):
    fit = l0fit(*data, size=range(6))
    assert list(fit.path) == [
        "size",
        "alpha",
        "ridge",
        "deviance",
        "objective",
        "criterion",
        "gap",
        "selected",
    ]
    for row in fit.path.itertuples():
        other = fit.at(size=row.size)
        assert other.selected == row.selected
        assert_allclose([other.deviance, np.sum(other.resid_response**2)], row.deviance)
    with pytest.raises(ValueError, match="nearest is size=5"):
        fit.at(size=9)
    with pytest.raises(ValueError, match="no alpha"):
        fit.at(alpha=0.1)
    with pytest.raises(TypeError, match="size= or alpha="):
        fit.at()


def test_at_takes_the_best_of_several_rows(data):
    fit = l0fit(*data, size=range(1, 7), ridge=[3.0, 0.01, 1.0], criterion="cv")
    assert "criterion_se" in fit.path
    assert fit.at(size=1).ridge == 0.01


def test_finding_a_row_by_alpha():
    alphas, sizes = np.array([1 / 3, 0.1, 0.1, 0.01]), np.array([0, 2, 3, 3])
    path = SimpleNamespace(alphas=alphas, sizes=sizes, criterion=np.array([9, np.nan, 5, 4]))
    assert find_position(path, None, 0.3333333) == 0
    assert find_position(path, None, 0.1) == 2
    assert find_position(path, 2, 0.1) == 1
    assert find_position(path, 3, None) == 3
    with pytest.raises(ValueError, match=r"nearest is alpha=0\.1\."):
        find_position(path, None, 0.12)


def test_a_penalised_fit_has_no_standard_errors(data):
    fit = l0fit(*data, size=2, ridge=0.5)
    for ask in (lambda: fit.bse, lambda: fit.pvalues, fit.conf_int, fit.cov_params):
        with pytest.raises(ValueError, match="refit"):
            ask()
    assert abs(fit.params["x7"]) < abs(fit.refit().params["x7"]) - 0.3


def test_predictions_keep_the_rows(table):
    table.iloc[3, 0] = np.nan
    with pytest.warns(DataWarning):
        fit = l0glm("y ~ .", table)
    assert fit.selected == ["c", "h", "site"]
    assert fit.nobs == len(fit.fittedvalues) == 119
    new = table[["site", "h", "c"]].copy()
    new.iloc[3, 1] = np.nan
    predicted = fit.predict(new)
    assert predicted.index.equals(table.index)
    pd.testing.assert_series_equal(predicted.dropna(), fit.predict())
    assert fit.predict(new[:0]).empty


def test_the_null_model(data):
    X, y = data
    assert_allclose(l0fit(X, y, size=0).predict(X[:2]), y.mean())
    assert_allclose(l0fit(X, y, size=0).bse, y.std(ddof=1) / np.sqrt(120))
    empty = l0fit(X, y, size=0, intercept=False)
    assert (len(empty.params), len(empty.bse), empty.intercept) == (0, 0, 0)
    assert "No term was selected" in empty.summary().as_text()


def test_bad_requests(data):
    fit = l0fit(*data, offset=data[0][:, 0])
    for arguments, message in [
        ({"which": "response"}, "'mean', 'linear' or 'class'"),
        ({"which": "class"}, "gaussian family has none"),
        ({"new": data[0]}, "offset"),
        ({"offset": np.zeros(120)}, "new rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.predict(**arguments)
    with pytest.raises(ValueError, match="for the cox family"):
        fit.predict_survival()
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.conf_int(95)


def test_nothing_the_caller_changes_alters_the_results(data):
    X, y = data
    weights = np.ones(120)
    expected, fit = (l0fit(X, y, weights=weights, max_size=4) for _ in range(2))
    text, other = expected.summary().as_text(), expected.at(size=4).params
    X[:], y[:], weights[:] = 0, 0, 0
    for given in (fit.params, fit.coef, fit.predict(which="linear"), fit.cov_params()):
        given.iloc[:] = 9
    fit.selected.clear()
    fit.path["selected"][2].clear()
    assert fit.summary().as_text() == text
    assert fit.path["selected"][2] == fit.selected == ["x2", "x7"]
    assert_array_equal(fit.at(size=4).params, other)


@pytest.mark.parametrize(("budget", "holds_model"), [(250, True), (0, False)])
def test_what_was_too_large_to_copy_notices_a_change(data, monkeypatch, budget, holds_model):
    X, y = data
    expected = l0fit(X, y, max_size=4)
    monkeypatch.setattr(training, "SMALL", budget)
    fit, late = l0fit(X, y, max_size=4), l0fit(X, y, max_size=4)
    assert_allclose(fit.cov_params(), expected.cov_params())
    assert_allclose(fit.at(size=4).bse, expected.at(size=4).bse)
    new = X.copy()
    X += 1
    assert_allclose(late.predict(new), expected.fittedvalues)
    with pytest.raises(ValueError, match="changed since the fit"):
        late.at(size=4)
    if holds_model:
        assert_allclose(late.bse, expected.bse)
    else:
        with pytest.raises(ValueError, match="changed since the fit"):
            _ = late.bse


def test_the_record_serves_without_the_rows(table):
    fit = l0glm("y ~ .", table)
    bare = L0Results(fit._source.record())
    assert bare.summary().as_text() == fit.summary().as_text()
    assert_array_equal(bare.predict(table), fit.predict(table))
    for ask in (bare.predict, bare.refit, lambda: bare.resid_pearson, lambda: bare.at(size=1)):
        with pytest.raises(ValueError, match="needs the training rows"):
            ask()


def test_rows_of_weight_zero_do_not_count(data):
    X, y = data
    counts = np.random.default_rng(0).poisson(np.exp(y / 3))
    X[:20, 7] = 1e4
    weighted = l0fit(X, counts, "poisson", size=2, weights=np.arange(120) >= 20)
    without = l0fit(X[20:], counts[20:], "poisson", size=2)
    assert weighted.summary().as_text() == without.summary().as_text()


def test_complex_data():
    rng = np.random.default_rng(0)
    X, noise = np.split(rng.normal(size=(60, 7)) + 1j * rng.normal(size=(60, 7)), [6], axis=1)
    y = (2 - 1j) * X[:, 3] + 1j + 0.1 * noise[:, 0]
    fit, exog = l0fit(X, y), np.column_stack([np.ones(60), X[:, 3]])
    expected = np.linalg.lstsq(exog, y, rcond=None)[0]
    assert_allclose(fit.params, expected)
    assert_allclose([fit.intercept, fit.coef["x3"]], expected)
    assert_allclose(fit.predict(X), exog @ expected)
    assert_allclose(fit.fittedvalues + fit.resid_response, y)
    assert_allclose(fit.resid_deviance, fit.resid_response)
    assert_allclose(fit.null_deviance, np.sum(np.abs(y - y.mean()) ** 2))
    assert fit.nobs == 60
    assert "Kept" not in fit.summary().as_text()


def test_refit_of_a_constant_response_says_why_not():
    with pytest.raises(ValueError, match="constant response"):
        l0fit(np.eye(8), np.full(8, 3.0)).refit()
