"""Every converged fit of a penalty meets its own optimality condition."""

from itertools import pairwise

import numpy as np
import pytest
import statsmodels.api as sm
from family_cases import CASES, draw
from hypothesis import given, settings
from hypothesis import strategies as st
from logistic import logistic_regression
from penalised_checks import Point, cost, linear, toeplitz
from sklearn.linear_model import ElasticNet, MultiTaskLasso

from l0reg import CD, L0, NSPG, l0fit
from l0reg.solvers.state import workspace

pytestmark = pytest.mark.filterwarnings("ignore::l0reg.TuningWarning", "ignore::l0reg.DataWarning")
GROUPS = [0, 0, 0, 1, 1, *range(2, 9)]


def problem(case, n=90, p=12, seed=0):
    rng = np.random.default_rng(seed)
    X = toeplitz(rng, n, p, 0.5)
    y = draw(case, rng, 0.7 * X[:, 0] - 0.6 * X[:, 4] + 0.5 * X[:, 7])
    return X * rng.uniform(0.5, 3, p) + 1, y, CASES[case][0], rng


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.integers(-40, 40).map(lambda tenths: tenths / 10),
    st.floats(0.02, 3),
    st.floats(0.01, 1),
    st.floats(0.1, 3),
    st.floats(0.1, 20),
)
def test_one_coefficient_is_the_global_minimum_even_where_that_is_not_convex(u, v, alpha, factor, high):
    x, t = np.sqrt(v) * np.array([1.0, -1, 1, -1]), np.linspace(-high / 2, high, 3001)
    options = {"alpha": alpha, "penalty_factor": [factor], "bounds": (-high / 2, high), "standardize": False}
    for penalty in ("lasso", "mcp", "scad", "l0"):
        fit = l0fit(x[:, None], u / v * x, penalty=penalty, solver="cd", **options)
        b = np.append(t.round(12), fit.coef)
        paid = alpha * factor * (b != 0) if penalty == "l0" else cost(penalty, np.abs(b), alpha * factor)
        objective = v * (b - u / v) ** 2 / 2 + paid
        assert fit.path["objective"][0] == pytest.approx(objective[-1])
        # A concave penalty leaves a term at zero for as long as that is a local minimum.
        if fit.size or penalty in ("lasso", "l0"):
            assert objective[-1] <= objective.min() + 1e-9


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("penalty", "solver"),
    [("lasso", "auto"), ("mcp", "auto"), ("scad", "cd"), ("mcp", "ag"), ("scad", "ista")],
)
def test_shrinking_fits_are_stationary(case, penalty, solver):
    X, y, family, rng = problem(case)
    extras = {"groups": GROUPS, "weights": rng.integers(0, 4, len(X)), "ridge": 0.01}
    for options in ({}, extras):
        fit = l0fit(X, y, family, penalty=penalty, solver=solver, alpha=[0.3, 0.1, 0.05, 0.01], **options)
        points = Point.along(fit, X)
        assert len(points) == 4
        assert max(point.violation(penalty) for point in points) < 1e-6
        assert [point.objective(penalty) for point in points] == pytest.approx(list(fit.path["objective"]))


@pytest.mark.parametrize("case", ["gaussian", "responses", "binomial", "poisson", "multinomial", "cox"])
@pytest.mark.parametrize("penalty", ["lasso", "mcp", "scad"])
def test_screening_misses_no_column(case, penalty):
    X, y, family, rng = problem(case, 120, 700)
    options = {"keep": [3], "standardize": False, "offset": rng.normal(0, 0.1, 120)}
    options = options if case in ("gaussian", "poisson") else {}
    fit = l0fit(X, y, family, penalty=penalty, max_size=12, **options)
    points = [
        Point(fit, model, X, not options) for model in fit._source.selection.models[::4] if model.converged
    ]
    assert len(points) >= 2
    assert max(point.violation(penalty) for point in points) < 1e-6


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.integers(0, 10**6),
    st.integers(5, 40),
    st.integers(1, 60),
    st.sampled_from(["lasso", "mcp", "scad"]),
    st.booleans(),
    st.floats(1e-4, 1),
)
def test_any_shape_is_stationary(seed, n, p, penalty, intercept, alpha):
    rng = np.random.default_rng(seed)
    X = toeplitz(rng, n, p, 0.9)
    fit = l0fit(X, X[:, 0] + rng.normal(size=n), penalty=penalty, alpha=alpha, intercept=intercept)
    (point,) = Point.along(fit, X)
    assert point.violation(penalty) < 1e-6


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("solver", ["auto", "cd", "nspg+cd"])
def test_l0_fits_are_coordinatewise_minima(case, solver):
    X, y, family, rng = problem(case)
    grouped = {"groups": GROUPS, "weights": rng.integers(0, 4, len(X))} if solver != "cd" else {}
    fit = l0fit(X, y, family, penalty="l0", solver=solver, max_size=4, **grouped)
    points = Point.along(fit, X)
    assert len(points) == len(fit.path) > 1
    assert max(point.best_gain() for point in points) < 1e-7
    assert max(point.violation("lasso", 0, support_only=True) for point in points) < 1e-6
    assert [point.objective("l0") for point in points] == pytest.approx(list(fit.path["objective"]))


