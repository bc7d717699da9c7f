"""The estimators, under scikit-learn's own checks and in its tools."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from family_cases import draw
from logistic import logistic_regression
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from statsmodels.genmod import families

from l0reg import DataWarning, Holdout, l0fit, l0glm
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
    options |= {"fit_intercept": options["intercept"], "family": "auto", "average": False, "unknown": "raise"}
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


TABLE = pd.DataFrame(
    {"y": X[:, 3], "idle": X[:, 0], "text": np.array(list("cab"))[np.arange(150) % 3]}, FRAME.index
).assign(region=pd.Categorical(RNG.integers(1, 4, 150)))
AMOUNT = (2 * TABLE.y + 3 * (TABLE.region == 2) + RNG.normal(size=150)).to_numpy()


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
@pytest.mark.parametrize("intercept", [True, False])
def test_text_and_categories_are_factors_as_in_l0glm(library, intercept):
    table = TABLE.assign(region=TABLE.region.cat.rename_categories(str)).reset_index(drop=True)
    fit = l0glm("amount ~ ." + " - 1" * (not intercept), table.assign(amount=AMOUNT))
    if library != "pandas":
        module = pytest.importorskip(library)
        table = module.from_pandas(table) if library == "polars" else module.table(table)
    ours = pickle.loads(pickle.dumps(L0Regressor(fit_intercept=intercept).fit(table, AMOUNT)))
    assert_allclose(ours.coef_, fit.coef)
    assert_allclose(ours.predict(table), fit.fittedvalues)
    assert ours.get_feature_names_out().tolist() == fit.selected
    assert ours.set_output(transform="pandas").transform(table).region.dtype == "category"


def test_factors_with_the_other_options():
    ours = L0Classifier(
        keep=[2], criterion=Holdout((TABLE.set_axis(range(4), axis=1), AMOUNT > 1)), size=[1, 2]
    )
    ours.fit(TABLE.set_axis(range(4), axis=1), AMOUNT > 1, cluster=np.arange(150) // 2)
    assert ours.get_support().tolist() == [True, False, True, True]
    assert ours.coef_.shape == (1, 6)
    assert ours.score(TABLE.to_numpy(), AMOUNT > 1) > 0.8
    y = pd.DataFrame({"time": np.exp(-AMOUNT), "event": 1})
    cox = L0Regressor("cox").fit(TABLE, y, strata=TABLE.text)
    expected = l0glm("Surv(time, event) ~ . + strata(text)", TABLE.reset_index(drop=True).join(y), "cox")
    assert_allclose(cox.results_.params, expected.params)
    with pytest.raises(ValueError, match="NaN, in the column 'text'"):
        cox.predict(TABLE.assign(text=None))


def test_text_that_spells_numbers_is_still_numbers():
    with pytest.warns(DataWarning, match="spells numbers"):
        ours = L0Regressor().fit(spelt := TABLE.astype({"y": str}), AMOUNT)
    assert_allclose(ours.predict(spelt), L0Regressor().fit(TABLE, AMOUNT).predict(TABLE))


@pytest.mark.parametrize("family", ["poisson", "binomial", "cox"])
def test_a_search_routes_the_offset_to_score(family):
    offset = Y / 3
    y = draw(family, np.random.default_rng(0), X[:, 0] - X[:, 1] + offset)
    estimator = (L0Classifier if family == "binomial" else L0Regressor)(family)
    with sklearn.config_context(enable_metadata_routing=True):
        estimator.set_fit_request(offset=True).set_score_request(offset=True)
        search = GridSearchCV(estimator, {"size": [0, 2]}, cv=3, error_score="raise").fit(X, y, offset=offset)
    best = search.best_estimator_
    assert best.get_support(indices=True).tolist() == [0, 1]
    assert best.score(X, y, offset=offset) > best.score(X, y, offset=-offset)
