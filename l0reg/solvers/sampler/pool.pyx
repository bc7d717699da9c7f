"""A working set that chains on several threads can share."""

from l0reg.solvers.state.operator cimport WorkingSet

import numpy as np


cdef class SharedSet(WorkingSet):
    """Reads `columns` (the free ones first) and their whole `gram` matrix in place, and takes no more terms.

    Its terms are numbered by their places. Without a Gram matrix it serves only losses that need none.
    """

    cdef const double[:, ::1] matrix

    def __init__(self, share, columns, starts, gram=None):
        WorkingSet.__init__(self, share, columns[: starts[0]], 0)
        self.z, self.start = columns, starts.astype(np.intc)
        self.n_terms, self.n_columns = len(starts) - 1, len(columns)
        self.ids, self.all_single = np.arange(self.n_terms), self.n_columns == self.n_free + self.n_terms
        if gram is not None:
            self.matrix, self.mean_square, self.whole_gram = gram, gram.diagonal().copy(), True

    cdef int need_gram(self, const int* columns, int count) except -1 nogil:
        return 0

    cdef const double* gram_row(self, int column) noexcept nogil:
        return &self.matrix[column, 0]
