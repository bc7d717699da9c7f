"""The penalties as a user meets them: paths, tuning, saturation and options."""

import warnings

import numpy as np
import pytest
from family_cases import CASES, draw
from penalised_checks import linear
from scipy import sparse

from l0reg import AG, CD, CV, L0, MCP, NSPG, SCAD, SDARL, Holdout, l0fit
from l0reg.datasets import simulate
from l0reg.exceptions import ConvergenceWarning, SeparationWarning, TuningWarning

METHODS = [
    *(("l0", solver) for solver in ("auto", "cd", "nspg", "nspgh", "vmnspg", "nspg+cd")),
    *(("mcp", solver) for solver in ("auto", "ag", "ista", "cd")),
    (L0(l1=0.01), "auto"),
    ("scad", "auto"),
]
every_method = pytest.mark.parametrize(("penalty", "solver"), METHODS)


@pytest.fixture(scope="module")
def clear():
    X, y, truth = linear(0, 100, 150, 4, snr=15)
    return X, y, [f"x{j}" for j in truth]


@every_method
def test_an_automatic_path_finds_clear_signals(clear, penalty, solver):
    X, y, truth = clear
    fit = l0fit(X, y, penalty=penalty, solver=solver)
    assert fit.selected == truth
    assert fit.converged
    assert fit.path["size"][0] == 0
    assert fit.path["size"].max() <= 50
    assert (np.diff(fit.path["alpha"]) < 0).all()
    assert [fit.at(alpha=alpha).size for alpha in fit.path["alpha"]] == list(fit.path["size"])


@every_method
def test_the_fit_does_not_depend_on_units_or_storage(clear, penalty, solver):
    X, y, _ = clear
    fit = l0fit(X, y, penalty=penalty, solver=solver, max_size=6)
    assert fit.path["size"].max() <= 6
    for unit in (1e-12, 1e12):
        scaled = L0(unit * penalty.l1) if isinstance(penalty, L0) else penalty
        other = l0fit(sparse.csr_array(X / unit), y * unit, penalty=scaled, solver=solver, max_size=6)
        assert list(other.path["selected"]) == list(fit.path["selected"])
        np.testing.assert_allclose(other.coef / unit**2, fit.coef, atol=1e-6)


@every_method
def test_degenerate_responses(clear, penalty, solver):
    X = np.column_stack([clear[0][:, :20], np.ones(100), clear[0][:, 3]])
    assert l0fit(X, np.full(100, 2.5), penalty=penalty, solver=solver).size == 0
    assert l0fit(X[:, 20:21], clear[1], penalty=penalty, solver=solver).size == 0
    assert l0fit(X, X[:, 3] - 2 * X[:, 9], penalty=penalty, solver=solver).selected == ["x3", "x9"]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("penalty", "solver"), [("l0", "auto"), ("l0", "nspg"), ("mcp", "auto")])
def test_every_family_can_be_cross_validated(case, penalty, solver):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 8))
    y = draw(case, rng, X[:, 0] - X[:, 5])
    fit = l0fit(X, y, CASES[case][0], penalty=penalty, solver=solver, criterion=CV(3, "1se"), ridge=0.01)
    assert {"x0", "x5"} <= set(fit.selected)
    assert np.isfinite(fit.path["criterion"]).all()


@pytest.mark.parametrize(("penalty", "solver"), [("lasso", "auto"), ("l0", "cd")])
def test_cross_validation_equals_fits_made_by_hand(clear, penalty, solver):
    X, y, _ = clear
    labels, options = np.arange(100) % 4, {"penalty": penalty, "solver": solver, "ridge": [0, 0.1]}
    path = l0fit(X, y, alpha=0.2, criterion=CV(labels), **options).path
    for ridge, criterion in zip(path["ridge"], path["criterion"], strict=True):
        errors = []
        for fold in range(4):
            fit = l0fit(X[labels != fold], y[labels != fold], alpha=0.2, **options | {"ridge": ridge})
            errors.append(y[labels == fold] - fit.predict(X[labels == fold]))
        assert criterion == pytest.approx(np.mean(np.square(errors)))


@pytest.mark.parametrize("path", ["decreasing", "increasing", "adaptive"])
def test_each_step_of_an_l0_path_changes_the_model(clear, path):
    X, y, truth = clear
    fit = l0fit(
        X[:70], y[:70], penalty="l0", solver=CD(path=path), ridge=0, criterion=Holdout((X[70:], y[70:]))
    )
    assert set(truth) <= set(fit.selected)
    assert len({tuple(selected) for selected in fit.path["selected"]}) == len(fit.path)
    given = l0fit(X, y, penalty="l0", solver=NSPG(cd=True, path=path), alpha=[0.05, 5, 0.01])
    assert list(given.path["alpha"]) == [5, 0.05, 0.01]
    assert given.selected == truth


@pytest.mark.parametrize("solver", ["nspg", "vmnspg"])
def test_a_path_from_a_crowded_model_still_reaches_the_sparse_ones(solver):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(80, 100)), rng.integers(0, 4, 80)
    y = rng.poisson(np.exp(1 + X[:, 0] - X[:, 50] / 2))
    path = l0fit(X, y, "poisson", penalty="l0", solver=solver, weights=weights).path
    assert path["objective"].max() == path["objective"][0]
    assert any({"x0", "x50"} <= set(selected) for selected in path["selected"] if len(selected) < 5)


