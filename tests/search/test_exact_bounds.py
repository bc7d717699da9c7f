"""The bounds from strong convexity, and the gap, against brute force."""

import itertools
import math
import warnings

import numpy as np
import pytest
from family_cases import CASES, draw
from hypothesis import given, settings
from hypothesis import strategies as st
from proof_cases import FirstTerms, RunnerUp, awkward_problem, correlated, fit_from, least_squares
from scipy.optimize import lsq_linear

from l0reg import ConvergenceWarning, Exact, l0fit
from l0reg.datasets import simulate
from l0reg.search.subset import exact, proofs
from l0reg.solvers.exact.best_first import BestFirstTree, Hessians
from l0reg.solvers.exact.convexity import bounds_by_gradient, moduli_of_loss, tangent

pytestmark = pytest.mark.filterwarnings(
    "error::l0reg.ConvergenceWarning", "ignore::l0reg.TuningWarning", "ignore::l0reg.SeparationWarning"
)


def check_every_stop(X, y, family, **options):
    """Grow a tree from the second best subset, a node at a time. Returns how many trees there were."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exact.ExactSearch, "_prove", lambda *_: None)
        search = fit_from(RunnerUp, X, y, family, **options)[1][-1]
    workspace, count = search.workspace, 0
    moduli = moduli_of_loss(workspace, np.flatnonzero(workspace.usable), [])
    for (path, size), least in search.best.items():
        most = least * (1 + 1e-9) + 1e-13
        if path.ridge:
            assert bounds_by_gradient(workspace, [tangent(workspace, path.fits[size])])[size] <= most
        if path.ridge or moduli.any():
            tree, count = BestFirstTree(workspace, path.fits[size], moduli, []), count + 1
            while not tree.finished:
                tree.search(math.inf, tree.n_nodes + 1)
                assert tree.lower_bound <= most
            assert tree.best.score == pytest.approx(least, rel=1e-7, abs=1e-12)
            assert tree.lower_bound == tree.best.score
    return count


@pytest.mark.parametrize("case", CASES)
def test_no_bound_is_above_the_best_subset(case):
    rng = np.random.default_rng(2)
    X = correlated(rng, 80, 9)
    y = draw(case, rng, X @ rng.normal(size=9) / 6)
    assert check_every_stop(X, y, CASES[case][0], size=[2, 4], ridge=0.03, keep=[0]) == 2


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from(["gaussian", "responses", "binomial", "gamma", "multinomial"]))
def test_awkward_and_ill_scaled_problems(seed, case):
    X, y, family, options = awkward_problem(seed, case)
    rng = np.random.default_rng(seed)
    X = (X + rng.choice([0, 1e4], X.shape[1])) * rng.choice([1e-3, 1, 1, 30], X.shape[1])
    check_every_stop(X, y, family, **{**options, "max_size": 4})


@pytest.fixture
def relaxation_alone(monkeypatch):
    monkeypatch.setattr(exact.ExactSearch, "_enumerate", lambda *_: None)


@pytest.mark.usefixtures("relaxation_alone")
@pytest.mark.parametrize(("n", "ridge"), [(9, 0.3), (60, 0), (60, 0.01)])
def test_weights_and_a_correlated_kept_column_by_numpy(n, ridge):
    rng = np.random.default_rng(n)
    X, weights = correlated(rng, n, 11), rng.integers(1, 4, n).astype(float)
    X[:, 10] = X[:, 4] + 0.1 * rng.normal(size=n)
    y = X[:, 4] - X[:, 10] + X[:, 7] + 0.1 * rng.normal(size=n)
    Z = X - np.average(X, 0, weights)
    Z = np.column_stack([Z / np.sqrt(np.average(Z**2, 0, weights)), np.ones(n)])
    fit, _ = fit_from(FirstTerms, X, y, size=3, keep=[10], weights=weights, ridge=ridge)
    subsets = itertools.combinations(range(10), 3)
    least = min(least_squares(Z[:, [11, 10, *terms]], y, weights, ridge, 2) for terms in subsets)
    assert (fit.optimal, fit.gap) == (True, 0)
    assert fit.path["objective"].item() == pytest.approx(least, rel=1e-9)


@pytest.mark.parametrize("enumerates", [True, False])
@pytest.mark.parametrize("size", [1, 4])
def test_a_coefficient_of_a_billion(enumerates, size, request):
    if not enumerates:
        request.getfixturevalue("relaxation_alone")
    rng = np.random.default_rng(5)
    X = correlated(rng, 50, 10)
    rest = 0.3 * X[:, 6] + rng.normal(size=50)
    fit, _ = fit_from(FirstTerms, X, 1e9 * X[:, 9] + rest, size=size)
    full = np.column_stack([X, np.ones(50)])
    subsets = [(*terms, 9) for terms in itertools.combinations(range(9), size - 1)]
    best = min(subsets, key=lambda terms: least_squares(full[:, [*terms, 10]], rest, np.ones(50)))
    assert (fit.selected, fit.optimal) == ([f"x{j}" for j in best], True)


@pytest.mark.parametrize("enumerates", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_bounds_on_the_coefficients_by_scipy(enumerates, seed, request):
    if not enumerates:
        request.getfixturevalue("relaxation_alone")
    rng = np.random.default_rng(seed)
    X = correlated(rng, 40, 9)
    y = X @ rng.normal(0.3, 1, 9) + rng.normal(size=40)
    high, keep = [np.inf, 0.7][seed % 2], [7, 8] if seed > 1 else []
    fit = l0fit(X, y, size=range(1, 7), bounds=(0, high), keep=keep, solver="exact")
    X, y = X - X.mean(axis=0), y - y.mean()
    for size, objective, gap in fit.path[["size", "objective", "gap"]].itertuples(index=False):
        subsets = itertools.combinations(range(9 - len(keep)), size)
        least = min(lsq_linear(X[:, [*terms, *keep]], y, (0, high), "bvls").cost for terms in subsets)
        assert gap == 0
        assert objective == pytest.approx(least / 40, rel=1e-8)


@pytest.mark.parametrize(
    ("n", "p", "family", "ridge"),
    [(600, 200, "gaussian", 0), (300, 2000, "gaussian", 0.2), (800, 1000, "binomial", 0.05)],
)
def test_hundreds_of_columns_are_proved(n, p, family, ridge):
    data = simulate(n, p, 5, family, correlation=0.5)
    fit = l0fit(data.X, data.y, family, size=5, ridge=ridge, solver="exact")
    assert (fit.optimal, fit.gap) == (True, 0)
    assert fit.selected == [f"x{j}" for j in np.flatnonzero(data.coef)]


def test_the_default_proves_by_the_gradient_where_that_is_enough():
    data = simulate(300, 3000, 5)
    fit = l0fit(data.X, data.y, max_size=8, ridge=1.0)
    assert fit.at(size=5).optimal
    assert l0fit(data.X, data.y, size=5, ridge=1.0).gap == 0
    unproved = l0fit(data.X, data.y, size=5, ridge=1e-3)
    assert not unproved.optimal
    assert math.isnan(unproved.gap)


@pytest.mark.parametrize("ridge", [0, 0.05])
@pytest.mark.parametrize("seconds", [0, 1e-3, 0.01])
def test_a_gap_cut_short_covers_the_best_subset(ridge, seconds):
    data = simulate(60, 45, 8, correlation=0.9, coef=0.2)
    best = l0fit(data.X, data.y, size=8, ridge=ridge, solver="exact")
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit, _ = fit_from(FirstTerms, data.X, data.y, size=8, ridge=ridge, solver=Exact(seconds))
    assert best.optimal
    assert 0 <= fit.gap <= 1
    assert fit.path["objective"].item() * (1 - fit.gap) <= best.path["objective"].item() * (1 + 1e-9)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_an_enumeration_cut_short_is_bounded_by_the_full_model(family, monkeypatch):
    data = simulate(300, 60, 20, family, coef=0.05)
    enumerate_subsets = proofs.enumerate_subsets
    monkeypatch.setattr(proofs, "enumerate_subsets", lambda *a: enumerate_subsets(*a[:3], 1e7, a[4]))
    monkeypatch.setattr(exact.ExactSearch, "_tree", lambda *_: None)
    with pytest.warns(ConvergenceWarning, match="`gap` says"):
        fit, _ = fit_from(FirstTerms, data.X, data.y, family, size=15)
    full = l0fit(data.X, data.y, family, size=60).path["objective"].item()
    assert fit.path["objective"].item() * (1 - fit.gap) == pytest.approx(full, rel=0.05)


@pytest.mark.parametrize("case", ["gaussian", "responses"])
def test_a_hessian_made_of_the_last_one_equals_a_fresh_one(case):
    rng = np.random.default_rng(8)
    X, groups = correlated(rng, 50, 10), [0, 0, 1, 2, 2, 2, 3, 4, 5, 6]
    options = {"groups": groups, "keep": [9], "weights": rng.integers(1, 4, 50), "size": 2}
    workspace = fit_from(RunnerUp, X, draw(case, rng, X[:, 0]), **options)[1][-1].workspace
    hessians, working, loss = Hessians(workspace), workspace.working, workspace.loss
    eta = rng.normal(size=(loss.m, loss.n))
    for terms in map(np.array, ([2, 0], [0, 4, 2, 1], [5, 1], [5, 1])):
        columns = working.columns[working.columns_of(working.places(terms))]
        np.testing.assert_allclose(
            hessians.at(eta, terms, columns), loss.hessian_at(eta, columns), atol=1e-13
        )
