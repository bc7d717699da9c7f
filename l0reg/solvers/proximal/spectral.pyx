"""Nonmonotone spectral proximal gradient: NSPG, NSPGH and VMNSPG.

After Barbosa and Silva, and Kanzow and Mehlitz. Their loss is RSS/2 on columns of unit norm; on
ours a step has the same length, and the objective and alphas are theirs over N. Where a column is
not standardised, it takes the step that it would take if it were.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from l0reg.families.loss cimport Loss
from l0reg.kernels.blas cimport dot
from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.rows cimport add_scaled
from l0reg.solvers.proximal.penalties cimport Penalty
from l0reg.solvers.state.operator cimport WorkingSet, squared_norm

import numpy as np

cdef enum:
    MEMORY = 15  # a step must beat the worst of so many objectives, as published
    MAX_BACKTRACKS = 100  # by then any step has underflowed

# The published constants: the share of the promised fall that a step must achieve, what shortens a step
# that does not, and how firmly VMNSPG holds to its last metric.
cdef double SUFFICIENT = 0.01
cdef double BACKTRACK = 0.25
cdef double METRIC_INERTIA = 1e-3
# The papers tuned that on a response whose sum of squares is about this.
cdef double THEIR_SUM_OF_SQUARES = 100
# The first secant pair comes from a step of this length along the gradient.
cdef double TINY_STEP = 1e-5
VARIANTS = ("nspg", "nspgh", "vmnspg")


cdef bint same_support(int length, const double* a, const double* b) noexcept nogil:
    cdef int i
    for i in range(length):
        if (a[i] == 0) != (b[i] == 0):
            return False
    return True


@cython.final
cdef class Spectral:
    """Minimises loss + ridge + `penalty` over `columns`. After `run`, the attributes are its best iterate's."""

    cdef WorkingSet columns
    cdef Loss loss
    cdef Penalty penalty
    cdef double ridge
    cdef bint hybrid, diagonal
    cdef bint uneven  # the terms' steps differ
    cdef double[::1] scales  # each term's curvature over that of a standardised one
    cdef int m, length, patience
    cdef Buffer store
    cdef double* eta
    cdef double* eta_gradient
    cdef double* moved  # s, the last change in the coefficients
    cdef double* turned  # y, the last change in the gradient
    cdef double* steps  # one for each term, if `uneven`; then the common one, for free columns too
    cdef double* metric
    cdef double last_loss, tiny_step, inertia
    cdef readonly double loss_value, objective, first_step
    cdef readonly int n_iter
    cdef readonly bint converged

    def __init__(self, WorkingSet columns, Loss loss, Penalty penalty, double ridge, str variant):
        self.columns, self.loss, self.penalty, self.ridge = columns, loss, penalty, ridge
        self.hybrid, self.diagonal = VARIANTS.index(variant) == 1, VARIANTS.index(variant) == 2
        self.m, self.store = loss.m, Buffer()
        # The two constants that have units take them from the loss at zero.
        value, _, curvature = loss.derivatives_at(np.zeros((loss.m, loss.n)))
        total = curvature.sum() or 1.0
        self.tiny_step = TINY_STEP / total
        self.inertia = max(METRIC_INERTIA * 2 * value / (total * THEIR_SUM_OF_SQUARES), 1e-300)
        scales, squares = np.ones(columns.n_terms), np.asarray(columns.mean_square)[columns.starts[:columns.n_terms]]
        if (np.abs(squares - 1) > 1e-6).any():
            scales, self.uneven = (total * squares + ridge) / (total + ridge), True
        self.scales, self.uneven = scales, self.uneven or self.diagonal

    def run(self, double[:, ::1] coef, int max_iter, double tolerance, int patience=2**31 - 1):
        """Start from `coef` and overwrite it.

        Stops at a relative change in the objective of `tolerance`, or once the support has stood for
        `patience` iterations.
        """
        self.patience = patience
        self.length = self.m * self.columns.n_columns
        cdef size_t rows = <size_t>self.m * self.columns.n, terms = self.columns.n_terms + 1, t
        cdef double* work = self.store.doubles(5 * <size_t>self.length + 2 * rows + 2 * terms)
        self.moved = work + 3 * <size_t>self.length
        self.turned = self.moved + self.length
        self.eta = self.turned + self.length
        self.eta_gradient = self.eta + rows
        self.steps = self.eta_gradient + rows
        self.metric = self.steps + terms
        for t in range(terms):
            self.metric[t] = 0
        with nogil:
            self.iterate(&coef[0, 0], work, max_iter, tolerance)

    cdef int iterate(self, double* best, double* work, int max_iter, double tolerance) except -1 nogil:
        cdef int length = self.length, stood = 0, i
        cdef double* x = work
        cdef double* trial = work + length
        cdef double* gradient = trial + length
        cdef double recent[MEMORY]
        cdef double value, worst, last
        memcpy(x, best, length * sizeof(double))
        self.objective = last = self.evaluate(x)
        self.loss_value = self.last_loss
        for i in range(MEMORY):
            recent[i] = last
        self.differentiate(x, gradient)
        for i in range(self.columns.n_terms):
            self.steps[i] = self.tiny_step / self.scales[i]
        self.steps[self.columns.n_terms] = self.tiny_step
        self.gradient_step(x, gradient, trial)
        self.evaluate(trial)
        self.differentiate(trial, self.turned)
        add_scaled(length, self.turned, -1, gradient, self.turned)
        add_scaled(length, trial, -1, x, self.moved)
        self.choose_steps()
        self.first_step = self.steps[self.columns.n_terms]
        self.n_iter, self.converged = 0, False
        while self.n_iter < max_iter and not self.converged:
            self.n_iter += 1
            worst = recent[0]
            for i in range(1, MEMORY):
                worst = max(worst, recent[i])
            value = self.backtrack(x, gradient, worst, trial)
            if value == INFINITY:  # no step helps, however short
                self.converged = True
                break
            stood = stood + 1 if same_support(length, x, trial) else 0
            x, trial = trial, x
            recent[self.n_iter % MEMORY] = value
            if value < self.objective:
                self.objective, self.loss_value = value, self.last_loss
                memcpy(best, x, length * sizeof(double))
            self.converged = fabs(value - last) <= tolerance * fabs(last) or stood >= self.patience
            last = value
            if not self.converged:
                self.differentiate(x, trial)
                add_scaled(length, trial, -1, gradient, self.turned)
                memcpy(gradient, trial, length * sizeof(double))
                self.choose_steps()
        return 0

    cdef double evaluate(self, const double* x) except? -1 nogil:
        cdef int width = self.columns.n_columns, free = self.columns.n_free, c
        self.columns.times(x, self.m, self.eta)
        self.last_loss = self.loss.derivatives(self.eta, self.eta_gradient, NULL)
        cdef double value = self.last_loss + self.penalty.value(self.columns, x, self.m)
        for c in range(self.m if self.ridge else 0):
            value += self.ridge / 2 * dot(width - free, x + c * width + free, x + c * width + free)
        return value

    cdef int differentiate(self, const double* x, double* out) except -1 nogil:
        """The gradient at the point last evaluated."""
        cdef int width = self.columns.n_columns, free = self.columns.n_free, c, at
        self.columns.crossprod(self.eta_gradient, self.m, out)
        for c in range(self.m if self.ridge else 0):
            at = c * width + free
            add_scaled(width - free, out + at, self.ridge, x + at, out + at)
        return 0

    cdef void choose_steps(self) noexcept nogil:
        cdef int terms = self.columns.n_terms, t
        cdef double ss = self.scaled_square(self.moved, False), yy = self.scaled_square(self.turned, True)
        cdef double sy = dot(self.length, self.moved, self.turned), primal = 1, dual = 1, step
        if 0 < sy and 0 < yy < INFINITY:
            primal, dual = ss / sy, sy / yy
        elif ss > 0 and 0 < yy < INFINITY:
            primal = dual = sqrt(ss / yy)
        step = dual if self.diagonal else primal
        if self.hybrid:
            step = dual if primal < 2 * dual else primal - dual / 2
        self.steps[terms] = step
        for t in range(terms if self.uneven else 0):
            if self.diagonal:
                self.metric[t] = min(max(self.secant_metric(t), 1 / primal), 1 / dual)
                step = 1 / self.metric[t]
            self.steps[t] = step / self.scales[t]

    cdef double scaled_square(self, const double* vector, bint is_gradient) noexcept nogil:
        """The squared length that `vector` would have on standardised columns."""
        cdef double total = self.free_square(vector), square
        cdef int t
        if not self.uneven:
            return dot(self.length, vector, vector)
        for t in range(self.columns.n_terms):
            square = squared_norm(self.columns, vector, self.m, t)
            total += square / self.scales[t] if is_gradient else square * self.scales[t]
        return total

    cdef double secant_metric(self, int term) noexcept nogil:
        """The least-squares solution of the term's secant equation, held near its last value."""
        cdef double ss = self.scales[term] * squared_norm(self.columns, self.moved, self.m, term), sy = 0
        cdef int c, j, row
        for c in range(self.m):
            row = c * self.columns.n_columns
            for j in range(row + self.columns.start[term], row + self.columns.start[term + 1]):
                sy += self.moved[j] * self.turned[j]
        return (sy + self.inertia * self.metric[term]) / (ss + self.inertia)

    cdef double backtrack(
        self, const double* x, const double* gradient, double worst, double* trial
    ) except? -1 nogil:
        """Shortens the steps until the trial beats the worst recent value. Returns its objective."""
        cdef int terms = self.columns.n_terms, t, _tries
        cdef double* used = self.steps + (0 if self.uneven else terms)
        cdef double value
        for _tries in range(MAX_BACKTRACKS):
            self.gradient_step(x, gradient, trial)
            self.penalty.threshold(self.columns, trial, self.m, used, self.uneven)
            add_scaled(self.length, trial, -1, x, self.moved)
            value = self.evaluate(trial)
            if value <= worst - SUFFICIENT / 2 * self.squared_distance():
                return value
            for t in range(0 if self.uneven else terms, terms + 1):
                self.steps[t] *= BACKTRACK
        return INFINITY

    cdef void gradient_step(self, const double* x, const double* gradient, double* out) noexcept nogil:
        cdef int t, c, j, row
        add_scaled(self.length, x, -self.steps[self.columns.n_terms], gradient, out)
        for c in range(self.m if self.uneven else 0):
            row = c * self.columns.n_columns
            for t in range(self.columns.n_terms):
                for j in range(row + self.columns.start[t], row + self.columns.start[t + 1]):
                    out[j] = x[j] - self.steps[t] * gradient[j]

    cdef double squared_distance(self) noexcept nogil:
        """The last move's squared length in the metric of the steps."""
        cdef double common = 1 / self.steps[self.columns.n_terms]
        cdef double total = 0
        cdef int t
        if not self.uneven:
            return common * dot(self.length, self.moved, self.moved)
        for t in range(self.columns.n_terms):
            total += squared_norm(self.columns, self.moved, self.m, t) / self.steps[t]
        return total + common * self.free_square(self.moved)

    cdef double free_square(self, const double* vector) noexcept nogil:
        cdef double total = 0
        for _ in range(self.m):
            total += dot(self.columns.n_free, vector, vector)
            vector += self.columns.n_columns
        return total
