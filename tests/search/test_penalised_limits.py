"""Penalty factors and bounds under the lasso, MCP, SCAD and L0."""

from itertools import combinations

import numpy as np
import pytest
from family_cases import CASES, draw
from penalised_checks import Point, linear, slope, toeplitz
from scipy.optimize import lsq_linear
from sklearn.linear_model import Lasso

import l0reg
from l0reg import CD, CV, L0, l0fit
from l0reg.solvers.state import workspace

pytestmark = pytest.mark.filterwarnings("ignore::l0reg.TuningWarning", "ignore::l0reg.DataWarning")
SHRINKING = ["auto", "cd", "ag", "ista"]


def mixed_signs(seed, n, p, rho=0.7):
    rng = np.random.default_rng(seed)
    X = toeplitz(rng, n, p, rho)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    return X, X[:, 0] - X[:, 2] + 0.7 * X[:, 5] + 0.5 * X[:, 6], rng


@pytest.mark.parametrize("solver", SHRINKING)
@pytest.mark.parametrize("positive", [False, True])
def test_a_weighted_lasso_equals_scikit_learn_on_rescaled_columns(solver, positive):
    X, eta, rng = mixed_signs(0, 120, 900)
    y, factors = eta + rng.normal(size=120), rng.uniform(0.3, 3, 900)
    bounds = (0, None) if positive else None
    ours = l0fit(X, y, penalty="lasso", alpha=0.2, solver=solver, penalty_factor=factors, bounds=bounds)
    theirs = Lasso(0.2, positive=positive, tol=1e-13, max_iter=10**5).fit(X / factors, y)
    np.testing.assert_allclose(ours.coef, theirs.coef_ / factors, atol=1e-6)


@pytest.mark.parametrize("case", ["gaussian", "binomial", "poisson", "cox"])
@pytest.mark.parametrize(
    ("penalty", "solver"),
    [("lasso", "auto"), ("mcp", "auto"), ("scad", "auto"), ("mcp", "cd"), ("scad", "ag")],
)
def test_fits_are_stationary_within_their_bounds(case, penalty, solver):
    X, eta, rng = mixed_signs(1, 150, 500)
    X, y = X * rng.uniform(0.5, 2, 500) + 1, draw(case, rng, eta)
    factors = rng.choice([0.5, 1, 2, np.inf], 500)
    factors[[0, 2, 5, 6, 9]] = 1, 0, 0, 0.5, 0
    low, high = rng.choice([0, -0.2, -np.inf], 500), rng.choice([0, 0.3, np.inf], 500)
    low[[0, 2, 9]], high[[0, 2, 9]] = (0, 0, -0.01), (0.3, np.inf, 0.01)
    bounds = {f"x{j}": pair for j, pair in enumerate(zip(low, high, strict=True))}
    options = {"penalty_factor": factors, "bounds": bounds, "keep": [9], "alpha": np.geomspace(0.4, 0.08, 8)}
    fit = l0fit(X, y, CASES[case][0], penalty=penalty, solver=solver, **options)
    points = Point.along(fit, X)
    assert len(points) == 8
    for model, point in zip(fit._source.selection.models, points, strict=True):
        b, spread = np.zeros(500), X.std(axis=0)
        b[model.columns] = model.coef[0]
        assert (low - 1e-14 <= b).all()
        assert (b <= high + 1e-14).all()
        assert not b[np.isinf(factors)].any()
        gradient = point.loss.derivatives_at(point.eta)[1][0] @ (X - X.mean(axis=0)) / spread
        pull = slope(penalty, np.abs(b) * spread, model.alpha * np.minimum(factors, 1e9))
        upward = gradient + np.where(b < 0, -pull, pull)
        downward = -gradient + np.where(b > 0, -pull, pull)
        assert upward[b < high - 1e-14].min() > -1e-6
        assert downward[b > low + 1e-14].min() > -1e-6


@pytest.mark.parametrize(
    ("penalty", "solver"),
    [*(("mcp", solver) for solver in SHRINKING), ("l0", "auto"), ("l0", "cd"), ("l0", "nspg")],
)
def test_without_a_penalty_it_is_bounded_least_squares(penalty, solver):
    X, eta, rng = mixed_signs(2, 60, 10)
    y = eta + rng.normal(size=60)
    ours = l0fit(X, y, penalty=penalty, solver=solver, alpha=0, bounds=(-0.1, 0.5))
    np.testing.assert_allclose(ours.coef, lsq_linear(X, y - y.mean(), (-0.1, 0.5), "bvls").x, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("weighted", "bounds"), [(True, None), (False, (0, 0.8)), (True, (0, np.inf))])
