"""What must not change a fit, over the families and the solvers."""

import numpy as np
import pandas as pd
import pytest
from family_cases import CASES, draw
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from l0reg import CV, l0fit, l0glm

pytestmark = pytest.mark.filterwarnings("ignore::l0reg.L0Warning")

METHODS = [
    {},
    *({"solver": solver, "size": 2} for solver in ("auto", "sdarl", "slowkill", "iht", "exact")),
    {"penalty": "l0"},
    *({"penalty": "l0", "solver": s, "alpha": 0.03} for s in ("cd", "nspg", "nspgh", "vmnspg", "nspg+cd")),
    {"penalty": "lasso", "alpha": 0.05},
    {"penalty": "lasso", "solver": "ista", "alpha": 0.05},
    {"penalty": "mcp", "solver": "ag", "alpha": 0.1},
    {"penalty": "scad", "solver": "cd", "alpha": 0.1},
]
N, P = 90, 6


def over_methods(test):
    """Every method, each on a few families and data sets."""
    quick = settings(derandomize=True, deadline=None, max_examples=4, phases=[Phase.generate])
    drawn = quick(given(case=st.sampled_from(sorted(CASES)), seed=st.integers(0, 2**16))(test))
    return pytest.mark.parametrize("method", METHODS, ids=lambda m: "-".join(map(str, m.values())))(drawn)


def sample(case, seed, n=N, p=P):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    return rng, X, draw(case, rng, 0.9 * X["x1"].to_numpy() - 0.6 * X["x4"].to_numpy()), CASES[case][0]


def linear(fit, X):
    return np.asarray(fit.predict(X, which="linear"))


def assert_same_fit(fit, other):
    assert set(other.selected) == set(fit.selected)
    assert other.deviance == pytest.approx(fit.deviance, rel=1e-4)


@over_methods
def test_the_units_origin_and_order_of_columns_do_not_matter(method, case, seed):
    rng, X, y, family = sample(case, seed)
    scale = rng.choice([-1, 1], P) * 10.0 ** rng.integers(-12, 13, P)
    moved = ((X + rng.normal(scale=1e3, size=P)) * scale).iloc[:, rng.permutation(P)]
    fit, other = l0fit(X, y, family, **method), l0fit(moved, y, family, **method)
    assert_same_fit(fit, other)
    assert_allclose(other.coef.loc[X.columns].mul(scale, axis=0), fit.coef, atol=1e-3)


@over_methods
def test_the_order_of_rows_does_not_matter(method, case, seed):
    rng, X, y, family = sample(case, seed)
    order = rng.permutation(N)
    fit, other = l0fit(X, y, family, **method), l0fit(X.iloc[order], y.iloc[order], family, **method)
    assert_same_fit(fit, other)
    assert_allclose(linear(other, X), linear(fit, X), atol=1e-3)


@over_methods
def test_weights_are_repeated_rows(method, case, seed):
    rng, X, y, family = sample(case, seed)
    weights = rng.integers(0, 4, N)
    rows = np.repeat(np.arange(N), weights)
    fit = l0fit(X, y, family, weights=weights, **method)
    other = l0fit(*(part.iloc[rows].reset_index(drop=True) for part in (X, y)), family, **method)
    assert_same_fit(fit, other)
    assert_allclose(linear(other, X), linear(fit, X), atol=1e-3)


@over_methods
def test_the_entry_points_agree_and_leave_their_inputs_alone(method, case, seed):
    rng, X, y, family = sample(case, seed)
    table, weights = pd.concat([y, X], axis=1), rng.integers(1, 3, N).astype(float)
    matrix = np.asfortranarray(X) if seed % 2 else np.ascontiguousarray(X)
    inputs = table, matrix, y, weights
    copies = [part.copy() for part in inputs]
    response = "y" if y.ndim == 1 else f"{'Surv' if family == 'cox' else 'cbind'}({', '.join(y.columns)})"
    fit = l0glm(f"{response} ~ .", table, family, weights=weights, **method)
    other = l0fit(matrix, y, family, weights=weights, **method)
    assert other.selected == fit.selected
    assert_allclose(other.params, fit.params, atol=1e-6)
    assert_allclose(fit.predict(table), fit.fittedvalues, atol=1e-10)
    assert_allclose(other.predict(matrix), other.fittedvalues, atol=1e-10)
    for part, copy in zip(inputs, copies, strict=True):
        assert_array_equal(part, copy)


@pytest.mark.parametrize(
    ("case", "shape", "method"),
    [
        ("gaussian", (100, 3000), {}),
        ("gaussian", (5000, 60), {}),
        ("gaussian", (300, 30_000), {"ridge": 0}),
        ("binomial", (100, 3000), {"penalty": "l0"}),
        ("poisson", (100, 3000), {"penalty": "mcp"}),
        ("cox", (100, 3000), {"solver": "sdarl"}),
    ],
)
def test_the_number_of_threads_does_not_matter(case, shape, method):
    _, X, y, family = sample(case, 0, *shape)
    one, three = (l0fit(X, y, family, criterion=CV(3), max_size=4, n_jobs=n, **method) for n in (1, 3))
    pd.testing.assert_frame_equal(one.path, three.path, check_exact=True)
    assert_array_equal(one.params, three.params)