@pytest.mark.parametrize("case", ["gaussian", "responses", "binomial", "poisson", "cox"])
@pytest.mark.parametrize("solver", [CD(exchanges=True), NSPG(exchanges=True), NSPG(cd=True, exchanges=True)])
@pytest.mark.parametrize("l1", [0, 0.02])
def test_no_exchange_helps_after_cpsi(case, solver, l1):
    X, y, family, _ = problem(case, 50, 12, seed=1)
    options = {"groups": GROUPS, "ridge": 0.05} if l1 else {}
    fit = l0fit(X, y, family, penalty=L0(l1), solver=solver, alpha=0.01, **options)
    (point,) = Point.along(fit, X)
    assert point.violation("lasso", l1, support_only=True) < 1e-6
    assert point.exchange_gain(l1) < 1e-7
    if isinstance(solver, CD) or solver.cd:  # NSPG alone promises nothing about additions
        assert point.best_gain(l1) < 1e-7


@pytest.mark.parametrize(("penalty", "solver"), [("l0", CD(exchanges=True)), ("l0", "auto"), ("mcp", "ag")])
def test_a_design_larger_than_the_working_set(monkeypatch, penalty, solver):
    monkeypatch.setattr(workspace, "_MIN_ENTRIES", 2**10)
    X, y, _ = linear(0, 60, 400, 6, rho=0.9)
    fit = l0fit(X, y, penalty=penalty, solver=solver, alpha=[0.5, 0.1] if penalty == "mcp" else [0.2, 0.03])
    points = Point.along(fit, X)
    assert len(points) == 2
    for point in points:
        assert (point.violation("mcp") if penalty == "mcp" else point.best_gain()) < 1e-7
        if isinstance(solver, CD):
            assert point.exchange_gain() < 1e-7


@pytest.mark.parametrize("solver", ["auto", "cd", "ag", "ista"])
@pytest.mark.parametrize("ridge", [0, 0.3])
def test_lasso_equals_scikit_learn(solver, ridge):
    X, y, _ = linear(1, 80, 200, 5)
    theirs = ElasticNet(alpha=0.1 + ridge, l1_ratio=0.1 / (0.1 + ridge), tol=1e-14, max_iter=10**5).fit(X, y)
    ours = l0fit(X, y, penalty="lasso", alpha=0.1, ridge=ridge, solver=solver)
    np.testing.assert_allclose(ours.coef, theirs.coef_, atol=1e-6)
    assert ours.intercept == pytest.approx(theirs.intercept_, abs=1e-6)


def test_logistic_and_multitask_lasso_equal_scikit_learn():
    X, y, _ = linear(2, 100, 20, 3, snr=1)
    logistic = logistic_regression(X, y > 0, 0.03, l1_ratio=1, tol=1e-12, max_iter=10**5)
    ours = l0fit(X, y > 0, "binomial", penalty="lasso", alpha=0.03)
    np.testing.assert_allclose(ours.coef, logistic.coef_[0], atol=1e-6)
    Y = np.column_stack([y, y[::-1], X[:, 1] - y])
    theirs = MultiTaskLasso(alpha=0.2, tol=1e-14).fit(X, Y)
    np.testing.assert_allclose(l0fit(X, Y, penalty="lasso", alpha=0.2).coef, theirs.coef_.T, atol=1e-6)


@pytest.mark.parametrize("solver", ["auto", "cd", "ag", "ista"])
def test_mcp_equals_plain_coordinate_descent_where_convex(solver):
    X, y, _ = linear(3, 400, 10, 3, rho=0.2, snr=0.5)
    assert np.linalg.eigvalsh(X.T @ X / 400)[0] > 1 / 3
    b = np.zeros(10)
    for j in list(range(10)) * 200:
        z = b[j] + X[:, j] @ (y - X @ b) / 400
        b[j] = z if abs(z) > 3 * 0.3 else np.sign(z) * max(abs(z) - 0.3, 0) / (1 - 1 / 3)
    np.testing.assert_allclose(l0fit(X, y, penalty="mcp", alpha=0.3, solver=solver).coef, b, atol=1e-7)


@pytest.mark.parametrize("family", [sm.families.Gaussian(), sm.families.Binomial(), sm.families.Poisson()])
@pytest.mark.parametrize(
    ("penalty", "solver"), [("l0", "auto"), ("l0", "nspg"), ("lasso", "cd"), ("mcp", "ag"), ("scad", "auto")]
)
def test_no_penalty_equals_statsmodels(family, penalty, solver):
    X, y, _, _ = problem(type(family).__name__.lower())
    ours = l0fit(X, y, family, penalty=penalty, solver=solver, alpha=0)
    theirs = sm.GLM(y, sm.add_constant(X), family).fit(tol=1e-13)
    np.testing.assert_allclose(ours.params, theirs.params, atol=1e-6)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-5)


