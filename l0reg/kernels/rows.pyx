"""The vectorised loops that BLAS lacks."""

from l0reg.kernels.simd cimport vectorised


cdef vectorised _multiply(int n, const double* x, const double* w, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = x[i] * w[i]


cdef vectorised _squares(int n, int count, const double* z, const double* w, double* out) noexcept nogil:
    # Separate sums, because the compiler may not reorder one.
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


cdef void multiply(int n, const double* x, const double* w, double* out) noexcept nogil:
    _multiply(n, x, w, out)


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
