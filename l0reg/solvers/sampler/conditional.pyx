"""The Bayes factor of every term beside the rest of a model, read from the tableau.

With g and h a term's gradient and its block of the Schur complement, adding it lowers the objective by g'h^-1 g / 2.
So it multiplies the marginal likelihood by the ratio of the likelihoods, times det(h / ridge)^(-m/2). This is exact
for least squares.
"""

cimport cython
from libc.math cimport INFINITY, NAN, exp, isnan, log, log1p, sqrt, sqrtf
from libc.string cimport memcpy

from l0reg.families.elementary cimport exp_negative_single
from l0reg.kernels.blas cimport dot
from l0reg.kernels.cholesky cimport factor, forward, invert_root, log_determinant, multiply_rows
from l0reg.kernels.rows cimport add_scaled, scale
from l0reg.kernels.simd cimport unaliased, vectorised
from l0reg.solvers.subset.tableau cimport add_squares

import numpy as np

cdef enum:
    LANES = 8
# A term leaves at least this share of the objective; less is rounding error.
cdef double LEAST_LEFT = 1e-14
# With more weight than this, a term has no chance where the series in `weigh_ratios` is off.
cdef double SURE_WEIGHT = 15


cdef vectorised explain(
    int count, const double* pull, double ridge, double objective, unaliased spare, unaliased out
) noexcept nogil:
    """Each column's fall in the objective; over what it leaves of `objective`, unless that is 0."""
    cdef int j
    cdef double twice
    for j in range(count):
        spare[j] = max(spare[j], ridge)
    for j in range(count if objective else 0):
        twice = 2 * objective * spare[j]
        out[j] = pull[j] * pull[j] / max(twice - pull[j] * pull[j], LEAST_LEFT * twice)
    for j in range(0 if objective else count):
        out[j] = pull[j] * pull[j] / (2 * spare[j])
    return 0


cdef vectorised weigh_ratios(int count, const double* spare, double weight, double top, double* x) noexcept nogil:
    """Overwrites ratios with ((1 + x) / (1 + top))^weight / sqrt(spare).

    This loop is most of a step. After the subtraction, single precision is ample for a chance, and twice as fast.
    """
    cdef int j
    cdef float s, t, series, times = -2 * weight
    for j in range(count):
        s = <float>(top - x[j]) / <float>(2 + top + x[j])
        t = s * s  # the logarithm of the quotient is -2 atanh(s), and s is at most 1/3 if top is at most 1
        series = <float>(1. / 7) + t * (<float>(1. / 9) + t * <float>(1. / 11))
        series = s + s * t * (<float>(1. / 3) + t * (<float>(1. / 5) + t * series))
        x[j] = <float>exp_negative_single(times * series) / sqrtf(<float>spare[j])
    return 0


