"""The estimators, under scikit-learn's own checks and in its tools."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from logistic import logistic_regression
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from statsmodels.genmod import families

from l0reg import l0fit
from l0reg.sklearn import L0Classifier, L0Regressor

pytestmark = pytest.mark.filterwarnings("ignore::l0reg.L0Warning", "ignore:No features were selected")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(150, 12))
FRAME = pd.DataFrame(X, index=RNG.permutation(150)).add_prefix("g")
Y = 2 * X[:, 3] - 2 * X[:, 7] + RNG.normal(size=150)
NOISY = Y + 2 * RNG.logistic(size=150)


@pytest.mark.parametrize(
    "estimator", [L0Regressor(), L0Classifier(), L0Classifier("squared_hinge")], ids=repr
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_the_estimator_checks(estimator):
    if estimator.family == "squared_hinge" and sklearn.__version__.startswith("1.6."):
        pytest.skip("For a two-class estimator, 1.6 gives its weighted and repeated rows different labels.")
    estimator_checks.check_estimator(estimator)
    for check in ("dataframe_column_names_consistency", "transformer_get_feature_names_out_pandas"):
        getattr(estimator_checks, f"check_{check}")(type(estimator).__name__, estimator)


def test_the_parameters_are_the_options_of_l0fit():
    options = {name: one.default for name, one in inspect.signature(l0fit).parameters.items()}
    options |= {"fit_intercept": options["intercept"], "family": "auto", "average": False}
    for name in ("X", "y", "weights", "offset", "strata", "cluster", "intercept"):
        del options[name]
    assert L0Regressor().get_params() == L0Classifier().get_params() == options


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, sparse.coo_matrix])
@pytest.mark.parametrize("y", [Y, Y[:, None], np.column_stack([Y, NOISY])])
def test_the_regressor_is_least_squares_on_its_columns(container, y):
    weights = np.arange(150) % 3
    ours = L0Regressor(keep=[0]).fit(container(X), y, sample_weight=weights)
    assert ours.get_support(indices=True).tolist() == [0, 3, 7]
    rows = np.repeat(np.arange(150), weights)
    theirs = LinearRegression().fit(ours.transform(X[rows]), y[rows])
    assert_allclose(ours.coef_[..., ours.support_], theirs.coef_)
    assert_allclose(ours.intercept_, theirs.intercept_)
    assert_allclose(ours.predict(container(X)), theirs.predict(ours.transform(X)))
    assert_allclose(L0Regressor(keep=[0]).fit(container(X[rows]), y[rows]).coef_, ours.coef_)


@pytest.mark.parametrize("labels", [["yes", "no"], ["c", "a", "b"]])
def test_the_classifier_is_logistic_regression_on_its_columns(labels):
    y = pd.Series(pd.qcut(NOISY, len(labels), labels=labels))
    ours = L0Classifier(size=2).fit(FRAME, y)
    theirs = logistic_regression(X[:, [3, 7]], y, 1e-14, tol=1e-10)
    assert ours.results_.selected == ["g3", "g7"]
    assert_allclose(ours.coef_[:, ours.support_], theirs.coef_, atol=1e-5)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5)
    assert_allclose(ours.predict_proba(FRAME), theirs.predict_proba(X[:, [3, 7]]), atol=1e-5)
    assert_array_equal(ours.predict(FRAME), theirs.predict(X[:, [3, 7]]))


def test_a_class_of_no_weight_is_never_predicted():
    y = pd.qcut(NOISY, 3, labels=False)
    ours = L0Classifier().fit(X, y, sample_weight=y != 1)
    assert set(ours.predict(X)) == {0, 2}
    assert not ours.predict_proba(X)[:, 1].any()


def test_an_asymmetric_link_predicts_its_likelier_class():
    ours = L0Classifier(families.Binomial(families.links.CLogLog())).fit(X, NOISY > 0)
    assert_array_equal(ours.predict(X), ours.predict_proba(X)[:, 1] > 0.5)


def test_a_grid_search_in_two_processes_crosses_penalties():
    grid = {"penalty": ["subset", "lasso"], "size": [1, 2], "alpha": [1.0], "max_size": [5]}
    search = GridSearchCV(L0Regressor(), grid, cv=3, n_jobs=2, error_score="raise").fit(FRAME, Y)
    assert (search.best_params_["penalty"], search.best_params_["size"]) == ("subset", 2)
    assert_allclose(pickle.loads(pickle.dumps(search)).predict(FRAME), search.predict(FRAME))


def test_a_selector_in_a_pipeline_of_frames():
    steps = StandardScaler(), L0Regressor(keep=["g1"]), LinearRegression()
    pipeline = make_pipeline(*steps).set_output(transform="pandas").fit(FRAME, pd.Series(Y))
    chosen = pipeline[:-1].transform(FRAME)
    assert chosen.columns.tolist() == ["g1", "g3", "g7"]
    assert chosen.index.equals(FRAME.index)


def test_a_sparse_frame_keeps_its_names_and_zeros():
    thin = FRAME.where(FRAME > 0, 0)
    ours = L0Regressor().fit(thin.astype(pd.SparseDtype(float, 0)), Y)
    assert_allclose(ours.results_.params, l0fit(thin, Y).params)
    assert ours.results_.selected == ["g3", "g7"]


def test_offsets_and_survival():
    counts, offset = np.random.default_rng(1).poisson(np.exp(Y / 4)), X[:, 0] / 9
    ours = L0Regressor("poisson").fit(X, counts, offset=offset)
    assert_allclose(ours.predict(X, offset), l0fit(X, counts, "poisson", offset=offset).fittedvalues)
    with pytest.raises(ValueError, match="offset"):
        ours.predict(X)
    time = np.exp(-Y)
    cox = L0Regressor("cox").fit(X, y := np.column_stack([time, np.ones(150)]))
    risk = cox.predict(X)
    assert cox.score(X, y) == pytest.approx(np.mean((risk[:, None] > risk)[time[:, None] < time]))


def test_the_wrong_estimator_for_a_family():
    with pytest.raises(ValueError, match="use L0Classifier"):
        L0Regressor("multinomial").fit(X, Y > 0)
    with pytest.raises(ValueError, match="use L0Regressor"):
        L0Classifier("poisson").fit(X, Y > 0)
