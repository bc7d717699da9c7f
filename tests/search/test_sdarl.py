import numpy as np
import pytest
from transcriptions import sdarl_sets
from workspaces import support

from l0reg import SDARL, ConvergenceWarning, l0fit
from l0reg.datasets import simulate

pytestmark = pytest.mark.filterwarnings("ignore::l0reg.TuningWarning")
STRENGTH = {"gaussian": 1.0, "binomial": 0.5, "poisson": 0.25}


def draw(family, p, seed):
    return simulate(200, p, 8, family, correlation=0.8, coef=STRENGTH[family], random_state=seed)


@pytest.mark.filterwarnings("ignore::l0reg.ConvergenceWarning")
@pytest.mark.parametrize("line_search", [True, False])
@pytest.mark.parametrize("p", [60, 400])  # all in memory, and refilled from the design
@pytest.mark.parametrize("family", STRENGTH)
def test_it_visits_the_papers_active_sets(family, p, line_search):
    moves = 0
    for seed in range(4):
        data = draw(family, p, seed)
        (visited,) = sdarl_sets(family, data.X, data.y, [8], line_search, max_iter=6)
        for limit in range(1, 7):
            solver = SDARL(line_search=line_search, max_iter=limit)
            fit = l0fit(data.X, data.y, family, size=8, solver=solver, ridge=0)
            assert support(fit).tolist() == visited[min(limit, len(visited) - 1)].tolist()
        assert fit.n_iter == len(visited)
        moves += len(visited) - 1
    assert moves > 0 or family == "binomial"


@pytest.mark.parametrize("p", [60, 400])
def test_a_longer_first_step_moves_a_logistic_search(p):
    moves = 0
    for seed in range(4):
        data = draw("binomial", p, seed)
        (visited,) = sdarl_sets("binomial", data.X, data.y, [8], first_tau=200)
        fit = l0fit(data.X, data.y, "binomial", size=8, solver=SDARL(tau=200), ridge=0)
        assert (support(fit).tolist(), fit.n_iter) == (visited[-1].tolist(), len(visited))
        moves += len(visited) - 1
    assert moves >= 4


@pytest.mark.parametrize("family", STRENGTH)
def test_asdarl_starts_each_size_from_the_last(family):
    data, sizes = draw(family, 400, 0), [2, 4, 6, 8, 10]
    fit = l0fit(data.X, data.y, family, size=sizes, solver="sdarl", ridge=0)
    for size, visited in zip(sizes, sdarl_sets(family, data.X, data.y, sizes), strict=True):
        assert support(fit.at(size=size)).tolist() == visited[-1].tolist()


def test_a_cycle_without_the_line_search_ends_and_is_reported():
    data = simulate(100, 200, 10, correlation=0.9, structure="equal", coef=np.resize([1, -1], 10))
    X = data.X * 10  # unscaled, so that a step of 1 is far too long
    with pytest.warns(ConvergenceWarning):
        fit = l0fit(X, data.y, size=10, solver=SDARL(line_search=False, max_iter=20), standardize=False)
    assert not fit.converged
    assert l0fit(X, data.y, size=10, solver="sdarl", standardize=False).converged


def test_dependent_columns_get_the_fit_of_least_norm():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 10))
    X[:, 2] = X[:, 0] + X[:, 1]
    y = X[:, 2] + 0.1 * rng.standard_normal(100)
    fit = l0fit(X, y, size=3, solver="sdarl")
    Z = (X[:, :3] - X[:, :3].mean(0)) / X[:, :3].std(0)
    expected = np.linalg.lstsq(Z, y - y.mean(), rcond=1e-10)[0] / X[:, :3].std(0)
    np.testing.assert_allclose(fit.coef[:3], expected, atol=1e-5)
