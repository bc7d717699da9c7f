cimport cython

from l0reg.solvers.state.active cimport Active
from l0reg.solvers.state.operator cimport WorkingSet
from l0reg.solvers.subset.moves cimport Move, Moves
from l0reg.solvers.subset.tableau cimport Tableau


@cython.final
cdef class Exchange:
    cdef readonly Active model
    cdef Active trial, champion
    cdef WorkingSet working
    cdef Tableau tableau
    cdef Moves moves
    cdef bint current  # the tableau is the model's
    cdef int trials, n_moves
    # A count of the arithmetic done so far, in multiplications.
    cdef double work
    cdef double due

    cdef bint beats(self, double score, double other) noexcept nogil
    # Whether a move updates the tableau exactly.
    cdef bint pivots(self) noexcept nogil
    # How many of the best-ranked moves to refit.
    cdef int to_try(self, int usual) noexcept nogil
    # Makes the tableau the model's.
    cdef int update(self) except -1 nogil
    # Adds terms up to `size`, and exchanges until none helps.
    cdef int improve(self, int size) except -1 nogil
    cdef bint exchange_once(self) except -1 nogil
    cdef double error_in(self, double change) noexcept nogil
    cdef bint may_help(self, Move move) noexcept nogil
    # Makes the best addition or removal, if there is one.
    cdef bint resize(self, bint grow) except -1 nogil
    cdef int independent_addition(self, Move* out) except -1 nogil
    # Only if `pivots`. The model's objective becomes the predicted one, until it is evaluated.
    cdef int pivot(self, Move move) except -1 nogil
    cdef int adopt(self, Active other) except -1 nogil
    # Refits `trial` as the model after the move, and returns its score: inf if bounds forbid the move.
    cdef double attempt(self, Move move, double to_beat) except? -1 nogil
    cdef int predict(self, Move move) except -1 nogil
