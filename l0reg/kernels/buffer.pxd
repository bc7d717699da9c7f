cimport cython


# Memory that a kernel can enlarge without the GIL. It keeps its contents, and may move.
@cython.final
cdef class Buffer:
    cdef void* data
    cdef size_t capacity

    cdef void* reserve(self, size_t n_bytes) except NULL nogil
    cdef double* doubles(self, size_t count) except NULL nogil
    cdef int* ints(self, size_t count) except NULL nogil
