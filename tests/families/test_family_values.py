"""Each family's own numbers, against exact arithmetic and other libraries."""

from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import pytest
from family_cases import draw, learned
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn import metrics
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.genmod import families

from l0reg.families import resolve_family
from l0reg.families.negbin import NegativeBinomial
from l0reg.families.survival import concordance


def by_row(family, y, eta):
    """Half the unit deviance, and its derivatives."""
    loss = family.loss(y, np.ones(len(y)), eta[None])
    _, gradient, curvature = loss.derivatives_at(np.zeros(len(y)))
    return loss.unit_deviances()[0] / 2, gradient[0] * len(y), curvature * len(y)


def test_the_vectorised_exp_and_log1p_are_exact_to_rounding():
    eta = np.concatenate([np.linspace(-680, 680, 4001), np.linspace(-3, 3, 4191)])
    zeros = np.zeros(len(eta))
    assert_allclose(by_row(resolve_family("poisson"), zeros, eta)[0], np.exp(eta), rtol=1e-15)
    value, slope, curve = by_row(resolve_family("binomial"), zeros, eta)
    assert_allclose(value, np.logaddexp(0, eta), rtol=1e-15)
    assert_allclose(slope, special.expit(eta), rtol=1e-15)
    assert_allclose(curve, special.expit(eta) * special.expit(-eta), rtol=2e-15)


def test_probit_in_both_tails():
    eta = np.linspace(-60, 30, 901)
    value, slope, _ = by_row(resolve_family(families.Binomial(families.links.Probit())), np.ones(901), eta)
    assert_allclose(value, -special.log_ndtr(eta), rtol=1e-12)
    assert_allclose(slope, -np.exp(stats.norm.logpdf(eta) - special.log_ndtr(eta)), rtol=1e-11)


@pytest.mark.parametrize("theta", [None, 0.01, 2.0, 1e12])
def test_counts_of_a_billion_do_not_cancel(theta):
    y = np.array([1e9, 1e9 + 12345, 3.0, 1e9, 2.0])
    eta = np.log(y) + np.array([3e-5, -1e-5, 0.5, -40, 40])
    family = resolve_family("poisson") if theta is None else NegativeBinomial(theta=theta)
    with localcontext(prec=80):
        t = Decimal(theta or 1e50)
        pairs = [(Decimal(count), Decimal(at).exp()) for count, at in zip(y, eta, strict=True)]
        exact = [float(c * (c / mu).ln() - (c + t) * ((c + t) / (mu + t)).ln()) for c, mu in pairs]
    assert_allclose(by_row(family, y, eta)[0], exact, rtol=1e-8)


@pytest.mark.parametrize("value", [0.1, 1e9 + 0.3, -7e-12])
def test_a_constant_response_leaves_no_residual(value):
    weights, zeros = np.random.default_rng(0).uniform(size=50), np.zeros((1, 50))
    family, y = learned("gaussian", pd.Series(np.full(50, value)))
    assert family.deviance(y, weights, zeros + family.start(y, weights, zeros)) == 0
    assert np.isfinite(family.misfit(y, weights, 0.0, None))


def test_gamma_misfit_is_the_likelihood_at_the_mean_deviance():
    rng = np.random.default_rng(0)
    eta, ones = rng.normal(size=80), np.ones(80)
    family, y = learned("gamma", draw("gamma", rng, eta))
    deviance = family.deviance(y, ones, eta[None])
    expected = -2 * stats.gamma.logpdf(y, 80 / deviance, scale=np.exp(eta) * deviance / 80).sum()
    assert_allclose(family.misfit(y, ones, deviance, None) + 2 * np.log(y).sum(), expected)


