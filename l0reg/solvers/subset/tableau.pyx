"""The sweep operator on the Hessian of a working set (Goodnight, "A tutorial on the SWEEP operator").

Let Z be the working set's columns, D the rows' curvature, G = Z'DZ + ridge I the Hessian, and A the model's columns.
Sweeping G on A gives the tableau, from which every move is scored:

    H = G_AA^-1            the inverse of the model's Hessian
    U = H G_A.             the slopes of every column's regression on the model's columns
    S = G - G_.A U         the Schur complement, of which only the diagonal h and the wide terms' blocks are stored

With them go the model's coefficients b and the negative gradient g. For least squares, one sweep adds or removes a
column and updates all of these in O(k width). Any other loss builds the tableau again after a move.
"""

cimport cython
from libc.math cimport INFINITY, NAN, log
from libc.string cimport memcpy, memmove, memset

from l0reg.kernels.blas cimport dot
from l0reg.kernels.cholesky cimport factor, forward, invert_root, log_determinant, multiply_rows, times_transpose
from l0reg.kernels.rows cimport add_columns, add_scaled, scale, weighted_gram, weighted_squares
from l0reg.kernels.simd cimport unaliased, vectorised

# A pivot that is this share of its column's curvature counts twice in `error_growth`, and a smaller one counts more.
cdef double SMALL_PIVOT = 1e-5
# Linearly dependent columns get this share of their curvature added, so that they can be swept.
cdef double DAMPING = 1e-8
# A coefficient at its bound gets this many times its curvature added, so that no move shifts it.
cdef double BOUND_PENALTY = 1e6


cdef vectorised add_squares(int count, double times, const double* x, unaliased out) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(count):
        out[j] += times * x[j] * x[j]


cdef vectorised subtract_outer(int k, int width, const double* x, const double* y, unaliased rows) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(k):
        for j in range(width):
            rows[i * width + j] -= x[i] * y[j]


cdef void eliminate(int k, const double* inverse_root, double* rows, int width, double* h) noexcept nogil:
    """Overwrites `rows`, which is G_A., with U; and `h`, which is the diagonal of G, with that of S."""
    cdef int i
    multiply_rows(k, inverse_root, rows, width, True)
    for i in range(k):
        add_squares(width, -1, rows + <size_t>i * width, h)
    multiply_rows(k, inverse_root, rows, width, False)


cdef double inverse_form(int w, int m, const double* a, double* root, double* x) noexcept nogil:
    """x' a^-1 x, summed over the m rows of x; or NaN. Writes a's Cholesky factor R to `root`, and R'^-1 x to x."""
    cdef int c
    if factor(w, a, root) == 2:
        return NAN
    for c in range(m):
        forward(w, root, x + c * w)
    return short_dot(m * w, x, x)


@cython.final
cdef class HessianCache:
    """Parts of Z'DZ, with the D of some recent model. They take a pass over the rows, so tableaus share them."""

    def __init__(self, Active model):
        self.weight_store, self.diagonal_store = Buffer(), Buffer()
        self.start_store, self.block_store = Buffer(), Buffer()
        self.gram = model.working.gram if model.loss.quadratic else GramRows()

    cdef int update(self, Active model, bint exactly) except -1 nogil:
        """Covers any new terms. Takes the model's own D if `exactly`, or if the stored one is no longer near it."""
        cdef int n = model.n, width = model.working.n_columns, t, first, w
        cdef double* block
        if model.loss.quadratic:
            self.diagonal = &model.working.mean_square[0]
        else:
            if exactly or not (self.weights and model.has_curvature_near(self.weights)):
                self.weights = model.copy_curvature(self.weight_store.doubles(n), True)
                self.n_terms = self.n_block_values = 0
                self.gram.forget()
            first = model.working.start[self.n_terms] if self.n_terms else 0
            self.diagonal = self.diagonal_store.doubles(width)
            weighted_squares(n, width - first, &model.working.z[first, 0], self.weights, self.diagonal + first)
            self.gram.work += <double>n * (width - first)
        self.block_start = <size_t*>self.start_store.reserve((model.working.n_terms + 1) * sizeof(size_t))
        for t in range(self.n_terms, model.working.n_terms):
            self.block_start[t] = self.n_block_values
            first, w = model.working.start[t], term_width(model.working, t)
            if w == 1:
                continue
            self.n_block_values += <size_t>w * w
            if self.weights:
                block = self.block_store.doubles(self.n_block_values) + self.block_start[t]
                weighted_gram(
                    n, &model.working.z[first, 0], NULL, w, self.weights, model.block_store, block, &model.due
                )
                self.gram.work += <double>n * w * w / 4
        self.n_terms = model.working.n_terms
        return 0


