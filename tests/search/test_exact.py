"""Branch and bound against brute force.

The default search usually finds the best subset by itself, so most tests start the tree from a worse one.
"""

import itertools
import time
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from family_cases import CASES, draw
from hypothesis import given, settings
from hypothesis import strategies as st
from proof_cases import (
    FirstTerms,
    assert_finds_the_best,
    awkward_problem,
    correlated,
    fit_from,
    least_squares,
)
from scipy.optimize import minimize
from statsmodels.miscmodels.ordinal_model import OrderedModel

from l0reg import CV, Auto, ConvergenceWarning, Exact, l0fit
from l0reg.datasets import simulate
from l0reg.search.subset import exact, proofs
from l0reg.search.subset import path as subset
from l0reg.solvers.state import workspace

pytestmark = pytest.mark.filterwarnings(
    "error::l0reg.ConvergenceWarning", "ignore::l0reg.TuningWarning", "ignore::l0reg.SeparationWarning"
)


def chosen(fit):
    return tuple(int(name[1:]) for name in fit.selected)


def independent_deviance(case, X, y, fit):
    """Up to a constant, by statsmodels or SciPy."""
    family, full = CASES[case][0], sm.add_constant(X)
    y = np.asarray(y, None if case == "multinomial" else float)
    if case in ("gaussian", "responses"):
        return least_squares(full, y, np.ones(len(y)))
    if case == "multinomial":
        return -sm.MNLogit(y, full).fit(disp=False).llf
    if case == "ordinal":
        return -OrderedModel(y, X, distr="logit").fit(method="bfgs", gtol=1e-7, disp=False).llf
    if case == "delayed_cox":
        # statsmodels counts a row as at risk at its time of entry. The times are multiples of 1/4.
        return -sm.PHReg(y[:, 1], X, y[:, 2], entry=y[:, 0] + 0.1, ties="efron").fit().llf
    if case.endswith("cox"):
        return -sm.PHReg(y[:, 0], X, y[:, 1], ties="efron").fit().llf
    if case in ("huber", "squared_hinge"):

        def loss(b):
            if case == "huber":
                error = full @ b - y
                clipped = np.clip(error, -1.345 * fit.scale, 1.345 * fit.scale)
                return clipped @ (error - clipped / 2), clipped @ full
            gap = np.maximum(1 - y * (full @ b), 0)
            return gap @ gap / 2, -(gap * y) @ full

        return minimize(loss, np.zeros(full.shape[1]), jac=True).fun
    if case == "negbin":
        family = sm.families.NegativeBinomial(alpha=1 / fit.theta)
    elif isinstance(family, str):
        # A free dispersion scales the deviance of every subset alike.
        family = {
            "binomial": sm.families.Binomial(),
            "poisson": sm.families.Poisson(),
            "gamma": sm.families.Gamma(sm.families.links.Log()),
            "tweedie": sm.families.Tweedie(var_power=1.5),
        }[family.removeprefix("quasi")]
    return sm.GLM(y, full, family).fit().deviance


@pytest.mark.parametrize("case", CASES)
def test_equals_brute_force_by_statsmodels_or_scipy(case):
    rng = np.random.default_rng(1)
    X = correlated(rng, 60, 6)
    y = draw(case, rng, 0.4 * (X[:, 5] - X[:, 3] + X[:, 1]))
    fit, searches = fit_from(FirstTerms, X, y, CASES[case][0], size=[2, 4], ridge=0)
    family = searches[-1].workspace.problem.family
    for size in (2, 4):
        subsets = itertools.combinations(range(6), size)
        best = min(subsets, key=lambda terms: independent_deviance(case, X[:, terms], y, family))
        assert chosen(fit.at(size=size)) == best
        assert fit.at(size=size).optimal


@pytest.mark.parametrize("case", CASES)
def test_no_bound_hides_the_best_subset(case):
    rng = np.random.default_rng(2)
    X = correlated(rng, 80, 10)
    assert_finds_the_best(X, draw(case, rng, X @ rng.normal(size=10) / 6), CASES[case][0], max_size=10)


