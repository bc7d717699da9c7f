"""What every exchange would gain, to second order, with all coefficients re-optimised.

With H the inverse of the model's Hessian, u = H Z_A' D z_j, g_j the negative gradient and
h_j = z_j' D z_j - z_j' D Z_A u, putting column j in place of i lowers the objective by half of

    (g_j + b_i u_i / H_ii)^2 / (h_j + u_i^2 / H_ii)  -  b_i^2 / H_ii

For least squares this is exact, and a move updates the tableau by two pivots. Under bounds it is a guide:
the entering coefficient is clipped, but the others may cross their bounds.
"""

cimport cython
from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from l0reg.kernels.blas cimport dot, inner_products, product, rank_one
from l0reg.kernels.cholesky cimport factor, invert
from l0reg.kernels.rows cimport add_scaled, multiply, weighted_squares
from l0reg.kernels.simd cimport vectorised

# A column with less than this share of its curvature to spare depends on the model's columns.
cdef double DEPENDENT = 1e-10
# A coefficient at its bound gets this many times its curvature, so that no move shifts it.
cdef double STIFFNESS = 1e6


cdef vectorised _record(
    int count, Departure out, const double* u, const double* h, const double* floor, const double* gg,
    const double* cross, double* merit, double* labels
) noexcept nogil:
    cdef double found[256]
    cdef double spare, value, reciprocal = 1 / out.inverse
    cdef Py_ssize_t first = 0, length, j
    # Through a local array, which the compiler knows to overlap nothing.
    while first < count:
        length = min(256, count - first)
        for j in range(length):
            spare = h[first + j] + u[first + j] * u[first + j] * reciprocal
            value = gg[first + j] + 2 * out.along * u[first + j] * cross[first + j] - out.cost * h[first + j]
            value = out.scale * value / spare + out.shift
            found[j] = value if spare > floor[first + j] else -INFINITY
        for j in range(length):
            value, spare = merit[first + j], labels[first + j]
            labels[first + j] = spare + (out.label - spare) * (1.0 if found[j] > value else 0.0)
            merit[first + j] = found[j] if found[j] > value else value
        first += length


cdef void record_exchanges(
    int count, const Departure* out, const double* u, const double* h, const double* floor, const double* gg,
    const double* cross, double* merit, double* labels
) noexcept nogil:
    cdef double spare, pull, step, value
    cdef int j
    if not out.low:
        _record(count, out[0], u, h, floor, gg, cross, merit, labels)
        return
    for j in range(count):
        spare, pull = h[j] + u[j] * u[j] / out.inverse, cross[j] + out.along * u[j]
        step = min(max(pull / spare, out.low[j]), out.high[j]) if spare > floor[j] else 0
        value = out.scale * (step * (2 * pull - step * spare) - out.cost) + out.shift
        if step and value > merit[j]:
            merit[j], labels[j] = value, out.label


cdef vectorised add_products(int count, double scale, const double* x, const double* y, double* out) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(count):
        out[j] += scale * x[j] * y[j]


