"""Branch and bound against brute force.

The default search usually finds the best subset by itself, so most tests start the tree from a worse one.
"""

import itertools
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from family_cases import CASES, draw
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from l0reg import CV, Auto, ConvergenceWarning, Exact, l0fit
from l0reg.datasets import simulate
from l0reg.paths import exact, subset
from l0reg.paths.sizes import SubsetSearch
from l0reg.solvers import workspace
from l0reg.solvers.active import Active

pytestmark = pytest.mark.filterwarnings(
    "error::l0reg.ConvergenceWarning", "ignore::l0reg.TuningWarning", "ignore::l0reg.SeparationWarning"
)


class FirstTerms(SubsetSearch):
    """A poor start."""

    def reach(self, sizes):
        for size, path in itertools.product(filter(None, sizes), self.paths):
            self.workspace.admit(np.arange(size))
            path.offer([Active(self.workspace, path.ridge).with_terms(np.arange(size)).fitted().snapshot()])


class RunnerUp(SubsetSearch):
    """The hardest start: every subset but the best is ruled out, so any bound that is too high shows."""

    def reach(self, sizes):
        self.workspace.admit_all()
        self.best = {}
        for size, path in itertools.product(filter(None, sizes), self.paths):
            fits = [
                Active(self.workspace, path.ridge).with_terms(np.array(terms)).fitted(True).snapshot()
                for terms in itertools.combinations(self.workspace.working.terms, size)
            ]
            if fits:
                self.best[path, size] = least = min(fit.score for fit in fits)
                worse = [fit for fit in fits if fit.score > least * (1 + 1e-6) + 1e-12] or fits
                path.offer([min(worse, key=lambda fit: fit.score)])


def fit_from(start, X, y, family="gaussian", **options):
    """The exact fit from this kind of start, and the last searches that were made."""
    searches = []

    def search(workspace, ridges, *_):
        searches.append(start(workspace, ridges))
        return searches[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subset, "_search", search)
        return l0fit(X, y, family, solver="exact", **options), searches


def assert_finds_the_best(X, y, family="gaussian", **options):
    for search in fit_from(RunnerUp, X, y, family, **options)[1]:
        for (path, size), least in search.best.items():
            assert path.fits[size].optimal
            assert path.fits[size].score == pytest.approx(least, rel=1e-7, abs=1e-12)


def correlated(rng, n, p):
    return 0.8 * rng.normal(size=(n, 2)) @ rng.normal(size=(2, p)) + 0.5 * rng.normal(size=(n, p))


def chosen(fit):
    return tuple(int(name[1:]) for name in fit.selected)


def least_squares(X, y, weights, ridge=0.0, n_free=1):
    """The objective of standardised columns, of which the first are not penalised."""
    root = np.sqrt(weights / weights.sum())[:, None]
    stacked = np.vstack([root * X, np.sqrt(ridge) * np.eye(X.shape[1])[n_free:]])
    target = np.zeros((len(stacked), y.size // len(y)))
    target[: len(y)] = root * y.reshape(len(y), -1)
    return np.square(target - stacked @ np.linalg.lstsq(stacked, target, rcond=1e-10)[0]).sum() / 2


def independent_deviance(case, X, y, fit):
    """Up to a constant, by statsmodels or SciPy."""
    family, full = CASES[case][0], sm.add_constant(X)
    y = np.asarray(y, None if case == "multinomial" else float)
    if case in ("gaussian", "responses"):
        return least_squares(full, y, np.ones(len(y)))
    if case == "multinomial":
        return -sm.MNLogit(y, full).fit(disp=False).llf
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
        gamma = sm.families.Gamma(sm.families.links.Log())
        family = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson(), "gamma": gamma}[
            family
        ]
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


def awkward_problem(seed, case):
    """Few rows, dependent columns, groups, weights and the rest, mixed at random."""
    rng = np.random.default_rng(seed)
    n, terms = rng.choice([14, 30, 90]), rng.integers(4, 10)
    groups = np.repeat(np.arange(terms), rng.choice([1, 1, 2, 3], terms) if rng.random() < 0.4 else 1)
    X = correlated(rng, n, len(groups))
    y = draw(case, rng, np.clip(X @ rng.normal(size=len(groups)) * rng.choice([0.05, 0.5]), -3, 3))
    for _ in range(rng.choice([0, 0, 1, 3])):
        target, *sources = rng.choice(len(groups), rng.integers(3, 5), replace=False)
        X[:, target] = X[:, sources].sum(axis=1) + rng.choice([0, 0, 1e-3]) * rng.normal(size=n)
    options = {
        "groups": groups,
        "ridge": [0.01, "auto", "auto", 1.0][rng.integers(4)],
        "weights": rng.integers(1, 4, n) if rng.random() < 0.3 else None,
        "standardize": bool(rng.random() < 0.8),
        "max_size": terms,
    }
    return X, y, CASES[case][0], options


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
    monkeypatch.setattr(exact, "_FEW_ENTRIES", 0)
    monkeypatch.setattr(workspace, "_FEWEST_ENTRIES", 0)
    fit, (search,) = fit_from(FirstTerms, data.X, data.y, family, size=1)
    assert (fit.selected, fit.optimal) == (["x170"], True)
    assert not search.workspace.complete
    with pytest.warns(ConvergenceWarning, match="too many columns"):
        assert not l0fit(data.X, data.y, family, size=2, solver="exact").optimal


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
    monkeypatch.setattr(exact.QuickProofs, "reach", lambda self, sizes: self.inner.reach(sizes))
    fit = l0fit(data.X, data.y, size=[2, 3, 4], criterion="bic")
    assert (fit.selected, fit.optimal) == (["x6", "x7"], True)
    assert fit.path["objective"].is_monotonic_decreasing


def test_searches_inside_one_limit_share_it(monkeypatch):
    data, clock = simulate(50, 8, 2), SimpleNamespace(monotonic=lambda: 1.0)
    monkeypatch.setattr(exact, "time", clock)
    with exact.one_time_limit():
        clock.monotonic = lambda: 100.0
        with pytest.warns(ConvergenceWarning, match="ran out of time"):
            assert not l0fit(data.X, data.y, size=3, solver="exact").optimal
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


def test_the_default_leaves_forward_paths_alone():
    data = simulate(80, 10, 5, correlation=0.9, coef=0.3)
    with_proofs, without = (
        l0fit(data.X, data.y, criterion="cv", solver=Auto(prove=on)) for on in (True, False)
    )
    pd.testing.assert_frame_equal(with_proofs.path.query("ridge > 0"), without.path.query("ridge > 0"))


def test_the_default_proves_nothing_on_a_path_that_is_all_forward_steps():
    data = simulate(20, 12, 3, correlation=0.9)
    with_proofs, without = (
        l0fit(data.X, data.y, criterion="cv", solver=Auto(prove=on)) for on in (True, False)
    )
    pd.testing.assert_frame_equal(with_proofs.path, without.path)
