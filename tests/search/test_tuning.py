"""Criteria against their formulas, and cross-validation against fits made fold by fold."""

import math
import re

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, StratifiedKFold
from transcriptions import summed_loss
from workspaces import support

from l0reg import CV, PIC, Holdout, SeparationWarning, TuningWarning, l0fit, l0glm
from l0reg.datasets import simulate
from l0reg.search.tuning import tuner

QUIET = pytest.mark.filterwarnings("ignore::l0reg.TuningWarning")


@QUIET
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("name", ["aic", "bic", "hbic", "ebic", "pic", "auto"])
def test_criteria_equal_their_formulas(family, name):
    n, p = 150, 40
    data = simulate(n, p, 3, family, coef=0.6)
    fit = l0fit(data.X, data.y, family, criterion=name, max_size=6, ridge=0)
    k, deviance = fit.path["size"].to_numpy(), fit.path.deviance.to_numpy()
    misfit = n * np.log(deviance / n) if family == "gaussian" else deviance
    subsets = np.log([float(math.comb(p, size)) for size in k])
    if name == "auto" and family == "gaussian":
        misfit = (n - k - 1) * np.log(deviance / deviance[0])
    charge = {
        "aic": 2 * k,
        "bic": k * np.log(n),
        "hbic": k * np.log(np.log(n)) * np.log(p),
        "pic": (2 if family == "gaussian" else 2.4) * (k + k * np.log(np.e * p / np.maximum(k, 1))),
    }.get(name, k * np.log(n) + 2 * subsets)
    expected = misfit + charge
    np.testing.assert_allclose(fit.path.criterion - fit.path.criterion[0], expected - expected[0], atol=1e-8)
    assert fit.size == k[expected.argmin()]


def test_the_fractional_pic():
    data = simulate(100, 50, 3)
    fit = l0fit(data.X, data.y, criterion=PIC(weight=1.5, form="fractional"), size=range(1, 7))
    k = fit.path["size"]
    np.testing.assert_allclose(
        fit.path.criterion, fit.path.deviance / (100 - 1.5 * (k + k * np.log(np.e * 50 / k)))
    )


def test_pic_warns_when_its_limit_binds():
    data = simulate(60, 200, 8, coef=3.0 ** np.arange(8), noise=0.01)
    with pytest.warns(TuningWarning, match="PIC rules out"):
        assert l0fit(data.X, data.y, criterion="pic").size < 8


def test_choosing_the_last_size_warns_only_while_larger_ones_exist():
    data = simulate(100, 5, 5)
    with pytest.warns(TuningWarning, match="largest model tried"):
        l0fit(data.X, data.y, max_size=3)
    assert l0fit(data.X, data.y).size == 5


def test_a_path_goes_past_n_over_log_n_while_the_criterion_falls():
    data = simulate(120, 60, 35, noise=0.1)
    assert set(data.support) <= set(support(l0fit(data.X, data.y)))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_default_selects_next_to_nothing_from_noise(family):
    draws = [simulate(60, 1000, 1, family, coef=0.0, random_state=seed) for seed in range(10)]
    assert sum(l0fit(data.X, data.y, family).size for data in draws) <= 2


@QUIET
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_cross_validation_standardises_and_selects_inside_each_fold(family):
    data, rng = simulate(120, 12, 3, family, correlation=0.5, coef=0.5), np.random.default_rng(0)
    labels, weights, offset = np.arange(120) % 4, rng.integers(1, 4, 120), rng.normal(0, 0.2, 120)
    options = {"size": [1, 2, 3], "ridge": 0.2}
    fit = l0fit(data.X, data.y, family, criterion=CV(labels), weights=weights, offset=offset, **options)
    scores = np.empty((4, 3))
    for fold in range(4):
        train, test = labels != fold, np.repeat(np.flatnonzero(labels == fold), weights[labels == fold])
        part = l0fit(
            data.X[train], data.y[train], family, weights=weights[train], offset=offset[train], **options
        )
        for size in (1, 2, 3):
            eta = np.asarray(part.at(size=size).predict(data.X[test], "linear", offset=offset[test]))
            scores[fold, size - 1] = 2 * summed_loss(family, data.y[test], eta) / len(test)
    share = np.bincount(labels, weights) / weights.sum()
    np.testing.assert_allclose(fit.path.criterion, share @ scores, rtol=1e-6)
    np.testing.assert_allclose(
        fit.path.criterion_se, np.sqrt(share @ (scores - share @ scores) ** 2 / 3), rtol=1e-4
    )