@pytest.mark.parametrize("theta", [0.05, 2, 40])
@pytest.mark.parametrize("first", [1e-5, 1, 1e6])
def test_theta_maximises_the_likelihood(theta, first):
    rng = np.random.default_rng(1)
    eta, ones = rng.normal(2, 1, 400), np.ones(400)
    y = rng.poisson(np.exp(eta) * rng.gamma(theta, 1 / theta, 400)).astype(float)

    def misfit(log_theta):
        return -2 * stats.nbinom.logpmf(y, np.exp(log_theta), special.expit(log_theta - eta)).sum()

    best = optimize.minimize_scalar(misfit, bounds=(-8, 8), method="bounded", options={"xatol": 1e-9})
    family = NegativeBinomial(theta=float(first))
    assert_allclose(family.reestimate(y, ones, eta[None], 1).theta, np.exp(best.x), rtol=1e-5)
    saturated = 2 * stats.poisson.logpmf(y, y).sum()
    assert_allclose(family.misfit(y, ones, 0.0, eta[None]) - saturated, best.fun, rtol=1e-10)


@pytest.mark.parametrize("mean", [3, 1e9])
def test_underdispersed_counts_end_at_the_poisson_limit(mean):
    y = np.random.default_rng(0).binomial(int(2 * mean), 0.5, 200).astype(float)
    eta, ones = np.full((1, 200), np.log(y.mean())), np.ones(200)
    family = NegativeBinomial().reestimate(y, ones, eta, 1)
    assert family.reestimate(y, ones, eta, 1) == family
    poisson = resolve_family("poisson").log_likelihood(y, ones, eta, 1)
    assert_allclose(family.log_likelihood(y, ones, eta, 1), poisson, rtol=1e-6)


def test_huber_scale_ignores_outliers_and_has_the_units_of_y():
    y = np.random.default_rng(0).normal(0, 2, 4000)
    y[:40] = 1e6
    family = learned("huber", pd.Series(y))[0]
    assert_allclose(family.scale, 2, rtol=0.05)
    assert_allclose(learned("huber", pd.Series(y * 1e-12))[0].scale, family.scale * 1e-12)


@pytest.mark.parametrize("y", [[5.0] * 9, [0.0] * 7 + [1, 3], range(9)])
def test_huber_scale_is_never_zero(y):
    family, y = learned("huber", pd.Series(y))
    perfect = family.reestimate(y, np.ones(9), y[None], 2)
    assert min(family.scale, perfect.scale) > 0
    assert np.isfinite(perfect.misfit(y, np.ones(9), 0.0, y[None]))


def test_an_idle_column_lowers_the_huber_misfit_by_about_chi_squared():
    rng = np.random.default_rng(0)
    family, y = learned("huber", pd.Series(5 * rng.standard_t(2, 1000)))
    ones = np.ones(1000)

    def misfit(x):
        slope = optimize.minimize_scalar(lambda b: family.deviance(y, ones, b * x[None])).x
        return family.misfit(y, ones, 0.0, slope * x[None])

    gains = [family.misfit(y, ones, 0.0, 0 * ones[None]) - misfit(x) for x in rng.normal(size=(300, 1000))]
    assert 0.75 < np.mean(gains) < 1.25


def test_huber_misfit_is_students_likelihood_at_the_best_scale():
    family, y = learned("huber", pd.Series(5 * np.random.default_rng(0).standard_cauchy(200)))
    scale = stats.t.fit(y, fdf=3, floc=0)[2]
    expected = 2 * (200 * stats.t.logpdf(0, 3) - stats.t.logpdf(y, 3, scale=scale).sum())
    assert_allclose(family.misfit(y, np.ones(200), 0.0, np.zeros((1, 200))), expected, rtol=1e-8)


@pytest.mark.parametrize("digits", [6, 1, -1])
def test_cox_equals_statsmodels_efron(digits):
    rng = np.random.default_rng(0)
    X, coef, ones = rng.normal(size=(700, 2)), np.array([0.5, -1]), np.ones(700)
    family, y = learned("cox", draw("cox", rng, X @ coef).round({"time": digits}))
    model, eta = PHReg(y[:, 0], X, y[:, 1], ties="efron"), (X @ coef)[None]
    assert_allclose(family.log_likelihood(y, ones, eta, 2), model.loglike(coef), rtol=1e-11)
    assert_allclose(family.information(y, ones, eta, X.T), -model.hessian(coef), rtol=1e-9)
    assert_allclose(family.deviance(y, ones, eta + 1e4), family.deviance(y, ones, eta))