@cython.final
cdef class Tableau:
    def __init__(self, Active model, HessianCache hessian=None):
        self.model, self.working, self.m = model, model.working, model.m
        self.inverse_store, self.root_store, self.slope_store = Buffer(), Buffer(), Buffer()
        self.column_store, self.block_store, self.scratch = Buffer(), Buffer(), Buffer()
        self.hessian = hessian or HessianCache(model)

    cdef int build(self, bint exactly) except -1 nogil:
        """From the rows of an evaluated model. Least squares without bounds also moves the model to its optimum."""
        cdef int k = self.model.k, m = self.m, width = self.working.n_columns, free = self.working.n_free
        cdef int i, j, c, t, w
        cdef const int* columns = self.model.columns
        cdef double* coef = self.model.coef
        cdef double* row
        cdef double ridge = self.model.ridge, step
        self.k, self.width, self.error_growth = k, width, 0
        self.inverse = self.inverse_store.doubles(<size_t>k * k)
        self.inverse_root = self.root_store.doubles(<size_t>k * (k + 1))
        self.bound_penalty = self.inverse_root + <size_t>k * k
        self.slopes = self.slope_store.doubles(<size_t>k * width)
        cdef double* h = self.column_store.doubles(<size_t>(2 + m) * width)
        cdef double* g = h + 2 * width
        self.residual_curvature, self.pivot_tolerance, self.negative_gradient = h, h + width, g

        # 1. Before any sweep, h is the diagonal of G, `slopes` is G_A. and `inverse` is G_AA.
        self.hessian.update(self.model, exactly)
        for j in range(width):
            self.pivot_tolerance[j] = pivot_tolerance_for(self.hessian.diagonal[j])
            h[j] = self.hessian.diagonal[j] + ridge
        self.working.crossprod(self.model.gradient, m, g)
        scale(m * width, -1, g)
        self.need_rows(columns, k)
        for i in range(k):
            row = self.slopes + <size_t>i * width
            memcpy(row, self.hessian_row(columns[i]), width * sizeof(double))
            self.bound_penalty[i] = BOUND_PENALTY * h[columns[i]] if self.model.at_bound(i) else 0
            row[columns[i]] += self.bound_penalty[i] + (ridge if i >= free else 0)
            for j in range(i, k):
                self.inverse[<size_t>i * k + j] = row[columns[j]]
        for i in range(free, k):
            for c in range(m):
                g[c * width + columns[i]] -= ridge * coef[i * m + c]

        # 2. One Cholesky factorisation sweeps all of the model's columns.
        self.singular = factor(k, self.inverse, self.inverse_root) != 0
        if self.singular:
            for i in range(free, k):
                self.inverse[<size_t>i * (k + 1)] += DAMPING * self.hessian.diagonal[columns[i]]
                self.slopes[<size_t>i * width + columns[i]] += DAMPING * self.hessian.diagonal[columns[i]]
            factor(k, self.inverse, self.inverse_root)
        self.log_determinant = log_determinant(k, self.inverse_root)
        invert_root(k, self.inverse_root)
        times_transpose(k, <double*>memcpy(self.inverse, self.inverse_root, <size_t>k * k * sizeof(double)))
        eliminate(k, self.inverse_root, self.slopes, width, h)

        # 3. g becomes g - U'g_A, its value after a Newton step. Otherwise, what is left of the model's own gradient
        # would look like a gain in any column that depends on the model's.
        cdef double* gradient = self.scratch.doubles(k)
        if not self.working.bounded:
            for c in range(m):
                for i in range(k):
                    gradient[i] = -g[c * width + columns[i]]
                add_columns(width, self.slopes, NULL, k, gradient, 1, g + c * width)
                if self.model.loss.quadratic:
                    for i in range(k):
                        step = dot(k, self.inverse + <size_t>i * k, gradient)
                        coef[i * m + c] -= step
                        self.model.objective -= step * gradient[i] / 2

        # 4. The wide terms' blocks of S.
        if self.working.all_single:
            return 0
        self.blocks = self.block_store.doubles(self.hessian.n_block_values)
        for t in range(self.working.n_terms):
            if (w := term_width(self.working, t)) > 1:
                self.write_block(t, self.schur_block(t), w)
        for i in range(k):
            self.add_to_blocks(-1, self.hessian_row(columns[i]), self.slopes + <size_t>i * width, -1)
        for i in range(self.model.size):
            if (w := self.model.width(i)) > 1:
                memset(self.schur_block(self.model.terms[i]), 0, <size_t>w * w * sizeof(double))
        return 0

    cdef int need_rows(self, const int* columns, int count) except -1 nogil:
        """Makes `hessian_row` valid for these columns, and may forget others."""
        if not self.hessian.weights:
            return self.working.need_gram(columns, count)
        return self.hessian.gram.need(
            &self.working.z[0, 0], self.working.n, self.working.n_columns, self.hessian.weights, columns, count
        )

    cdef const double* hessian_row(self, int column) noexcept nogil:
        """A row of Z'DZ, without the ridge."""
        return self.hessian.gram.row(column) if self.hessian.weights else self.working.gram_row(column)

    cdef void write_block(self, int term, double* out, int stride) noexcept nogil:
        """The upper triangle of a term's block of G."""
        cdef int first = self.working.start[term], w = term_width(self.working, term), a, b
        cdef const double* row = NULL  # for least squares a term's columns are orthonormal, unless `whole_gram`
        for a in range(w):
            if self.hessian.weights:
                row = <double*>self.hessian.block_store.data + self.hessian.block_start[term] + <size_t>a * w
            elif self.working.whole_gram:
                row = self.working.gram_row(first + a) + first
            out[<size_t>a * stride + a] = self.hessian.diagonal[first + a] + self.model.ridge
            for b in range(a + 1, w):
                out[<size_t>a * stride + b] = row[b] if row else 0

    cdef bint write_hessian(self, Active other, int entering) except -1 nogil:
        """Copies G to the `hessian_space` of a model that has some of this one's terms and then `entering` (or -1).

        Returns False if the loss's Hessian is not of the form Z'DZ.
        """
        cdef int k = other.k, kept = k, i, j
        cdef double* out = other.hessian_space()
        cdef const double* row
        if not self.model.loss.diagonal:
            return False
        if entering >= 0:
            kept -= term_width(self.working, entering)
            self.write_block(entering, out + <size_t>kept * (k + 1), k)
        self.need_rows(other.columns, kept)
        for i in range(kept):
            row = self.hessian_row(other.columns[i])
            for j in range(i, k):
                out[<size_t>i * k + j] = row[other.columns[j]]
            out[<size_t>i * k + i] += other.ridge if i >= self.working.n_free else 0
        return True

    cdef double* schur_block(self, int term) noexcept nogil:
        if term_width(self.working, term) == 1:
            return self.residual_curvature + self.working.start[term]
        return self.blocks + self.hessian.block_start[term]

    cdef void schur_row(self, int column, double* out) noexcept nogil:
        """Writes a row of S, after `need_rows` for its column. `out` must have room for k more values."""
        cdef double* multipliers = out + self.width
        cdef int i
        memcpy(out, self.hessian_row(column), self.width * sizeof(double))
        out[column] += self.model.ridge
        for i in range(self.k):
            multipliers[i] = -out[self.model.columns[i]]
        add_columns(self.width, self.slopes, NULL, self.k, multipliers, 1, out)

    cdef void add_to_blocks(self, double times, const double* x, const double* y, int swept) noexcept nogil:
        """S += times x y' in the blocks. Those of the model's terms stay zero, except that of the `swept` column."""
        cdef int t, first, w, a, b
        cdef double* block
        cdef double multiplier
        if self.working.all_single:
            return
        for t in range(self.working.n_terms):
            first, w = self.working.start[t], term_width(self.working, t)
            if w > 1 and (first <= swept < first + w or self.model.place_of(t) < 0):
                block = self.blocks + self.hessian.block_start[t]
                for a in range(w):
                    multiplier = times * x[first + a]
                    for b in range(a, w):
                        block[a * w + b] += multiplier * y[first + b]

    cdef double column_removal_cost(self, int position) noexcept nogil:
        """b_i^2 / H_ii, which is twice the rise in the objective if the model's column at this position leaves."""
        cdef const double* b = self.model.coef + position * self.m
        cdef double curvature = 1 / self.inverse[<size_t>position * (self.k + 1)]
        if not self.model.at_bound(position):
            return short_dot(self.m, b, b) * curvature
        # At a bound the gradient is not zero, and the bound's penalty is no part of the objective.
        curvature -= self.bound_penalty[position]
        return b[0] * (b[0] * curvature + 2 * self.negative_gradient[self.model.columns[position]])

    cdef double removal_cost(self, int i) except? -1 nogil:
        """b_i' H_ii^-1 b_i, the same for the model's i-th term.

        For a wide term, `leaving_root` is left holding the Cholesky factor R of H_ii, and then R'^-1 b_i (m x w).
        """
        cdef int first = self.model.first_column(i), w = self.model.width(i), m = self.m, a, c
        if w == 1:
            return self.column_removal_cost(first)
        self.leaving_root = self.scratch.doubles(<size_t>w * (2 * w + m))
        cdef double* b = self.leaving_root + <size_t>w * w
        cdef double* block = b + m * w
        for a in range(w):
            memcpy(block + a * w, self.inverse + <size_t>(first + a) * self.k + first, w * sizeof(double))
            for c in range(m):
                b[c * w + a] = self.model.coef[(first + a) * m + c]
        return inverse_form(w, m, block, self.leaving_root, b)

    # The rest is for least squares. It updates the model's coefficients and objective, but does not `evaluate` it.

    cdef int add_term(self, int term) except -1 nogil:
        cdef int first = self.working.start[term], w = term_width(self.working, term), a
        cdef double* root = self.scratch.doubles(<size_t>w * w)
        cdef bint dependent = self.residual_curvature[first] <= self.pivot_tolerance[first]
        if w > 1:
            dependent = factor(w, self.schur_block(term), root) != 0
            for a in range(w):
                dependent |= root[a * (w + 1)] ** 2 <= self.pivot_tolerance[first + a]
        self.singular |= dependent
        self.model.add(term)
        self.need_rows(self.model.columns + self.k, w)
        # The whole term is damped, so that its coefficients do not depend on the order of its columns.
        for a in range(first, first + w):
            self.sweep(a, DAMPING * self.hessian.diagonal[a] if dependent else 0)
        return 0

    cdef int remove_term(self, int i) except -1 nogil:
        cdef int first = self.model.first_column(i), w = self.model.width(i), done
        for done in range(w):
            self.reverse_sweep(first + w - 1 - done, done)
        self.model.remove(i)
        return 0

    cdef int sweep(self, int column, double damping) except -1 nogil:
        """Adds the column j. With s its row of S and u its column of U, the pivot is s_j, and

            S -= s s' / s_j     U -= u s' / s_j     H += u u' / s_j     b_j = g_j / s_j     b -= u b_j     g -= s b_j
        """
        cdef int k = self.k, m = self.m, width = self.width, i, c
        cdef double* u = self.scratch.doubles(k)
        cdef double* coef = self.model.coef
        cdef double* g
        cdef double* row
        cdef double step
        self.slopes = self.slope_store.doubles(<size_t>(k + 1) * width + k)
        cdef double* s = self.slopes + <size_t>k * width  # once scaled, it is the new row of U
        self.schur_row(column, s)
        s[column] = max(s[column], self.pivot_tolerance[column]) + damping
        cdef double reciprocal = 1 / s[column]
        self.log_determinant += log(s[column])
        for i in range(k):
            u[i] = self.slopes[<size_t>i * width + column]
        add_squares(width, -reciprocal, s, self.residual_curvature)
        self.residual_curvature[column] = 0
        self.add_to_blocks(-reciprocal, s, s, column)
        for c in range(m):
            g = self.negative_gradient + c * width
            step = g[column] * reciprocal
            self.model.objective -= step * g[column] / 2
            add_scaled(width, g, -step, s, g)
            for i in range(k):
                coef[i * m + c] -= u[i] * step
            coef[k * m + c] = step
        scale(width, reciprocal, s)
        subtract_outer(k, width, u, s, self.slopes)
        cdef double* inverse = self.inverse_store.doubles(<size_t>(k + 1) * (k + 1))
        for i in range(k - 1, -1, -1):  # backwards, since each row of H moves along to make room for a new entry
            step, row = u[i] * reciprocal, inverse + <size_t>i * (k + 1)
            memmove(row, inverse + <size_t>i * k, k * sizeof(double))
            add_scaled(k, row, step, u, row)
            inverse[<size_t>i * (k + 1) + k] = inverse[<size_t>k * (k + 1) + i] = -step
        inverse[<size_t>k * (k + 1) + k] = reciprocal
        self.inverse, self.k = inverse, k + 1
        self.error_growth += 1 if damping else 1 + SMALL_PIVOT * self.hessian.diagonal[column] * reciprocal
        return 0

    cdef int reverse_sweep(self, int position, int skipped) except -1 nogil:
        """Removes the model's column i. With u its row of U and v its row of H, the pivot is v_i, and

            S += u u' / v_i     U -= v u' / v_i     H -= v v' / v_i     b -= v b_i / v_i     g += u b_i / v_i

        The model still holds coefficients for the `skipped` columns after this one, which have left the tableau.
        """
        cdef int k = self.k, m = self.m, width = self.width, i, c, to
        cdef double* u = self.scratch.doubles(<size_t>width + k)
        cdef double* v = u + width
        cdef double* coef = self.model.coef
        cdef double* old
        cdef double* new
        memcpy(u, self.slopes + <size_t>position * width, width * sizeof(double))
        memcpy(v, self.inverse + <size_t>position * k, k * sizeof(double))
        cdef double reciprocal = 1 / v[position], step
        self.log_determinant -= log(reciprocal)
        add_squares(width, reciprocal, u, self.residual_curvature)
        self.add_to_blocks(reciprocal, u, u, self.model.columns[position])
        for c in range(m):
            step = coef[position * m + c] * reciprocal
            self.model.objective += step * coef[position * m + c] / 2
            add_scaled(width, self.negative_gradient + c * width, step, u, self.negative_gradient + c * width)
            for i in range(k):
                coef[(i + skipped * (i > position)) * m + c] -= v[i] * step
        for i in range(k):
            if i != position:
                to, step = i - (i > position), -v[i] * reciprocal
                add_scaled(width, self.slopes + <size_t>i * width, step, u, self.slopes + <size_t>to * width)
                old, new = self.inverse + <size_t>i * k, self.inverse + <size_t>to * (k - 1)
                add_scaled(k, old, step, v, old)
                memmove(new, old, position * sizeof(double))
                memmove(new + position, old + position + 1, (k - 1 - position) * sizeof(double))
        self.k -= 1
        self.error_growth += 1
        return 0


def each_left_out(Active model, Active reduced):
    """Makes `reduced` the refit of a fitted `model` without each of its terms in turn, and yields it."""
    cdef Tableau tableau = Tableau(model)
    cdef const double* weights = model.curvature
    cdef int i
    tableau.hessian.update(model, True)
    for i in range(model.size):
        with nogil:
            reduced.copy_from(model)
            reduced.remove(i)
            reduced.quick_refit(INFINITY, weights if tableau.write_hessian(reduced, -1) else NULL)
        yield reduced
