cimport cython

from l0reg.kernels.buffer cimport Buffer


@cython.final
cdef class Anderson:
    cdef int length
    cdef int count  # the steps seen; set it to 0 when the map changes
    cdef Buffer store

    # Records the step from x to `image`. Returns the extrapolated point, or NULL if there is none yet.
    cdef const double* extrapolate(self, const double* x, const double* image, int length) except? NULL nogil
