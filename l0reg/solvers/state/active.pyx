"""One model on a working set, and its refit by Newton's method with a backtracking line search.

The objective is  loss(Z b) + ridge |b|^2 / 2,  where the ridge leaves out the free columns. With gradient g and
Hessian H, the step is s = -H^-1 g. The *decrement* -g's is twice the fall that the step predicts.
"""

cimport cython
from libc.math cimport INFINITY, exp, fabs, log, pow
from libc.string cimport memcpy, memmove, memset

from l0reg.kernels.blas cimport dot
from l0reg.kernels.cholesky cimport factor, solve
from l0reg.kernels.rows cimport add_columns, add_scaled, multiply, relative_distance, weighted_gram, weighted_square

import numpy as np

from l0reg.solvers.state.fit import Fit

cdef enum:  # what `factor` returns for a singular matrix, and for one with NaN
    DAMPED = 1
    FAILED = 2

cdef int MAX_STEPS = 200
cdef int MAX_HALVINGS = 60
# Newton's method squares its error, so one more step from a relative decrement of 1e-7 leaves about 1e-14.
cdef double SEARCH_TOLERANCE = 1e-7
cdef double POLISH_TOLERANCE = 1e-13
# Below this order a fresh Hessian costs no more than the extra steps that an old one needs.
cdef int MIN_ORDER_TO_REUSE = 12
# An old Hessian is reused while each step cuts the decrement to this share. Such steps converge only
# linearly, so they need a tighter tolerance.
cdef double CONTRACTION = 0.03
cdef double REUSE_TOLERANCE = 1e-10
# After an overshoot the Hessian is damped, for as long as each step cuts the decrement to this share.
cdef double DAMPED_CONTRACTION = 0.3
# A Hessian is out of date once the rows' curvature has changed by this share.
cdef double MAX_DRIFT = 0.25
# A coefficient within this share of its bound has missed it by rounding alone.
cdef double AT_BOUND = 1e-13
# A row with this share of a column's curvature hides what the other rows say of its coefficient.
cdef double DOMINANT_ROW = 0.2
# Each coefficient meets or leaves a bound a few times at most, unless rounding makes the method cycle.
cdef int MAX_BOUND_CHANGES = 10


cdef void minimise_in_box(
    int k, const double* hessian, const double* negative_gradient, const double* low, const double* high,
    double negligible, double* work, double* step
) noexcept nogil:
    """The s in low <= s <= high that minimises  s'Hs / 2 + g's,  by the primal active-set method.

    The box contains zero. `work` has room for k (2 k + 3) values.
    """
    cdef int i, j, changing, _change
    cdef double* residual = work  # -(g + H s)
    cdef double* direction = residual + k
    cdef double* reduced = direction + k
    cdef double* root = reduced + <size_t>k * k
    cdef int* fixed = <int*>(root + <size_t>k * k)
    cdef double fraction, room, best
    memcpy(residual, negative_gradient, k * sizeof(double))
    for j in range(k):
        step[j] = 0
        fixed[j] = (low[j] == 0 and residual[j] <= 0) or (high[j] == 0 and residual[j] >= 0)
    for _change in range(MAX_BOUND_CHANGES * k):
        for i in range(k):
            direction[i] = 0 if fixed[i] else residual[i]
            for j in range(i, k):
                reduced[<size_t>i * k + j] = 0 if i < j and (fixed[i] or fixed[j]) else hessian[<size_t>i * k + j]
        factor(k, reduced, root)
        solve(k, root, direction, 1)
        # Go towards the minimum over the entries that are not fixed, as far as the first bound.
        fraction, changing = 1, -1
        for j in range(k):
            room = (low[j] if direction[j] < 0 else high[j]) - step[j]
            if direction[j] and room / direction[j] < fraction:
                fraction, changing = max(room / direction[j], 0), j
        for i in range(k):
            step[i] += fraction * direction[i]
            for j in range(k):
                residual[j] -= fraction * direction[i] * hessian[<size_t>min(i, j) * k + max(i, j)]
        if changing >= 0:
            step[changing] = low[changing] if direction[changing] < 0 else high[changing]
        else:  # that minimum is reached, so release the entry that gains most by leaving its bound
            best = 2 * negligible
            for j in range(k):
                room = (low[j] if residual[j] < 0 else high[j]) - step[j]
                if fixed[j] and room and residual[j] * residual[j] > best * hessian[<size_t>j * k + j]:
                    best, changing = residual[j] * residual[j] / hessian[<size_t>j * k + j], j
            if changing < 0:
                break
        fixed[changing] = not fixed[changing]


