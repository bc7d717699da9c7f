"""A factor with many levels is absorbed, and gives the fit of its dense dummies."""

import tracemalloc
from itertools import product

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.genmod.families import Poisson

from l0reg import CV, Holdout, l0fit, l0glm
from l0reg.design.factor import Factor
from l0reg.design.kinds import as_design
from l0reg.exceptions import SeparationWarning

pytestmark = pytest.mark.filterwarnings("ignore::l0reg.exceptions.TuningWarning")


def table(family, n=900, levels=12, effect=1.0, seed=0, p=5):
    """`b` varies mostly between the levels, so its worth depends on whether the factor is in."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, p))).add_prefix("x").rename(columns={"x0": "a", "x1": "b"})
    codes, effects = rng.permutation(n) % levels, rng.standard_normal(levels)
    data["b"] = data.b / 2 + (effects + rng.standard_normal(levels))[codes]
    data.insert(2, "zip", pd.Categorical(codes))
    eta = 0.6 * data.a - 0.5 * data.b + effect * effects[codes]
    draws = {
        "gaussian": lambda: rng.normal(eta),
        "binomial": lambda: rng.random(n) < expit(eta),
        "poisson": lambda: rng.poisson(np.exp(eta + 1)),
        "gamma": lambda: rng.gamma(3, np.exp(eta) / 3),
    }
    return data.assign(y=draws[family]())


@pytest.fixture
def both_routes(monkeypatch):
    """Dense dummies are quick only with few levels, so the threshold for absorbing is lowered."""

    def fit(*arguments, **options):
        dense = l0glm(*arguments, **options)
        dense.summary()
        for module in ("design.factor", "solvers.absorbed"):
            monkeypatch.setattr(f"l0reg.{module}.MANY_COLUMNS", 8)
        with monkeypatch.context() as patch:
            patch.setattr("l0reg.design.scaling.check_dense_block", refuse)
            return l0glm(*arguments, **options), dense

    def refuse(n_rows, width):
        assert width <= 8

    return fit


def assert_same(absorbed, dense, data):
    assert absorbed.selected == dense.selected
    assert list(absorbed.path["selected"]) == list(dense.path["selected"])
    assert_allclose(absorbed.path["criterion"], dense.path["criterion"], rtol=1e-5, atol=1e-4)
    assert_allclose(absorbed.params, dense.params, rtol=1e-5, atol=1e-6)
    assert_allclose(absorbed.predict(data), dense.predict(data), rtol=1e-5, atol=1e-6)
    assert_allclose([absorbed.aic, absorbed.bic], [dense.aic, dense.bic])


OPTIONS = {
    "path": {},
    "size": {"size": 3},
    "every term": {"size": 6},
    "kept": {"keep": ["a", "zip", "x4"]},
    "weights": {"weights": np.arange(900) % 4, "offset": np.cos(np.arange(900)) / 9, "standardize": False},
    "ridge": {"ridge": 0.005, "size": 3},
    "cv": {"criterion": CV(folds=3), "ridge": 0.001, "max_size": 3},
}


@pytest.mark.parametrize(
    ("family", "case"),
    [
        *product(["gaussian", "binomial"], OPTIONS),
        *product(["poisson", "gamma"], ["path", "kept", "weights"]),
    ],
)
def test_the_absorbed_fit_is_the_dense_one(both_routes, family, case):
    data = table(family, effect=1.5, seed=1)
    absorbed, dense = both_routes("y ~ .", data, family, **OPTIONS[case])
    assert "zip" in dense.selected or case == "kept"
    if case == "weights":
        assert_allclose(absorbed.fittedvalues, dense.fittedvalues, rtol=1e-5, atol=1e-6)
    assert_same(absorbed, dense, None if case == "weights" else data)
    if "ridge" not in OPTIONS[case]:
        assert_allclose(absorbed.cov_params(), dense.cov_params(), rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("formula", ["y ~ 0 + .", "y ~ zip", "y ~ zip + poly(a, 2) + b"])
@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_other_formulas(both_routes, family, formula):
    data = table(family)
    absorbed, dense = both_routes(formula, data, family)
    assert_same(absorbed, dense, data)
    assert_allclose(absorbed.bse, dense.bse, rtol=1e-4)


def test_an_idle_factor_is_left_out(both_routes):
    data = table("binomial", effect=0)
    absorbed, dense = both_routes("y ~ .", data, "binomial")
    assert absorbed.selected == ["a", "b"]
    assert_same(absorbed, dense, data)


def test_a_hold_out_set(both_routes):
    data = table("poisson")
    options = {"criterion": Holdout(data[600:]), "ridge": 0, "max_size": 3}
    assert_same(*both_routes("y ~ .", data[:600], "poisson", **options), data)


def test_a_level_that_a_fold_never_sees(both_routes):
    data = table("gaussian")
    folds = np.where(data.zip == 5, 0, np.arange(len(data)) % 3)
    assert_same(*both_routes("y ~ .", data, criterion=CV(folds=folds), ridge=0, max_size=3), data)


def test_a_level_without_events_is_separation(both_routes):
    data = table("binomial")
    data.loc[data.zip == 3, "y"] = False
    with pytest.warns(SeparationWarning) as caught:
        absorbed, dense = both_routes("y ~ .", data, "binomial")
    assert len(caught) == 2
    assert_same(absorbed, dense, data)


def test_a_column_that_is_constant_within_levels(both_routes):
    data = table("gaussian")
    data["area"] = np.sqrt(data.zip.astype(float))
    absorbed, dense = both_routes("y ~ .", data, keep=["zip", "area"])
    assert absorbed.selected == dense.selected
    assert_allclose(absorbed.fittedvalues, dense.fittedvalues, atol=1e-8)
    assert_allclose(absorbed.bse[["a", "b", "area"]], dense.bse[["a", "b", "area"]], rtol=1e-6)
    assert "area" not in l0glm("y ~ .", data, size=6).selected


def test_hundreds_of_levels_against_statsmodels():
    data = table("poisson", 1260, 210, effect=0.5)
    data["y"] += np.random.default_rng(1).poisson(2, len(data))
    fit = l0glm("y ~ a + b + zip", data, "poisson", size=3)
    expected = smf.glm("y ~ a + b + zip", data, family=Poisson()).fit(tol=1e-12)
    assert_allclose(fit.params, expected.params[fit.params.index], atol=1e-7)
    assert_allclose(fit.bse, expected.bse[fit.params.index], rtol=1e-5)


def test_more_terms_than_the_working_set_holds():
    data = table("gaussian", 3000, 210, effect=3, p=1500)
    assert l0glm("y ~ .", data).selected == ["a", "b", "zip"]


def test_nine_thousand_levels_are_never_dense():
    data = table("gaussian", 40_000, 9000, effect=6)
    tracemalloc.start()
    fit = l0glm("y ~ .", data)
    summary, predicted = str(fit.summary()), fit.predict(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 9000**2 / 4
    assert fit.selected == ["a", "b", "zip"]
    assert "more than 5,000 coefficients" in summary
    assert_allclose((data.y - predicted).groupby(data.zip, observed=True).mean(), 0, atol=1e-9)
    with pytest.raises(ValueError, match="too many to fit as a dense block"):
        l0glm("y ~ zip", data, keep=["zip"]).inference(splits=1)
    for options in ({"penalty": "mcp"}, {"solver": "sdarl"}, {"family": "huber"}):
        with pytest.raises(ValueError, match="8,999 columns, too many"):
            l0glm("y ~ .", data, **options)


def test_a_group_of_sparse_dummies_is_a_factor_too():
    data = table("gaussian", 3000, 250, effect=3)
    dummies = sp.csr_array((np.ones(len(data)), (data.index, data.zip.cat.codes)))
    X = sp.hstack([data[["a", "b", "x2"]].to_numpy(), dummies])
    fit = l0fit(X, data.y, groups=[0, 1, 2, *[3] * 250])
    assert_allclose(fit.fittedvalues, l0glm("y ~ a + b + zip", data, size=3).fittedvalues, atol=1e-9)


@pytest.mark.parametrize("row", [[1, 1, 0], [2, 0, 0], [0.5, 0, 0.5], [-1, 1, 0], [np.nan, 0, 0]])
def test_only_disjoint_dummies_are_a_factor(row):
    dummies = np.eye(4)[:, 1:]
    assert Factor.of(as_design(dummies), np.arange(3)).codes.tolist() == [0, 1, 2, 3]
    assert Factor.of(as_design(np.vstack([dummies, row])), np.arange(3)) is None
