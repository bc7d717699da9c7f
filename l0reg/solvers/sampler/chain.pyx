"""A Markov chain over subsets, for any loss and for terms of any width.

A subset's evidence is its marginal likelihood. Under a normal prior the coefficients' mode is the ridge fit. With G the
Hessian there and d penalised coefficients, Laplace's approximation, which is exact for least squares, is

    log evidence = log likelihood(objective) + d/2 log(ridge) - 1/2 log det G

For least squares the chain is a collapsed Gibbs sampler, whose full conditionals are read from the tableau. Each of
its sweeps makes some steps that can change the size, and then draws each term of the model again given the others, so
that near copies swap in one step. (To avoid confusion, the tableau's own sweeps are called pivots here.)

Any other loss is expanded to a least-squares surrogate. A subchain of reversible steps on that is one Metropolis-
Hastings proposal, which is accepted by the change in the ratio of the true evidence to the surrogate's (Liu, "Monte
Carlo Strategies in Scientific Computing", on surrogate transitions). So the target does not depend on the surrogate.
"""

cimport cython
from libc.math cimport INFINITY, NAN, exp, isnan, log, log1p, sqrt, sqrtf
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from l0reg.families.elementary cimport exp_negative_single
from l0reg.kernels.blas cimport dot
from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.cholesky cimport factor, forward, invert_root, log_determinant, multiply_rows
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.random cimport key_of, uniform
from l0reg.kernels.rows cimport add_scaled, scale
from l0reg.kernels.simd cimport unaliased, vectorised
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.state.operator cimport WorkingSet
from l0reg.solvers.subset.tableau cimport Tableau, add_squares, inverse_form, term_width

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

cdef enum:
    LANES = 8
    STALE = -2  # no model's term number, and not the -1 that means none

# A term leaves at least this share of the objective; less is rounding error.
cdef double MIN_SHARE_LEFT = 1e-14
# Above this likelihood weight, the terms for which the series in `masses_from_ratios` is inaccurate have no mass.
cdef double SERIES_WEIGHT = 15

cdef size_t CACHE_SLOTS = 1 << 14
cdef Py_ssize_t MAX_CACHED_VALUES = 1 << 20
# The mode is reached when a Newton step would add half this to the log likelihood.
cdef double MODE_TOLERANCE = 2e-3
cdef int MAX_SURROGATE_NEWTON_STEPS = 5

# The tableau is built again after this much `error_growth`.
cdef int MAX_ERROR_GROWTH = 2000
# Pivoting on this many columns, and a quarter of the model's, costs as much as a build.
cdef int PIVOTS_AS_BUILD = 24
# A new ridge needs a build, so it is proposed only once in so many steps, or fewer among few terms.
cdef int STEPS_PER_RIDGE = 100
cdef int RIDGE_PROPOSALS = 4
# So many terms can be tried alone, in or out, for the cost of weighing them all.
cdef int FLIPS_PER_STEP = 16
# One expansion of the true loss serves this many proposals.
cdef int EXACT_PROPOSALS = 4
# In case that expansion is too sure, this share of the proposal follows its square root, and as much is uniform.
cdef double DEFENSIVE_SHARE = 0.15


cdef class SharedSet(WorkingSet):
    """A working set that threads can share. It reads `columns` (the free ones first) and their `gram` matrix in place.

    Its terms are numbered by their places, and it takes no more. Only least squares needs the Gram matrix.
    """

    cdef const double[:, ::1] matrix

    def __init__(self, share, columns, starts, gram=None):
        WorkingSet.__init__(self, share, columns[: starts[0]], 0)
        self.z, self.start = columns, starts.astype(np.intc)
        self.n_terms, self.n_columns = len(starts) - 1, len(columns)
        self.ids, self.all_single = np.arange(self.n_terms), self.n_columns == self.n_free + self.n_terms
        if gram is not None:
            self.matrix, self.mean_square, self.whole_gram = gram, gram.diagonal().copy(), True

    cdef int need_gram(self, const int* columns, int count) except -1 nogil:
        return 0

    cdef const double* gram_row(self, int column) noexcept nogil:
        return &self.matrix[column, 0]


cdef inline double log_likelihood(Active model, double weight, double objective) noexcept nogil:
    """With `log_scale`, an unknown dispersion has been integrated out."""
    return -weight * (log(max(objective, 1e-300)) if model.log_scale else objective)


cdef inline double log_evidence(Active model, double weight, double objective, double log_det) noexcept nogil:
    """`log_det` is that of the Hessian in all of the model's k m coefficients."""
    cdef int d = (model.k - model.working.n_free) * model.m
    return log_likelihood(model, weight, objective) + (d * log(model.ridge) - log_det) / 2


cdef vectorised single_column_falls(
    int count, const double* g, double ridge, double objective, unaliased h, unaliased out
) noexcept nogil:
    """Each column's fall in the objective, g^2 / 2h; or, unless `objective` is 0, its ratio to what is left of that."""
    cdef int j
    cdef double twice
    for j in range(count):
        h[j] = max(h[j], ridge)
    if objective:
        for j in range(count):
            twice = 2 * objective * h[j]
            out[j] = g[j] * g[j] / max(twice - g[j] * g[j], MIN_SHARE_LEFT * twice)
    else:
        for j in range(count):
            out[j] = g[j] * g[j] / (2 * h[j])
    return 0


