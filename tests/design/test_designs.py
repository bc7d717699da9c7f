"""Every kind of design against plain NumPy."""

import pickle
import subprocess
import sys
import tracemalloc

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from design_kinds import EXACT, KINDS, assert_like_numpy, fold_weights, whole_numbers
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from l0reg.design.kinds import as_design
from l0reg.design.view import ColumnView, StackedDesign
from l0reg.utils.parallel import threads

IN_MEMORY = [kind for kind in KINDS if not kind.startswith("dask")]


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"), threads(1):
        yield


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(1, 1), (5, 0), (43, 301)])
def test_operations_equal_numpy(kind, shape):
    X = whole_numbers(*shape)
    assert_like_numpy(as_design(KINDS[kind](X)), X, (1, 2, 5, 17) if kind in IN_MEMORY else (3,))


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.sampled_from(IN_MEMORY),
    st.sampled_from([1, 2, 7, 8, 9, 16, 33, 256, 263, 1031]),
    st.integers(1, 40),
    st.booleans(),
    st.integers(1, 35),
    st.sampled_from([0, 0.03, 1]),
)
def test_any_shape_and_number_of_vectors(kind, long, short, wide, count, density):
    X = whole_numbers(*((short, long) if wide else (long, short)), density)
    assert_like_numpy(as_design(KINDS[kind](X)), X, (count,))


@pytest.mark.parametrize("shape", [(470, 9001), (9001, 470)])
def test_large_matrices_in_pieces_on_any_number_of_threads(shape):
    X = whole_numbers(*shape, density=0.3)
    vectors, weights = np.random.default_rng(0).normal(size=(6, len(X))), fold_weights(len(X), 2)
    for kind in ("c", "float32-fortran", "swapped", "csr", "csc"):
        design = as_design(KINDS[kind](X))
        results = []
        for n_jobs in (1, 3):
            with threads(n_jobs):
                gram = design.gram(np.arange(200), weights[0], np.ones(200))
                results.append([design.crossprod(vectors), gram, *design.moments(weights)])
        for one, several in zip(*results, strict=True):
            assert_array_equal(one, several)
        assert_like_numpy(design, X, (2,))


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.uint64, np.longdouble])
@pytest.mark.parametrize("wrap", [np.asarray, np.asfortranarray, sp.csr_array])
def test_other_types(dtype, wrap):
    X = (2 * np.abs(whole_numbers(20, 30))).astype(dtype)
    assert_like_numpy(as_design(wrap(X)), X.astype(float))


@pytest.mark.parametrize("form", ["bsr", "dia", "dok"])
def test_other_sparse_formats(form):
    X = whole_numbers(12, 8)
    assert_like_numpy(as_design(sp.csr_array(X).asformat(form)), X)


@pytest.mark.parametrize("kind", EXACT)
def test_moments_of_awkward_columns(kind):
    n = 5000 if kind in ("c", "fortran", "csr", "csc") else 50
    noise = np.random.default_rng(0).normal(size=n)
    weights = fold_weights(n, 6)
    X = np.tile(noise[:, None], 9)
    X[:, 0], X[:, 1] = 0.1, 0
    X[:, 2] = np.where(weights[1] > 0, 1e9 / 7, noise)
    X[:, 3] += 1e9
    X[weights[0].argmax(), 4] = 1e12
    X[:, 5] *= 1e-12
    X[5, 6], X[0, 7], X[-1, 8] = np.nan, np.inf, -np.inf
    mean, variance = as_design(EXACT[kind](X)).moments(weights)
    assert (variance[:, :2] == 0).all()
    assert (mean[:, :2] == [0.1, 0]).all()
    assert variance[1, 2] == 0
    exact = X[:, 3:6] - [1e9, 0, 0]
    assert_allclose(variance[:, 3:6], [w @ (exact - w @ exact) ** 2 for w in weights], rtol=1e-9)
    assert not (np.isfinite(mean[:, 6:]) & np.isfinite(variance[:, 6:])).any()


@pytest.mark.parametrize("kind", EXACT)
@pytest.mark.parametrize("count", [1, 4])
def test_moments_show_a_nan_in_a_row_without_weight(kind, count):
    X, weights = whole_numbers(20, 3).astype(float), np.ones((count, 20))
    X[7, 1], weights[:, 7] = np.nan, 0
    variance = as_design(EXACT[kind](X)).moments(weights)[1]
    assert (np.isnan(variance) == [False, True, False]).all()


