cimport cython

from l0reg.kernels.buffer cimport Buffer


# Minimises  s' H s / 2 - downhill . s  over  low <= s <= high,  a box that holds zero.
@cython.final
cdef class BoxQuadratic:
    cdef int k
    cdef double* low
    cdef double* high
    cdef Buffer value_store, flag_store

    # Makes room for k unknowns. Fill `low` and `high` next.
    cdef int resize(self, int k) except -1 nogil
    # Reads the upper triangle of `hessian`. No bound is left for a fall below `negligible`.
    cdef int minimise(
        self, const double* hessian, const double* downhill, double negligible, double* step
    ) except -1 nogil
