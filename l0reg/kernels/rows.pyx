"""The vectorised loops that BLAS lacks. `rows.pxd` describes them.

A `vectorised` function is private to its module, so each has a plain wrapper for other modules to call.
"""

from libc.math cimport fabs, sqrt

from l0reg.kernels.blas cimport add_gram, dot
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.simd cimport vectorised

# A Gram matrix is summed over blocks of this many rows, which keeps the weighted copy small.
cdef int GRAM_BLOCK_ROWS = 512


cdef vectorised _multiply(int n, const double* x, const double* w, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = x[i] * w[i]


cdef vectorised _squares(int n, int count, const double* z, const double* w, double* out) noexcept nogil:
    # The compiler may not reorder a sum, so it can vectorise only if there are eight separate ones.
    cdef double lanes[8]
    cdef double rest
    cdef const double* x
    cdef Py_ssize_t column, block, i
    for column in range(count):
        x, rest = z + column * n, 0
        for i in range(8):
            lanes[i] = 0
        for block in range(n // 8):
            for i in range(8):
                lanes[i] += w[8 * block + i] * x[8 * block + i] * x[8 * block + i]
        for i in range(n - n % 8, n):
            rest += w[i] * x[i] * x[i]
        for i in range(4):
            lanes[i] += lanes[i + 4]
        out[column] = rest + ((lanes[0] + lanes[2]) + (lanes[1] + lanes[3]))


cdef vectorised _add_scaled(int n, const double* x, double a, const double* y, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = x[i] + a * y[i]


cdef vectorised _add_four(int n, const double** x, const double* a, double* out) noexcept nogil:
    cdef Py_ssize_t i
    cdef const double* x0 = x[0]
    cdef const double* x1 = x[1]
    cdef const double* x2 = x[2]
    cdef const double* x3 = x[3]
    cdef double a0 = a[0], a1 = a[1], a2 = a[2], a3 = a[3]
    for i in range(n):
        out[i] += (a0 * x0[i] + a1 * x1[i]) + (a2 * x2[i] + a3 * x3[i])


cdef vectorised _standardise(int n, double* x, double centre, double factor) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        x[i] = (x[i] - centre) * factor


cdef vectorised _square_roots(int n, const double* x, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = sqrt(x[i])


cdef vectorised _distance(int n, const double* x, const double* y, double* out) noexcept nogil:
    cdef double gaps[8]
    cdef double totals[8]
    cdef Py_ssize_t block, i
    for i in range(8):
        gaps[i] = totals[i] = 0
    for block in range(n // 8):
        for i in range(8):
            gaps[i] += fabs(x[8 * block + i] - y[8 * block + i])
            totals[i] += y[8 * block + i]
    for i in range(n - n % 8, n):
        gaps[0], totals[0] = gaps[0] + fabs(x[i] - y[i]), totals[0] + y[i]
    for i in range(1, 8):
        gaps[0], totals[0] = gaps[0] + gaps[i], totals[0] + totals[i]
    out[0] = gaps[0] / totals[0] if gaps[0] else 0


cdef int weighted_gram(
    int n, const double* z, const int* columns, int count, const double* w, Buffer scratch, double* out, double* due
) except -1 nogil:
    cdef int top = 0, rows = min(n, GRAM_BLOCK_ROWS), j
    cdef double* block = scratch.doubles(<size_t>(count + 1) * rows)
    cdef double* roots = block + <size_t>count * rows
    while top < n:
        rows = min(rows, n - top)
        _square_roots(rows, w + top, roots)
        for j in range(count):
            _multiply(rows, z + <size_t>n * (columns[j] if columns else j) + top, roots, block + <size_t>j * rows)
        add_gram(count, rows, block, top > 0, out)
        top += rows
        check_interrupt(due)
    return 0


cdef double relative_distance(int n, const double* x, const double* y) noexcept nogil:
    cdef double ratio
    _distance(n, x, y, &ratio)
    return ratio


cdef void multiply(int n, const double* x, const double* w, double* out) noexcept nogil:
    _multiply(n, x, w, out)


cdef void scale(int n, double a, double* x) noexcept nogil:
    _standardise(n, x, 0, a)


cdef double weighted_square(int n, const double* x, const double* w) noexcept nogil:
    cdef double total
    _squares(n, 1, x, w, &total)
    return total


cdef void weighted_squares(int n, int count, const double* z, const double* w, double* out) noexcept nogil:
    _squares(n, count, z, w, out)


cdef void add_scaled(int n, const double* x, double a, const double* y, double* out) noexcept nogil:
    _add_scaled(n, x, a, y, out)


cdef void add_columns(
    int n, const double* z, const int* columns, int count, const double* coef, int stride, double* out
) noexcept nogil:
    cdef const double* four[4]
    cdef double factors[4]
    cdef int j, held = 0
    for j in range(count):
        factors[held] = coef[<size_t>j * stride]
        four[held] = z + <size_t>n * (columns[j] if columns else j)
        held += factors[held] != 0
        if held == 4:
            _add_four(n, four, factors, out)
            held = 0
    for j in range(held):
        _add_scaled(n, out, factors[j], four[j], out)


def standardise_rows(double[:, ::1] rows, const double[::1] centres, const double[::1] factors):
    """``rows[j] = (rows[j] - centres[j]) * factors[j]``, in place."""
    cdef Py_ssize_t j
    with nogil:
        for j in range(rows.shape[0]):
            _standardise(rows.shape[1], &rows[j, 0], centres[j], factors[j])


def standardise_products(
    double[:, ::1] products, const double[::1] totals, const double[::1] centres, const double[::1] factors
):
    """``products[v] = (products[v] - totals[v] * centres) * factors``, in place."""
    cdef Py_ssize_t v
    cdef int width = products.shape[1]
    with nogil:
        for v in range(products.shape[0] if width else 0):
            _add_scaled(width, &products[v, 0], -totals[v], &centres[0], &products[v, 0])
            _multiply(width, &products[v, 0], &factors[0], &products[v, 0])


def small_grams(const double[:, ::1] columns, const Py_ssize_t[:, ::1] sets, double[:, :, ::1] out):
    """Writes the Gram matrix of the columns in each row of `sets`, without gathering them."""
    cdef Py_ssize_t i, a, b
    with nogil:
        for i in range(sets.shape[0]):
            for a in range(sets.shape[1]):
                for b in range(a + 1):
                    out[i, a, b] = dot(columns.shape[1], &columns[sets[i, a], 0], &columns[sets[i, b], 0])
                    out[i, b, a] = out[i, a, b]
