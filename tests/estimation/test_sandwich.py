"""Sandwich standard errors, clusters, and intervals around predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from family_cases import CASES, draw
from numpy.testing import assert_allclose

from l0reg import TuningWarning, l0fit, l0glm
from l0reg.search.tuning.folds import make_folds

N = 240
RNG = np.random.default_rng(0)
X = np.column_stack([RNG.normal(size=N), RNG.lognormal(size=N), RNG.random(N) < 0.3])
Z, ETA, IDS = sm.add_constant(X), 0.6 * X[:, 0] - 0.5 * X[:, 2], RNG.integers(0, 40, N)
LIKELIHOODS = [case for case in CASES if case not in ("huber", "squared_hinge")]
KINDS = ["HC0", "HC1", "HC2", "HC3"]
pytestmark = pytest.mark.filterwarnings("error")


def response(case, eta=ETA, seed=1):
    return draw(case, np.random.default_rng(seed), eta)


@pytest.mark.parametrize("kind", KINDS)
def test_least_squares_against_statsmodels(kind):
    y = response("gaussian") * (1 + X[:, 1])
    fit, theirs = l0fit(X, y, size=3), sm.OLS(y, Z).fit(cov_type=kind, use_t=True)
    assert_allclose(fit.robust(kind).cov_params(), theirs.cov_params())
    assert_allclose(pickle.loads(pickle.dumps(fit.robust(kind))).pvalues, theirs.pvalues)
    assert_allclose(fit.bse, sm.OLS(y, Z).fit().bse)
    pair = l0fit(X, np.column_stack([response("gaussian"), y]), size=3)
    assert_allclose(pair.robust(kind).bse.iloc[:, 1], theirs.bse)


def test_clusters_against_statsmodels_and_the_jackknife():
    y, options = response("gaussian"), {"cov_type": "cluster", "cov_kwds": {"groups": IDS}}
    fit, theirs = l0fit(X, y, size=3, cluster=IDS), sm.OLS(y, Z).fit(use_t=True, **options)
    assert_allclose(fit.conf_int(), theirs.conf_int())
    without = np.array([sm.OLS(y[g != IDS], Z[g != IDS]).fit().params - theirs.params for g in set(IDS)])
    assert_allclose(fit.robust("HC3").cov_params(), without.T @ without)
    y = response("poisson")
    theirs = sm.GLM(y, Z, sm.families.Poisson()).fit(tol=1e-12, **options)
    assert_allclose(l0fit(X, y, "poisson", size=3, cluster=IDS).robust("HC1").bse, theirs.bse, rtol=1e-6)


@pytest.mark.parametrize("case", ["binomial", "multinomial", "ordinal", "delayed_cox"])
def test_a_sandwich_sums_the_squared_influence_of_each_cluster(case):
    y, ids, step = response(case), IDS % 6, 1e-4
    if case == "delayed_cox":  # fractional weights would change Efron's treatment of ties
        y["stop"] += np.arange(N) * 1e-6

    def params(weights):
        return np.ravel(l0fit(X, y, CASES[case][0], size=3, weights=weights).params.T)

    influence = np.array([params(1 - step * (ids == g)) - params(None) for g in range(6)]) / step
    fit = l0fit(X, y, CASES[case][0], size=3, cluster=ids)
    correction = 1 if case == "delayed_cox" else 6 / 5
    assert_allclose(np.ravel(fit.bse.T), np.sqrt(correction * (influence**2).sum(axis=0)), rtol=5e-3)


@pytest.mark.parametrize("case", LIKELIHOODS)
def test_weights_are_repeated_rows(case):
    y, weights = response(case), np.arange(N) % 3
    rows = np.repeat(np.arange(N), weights)
    for ids in None, IDS:
        table = l0fit(X, y, CASES[case][0], size=3, weights=weights, cluster=ids)
        long = l0fit(
            X[rows], y.to_numpy()[rows], CASES[case][0], size=3, cluster=None if ids is None else ids[rows]
        )
        for kind in ("HC1", "HC3"):
            assert_allclose(table.robust(kind).bse, long.robust(kind).bse, rtol=1e-6)


def test_a_fit_without_standard_errors_has_no_sandwich_or_interval():
    fit = l0fit(X, response("gaussian"), penalty="lasso")
    for member in fit.robust, fit.predict_interval:
        with pytest.raises(ValueError, match="shrunk"):
            member()


@pytest.mark.parametrize("case", ["gaussian", "binomial"])
def test_clustered_noise_is_not_taken_for_signal(case):
    rng = np.random.default_rng(3)
    ids = np.repeat(np.arange(80), 12)
    X = np.column_stack([rng.normal(size=960), rng.normal(size=(80, 30))[ids]])
    y = response(case, X[:, 0] + 1.5 * rng.normal(size=80)[ids])
    with pytest.warns(TuningWarning, match="criterion='cv'"):
        fit = l0fit(X, y, case, cluster=ids)
    for train, test in make_folds(fit._source.dataset.problem, 5, 0):
        assert len(set(ids[test.weights > 0])) == 16
        assert not set(ids[test.weights > 0]) & set(ids[train.weights > 0])
    assert fit.inference(6).query("pvalue < 0.05").index.tolist() == ["x0"]
    assert len(l0fit(X, y, case).inference(6).query("pvalue < 0.05")) > 1
    l0fit(X, response(case, X[:, 0]), case, cluster=ids)  # independent rows draw no warning


def test_intervals_against_statsmodels():
    y = response("gaussian")
    fit, theirs = l0fit(X, y, size=3), sm.OLS(y, Z).fit().get_prediction(Z)
    assert_allclose(fit.predict_interval(alpha=0.1), theirs.conf_int(alpha=0.1))
    assert_allclose(fit.predict_interval(X, kind="observation"), theirs.conf_int(obs=True))
    y = response("poisson")
    theirs = sm.GLM(y, Z, sm.families.Poisson()).fit(tol=1e-12).get_prediction(Z)
    assert_allclose(l0fit(X, y, "poisson", size=3).predict_interval(X), theirs.conf_int(), rtol=1e-6)


@pytest.mark.parametrize("case", ["responses", "poisson", "gamma", "negbin", "tweedie"])
def test_new_observations_are_covered(case):
    fit = pickle.loads(pickle.dumps(l0fit(X, response(case), CASES[case][0], size=3)))
    ends = fit.predict_interval(X, 0.2, "observation")
    lower, upper = ends["lower"].to_numpy(), ends["upper"].to_numpy()
    new = np.array([response(case, seed=seed) for seed in range(2, 12)])
    assert ((lower <= new) & (new <= upper)).mean() > 0.76
    assert ((lower < new) & (new < upper)).mean() < 0.84


@pytest.mark.parametrize("case", LIKELIHOODS)
def test_the_interval_of_the_mean_holds_the_prediction(case):
    fit = l0fit(X, response(case), CASES[case][0], size=2)
    ends, mean = fit.predict_interval(X[:9]), fit.predict(X[:9]).to_numpy()
    assert (ends["lower"].to_numpy() < mean).all()
    assert (mean < ends["upper"].to_numpy()).all()
    if case in ("cox", "multinomial", "ordinal", "quasipoisson", "quasibinomial"):
        with pytest.raises(ValueError, match=f"observation.*{case}"):
            fit.predict_interval(kind="observation")


def test_an_unknown_level_can_give_nan():
    data = pd.DataFrame({"g": np.where(X[:, 2], "a", "b"), "y": response("poisson", 0 * ETA)})
    fit, new = l0glm("y ~ g", data, "poisson", size=1), pd.DataFrame({"g": ["a", "z"]})
    with pytest.raises(ValueError, match="'z'"):
        fit.predict(new)
    assert fit.predict(new, unknown="nan").isna().tolist() == [False, True]
    assert fit.predict_interval(new, kind="observation", unknown="nan").upper.isna().tolist() == [False, True]


@pytest.mark.parametrize("case", ["gaussian", "poisson", "ordinal"])
def test_a_coefficient_at_its_bound_is_an_offset(case):
    y, family = response(case), CASES[case][0]
    fit = l0fit(X, y, family, size=2, keep=[1], bounds={"x0": (None, 0.3)})
    fixed = l0fit(X[:, 1:], y, family, size=2, offset=0.3 * X[:, 0])
    assert np.isnan(fit.bse["x0"])
    assert_allclose(fit.robust().bse.drop("x0"), fixed.robust().bse, rtol=1e-6)
    assert_allclose(fit.predict_interval(), fixed.predict_interval(), rtol=1e-6)
    assert "At a bound" in fit.summary().as_text()
    with pytest.raises(ValueError, match="bound"):
        fit.refit()


@pytest.mark.parametrize("options", [{"size": 2}, {"penalty": "lasso", "alpha": 0.01}, {"criterion": "cv"}])
@pytest.mark.parametrize("case", ["gaussian", "poisson", "cox"])
@pytest.mark.filterwarnings("ignore::l0reg.DataWarning")
def test_a_coefficient_sits_exactly_on_its_bound(case, options):
    for bound in 0.01, 0.013, 0.017:
        fit = l0fit(7 * X, response(case), case, bounds=(-bound, bound), **options)
        assert fit.coef["x0"] == bound
        assert fit.coef.abs().max() <= bound
