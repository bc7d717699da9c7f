"""Partially greedy cyclic coordinate descent (PGCCD) for an L0 price, and the exchanges of CPSI(1).

After Hazimeh and Mazumder. For least squares a term's best value has a closed form. For another loss
it is found by damped Newton steps, and a term enters or leaves only if the true objective falls.
"""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from l0reg.kernels.blas cimport dot
from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.ranking cimport sort_largest_first
from l0reg.kernels.rows cimport add_columns, add_scaled, weighted_square
from l0reg.penalties.price cimport Price
from l0reg.penalties.rule cimport squared_norm
from l0reg.solvers.iterate cimport Iterate

cdef int STABLE_PASSES = 10
cdef int MAX_NEWTON_STEPS = 50
cdef int MAX_DAMPINGS = 30
# Beyond least squares: the exchanges tried in full for each term that might leave, and the share of
# its price that a term must promise, by the quadratic model, to be tried.
cdef int CANDIDATES = 16
cdef double PROMISING = 0.4


@cython.final
cdef class Pgccd(Iterate):
    cdef int first, span  # the columns of the term in hand
    cdef double root, own_ridge
    cdef double* origin  # its coefficients (m x span) when it was taken up; `spare_eta` is eta then
    cdef double* current
    cdef double* trial
    cdef double* pull  # minus the loss's gradient
    cdef double* scores
    cdef double* dropped  # the gradient without one term, m x width
    cdef int* order
    cdef int* labels
    cdef Buffer term_store, label_store

    def __init__(self, workspace, double ridge):
        Iterate.__init__(self, workspace, ridge, 0)
        cdef size_t length = <size_t>self.m * self.width
        self.term_store, self.label_store = Buffer(), Buffer()
        self.origin = self.term_store.doubles(5 * length + self.width)
        self.current, self.trial = self.origin + length, self.origin + 2 * length
        self.pull = self.origin + 3 * length
        self.dropped, self.scores = self.origin + 4 * length, self.origin + 5 * length
        self.order = self.label_store.ints(2 * <size_t>self.width)
        self.labels = self.order + self.width

    def solve(self, Price price, int max_iter, double tolerance):
        """Pass over the terms until the objective changes by less than the share `tolerance`."""
        cdef int stable = 0
        cdef double last, value
        with nogil:
            self.sort_terms()
            self.n_iter, self.converged, self.saturated, value = 0, False, False, self.objective(price)
            while self.n_iter < max_iter and not (self.converged or self.saturated):
                self.n_iter += 1
                stable = 0 if self.cycle(price, stable < STABLE_PASSES) else stable + 1
                last, value = value, self.objective(price)
                if last - value <= tolerance * last + self.negligible:
                    self.converged = 0 < stable <= STABLE_PASSES or not self.cycle(price, True)
                    stable = 0
                # Near separation passes crawl, so the refit that follows takes over from here.
                self.converged |= stable >= STABLE_PASSES and not self.loss.quadratic
                self.saturated = self.runs_off(price)

    def improve(self, Price price):
        """Let terms enter and leave a fit that is optimal on its support. Returns whether any did."""
        cdef bint changed = False
        cdef int t
        with nogil:
            self.differentiate()
            for t in range(self.working.n_terms):
                if self.may_change(price, t) and self.update(price, t):
                    changed = True
                    self.differentiate()
        return changed

    def exchange(self, Price price):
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
                if self.in_model(t) and self.replace(price, t):
                    found = True
                    break
        return found

    def without_each(self, Price price):
        """For each term of the model: the rise in the objective without it, and `derivatives` then."""
        cdef double before = self.objective(price)
        found = []
        for t in self.working.support(self.values):
            self.take_term(t)
            self.clear()
            found.append((self.objective(price) - before, *self.derivatives()))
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

    cdef bint cycle(self, Price price, bint every_term) except -1 nogil:
        """Returns whether the support changed."""
        cdef bint changed = False
        cdef int i
        for i in range(self.working.n_terms):
            if every_term or self.in_model(self.order[i]):
                changed |= self.update(price, self.order[i])
        for i in range(self.working.n_free):
            self.aim(i, 1, 0)
            self.take_up()
            self.descend(price, 1)
        check_interrupt(&self.due)
        return changed

    cdef bint may_change(self, Price price, int term) noexcept nogil:
        """A quick test by `gradient`, for a fit that is optimal on its support."""
        self.aim_at(term)
        cdef double v = self.own_curvature() + self.ridge, charge = price.jump * self.span
        cdef double square = squared_norm(self.working, self.coef, self.m, term)
        if square > 0:
            return v * square / 2 < charge * (1 if self.loss.quadratic else 8)
        square = squared_norm(self.working, self.gradient, self.m, term)
        return self.gain(price, sqrt(square), v) > self.bar(price)

    cdef bint update(self, Price price, int term) except -1 nogil:
        """Give one term its best value. Returns whether it entered or left."""
        cdef bint inside = self.in_model(term)
        cdef double v, u, before
        self.aim_at(term)
        v = self.own_curvature()
        if not inside and self.gain(price, self.find_pull(0), v + self.ridge) <= self.bar(price):
            return False
        self.take_up()
        if self.loss.quadratic:
            u = self.find_pull(v)
            self.put_along_pull(price.shrink(u, v + self.ridge, self.root), u)
            return self.in_model(term) != inside
        before = self.own_objective(price)
        self.descend(price, 1 if inside else MAX_NEWTON_STEPS)
        if not inside:
            if not self.own_objective(price) < before * (1 - 1e-12):
                self.clear()
            return self.in_model(term)
        self.take_up()
        before = self.own_objective(price)
        self.clear()
        if not self.loss_value <= before:
            self.put(self.origin)
        return not self.in_model(term)

    cdef bint replace(self, Price price, int leaving) except -1 nogil:
        """Put the best other term in the place of this one, if that lowers the objective."""
        cdef int count = 0, best = -1, t, i
        cdef double least, value, weight = 0
        self.take_term(leaving)
        least = self.own_objective(price) * (1 - 1e-10) - self.negligible
        self.clear()
        self.differentiate_without()
        for i in range(self.n):
            weight += self.curvature[i]
        for t in range(self.working.n_terms):
            if t != leaving and not self.in_model(t):
                self.aim_at(t)
                value = sqrt(squared_norm(self.working, self.dropped, self.m, t))
                value = self.gain(price, value, weight * self.working.mean_square[self.first] + self.ridge)
                self.scores[count], self.labels[count] = value - price.jump * self.span, t
                count += 1
        sort_largest_first(self.scores, self.labels, count, CANDIDATES)
        self.aim_at(leaving)
        memcpy(self.dropped, self.origin, self.m * self.span * sizeof(double))
        for i in range(min(count, 1 if self.loss.quadratic else CANDIDATES)):
            self.take_term(self.labels[i])
            self.descend(price, MAX_NEWTON_STEPS)
            value = self.own_objective(price)
            if value < least:
                best, least = self.labels[i], value
            self.clear()
        self.take_term(leaving if best < 0 else best)
        if best < 0:
            self.put(self.dropped)
        else:
            self.descend(price, MAX_NEWTON_STEPS)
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

    # The rest works on the term in hand.

    cdef inline void aim(self, int first, int span, double root) noexcept nogil:
        self.first, self.span, self.root, self.own_ridge = first, span, root, self.ridge if root else 0

    cdef inline void aim_at(self, int term) noexcept nogil:
        cdef int first = self.working.start[term], span = self.working.start[term + 1] - first
        self.aim(first, span, 1 if span == 1 else sqrt(span))

    cdef inline double* own(self, int c) noexcept nogil:
        """Its coefficients in predictor c."""
        return self.coef + <size_t>c * self.width + self.first

    cdef inline const double* column(self, int j) noexcept nogil:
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

    cdef inline double gain(self, Price price, double u, double v) noexcept nogil:
        """What the quadratic model expects from a term that is zero, before its jump is paid."""
        return max(u - price.level * self.root, 0) ** 2 / (2 * v) if v > 0 else 0

    cdef inline double bar(self, Price price) noexcept nogil:
        return price.jump * self.span * (1 + 1e-10 if self.loss.quadratic else PROMISING)

    cdef double own_objective(self, Price price) noexcept nogil:
        """The objective, less what the other terms pay."""
        cdef double square = self.own_square()
        return self.loss_value + self.own_ridge * square / 2 + price.cost(sqrt(square), self.root)

    cdef double without_jump(self, Price price) noexcept nogil:
        cdef double square = self.own_square()
        return self.loss_value + self.own_ridge * square / 2 + price.level * self.root * sqrt(square)

    cdef double own_square(self) noexcept nogil:
        cdef double square = 0
        cdef int c
        for c in range(self.m):
            square += dot(self.span, self.own(c), self.own(c))
        return square

    cdef void descend(self, Price price, int steps) noexcept nogil:
        """Minimise over the term as if its jump were paid in any case."""
        cdef double value = self.without_jump(price), last, v, u
        cdef int _step, _tries
        for _step in range(1 if self.loss.quadratic else steps):
            self.read(self.current)
            v, last = self.own_curvature(), value
            for _tries in range(MAX_DAMPINGS):
                u = self.find_pull(v)
                self.put_along_pull(max(u - price.level * self.root, 0) / (v + self.own_ridge), u)
                value = self.without_jump(price)
                if self.loss.quadratic or value <= last * (1 + 1e-14) + self.negligible:
                    break
                self.put(self.current)
                v, value = 4 * v, last
            if last - value <= 1e-5 * price.jump + 1e-13 * last:
                return
