"""Cholesky factors R'R of Gram matrices that may be singular. `cholesky.pxd` describes the functions."""

from libc.math cimport log, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dtrmm, dtrsv
from scipy.linalg.cython_lapack cimport dlauum, dpotrf, dpstrf, dtrtri

from l0reg.kernels.rows cimport add_columns, scale

import numpy as np

# A pivot below this share of its diagonal entry is rounding error.
cdef double SINGULAR = 1e-13
# The diagonal of a singular matrix first gains this share of its mean, then a hundred times more each try.
cdef double FIRST_DAMPING = 1e-10
# Up to this order a call to LAPACK costs more than the arithmetic, so plain loops are used.
cdef enum:
    MAX_SMALL_ORDER = 16


cdef bint try_factor(int k, const double* a, double damping, double* r) noexcept nogil:
    cdef int i, j, c, info = 0
    cdef double pivot
    memcpy(r, a, <size_t>k * k * sizeof(double))
    for i in range(k):
        r[<size_t>i * k + i] += damping
    if k > MAX_SMALL_ORDER:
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


cdef void forward(int k, const double* r, double* x) noexcept nogil:
    cdef int i, j, one = 1
    if k > MAX_SMALL_ORDER:
        dtrsv("L", "N", "N", &k, <double*>r, &k, x, &one)
        return
    for i in range(k):
        x[i] *= 1 / r[i * k + i]
        for j in range(i + 1, k):
            x[j] -= r[i * k + j] * x[i]


cdef double log_determinant(int k, const double* r) noexcept nogil:
    cdef double total = 0, product = 1
    cdef int i
    for i in range(k):
        product *= r[<size_t>i * (k + 1)]
        if not 1e-100 < product < 1e100:
            total, product = total + log(product), 1
    return 2 * (total + log(product))


cdef void solve(int k, const double* r, double* b, int count) noexcept nogil:
    cdef int c, i, j, one = 1
    cdef double* x
    for c in range(count):
        x = b + <size_t>c * k
        forward(k, r, x)
        if k > MAX_SMALL_ORDER:
            dtrsv("L", "T", "N", &k, <double*>r, &k, x, &one)
            continue
        for i in range(k - 1, -1, -1):
            x[i] *= 1 / r[i * k + i]
            for j in range(i):
                x[j] -= r[j * k + i] * x[i]


cdef void invert_root(int k, double* r) noexcept nogil:
    cdef int i, j, c, info
    cdef double total
    if k > MAX_SMALL_ORDER:
        dtrtri("L", "N", &k, r, &k, &info)
        return
    for i in range(k - 1, -1, -1):
        r[i * k + i] = 1 / r[i * k + i]
        for j in range(k - 1, i, -1):
            total = 0
            for c in range(i + 1, j + 1):
                total -= r[i * k + c] * r[c * k + j]
            r[i * k + j] = total * r[i * k + i]


cdef void multiply_rows(int k, const double* t, double* rows, int width, bint transposed) noexcept nogil:
    cdef double unit = 1
    cdef int turn, i
    cdef double* row
    if k > MAX_SMALL_ORDER and width:
        dtrmm("R", "L", "T" if transposed else "N", "N", &width, &k, &unit, <double*>t, &k, rows, &width)
        return
    for turn in range(k if width else 0):
        i = k - 1 - turn if transposed else turn
        row = rows + <size_t>i * width
        scale(width, t[i * k + i], row)
        if transposed:
            add_columns(width, rows, NULL, i, t + i, k, row)
        else:
            add_columns(width, row + width, NULL, k - 1 - i, t + i * k + i + 1, 1, row)


cdef void times_transpose(int k, double* t) noexcept nogil:
    cdef int i, j, c, info
    cdef double total
    if k > MAX_SMALL_ORDER:
        dlauum("L", &k, t, &k, &info)
    for i in range(k):
        for j in range(i, k):
            if k <= MAX_SMALL_ORDER:
                total = 0
                for c in range(j, k):
                    total += t[i * k + c] * t[j * k + c]
                t[i * k + j] = total
            t[<size_t>j * k + i] = t[<size_t>i * k + j]


cdef void invert(int k, double* r) noexcept nogil:
    invert_root(k, r)
    times_transpose(k, r)


def whiten(double[:, :, ::1] correlations, double tolerance):
    """For each matrix C, a T with T'CT = diag(1, ..., 1, 0, ..., 0); and the ranks. C is overwritten."""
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