@cython.final
cdef class Active:
    """Starts as the model with only the free columns, not yet fitted. `active.pxd` describes the members."""

    def __init__(self, workspace, double ridge):
        self.working, self.loss, self.ridge = workspace.working, workspace.loss, ridge
        self.column_rate, self.log_scale = workspace.column_rate, workspace.log_scale
        self.charge_rate, self.null_df, self.total = workspace.charge_rate, workspace.null_df, workspace.total
        self.null_objective = workspace.null_objective
        self.negligible = workspace.negligible
        self.n, self.m, self.k = self.working.n, self.loss.m, self.working.n_free
        self.term_store, self.column_store, self.coef_store = Buffer(), Buffer(), Buffer()
        self.row_store, self.hessian_store = Buffer(), Buffer()
        self.step_store, self.block_store = Buffer(), Buffer()
        if self.working.bounded and self.m > 1:
            raise ValueError("bounds need a model with one linear predictor.")
        cdef size_t length = <size_t>self.n * self.m
        self.eta = self.row_store.doubles(3 * length + 2 * <size_t>self.n)
        self.gradient, self.curvature = self.eta + length, self.eta + 3 * length
        self.reserve(self.k)
        cdef int j
        for j in range(self.k):
            self.columns[j] = j
        memset(self.coef, 0, self.k * self.m * sizeof(double))
        self.converged = True

    def load(self, fit):
        """Take the terms and coefficients of a `Fit` whose terms are in the working set."""
        if not self.read(fit):
            raise KeyError("A term of the fit is not in the working set.")
        with nogil:
            self.evaluate()
        return self

    cdef bint read(self, fit) except -1:
        cdef const double[:, :] coef = fit.coef
        cdef dict index = self.working.index()
        cdef int j, c
        self.size, self.k = 0, self.working.n_free
        for term in fit.terms.tolist():
            if term not in index:
                return False
            self.add(index[term])
        if coef.shape[1] != self.k:
            raise ValueError("The coefficients do not match the terms.")
        for j in range(self.k):
            for c in range(self.m):
                self.coef[j * self.m + c] = coef[c, j]
        self.converged, self.polished = fit.converged, fit.polished and fit.ridge == self.ridge
        self.singular = fit.singular
        return True

    def with_terms(self, terms):
        """Add the problem's `terms`, with zero coefficients."""
        for term in terms.tolist():
            self.add(self.working.index()[term])
        return self

    def fitted(self, bint polish=False, bint quickly=False):
        with nogil:
            if quickly:
                self.quick_refit(INFINITY, NULL)
            else:
                self.refit(INFINITY, polish)
        return self

    def snapshot(self, int n_iter=0):
        """The model as a `Fit`, which stays valid when the working set changes."""
        terms, coef = np.empty(self.size, np.intp), np.empty((self.m, self.k))
        cdef Py_ssize_t[::1] term_view = terms
        cdef double[:, ::1] coef_view = coef
        cdef int j, c
        for j in range(self.size):
            term_view[j] = self.working.ids[self.terms[j]]
        for j in range(self.k):
            for c in range(self.m):
                coef_view[c, j] = self.coef[j * self.m + c]
        return Fit(
            terms, coef, self.loss_value, self.objective, self.ridge, self.converged, n_iter or self.newton_steps,
            None, self.score_of(self.objective, self.k), self.polished, self.singular,
        )

    def linear_predictor(self):
        """A copy of eta (m x n), without the offset."""
        return np.array(<double[:self.m, :self.n]>self.eta)

    def derivatives(self):
        """Copies of the loss's gradient in eta (m x n) and of the rows' curvature."""
        return np.array(<double[:self.m, :self.n]>self.gradient), np.array(<double[:self.n]>self.curvature)

    cdef int reserve(self, int k) except -1 nogil:
        self.terms, self.columns = self.term_store.ints(k), self.column_store.ints(k)
        self.coef = self.coef_store.doubles(<size_t>k * self.m)
        return 0

    cdef int copy_from(self, Active other) except -1 nogil:
        self.reserve(other.k)
        self.size, self.k = other.size, other.k
        self.converged, self.polished, self.singular = other.converged, other.polished, other.singular
        memcpy(self.terms, other.terms, self.size * sizeof(int))
        memcpy(self.columns, other.columns, self.k * sizeof(int))
        memcpy(self.coef, other.coef, <size_t>self.k * self.m * sizeof(double))
        return 0

    cdef int copy_evaluated(self, Active other) except -1 nogil:
        memcpy(self.eta, other.eta, 2 * <size_t>self.n * self.m * sizeof(double))
        memcpy(self.curvature, other.curvature, self.n * sizeof(double))
        self.loss_value, self.objective = other.loss_value, other.objective
        return self.copy_from(other)

    cdef int add(self, int term) except -1 nogil:
        cdef int first = self.working.start[term], width = self.working.start[term + 1] - first, j
        self.reserve(self.k + width)
        for j in range(width):
            self.columns[self.k + j] = first + j
        memset(self.coef + <size_t>self.k * self.m, 0, <size_t>width * self.m * sizeof(double))
        self.terms[self.size] = term
        self.size += 1
        self.k += width
        self.polished = False
        return 0

    cdef void remove(self, int i) noexcept nogil:
        cdef int first = self.first_column(i), after = first + self.width(i), m = self.m
        memmove(self.columns + first, self.columns + after, (self.k - after) * sizeof(int))
        memmove(self.coef + first * m, self.coef + after * m, (self.k - after) * m * sizeof(double))
        memmove(self.terms + i, self.terms + i + 1, (self.size - i - 1) * sizeof(int))
        self.size -= 1
        self.k -= after - first
        self.polished = False

    cdef int width(self, int i) noexcept nogil:
        return self.working.start[self.terms[i] + 1] - self.working.start[self.terms[i]]

    cdef int place_of(self, int term) noexcept nogil:
        cdef int i
        for i in range(self.size):
            if self.terms[i] == term:
                return i
        return -1

    cdef int first_column(self, int i) noexcept nogil:
        cdef int first = self.working.n_free, earlier
        if self.k == first + self.size:
            return first + i
        for earlier in range(i):
            first += self.width(earlier)
        return first

    cdef double score_of(self, double objective, int k) noexcept nogil:
        cdef double score = self.score_at(objective, self.size, k - self.working.n_free - self.size)
        if not self.working.charged:
            return score
        return score * exp(self.total_charge()) if self.log_scale else score + self.total_charge()

    cdef double objective_for(self, double score, int k) noexcept nogil:
        if self.working.charged:
            score = score * exp(-self.total_charge()) if self.log_scale else score - self.total_charge()
        return self.objective_at(score, self.size, k - self.working.n_free - self.size)

    cdef double charge_of(self, int term) noexcept nogil:
        return self.charge_rate * self.working.charges[self.working.ids[term]] if self.working.charged else 0

    cdef double total_charge(self) noexcept nogil:
        cdef double total = 0
        cdef int i
        for i in range(self.size):
            total += self.charge_of(self.terms[i])
        return min(total, 600) if self.log_scale else total

    cpdef double score_at(self, double objective, int size, int extra) noexcept nogil:
        cdef double charge = self.column_rate * extra, residual_df = max(self.null_df - size, 1)
        if not (extra and self.log_scale):
            return objective + charge
        if not (self.null_df and self.null_objective):
            return objective * exp(min(charge, 600))
        objective = pow(objective / self.null_objective, max(residual_df - extra, 0) / residual_df)
        return self.null_objective * objective * exp(min(charge * self.total / residual_df, 600))

    cpdef double objective_at(self, double score, int size, int extra) noexcept nogil:
        cdef double charge = self.column_rate * extra, residual_df = max(self.null_df - size, 1)
        if not (extra and self.log_scale and 0 < score < INFINITY):
            return score - charge
        if not (self.null_df and self.null_objective):
            return score * exp(-min(charge, 600))
        score *= exp(-min(charge * self.total / residual_df, 600)) / self.null_objective
        return self.null_objective * pow(score, residual_df / max(residual_df - extra, 1e-9))

    cdef double marginal_rate(self) noexcept nogil:
        if not (self.log_scale and self.null_df and self.null_objective):
            return self.column_rate
        cdef double explained = -log(max(self.objective / self.null_objective, 1e-300))
        return (self.column_rate * self.total + explained) / max(self.null_df - self.k + self.working.n_free, 1)

    cdef void evaluate(self) noexcept nogil:
        cdef int c
        memset(self.eta, 0, <size_t>self.n * self.m * sizeof(double))
        for c in range(self.m):
            add_columns(
                self.n, &self.working.z[0, 0], self.columns, self.k, self.coef + c, self.m,
                self.eta + <size_t>c * self.n,
            )
        self.evaluate_loss()

    cdef void evaluate_loss(self) noexcept nogil:
        cdef int free = self.working.n_free * self.m
        self.loss_value = self.objective = self.loss.derivatives(self.eta, self.gradient, self.curvature)
        if self.ridge:
            self.objective += self.ridge / 2 * dot(self.k * self.m - free, self.coef + free, self.coef + free)

    cdef double* copy_curvature(self, double* out, bint damped) noexcept nogil:
        cdef int i
        memcpy(out, self.curvature, self.n * sizeof(double))
        for i in range(self.n if damped and self.loss.damping else 0):
            out[i] = max(out[i], self.loss.damping * self.working.share[i])
        return out

    cdef int form_hessian(self, double* out) except -1 nogil:
        return self.hessian_under(self.curvature, out)

    cdef int hessian_under(self, const double* weights, double* out) except -1 nogil:
        """Z' diag(weights) Z + ridge, if the m predictors share it. Otherwise the loss's own, of order m k."""
        cdef int n = self.n, k = self.k, copies = 1, i, j
        cdef double* block
        if self.loss.diagonal:
            weighted_gram(n, &self.working.z[0, 0], self.columns, k, weights, self.block_store, out, &self.due)
        else:
            copies, block = self.m, self.block_store.doubles(<size_t>k * n)
            for j in range(k):
                memcpy(block + <size_t>j * n, &self.working.z[self.columns[j], 0], n * sizeof(double))
            self.loss.hessian(self.eta, block, k, out)
        for i in range(copies):
            for j in range(i * k + self.working.n_free, (i + 1) * k):
                out[<size_t>j * copies * k + j] += self.ridge
        return 0

    cdef double newton_step(self, const double* r, double* step) except? -1 nogil:
        """Writes the step (m x k), and after it -g, given the Hessian's Cholesky factor. Returns the decrement."""
        cdef int k = self.k, m = self.m, c, j
        cdef double* negative_gradient = step + k * m
        for c in range(m):
            for j in range(k):
                negative_gradient[c * k + j] = -dot(
                    self.n, &self.working.z[self.columns[j], 0], self.gradient + <size_t>c * self.n
                )
                if j >= self.working.n_free:
                    negative_gradient[c * k + j] -= self.ridge * self.coef[j * m + c]
        memcpy(step, negative_gradient, k * m * sizeof(double))
        if self.loss.diagonal:
            solve(k, r, step, m)
        else:
            solve(k * m, r, step, 1)
        return dot(k * m, step, negative_gradient)

    cdef double take_step(self, const double* step, double decrement) except -1 nogil:
        """Shortens the step until Armijo's condition holds, and takes it. Returns the share taken, or 0."""
        cdef int k = self.k, m = self.m, length = self.n * m, c, j, _halving
        cdef double* move = self.gradient + length
        cdef double before = self.objective, taken = 0, fraction = 1
        memset(move, 0, length * sizeof(double))
        for c in range(m):
            add_columns(self.n, &self.working.z[0, 0], self.columns, k, step + c * k, 1, move + c * self.n)
        if not fabs(decrement) < INFINITY:
            return 0
        for _halving in range(MAX_HALVINGS):
            add_scaled(length, self.eta, fraction - taken, move, self.eta)
            for c in range(m):
                for j in range(k):
                    self.coef[j * m + c] += (fraction - taken) * step[c * k + j]
            taken = fraction
            self.evaluate_loss()
            if self.objective <= before - 1e-4 * fraction * decrement + 1e-14 * before + self.negligible:
                return fraction
            fraction *= 0.5 if self.objective < 10 * before else 0.1
        return 0

    cdef double step_within_bounds(self, const double* hessian, const double* r, double* step) except? -1 nogil:
        """As `newton_step`, but the best step that keeps to the bounds."""
        cdef double decrement = self.newton_step(r, step)
        if not self.working.bounded:
            return decrement
        cdef int k = self.k, j
        cdef const double* negative_gradient = step + k
        cdef double* low = self.block_store.doubles(<size_t>k * (2 * k + 5))
        cdef double* high = low + k
        cdef bint inside = True
        for j in range(k):
            low[j] = self.working.low[self.columns[j]] - self.coef[j]
            high[j] = self.working.high[self.columns[j]] - self.coef[j]
            inside &= low[j] <= step[j] <= high[j]
        if not inside:
            minimise_in_box(k, hessian, negative_gradient, low, high, self.negligible, high + k, step)
        return dot(k, step, negative_gradient)

    cdef void clip(self) noexcept nogil:
        cdef int j
        for j in range(self.k if self.working.bounded else 0):
            if self.coef[j] <= self.working.low[self.columns[j]] * (1 - AT_BOUND):
                self.coef[j] = self.working.low[self.columns[j]]
            elif self.coef[j] >= self.working.high[self.columns[j]] * (1 - AT_BOUND):
                self.coef[j] = self.working.high[self.columns[j]]

    cdef bint at_bound(self, int j) noexcept nogil:
        return self.working.bounded and not (
            self.working.low[self.columns[j]] < self.coef[j] < self.working.high[self.columns[j]]
        )

    cdef void drop_zero_terms(self) noexcept nogil:
        cdef int i, first
        for i in range(self.size - 1 if self.working.bounded else -1, -1, -1):
            first = self.first_column(i)
            if self.coef[first] == 0 and self.at_bound(first):
                self.remove(i)

    cdef bint has_dominant_row(self) noexcept nogil:
        """Whether one row, with an outlying value, holds much of the newest column's curvature.

        Once that row is fitted its curvature vanishes, so the objective can fall far more than predicted.
        """
        if self.loss.quadratic:
            return False
        cdef const double* column = &self.working.z[self.columns[self.k - 1], 0]
        cdef double limit = DOMINANT_ROW * weighted_square(self.n, column, self.curvature)
        cdef int i
        for i in range(self.n):
            if self.curvature[i] * column[i] * column[i] > limit:
                return True
        return False

    cdef bint has_curvature_near(self, const double* weights) noexcept nogil:
        return relative_distance(self.n, self.curvature, weights) <= MAX_DRIFT

    cdef bint renew_last_column(self, double* hessian) except -1 nogil:
        """Updates the newest column's part of an old Hessian if its own curvature has moved, and says so.

        A rare column, such as a word's count, changes the curvature of its own few rows and of no others.
        """
        cdef int n = self.n, k = self.k, j
        if not self.loss.diagonal or not self.size:
            return False
        cdef const double* column = &self.working.z[self.columns[k - 1], 0]
        cdef double square = weighted_square(n, column, self.curvature) + self.ridge
        if fabs(square - hessian[<size_t>k * k - 1]) <= MAX_DRIFT * square:
            return False
        cdef double* weighted = self.block_store.doubles(n)
        multiply(n, column, self.curvature, weighted)
        for j in range(k - 1):
            hessian[<size_t>j * k + k - 1] = dot(n, &self.working.z[self.columns[j], 0], weighted)
        hessian[<size_t>k * k - 1] = square
        return True

    cdef double* hessian_space(self) except NULL nogil:
        cdef size_t order = self.k * (1 if self.loss.diagonal else self.m)
        return self.hessian_store.doubles(2 * order * order)

    cdef int refit(self, double target, bint polish) except -1 nogil:
        return self.newton(target, polish, False, NULL)

    cdef int quick_refit(self, double target, const double* weights) except -1 nogil:
        if self.loss.quadratic:
            return self.newton(target, False, False, weights)
        cdef bint reuse = self.k * (1 if self.loss.diagonal else self.m) >= MIN_ORDER_TO_REUSE
        return self.newton(target, False, reuse, weights if reuse else NULL)

    cdef int newton(self, double target, bint polish, bint reuse, const double* weights) except -1 nogil:
        """`weights` are those of the Hessian at hand, or NULL if there is none to reuse."""
        cdef int order = self.k * (1 if self.loss.diagonal else self.m), iteration, state
        cdef size_t count = <size_t>self.k * self.m
        cdef double* hessian = self.hessian_space()
        cdef double* r = hessian + <size_t>order * order
        cdef double* step = self.step_store.doubles(3 * count)
        cdef double* last_good = step + 2 * count
        cdef double tolerance, taken, decrement = 0, previous = INFINITY
        cdef bint fresh, contracting, damped = False
        self.clip()
        self.evaluate()
        if not self.objective < INFINITY:  # a start that overflows tells Newton's method nothing
            memset(self.coef, 0, count * sizeof(double))
            self.evaluate()
        self.converged, self.polished, self.singular = self.k == 0, polish, False
        if weights:
            state = factor(order, hessian, r)
            self.singular = state == DAMPED
            if state == FAILED or (self.singular and self.loss.quadratic):
                weights = NULL
        for iteration in range(MAX_STEPS if self.k else 0):
            self.newton_steps = iteration + 1
            # 1. Find the step: with the old Hessian if that still does well, and otherwise with a fresh one.
            fresh = not (weights and (self.loss.quadratic or self.has_curvature_near(weights)))
            if not fresh and not self.loss.quadratic and self.renew_last_column(hessian):
                fresh, previous = factor(order, hessian, r) == FAILED, INFINITY
            if not fresh:
                decrement = self.step_within_bounds(hessian, r, step)
                fresh = not (self.loss.quadratic or decrement <= CONTRACTION * previous)
            if fresh:
                self.hessian_under(self.copy_curvature(self.curvature + self.n, damped), hessian)
                state = factor(order, hessian, r)
                if state == FAILED:
                    return 0
                self.singular = state == DAMPED
                if self.singular and self.loss.quadratic:  # from zero, the steps reach the fit of least norm
                    memset(self.coef, 0, count * sizeof(double))
                    self.evaluate()
                if self.loss.quadratic:
                    weights = self.curvature
                elif reuse:
                    weights = self.curvature + self.n
                decrement = self.step_within_bounds(hessian, r, step)
            # 2. Test for convergence.
            contracting, previous = decrement < DAMPED_CONTRACTION * previous, decrement
            tolerance = POLISH_TOLERANCE if polish else SEARCH_TOLERANCE if fresh and not damped else REUSE_TOLERANCE
            # The objective can fall by at most the whole decrement, as it does in an exponential tail.
            if self.objective - decrement > target and not self.has_dominant_row():
                return 0
            self.converged = decrement <= tolerance * self.objective + self.negligible
            if self.converged and decrement > POLISH_TOLERANCE * self.objective + self.negligible:
                self.converged = not self.has_dominant_row()
            # 3. Search along the step.
            memcpy(last_good, self.coef, count * sizeof(double))
            taken = self.take_step(step, decrement)
            damped = self.loss.damping > 0 and (taken < 0.5 or (damped and contracting))
            if not taken:
                memcpy(self.coef, last_good, count * sizeof(double))
                self.evaluate()
                self.converged = decrement <= SEARCH_TOLERANCE * self.objective + self.negligible
                return 0
            self.clip()
            if self.converged or (self.loss.quadratic and not polish and not self.singular):
                self.converged = True
                return 0
        return 0