@pytest.mark.parametrize("widths", [[1] * 8, [1, 5, 1, 2, 5, 1, 2]])
@pytest.mark.parametrize("seed", range(4))
def test_the_default_l0_fit_is_the_global_minimum_of_a_small_problem(widths, seed):
    groups = np.repeat(np.arange(len(widths)), widths)
    X, y, _ = linear(seed, 50, len(groups), 4, rho=0.7, snr=3)
    subsets = (np.arange(2 ** len(widths))[:, None] >> groups & 1).astype(bool)
    y -= y.mean()
    halves = [np.mean((y - X[:, s] @ np.linalg.lstsq(X[:, s], y, rcond=None)[0]) ** 2) / 2 for s in subsets]
    for alphas in (None, np.geomspace(1, 1e-3, 10)):
        path = l0fit(X, y, penalty="l0", groups=groups, alpha=alphas).path
        best = [min(halves + alpha * subsets.sum(axis=1)) for alpha in path["alpha"]]
        # Only subsets of one width are proved best; the search among wide terms is local.
        assert list(path["objective"]) == pytest.approx(best, rel=1e-9 if max(widths) == 1 else 0.01)


def test_the_default_with_a_lasso_is_no_worse_than_the_named_solver_or_the_truth():
    X, y, truth = linear(0, 80, 400, 8, rho=0.9, snr=50)
    options = {"penalty": L0(l1=0.002), "alpha": [0.3, 0.03]}
    ours = l0fit(X, y, **options).path["objective"]
    named = l0fit(X, y, solver=NSPG(cd=True, exchanges=True, path="decreasing"), **options).path["objective"]
    assert (ours <= named + 1e-12).all()
    assert ours[1] <= l0fit(X[:, truth], y, **options).path["objective"][1] + 1e-12


@pytest.mark.parametrize(("penalty", "solver"), [("l0", "nspg"), ("l0", "vmnspg"), ("mcp", "ag")])
def test_gradient_methods_cope_with_unlike_scales(penalty, solver):
    X, y, _ = linear(5, 60, 30, 3)
    X *= np.geomspace(1e-3, 1e3, 30)
    fit = l0fit(X, y, penalty=penalty, solver=solver, alpha=0.05, standardize=False)
    assert fit.converged
    if penalty == "l0":
        assert fit.selected == l0fit(X, y, penalty=penalty, solver=solver, alpha=0.05).selected
    else:
        assert Point.along(fit, X, False)[0].violation(penalty) < 1e-5


@pytest.mark.parametrize("case", ["gaussian", "binomial", "multinomial"])
def test_a_fine_path_whose_checks_are_interpolated_misses_no_column(case):
    X, y, family, rng = problem(case, 100, 900)
    options = (
        {"groups": np.arange(900) // 2, "weights": rng.integers(0, 3, 100)} if case == "binomial" else {}
    )
    fit = l0fit(X, y, family, penalty="lasso", alpha=np.geomspace(0.3, 0.04, 60), **options)
    assert max(Point(fit, model, X).violation("lasso") for model in fit._source.selection.models[5::9]) < 1e-8


@pytest.mark.parametrize("penalty", ["lasso", "mcp"])
def test_large_models_of_counts_are_stationary_on_a_stale_hessian(penalty):
    rng = np.random.default_rng(0)
    X = toeplitz(rng, 400, 1500, 0.5)
    y = rng.poisson(np.exp(X[:, ::150].sum(axis=1) / 4))
    alphas = np.geomspace(0.4, 0.04, 30)
    fit = l0fit(X, y, "poisson", penalty=penalty, alpha=alphas)
    points = Point.along(fit, X)
    assert len(points) == 30
    assert fit.path["size"].max() > 60
    assert max(point.violation(penalty) for point in points[2::3]) < 1e-6


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_path_of_wide_groups_converges_where_one_has_barely_entered(family):
    rng, groups = np.random.default_rng(0), np.arange(120) // 12
    X = toeplitz(rng, 600, 120, 0.9)[:, rng.permutation(120)]
    y = draw(family, rng, X @ rng.normal(0, 0.15, 120))
    path = l0fit(X, y, family, groups=groups, penalty="lasso", max_size=10)._source.selection.models
    entries = [model.alpha for before, model in pairwise(path) if len(model.terms) > len(before.terms)]
    alphas = np.unique(np.outer(entries, np.geomspace(1, 1.1, 30)))
    fit = l0fit(X, y, family, groups=groups, penalty="lasso", alpha=alphas)
    assert all(model.converged for model in fit._source.selection.models)
    assert max(point.violation("lasso") for point in Point.along(fit, X)[::10]) < 1e-8
