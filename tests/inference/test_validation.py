"""`validate()` against a loop written by hand, scikit-learn's metrics and statsmodels' slopes."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from family_cases import CASES, draw
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import sparse, special, stats
from sklearn import metrics
from sklearn.model_selection import KFold, ShuffleSplit, TimeSeriesSplit

from l0reg import CV, EBIC, DataWarning, Holdout, l0fit, l0glm
from l0reg.families.survival import concordance

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::l0reg.L0Warning")

ROWS = 150
LABELS = np.arange(ROWS) % 3
RIGHT = "ns(x, df=2) + scale(z) + g + noise"


def table(case, n=ROWS, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"x": rng.lognormal(0, 0.5, n), "z": rng.normal(size=n), "g": rng.choice(list("abc"), n)}
    )
    y = pd.DataFrame(draw(case, rng, (1.5 * np.log(X.x) + X.z + (X.g == "b") - 0.5).to_numpy()))
    return pd.concat([y, X.assign(noise=rng.normal(size=n))], axis=1).set_axis(np.arange(n)[::-1] + 1000)


def call(case, data, right=RIGHT, **options):
    parts = data.columns[: data.columns.get_loc("x")]
    left = parts[0] if len(parts) == 1 else f"{'Surv' if 'cox' in case else 'cbind'}({', '.join(parts)})"
    return l0glm(f"{left} ~ {right}", data, CASES[case][0], **options)


def by_hand(data, fit, labels=LABELS, **options):
    parts = [fit(data[labels != fold]).predict(data[labels == fold], **options) for fold in np.unique(labels)]
    return pd.concat(parts).loc[data.index]


def words(summary):
    return " ".join(str(summary).split())


@pytest.mark.parametrize("case", CASES)
def test_each_fold_is_the_whole_call_on_the_other_rows(case):
    data = table(case)
    fit = call(case, data)
    check = fit.validate(folds=LABELS)
    expected = by_hand(data, lambda rows: call(case, rows), **{"reference": "mean"} if "cox" in case else {})
    assert_allclose(check.predictions, expected, 1e-6)
    assert check.predictions.index.equals(data.index)
    chosen = pd.Series([term for fold in range(3) for term in call(case, data[fold != LABELS]).selected])
    assert check.selected[check.selected > 0].to_dict() == (chosen.value_counts() / 3).to_dict()
    scores = check.scores
    assert scores["apparent"]["deviance"] == pytest.approx(fit.deviance / ROWS)
    assert scores["apparent"].get("slope", 1) == pytest.approx(1, abs=1e-4)
    assert ((scores["lower"] < scores["validated"]) & (scores["validated"] < scores["upper"])).all()
    assert_allclose(*fit.validate(data).scores[["apparent", "validated"]].to_numpy().T)


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": "lasso", "criterion": "cv"},
        {"penalty": "mcp", "penalty_factor": {"noise": 0}},
        {"penalty": "l0", "bounds": {"noise": (0, None)}},
        {"size": 2, "keep": ["noise"], "groups": {"both": ["g", "scale(z)"]}},
        {"criterion": CV("fold")},
        {"criterion": Holdout(table("poisson", seed=1))},
        {"weights": "fold", "offset": "shift", "right": "z * g + x", "hierarchy": True},
    ],
)
def test_and_so_with_any_option(options):
    data = table("poisson").assign(fold=np.arange(ROWS) // 38 + 1, shift=np.linspace(0, 1, ROWS))
    data.iloc[[4, 9], data.columns.get_loc("x")] = np.nan
    expected = by_hand(data, lambda rows: call("poisson", rows, **options)).dropna()
    assert_allclose(call("poisson", data, **options).validate(folds=LABELS).predictions, expected, 1e-6)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("average", [False, True])
def test_and_with_arrays_or_a_posterior(kind, average):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(ROWS, 8))
    y, expected = rng.binomial(1, special.expit(2 * X[:, 0])), np.empty(ROWS)
    for fold in range(3):
        fit = l0fit(X[fold != LABELS], y[fold != LABELS], "binomial")
        expected[fold == LABELS] = (fit.posterior() if average else fit).predict(X[fold == LABELS])
    check = l0fit(kind(X), y, "binomial").validate(folds=LABELS, average=average)
    assert_allclose(check.predictions, expected, 1e-6)
    assert check.scores["validated"]["deviance"] == pytest.approx(2 * metrics.log_loss(y, expected))


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.sampled_from(list(CASES)), st.integers(0, 1000), st.sampled_from(["x + z", RIGHT, "I(z - z.mean())"])
)
def test_no_other_row_of_its_fold_and_not_its_own_response_reaches_a_prediction(case, seed, right):
    data, other = table(case, seed=seed), table(case, seed=seed + 1)
    changed = data.where(pd.Series(LABELS != 0, data.index), other, axis=0)
    changed.iloc[0, -4:] = data.iloc[0, -4:]
    first, second = (
        call(case, own, right, size=1).validate(folds=LABELS).predictions for own in (data, changed)
    )
    assert_allclose(first.iloc[0], second.iloc[0], 1e-12)


def test_the_scores_of_amounts():
    data = table("responses").assign(w=np.random.default_rng(0).uniform(0.5, 2, ROWS))
    check = call("responses", data, weights="w").validate(folds=LABELS)
    named = {
        "r2": metrics.r2_score,
        "rmse": metrics.root_mean_squared_error,
        "mae": metrics.mean_absolute_error,
    }
    for name, score in named.items():
        expected = score(data[["u", "v"]], check.predictions, sample_weight=data.w)
        assert check.scores["validated"][name] == pytest.approx(expected)


def test_the_scores_of_classes():
    data = table("binomial")
    check = call("binomial", data).validate(folds=LABELS)
    chances = check.predictions
    slope = (
        sm.Logit(data.y, sm.add_constant(special.logit(chances).to_numpy())).fit(disp=False).params.iloc[1]
    )
    expected = {
        "auc": metrics.roc_auc_score(data.y, chances),
        "accuracy": metrics.accuracy_score(data.y, chances > 0.5),
        "brier": metrics.brier_score_loss(data.y, chances),
        "deviance": 2 * metrics.log_loss(data.y, chances),
        "slope": slope,
    }
    assert check.scores["validated"].to_dict() == pytest.approx(expected)
    data = table("multinomial")
    check = call("multinomial", data).validate(folds=LABELS)
    expected = [
        (check.predictions.idxmax(axis=1) == data.y).mean(),
        2 * metrics.log_loss(data.y, check.predictions),
    ]
    assert_allclose(check.scores["validated"], expected)


def test_the_slope_leaves_the_offset_as_it_is():
    data = table("poisson").assign(shift=np.linspace(-1, 1, ROWS))
    check = call("poisson", data, offset="shift").validate(folds=LABELS)
    linear = sm.add_constant((np.log(check.predictions) - data["shift"]).to_numpy())
    expected = sm.GLM(data.y, linear, sm.families.Poisson(), data["shift"]).fit().params.iloc[1]
    assert check.scores["validated"]["slope"] == pytest.approx(expected)


def test_intervals_on_new_rows_are_those_of_a_bootstrap():
    fit, new = call("binomial", table("binomial")), table("binomial", 1500, seed=1)
    scores, chances, y = fit.validate(new).scores, fit.predict(new).to_numpy(), new.y.to_numpy()
    drawn = np.random.default_rng(0).integers(1500, size=(400, 1500))
    for name, score in {"auc": metrics.roc_auc_score, "brier": metrics.brier_score_loss}.items():
        error = np.std([score(y[rows], chances[rows]) for rows in drawn])
        assert (scores["upper"] - scores["lower"])[name] == pytest.approx(2 * 1.96 * error, rel=0.1)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 1000))
def test_the_concordance_has_its_slope_in_each_weight(seed):
    rng = np.random.default_rng(seed)
    start, length, event, risk, strata = rng.integers([0, 1, 0, 0, 0], [3, 5, 2, 4, 2], (30, 5)).T.astype(
        float
    )
    weights = rng.uniform(0.5, 2, 30)
    value, slopes = concordance(start + length, event, weights, risk, start, strata)
    moved = [
        concordance(start + length, event, weights + move, risk, start, strata)[0]
        for move in 1e-6 * np.eye(30)
    ]
    assert_allclose((np.array(moved) - value) / 1e-6, slopes, atol=1e-6)


def test_a_perfect_score_has_an_interval_and_no_slope():
    x = np.append(np.linspace(-2, -1, 20), np.linspace(1, 2, 20))
    scores = l0fit(x, x > 0, "binomial").validate().scores
    assert_allclose(
        scores.loc["accuracy"], [1, 1, stats.binomtest(40, 40).proportion_ci(method="wilson").low, 1], 0.01
    )
    assert 0.85 < scores["lower"]["auc"] < 0.95
    assert scores.loc["slope"].isna().all()


def test_noise_scores_a_half_however_well_it_is_fitted():
    runs = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        fit = l0fit(rng.normal(size=(80, 300)), rng.integers(2, size=80), "binomial", size=4)
        runs.append(fit.validate(folds=5, repeats=1).scores.loc["auc"])
    assert np.mean([run["apparent"] for run in runs]) > 0.8
    assert np.mean([run["validated"] for run in runs]) == pytest.approx(0.5, abs=0.06)


def test_an_empty_model_ranks_nothing_even_when_one_row_is_left_out():
    scores = call("binomial", table("binomial", 30), size=0).validate(folds=30).scores
    assert scores["validated"]["auc"] == pytest.approx(0.5)
    assert np.isnan(scores["validated"]["slope"])


@pytest.mark.parametrize("case", ["cox", "ordinal"])
def test_folds_that_choose_columns_of_unlike_origins_still_compare(case):
    data = table(case, 300, seed=3).assign(copy=lambda own: own.z + 0.01 * own.noise)
    checks = [
        call(case, own, "z + copy + x", size=2).validate()
        for own in (data, data.assign(copy=data["copy"] + 1e3))
    ]
    assert 0 < checks[0].selected["copy"] < 1
    assert_frame_equal(checks[0].scores, checks[1].scores, rtol=1e-4)


def test_a_level_that_a_fold_lacks_gets_its_terms_mean():
    data = table("gaussian")
    data.iloc[0, data.columns.get_loc("g")] = "A"
    check = call("gaussian", data, "z + g", size=2).validate(folds=LABELS)
    fit = call("gaussian", data[LABELS != 0], "z + g", size=2)
    expected = fit.contributions(data[:1], unknown="nan").sum(axis=1).item()
    assert check.predictions.iloc[0] == pytest.approx(expected)
    assert "had not seen: 1" in words(check.summary())
    assert fit.validate(data).predictions.iloc[0] == pytest.approx(expected)


def test_rare_things_do_not_stop_a_fold():
    data = table("ordinal").assign(
        rare=np.arange(ROWS) == 0, wide=[f"w{i % 70}" for i in range(ROWS - 1)] + ["v"]
    )
    data.iloc[1, 0] = 9
    for right, size in (("z + rare", 2), ("z + cut(x, 3)", 2), ("z + wide", 2)):
        check = call("ordinal", data, right, size=size, ridge=0.01).validate(folds=3, repeats=1)
        assert np.isfinite(check.scores).all(axis=None)
    held = Holdout(data[:30].assign(g=["d", *data.g[1:30]]))
    data.iloc[5, data.columns.get_loc("g")] = "d"
    assert np.isfinite(call("ordinal", data, criterion=held).validate(folds=LABELS).scores).all(axis=None)


def test_a_cluster_stays_in_one_fold_and_counts_once():
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame(rng.normal(size=(40, 31))).add_prefix("v").assign(id=range(40))
    visits = subjects.loc[subjects.index.repeat(5)]
    fit = l0glm("v0 ~ . + cluster(id)", visits, size=10)
    assert (
        fit.validate().scores["validated"]["r2"]
        < 0
        < l0glm("v0 ~ . - id", visits, size=10).validate().scores["lower"]["r2"]
    )
    assert_frame_equal(fit.validate(visits).scores[:4], fit.validate(subjects).scores[:4])
    with pytest.warns(DataWarning, match="no clusters"):
        fit.validate(visits.drop(columns="id"))


def test_a_table_of_counts_scores_as_its_rows_do():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": rng.choice(list("abcd"), 4000), "h": rng.integers(2, size=4000)})
    rows["y"] = rng.binomial(1, special.expit(rows.h - (rows.g == "a")))
    weighted = rows.value_counts().reset_index(name="w")
    trials = rows.groupby(["g", "h"]).y.agg(hits="sum", n="size").reset_index()
    expected = l0glm("y ~ g + h", rows, "binomial").validate().scores
    assert_frame_equal(
        l0glm("y ~ g + h", weighted, "binomial", weights="w").validate().scores[:4], expected[:4], atol=0.01
    )
    scores = l0glm("cbind(hits, n - hits) ~ g + h", trials, "binomial").validate().scores
    assert_frame_equal(scores[:3], expected[:3], atol=0.01)
    # Each row's deviance is that of its trials, less what its own proportion would leave.
    excess = (scores["validated"] - scores["apparent"])["deviance"] * len(trials)
    assert 0 < excess < 25


def test_repeats_are_more_for_few_rows_and_threads_change_nothing():
    X = np.random.default_rng(0).normal(size=(600, 300))
    few, threaded = (l0fit(X[:60], X[:60, 0] + X[60:120, 1], n_jobs=n_jobs).validate() for n_jobs in (1, 2))
    assert "5 x 10 folds" in words(few.summary())
    assert_frame_equal(few.scores, threaded.scores, check_exact=True)
    assert_series_equal(pickle.loads(pickle.dumps(few)).predictions, threaded.predictions, check_exact=True)
    assert "on: 10 folds" in words(l0fit(X[:, 1:5], X[:, 0]).validate().summary())


def test_it_shows_progress(capsys):
    call("gaussian", table("gaussian"), progress=True).validate(folds=3, repeats=2)
    assert "Validating" in (shown := capsys.readouterr().err)
    assert "/6" in shown


def test_what_was_chosen_outside_the_call_is_held_or_pointed_out():
    data = table("gaussian")
    check = call("gaussian", data, criterion=EBIC(candidates=99)).at(size=1).validate(folds=KFold(3))
    assert check.selected.sum() == pytest.approx(1)
    assert "at() chose" in words(check.summary())
    assert "too good" in words(check.summary())
    assert call("gaussian", data).validate(folds=TimeSeriesSplit(2)).predictions.isna().sum() == ROWS / 3


def test_new_rows_need_only_the_models_columns_and_bring_their_weights():
    data, new = (table("poisson", seed=seed).assign(w=LABELS + 1) for seed in (0, 1))
    fit = call("poisson", data, weights="w", size=2)
    check = fit.validate(new.drop(columns=["noise", "g"]).assign(x=new.x.mask(LABELS == 0)))
    rows = new[LABELS > 0]
    assert_series_equal(check.predictions, fit.predict(rows))
    expected = metrics.mean_poisson_deviance(rows.y, fit.predict(rows), sample_weight=rows.w)
    assert check.scores["validated"]["deviance"] == pytest.approx(expected)
    fit = l0fit(data[["noise", "z"]], data.y, "poisson", offset=data.x, size=1)
    assert_series_equal(
        fit.validate((new[["z"]], new.y), offset=new.x).predictions, fit.predict(new, offset=new.x)
    )


def test_later_changes_to_the_callers_table_and_variables_are_harmless_or_an_error():
    data, knots, keep, own = table("gaussian"), [1.0], ["z"], np.random.default_rng(0).normal(size=ROWS)  # noqa: F841
    fit = l0glm("y ~ ns(x, knots=knots) + z + g + own", data, keep=keep)
    before, untouched = fit.validate().scores, data.copy()
    assert_frame_equal(data, untouched)
    knots[0], keep[0], data["x"], data["more"] = 2.0, "g", 1 / data.x, 1
    assert_frame_equal(fit.validate().scores, before)
    wide = pd.concat([untouched, pd.DataFrame(0, data.index, range(600))], axis=1)
    fit = l0glm("y ~ log(x) + z", wide)
    wide["x"] = 1 / wide.x
    with pytest.raises(ValueError, match="has been changed since the fit"):
        fit.validate()


@pytest.mark.parametrize("case", ["gaussian", "binomial", "multinomial", "delayed_cox"])
def test_a_true_model_lies_along_the_diagonal(case):
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    assert call(case, table(case, 6000), "log(x) + z + g").validate(folds=2).plot(ax) is ax
    for line, band in zip(ax.lines, ax.collections[1::2], strict=False):
        predicted, (lower, upper) = line.get_xdata(), np.array(band.get_segments())[:, :, 1].T
        assert len(predicted) == 10
        assert np.mean((lower < predicted) & (predicted < upper)) >= 0.8
        assert (upper - lower).max() < 0.2 * np.ptp(predicted) + 0.05


def test_strata_are_scored_within_and_matched_sets_have_no_curve():
    data = table("cox").assign(pair=np.arange(ROWS) // 3)
    data["time"] *= np.where(data.g == "a", 100, 1)
    check = call("cox", data, "z + x + strata(g)", size=2).validate(folds=LABELS)
    risk, strata = check.predictions.to_numpy(), pd.factorize(data.g)[0].astype(float)
    expected = concordance(
        data.time.to_numpy(), data.event.to_numpy(float), np.ones(ROWS), risk, None, strata
    )[0]
    assert check.scores["validated"]["concordance"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="matched sets"):
        call("cox", data, "z + strata(pair)").validate().plot()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"folds": 1}, ValueError, "at least 2"),
        ({"folds": 999}, ValueError, "more than the 150 rows"),
        ({"folds": LABELS, "repeats": 2}, ValueError, "repeats is for a number"),
        ({"folds": ShuffleSplit(20, random_state=0)}, ValueError, "more than once"),
        ({"average": "yes"}, TypeError, "True or False"),
        ({"average": True}, ValueError, "needs a likelihood"),
        ({"weights": LABELS}, ValueError, "go with new rows"),
        ({"new": table("huber"), "folds": 5}, ValueError, "do not go with new rows"),
        ({"new": table("huber").drop(columns="y")}, ValueError, "needs the column 'y'"),
        ({"new": (1, 2)}, TypeError, "a table like the training data"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        call("huber", table("huber")).validate(**options)


def test_what_cannot_be_validated_says_why():
    X = np.random.default_rng(0).normal(size=(30, 2))
    with pytest.raises(ValueError, match="complex"):
        l0fit(X * 1j, X[:, 0]).validate()
    with pytest.raises(ValueError, match="every row of a class"):
        l0fit(X, np.arange(30) == 0, "binomial").validate()
    with pytest.raises(ValueError, match="needs the training rows"):
        pickle.loads(pickle.dumps(l0fit(X, X[:, 0]))).validate()
