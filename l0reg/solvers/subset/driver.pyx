"""The search for the best subset of each size, among the terms of a working set.

The driver keeps the best subset found at each size. Each new one is improved by exchanges, and then offers its
best addition and its best removal to the neighbouring sizes, as in Pudil, Novovicova and Kittler, "Floating search
methods in feature selection". Restarts leave a subset that no single move improves: they drop some of its terms,
refill it, and take tabu steps (Glover, "Tabu search").
"""

cimport cython
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, pow
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.random cimport uniform
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.subset.local_search cimport MOST_RANKED, LocalSearch
from l0reg.solvers.subset.moves cimport LONGEST_ADDITION, Move

import numpy as np

from l0reg.solvers.state.parents import parents_among

cdef enum:
    # What has yet to be tried from a subset.
    EXCHANGE = 1
    UP = 2
    DOWN = 4
    # So many of the restarts' best other subsets are kept, to be checked against the design.
    RUNNERS_UP = 4
    # So many that were checked before are remembered.
    REPORTED = 64

cdef int MOST_EXCHANGES = 10_000
# A walk to other sizes ends after this many in a row that it does not improve.
cdef int PATIENCE = 2
# On a long climb, the Gram rows of up to this many likely additions are made together.
cdef int LOOK_AHEAD = 8
# A restart drops at most this many terms.
cdef int MOST_DROPPED = 8
# Its tabu steps end when this many in a row find no new low; or one, while every restart has agreed.
# A dropped term stays out for up to TENURE steps.
cdef int STALLED_STEPS = 10
cdef int TENURE = 10


cdef struct Subset:
    double score, objective, loss  # the score is inf if there is no subset here
    uint64_t key, key_below  # see `LocalSearch.key`; and the same without the weakest term, or 0
    size_t at, room  # where its coefficients, and then its terms, stand in the driver's store
    int size, k, moves, pending
    int exchanged_among  # no exchange helped when the working set had this many terms
    int agreements  # restarts that have come back to it
    bint converged, singular, changed


