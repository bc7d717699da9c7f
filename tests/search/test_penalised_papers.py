"""The published methods against NumPy transcriptions, and the papers' own findings."""

import numpy as np
import pytest
from penalised_checks import cost, linear, slope, toeplitz
from workspaces import single_terms

from l0reg import AG, CD, L0, NSPG, l0fit
from l0reg.core.problem import Problem
from l0reg.design.dense import DenseDesign
from l0reg.families.gaussian import Gaussian
from l0reg.search.penalised.l0 import L0Method
from l0reg.search.penalised.plan import plan_penalty, plan_solver
from l0reg.search.penalised.screening import SizeCap
from l0reg.solvers.proximal.accelerated import Accelerated
from l0reg.solvers.proximal.penalties import L0Penalty, McpPenalty
from l0reg.solvers.proximal.pgccd import Pgccd
from l0reg.solvers.proximal.spectral import Spectral
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace


def whole_workspace(X, y):
    n, p = X.shape
    problem = Problem(DenseDesign(X), single_terms(p), Gaussian(), y, np.ones(n), None, False)
    workspace = Workspace(problem, X.mean(axis=0), X.var(axis=0), True)
    assert workspace.admit_all()
    return workspace


def chapter_nspg(A, b, l0, l1, l2, variant, iterations):
    """In the chapter's units: RSS/2 + l0 count + l1 |x|_1 + l2 |x|^2, on columns of unit norm."""

    def objective(x):
        return np.sum((A @ x - b) ** 2) / 2 + l0 * np.count_nonzero(x) + l1 * np.abs(x).sum() + l2 * x @ x

    def gradient(x):
        return A.T @ (A @ x - b) + 2 * l2 * x

    x = best = metric = np.zeros(A.shape[1])
    previous, values = x - 1e-5 * gradient(x), [objective(x)]
    for _ in range(iterations):
        s, y = x - previous, gradient(x) - gradient(previous)
        primal, dual = s @ s / (s @ y), s @ y / (y @ y)
        step = primal
        if variant == "nspgh":
            step = dual if primal < 2 * dual else primal - dual / 2
        if variant == "vmnspg":
            metric = np.clip((s * y + 1e-3 * metric) / (s * s + 1e-3), 1 / primal, 1 / dual)
            step = 1 / metric
        while True:
            z = x - step * gradient(x)
            soft = np.maximum(np.abs(z) - step * l1, 0)
            trial = np.sign(z) * soft * (soft**2 > 2 * step * l0)
            if objective(trial) <= max(values[-15:]) - 0.01 / 2 * np.sum((trial - x) ** 2 / step):
                break
            step = step / 4
        previous, x = x, trial
        values.append(objective(x))
        best = min(best, x, key=objective)
    return best, objective(best)


@pytest.mark.parametrize("variant", ["nspg", "nspgh", "vmnspg"])
@pytest.mark.parametrize(("l1", "l2"), [(0, 0), (0.05, 0.01)])
def test_spectral_methods_follow_the_chapter(variant, l1, l2):
    X, y, _ = linear(0, 100, 300, 15, rho=0.8)
    y *= 10 / np.linalg.norm(y)
    ours, penalty = Spectral(whole_workspace(X, y), 2 * l2, variant), L0Penalty(0.1 / 100, l1 / 10)
    ours.load(np.zeros((1, 300)))
    ours.solve(penalty, 20, 0)
    x, objective = chapter_nspg(X / 10, y, 0.1, l1, l2, variant, ours.n_iter)
    assert ours.n_iter == 20
    np.testing.assert_allclose(10 * ours.values[0], x, atol=1e-6)
    assert 100 * ours.fit(penalty).objective == pytest.approx(objective)


def test_pgccd_follows_the_chapter():
    X, y, _ = linear(1, 100, 300, 15, rho=0.8)
    first = np.argsort(-np.abs(y @ X))[:75]
    b = np.zeros(300)
    for j in [*first, *np.setdiff1d(np.arange(300), first)] * 4:
        z = b[j] + X[:, j] @ (y - X @ b) / 100
        b[j] = z * (z**2 / 2 > 0.03)
    ours = Pgccd(whole_workspace(X, y), 0)
    ours.load(np.zeros((1, 300)))
    ours.solve(L0Penalty(0.03, 0), 4, 0)
    np.testing.assert_allclose(ours.values[0], b, atol=1e-10)


