"""Anderson's acceleration of a fixed-point iteration: the mix of its last images whose steps cancel best."""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from l0reg.kernels.blas cimport dot
from l0reg.kernels.cholesky cimport factor, solve
from l0reg.kernels.rows cimport add_scaled

cdef enum:
    DEPTH = 5  # the iteration seldom runs longer before its map changes


@cython.final
cdef class Anderson:
    def __init__(self):
        self.store = Buffer()

    cdef const double* extrapolate(self, const double* x, const double* image, int length) except? NULL nogil:
        cdef size_t n = length
        cdef double* images = self.store.doubles((2 * DEPTH + 1) * n)
        cdef double* steps = images + DEPTH * n
        cdef double* out = steps + DEPTH * n
        cdef double gram[DEPTH * DEPTH]
        cdef double root[DEPTH * DEPTH]
        cdef double weights[DEPTH]
        cdef double sizes[DEPTH]
        cdef double total = 0
        cdef int i, j, used
        memset(gram, 0, sizeof(gram))
        if length != self.length:
            self.length, self.count = length, 0
        memcpy(images + self.count % DEPTH * n, image, n * sizeof(double))
        add_scaled(length, image, -1, x, steps + self.count % DEPTH * n)
        self.count += 1
        used = min(self.count, <int>DEPTH)
        # The weights sum to 1 and make the mixed step shortest. Steps shrink fast, so each is normalised.
        for i in range(used):
            sizes[i] = sqrt(dot(length, steps + i * n, steps + i * n))
            if not sizes[i] > 0:
                self.count = 0
                return NULL
            weights[i] = 1 / sizes[i]
            for j in range(i + 1):
                gram[j * used + i] = dot(length, steps + i * n, steps + j * n) / sizes[i] / sizes[j]
        if used < 2 or factor(used, gram, root):
            return NULL
        solve(used, root, weights, 1)
        for i in range(used):
            weights[i] /= sizes[i]
            total += weights[i]
        # Mixing differences leaves an entry that has not moved, such as one at a bound, exactly where it is.
        memcpy(out, image, n * sizeof(double))
        for i in range(used):
            for j in range(length):
                out[j] += weights[i] / total * (images[i * n + j] - image[j])
        return out