@pytest.mark.parametrize("penalty", ["lasso", "mcp", "scad"])
def test_the_grid_starts_where_the_first_term_enters_and_runs_to_max_size(clear, penalty):
    X, y, _ = clear
    path = l0fit(X, y, penalty=penalty, max_size=30).path
    assert path["alpha"][0] == pytest.approx(np.abs((y - y.mean()) @ X).max() / 100)
    assert path["size"][0] == 0 < path["size"][1]
    assert path["size"].max() == 30


@pytest.mark.parametrize("penalty", ["l0", "mcp", "lasso"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_noise_selects_nothing(penalty, family):
    rng = np.random.default_rng(1)
    assert l0fit(rng.normal(size=(60, 1000)), rng.integers(0, 2, 60), family, penalty=penalty).size == 0


@pytest.mark.parametrize("solver", ["auto", "cd", "ag"])
def test_a_saturated_path_ends_and_says_so(clear, solver):
    X = clear[0][:, :20].copy()
    X[:, 0] += np.sign(X[:, 0]) / 2
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = l0fit(X, X[:, 0] > 0, "binomial", penalty="mcp", alpha=[1, 0.2, 0.1, 0.05], solver=solver)
        single = l0fit(X, X[:, 0] > 0, "binomial", penalty="scad", alpha=0.01, solver=solver)
    assert {TuningWarning, SeparationWarning} <= {warning.category for warning in caught}
    assert list(fit.path["alpha"]) == [1, 0.2]
    assert fit.selected == ["x0"]
    assert not fit.converged
    assert "saturates" in " ".join(fit.summary().as_text().split())
    assert (single.predict(X, which="class") == (X[:, 0] > 0)).all()


def test_a_close_fit_to_trials_is_not_saturation(clear):
    X, rng = clear[0][:, :10], np.random.default_rng(0)
    hits = rng.binomial(10**5, 1 / (1 + np.exp(-X[:, 0])))
    fit = l0fit(X, np.column_stack([hits, 10**5 - hits]), "binomial", penalty="mcp")
    assert fit.converged
    assert fit.coef["x0"] == pytest.approx(1, abs=0.01)


def test_only_an_unshrunken_fit_has_standard_errors(clear):
    X, y, _ = clear
    assert "refit()" in l0fit(X, y, penalty="lasso", alpha=0.2).summary().as_text()
    fit = l0fit(X, y, penalty="l0", alpha=0.1, solver="nspg")
    np.testing.assert_allclose(fit.bse, fit.refit().bse)


@pytest.mark.parametrize(
    ("penalty", "solver"), [("mcp", AG(max_iter=2)), ("lasso", CD(max_iter=1)), ("l0", NSPG(max_iter=1))]
)
def test_reaching_the_limit_is_reported(clear, penalty, solver):
    with pytest.warns(ConvergenceWarning):
        assert not l0fit(*clear[:2], penalty=penalty, alpha=0.01, solver=solver).converged


def test_a_choice_of_the_lowest_given_alpha_is_flagged(clear):
    with pytest.warns(TuningWarning, match="largest model"):
        l0fit(*clear[:2], penalty="lasso", alpha=[2, 0.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "ridge"}, "'subset', 'l0', 'mcp'"),
        ({"penalty": MCP}, "penalty="),
        ({"penalty": "l0", "solver": "ag"}, "for penalty='l0'"),
        ({"penalty": "scad", "solver": NSPG()}, "for penalty='scad'"),
        ({"penalty": L0(), "solver": SDARL()}, "for penalty='l0'"),
        ({"penalty": "lasso", "solver": CD(exchanges=True)}, "exchanges"),
        ({"penalty": "mcp", "alpha": -1}, "alpha"),
    ],
)
def test_options_that_do_not_go_together(clear, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        l0fit(*clear[:2], **options)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (MCP, "gamma", 1),
        (SCAD, "gamma", 2),
        (L0, "l1", -1),
        (NSPG, "step", "dual"),
        (CD, "path", "up"),
        (AG, "tol", 0),
        (AG, "max_iter", 10**12),
    ],
)
def test_settings_are_checked(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(**{name: value})


def test_an_l1_part_shrinks_even_where_terms_are_free():
    data = simulate(80, 6, 3)
    free = l0fit(data.X, data.y, penalty=L0(l1=0.2), alpha=0)
    np.testing.assert_allclose(free.coef, l0fit(data.X, data.y, penalty="lasso", alpha=0.2).coef, atol=1e-6)


@pytest.mark.parametrize("solver", ["cd", "ag", "ista"])
def test_named_solvers_do_not_chase_a_level_that_separates(solver):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.random(200) < 0.1, rng.normal(size=(200, 5))])
    y = (rng.random(200) < 1 / (1 + np.exp(-X[:, 1]))) | (X[:, 0] > 0)
    with pytest.warns(SeparationWarning):
        fit = l0fit(X, y, "binomial", penalty="mcp", alpha=0.03, solver=solver)
    assert "x0" in fit.selected
    assert fit.n_iter < 5000
