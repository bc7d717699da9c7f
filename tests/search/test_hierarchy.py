"""``hierarchy=True``, against brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from family_cases import CASES, draw
from scipy.optimize import nnls

from l0reg import CV, Auto, l0glm
from l0reg.search.subset import auto, exact
from l0reg.search.subset import path as subset
from l0reg.solvers.state.workspace import Workspace

pytestmark = pytest.mark.filterwarnings(
    "error::l0reg.ConvergenceWarning", "ignore::l0reg.TuningWarning", "ignore::l0reg.SeparationWarning"
)


def obeys(terms):
    sets = {frozenset(term.split(":")) for term in terms}
    return all(whole - {part} in sets for whole in sets if len(whole) > 1 for part in whole)


def table(rng, n, p, mean=0.0):
    values = mean + rng.normal(size=(n, p)) + 0.7 * rng.normal(size=(n, 1))
    return pd.DataFrame(values, columns=[f"v{j}" for j in range(p)])


def allowed_designs(data, degree, size):
    names = [name for name in data if name != "y"]
    terms = [":".join(part) for d in range(1, degree + 1) for part in itertools.combinations(names, d)]
    columns = {term: data[term.split(":")].prod(axis=1).to_numpy() for term in terms}
    for some in filter(obeys, itertools.combinations(terms, size)):
        yield np.column_stack([columns[term] for term in some])


def least_deviance(data, degree, size, family):
    designs = (sm.add_constant(X) for X in allowed_designs(data, degree, size))
    if family == "gaussian":
        return min(np.linalg.lstsq(X, data.y.to_numpy(), rcond=None)[1].item() for X in designs)
    return min(sm.GLM(data.y.to_numpy(), X, sm.families.Poisson()).fit().deviance for X in designs)


@pytest.mark.parametrize(
    ("family", "degree", "mean"), [("gaussian", 2, 5), ("gaussian", 3, 0), ("poisson", 2, 1)]
)
def test_every_solver_equals_brute_force(family, degree, mean, monkeypatch):
    rng = np.random.default_rng(degree)
    data = table(rng, 80, 4, mean)
    z = data - mean
    data["y"] = draw(family, rng, 0.3 * z.v0 * z.v1 - 0.1 * z.v1 * z.v2 * z.v3)
    sizes = range(1, 8 if family == "gaussian" else 5)
    least = [least_deviance(data, degree, size, family) for size in sizes]

    def check(solver):
        fit = l0glm(f"y ~ .^{degree}", data, family, hierarchy=True, size=sizes, solver=solver)
        np.testing.assert_allclose(fit.path["deviance"], least, rtol=1e-6)
        assert all(obeys(fit.at(size=size).selected) for size in sizes)
        return fit

    check(Auto(prove=False))
    # From here each proof has to find the best subsets itself: the search offers only the first terms.
    monkeypatch.setattr(auto.AutoSearch, "reach", offer_first_terms)
    monkeypatch.setattr(auto.AutoSearch, "settle", lambda *_: False)
    monkeypatch.setattr(exact.ExactSearch, "_search_thoroughly", lambda *_: None)
    assert (check("exact").path["gap"] == 0).all()
    if family == "gaussian":
        monkeypatch.setattr(exact.ExactSearch, "_enumerate", lambda *_: None)
        assert (check("exact").path["gap"] == 0).all()


def offer_first_terms(search, sizes):
    workspace, (path,) = search.workspace, search.paths
    workspace.admit_all()
    for size in sizes:
        path.offer([workspace.active(path.fits[0]).with_terms(np.arange(size)).fitted().snapshot()])


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("mean", [0, 30])
def test_a_pure_interaction_among_many_is_found(family, mean):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(mean + rng.normal(size=(400, 40)), columns=[f"v{j}" for j in range(40)])
    data["y"] = draw(family, rng, 2 * (data.v7 - mean) * (data.v31 - mean) + 1.5 * (data.v20 - mean))
    # A ridge holds back the large coefficients that raw products need.
    fit = l0glm("y ~ .^2", data, family, hierarchy=True, ridge=0)
    assert fit.selected == ["v7", "v20", "v31", "v7:v31"]


@pytest.mark.parametrize("whole", [True, False])
def test_every_fit_of_every_fold_obeys(whole, monkeypatch):
    rng = np.random.default_rng(1)
    data = table(rng, 150, 6).assign(f=rng.choice(list("abc"), 150), rare=np.arange(150) == 3)
    data["y"] = data.v0 * data.v1 + (data.f == "a") * data.v2 + rng.normal(size=150)
    searches, search_of = [], subset._search

    def recorded(*arguments):
        searches.append(search_of(*arguments))
        return searches[-1]

    monkeypatch.setattr(subset, "_search", recorded)
    monkeypatch.setattr(Workspace, "admit_all", Workspace.admit_all if whole else lambda *_: False)
    fit = l0glm("y ~ .^2", data, hierarchy=True, criterion=CV(folds=3), max_size=9)
    assert {"v0:v1", "v2:f"} <= set(fit.selected)
    assert len(searches) == 4
    for search in searches:
        parents = search.workspace.problem.parents
        for one in (one for path in search.paths for one in path.fits.values()):
            assert all(set(parents.get(term, ())) <= set(one.terms) for term in one.terms)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore::l0reg.DataWarning")
def test_every_family(case):
    rng = np.random.default_rng(3)
    data = table(rng, 300, 5)
    y = draw(case, rng, np.clip(data.v1 * data.v3, -3, 3).to_numpy())
    parts = pd.DataFrame(y).set_axis(["y", "z", "w"][: np.size(y) // 300], axis=1)
    left = (
        f"Surv({', '.join(parts)})"
        if case.endswith("cox")
        else f"cbind({', '.join(parts)})"
        if y.ndim > 1
        else "y"
    )
    fit = l0glm(
        f"{left} ~ .^2", data.join(parts), CASES[case][0], hierarchy=True, size=3, solver=Auto(prove=False)
    )
    assert fit.selected == ["v1", "v3", "v1:v3"]


def test_with_signs():
    rng = np.random.default_rng(4)
    data = table(rng, 100, 4)
    data["y"] = data.v0 * data.v1 + 0.5 * (data.v0 + data.v1) - data.v2 * data.v3 + rng.normal(size=100)
    fit = l0glm("y ~ .^2", data, hierarchy=True, bounds=(0, None), size=3)
    y = data.y.to_numpy() - data.y.mean()
    least = min(nnls(X - X.mean(axis=0), y)[1] ** 2 for X in allowed_designs(data, 2, 3))
    assert fit.selected == ["v0", "v1", "v0:v1"]
    assert fit.deviance == pytest.approx(least)


@pytest.mark.parametrize(("solver", "name"), [("sdarl", "SDARL"), ("slowkill", "slow kill"), ("iht", "IHT")])
def test_other_solvers_refuse(solver, name):
    data = table(np.random.default_rng(5), 30, 3).assign(y=np.arange(30.0))
    with pytest.raises(ValueError, match=f"hierarchy=True cannot be used with the solver {name}"):
        l0glm("y ~ .^2", data, hierarchy=True, solver=solver)
