"""The steps of slow kill (She, Shen and Barbu, "Slow kill for big data learning").

A step keeps the largest entries of b - gradient / rho and shrinks them. A line search finds a rho at which the
quadratic surrogate majorises the loss.

Their loss is a sum and ours a mean, so `rho` and the shrinkage here are theirs over N. The shrinkage follows
their equation 43 and the line search equation 41: the appendix misplaces a root in one, and drops rho from the other.
"""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy

from l0reg.families.loss cimport Loss
from l0reg.kernels.blas cimport dot
from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.ranking cimport move_largest_first
from l0reg.kernels.rows cimport add_scaled
from l0reg.solvers.state.operator cimport Operator, scale_term, squared_norm

cdef int MAX_HALVINGS = 5
# The paper stops doubling after five tries too; a loss with no Lipschitz bound may need more.
cdef int MAX_DOUBLINGS = 200


@cython.final
cdef class SlowKillSteps:
    """`rho` is the inverse learning rate. `crowded` is the paper's case q >= n/2."""

    cdef Loss loss
    cdef Operator columns
    cdef readonly double rho
    cdef double shrinkage, sparsity, value
    cdef int size, n_kept, n_coef, n_eta
    cdef bint crowded
    cdef Buffer store, score_store, label_store
    cdef double* coef
    cdef double* gradient
    cdef double* eta
    cdef double* eta_gradient
    cdef double* difference

    def __init__(self, Loss loss, int size, double rho, double shrinkage, double sparsity, bint crowded):
        self.loss, self.size, self.rho, self.shrinkage = loss, size, rho, shrinkage
        self.sparsity, self.crowded = sparsity, crowded
        self.store, self.score_store, self.label_store = Buffer(), Buffer(), Buffer()

    def run(self, Operator columns, double[:, ::1] coef, const Py_ssize_t[::1] counts):
        """Update `coef` by one step for each of `counts`, the numbers of terms to keep."""
        cdef Py_ssize_t t
        self.columns, self.coef = columns, &coef[0, 0]
        self.n_coef, self.n_eta = self.loss.m * columns.n_columns, self.loss.m * columns.n
        cdef size_t state = self.n_coef + self.n_eta
        cdef double* trials = self.store.doubles(4 * state + self.n_coef)
        self.eta, self.eta_gradient = trials + 2 * state, trials + 2 * state + self.n_eta
        self.gradient = self.eta_gradient + self.n_eta
        self.difference = self.gradient + self.n_coef
        with nogil:
            columns.times(self.coef, self.loss.m, self.eta)
            for t in range(counts.shape[0]):
                self.n_kept = counts[t]
                self.step(trials, trials + state)

    cdef int step(self, double* accepted, double* trial) except -1 nogil:
        cdef int _tries
        self.value = self.loss.derivatives(self.eta, self.eta_gradient, NULL)
        self.columns.crossprod(self.eta_gradient, self.loss.m, self.gradient)
        if self.majorises(self.rho, accepted):
            for _tries in range(MAX_HALVINGS):
                if not self.majorises(self.rho / 2, trial):
                    break
                self.rho /= 2
                accepted, trial = trial, accepted
        else:
            for _tries in range(MAX_DOUBLINGS):
                self.rho *= 2
                if self.majorises(self.rho, accepted):
                    break
            else:
                return 0
        memcpy(self.coef, accepted, self.n_coef * sizeof(double))
        memcpy(self.eta, accepted + self.n_coef, self.n_eta * sizeof(double))
        return 0

    cdef double scaled_shrinkage(self, double rho) noexcept nogil:
        if self.n_kept <= 2 * self.size:
            return self.shrinkage / rho
        cdef double early = 1 / (2 * sqrt(self.n_kept / self.sparsity) - 1)
        return early if self.crowded else min(early, self.shrinkage / rho)

    cdef int keep_largest(self, double* coef) except -1 nogil:
        """By their mean squared coefficient, so that a term is not favoured for its width."""
        cdef int count = self.columns.n_terms, m = self.loss.m, t
        cdef double* scores = self.score_store.doubles(count)
        cdef int* labels = self.label_store.ints(count)
        cdef double* slopes = coef + self.columns.n_free
        cdef bint plain = self.columns.all_single and m == 1
        for t in range(count):
            labels[t], scores[t] = t, slopes[t] * slopes[t]
        if not plain:
            for t in range(count):
                scores[t] = squared_norm(self.columns, coef, m, t) / (self.columns.start[t + 1] - self.columns.start[t])
        move_largest_first(scores, labels, count, self.n_kept)
        for t in range(self.n_kept, count):
            if plain:
                slopes[labels[t]] = 0
            else:
                scale_term(self.columns, coef, m, labels[t], 0)
        return 0

    cdef bint majorises(self, double rho, double* trial) except -1 nogil:
        """Writes the step for this rho, then its eta, to `trial`; tests the paper's criterion 41."""
        cdef int m = self.loss.m, width = self.columns.n_columns, c, j
        cdef double step = 1 / rho, factor = 1 / (1 + self.scaled_shrinkage(rho)), distance, bregman
        add_scaled(self.n_coef, self.coef, -step, self.gradient, trial)
        self.keep_largest(trial)
        for c in range(m):
            for j in range(c * width + self.columns.n_free, (c + 1) * width):
                trial[j] *= factor
        self.columns.times(trial, m, trial + self.n_coef)
        add_scaled(self.n_coef, trial, -1, self.coef, self.difference)
        distance = dot(self.n_coef, self.difference, self.difference)
        bregman = self.loss.value(trial + self.n_coef) - self.value
        bregman -= dot(self.n_coef, self.gradient, self.difference)
        # At a fixed point both sides are rounding error, and rho would wander.
        if rho * distance <= 1e-14 * self.value:
            return rho >= self.rho
        return rho / 2 * distance >= bregman
