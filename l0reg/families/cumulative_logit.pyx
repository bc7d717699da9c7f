"""The proportional-odds loss, minimised over its cut points.

A row of class c, between the cut points t[c - 1] and t[c], has the loss

    softplus(eta - t[c]) + softplus(t[c - 1] - eta) - log(1 - exp(t[c - 1] - t[c])).

Each cut point meets only its neighbours, so Newton's method for them is tridiagonal. With them
minimised out, the solvers see a convex function of one linear predictor, with no intercept.
"""

import numpy as np

from libc.math cimport INFINITY, expm1, fabs, log, sqrt
from libc.string cimport memset

from l0reg.families.elementary cimport exp_negative, log1p_unit
from l0reg.families.loss cimport Loss
from l0reg.kernels.blas cimport add_gram, dot
from l0reg.kernels.simd cimport vectorised

# A last step this short is applied by Taylor's formula, which leaves an error of its square.
cdef double SHORT_STEP = 1e-7
cdef int MAX_STEPS = 200
# How far a cut point may move in the first step. The limit grows while the steps succeed.
cdef double FIRST_RADIUS = 8
# One step may close the gap between two cut points by this share at most.
cdef double MAX_CLOSING = 0.9


cdef vectorised softplus_rows(
    Py_ssize_t n, const double* eta, const double* share, double cut, double sign,
    double* value, double* slope, double* curve
) noexcept nogil:
    """softplus(sign (eta - cut)), and its weighted derivatives in that argument."""
    cdef Py_ssize_t i
    cdef double x, odds, larger
    for i in range(n):
        x = sign * (eta[i] - cut)
        odds = exp_negative(-fabs(x))
        curve[i] = odds
        value[i] = (x if x > 0 else 0) + log1p_unit(odds)
    for i in range(n):
        odds = curve[i]
        larger = 1 / (1 + odds)
        slope[i] = share[i] * larger * (1 if sign * (eta[i] - cut) > 0 else odds)
        curve[i] = share[i] * odds * larger * larger
    return 0


