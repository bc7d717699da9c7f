"""Nonmonotone spectral proximal gradient: NSPG, NSPGH and VMNSPG.

An iteration is  x+ = prox(x - t g).  With s and y the last changes in x and in g, the step t comes from Barzilai
and Borwein's  BB1 = s's / s'y  and  BB2 = s'y / y'y.  It is shortened until

    F(x+) <= (the largest of the last 15 objectives) - 0.01 |x+ - x|^2 / (2 t).

Barbosa and Silva, "Relaxing smoothness conditions for non-monotone optimization methods applied to discontinuous
composite problems". Their loss is RSS/2 on columns of unit norm. On ours a step has the same length, and the
objective and alphas are theirs over N. A column that is not standardised takes the step that it would if it were.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from l0reg.kernels.blas cimport dot
from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.rows cimport add_scaled
from l0reg.solvers.proximal.iterate cimport Iterate
from l0reg.solvers.proximal.penalties cimport Penalty
from l0reg.solvers.state.operator cimport squared_norm

import numpy as np

cdef enum:
    MEMORY = 15
    MAX_BACKTRACKS = 100  # by then any step has underflowed

# These three constants are the published ones. The last, mu, is how firmly VMNSPG holds to its last metric.
cdef double SUFFICIENT_DECREASE = 0.01
cdef double BACKTRACK = 0.25
cdef double METRIC_INERTIA = 1e-3
# The papers tuned mu on a response whose sum of squares is about this.
cdef double PUBLISHED_SUM_OF_SQUARES = 100
# The first s and y come from a step of this length along the gradient.
cdef double TINY_STEP = 1e-5


@cython.final
cdef class Spectral(Iterate):
    cdef bint hybrid, diagonal  # NSPGH and VMNSPG
    cdef bint termwise  # the terms' steps differ
    cdef double[::1] scales  # each term's curvature over that of a standardised one
    cdef double[::1] steps, metric  # for each term, if `termwise`
    cdef double step  # the common step, which the free columns always take
    cdef double tiny_step, inertia
    cdef int length
    cdef double* x  # the last accepted iterate, while `coef` holds a trial
    cdef double* g
    cdef double* s
    cdef double* y
    cdef double* best
    cdef Buffer point_store

    def __init__(self, workspace, double ridge, str variant):
        Iterate.__init__(self, workspace, ridge, 0)
        self.hybrid, self.diagonal = variant == "nspgh", variant == "vmnspg"
        self.length, self.point_store = self.m * self.width, Buffer()
        cdef size_t length = self.length
        self.x = self.point_store.doubles(5 * length)
        self.g, self.s = self.x + length, self.x + 2 * length
        self.y, self.best = self.x + 3 * length, self.x + 4 * length
        # The two constants that have units take them from the loss at zero.
        value, _, curvature = self.loss.derivatives_at(np.zeros((self.m, self.n)))
        total = curvature.sum() or 1.0
        self.tiny_step = TINY_STEP / total
        self.inertia = max(METRIC_INERTIA * 2 * value / (total * PUBLISHED_SUM_OF_SQUARES), 1e-300)
        squares = np.asarray(self.working.mean_square)[self.working.starts[: self.working.n_terms]]
        self.steps, self.metric, self.scales = np.ones((3, len(squares)))
        self.termwise = self.diagonal
        if (np.abs(squares - 1) > 1e-6).any():
            self.scales, self.termwise = (total * squares + ridge) / (total + ridge), True

    def solve(self, Penalty penalty, int max_iter, double tolerance, int patience=2**31 - 1):
        """Ends at the best iterate.

        Stops at a relative change in the objective of `tolerance`, or once the support has been the same
        for `patience` iterations.
        """
        cdef int unchanged = 0, i
        cdef double recent[MEMORY]
        cdef double value, last, least, reference
        with nogil:
            least = last = self.objective(penalty)
            memcpy(self.best, self.coef, self.length * sizeof(double))
            for i in range(MEMORY):
                recent[i] = last
            self.first_step()
            self.n_iter, self.converged = 0, False
            while self.n_iter < max_iter and not self.converged:
                self.n_iter += 1
                reference = recent[0]
                for i in range(1, MEMORY):
                    reference = max(reference, recent[i])
                value = self.backtrack(penalty, reference)
                if value == INFINITY:  # no step helps, however short
                    self.converged = True
                    break
                unchanged = unchanged + 1 if self.same_support() else 0
                if value < least:
                    least = value
                    memcpy(self.best, self.coef, self.length * sizeof(double))
                self.converged = fabs(value - last) <= tolerance * fabs(last) or unchanged >= patience
                recent[self.n_iter % MEMORY] = last = value
                if not self.converged:
                    self.choose_steps()
                    self.accept()
            memcpy(self.coef, self.best, self.length * sizeof(double))
            self.evaluate()

    cpdef double first_step(self) except? -1 nogil:
        """The common step from the coefficients that were loaded. It leaves `coef` slightly moved."""
        cdef int t
        self.accept()
        self.step = self.tiny_step
        for t in range(self.working.n_terms):
            self.steps[t], self.metric[t] = self.tiny_step / self.scales[t], 0
        self.gradient_step()
        add_scaled(self.length, self.coef, -1, self.x, self.s)
        self.evaluate()
        self.choose_steps()
        return self.step

    cdef int accept(self) except -1 nogil:
        self.differentiate()
        memcpy(self.x, self.coef, self.length * sizeof(double))
        memcpy(self.g, self.gradient, self.length * sizeof(double))
        return 0

    cdef int choose_steps(self) except -1 nogil:
        """From the move `s` that led from x to `coef`."""
        self.differentiate()
        add_scaled(self.length, self.gradient, -1, self.g, self.y)
        cdef double ss = self.standardised_square(self.s, False), yy = self.standardised_square(self.y, True)
        cdef double sy = dot(self.length, self.s, self.y), bb1 = 1, bb2 = 1
        cdef int t
        if 0 < sy and 0 < yy < INFINITY:
            bb1, bb2 = ss / sy, sy / yy
        elif ss > 0 and 0 < yy < INFINITY:
            bb1 = bb2 = sqrt(ss / yy)
        self.step = bb2 if self.diagonal else bb1
        if self.hybrid:
            self.step = bb2 if bb1 < 2 * bb2 else bb1 - bb2 / 2
        for t in range(self.working.n_terms if self.termwise else 0):
            if self.diagonal:
                self.metric[t] = min(max(self.secant_metric(t), 1 / bb1), 1 / bb2)
            self.steps[t] = (1 / self.metric[t] if self.diagonal else self.step) / self.scales[t]
        return 0

    cdef double secant_metric(self, int term) noexcept nogil:
        """(s'y + mu u) / (s's + mu): the term's secant equation by least squares, held near its last metric u."""
        cdef double ss = self.scales[term] * squared_norm(self.working, self.s, self.m, term), sy = 0
        cdef int c, j
        for c in range(self.m):
            for j in range(c * self.width + self.working.start[term], c * self.width + self.working.start[term + 1]):
                sy += self.s[j] * self.y[j]
        return (sy + self.inertia * self.metric[term]) / (ss + self.inertia)

    cdef double backtrack(self, Penalty penalty, double reference) except? -1 nogil:
        """Shortens the steps until the trial is enough below `reference`. Returns its objective."""
        cdef const double* steps = &self.steps[0] if self.termwise and self.working.n_terms else &self.step
        cdef int t, _tries
        cdef double value
        for _tries in range(MAX_BACKTRACKS):
            self.gradient_step()
            penalty.prox(self.working, self.coef, self.m, steps, self.termwise)
            add_scaled(self.length, self.coef, -1, self.x, self.s)
            self.evaluate()
            value = self.objective(penalty)
            if value <= reference - SUFFICIENT_DECREASE / 2 * self.squared_distance():
                return value
            self.step *= BACKTRACK
            for t in range(self.working.n_terms if self.termwise else 0):
                self.steps[t] *= BACKTRACK
        return INFINITY

    cdef void gradient_step(self) noexcept nogil:
        cdef int t, c, j
        add_scaled(self.length, self.x, -self.step, self.g, self.coef)
        for c in range(self.m if self.termwise else 0):
            for t in range(self.working.n_terms):
                for j in range(c * self.width + self.working.start[t], c * self.width + self.working.start[t + 1]):
                    self.coef[j] = self.x[j] - self.steps[t] * self.g[j]

    cdef bint same_support(self) noexcept nogil:
        cdef int i
        for i in range(self.length):
            if (self.x[i] == 0) != (self.coef[i] == 0):
                return False
        return True

    cdef double standardised_square(self, const double* vector, bint is_gradient) noexcept nogil:
        """The squared length that `vector` would have on standardised columns."""
        if not self.termwise:
            return dot(self.length, vector, vector)
        cdef double total = self.free_square(vector), square
        cdef int t
        for t in range(self.working.n_terms):
            square = squared_norm(self.working, vector, self.m, t)
            total += square / self.scales[t] if is_gradient else square * self.scales[t]
        return total

    cdef double squared_distance(self) noexcept nogil:
        """The sum of s^2 / step."""
        cdef double total = 0
        cdef int t
        if not self.termwise:
            return 1 / self.step * dot(self.length, self.s, self.s)
        for t in range(self.working.n_terms):
            total += squared_norm(self.working, self.s, self.m, t) / self.steps[t]
        return total + 1 / self.step * self.free_square(self.s)

    cdef double free_square(self, const double* vector) noexcept nogil:
        cdef double total = 0
        for _ in range(self.m):
            total += dot(self.working.n_free, vector, vector)
            vector += self.width
        return total
