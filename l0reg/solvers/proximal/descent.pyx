"""Coordinate descent for the lasso, MCP and SCAD, as a proximal Newton method.

Each outer iteration replaces the loss by a quadratic model, minimises that with the penalty (`Quadratic`), and
damps the model until the true objective falls. The model covers the *held* terms: those that are not zero, or
have violated the KKT conditions since it was last built. Its Hessian is reused while that saves work.

After Friedman, Hastie and Tibshirani's glmnet, and Breheny and Huang, "Coordinate descent algorithms for
nonconvex penalized regression, with applications to biological feature selection".
"""

cimport cython
from libc.math cimport INFINITY, log, sqrt
from libc.string cimport memcpy, memmove, memset

from l0reg.kernels.blas cimport add_gram, dot, inner_products
from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.cholesky cimport factor, solve
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.ranking cimport sort_largest_first
from l0reg.kernels.rows cimport add_scaled, multiply
from l0reg.solvers.proximal.iterate cimport Iterate
from l0reg.solvers.proximal.penalties cimport Penalty, Term, free_column, term_at
from l0reg.solvers.proximal.quadratic cimport Block, Quadratic
from l0reg.solvers.state.operator cimport scale_term, squared_norm

# These three only keep a hopeless problem from running for ever.
cdef int MAX_MODELS = 500
cdef int MAX_DAMPINGS = 30
cdef int SWEEPS_PER_MODEL = 1000
# A loss may be flat in some direction, as the multinomial's is in the sum of its intercepts.
cdef double MIN_DAMPING = 1e-12
# A step on a fresh Hessian cuts the violation to about this share. A stale one wastes part of each step.
cdef double FRESH_PROGRESS = 0.003
# Building the Hessian costs about one step for every so many of its rows.
cdef double ROWS_PER_STEP = 10
# Terms are taken in a few at a time, because the first to enter often explain the others away.
cdef int MIN_ENTRANTS = 16
# Converging before a late term enters is wasted work. So whenever the violation has fallen to the first share,
# the terms whose gradient was last seen above the second share of their threshold are checked again.
cdef double RECHECK_PROGRESS = 0.05
cdef double NEAR_ENTRY = 0.75

cdef enum:
    DEPTH = 5  # of Anderson's history: the iteration seldom runs longer before its map changes


@cython.final
cdef class Anderson:
    """Anderson's acceleration of a fixed-point iteration x <- G(x).

    The next point is  sum w_i G(x_i),  where the weights sum to 1 and minimise  |sum w_i (G(x_i) - x_i)|.
    """

    cdef int length
    cdef int count  # the steps seen; set it to 0 when the map changes
    cdef Buffer store

    def __init__(self):
        self.store = Buffer()

    cdef const double* extrapolate(self, const double* x, const double* image, int length) except? NULL nogil:
        """Records the step from x to `image`. Returns the extrapolated point, or NULL if there is none yet."""
        cdef size_t n = length
        cdef double* images = self.store.doubles((2 * DEPTH + 1) * n)
        cdef double* steps = images + DEPTH * n
        cdef double* out = steps + DEPTH * n
        cdef double gram[DEPTH * DEPTH]
        cdef double root[DEPTH * DEPTH]
        cdef double weights[DEPTH]
        cdef double sizes[DEPTH]
        cdef double total = 0
        cdef int i, j, used
        memset(gram, 0, sizeof(gram))
        if length != self.length:
            self.length, self.count = length, 0
        memcpy(images + self.count % DEPTH * n, image, n * sizeof(double))
        add_scaled(length, image, -1, x, steps + self.count % DEPTH * n)
        self.count += 1
        used = min(self.count, <int>DEPTH)
        # The steps shrink fast, so each is normalised to keep their Gram matrix well conditioned.
        for i in range(used):
            sizes[i] = sqrt(dot(length, steps + i * n, steps + i * n))
            if not sizes[i] > 0:
                self.count = 0
                return NULL
            weights[i] = 1 / sizes[i]
            for j in range(i + 1):
                gram[j * used + i] = dot(length, steps + i * n, steps + j * n) / sizes[i] / sizes[j]
        if used < 2 or factor(used, gram, root):
            return NULL
        solve(used, root, weights, 1)
        for i in range(used):
            weights[i] /= sizes[i]
            total += weights[i]
        # Mixing differences leaves an entry that has not moved, such as one at a bound, exactly where it is.
        memcpy(out, image, n * sizeof(double))
        for i in range(used):
            for j in range(length):
                out[j] += weights[i] / total * (images[i * n + j] - image[j])
        return out


