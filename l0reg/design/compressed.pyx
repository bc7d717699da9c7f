"""Products with matrices that are stored as indices: CSR or CSC matrices, and the bins of some variables.

A line is a row of CSR or a column of CSC. Line i holds the entries from ``starts[i] - starts[0]`` on, of `indices`
and `values`. The caller has checked the matrix with `is_canonical`, and gives arrays as long as the indices reach.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t

from l0reg.design.tiles cimport PACK, ZEROS, load, pack, store
from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.simd cimport unaliased, vectorised

ctypedef fused position:
    int32_t
    int64_t

#: Several vectors are interleaved this many at a time, so that an entry costs one random access.
GROUP = PACK
# So many rows of the vectors stay in the cache while the bins of every variable read them.
cdef Py_ssize_t BLOCK = 256


def is_canonical(const Py_ssize_t[::1] starts, const position[::1] indices, Py_ssize_t length):
    """Whether every line's indices rise. SciPy's own flag may be stale, and asking for it sets it."""
    cdef Py_ssize_t line, k
    cdef bint rising = True, inside = starts[0] == 0
    with nogil:
        for line in range(starts.shape[0] - 1):
            inside &= starts[line] <= starts[line + 1] <= indices.shape[0]
            if not inside:
                break
            for k in range(starts[line], starts[line + 1]):
                inside &= 0 <= indices[k] < length
                rising &= k == starts[line] or indices[k - 1] < indices[k]
    if not inside:
        raise ValueError("The sparse matrix X is corrupt: its indices or indptr point outside it.")
    return rising


cdef vectorised multiply_lines(
    const Py_ssize_t* starts, Py_ssize_t lines, const position* indices, const double* values,
    bint scatter, bint single, bint every_line, const double* vectors, double* out
) noexcept nogil:
    cdef Py_ssize_t line, k, first, last
    cdef double one
    cdef pack several
    cdef bint used
    for line in range(lines):
        first, last = starts[line] - starts[0], starts[line + 1] - starts[0]
        if scatter and single:
            one = vectors[line]
            if every_line or one != 0:
                for k in range(first, last):
                    out[indices[k]] += values[k] * one
        elif scatter:
            several, used = load(vectors + line * PACK), every_line
            for k in range(PACK):
                used |= vectors[line * PACK + k] != 0
            if used:
                for k in range(first, last):
                    store(
                        out + <Py_ssize_t>indices[k] * PACK,
                        load(out + <Py_ssize_t>indices[k] * PACK) + values[k] * several
                    )
        elif single:
            one = 0
            for k in range(first, last):
                one += values[k] * vectors[indices[k]]
            out[line] = one
        else:
            several = ZEROS
            for k in range(first, last):
                several = several + values[k] * load(vectors + <Py_ssize_t>indices[k] * PACK)
            store(out + line * PACK, several)
    return 0


def multiply(
    const Py_ssize_t[::1] starts, const position[::1] indices, const double[::1] values, bint scatter,
    const double[:, ::1] vectors, double[:, ::1] out, bint every_line
):
    """With `scatter`, out += lines.T @ vectors; else out = lines @ vectors. For 1 or GROUP vectors.

    Unless `every_line`, one that is to be scattered times zero is skipped, and a NaN in it goes unseen.
    """
    cdef Py_ssize_t lines = starts.shape[0] - 1, count = out.shape[1]
    # Comparing with PACK would become a C switch, whose two cases are the same where PACK is 1.
    if vectors.shape[1] != count or count not in (1, GROUP):
        raise ValueError(f"expected 1 or {GROUP} vectors")
    if values.shape[0]:
        with nogil:
            multiply_lines(
                &starts[0], lines, &indices[0], &values[0], scatter, count == 1, every_line,
                &vectors[0, 0], &out[0, 0]
            )


def find(const position[::1] indices, const uint8_t[::1] wanted):
    """``flatnonzero(wanted[indices])``, without widening the indices."""
    found = np.empty(indices.shape[0], np.intp)
    cdef Py_ssize_t[::1] out = found
    cdef Py_ssize_t count = 0, k
    with nogil:
        for k in range(indices.shape[0]):
            out[count] = k
            count += wanted[indices[k]] != 0
    return found[:count]


cdef vectorised add_to_bins(
    Py_ssize_t count, Py_ssize_t v, const unsigned char* bins, const double* x, double centre, double scale,
    const double* vectors, unaliased sums
) noexcept nogil:
    cdef Py_ssize_t i, j, at
    cdef double z
    for i in range(count):
        at = bins[i] * v * (3 if x else 1)
        for j in range(v):
            sums[at + j] += vectors[i * v + j]
        if x:
            z = (x[i] - centre) * scale
            for j in range(v):
                sums[at + v + j] += z * vectors[i * v + j]
            for j in range(v):
                sums[at + 2 * v + j] += z * z * vectors[i * v + j]
    return 0


def bin_sums(
    const unsigned char[:, ::1] bins, int n_bins, const double[:, ::1] vectors, list values=None,
    const double[::1] centres=None, const double[::1] scales=None
):
    """Variables x `n_bins` x powers x v: in each bin, the sum of `vectors` (n x v).

    Given each variable's `values`, also the sums of z and of z^2 times them, for z = (value - centre) scale.
    """
    cdef Py_ssize_t count = bins.shape[0], n = bins.shape[1], v = vectors.shape[1], first = 0, k
    cdef bint powers = values is not None
    cdef Buffer pointers = Buffer()
    cdef const double** x = <const double**>pointers.reserve((count + 1) * sizeof(double*))
    cdef const double[::1] view
    cdef double due = 0
    if vectors.shape[0] != n or np.asarray(bins).max(initial=0) >= n_bins:
        raise ValueError("the bins do not go with the vectors")
    for k in range(count if powers else 0):
        view = values[k]
        if view.shape[0] != n:
            raise ValueError("the bins do not go with the values")
        x[k] = &view[0]
    sums = np.zeros((count, n_bins, 3 if powers else 1, v))
    cdef double[:, :, :, ::1] out = sums
    with nogil:
        while first < n and v:
            for k in range(count):
                add_to_bins(
                    min(BLOCK, n - first), v, &bins[k, first], x[k] + first if powers else NULL,
                    centres[k] if powers else 0, scales[k] if powers else 0, &vectors[first, 0], &out[k, 0, 0, 0],
                )
            first += BLOCK
            check_interrupt(&due)
    return sums