def paper_ag(X, y, alpha, L, momentum, iterations):
    def soft(z, by):
        return np.sign(z) * np.maximum(np.abs(z) - by, 0)

    x = ag = np.zeros(X.shape[1])
    a = 1
    for k in range(1, iterations + 1):
        a, w, d = {
            "optimal": (a, 2 / (3 * L), 2 / (3 * L) / a),
            "ghadimi-lan": (2 / (k + 1), 1 / (2 * L), k / (4 * L)),
            "none": (1, 1 / L, 1 / L),
        }[momentum]
        mid = (1 - a) * ag + a * x
        g = X.T @ (X @ mid - y) / len(y) + np.sign(mid) * (slope("mcp", np.abs(mid), alpha) - alpha)
        x, ag = soft(x - d * g, d * alpha), soft(mid - w * g, w * alpha)
        a = 2 / (1 + np.sqrt(1 + 4 / a**2))
    return ag


def run_ag(workspace, lipschitz, alpha, momentum, iterations):
    method = Accelerated(workspace, workspace.working, 0, lipschitz, AG(momentum, restart=False))
    method.load(np.zeros((1, workspace.working.n_columns)))
    method.solve(McpPenalty(alpha, 3), iterations)
    return method.values[0]


@pytest.mark.parametrize("momentum", ["optimal", "ghadimi-lan", "none"])
def test_accelerated_gradient_follows_the_paper(momentum):
    X, y, _ = linear(2, 100, 300, 10)
    lipschitz = np.linalg.norm(X, 2) ** 2 / 100
    ours = run_ag(whole_workspace(X, y), lipschitz, 0.3, momentum, 40)
    np.testing.assert_allclose(ours, paper_ag(X, y, 0.3, lipschitz + 1 / 3, momentum, 40), atol=1e-10)


@pytest.fixture(scope="module")
def yang():
    """Their five blocks of ten signals at a signal-to-noise ratio of 3, on fewer rows and columns."""
    rng = np.random.default_rng(0)
    X = toeplitz(rng, 300, 550, 0.5)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    beta = np.zeros(550)
    for i, mean in enumerate([0.5, 5, 10, 20, 50]):
        beta[110 * i : 110 * i + 10] = rng.normal(mean, np.sqrt(i + 1), 10)
    eta = X @ beta
    return X, eta + eta.std() / 3 * rng.standard_normal(300)


def test_optimal_settings_beat_ghadimi_and_lans_which_beat_ista(yang):
    X, y = yang
    workspace, lipschitz = whole_workspace(X, y), np.linalg.norm(X, 2) ** 2 / 300
    reached = []
    for momentum in ("optimal", "ghadimi-lan", "none"):
        b = run_ag(workspace, lipschitz, 0.5, momentum, 60)
        reached.append(np.mean((y - X @ b) ** 2) / 2 + cost("mcp", np.abs(b), 0.5).sum())
    assert reached[0] < reached[1] < reached[2]


def test_the_same_order_holds_in_iterations_to_convergence(yang):
    solvers = [AG(), AG("ghadimi-lan"), "ista"]
    counts = [l0fit(*yang, penalty="mcp", alpha=5, solver=solver).n_iter for solver in solvers]
    assert counts[0] < counts[1] < counts[2]


def chapter_objectives(solvers, starts):
    """Its 500 x 2000 problem at a signal-to-noise ratio of 300, its alpha, and its random starts."""
    X, y, _ = linear(0, 500, 2000, 100, snr=300)
    alpha = np.abs(y @ X / 500).max() ** 2 / (4 * np.linalg.eigvalsh(X @ X.T)[-1] / 500)
    workspace, rng = whole_workspace(X, y), np.random.default_rng(0)
    penalty = plan_penalty(L0())
    methods = [L0Method(workspace, 0.0, penalty, plan_solver(solver, penalty, False)) for solver in solvers]
    objectives = []
    for _ in range(starts):
        start = Fit(rng.choice(2000, 100, replace=False), rng.random((1, 100)), 0, 0, 0)
        objectives.append([method.solve(start, alpha, SizeCap(), False).fit.objective for method in methods])
    return np.mean(objectives, axis=0)


def test_nspg_with_pgccd_beats_nspg_which_beats_pgccd():
    both, nspg, pgccd = chapter_objectives([NSPG(cd=True), NSPG(), CD()], 12)
    assert both < nspg < pgccd


@pytest.mark.parametrize(
    "solver", ["auto", CD(exchanges=True), NSPG(exchanges=True), NSPG(cd=True, exchanges=True)]
)
def test_exchanges_recover_the_chapters_toeplitz_problem(solver):
    X, y, truth = linear(0, 250, 1000, 25, rho=0.9, snr=300)
    fit = l0fit(X, y, penalty="l0", solver=solver, max_size=40)
    assert fit.at(size=25).selected == [f"x{j}" for j in truth]