def test_the_one_standard_error_rule():
    data = simulate(100, 30, 12, coef=0.85 ** np.arange(12))
    fit = l0fit(data.X, data.y, criterion=CV(rule="1se"))
    best = fit.path.loc[fit.path.criterion.idxmin()]
    assert (
        fit.size
        == fit.path["size"][fit.path.criterion <= best.criterion + best.criterion_se].min()
        < best["size"]
    )
    assert fit.path.ridge.nunique() > 1


@pytest.mark.parametrize("splitter", [KFold(3), StratifiedKFold(3, shuffle=True, random_state=0)])
def test_a_splitter_equals_its_labels(splitter):
    data, labels = simulate(90, 20, 2, "binomial"), np.empty(90)
    for fold, (_, test) in enumerate(splitter.split(data.X, data.y)):
        labels[test] = fold
    first, second = (l0fit(data.X, data.y, "binomial", criterion=CV(folds)) for folds in (splitter, labels))
    np.testing.assert_allclose(first.path.criterion, second.path.criterion)


def test_a_column_of_fold_labels_is_no_candidate():
    table = simulate(60, 5, 2).to_frame().assign(fold=np.arange(60) % 3)
    assert "fold" not in l0glm("y ~ .", table, criterion=CV("fold")).coef.index


@QUIET
def test_folds_are_stratified_or_say_why_they_cannot_be():
    X, y = np.random.default_rng(0).standard_normal((20, 4)), np.zeros(20)
    y[:2] = 1
    for seed in range(10):
        assert np.isfinite(l0fit(X, y, "binomial", criterion="cv", random_state=seed).path.criterion).all()
    y[1] = 0
    with pytest.raises(ValueError, match="every row of a class"):
        l0fit(X, y, "binomial", criterion="cv")


def test_a_size_that_some_fold_cannot_reach_never_wins():
    data = simulate(30, 4, 3, noise=0.01)
    data.X[:, 3] = np.arange(30) == 0  # constant once row 0 is held out
    fit = l0fit(data.X, data.y, criterion="cv", ridge=0)
    assert fit.path.criterion[4] == np.inf
    assert fit.size == 3


def test_a_hold_out_set_scores_each_model_by_its_predictions():
    data = simulate(100, 50, 3, "poisson", coef=0.5)
    test = data.draw(70)
    fit = l0fit(data.X, data.y, "poisson", criterion=Holdout((test.X, test.y)))
    eta = np.asarray(fit.predict(test.X, "linear"))
    assert fit.path.criterion.min() == pytest.approx(2 * summed_loss("poisson", test.y, eta) / 70)


@QUIET
@pytest.mark.parametrize("options", [{}, {"solver": "sdarl", "max_size": 6}, {"penalty": "mcp"}])
def test_folds_that_share_their_passes_give_the_same_path_on_any_threads(options, monkeypatch):
    data = simulate(120, 2500, 4, correlation=0.5)
    alone = l0fit(data.X, data.y, criterion="cv", n_jobs=1, **options)
    monkeypatch.setattr(tuner, "_MIN_LOCKSTEP_ENTRIES", 1)
    one, three = (l0fit(data.X, data.y, criterion="cv", n_jobs=n, **options) for n in (1, 3))
    assert one.path.equals(three.path)
    assert one.selected == alone.selected