@pytest.mark.parametrize("weight", [200, 1e9, 1e20, 1e100])
def test_cox_with_large_weights_equals_the_closed_form(weight):
    family, y = learned("cox", pd.DataFrame({"time": [1.0, 2.0], "event": [1, 0]}))
    # With equal risks, the terms are log((2w - l) / (w - l)) for l below w.
    exact = special.gammaln(2 * weight + 1) - 2 * special.gammaln(weight + 1)
    assert_allclose(family.deviance(y, np.full(2, float(weight)), np.zeros((1, 2))), 2 * exact, rtol=1e-10)


def test_cox_is_exact_when_risks_span_thousands_of_orders():
    family, y = learned("cox", pd.DataFrame({"time": np.arange(50.0), "event": 1}))
    eta = np.random.default_rng(0).normal(0, 3000, 50)
    exact = sum(special.logsumexp(eta[i:]) - eta[i] for i in range(50))
    assert_allclose(family.deviance(y, np.ones(50), eta[None]), 2 * exact)


def test_concordance_against_all_pairs():
    rng = np.random.default_rng(0)
    time, event, weights, risk = rng.integers(0, [9, 2, 4, 6], (120, 4)).T.astype(float)
    outlives = (time > time[:, None]) | ((time == time[:, None]) & (event == 0))
    pairs = np.outer(weights * event, weights) * outlives
    expected = np.sum(pairs * (1 + np.sign(risk[:, None] - risk)) / 2) / pairs.sum()
    assert_allclose(concordance(time, event, weights, risk)[0], expected)


def test_scores_equal_scikit_learns():
    rng = np.random.default_rng(0)
    eta, weights = rng.normal(size=200).round(1), rng.integers(0, 3, 200).astype(float)
    family, y = learned("binomial", draw("binomial", rng, eta))
    expected = {
        "auc": 1 - metrics.roc_auc_score(y, eta, sample_weight=weights),
        "misclassification": metrics.zero_one_loss(y, eta > 0, sample_weight=weights),
        "mse": metrics.mean_squared_error(y, special.expit(eta), sample_weight=weights),
        "mae": metrics.mean_absolute_error(y, special.expit(eta), sample_weight=weights),
    }
    for metric, value in expected.items():
        assert_allclose(family.held_out_score(metric, y, weights, eta[None, None]), value)
    with pytest.raises(ValueError, match="both classes"):
        family.held_out_score("auc", y, y, eta[None, None])
    with pytest.raises(ValueError, match="'concordance' does not apply to the binomial"):
        family.held_out_score("concordance", y, weights, eta[None, None])


@pytest.mark.parametrize(
    ("classes", "k", "spread"), [(3, 2, 1), (3, 25, 1), (12, 7, 1), (12, 60, 1), (4, 3, 30)]
)
def test_the_multinomial_hessian_is_each_rows_covariance_of_the_classes(classes, k, spread):
    rng, n = np.random.default_rng(0), 300
    weights, z = rng.integers(0, 3, n) * 1.0, rng.normal(size=(k, n))
    response = pd.Series(np.arange(n) % classes)
    family = resolve_family("multinomial").learn(response, weights)
    eta, contrasts = spread * rng.normal(size=(classes - 1, n)), family.by_label(np.eye(classes - 1))
    chances = special.softmax(contrasts @ eta, axis=0).T
    expected = sum(
        np.kron(contrasts.T @ (np.diag(p) - np.outer(p, p)) @ contrasts, np.outer(row, row)) * share
        for p, row, share in zip(chances, z.T, weights / weights.sum(), strict=True)
    )
    assert_allclose(
        family.loss(family.read(response), weights, 0 * eta).hessian_at(eta, z), expected, atol=1e-14
    )
