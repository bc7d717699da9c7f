"""The interface of a thresholding rule, and the rule that limits the number of terms."""

from l0reg.kernels.ranking cimport move_largest_first


cdef class Rule:
    cdef double value(self, Operator columns, const double* coef, int m) except? -1 nogil:
        return 0

    cdef int threshold(self, Operator columns, double* coef, int m, const double* steps, int stride) except -1 nogil:
        return 0


cdef class SizeLimit(Rule):
    """Keeps the `size` terms of largest mean squared coefficient, so that width alone wins nothing."""

    def __init__(self, int size):
        self.size, self.score_store, self.label_store = size, Buffer(), Buffer()

    cdef int threshold(self, Operator columns, double* coef, int m, const double* steps, int stride) except -1 nogil:
        cdef int count = columns.n_terms, t
        cdef double* scores = self.score_store.doubles(count)
        cdef int* labels = self.label_store.ints(count)
        cdef double* slopes = coef + columns.n_free
        cdef bint plain = columns.all_single and m == 1 and stride == 0
        for t in range(count):
            labels[t] = t
            if plain:
                scores[t] = slopes[t] * slopes[t]
            else:
                scores[t] = squared_norm(columns, coef, m, t)
                scores[t] /= (columns.start[t + 1] - columns.start[t]) * steps[t * stride]
        move_largest_first(scores, labels, count, self.size)
        for t in range(self.size, count):
            if plain:
                slopes[labels[t]] = 0
            else:
                scale_term(columns, coef, m, labels[t], 0)
        return 0
