"""Bounds, penalty factors and hierarchy, from the caller's words to the problem's fields."""

import numpy as np
import pandas as pd
import pytest
from input_cases import from_arrays, from_formula, table
from numpy.testing import assert_array_equal

from l0reg import DataWarning, l0fit, l0glm

DATA = table()
X = DATA[["a", "b", "k"]]
INF = np.inf


def test_a_pair_bounds_every_column_and_a_dict_those_it_names():
    everywhere = from_arrays(X, DATA.y, bounds=(0, None), keep=["b"]).problem.bounds
    assert_array_equal(everywhere, [[0, 0, 0], [INF] * 3])
    named = from_formula("y ~ g + h + a", DATA, bounds={"a": (-1, 2), "h": [None, 0]}).problem.bounds
    assert_array_equal(named, [[-INF, -INF, -INF, -1], [INF, INF, 0, 2]])
    assert_array_equal(from_arrays(X.to_numpy(), DATA.y, bounds={1: (0, 3)}).problem.bounds[1], [INF, 3, INF])
    assert from_formula("y ~ g + a", DATA, bounds=(None, INF)).problem.bounds is None


def test_a_pair_says_which_terms_it_leaves_free():
    with pytest.warns(DataWarning, match="'g', 'b', 'k': those are not bounded"):
        dataset = from_formula("y ~ g + a + b + k", DATA, bounds=(0, None), groups={"G": ["b", "k"]})
    assert_array_equal(dataset.problem.bounds[0], [-INF, -INF, 0, -INF, -INF])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a", {"bounds": (1, 2)}, "low <= 0 <= high"),
        ("y ~ a", {"bounds": {"a": (np.nan, 2)}}, "low <= 0 <= high"),
        ("y ~ a", {"bounds": 0}, "must be a pair"),
        ("y ~ a + b", {"bounds": [(0, 1), (0, 1)]}, "or a dict of pairs"),
        ("y ~ a", {"bounds": {"Intercept": (0, 1)}}, "not a term"),
        ("y ~ a + g", {"bounds": {"g": (0, 1)}}, "'g' has 2 columns"),
        ("y ~ g", {"bounds": (0, 1)}, "no such term"),
        ("y ~ a + b", {"bounds": {"a": (0, 1)}, "groups": [0, 0]}, "in a group"),
        ("y + b ~ a", {"bounds": (0, 1)}, "one linear predictor"),
        ("y ~ a", {"penalty_factor": [2]}, "penalty='subset' lacks"),
        ("y ~ a", {"penalty": "lasso", "penalty_factor": [-1]}, "0 or more"),
        ("y ~ a", {"penalty": "lasso", "penalty_factor": {"a": np.nan}}, "0 or more"),
        ("y ~ a", {"penalty": "lasso", "penalty_factor": 2}, "a number for each term"),
        ("y ~ a", {"penalty": "lasso", "penalty_factor": [1, 2]}, "has 2 values"),
        ("y ~ g", {"penalty": "lasso", "penalty_factor": [1, 2]}, "columns of one term"),
        ("y ~ a + b", {"penalty": "l0", "penalty_factor": {"a": 2}, "keep": "a"}, "in keep"),
        ("y ~ a + b", {"penalty": "l0", "penalty_factor": {"a": 2}, "groups": [0, 0]}, "within the group"),
        ("y ~ a*b", {"penalty": "l0", "hierarchy": True}, "hierarchy=True works only"),
        ("y ~ a*b", {"hierarchy": "yes"}, "True or False"),
        ("y ~ a*b", {"hierarchy": True, "keep": ["a:b", "a"]}, "needs 'b' too"),
        ("y ~ a*k + b*h", {"hierarchy": True, "groups": {1: ["a", "b:h"], 2: ["b", "a:k"]}}, "one group"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        l0glm(formula, DATA, **options)


def test_complex_data_takes_no_bounds():
    with pytest.raises(ValueError, match="bounds cannot be used with complex"):
        l0fit(X, DATA.y * 1j, bounds=(0, None))


@pytest.mark.parametrize(
    "given",
    [
        {"g": 3, "K": INF},
        {"g": 3, "b": INF, "k": INF, "a": 0},
        pd.Series({"K": INF, "g": 3}),
        pd.Series([5, 3, INF, INF, 1]),
        [5, 3, 3, INF, INF, 1],
        np.array([3, INF, 1]),
    ],
)
def test_penalty_factors_go_to_the_units(given):
    options = {"keep": ["a"], "groups": {"K": ["b", "k"]}, "penalty_factor": given}
    assert_array_equal(
        from_formula("y ~ a + g + b + k + h", DATA, **options).problem.penalty_factors, [3, INF, 1]
    )


def parents(formula, **options):
    dataset = from_formula(formula, DATA, hierarchy=True, **options)
    labels = dataset.term_labels
    return {labels[t]: [labels[p] for p in own] for t, own in (dataset.problem.parents or {}).items()}


def test_parents_are_the_selectable_terms_that_a_term_contains():
    assert parents("y ~ a + b + I(a^2)") == {}
    assert parents("y ~ a + g + b:a + a:b:g") == {"b:a": ["a"], "a:b:g": ["a", "g", "b:a"]}
    assert parents("y ~ a*b + a*k", keep=["a", "b"]) == {"a:k": ["k"]}
    assert parents("y ~ a*b + h*k", groups={"G": ["a:b", "h", "b"]}) == {"G": ["a"], "h:k": ["a", "G", "k"]}