cdef vectorised masses_from_ratios(int count, const double* h, double weight, double top, double* x) noexcept nogil:
    """Overwrites x with ((1 + x) / (1 + top))^weight / sqrt(h).

    This loop is most of a step. After the subtraction, single precision is ample for a probability, and twice as fast.
    """
    cdef int j
    cdef float s, t, series, times = -2 * weight
    for j in range(count):
        s = <float>(top - x[j]) / <float>(2 + top + x[j])
        t = s * s  # the logarithm of the quotient is -2 atanh(s), and s is at most 1/3 if top is at most 1
        series = <float>(1. / 7) + t * (<float>(1. / 9) + t * <float>(1. / 11))
        series = s + s * t * (<float>(1. / 3) + t * (<float>(1. / 5) + t * series))
        x[j] = <float>exp_negative_single(times * series) / sqrtf(<float>h[j])
    return 0


cdef vectorised masses_from_falls(int count, const double* h, double weight, double top, double* x) noexcept nogil:
    """Overwrites x with exp(weight (x - top)) / sqrt(h)."""
    cdef int j
    for j in range(count):
        x[j] = <float>exp_negative_single(<float>(weight * (x[j] - top))) / sqrtf(<float>h[j])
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
    """The full conditional of one term, given the other terms of a tableau's model.

    Adding the term t lowers the objective by g_t' S_tt^-1 g_t / 2. So its Bayes factor is the ratio of the likelihoods,
    times det(S_tt / ridge)^(-m/2). Its mass is in proportion to that and to its prior weight.
    """

    cdef Tableau tableau
    cdef Active model
    cdef WorkingSet working
    cdef double weight
    cdef const double[::1] prior_weights  # of each column's term; None if all are equal
    cdef double[::1] masses  # each term's is at its first column, and the rest are 0
    cdef double total  # of the masses
    cdef double log_total  # of the weighted Bayes factors themselves
    cdef int widest  # a term of more columns gets no mass
    cdef int[::1] term_of  # each column's
    cdef int[::1] block_terms  # those with several coefficients, which are weighed one at a time
    cdef double[::1] log_factors  # of those terms
    # The tableau as it would be without the leaving term. S gains `reciprocal` V'V, for the `span` rows of V.
    cdef double objective, reciprocal
    cdef double[::1] h, g
    cdef const double* v
    cdef int first, span  # the leaving term's columns in the model
    cdef Buffer row_store, block_store

    def __init__(self, Tableau tableau, double weight, prior_weights):
        self.tableau, self.model, self.working, self.weight = tableau, tableau.model, tableau.working, weight
        width, widths = self.working.n_columns, np.diff(self.working.starts)
        self.masses, self.h = np.zeros((2, width + LANES))
        self.widest, self.g = width, np.zeros(self.model.m * width)
        owners = np.repeat(np.arange(-1, len(widths)), [self.working.n_free, *widths])
        self.term_of = owners.astype(np.intc)
        self.prior_weights = None if prior_weights is None else prior_weights[owners]
        self.block_terms = np.flatnonzero(widths * self.model.m > 1).astype(np.intc)
        self.log_factors = np.empty(len(widths))
        self.row_store, self.block_store = Buffer(), Buffer()

    cdef double log_prior(self, int term) noexcept nogil:
        return 0 if term < 0 or self.prior_weights is None else log(self.prior_weights[self.working.start[term]])

    cdef double log_factor(self, int term, int place) except? -1 nogil:
        """The log Bayes factor of one term, which has this place in the model, or -1."""
        cdef double log_factor = self.set_aside(place)
        if place >= 0:
            return log_factor
        return self.entry_log_factor(term, self.tableau.residual_curvature, self.tableau.negative_gradient)

    cdef int weigh(self, int leaving) except -1 nogil:
        """Fills `masses` for additions to the model without its term number `leaving` (-1: none)."""
        cdef int width = self.tableau.width, i, term
        cdef double* masses = &self.masses[0]
        cdef double leaving_log_factor = self.set_aside(leaving)
        cdef double unit = -INFINITY  # the masses are Bayes factors over exp(unit)
        self.pivot_out()
        if self.block_terms.shape[0] < self.working.n_terms:
            unit = self.weigh_single_columns(leaving)
        cdef double top = unit
        for i in range(self.block_terms.shape[0]):  # NaN marks those that are yet to be computed
            term = self.block_terms[i]
            self.log_factors[term] = NAN if term_width(self.working, term) <= self.widest else -INFINITY
        for i in range(self.model.size):
            self.log_factors[self.model.terms[i]] = leaving_log_factor if i == leaving else -INFINITY
        for i in range(self.block_terms.shape[0]):
            term = self.block_terms[i]
            if isnan(self.log_factors[term]):
                self.log_factors[term] = self.entry_log_factor(term, &self.h[0], &self.g[0])
            top = max(top, self.log_factors[term])
        if top > unit > -INFINITY:
            scale(width, exp(unit - top), masses)
        for i in range(self.block_terms.shape[0]):
            term = self.block_terms[i]
            masses[self.working.start[term]] = exp(self.log_factors[term] - top) if top > -INFINITY else 0
        if self.prior_weights is not None:
            for i in range(width):
                masses[i] *= self.prior_weights[i]
        sum_and_top(width, masses, &self.total, &unit)
        self.log_total = top + log(self.total)
        return 0

    cdef double set_aside(self, int leaving) except? -1 nogil:
        """Sets `objective` for the model without its term number `leaving`, and returns that term's log factor."""
        self.span, self.objective = 0, self.model.objective
        if leaving < 0:
            return 0
        self.span, self.first = self.model.width(leaving), self.model.first_column(leaving)
        self.objective += self.tableau.removal_cost(leaving) / 2
        cdef double log_det  # of ridge H_ii, since H_ii is the inverse of S_tt in the smaller model
        if self.span == 1:
            log_det = log(self.tableau.inverse[<size_t>self.first * (self.model.k + 1)] * self.model.ridge)
        else:
            log_det = log_determinant(self.span, self.tableau.leaving_root) + self.span * log(self.model.ridge)
        cdef double with_term = log_likelihood(self.model, self.weight, self.model.objective)
        return self.model.m * log_det / 2 + with_term - log_likelihood(self.model, self.weight, self.objective)

    cdef int pivot_out(self) except -1 nogil:
        """After `set_aside`: makes `h` and `g` what the tableau's would become. The tableau is not changed."""
        cdef int width = self.tableau.width, m = self.model.m, first = self.first, span = self.span, a, c
        memcpy(&self.h[0], self.tableau.residual_curvature, width * sizeof(double))
        memcpy(&self.g[0], self.tableau.negative_gradient, <size_t>m * width * sizeof(double))
        if not span:
            return 0
        cdef double* root = self.tableau.leaving_root
        cdef const double* b = self.model.coef + first * m
        cdef double* row
        self.v = self.tableau.slopes + <size_t>first * width
        if span == 1:
            self.reciprocal = 1 / self.tableau.inverse[<size_t>first * (self.model.k + 1)]
        else:  # with R'R = H_ii, V = R'^-1 U_i, and b = R'^-1 b_i
            row = self.row_store.doubles(<size_t>span * width)
            memcpy(row, self.v, <size_t>span * width * sizeof(double))
            invert_root(span, root)
            multiply_rows(span, root, row, width, True)
            self.reciprocal, self.v, b = 1, row, root + span * span
        for a in range(span):
            add_squares(width, self.reciprocal, self.v + <size_t>a * width, &self.h[0])
            for c in range(m):
                row = &self.g[c * width]
                add_scaled(width, row, self.reciprocal * b[c * span + a], self.v + <size_t>a * width, row)
        return 0

    cdef double weigh_single_columns(self, int leaving) noexcept nogil:
        """Fills the masses of the terms that have one coefficient, and returns the logarithm of their unit."""
        cdef int width = self.tableau.width, i, j
        cdef double* x = &self.masses[0]
        cdef double* h = &self.h[0]
        cdef double top, log_top
        cdef bint log_scale = self.model.log_scale
        single_column_falls(width, &self.g[0], self.model.ridge, max(self.objective, 1e-300) * log_scale, h, x)
        for i in range(self.model.k):  # an infinite h gives no mass
            j = self.model.columns[i]
            if leaving < 0 or j != self.working.start[self.model.terms[leaving]]:
                x[j], h[j] = 0, INFINITY
        for i in range(self.block_terms.shape[0]):
            for j in range(self.working.start[self.block_terms[i]], self.working.start[self.block_terms[i] + 1]):
                x[j], h[j] = 0, INFINITY
        sum_and_top(width, x, &self.total, &top)
        log_top = self.weight * (log1p(top) if log_scale else top)
        if not log_scale:
            masses_from_falls(width, h, self.weight, top, x)
        elif top <= 1 or self.weight > SERIES_WEIGHT:
            masses_from_ratios(width, h, self.weight, top, x)
        else:
            for j in range(width):
                x[j] = exp(self.weight * log1p(x[j]) - log_top) / sqrt(h[j])
        return log_top + log(self.model.ridge) / 2

    cdef double entry_log_factor(self, int term, const double* h, const double* g) except? -1 nogil:
        """The log Bayes factor of a term outside the model, given every column's h and g after `set_aside`."""
        cdef int first = self.working.start[term], w = term_width(self.working, term), m = self.model.m
        cdef int width = self.tableau.width, a, c
        cdef double* block
        cdef double* root
        cdef double* x
        cdef const double* v
        cdef double fall = 0, curvature, log_det
        if w == 1:
            curvature = max(h[first], self.model.ridge)
            for c in range(m):
                fall += g[c * width + first] * g[c * width + first]
            fall, log_det = fall / (2 * curvature), log(curvature / self.model.ridge)
        else:
            block = self.block_store.doubles(<size_t>w * (2 * w + m))
            root, x = block + <size_t>w * w, block + 2 * <size_t>w * w
            memcpy(block, self.tableau.schur_block(term), <size_t>w * w * sizeof(double))
            for c in range(self.span):
                v = self.v + <size_t>c * width + first
                for a in range(w):
                    add_scaled(w - a, block + a * (w + 1), self.reciprocal * v[a], v + a, block + a * (w + 1))
            for c in range(m):
                memcpy(x + c * w, g + c * width + first, w * sizeof(double))
            if isnan(fall := inverse_form(w, m, block, root, x) / 2):
                return -INFINITY
            log_det = max(log_determinant(w, root) - w * log(self.model.ridge), 0)
        if self.model.log_scale:
            fall = -log(max(1 - fall / self.objective, MIN_SHARE_LEFT))
        return self.weight * fall - m * log_det / 2

    cdef int draw(self, double share, int likeliest) noexcept nogil:
        """The term at this share of the total mass. `likeliest`, unless it is -1, is looked at first."""
        cdef int first = self.working.start[likeliest] if likeliest >= 0 else -1, column = first, j
        cdef double left = share * self.total - (self.masses[first] if likeliest >= 0 else 0)
        for j in range(self.tableau.width):
            if not left > 0:
                break
            if self.masses[j] > 0 and j != first:
                column, left = j, left - self.masses[j]
        return self.term_of[column] if column >= 0 else -1

    cdef bint propose_from(self, Active model) except -1 nogil:
        """Makes `masses` a proposal for an addition to a fitted model, by its own expansion. False if there is none."""
        cdef double* masses = &self.masses[0]
        cdef double roots = 0
        cdef int term, j
        self.model.copy_from(model)
        self.model.ridge = model.ridge
        self.model.evaluate()
        self.tableau.build(True)
        self.weigh(-1)
        for j in range(self.tableau.width):
            roots += sqrt(masses[j])
        if not 0 < roots < INFINITY:
            return False
        for term in range(self.working.n_terms):
            j = self.working.start[term]
            masses[j] = (1 - 2 * DEFENSIVE_SHARE) * masses[j] / self.total + DEFENSIVE_SHARE * sqrt(masses[j]) / roots
            masses[j] += DEFENSIVE_SHARE / (self.working.n_terms - model.size)
        for j in range(model.size):
            masses[self.working.start[model.terms[j]]] = 0
        self.total = 1
        return True

    cdef double log_prior_over_proposal(self, int term, double log_odds) noexcept nogil:
        """After `propose_from`: log(prior / proposal) for adding this term, less the same for adding none (-1)."""
        return 0 if term < 0 else self.log_prior(term) + log_odds - log(self.masses[self.working.start[term]])


