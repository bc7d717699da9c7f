"""Partially greedy cyclic coordinate descent (PGCCD) for the L0 penalty, and the exchanges of CPSI(1).

For least squares, a term with coefficients b, gradient g and curvature v is set to the hard threshold of
z = v b - g: it is kept if  |z|^2 / (2 v)  exceeds its L0 cost. For another loss its best value is found by damped
Newton steps, and it enters or leaves only if the true objective falls.

Hazimeh and Mazumder, "Fast best subset selection: coordinate descent and local combinatorial optimization
algorithms".
"""

cimport cython
from libc.math cimport copysign, sqrt
from libc.string cimport memcpy, memset

from l0reg.kernels.blas cimport dot
from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.ranking cimport sort_largest_first
from l0reg.kernels.rows cimport add_scaled, weighted_square
from l0reg.solvers.proximal.iterate cimport Iterate
from l0reg.solvers.proximal.penalties cimport Penalty, Term, free_column, max_norm, term_at
from l0reg.solvers.state.operator cimport squared_norm

# As published, passes keep to the support once this many have left it unchanged.
cdef int STABLE_PASSES = 10
# Newton's method on one term needs a handful of steps, unless that term separates the classes.
cdef int MAX_NEWTON_STEPS = 50
# A step that still raises the objective after this many dampings is given up.
cdef int MAX_DAMPINGS = 30
# Beyond least squares the quadratic model is only a guide. So this many exchanges are tried for each term,
cdef int N_CANDIDATES = 16
# a term is tried in the model if its predicted gain is this share of its cost,
cdef double ENTRY_TRIAL_SHARE = 0.4
# and a term is tried out of the model unless its predicted worth is this multiple of its cost.
cdef double EXIT_TRIAL_MULTIPLE = 8


