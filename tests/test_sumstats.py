"""Summary statistics against the rows that they came from, and against correlations from other people."""

import os
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from genetics import genotypes, standardised, z_scores
from hypothesis import given, settings
from hypothesis import strategies as st

from l0reg import DataWarning, Holdout, l0fit, l0sumstats, ld_check, load
from l0reg.sumstats.locus import read_locus
from l0reg.sumstats.mismatch import estimate_panel

pytestmark = pytest.mark.filterwarnings("error::l0reg.DataWarning")


def study(n=600, p=60, effects=(0.3, -0.25), seed=0):
    rng = np.random.default_rng(seed)
    X = standardised(genotypes(rng, n, p))
    y = standardised(X[:, [p // 4, 3 * p // 4]] @ effects + rng.normal(size=n))
    return X, y, z_scores(X, y), np.corrcoef(X.T)


def labelled(z, R):
    names = [f"rs{j}" for j in range(len(z))]
    return pd.Series(z, names), pd.DataFrame(R, names, names)


def panel(m, p, seed=0):
    return np.corrcoef(genotypes(np.random.default_rng([1, seed]), m, p).T)


@pytest.mark.parametrize(("n", "p"), [(600, 60), (150, 400)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"size": 3},
        {"criterion": "bic", "max_size": 3},
        {"criterion": "pic"},
        {"keep": [5], "size": 2, "solver": "exact"},
        {"penalty": "lasso", "alpha": 0.05},
        {"size": 2, "ridge": 0.1},
        {"size": 2, "bounds": (0, None)},
    ],
)
@pytest.mark.filterwarnings("ignore::l0reg.TuningWarning")
def test_the_studys_own_correlations_give_the_fit_of_its_rows(n, p, options):
    X, y, z, R = study(n, p, (0.6, -0.5))
    ours, theirs = l0sumstats(z, R, n, **options), l0fit(X, y, **options)
    assert ours.nobs == n
    assert ours.size
    np.testing.assert_allclose(ours.predict(X), theirs.fittedvalues, atol=1e-5)
    for name in ("deviance", "null_deviance", "llf", "bic"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-6)
    np.testing.assert_allclose(ours.path["criterion"][:3], theirs.path["criterion"][:3], atol=1e-4)


def test_errors_and_tests_are_those_of_least_squares():
    X, y, z, R = study()
    fit = l0sumstats(z, R, 600, ld_rows=600)
    ols = sm.OLS(y, sm.add_constant(X[:, [int(name[1:]) for name in fit.selected]])).fit()
    np.testing.assert_allclose(fit.params, ols.params, atol=1e-10)
    np.testing.assert_allclose(fit.bse, ols.bse)
    np.testing.assert_allclose(fit.drop1()["statistic"], ols.tvalues[1:] ** 2)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(8, 200), st.integers(1, 40), st.integers(0, 99))
def test_own_correlations_of_skewed_columns_are_recognised(n, p, seed):
    rng = np.random.default_rng(seed)
    X = standardised(np.exp(rng.normal(size=(n, p)) + rng.normal(size=(n, 1))))
    y = standardised(X[:, 0] + rng.normal(size=n))
    size = min(p, 2)
    fit = l0sumstats(z_scores(X, y), X.T @ X / n, n, size=size)
    assert fit.deviance == pytest.approx(l0fit(X, y, size=size).deviance, rel=1e-6)


def test_many_strong_and_close_effects_are_not_taken_for_a_mismatch():
    rng = np.random.default_rng(0)
    X = standardised(rng.normal(size=(5000, 40)) + 3 * rng.normal(size=(5000, 8)).repeat(5, axis=1))
    y = standardised(X @ rng.normal(size=40) + rng.normal(size=5000))
    fit = l0sumstats(z_scores(X, y), np.corrcoef(X.T), 5000)
    assert fit.size > 25
    pd.testing.assert_series_equal(fit.params, l0fit(X, y).params)


@pytest.mark.parametrize(("n", "p", "decimals"), [(600, 60, 16), (200, 300, 16), (200, 300, 5)])
def test_the_studys_own_correlations_give_the_posterior_of_its_rows(n, p, decimals):
    X, y, z, R = study(n, p, (0.45, -0.4))
    ours = l0sumstats(z.round(decimals), R.round(decimals), n).posterior(8000).inclusion
    theirs = l0fit(X, y).posterior(8000).inclusion
    assert theirs.between(0.1, 0.9).any()
    assert (ours - theirs).abs().max() < (0.03 if decimals > 5 else 0.1)


@pytest.mark.parametrize("spoil", [lambda R: R, lambda R: R.round(2), lambda R: R.astype(np.float32)])
@pytest.mark.parametrize("ld_rows", [None, 250])
@pytest.mark.filterwarnings("ignore::l0reg.DataWarning")
def test_a_small_singular_panel_makes_no_false_sets(spoil, ld_rows):
    false = found = 0
    for seed in range(4):
        z = study(6000, 300, (0.35, -0.2), seed)[2]
        sets = l0sumstats(z, spoil(panel(250, 300, seed)), 6000, ld_rows=ld_rows).posterior().credible_sets()
        hits = [bool({"x75", "x225"} & set(terms)) for terms in sets["terms"]]
        false, found = false + hits.count(False), found + sum(hits)
    assert false <= 1
    assert found >= 7


def test_the_estimate_follows_the_size_of_the_panel():
    z = study(20_000, 200, (0.15, -0.1))[2]
    small, large = (estimate_panel(read_locus(z, panel(m, 200), 20_000)) for m in (150, 1500))
    assert 50 < small < 600 < large


def test_a_smaller_panel_widens_the_errors_and_keeps_the_effect():
    _, _, z, R = study(5000, 60, (0.3, 0))
    own, large, small = (l0sumstats(z, R, 5000, ld_rows=m, size=1) for m in (None, 4000, 200))
    assert own.bse.iloc[1] < large.bse.iloc[1] < small.bse.iloc[1] / 1.3
    assert small.params.iloc[1] == pytest.approx(own.params.iloc[1], rel=0.01)
    assert "panel of 200 people" in " ".join(small.posterior().summary().as_text().split())


@pytest.mark.parametrize("own", [True, False])
def test_a_flipped_allele_is_named(own):
    z, R = labelled(*study(4000, 120)[2:])
    R = R if own else labelled(z, panel(600, 120))[1]
    assert not ld_check(z, R, 4000)["flipped"].any()
    name = (R.abs() > 0.9).sum()[z.abs() > 4].idxmax()
    z[name] *= -1
    table = ld_check(z, R, 4000)
    assert table.index[table["flipped"]].tolist() == [name]
    assert table.loc[name, "expected"] == pytest.approx(-z[name], rel=0.3)
    with pytest.warns(DataWarning, match=f"flipped at {name}:"):
        assert name in l0sumstats(z, R, 4000).summary().as_text()


def test_a_panel_smaller_than_the_region_does_not_inflate_the_differences():
    table = ld_check(study(6000, 600)[2], panel(150, 600), 6000)
    assert table["standardised"].abs().median() == pytest.approx(0.67, abs=0.1)
    assert not table["flipped"].any()


def test_the_check_is_the_normal_conditional_distribution():
    R = 0.7 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    z = np.random.default_rng(0).multivariate_normal(np.zeros(30), R)
    table = ld_check(z, R, 10**6)
    for j in range(30):
        others = np.arange(30) != j
        slopes = np.linalg.solve(R[np.ix_(others, others)], R[others, j])
        mean, variance = slopes @ z[others], 1 - slopes @ R[others, j]
        assert table.iloc[j, :2].tolist() == pytest.approx([mean, (z[j] - mean) / variance**0.5], abs=2e-3)


def test_susiers_example_of_a_flip():
    path = Path(os.environ.get("L0REG_DATA", ""), "summary_mismatch.csv.gz")
    if not path.exists():
        pytest.skip("needs susieR's SummaryConsistency in L0REG_DATA")
    R = pd.read_csv(path)
    z = R.pop("z").to_numpy(copy=True)
    assert np.flatnonzero(ld_check(z, R, 10_000)["flipped"]).tolist() == [157]
    with pytest.warns(DataWarning, match=R.columns[157]):
        l0sumstats(z, R, 10_000)
    z[157] *= -1
    (terms,) = l0sumstats(z, R, 10_000).posterior().credible_sets()["terms"]
    assert R.columns[50] in terms
    assert len(terms) == 5


def test_labels_decide_and_the_input_is_left_alone():
    z, R = labelled(study()[2], panel(300, 60))
    before, rng = (z.copy(), R.copy()), np.random.default_rng(0)
    expected = l0sumstats(z, R, 600).params
    shuffled = R.iloc[rng.permutation(60), rng.permutation(60)]
    for pair in (
        (z, shuffled),
        (z.iloc[::-1], R),
        (z.to_numpy(), R.reset_index(drop=True)),
        (z.reset_index(drop=True), R),
        (z, np.asfortranarray(R)),
        (z, R.set_axis(range(60), axis=1)),
    ):
        pd.testing.assert_series_equal(l0sumstats(*pair, 600).params[expected.index], expected, atol=1e-4)
    numbered = l0sumstats(z.reset_index(drop=True).sort_values(), pd.DataFrame(R.to_numpy()), 600)
    assert {f"rs{j}" for j in numbered.selected} == set(expected.index[1:])
    assert z.equals(before[0])
    assert R.equals(before[1])


def test_a_fit_and_its_posterior_are_saved(tmp_path):
    fit = l0sumstats(*labelled(study()[2], panel(300, 60)), 600)
    for one in (fit, fit.at(size=1), fit.posterior()):
        one.save(tmp_path / "file.json")
        text = one.summary().as_text()
        assert load(tmp_path / "file.json").summary().as_text() == text
        assert pickle.loads(pickle.dumps(one)).summary().as_text() == text
        assert "summary statistics" in text
        assert not any(word in text for word in ("validate()", "inference()", "eights"))


@pytest.mark.parametrize(
    "member",
    [
        *(
            "inference",
            "stability",
            "validate",
            "robust",
            "refit",
            "plot_effects",
            "plot_stability",
            "contributions",
        ),
        *("fittedvalues", "resid_response", "resid_pearson", "resid_deviance", "predict", "predict_interval"),
    ],
)
def test_what_needs_rows_is_refused(member):
    fit = l0sumstats(*study()[2:], 600)
    name = "prediction" if "predict" in member else member.removeprefix("plot_")
    with pytest.raises(ValueError, match=f"{name}.* summary statistics do not have"):
        getattr(fit, member)()
    if "predict" in member:
        with pytest.raises(ValueError, match="summary statistics do not have"):
            getattr(fit.posterior(), member)()


def with_entry(R, value, mirrored=True):
    R = R.copy()
    R.iloc[3, 4] = value
    R.iloc[4, 3] = value if mirrored else R.iloc[4, 3]
    return R


@pytest.mark.parametrize("call", [l0sumstats, ld_check])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda z, R: (z.rename({"rs3": "rs3_A"}), R, 600), "only in z: 'rs3_A'; only in R: 'rs3'"),
        (lambda z, R: (z[1:], R, 600), "only in R: 'rs0'"),
        (lambda z, R: (z, R.rename({"rs3": "other"}), 600), "R's rows and its columns do not match"),
        (lambda z, R: (z.rename({"rs3": "rs2"}), R, 600), "repeat in z: 'rs2'"),
        (lambda z, R: (z.to_numpy()[1:], R, 600), "z has 59 variants, but R has 60"),
        (lambda z, R: (z.mask(z.index == "rs7"), R, 600), r"z is missing \(NaN\) or infinite for 'rs7'"),
        (lambda z, R: (z.astype(str), R, 600), "z must be numbers"),
        (lambda z, R: (z.to_frame(), R, 600), "one z-score for each"),
        (lambda z, R: (z, with_entry(R, np.nan), 600), r"R has missing \(NaN\).*'rs3', 'rs4'"),
        (lambda z, R: (z, 0.4 * R, 600), "covariances"),
        (lambda z, R: (z, with_entry(R, 1.3), 600), "'rs3' with 'rs4' is 1.3"),
        (lambda z, R: (z, np.tril(R), 600), "symmetric"),
        (lambda z, R: (z, R.iloc[1:], 600), "square"),
        (lambda z, R: (z, np.sign(R), 600), "far from positive semi-definite"),
        (lambda z, R: ([9, 1, 1], [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], 600), "far from positive"),
        (lambda z, R: (z, R, 2), "n must be at least 3"),
        (lambda z, R: (z, R, [600] * 60), "n must be one number"),
    ],
)
def test_bad_input_names_its_cause(call, spoil, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(*spoil(*labelled(*study()[2:])))


def test_copies_of_one_variant_that_contradict_each_other_are_refused():
    R = 2 * np.eye(200) - 1
    R[0] = R[:, 0] = 1  # the first row alone would fit z and the diagonal
    with pytest.raises(ValueError, match="far from positive semi-definite"):
        l0sumstats(np.full(200, 3.0), R, 2000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "cv"}, "'cv' and Holdout need rows"),
        ({"criterion": Holdout((np.eye(60), np.ones(60)))}, "Holdout need rows"),
        ({"family": "binomial"}, "family needs the rows"),
        ({"weights": np.ones(600)}, "weights needs the rows"),
        ({"shapes": True}, "shapes needs the rows"),
        ({"sise": 2}, "no option 'sise'. Did you mean 'size'"),
        ({"ld_rows": 0}, "ld_rows must be at least"),
    ],
)
def test_options_that_need_rows_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        l0sumstats(*study()[2:], 600, **options)


def test_common_mistakes_draw_warnings():
    _, _, z, R = study(4000, 120)
    with pytest.warns(DataWarning, match="squared correlations"):
        l0sumstats(z, R**2, 4000)
    l0sumstats(np.zeros(120), 0.5 ** np.abs(np.subtract.outer(*[np.argsort(z)] * 2)), 4000)
    with pytest.warns(DataWarning, match="same order"):
        l0sumstats(np.random.default_rng(0).permutation(z), R, 4000)
    with pytest.warns(DataWarning, match="signs of the effects"):
        l0sumstats(np.abs(z), R * np.outer(*[(-1) ** np.arange(120)] * 2), 4000)
    with pytest.warns(DataWarning, match="Is n=100 the size"):
        l0sumstats([40, 40, 40], np.eye(3), 100)


def test_no_signal_and_one_variant():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert l0sumstats(np.zeros(60), panel(300, 60), 1000).posterior().credible_sets().empty
        assert l0sumstats([6.0], [[1.0]], 1000).selected == ["x0"]
