"""Far values, odd units, rare levels and dominant terms change no answer."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from l0reg import CV, EBIC, PIC, l0fit, l0glm

pytestmark = pytest.mark.filterwarnings("ignore::l0reg.L0Warning")


@pytest.mark.parametrize("criterion", ["auto", "cv"])
@pytest.mark.parametrize("far", [9999, 1e7])
@pytest.mark.parametrize("p", [8, 400])
@pytest.mark.parametrize("family", ["binomial", "multinomial", "poisson", "cox"])
def test_one_far_value_hides_no_term(family, p, far, criterion):
    rng = np.random.default_rng(p)
    X = rng.normal(size=(300, p))
    eta = X[:, 0] - X[:, 1]
    if family == "cox":
        y = np.c_[rng.exponential(np.exp(-eta)), np.ones(300)]
        y[0, 0] = 0
    elif family == "poisson":
        y, far = np.r_[0, rng.poisson(np.exp(eta / 2))[1:]], -far
    else:
        cuts = [0] if family == "binomial" else [-1, 1]
        y = np.r_[len(cuts), np.digitize(1.5 * eta + rng.logistic(size=300), cuts)[1:]]
    X[0, 0] = far
    selected = l0fit(X, y, family, criterion=criterion).selected
    assert selected == ["x0", "x1"] if criterion == "auto" else selected[:2] == ["x0", "x1"]
    assert l0fit(X, y, family, size=2).selected == ["x0", "x1"]


@pytest.mark.parametrize("options", [{}, {"criterion": "cv"}, {"penalty": "l0"}], ids=str)
@pytest.mark.parametrize("p", [10, 500])
def test_an_automatic_ridge_ignores_the_units(p, options):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, p))
    y = 2 * X[:, 0] - X[:, 1] + rng.logistic(size=400) > 0
    plain = l0fit(X, y, "binomial", **options)
    X[:, 0] /= 1000
    assert l0fit(X, y, "binomial", standardize=False, **options).selected == plain.selected
    assert plain.selected[:2] == ["x0", "x1"]


def test_the_guard_hides_no_difference_of_near_twins():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 6))
    y = 2 * X[:, 1] + rng.logistic(size=400) > 0
    X[:, 1] = X[:, 0] + X[:, 1] / 50
    assert l0fit(X, y, "binomial", size=2).selected == ["x0", "x1"]


@pytest.mark.parametrize("keep", [None, ["g", "h"]])
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("ridge", [0, "auto"])
def test_a_level_that_a_fold_lacks_is_scored_whatever_its_name(ridge, ordered, keep):
    rng = np.random.default_rng(0)
    levels = ["a"] + ["b"] * 94 + ["c"] * 95 + [f"r{i}" for i in range(10)]
    data = pd.DataFrame({"g": levels, "h": rng.choice(list("uvw"), 200), "x": rng.normal(size=200)})
    data["y"] = data.x + (data.g == "c") - 10 * (data.g == "a") + rng.normal(size=200)
    paths = []
    for order in (np.unique(levels), rng.permutation(np.unique(levels))):
        table = data.assign(g=pd.Categorical(data.g, order, ordered))
        paths.append(l0glm("y ~ x + g + h", table, criterion=CV(), ridge=ridge, keep=keep).path)
    np.testing.assert_allclose(paths[0].criterion, paths[1].criterion, rtol=1e-7)


@pytest.mark.parametrize("criterion", ["aic", "bic", "hbic", "auto", EBIC(0.5), PIC()], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_each_size_has_the_subset_that_its_criterion_prefers(criterion, seed):
    rng, n = np.random.default_rng(seed), 90
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("xzw"))
    data["g"], data["h"] = rng.integers(6, size=n), rng.integers(3, size=n)
    data["y"] = 3 * data.x + 0.35 * data.z + 0.3 * data.g + 0.35 * data.h + rng.normal(size=n)
    data[["g", "h"]] = data[["g", "h"]].astype(str)
    rate = {"aic": 2, "hbic": np.log(np.log(n)) * np.log(5), PIC(): 2}.get(criterion, np.log(n))

    def value(terms):
        fit = smf.ols("y ~ " + " + ".join(terms), data).fit()
        rows = fit.df_resid if criterion == "auto" else n
        return rows * np.log(1 - fit.rsquared) + rate * fit.df_model

    path = l0glm("y ~ .", data, criterion=criterion).path
    for size in (2, 3, 4):
        assert set(path.selected[size]) == set(min(combinations("xzwgh", size), key=value))


@pytest.mark.parametrize("dominant", [1e6, 1e9, 1e11])
@pytest.mark.parametrize("shape", [(200, 30), (100, 2000), (5000, 20)], ids=str)
def test_a_dominant_term_hides_no_other(shape, dominant):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape)
    y = dominant * X[:, 0] + 2 * X[:, 1] + rng.normal(size=len(X))
    assert l0fit(X, y, size=2).selected == ["x0", "x1"]
    fit = l0fit(X, y)
    assert fit.selected == ["x0", "x1"]
    assert fit.deviance / len(X) == pytest.approx(1, abs=0.3)


def test_huge_counts_under_cross_validation():
    rng = np.random.default_rng(2)
    X = rng.standard_normal((100, 1000))
    y = rng.poisson(np.exp(np.minimum(2 * X[:, :10].sum(1), 20)))
    fit = l0fit(X, y, "poisson", size=range(15), criterion="cv")
    assert np.isfinite(fit.coef).all()
    assert fit.path["size"].max() == 14


def test_ebic_charges_for_the_screen_that_came_before():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(100, 10_000)), rng.normal(size=100)
    screened = X[:, np.argsort(-np.abs((y - y.mean()) @ X))[:50]]
    assert l0fit(screened, y, criterion=EBIC()).path.equals(l0fit(screened, y, criterion="ebic").path)
    assert l0fit(screened, y, criterion="ebic").size >= 3
    assert l0fit(screened, y, criterion=EBIC(candidates=10_000)).size == 0
    bic, ebic = (
        l0fit(screened, y, size=[1, 2], criterion=c).path.criterion for c in (EBIC(0), EBIC(0.5, 99))
    )
    np.testing.assert_allclose(ebic - bic, np.log([99, 99 * 98 / 2]))
    with pytest.raises(ValueError, match="cannot be less than the 50"):
        l0fit(screened, y, criterion=EBIC(candidates=49))
