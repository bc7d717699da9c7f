# BLAS by value. Matrices are row-major, as in NumPy, with `ld` values from one row to the next.
from scipy.linalg.cython_blas cimport ddot, dgemm, dgemv, dger, dsyrk


cdef inline double dot(int n, const double* x, const double* y) noexcept nogil:
    cdef int one = 1
    return ddot(&n, <double*>x, &one, <double*>y, &one)


cdef inline void rank_one(
    int rows, int cols, double scale, const double* x, const double* y, double* a, int ld
) noexcept nogil:
    """a (rows x cols) += scale x y'"""
    cdef int one = 1
    if rows and cols:
        dger(&cols, &rows, &scale, <double*>y, &one, <double*>x, &one, a, &ld)


cdef inline void product(
    int rows, int cols, int inner, double scale, const double* a, int lda, const double* b, int ldb,
    double keep, double* c, int ldc
) noexcept nogil:
    """c (rows x cols) = scale a b + keep c"""
    cdef int one = 1
    if rows == 0 or cols == 0:
        return
    lda, ldb = max(lda, 1), max(ldb, 1)
    if rows == 1 and inner:
        dgemv("N", &cols, &inner, &scale, <double*>b, &ldb, <double*>a, &one, &keep, c, &one)
    else:
        dgemm("N", "N", &cols, &rows, &inner, &scale, <double*>b, &ldb, <double*>a, &lda, &keep, c, &ldc)


cdef inline void inner_products(
    int rows, int cols, int inner, const double* a, const double* b, double* c, int ldc
) noexcept nogil:
    """c (rows x cols) = a b', where the rows of a and b are `inner` long"""
    cdef int one = 1
    cdef double unit = 1, zero = 0
    if rows == 0 or cols == 0:
        return
    if rows == 1:
        dgemv("T", &inner, &cols, &unit, <double*>b, &inner, <double*>a, &one, &zero, c, &one)
    else:
        dgemm("T", "N", &cols, &rows, &inner, &unit, <double*>b, &inner, <double*>a, &inner, &zero, c, &ldc)


cdef inline void add_gram(int rows, int inner, const double* a, double keep, double* c) noexcept nogil:
    """The upper triangle of c (rows x rows) = a a' + keep c"""
    cdef double unit = 1
    if rows:
        dsyrk("L", "T", &rows, &inner, &unit, <double*>a, &inner, &keep, c, &rows)
