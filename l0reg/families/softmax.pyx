"""The multinomial loss, in orthonormal contrasts of the classes' scores."""

import numpy as np

from libc.math cimport INFINITY, log
from libc.string cimport memcpy, memset

from l0reg.families.elementary cimport exp_negative
from l0reg.families.loss cimport Loss
from l0reg.kernels.blas cimport inner_products, product
from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.rows cimport add_scaled, multiply, weighted_gram
from l0reg.kernels.simd cimport vectorised

# `pairs_together` is the faster while a block's triangle has at most so many entries for each pair of classes.
cdef int AREA_PER_PAIR = 16
cdef int ROWS = 128  # at a time, so that their products stay in the cache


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
    cdef Buffer block_store, row_store, gram_store
    cdef double due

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
        self.block_store, self.row_store, self.gram_store = Buffer(), Buffer(), Buffer()

    cdef double value(self, const double* eta) noexcept nogil:
        """It also sets the probabilities (K x n)."""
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
        """In the classes' scores, the block of c and d is -Z' diag(p_c p_d) Z, and each row of blocks sums to zero.

        So nothing cancels where one class is nearly certain.
        """
        cdef Py_ssize_t classes = self.m + 1, m = self.m, area = <Py_ssize_t>k * (k + 1) // 2, a, b, c, d, j, at
        if k == 0:
            return 0
        cdef double* blocks = self.block_store.doubles(2 * classes * classes * area)
        cdef double* rotated = blocks + classes * classes * area
        cdef double* pair = rotated
        cdef double* own
        self.value(eta)
        # For each pair of classes d < c, the upper triangle of Z' diag(share p_c p_d) Z, row by row.
        if area <= AREA_PER_PAIR * (m * classes // 2):
            self.pairs_together(z, k, pair)
        else:
            self.pairs_in_turn(z, k, pair)
        memset(blocks, 0, classes * classes * area * sizeof(double))
        for c in range(classes):
            for d in range(c):
                for j in range(area):
                    blocks[(c * classes + d) * area + j] = blocks[(d * classes + c) * area + j] = -pair[j]
                    blocks[c * (classes + 1) * area + j] += pair[j]
                    blocks[d * (classes + 1) * area + j] += pair[j]
                pair += area
        # Rotate the blocks from the classes to the contrasts, first on the left and then on the right.
        cdef const double* t = &self.transposed[0, 0]
        product(m, classes * area, classes, 1, t, classes, blocks, classes * area, 0, rotated, classes * area)
        for a in range(m):
            product(a + 1, area, classes, 1, t, classes, rotated + a * classes * area, area, 0, blocks, area)
            own = blocks
            for b in range(a + 1):
                for c in range(k):
                    for d in range(c, k):
                        at = (a * m * k + b) * k
                        out[at + c * m * k + d] = out[at + d * m * k + c] = own[d - c]
                        at = (b * m * k + a) * k
                        out[at + c * m * k + d] = out[at + d * m * k + c] = own[d - c]
                    own += k - c
        return 0

    cdef int pairs_in_turn(self, const double* z, int k, double* out) except -1 nogil:
        """One weighted Gram matrix for each pair of classes."""
        cdef double* weights = self.row_store.doubles(self.n + <size_t>k * k)
        cdef double* gram = weights + self.n
        cdef Py_ssize_t c, d, j
        for c in range(1, self.m + 1):
            multiply(self.n, &self.share[0], &self.probability[c * self.n], &self.own[0])
            for d in range(c):
                multiply(self.n, &self.own[0], &self.probability[d * self.n], weights)
                weighted_gram(self.n, z, NULL, k, weights, self.gram_store, gram, &self.due)
                for j in range(k):
                    memcpy(out, gram + j * (k + 1), (k - j) * sizeof(double))
                    out += k - j
        return 0

    cdef int pairs_together(self, const double* z, int k, double* out) except -1 nogil:
        """With many pairs and few columns, one matrix product serves them all."""
        cdef Py_ssize_t n = self.n, pairs = self.m * (self.m + 1) // 2, area = <Py_ssize_t>k * (k + 1) // 2
        cdef Py_ssize_t top = 0, c, d, at
        cdef int rows = min(n, ROWS)
        cdef double* weights = self.row_store.doubles((pairs + area) * rows + pairs * area)
        cdef double* products = weights + pairs * rows
        memset(out, 0, pairs * area * sizeof(double))
        while top < n:
            rows, at = min(rows, n - top), 0
            for c in range(1, self.m + 1):
                multiply(rows, &self.share[top], &self.probability[c * n + top], &self.own[0])
                for d in range(c):
                    multiply(rows, &self.own[0], &self.probability[d * n + top], weights + at * rows)
                    at += 1
            at = 0
            for c in range(k):
                for d in range(c, k):
                    multiply(rows, z + c * n + top, z + d * n + top, products + at * rows)
                    at += 1
            inner_products(pairs, area, rows, weights, products, products + area * rows, area)
            add_scaled(pairs * area, out, 1, products + area * rows, out)
            top += rows
            check_interrupt(&self.due)
        return 0
