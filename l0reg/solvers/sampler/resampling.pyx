"""The chain for any loss and for terms of any width.

The exchange table's quadratic model proposes a few terms. Each is refitted, and one of them or the present
term is drawn in proportion to its importance weight, which leaves the posterior unchanged however poor the
proposal is (Tjelmeland, "Using all Metropolis-Hastings proposals to estimate mean values").
"""

cimport cython
from libc.math cimport INFINITY, exp, log
from libc.stdint cimport uint64_t

from l0reg.kernels.random cimport key_of
from l0reg.solvers.sampler.chain cimport Chain
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.subset.moves cimport Move, Moves, Ranking
from l0reg.solvers.subset.tableau cimport Tableau

import numpy as np

cdef enum:
    TRIES = 4
# This share of the proposal is flattened to its fourth root, in case the quadratic model is too sure.
cdef double FLATTENED = 0.2
# Subsets recur, so their evidence and their proposals are remembered, in tables of so many values.
cdef size_t EVIDENCE_SLOTS = 1 << 15
cdef size_t PROPOSAL_VALUES = 1 << 19


@cython.final
cdef class ResamplingChain(Chain):
    cdef Active base  # the model without the leaving term
    cdef Tableau tableau
    cdef Moves moves
    cdef uint64_t[::1] evidence_keys, proposal_keys
    cdef double[::1] evidences, log_factors
    cdef double[:, ::1] proposals  # cumulative probabilities, from 0

    def __init__(self, workspace, *args):
        Chain.__init__(self, workspace, *args)
        self.base = Active(workspace, 1)
        self.tableau = Tableau(self.base)
        self.moves = Moves(self.tableau)
        slots = PROPOSAL_VALUES // (self.working.n_terms + 16) + 1
        self.evidence_keys, self.evidences = np.zeros(EVIDENCE_SLOTS, np.uint64), np.empty(EVIDENCE_SLOTS)
        self.proposal_keys = np.zeros(slots, np.uint64)
        self.proposals, self.log_factors = np.empty((slots, self.working.n_terms + 1)), np.empty(self.working.n_terms)

    cdef int replace(self, int leaving, double log_odds) except -1 nogil:
        cdef int[TRIES + 1] terms
        cdef double[TRIES + 1] weights
        cdef bint resizing = log_odds < INFINITY
        cdef uint64_t key = key_of(self.working.n_terms + self.rung)
        cdef double top = -INFINITY, total = 0, left
        cdef int i, term
        self.base.copy_from(self.model)
        self.base.ridge = self.trial.ridge = self.model.ridge
        terms[0] = self.model.terms[leaving] if leaving >= 0 else -1
        if leaving >= 0:
            self.base.remove(leaving)
        for i in range(self.base.size):
            key ^= key_of(self.base.terms[i])
        cdef const double* below = self.proposal(key)
        for i in range(TRIES + 1):
            if i:  # where nothing is an option, it is proposed half the time
                terms[i] = -1 if resizing and self.uniform() < 0.5 else self.draw(below)
            term = terms[i]
            weights[i] = self.evidence if term == terms[0] else self.evidence_with(term, key)
            if term >= 0:
                weights[i] += (log_odds if resizing else 0) - log(max(below[term + 1] - below[term], 1e-300))
            top = max(top, weights[i])
        for i in range(TRIES + 1):
            weights[i] = exp(weights[i] - top) if top > -INFINITY else i == 0
            total += weights[i]
        left, term = self.uniform() * total, terms[0]
        for i in range(TRIES + 1):
            term, left = terms[i] if left > 0 and weights[i] > 0 else term, left - weights[i]
            if not resizing:
                self.tally[terms[i]] += weights[i] / total
        if term != terms[0]:
            self.evidence = self.evidence_with(term, key)
            self.fit(self.model, term)
        return 0

    cdef int fit(self, Active model, int term) except -1 nogil:
        model.copy_from(self.base)
        if term >= 0:
            model.add(term)
        return model.refit(INFINITY, False)

    cdef double evidence_with(self, int term, uint64_t key) except? -1 nogil:
        key ^= key_of(term) if term >= 0 else 0
        cdef size_t slot = key % EVIDENCE_SLOTS
        if self.evidence_keys[slot] != key:
            self.fit(self.trial, term)
            self.evidences[slot], self.evidence_keys[slot] = self.evidence_of(self.trial), key
        return self.evidences[slot]

    cdef int draw(self, const double* below) noexcept nogil:
        cdef int low = 0, high = self.working.n_terms, middle
        cdef double at = self.uniform() * below[high]
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if below[middle] <= at else (low, middle)
        return low

    cdef const double* proposal(self, uint64_t key) except NULL nogil:
        """The chance of each term beside `base`."""
        cdef size_t slot = key % self.proposal_keys.shape[0]
        cdef double* below = &self.proposals[slot, 0]
        cdef double* chances = &self.log_factors[0]
        cdef int count = self.working.n_terms, t
        cdef double top = -INFINITY, total = 0, flattened = 0, fall
        cdef Move best
        cdef Ranking ranking = Ranking(&best, 0, 1, NULL, 0, NULL)
        if self.proposal_keys[slot] == key:
            return below
        self.base.refit(INFINITY, False)
        self.tableau.build(True)
        self.moves.additions(&ranking, 1, 1)
        for t in range(count):
            fall = self.moves.merit[self.working.start[t]]
            fall = min(fall, 0.999999 * self.base.objective) if fall > 0 else 0
            chances[t] = self.log_likelihood(self.base.objective - fall) - self.occam(t)
        for t in range(self.base.size):
            chances[self.base.terms[t]] = -INFINITY
        for t in range(count):
            top = max(top, chances[t])
        for t in range(count):
            # No term is ruled out, and none has a chance that a sum would lose to rounding.
            chances[t] = exp(max(chances[t] - top, -60) / 4) if chances[t] > -INFINITY else 0
            total, flattened = total + chances[t] ** 4, flattened + chances[t]
        below[0] = 0
        for t in range(count):
            below[t + 1] = below[t] + (1 - FLATTENED) * chances[t] ** 4 / total + FLATTENED * chances[t] / flattened
        self.proposal_keys[slot] = key
        return below

    cdef inline double occam(self, int term) noexcept nogil:
        """About what the term's coefficients take from the log evidence."""
        cdef double total = 0
        cdef int j
        for j in range(self.working.start[term], self.working.start[term + 1]):
            total += log(max(self.tableau.residual_curvature[j] / self.base.ridge, 1))
        return total * self.base.m / 2
