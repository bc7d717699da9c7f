"""The state from which every move is scored: the Hessian of a working set, swept on a model's columns.

With D the rows' curvature, Z_A the model's columns and H the inverse of Z_A' D Z_A, each column z_j has the
slopes u_j = H Z_A' D z_j, the residual curvature h_j = z_j' D z_j - z_j' D Z_A u_j, and the negative gradient g_j.
For least squares a column enters or leaves by one pivot (Goodnight, "A tutorial on the SWEEP operator").
"""

cimport cython
from libc.math cimport INFINITY, log
from libc.string cimport memcpy, memmove, memset

from l0reg.kernels.blas cimport dot
from l0reg.kernels.cholesky cimport factor, invert_root, log_determinant, multiply_rows, times_transpose
from l0reg.kernels.rows cimport add_columns, add_scaled, scale, weighted_gram, weighted_squares
from l0reg.kernels.simd cimport unaliased, vectorised

# A pivot on this share of a column's curvature counts as two in `wear`, and a smaller one as more.
cdef double SMALL_PIVOT = 1e-5
# Dependent columns get this share of their curvature added, so that they can be pivoted on.
cdef double DAMPING = 1e-8
# A coefficient at its bound gets this many times its curvature, so that no move shifts it.
cdef double STIFFNESS = 1e6


cdef vectorised add_squares(int count, double times, const double* x, unaliased out) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(count):
        out[j] += times * x[j] * x[j]


cdef vectorised subtract_outer(int k, int width, const double* x, const double* y, unaliased rows) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(k):
        for j in range(width):
            rows[i * width + j] -= x[i] * y[j]


cdef void eliminate(int k, const double* root, double* rows, int width, double* residual_curvature) noexcept nogil:
    cdef int i
    multiply_rows(k, root, rows, width, True)
    for i in range(k):
        add_squares(width, -1, rows + <size_t>i * width, residual_curvature)
    multiply_rows(k, root, rows, width, False)


@cython.final
cdef class Products:
    """They outlast a tableau, since they take a pass over the rows."""

    def __init__(self, Active model):
        self.weight_store, self.square_store, self.block_store = Buffer(), Buffer(), Buffer()
        self.gram = model.working.gram if model.loss.quadratic else GramRows()

    cdef int update(self, Active model, bint exactly) except -1 nogil:
        cdef int n = model.n, width = model.working.n_columns, t, first, span
        if model.loss.quadratic:
            self.squares = &model.working.mean_square[0]
        else:
            if exactly or not (self.weights and model.has_curvature_near(self.weights)):
                self.weights = model.copy_curvature(self.weight_store.doubles(n), True)
                self.n_terms = self.block_values = 0
                self.gram.forget()
            first = model.working.start[self.n_terms] if self.n_terms else 0
            self.squares = self.square_store.doubles(width)
            weighted_squares(n, width - first, &model.working.z[first, 0], self.weights, self.squares + first)
            self.gram.work += <double>n * (width - first)
        for t in range(self.n_terms, 0 if model.working.all_single else model.working.n_terms):
            first, span = model.working.start[t], model.working.start[t + 1] - model.working.start[t]
            if span > 1 and self.weights:
                weighted_gram(
                    n, &model.working.z[first, 0], NULL, span, self.weights, model.block_store,
                    self.block_store.doubles(self.block_values + <size_t>span * span) + self.block_values, &model.due,
                )
                self.gram.work += <double>n * span * span / 4
            self.block_values += <size_t>span * span if span > 1 else 0
        self.n_terms = model.working.n_terms
        return 0

    cdef int need_rows(self, WorkingSet working, const int* columns, int count) except -1 nogil:
        if not self.weights:
            return working.need_gram(columns, count)
        return self.gram.need(&working.z[0, 0], working.n, working.n_columns, self.weights, columns, count)

    cdef const double* row(self, WorkingSet working, int column) noexcept nogil:
        return self.gram.row(column) if self.weights else working.gram_row(column)

    cdef void write_block(self, Active model, int term, size_t at, double* out, int stride) noexcept nogil:
        """With the ridge. For least squares a term's columns are orthonormal, unless the working set says not."""
        cdef int first = model.working.start[term], span = model.working.start[term + 1] - first, a, b
        cdef const double* row = NULL
        for a in range(span):
            if self.weights:
                row = <double*>self.block_store.data + at + <size_t>a * span
            elif model.working.whole_gram:
                row = model.working.gram_row(first + a) + first
            out[<size_t>a * stride + a] = self.squares[first + a] + model.ridge
            for b in range(a + 1, span):
                out[<size_t>a * stride + b] = row[b] if row else 0


