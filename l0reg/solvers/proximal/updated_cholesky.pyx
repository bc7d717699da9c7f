"""A Cholesky factor that follows a changing support at a cost of k^2 for each change, rather than k^3."""

cimport cython
from libc.math cimport NAN, fabs, hypot, sqrt
from libc.string cimport memcpy, memmove
from scipy.linalg.cython_blas cimport drot, dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from l0reg.kernels.rows cimport add_scaled

# A mended pivot is at least this share of its diagonal entry, so that it cannot swamp the later ones.
cdef double LEAST_PIVOT = 1e-10


@cython.final
cdef class UpdatedCholesky:
    def __init__(self):
        self.store, self.copy_store = Buffer(), Buffer()

    cdef int reserve(self, int order) except -1 nogil:
        if order > self.stride:
            self.size, self.stride = 0, order + order // 2
            self.r = self.store.doubles(<size_t>self.stride * self.stride)
        return 0

    cdef void delete(self, int position) noexcept nogil:
        """Close the gap, and rotate away the entries that this leaves below the diagonal."""
        cdef int one = 1, i, first, length
        cdef double cosine, sine, norm
        cdef double* row
        for i in range(self.size):
            row, first = self.r + <size_t>i * self.stride, max(position, i - 1)
            memmove(row + first, row + first + 1, (self.size - 1 - first) * sizeof(double))
        self.size -= 1
        for i in range(position, self.size):
            row, length = self.r + <size_t>i * self.stride + i, self.size - i
            norm = hypot(row[0], row[self.stride])
            cosine, sine = row[0] / norm, row[self.stride] / norm
            drot(&length, row, &one, row + self.stride, &one, &cosine, &sine)

    cdef int extend(self, int count, double* marks) except -1 nogil:
        cdef int known = self.size, stride = self.stride, info = 0, i, j
        cdef double one = 1, minus_one = -1, pivot
        cdef double* corner = self.r + <size_t>known * stride + known
        cdef double* copy = self.copy_store.doubles(<size_t>count * (count + 1))
        cdef double* diagonal = copy + <size_t>count * count
        cdef double* row
        if not count:
            return 0
        for i in range(count):
            diagonal[i] = fabs(corner[<size_t>i * stride + i])
        if known:
            dtrsm("R", "L", "T", "N", &count, &known, &one, self.r, &stride, self.r + known, &stride)
            dsyrk("L", "N", &count, &known, &minus_one, self.r + known, &stride, &one, corner, &stride)
        for i in range(count):
            memcpy(copy + <size_t>i * count + i, corner + <size_t>i * stride + i, (count - i) * sizeof(double))
        dpotrf("L", &count, corner, &stride, &info)
        # Turning a negative pivot over makes Newton's step lead away from a saddle instead of to it.
        for i in range(count if info else 0):
            row = copy + <size_t>i * count
            if not row[i] > 0:
                row[i], marks[known + i] = max(-row[i], LEAST_PIVOT * diagonal[i], 1e-300), NAN
            for j in range(i + 1, count):
                add_scaled(
                    count - j, copy + <size_t>j * count + j, -row[j] / row[i], row + j, copy + <size_t>j * count + j
                )
            pivot = sqrt(row[i])
            for j in range(i, count):
                corner[<size_t>i * stride + j] = row[j] / pivot
        self.size += count
        return 0

    cdef void solve(self, double* b) noexcept nogil:
        cdef int one = 1
        dtrsv("L", "N", "N", &self.size, self.r, &self.stride, b, &one)
        dtrsv("L", "T", "N", &self.size, self.r, &self.stride, b, &one)
