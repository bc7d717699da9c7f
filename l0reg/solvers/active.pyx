"""The refit: damped Newton steps on the columns of one model."""

cimport cython
from libc.math cimport INFINITY, exp, fabs, sqrt
from libc.string cimport memcpy, memmove, memset

from l0reg.kernels.blas cimport add_gram, dot
from l0reg.kernels.cholesky cimport factor, solve
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.rows cimport add_columns, add_scaled, multiply

import numpy as np

from l0reg.solvers.fit import Fit

cdef int MAX_STEPS = 200
cdef int MAX_HALVINGS = 60
# Newton's method squares its error, so one more step from a decrement of 1e-7 leaves about 1e-14.
cdef double SEARCH_TOLERANCE = 1e-7
cdef double POLISH_TOLERANCE = 1e-13
# Rows in one block of the Hessian's sum.
cdef int BLOCK = 1024


@cython.final
cdef class Active:
    """The model with only the free columns, not yet fitted, on a `Workspace`'s working set."""

    def __init__(self, workspace, double ridge):
        self.working, self.loss, self.ridge = workspace.working, workspace.loss, ridge
        self.column_rate, self.log_scale = workspace.column_rate, workspace.log_scale
        self.negligible = workspace.negligible
        self.n, self.m, self.k = self.working.n, self.loss.m, self.working.n_free
        self.term_store, self.column_store, self.coef_store = Buffer(), Buffer(), Buffer()
        self.row_store, self.hessian_store = Buffer(), Buffer()
        self.step_store, self.block_store = Buffer(), Buffer()
        cdef size_t length = <size_t>self.n * self.m
        self.eta = self.row_store.doubles(3 * length + self.n)
        self.gradient, self.curvature = self.eta + length, self.eta + 3 * length
        self.reserve(self.k)
        cdef int j
        for j in range(self.k):
            self.columns[j] = j
        memset(self.coef, 0, self.k * self.m * sizeof(double))
        self.converged = True

    def load(self, fit):
        """Become a `Fit` whose terms are in the working set."""
        cdef const double[:, :] coef = fit.coef
        cdef int j, c
        self.size, self.k = 0, self.working.n_free
        for term in fit.terms.tolist():
            self.add(self.working.index()[term])
        if coef.shape[1] != self.k:
            raise ValueError("The coefficients do not match the terms.")
        for j in range(self.k):
            for c in range(self.m):
                self.coef[j * self.m + c] = coef[c, j]
        self.converged, self.polished = fit.converged, fit.polished and fit.ridge == self.ridge
        self.singular = fit.singular
        with nogil:
            self.evaluate()
        return self

    def with_terms(self, terms):
        """Add the problem's `terms`, with zero coefficients."""
        for term in terms.tolist():
            self.add(self.working.index()[term])
        return self

    def fitted(self, bint polish=False):
        with nogil:
            self.refit(INFINITY, polish)
        return self

    def snapshot(self, int n_iter=0):
        terms, coef = np.empty(self.size, np.intp), np.empty((self.m, self.k))
        cdef Py_ssize_t[::1] term_view = terms
        cdef double[:, ::1] coef_view = coef
        cdef int j, c
        for j in range(self.size):
            term_view[j] = self.working.ids[self.terms[j]]
        for j in range(self.k):
            for c in range(self.m):
                coef_view[c, j] = self.coef[j * self.m + c]
        return Fit(
            terms, coef, self.loss_value, self.objective, self.ridge, self.converged, n_iter or self.newton_steps,
            None, self.score_of(self.objective, self.k), self.polished, self.singular,
        )

    def linear_predictor(self):
        """A copy of eta (m x n), without the offset."""
        return np.array(<double[:self.m, :self.n]>self.eta)

    def derivatives(self):
        """Copies of the loss's gradient in eta (m x n) and of the rows' curvature."""
        return np.array(<double[:self.m, :self.n]>self.gradient), np.array(<double[:self.n]>self.curvature)

    cdef int reserve(self, int k) except -1 nogil:
        self.terms, self.columns = self.term_store.ints(k), self.column_store.ints(k)
        self.coef = self.coef_store.doubles(<size_t>k * self.m)
        return 0

    cdef int copy_from(self, Active other) except -1 nogil:
        self.reserve(other.k)
        self.size, self.k = other.size, other.k
        self.converged, self.polished, self.singular = other.converged, other.polished, other.singular
        memcpy(self.terms, other.terms, self.size * sizeof(int))
        memcpy(self.columns, other.columns, self.k * sizeof(int))
        memcpy(self.coef, other.coef, <size_t>self.k * self.m * sizeof(double))
        return 0

    cdef int add(self, int term) except -1 nogil:
        cdef int first = self.working.start[term], width = self.working.start[term + 1] - first, j
        self.reserve(self.k + width)
        for j in range(width):
            self.columns[self.k + j] = first + j
        memset(self.coef + <size_t>self.k * self.m, 0, <size_t>width * self.m * sizeof(double))
        self.terms[self.size] = term
        self.size += 1
        self.k += width
        self.polished = False
        return 0

    cdef void remove(self, int i) noexcept nogil:
        cdef int first = self.first_column(i), after = first + self.width(i), m = self.m
        memmove(self.columns + first, self.columns + after, (self.k - after) * sizeof(int))
        memmove(self.coef + first * m, self.coef + after * m, (self.k - after) * m * sizeof(double))
        memmove(self.terms + i, self.terms + i + 1, (self.size - i - 1) * sizeof(int))
        self.size -= 1
        self.k -= after - first
        self.polished = False

    cdef int width(self, int i) noexcept nogil:
        return self.working.start[self.terms[i] + 1] - self.working.start[self.terms[i]]

    cdef int first_column(self, int i) noexcept nogil:
        cdef int first = self.working.n_free, earlier
        if self.k == first + self.size:
            return first + i
        for earlier in range(i):
            first += self.width(earlier)
        return first

    cdef double score_of(self, double objective, int k) noexcept nogil:
        cdef double charge = self.column_rate * (k - self.working.n_free - self.size)
        return objective * exp(charge) if self.log_scale else objective + charge

    cdef double objective_for(self, double score, int k) noexcept nogil:
        cdef double charge = self.column_rate * (k - self.working.n_free - self.size)
        return score * exp(-charge) if self.log_scale else score - charge

    cdef void evaluate(self) noexcept nogil:
        cdef int c
        memset(self.eta, 0, <size_t>self.n * self.m * sizeof(double))
        for c in range(self.m):
            add_columns(
                self.n, &self.working.z[0, 0], self.columns, self.k, self.coef + c, self.m,
                self.eta + <size_t>c * self.n,
            )
        self.measure()

    cdef void measure(self) noexcept nogil:
        cdef int free = self.working.n_free * self.m
        self.loss_value = self.objective = self.loss.derivatives(self.eta, self.gradient, self.curvature)
        if self.ridge:
            self.objective += self.ridge / 2 * dot(self.k * self.m - free, self.coef + free, self.coef + free)

    cdef int form_hessian(self, double* out) except -1 nogil:
        """k x k where the m predictors share it, otherwise (m k) x (m k)."""
        cdef int n = self.n, k = self.k, copies = 1, first = 0, rows = min(n, BLOCK), i, j
        cdef double* block
        if self.loss.diagonal:
            block = self.block_store.doubles(<size_t>(k + 1) * rows)
            while first < n:
                rows = min(rows, n - first)
                for i in range(rows):
                    block[<size_t>k * rows + i] = sqrt(self.curvature[first + i])
                for j in range(k):
                    multiply(
                        rows, &self.working.z[self.columns[j], first], block + <size_t>k * rows,
                        block + <size_t>j * rows,
                    )
                add_gram(k, rows, block, first > 0, out)
                first += rows
                check_interrupt(&self.due)
        else:
            copies, block = self.m, self.block_store.doubles(<size_t>k * n)
            for j in range(k):
                memcpy(block + <size_t>j * n, &self.working.z[self.columns[j], 0], n * sizeof(double))
            self.loss.hessian(self.eta, block, k, out)
        for i in range(copies):
            for j in range(i * k + self.working.n_free, (i + 1) * k):
                out[<size_t>j * copies * k + j] += self.ridge
        return 0

    cdef double newton_step(self, const double* r, double* step) except? -1 nogil:
        """Writes the step (m x k), given the Hessian's factor. Returns twice the fall that it predicts."""
        cdef int k = self.k, m = self.m, c, j
        cdef double* downhill = step + k * m
        for c in range(m):
            for j in range(k):
                downhill[c * k + j] = -dot(
                    self.n, &self.working.z[self.columns[j], 0], self.gradient + <size_t>c * self.n
                )
                if j >= self.working.n_free:
                    downhill[c * k + j] -= self.ridge * self.coef[j * m + c]
        memcpy(step, downhill, k * m * sizeof(double))
        if self.loss.diagonal:
            solve(k, r, step, m)
        else:
            solve(k * m, r, step, 1)
        return dot(k * m, step, downhill)

    cdef bint take_step(self, const double* step, double decrement) except -1 nogil:
        """Goes as far along the step as lowers the objective, halving it if need be."""
        cdef int k = self.k, m = self.m, length = self.n * m, c, j, _halving
        cdef double* move = self.gradient + length
        cdef double before = self.objective, taken = 0, fraction = 1
        memset(move, 0, length * sizeof(double))
        for c in range(m):
            add_columns(self.n, &self.working.z[0, 0], self.columns, k, step + c * k, 1, move + c * self.n)
        if not fabs(decrement) < INFINITY:
            return False
        for _halving in range(MAX_HALVINGS):
            add_scaled(length, self.eta, fraction - taken, move, self.eta)
            for c in range(m):
                for j in range(k):
                    self.coef[j * m + c] += (fraction - taken) * step[c * k + j]
            taken = fraction
            self.measure()
            if self.objective <= before - 1e-4 * fraction * decrement + 1e-14 * before + self.negligible:
                return True
            fraction *= 0.5 if self.objective < 10 * before else 0.1
        return False

    cdef int refit(self, double target, bint polish) except -1 nogil:
        cdef int order = self.k * (1 if self.loss.diagonal else self.m), iteration, state
        cdef size_t count = <size_t>self.k * self.m
        cdef double* hessian = self.hessian_store.doubles(2 * <size_t>order * order)
        cdef double* r = hessian + <size_t>order * order
        cdef double* step = self.step_store.doubles(3 * count)
        cdef double* last_good = step + 2 * count
        cdef double tolerance = POLISH_TOLERANCE if polish else SEARCH_TOLERANCE, decrement
        self.evaluate()
        if not self.objective < INFINITY:  # a start that overflows tells Newton's method nothing
            memset(self.coef, 0, count * sizeof(double))
            self.evaluate()
        self.converged, self.polished, self.singular = self.k == 0, polish, False
        for iteration in range(MAX_STEPS if self.k else 0):
            self.newton_steps = iteration + 1
            if iteration == 0 or not self.loss.quadratic:
                self.form_hessian(hessian)
                state = factor(order, hessian, r)
                if state == 2:
                    return 0
                self.singular = state == 1
                if self.singular and self.loss.quadratic:  # from zero, the steps reach the fit of least norm
                    memset(self.coef, 0, count * sizeof(double))
                    self.evaluate()
            decrement = self.newton_step(r, step)
            # Even an exponential tail falls by no more than the decrement.
            if self.objective - decrement > target:
                return 0
            memcpy(last_good, self.coef, count * sizeof(double))
            self.converged = decrement <= tolerance * self.objective + self.negligible
            if not self.take_step(step, decrement):
                memcpy(self.coef, last_good, count * sizeof(double))
                self.evaluate()
                self.converged = decrement <= SEARCH_TOLERANCE * self.objective + self.negligible
                return 0
            if self.converged or (self.loss.quadratic and not polish and not self.singular):
                self.converged = True
                return 0
        return 0
