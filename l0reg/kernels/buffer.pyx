"""Scratch memory that grows inside a kernel; a failed allocation is a MemoryError."""

cimport cython
from libc.stdlib cimport free, realloc


@cython.final
cdef class Buffer:
    def __dealloc__(self):
        free(self.data)

    cdef void* reserve(self, size_t n_bytes) except NULL nogil:
        cdef void* moved
        if n_bytes > self.capacity or self.data == NULL:
            n_bytes = max(n_bytes, self.capacity + self.capacity // 2, <size_t>8)
            moved = realloc(self.data, n_bytes)
            if moved == NULL:
                with gil:
                    raise MemoryError(f"l0reg could not allocate {n_bytes:,} bytes.")
            self.data, self.capacity = moved, n_bytes
        return self.data

    cdef double* doubles(self, size_t count) except NULL nogil:
        return <double*>self.reserve(count * sizeof(double))

    cdef int* ints(self, size_t count) except NULL nogil:
        return <int*>self.reserve(count * sizeof(int))
