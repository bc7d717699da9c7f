"""What must not change a fit, and what it must equal, over the families, solvers and criteria."""

import math
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from family_cases import CASES, draw
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.miscmodels.ordinal_model import OrderedModel

from l0reg import CV, l0fit, l0glm

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::l0reg.L0Warning")

METHODS = [
    {},
    *({"solver": solver, "size": 2} for solver in ("auto", "sdarl", "slowkill", "iht", "exact")),
    {"penalty": "l0"},
    *({"penalty": "l0", "solver": s, "alpha": 0.03} for s in ("cd", "nspg", "nspgh", "vmnspg", "nspg+cd")),
    {"penalty": "lasso", "alpha": 0.05},
    {"penalty": "lasso", "solver": "ista", "alpha": 0.05},
    {"penalty": "mcp", "solver": "ag", "alpha": 0.1},
    {"penalty": "scad", "solver": "cd", "alpha": 0.1},
]
N, P = 90, 6


def over_methods(test):
    """Every method, each on a few families and data sets."""
    quick = settings(derandomize=True, deadline=None, max_examples=3, phases=[Phase.generate])
    drawn = quick(given(case=st.sampled_from(sorted(CASES)), seed=st.integers(0, 2**16))(test))
    return pytest.mark.parametrize("method", METHODS, ids=lambda m: "-".join(map(str, m.values())))(drawn)


def sample(case, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(N, P))).add_prefix("x")
    return rng, X, draw(case, rng, 0.9 * X["x1"].to_numpy() - 0.6 * X["x4"].to_numpy()), CASES[case][0]


def left_side(y, family):
    return "y" if y.ndim == 1 else f"{'Surv' if family == 'cox' else 'cbind'}({', '.join(y.columns)})"


def linear(fit, X):
    return np.asarray(fit.predict(X, which="linear"))


def assert_same_fit(fit, other):
    assert set(other.selected) == set(fit.selected)
    assert other.deviance == pytest.approx(fit.deviance, rel=1e-4)


@over_methods
def test_the_units_origin_and_order_of_columns_do_not_matter(method, case, seed):
    rng, X, y, family = sample(case, seed)
    scale = rng.choice([-1, 1], P) * 10.0 ** rng.integers(-12, 13, P)
    moved = ((X + rng.normal(scale=1e3, size=P)) * scale).iloc[:, rng.permutation(P)]
    fit, other = l0fit(X, y, family, **method), l0fit(moved, y, family, **method)
    assert_same_fit(fit, other)
    assert_allclose(other.coef.loc[X.columns].mul(scale, axis=0), fit.coef, atol=1e-3)


@over_methods
def test_the_order_of_rows_does_not_matter(method, case, seed):
    rng, X, y, family = sample(case, seed)
    order = rng.permutation(N)
    fit, other = l0fit(X, y, family, **method), l0fit(X.iloc[order], y.iloc[order], family, **method)
    assert_same_fit(fit, other)
    assert_allclose(linear(other, X), linear(fit, X), atol=1e-3)


@over_methods
def test_weights_are_repeated_rows(method, case, seed):
    rng, X, y, family = sample(case, seed)
    weights = rng.integers(0, 4, N)
    rows = np.repeat(np.arange(N), weights)
    fit = l0fit(X, y, family, weights=weights, **method)
    other = l0fit(*(part.iloc[rows].reset_index(drop=True) for part in (X, y)), family, **method)
    assert_same_fit(fit, other)
    assert_allclose(linear(other, X), linear(fit, X), atol=1e-3)