cdef class CumulativeLogitLoss(Loss):
    # The rows of positive weight are held class by class; class c has rows first[c]:first[c + 1].
    # Side 0 of `slope` and `curve` belongs to the cut point above a row, and side 1 to the one below.
    cdef int used, n_cuts
    cdef const Py_ssize_t[::1] order, first
    cdef const double[::1] share, offset, class_share, null_cuts, ones
    cdef double[::1] shifted, scratch, cuts, accepted, step, score, pivot, coupling
    cdef double[:, ::1] slope, curve

    def __init__(self, y, share, offset):
        offset = np.ravel(offset)
        self.n, self.m, self.lipschitz = len(y), 1, 0.5
        if not 0 < self.n == len(share) == len(offset):
            raise ValueError("The response, weights and offset differ in length, or have no rows.")
        rows = np.flatnonzero(share > 0)
        rows = rows[np.argsort(y[rows], kind="stable")]
        first = np.flatnonzero(np.diff(y[rows], prepend=-1))
        totals = np.add.reduceat(share[rows], first)
        self.order, self.first = rows, np.append(first, len(rows))
        self.used, self.n_cuts = len(rows), len(first) - 1
        self.share, self.offset, self.class_share = share[rows], offset[rows].astype(float), totals
        below, above = np.cumsum(totals), np.flip(np.cumsum(np.flip(totals)))
        self.null_cuts = np.log(below[: self.n_cuts] / above[1:])
        self.ones = np.ones(self.used)
        self.shifted, self.scratch = np.zeros((2, self.used))
        self.slope, self.curve = np.zeros((2, 2, self.used))
        self.cuts, self.accepted, self.step, self.score, self.pivot, self.coupling = np.zeros((6, len(first)))
        self.cuts[0] = INFINITY

    def cut_points(self, eta):
        """Those that are best at `eta`, between the classes that have some weight."""
        self.value_at(eta)
        return np.add(self.cuts, self.step)[: self.n_cuts]

    cdef double evaluate(self) noexcept nogil:
        """The loss at `cuts`. It sets their negative gradient, `score`, and their Hessian, `pivot` and `coupling`."""
        cdef Py_ssize_t c, side, start, count
        cdef double value = 0, sign, gap, odds
        for c in range(self.n_cuts):
            self.score[c] = self.pivot[c] = self.coupling[c] = 0
            for side in range(2):
                start, sign = self.first[c + side], 1 - 2 * side
                count = self.first[c + side + 1] - start
                softplus_rows(
                    count, &self.shifted[start], &self.share[start], self.cuts[c], sign,
                    &self.scratch[0], &self.slope[side, start], &self.curve[side, start],
                )
                value += dot(count, &self.share[start], &self.scratch[0])
                self.score[c] += sign * dot(count, &self.ones[0], &self.slope[side, start])
                self.pivot[c] += dot(count, &self.ones[0], &self.curve[side, start])
        for c in range(1, self.n_cuts):
            gap = self.cuts[c] - self.cuts[c - 1]
            odds = 1 / expm1(gap)
            value -= self.class_share[c] * log(-expm1(-gap))
            self.score[c] += self.class_share[c] * odds
            self.score[c - 1] -= self.class_share[c] * odds
            self.coupling[c] = self.class_share[c] * odds * (1 + odds)
        return value

    cdef void factorise(self, double damping) noexcept nogil:
        """Turn `pivot` from the rows' curvature into the D of the Hessian's L D L'. Nothing is subtracted."""
        cdef Py_ssize_t c
        cdef double own = 0
        for c in range(self.n_cuts):
            own = own * (self.coupling[c] / self.pivot[c - 1]) if c else 0
            own += self.pivot[c] + damping
            self.pivot[c] = own + self.coupling[c + 1]

    cdef void eliminate(self, double* x) noexcept nogil:
        """x = inverse(L) x."""
        cdef Py_ssize_t c
        for c in range(1, self.n_cuts):
            x[c] += x[c - 1] * (self.coupling[c] / self.pivot[c - 1])

    cdef double find_step(self, double radius) noexcept nogil:
        """Newton's step, damped to about `radius` where the loss is straight. Returns its length."""
        cdef Py_ssize_t c
        cdef double largest_score = 0, length = 0, fraction = 1, closing
        for c in range(self.n_cuts):
            largest_score = max(largest_score, fabs(self.score[c]))
            self.step[c] = self.score[c]
        self.factorise(largest_score / radius + 1e-300)
        self.eliminate(&self.step[0])
        for c in range(self.n_cuts - 1, -1, -1):
            self.step[c] = (self.step[c] + self.coupling[c + 1] * self.step[c + 1]) / self.pivot[c]
            length = max(length, fabs(self.step[c]))
        for c in range(1, self.n_cuts):
            closing = (self.step[c - 1] - self.step[c]) / (self.cuts[c] - self.cuts[c - 1])
            fraction = min(fraction, MAX_CLOSING / closing) if closing > 0 else fraction
            length = max(length, fabs(closing))
        for c in range(self.n_cuts):
            self.step[c] *= fraction
        return length

    cdef bint load_rows(self, const double* eta) noexcept nogil:
        """Copy eta, and reset the cut points unless the last ones lie among it. False if eta is not finite."""
        cdef Py_ssize_t i, c
        cdef double low = INFINITY, high = -INFINITY, mean
        for i in range(self.used):
            self.shifted[i] = eta[self.order[i]] + self.offset[i]
            low, high = min(low, self.shifted[i]), max(high, self.shifted[i])
        mean = dot(self.used, &self.share[0], &self.shifted[0])
        for c in range(self.n_cuts):
            if not low - 1 <= self.cuts[c] - self.null_cuts[c] <= high + 1:
                for i in range(self.n_cuts):
                    self.cuts[i] = self.null_cuts[i] + mean
                break
        return fabs(mean) < INFINITY

    cdef double value(self, const double* eta) noexcept nogil:
        """It also sets the rows' derivatives, and the `step` that remains to the best cut points."""
        cdef Py_ssize_t c
        cdef double value, trial, longest, radius = FIRST_RADIUS
        value = self.evaluate() if self.load_rows(eta) else INFINITY
        for _ in range(MAX_STEPS if value < INFINITY else 0):
            if self.find_step(radius) <= SHORT_STEP:
                return max(value - dot(self.n_cuts, &self.step[0], &self.score[0]) / 2, 0)
            for c in range(self.n_cuts):
                self.accepted[c] = self.cuts[c]
                self.cuts[c] += self.step[c]
            trial = self.evaluate()
            if trial <= value * (1 + 1e-13):
                value, radius = trial, radius * 3
            else:
                longest = 0
                for c in range(self.n_cuts):
                    self.cuts[c] = self.accepted[c]
                    longest = max(longest, fabs(self.step[c]))
                value, radius = self.evaluate(), min(radius, 1 + longest) / 8
        memset(&self.step[0], 0, self.n_cuts * sizeof(double))
        self.factorise(1e-300)
        if value < INFINITY:
            return value
        self.cuts[0] = INFINITY  # so that the next call starts afresh
        return INFINITY

    cdef double derivatives(self, const double* eta, double* gradient, double* curvature) noexcept nogil:
        cdef double value = self.value(eta), below
        cdef Py_ssize_t c, i
        memset(gradient, 0, self.n * sizeof(double))
        for c in range(self.n_cuts + 1):
            below = self.step[c - 1] if c else 0
            for i in range(self.first[c], self.first[c + 1]):
                gradient[self.order[i]] = (
                    self.slope[0, i] - self.curve[0, i] * self.step[c] - self.slope[1, i] - self.curve[1, i] * below
                )
        if curvature != NULL:
            memset(curvature, 0, self.n * sizeof(double))
            for i in range(self.used):
                curvature[self.order[i]] = self.curve[0, i] + self.curve[1, i]
        return value

    cdef int hessian(self, const double* eta, const double* z, int k, double* out) except -1 nogil:
        """z diag(curvature) z', less what the cut points take up: a Schur complement."""
        cdef double[:, ::1] block
        cdef double[::1] cross
        cdef double* own
        cdef Py_ssize_t c, i, j, side, start
        if k == 0:
            return 0
        with gil:
            block, cross = np.empty((k, self.used)), np.zeros(<Py_ssize_t>k * self.n_cuts + 1)
        self.value(eta)
        for i in range(self.used):
            self.scratch[i] = sqrt(self.curve[0, i] + self.curve[1, i])
        for j in range(k):
            own = &cross[j * self.n_cuts]
            for i in range(self.used):
                block[j, i] = z[j * self.n + self.order[i]]
            for c in range(self.n_cuts):
                for side in range(2):
                    start = self.first[c + side]
                    own[c] += dot(self.first[c + side + 1] - start, &block[j, start], &self.curve[side, start])
            self.eliminate(own)
            for c in range(self.n_cuts):
                own[c] /= sqrt(self.pivot[c])
            for i in range(self.used):
                block[j, i] *= self.scratch[i]
        memset(out, 0, sizeof(double) * k * k)
        if self.n_cuts:
            add_gram(k, self.n_cuts, &cross[0], 0, out)
        add_gram(k, self.used, &block[0, 0], -1, out)
        for i in range(k):
            for j in range(i):
                out[i * k + j] = out[j * k + i]
        return 0