@cython.final
cdef class Descent(Iterate):
    """`newton` lets Newton steps on the support finish what the sweeps begin."""

    cdef Quadratic model
    cdef Anderson anderson
    cdef bint newton
    cdef int n_held, k  # the numbers of held terms and of their columns, which include the free ones
    cdef int k_built  # how many of those columns the Hessian covers
    cdef int* held
    cdef int* is_held
    cdef int* columns
    cdef int* labels
    cdef double* scores
    cdef double* root_curvature  # of the rows, when the Hessian was begun
    cdef double* start  # the model's x and gradient before a step, and its undamped diagonal
    cdef double* start_gradient
    cdef double* diagonal
    cdef double* last_solution
    cdef double damping, built_curvature  # the diagonal gains their product
    cdef double last_extra  # what the damping last added to the diagonal
    cdef double wasted_steps  # the progress lost, in steps, by reusing this Hessian
    cdef Buffer int_store, double_store, block_store, weighted_store, hessian_store, scratch_store

    def __init__(self, workspace, double ridge, double tolerance, bint newton):
        Iterate.__init__(self, workspace, ridge, tolerance)
        self.model, self.anderson, self.newton = Quadratic(), Anderson(), newton
        self.int_store, self.double_store, self.block_store = Buffer(), Buffer(), Buffer()
        self.weighted_store, self.hessian_store, self.scratch_store = Buffer(), Buffer(), Buffer()
        cdef size_t width = self.width, length = width * self.m
        self.held = self.int_store.ints(4 * width)
        self.is_held, self.columns = self.held + width, self.held + 2 * width
        self.labels = self.held + 3 * width
        self.start = self.double_store.doubles(6 * length + width + self.n)
        self.start_gradient, self.diagonal = self.start + length, self.start + 2 * length
        self.model.x, self.model.gradient = self.start + 3 * length, self.start + 4 * length
        self.scores = self.start + 5 * length
        self.root_curvature = self.scores + width
        self.last_solution = <double*>memset(self.root_curvature + self.n, 0, length * sizeof(double))
        self.model.blocks = <Block*>self.block_store.reserve(width * sizeof(Block))
        self.model.copies = self.m if self.loss.diagonal else 1
        self.model.exact = self.loss.quadratic
        self.hold_support()

    def load(self, coef):
        Iterate.load(self, coef)
        self.hold_support()

    def extrapolate_path(self, double step):
        """A warm start: b + step (b - the solution before b). A term that would change sign stops at zero."""
        cdef int t, c, j
        cdef size_t at
        cdef double along, now
        cdef double* last = self.last_solution
        with nogil:
            for t in range(-1, self.working.n_terms):  # -1 stands for the free columns
                along = 0
                for c in range(self.m):
                    for j in range(self.working.start[t] if t >= 0 else 0, self.working.start[t + 1]):
                        at = <size_t>c * self.width + j
                        now = self.coef[at]
                        self.coef[at], last[at] = now + step * (now - last[at]), now
                        along += now * self.coef[at]
                if t >= 0 and not along > 0:
                    scale_term(self.working, self.coef, self.m, t, 0)
            if step:
                self.evaluate()

    def solve(self, Penalty penalty, int max_iter, bint grow=True):
        """To stationarity, in at most `max_iter` sweeps. Unless `grow`, terms that are zero stay out."""
        cdef double worst, last = INFINITY, recheck_below = INFINITY
        cdef int n_nonzero = 0, iteration, j
        cdef bint fresh
        self.converged = self.saturated = False
        self.model.sweeps = self.n_iter = self.anderson.count = 0
        self.damping = 0
        with nogil:
            for j in range(self.n_held):
                n_nonzero += squared_norm(self.working, self.coef, self.m, self.held[j]) > 0
            if self.n_held > 2 * (MIN_ENTRANTS + n_nonzero):
                self.hold_support()
            for iteration in range(MAX_MODELS):
                # 1. Measure the held terms' violation, and drop a Hessian that has wasted more than it costs.
                if grow and (self.loss.quadratic or iteration == 0):
                    self.differentiate()
                for j in range(0 if self.differentiated else self.k):
                    self.differentiate_column(self.columns[j])
                worst = self.worst_violation(penalty, self.held, self.n_held)
                if not self.loss.quadratic and worst > self.tolerance:
                    if iteration:
                        self.wasted_steps += min(max(1 - log(worst / last) / log(FRESH_PROGRESS), 0), 2)
                    if (1 + self.wasted_steps) * ROWS_PER_STEP > self.model.order:
                        self.k_built = 0
                # 2. Take in other terms that violate the KKT conditions.
                if grow and (self.differentiated or worst <= max(self.tolerance, recheck_below)):
                    if worst <= self.tolerance:
                        self.differentiate()
                    self.differentiate_near(penalty)
                    worst = max(worst, self.hold_violators(penalty))
                    recheck_below = worst * RECHECK_PROGRESS if iteration else INFINITY
                self.converged = worst <= self.tolerance
                if self.converged or self.n_iter >= max_iter:
                    break
                # 3. Step to the minimum of the quadratic model.
                fresh, last = self.k_built == 0, worst
                if not self.step(penalty, worst, max_iter):
                    if fresh:  # rounding error hides any further gain
                        self.converged = worst <= 1e3 * self.tolerance
                        break
                    self.k_built = 0
                self.saturated = self.diverges(penalty)
                if self.saturated:
                    break

    cdef void hold_support(self) noexcept nogil:
        cdef int t
        self.n_held = self.k = self.k_built = self.model.n_blocks = 0
        memset(self.is_held, 0, self.width * sizeof(int))
        for t in range(self.working.n_free):
            self.add_block(t, 1, free_column(self.working, t))
        for t in range(self.working.n_terms):
            if squared_norm(self.working, self.coef, self.m, t) > 0:
                self.hold(t)

    cdef void hold(self, int term) noexcept nogil:
        cdef int first = self.working.start[term], width = self.working.start[term + 1] - first
        self.held[self.n_held], self.is_held[term] = term, True
        self.n_held += 1
        self.add_block(first, width, term_at(self.working, term))

    cdef void add_block(self, int first, int width, Term term) noexcept nogil:
        cdef Block* block = self.model.blocks + self.model.n_blocks
        cdef int j
        block.first, block.size, block.term = self.k * self.m, width * self.m, term
        block.scale = sqrt(self.working.mean_square[first])
        for j in range(width):
            self.columns[self.k + j] = first + j
        self.k += width
        self.model.n_blocks += 1

    cdef double hold_violators(self, Penalty penalty) noexcept nogil:
        """Holds the worst few, in descending order, to keep the model small. Returns the worst violation."""
        cdef int count = 0, most = MIN_ENTRANTS + self.n_held // 2, t
        for t in range(self.working.n_terms):
            if not self.is_held[t]:
                self.scores[count], self.labels[count] = self.violation(penalty, t), t
                count += self.scores[count] > self.tolerance
        sort_largest_first(self.scores, self.labels, count, most)
        for t in range(min(count, most)):
            self.hold(self.labels[t])
        return self.scores[0] if count else 0

    cdef void differentiate_near(self, Penalty penalty) noexcept nogil:
        """The terms, not held, that were near entering when their gradient was last found."""
        cdef int t, j
        cdef double near
        for t in range(0 if self.differentiated else self.working.n_terms):
            near = NEAR_ENTRY * penalty.l1_weight(term_at(self.working, t))
            if not self.is_held[t] and squared_norm(self.working, self.gradient, self.m, t) > near * near:
                for j in range(self.working.start[t], self.working.start[t + 1]):
                    self.differentiate_column(j)

    cdef void differentiate_column(self, int column) noexcept nogil:
        cdef int c
        cdef size_t at
        for c in range(self.m):
            at = <size_t>c * self.width + column
            self.gradient[at] = dot(self.n, &self.working.z[column, 0], self.eta_gradient + <size_t>c * self.n)
            if column >= self.working.n_free:
                self.gradient[at] += self.ridge * self.coef[at]

    cdef int build_hessian(self) except -1 nogil:
        """Z' diag(curvature) Z, extended for new columns. If the m predictors interact, it has m rows `per` column."""
        cdef int known = self.k_built if self.loss.diagonal else 0, per = self.m // self.model.copies, i, j
        cdef size_t n = self.n
        if self.k_built == self.k:
            return 0
        cdef double* weighted = self.weighted_store.doubles(self.k * n)
        if not known:
            self.wasted_steps = self.anderson.count = 0
            self.model.forget_factor()
            self.built_curvature = 1e-8 * self.null_curvature
            for i in range(self.n):
                self.built_curvature += self.curvature[i]
                self.root_curvature[i] = sqrt(self.curvature[i]) if self.loss.diagonal else 1
        for j in range(known, self.k):
            multiply(self.n, &self.working.z[self.columns[j], 0], self.root_curvature, weighted + j * n)
        self.model.order = self.k * per
        if known:
            self.extend_hessian(weighted, known)
        else:
            self.form_hessian(weighted, per)
        for i in range(known, self.model.order):
            self.diagonal[i] = self.model.hessian[<size_t>i * self.model.stride + i]
            if i >= self.working.n_free * per:
                self.diagonal[i] += self.ridge
        self.k_built = self.k
        return 0

    cdef int form_hessian(self, const double* weighted, int per) except -1 nogil:
        cdef size_t order = self.model.order, k = self.k, i, j, c, row
        cdef double* hessian = self.hessian_store.doubles(order * order)
        cdef double* by_predictor
        self.model.hessian, self.model.stride = hessian, order
        if self.loss.diagonal:
            add_gram(k, self.n, weighted, 0, hessian)
            for i in range(k):
                for j in range(i):
                    hessian[i * k + j] = hessian[j * k + i]
            return 0
        # The loss orders its Hessian by predictor, and the model needs each term's entries together.
        by_predictor = self.scratch_store.doubles(order * order)
        self.loss.hessian(self.eta, weighted, k, by_predictor)
        for i in range(order):
            row = (i % per * k + i // per) * order
            for j in range(k):
                for c in range(<size_t>per):
                    hessian[i * order + j * per + c] = by_predictor[row + c * k + j]
        return 0

    cdef int extend_hessian(self, const double* weighted, int known) except -1 nogil:
        cdef size_t k = self.k, old = self.model.stride, stride = old, i, j
        if k > stride:
            stride = min(k + k // 2, <size_t>self.width)
            self.model.hessian, self.model.stride = self.hessian_store.doubles(stride * stride), stride
            for i in range(known - 1, 0, -1):
                memmove(self.model.hessian + i * stride, self.model.hessian + i * old, known * sizeof(double))
        cdef double* hessian = self.model.hessian
        cdef const double* new = weighted + <size_t>known * self.n
        inner_products(k - known, k, self.n, new, weighted, hessian + known * stride, stride)
        for i in range(known, k):
            for j in range(i):
                hessian[j * stride + i] = hessian[i * stride + j]
        return 0

    cdef bint step(self, Penalty penalty, double worst, int max_iter) except -1 nogil:
        """Minimise the model, with more damping until the objective falls. Returns whether it did."""
        cdef int length = self.k * self.m, per = self.m // self.model.copies, i, _tries
        cdef double allowed = self.objective(penalty) * (1 + 1e-13) + self.negligible, predicted, extra, slope
        cdef double tolerance = max(self.tolerance / 4, 0 if self.model.exact else worst / 100)
        cdef bint fresh = self.k_built == 0
        self.build_hessian()
        for i in range(length):
            self.start[i], self.start_gradient[i] = self.coef[self.place(i)], self.gradient[self.place(i)]
        for _tries in range(MAX_DAMPINGS if fresh else 1):
            extra = 0 if self.model.exact else (self.damping + MIN_DAMPING) * self.built_curvature
            if extra != self.last_extra:
                self.last_extra = extra
                self.model.forget_factor()
            for i in range(self.model.order):
                self.model.hessian[<size_t>i * self.model.stride + i] = (
                    self.diagonal[i] + extra * self.working.mean_square[self.columns[i // per]]
                )
            memcpy(self.model.x, self.start, length * sizeof(double))
            memcpy(self.model.gradient, self.start_gradient, length * sizeof(double))
            self.model.minimise(penalty, tolerance, min(max_iter, self.n_iter + SWEEPS_PER_MODEL), self.newton)
            self.n_iter = self.model.sweeps
            predicted = self.model.penalty_at(penalty, self.model.x) - self.model.penalty_at(penalty, self.start)
            for i in range(length):
                slope = (self.model.gradient[i] + self.start_gradient[i]) / 2
                predicted += slope * (self.model.x[i] - self.start[i])
            self.move_to(self.accelerated_minimum() if self.newton and not self.model.exact else self.model.x)
            if self.model.exact or self.objective(penalty) <= allowed + predicted / 10:
                self.damping = self.damping / 10 if self.damping > 1e-6 else 0
                return True
            if fresh:
                self.damping = max(10 * self.damping, 1e-3)
            check_interrupt(&self.due)
        self.move_to(self.start)
        return False

    cdef const double* accelerated_minimum(self) except NULL nogil:
        """The model's minimum, corrected for a stale Hessian unless that would cross a kink or a bound."""
        cdef const double* x = self.model.x
        cdef const double* mixed
        cdef double new, old
        cdef Block block
        if self.damping:
            self.anderson.count = 0
            return x
        mixed = self.anderson.extrapolate(self.start, x, self.k * self.m)
        for block in self.model.blocks[:self.model.n_blocks if mixed != NULL else 0]:
            new, old = mixed[block.first], x[block.first]
            if new != old and not (new * old > 0 and block.term.low < min(new, old) <= max(new, old) < block.term.high):
                self.anderson.count = 0
                return x
        return mixed if mixed != NULL else x

    cdef inline size_t place(self, int entry) noexcept nogil:
        """Where an entry of the model's x stands in `coef`."""
        return <size_t>(entry % self.m) * self.width + self.columns[entry // self.m]

    cdef int move_to(self, const double* x) except -1 nogil:
        cdef int i
        for i in range(self.k * self.m):
            self.coef[self.place(i)] = x[i]
        return self.evaluate()
