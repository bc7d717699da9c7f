cimport cython

from l0reg.kernels.buffer cimport Buffer
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.state.operator cimport WorkingSet
from l0reg.solvers.subset.tableau cimport Tableau


# A move takes out the model's term number `leaving` and puts in the working set's term `entering`.
# Either may be -1. `merit` is the fall in the score that the tableau predicts.
cdef struct Move:
    int leaving, entering
    double merit


@cython.final
cdef class Moves:
    cdef Tableau tableau
    cdef Active model
    cdef WorkingSet working
    cdef double* merit  # for each column of the working set (a wide term's first), its best move
    cdef double* partner  # and the term that leaves in that move
    cdef double* squared_pull
    cdef double* whitened  # the leaving term's rows of U, then its coefficients, over the root of its H
    cdef Buffer column_store, whitened_store, square_store, score_store, label_store

    # Each writes its best `count` moves to `out`, the best first, and returns how many there are.
    cdef int additions(self, Move* out, int count) except -1 nogil
    cdef int removals(self, Move* out, int count) except -1 nogil
    # No term whose entry in `frozen` (unless that is NULL) is above `now` takes part.
    cdef int exchanges(self, Move* out, int count, const int* frozen, int now) except -1 nogil
    # Writes the addition that `rank` others beat, or the worst if there are fewer. False if there is none.
    cdef bint ranked_addition(self, Move* out, int rank, const int* frozen, int now) except -1 nogil

    cdef int clear(self) except -1 nogil
    cdef double whiten(self, int leaving, bint with_slopes) except? -1 nogil
    cdef int consider(self, int leaving) except -1 nogil
    cdef int consider_wide(self, int leaving, int span, double cost) except -1 nogil
    cdef double merit_of(self, double twice_fall, int extra_columns) noexcept nogil
    cdef int best(self, Move* out, int count, const int* frozen, int now) except -1 nogil