@cython.final
cdef class Tableau:
    def __init__(self, Active model, Products products=None):
        self.model, self.working, self.m = model, model.working, model.m
        self.inverse_store, self.root_store, self.slope_store = Buffer(), Buffer(), Buffer()
        self.column_store, self.block_store, self.scratch = Buffer(), Buffer(), Buffer()
        self.products = products or Products(model)

    cdef int build(self, bint exactly) except -1 nogil:
        cdef int k = self.model.k, m = self.m, width = self.working.n_columns, free = self.working.n_free
        cdef int i, j, c, t, span
        cdef const int* columns = self.model.columns
        cdef double ridge = self.model.ridge, step
        self.products.update(self.model, exactly)
        cdef const double* squares = self.products.squares
        self.k, self.width, self.wear = k, width, 0
        self.inverse = self.inverse_store.doubles(<size_t>k * k)
        self.root = self.root_store.doubles(<size_t>k * (k + 1))
        self.slopes, self.stiffness = self.slope_store.doubles(<size_t>k * width), self.root + <size_t>k * k
        cdef double* h = self.column_store.doubles(<size_t>(2 + m) * width)
        cdef double* g = h + 2 * width
        self.residual_curvature, self.pivot_tolerance, self.negative_gradient = h, h + width, g
        for j in range(width):
            self.pivot_tolerance[j] = tolerance_for(squares[j])
            h[j] = squares[j] + ridge
        self.working.crossprod(self.model.gradient, m, g)
        scale(m * width, -1, g)
        self.products.need_rows(self.working, columns, k)
        cdef double* row
        cdef double* coef = self.model.coef
        for i in range(k):
            row = self.slopes + <size_t>i * width
            memcpy(row, self.products.row(self.working, columns[i]), width * sizeof(double))
            self.stiffness[i] = STIFFNESS * h[columns[i]] if self.model.at_bound(i) else 0
            row[columns[i]] += self.stiffness[i] + (ridge if i >= free else 0)
            for j in range(i, k):
                self.inverse[<size_t>i * k + j] = row[columns[j]]
            for c in range(m if i >= free else 0):
                g[c * width + columns[i]] -= ridge * self.model.coef[i * m + c]
        self.singular = factor(k, self.inverse, self.root) != 0
        if self.singular:
            for i in range(free, k):
                self.inverse[<size_t>i * (k + 1)] += DAMPING * squares[columns[i]]
                self.slopes[<size_t>i * width + columns[i]] += DAMPING * squares[columns[i]]
            factor(k, self.inverse, self.root)
        self.log_determinant = log_determinant(k, self.root)
        invert_root(k, self.root)
        times_transpose(k, <double*>memcpy(self.inverse, self.root, <size_t>k * k * sizeof(double)))
        eliminate(k, self.root, self.slopes, width, h)
        # What is left of the model's own gradient would pass for a gain in any column that depends on it.
        cdef double* own = self.scratch.doubles(k)
        for c in range(0 if self.working.bounded else m):
            for i in range(k):
                own[i] = -g[c * width + columns[i]]
            add_columns(width, self.slopes, NULL, k, own, 1, g + c * width)
            for i in range(k if self.model.loss.quadratic else 0):
                step = dot(k, self.inverse + <size_t>i * k, own)
                coef[i * m + c] -= step
                self.model.objective -= step * own[i] / 2
        if self.working.all_single:
            return 0
        self.blocks = self.block_store.doubles(self.products.block_values)
        cdef size_t at = 0
        for t in range(self.working.n_terms):
            if (span := self.working.start[t + 1] - self.working.start[t]) > 1:
                self.products.write_block(self.model, t, at, self.blocks + at, span)
                at += <size_t>span * span
        for i in range(k):
            self.add_to_blocks(-1, self.products.row(self.working, columns[i]), self.slopes + <size_t>i * width, -1)
        for i in range(self.model.size):
            if (span := self.model.width(i)) > 1:
                memset(self.blocks + self.block_of(self.model.terms[i]), 0, <size_t>span * span * sizeof(double))
        return 0

    cdef size_t block_of(self, int term) noexcept nogil:
        cdef size_t at = 0, span
        cdef int t
        for t in range(0 if self.working.all_single else term):
            span = self.working.start[t + 1] - self.working.start[t]
            at += span * span if span > 1 else 0
        return at

    cdef void add_to_blocks(self, double times, const double* x, const double* y, int moving) noexcept nogil:
        cdef int t, first, span, a, b
        cdef double* row = self.blocks
        cdef double along
        for t in range(0 if self.working.all_single else self.working.n_terms):
            first, span = self.working.start[t], self.working.start[t + 1] - self.working.start[t]
            if span == 1:
                continue
            for a in range(span if first <= moving < first + span or self.model.place_of(t) < 0 else 0):
                along = times * x[first + a]
                for b in range(a, span):
                    row[a * span + b] += along * y[first + b]
            row += <size_t>span * span

    cdef bint write_hessian(self, Active other, int entering) except -1 nogil:
        cdef int k = other.k, old = k, i, j
        cdef double* out = other.hessian_space()
        cdef const double* row
        if not self.model.loss.diagonal:
            return False
        if entering >= 0:
            old -= self.working.start[entering + 1] - self.working.start[entering]
            self.products.write_block(self.model, entering, self.block_of(entering), out + <size_t>old * (k + 1), k)
        self.products.need_rows(self.working, other.columns, old)
        for i in range(old):
            row = self.products.row(self.working, other.columns[i])
            for j in range(i, k):
                out[<size_t>i * k + j] = row[other.columns[j]]
            out[<size_t>i * k + i] += other.ridge if i >= self.working.n_free else 0
        return True

    cdef void residual_row(self, int column, double* out) noexcept nogil:
        """`out` has room for k more values."""
        cdef double* products = out + self.width
        cdef int i
        memcpy(out, self.products.row(self.working, column), self.width * sizeof(double))
        out[column] += self.model.ridge
        for i in range(self.k):
            products[i] = -out[self.model.columns[i]]
        add_columns(self.width, self.slopes, NULL, self.k, products, 1, out)

    cdef double removal_cost(self, int column) noexcept nogil:
        cdef const double* coef = self.model.coef + column * self.m
        cdef double curvature = 1 / self.inverse[<size_t>column * (self.k + 1)]
        if not self.model.at_bound(column):
            return (coef[0] * coef[0] if self.m == 1 else dot(self.m, coef, coef)) * curvature
        # At a bound the gradient is not zero, and the stiffness is no part of the objective.
        curvature -= self.stiffness[column]
        return coef[0] * (coef[0] * curvature + 2 * self.negative_gradient[self.model.columns[column]])

    cdef int pivot_in(self, int term) except -1 nogil:
        cdef int first = self.working.start[term], span = self.working.start[term + 1] - first, a
        cdef double* r = self.scratch.doubles(<size_t>span * span)
        cdef bint dependent = span > 1 and factor(span, self.blocks + self.block_of(term), r) != 0
        for a in range(span):
            dependent |= (r[a * (span + 1)] ** 2 if span > 1 else self.residual_curvature[first]) <= (
                self.pivot_tolerance[first + a]
            )
        self.singular |= dependent
        self.model.add(term)
        self.products.need_rows(self.working, self.model.columns + self.k, span)
        # The whole term is damped, so that its coefficients do not depend on the order of its columns.
        for a in range(first, first + span):
            self.take_column(a, DAMPING * self.products.squares[a] if dependent else 0)
        return 0

    cdef int pivot_out(self, int i) except -1 nogil:
        cdef int first = self.model.first_column(i), span = self.model.width(i), done
        for done in range(span):
            self.release_column(first + span - 1 - done, done)
        self.model.remove(i)
        return 0

    cdef int take_column(self, int column, double damping) except -1 nogil:
        cdef int k = self.k, m = self.m, width = self.width, i, c
        cdef double* own = self.scratch.doubles(k)
        cdef double* coef = self.model.coef
        cdef double* g
        cdef double step
        self.slopes = self.slope_store.doubles(<size_t>(k + 1) * width + k)
        cdef double* row = self.slopes + <size_t>k * width
        self.residual_row(column, row)
        row[column] = max(row[column], self.pivot_tolerance[column]) + damping
        cdef double reciprocal = 1 / row[column]
        self.log_determinant += log(row[column])
        for i in range(k):
            own[i] = self.slopes[<size_t>i * width + column]
        add_squares(width, -reciprocal, row, self.residual_curvature)
        self.residual_curvature[column] = 0
        self.add_to_blocks(-reciprocal, row, row, column)
        for c in range(m):
            g = self.negative_gradient + c * width
            step = g[column] * reciprocal
            self.model.objective -= step * g[column] / 2
            add_scaled(width, g, -step, row, g)
            for i in range(k):
                coef[i * m + c] -= own[i] * step
            coef[k * m + c] = step
        scale(width, reciprocal, row)
        subtract_outer(k, width, own, row, self.slopes)
        cdef double* inverse = self.inverse_store.doubles(<size_t>(k + 1) * (k + 1))
        for i in range(k - 1, -1, -1):  # backwards, as each row moves up to make room
            step, row = own[i] * reciprocal, inverse + <size_t>i * (k + 1)
            memmove(row, inverse + <size_t>i * k, k * sizeof(double))
            add_scaled(k, row, step, own, row)
            inverse[<size_t>i * (k + 1) + k] = inverse[<size_t>k * (k + 1) + i] = -step
        inverse[<size_t>k * (k + 1) + k] = reciprocal
        self.inverse, self.k = inverse, k + 1
        self.wear += 1 if damping else 1 + SMALL_PIVOT * self.products.squares[column] * reciprocal
        return 0

    cdef int release_column(self, int gone, int skipped) except -1 nogil:
        """The model still has the coefficients of the `skipped` columns after `gone`, which left before it."""
        cdef int k = self.k, m = self.m, width = self.width, i, c, to
        cdef double* row = self.scratch.doubles(<size_t>width + k)
        cdef double* own = row + width
        cdef double* coef = self.model.coef
        cdef double* inverse = self.inverse
        cdef double* old
        cdef double reciprocal = 1 / inverse[<size_t>gone * (k + 1)], step
        memcpy(row, self.slopes + <size_t>gone * width, width * sizeof(double))
        self.log_determinant -= log(reciprocal)
        memcpy(own, inverse + <size_t>gone * k, k * sizeof(double))
        add_squares(width, reciprocal, row, self.residual_curvature)
        self.add_to_blocks(reciprocal, row, row, self.model.columns[gone])
        for c in range(m):
            step = coef[gone * m + c] * reciprocal
            self.model.objective += step * coef[gone * m + c] / 2
            add_scaled(width, self.negative_gradient + c * width, step, row, self.negative_gradient + c * width)
            for i in range(k):
                coef[(i + skipped * (i > gone)) * m + c] -= own[i] * step
        for i in range(k):
            if i != gone:
                to, step = i - (i > gone), -own[i] * reciprocal
                add_scaled(width, self.slopes + <size_t>i * width, step, row, self.slopes + <size_t>to * width)
                old = inverse + <size_t>i * k
                add_scaled(k, old, step, own, old)
                memmove(inverse + <size_t>to * (k - 1), old, gone * sizeof(double))
                memmove(inverse + <size_t>to * (k - 1) + gone, old + gone + 1, (k - 1 - gone) * sizeof(double))
        self.k -= 1
        self.wear += 1
        return 0


def each_left_out(Active model, Active lesser):
    """Makes `lesser` the refit of a fitted `model` without each of its terms in turn, and yields it."""
    cdef Tableau tableau = Tableau(model)
    cdef const double* weights = model.curvature
    cdef int i
    tableau.products.update(model, True)
    for i in range(model.size):
        with nogil:
            lesser.copy_from(model)
            lesser.remove(i)
            lesser.quick_refit(INFINITY, weights if tableau.write_hessian(lesser, -1) else NULL)
        yield lesser