@cython.final
cdef class Laplace:
    """Laplace's approximation to the evidence under the true loss. `flat` is as `flat_directions` gives it."""

    cdef Active model
    cdef double weight
    cdef const double[::1] ridges
    cdef const Py_ssize_t[::1] flat
    # Subsets recur, so a hash table holds their evidence, and the offset of their coefficients in `modes`.
    cdef uint64_t[::1] keys
    cdef double[::1] evidences
    cdef Py_ssize_t[::1] offsets
    cdef Py_ssize_t n_cached
    cdef int[::1] position  # of each column in `model`
    cdef Buffer modes, hessian_store, step_store

    def __init__(self, workspace, double weight, ridges, flat):
        self.model, self.weight, self.ridges, self.flat = Active(workspace, 1), weight, ridges, flat
        self.keys, self.offsets = np.zeros(CACHE_SLOTS, np.uint64), np.empty(CACHE_SLOTS, np.intp)
        self.evidences, self.position = np.empty(CACHE_SLOTS), np.empty(self.model.working.n_columns, np.intc)
        self.modes, self.hessian_store, self.step_store = Buffer(), Buffer(), Buffer()

    cdef double evidence(self, int ridge_index, Tableau surrogate) except? -1 nogil:
        """The log evidence of `model`'s terms. Its coefficients are a start, and become the mode."""
        cdef int k = self.model.k, m = self.model.m, j
        cdef uint64_t key = key_of(self.model.working.n_terms + ridge_index)
        self.model.ridge = self.ridges[ridge_index]
        for j in range(self.model.size):
            key ^= key_of(self.model.terms[j])
        cdef size_t slot = key % CACHE_SLOTS
        cdef bint cached = self.keys[slot] == key
        if not cached:
            if self.n_cached > MAX_CACHED_VALUES:
                self.n_cached = 0
                memset(&self.keys[0], 0, CACHE_SLOTS * sizeof(uint64_t))
            self.evidences[slot] = self.integrate(surrogate)
            self.keys[slot], self.offsets[slot] = key, self.n_cached
            self.n_cached += k * (m + 1)
        # The same terms may come in another order, so each column's number is stored before its coefficients.
        cdef double* stored = self.modes.doubles(self.n_cached + 1) + self.offsets[slot]
        for j in range(k):
            self.position[self.model.columns[j]] = j
        for j in range(k):
            if cached:
                memcpy(self.model.coef + self.position[<int>stored[0]] * m, stored + 1, m * sizeof(double))
            else:
                stored[0] = self.model.columns[j]
                memcpy(stored + 1, self.model.coef + j * m, m * sizeof(double))
            stored += m + 1
        return self.evidences[slot]

    cdef double integrate(self, Tableau surrogate) except? -1 nogil:
        """Newton's method first tries the Hessian of `surrogate` (or None), which needs no pass over the rows."""
        cdef int k = self.model.k, m = self.model.m, order = k if self.model.loss.diagonal else k * m, _step
        cdef double* step = self.step_store.doubles(2 * <size_t>k * m + 1)
        cdef double* root = self.hessian_store.doubles(2 * <size_t>order * order + 1)
        cdef double decrement = INFINITY, before, tolerance = MODE_TOLERANCE / self.weight
        if surrogate is not None and self.model.loss.diagonal:
            self.model.evaluate()
            tolerance *= self.model.objective if self.model.log_scale else 1
            surrogate.write_hessian(self.model, -1)
            factor(k, self.model.hessian_space(), root)
            for _step in range(MAX_SURROGATE_NEWTON_STEPS):
                before, decrement = decrement, self.model.newton_step(root, step)
                if not tolerance / 2 < decrement < before / 4:
                    break
                if not self.model.take_step(step, decrement):
                    decrement = INFINITY
                    break
        if not decrement < tolerance:
            self.model.quick_refit(INFINITY, NULL)
        cdef double log_det = log_determinant(order, self.factor_hessian(self.model))
        log_det *= m if self.model.loss.diagonal else 1
        cdef double value = log_evidence(self.model, self.weight, self.model.objective, log_det)
        return value if value < INFINITY else -INFINITY

    cdef double* factor_hessian(self, Active model) except NULL nogil:
        """The Cholesky factor of an evaluated model's Hessian, whose first entry is NaN if there is none."""
        cdef size_t k = model.k, order = k if model.loss.diagonal else k * model.m, at
        cdef int free = model.working.n_free, i
        cdef double* hessian = self.hessian_store.doubles(2 * order * order + 1)
        model.form_hessian(hessian)
        for i in range(self.flat.shape[0]):  # these coefficients are held where they are, which affects no other row
            at = self.flat[i] // free * k + self.flat[i] % free
            hessian[at * (order + 1)] += 1
        if factor(order, hessian, hessian + order * order) == 2:
            hessian[order * order] = NAN
        return hessian + order * order


