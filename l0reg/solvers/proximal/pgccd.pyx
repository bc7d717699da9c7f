"""Partially greedy cyclic coordinate descent (PGCCD) for the L0 penalty, and the exchanges of CPSI(1).

After Hazimeh and Mazumder. For least squares a term's best value has a closed form. For another loss
it is found by damped Newton steps, and a term enters or leaves only if the true objective falls.
"""

cimport cython
from libc.math cimport copysign, sqrt
from libc.string cimport memcpy, memset

from l0reg.kernels.blas cimport dot
from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.ranking cimport sort_largest_first
from l0reg.kernels.rows cimport add_columns, add_scaled, weighted_square
from l0reg.solvers.proximal.iterate cimport Iterate
from l0reg.solvers.proximal.penalties cimport Penalty, Term, free_column, reach, term_at
from l0reg.solvers.state.operator cimport squared_norm

# As published: passes keep to the support once so many have left it unchanged.
cdef int STABLE_PASSES = 10
# Newton's method on one term needs a handful of steps, unless that term separates the classes.
cdef int MAX_NEWTON_STEPS = 50
# Beyond least squares the quadratic model only ranks exchanges, so this many are tried for each term.
cdef int CANDIDATES = 16
# That model can underrate a gain, so a term is tried if it promises this share of its penalty.
cdef double PROMISING = 0.4
# It can overrate a loss too, so a term is tried out of the model unless it is worth this multiple.
cdef double SECURE = 8
# A step that still raises the objective after so many dampings is given up.
cdef int MAX_DAMPINGS = 30


cdef class Coordinate(Iterate):
    """Moves one term, with all else held: `aim` at it and `take_up` its present value; `put` then tries others."""

    cdef int first, span  # the columns of the term in hand
    cdef Term term
    cdef double own_ridge
    cdef double* origin  # its coefficients (m x span) when it was taken up; `spare_eta` is eta then
    cdef double* current
    cdef double* trial
    cdef double* pull  # minus the loss's gradient
    cdef Buffer term_store

    def __init__(self, workspace, double ridge):
        Iterate.__init__(self, workspace, ridge, 0)
        cdef size_t length = <size_t>self.m * self.width
        self.term_store = Buffer()
        self.origin = self.term_store.doubles(4 * length)
        self.current, self.trial = self.origin + length, self.origin + 2 * length
        self.pull = self.origin + 3 * length

    cdef void aim(self, int first, int span, Term term) noexcept nogil:
        self.first, self.span, self.term, self.own_ridge = first, span, term, self.ridge if term.root else 0

    cdef void aim_at(self, int term) noexcept nogil:
        cdef int first = self.working.start[term]
        self.aim(first, self.working.start[term + 1] - first, term_at(self.working, term))

    cdef double* own(self, int c) noexcept nogil:
        """Its coefficients in predictor c."""
        return self.coef + <size_t>c * self.width + self.first

    cdef const double* column(self, int j) noexcept nogil:
        return &self.working.z[self.first + j, 0]

    cdef void take_up(self) noexcept nogil:
        self.read(self.origin)
        memcpy(self.spare_eta, self.eta, <size_t>self.m * self.n * sizeof(double))

    cdef void take_term(self, int term) noexcept nogil:
        self.aim_at(term)
        self.take_up()

    cdef void read(self, double* out) noexcept nogil:
        cdef int c
        for c in range(self.m):
            memcpy(out + c * self.span, self.own(c), self.span * sizeof(double))

    cdef void put(self, const double* values) noexcept nogil:
        """Eta is always moved from where it was taken up, so that a wild trial leaves no rounding error."""
        cdef int c, j
        cdef double change
        memcpy(self.eta, self.spare_eta, <size_t>self.m * self.n * sizeof(double))
        for c in range(self.m):
            for j in range(self.span):
                self.own(c)[j] = values[c * self.span + j]
                change = values[c * self.span + j] - self.origin[c * self.span + j]
                add_columns(self.n, self.column(j), NULL, 1, &change, 1, self.eta + <size_t>c * self.n)
        self.measure()

    cdef void clear(self) noexcept nogil:
        self.put_along_pull(0, 0)

    cdef void put_along_pull(self, double norm, double length) noexcept nogil:
        cdef int i
        for i in range(self.m * self.span):
            self.trial[i] = self.pull[i] * (norm / length) if norm > 0 else 0
        if norm > 0 and self.m * self.span == 1:  # exactly, since it may be a bound
            self.trial[0] = copysign(norm, self.pull[0])
        self.put(self.trial)

    cdef double find_pull(self, double v) noexcept nogil:
        """Sets `pull` to v times the coefficients, less the loss's gradient. Returns its norm."""
        cdef double total = 0, value
        cdef int c, j
        for c in range(self.m):
            for j in range(self.span):
                value = v * self.own(c)[j]
                value -= dot(self.n, self.column(j), self.eta_gradient + <size_t>c * self.n)
                self.pull[c * self.span + j] = value
                total += value * value
        return sqrt(total)

    cdef double own_curvature(self) noexcept nogil:
        cdef double total = 0
        cdef int j
        if self.loss.quadratic:
            return self.working.mean_square[self.first]
        for j in range(self.first, self.first + self.span):
            total += weighted_square(self.n, &self.working.z[j, 0], self.curvature)
        return max(total / self.span, 1e-10 * self.null_curvature * self.working.mean_square[self.first])

    cdef double gain(self, Penalty penalty, double u, double v, double direction) noexcept nogil:
        """What the quadratic model expects from a term that is zero, before its jump is paid."""
        u = max(u - penalty.level(self.term), 0)
        cdef double t = min(u / v, reach(self.term, direction)) if v > 0 else 0
        return t * (u - v * t / 2)

    cdef double own_objective(self, Penalty penalty) noexcept nogil:
        """The objective, less what the other terms pay."""
        cdef double square = self.own_square()
        return self.loss_value + self.own_ridge * square / 2 + penalty.cost(sqrt(square), self.term)

    cdef double without_jump(self, Penalty penalty) noexcept nogil:
        cdef double square = self.own_square()
        return self.loss_value + self.own_ridge * square / 2 + penalty.level(self.term) * sqrt(square)

    cdef double own_square(self) noexcept nogil:
        cdef double square = 0
        cdef int c
        for c in range(self.m):
            square += dot(self.span, self.own(c), self.own(c))
        return square

    cdef void descend(self, Penalty penalty, int steps) noexcept nogil:
        """Minimise over the term as if its jump were paid in any case."""
        cdef double value = self.without_jump(penalty), last, v, u, t
        cdef int _step, _tries
        for _step in range(1 if self.loss.quadratic else steps):
            self.read(self.current)
            v, last = self.own_curvature(), value
            for _tries in range(MAX_DAMPINGS):
                u = self.find_pull(v)
                t = max(u - penalty.level(self.term), 0) / (v + self.own_ridge)
                self.put_along_pull(min(t, reach(self.term, self.pull[0])), u)
                value = self.without_jump(penalty)
                if self.loss.quadratic or value <= last * (1 + 1e-14) + self.negligible:
                    break
                self.put(self.current)
                v, value = 4 * v, last
            if last - value <= 1e-5 * penalty.l0 + 1e-13 * last:
                return


