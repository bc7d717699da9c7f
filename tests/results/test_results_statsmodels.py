"""On the selected columns, a fit is statsmodels' fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from family_cases import CASES, draw
from numpy.testing import assert_allclose
from transcriptions import efron_hazard

from l0reg import l0fit

GLMS = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "trials": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
} | {case: CASES[case][0] for case in ("probit", "cloglog", "fixed_negbin")}
SIGNALS = ["x1", "x4"]


def sample(case, plain=False):
    rng = np.random.default_rng(3)
    X = pd.DataFrame(rng.normal(size=(250, 8)), rng.permutation(250)).add_prefix("x")
    weights = np.ones(250) if plain else rng.integers(1, 4, 250).astype(float)
    offset = None if plain or case == "multinomial" else rng.normal(0, 0.3, 250)
    eta = (0.8 * X.x1 - 0.7 * X.x4).to_numpy() + (0 if offset is None else offset)
    return X * 3 + 1, draw(case, rng, eta).set_axis(X.index), weights, offset


def fitted(case, X, y, weights, offset, **options):
    fit = l0fit(X, y, CASES[case][0], size=2, weights=weights, offset=offset, **options)
    assert fit.selected == SIGNALS
    return fit


def assert_same(fit, reference, members, rtol=1e-6):
    for member in members.split():
        ours, theirs = getattr(fit, member), getattr(reference, member)
        ours, theirs = (ours(), theirs()) if callable(ours) else (ours, theirs)
        if member == "pvalues":
            ours, theirs = np.log(ours + 1e-300), np.log(theirs + 1e-300)
        assert_allclose(ours, theirs, rtol=rtol, atol=rtol / 100, err_msg=member)


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")  # as they are without their intercept
@pytest.mark.parametrize("case", GLMS)
@pytest.mark.parametrize(("plain", "intercept"), [(True, True), (False, True), (False, False)])
def test_glm(case, plain, intercept):
    X, y, weights, offset = sample(case, plain)
    X = X if intercept else X - 1
    fit = fitted(case, X, y, weights, offset, intercept=intercept)
    exog = sm.add_constant(X[SIGNALS]) if intercept else X[SIGNALS]
    model = sm.GLM(y, exog, GLMS[case], offset=offset, freq_weights=weights)
    reference = model.fit(tol=1e-13, use_t=case in ("gaussian", "gamma"))
    assert_same(fit, reference, "params bse pvalues conf_int cov_params nobs deviance llf aic fittedvalues")
    assert_same(fit, reference, "resid_response resid_pearson resid_deviance", rtol=1e-5)
    assert_allclose(fit.bic, reference.bic_llf)
    null = sm.GLM(y, np.ones(len(y)), GLMS[case], offset=offset, freq_weights=weights).fit(tol=1e-13)
    assert_allclose(fit.null_deviance, null.deviance)
    new = None if offset is None else offset[:5]
    assert_allclose(fit.predict(X[:5], offset=new), reference.predict(exog[:5], offset=new), rtol=1e-6)
    assert_same(fit.refit(), reference, "params bse pvalues llf", rtol=1e-5)
    assert fit.refit().params.index.equals(fit.params.index)


def repeated(X, y, weights, offset):
    rows = np.repeat(np.arange(len(X)), weights.astype(int))
    return X[SIGNALS].to_numpy()[rows], y.to_numpy()[rows], None if offset is None else offset[rows]


@pytest.mark.parametrize("plain", [True, False])
def test_multinomial(plain):
    data = sample("multinomial", plain)
    fit, (exog, y, _) = fitted("multinomial", *data), repeated(*data)
    reference = sm.MNLogit(np.unique(y, return_inverse=True)[1], sm.add_constant(exog)).fit(disp=False)
    assert_same(fit, reference, "params bse pvalues cov_params llf aic bic", rtol=1e-5)
    assert_allclose(fit.conf_int(), reference.conf_int().reshape(-1, 2), rtol=1e-5)
    assert_allclose(fit.null_deviance, -2 * reference.llnull)
    assert_allclose(fit.predict(pd.DataFrame(exog, columns=SIGNALS)), reference.predict(), rtol=1e-5)
    assert_same(fit.refit(), reference, "params llf")
    assert (list(fit.params), list(fit.coef)) == (["b", "c"], ["a", "b", "c"])
    assert_allclose(fit.predict(which="linear"), data[0] @ fit.coef + fit.intercept, atol=1e-12)
    assert fit.predict(which="class").tolist() == fit.fittedvalues.idxmax(axis=1).tolist()


@pytest.mark.parametrize("case", ["cox", "tied_cox"])
@pytest.mark.parametrize("plain", [True, False])
def test_cox(case, plain):
    data = sample(case, plain)
    fit, (exog, y, offset) = fitted(case, *data), repeated(*data)
    time, event = y.astype(float).T
    reference = sm.PHReg(time, exog, event, offset=offset, ties="efron").fit()
    assert_same(fit, reference, "params bse pvalues conf_int cov_params llf", rtol=1e-5)
    assert_same(fit.refit(), reference, "params llf")
    assert_allclose(fit.null_deviance - fit.deviance, 2 * (fit.llf - reference.model.loglike(np.zeros(2))))
    assert_allclose(fit.bic - fit.aic, 2 * (np.log(event.sum()) - 2))

    risk = np.exp(exog @ reference.params + (0 if offset is None else offset))
    hazard = efron_hazard(0 * time - 1, time, event > 0, risk, 0.7)
    curves = fit.predict_survival(pd.DataFrame(exog, columns=SIGNALS), [0.7], offset)
    assert_allclose(curves[0.7], np.exp(-hazard * risk), rtol=1e-4)


@pytest.mark.parametrize("plain", [True, False])
def test_negbin(plain):
    data = sample("negbin", plain)
    fit, (exog, y, offset) = fitted("negbin", *data), repeated(*data)
    model = sm.NegativeBinomial(y, sm.add_constant(exog), offset=offset)
    reference = model.fit(model.fit(disp=False).params, method="newton", disp=False)
    assert_allclose(fit.params, reference.params[:-1], rtol=1e-5)
    assert_allclose(fit.cov_params(), reference.cov_params()[:-1, :-1], rtol=1e-5)
    assert_same(fit, reference, "llf aic bic")
    assert_same(fit.refit(), reference, "params bse llf", rtol=1e-5)


def test_several_responses_are_one_regression_each():
    X, y, weights, offset = sample("responses")
    fit = fitted("responses", X, y, weights, offset)
    for name, refit in fit.refit().items():
        reference = sm.GLM(y[name], sm.add_constant(X[SIGNALS]), offset=offset, freq_weights=weights)
        reference = reference.fit(use_t=True)
        for member in ("params", "bse", "pvalues", "fittedvalues", "resid_response", "resid_deviance"):
            assert_allclose(getattr(fit, member)[name], getattr(reference, member), rtol=1e-6)
        assert_allclose(fit.conf_int().loc[name], reference.conf_int(), rtol=1e-6)
        assert_allclose(refit.params, reference.params)
    assert list(fit.refit()) == list(fit.coef) == ["u", "v"]


def test_huber_is_statsmodels_m_estimate_at_the_same_scale():
    fit = fitted("huber", *sample("huber"))
    assert_allclose(fit.params, fit.refit().params, rtol=1e-5)
    with pytest.raises(ValueError, match=r"not a likelihood.*refit"):
        _ = fit.bse


@pytest.mark.parametrize("case", ["gaussian", "binomial", "negbin", "multinomial", "cox"])
def test_standard_errors_survive_odd_units_and_means(case):
    X, y, weights, offset = sample(case)
    X = X.round(3)
    plain = fitted(case, X, y, weights, offset)
    odd = fitted(case, X.assign(x1=X.x1 * 1e-12, x4=X.x4 + 1e9), y, weights, offset)
    assert_allclose(odd.bse.loc["x1"] * 1e-12, plain.bse.loc["x1"], rtol=1e-5)
    assert_allclose(odd.bse.loc["x4"], plain.bse.loc["x4"], rtol=1e-5)
    assert np.isfinite(odd.bse).all(axis=None)


@pytest.mark.parametrize("case", ["gaussian", "poisson", "multinomial", "cox"])
def test_aliased_columns_have_no_standard_errors(case):
    X, y, weights, offset = sample(case)
    plain = fitted(case, X, y, weights, offset, keep=["x0", "x2"])
    aliased = fitted(case, X.assign(both=X.x0 - 2 * X.x2), y, weights, offset, keep=["x0", "x2", "both"])
    assert np.isnan(aliased.bse.loc[["x0", "x2", "both"]]).all(axis=None)
    assert_allclose(aliased.bse.drop(["x0", "x2", "both"]), plain.bse.drop(["x0", "x2"]), rtol=1e-5)
    assert_allclose(aliased.aic, plain.aic)
    assert "aliased" in aliased.summary().as_text()
