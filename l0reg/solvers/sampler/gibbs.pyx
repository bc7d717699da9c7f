"""The chain for least squares on single columns, where the exchange table gives every conditional exactly.

With g_j and h_j as in the table, adding column j multiplies the marginal likelihood by

    (ridge / h_j)^(1/2) (1 - g_j^2 / (2 h_j objective))^-weight
"""

cimport cython
from libc.math cimport INFINITY, exp, log, log1p, sqrt, sqrtf

from l0reg.families.elementary cimport exp_negative_single
from l0reg.kernels.rows cimport add_scaled
from l0reg.kernels.simd cimport vectorised
from l0reg.solvers.sampler.chain cimport Chain
from l0reg.solvers.subset.tableau cimport Tableau

import numpy as np

cdef int PIVOTS_PER_BUILD = 500
cdef enum:
    LANES = 8


cdef vectorised explain(
    int count, const double* g, const double* h, const double* u, double along, double across, double ridge,
    double objective, double* spare, double* ratio,
) noexcept nogil:
    """Once the leaving term (`u`) is gone: each column's h, and its fall in the objective over what it leaves."""
    cdef int j
    cdef double pull, twice
    for j in range(count):
        spare[j] = max(h[j] + across * u[j] * u[j], ridge)
    for j in range(count):
        pull, twice = g[j] + along * u[j], 2 * objective * spare[j]
        ratio[j] = pull * pull / max(twice - pull * pull, 1e-14 * twice)
    return 0


cdef vectorised weigh(int count, const double* spare, double weight, double largest, double* ratio) noexcept nogil:
    """Overwrites ratios of at most 1 with ((1 + ratio) / (1 + largest))^weight / sqrt(spare).

    This loop is most of a step. After the subtraction, single precision is ample for a chance, and twice as fast.
    """
    cdef int j
    cdef float s, t, series, scale = -2 * weight
    for j in range(count):
        s = <float>(largest - ratio[j]) / <float>(2 + largest + ratio[j])
        t = s * s  # the logarithm of the quotient is -2 atanh(s), and s is at most 1/3
        series = <float>(1. / 7) + t * (<float>(1. / 9) + t * <float>(1. / 11))
        series = s + s * t * (<float>(1. / 3) + t * (<float>(1. / 5) + t * series))
        ratio[j] = <float>exp_negative_single(scale * series) / sqrtf(<float>spare[j])
    return 0


cdef vectorised sum_and_top(int count, const double* x, double* total, double* top) noexcept nogil:
    """Of values that are not negative, padded with zeros to a multiple of LANES."""
    cdef double[LANES] sums, tops
    cdef int lane
    for lane in range(LANES):
        sums[lane] = tops[lane] = 0
    for _ in range((count + LANES - 1) // LANES):
        for lane in range(LANES):
            sums[lane] += x[lane]
            tops[lane] = x[lane] if x[lane] > tops[lane] else tops[lane]
        x += LANES
    total[0] = top[0] = 0
    for lane in range(LANES):
        total[0], top[0] = total[0] + sums[lane], max(top[0], tops[lane])
    return 0


@cython.final
cdef class GibbsChain(Chain):
    cdef Tableau tableau
    cdef double[::1] spare, chances
    # `chances` are those of the terms beside the model without its term `weighed` (-1: none; -2: outdated).
    cdef int weighed
    cdef double total, log_factor  # the sum of `chances`, and the log of the sum of the Bayes factors

    def __init__(self, *args):
        Chain.__init__(self, *args)
        self.tableau = Tableau(self.model)
        self.spare, self.chances = np.zeros((2, self.working.n_terms + LANES))

    cdef int restart(self) except -1 nogil:
        self.model.refit(INFINITY, False)
        self.evidence, self.weighed = self.evidence_of(self.model), -2
        return self.tableau.build(True)

    cdef void weigh_terms(self, int leaving) noexcept nogil:
        cdef int count = self.working.n_terms, free = self.working.n_free, row = free + leaving, j
        cdef double* chances = &self.chances[0]
        cdef const double* u = self.tableau.pivot_tolerance  # any finite values, as they are multiplied by zero
        cdef double across = 0, along = 0, objective = self.model.objective, top, largest
        if leaving >= 0:
            u = self.tableau.slopes + <size_t>row * self.tableau.width
            across = 1 / self.tableau.inverse[<size_t>row * (self.model.k + 1)]
            along = self.model.coef[row] * across
            objective += self.model.coef[row] * along / 2
        explain(
            count, self.tableau.negative_gradient + free, self.tableau.residual_curvature + free, u + free, along,
            across, self.model.ridge, objective, &self.spare[0], chances,
        )
        for j in range(self.model.size):
            if j != leaving:
                chances[self.model.terms[j]], self.spare[self.model.terms[j]] = 0, INFINITY
        sum_and_top(count, chances, &self.total, &largest)
        top = self.weight * log1p(largest)
        if largest <= 1:
            weigh(count, &self.spare[0], self.weight, largest, chances)
        else:
            for j in range(count):
                chances[j] = exp(self.weight * log1p(chances[j]) - top) / sqrt(self.spare[j])
        sum_and_top(count, chances, &self.total, &largest)
        self.log_factor, self.weighed = top + log(self.total * sqrt(self.model.ridge)), leaving

    cdef int replace(self, int leaving, double log_odds) except -1 nogil:
        cdef int count = self.working.n_terms, entering = -1, j
        cdef double left
        if self.weighed != leaving:
            self.weigh_terms(leaving)
        if log_odds == INFINITY:
            add_scaled(count, &self.tally[0], 1 / self.total, &self.chances[0], &self.tally[0])
        if self.uniform() * (1 + exp(-log_odds - self.log_factor)) < 1:
            left = self.uniform() * self.total
            if leaving >= 0:  # most often the term stays, so look there first
                entering = self.model.terms[leaving]
                left -= self.chances[entering]
            for j in range(count if left > 0 else 0):
                if self.chances[j] > 0 and not (leaving >= 0 and j == self.model.terms[leaving]):
                    entering, left = j, left - self.chances[j]
                    if left <= 0:
                        break
        if entering == (self.model.terms[leaving] if leaving >= 0 else -1):
            return 0
        return self.pivot(leaving, entering)

    cdef int pivot(self, int leaving, int entering) except -1 nogil:
        """The objective and the evidence follow from the table, with no work on the rows."""
        cdef int at = self.working.n_free + leaving
        cdef double before = self.model.objective, volume = 1
        if leaving >= 0:
            volume /= self.tableau.inverse[<size_t>at * (self.model.k + 1)] * self.model.ridge
            self.tableau.pivot_out(leaving)
        if entering >= 0:
            volume /= max(self.tableau.residual_curvature[self.working.start[entering]] / self.model.ridge, 1)
            self.tableau.pivot_in(entering)
        if self.tableau.wear >= PIVOTS_PER_BUILD or not self.model.objective > 1e-6 * before:
            return self.restart()
        self.evidence += self.log_likelihood(self.model.objective) - self.log_likelihood(before) + log(volume) / 2
        self.weighed = -2
        return 0
