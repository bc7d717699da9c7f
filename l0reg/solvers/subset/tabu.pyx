"""Restarted tabu search (Glover, "Tabu search, part I") among the subsets of one size.

Some terms help only together, so that no exchange leads downhill to them. A walk therefore takes
the best exchange even if it goes uphill, and a term that has just moved may not move back for a
while. When a walk stalls, the next one starts from a random part of the best subset.
"""

cimport cython
from libc.math cimport INFINITY, pow
from libc.stdint cimport uint64_t

from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.subset.exchange cimport Exchange
from l0reg.solvers.subset.moves cimport Move

import numpy as np

# A walk has stalled after this many steps without a subset better than its own best.
cdef int PATIENCE = 10
# A term that leaves stays out for up to this many steps; drawn afresh each time, so that no cycle lasts.
cdef int TENURE = 8
# How many of a GLM's best-ranked exchanges are refitted at the end of a walk.
cdef int TRIALS = 4
# A restart adds a term whose rank is uniform on a log scale, up to this power of the number of terms,
cdef double RANK_POWER = 0.6
# and keeps it for so many steps, in which its partners can join it.
cdef int HELD = 2


@cython.final
cdef class Tabu:
    """Searches the working set from `model`, which must be fitted. The same `seed` gives the same search."""

    cdef Exchange search
    cdef Active model, best, walk_best
    cdef int size, now
    cdef double least, walk_least, last_step, most_work, due
    cdef int[::1] frozen  # for each term of the working set, the step from which it may move again
    cdef unsigned char[::1] entered
    cdef uint64_t state

    def __init__(self, workspace, Active model, int seed=0):
        self.search, self.model = Exchange(workspace, model, TRIALS), model
        self.best, self.walk_best = Active(workspace, model.ridge), Active(workspace, model.ridge)
        self.size, self.state = model.size, seed
        self.frozen = np.zeros(model.working.n_terms, np.intc)
        self.entered = np.zeros(model.working.n_terms, np.uint8)

    def run(self, double steps, double work):
        """The best subset met within so many `steps` and so much `work`, counted in multiplications."""
        self.last_step, self.most_work, self.least = steps, work, self.score()
        with nogil:
            self.best.copy_from(self.model)
            while 0 < self.size < self.model.working.n_terms:
                self.walk()
                if self.spent():
                    break
                self.restart()
            self.search.adopt(self.best)
            self.model.refit(INFINITY, False)
        return self.search.improved(self.size)

    cdef bint spent(self) noexcept nogil:
        return self.now >= self.last_step or self.search.work >= self.most_work

    cdef double score(self) noexcept nogil:
        return self.model.score_of(self.model.objective, self.model.k)

    cdef double uniform(self) noexcept nogil:
        """From Knuth's linear congruential generator, of which only the high bits are good."""
        self.state = self.state * 6364136223846793005ULL + 1442695040888963407ULL
        return (self.state >> 11) / <double>(1ULL << 53)

    cdef int below(self, int count) noexcept nogil:
        return <int>(self.uniform() * count)

    cdef int walk(self) except -1 nogil:
        cdef int stalled = 0
        cdef Move move
        self.walk_least = INFINITY
        self.note()
        while stalled < PATIENCE and not self.spent():
            self.search.update()
            if self.search.moves.exchanges(&move, 1, &self.frozen[0], self.now):
                self.make(move)
            self.fill()
            self.now += 1
            stalled = 0 if self.note() else stalled + 1
        # A GLM's tableau ranks exchanges only roughly, so the walk may have passed a better one.
        if not self.model.loss.quadratic and self.walk_least < INFINITY:
            self.search.adopt(self.walk_best)
            self.search.improve(self.size)
            self.note()
        return 0

    cdef bint note(self) except -1 nogil:
        """Records the model if it is this walk's best, and returns whether it is."""
        # Under bounds a model may lose terms and still be better, but scores of unlike sizes need like widths.
        if self.model.size < self.size and not self.model.working.all_single:
            return False
        if not self.search.beats(self.score(), self.walk_least):
            return False
        if self.search.beats(self.score(), self.least):
            self.model.evaluate()  # pivots only predict the objective
            if self.search.beats(self.score(), self.least):
                self.least = self.score()
                self.best.copy_from(self.model)
        self.walk_least = self.score()
        self.walk_best.copy_from(self.model)
        return True

    cdef int restart(self) except -1 nogil:
        """Drops some of the best subset's terms, and fills their places, one of them by chance."""
        cdef int dropped = min(1 + self.below(self.size), self.best.size), i, _count
        cdef Move move
        self.now += 1
        self.model.copy_from(self.best)
        for i in range(self.model.working.n_terms):
            self.frozen[i] = 0
        for _count in range(dropped):
            i = self.below(self.model.size)
            self.freeze(self.model.terms[i], False)
            self.model.remove(i)
        self.model.refit(INFINITY, False)
        self.model.drop_zero_terms()
        self.search.current = False
        self.search.update()
        i = <int>pow(self.model.working.n_terms, RANK_POWER * self.uniform()) - 1
        if self.search.moves.ranked_addition(&move, i, &self.frozen[0], self.now):
            self.make(move)
            self.frozen[move.entering] = self.now + HELD
        return self.fill()

    cdef int fill(self) except -1 nogil:
        """Adds the best terms up to the size, which under bounds an exchange can leave short too."""
        cdef Move move
        cdef int _count
        for _count in range(2 * self.size):
            if self.model.size == self.size:
                break
            self.search.update()
            if not self.search.moves.ranked_addition(&move, 0, &self.frozen[0], self.now):
                break
            self.make(move)
            self.frozen[move.entering] = 0
        return 0

    cdef void freeze(self, int term, bint inside) noexcept nogil:
        """At most half of the model, or of the terms outside it, is frozen at once."""
        cdef int steps = self.below(TENURE) + (1 if inside else 3)
        cdef int others = self.size if inside else self.model.working.n_terms - self.size
        self.frozen[term] = self.now + 1 + min(steps, others // 2)

    cdef int make(self, Move move) except -1 nogil:
        cdef double width = self.model.working.n_columns
        if move.leaving >= 0:
            self.freeze(self.model.terms[move.leaving], False)
        self.freeze(move.entering, True)
        # A term's first entry costs its row of the Gram matrix. That is counted even if the row is
        # at hand, so that the answer does not depend on what was searched before.
        self.search.work += 0 if self.entered[move.entering] else self.model.n * width
        self.entered[move.entering] = True
        if self.search.pivots():
            self.search.pivot(move)
        elif self.search.attempt(move, INFINITY) < INFINITY:
            self.search.adopt(self.search.trial)
        return check_interrupt(&self.due)
