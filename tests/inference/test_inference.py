"""Tests of terms against statsmodels, their combination against the paper, and the resampling."""

import copy

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from family_cases import CASES, draw, learned
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import sparse, stats
from statsmodels.multivariate.manova import MANOVA
from workspaces import single_terms

from l0reg import CV, Holdout, TuningWarning, l0fit, l0glm
from l0reg.core.problem import Problem
from l0reg.design.kinds import as_design
from l0reg.inference import resampling
from l0reg.inference.splitting import combine
from l0reg.inference.term_tests import TermTests, run_tests

pytestmark = pytest.mark.filterwarnings("ignore::l0reg.L0Warning")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 40))
Y = 2 * X[:, 3] - 2 * X[:, 7] + RNG.normal(size=120)
TERMS = [np.array([0]), np.array([1, 2]), np.array([3])]


def one_half(case, X, response, weights=None, terms=TERMS, offset=None):
    weights = np.ones(len(X)) if weights is None else weights
    family, y = learned(CASES[case][0], response, weights)
    problem = Problem(
        as_design(X), single_terms(X.shape[1]), family, y, weights, offset, family.has_intercept
    )
    return run_tests(problem, terms, np.arange(0))


def sample(case, n=60):
    rng = np.random.default_rng(1)
    Z = rng.normal(size=(n, 4)) @ (np.eye(4) + 0.3)
    return Z * [1e-3, 1, 10, 1] + 5, draw(case, rng, 0.5 * Z[:, 0] + 0.3 * Z[:, 1])


def without(Z, term):
    return sm.add_constant(np.delete(Z, term, axis=1))


def test_gaussian_terms_get_the_f_test():
    Z, y = sample("gaussian")
    full, ours = sm.OLS(y, sm.add_constant(Z)).fit(), one_half("gaussian", Z, y)
    assert_allclose(ours.pvalues, [full.compare_f_test(sm.OLS(y, without(Z, t)).fit())[1] for t in TERMS])
    assert_allclose(ours.estimates, [full.params.iloc[1], np.nan, full.params.iloc[4]])
    assert_allclose(ours.errors, [full.bse.iloc[1], np.nan, full.bse.iloc[4]])


def test_several_responses_get_wilks_test():
    Z, y = sample("responses")
    tests = MANOVA(y.to_numpy(), sm.add_constant(Z)).mv_test([(str(t), np.eye(5)[t + 1]) for t in TERMS])
    expected = [tests.results[str(t)]["stat"].loc["Wilks' lambda", "Pr > F"] for t in TERMS]
    assert_allclose(one_half("responses", Z, y).pvalues, expected, rtol=1e-6)


@pytest.mark.parametrize("case", ["binomial", "probit", "poisson", "gamma", "fixed_negbin"])
def test_glm_terms_get_the_lesser_of_two_statistics(case):
    Z, y = sample(case)
    offset, spare = np.linspace(0, 0.5, 60), 55
    named = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}
    family = (named | {"gamma": sm.families.Gamma(sm.families.links.Log())}).get(case, CASES[case][0])
    full, expected = sm.GLM(y, sm.add_constant(Z), family, offset=offset).fit(tol=1e-12), []
    for term in TERMS:
        less = sm.GLM(y, without(Z, term), family, offset=offset).fit(tol=1e-12)
        statistic, q = less.deviance - full.deviance, len(term)
        if case != "gamma":
            statistic = min(statistic, np.ravel(less.score_test(exog_extra=Z[:, term], observed=False)[0])[0])
        scale = max(full.pearson_chi2, full.deviance if case == "gamma" else spare) / spare
        binary = case in ("binomial", "probit")
        expected += [
            stats.chi2.sf(statistic * spare / 60, q)
            if binary
            else stats.f.sf(statistic / q / scale, q, spare)
        ]
    ours = one_half(case, Z, y, offset=offset)
    assert_allclose(ours.pvalues, expected, rtol=1e-3)
    assert_allclose(ours.estimates[0], full.params.iloc[1], rtol=1e-3)


