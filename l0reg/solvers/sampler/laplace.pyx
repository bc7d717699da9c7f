"""The marginal likelihood of one subset under the family's own loss.

Under a normal prior the mode of the coefficients is the ridge fit. With H the Hessian there and d penalised
coefficients, Laplace's approximation to the logarithm is

    log likelihood(objective) + d/2 log(ridge) - 1/2 log det H
"""

cimport cython
from libc.math cimport INFINITY, NAN, log
from libc.string cimport memcpy, memset

from l0reg.kernels.cholesky cimport factor, log_determinant
from l0reg.kernels.random cimport key_of
from l0reg.solvers.sampler.conditional cimport log_likelihood

import numpy as np

cdef size_t SLOTS = 1 << 14
cdef Py_ssize_t MOST_STORED = 1 << 20
# The mode is reached when a step would add half this to the log likelihood.
cdef double SETTLED = 2e-3
cdef int GUIDED_STEPS = 5


@cython.final
cdef class Laplace:
    """`flat` are places in the Hessian of a model without terms. Along each the likelihood has no maximum, as for a
    kept level without events. They are held where they are, which binds no other row.
    """

    def __init__(self, workspace, double weight, flat):
        self.model, self.weight, self.flat = Active(workspace, 1), weight, flat
        self.keys, self.evidences, self.places = np.zeros(SLOTS, np.uint64), np.empty(SLOTS), np.empty(SLOTS, np.intp)
        self.position = np.empty(self.model.working.n_columns, np.intc)
        self.modes, self.hessian_store, self.step_store = Buffer(), Buffer(), Buffer()

    cdef double evidence(self, int rung, Tableau guide) except? -1 nogil:
        cdef int k = self.model.k, m = self.model.m, j
        cdef uint64_t key = key_of(self.model.working.n_terms + rung)
        for j in range(self.model.size):
            key ^= key_of(self.model.terms[j])
        cdef size_t slot = key % SLOTS
        cdef bint known = self.keys[slot] == key
        if not known:
            if self.n_stored > MOST_STORED:
                self.n_stored = 0
                memset(&self.keys[0], 0, SLOTS * sizeof(uint64_t))
            self.evidences[slot] = self.integrate(guide)
            self.keys[slot], self.places[slot] = key, self.n_stored
            self.n_stored += k * (m + 1)
        # Each column's number, and then its coefficients.
        cdef double* stored = self.modes.doubles(self.n_stored + 1) + self.places[slot]
        for j in range(k):
            self.position[self.model.columns[j]] = j
        for j in range(k):
            if known:
                memcpy(self.model.coef + self.position[<int>stored[0]] * m, stored + 1, m * sizeof(double))
            else:
                stored[0] = self.model.columns[j]
                memcpy(stored + 1, self.model.coef + j * m, m * sizeof(double))
            stored += m + 1
        return self.evidences[slot]

    cdef double integrate(self, Tableau guide) except? -1 nogil:
        cdef int k = self.model.k, m = self.model.m, order = k if self.model.loss.diagonal else k * m, _step
        cdef double* step = self.step_store.doubles(2 * <size_t>k * m + 1)
        cdef double* root = self.hessian_store.doubles(2 * <size_t>order * order + 1)
        cdef double decrement = INFINITY, before, settled = SETTLED / self.weight
        if guide is not None and self.model.loss.diagonal:
            self.model.evaluate()
            settled *= self.model.objective if self.model.log_scale else 1
            guide.write_hessian(self.model, -1)
            factor(k, self.model.hessian_space(), root)
            for _step in range(GUIDED_STEPS):
                before, decrement = decrement, self.model.newton_step(root, step)
                if not settled / 2 < decrement < before / 4:
                    break
                if not self.model.take_step(step, decrement):
                    decrement = INFINITY
                    break
        if not decrement < settled:
            self.model.quick_refit(INFINITY, NULL)
        cdef double value = (k - self.model.working.n_free) * m * log(self.model.ridge) / 2
        value += log_likelihood(self.model, self.weight, self.model.objective)
        value -= log_determinant(order, self.factored()) * (m if self.model.loss.diagonal else 1) / 2
        return value if value < INFINITY else -INFINITY

    cdef double* factored(self) except NULL nogil:
        cdef size_t k = self.model.k, order = k if self.model.loss.diagonal else k * self.model.m, at
        cdef int free = self.model.working.n_free, i
        cdef double* hessian = self.hessian_store.doubles(2 * order * order + 1)
        self.model.form_hessian(hessian)
        for i in range(self.flat.shape[0]):
            at = self.flat[i] // free * k + self.flat[i] % free
            hessian[at * (order + 1)] += 1
        if factor(order, hessian, hessian + order * order) == 2:
            hessian[order * order] = NAN
        return hessian + order * order


def flat_places(Active null, double least):
    """Where the Hessian of a fitted model without terms has a pivot below `least`, the largest taken first."""
    from scipy.linalg.lapack import dpstrf

    order = null.k * (1 if null.loss.diagonal else null.m)
    if not order:
        return np.arange(0)
    cdef double[:, ::1] hessian = np.zeros((order, order))
    null.form_hessian(&hessian[0, 0])
    _, pivots, rank, _ = dpstrf(hessian, tol=least)
    return pivots[rank:].astype(np.intp) - 1
