"""The thorough search, against brute force and against the default search."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from family_cases import CASES, draw
from scipy import sparse
from scipy.optimize import nnls
from transcriptions import newton, with_intercept
from workspaces import support

import l0reg
from l0reg import Thorough, l0fit, l0glm
from l0reg.datasets import simulate
from l0reg.search.subset.auto import AutoSearch
from l0reg.solvers.state import workspace as workspace_module

pytestmark = pytest.mark.filterwarnings("ignore::l0reg.TuningWarning")
BRIEF = Thorough(effort=0.02)


def hidden_pair(seed, n=80, p=400, gap=0.05):
    """Columns 0 and 1 are near twins whose difference is the signal. Two decoys carry part of it."""
    rng = np.random.default_rng(seed)
    X, signal = rng.standard_normal((n, p)), rng.standard_normal(n)
    X[:, 1] = X[:, 0] + gap * signal
    X[:, 2:4] += signal[:, None]
    return X, signal, rng


def least_rss(X, y, size):
    Z, y = with_intercept(X)[:, 1:], y - y.mean()
    subsets = np.array(list(itertools.combinations(range(X.shape[1]), size)))
    gram, cross = (Z.T @ Z)[subsets[:, :, None], subsets[:, None, :]], (y @ Z)[subsets]
    return y @ y - np.sum(np.linalg.solve(gram, cross[..., None])[..., 0] * cross, axis=1).max()


@pytest.fixture
def work(monkeypatch):
    """The counted work of each long search."""
    spent, deepen = [], AutoSearch.deepen

    def counted(search, path, *arguments):
        before = path.driver.work
        deepen(search, path, *arguments)
        spent.append(path.driver.work - before)

    monkeypatch.setattr(AutoSearch, "deepen", counted)
    return spent


def test_it_finds_the_best_triple_of_a_fit_to_noise():
    missed_by_default = 0
    for seed in range(6):
        data = simulate(20, 130, 0, correlation=0.5, random_state=seed)
        best = least_rss(data.X, data.y, 3)
        assert l0fit(data.X, data.y, size=3, solver=Thorough(effort=0.25)).deviance == pytest.approx(best)
        missed_by_default += l0fit(data.X, data.y, size=3, solver="sdarl").deviance > 1.001 * best
    assert missed_by_default


@pytest.mark.parametrize("case", CASES)
def test_every_family_finds_a_pair_that_helps_only_together(case):
    X, signal, rng = hidden_pair(0, n=300, p=200, gap=0.2)
    y, family = draw(case, rng, 1.5 * signal), CASES[case][0]
    fit = l0fit(X, y, family, size=2, ridge=0, solver=BRIEF)
    assert support(fit).tolist() == [0, 1]


@pytest.mark.parametrize("seed", range(2))
def test_it_finds_a_pair_that_the_default_search_misses(seed):
    X, signal, rng = hidden_pair(seed, p=1500)
    y = signal + 0.1 * rng.standard_normal(len(X))
    assert support(l0fit(X, y, size=2)).tolist() != [0, 1]
    assert support(l0fit(X, y, size=2, solver="thorough")).tolist() == [0, 1]
    assert l0fit(X, y, max_size=4, solver=Thorough(effort=0.1)).selected == ["x0", "x1"]


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_glm_equals_brute_force(family):
    data = simulate(60, 70, 6, family, correlation=0.9, coef=0.3, random_state=1)
    Z = with_intercept(data.X)
    best = min(newton(family, Z[:, [0, *s]], data.y)[1] for s in itertools.combinations(range(1, 71), 2))
    fit = l0fit(data.X, data.y, family, size=2, ridge=0, solver=Thorough(effort=0.2))
    assert fit.path.objective[0] == pytest.approx(best, rel=1e-9)


def test_wide_terms_equal_brute_force():
    groups = np.repeat(np.arange(90), np.resize([1, 2, 3], 90))
    data = simulate(40, len(groups), 10, correlation=0.8, snr=1, random_state=2)
    Z = with_intercept(data.X)

    def bic(chosen):
        columns = np.flatnonzero(np.isin(groups, chosen))
        (squares,) = np.linalg.lstsq(Z[:, np.r_[0, columns + 1]], data.y, rcond=None)[1]
        return 40 * np.log(squares) + len(columns) * np.log(40)

    fit = l0fit(data.X, data.y, size=2, groups=groups, solver="thorough")
    assert tuple(np.unique(groups[support(fit)])) == min(itertools.combinations(range(90), 2), key=bic)


def test_bounds_equal_brute_force():
    data = simulate(25, 100, 8, correlation=0.9, snr=1, random_state=3)
    X, y = data.X - data.X.mean(0), data.y - data.y.mean()
    best = min(nnls(X[:, pair], y)[1] ** 2 for pair in itertools.combinations(range(100), 2))
    fit = l0fit(data.X, data.y, size=2, bounds=(0, None), solver=Thorough(effort=0.2))
    assert fit.deviance == pytest.approx(best)
    assert fit.coef.min() == 0


def test_bounds_rule_out_the_hidden_pair():
    X, signal, _ = hidden_pair(0, p=40)
    fit = l0fit(X, signal, max_size=4, bounds=(0, 0.25), solver=BRIEF)
    for size in fit.path["size"]:
        assert 0 <= fit.at(size=size).coef.min() <= fit.at(size=size).coef.max() <= 0.25 + 1e-15


@pytest.mark.filterwarnings("ignore::l0reg.SeparationWarning")
@pytest.mark.parametrize(
    "options",
    [{"size": 7}, {"size": [2, 9]}, {"max_size": 12}, {}, {"max_size": 5, "ridge": [0.01, 1]}],
    ids=str,
)
@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
def test_no_size_is_worse_than_by_default(family, options):
    data = simulate(50, 300, 8, family, correlation=0.8, coef=0.6)
    default, long = (
        l0fit(data.X, data.y, family, solver=solver, **options).path for solver in ("auto", BRIEF)
    )
    pd.testing.assert_frame_equal(long[["size", "ridge"]], default[["size", "ridge"]])
    assert (long.objective <= default.objective * (1 + 1e-12)).all()


def test_a_design_that_is_not_held_whole_is_searched_too(monkeypatch):
    data = simulate(40, 1000, 10, correlation=0.7, snr=1)
    monkeypatch.setattr(workspace_module, "_MIN_ENTRIES", 40 * 300)
    default, long = (l0fit(data.X, data.y, size=6, solver=solver) for solver in ("auto", "thorough"))
    assert long.deviance < 0.95 * default.deviance


@pytest.mark.parametrize("options", [{"size": 8}, {"max_size": 4, "criterion": "cv"}], ids=str)
def test_a_call_repeats_exactly_whatever_the_threads_and_the_storage(options):
    data = simulate(70, 4000, 10, correlation=0.6, snr=1)
    calls = [(data.X, 1), (data.X, 2), (sparse.csc_array(data.X), 1)]
    first, threaded, stored = (l0fit(X, data.y, solver=BRIEF, n_jobs=jobs, **options) for X, jobs in calls)
    pd.testing.assert_frame_equal(threaded.path, first.path, check_exact=True)
    assert stored.path.selected.tolist() == first.path.selected.tolist()


def test_effort_multiplies_the_work(work):
    data, efforts = simulate(30, 200, 0, random_state=0), np.array([0.01, 0.1, 0.25])
    for effort in efforts:
        l0fit(data.X, data.y, size=8, solver=Thorough(effort=effort))
    assert work[0] > 0
    assert work / efforts == pytest.approx([work[0] / efforts[0]] * 3, rel=0.2)


def test_a_proved_subset_is_not_searched_again(work):
    data = simulate(100, 10, 3)
    assert l0fit(data.X, data.y, size=3, solver="thorough").optimal
    assert work == [0]


@pytest.mark.parametrize("effort", [0, -1, np.nan, np.inf, "much"])
def test_a_bad_effort_is_refused(effort):
    with pytest.raises((ValueError, TypeError), match="effort"):
        Thorough(effort=effort)


def test_cross_validation_searches_every_fold_thoroughly():
    X, signal, rng = hidden_pair(0, p=1500)
    y = signal + 0.1 * rng.standard_normal(len(X))
    fit = l0fit(X, y, size=[1, 2], criterion="cv", ridge=0, solver=Thorough(effort=0.1))
    assert fit.selected == ["x0", "x1"]
    assert fit.path.criterion[1] < 0.02


def test_stability_searches_thoroughly_too():
    X, signal, rng = hidden_pair(0, p=1500)
    fit = l0fit(X, signal + 0.1 * rng.standard_normal(len(X)), size=2, solver=Thorough(effort=0.05))
    assert fit.stability(4)[["x0", "x1"]].tolist() == [1, 1]


def test_a_formula_fit_is_saved_and_pickled(tmp_path):
    X, signal, rng = hidden_pair(0, p=100)
    data = pd.DataFrame(X).add_prefix("x").assign(g=rng.choice(list("abcd"), len(X)))
    data["y"] = signal + (data.g == "a") + 0.1 * rng.standard_normal(len(X))
    fit = l0glm("y ~ .", data, size=3, solver=Thorough(effort=0.3))
    assert set(fit.selected) == {"x0", "x1", "g"}
    fit.save(tmp_path / "model")
    for copy in (l0reg.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit))):
        assert "thorough" in copy.summary().as_text()
        np.testing.assert_array_equal(copy.predict(data), fit.predict(data))


@pytest.mark.parametrize("options", [{"size": 3}, {"max_size": 4}], ids=str)
def test_an_interaction_still_needs_its_parents(options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((100, 30))).add_prefix("x")
    data["y"] = data.x0 * data.x1 + data.x2 * data.x3 + 0.1 * rng.standard_normal(100)
    default, long = (
        l0glm("y ~ .^2", data, hierarchy=True, solver=s, **options).path for s in ("auto", BRIEF)
    )
    assert (long.objective <= default.objective * (1 + 1e-12)).all()
    for selected in long.selected:
        assert {parent for term in selected for parent in term.split(":")} <= set(selected)


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize("options", [{"size": 3}, {"max_size": 4}], ids=str)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_it_finds_a_hidden_pair_beside_a_factor_of_many_levels(family, options):
    X, signal, rng = hidden_pair(0, n=1500, p=400, gap=0.02)
    level = rng.integers(150, size=len(X))
    eta = signal / 2 + rng.uniform(0, 5, 150)[level]
    data = pd.DataFrame(X).add_prefix("x").assign(shop=pd.Categorical(level), y=draw(family, rng, eta))
    default, long = (
        l0glm("y ~ .", data, family, solver=s, **options) for s in ("auto", Thorough(effort=0.1))
    )
    assert (long.path.objective <= default.path.objective * (1 + 1e-12)).all()
    assert set(long.selected) == {"x0", "x1", "shop"} != set(default.selected)


def test_a_factor_too_wide_for_dummies_is_fitted():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((20_000, 3))).add_prefix("x")
    level = rng.integers(3000, size=len(data))
    data = data.assign(shop=pd.Categorical(level), y=rng.normal(data.x0 + 3 * np.sin(level)))
    assert set(l0glm("y ~ .", data, size=2, solver="thorough").selected) == {"x0", "shop"}