@pytest.mark.parametrize("case", ["gaussian", "binomial", "negbin", "multinomial", "huber", "cox"])
def test_a_weight_is_a_repeated_row(case):
    Z, y = sample(case)
    weights = np.arange(60) % 3
    rows = np.repeat(np.arange(60), weights)
    repeated = one_half(case, Z[rows], y.iloc[rows])
    assert_allclose(one_half(case, Z, y, weights.astype(float)).pvalues, repeated.pvalues, rtol=1e-3)


def test_separation_leaves_the_evidence_and_no_interval():
    Z = sample("binomial")[0]
    ours = one_half("binomial", Z, pd.Series(Z[:, 0] > 5))
    assert ours.pvalues[0] < 1e-6
    assert (ours.pvalues[1:] > 0.9).all()
    assert np.isnan(ours.errors).all()


def test_twins_and_rounding_errors_are_no_evidence():
    Z, y = sample("gaussian")
    assert (one_half("gaussian", Z, pd.Series(3 * Z[:, 3] + 1e6)).pvalues > 0.05).tolist() == [
        True,
        True,
        False,
    ]
    Z[:, 3] = 2 * Z[:, 0]
    assert one_half("gaussian", Z, y).pvalues[[0, 2]].tolist() == [1, 1]


def test_a_test_holds_its_level_with_few_events_and_skewed_columns():
    rng, singles = np.random.default_rng(0), list(np.arange(5)[:, None])
    y = pd.Series(np.arange(30) < 6)
    found = [one_half("binomial", rng.lognormal(size=(30, 5)), y, terms=singles).pvalues for _ in range(80)]
    assert 0.01 < np.mean(np.array(found) < 0.05) < 0.07


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 1000), st.integers(1, 45))
def test_splits_combine_as_in_the_paper(seed, splits):
    rng, results = np.random.default_rng(seed), []
    adjusted = np.ones((splits, 6))
    for row in adjusted:
        tested = np.flatnonzero(rng.random(6) < [1, 0.9, 0.6, 0.3, 0.1, 0])
        estimates = rng.normal([5, 3, 3, 2, 6, 0], 0.5)[tested]
        pvalues = 2 * stats.t.sf(np.abs(estimates), 20)
        row[tested] = np.minimum(pvalues * len(tested), 1)
        results.append((tested, TermTests(pvalues, estimates, np.ones(len(tested)), 20.0)))
    gammas = [r / splits for r in range(1, splits + 1) if r / splits >= 0.05]
    quantiles = [
        np.quantile(adjusted, gamma - 1e-9, axis=0, method="inverted_cdf") / gamma for gamma in gammas
    ]
    table = combine(results, 6, 0.05)
    assert_allclose(table["pvalue"], np.minimum((1 - np.log(gammas[0])) * np.min(quantiles, axis=0), 1))
    assert ((table["lower"] > 0) == (table["pvalue"] < 0.05)).all()
    if 1e-9 < (pvalue := table["pvalue"][0]) < 1:
        assert combine(results, 6, pvalue)["lower"][0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_every_family_finds_the_signal_alone(case):
    rng = np.random.default_rng(2)
    Z = rng.normal(size=(240, 12))
    fit = l0fit(Z, draw(case, rng, 1.2 * Z[:, 5]), CASES[case][0])
    table = fit.inference(3)
    assert table.index[table["pvalue"] < 0.01].tolist() == ["x5"]
    assert fit.stability(2)["x5"] == 1


def test_forced_noise_is_significant_only_to_the_naive_test():
    rng = np.random.default_rng(0)
    fit = l0fit(rng.normal(size=(60, 1000)), rng.normal(size=60), size=3)
    assert fit.pvalues.drop("Intercept").max() < 0.01
    assert fit.inference(10)["pvalue"].min() > 0.2


def test_a_stand_in_is_not_tested_without_the_term_it_stands_for():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(100, 1)) + 0.15 * rng.normal(size=(100, 3))
    fit = l0fit(np.hstack([Z, rng.normal(size=(100, 300))]), Z[:, 0] + rng.normal(size=100))
    table = fit.inference(40)
    assert table.loc[["x1", "x2"], "screened"].max() > 0.1
    assert table["pvalue"].drop("x0").min() > 0.05


