cimport cython

from l0reg.kernels.buffer cimport Buffer
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.state.operator cimport WorkingSet
from l0reg.solvers.subset.tableau cimport Tableau


# A move takes out the model's term number `leaving` and puts in the working set's term `entering`, with any
# parents that it lacks. Either may be -1. `gain` is the fall in the score that the tableau predicts.
cdef struct Move:
    int leaving, entering
    double gain


cdef struct Ranking:
    Move* moves  # the best first
    int count, capacity
    const int* tabu_until  # a term may not move while its entry is above `step`; NULL if none is tabu
    int step
    const double* prices  # what each term pays to enter, or NULL


@cython.final
cdef class Moves:
    cdef Tableau tableau
    cdef Active model
    cdef WorkingSet working
    cdef double* gains  # at the first column of each term of the working set, the gain of its best move
    cdef double* partners  # and the model's term that leaves in that move
    cdef Buffer column_store, block_store, row_store, label_store
    cdef double work

    cdef bint hierarchical
    # The parents of the term t are parents[parent_starts[t]:parent_starts[t + 1]]; -1 is not in the working set.
    cdef const Py_ssize_t[::1] parent_starts, parents
    cdef int[::1] role  # of each term: OUTSIDE, REMOVABLE or NEEDED

    cdef int rank_additions(self, Ranking* out, int fewest, int most) except -1 nogil
    cdef int rank_removals(self, Ranking* out) except -1 nogil
    cdef int rank_exchanges(self, Ranking* out) except -1 nogil

    cdef double charge_of(self, int term) noexcept nogil
    cdef double gain_of(self, double twice_fall, int extra_columns) noexcept nogil
    cdef int score_single_columns(self, const Ranking* exchanges) except -1 nogil
    cdef int score_wide_additions(self) except -1 nogil
    cdef bint is_independent(self, int term) noexcept nogil
    cdef double entry_fall(self, int term, double* root, int uses) noexcept nogil
    cdef double* project_wide_terms(self) except NULL nogil
    cdef int find_partner(self, Move* best, const Ranking* out, const double* projections, int widest) except -1 nogil
    cdef double cost_after_entry(self, int first, int span, int term, double* root) noexcept nogil
    cdef int score_with_parents(self, int fewest, int most) except -1 nogil

    cdef void assign_roles(self, Active model) noexcept nogil
    cdef int n_entering(self, int term) noexcept nogil
    cdef bint is_parent(self, int parent, int term) noexcept nogil
    cdef bint obeys_hierarchy(self, Active model) noexcept nogil
    cdef int next_to_enter(self, Active model, int term) noexcept nogil
    cdef int next_removable(self, Active model, int i) noexcept nogil
