"""missing="model" and unknown="average", against tables that were filled by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.formula.api as smf
from gappy import RIGHT, gappy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import check_estimator

import l0reg
from l0reg import DataWarning, Holdout, l0fit, l0glm
from l0reg.inputs.gaps import medians
from l0reg.sklearn import L0Classifier, L0Regressor

TRAIN, NEW = gappy(), gappy(100, 1)
WHOLE, NUMBERS = gappy(share=0), ["a", "b", "k"]


def by_hand(table, train=TRAIN):
    filled = table.fillna(train[NUMBERS].median()).assign(g=table.g.fillna("(missing)"))
    return filled.assign(**{f"no_{name}": table[name].isna() * 1.0 for name in NUMBERS})


def kept(formula, data, **options):
    """The model of every term."""
    terms = l0glm(formula, data, size=0, **options)._source.dataset.term_labels
    return l0glm(formula, data, keep=list(terms), **options)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.lists(st.tuples(st.sampled_from([np.nan, -1, 0, 2, 3.5, 1e9]), st.integers(0, 3)), min_size=1))
def test_a_weighted_median_is_that_of_repeated_rows(rows):
    values, weights = np.array([*rows, (np.nan, 1)]).T
    repeated = pd.Series(np.repeat(values, weights.astype(int))).dropna()
    assert medians(values[:, None], weights)[0] == (repeated.median() if len(repeated) else 0)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("a + b + g", "a + b + g + no_a + no_b"),
        ("log(b) + a:b + I(g == 'u')", "np.log(b) + a:b + I(g == 'u') + no_a + no_b + I(g == '(missing)')"),
        ("a + is.na(a) + I(is.na(k) * b)", "a + no_a + no_k:b + no_b"),
        ("ifelse(is.na(a), 0, a)", "I(a * (1 - no_a))"),
        ("factor(k)", "C(k * (1 - no_k))"),
    ],
)
def test_gaps_take_the_median_and_a_term(ours, theirs):
    before = TRAIN.copy()
    fit, ols = kept(f"y ~ {ours}", TRAIN, missing="model"), smf.ols(f"y ~ {theirs}", by_hand(TRAIN)).fit()
    assert fit.nobs == len(TRAIN)
    assert len(fit.params) == len(ols.params)
    for model in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(model.predict(NEW), ols.predict(by_hand(NEW)), atol=1e-9)
    pd.testing.assert_frame_equal(TRAIN, before)


def test_a_gap_that_tells_of_the_response_is_selected():
    table = TRAIN.assign(y=TRAIN.y - TRAIN.eta + 2 * TRAIN.k.isna())
    assert l0glm(f"y ~ {RIGHT}", table, missing="model").selected == ["is.na(k)"]
    assert l0fit(table[NUMBERS].to_numpy(), table.y, missing="model").selected == ["is.na(x2)"]


def test_gaps_that_training_lacked_get_the_median_or_the_mean_contribution():
    fit = kept("y ~ a + ns(b, df=3) + g", WHOLE, missing="model")
    assert not any("is.na" in name or "missing" in name for name in fit.coef.index)
    parts = fit.contributions(
        {"a": [None, WHOLE.a.median()], "b": [None, WHOLE.b.median()], "g": [None, "u"]}
    )
    assert_allclose(*parts.drop(columns="g").to_numpy())
    assert parts["g"][0] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("wrap", [pd.DataFrame, np.asarray])
def test_a_matrix_gets_the_fit_of_the_formula(wrap, tmp_path):
    weights = np.arange(len(TRAIN)) % 3
    expected = l0glm("y ~ a + b + k", TRAIN, missing="model", weights=weights, size=5)
    fit = l0fit(wrap(TRAIN[NUMBERS]), TRAIN.y, missing="model", weights=weights, size=5)
    fit.save(tmp_path / "fit.json")
    for model in (fit, l0reg.load(tmp_path / "fit.json")):
        assert_allclose(model.predict(wrap(NEW[NUMBERS])), expected.predict(NEW))
    assert_allclose(fit.validate(folds=3).scores, expected.validate(folds=3).scores, rtol=1e-6)


def test_validate_learns_the_fills_in_each_fold():
    table, folds = TRAIN.assign(a=TRAIN.a + 0.2 * np.arange(len(TRAIN))), np.arange(len(TRAIN)) // 200
    found = l0glm(f"y ~ {RIGHT} + log(b)", table, missing="model").validate(folds=folds).predictions
    for fold in range(3):
        own = l0glm(f"y ~ {RIGHT} + log(b)", table[folds != fold], missing="model")
        assert_allclose(found[folds == fold], own.predict(table[folds == fold]))


def test_lists_by_column_leave_room_for_the_added_terms():
    X = TRAIN[NUMBERS].to_numpy()
    assert l0fit(X, TRAIN.y, missing="model", groups=[0, 0, 1], size=1).selected == ["x0", "x1"]
    fit = l0glm("y ~ a + b + k", TRAIN, missing="model", penalty="lasso", penalty_factor=[np.inf, 1, 1])
    assert "b" in fit.selected
    assert "a" not in fit.selected


def test_a_gap_in_the_response_still_drops_its_row():
    with pytest.warns(DataWarning, match=r"\(3 in 'y'\)\.$"):
        assert l0glm("y ~ a + g", TRAIN.assign(y=TRAIN.y[3:]), missing="model").nobs == len(TRAIN) - 3


@pytest.mark.parametrize("formula", ["a + g", "a * g", "a + as.numeric(factor(g))", "a + many"])
def test_an_unseen_level_gets_the_terms_mean_contribution(formula, tmp_path):
    table = WHOLE.assign(many=[f"m{i % 80}" for i in range(len(WHOLE))], w=np.arange(len(WHOLE)) % 4 + 1)
    fit = kept(f"y ~ {formula}", table, weights="w")
    new = table[:3].assign(g=["new", "u", None], many=["new", "m1", None])
    fit.save(tmp_path / "fit.json")
    for model in (fit, l0reg.load(tmp_path / "fit.json")):
        found = model.predict(new, unknown="average")
        assert found[0] == pytest.approx(fit.contributions().loc[0, ["a", "Intercept"]].sum())
        assert found[1] == pytest.approx(fit.predict(new[1:2])[1])
        assert np.isnan(found[2])
    assert np.isfinite(fit.predict_interval(new[:2], unknown="average")).all(axis=None)
    with pytest.raises(ValueError, match="unknown='average'"):
        fit.predict(new)


def test_the_posterior_and_a_holdout_average_too():
    new = gappy(100, 1, 0)
    new.loc[:9, "g"] = "new"
    with pytest.raises(ValueError, match="unknown='average'"):
        l0glm(f"y ~ {RIGHT}", WHOLE, criterion=Holdout(new))
    fit = l0glm(f"y ~ {RIGHT}", WHOLE, criterion=Holdout(new, unknown="average"), ridge=0)
    assert "g" in fit.selected
    errors = fit.predict(new, unknown="average") - new.y
    assert fit.path["criterion"].min() == pytest.approx(np.mean(errors**2))
    assert_allclose(fit.posterior().predict(new, unknown="average"), errors + new.y, atol=0.2)


def test_a_holdout_keeps_its_rows_with_gaps():
    fit = l0glm("y ~ a + log(b) + factor(k) + g", TRAIN, missing="model", criterion=Holdout(NEW), ridge=0)
    assert fit.path["criterion"].min() == pytest.approx(np.mean((fit.predict(NEW) - NEW.y) ** 2))


def test_an_unseen_stratum_has_no_average():
    fit = l0glm("Surv(b, k > 1) ~ a + strata(g)", WHOLE, "cox", keep="a")
    with pytest.raises(ValueError, match="no baseline hazard"):
        fit.predict_survival({"a": 1.0, "g": "new"}, unknown="average")


def test_the_defaults_name_the_options():
    with pytest.warns(DataWarning, match=r"the very rows that 'is.na\(a\)' is about\. missing='model'"):
        l0glm("y ~ a + is.na(a)", TRAIN)
    for call in (
        lambda: l0glm("y ~ a", TRAIN, missing="raise"),
        lambda: l0fit(TRAIN[NUMBERS], TRAIN.y),
        lambda: L0Regressor().fit(TRAIN[NUMBERS], TRAIN.y),
        lambda: L0Regressor().fit(TRAIN[["a", "g"]], TRAIN.y),
    ):
        with pytest.raises(ValueError, match="missing='model'"):
            call()


def test_only_dense_data_is_filled():
    X = WHOLE[NUMBERS]
    for odd in (sp.csr_array(X), X * 1j, X.astype(pd.SparseDtype(float, 0))):
        with pytest.raises(TypeError, match="dense, real data"):
            l0fit(odd, WHOLE.y, missing="model")
    with pytest.raises(TypeError, match="'a' is sparse"):
        l0glm("y ~ a", WHOLE.astype({"a": pd.SparseDtype(float, 0)}), missing="model")


def test_estimators_take_gaps_and_new_levels():
    X, new = TRAIN[["a", "b", "k", "g"]], NEW[["a", "b", "k", "g"]].replace({"g": {"v": "new"}})
    y = TRAIN.y + 3 * TRAIN.k.isna()
    model = L0Regressor(missing="model", unknown="average").fit(X, y)
    expected = l0glm("y ~ a + b + k + g", TRAIN.assign(y=y), missing="model")
    assert "k" not in expected.selected
    assert_allclose(model.predict(new), expected.predict(new, unknown="average"))
    assert model.get_support().all()
    assert_allclose(model.coef_, expected.coef)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [L0Classifier(missing="model"), L0Regressor(shapes=True)], ids=repr)
def test_scikit_learns_checks(estimator):
    check_estimator(estimator)