@cython.final
cdef class Pgccd(Coordinate):
    cdef double* scores
    cdef double* dropped  # the gradient without one term, m x width
    cdef int* order
    cdef int* labels
    cdef Buffer score_store, label_store

    def __init__(self, workspace, double ridge):
        Coordinate.__init__(self, workspace, ridge)
        self.score_store, self.label_store = Buffer(), Buffer()
        self.scores = self.score_store.doubles(<size_t>(self.m + 1) * self.width)
        self.dropped = self.scores + self.width
        self.order = self.label_store.ints(2 * <size_t>self.width)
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
                # Near separation passes crawl, so the refit that follows takes over from here.
                self.converged |= stable >= STABLE_PASSES and not self.loss.quadratic
                self.saturated = self.runs_off(penalty)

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
        """For each term of the model: the rise in the objective without it, and `derivatives` then."""
        cdef double before = self.objective(penalty)
        found = []
        for t in self.working.support(self.values):
            self.take_term(t)
            self.clear()
            found.append((self.objective(penalty) - before, *self.derivatives()))
            self.put(self.origin)
        return found

    cdef inline bint in_model(self, int term) noexcept nogil:
        return squared_norm(self.working, self.coef, self.m, term) > 0

    cdef int sort_terms(self) except -1 nogil:
        """The quarter with the largest gradients first, in that order, and then the rest in theirs."""
        cdef int count = self.working.n_terms, top = (count + 3) // 4, t
        self.differentiate()
        for t in range(count):
            self.scores[t], self.order[t] = self.strength(self.gradient, t), t
        sort_largest_first(self.scores, self.order, count, top)
        memset(self.labels, 0, count * sizeof(int))
        for t in range(top):
            self.labels[self.order[t]] = True
        for t in range(count):
            if not self.labels[t]:
                self.order[top] = t
                top += 1
        return 0

    cdef double strength(self, const double* gradient, int term) noexcept nogil:
        cdef int first = self.working.start[term]
        cdef double size = (self.working.start[term + 1] - first) * self.working.mean_square[first]
        return squared_norm(self.working, gradient, self.m, term) / size

    cdef bint cycle(self, Penalty penalty, bint every_term) except -1 nogil:
        """Returns whether the support changed."""
        cdef bint changed = False
        cdef int i
        for i in range(self.working.n_terms):
            if every_term or self.in_model(self.order[i]):
                changed |= self.update(penalty, self.order[i])
        for i in range(self.working.n_free):
            self.aim(i, 1, free_column(self.working, i))
            self.take_up()
            self.descend(penalty, 1)
        check_interrupt(&self.due)
        return changed

    cdef bint may_change(self, Penalty penalty, int term) noexcept nogil:
        """A quick test by `gradient`, for a fit that is optimal on its support."""
        self.aim_at(term)
        cdef double v = self.own_curvature() + self.ridge, charge = penalty.jump(self.term)
        cdef double square = squared_norm(self.working, self.coef, self.m, term)
        if square > 0:
            return v * square / 2 < charge * (1 if self.loss.quadratic else SECURE)
        square = squared_norm(self.working, self.gradient, self.m, term)
        return self.gain(penalty, sqrt(square), v, -self.gradient[self.first]) > self.bar(penalty)

    cdef bint update(self, Penalty penalty, int term) except -1 nogil:
        """Give one term its best value. Returns whether it entered or left."""
        cdef bint inside = self.in_model(term)
        cdef double v, u, before
        self.aim_at(term)
        v = self.own_curvature()
        if not inside:
            u = self.find_pull(0)
            if self.gain(penalty, u, v + self.ridge, self.pull[0]) <= self.bar(penalty):
                return False
        self.take_up()
        if self.loss.quadratic:
            u = self.find_pull(v)
            self.put_along_pull(penalty.shrink_within(u, v + self.ridge, self.term, reach(self.term, self.pull[0])), u)
            return self.in_model(term) != inside
        before = self.own_objective(penalty)
        self.descend(penalty, 1 if inside else MAX_NEWTON_STEPS)
        if not inside:
            if not self.own_objective(penalty) < before * (1 - 1e-12):
                self.clear()
            return self.in_model(term)
        self.take_up()
        before = self.own_objective(penalty)
        self.clear()
        if not self.loss_value <= before:
            self.put(self.origin)
        return not self.in_model(term)

    cdef bint replace(self, Penalty penalty, int leaving) except -1 nogil:
        """Put the best other term in the place of this one, if that lowers the objective."""
        cdef int count = 0, best = -1, t, i
        cdef double least, value, curvature, weight = 0
        self.take_term(leaving)
        least = self.own_objective(penalty) * (1 - 1e-10) - self.negligible
        self.clear()
        self.differentiate_without()
        for i in range(self.n):
            weight += self.curvature[i]
        for t in range(self.working.n_terms):
            if t != leaving and not self.in_model(t):
                self.aim_at(t)
                value = sqrt(squared_norm(self.working, self.dropped, self.m, t))
                curvature = weight * self.working.mean_square[self.first] + self.ridge
                value = self.gain(penalty, value, curvature, -self.dropped[self.first])
                self.scores[count], self.labels[count] = value - penalty.jump(self.term), t
                count += 1
        sort_largest_first(self.scores, self.labels, count, CANDIDATES)
        self.aim_at(leaving)
        memcpy(self.dropped, self.origin, self.m * self.span * sizeof(double))
        for i in range(min(count, 1 if self.loss.quadratic else CANDIDATES)):
            self.take_term(self.labels[i])
            self.descend(penalty, MAX_NEWTON_STEPS)
            value = self.own_objective(penalty)
            if value < least:
                best, least = self.labels[i], value
            self.clear()
        self.take_term(leaving if best < 0 else best)
        if best < 0:
            self.put(self.dropped)
        else:
            self.descend(penalty, MAX_NEWTON_STEPS)
        check_interrupt(&self.due)
        return best >= 0

    cdef int differentiate_without(self) except -1 nogil:
        """`dropped`, just after the term in hand was cleared. `gradient` is still that of the whole fit."""
        cdef int c, j
        cdef double* row
        cdef double change
        if not self.loss.quadratic:
            return self.working.crossprod(self.eta_gradient, self.m, self.dropped)
        memcpy(self.dropped, self.gradient, <size_t>self.m * self.width * sizeof(double))
        for c in range(self.m):
            row = self.dropped + <size_t>c * self.width
            for j in range(self.span):
                change = -self.origin[c * self.span + j]
                add_scaled(self.width, row, change, self.working.gram_row(self.first + j), row)
        return 0

    cdef inline double bar(self, Penalty penalty) noexcept nogil:
        """The gain that earns the term in hand a trial. Even an unpenalised one must beat rounding error."""
        cdef double jump = max(penalty.jump(self.term), self.negligible)
        return jump * (1 + 1e-10 if self.loss.quadratic else PROMISING)