@cython.final
cdef class Pgccd(Iterate):
    """To move one term with all else held: `select` it, `save` its present value, and `assign` others."""

    cdef int first, span  # the selected term's first column, and its number of columns
    cdef Term term
    cdef double term_ridge
    # These four are m x span.
    cdef double* saved  # `scratch_eta` holds the eta that goes with it
    cdef double* before_step
    cdef double* trial
    cdef double* z
    cdef double* gradient_without  # the gradient once the selected term is removed, m x width
    cdef double* scores
    cdef int* order
    cdef int* labels
    cdef Buffer double_store, int_store

    def __init__(self, workspace, double ridge):
        Iterate.__init__(self, workspace, ridge, 0)
        cdef size_t length = <size_t>self.m * self.width
        self.double_store, self.int_store = Buffer(), Buffer()
        self.saved = self.double_store.doubles(5 * length + self.width)
        self.before_step, self.trial, self.z = self.saved + length, self.saved + 2 * length, self.saved + 3 * length
        self.gradient_without, self.scores = self.saved + 4 * length, self.saved + 5 * length
        self.order = self.int_store.ints(2 * <size_t>self.width)
        self.labels = self.order + self.width

    def solve(self, Penalty penalty, int max_iter, double tolerance):
        """Pass over the terms until the objective changes by less than the share `tolerance`."""
        cdef int stable = 0
        cdef double last, value
        with nogil:
            self.sort_terms()
            self.n_iter, self.converged, self.saturated, value = 0, False, False, self.objective(penalty)
            while self.n_iter < max_iter and not (self.converged or self.saturated):
                self.n_iter += 1
                stable = 0 if self.cycle(penalty, stable < STABLE_PASSES) else stable + 1
                last, value = value, self.objective(penalty)
                if last - value <= tolerance * last + self.negligible:
                    self.converged = 0 < stable <= STABLE_PASSES or not self.cycle(penalty, True)
                    stable = 0
                # Passes converge very slowly near separation, so the refit that follows takes over from here.
                self.converged |= stable >= STABLE_PASSES and not self.loss.quadratic
                self.saturated = self.diverges(penalty)

    def improve(self, Penalty penalty):
        """Let terms enter and leave a fit that is optimal on its support. Returns whether any did."""
        cdef bint changed = False
        cdef int t
        with nogil:
            self.differentiate()
            for t in range(self.working.n_terms):
                if self.may_change(penalty, t) and self.update(penalty, t):
                    changed = True
                    self.differentiate()
        return changed

    def exchange(self, Penalty penalty):
        """Make the first exchange that helps with the other coefficients held. Returns whether one did."""
        cdef bint found = False
        cdef int count = 0, t, j
        with nogil:
            self.differentiate()
            for t in range(self.working.n_terms if self.loss.quadratic else 0):
                for j in range(self.working.start[t], self.working.start[t + 1] if self.in_model(t) else 0):
                    self.labels[count] = j
                    count += 1
            if count:
                self.working.need_gram(self.labels, count)
            for t in range(self.working.n_terms):
                if self.in_model(t) and self.replace(penalty, t):
                    found = True
                    break
        return found

    def without_each(self, Penalty penalty):
        """For each term of the model: `derivatives` without that term, and the rise in the objective."""
        cdef double before = self.objective(penalty)
        found = []
        for t in self.working.support(self.values):
            self.select(t)
            self.save()
            self.clear()
            found.append((*self.derivatives(), self.objective(penalty) - before))
            self.assign(self.saved)
        return found

    cdef inline bint in_model(self, int term) noexcept nogil:
        return squared_norm(self.working, self.coef, self.m, term) > 0

    cdef int sort_terms(self) except -1 nogil:
        """The partially greedy order: the quarter with the largest gradients, descending, and then the rest."""
        cdef int count = self.working.n_terms, top = (count + 3) // 4, t, first
        cdef double scale
        self.differentiate()
        for t in range(count):
            first = self.working.start[t]
            scale = (self.working.start[t + 1] - first) * self.working.mean_square[first]
            self.scores[t], self.order[t] = squared_norm(self.working, self.gradient, self.m, t) / scale, t
        sort_largest_first(self.scores, self.order, count, top)
        memset(self.labels, 0, count * sizeof(int))
        for t in range(top):
            self.labels[self.order[t]] = True
        for t in range(count):
            if not self.labels[t]:
                self.order[top] = t
                top += 1
        return 0

    cdef bint cycle(self, Penalty penalty, bint every_term) except -1 nogil:
        """One pass, over every term or only the model's. Returns whether the support changed."""
        cdef bint changed = False
        cdef int i
        for i in range(self.working.n_terms):
            if every_term or self.in_model(self.order[i]):
                changed |= self.update(penalty, self.order[i])
        for i in range(self.working.n_free):
            self.first, self.span, self.term, self.term_ridge = i, 1, free_column(self.working, i), 0
            self.save()
            self.descend(penalty, 1)
        check_interrupt(&self.due)
        return changed

    cdef bint may_change(self, Penalty penalty, int term) noexcept nogil:
        """A quick test by `gradient`, for a fit that is optimal on its support."""
        self.select(term)
        cdef double v = self.term_curvature() + self.ridge
        cdef double square = squared_norm(self.working, self.coef, self.m, term)
        if square > 0:
            return v * square / 2 < penalty.l0_cost(self.term) * (1 if self.loss.quadratic else EXIT_TRIAL_MULTIPLE)
        square = squared_norm(self.working, self.gradient, self.m, term)
        return self.entry_gain(penalty, sqrt(square), v, -self.gradient[self.first]) > self.min_gain(penalty)

    cdef bint update(self, Penalty penalty, int term) except -1 nogil:
        """Give one term its best value. Returns whether it entered or left."""
        cdef bint inside = self.in_model(term)
        cdef double v, u, t, before
        self.select(term)
        v = self.term_curvature()
        if not inside:
            u = self.compute_z(0)
            if self.entry_gain(penalty, u, v + self.ridge, self.z[0]) <= self.min_gain(penalty):
                return False
        self.save()
        if self.loss.quadratic:
            u = self.compute_z(v)
            t = penalty.bounded_threshold(u, v + self.ridge, self.term, max_norm(self.term, self.z[0]))
            self.assign_along_z(t, u)
            return self.in_model(term) != inside
        before = self.term_objective(penalty, True)
        self.descend(penalty, 1 if inside else MAX_NEWTON_STEPS)
        if not inside:
            if not self.term_objective(penalty, True) < before * (1 - 1e-12):
                self.clear()
            return self.in_model(term)
        self.save()
        before = self.term_objective(penalty, True)
        self.clear()
        if not self.loss_value <= before:
            self.assign(self.saved)
        return not self.in_model(term)

    cdef bint replace(self, Penalty penalty, int leaving) except -1 nogil:
        """Put the best other term in the place of this one, if that lowers the objective."""
        cdef int count = 0, best = -1, t, i
        cdef double least, value, u, v, total_curvature = 0
        # 1. Remove the term, and rank the others by the gain that the quadratic model predicts.
        self.select(leaving)
        self.save()
        least = self.term_objective(penalty, True) * (1 - 1e-10) - self.negligible
        self.clear()
        self.differentiate_without()
        for i in range(self.n):
            total_curvature += self.curvature[i]
        for t in range(self.working.n_terms):
            if t != leaving and not self.in_model(t):
                self.select(t)
                u = sqrt(squared_norm(self.working, self.gradient_without, self.m, t))
                v = total_curvature * self.working.mean_square[self.first] + self.ridge
                value = self.entry_gain(penalty, u, v, -self.gradient_without[self.first])
                self.scores[count], self.labels[count] = value - penalty.l0_cost(self.term), t
                count += 1
        sort_largest_first(self.scores, self.labels, count, N_CANDIDATES)
        # 2. Fit each of the best. `gradient_without` is no longer needed, and keeps the removed coefficients.
        self.select(leaving)
        memcpy(self.gradient_without, self.saved, self.m * self.span * sizeof(double))
        for i in range(min(count, 1 if self.loss.quadratic else N_CANDIDATES)):
            self.select(self.labels[i])
            self.save()
            self.descend(penalty, MAX_NEWTON_STEPS)
            value = self.term_objective(penalty, True)
            if value < least:
                best, least = self.labels[i], value
            self.clear()
        # 3. Put in the winner, or put the term back.
        self.select(leaving if best < 0 else best)
        self.save()
        if best < 0:
            self.assign(self.gradient_without)
        else:
            self.descend(penalty, MAX_NEWTON_STEPS)
        check_interrupt(&self.due)
        return best >= 0

    cdef int differentiate_without(self) except -1 nogil:
        """Sets `gradient_without`, just after `clear`. `gradient` is still that of the whole fit."""
        cdef int c, j
        cdef double* row
        if not self.loss.quadratic:
            return self.working.crossprod(self.eta_gradient, self.m, self.gradient_without)
        memcpy(self.gradient_without, self.gradient, <size_t>self.m * self.width * sizeof(double))
        for c in range(self.m):
            row = self.gradient_without + <size_t>c * self.width
            for j in range(self.span):
                add_scaled(self.width, row, -self.saved[c * self.span + j], self.working.gram_row(self.first + j), row)
        return 0

    # The remaining methods work on the selected term.

    cdef void select(self, int term) noexcept nogil:
        self.first, self.span = self.working.start[term], self.working.start[term + 1] - self.working.start[term]
        self.term, self.term_ridge = term_at(self.working, term), self.ridge

    cdef inline double* term_coef(self, int predictor) noexcept nogil:
        return self.coef + <size_t>predictor * self.width + self.first

    cdef void read(self, double* out) noexcept nogil:
        cdef int c
        for c in range(self.m):
            memcpy(out + c * self.span, self.term_coef(c), self.span * sizeof(double))

    cdef void save(self) noexcept nogil:
        self.read(self.saved)
        memcpy(self.scratch_eta, self.eta, <size_t>self.m * self.n * sizeof(double))

    cdef void assign(self, const double* values) noexcept nogil:
        """Eta is always moved from where it was saved, so that a huge trial value leaves no rounding error."""
        cdef int c, j
        cdef double change
        cdef double* eta
        memcpy(self.eta, self.scratch_eta, <size_t>self.m * self.n * sizeof(double))
        for c in range(self.m):
            eta = self.eta + <size_t>c * self.n
            for j in range(self.span):
                self.term_coef(c)[j] = values[c * self.span + j]
                change = values[c * self.span + j] - self.saved[c * self.span + j]
                if change:
                    add_scaled(self.n, eta, change, &self.working.z[self.first + j, 0], eta)
        self.evaluate_loss()

    cdef void assign_along_z(self, double norm, double z_norm) noexcept nogil:
        cdef int i
        for i in range(self.m * self.span):
            self.trial[i] = self.z[i] * (norm / z_norm) if norm > 0 else 0
        if norm > 0 and self.m * self.span == 1:  # exactly, since it may be a bound
            self.trial[0] = copysign(norm, self.z[0])
        self.assign(self.trial)

    cdef void clear(self) noexcept nogil:
        self.assign_along_z(0, 0)

    cdef double compute_z(self, double v) noexcept nogil:
        """Sets z = v b - g, where g is the loss's gradient. Returns |z|."""
        cdef double total = 0, value
        cdef int c, j
        for c in range(self.m):
            for j in range(self.span):
                value = v * self.term_coef(c)[j]
                value -= dot(self.n, &self.working.z[self.first + j, 0], self.eta_gradient + <size_t>c * self.n)
                self.z[c * self.span + j] = value
                total += value * value
        return sqrt(total)

    cdef double term_curvature(self) noexcept nogil:
        cdef double total = 0
        cdef int j
        if self.loss.quadratic:
            return self.working.mean_square[self.first]
        for j in range(self.first, self.first + self.span):
            total += weighted_square(self.n, &self.working.z[j, 0], self.curvature)
        return max(total / self.span, 1e-10 * self.null_curvature * self.working.mean_square[self.first])

    cdef double term_objective(self, Penalty penalty, bint with_l0) noexcept nogil:
        """The objective, less the ridge and penalty of the other terms."""
        cdef double square = 0, cost
        cdef int c
        for c in range(self.m):
            square += dot(self.span, self.term_coef(c), self.term_coef(c))
        cost = penalty.cost(sqrt(square), self.term) if with_l0 else penalty.l1_weight(self.term) * sqrt(square)
        return self.loss_value + self.term_ridge * square / 2 + cost

    cdef double entry_gain(self, Penalty penalty, double u, double v, double direction) noexcept nogil:
        """The most of  (u - l1) t - v t^2 / 2  within the bounds: the predicted gain before the L0 cost."""
        u = max(u - penalty.l1_weight(self.term), 0)
        cdef double t = min(u / v, max_norm(self.term, direction)) if v > 0 else 0
        return t * (u - v * t / 2)

    cdef inline double min_gain(self, Penalty penalty) noexcept nogil:
        """The `entry_gain` that earns a trial. Even an unpenalised term must gain more than rounding error."""
        cdef double cost = max(penalty.l0_cost(self.term), self.negligible)
        return cost * (1 + 1e-10 if self.loss.quadratic else ENTRY_TRIAL_SHARE)

    cdef void descend(self, Penalty penalty, int steps) noexcept nogil:
        """Damped Newton steps on the term, without its L0 cost."""
        cdef double value = self.term_objective(penalty, False), last, v, u, t
        cdef int _step, _tries
        for _step in range(1 if self.loss.quadratic else steps):
            self.read(self.before_step)
            v, last = self.term_curvature(), value
            for _tries in range(MAX_DAMPINGS):
                u = self.compute_z(v)
                t = max(u - penalty.l1_weight(self.term), 0) / (v + self.term_ridge)
                self.assign_along_z(min(t, max_norm(self.term, self.z[0])), u)
                value = self.term_objective(penalty, False)
                if self.loss.quadratic or value <= last * (1 + 1e-14) + self.negligible:
                    break
                self.assign(self.before_step)
                v, value = 4 * v, last
            if last - value <= 1e-5 * penalty.l0 + 1e-13 * last:
                return
