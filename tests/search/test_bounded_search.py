"""The search under bounds, against brute force with SciPy."""

import itertools

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize, nnls
from transcriptions import summed_loss
from workspaces import support

from l0reg import Auto, TuningWarning, l0fit
from l0reg.datasets import simulate

UNPROVED = Auto(prove=False)
QUIET = pytest.mark.filterwarnings("ignore::l0reg.TuningWarning")


def least_rss(X, y, size, bounds):
    X, y = X - X.mean(0), y - y.mean()
    subsets = itertools.combinations(range(X.shape[1]), size)
    return min(2 * lsq_linear(X[:, subset], y, bounds, "bvls").cost for subset in subsets)


def spectra(seed, n=200, p=600, size=5, noise=0.01):
    """A positive mixture of overlapping peaks."""
    rng = np.random.default_rng(seed)
    X = np.exp(-(((np.linspace(0, 1, n)[:, None] - rng.random(p)) / rng.uniform(0.03, 0.2, p)) ** 2)) + 0.1
    true = rng.choice(p, size, replace=False)
    return X, X[:, true] @ rng.uniform(1, 2, size) + noise * rng.standard_normal(n), true


@QUIET
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("bounds", [(0, np.inf), (-0.3, 0.3), (-np.inf, 0.2), (0, 0.5)])
def test_least_squares_equals_brute_force(bounds, seed):
    data = simulate(50, 10, 4, correlation=0.85, coef=[1, -1, 0.7, 0.5], snr=4, random_state=seed)
    for size in (1, 3, 5):
        best = least_rss(data.X, data.y, size, bounds)
        alone = l0fit(data.X, data.y, size=size, bounds=bounds, solver=UNPROVED)
        assert alone.deviance == pytest.approx(best)
        assert alone.size == np.count_nonzero(alone.coef) <= size
        assert bounds[0] - 1e-15 <= alone.coef.min() <= alone.coef.max() <= bounds[1] + 1e-15
        path = l0fit(data.X, data.y, max_size=10, bounds=bounds, solver=UNPROVED)
        assert path.at(size=alone.size).deviance == pytest.approx(best)


@pytest.mark.filterwarnings("ignore::l0reg.DataWarning")
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_glm_equals_brute_force(family):
    data = simulate(150, 7, 4, family, correlation=0.7, coef=[0.6, -0.5, 0.5, 0.6])

    def least_loss(subset):
        def loss(b):
            return summed_loss(family, data.y, b[0] + data.X[:, subset] @ b[1:])

        return minimize(loss, np.zeros(3), bounds=[(None, None), (0, 0.4), (0, 0.4)]).fun

    fit = l0fit(data.X, data.y, family, size=2, bounds=(0, 0.4), ridge=0, solver=UNPROVED)
    best = min(map(least_loss, itertools.combinations(range(7), 2)))
    assert summed_loss(family, data.y, fit.intercept + data.X @ fit.coef) == pytest.approx(best)


@pytest.mark.parametrize("p", [250, 4000])
@pytest.mark.parametrize("seed", range(3))
def test_a_mixture_of_spectra_is_fitted_as_well_as_by_its_true_parts(seed, p):
    X, y, true = spectra(seed, p=p, size=3)
    fit = l0fit(X, y, size=3, bounds=(0, None), intercept=False)
    assert fit.size == np.count_nonzero(fit.coef > 0) == 3
    assert fit.deviance <= 1.5 * nnls(X[:, true], y)[1] ** 2


@pytest.mark.parametrize("sizes", [60, [2, 50, 60], range(61)])
@pytest.mark.parametrize("p", [250, 4000])
def test_a_size_that_cannot_be_filled_gives_the_best_of_all_models(p, sizes):
    X, y, _ = spectra(0, p=p, noise=0.1)
    coef, norm = nnls(X, y)
    with pytest.warns(TuningWarning, match=f"only {np.count_nonzero(coef)} enter"):
        fit = l0fit(X, y, size=sizes, bounds=(0, None), intercept=False)
    assert fit.path["size"].max() == np.count_nonzero(coef)
    assert fit.at(size=np.count_nonzero(coef)).deviance == pytest.approx(norm**2)


def test_no_term_may_be_able_to_enter():
    X = np.random.default_rng(0).standard_normal((100, 3))
    with pytest.warns(TuningWarning, match="only 0 enter"):
        assert l0fit(X, -X.sum(axis=1), size=2, bounds=(0, None)).size == 0


@pytest.mark.parametrize("options", [{}, {"criterion": "cv"}, {"solver": "thorough", "size": 2}])
def test_a_term_of_the_wrong_sign_is_left_out(options):
    data = simulate(200, 12, 3, coef=[1, -2, 1], correlation=0.2)
    fit = l0fit(data.X, data.y, bounds=(0, None), **options)
    assert set(data.support) & set(support(fit)) == set(data.support[[0, 2]])
    assert fit.size == np.count_nonzero(fit.coef > 0)


@pytest.mark.parametrize(("solver", "name"), [("sdarl", "SDARL"), ("slowkill", "slow kill"), ("iht", "IHT")])
def test_the_named_solvers_refuse_bounds(solver, name):
    data = simulate(50, 10, 2)
    with pytest.raises(ValueError, match=f"(?i)bounds.*({solver}|{name})"):
        l0fit(data.X, data.y, size=2, bounds=(0, None), solver=solver)