@cython.final
cdef class Driver:
    """Improves `fits`, the best `Fit` of each size under one ridge, in place. Others may change it between calls.

    Each method takes the sizes `low` to `top` as those that matter, and returns whether any fit changed.
    """

    cdef object workspace
    cdef dict fits, known
    cdef double ridge
    # These exist only during a call, as they hold several vectors of rows.
    cdef LocalSearch search
    cdef Active model, trial
    cdef Buffer subset_store, store, frozen_store
    cdef Subset* best
    cdef Subset[RUNNERS_UP + 1] others
    cdef int n_sizes, numbering, low, top, n_moves
    cdef bint rugged  # a restart has failed to come back to the subset that it left
    cdef size_t used
    cdef double allowance  # the work of this call after which only necessary moves are made
    cdef uint64_t random
    cdef uint64_t[REPORTED] reported
    #: The multiplications made so far, roughly.
    cdef readonly double work

    def __init__(self, workspace, double ridge, dict fits):
        self.workspace, self.ridge, self.fits, self.known = workspace, ridge, fits, {}
        self.subset_store, self.store, self.frozen_store = Buffer(), Buffer(), Buffer()

    def climb(self, int start, int top):
        """Forward steps alone, from the size `start`. Each goes on from the best subset of its size."""
        cdef int size
        self.enter(top + 1, top)
        with nogil:
            for size in range(start, top):
                self.best[size].pending |= UP
            self.expand(start)
        return self.leave()

    def improve(self, int low, int top, double work, again=()):
        """Exchange at each size that has not, or is in `again`. While `work` lasts, carry gains to other sizes."""
        self.enter(low, top)
        self.allowance = work
        for size in again:
            self.best[<int>size].pending |= EXCHANGE | (UP if size + 1 not in self.fits else 0)
        with nogil:
            self.expand(low)
        return self.leave()

    def follow(self, fit, int low, int top):
        """Search from `fit`, whose coefficients need only be a start, at its size and the sizes around it."""
        cdef Subset* start = &self.others[RUNNERS_UP]
        self.workspace.admit(fit.terms, self.fits.values())
        self.enter(low, top, len(fit.terms))
        if self.take(fit, start):
            with nogil:
                self.load(start, False)
                self.settle()
                self.save(start)
                if start.size > low:
                    self.walk(low)
                if start.size < top:
                    self.load(start, True)
                    self.walk(top)
                self.allowance = 0
                self.expand(low)
        return self.leave()

    def restart(self, int low, int top, sizes, double work, int agreements):
        """Restart at each of `sizes` in turn, until `work` is spent or so many restarts have agreed with each.

        Returns whether they have, and the best of the other subsets that they reached.
        """
        cdef int[::1] wanted = np.array(sizes, np.intc)
        cdef int agreed = 0, i
        self.enter(low, top)
        self.allowance = work
        cdef int* frozen = self.frozen_store.ints(self.search.working.n_terms)
        with nogil:
            memset(frozen, 0, self.search.working.n_terms * sizeof(int))
            i = <int>(uniform(&self.random) * wanted.shape[0])
            while agreed < wanted.shape[0] and self.search.spent() < work:
                i = (i + 1) % wanted.shape[0]
                if self.best[wanted[i]].score < INFINITY and self.best[wanted[i]].agreements < agreements:
                    self.restart_from(&self.best[wanted[i]], frozen)
                    self.expand(low)
                    agreed = 0
                else:
                    agreed += 1
        others = [self.fit_of(&self.others[i]) for i in range(RUNNERS_UP) if self.others[i].score < INFINITY]
        for i in range(RUNNERS_UP):
            self.reported[self.others[i].key % REPORTED] = self.others[i].key
        self.leave()
        return agreed == wanted.shape[0], others

    def margins(self, int size):
        """What the best subset of this size would lose by its best exchange, and gain by its best addition."""
        cdef double least_loss = INFINITY, most_gain = 0
        self.enter(size, size)
        with nogil:
            if self.load(&self.best[size], True):
                if self.search.rank_exchanges():
                    least_loss = -self.search.ranked[0].merit
                if self.search.rank_additions(1, 1, INT_MAX):
                    most_gain = self.search.ranked[0].merit
        self.leave()
        return least_loss, most_gain

    cdef int expand(self, int start) except -1 nogil:
        """Works off what is pending: exchanges and removals from the top down, and additions from `start` up."""
        cdef int size, length
        cdef bint busy = True
        cdef Subset* subset
        while busy:
            busy = False
            for size in range(self.top, max(self.low, 1) - 1, -1):
                subset = &self.best[size]
                if self.claim(subset, EXCHANGE) and subset.exchanged_among != self.search.working.n_terms:
                    busy = self.load(subset, True)
                    self.settle()
                if size == self.low or not self.may_step(size, -1) or not self.claim(subset, DOWN):
                    continue
                if subset.key_below != self.best[size - 1].key:
                    busy = self.load(subset, True)
                    self.walk(self.low)
            for size in range(start, self.top):
                if self.may_step(size, 1) and self.claim(&self.best[size], UP):
                    for length in range(2, LONGEST_ADDITION + 1 if self.search.moves.hierarchical else 0):
                        self.load(&self.best[size], True)
                        if self.grow(length, length if length < LONGEST_ADDITION else self.top - size):
                            self.settle()
                    busy = self.load(&self.best[size], True)
                    self.walk(size + 1 if self.search.moves.hierarchical else self.top)
        return 0

    cdef bint may_step(self, int size, int direction) noexcept nogil:
        """Beyond the allowance: only down to a size that has had no exchanges, or up to one that fits worse."""
        cdef const Subset* next = &self.best[size + direction]
        if self.search.spent() < self.allowance or next.score == INFINITY:
            return True
        return next.pending & EXCHANGE if direction < 0 else next.objective > self.best[size].objective

    cdef inline bint claim(self, Subset* subset, int task) noexcept nogil:
        cdef bint wanted = subset.pending & task and subset.score < INFINITY
        subset.pending &= ~task
        return wanted

    cdef int walk(self, int stop) except -1 nogil:
        """A term at a time towards the size `stop`, for as long as that finds something new."""
        cdef bint upwards = stop > self.model.size
        cdef int failures = 0, _step
        for _step in range(MOST_EXCHANGES):
            if (self.model.size >= stop if upwards else self.model.size <= stop) or failures == PATIENCE:
                break
            if not self.may_step(self.model.size, 1 if upwards else -1):
                break
            if self.search.key(self.model) == self.best[self.model.size].key:
                self.best[self.model.size].pending &= ~(UP if upwards else DOWN)
            if not (self.grow(1, 1) if upwards else self.shrink()):
                break
            if self.settle() or (self.low <= self.top and not self.low <= self.model.size <= self.top):
                failures = 0
            elif self.search.key(self.model) == self.best[self.model.size].key or self.low > self.top:
                break
            else:
                failures += 1
        return 0

    cdef bint grow(self, int fewest, int most) except -1 nogil:
        cdef int size = self.model.size
        cdef int ahead = min(LOOK_AHEAD, (self.top - size) // 2) if self.search.exact else 0
        if size + fewest > self.top or not self.search.rank_additions(ahead, fewest, most):
            return False
        return (most == 1 and self.recall(&self.best[size + 1])) or self.search.make_best(0)

    cdef bint shrink(self) except -1 nogil:
        if not self.search.rank_removals():
            return False
        return self.recall(&self.best[self.model.size - 1]) or self.search.make_best(0)

    cdef bint recall(self, Subset* subset) except -1 nogil:
        """Spares the refit if the best-ranked move leads to `subset`."""
        if self.search.exact or self.search.key_after(self.search.ranked[0]) != subset.key:
            return False
        return self.load(subset, True)

    cdef bint settle(self) except -1 nogil:
        """At a size that matters, exchanges until none helps. Returns whether the model is then a new best."""
        cdef int size = self.model.size, n_terms = self.search.working.n_terms
        cdef Subset* subset = &self.best[size]
        if not self.low <= size <= self.top:
            return size <= self.top and self.offer()
        for self.n_moves in range(MOST_EXCHANGES):
            subset = &self.best[self.model.size]
            if subset.exchanged_among == n_terms and self.search.key(self.model) == subset.key:
                return False
            if self.model.size < size:  # bounds have driven a term out
                self.offer()
                if self.grow(1, 1):
                    continue
            if not self.search.exchange_if_better():
                break
        else:
            self.model.converged = False
        cdef bint improved = self.offer()
        subset = &self.best[self.model.size]
        if self.search.key(self.model) == subset.key:
            subset.exchanged_among, subset.pending = n_terms, subset.pending & ~EXCHANGE
            if self.search.rank_removals():
                subset.key_below = self.search.key_after(self.search.ranked[0])
        return improved

    cdef bint offer(self) except -1 nogil:
        cdef Subset* subset = &self.best[self.model.size]
        if not self.search.beats(self.search.score(), subset.score) or self.search.key(self.model) == subset.key:
            return False
        self.search.confirm()
        if not self.search.beats(self.search.score(), subset.score):
            return False
        self.save(subset)
        return True

    cdef int restart_from(self, Subset* subset, int* frozen) except -1 nogil:
        cdef int size = subset.size, now = self.search.ranking.now + 2 * TENURE, stalled = 0, i, _count
        cdef uint64_t key = subset.key
        cdef Move move
        self.write_trial(subset)
        for _count in range(1 + <int>(uniform(&self.random) * min(size, MOST_DROPPED))):
            i = self.search.moves.removable_near(self.trial, <int>(uniform(&self.random) * self.trial.size))
            frozen[self.trial.terms[i]] = now + 3 + <int>(uniform(&self.random) * (TENURE - 2))
            self.trial.remove(i)
        self.search.become_trial(False)
        self.search.ranking.frozen, self.search.ranking.now = frozen, now
        # The first new term is one of random rank, with every order of magnitude as likely.
        i = self.search.rank_additions(<int>pow(MOST_RANKED, uniform(&self.random)), 1, LONGEST_ADDITION)
        if i and self.search.make_best(i - 1):
            frozen[self.model.terms[self.model.size - 1]] = now + 2
        for _count in range(MOST_DROPPED + LONGEST_ADDITION + size):
            if self.model.size == size:
                break
            if not (self.grow(1, 1) if self.model.size < size else self.shrink()):
                self.search.ranking.frozen = NULL
        cdef double least = INFINITY
        while self.model.size == size and stalled < (STALLED_STEPS if self.rugged else 1):
            stalled += 1
            if self.search.beats(self.search.score(), least):
                least, stalled = self.search.score(), 0
                self.offer()
                self.keep_if_runner_up(subset)
            if not self.search.exact:
                if not self.search.exchange_if_better():
                    break
            elif self.search.rank_exchanges():
                move, now = self.search.ranked[0], self.search.ranking.now
                frozen[self.model.terms[move.leaving]] = now + 3 + <int>(uniform(&self.random) * (TENURE - 2))
                frozen[move.entering] = now + 2 + <int>(uniform(&self.random) * min(size, TENURE) / 2)
                self.search.make_best(0)
            self.search.ranking.now += 1
        self.search.ranking.frozen = NULL
        if self.model.size == size:
            self.settle()
        if subset.key == key and self.search.key(self.model) == key:
            subset.agreements += 1
            return 0
        self.rugged = True
        if subset.key == key:
            subset.agreements = max(subset.agreements - 1, 0)
            if self.model.size == size:
                self.keep_if_runner_up(subset)
        return 0

    cdef int keep_if_runner_up(self, const Subset* leader) except -1 nogil:
        """A runner-up shares at most half its terms with `leader`. They compare by how far behind they are."""
        cdef uint64_t key = self.search.key(self.model)
        cdef double behind = self.search.score() / leader.score, furthest = 0, own
        cdef int worst = 0, shared = 0, i
        for i in range(leader.size):
            shared += self.model.place_of(self.terms_of(leader)[i]) >= 0
        if 2 * shared > leader.size or self.reported[key % REPORTED] == key:
            return 0
        for i in range(RUNNERS_UP):
            if key == self.others[i].key or key == leader.key:
                return 0
            own = self.others[i].score / self.best[self.others[i].size].score
            if not own <= furthest:
                worst, furthest = i, own
        if not behind >= furthest:
            self.save(&self.others[worst])
        return 0

    cdef int copy_in(self, Active model, Subset* subset) except -1 nogil:
        cdef size_t room = <size_t>model.k * model.m + model.size // 2 + 1
        if room > subset.room:
            subset.at, subset.room = self.used, room
            self.used += room
            self.store.doubles(self.used)
        subset.size, subset.k, subset.converged, subset.singular = model.size, model.k, model.converged, model.singular
        subset.key, subset.key_below, subset.exchanged_among = self.search.key(model), 0, -1
        memcpy(self.coef_of(subset), model.coef, <size_t>model.k * model.m * sizeof(double))
        memcpy(self.terms_of(subset), model.terms, model.size * sizeof(int))
        return 0

    cdef inline double* coef_of(self, const Subset* subset) noexcept nogil:
        return <double*>self.store.data + subset.at

    cdef inline int* terms_of(self, const Subset* subset) noexcept nogil:
        return <int*>(self.coef_of(subset) + <size_t>subset.k * self.model.m)

    cdef int save(self, Subset* subset) except -1 nogil:
        self.copy_in(self.model, subset)
        subset.score, subset.objective, subset.loss = self.search.score(), self.model.objective, self.model.loss_value
        subset.moves, subset.agreements = self.n_moves + 1, 0
        subset.pending, subset.changed = EXCHANGE | UP | DOWN, True
        return 0

    cdef int write_trial(self, const Subset* subset) except -1 nogil:
        cdef int i
        self.trial.size, self.trial.k = 0, self.search.working.n_free
        for i in range(subset.size):
            self.trial.add(self.terms_of(subset)[i])
        memcpy(self.trial.coef, self.coef_of(subset), <size_t>self.trial.k * self.trial.m * sizeof(double))
        self.trial.converged, self.trial.singular = subset.converged, subset.singular
        return 0

    cdef bint load(self, const Subset* subset, bint fitted) except -1 nogil:
        if not subset.score < INFINITY:
            return False
        if not (self.model.objective and self.search.key(self.model) == subset.key):
            self.write_trial(subset)
            self.search.become_trial(fitted)
        self.n_moves = 0
        return True

    cdef enter(self, int low, int top, int largest=0):
        """Take in the fits that are new, or all of them if the working set has been renumbered."""
        workspace = self.workspace
        cdef int n_sizes = max(top, largest, max(self.fits)) + LONGEST_ADDITION + 1, size
        cdef bint renumbered = workspace.numbering != self.numbering
        new = [fit for size, fit in self.fits.items() if renumbered or self.known.get(size) is not fit]
        if new:
            workspace.admit(np.concatenate([fit.terms for fit in new]), self.fits.values())
            renumbered, self.numbering = workspace.numbering != self.numbering, workspace.numbering
            new = list(self.fits.values()) if renumbered else new
        parents = workspace.problem.parents
        self.search = LocalSearch(workspace, self.ridge, parents and parents_among(parents, workspace.working.terms))
        self.model, self.trial, self.low, self.top = self.search.model, self.search.trial, low, top
        self.allowance = INFINITY
        if n_sizes > self.n_sizes:
            self.best = <Subset*>self.subset_store.reserve(n_sizes * sizeof(Subset))
            memset(self.best + self.n_sizes, 0, (n_sizes - self.n_sizes) * sizeof(Subset))
            self.n_sizes = n_sizes
        for size in range(self.n_sizes):
            if size not in self.fits:
                self.best[size].score, self.best[size].key = INFINITY, 0
        for size in range(RUNNERS_UP):
            self.others[size].score, self.others[size].key, self.others[size].size = INFINITY, 0, 0
        for fit in new:
            size = len(fit.terms)
            if self.known.get(size) is not fit:
                self.best[size].pending, self.best[size].agreements = EXCHANGE | UP | DOWN, 0
            self.take(fit, &self.best[size])
            self.known[size] = fit

    cdef bint take(self, fit, Subset* subset) except -1:
        """False, and no subset, if a term of `fit` has since been struck off as another's twin."""
        subset.score, subset.key = INFINITY, 0
        if not self.trial.read(fit):
            return False
        self.copy_in(self.trial, subset)
        subset.score, subset.objective, subset.changed = fit.score, fit.objective, False
        return True

    cdef fit_of(self, const Subset* subset):
        self.write_trial(subset)
        self.trial.loss_value, self.trial.objective, self.trial.polished = subset.loss, subset.objective, False
        return self.trial.snapshot(subset.moves)

    cdef bint leave(self) except -1:
        cdef bint changed = False
        cdef int size
        for size in range(self.n_sizes):
            if self.best[size].changed:
                self.best[size].changed, changed = False, True
                self.fits[size] = self.known[size] = self.fit_of(&self.best[size])
        self.work += self.search.spent()
        self.search.tableau.products.gram.weighted = Buffer()  # or every fold would hold its scratch space
        self.search = self.model = self.trial = None
        return changed