@cython.final
cdef class Tableau:
    def __init__(self, Active model):
        self.model, self.working, self.m = model, model.working, model.m
        self.inverse_store, self.square_store, self.slope_store = Buffer(), Buffer(), Buffer()
        self.column_store, self.block_store, self.cross_store = Buffer(), Buffer(), Buffer()
        self.weight_store, self.product_store, self.known_store = Buffer(), Buffer(), Buffer()

    cdef void place_arrays(self) noexcept nogil:
        self.spare = <double*>self.column_store.data
        self.floor = self.spare + self.width
        self.pull = self.floor + self.width
        self.work = self.pull + <size_t>self.m * self.width

    cdef int build(self) except -1 nogil:
        self.n_known = 0
        self.rebuild()
        return 0

    cdef int weigh(self, double* cross) except -1 nogil:
        """Writes the weighted products of the model's columns with all, and returns how many rows were new."""
        cdef int n = self.model.n, k = self.model.k, width = self.width, old = 0, i
        cdef const int* columns = self.model.columns
        cdef int* known = self.known_store.ints(k)
        cdef double* products = self.product_store.doubles(<size_t>k * width)
        if not (self.n_known and self.model.has_curvature_near(self.weights)):
            self.n_known, self.weights = 0, self.weight_store.doubles(<size_t>n + width)
            self.squares = self.weights + n
            memcpy(self.weights, self.model.curvature, n * sizeof(double))
            weighted_squares(n, width, &self.working.z[0, 0], self.weights, self.squares)
        # A move keeps the order of the columns that stay, and puts new ones last.
        for i in range(self.n_known):
            if old < k and known[i] == columns[old]:
                memcpy(cross + <size_t>old * width, products + <size_t>i * width, width * sizeof(double))
                old += 1
        self.working.weighted_products(columns + old, k - old, self.weights, 0, cross + <size_t>old * width, width)
        memcpy(products, cross, <size_t>k * width * sizeof(double))
        memcpy(known, columns, k * sizeof(int))
        self.n_known = k
        return k - old

    cdef bint write_hessian(self, Active other) except -1 nogil:
        cdef int k = other.k, row = 0, i, j
        cdef bint quadratic = self.model.loss.quadratic
        cdef double* out = other.hessian_space()
        cdef const double* products
        if not self.model.loss.diagonal:
            return False
        if quadratic:
            self.working.need_gram(self.model.columns, self.k)
        for i in range(k):
            while row < self.k and self.model.columns[row] != other.columns[i]:
                row += 1
            if row < self.k and quadratic:
                products = self.working.gram_row(other.columns[i])
            elif row < self.k:
                products = <double*>self.product_store.data + <size_t>row * self.width
            elif i == k - 1:
                products = &self.working.mean_square[0] if quadratic else self.squares
            else:
                return False
            for j in range(i, k):
                out[<size_t>i * k + j] = products[other.columns[j]]
            out[<size_t>i * k + i] += other.ridge if i >= self.working.n_free else 0
        return True

    cdef int rebuild(self) except -1 nogil:
        cdef int k = self.model.k, m = self.m, width = self.working.n_columns, free = self.working.n_free
        cdef int computed = 0, i, j, c
        cdef const int* columns = self.model.columns
        cdef double* cross = self.cross_store.doubles(<size_t>k * (width + 1))
        cdef double* hessian = self.square_store.doubles(<size_t>k * k)
        if width != self.width:
            self.n_known = 0
        self.k, self.width, self.pivots = k, width, 0
        self.inverse = self.inverse_store.doubles(<size_t>k * k)
        self.slopes = self.slope_store.doubles(<size_t>k * width)
        self.column_store.doubles(<size_t>(7 + m) * width)
        self.place_arrays()
        if self.model.loss.quadratic:
            self.working.need_gram(columns, k)
            for i in range(k):
                memcpy(cross + <size_t>i * width, self.working.gram_row(columns[i]), width * sizeof(double))
            memcpy(self.spare, &self.working.mean_square[0], width * sizeof(double))
        else:
            computed = self.weigh(cross)
            memcpy(self.spare, self.squares, width * sizeof(double))
        for j in range(width):
            self.floor[j] = DEPENDENT * self.spare[j] + 1e-300
            self.spare[j] += self.model.ridge
        self.working.crossprod(self.model.gradient, m, self.pull)
        for j in range(m * width):
            self.pull[j] = -self.pull[j]
        for i in range(free, k):
            cross[<size_t>i * width + columns[i]] += self.model.ridge
            for c in range(m):
                self.pull[c * width + columns[i]] -= self.model.ridge * self.model.coef[i * m + c]
        self.stiffness = cross + <size_t>k * width
        for i in range(k):
            self.stiffness[i] = STIFFNESS * self.spare[columns[i]] if self.model.at_bound(i) else 0
            cross[<size_t>i * width + columns[i]] += self.stiffness[i]
            for j in range(i, k):
                hessian[<size_t>i * k + j] = cross[<size_t>i * width + columns[j]]
        self.singular = factor(k, hessian, self.inverse) != 0
        invert(k, self.inverse)
        product(k, width, k, 1, self.inverse, k, cross, width, 0, self.slopes, width)
        for i in range(k):
            add_products(width, -1, cross + <size_t>i * width, self.slopes + <size_t>i * width, self.spare)
        if not self.working.all_single:
            self.build_blocks(cross)
        return computed

    cdef double removal_cost(self, int column) noexcept nogil:
        cdef const double* coef = self.model.coef + column * self.m
        cdef double spare = 1 / self.inverse[<size_t>column * (self.k + 1)]
        if not self.model.at_bound(column):
            return dot(self.m, coef, coef) * spare
        # At a bound the gradient is not zero, and the stiffness is no part of the objective.
        return coef[0] * (coef[0] * (spare - self.stiffness[column]) + 2 * self.pull[self.model.columns[column]])

    cdef int build_blocks(self, const double* cross) except -1 nogil:
        cdef int n = self.working.n, t, first, span, a, b, i
        cdef size_t used = 0
        cdef double* block
        cdef double* weighted
        for t in range(self.working.n_terms):
            first = self.working.start[t]
            span = self.working.start[t + 1] - first
            if span == 1:
                continue
            self.blocks = self.block_store.doubles(used + <size_t>span * span)
            block = self.blocks + used
            used += <size_t>span * span
            if self.model.loss.quadratic:  # the block is orthonormal
                memset(block, 0, <size_t>span * span * sizeof(double))
            else:
                weighted = self.working.weighted.doubles(n)
                for a in range(span):
                    multiply(n, &self.working.z[first + a, 0], self.weights, weighted)
                    inner_products(
                        1, span - a, n, weighted, &self.working.z[first + a, 0], block + <size_t>a * span + a, span
                    )
            for a in range(span):
                for i in range(self.k):
                    for b in range(a + 1, span):
                        block[<size_t>a * span + b] -= (
                            cross[<size_t>i * self.width + first + a] * self.slopes[<size_t>i * self.width + first + b]
                        )
                block[<size_t>a * span + a] = self.spare[first + a]
        return 0

    cdef int pivot_in(self, int term) except -1 nogil:
        cdef int column = self.working.start[term], k = self.k, m = self.m, width = self.width, i, j, c
        cdef double* unexplained = self.work
        cdef double* own = self.work + 3 * width
        cdef double* shared = own + k
        cdef double* old = self.square_store.doubles(<size_t>k * k)
        cdef double* row
        cdef double spare, step
        self.working.need_gram(&column, 1)
        memcpy(unexplained, self.working.gram_row(column), width * sizeof(double))
        unexplained[column] += self.model.ridge
        for i in range(k):
            own[i], shared[i] = self.slopes[<size_t>i * width + column], unexplained[self.model.columns[i]]
        if k:
            product(1, width, k, -1, shared, k, self.slopes, width, 1, unexplained, width)
        spare = max(unexplained[column], self.floor[column])
        self.slopes = self.slope_store.doubles(<size_t>(k + 1) * width)
        row = self.slopes + <size_t>k * width
        for j in range(width):
            row[j] = unexplained[j] * (1 / spare)
        rank_one(k, width, -1, own, row, self.slopes, width)
        add_products(width, -1, unexplained, row, self.spare)
        self.model.add(term)
        cdef double* coef = self.model.coef
        for c in range(m):
            step = self.pull[c * width + column] / spare
            add_scaled(width, self.pull + c * width, -step, unexplained, self.pull + c * width)
            for i in range(k):
                coef[i * m + c] -= own[i] * step
            coef[k * m + c] = step
        memcpy(old, self.inverse, <size_t>k * k * sizeof(double))
        self.inverse = self.inverse_store.doubles(<size_t>(k + 1) * (k + 1))
        for i in range(k):
            add_scaled(k, old + <size_t>i * k, own[i] / spare, own, self.inverse + <size_t>i * (k + 1))
            self.inverse[<size_t>i * (k + 1) + k] = self.inverse[<size_t>k * (k + 1) + i] = -own[i] / spare
        self.inverse[<size_t>k * (k + 1) + k] = 1 / spare
        self.k += 1
        # A small pivot magnifies rounding error, so it brings the next build nearer.
        self.pivots += 1 if spare > 1e6 * self.floor[column] else 1000
        return 0

    cdef int pivot_out(self, int i) except -1 nogil:
        cdef int k = self.k, m = self.m, width = self.width, gone = self.model.first_column(i), r, c, to
        cdef double* row = self.work
        cdef double* own = self.work + 3 * width
        cdef double* old = self.square_store.doubles(<size_t>k * k)
        cdef double* coef = self.model.coef
        cdef double pivot = self.inverse[<size_t>gone * k + gone], step
        memcpy(row, self.slopes + <size_t>gone * width, width * sizeof(double))
        memcpy(own, self.inverse + <size_t>gone * k, k * sizeof(double))
        memcpy(old, self.inverse, <size_t>k * k * sizeof(double))
        add_products(width, 1 / pivot, row, row, self.spare)
        for c in range(m):
            step = coef[gone * m + c] / pivot
            add_scaled(width, self.pull + c * width, step, row, self.pull + c * width)
            for r in range(k):
                coef[r * m + c] -= own[r] * step
        for r in range(k):
            if r != gone:
                to, step = r - (r > gone), -own[r] / pivot
                add_scaled(width, self.slopes + <size_t>r * width, step, row, self.slopes + <size_t>to * width)
                add_scaled(gone, old + <size_t>r * k, step, own, self.inverse + <size_t>to * (k - 1))
                add_scaled(
                    k - gone - 1, old + <size_t>r * k + gone + 1, step, own + gone + 1,
                    self.inverse + <size_t>to * (k - 1) + gone,
                )
        self.model.remove(i)
        self.k -= 1
        self.pivots += 1
        return 0
