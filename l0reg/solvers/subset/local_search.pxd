cimport cython
from libc.stdint cimport uint64_t

from l0reg.solvers.state.active cimport Active
from l0reg.solvers.state.operator cimport WorkingSet
from l0reg.solvers.subset.moves cimport Move, Moves, Ranking
from l0reg.solvers.subset.tableau cimport Tableau

cdef enum:
    MOST_RANKED = 32
    REMEMBERED = 256


@cython.final
cdef class LocalSearch:
    cdef Active model, trial, champion
    cdef WorkingSet working
    cdef Tableau tableau
    cdef Moves moves
    cdef bint exact  # the tableau is: least squares without bounds
    cdef bint current  # the tableau is the model's
    cdef bint evaluated  # no pivot has moved the model since its objective was computed from the rows
    cdef double peak  # the largest objective since then
    cdef Move[MOST_RANKED] ranked
    cdef Ranking ranking  # its `frozen` and `now` are the caller's to set
    # Subsets that were refitted lately, and a score that each does not beat.
    cdef uint64_t[REMEMBERED] refitted_keys
    cdef double[REMEMBERED] refitted_scores
    cdef double work, due

    cdef double spent(self) noexcept nogil
    cdef double score(self) noexcept nogil
    cdef bint beats(self, double score, double other) noexcept nogil
    # A hash of the model's terms, whatever their order and their places.
    cdef uint64_t key(self, Active model) noexcept nogil
    cdef uint64_t key_after(self, Move move) noexcept nogil

    # The model takes the terms of `trial`, whose coefficients are their fit or else a start.
    cdef int become_trial(self, bint fitted) except -1 nogil
    # Computes the objective from the rows, and repairs the tableau if it had drifted.
    cdef int confirm(self) except -1 nogil
    # Makes the tableau the model's.
    cdef int update(self) except -1 nogil

    # Each fills `ranking` and returns how many moves it has. A `room` of 0 is as many as are worth a refit.
    cdef int rank_additions(self, int room, int fewest, int most) except -1 nogil
    cdef int rank_removals(self) except -1 nogil
    cdef int rank_exchanges(self) except -1 nogil
    # Makes the best of the ranked moves from `first` on, whether or not it helps. False if bounds forbid all.
    cdef bint make_best(self, int first) except -1 nogil
    cdef bint lacks_gram_row(self, int term) noexcept nogil
    cdef bint exchange_if_better(self) except -1 nogil

    cdef int n_trials(self) noexcept nogil
    cdef double error_in(self, double change) noexcept nogil
    cdef int pivot(self, Move move) except -1 nogil
    cdef int adopt(self, Active other) except -1 nogil
    cdef double attempt(self, Move move, double to_beat) except? -1 nogil
    cdef int refit_trial(self, double target, const double* weights) except -1 nogil
    cdef void predict(self, Move move) noexcept nogil