cdef vectorised weigh_falls(int count, const double* spare, double weight, double top, double* x) noexcept nogil:
    """Overwrites falls with exp(weight (x - top)) / sqrt(spare)."""
    cdef int j
    for j in range(count):
        x[j] = <float>exp_negative_single(<float>(weight * (x[j] - top))) / sqrtf(<float>spare[j])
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
cdef class Conditional:
    def __init__(self, Tableau tableau, double weight, prior_weights):
        self.tableau, self.model, self.working, self.weight = tableau, tableau.model, tableau.working, weight
        width, widths = self.working.n_columns, np.diff(self.working.starts)
        self.chances, self.spare = np.zeros((2, width + LANES))
        self.widest, self.pull = width, np.zeros(self.model.m * width)
        owners = np.repeat(np.arange(-1, len(widths)), [self.working.n_free, *widths])
        self.term_of = owners.astype(np.intc)
        self.prior_weights = None if prior_weights is None else prior_weights[owners]
        self.blocks = np.flatnonzero(widths * self.model.m > 1).astype(np.intc)
        self.block_starts = np.append(0, np.cumsum(widths**2 * (widths > 1))).astype(np.intp)
        self.block_logs = np.empty(len(widths))
        self.row_store, self.block_store = Buffer(), Buffer()

    cdef int weigh(self, int leaving) except -1 nogil:
        cdef int width = self.tableau.width, i, term, span
        cdef double* chances = &self.chances[0]
        cdef double unit = -INFINITY, top  # `chances` are Bayes factors over exp(unit)
        self.release(leaving, True)
        if self.blocks.shape[0] < self.working.n_terms:
            unit = self.weigh_single_columns(leaving)
        top = unit
        for i in range(self.blocks.shape[0]):
            term = self.blocks[i]
            span = self.working.start[term + 1] - self.working.start[term]
            self.block_logs[term] = NAN if span <= self.widest else -INFINITY
        for i in range(self.model.size):
            self.block_logs[self.model.terms[i]] = self.own_log_factor if i == leaving else -INFINITY
        for i in range(self.blocks.shape[0]):
            term = self.blocks[i]
            if isnan(self.block_logs[term]):
                self.block_logs[term] = self.block_log_factor(term, &self.spare[0], &self.pull[0])
            top = max(top, self.block_logs[term])
        if top > unit > -INFINITY:
            scale(width, exp(unit - top), chances)
        for i in range(self.blocks.shape[0]):
            term = self.blocks[i]
            chances[self.working.start[term]] = exp(self.block_logs[term] - top) if top > -INFINITY else 0
        for i in range(0 if self.prior_weights is None else width):
            chances[i] *= self.prior_weights[i]
        sum_and_top(width, chances, &self.total, &unit)
        self.log_total = top + log(self.total)
        return 0

    cdef double log_factor(self, int leaving, int term) except? -1 nogil:
        self.release(leaving, False)
        if leaving >= 0:
            return self.own_log_factor + self.log_prior(term)
        cdef double own = self.block_log_factor(term, self.tableau.residual_curvature, self.tableau.negative_gradient)
        return own + self.log_prior(term)

    cdef double log_prior(self, int term) noexcept nogil:
        return 0 if term < 0 or self.prior_weights is None else log(self.prior_weights[self.working.start[term]])

    cdef int release(self, int leaving, bint every_column) except -1 nogil:
        """What a pivot would do to the objective, and to g and h; the tableau is left as it is."""
        cdef int width = self.tableau.width, k = self.tableau.k, m = self.model.m, first = 0, a, c
        cdef int span = self.model.width(leaving) if leaving >= 0 else 0
        cdef double* along = self.row_store.doubles(<size_t>span * (m + 2 * span + width) + 1)
        cdef double* block = along + span * m
        cdef double* r = block + <size_t>span * span
        cdef double* rows = r + <size_t>span * span
        cdef double log_volume
        self.span, self.objective, self.across = span, self.model.objective, 1
        if span:
            first = self.model.first_column(leaving)
            self.rows = self.tableau.slopes + <size_t>first * width
            memcpy(along, self.model.coef + first * m, span * m * sizeof(double))
            for a in range(span):
                memcpy(block + a * span, self.tableau.inverse + <size_t>(first + a) * k + first, span * sizeof(double))
            if span == 1:
                self.across, log_volume = 1 / block[0], log(block[0] * self.model.ridge)
            else:
                factor(span, block, r)
                log_volume = log_determinant(span, r) + span * log(self.model.ridge)
                invert_root(span, r)
                multiply_rows(span, r, along, m, True)
                if every_column:
                    memcpy(rows, self.rows, <size_t>span * width * sizeof(double))
                    multiply_rows(span, r, rows, width, True)
                    self.rows = rows
            self.objective += self.across * dot(span * m, along, along) / 2
            self.own_log_factor = m * log_volume / 2 + log_likelihood(self.model, self.weight, self.model.objective)
            self.own_log_factor -= log_likelihood(self.model, self.weight, self.objective)
        if not every_column:
            return 0
        memcpy(&self.spare[0], self.tableau.residual_curvature, width * sizeof(double))
        memcpy(&self.pull[0], self.tableau.negative_gradient, <size_t>m * width * sizeof(double))
        for a in range(span):
            add_squares(width, self.across, self.rows + <size_t>a * width, &self.spare[0])
            for c in range(m):
                rows = &self.pull[c * width]
                add_scaled(width, rows, self.across * along[a * m + c], self.rows + <size_t>a * width, rows)
        return 0

    cdef double weigh_single_columns(self, int leaving) noexcept nogil:
        """Returns the logarithm of the unit of `chances`."""
        cdef int width = self.tableau.width, i, j
        cdef double* x = &self.chances[0]
        cdef double* spare = &self.spare[0]
        cdef double top, gain
        cdef bint log_scale = self.model.log_scale
        explain(width, &self.pull[0], self.model.ridge, max(self.objective, 1e-300) * log_scale, spare, x)
        for i in range(self.model.k):
            j = self.model.columns[i]
            if leaving < 0 or j != self.working.start[self.model.terms[leaving]]:
                x[j], spare[j] = 0, INFINITY
        for i in range(self.blocks.shape[0]):
            for j in range(self.working.start[self.blocks[i]], self.working.start[self.blocks[i] + 1]):
                x[j], spare[j] = 0, INFINITY
        sum_and_top(width, x, &self.total, &top)
        gain = self.weight * (log1p(top) if log_scale else top)
        if not log_scale:
            weigh_falls(width, spare, self.weight, top, x)
        elif top <= 1 or self.weight > SURE_WEIGHT:
            weigh_ratios(width, spare, self.weight, top, x)
        else:
            for j in range(width):
                x[j] = exp(self.weight * log1p(x[j]) - gain) / sqrt(spare[j])
        return gain + log(self.model.ridge) / 2

    cdef double block_log_factor(self, int term, const double* spare, const double* pull) except? -1 nogil:
        cdef int first = self.working.start[term], w = self.working.start[term + 1] - first, m = self.model.m
        cdef int width = self.tableau.width, a, c
        cdef size_t area = <size_t>w * w
        cdef double* block = self.block_store.doubles(2 * area + w)
        cdef double* r = block + area
        cdef double* g = r + area
        cdef const double* v
        cdef double fall = 0, along
        if w == 1:
            r[0] = sqrt(max(spare[first], self.model.ridge))
        else:
            memcpy(block, self.tableau.blocks + self.block_starts[term], area * sizeof(double))
            for c in range(self.span):
                v = self.rows + <size_t>c * width + first
                for a in range(w):
                    add_scaled(w - a, block + a * (w + 1), self.across * v[a], v + a, block + a * (w + 1))
            if factor(w, block, r) == 2:
                return -INFINITY
        for c in range(m):
            memcpy(g, pull + c * width + first, w * sizeof(double))
            forward(w, r, g)
            for a in range(w):
                fall += g[a] * g[a] / 2
        along = self.weight * fall
        if self.model.log_scale:
            along = -self.weight * log(max(1 - fall / self.objective, LEAST_LEFT))
        return along - m * max(log_determinant(w, r) - w * log(self.model.ridge), 0) / 2

    cdef int draw(self, double share, int likeliest) noexcept nogil:
        cdef int first = self.working.start[likeliest] if likeliest >= 0 else -1, column = first, j
        cdef double left = share * self.total - (self.chances[first] if likeliest >= 0 else 0)
        for j in range(self.tableau.width if left > 0 else 0):
            if self.chances[j] > 0 and j != first:
                column, left = j, left - self.chances[j]
                if left <= 0:
                    break
        return self.term_of[column] if column >= 0 else -1
