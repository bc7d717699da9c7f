"""The default search against brute force."""

import itertools
import os

import numpy as np
import pandas as pd
import pytest
from transcriptions import newton, with_intercept
from workspaces import support

from l0reg import Auto, l0fit, l0glm
from l0reg.datasets import fetch_libsvm, simulate
from l0reg.search.tuning import tuner
from l0reg.solvers.state import factory
from l0reg.solvers.state import workspace as workspace_module

pytestmark = pytest.mark.filterwarnings("ignore::l0reg.TuningWarning")
UNPROVED = Auto(prove=False)


def least_after_an_exchange(X, Y, chosen, ridge=0.0):
    """The least objective of any subset one exchange away, and that of `chosen`."""
    Z, Y = with_intercept(X)[:, 1:], (Y - Y.mean(0)).reshape(len(X), -1)
    gram, cross = Z.T @ Z / len(X) + ridge * np.eye(X.shape[1]), Z.T @ Y / len(X)
    others = np.setdiff1d(np.arange(X.shape[1]), chosen)
    subsets = np.array(
        [chosen, *(np.r_[np.delete(chosen, i), j] for i in range(len(chosen)) for j in others)]
    )
    solved = np.linalg.solve(gram[subsets[:, :, None], subsets[:, None, :]], cross[subsets])
    objectives = (np.sum(Y**2) / len(X) - np.sum(solved * cross[subsets], axis=(1, 2))) / 2
    return objectives[1:].min(), objectives[0]


@pytest.mark.parametrize("options", [{"size": 9}, {}, {"size": 9, "ridge": 0.3}])
@pytest.mark.parametrize(("p", "responses"), [(50, None), (1200, None), (1200, 3)])
@pytest.mark.parametrize("structure", ["toeplitz", "equal"])
def test_no_exchange_improves_a_gaussian_fit(structure, p, responses, options):
    data = simulate(
        80, p, 6, correlation=0.9, structure=structure, responses=responses, snr=30, random_state=p
    )
    fit = l0fit(data.X, data.y, solver=UNPROVED, **options)
    rival, own = least_after_an_exchange(data.X, data.y, support(fit), options.get("ridge", 0))
    assert rival >= own * (1 - 1e-9)
    assert fit.path.set_index("size").objective[fit.size] == pytest.approx(own)
    assert fit.converged


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_small_glm_gets_the_best_subset(family):
    data = simulate(150, 10, 4, family, correlation=0.9, coef=[0.8, -0.8, 0.6, -0.6])
    Z, fit = with_intercept(data.X), l0fit(data.X, data.y, family, size=range(5), solver=UNPROVED, ridge=0)
    for size in range(1, 5):
        best = min(
            newton(family, Z[:, [0, *s]], data.y)[1] for s in itertools.combinations(range(1, 11), size)
        )
        assert fit.path.objective[size] == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("responses", [None, 2])
def test_groups_of_unequal_width_compare_by_bic(responses):
    groups = np.repeat(np.arange(9), [1, 1, 1, 1, 2, 3, 3, 6, 12])
    data = simulate(120, 30, positions=[0, 2, 4, 6, 7], coef=0.4, correlation=0.6, responses=responses)
    Z, Y = with_intercept(data.X), data.y.reshape(120, -1)

    def bic(chosen):
        columns = np.flatnonzero(np.isin(groups, chosen))
        rss = np.linalg.lstsq(Z[:, np.r_[0, columns + 1]], Y, rcond=None)[1].sum()
        return 120 * np.log(rss) + len(columns) * np.log(120)

    for size in range(1, 6):
        fit = l0fit(data.X, data.y, size=size, groups=groups, solver=UNPROVED)
        assert tuple(np.unique(groups[support(fit)])) == min(itertools.combinations(range(9), size), key=bic)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_objective_never_rises_along_a_path(family):
    data = simulate(100, 1500, 5, family, correlation=0.9, coef=0.5)
    path = l0fit(data.X, data.y, family, max_size=20).path
    assert path["size"].tolist() == list(range(21))
    assert (np.diff(path.objective) <= 0).all()


@pytest.mark.filterwarnings("ignore::l0reg.DataWarning")
@pytest.mark.parametrize(("n", "p", "sizes"), [(60, 200, [1, 2, 3]), (60, 200, range(9)), (80, 900, [4, 7])])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_named_sizes_are_about_as_good_as_each_alone(family, n, p, sizes):
    ratios = []
    for seed in range(5):
        data = simulate(n, p, 4, family, correlation=0.9, coef=0.4, random_state=seed)
        alone = [l0fit(data.X, data.y, family, size=size).path.objective[0] for size in sizes]
        ratios += list(l0fit(data.X, data.y, family, size=sizes).path.objective / alone)
    assert np.mean(ratios) < 1.015


@pytest.mark.parametrize(("criterion", "size"), [("auto", 18), ("cv", 21)])
def test_a_path_on_many_rows_ends_soon_after_the_criterion_turns(criterion, size):
    data = simulate(20_000, 60, size, "binomial", coef=0.2)
    fit = l0fit(data.X, data.y, "binomial", criterion=criterion)
    assert support(fit).tolist() == data.support.tolist()
    assert size + 8 <= fit.path["size"].max() < size + 14