def test_the_default_l0_fit_is_the_global_minimum(seed, weighted, bounds):
    X, eta, rng = mixed_signs(seed, 50, 8)
    y = eta + rng.normal(size=50)
    y -= y.mean()
    factors = np.append(rng.choice([0.1, 1, 5], 7), 0) if weighted else np.ones(8)
    subsets = [list(each) for size in range(1, 9) for each in combinations(range(8), size)]
    halves = [lsq_linear(X[:, each], y, bounds or (-np.inf, np.inf), "bvls").cost / 50 for each in subsets]
    counts = np.array([factors[each].sum() for each in subsets])
    for alphas in (None, np.geomspace(0.5, 1e-3, 8)):
        path = l0fit(X, y, penalty="l0", penalty_factor=factors, bounds=bounds, alpha=alphas).path
        best = [min(y.var() / 2, *(halves + alpha * counts)) for alpha in path["alpha"]]
        assert list(path["objective"]) == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize(
    ("penalty", "solver"),
    [
        *(("l0", each) for each in ("auto", CD(exchanges=True), "nspg", "vmnspg", "nspg+cd")),
        (L0(0.01), "auto"),
    ],
)
def test_every_l0_solver_honours_both(family, penalty, solver):
    X, eta, rng = mixed_signs(3, 200, 30, 0.3)
    y, factors = draw(family, rng, 2 * eta), {"x0": np.inf, "x20": 0, "x6": 1e6}
    bounds = {"x2": (0, None), "x5": (0, 0.2)}
    fit = l0fit(
        X, y, family, penalty=penalty, solver=solver, penalty_factor=factors, bounds=bounds, max_size=5
    )
    for alpha in fit.path["alpha"]:
        coef = fit.at(alpha=alpha).coef
        assert coef["x0"] == coef["x6"] == 0 <= coef["x2"]
        assert coef["x20"] or penalty != "l0"
        assert 0 <= coef["x5"] <= 0.2 + 1e-14
    assert coef["x5"] == pytest.approx(0.2)


@pytest.mark.parametrize("penalty", ["lasso", "mcp", "scad", "l0"])
def test_the_path_starts_once_the_unpenalised_terms_are_fitted(monkeypatch, penalty):
    monkeypatch.setattr(workspace, "_MIN_ENTRIES", 2**10)
    X, y, _ = linear(0, 100, 800, 4)
    fit = l0fit(X, y, penalty=penalty, penalty_factor={"x0": 0, "x7": 0, "x200": 0.5})
    assert list(fit.path["selected"][0]) == ["x0", "x7"]
    assert fit.selected == ["x0", "x7", "x200", "x400", "x600"]
    if penalty != "l0":
        residuals = y - y.mean() - X[:, [0, 7]] @ np.linalg.lstsq(X[:, [0, 7]], y, rcond=None)[0]
        assert fit.path["alpha"][0] == pytest.approx(abs(residuals @ X[:, 200]) / 100 / 0.5)
    with pytest.raises(ValueError, match="max_size=1 is below the 2 terms"):
        l0fit(X, y, penalty=penalty, penalty_factor={"x0": 0, "x7": 0}, max_size=1)


@pytest.mark.parametrize("penalty", ["lasso", "mcp", "l0"])
def test_nothing_left_to_choose(penalty):
    X, y, _ = linear(0, 40, 5, 5)
    assert l0fit(X, y, penalty=penalty, penalty_factor=[np.inf] * 5).size == 0
    assert l0fit(X, y, penalty=penalty, bounds=(None, 0)).size == 0
    free = l0fit(X, y, penalty=penalty, penalty_factor=[0] * 5)
    np.testing.assert_allclose(free.coef, np.linalg.lstsq(X, y - y.mean(), rcond=None)[0], atol=1e-8)


@pytest.mark.parametrize("penalty", ["lasso", "l0"])
def test_of_two_copies_the_cheaper_is_chosen(penalty):
    X, y, _ = linear(0, 60, 5, 1)
    fit = l0fit(np.column_stack([X, X[:, 0]]), y, penalty=penalty, alpha=0.1, penalty_factor={"x5": 0.5})
    assert fit.selected == ["x5"]


def test_a_common_factor_only_rescales_alpha_for_groups_and_classes():
    X, eta, rng = mixed_signs(4, 120, 12)
    y, options = (
        draw("multinomial", rng, eta),
        {"penalty": "mcp", "groups": np.arange(12) // 3, "ridge": 0.01},
    )
    plain = l0fit(X, y, "multinomial", alpha=0.06, **options)
    halved = l0fit(X, y, "multinomial", alpha=0.03, penalty_factor=[2] * 12, **options)
    assert plain.size > 0
    np.testing.assert_allclose(halved.coef, plain.coef, atol=1e-7)


@pytest.mark.parametrize("penalty", ["lasso", "l0"])
def test_folds_resamples_and_saved_fits_keep_to_them(penalty, tmp_path):
    X, eta, rng = mixed_signs(5, 100, 12)
    y, labels = eta + rng.normal(size=100) / 2, np.arange(100) % 4
    options = {"penalty": penalty, "alpha": 0.05, "ridge": 0, "bounds": (0, None)}
    options["penalty_factor"] = {"x5": np.inf, "x0": 0, "x6": 3}
    fit = l0fit(X, y, criterion=CV(labels), **options)
    folds = [l0fit(X[labels != fold], y[labels != fold], **options) for fold in range(4)]
    errors = [y[labels == fold] - each.predict(X[labels == fold]) for fold, each in enumerate(folds)]
    assert fit.path["criterion"][0] == pytest.approx(np.mean(np.square(errors)))
    shares = fit.stability(10)
    assert shares["x0"] == 1
    assert shares.get("x5", 0) == shares.get("x2", 0) == 0
    fit.save(tmp_path / "fit.json")
    np.testing.assert_allclose(l0reg.load(tmp_path / "fit.json").predict(X), fit.predict(X))
