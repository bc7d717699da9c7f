"""Cholesky factors of Gram matrices that may be singular."""

from libc.math cimport sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dtrsv
from scipy.linalg.cython_lapack cimport dpotrf, dpotri, dpstrf, dtrtri

import numpy as np

# A pivot below this share of its diagonal entry is rounding error.
cdef double SINGULAR = 1e-13
cdef double FIRST_DAMPING = 1e-10
# Below this order LAPACK's set-up costs more than the arithmetic.
cdef int SMALL = 16


cdef bint try_factor(int k, const double* a, double damping, double* r) noexcept nogil:
    cdef int i, j, c, info = 0
    cdef double pivot
    memcpy(r, a, <size_t>k * k * sizeof(double))
    for i in range(k):
        r[<size_t>i * k + i] += damping
    if k > SMALL:
        dpotrf("L", &k, r, &k, &info)
    else:
        for i in range(k):
            if not r[i * k + i] > 0:
                return False
            pivot = 1 / sqrt(r[i * k + i])
            for c in range(i, k):
                r[i * k + c] *= pivot
            for j in range(i + 1, k):
                pivot = r[i * k + j]
                for c in range(j, k):
                    r[j * k + c] -= pivot * r[i * k + c]
    for i in range(k):
        pivot = r[<size_t>i * k + i]
        if not pivot * pivot > SINGULAR * a[<size_t>i * k + i]:
            return False
    return info == 0


cdef int factor(int k, const double* a, double* out) noexcept nogil:
    cdef int i, _attempt
    cdef double damping = 1e-290
    if try_factor(k, a, 0, out):
        return 0
    for i in range(k):
        damping += FIRST_DAMPING * a[<size_t>i * k + i] / k
    for _attempt in range(8):
        if try_factor(k, a, damping, out):
            return 1
        damping *= 100
    return 2


cdef void solve(int k, const double* r, double* b, int count) noexcept nogil:
    cdef int c, one = 1
    for c in range(count if k else 0):
        dtrsv("L", "N", "N", &k, <double*>r, &k, b + <size_t>c * k, &one)
        dtrsv("L", "T", "N", &k, <double*>r, &k, b + <size_t>c * k, &one)


cdef void invert(int k, double* r) noexcept nogil:
    cdef int i, j, info
    if k:
        dpotri("L", &k, r, &k, &info)
    for i in range(k):
        for j in range(i):
            r[<size_t>i * k + j] = r[<size_t>j * k + i]


def whiten(double[:, :, ::1] correlations, double tolerance):
    """For each matrix C (overwritten): T with T'CT = I in its first `rank` columns and 0 after; the ranks."""
    cdef int count = correlations.shape[0], width = correlations.shape[1], g, i, j, rank, info
    maps, ranks = np.zeros((count, width, width)), np.zeros(count, np.intp)
    cdef double[:, :, ::1] out = maps
    cdef Py_ssize_t[::1] rank_of = ranks
    cdef int[::1] pivots = np.empty(width, np.intc)
    cdef double[::1] work = np.empty(2 * width)
    with nogil:
        for g in range(count):
            dpstrf("L", &width, &correlations[g, 0, 0], &width, &pivots[0], &rank, &tolerance, &work[0], &info)
            dtrtri("L", "N", &rank, &correlations[g, 0, 0], &width, &info)
            rank_of[g] = rank
            for i in range(rank):
                for j in range(i, rank):
                    out[g, pivots[i] - 1, j] = correlations[g, i, j]
    return maps, ranks
