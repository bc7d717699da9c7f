# Loops over the n values of one column, vectorised.

# out = x * w
cdef void multiply(int n, const double* x, const double* w, double* out) noexcept nogil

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