def test_rows_are_terms_in_the_callers_words():
    data = pd.DataFrame(X[:, :8], columns=["a b", "c", "d", "e", "f", "g", "h", "age"])
    data["site"], data["arm"] = np.resize(list("pqr"), 120), np.repeat(list("uvw"), 40)
    data["y"] = Y + 3 * (data.site == "q") + 2 * data.d
    fit = l0glm("y ~ .", data, keep=["age", "arm"], groups={"pair": ["c", "d"]})
    table = fit.inference(10)
    assert set(table.index) == {"a b", "pair", "e", "f", "g", "h", "age", "site", "arm"}
    assert set(table.index[table["pvalue"] < 0.05]) - {"arm"} == {"pair", "e", "age", "site"}
    assert set(table.index[table["in_model"]]) == {"pair", "e", "age", "site", "arm"}
    assert table.loc["age", "lower"] < -2 < table.loc["age", "upper"] < 0
    assert table.loc[["pair", "site"], ["coef", "lower"]].isna().all(axis=None)
    assert set(fit.stability(3).index) == set(table.index) - {"age", "arm"}
    text = fit.summary(inference=table).as_text().split("After selection")[1]
    assert f"{table.loc['pair', 'pvalue']:.1e}" in text
    assert "10 sample splits" in " ".join(text.split())
    assert "95% intervals after selection" in " ".join(fit.summary(inference=True).as_text().split())


def test_complex_rows_stay_whole():
    Z = X[:, :10] + 1j * X[:, 10:20]
    fit = l0fit(Z, (1 + 1j) * Z[:, 2] + X[:, 30] + 1j * X[:, 31], keep=[0])
    table = fit.inference(4)
    assert len(table) == 10
    assert table.index[table["pvalue"] < 0.05].tolist() == ["x2"]
    for weights in resampling.map_halves(fit._source, "inference", 2, lambda first, _: first.weights):
        assert (weights[:120] == weights[120:]).all()


def test_halves_are_stratified_and_share_out_the_weights():
    weights, y = np.arange(120.0) % 4, np.arange(120) < 16
    fit = l0fit(X, y, "binomial", weights=weights, size=1)
    for first, second in resampling.map_halves(fit._source, "", 3, lambda a, b: (a.weights, b.weights)):
        assert (first + second == weights).all()
        assert first[y].sum() == 12


def test_only_the_seed_and_the_data_matter(monkeypatch):
    monkeypatch.setattr(resampling, "_MIN_THREADED_ENTRIES", 0)
    fit = l0fit(X, Y, n_jobs=1, criterion="aic")
    table = fit.inference(4)
    for other in (l0fit(X, Y, n_jobs=2, criterion="aic"), l0fit(sparse.csc_array(X), Y, criterion="aic")):
        assert_frame_equal(other.inference(4), table)
        assert_series_equal(other.stability(4), fit.stability(4))
    for other in (fit.at(size=1), l0fit(X, Y, penalty="lasso", alpha=0.1), copy.deepcopy(fit)):
        assert_series_equal(other.inference(4)["pvalue"].sort_index(), table["pvalue"].sort_index())
    assert l0fit(X, Y, random_state=1).inference(4)["pvalue"]["x3"] != table["pvalue"]["x3"]


def test_stability_counts_fits_to_halves():
    fit = l0fit(X, Y, criterion="bic")
    rows = resampling.map_halves(fit._source, "", 6, lambda first, _: first.weights > 0)
    found = pd.Series([term for own in rows for term in l0fit(X[own], Y[own], criterion="bic").selected])
    shares = fit.stability(6)
    assert shares[shares > 0].to_dict() == (found.value_counts() / 6).to_dict()
    assert shares.is_monotonic_decreasing


