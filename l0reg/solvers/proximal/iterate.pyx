"""What the four penalised solvers share: the iterate, its objective and the test of stationarity.

They all minimise  loss(Z b) + ridge |b|^2 / 2 + penalty(b)  over the columns of a working set.
"""

from libc.math cimport isfinite, sqrt

from l0reg.kernels.blas cimport dot
from l0reg.kernels.rows cimport add_scaled
from l0reg.solvers.proximal.penalties cimport term_at
from l0reg.solvers.state.operator cimport squared_norm

import numpy as np

# A fit may be diverging once its deviance is below this share of the null model's.
cdef double SATURATED_SHARE = 0.01


cdef class Iterate:
    """Valid until the workspace admits another term. `tolerance` is relative to the null model's gradient."""

    def __init__(self, workspace, double ridge, double tolerance, WorkingSet working=None):
        self.working, self.loss, self.ridge = working or workspace.working, workspace.loss, ridge
        self.negligible, self.null_curvature = workspace.negligible, workspace.null_curvature
        self.null_loss = workspace.null.loss
        self.tolerance = gradient_tolerance(workspace, tolerance)
        self.n, self.m, self.width = self.working.n, self.loss.m, self.working.n_columns
        cdef size_t rows = <size_t>self.m * self.n, length = <size_t>self.m * self.width
        flat = np.zeros(length + 1)
        cdef double[::1] view = flat
        self.values, self.coef = flat[:length].reshape(self.m, self.width), &view[0]
        self.store = Buffer()
        self.eta = self.store.doubles(3 * rows + self.n + length)
        self.eta_gradient, self.scratch_eta = self.eta + rows, self.eta + 2 * rows
        self.curvature = self.eta + 3 * rows
        self.gradient = self.curvature + self.n

    def load(self, coef):
        """Start from these m x columns coefficients."""
        self.values[:] = coef
        with nogil:
            self.evaluate()

    def fit(self, Penalty penalty):
        fit = self.working.fit_of(self.values, self.loss_value, self.objective(penalty), self.ridge)
        fit.converged, fit.n_iter = self.converged, self.n_iter
        fit.saturated = self.saturated
        return fit

    def violations(self, Penalty penalty):
        """Each term's distance from stationarity; for a term that is zero and may stay so, at most 0."""
        found = np.empty(self.working.n_terms)
        cdef double[::1] view = found
        cdef int t
        with nogil:
            self.differentiate()
            for t in range(self.working.n_terms):
                view[t] = self.violation(penalty, t)
        return found

    def derivatives(self):
        """A copy of the loss's gradient in eta (m x n), and the sum of the rows' curvature."""
        cdef double total = 0
        cdef int i
        for i in range(self.n):
            total += self.curvature[i]
        return np.array(<double[:self.m, :self.n]>self.eta_gradient), total

    cdef int evaluate(self) except -1 nogil:
        self.working.times(self.coef, self.m, self.eta)
        self.evaluate_loss()
        return 0

    cdef void evaluate_loss(self) noexcept nogil:
        self.loss_value = self.loss.derivatives(self.eta, self.eta_gradient, self.curvature)
        self.differentiated = False

    cdef int differentiate(self) except -1 nogil:
        cdef int free = self.working.n_free, c
        cdef size_t at
        if self.differentiated:
            return 0
        self.working.crossprod(self.eta_gradient, self.m, self.gradient)
        for c in range(self.m if self.ridge else 0):
            at = <size_t>c * self.width + free
            add_scaled(self.width - free, self.gradient + at, self.ridge, self.coef + at, self.gradient + at)
        self.differentiated = True
        return 0

    cdef double objective(self, Penalty penalty) except? -1 nogil:
        cdef double value = self.loss_value + penalty.value(self.working, self.coef, self.m)
        cdef const double* slopes
        cdef int free = self.working.n_free, c
        for c in range(self.m if self.ridge else 0):
            slopes = self.coef + <size_t>c * self.width + free
            value += self.ridge / 2 * dot(self.width - free, slopes, slopes)
        return value

    cdef double projected(self, double derivative, int column) noexcept nogil:
        if not self.working.bounded:
            return derivative
        if derivative > 0:
            return derivative if self.coef[column] > self.working.low[column] else 0
        return derivative if self.coef[column] < self.working.high[column] else 0

    cdef double violation(self, Penalty penalty, int term) noexcept nogil:
        cdef int first = self.working.start[term], last = self.working.start[term + 1], c, j
        cdef double norm = sqrt(squared_norm(self.working, self.coef, self.m, term))
        cdef double slope = penalty.slope(norm, term_at(self.working, term)), total = 0
        cdef double slope_over_norm = slope / norm if norm > 0 else 0
        for c in range(self.m):
            for j in range(c * self.width + first, c * self.width + last):
                total += self.projected(self.gradient[j] + slope_over_norm * self.coef[j], j) ** 2
        return (sqrt(total) - (0 if norm > 0 else slope)) / sqrt(self.working.mean_square[first])

    cdef double worst_violation(self, Penalty penalty, const int* terms, int count) noexcept nogil:
        cdef double worst = 0
        cdef int c, j
        for c in range(self.m):
            for j in range(self.working.n_free):
                worst = max(worst, abs(self.projected(self.gradient[c * self.width + j], j)))
        for j in range(count):
            worst = max(worst, self.violation(penalty, terms[j] if terms else j))
        return worst

    cdef bint diverges(self, Penalty penalty) noexcept nogil:
        cdef int j
        if self.ridge or self.loss.quadratic or (penalty.alpha + penalty.l1 and not penalty.concavity):
            return False
        if not self.loss_value < SATURATED_SHARE * self.null_loss:
            return False
        for j in range(self.width if self.working.bounded else 0):
            if self.coef[j] and isfinite(self.working.high[j] if self.coef[j] > 0 else self.working.low[j]):
                return False
        # A good fit to counts has a small deviance too, but only a separating one gains by being doubled.
        add_scaled(self.m * self.n, self.eta, 1, self.eta, self.scratch_eta)
        return self.loss.value(self.scratch_eta) < self.loss_value / 2


def gradient_tolerance(workspace, double relative):
    """`relative` times the largest gradient that the null model could have, but above rounding error."""
    rounding = (0.3 if workspace.loss.quadratic else 1e-5) * sqrt(workspace.negligible)
    if workspace.null.loss <= workspace.negligible:  # the kept terms fit exactly, so any gradient is rounding error
        rounding = sqrt(2 * workspace.negligible)
    spread = max(relative * sqrt(2 * max(workspace.null.loss, 0)), rounding)
    return spread * sqrt(workspace.null_curvature)
