# Symmetric k x k matrices, row-major, of which the upper triangle is read.

# Writes R with R'R = a to `out`. If a is singular, its diagonal is first raised a little, so that
# solving gives nearly the solution of least norm. Returns 1 if so, 0 if not, and 2 if a holds NaN.
cdef int factor(int k, const double* a, double* out) noexcept nogil

# Overwrites x with R'^-1 x.
cdef void forward(int k, const double* r, double* x) noexcept nogil

# Of R'R.
cdef double log_determinant(int k, const double* r) noexcept nogil

# Overwrites each of the `count` vectors in b (k values each) with the solution of R'R x = b.
cdef void solve(int k, const double* r, double* b, int count) noexcept nogil

# Overwrites R with the whole of (R'R)^-1.
cdef void invert(int k, double* r) noexcept nogil

# Overwrites R with R^-1.
cdef void invert_root(int k, double* r) noexcept nogil

# Overwrites `rows` (k x width) with T times them or, if `transposed`, with T' times them. T is upper triangular.
cdef void multiply_rows(int k, const double* t, double* rows, int width, bint transposed) noexcept nogil

# Overwrites T with the whole of T T'.
cdef void times_transpose(int k, double* t) noexcept nogil