def test_sdarl_fits_one_size_of_tall_data_without_the_gram_matrix(monkeypatch):
    data, compressed = simulate(4000, 300, 8, correlation=0.7, snr=1), []
    compress = factory.compress
    monkeypatch.setattr(factory, "compress", lambda *given: compressed.append(given) or compress(*given))
    direct = l0fit(data.X, data.y, size=12, solver="sdarl")
    assert not compressed
    monkeypatch.setattr(tuner, "needs_few_products", lambda *_: False)
    np.testing.assert_allclose(l0fit(data.X, data.y, size=12, solver="sdarl").coef, direct.coef)
    assert compressed


def test_message_passing_finds_many_weak_signals_that_greedy_starts_miss():
    data = simulate(400, 1200, 80, correlation=0.3, snr=15)
    found = {
        solver: np.isin(data.support, support(l0fit(data.X, data.y, size=80, solver=solver))).mean()
        for solver in ("auto", "sdarl", "slowkill")
    }
    assert found["auto"] > 0.95 > max(found["sdarl"], found["slowkill"])


@pytest.mark.parametrize("options", [{"size": 6}, {}, {"criterion": "cv"}, {"size": 6, "solver": "sdarl"}])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_working_set_that_must_make_room_finds_the_same_terms(family, options, monkeypatch):
    data = simulate(400, 700, 6, family, correlation=0.3, coef=1.5)
    monkeypatch.setattr(workspace_module, "_MIN_ENTRIES", 1)
    monkeypatch.setattr(workspace_module, "_BUDGET_SHARE", 0.02)
    assert set(data.support) <= set(support(l0fit(data.X, data.y, family, **options)))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"intercept": False},
        {"criterion": "cv"},
        {"keep": [1], "ridge": 0.1},
        {"groups": np.arange(12) // 2},
    ],
)
def test_many_rows_give_the_same_fit_through_their_gram_matrix(options, monkeypatch):
    data, rng = simulate(5000, 12, 3, correlation=0.7, coef=0.1), np.random.default_rng(0)
    X = data.X + np.r_[1e6 * options.get("intercept", True), np.ones(11)]
    options = options | {"weights": rng.integers(0, 3, 5000), "offset": rng.standard_normal(5000)}
    compressed = l0fit(X, data.y, **options)
    monkeypatch.setattr(tuner, "worth_compressing", lambda *_: False)
    direct = l0fit(X, data.y, **options)
    np.testing.assert_allclose(compressed.coef, direct.coef, rtol=1e-6)
    np.testing.assert_allclose(compressed.path.criterion, direct.path.criterion, rtol=1e-6, atol=1e-6)


@pytest.mark.skipif("L0REG_DATA" not in os.environ, reason="needs LIBSVM's files in L0REG_DATA")
@pytest.mark.parametrize("size", [None, 2])
def test_the_best_pair_of_colon_genes_does_not_hold_the_best_gene(size):
    colon = fetch_libsvm("colon-cancer")
    assert l0glm("y ~ .", colon, "binomial", size=size).selected == ["x576", "x1843"]
    assert l0glm("y ~ .", colon, "binomial", size=1).selected == ["x377"]


@pytest.mark.filterwarnings("ignore::l0reg.L0Warning")
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_rare_columns_are_refitted_to_convergence_along_a_path(family):
    rng = np.random.default_rng(0)
    X = np.c_[rng.standard_normal((600, 12)), rng.random((600, 30)) < 0.03]
    eta = X[:, :12].sum(axis=1) / 4
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.random(600) < 1 / (1 + np.exp(-eta))
    path, Z = l0fit(X, y, family, max_size=20, ridge=0, solver=UNPROVED).path, with_intercept(X)
    for selected, objective in zip(path.selected[13:], path.objective[13:], strict=True):
        columns = [0, *(int(name[1:]) + 1 for name in selected)]
        assert objective == pytest.approx(newton(family, Z[:, columns], 1.0 * y)[1], rel=1e-7)


def test_cross_validation_on_few_rows_finds_two_strong_terms():
    draws = [simulate(40, 2000, 2, coef=2, random_state=seed) for seed in range(6)]
    assert (
        np.mean([data.prediction_error(l0fit(data.X, data.y, criterion="cv").coef) for data in draws]) < 0.3
    )


def test_cross_validation_goes_on_through_many_weak_terms():
    draws = [simulate(500, 2000, 100, correlation=0.5, snr=10, random_state=seed) for seed in range(2)]
    assert min(l0fit(data.X, data.y, criterion="cv").size for data in draws) > 40


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_huber_takes_modest_factors_before_noise_columns(unit):
    rng = np.random.default_rng(0)
    levels = rng.integers(12, size=(1500, 3))
    table = pd.DataFrame(rng.normal(size=(1500, 60))).add_prefix("x")
    table[["f", "g", "h"]] = np.array(list("abcdefghijkl"))[levels]
    table["y"] = unit * (20 * table.x0 + (levels % 2).sum(axis=1) + rng.standard_t(3, 1500))
    assert l0glm("y ~ .", table, "huber", solver=UNPROVED).selected == ["x0", "f", "g", "h"]
