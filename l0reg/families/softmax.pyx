"""The multinomial loss, in orthonormal contrasts of the classes' scores."""

import numpy as np

from libc.math cimport INFINITY, log

from l0reg.families.elementary cimport exp_negative
from l0reg.families.loss cimport Loss
from l0reg.kernels.blas cimport inner_products, product
from l0reg.kernels.simd cimport vectorised


cdef vectorised normalise(int classes, int n, double* scores, double* largest, double* total) noexcept nogil:
    """Turn scores (classes x n) into probabilities; their log-sum-exp is largest + log(total)."""
    cdef Py_ssize_t c, i
    cdef double* row
    for i in range(n):
        largest[i], total[i] = scores[i], 0
    for c in range(1, classes):
        row = scores + c * n
        for i in range(n):
            largest[i] = max(largest[i], row[i])
    for c in range(classes):
        row = scores + c * n
        for i in range(n):
            row[i] = exp_negative(row[i] - largest[i])
            total[i] += row[i]
    for c in range(classes):
        row = scores + c * n
        for i in range(n):
            row[i] /= total[i]
    return 0


cdef class SoftmaxLoss(Loss):
    """-log p_y, where the K classes' scores are ``contrasts @ eta`` (K x m)."""

    cdef const Py_ssize_t[::1] y
    cdef const double[::1] share, offset
    cdef const double[:, ::1] contrasts, transposed
    cdef double[::1] shifted, probability, own, largest, total

    def __init__(self, y, share, offset, contrasts):
        codes = np.asarray(y).astype(np.intp)
        self.y = codes
        self.share = np.ascontiguousarray(share, dtype=float)
        self.offset = np.ascontiguousarray(offset, dtype=float).ravel()
        self.contrasts = np.ascontiguousarray(contrasts)
        self.transposed = np.ascontiguousarray(contrasts.T)
        self.n, self.m = len(share), contrasts.shape[1]
        if not 0 < self.n == len(y) or self.offset.shape[0] != self.m * self.n:
            raise ValueError("The response, weights and offset differ in length, or have no rows.")
        if len(contrasts) != self.m + 1 or codes.min() < 0 or codes.max() > self.m:
            raise ValueError("The response holds a class that the contrasts do not.")
        self.shifted, self.probability = np.empty(self.m * self.n), np.empty((self.m + 1) * self.n)
        self.own, self.largest, self.total = np.empty((3, self.n))
        self.lipschitz = 0.5

    cdef double value(self, const double* eta) noexcept nogil:
        """Also leaves the probabilities (K x n) behind."""
        cdef Py_ssize_t c, i, n = self.n
        cdef double value = 0
        for c in range(self.m):
            for i in range(n):
                self.shifted[c * n + i] = eta[c * n + i] + self.offset[c * n + i] if self.share[i] > 0 else 0
        product(
            self.m + 1, n, self.m, 1, &self.contrasts[0, 0], self.m, &self.shifted[0], n,
            0, &self.probability[0], n,
        )
        for i in range(n):
            self.own[i] = self.probability[self.y[i] * n + i]
        normalise(self.m + 1, n, &self.probability[0], &self.largest[0], &self.total[0])
        for i in range(n):
            value += self.share[i] * (self.largest[i] - self.own[i] + log(self.total[i]))
        return INFINITY if value != value else value

    cdef double derivatives(self, const double* eta, double* gradient, double* curvature) noexcept nogil:
        cdef double value = self.value(eta)
        cdef double* p = &self.probability[0]
        cdef Py_ssize_t c, i, n = self.n
        if curvature != NULL:
            # The mean of the m eigenvalues of diag(p) - p p' that are not zero.
            for i in range(n):
                curvature[i] = 0
            for c in range(self.m + 1):
                for i in range(n):
                    curvature[i] += p[c * n + i] * (1 - p[c * n + i])
            for i in range(n):
                curvature[i] *= self.share[i] / self.m
        for i in range(n):
            p[self.y[i] * n + i] -= 1
        product(self.m, n, self.m + 1, 1, &self.transposed[0, 0], self.m + 1, p, n, 0, gradient, n)
        for c in range(self.m):
            for i in range(n):
                gradient[c * n + i] *= self.share[i]
        return value

    cdef int hessian(self, const double* eta, const double* z, int k, double* out) except -1 nogil:
        cdef Py_ssize_t a, b, c, i, j, n = self.n, m = self.m, width = self.m * k
        cdef double[:, ::1] scaled
        cdef double* p = &self.probability[0]
        cdef double* mean = &self.shifted[0]
        cdef double* weight = &self.own[0]
        cdef double first, second
        if k == 0:
            return 0
        with gil:
            scaled = np.empty((k, n))
        self.value(eta)
        product(m, n, m + 1, 1, &self.transposed[0, 0], m + 1, p, n, 0, mean, n)
        for a in range(m):
            for b in range(a, m):
                # Each row's covariance of contrasts a and b, centred so that it does not cancel.
                for i in range(n):
                    weight[i] = 0
                for c in range(m + 1):
                    first, second = self.contrasts[c, a], self.contrasts[c, b]
                    for i in range(n):
                        weight[i] += p[c * n + i] * (first - mean[a * n + i]) * (second - mean[b * n + i])
                for i in range(n):
                    weight[i] *= self.share[i]
                for j in range(k):
                    for i in range(n):
                        scaled[j, i] = weight[i] * z[j * n + i]
                inner_products(k, k, n, &scaled[0, 0], z, out + a * k * width + b * k, width)
        for i in range(width):
            for j in range(i):
                out[i * width + j] = out[j * width + i]
        return 0
