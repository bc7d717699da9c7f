"""Losses that are a sum over rows: what they share, and the two that are functions of y - eta."""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

from l0reg.kernels.simd cimport vectorised


cdef enum:
    RUN = 256
    LANES = 8


cdef vectorised add(int n, const double* a, const double* b, double* out) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] = a[i] + b[i]
    return 0


cdef vectorised weigh(int n, const double* share, const double* x, double* out) noexcept nogil:
    """A share of zero gives zero, even where x is not finite."""
    cdef int i
    cdef double product
    for i in range(n):
        product = share[i] * x[i]
        out[i] = product if share[i] > 0 else 0
    return 0


cdef vectorised accumulate(int n, const double* x, double* total) noexcept nogil:
    cdef double[LANES] lanes
    cdef int i, lane
    for lane in range(LANES):
        lanes[lane] = 0
    for _ in range(n // LANES):
        for lane in range(LANES):
            lanes[lane] += x[lane]
        x += LANES
    for i in range(n % LANES):
        lanes[0] += x[i]
    total[0] += (lanes[0] + lanes[1] + lanes[2] + lanes[3]) + (lanes[4] + lanes[5] + lanes[6] + lanes[7])
    return 0


cdef class RowLoss(Loss):
    """`share` is each row's weight over N. `y` and `offset` hold m vectors of n rows."""

    def __init__(self, y, share, offset, anchor=None):
        self.share = np.ascontiguousarray(share, dtype=float)
        self.y = np.ascontiguousarray(y, dtype=float).ravel()
        self.offset = np.ascontiguousarray(offset, dtype=float).ravel()
        self.anchor = self.y if anchor is None else anchor
        self.n = self.share.shape[0]
        self.m = self.y.shape[0] // max(self.n, 1)
        if not 0 < self.m * self.n == self.y.shape[0] == self.offset.shape[0] == self.anchor.shape[0]:
            raise ValueError("The response, weights and offset differ in length, or have no rows.")
        self.diagonal = True
        self.lipschitz = INFINITY

    cdef void fill(self, Rows rows) noexcept nogil:
        cdef int i
        for i in range(rows.count):
            rows.value[i], rows.slope[i], rows.curve[i] = INFINITY, 0, 0

    cdef double sweep(
        self, const double* eta, double* gradient, double* curvature, double* by_row
    ) noexcept nogil:
        cdef double[RUN] shifted, value, slope, curve, weighted
        cdef Rows rows
        cdef double total = 0
        cdef Py_ssize_t vector, run, first, at
        rows.eta, rows.value, rows.slope, rows.curve = shifted, value, slope, curve
        for vector in range(self.m):
            for run in range((self.n - 1) // RUN + 1):
                first = run * RUN
                at = vector * self.n + first
                rows.count = min(RUN, self.n - first)
                rows.y, rows.anchor = &self.y[at], &self.anchor[at]
                add(rows.count, eta + at, &self.offset[at], shifted)
                self.fill(rows)
                weigh(rows.count, &self.share[first], value, weighted)
                accumulate(rows.count, weighted, &total)
                if gradient != NULL:
                    weigh(rows.count, &self.share[first], slope, gradient + at)
                if curvature != NULL and vector == 0:
                    weigh(rows.count, &self.share[first], curve, curvature + first)
                if by_row != NULL:
                    memcpy(by_row + at, value, rows.count * sizeof(double))
        return INFINITY if total != total else max(total, 0)

    cdef double value(self, const double* eta) noexcept nogil:
        return self.sweep(eta, NULL, NULL, NULL)

    cdef double derivatives(self, const double* eta, double* gradient, double* curvature) noexcept nogil:
        return self.sweep(eta, gradient, curvature, NULL)

    def unit_deviances(self):
        """Each row's deviance at the offset, unweighted (m x n)."""
        halves = np.empty((self.m, self.n))
        cdef double[:, ::1] out = halves, eta = np.zeros((self.m, self.n))
        self.sweep(&eta[0, 0], NULL, NULL, &out[0, 0])
        return 2 * np.maximum(halves, 0)


cdef vectorised squared_rows(Rows rows) noexcept nogil:
    cdef int i
    for i in range(rows.count):
        rows.slope[i] = rows.eta[i]
        rows.value[i] = 0.5 * rows.eta[i] * rows.eta[i]
        rows.curve[i] = 1
    return 0


cdef class SquaredLoss(RowLoss):
    """(y - eta)^2 / 2. y is folded into the offset, so that a large mean cancels once and exactly."""

    def __init__(self, y, share, offset):
        negated_target = np.subtract(offset, y, order="C")
        RowLoss.__init__(self, negated_target, share, negated_target)
        self.quadratic = True
        self.lipschitz = 1

    cdef void fill(self, Rows rows) noexcept nogil:
        squared_rows(rows)


cdef vectorised huber_rows(Rows rows, double threshold) noexcept nogil:
    cdef int i
    cdef double error, clipped
    for i in range(rows.count):
        error = rows.eta[i]
        clipped = min(max(error, -threshold), threshold)
        rows.value[i] = clipped * (error - 0.5 * clipped)
        rows.slope[i] = clipped
        rows.curve[i] = threshold / max(fabs(error), threshold)
    return 0


cdef class HuberLoss(SquaredLoss):
    """Squared up to `threshold`, and linear beyond it.

    Beyond it the true curvature is 0, which leaves Newton's method with no step when few rows are
    within. So those rows get a part of their weight in reweighted least squares, threshold / |error|:
    a thousandth while half the rows are within, and all of it when none is.
    """

    cdef double threshold

    def __init__(self, y, share, offset, double threshold):
        SquaredLoss.__init__(self, y, share, offset)
        self.quadratic = False
        self.threshold, self.damping = threshold, 0.05

    cdef void fill(self, Rows rows) noexcept nogil:
        huber_rows(rows, self.threshold)

    cdef double derivatives(self, const double* eta, double* gradient, double* curvature) noexcept nogil:
        cdef double value = self.sweep(eta, gradient, curvature, NULL)
        cdef double within = 0, part
        cdef int i
        if curvature != NULL:
            for i in range(self.n):
                within += self.share[i] if curvature[i] == self.share[i] else 0
            part = max(1 - 2 * within, 0)
            part = max(part * part, 1e-3)
            for i in range(self.n):
                curvature[i] *= 1 if curvature[i] == self.share[i] else part
        return value
