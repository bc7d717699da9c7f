"""A small quadratic programme with a bound on each unknown, by the primal active-set method."""

cimport cython
from libc.string cimport memcpy

from l0reg.kernels.cholesky cimport factor, solve

# Each unknown meets or leaves a bound a few times at most, unless rounding makes the method cycle.
cdef int CHANGES_PER_UNKNOWN = 10


@cython.final
cdef class BoxQuadratic:
    def __init__(self):
        self.value_store, self.flag_store = Buffer(), Buffer()

    cdef int resize(self, int k) except -1 nogil:
        self.k = k
        self.low = self.value_store.doubles(2 * <size_t>k * (k + 2))
        self.high = self.low + k
        return 0

    cdef int minimise(
        self, const double* hessian, const double* downhill, double negligible, double* step
    ) except -1 nogil:
        cdef int k = self.k, i, j, changing, _change
        cdef int* held = self.flag_store.ints(k)
        cdef double* pull = self.high + k
        cdef double* direction = pull + k
        cdef double* reduced = direction + k
        cdef double* root = reduced + <size_t>k * k
        cdef double fraction, room, strongest
        memcpy(pull, downhill, k * sizeof(double))
        for j in range(k):
            step[j] = 0
            held[j] = (self.low[j] == 0 and pull[j] <= 0) or (self.high[j] == 0 and pull[j] >= 0)
        for _change in range(CHANGES_PER_UNKNOWN * k):
            for i in range(k):
                direction[i] = 0 if held[i] else pull[i]
                for j in range(i, k):
                    reduced[<size_t>i * k + j] = 0 if i < j and (held[i] or held[j]) else hessian[<size_t>i * k + j]
            factor(k, reduced, root)
            solve(k, root, direction, 1)
            # Go towards the minimum over the free unknowns, as far as the first bound.
            fraction, changing = 1, -1
            for j in range(k):
                room = (self.low[j] if direction[j] < 0 else self.high[j]) - step[j]
                if direction[j] and room / direction[j] < fraction:
                    fraction, changing = max(room / direction[j], 0), j
            for i in range(k):
                step[i] += fraction * direction[i]
                for j in range(k):
                    pull[j] -= fraction * direction[i] * hessian[<size_t>min(i, j) * k + max(i, j)]
            if changing >= 0:
                step[changing] = self.low[changing] if direction[changing] < 0 else self.high[changing]
            else:  # that minimum is reached, so free the unknown that pulls hardest away from its bound
                strongest = 2 * negligible
                for j in range(k):
                    room = (self.low[j] if pull[j] < 0 else self.high[j]) - step[j]
                    if held[j] and room and pull[j] * pull[j] > strongest * hessian[<size_t>j * k + j]:
                        strongest, changing = pull[j] * pull[j] / hessian[<size_t>j * k + j], j
                if changing < 0:
                    break
            held[changing] = not held[changing]
        return 0