def flat_directions(Active null, double tolerance):
    """The coefficients of a fitted null model in which the likelihood has no maximum, such as a level without events.

    They are those whose pivots in the Hessian are below `tolerance`, when the largest are taken first.
    """
    order = null.k * (1 if null.loss.diagonal else null.m)
    if not order:
        return np.arange(0)
    cdef double[:, ::1] hessian = np.zeros((order, order))
    null.form_hessian(&hessian[0, 0])
    _, pivots, rank, _ = dpstrf(hessian, tol=tolerance)
    return pivots[rank:].astype(np.intp) - 1


@cython.final
cdef class Chain:
    """`surrogate` is the workspace of the least-squares problem. `exact` is that of the loss which it approximates, on
    the same terms, or None. Their weights turn their objectives into log likelihoods. `flat` is as in `Laplace`.
    `prior_weights` are those of the working set's terms, or None.
    """

    cdef const double[::1] log_size_prior, ridges, log_ridge_prior
    # The state of the Gibbs sampler on the surrogate.
    cdef Active model
    cdef int ridge_index
    cdef WorkingSet working
    cdef Tableau tableau
    cdef Conditional conditional
    cdef int weighed  # the `leaving` for which `conditional` holds the masses, or STALE
    cdef double[::1] inclusion_sums  # at each term's first column, the sum of its conditional probabilities

    # The state that was last accepted, at its mode under the true loss.
    cdef Active accepted
    cdef int accepted_ridge_index
    cdef double accepted_evidence
    cdef double correction  # its log evidence less the surrogate's
    cdef bint moved  # the Gibbs sampler has left it
    cdef bint correcting  # otherwise every step is accepted
    cdef Laplace laplace
    cdef Conditional proposal  # on the true loss
    #: Over the last run: the subchains that moved, and the sum of their probabilities of rejection.
    cdef readonly double proposed, rejected

    cdef Buffer term_store, hessian_store
    cdef uint64_t random
    cdef double due

    def __init__(self, surrogate, surrogate_weight, exact, exact_weight, prior, prior_weights, flat, uint64_t seed):
        self.working, self.model, self.accepted = surrogate.working, Active(surrogate, 1), Active(exact or surrogate, 1)
        self.tableau = Tableau(self.model)
        self.conditional = Conditional(self.tableau, surrogate_weight, prior_weights)
        self.log_size_prior, self.ridges, self.log_ridge_prior = prior.log_subset, prior.ridges, prior.log_ridge
        self.ridge_index, self.random, self.term_store, self.hessian_store = -1, seed, Buffer(), Buffer()
        if exact is not None:
            self.laplace = Laplace(exact, exact_weight, prior.ridges, flat)
            self.proposal = Conditional(Tableau(Active(exact, 1)), exact_weight, prior_weights)

    def move_to(self, terms, int ridge_index):
        """Become the model of the terms at these places, under this one of the prior's ridges."""
        self.accepted.size, self.accepted.k, self.accepted_ridge_index = 0, self.working.n_free, ridge_index
        for term in terms:
            self.accepted.add(term)
        self.correcting = self.laplace is not None
        with nogil:
            self.return_to_accepted()
            self.accept(self.true_evidence())

    def fitted(self):
        """The present model under the true loss. It is valid until the chain moves."""
        self.accepted.ridge = self.ridges[self.accepted_ridge_index]
        self.accepted.evaluate()
        return self.accepted

    def run(self, int n_sweeps, int size_steps, int subchain, double exact_steps, int wide_period, int narrow):
        """Returns each sweep's sorted terms, ridge index and log posterior; and sums over the sweeps, of each term's
        probability and of each column's coefficients (columns x m).

        A sweep has `size_steps` steps that can change the size, and on average `exact_steps` calls of `exact_step`.
        Every `subchain` steps are accepted or rejected together; given 0, the surrogate goes uncorrected. The ridge,
        and terms of more than `narrow` columns, can move only once in `wide_period` sweeps.
        """
        cdef int m = self.model.m, sweep, j, c, _step
        cdef int ridge_period = max(1 + min(STEPS_PER_RIDGE, 4 * self.working.n_terms) // (2 * size_steps), wide_period)
        cdef int[:, ::1] subsets = np.empty((n_sweeps, len(self.log_size_prior)), np.intc)
        cdef Py_ssize_t[::1] sizes = np.empty(n_sweeps, np.intp), ridge_indices = np.empty(n_sweeps, np.intp)
        cdef double[::1] log_posteriors = np.empty(n_sweeps)
        cdef double[:, ::1] coef_sums = np.zeros((self.working.n_columns, m))
        self.inclusion_sums, self.proposed, self.rejected = np.zeros(self.working.n_columns), 0, 0
        self.correcting = subchain > 0 and self.laplace is not None
        subchain = subchain or size_steps
        with nogil:
            self.accept(self.true_evidence())
            for sweep in range(n_sweeps):
                self.conditional.widest = narrow if sweep % wide_period else self.working.n_columns
                if wide_period != 1:
                    self.weighed = STALE
                if sweep % ridge_period == 0:
                    self.update_ridge()
                self.update_size(size_steps, subchain)
                if self.correcting:
                    for _step in range(<int>(exact_steps + uniform(&self.random))):
                        self.exact_step()
                self.redraw_each_term(subchain)

                memcpy(&subsets[sweep, 0], self.accepted.terms, self.accepted.size * sizeof(int))
                ridge_indices[sweep], sizes[sweep] = self.ridge_index, self.accepted.size
                log_posteriors[sweep] = self.accepted_evidence + self.log_size_prior[self.accepted.size]
                log_posteriors[sweep] += self.log_ridge_prior[self.ridge_index]
                for j in range(self.accepted.size):
                    log_posteriors[sweep] += self.conditional.log_prior(self.accepted.terms[j])
                for j in range(self.accepted.k):
                    for c in range(m):
                        coef_sums[self.accepted.columns[j], c] += self.accepted.coef[j * m + c]
        rows = np.asarray(subsets)[:, : np.max(sizes, initial=0)].tolist()
        drawn = [tuple(sorted(rows[sweep][: sizes[sweep]])) for sweep in range(n_sweeps)]
        inclusion = np.asarray(self.inclusion_sums)[self.working.starts[: self.working.n_terms]]
        return drawn, np.asarray(ridge_indices), np.asarray(log_posteriors), inclusion, np.asarray(coef_sums)

    def draw_coefficients(self, rng, int count):
        """After `move_to`: the model's columns; `count` antithetic pairs of draws of its coefficients (m x k), from
        the normal approximation at the mode; and each draw's dispersion, which is 1 unless that is unknown.
        """
        cdef Active model = self.model if self.laplace is None else self.fitted()
        cdef int k = model.k, m = model.m, order = k if model.loss.diagonal else k * m
        cdef double weight = self.conditional.weight if self.laplace is None else self.laplace.weight
        cdef double* root = self.factor_hessian() if self.laplace is None else self.laplace.factor_hessian(model)
        variances, dispersions = np.full(count, 1 / weight), np.ones(count)
        if model.log_scale:
            variances = model.objective / rng.gamma(weight, size=count)
            dispersions = variances * model.total
        if not k:
            return np.arange(0), np.zeros((2 * count, m, 0)), dispersions.repeat(2)
        normal = rng.standard_normal((order, count * k * m // order))
        errors = solve_triangular(np.asarray(<double[:order, :order]>root), normal, check_finite=False)
        errors = np.sqrt(variances)[:, None, None] * errors.T.reshape(count, m, k)
        coef = np.asarray(<double[:k, :m]>model.coef).T + np.stack([errors, -errors], axis=1).reshape(-1, m, k)
        return np.array(<int[:k]>model.columns), coef, dispersions.repeat(2)

    # Steps on the surrogate.

    cdef inline int random_below(self, int limit) noexcept nogil:
        return <int>(uniform(&self.random) * limit)

    cdef inline bint random_with_odds(self, double log_odds) noexcept nogil:
        return uniform(&self.random) * (1 + exp(-log_odds)) < 1

    cdef int update_size(self, int steps, int subchain) except -1 nogil:
        """Among few terms, trying each alone changes the size more often than weighing them all, and costs less."""
        cdef bint few = self.working.n_terms <= FLIPS_PER_STEP * steps // 2
        cdef int step, leaving, _flip
        cdef double log_odds
        for step in range(1, steps + 1):
            if few:
                for _flip in range(1 + 2 * self.working.n_terms // steps):
                    self.flip(self.random_below(self.working.n_terms))
            elif (log_odds := self.choose_leaving(&leaving)) > -INFINITY:
                self.redraw(leaving, log_odds)
            if step % subchain == 0 or step == steps:
                self.accept_or_reject(False)
            check_interrupt(&self.due)
        return 0

    cdef int flip(self, int term) except -1 nogil:
        """A Gibbs step on whether one term is in the model."""
        cdef int place = self.model.place_of(term), others = self.model.size - (place >= 0)
        cdef double log_odds = self.log_size_prior[others + 1] - self.log_size_prior[others]
        if log_odds == -INFINITY or term_width(self.working, term) > self.conditional.widest:
            return 0
        log_odds += self.conditional.log_factor(term, place) + self.conditional.log_prior(term)
        if self.random_with_odds(log_odds) != (place >= 0):
            self.exchange(place, -1 if place >= 0 else term)
        return 0

    cdef double choose_leaving(self, int* leaving) noexcept nogil:
        """Picks one of the model's terms half the time, and otherwise none (-1).

        Returns the log odds, before the data, of adding one given term to those that stay rather than none. They are
        the prior's, times the odds of making this pick from the larger model rather than from the smaller.
        """
        cdef int size = self.model.size
        leaving[0] = -1
        if size and uniform(&self.random) < 0.5:
            leaving[0], size = self.random_below(size), size - 1
        return self.log_size_prior[size + 1] - self.log_size_prior[size] - log(size + 1 if size else 2)

    cdef int redraw_each_term(self, int subchain) except -1 nogil:
        """Draws each of the model's terms again, in random order so that a subchain is reversible."""
        cdef int size = self.model.size, left, pick, term
        cdef int* waiting = self.term_store.ints(size + 1)
        memcpy(waiting, self.model.terms, size * sizeof(int))
        for left in range(size - 1, -1, -1):
            pick = self.random_below(left + 1)
            term, waiting[pick] = waiting[pick], waiting[left]
            self.redraw(self.model.place_of(term), INFINITY)
            if left % subchain == 0:
                self.accept_or_reject(True)
            check_interrupt(&self.due)
        return 0

    cdef int redraw(self, int leaving, double log_odds) except -1 nogil:
        """A Gibbs step: takes out the model's term number `leaving` (-1: none), and draws a term, or none, to put in.

        With infinite odds some term must enter. The conditional probabilities are then added to `inclusion_sums`,
        which is a Rao-Blackwellised count of the draws.
        """
        cdef int old = self.model.terms[leaving] if leaving >= 0 else -1, entering = -1
        cdef double* sums = &self.inclusion_sums[0]
        if old >= 0 and term_width(self.working, old) > self.conditional.widest:
            sums[self.working.start[old]] += log_odds == INFINITY
            return 0
        if self.weighed != leaving:
            self.conditional.weigh(leaving)
            self.weighed = leaving
        if log_odds == INFINITY:
            add_scaled(self.tableau.width, sums, 1 / self.conditional.total, &self.conditional.masses[0], sums)
        if log_odds == INFINITY or self.random_with_odds(log_odds + self.conditional.log_total):
            entering = self.conditional.draw(uniform(&self.random), old)
        return self.exchange(leaving, entering) if entering != old else 0

    cdef int exchange(self, int leaving, int entering) except -1 nogil:
        cdef double peak = self.model.objective
        cdef int pivots = self.model.width(leaving) if leaving >= 0 else 0
        pivots += term_width(self.working, entering) if entering >= 0 else 0
        self.weighed, self.moved = STALE, True
        if pivots > PIVOTS_AS_BUILD + self.model.k // 4 or self.tableau.error_growth > MAX_ERROR_GROWTH:
            if leaving >= 0:
                self.model.remove(leaving)
            if entering >= 0:
                self.model.add(entering)
            return self.rebuild()
        if leaving >= 0:
            self.tableau.remove_term(leaving)
            peak = self.model.objective
        if entering >= 0:
            self.tableau.add_term(entering)
        return 0 if self.model.objective > 1e-6 * peak else self.rebuild()

    cdef int rebuild(self) except -1 nogil:
        """A build that lowers the objective to a small share of itself has lost digits, and is repeated."""
        cdef double before
        cdef int _attempt
        self.model.ridge, self.weighed = self.ridges[self.ridge_index], STALE
        for _attempt in range(4):
            self.model.evaluate()
            before = self.model.objective
            self.tableau.build(True)
            if self.model.objective > 1e-3 * before:
                break
        return 0

    cdef int propose_ridge(self) noexcept nogil:
        """One or two places up or down the prior's grid, at random; negative if that is off the grid."""
        cdef int index = self.random_below(4) - 2
        index += self.ridge_index + (index >= 0)
        return index if index < self.ridges.shape[0] else -1

    cdef int update_ridge(self) except -1 nogil:
        """Random-walk Metropolis steps."""
        cdef int index, first = self.ridge_index, _attempt
        cdef double current = self.surrogate_evidence() + self.log_ridge_prior[first], proposed
        for _attempt in range(RIDGE_PROPOSALS):
            if (index := self.propose_ridge()) >= 0:
                proposed = self.evidence_under(self.ridges[index]) + self.log_ridge_prior[index]
                if log(uniform(&self.random)) < proposed - current:
                    self.ridge_index, current = index, proposed
        if self.ridge_index != first:
            self.moved = True
            self.rebuild()
        return self.accept_or_reject(False)

    cdef double* factor_hessian(self) except NULL nogil:
        """The Cholesky factor of the model's Hessian, with room for k more values."""
        cdef size_t k = self.model.k
        cdef double* root = self.hessian_store.doubles(k * (k + 1) + 1)
        self.tableau.write_hessian(self.model, -1)
        factor(k, self.model.hessian_space(), root)
        return root

    cdef double evidence_under(self, double ridge) except? -1 nogil:
        """A change c of the ridge gives the coefficients the gradient c b, and one Newton step from there is exact."""
        cdef int k = self.model.k, m = self.model.m, c, j
        cdef double old_ridge = self.model.ridge, change = ridge - old_ridge, objective = self.model.objective
        self.model.ridge = ridge
        cdef double* root = self.factor_hessian()
        cdef double* b = root + <size_t>k * k
        for c in range(m):
            for j in range(k):
                b[j] = self.model.coef[j * m + c] * (j >= self.working.n_free)
            objective += change * dot(k, b, b) / 2
            forward(k, root, b)
            objective -= change * change * dot(k, b, b) / 2
        cdef double value = log_evidence(self.model, self.conditional.weight, objective, m * log_determinant(k, root))
        self.model.ridge = old_ridge
        return value

    cdef double surrogate_evidence(self) noexcept nogil:
        cdef double log_det = self.model.m * self.tableau.log_determinant
        return log_evidence(self.model, self.conditional.weight, self.model.objective, log_det)

    # The correction to the true loss.

    cdef double true_evidence(self) except? -1 nogil:
        if not self.correcting:
            return self.surrogate_evidence()
        self.laplace.model.copy_from(self.model)
        return self.laplace.evidence(self.ridge_index, self.tableau)

    cdef int accept(self, double evidence) except -1 nogil:
        """Given what `true_evidence` has just returned."""
        if self.correcting:
            self.accepted.copy_from(self.laplace.model)
        else:
            self.accepted.copy_from(self.model)
        self.accepted_ridge_index, self.moved = self.ridge_index, False
        self.accepted_evidence, self.correction = evidence, evidence - self.surrogate_evidence()
        return 0

    cdef int accept_or_reject(self, bint summed) except -1 nogil:
        """Accepts the steps since `accepted` with the probability min(1, exp(new correction - old correction)).

        If the steps were `summed` into `inclusion_sums`, that took their acceptance for granted. Moving the probability
        of rejection from the new terms to the old keeps it unbiased, and adds no noise where the surrogate is good.
        """
        if not self.moved:
            return 0
        cdef double evidence = self.true_evidence()
        cdef double change = evidence - self.surrogate_evidence() - self.correction
        cdef double rejection = 1 - exp(change) if change < 0 else 0
        cdef int i
        if isnan(change) and self.correction != -INFINITY:
            rejection = 1
        self.proposed, self.rejected = self.proposed + 1, self.rejected + rejection
        if summed:
            for i in range(self.model.size):
                self.inclusion_sums[self.working.start[self.accepted.terms[i]]] += rejection
                self.inclusion_sums[self.working.start[self.model.terms[i]]] -= rejection
        return self.return_to_accepted() if uniform(&self.random) < rejection else self.accept(evidence)

    cdef int return_to_accepted(self) except -1 nogil:
        cdef int i
        if self.ridge_index != self.accepted_ridge_index:
            self.model.copy_from(self.accepted)
            self.ridge_index = self.accepted_ridge_index
            self.rebuild()
        for i in range(self.model.size - 1, -1, -1):
            if self.accepted.place_of(self.model.terms[i]) < 0:
                self.exchange(i, -1)
        for i in range(self.accepted.size):
            if self.model.place_of(self.accepted.terms[i]) < 0:
                self.exchange(-1, self.accepted.terms[i])
        self.moved = False
        return 0

    cdef int exact_step(self) except -1 nogil:
        """Metropolis-Hastings steps that do without the surrogate, so that a poor one cannot trap the chain."""
        cdef int leaving, index, _attempt
        cdef double log_odds = self.choose_leaving(&leaving), evidence, current, proposed
        if log_odds == -INFINITY:
            return 0

        # 1. Expand the true loss at the mode of the terms that stay.
        cdef int term = self.model.terms[leaving] if leaving >= 0 else -1
        self.laplace.model.copy_from(self.accepted)
        if term >= 0:
            self.laplace.model.remove(self.accepted.place_of(term))
        self.laplace.evidence(self.ridge_index, None)
        if not self.proposal.propose_from(self.laplace.model):
            return 0

        # 2. An independence sampler for the term to add to them, which proposes none half the time.
        current = self.accepted_evidence + self.proposal.log_prior_over_proposal(term, log_odds)
        for _attempt in range(EXACT_PROPOSALS):
            term = -1 if uniform(&self.random) < 0.5 else self.proposal.draw(uniform(&self.random), -1)
            self.laplace.model.copy_from(self.proposal.model)
            if term >= 0:
                self.laplace.model.add(term)
            evidence = self.laplace.evidence(self.ridge_index, None)
            proposed = evidence + self.proposal.log_prior_over_proposal(term, log_odds)
            if log(uniform(&self.random)) < proposed - current:
                self.accepted.copy_from(self.laplace.model)
                self.accepted_evidence, current = evidence, proposed

        # 3. A random-walk step for the ridge.
        if (index := self.propose_ridge()) >= 0:
            self.laplace.model.copy_from(self.accepted)
            evidence = self.laplace.evidence(index, None)
            current = self.accepted_evidence + self.log_ridge_prior[self.ridge_index]
            if log(uniform(&self.random)) < evidence + self.log_ridge_prior[index] - current:
                self.accepted.copy_from(self.laplace.model)
                self.accepted_ridge_index, self.accepted_evidence = index, evidence
        self.return_to_accepted()
        self.correction = self.accepted_evidence - self.surrogate_evidence()
        return 0
