"""A SciPy sparse matrix or array, never made dense."""

import zlib
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array

from l0reg.design import compressed
from l0reg.design.base import SCRATCH, SMALL, Design, Moments, check_length, checked_index, cuts
from l0reg.design.dense import DenseDesign
from l0reg.utils.arrays import Floats, Ints, ranges
from l0reg.utils.parallel import thread_map


class SparseDesign(Design):
    """CSR or CSC with sorted, distinct indices is read in place; anything else is converted once.

    The *lines* are the compressed axis: rows in CSR, columns in CSC.
    """

    def __init__(self, matrix: Any) -> None:
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))
        self.by_rows = matrix.format == "csr"
        if not self._adopt(matrix if self.by_rows else matrix.tocsc()):
            arrays = self.values.copy(), self.indices.copy(), self.starts.copy()
            canonical = (csr_array if self.by_rows else csc_array)(arrays, shape=self.shape)
            canonical.sum_duplicates()
            self._adopt(canonical)
        firsts = np.searchsorted(self.starts, np.arange(SCRATCH, len(self.values), SCRATCH))
        edges = np.unique(np.r_[0, firsts, len(self.starts) - 1]).tolist()
        self._pieces = [slice(*pair) for pair in pairwise(edges)]
        self._n_threads = 1 if len(self._pieces) <= 4 else None

    def _adopt(self, matrix: Any) -> bool:
        """Take the matrix's arrays, and say whether they are canonical."""
        self.starts = np.array(matrix.indptr, dtype=np.intp)
        n_lines, length = self.shape if self.by_rows else self.shape[::-1]
        if len(self.starts) != n_lines + 1 or len(matrix.data) != len(matrix.indices):
            raise ValueError("The sparse matrix X is corrupt: its arrays do not match its shape.")
        position = np.int32 if matrix.indices.dtype == np.int32 else np.int64
        self.indices = np.require(matrix.indices[: self.starts[-1]], position, ["C", "A"])
        self.values = np.require(matrix.data[: self.starts[-1]], None, ["C", "A"])
        return compressed.is_canonical(self.starts, self.indices, length)

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        return self.poolable_moments(weights).mean_and_variance()

    def poolable_moments(self, weights: Floats) -> Moments:
        weights = np.ascontiguousarray(weights, dtype=np.float64)
        mass = weights.sum(axis=1, keepdims=True)
        shares = weights / np.where(mass > 0, mass, 1)
        with np.errstate(invalid="ignore", over="ignore"):
            offset, variance = self.crossprod(shares), self._product(shares, self.by_rows, squared=True)
            # E[x^2] - E[x]^2 loses its digits only in a column with few zeros, which is redone as dense.
            cancels = np.zeros(self.shape[1], bool)
            for mean, spread in zip(offset, variance, strict=True):
                spread -= mean**2
                cancels |= 100 * spread < mean**2
        shift, index = np.zeros(offset.shape), np.flatnonzero(cancels)
        for some in cuts(0, len(index), SMALL // max(self.shape[0], 1)) if len(index) else ():
            these = index[some]
            dense = DenseDesign(self.columns(these).T).poolable_moments(weights)
            _, shift[:, these], offset[:, these], variance[:, these] = dense
        return Moments(mass, shift, offset, variance)

    def crossprod(self, vectors: Floats) -> Floats:
        check_length(vectors, self.shape[0])
        return self._product(vectors, scatter=self.by_rows)

    def times(self, coef: Floats) -> Floats:
        check_length(coef, self.shape[1])
        return self._product(coef, scatter=not self.by_rows)

    def columns(self, index: Ints, out: Floats | None = None) -> Floats:
        index = checked_index(index, self.shape[1])
        result = np.empty((len(index), self.shape[0])) if out is None else out
        result[:] = 0
        distinct, first, inverse = np.unique(index, return_index=True, return_inverse=True)
        rows, columns, values = self._entries(distinct)
        result[first[columns], rows] = values
        repeats = np.flatnonzero(first[inverse] != np.arange(len(index)))
        result[repeats] = result[first[inverse[repeats]]]
        return result

    def gram(self, index: Ints, weights: Floats, centre: Floats) -> Floats:
        distinct, inverse = np.unique(checked_index(index, self.shape[1]), return_inverse=True)
        rows, columns, values = self._entries(distinct)
        n, k = self.shape[0], len(index)
        part = csr_array((values.astype(np.float64), (rows, columns)), shape=(n, len(distinct)))[:, inverse]
        if 20 * part.nnz < n * k:
            scaled = csr_array(part.multiply(np.sqrt(weights)[:, None]))
            gram = (scaled.T @ scaled).toarray(order="C")
            raw = gram.diagonal().copy()
            correction = np.outer(centre, part.T @ weights - weights.sum() / 2 * centre)
            gram -= correction + correction.T
            # Centring afterwards is accurate unless it cancels nearly everything.
            if (gram.diagonal() >= 1e-4 * raw).all():
                return gram
        gram = np.zeros((k, k))
        for some in cuts(0, n, max(SCRATCH // max(k, 1), 256)):
            gram += DenseDesign(part[some].toarray()).gram(np.arange(k), weights[some], centre)
        return gram

    def fingerprint(self) -> str:
        """A hash of every stored entry."""
        digest = 0
        for array in (self.starts, self.indices, self.values):
            digest = zlib.crc32(array.view(np.uint8).data, digest)
        return f"{self.shape[0]}x{self.shape[1]}:{digest:08x}"

    def _product(self, vectors: Floats, scatter: bool, squared: bool = False) -> Floats:
        """Lines are either scattered into the result in turn, or each dotted with the vectors."""
        length = self.shape[scatter == self.by_rows]
        out = np.empty((len(vectors), length))

        def multiply(first: int) -> None:
            group = vectors[first : first + compressed.GROUP]
            width = 1 if len(group) == 1 else compressed.GROUP
            interleaved, result = np.zeros((vectors.shape[1], width)), np.zeros((length, width))
            interleaved[:, : len(group)] = group.T

            def sweep(lines: slice) -> None:
                starts = self.starts[lines.start : lines.stop + 1]
                stored = slice(starts[0], starts[-1])
                values = self.values[stored].astype(np.float64, copy=False)
                values = values * values if squared else values
                source, target = (interleaved[lines], result) if scatter else (interleaved, result[lines])
                # The squares are for the variance, which must show a NaN even in a row without weight.
                compressed.multiply(starts, self.indices[stored], values, scatter, source, target, squared)

            thread_map(sweep, self._pieces, 1 if scatter else self._n_threads)
            out[first : first + len(group)] = result.T[: len(group)]

        thread_map(multiply, range(0, len(vectors), compressed.GROUP), self._n_threads if scatter else 1)
        return out

    def _entries(self, columns: Ints) -> tuple[Ints, Ints, NDArray[Any]]:
        """The row, place in `columns` (sorted and distinct) and value of each entry stored in them."""
        if not self.by_rows:
            counts = self.starts[columns + 1] - self.starts[columns]
            stored = ranges(self.starts[columns], counts)
            return self.indices[stored], np.repeat(np.arange(len(columns)), counts), self.values[stored]
        wanted = np.zeros(self.shape[1], np.uint8)
        wanted[columns] = 1

        def search(some: slice) -> Ints:
            return some.start + compressed.find(self.indices[some], wanted)

        stored = np.concatenate(thread_map(search, cuts(0, len(self.indices), SCRATCH), self._n_threads))
        rows = np.repeat(np.arange(self.shape[0]), np.diff(np.searchsorted(stored, self.starts)))
        return rows, np.searchsorted(columns, self.indices[stored]), self.values[stored]
