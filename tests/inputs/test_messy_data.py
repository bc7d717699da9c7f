"""Messy input through `l0glm` and `l0fit`, from the call to the prediction."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from input_cases import table
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from l0reg import CV, DataWarning, Holdout, l0fit, l0glm

DATA = table(120)
NUMBERS = DATA[["a", "b", "k"]].assign(y=DATA.y - 2 * (DATA.g == "v"))


def test_r_formulas_fit_as_statsmodels_does():
    data = DATA.assign(n=np.random.default_rng(0).poisson(5 * DATA.b), hits=DATA.k, misses=DATA.index % 4)
    fit = l0glm("n ~ a*g + I(k^2) + offset(log(b))", data, "poisson", size=4)
    theirs = smf.glm("n ~ a*g + I(k**2)", data, offset=np.log(data.b), family=sm.families.Poisson()).fit()
    assert_allclose(fit.params, theirs.params.rename({"I(k ** 2)": "I(k^2)"})[fit.params.index], atol=1e-6)
    assert_allclose(fit.predict(data), theirs.fittedvalues, rtol=1e-6)
    fit = l0glm("cbind(hits, misses) ~ 0 + g", data, "binomial", size=1)
    theirs = smf.glm("hits + misses ~ 0 + g", data, family=sm.families.Binomial()).fit()
    assert_allclose(fit.params, theirs.params[fit.params.index], atol=1e-6)


def test_the_callers_function_and_pickling():
    def cube(x):
        return x**3

    C, log, power = 1.0, None, 2  # noqa: F841
    fit = l0glm("y ~ cube(a) + C(g) + ns(b, df=3) + I(k^power) + offset(log(b))", DATA, size=4)
    theirs = smf.ols(
        "y ~ I(a**3) + g + cr(b, df=3, constraints='center') + I(k**2)",
        DATA.assign(y=DATA.y - np.log(DATA.b)),
    ).fit()
    assert_allclose(fit.predict(DATA) - np.log(DATA.b), theirs.fittedvalues)
    fit = l0glm("y ~ a + g + ns(b, df=3)", DATA, size=3)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(DATA), fit.fittedvalues)


@pytest.mark.parametrize("name", ["HLA-DRB1", "1", 7, "Intercept", "log", "<b>$x_1$</b>", "__import__('os')"])
def test_odd_names(name):
    data = DATA.rename(columns={"a": name})
    fit = l0glm("y ~ .", data)
    assert fit.selected == [name, "g"]
    assert_allclose(fit.params, l0glm("y ~ .", DATA).params)
    assert_allclose(fit.predict(data), fit.fittedvalues)
    assert "<b>$" not in fit.summary().as_html()


def test_other_dtypes_give_the_same_fit_and_are_not_changed():
    data = DATA.convert_dtypes()
    before = data.copy()
    assert_allclose(l0glm("y ~ .", data).params, l0glm("y ~ .", DATA).params)
    assert_frame_equal(data, before)


def test_constant_empty_and_duplicated_columns():
    data = DATA.assign(one=1.0, same="x", none=np.nan, twin=DATA.a, rare=DATA.index == 0)
    with pytest.warns(DataWarning, match="'none' has no values"):
        fit = l0glm("y ~ .", data, criterion="cv")
    assert fit.nobs == 120
    assert len({"a", "twin"} & set(fit.selected)) == 1
    assert not {"one", "same", "none"} & set(fit.selected)


@pytest.mark.parametrize("change", [{"a": DATA.a * 1e-12}, {"a": DATA.a + 1e9}, {"y": DATA.y * 1e12}])
def test_units_do_not_matter(change):
    assert l0glm("y ~ .", DATA.assign(**change)).selected == ["a", "g"]


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_l0fit_names_a_non_finite_column(value):
    X = NUMBERS[["a", "b"]].assign(b=DATA.b.where(DATA.index != 4, value))
    with pytest.raises(ValueError, match=r"'b'.*row 4"):
        l0fit(X, DATA.y)


def test_missing_rows_take_their_fold_labels_along():
    data = DATA.assign(a=DATA.a.where(DATA.index > 2)).sample(frac=1, random_state=0)
    folds = pd.Series(np.arange(120) // 30)
    with pytest.warns(DataWarning, match="3 of 120"):
        fit = l0glm("y ~ .", data, weights="k", criterion=CV(folds=folds))
    clean = l0glm("y ~ .", DATA[3:], weights="k", criterion=CV(folds=folds[3:].to_numpy()))
    assert_allclose(fit.path.criterion, clean.path.criterion)


def test_a_hold_out_table_is_a_hold_out_pair():
    train, test = NUMBERS[:80], NUMBERS[80:]
    by_formula = l0glm("y ~ .", train, criterion=Holdout(test))
    by_arrays = l0fit(train.drop(columns="y"), train.y, criterion=Holdout((test.drop(columns="y"), test.y)))
    assert_allclose(by_formula.path.criterion, by_arrays.path.criterion)


@pytest.mark.parametrize("labels", [(0, 1), (-1, 1), (1, 2), (False, True), ("no", "yes")])
def test_two_classes(labels):
    event = DATA.a + np.random.default_rng(1).normal(size=120) > 0
    data = DATA.assign(y=np.where(event, labels[1], labels[0]))
    fit = l0glm("y ~ .", data, "binomial", size=1)
    assert fit.params["a"] > 0
    assert set(fit.predict(data, which="class")) == set(labels)


@pytest.mark.parametrize(
    ("formula", "family"), [("I(k > 0) ~ a", "binomial"), ("g ~ a", "binomial"), ("I(-k) ~ a", "poisson")]
)
def test_responses_that_cannot_be_fitted(formula, family):
    with pytest.raises(ValueError, match="response"):
        l0glm(formula, DATA, family)


def test_constant_and_perfect_responses_and_huge_counts():
    assert l0glm("y ~ .", DATA.assign(y=3.0)).selected == []
    assert l0glm("y ~ .", DATA.assign(y=2 * DATA.b)).selected == ["b"]
    counts = np.random.default_rng(0).poisson(np.exp(18 + DATA.a))
    assert_allclose(l0glm("y ~ .", DATA.assign(y=counts), "poisson", size=1).params, [18, 1], atol=1e-3)


def test_weights_are_repeated_rows():
    weights = np.arange(120) % 4
    fit, repeated = (
        l0glm("y ~ .", DATA, weights=weights),
        l0glm("y ~ .", DATA.loc[DATA.index.repeat(weights)]),
    )
    assert_allclose([fit.params, fit.bse], [repeated.params, repeated.bse])


def test_sizes_at_the_edges():
    assert l0glm("y ~ a", DATA).selected == ["a"]
    assert_allclose(l0glm("y ~ 1", DATA).params, DATA.y.mean())
    assert [l0glm("y ~ .", DATA, size=size).size for size in (0, 5)] == [0, 5]
    with pytest.raises(ValueError, match="size"):
        l0glm("y ~ .", DATA, size=6)


def test_prediction():
    fit = l0glm("y ~ . - g + factor(code) - code", DATA.assign(code=DATA.index % 3))
    assert fit.selected == ["a", "factor(code)"]
    new = pd.DataFrame({"code": [1, 2, 0], "extra": "text", "a": [DATA.a[1], np.nan, DATA.a[3]]}, list("xyx"))
    predicted = fit.predict(new)
    assert list(predicted.index) == list("xyx")
    assert_allclose(predicted, [fit.fittedvalues[1], np.nan, fit.fittedvalues[3]])
    assert_allclose(fit.predict(new[:1]), fit.fittedvalues[1])
    with pytest.raises(ValueError, match="level 7"):
        fit.predict(new.assign(code=7))


def test_a_factor_of_many_levels():
    rng = np.random.default_rng(0)
    data = table(2000).assign(site=np.arange(2000) % 100)
    data["y"] += rng.normal(size=100)[data.site]
    fit = l0glm("y ~ a + b + g + C(site)", data)
    assert fit.selected == ["a", "g", "C(site)"]
    assert_allclose(
        fit.params, smf.ols("y ~ a + g + C(site)", data).fit().params[fit.params.index], atol=1e-6
    )
    new = data[:2].assign(site=[0, np.nan])
    assert_allclose(fit.predict(new), [fit.fittedvalues[0], np.nan])


def test_complex_data():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 30)) + 1j * rng.normal(size=(50, 30)) + 1j
    y = 2 - 1j + X[:, 4] * 3j - X[:, 9] + 0.01 * rng.normal(size=50)
    fit = l0fit(X, y)
    assert fit.selected == ["x4", "x9"]
    assert_allclose([fit.intercept, fit.coef["x4"], fit.coef["x9"]], [2 - 1j, 3j, -1], atol=0.01)
    assert_allclose(fit.predict(X), y, atol=0.05)