@pytest.mark.parametrize("ridge", [0, 0.3])
@pytest.mark.parametrize("n", [9, 60])
def test_weights_keep_ridge_and_two_responses_by_numpy(ridge, n):
    rng = np.random.default_rng(n)
    X, y, weights = correlated(rng, n, 11), rng.normal(size=(n, 2)), rng.integers(1, 4, n).astype(float)
    Z = X - np.average(X, 0, weights)
    Z = np.column_stack([Z / np.sqrt(np.average(Z**2, 0, weights)), np.ones(n)])
    fit, _ = fit_from(FirstTerms, X, y, size=range(1, 6), keep=[10], weights=weights, ridge=ridge)
    for size, objective in zip(fit.path["size"], fit.path["objective"], strict=True):
        subsets = itertools.combinations(range(10), size)
        least = min(least_squares(Z[:, [11, 10, *terms]], y, weights, ridge, 2) for terms in subsets)
        assert objective == pytest.approx(least, rel=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_groups_of_unequal_width_compare_by_bic(family):
    rng = np.random.default_rng(3)
    groups = np.repeat(np.arange(6), [5, 1, 3, 1, 2, 1])
    X = correlated(rng, 70, len(groups))
    y = draw(family, rng, 0.3 * (X[:, 5] - X[:, 9])).to_numpy()

    def bic(terms):
        model = sm.GLM(
            y, sm.add_constant(X[:, np.isin(groups, terms)]), getattr(sm.families, family.title())()
        )
        return model.fit().bic_llf

    fit, _ = fit_from(FirstTerms, X, y, family, groups=groups, size=[1, 3, 5])
    for size in (1, 3, 5):
        best = min(itertools.combinations(range(6), size), key=bic)
        assert chosen(fit.at(size=size)) == tuple(np.flatnonzero(np.isin(groups, best)))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from(["gaussian", "responses", "binomial", "gamma", "multinomial"]))
def test_awkward_problems(seed, case):
    X, y, family, options = awkward_problem(seed, case)
    assert_finds_the_best(X, y, family, **options)


@pytest.mark.parametrize("family", ["binomial", "squared_hinge"])
@pytest.mark.parametrize("ridge", [0, "auto"])
def test_separated_classes(family, ridge):
    rng = np.random.default_rng(4)
    X = correlated(rng, 40, 9)
    assert_finds_the_best(X, X[:, 2] - X[:, 5] + X[:, 7] > 0, family, max_size=9, ridge=ridge)


def test_noise_far_below_the_signal():
    rng = np.random.default_rng(5)
    X = correlated(rng, 50, 10)
    noise = rng.normal(size=50)
    fit, _ = fit_from(FirstTerms, X, 1e7 * (X[:, 8] - X[:, 9]) + noise, size=5)
    full = sm.add_constant(X, prepend=False)
    subsets = [(*terms, 8, 9) for terms in itertools.combinations(range(8), 3)]
    assert chosen(fit) == min(
        subsets, key=lambda terms: least_squares(full[:, [*terms, 10]], noise, np.ones(50))
    )


def test_every_fold_and_ridge_is_proved():
    data = simulate(60, 8, 3, correlation=0.9, coef=0.3)
    assert_finds_the_best(data.X, data.y, criterion=CV(folds=3), max_size=6)


def test_a_pair_among_more_columns_than_rows():
    rng = np.random.default_rng(6)
    X = rng.normal(size=(40, 600))
    X[:, 411] = X[:, 77] + 0.01 * rng.normal(size=40)
    fit = l0fit(X, X[:, 411] - X[:, 77] + 1e-4 * rng.normal(size=40), size=2, solver="exact")
    assert (fit.selected, fit.optimal) == (["x77", "x411"], True)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_one_term_is_proved_without_holding_the_design(family, monkeypatch):
    data = simulate(50, 200, 1, family, positions=[170], coef=4.0)
    monkeypatch.setattr(proofs, "MAX_ENTRIES", 0)
    monkeypatch.setattr(workspace, "_MIN_ENTRIES", 0)
    fit, (search,) = fit_from(FirstTerms, data.X, data.y, family, size=1)
    assert (fit.selected, fit.optimal) == (["x170"], True)
    assert not search.workspace.complete