@pytest.mark.parametrize("kind", ["c", "csc", "csr", "stacked", "dask-both"])
def test_gram_is_centred_before_it_is_squared(kind):
    X = whole_numbers(200, 60, density=0.01)
    centre = np.zeros(60)
    centre[7] = 1e9
    gram = as_design(KINDS[kind](X + centre)).gram(np.arange(60), np.ones(200), centre)
    assert_allclose(gram, X.T @ X, atol=1e-8)


def test_more_than_two_billion_entries(tmp_path):
    shape = (3, 2**30 + 1)
    X = np.memmap(tmp_path / "holes", np.int8, "w+", shape=shape)
    X[:, -1] = 1, 2, 3
    assert_array_equal(as_design(X).columns(np.array([shape[1] - 1, 0])), [[1, 2, 3], [0, 0, 0]])
    assert_like_numpy(as_design(X[:, -9:]), np.array(X[:, -9:], float))


@pytest.mark.parametrize("kind", ["c", "fortran", "int8", "float32-fortran", "float16", "csc", "csr-float32"])
def test_the_matrix_is_never_copied_whole(kind):
    X = np.tile(whole_numbers(100, 2000), (20, 1))
    matrix, weights = KINDS[kind](X), fold_weights(2000, 2)
    as_design(sp.eye(2))
    tracemalloc.start()
    design = as_design(matrix)
    design.times(design.crossprod(weights))
    design.moments(weights)
    design.gram(np.arange(20), weights[0], np.zeros(20))
    design.fingerprint()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 5


@pytest.mark.parametrize("kind", ["csc-untidy", "csr-untidy", "coo"])
def test_an_untidy_sparse_matrix_is_left_as_it_was(kind):
    X = whole_numbers(9, 7)
    matrix = KINDS[kind](X)
    before = pickle.dumps(matrix)
    assert_like_numpy(as_design(matrix), X)
    assert pickle.dumps(matrix) == before


@pytest.mark.parametrize("kind", ["c", "float16", "csr"])
def test_a_small_matrix_starts_no_thread(kind, monkeypatch):
    monkeypatch.setattr("_thread.start_new_thread", None)
    X = whole_numbers(150, 5000)
    with threads(4):
        assert_like_numpy(as_design(KINDS[kind](X)), X, (6,))


@pytest.mark.parametrize("shape", [(10, 20), (300, 400), (50_000, 3)])
@pytest.mark.parametrize("kind", ["c", "float32-fortran", "swapped"])
def test_fingerprint_notices_any_row_or_column(kind, shape):
    rng = np.random.default_rng(0)
    X = KINDS[kind](rng.normal(size=shape))
    design = as_design(X)
    seen = {design.fingerprint(), pickle.loads(pickle.dumps(design)).fingerprint()}
    assert len(seen) == 1
    for row, column in rng.integers(0, shape, (10, 2)):
        X[row] += 1
        seen.add(design.fingerprint())
        X[:, column] += 1
        seen.add(design.fingerprint())
    assert len(seen) == 21


def test_fingerprints_of_the_other_kinds():
    X = whole_numbers(6, 5, density=1)
    matrices = [sp.csr_array(X), KINDS["dask-both"](X), X]
    designs = [*map(as_design, matrices), ColumnView(as_design(X), [0]), StackedDesign([as_design(X)])]
    before = [design.fingerprint() for design in designs]
    for matrix in matrices:
        matrix[0, 0] = 1000
    assert all(design.fingerprint() != old for design, old in zip(designs, before, strict=True))


@pytest.mark.parametrize("kind", ["c", "float16", "csr", "dask-both", "stacked", "view"])
def test_requests_outside_the_matrix_are_refused(kind):
    design = as_design(KINDS[kind](whole_numbers(6, 5)))
    with pytest.raises(IndexError):
        design.columns(np.array([5]))
    with pytest.raises(ValueError, match="expected"):
        design.crossprod(np.ones((1, 7)))
    with pytest.raises(ValueError, match="expected"):
        design.moments(np.ones((1, 7)))


@pytest.mark.parametrize(
    ("matrix", "error", "message"),
    [
        ([[1.0]], TypeError, "not list"),
        (np.ones(3), ValueError, "two dimensions"),
        (np.ones((2, 2), complex), TypeError, "complex128"),
        (np.ma.masked_equal(np.eye(2), 1), ValueError, "masked"),
        (sp.csr_array(([1.0], [9], [0, 1]), shape=(1, 2)), ValueError, "corrupt"),
    ],
)
def test_what_is_not_a_real_matrix_is_refused(matrix, error, message):
    with pytest.raises(error, match=message):
        as_design(matrix)


def test_a_dense_design_loads_no_optional_library():
    code = (
        "import sys, numpy, l0reg.design.kinds as kinds; kinds.as_design(numpy.eye(2));"
        "print({'dask', 'l0reg.design.sparse'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
