"""Every way of holding a matrix, each made from a float64 array of small whole numbers."""

import tempfile

import dask.array as da
import numpy as np
import scipy.sparse as sp

from l0reg.design.kinds import as_design
from l0reg.design.view import ColumnView, StackedDesign


def strided(X):
    return np.repeat(np.repeat(X, 2, axis=0), 3, axis=1)[::2, ::3]


def unaligned(X):
    shifted = np.zeros(X.nbytes + 1, np.uint8)[1:].view(X.dtype).reshape(X.shape)
    shifted[:] = X
    return shifted


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def mapped(X):
    with tempfile.TemporaryFile() as file:
        file.write(X.tobytes() + b"\0")
        file.flush()
        return np.memmap(file, X.dtype, "r", shape=X.shape)


def untidy(X, kind):
    """Each entry twice, as two halves, with the indices of a line falling."""
    tidy = kind(X)
    lines = np.repeat(np.arange(len(tidy.indptr) - 1), np.diff(tidy.indptr))
    order = np.repeat(np.lexsort((-tidy.indices, lines)), 2)
    return kind((tidy.data[order] / 2, tidy.indices[order], 2 * tidy.indptr), shape=X.shape)


def wide_indices(X):
    matrix = sp.csr_array(X)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def chunked(X, bands, strips):
    return da.from_array(X, (max(-(-X.shape[0] // bands), 1), max(-(-X.shape[1] // strips), 1)))


def unknown_chunks(X):
    """A filter leaves the heights unknown, and the first chunk empty."""
    padded = chunked(np.vstack([X, X]), 3, 2)
    return padded[da.arange(2 * len(X), chunks=padded.chunks[:1]) >= len(X)]


def stacked(X):
    shuffle = np.random.default_rng(0).permutation(X.shape[1])
    first, second, third = (X[:, some] for some in np.array_split(shuffle, 3))
    return StackedDesign(
        [as_design(part) for part in (first, sp.csc_array(second), third)], np.argsort(shuffle)
    )


def viewed(X):
    whole = np.hstack([np.full((len(X), 2), np.nan), X[:, ::-1]])
    return ColumnView(as_design(whole), 1 + np.arange(X.shape[1], 0, -1))


# These keep any float64 as it is.
EXACT = {
    "c": np.ascontiguousarray,
    "fortran": np.asfortranarray,
    "strided": strided,
    "strided-fortran": lambda X: strided(X.T).T,
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "unaligned": unaligned,
    "swapped": lambda X: X.astype(X.dtype.newbyteorder()),
    "read-only": read_only,
    "memmap": mapped,
    "csc": sp.csc_array,
    "csr": sp.csr_matrix,
    "coo": lambda X: untidy(X, sp.csr_array).tocoo(),
    "lil": sp.lil_matrix,
    "csc-untidy": lambda X: untidy(X, sp.csc_matrix),
    "csr-untidy": lambda X: untidy(X, sp.csr_array),
    "csr-int64-indices": wide_indices,
    "dask-rows": lambda X: chunked(X, 10, 1),
    "dask-columns": lambda X: chunked(X, 1, 3),
    "dask-both": lambda X: chunked(X, 2, 2),
    "dask-unknown": unknown_chunks,
    "dask-sparse": lambda X: chunked(X, 2, 2).map_blocks(sp.csr_array, meta=np.empty((0, 0))),
    "stacked": stacked,
    "view": viewed,
}
KINDS = EXACT | {
    "float32": lambda X: X.astype(np.float32),
    "float32-fortran": lambda X: X.astype(np.float32, order="F"),
    "float16": lambda X: X.astype(np.float16),
    "int8": lambda X: X.astype(np.int8),
    "int8-fortran": lambda X: X.astype(np.int8, order="F"),
    "int8-memmap": lambda X: mapped(X.astype(np.int8)),
    "int64-fortran": lambda X: X.astype(np.int64, order="F"),
    "csc-int8": lambda X: sp.csc_array(X.astype(np.int8)),
    "csr-float32": lambda X: sp.csr_array(X.astype(np.float32)),
    "dask-int8": lambda X: chunked(X.astype(np.int8), 2, 2),
}


def whole_numbers(n, p, density=0.6, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.integers(-100, 101, (n, p)) * (rng.random((n, p)) < density)).astype(float)


def fold_weights(n, count, seed=0):
    """Uneven weights; each vector after the first leaves out a fifth of the rows."""
    weights = np.tile(np.random.default_rng(seed).integers(1, 4, n).astype(float), (count, 1))
    for fold in range(1, count if n > 1 else 1):
        weights[fold, (fold - 1) % 5 :: 5] = 0
    return weights / weights.sum(axis=1, keepdims=True)


def assert_like_numpy(design, X, counts=(1, 3)):
    rng, (n, p) = np.random.default_rng(1), X.shape

    def check(result, expected):
        assert result.dtype == np.float64
        assert result.flags.c_contiguous
        assert result.flags.writeable
        assert result.shape == expected.shape
        assert np.abs(result - expected).max(initial=0) <= 1e-11 * np.abs(expected).max(initial=1)

    assert design.shape == X.shape
    for count in counts:
        vectors, coef = rng.normal(size=(count, n)), rng.normal(size=(count, p))
        check(design.crossprod(vectors), vectors @ X)
        check(design.times(coef), coef @ X.T)
        weights = fold_weights(n, count)
        mean, variance = design.moments(weights)
        check(mean, weights @ X)
        check(variance[-1], weights[-1] @ (X - weights[-1] @ X) ** 2)
        check(variance[0], weights[0] @ (X - weights[0] @ X) ** 2)
    coef[:, rng.random(p) > 0.02] = 0
    check(design.times(coef), coef @ X.T)
    index = rng.integers(0, p, min(2 * p, 90)) if p else np.arange(0)
    check(design.columns(index), X[:, index].T)
    out = np.full((len(index), n), np.nan)
    assert design.columns(index, out) is out
    check(out, X[:, index].T)
    centred = X[:, index] - mean[-1, index]
    check(design.gram(index, weights[-1], mean[-1, index]), centred.T * weights[-1] @ centred)