@pytest.mark.parametrize(
    "options",
    [
        {"size": 3},
        {"size": 3, "solver": "exact"},
        {"size": 3, "solver": "slowkill", "ridge": 0.1},
        {"criterion": CV(folds=np.arange(120) % 3)},
        {"criterion": Holdout((X[:50], Y[:50] + X[50:100, 0])), "max_size": 4},
    ],
)
def test_stability_holds_a_size_that_no_criterion_chooses_again(options):
    fit = l0fit(X, Y, **options)
    assert fit.stability(3).sum() == pytest.approx(fit.size)


@pytest.mark.parametrize("penalty", ["subset", "l0", "mcp", "lasso"])
def test_stability_of_a_model_from_the_path(penalty):
    shares = l0fit(X, Y, penalty=penalty).at(size=2).stability(3)
    assert shares[shares > 0].to_dict() == {"x3": 1, "x7": 1}


def test_a_size_that_half_the_rows_cannot_hold_is_cut():
    assert l0fit(X[:20], Y[:20], size=15).stability(2).sum() == 9


def test_what_cannot_be_resampled_says_why():
    fit = l0fit(X, Y)
    for call, message in [
        (lambda: fit.inference(0), "splits must be at least 1"),
        (lambda: fit.inference(alpha=5), "alpha must be"),
        (lambda: fit.stability(2.5), "resamples must be an integer"),
        (lambda: fit.summary(inference=fit.pvalues), "must be the DataFrame"),
        (lambda: fit.summary(inference=fit.inference(1).drop("x3")), "no row for x3"),
        (l0fit(X[:5], Y[:5]).inference, "at least 6"),
        (l0fit(X, np.where(np.arange(120), "a", "b"), "binomial").stability, "'b' has one"),
        (l0fit(X, np.column_stack([np.exp(Y), np.arange(120) == 0]), "cox").inference, "events"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    changing = X.copy()
    fit = l0fit(changing, Y)
    changing += 1
    with pytest.raises(ValueError, match="changed since"):
        fit.inference()


def test_nothing_to_find():
    assert (l0fit(X, np.ones(120)).inference(2)["pvalue"] == 1).all()
    assert l0fit(X[:, [3]], Y, keep=[0]).inference(2)["pvalue"]["x0"] < 1e-3
    with pytest.warns(TuningWarning, match="too few to test"):
        l0fit(X[:16], X[:16, -1] ** 2, groups=np.arange(40) // 10).inference(2)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
def test_a_randomised_treatment_keeps_about_its_ordinary_pvalue(family):
    rng = np.random.default_rng(2)
    Z = np.column_stack([rng.integers(2, size=300), rng.normal(size=(300, 50))])
    fit = l0fit(Z, draw(family, rng, 0.7 * Z[:, 0] + Z[:, 1]), family, keep=[0])
    row = fit.inference(2).loc["x0"]
    assert stats.norm.isf(row["pvalue"] / 2) == pytest.approx(stats.norm.isf(fit.pvalues["x0"] / 2), rel=0.1)
    assert_allclose(row[["lower", "upper"]].astype(float), fit.conf_int().loc["x0"], atol=0.05)


@pytest.mark.parametrize("arms", [2, 3])
def test_a_kept_term_is_not_credited_with_what_its_confounders_do(arms):
    ours, naive = [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(200, 40))).add_prefix("x")
        confounders = data.x1 + data.x2 + data.x3
        data["arm"] = pd.qcut(confounders + rng.normal(size=200), arms, labels=list("abc")[:arms])
        fit = l0glm("y ~ .", data.assign(y=0.2 * confounders + rng.normal(size=200)), keep=["x0", "arm"])
        ours.append(fit.inference(1)["pvalue"]["arm"])
        naive.append(fit.drop1()["pvalue"]["arm"])
    assert np.mean(np.less(ours, 0.05)) <= 0.15 < 0.5 < np.mean(np.less(naive, 0.05))
