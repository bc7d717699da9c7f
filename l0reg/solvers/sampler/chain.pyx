"""The sweeps of a chain over subsets, whatever its loss.

Under a normal prior the mode of a subset's coefficients is its ridge fit. With H the Hessian there and d
penalised coefficients, Laplace's approximation to the log marginal likelihood is

    log likelihood(objective) + d/2 log(ridge) - 1/2 log det H

which is exact for least squares. A sweep draws each term of the model again, given the others, so that
near twins swap in one step; and then makes some steps that can change the size.
"""

from libc.math cimport INFINITY, NAN, log
from libc.string cimport memcpy

from l0reg.kernels.cholesky cimport factor
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels cimport random

import numpy as np
from scipy.linalg import solve_triangular

# A new ridge outdates the exchange table, so it is tried only once in so many steps, but then several times.
cdef int STEPS_PER_RIDGE = 100
cdef int RIDGE_TRIES = 4


cdef class Chain:
    """`log_size_prior[k]` is of one subset of k terms; its last entry, past the largest size, is -inf."""

    def __init__(self, workspace, log_size_prior, ridges, log_ridge_prior, double weight, uint64_t seed):
        self.working, self.model, self.trial = workspace.working, Active(workspace, 1), Active(workspace, 1)
        self.log_size_prior, self.ridges, self.log_ridge_prior = log_size_prior, ridges, log_ridge_prior
        self.weight, self.state = weight, seed
        self.slot_store, self.hessian_store = Buffer(), Buffer()

    def move_to(self, terms, int rung):
        """Become the model of the terms at these places, under this ridge."""
        self.model.size, self.model.k = 0, self.working.n_free
        for j in range(self.model.k * self.model.m):
            self.model.coef[j] = 0
        for term in terms:
            self.model.add(term)
        self.rung, self.model.ridge = rung, self.ridges[rung]
        with nogil:
            self.model.refit(INFINITY, False)
            self.evidence = self.evidence_of(self.model)

    def run(self, int sweeps, int resizes):
        """Returns each sweep's sorted terms, rung and log posterior; and sums over the sweeps, of each term's
        probability and of each column's coefficients (columns x m).
        """
        cdef int m = self.model.m, sweep, j, c, _step
        cdef int sweeps_per_ridge = 1 + STEPS_PER_RIDGE // (2 * resizes)
        tally, coef = np.zeros(self.working.n_terms), np.zeros((self.working.n_columns, m))
        subsets, heights = np.empty((sweeps, len(self.log_size_prior)), np.intc), np.empty(sweeps)
        rungs, sizes = np.empty((2, sweeps), np.intp)
        cdef double[:, ::1] coef_sum = coef
        cdef int[:, ::1] subset_of = subsets
        cdef Py_ssize_t[::1] rung_of = rungs, size_of = sizes
        cdef double[::1] height_of = heights
        self.tally = tally
        with nogil:
            self.restart()
            for sweep in range(sweeps):
                if sweep % sweeps_per_ridge == 0:
                    self.update_ridge()
                for _step in range(resizes):
                    self.resize()
                self.renew_each()
                memcpy(&subset_of[sweep, 0], self.model.terms, self.model.size * sizeof(int))
                rung_of[sweep], size_of[sweep] = self.rung, self.model.size
                height_of[sweep] = self.evidence + self.log_size_prior[self.model.size]
                height_of[sweep] += self.log_ridge_prior[self.rung]
                for j in range(self.model.k):
                    for c in range(m):
                        coef_sum[self.model.columns[j], c] += self.model.coef[j * m + c]
        rows = subsets[:, : sizes.max(initial=0)].tolist()
        return [tuple(sorted(row[:size])) for row, size in zip(rows, sizes.tolist())], rungs, heights, tally, coef

    def scatter(self, rng, int count):
        """The model's coefficients (m x k), and draws of their error and of any free dispersion (else 1)."""
        cdef int k = self.model.k, m = self.model.m
        cdef int order = k if self.model.loss.diagonal else k * m
        variances, dispersions = np.full(count, 1 / self.weight), np.ones(count)
        if self.model.log_scale:
            variances = self.model.objective / rng.gamma(self.weight, size=count)
            dispersions = variances * self.model.total
        if not k:
            return np.zeros((m, 0)), np.zeros((count, m, 0)), dispersions
        root = np.asarray(<double[:order, :order]>self.factored(self.model))
        errors = solve_triangular(root, rng.standard_normal((order, count * k * m // order)), check_finite=False)
        errors = np.sqrt(variances)[:, None, None] * errors.T.reshape(count, m, k)
        return np.array(<double[:k, :m]>self.model.coef).T, errors, dispersions

    cdef int replace(self, int leaving, double log_odds) except -1 nogil:
        with gil:
            raise NotImplementedError

    cdef int restart(self) except -1 nogil:
        return 0

    cdef double uniform(self) noexcept nogil:
        return random.uniform(&self.state)

    cdef double log_likelihood(self, double objective) noexcept nogil:
        return -self.weight * (log(max(objective, 1e-300)) if self.model.log_scale else objective)

    cdef double* factored(self, Active model) except NULL nogil:
        """The Cholesky factor of the model's Hessian, whose first entry is NaN if there is none."""
        cdef size_t order = model.k if model.loss.diagonal else model.k * model.m
        cdef double* hessian = self.hessian_store.doubles(2 * order * order + 1)
        model.form_hessian(hessian)
        if factor(order, hessian, hessian + order * order) == 2:
            hessian[order * order] = NAN
        return hessian + order * order

    cdef double evidence_of(self, Active model) except? -1 nogil:
        cdef size_t order = model.k if model.loss.diagonal else model.k * model.m, i
        cdef const double* root = self.factored(model)
        cdef double value = self.log_likelihood(model.objective)
        value += (model.k - self.working.n_free) * model.m * log(model.ridge) / 2
        for i in range(order):
            value -= log(root[i * order + i]) * (model.m if model.loss.diagonal else 1)
        return value if value < INFINITY else -INFINITY

    cdef int resize(self) except -1 nogil:
        """Drop a random term half the time, and then draw one to add, or none."""
        cdef int size = self.model.size, leaving = -1
        if size and self.uniform() < 0.5:
            leaving, size = <int>(self.uniform() * size), size - 1
        # The prior's odds, and the odds of coming to this smaller model from a larger one or from itself.
        cdef double log_odds = self.log_size_prior[size + 1] - self.log_size_prior[size]
        log_odds -= log(size + 1 if size else 2)
        if log_odds > -INFINITY:
            self.replace(leaving, log_odds)
        return check_interrupt(&self.due)

    cdef int renew_each(self) except -1 nogil:
        cdef int size = self.model.size, left, pick, place
        cdef int* waiting = self.slot_store.ints(size + 1)
        memcpy(waiting, self.model.terms, size * sizeof(int))
        for left in range(size, 0, -1):
            pick, place = <int>(self.uniform() * left), 0
            while self.model.terms[place] != waiting[pick]:
                place += 1
            waiting[pick] = waiting[left - 1]
            self.replace(place, INFINITY)
            check_interrupt(&self.due)
        return 0

    cdef int update_ridge(self) except -1 nogil:
        """Metropolis steps of one or two rungs."""
        cdef int rung, _attempt
        cdef bint moved = False
        cdef double evidence
        for _attempt in range(RIDGE_TRIES):
            rung = <int>(4 * self.uniform()) - 2
            rung += self.rung + (rung >= 0)
            if not 0 <= rung < self.ridges.shape[0]:
                continue
            self.trial.copy_from(self.model)
            self.trial.ridge = self.ridges[rung]
            self.trial.refit(INFINITY, False)
            evidence = self.evidence_of(self.trial)
            if log(self.uniform()) < (
                evidence + self.log_ridge_prior[rung] - self.evidence - self.log_ridge_prior[self.rung]
            ):
                self.model.copy_from(self.trial)
                self.rung, self.model.ridge, self.evidence, moved = rung, self.trial.ridge, evidence, True
        if moved:
            self.model.evaluate()
            self.restart()
        return 0