@over_methods
def test_the_entry_points_agree_and_leave_their_inputs_alone(method, case, seed):
    rng, X, y, family = sample(case, seed)
    table, weights = pd.concat([y, X], axis=1), rng.integers(1, 3, N).astype(float)
    matrix = np.asfortranarray(X) if seed % 2 else np.ascontiguousarray(X)
    inputs = table, matrix, y, weights
    copies = [part.copy() for part in inputs]
    fit = l0glm(f"{left_side(y, family)} ~ .", table, family, weights=weights, **method)
    other = l0fit(matrix, y, family, weights=weights, **method)
    assert other.selected == fit.selected
    assert_allclose(other.params, fit.params, atol=1e-6)
    assert_allclose(fit.predict(table), fit.fittedvalues, atol=1e-10)
    assert_allclose(other.predict(matrix), other.fittedvalues, atol=1e-10)
    for part, copy in zip(inputs, copies, strict=True):
        assert_array_equal(part, copy)


# The rest is on an ordinary table: skewed, tied and outlying columns, and factors with a rare level.

CRITERIA = ["auto", "aic", "bic", "ebic", "hbic", "pic", "cv"]
ROWS, SEED = 150, 0


@cache
def ordinary(case):
    """The predictors, the response, and each row's fold."""
    rng = np.random.default_rng([SEED, *case.encode()])
    X = pd.DataFrame(
        {
            "skewed": rng.lognormal(0, 2, ROWS),
            "tied": rng.poisson(1.5, ROWS),
            "outlying": np.append(300, rng.standard_t(3, ROWS - 1)),
            "g": np.append(["a"] * 4, rng.choice(list("bcd"), ROWS - 4)),
            "h": rng.choice(list("uvw"), ROWS, p=[0.6, 0.3, 0.1]),
        }
    )
    eta = 0.4 * np.tanh(X.skewed / 2) - 0.35 * X.tied + 0.7 * (X.g == "c") + 0.3 * (X.h == "v")
    # The reference level of g is all in one fold, so that one fit lacks it.
    return X, draw(case, rng, eta.to_numpy()), np.append([0] * 4, rng.integers(0, 3, ROWS - 4))


def fit_table(case, criterion, X, y, folds, terms=".", **options):
    family, criterion = CASES[case][0], CV(folds) if criterion == "cv" else criterion
    table = pd.concat([y, X], axis=1).reset_index(drop=True)
    return l0glm(f"{left_side(y, family)} ~ {terms}", table, family, criterion=criterion, n_jobs=1, **options)


def assert_same_choice(fit, other):
    assert_same_fit(fit, other)
    assert other.ridge == pytest.approx(fit.ridge)
    assert other.path.criterion.min() == pytest.approx(fit.path.criterion.min(), rel=1e-4, abs=1e-3)


def rearranged(X, y, folds):
    rng = np.random.default_rng(SEED)
    moved = X.assign(
        skewed=-1e6 * X.skewed,
        tied=X.tied + 2000,
        outlying=1e-7 * X.outlying + 1,
        g=X.g.replace({"a": "z", "c": "<25"}),
        h=pd.Categorical(X.h, list("wxuv")),
    )
    rows, columns = rng.permutation(len(X)), rng.permutation(X.shape[1])
    return moved.iloc[rows, columns], y.iloc[rows], folds[rows]


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("case", CASES)
def test_counts_are_rows_and_names_order_and_units_do_not_matter(case, criterion):
    (X, y, folds), counts = ordinary(case), np.random.default_rng(SEED).choice([0, 1, 1, 1, 3], ROWS)
    rows = np.repeat(np.arange(ROWS), counts)
    long = X.iloc[rows].reset_index(drop=True), y.iloc[rows].reset_index(drop=True), folds[rows]
    fit = fit_table(case, criterion, *long)
    assert_same_choice(fit, fit_table(case, criterion, X, y, folds, weights=counts))
    assert_same_choice(fit, fit_table(case, criterion, *rearranged(*long)))


@pytest.mark.parametrize("case", CASES)
def test_nor_do_they_for_interactions_beside_their_margins(case):
    """Without its margins an interaction depends on the coding, as it does in R."""
    X, _, folds = ordinary(case)
    data = X, draw(case, np.random.default_rng(SEED), (0.7 * (X.tied - 1) * (X.h == "v")).to_numpy()), folds
    options = {"terms": "tied * h + skewed + g", "hierarchy": True}
    # Where a cell separates, the criterion on the path still holds a trace of the slight ridge.
    assert_same_fit(*(fit_table(case, "aic", *own, **options) for own in (data, rearranged(*data))))


