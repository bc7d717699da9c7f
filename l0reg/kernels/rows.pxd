# Loops over the n values of one column, vectorised.
from l0reg.kernels.buffer cimport Buffer


# out = x * w
cdef void multiply(int n, const double* x, const double* w, double* out) noexcept nogil

# x *= a
cdef void scale(int n, double a, double* x) noexcept nogil

# The upper triangle of the Gram matrix of `count` columns of z; NULL `columns` means the first ones.
# `due` is the caller's clock for `check_interrupt`.
cdef int weighted_gram(
    int n, const double* z, const int* columns, int count, const double* w, Buffer scratch, double* out, double* due
) except -1 nogil

# sum(|x - y|) / sum(y)
cdef double relative_distance(int n, const double* x, const double* y) noexcept nogil

# sum(w * x * x)
cdef double weighted_square(int n, const double* x, const double* w) noexcept nogil

# out = x + a * y, where out may be x
cdef void add_scaled(int n, const double* x, double a, const double* y, double* out) noexcept nogil

# out += sum(coef[j * stride] * z[columns[j]]) over `count` columns of z; NULL `columns` means the first ones
cdef void add_columns(
    int n, const double* z, const int* columns, int count, const double* coef, int stride, double* out
) noexcept nogil

# `weighted_square` of each of `count` columns that lie end to end.
cdef void weighted_squares(int n, int count, const double* z, const double* w, double* out) noexcept nogil