@pytest.mark.parametrize("ridge", ["auto", 0])
@pytest.mark.parametrize("quasi", [False, True])
def test_separation_is_reported_once_with_a_finite_fit(quasi, ridge):
    x = np.r_[np.linspace(-2, -0.1, 20), np.linspace(0.1, 2, 20), [0, 0] * quasi]
    y = np.r_[np.zeros(20), np.ones(20), [0, 1] * quasi]
    with pytest.warns(SeparationWarning) as caught:
        fit = l0fit(x[:, None], y, "binomial", size=1, ridge=ridge)
    assert [warning.filename for warning in caught] == [__file__]
    assert fit.ridge == pytest.approx(0.1 / len(y))
    assert 0 < fit.coef.iloc[0] < 20
    assert "P>|z|" not in fit.summary().as_text()


def test_nearly_separated_classes_still_get_their_maximum_likelihood_fit():
    x = np.linspace(-2, 2, 200)
    y = 1.0 * (x > 0)
    y[[99, 100]] = 1, 0
    fit = l0fit(x[:, None], y, "binomial", size=1)
    assert fit.ridge == 0
    assert abs(x @ fit.resid_response) < 1e-9


@pytest.mark.parametrize("solver", ["auto", "sdarl", "slowkill", "exact"])
def test_a_fixed_size_is_tuned_although_one_fold_has_too_few_terms(solver):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=(60, 2)), np.arange(60) == 0])
    fit = l0fit(X, X[:, 0] + 0.1 * rng.normal(size=60), size=3, criterion="cv", solver=solver)
    assert (fit.size, fit.ridge) == (3, 0)
    assert fit.path["criterion"].min() < 0.03


def test_every_fold_keeps_the_last_term_of_a_complete_l0_path():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 2))
    y = X @ [3, 2] + rng.normal(size=200)
    penalised, limited = (l0fit(X, y, penalty=penalty, criterion="cv") for penalty in ("l0", "subset"))
    assert penalised.path["criterion"].min() == pytest.approx(limited.path["criterion"].min())


@QUIET
def test_repeats_average_new_deals_and_do_not_shrink_the_standard_error():
    data = simulate(60, 8, 2, snr=2)
    fit = l0fit(data.X, data.y, criterion=CV(4, repeats=3), size=8, ridge=0, random_state=1)
    rng, errors = np.random.default_rng(1), []
    for _ in range(3):
        fold = np.empty(60, int)
        fold[rng.permutation(60)] = np.arange(60) % 4
        for held in (fold == i for i in range(4)):
            model = LinearRegression().fit(data.X[~held], data.y[~held])
            errors.append(np.mean((data.y[held] - model.predict(data.X[held])) ** 2))
    assert fit.path["criterion"].item() == pytest.approx(np.mean(errors))
    assert fit.path["criterion_se"].item() == pytest.approx(np.std(errors) / math.sqrt(3))
    with pytest.raises(ValueError, match="repeats is for a number of random folds"):
        CV(KFold(3), repeats=2)


@QUIET
@pytest.mark.parametrize(
    ("p", "options", "name"),
    [
        (100, {"criterion": "cv"}, "3 x 5-fold"),
        (100, {"criterion": CV(repeats=1)}, "5-fold"),
        (100, {"criterion": "cv", "ridge": 0}, "5-fold"),
        (100, {"criterion": CV(rule="1se")}, "5-fold"),
        (20, {"criterion": "cv"}, "5-fold"),
    ],
)
def test_folds_are_repeated_only_to_tune_the_ridge_of_a_small_wide_design(p, options, name):
    data = simulate(40, p, 2, snr=5)
    summary = str(l0fit(data.X, data.y, max_size=3, **options).summary())
    assert re.search(r"(\d x )?5-fold", summary)[0] == name


@QUIET
def test_a_tuned_ridge_on_wide_data_shrinks_a_long_tail_as_a_given_ridge_does():
    rng = np.random.default_rng(0)
    X = rng.permuted(np.tile(np.geomspace(1e-3, 1e3, 80), (100, 1)), axis=1).T
    y = np.log(X[:, 0]) + rng.logistic(size=80) > 0
    tuned = l0fit(X, y, "binomial", criterion="cv", size=3)
    given = l0fit(X[:, tuned.coef != 0], y, "binomial", size=3, ridge=tuned.ridge)
    np.testing.assert_allclose(tuned.coef[tuned.coef != 0], given.coef, rtol=1e-4)
