"""The posterior as a user meets it: every family, every kind of data, saving, and what it refuses."""

import copy
import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from design_kinds import KINDS, whole_numbers
from family_cases import CASES, draw
from matplotlib.figure import Figure
from scipy.special import expit

import l0reg
from l0reg import EBIC, ConvergenceWarning, DataWarning, l0fit, l0glm
from l0reg.datasets import load_hitters, load_leukemia
from l0reg.design.chunked import DaskDesign
from l0reg.results.saving import checksum
from l0reg.sklearn import L0Classifier, L0Regressor


def twins(seed=0, n=150, p=20):
    """x0 matters and x1 is its near twin; x5 matters alone."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    X[:, 1] = X[:, 0] + 0.01 * X[:, 1]
    return rng, X, X[:, 0] - X[:, 5]


def sets_of(post):
    return sorted(sorted(terms) for terms in post.credible_sets()["terms"])


def assert_same(one, other, new):
    pd.testing.assert_series_equal(one.inclusion, other.inclusion)
    pd.testing.assert_frame_equal(one.credible_sets(0.7, 0.1), other.credible_sets(0.7, 0.1))
    pd.testing.assert_frame_equal(one.models(), other.models())
    pd.testing.assert_frame_equal(one.predict_interval(new), other.predict_interval(new))
    np.testing.assert_array_equal(one.predict(new), other.predict(new))
    assert str(one.summary()) == str(other.summary())


@pytest.fixture(scope="module")
def simple():
    rng, X, eta = twins()
    return X, eta + rng.normal(size=len(X))


@pytest.mark.parametrize("case", [case for case in CASES if case not in ("huber", "squared_hinge")])
def test_every_family_finds_the_signals_predicts_as_its_fit_and_is_saved_whole(case, tmp_path):
    rng, X, eta = twins(n=250, p=12)
    fit = l0fit(X, draw(case, rng, eta), CASES[case][0])
    post = fit.posterior()
    assert post.converged
    assert sets_of(post) == [["x0", "x1"], ["x5"]]
    assert post.sizes.sum() == pytest.approx(1)
    assert post.sizes @ post.sizes.index == pytest.approx(post.inclusion.sum())
    assert post.coef.shape == fit.coef.shape
    assert np.shape(post.intercept) == np.shape(fit.intercept)
    for which in ("linear", "mean"):
        ours, theirs = post.predict(which=which), fit.predict(which=which)
        assert (type(ours), ours.shape) == (type(theirs), theirs.shape)
        assert np.abs(ours - theirs).to_numpy().mean() < 0.15 * theirs.to_numpy().std()
    interval, mean = post.predict_interval(X[:20]), post.predict(X[:20]).to_numpy()
    assert (interval["lower"].to_numpy() <= mean).all()
    assert (interval["upper"].to_numpy() >= mean).all()
    post.save(tmp_path / "post.json")
    assert_same(post, l0reg.load(tmp_path / "post.json"), X[:5])


def test_a_formula_with_factors_survives_pickling_and_copying():
    players = load_hitters().dropna()
    post = l0glm("log(Salary) ~ . + cut(Years, 4)", players, keep=["Division"]).posterior()
    assert "cut(Years, 4)" in post.inclusion
    assert "Division" not in post.inclusion
    assert "Kept in every model: Division" in str(post.summary())
    assert post.predict().index.equals(players.index)
    np.testing.assert_allclose(post.predict(), post.predict(players))
    for other in (pickle.loads(pickle.dumps(post)), copy.deepcopy(post)):
        assert_same(post, other, players.head())
    stranger = players.head(2).assign(Division=["E", "Mars"])
    assert post.predict(stranger, unknown="nan").isna().tolist() == [False, True]
    with pytest.raises(ValueError, match="Mars"):
        post.predict(stranger)
    with pytest.raises(ValueError, match="training rows"):
        pickle.loads(pickle.dumps(post)).predict()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_threads_change_nothing_and_the_seed_only_the_draws(family):
    rng, X, eta = twins(n=60, p=400)
    y = draw(family, rng, 2 * eta)
    one, two = (l0fit(X, y, family, n_jobs=n_jobs).posterior() for n_jobs in (1, 3))
    assert_same(one, two, X[:3])
    other = l0fit(X, y, family, random_state=5).posterior()
    assert 0 < (one.inclusion - other.inclusion).abs().max() < 0.15


@pytest.mark.parametrize("options", [{"size": 0}, {"size": 15}, {"penalty": "lasso"}, {"criterion": "cv"}])
def test_the_fit_is_only_a_place_to_start(simple, options):
    usual, other = (l0fit(*simple, **own).posterior(4000) for own in ({}, options))
    assert (usual.inclusion - other.inclusion).abs().max() < 0.05


@pytest.mark.parametrize("p", [20, 5000])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_exact_copies_share_a_set_and_its_probability(family, p):
    rng, X, eta = twins(p=p)
    X[:, 9], X[:, 17], X[:, 12] = X[:, 5], 4 - 3 * X[:, 5], 1
    post = l0fit(X, draw(family, rng, 2 * eta), family).posterior()
    assert sets_of(post) == [["x0", "x1"], ["x17", "x5", "x9"]]
    assert post.inclusion["x5"] == post.inclusion["x9"] == post.inclusion["x17"] >= 0.33
    assert post.inclusion["x12"] == 0
    assert "x5 (-), x9 (-), x17 (+)" in str(post.summary())


@pytest.mark.parametrize("kind", ["csr", "int8-memmap", "dask-both"])
def test_every_kind_of_matrix_gives_the_same_posterior(kind):
    X = whole_numbers(40, 2700)
    y = X[:, 3] - X[:, 2600] + np.random.default_rng(0).normal(0, 15, 40)
    dense, other = (l0fit(own, y).posterior() for own in (X, KINDS[kind](X)))
    assert sets_of(other) == [["x2600"], ["x3"]]
    assert (dense.inclusion - other.inclusion).abs().max() < 0.03
    np.testing.assert_allclose(other.predict(KINDS[kind](X[:6])), dense.predict(X[:6]), atol=3)


def test_sampling_reads_a_dask_array_in_few_passes(monkeypatch):
    X = whole_numbers(40, 2700)
    fit, passes = l0fit(KINDS["dask-rows"](X), X[:, 3] + np.random.default_rng(0).normal(0, 15, 40)), []
    for name in ("moments", "crossprod", "times", "columns", "gram"):
        method = getattr(DaskDesign, name)
        monkeypatch.setattr(DaskDesign, name, lambda *args, own=method: passes.append(1) or own(*args))
    fit.posterior(4000)
    assert 0 < len(passes) <= 10


def test_a_table_of_counts_is_its_rows():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers(0, 2, (600, 5)), columns=list("abcde"))
    rows["y"] = rng.binomial(1, expit(rows.a - 0.4 * rows.b))
    table = rows.value_counts().reset_index()
    long = l0glm("y ~ .", rows, "binomial").posterior(6000)
    short = l0glm("y ~ a + b + c + d + e", table, "binomial", weights="count").posterior(6000)
    assert (long.inclusion - short.inclusion).abs().max() < 0.04


def test_noise_has_no_sets_even_after_screening():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(100, 10_000)), rng.normal(size=100)
    post = l0fit(X[:, :500], y).posterior()
    assert post.credible_sets().shape == (0, 3)
    assert "No term, and no set" in str(post.summary())
    assert post.plot(Figure().subplots()).get_title() == "No 95% credible set"
    screened = X[:, np.argsort(-np.abs(y @ X))[:50]]
    assert l0fit(screened, y).posterior().inclusion.sum() > 5
    assert l0fit(screened, y, criterion=EBIC(candidates=10_000)).posterior().inclusion.sum() < 2


def test_the_mean_averages_probabilities_and_the_ridge_helps_with_many_faint_effects():
    rng = np.random.default_rng(0)
    side = rng.integers(0, 2, 560)
    X = rng.normal(size=(560, 400)) + 0.3 * side[:, None]
    post = l0fit(X[:60], side[:60], "binomial").posterior()
    mean, linear = post.predict(X[60:]), post.predict(X[60:], "linear")
    np.testing.assert_allclose(linear, X[60:] @ post.coef + post.intercept)
    assert np.abs(mean - 0.5).mean() < np.abs(expit(linear) - 0.5).mean()
    assert (post.predict(X[60:], "class") == side[60:]).mean() > 0.93


def test_leukemia_is_uncertain_where_the_fit_is_not():
    with pytest.warns(l0reg.SeparationWarning):
        fit = l0glm("y ~ .", load_leukemia(), "binomial")
    post = fit.posterior()
    assert "posterior()" in str(fit.summary())
    assert post.inclusion.index[0] == "X95735_at"
    assert 0.15 < post.inclusion.iloc[0] < 0.6
    assert len(post.inclusion) == 5000
    assert post.plot(Figure().subplots()).texts[0].get_text() == "X95735_at"


def test_the_plot_marks_each_set(simple):
    ax = l0fit(*simple).posterior().plot(Figure().subplots())
    assert sorted(sorted(line.get_xdata()) for line in ax.lines[1:]) == [[0, 1], [5]]
    assert len(ax.lines[0].get_xdata()) == 17


def test_chains_that_disagree_say_so():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 40)) * 0.05 + rng.normal(size=(60, 10)).repeat(4, axis=1)
    with pytest.warns(ConvergenceWarning, match="Raise draws"):
        post = l0fit(X, X[:, ::4].sum(axis=1) + rng.normal(0, 0.3, 60) + 30, "gamma").posterior(8)
    assert not post.converged
    assert "The chains disagree" in str(post.summary())


@pytest.mark.parametrize("family", ["poisson", "negbin", "tweedie"])
def test_a_stray_value_gets_a_finite_mean_and_a_warning(family):
    rng = np.random.default_rng(4)
    data = pd.DataFrame(rng.normal(size=(300, 4)), columns=list("abcd")).rename(index="row{}".format)
    data["y"] = rng.poisson(np.exp(0.6 * data.a))
    data.loc["row0", "b"] = 1e6
    post = l0glm("y ~ .", data, family).posterior()
    with pytest.warns(l0reg.DataWarning, match=r"does not settle their means: row0\."):
        means = post.predict(data)
    at_the_mean = np.exp(post.predict(data, "linear"))
    assert means["row0"] == pytest.approx(at_the_mean["row0"])
    assert means["row0"] < 5
    assert (means[1:] > at_the_mean[1:]).all()  # by Jensen's inequality
    np.testing.assert_allclose(post.predict(data[1:]), means[1:])
    ends = post.predict_interval(data, kind="observation")
    assert ends.notna().all().all()
    assert ends.lower["row0"] == 0


@pytest.mark.parametrize("family", ["binomial", "poisson", "multinomial"])
def test_a_kept_level_without_events_is_predicted_to_have_none(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 2)), columns=["a", "b"]).assign(
        g=np.repeat(list("pqz"), [140, 140, 20])
    )
    y = draw(family, rng, data.a.to_numpy())
    data["y"] = (
        np.where((data.g == "z") & (y == "c"), "a", y) if family == "multinomial" else y * (data.g != "z")
    )
    with warnings.catch_warnings(action="ignore", category=l0reg.SeparationWarning):
        fit = l0glm("y ~ .", data, family, keep=["g"])
        post, theirs = fit.posterior(), fit.predict(data)
    assert post.inclusion["a"] > 0.99 > 0.3 > post.inclusion["b"]
    ends = post.predict_interval(data)
    assert np.abs(post.predict(data) - theirs).to_numpy().mean() < 0.03
    assert post.predict(data.tail(20)).to_numpy().reshape(20, -1)[:, -1].max() < 0.02
    assert 0.03 < (ends["upper"] - ends["lower"]).to_numpy()[:280].mean() < 0.6


def test_each_response_has_its_own_noise(tmp_path):
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(300, 30)), np.array([1, 1, 1, 1, 50])
    post = l0fit(X, (X[:, :1] + rng.normal(size=(300, 5))) * noise + 0.5 * X[:, 1:2]).posterior()
    post.save(tmp_path / "post.json")
    assert sets_of(post) == [["x0"], ["x1"]]
    np.testing.assert_allclose(post.coef.loc["x0"], noise, rtol=0.2)
    for kind, spread in (("observation", noise), ("mean", noise / 300**0.5)):
        ends = l0reg.load(tmp_path / "post.json").predict_interval(np.zeros((1, 30)), kind=kind)
        np.testing.assert_allclose((ends["upper"] - ends["lower"]).iloc[0], 3.92 * spread, rtol=0.2)


def test_cox_risks_do_not_depend_on_the_origin_of_an_idle_column():
    rng, X, eta = twins(p=8)
    y, moved = draw("cox", rng, eta), X + 1e5 * (np.arange(8) == 7)
    near, far = (l0fit(own, y, "cox").posterior() for own in (X, moved))
    np.testing.assert_allclose(far.predict(moved), near.predict(X), rtol=1e-4)
    np.testing.assert_allclose(far.predict_interval(moved), near.predict_interval(X), rtol=1e-4)
    np.testing.assert_allclose(far.predict(moved, "linear"), moved @ far.coef + far.intercept, atol=1e-8)


def test_ordinal_intervals_are_those_of_the_fit_where_the_subset_is_sure():
    rng, X, eta = twins(n=1500, p=6)
    X = X[:, [0, 5]] + 40
    fit = l0fit(X, draw("ordinal", rng, eta), "ordinal")
    np.testing.assert_allclose(
        fit.posterior().predict_interval(X[:9]), fit.predict_interval(X[:9]), atol=0.012
    )


def test_clusters_that_would_mislead_are_warned_of():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(30, 6)).repeat(8, axis=0), rng.normal(size=30).repeat(8) + rng.normal(0, 0.3, 240)
    with pytest.warns(l0reg.TuningWarning):
        fit = l0fit(X, y, cluster=np.arange(240) // 8)
    with pytest.warns(DataWarning, match="rows as independent"):
        fit.posterior()


def test_progress_is_shown_when_asked(simple, capsys):
    l0fit(*simple, progress=True).posterior()
    assert "Sampling" in capsys.readouterr().err


def test_what_cannot_work_is_refused_by_name(simple, tmp_path):
    X, y = simple
    fit, table = l0fit(X, y), pd.DataFrame(X[:, :3], columns=list("abc")).assign(y=y)
    fit.save(tmp_path / "fit.json")
    post = fit.posterior()
    assert "posterior()" not in str(l0fit(X, y, bounds=(0, None)).summary())
    refused = {
        "likelihood": l0fit(X, y > 0, "squared_hinge").posterior,
        "bounds": l0fit(X, y, bounds=(0, None)).posterior,
        "penalty_factor": l0fit(X, y, penalty="lasso", penalty_factor={"x0": 2}).posterior,
        "hierarchy": l0glm("y ~ .^2", table, hierarchy=True).posterior,
        "complex": l0fit(X + 1j * X[::-1], y + 0j).posterior,
        "no terms": l0glm("y ~ a", table, keep=["a"]).posterior,
        "training": l0reg.load(tmp_path / "fit.json").posterior,
        "draws": lambda: fit.posterior(draws=3),
        "expected_size": lambda: fit.posterior(expected_size=0),
        "level": lambda: post.credible_sets(95),
        "purity": lambda: post.credible_sets(purity=2),
        "kind": lambda: post.predict_interval(kind="prediction"),
    }
    for words, call in refused.items():
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.parametrize(
    ("part", "name", "value"),
    [
        ("statistics", "subsets", [[99]]),
        ("statistics", "counts", []),
        ("statistics", "inclusion", [0.5]),
        ("path", "columns", [-1]),
        ("path", "dispersions", []),
        ("path", "dense_weight", 10**400),
    ],
)
def test_a_damaged_file_is_refused(simple, tmp_path, part, name, value):
    path = tmp_path / "post.json"
    l0fit(*simple).posterior().save(path)
    state = json.loads(path.read_text())
    assert name in state[part]
    state[part][name] = value
    path.write_text(json.dumps(state | {"checksum": checksum(state)}))
    with pytest.raises(ValueError, match="saved model is damaged"):
        l0reg.load(path)


@pytest.mark.parametrize("classes", [None, 2, 3])
def test_the_estimators_predict_from_it(simple, classes):
    X, y = simple
    y = y if classes is None else np.array(list("abc"))[pd.qcut(y, classes, labels=False)]
    model = (L0Regressor if classes is None else L0Classifier)(average=True).fit(X, y)
    post = l0fit(X, y, {None: "gaussian", 2: "binomial", 3: "multinomial"}[classes]).posterior()
    for own in (model, pickle.loads(pickle.dumps(model))):
        if classes is None:
            np.testing.assert_allclose(own.predict(X), post.predict(X))
        else:
            chances = own.predict_proba(X)
            np.testing.assert_allclose(chances[:, 1] if classes == 2 else chances, post.predict(X))
            np.testing.assert_array_equal(own.predict(X), own.classes_[chances.argmax(axis=1)])
    assert not hasattr(model.set_params(average=False).fit(X, y), "posterior_")