GLMS = {
    **dict.fromkeys(["binomial", "trials", "quasibinomial"], sm.families.Binomial()),
    **dict.fromkeys(["poisson", "quasipoisson"], sm.families.Poisson()),
    **{case: CASES[case][0] for case in ("probit", "cloglog", "fixed_negbin")},
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "tweedie": sm.families.Tweedie(var_power=1.5),
}
#: Their criteria rest on a dispersion that is learned, so only the subsets of one shape can be compared.
DISPERSED = ["gamma", "tweedie", "quasipoisson", "quasibinomial"]


def misfit_by_statsmodels(case, y, x):
    """-2 log-likelihood up to a constant, or the deviance."""
    z = np.column_stack([np.ones(ROWS), x])
    if case in GLMS:
        return sm.GLM(y, z, GLMS[case]).fit(maxiter=30).deviance
    if case in ("gaussian", "responses"):
        return y.size * math.log(np.square(y - z @ np.linalg.lstsq(z, y, rcond=None)[0]).sum())
    if case == "ordinal":
        model = OrderedModel(y, x if x.size else None, distr="logit")
    elif case.endswith("cox"):
        start = y[:, 0] + 1e-9 if y.shape[1] == 3 else None
        model = sm.PHReg(y[:, -2], x if x.size else z, y[:, -1], start, ties="efron")
        return -2 * (model.fit(method="bfgs").llf if x.size else model.loglike(np.zeros(1)))
    else:
        model = sm.MNLogit(y, z) if case == "multinomial" else sm.NegativeBinomial(y, z)
    return -2 * model.fit(method="bfgs", maxiter=500, disp=False, skip_hessian=True).llf


def every_subset(case, terms):
    """The misfit and the number of columns of each."""
    X, y, _ = ordinary(case)
    y = y.to_numpy() if case == "multinomial" else y.to_numpy(float)
    found = {}
    for subset in (some for size in range(len(terms) + 1) for some in combinations(terms, size)):
        x = (
            pd.get_dummies(X[list(subset)], drop_first=True).to_numpy(float)
            if subset
            else np.empty((ROWS, 0))
        )
        found[subset] = misfit_by_statsmodels(case, y, (x - x.mean(axis=0)) / x.std(axis=0)), x.shape[1]
    return found


@pytest.mark.filterwarnings("ignore:::statsmodels", "ignore:::scipy", "ignore:::numpy")
@pytest.mark.parametrize("case", [case for case in CASES if case not in ("huber", "squared_hinge")])
def test_the_choice_equals_brute_force(case):
    slow = case.endswith("cox") or case == "ordinal"  # in statsmodels
    terms = ("skewed", "tied", "g", "h")[: 3 if slow else 4]
    (X, y, folds), subsets, p = ordinary(case), every_subset(case, terms), len(terms)
    n = y["event"].sum() if case.endswith("cox") else ROWS
    m = 2 if case in ("responses", "multinomial") else 1
    pic = 2 if case in ("gaussian", "responses") else 2.4
    charges = {
        "aic": lambda size, df: 2 * df,
        "bic": lambda size, df: math.log(n) * df,
        "ebic": lambda size, df: math.log(n) * df + 2 * math.log(math.comb(p, size)),
        "hbic": lambda size, df: math.log(math.log(n)) * math.log(p) * df,
        "pic": lambda size, df: pic * (df + size * math.log(math.e * p / max(size, 1))),
    }
    for criterion, charge in charges.items():
        chosen = tuple(fit_table(case, criterion, X[list(terms)], y, folds).selected)
        values = {
            subset: misfit + charge(len(subset), m * width)
            for subset, (misfit, width) in subsets.items()
            if case not in DISPERSED or (len(subset), width) == (len(chosen), subsets[chosen][1])
        }
        assert values[chosen] <= min(values.values()) + 0.01, criterion
