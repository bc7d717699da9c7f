cimport cython

from l0reg.kernels.buffer cimport Buffer
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.state.operator cimport WorkingSet
from l0reg.solvers.subset.tableau cimport Tableau

cdef enum:
    # Under a hierarchy, additions that bring in this many terms or more are ranked together.
    LONGEST_ADDITION = 3


# A move takes out the model's term number `leaving` and puts in the working set's term `entering`, with any
# parents that it lacks. Either may be -1. `merit` is the fall in the score that the tableau predicts.
cdef struct Move:
    int leaving, entering
    double merit


# The best `count` of at most `room` moves, the best first. No term takes part if its entry in `frozen`
# (unless that is NULL) is above `now`. A term that enters pays its entry in `prices`, unless that is NULL.
cdef struct Ranking:
    Move* moves
    int count, room
    const int* frozen
    int now
    const double* prices


@cython.final
cdef class Moves:
    cdef Tableau tableau
    cdef Active model
    cdef WorkingSet working
    cdef double* merit  # for each column of the working set (a wide term's first), its best move
    cdef double* partner  # and the term that leaves in that move
    cdef Buffer column_store, square_store, leaver_store, row_store, label_store
    cdef double work

    # The parents of the term t stand at parents[parent_starts[t]:parent_starts[t + 1]]; -1 is one that is not here.
    cdef bint hierarchical
    cdef const Py_ssize_t[::1] parent_starts, parents
    cdef int[::1] role  # of each term: see `assign_roles`

    # Each fills a ranking. `additions` ranks those that bring in between `fewest` and `most` terms.
    cdef int additions(self, Ranking* out, int fewest, int most) except -1 nogil
    cdef int removals(self, Ranking* out) except -1 nogil
    cdef int exchanges(self, Ranking* out) except -1 nogil

    cdef void assign_roles(self, Active model) noexcept nogil
    # After `assign_roles`: how many terms enter if this one does; 0 if it cannot.
    cdef int length(self, int term) noexcept nogil
    cdef bint is_parent(self, int parent, int term) noexcept nogil
    cdef bint obeys(self, Active model) noexcept nogil
    # The first of a term's parents that `model` lacks; or else the term, if that is lacking; or else -1.
    cdef int next_to_enter(self, Active model, int term) noexcept nogil
    # The first of the model's terms, from its i-th on and round, that no other needs.
    cdef int removable_near(self, Active model, int i) noexcept nogil

    cdef int score_single_columns(self, const Ranking* exchanges) except -1 nogil
    cdef int score_closures(self, int fewest, int most) except -1 nogil
    cdef int score_blocks(self, Ranking* out) except -1 nogil
    cdef double removal_cost(self, int leaving, double* direction) except? -1 nogil
    cdef double cost_beside(self, int first, int span, int column, int w, const double* r, double* work) noexcept nogil
    cdef double price_of(self, int term) noexcept nogil
    cdef double merit_of(self, double twice_fall, int extra_columns) noexcept nogil
