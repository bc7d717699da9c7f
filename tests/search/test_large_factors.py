"""Factors with many levels are tabulated, and give the fit of their dense dummies."""

import tracemalloc
from itertools import product

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.genmod.families import Binomial, Gamma, Poisson, links

from l0reg import CV, Holdout, l0fit, l0glm
from l0reg.design.factor import Factor
from l0reg.design.kinds import as_design
from l0reg.exceptions import SeparationWarning

pytestmark = pytest.mark.filterwarnings(
    "ignore::l0reg.exceptions.TuningWarning", "ignore:The counts are overdispersed"
)


def table(family, n=900, levels=12, effect=1.0, seed=0, p=5, shops=0):
    """`b` varies mostly between the levels, so its worth depends on whether the factor is in."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, p))).add_prefix("x").rename(columns={"x0": "a", "x1": "b"})
    codes, effects = rng.permutation(n) % levels, rng.standard_normal(levels)
    data["b"] = data.b / 2 + (effects + rng.standard_normal(levels))[codes]
    data.insert(2, "zip", pd.Categorical(codes))
    eta = (0.6 * data.a - 0.5 * data.b + effect * effects[codes]).to_numpy()
    if shops:
        shop = rng.permutation(n) % shops
        data["shop"], eta = pd.Categorical(shop), eta + effect * rng.standard_normal(shops)[shop]
    draws = {
        "gaussian": lambda: rng.normal(eta),
        "huber": lambda: 1000 * (eta + rng.standard_t(2, n)),
        "binomial": lambda: rng.random(n) < expit(eta),
        "squared_hinge": lambda: rng.random(n) < expit(eta),
        "poisson": lambda: rng.poisson(np.exp(eta + 1)),
        "negbin": lambda: rng.poisson(rng.gamma(3, np.exp(eta))),
        "tweedie": lambda: rng.gamma(rng.poisson(np.exp(eta / 2 + 1))),
        "gamma": lambda: rng.gamma(3, np.exp(eta) / 3),
        "cox": lambda: rng.exponential(np.exp(-eta)),
        "ordinal": lambda: np.digitize(rng.logistic(eta), [-1, 0, 1]),
        "multinomial": lambda: (np.c_[eta, -eta, data.a] + rng.gumbel(size=(n, 3))).argmax(axis=1),
    }
    data["y"] = draws[family]()
    return data.assign(event=rng.random(n) < 0.8) if family == "cox" else data


def formula_for(family, terms="."):
    return f"Surv(y, event) ~ {terms}" if family == "cox" else f"y ~ {terms}"


def refuse_dense(n_rows, width):
    assert width <= 8


@pytest.fixture
def never_dense(monkeypatch):
    monkeypatch.setattr("l0reg.solvers.state.scaling.check_dense_block", refuse_dense)


@pytest.fixture
def both_routes(monkeypatch):
    """Dense dummies are quick only with few levels, so the threshold for tabulating is lowered."""

    def fit(*arguments, then=lambda fit: fit, **options):
        dense = l0glm(*arguments, **options)
        dense.summary()
        dense = then(dense)
        for name, value in {
            "_MAX_DENSE_COLUMNS": 8,
            "_MAX_DENSE_WORK": 0,
            "_MAX_DENSE_LEAST_SQUARES": 0,
        }.items():
            monkeypatch.setattr(f"l0reg.solvers.state.factors.{name}", value)
        with monkeypatch.context() as patch:
            patch.setattr("l0reg.solvers.state.scaling.check_dense_block", refuse_dense)
            return then(l0glm(*arguments, **options)), dense

    return fit


def assert_same(tabulated, dense, data, unit=1, diverging=()):
    assert tabulated.selected == dense.selected
    assert list(tabulated.path["selected"]) == list(dense.path["selected"])
    assert_allclose(tabulated.path["criterion"], dense.path["criterion"], rtol=1e-5, atol=1e-4)
    assert_allclose(
        tabulated.params.drop([*diverging]), dense.params.drop([*diverging]), rtol=1e-5, atol=1e-6 * unit
    )
    assert_allclose(tabulated.predict(data), dense.predict(data), rtol=1e-5, atol=1e-6 * unit)
    assert_allclose([tabulated.aic, tabulated.bic], [dense.aic, dense.bic])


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
def test_the_tabulated_fit_is_the_dense_one(both_routes, family, case):
    data = table(family, effect=1.5, seed=1)
    tabulated, dense = both_routes("y ~ .", data, family, **OPTIONS[case])
    assert "zip" in dense.selected or case == "kept"
    if case == "weights":
        assert_allclose(tabulated.fittedvalues, dense.fittedvalues, rtol=1e-5, atol=1e-6)
    assert_same(tabulated, dense, None if case == "weights" else data)
    if "ridge" not in OPTIONS[case]:
        assert_allclose(tabulated.cov_params(), dense.cov_params(), rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("formula", ["y ~ 0 + .", "y ~ zip", "y ~ zip + poly(a, 2) + b"])
@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_other_formulas(both_routes, family, formula):
    data = table(family)
    tabulated, dense = both_routes(formula, data, family)
    assert_same(tabulated, dense, data)
    assert_allclose(tabulated.bse, dense.bse, rtol=1e-4)


FAMILIES = ["gaussian", "huber", "binomial", "squared_hinge", "poisson", "negbin", "tweedie", "gamma"]
FAMILIES += ["cox", "ordinal", "multinomial"]


@pytest.mark.parametrize("options", [{}, {"keep": ["shop"]}, OPTIONS["cv"]], ids=["path", "kept", "cv"])
@pytest.mark.parametrize("family", FAMILIES)
def test_two_factors_in_every_family(both_routes, family, options):
    data = table(family, shops=10, seed=2)
    tabulated, dense = both_routes(formula_for(family), data, family, **options)
    assert "zip" in dense.selected
    # A fit under a ridge is reported at the search's precision.
    assert_same(tabulated, dense, data, unit=1000 if family == "huber" else 10 if "ridge" in options else 1)
    if family not in ("huber", "squared_hinge") and "ridge" not in options:
        assert_allclose(tabulated.cov_params(), dense.cov_params(), rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("family", FAMILIES)
def test_inference_is_that_of_dense_dummies(both_routes, family):
    data = table(family, shops=10, effect=0.7, seed=2)
    options = {"keep": ["shop"], "max_size": 6, "then": lambda fit: fit.inference(splits=2)}
    tabulated, dense = both_routes(formula_for(family), data, family, **options)
    tabulated, estimates = tabulated.loc[dense.index], ["coef", "lower", "upper"]
    assert dense.pvalue["a"] < 0.01
    # For the negative binomial, only the dense information allows for having estimated theta.
    rtol = 0.02 if family == "negbin" else 1e-3
    assert_allclose(np.log(tabulated.pvalue + 1e-300), np.log(dense.pvalue + 1e-300), rtol=rtol, atol=1e-3)
    assert_allclose(tabulated[estimates], dense[estimates], rtol=rtol, atol=rtol / 10)


def test_several_responses(both_routes):
    data = table("gaussian", shops=10)
    data["z"] = data.x2 + table("gaussian", shops=10, seed=1).y
    tabulated, dense = both_routes("cbind(y, z) ~ .", data)
    assert_same(tabulated, dense, data)
    assert_allclose(tabulated.bse, dense.bse, rtol=1e-6)


def test_cox_strata(both_routes):
    data = table("cox").assign(site=np.arange(900) % 150)
    assert_same(*both_routes(formula_for("cox", "a + b + x2 + zip + strata(site)"), data, "cox"), data)


def test_an_idle_factor_is_fitted_only_on_request(both_routes):
    data = table("binomial", effect=0)
    tabulated, dense = both_routes("y ~ .", data, "binomial")
    assert tabulated.selected == ["a", "b"]
    assert list(tabulated.path["selected"]) == list(dense.path["selected"])[:-1]
    longer = l0glm("y ~ .", data, "binomial", max_size=6)
    assert_allclose(longer.path["criterion"], dense.path["criterion"])


def test_two_factors_that_repay_their_charge_only_together():
    data = table("gaussian", 1000, 250, shops=240)[["a", "zip", "shop"]]
    data["y"] = data.a + np.sin(data.zip.astype(int)) + np.cos(data.shop.astype(int))
    assert l0glm("y ~ a + zip", data).selected == ["a"]
    assert l0glm("y ~ .", data).selected == ["a", "zip", "shop"]


@pytest.mark.parametrize("far", [1e4, 1e8, 1e14])
def test_a_far_value_does_not_hide_its_column(far, never_dense):
    data = table("binomial", 4000, 90, effect=0.7)
    row = data.y.idxmax()
    expected = smf.glm("y ~ a + b + zip", data.drop(row).assign(y=data.y * 1), family=Binomial()).fit()
    data.loc[row, "a"] = far
    fit = l0glm("y ~ .", data, "binomial", criterion="aic", max_size=3)
    assert fit.selected == ["a", "b", "zip"]
    assert_allclose(fit.params[["a", "b"]], expected.params[["a", "b"]], rtol=1e-6)
    assert_allclose(fit.bse[["a", "b"]], expected.bse[["a", "b"]], rtol=1e-4)


def test_rare_levels_that_separate_have_no_standard_errors(both_routes):
    data = table("multinomial", 600, shops=10)
    data["zip"] = pd.Categorical(np.where(data.index < 12, 12 + data.index // 2, data.zip))
    with pytest.warns(SeparationWarning):
        tabulated, dense = both_routes("y ~ a + b + zip + shop", data, "multinomial", size=4)
    assert 0 < dense.bse.isna().mean(axis=None) < 0.5
    assert_allclose(tabulated.bse, dense.bse, rtol=1e-4)
    assert_allclose(tabulated.llf, dense.llf)


def test_factors_too_wide_for_one_model_are_refused_by_name():
    data = table("gaussian", 40_000, 9000, shops=8500)
    with pytest.raises(ValueError, match="Factors of 8,500, 9,000 levels are too many"):
        l0glm("y ~ a + zip + shop", data, size=3)


def test_a_coarser_factor_replaces_one_nested_in_it(both_routes):
    data = table("poisson", levels=10)
    data["street"] = pd.Categorical(3 * data.zip.astype(int) + np.arange(900) % 3)
    tabulated, dense = both_routes("y ~ .", data, "poisson")
    assert tabulated.selected == dense.selected == ["a", "b", "zip"]
    both = l0glm("y ~ a + b + zip + street", data, "poisson", keep=["zip", "street"])
    expected = smf.glm("y ~ a + b + street", data, family=Poisson()).fit(tol=1e-12)
    assert_allclose([both.bse["a"], both.aic], [expected.bse["a"], expected.aic])
    assert both.bse.filter(like="zip").isna().all()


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
        tabulated, dense = both_routes("y ~ .", data, "binomial")
    assert len(caught) == 2
    assert_same(tabulated, dense, data, diverging=["zip[T.3]"])
    assert tabulated.params["zip[T.3]"] < -20
    assert_allclose(tabulated.bse, dense.bse, rtol=1e-5)


def test_a_column_that_is_constant_within_levels(both_routes):
    data = table("gaussian")
    data["area"] = np.sqrt(data.zip.astype(float))
    tabulated, dense = both_routes("y ~ .", data, keep=["zip", "area"])
    assert tabulated.selected == dense.selected
    assert_allclose(tabulated.fittedvalues, dense.fittedvalues, atol=1e-8)
    assert_allclose(tabulated.bse[["a", "b", "area"]], dense.bse[["a", "b", "area"]], rtol=1e-6)
    assert "area" not in l0glm("y ~ .", data, size=6).selected


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma", "multinomial"])
def test_wide_factors_against_statsmodels(family, never_dense):
    data, terms = table(family, 3600, 50, effect=0.4, shops=45), "a + b + zip + shop"
    data["y"] = data.y * 1
    fit = l0glm(formula_for(family, terms), data, family, size=4)
    if family == "multinomial":
        expected = smf.mnlogit(f"y ~ {terms}", data).fit(disp=False)
    else:
        known = {"poisson": Poisson(), "binomial": Binomial(), "gamma": Gamma(links.Log())}
        expected = smf.glm(f"y ~ {terms}", data, family=known[family]).fit(tol=1e-12)
    names = expected.params.index
    assert_allclose(fit.params.loc[names], expected.params, atol=1e-6)
    assert_allclose(fit.bse.loc[names], expected.bse, rtol=1e-5)


def test_a_wide_factor_solves_the_score_equations_of_phreg(never_dense):
    data = table("cox", 840, 210, effect=0.3).assign(event=True)
    fit = l0glm(formula_for("cox", "a + zip"), data, "cox", size=2)
    dummies = smf.ols("y ~ a + zip", data).data.orig_exog.iloc[:, 1:]
    score = PHReg(data.y, dummies, data.event, ties="efron").score(fit.params[dummies.columns].to_numpy())
    assert_allclose(score, 0, atol=1e-7)


@pytest.mark.parametrize("criterion", ["auto", CV(folds=3)])
def test_the_fit_does_not_depend_on_threads(criterion, never_dense):
    data = table("poisson", 1500, 210, shops=30)
    one, two = (l0glm("y ~ .", data, "poisson", criterion=criterion, n_jobs=count) for count in (1, 2))
    assert {"a", "b", "zip", "shop"} <= set(one.selected)
    assert one.params.equals(two.params)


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
    assert l0glm("y ~ a + zip", data, keep=["zip"]).inference(splits=1).pvalue.max() < 1e-10
    for options in ({"penalty": "mcp"}, {"solver": "sdarl"}, {"bounds": {"a": (0, 1)}}):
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