def test_a_problem_too_large_for_any_bound_returns_its_gap(monkeypatch):
    data = simulate(50, 200, 1)
    monkeypatch.setattr(proofs, "MAX_ENTRIES", 0)
    with pytest.warns(ConvergenceWarning, match="too many columns"):
        fit = l0fit(data.X, data.y, size=2, solver="exact")
    assert (fit.optimal, fit.gap) == (False, 1)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("seconds", [0, 0.2])
def test_a_hopeless_search_returns_the_best_so_far(family, seconds):
    data = simulate(100, 400, 10, family, coef=0.3)
    with pytest.warns(ConvergenceWarning, match="ran out of time") as caught:
        fit = l0fit(data.X, data.y, family, size=8, solver=Exact(time_limit=seconds))
    assert sum(w.category is ConvergenceWarning for w in caught) == 1
    assert not fit.optimal
    assert fit.path["objective"].item() <= l0fit(data.X, data.y, family, size=8).path["objective"].item()


def test_a_path_does_not_rise_after_one_size_is_improved(monkeypatch):
    data = simulate(100, 8, 2, positions=[6, 7])
    monkeypatch.setattr(subset, "_search", lambda workspace, ridges, *_: FirstTerms(workspace, ridges))
    monkeypatch.setattr(proofs.ProvingSearch, "prove_path", lambda *_: None)
    fit = l0fit(data.X, data.y, size=[2, 3, 4], criterion="bic")
    assert (fit.selected, fit.optimal) == (["x6", "x7"], True)
    assert fit.path["objective"].is_monotonic_decreasing


def test_the_rounds_of_one_call_share_its_time_limit(monkeypatch):
    data, clock, reach = simulate(50, 8, 2), [1.0], exact.ExactSearch.reach

    def reach_and_spend_the_time(search, sizes):
        reach(search, sizes)
        clock[0] += 100

    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(exact.ExactSearch, "reach", reach_and_spend_the_time)
    counts = np.random.default_rng(0).negative_binomial(1, 1 / (1 + np.exp(1 + data.X[:, 0])))
    with pytest.warns(ConvergenceWarning, match="ran out of time"):
        assert not l0fit(data.X, counts, "negbin", size=3, solver="exact").optimal
    assert l0fit(data.X, data.y, size=3, solver="exact").optimal


@pytest.mark.parametrize("case", CASES)
def test_the_default_proves_fifteen_columns(case):
    rng = np.random.default_rng(7)
    X = correlated(rng, 200, 15)
    y = draw(case, rng, 0.5 * (X[:, 0] - X[:, 7]))
    assert l0fit(X, y, CASES[case][0], size=6).optimal
    assert not l0fit(X, y, CASES[case][0], size=6, solver=Auto(prove=False)).optimal


def test_the_default_proves_what_is_cheap_and_no_more():
    wide, tall = simulate(60, 3000, 4), simulate(300, 60, 4)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert l0fit(wide.X, wide.y, size=1).optimal
        assert not l0fit(wide.X, wide.y, size=4).optimal
        assert l0fit(tall.X, tall.y, size=59).optimal


def assert_same_fits(*paths):
    pd.testing.assert_frame_equal(*(path.drop(columns="gap") for path in paths))


def test_the_default_leaves_forward_paths_alone():
    data = simulate(80, 10, 5, correlation=0.9, coef=0.3)
    with_proofs, without = (
        l0fit(data.X, data.y, criterion="cv", solver=Auto(prove=on)) for on in (True, False)
    )
    assert_same_fits(with_proofs.path.query("ridge > 0"), without.path.query("ridge > 0"))


def test_the_default_changes_nothing_on_a_path_that_is_all_forward_steps():
    data = simulate(20, 12, 3, correlation=0.9)
    with_proofs, without = (
        l0fit(data.X, data.y, criterion="cv", solver=Auto(prove=on)).path.query("ridge > 0")
        for on in (True, False)
    )
    assert_same_fits(with_proofs, without)
