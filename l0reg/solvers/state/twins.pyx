"""Finds terms that span the same columns. A ridge would select both."""

from libc.math cimport sqrt

from l0reg.kernels.blas cimport dot
from l0reg.kernels.rows cimport weighted_square

from functools import lru_cache

import numpy as np

# Two columns are twins if their squared correlation is this close to 1.
cdef double TOLERANCE = 1e-13
cdef double SAME_SCALE = 1e-9
cdef double BUCKETS = 1e7
cdef double EDGE = 0.1


@lru_cache(maxsize=1)
def _random_vector(length):
    return np.random.default_rng(0).standard_normal(length)


cdef among(Py_ssize_t term, const Py_ssize_t[::1] terms, const Py_ssize_t[::1] widths, block):
    cdef Py_ssize_t t, first = 0
    for t in range(terms.shape[0]):
        if terms[t] == term:
            return block[first : first + widths[t]]
        first += widths[t]
    return None


cdef class Twins:
    """Twins have projections of equal length on any vector, so few pairs need comparing."""

    cdef object share
    cdef const double[::1] direction
    cdef dict buckets
    cdef public bint any_scale  # whether a rescaled copy is a twin too

    def __init__(self, share, bint any_scale):
        self.share, self.buckets, self.any_scale = share, {}, any_scale
        self.direction = np.sqrt(share) * _random_vector(len(share))

    def first_of_their_kind(self, const Py_ssize_t[::1] terms, const Py_ssize_t[::1] widths, block, held):
        """For each of `terms`, whose columns are the rows of `block`: 0 if it is a twin of an earlier one.

        `held(term)` gives the columns of a term from an earlier call, or None if they are gone.
        """
        cdef const double[:, ::1] columns = block
        cdef const double[::1] share = self.share
        cdef double[::1] lengths = np.zeros(terms.shape[0])
        cdef int n = share.shape[0], t, j, first = 0
        cdef long long bucket
        cdef double position
        cdef tuple suspects
        with nogil:
            for t in range(terms.shape[0]):
                for j in range(first, first + widths[t]):
                    lengths[t] += dot(n, &columns[j, 0], &self.direction[0]) ** 2 / weighted_square(
                        n, &columns[j, 0], &share[0]
                    )
                first += widths[t]
        wanted, first = np.ones(terms.shape[0], np.uint8), 0
        for t in range(terms.shape[0]):
            # Twins' lengths differ by rounding, so they share a bucket unless they lie at its very edge.
            position = sqrt(lengths[t]) * BUCKETS if lengths[t] < 1e10 else 0
            bucket = <long long>position
            suspects = self.buckets.get(bucket, ())
            if position - bucket < EDGE or position - bucket > 1 - EDGE:
                suspects += self.buckets.get(bucket + (1 if position - bucket > 0.5 else -1), ())
            for other in suspects:
                theirs = held(other)
                if theirs is None:
                    theirs = among(other, terms[:t], widths, block)
                if theirs is not None and self.same_span(block[first : first + widths[t]], theirs):
                    wanted[t] = 0
                    break
            else:
                self.buckets[bucket] = suspects[:8] + (terms[t],)
            first += widths[t]
        return wanted

    cdef bint same_span(self, first, second) except -1:
        if first.shape != second.shape:
            return False
        weighted = first * self.share
        one, other = np.vdot(weighted, first), np.vdot(second * self.share, second)
        if not self.any_scale and abs(one - other) > SAME_SCALE * one:
            return False  # a penalty charges the larger copy less for the same effect
        return np.square(weighted @ second.T).sum() > one * other / len(first) * (1 - TOLERANCE)
