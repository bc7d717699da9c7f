"""Sums over the rows in each bin of some variables."""

import numpy as np

from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.simd cimport unaliased, vectorised

# So many rows of the vectors stay in the cache while every variable reads them.
cdef Py_ssize_t BLOCK = 256


cdef vectorised add_rows(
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
    cdef Buffer store = Buffer()
    cdef const double** x = <const double**>store.reserve((count + 1) * sizeof(double*))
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
                add_rows(
                    min(BLOCK, n - first), v, &bins[k, first], x[k] + first if powers else NULL,
                    centres[k] if powers else 0, scales[k] if powers else 0, &vectors[first, 0], &out[k, 0, 0, 0],
                )
            first += BLOCK
            check_interrupt(&due)
    return sums
