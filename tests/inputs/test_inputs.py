"""Matrices, responses, weights and groups as `l0fit` takes them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from input_cases import dense, encoded, every_column, from_arrays, restored
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from l0reg.exceptions import DataWarning
from l0reg.inputs import held_out_rows, non_finite_error, row_values
from l0reg.inputs.complex import complex_coefficients, complex_predictions, join_halves

RNG = np.random.default_rng(0)
X, Y = RNG.integers(0, 3, (30, 4)).astype(float), RNG.normal(size=30)
FRAME = pd.DataFrame(X, columns=list("abcd"), index=np.arange(30)[::-1])

KINDS = {
    "array": lambda: X,
    "lists": X.tolist,
    "objects": lambda: X.astype(object),
    "masked": lambda: np.ma.masked_array(X),
    "frame": lambda: FRAME.astype({"a": "Int64", "b": np.int8, "c": object}),
    "sparse columns": lambda: FRAME.astype({"a": pd.SparseDtype(float, 0), "c": pd.SparseDtype(float, 1)}),
    "coo": lambda: sparse.coo_matrix(X),
    "csr": lambda: sparse.csr_array(X),
    "polars": lambda: pytest.importorskip("polars").from_pandas(FRAME),
    "dask": lambda: pytest.importorskip("dask.array").from_array(X, chunks=(10, 3)),
}


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_every_kind_of_matrix(make):
    dataset = from_arrays(make(), Y.tolist())
    assert_array_equal(dense(dataset.problem.design), X)
    assert_array_equal(encoded(restored(dataset.coding, [1, 3]), make(), [3, 1]), X[:, [3, 1]])


@pytest.mark.parametrize("wrap", [np.asarray, lambda values: pd.DataFrame(values, copy=False)])
def test_a_large_matrix_is_not_copied(wrap):
    values = np.zeros((30, 5000), np.float32)
    design = from_arrays(wrap(values), Y).problem.design
    values[0, 7] = 1
    assert design.columns(np.array([7]))[0, 0] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": FRAME.assign(c="u")}, "'c'.*text.*l0glm"),
        ({"X": FRAME.astype({"c": "category"})}, "'c'.*categories.*l0glm"),
        ({"X": X.astype(str)}, "text"),
        ({"X": X[:0], "y": Y[:0]}, "no rows"),
        ({"X": X[:, :0]}, "no columns"),
        ({"X": X[None]}, "shape"),
        ({"X": [[1, 2], [3]]}, "differ in length"),
        ({"X": "y ~ ."}, "l0glm"),
        ({"y": Y[1:]}, "y has 29 rows"),
        ({"y": np.ma.masked_greater(Y, 1)}, "y has missing"),
        ({"y": ["u", np.nan] * 15, "family": "binomial"}, "y has missing"),
        ({"X": FRAME, "y": pd.Series(Y, index=np.arange(1, 31))}, "index of y lacks"),
        ({"weights": -np.ones(30)}, "negative"),
        ({"weights": np.zeros(30)}, "zero"),
        ({"weights": np.full(30, 1 / 30)}, r"weights / weights.mean\(\)"),
        ({"weights": "w"}, "weights must be an array"),
        ({"offset": np.full(30, np.nan)}, "offset has missing"),
        ({"offset": X}, "offset has 4 columns"),
        ({"y": X[:, 0], "offset": Y, "family": "multinomial"}, "no offset"),
        ({"keep": [4]}, "keep has 4"),
        ({"X": FRAME, "keep": [0]}, "by label"),
        ({"groups": [0, 1]}, "2 labels"),
        ({"groups": {"u": [0, 1], "v": [1]}}, "overlap"),
        ({"groups": [[0, 1], [2, 3]]}, "dict"),
        ({"intercept": "no"}, "intercept"),
        ({"X": X * 1j, "y": X[:, 0], "family": "poisson"}, "complex"),
    ],
)
def test_errors_name_the_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        from_arrays(**{"X": X, "y": Y, **arguments})


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "inf"), (1e200, "too large")])
def test_a_non_finite_column_is_named(value, word):
    error = non_finite_error(from_arrays(FRAME.assign(c=value), Y), 2)
    assert "'c'" in str(error)
    assert word in str(error)


def test_masked_entries_are_missing():
    assert_array_equal(np.isnan(dense(from_arrays(np.ma.masked_equal(X, 2), Y).problem.design)), X == 2)


def test_alignment():
    y, weights = pd.Series(Y), pd.Series(X[:, 0] + 1)
    dataset = from_arrays(FRAME, y, weights=weights, offset=Y)
    assert_array_equal(dataset.problem.y, Y[::-1])
    assert_array_equal(dataset.problem.weights, weights[::-1])
    assert_array_equal(dataset.problem.offset, Y)
    assert_array_equal(row_values(dataset, y, "folds"), Y[::-1])
    assert_array_equal(from_arrays(X, y, weights=weights[::-1]).problem.weights, weights)
    assert_array_equal(from_arrays(X, X[:, :2], offset=X[:, 2:]).problem.offset, X[:, 2:].T)


@pytest.mark.parametrize(
    ("weights", "word"),
    [(np.full(30, 0.2), "normalised"), (RNG.uniform(20, 90, 30), "Survey"), (np.arange(900, 930), "Survey")],
)
def test_weights_of_a_doubtful_scale(weights, word):
    with pytest.warns(DataWarning, match=word):
        from_arrays(X, Y, weights=weights)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        from_arrays(X, Y, weights=weights / weights.mean())
        from_arrays(X, Y, weights=np.arange(30))


@pytest.mark.parametrize(
    "groups", [["u", None, "v", "u"], {"u": ["d", "a"], "v": "c"}, pd.Series({"d": "u", "c": "v", "a": "u"})]
)
def test_groups(groups):
    dataset = from_arrays(FRAME, Y, groups=groups, keep="c")
    terms = dataset.problem.terms
    assert dataset.term_labels == ["u", "b"]
    assert (terms.columns.tolist(), terms.starts.tolist(), terms.kept.tolist()) == ([0, 3, 1], [0, 2, 3], [2])


def test_new_rows():
    named, bare = from_arrays(FRAME, Y).coding, from_arrays(X, Y, offset=Y).coding
    assert_array_equal(encoded(named, FRAME[["d", "b"]].assign(e="text"), [1, 3]), X[:, [1, 3]])
    assert_array_equal(encoded(named, FRAME.iloc[2], [1]), X[[2]][:, [1]])
    assert_array_equal(encoded(bare, X[2], [1]), X[[2]][:, [1]])
    assert_array_equal(encoded(bare, FRAME.set_axis(["x1", "x2", "x3", "x4"], axis=1), [1]), X[:, [1]])
    with pytest.raises(ValueError, match="3 columns, but X had 4"):
        encoded(bare, X[:, :3], [1])
    with pytest.raises(ValueError, match="offset="):
        bare.offset(X, None)


def test_held_out_rows():
    dataset = from_arrays(FRAME, np.where(Y > 0, "yes", "no"), "binomial")
    held = held_out_rows(dataset, (FRAME.iloc[:2, ::-1], ["yes", "yes"]), [1, 2], None)
    assert (held.y.tolist(), held.weights.tolist(), held.offset) == ([1, 1], [1, 2], None)
    assert_array_equal(dense(held.encode(np.array([0]))), X[:2, :1])
    with pytest.raises(ValueError, match=r"hold-out.*'b'.*NaN"):
        held_out_rows(dataset, (FRAME.assign(b=np.nan), ["no"] * 30), None, None)


@pytest.mark.parametrize("intercept", [True, False])
def test_the_real_problem_solves_complex_least_squares(intercept):
    Z = RNG.normal(size=(30, 4)) + 1j * RNG.normal(size=(30, 4)) + 5 - 2j
    y, offset, weights = Z @ [1j, 0, 2, 0] + Y + 3j, 1j * Y[::-1], X[:, 0] + 1
    dataset = from_arrays(Z, y, intercept=intercept, weights=weights, offset=offset)
    problem = dataset.problem
    columns = np.append(problem.terms.columns_of(np.array([0, 2])), problem.terms.kept)
    real, root = dense(problem.design)[:, columns], np.sqrt(problem.weights)
    coef = np.linalg.lstsq(real * root[:, None], (problem.y - problem.offset) * root, rcond=None)[0][None]

    direct = np.column_stack([Z[:, [0, 2]], np.full(30, int(intercept))])
    expected = np.linalg.lstsq(direct * root[:30, None], (y - offset) * root[:30], rcond=None)[0]
    coding = restored(dataset.coding, columns)
    originals, slopes, constant = complex_coefficients(coding, columns, coef)
    assert_allclose([*slopes[0], *constant], expected, atol=1e-10)
    assert (originals.tolist(), coding.term_names(columns)) == ([0, 2], ["x0", "x2"])
    assert_allclose(complex_predictions(coding, columns, coef, Z, offset)[0][0], direct @ expected + offset)
    assert_allclose(join_halves(real @ coef[0]), direct @ expected)
    assert_array_equal(row_values(dataset, np.arange(30), "folds"), dataset.problem.row_groups)
    held = held_out_rows(dataset, (Z, y), weights, offset)
    assert_allclose(dense(held.encode(every_column(dataset))), dense(problem.design), atol=1e-12)
    assert_allclose([held.y, held.weights, held.offset], [problem.y, problem.weights, problem.offset])
