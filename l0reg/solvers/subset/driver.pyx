"""The search for the best subset of each size, among the terms of a working set.

`LocalSearch` moves one model by additions, removals and exchanges. `Driver` keeps the best subset found at each size.
Each new one is improved by exchanges, and then offers its best addition and its best removal to the neighbouring
sizes (Pudil, Novovicova and Kittler, "Floating search methods in feature selection"). A restart escapes from a subset
that no single move improves: it drops some of the terms, refills the subset, and runs a tabu search (Glover, "Tabu
search"), which makes the best exchange even if that is uphill, and forbids for some steps any move that would undo it.
"""

cimport cython
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, fabs, pow, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.random cimport key_of, uniform
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.state.operator cimport WorkingSet
from l0reg.solvers.subset.moves cimport Move, Moves, Ranking
from l0reg.solvers.subset.tableau cimport Tableau

import numpy as np

from l0reg.solvers.state.workspace import parents_among

cdef enum:
    MAX_RANKED = 32
    REFIT_SLOTS = 256  # in the hash table of recent refits
    RUNNERS_UP = 4  # so many of the restarts' other subsets are returned, to be checked against the design
    RETURNED_SLOTS = 64  # in the hash table of those that were returned before
    LONGEST_ADDITION = 3  # under a hierarchy, additions of this many terms or more are ranked together
    # Flags for the moves that have yet to be tried from a subset.
    EXCHANGE = 1
    UP = 2
    DOWN = 4

# A score must fall by this share to count as lower.
cdef double MIN_GAIN = 1e-10
# Sweeps lose digits. The tableau is built again after this much `error_growth`, or when the objective has fallen to
# this share of its peak, or if the rows show its objective to be off by this share.
cdef double MAX_ERROR_GROWTH = 300
cdef double MIN_SHARE_OF_PEAK = 1e-5
cdef double MAX_DRIFT = 1e-7
# How many of the best-ranked moves are refitted. Bounds make the ranking much rougher.
cdef int REFITS = 2
cdef int REFITS_UNDER_BOUNDS = 16
# No move is refitted whose predicted gain is behind the best one's by more than this share of it.
cdef double FAR_BEHIND = 0.3
# The quadratic model errs in the third order: in a change c of the objective f, by up to this times c sqrt(c / f).
cdef double MODEL_ERROR = 2
# Work is counted in multiplications. A loss costs this many for each row, and any step this many besides.
cdef double WORK_PER_ROW = 40
cdef double WORK_PER_STEP = 3000

cdef int MAX_STEPS = 10_000
# A walk to other sizes ends after this many sizes in a row that it does not improve.
cdef int PATIENCE = 2
# Among many forward steps, the Gram rows of up to this many likely additions are computed together.
cdef int LOOK_AHEAD = 8
# A restart drops at most this many terms.
cdef int MAX_DROPPED = 8
# A tabu search ends after this many steps without a new low; or after one, while every restart has agreed.
cdef int MAX_STALLED_STEPS = 10
# A term that leaves is tabu for up to this many steps, and one that enters for about half as many.
cdef int TABU_TENURE = 10


cdef uint64_t subset_key(Active model) noexcept nogil:
    """A hash of the model's terms, which depends neither on their order nor on their places in the working set."""
    cdef uint64_t key = 1
    cdef int i
    for i in range(model.size):
        key ^= key_of(model.working.ids[model.terms[i]])
    return key


@cython.final
cdef class LocalSearch:
    """One model, moved by sweeps for least squares without bounds, and otherwise by refits of the best-ranked moves.

    Under bounds a move can drive other coefficients to zero. Their terms then leave the model.
    """

    cdef Active model, trial, best_trial
    cdef WorkingSet working
    cdef Tableau tableau
    cdef Moves moves
    cdef bint by_sweeps
    cdef bint tableau_valid
    cdef bint evaluated  # no sweep has moved the model since its objective was computed from the rows
    cdef double peak  # the largest objective since the tableau was built
    cdef int n_refits
    cdef Move[MAX_RANKED] ranked
    cdef Ranking ranking  # of `ranked`; the driver sets which terms are tabu
    # Subsets that were refitted lately, and a score that each does not beat.
    cdef uint64_t[REFIT_SLOTS] refitted_keys
    cdef double[REFIT_SLOTS] refitted_scores
    cdef double work, due

    def __init__(self, workspace, double ridge, hierarchy):
        self.model, self.trial, self.best_trial = [Active(workspace, ridge) for _ in range(3)]
        self.working = self.model.working
        self.tableau = Tableau(self.model, self.working.products)
        self.working.products = self.tableau.hessian
        self.moves = Moves(self.tableau, hierarchy)
        self.by_sweeps = self.model.loss.quadratic and not self.working.bounded
        self.n_refits = 1 if self.by_sweeps else REFITS_UNDER_BOUNDS if self.working.bounded else REFITS
        self.ranking.moves, self.work = self.ranked, -self.tableau.hessian.gram.work

    cdef double total_work(self) noexcept nogil:
        return self.work + self.moves.work + self.tableau.hessian.gram.work

    cdef double score(self) noexcept nogil:
        return self.model.score_of(self.model.objective, self.model.k)

    cdef bint beats(self, double score, double other) noexcept nogil:
        return score < other * (1 - MIN_GAIN) - self.model.negligible

    cdef uint64_t key_after_best_move(self) noexcept nogil:
        cdef uint64_t key = subset_key(self.model)
        cdef Move move = self.ranked[0]
        if move.leaving >= 0:
            key ^= key_of(self.working.ids[self.model.terms[move.leaving]])
        return key ^ key_of(self.working.ids[move.entering]) if move.entering >= 0 else key

    cdef int update_tableau(self) except -1 nogil:
        """A build moves a least-squares model to its optimum, so it can lose digits too, and may be repeated."""
        cdef double k = self.model.k, m = self.model.m
        cdef int _round
        for _round in range(3):
            if self.tableau_valid and self.tableau.error_growth < MAX_ERROR_GROWTH:
                if self.model.objective >= MIN_SHARE_OF_PEAK * self.peak:
                    break
            if not self.evaluated:
                self.model.evaluate()
            self.peak = self.model.objective
            self.tableau.build(False)
            self.tableau_valid, self.evaluated = True, not self.by_sweeps
            self.work += self.working.n_columns * (self.model.n * m + k * (k + 10)) + 2 * WORK_PER_STEP
        return check_interrupt(&self.due)

    cdef int verify_objective(self) except -1 nogil:
        """Computes the objective from the rows, and builds the tableau again if it had drifted from them."""
        cdef double predicted
        cdef int rebuilds = 0
        while not self.evaluated:
            predicted = self.model.objective
            self.model.evaluate()
            self.evaluated = True
            self.work += self.model.n * self.model.m * (4.0 + self.model.k)
            if fabs(self.model.objective - predicted) <= MAX_DRIFT * predicted + self.model.negligible or rebuilds == 2:
                break
            self.tableau_valid, rebuilds = False, rebuilds + 1
            self.update_tableau()
        return 0

    cdef int move_to_trial(self, bint fitted) except -1 nogil:
        """The model takes the terms of `trial`, whose coefficients are their fit or else a start."""
        cdef int shared = self.working.n_free, i
        if self.by_sweeps and self.tableau_valid:
            for i in range(self.model.size):
                shared += self.model.width(i) if self.trial.place_of(self.model.terms[i]) >= 0 else 0
            # If few columns differ, sweeping them costs less than a build.
            if self.model.k + self.trial.k - 2 * shared <= 8 + self.trial.k // 2:
                for i in range(self.model.size - 1, -1, -1):
                    if self.trial.place_of(self.model.terms[i]) < 0:
                        self.sweep(Move(i, -1, 0))
                for i in range(self.trial.size):
                    if self.model.place_of(self.trial.terms[i]) < 0:
                        self.sweep(Move(-1, self.trial.terms[i], 0))
                return self.update_tableau()
        self.trial.evaluate()
        self.work += self.trial.n * self.trial.m * (WORK_PER_ROW + self.trial.k)
        if not (fitted or self.by_sweeps):
            if not self.trial.objective < self.trial.null_objective:  # zero is a better start
                memset(self.trial.coef, 0, <size_t>self.trial.k * self.trial.m * sizeof(double))
            self.refit_trial(INFINITY, NULL)
        self.trial.drop_zero_terms()
        self.adopt(self.trial)
        return 0 if fitted else self.update_tableau()

    # These three fill `ranked`, and return how many moves it has.

    cdef int rank_additions(self, int capacity, int fewest, int most) except -1 nogil:
        """A `capacity` of 0 asks for as many as are worth a refit."""
        self.update_tableau()
        self.ranking.capacity = capacity or self.n_refits
        self.moves.rank_additions(&self.ranking, fewest, most)
        if not (self.ranking.count or self.model.loss.quadratic or self.working.bounded or fewest > 1):
            # Under separation few rows keep any curvature, and on those every column looks dependent.
            memcpy(self.model.curvature, &self.working.share[0], self.model.n * sizeof(double))
            self.tableau.build(True)
            self.model.evaluate()
            self.tableau_valid, self.ranking.capacity = False, 1
            self.moves.rank_additions(&self.ranking, fewest, most)
        return self.ranking.count

    cdef int rank_removals(self) except -1 nogil:
        self.update_tableau()
        self.ranking.capacity = self.n_refits
        self.moves.rank_removals(&self.ranking)
        return self.ranking.count

    cdef int rank_exchanges(self) except -1 nogil:
        self.update_tableau()
        self.ranking.capacity = self.n_refits
        self.moves.rank_exchanges(&self.ranking)
        return self.ranking.count

    cdef bint make_best_move(self, int first) except -1 nogil:
        """Makes the best of the ranked moves from `first` on, whether or not it helps. False if bounds forbid all."""
        cdef double best = INFINITY, leading = self.ranked[first].gain, score
        cdef double margin = min(FAR_BEHIND * fabs(leading), self.error_in(leading))
        cdef int i
        cdef int[MAX_RANKED] columns
        if self.by_sweeps:
            if self.ranking.count > first + 1:  # additions, of which the next best are likely to follow
                for i in range(first, self.ranking.count):
                    columns[i] = self.working.start[self.ranked[i].entering]
                if self.tableau.hessian.gram.row_of[columns[first]] < 0:
                    self.tableau.need_rows(columns + first, self.ranking.count - first)
            self.sweep(self.ranked[first])
            self.update_tableau()
            return True
        for i in range(first, self.ranking.count):
            if best < INFINITY and leading - self.ranked[i].gain > margin:
                break
            score = self.try_move(self.ranked[i], best)
            if score < best:
                best = score
                self.best_trial.copy_evaluated(self.trial)
        if best < INFINITY:
            self.adopt(self.best_trial)
        return best < INFINITY

    cdef bint exchange_if_better(self) except -1 nogil:
        cdef int count = self.rank_exchanges() if self.model.size else 0, i
        cdef double before = self.score(), least = MIN_GAIN * self.model.objective + self.model.negligible, change
        cdef Move move
        if self.by_sweeps:
            if not (count and self.ranked[0].gain > least):
                return False
            self.trial.copy_from(self.model)
            self.make_best_move(0)
            if self.beats(self.score(), before):
                return True
            self.tableau_valid = False  # rounding misled the tableau, so the exchange is undone
            self.move_to_trial(True)
            return False
        for i in range(count):
            move = self.ranked[i]
            if self.model.loss.quadratic:
                if not move.gain > least:
                    break
            else:  # an exchange that is predicted to lose is still refitted, if the loss is within the error
                change = self.tableau.removal_cost(move.leaving) / 2
                if move.gain < -self.error_in(change if self.model.width(move.leaving) == 1 else change - move.gain):
                    continue
            if self.beats(self.try_move(move, before), before):
                self.adopt(self.trial)
                return True
        return False

    cdef double error_in(self, double change) noexcept nogil:
        """How far off a predicted change may be. There is no limit under bounds, or where Z'DZ is not the Hessian."""
        if self.working.bounded or not self.model.loss.diagonal or not self.model.objective > 0:
            return INFINITY
        return MODEL_ERROR * fabs(change) * sqrt(fabs(change) / self.model.objective)

    cdef int sweep(self, Move move) except -1 nogil:
        cdef int before = self.model.k, passes = 0, term
        if move.leaving >= 0:
            self.tableau.remove_term(move.leaving)
            passes, self.peak = before - self.model.k, max(self.peak, self.model.objective)
        before = self.model.k
        while move.entering >= 0 and (term := self.moves.next_to_enter(self.model, move.entering)) >= 0:
            self.tableau.add_term(term)
        passes += 2 * (self.model.k - before)
        self.work += passes * (2.0 * (self.model.k + 4) * self.tableau.width + self.tableau.hessian.n_block_values)
        self.work += WORK_PER_STEP
        self.evaluated, self.model.singular, self.model.converged = False, self.tableau.singular, True
        return 0

    cdef int adopt(self, Active other) except -1 nogil:
        self.model.copy_evaluated(other)
        self.tableau_valid, self.evaluated = False, True
        return 0

    cdef double try_move(self, Move move, double to_beat) except? -1 nogil:
        """Refits `trial` as the model after the move, and returns its score: inf if it is forbidden or hopeless."""
        cdef const double* weights = NULL
        cdef int term
        self.trial.copy_from(self.model)
        while move.entering >= 0 and (term := self.moves.next_to_enter(self.trial, move.entering)) >= 0:
            self.trial.add(term)
        cdef bint without_parents = self.trial.size <= self.model.size + 1
        if not self.model.loss.quadratic:
            self.warm_start(move)
        if move.leaving >= 0:
            self.trial.remove(move.leaving)
        cdef uint64_t key = subset_key(self.trial)
        cdef int slot = key % REFIT_SLOTS
        if self.refitted_keys[slot] == key and not self.beats(self.refitted_scores[slot], to_beat):
            return INFINITY
        if without_parents and self.tableau.write_hessian(self.trial, move.entering):
            weights = self.model.curvature if self.model.loss.quadratic else self.tableau.hessian.weights
        self.refit_trial(self.trial.objective_for(to_beat, self.trial.k), weights)
        self.refitted_keys[slot] = key
        self.refitted_scores[slot] = min(self.trial.score_of(self.trial.objective, self.trial.k), to_beat)
        if self.working.bounded:
            self.trial.drop_zero_terms()
            if not self.moves.obeys_hierarchy(self.trial):
                return INFINITY
            if move.entering >= 0 and self.trial.place_of(move.entering) < 0:
                return INFINITY
            # An addition that gains nothing could displace another term, and be displaced by it, for ever.
            if move.leaving < 0 and not self.beats(self.trial.objective, self.model.objective):
                return INFINITY
        return self.trial.score_of(self.trial.objective, self.trial.k)

    cdef int refit_trial(self, double target, const double* weights) except -1 nogil:
        cdef double unknowns = self.trial.k * self.trial.m
        self.trial.quick_refit(target, weights)
        self.work += (self.trial.newton_steps + 1) * (
            WORK_PER_STEP + self.trial.n * (WORK_PER_ROW * self.trial.m + unknowns * (3 + unknowns / 4))
        )
        return 0

    cdef void warm_start(self, Move move) noexcept nogil:
        """For a move of single columns, i out and j in: starts `trial`, which has both, where sweeps would put it."""
        cdef int k = self.model.k, m = self.model.m, width = self.tableau.width, i = 0, r, c
        cdef bint leaves = move.leaving >= 0, enters = move.entering >= 0
        cdef int j = self.working.start[move.entering] if enters else 0
        cdef double h_ii = 1, u_ij = 0, b_j = 0, multiplier = 0
        if self.trial.k > k + 1 or (leaves and self.model.width(move.leaving) > 1) or self.tableau.singular:
            return
        cdef double* coef = self.trial.coef
        if leaves:
            i = self.model.first_column(move.leaving)
            h_ii = self.tableau.inverse[<size_t>i * (k + 1)]
            u_ij = self.tableau.slopes[<size_t>i * width + j] if enters else 0
        for c in range(m):
            if enters:
                b_j = self.tableau.negative_gradient[c * width + j]
                b_j += u_ij * self.model.coef[i * m + c] / h_ii if leaves else 0
                b_j /= self.tableau.residual_curvature[j] + u_ij * u_ij / h_ii
                coef[k * m + c] = b_j
            if leaves:  # the Lagrange multiplier that holds b_i at zero
                multiplier = (self.model.coef[i * m + c] - u_ij * b_j) / h_ii
            for r in range(k):
                coef[r * m + c] -= self.tableau.inverse[<size_t>i * k + r] * multiplier
                coef[r * m + c] -= self.tableau.slopes[<size_t>r * width + j] * b_j


cdef struct Subset:
    double score, objective, loss  # the score is inf if there is no subset here
    uint64_t key, key_below  # its `subset_key`; and that after its best removal, or 0
    size_t offset, capacity  # of its coefficients, followed by its terms, in the driver's store
    int size, k, n_iter
    int pending  # EXCHANGE, UP and DOWN
    int exchanged_among  # no exchange helped when the working set had this many terms
    int agreements  # the restarts that have come back to it, less those that have not
    bint converged, singular, changed


@cython.final
cdef class Driver:
    """Improves `fits`, the best `Fit` of each size under one ridge, in place. Others may change it between calls.

    Exchanges are made at the sizes `low` to `top`, so at none if low > top. Unless a method says otherwise, it returns
    whether any fit changed.
    """

    cdef object workspace
    cdef dict fits
    cdef dict seen  # `fits` as the driver last read or wrote them
    cdef double ridge
    # These exist only during a call, as they hold several vectors of rows.
    cdef LocalSearch search
    cdef Active model, trial
    cdef Buffer subset_store, store, tabu_store
    cdef size_t n_stored
    cdef Subset* best  # of each size
    cdef Subset[RUNNERS_UP] runners_up
    cdef Subset origin  # where `search_from` starts its walks
    cdef uint64_t[RETURNED_SLOTS] returned_keys
    cdef int n_sizes, numbering, low, top, n_exchanges
    cdef bint disagreed  # some restart has failed to come back to the subset that it left
    cdef double work_limit  # after this much work in one call, only necessary moves are made
    cdef uint64_t random
    #: The multiplications made so far, roughly.
    cdef readonly double work

    def __init__(self, workspace, double ridge, dict fits):
        self.workspace, self.ridge, self.fits, self.seen = workspace, ridge, fits, {}
        self.subset_store, self.store, self.tabu_store = Buffer(), Buffer(), Buffer()

    def forward(self, int start, int top):
        """Forward selection from the size `start`. Each step goes on from the best subset of its size."""
        cdef int size
        self.begin(top + 1, top, INFINITY)
        with nogil:
            for size in range(start, top):
                self.best[size].pending |= UP
            self.run_pending(start)
        return self.finish()

    def improve(self, int low, int top, double work, again=()):
        """Exchange at each size that has not, or is in `again`. While `work` lasts, carry gains to other sizes."""
        self.begin(low, top, work)
        for size in again:
            self.best[<int>size].pending |= EXCHANGE | (UP if size + 1 not in self.fits else 0)
        with nogil:
            self.run_pending(low)
        return self.finish()

    def search_from(self, fit, int low, int top):
        """Search from `fit`, whose coefficients need only be a start, at its size and the sizes around it."""
        self.workspace.admit(fit.terms, self.fits.values())
        self.begin(low, top, INFINITY, len(fit.terms))
        if self.read_fit(fit, &self.origin):
            with nogil:
                self.load(&self.origin, False)
                self.exchange_to_optimum()
                self.save(&self.origin)
                if self.origin.size > low:
                    self.walk(low)
                if self.origin.size < top:
                    self.load(&self.origin)
                    self.walk(top)
                self.work_limit = 0
                self.run_pending(low)
        return self.finish()

    def restart(self, int low, int top, sizes, double work, int agreements):
        """Restart at each of `sizes` in turn, until `work` is spent or so many restarts have agreed with each.

        Returns whether they have, and the best of the other subsets that they reached.
        """
        cdef int[::1] wanted = np.array(sizes, np.intc)
        cdef int agreed = 0, i
        self.begin(low, top, work)
        cdef int* tabu_until = self.tabu_store.ints(self.model.working.n_terms)
        with nogil:
            memset(tabu_until, 0, self.model.working.n_terms * sizeof(int))
            i = self.random_below(wanted.shape[0])
            while agreed < wanted.shape[0] and self.search.total_work() < work:
                i = (i + 1) % wanted.shape[0]
                if self.best[wanted[i]].score < INFINITY and self.best[wanted[i]].agreements < agreements:
                    self.restart_from(&self.best[wanted[i]], tabu_until)
                    self.run_pending(low)
                    agreed = 0
                else:
                    agreed += 1
        others = [self.fit_of(&self.runners_up[i]) for i in range(RUNNERS_UP) if self.runners_up[i].score < INFINITY]
        for i in range(RUNNERS_UP):
            self.returned_keys[self.runners_up[i].key % RETURNED_SLOTS] = self.runners_up[i].key
        self.finish()
        return agreed == wanted.shape[0], others

    def margins(self, int size):
        """What the best subset of this size would lose by its best exchange, and gain by its best addition."""
        cdef double least_loss = INFINITY, most_gain = 0
        self.begin(size, size, INFINITY)
        with nogil:
            if self.load(&self.best[size]):
                if self.search.rank_exchanges():
                    least_loss = -self.search.ranked[0].gain
                if self.search.rank_additions(1, 1, INT_MAX):
                    most_gain = self.search.ranked[0].gain
        self.finish()
        return least_loss, most_gain

    # Floating search.

    cdef int run_pending(self, int start) except -1 nogil:
        """Exchanges and removals from the top down, and additions from the size `start` up, until none is pending."""
        cdef int size, length
        cdef bint busy = True, hierarchical = self.search.moves.hierarchical
        cdef Subset* subset
        while busy:
            busy = False
            for size in range(self.top, max(self.low, 1) - 1, -1):
                subset = &self.best[size]
                if self.pop_pending(subset, EXCHANGE) and subset.exchanged_among != self.model.working.n_terms:
                    busy = self.load(subset)
                    self.exchange_to_optimum()
                if size == self.low or not self.may_step(size, -1) or not self.pop_pending(subset, DOWN):
                    continue
                if subset.key_below != self.best[size - 1].key:
                    busy = self.load(subset)
                    self.walk(self.low)
            for size in range(start, self.top):
                if not (self.may_step(size, 1) and self.pop_pending(&self.best[size], UP)):
                    continue
                if hierarchical:  # a term may enter together with its parents
                    for length in range(2, LONGEST_ADDITION + 1):
                        self.load(&self.best[size])
                        if self.grow(length, length if length < LONGEST_ADDITION else self.top - size):
                            self.exchange_to_optimum()
                busy = self.load(&self.best[size])
                self.walk(size + 1 if hierarchical else self.top)
        return 0

    cdef inline bint pop_pending(self, Subset* subset, int flag) noexcept nogil:
        cdef bint pending = subset.pending & flag and subset.score < INFINITY
        subset.pending &= ~flag
        return pending

    cdef bint may_step(self, int size, int direction) noexcept nogil:
        """Past the work limit: only to an empty size, down to one without exchanges, or up to one that fits worse."""
        cdef const Subset* next = &self.best[size + direction]
        if self.search.total_work() < self.work_limit or next.score == INFINITY:
            return True
        return next.pending & EXCHANGE if direction < 0 else next.objective > self.best[size].objective

    cdef inline bint is_best(self) noexcept nogil:
        """Whether the model has the terms of the best subset of its size."""
        return subset_key(self.model) == self.best[self.model.size].key

    cdef int walk(self, int stop) except -1 nogil:
        """Adds or removes a term at a time towards the size `stop`, for as long as that finds better subsets."""
        cdef bint upwards = stop > self.model.size, exchanging = self.low <= self.top
        cdef int failures = 0, _step
        for _step in range(MAX_STEPS):
            if (self.model.size >= stop if upwards else self.model.size <= stop) or failures == PATIENCE:
                break
            if not self.may_step(self.model.size, 1 if upwards else -1):
                break
            if self.is_best():
                self.best[self.model.size].pending &= ~(UP if upwards else DOWN)
            if not (self.grow(1, 1) if upwards else self.shrink()):
                break
            if self.exchange_to_optimum() or (exchanging and not self.low <= self.model.size <= self.top):
                failures = 0
            elif self.is_best() or not exchanging:
                break
            else:
                failures += 1
        return 0

    cdef bint grow(self, int fewest, int most) except -1 nogil:
        """Makes the best addition of between `fewest` and `most` terms, if there is one."""
        cdef int size = self.model.size
        cdef int ahead = min(LOOK_AHEAD, (self.top - size) // 2) if self.search.by_sweeps else 0
        if size + fewest > self.top or not self.search.rank_additions(ahead, fewest, most):
            return False
        return (most == 1 and self.load_if_next(&self.best[size + 1])) or self.search.make_best_move(0)

    cdef bint shrink(self) except -1 nogil:
        if not self.search.rank_removals():
            return False
        return self.load_if_next(&self.best[self.model.size - 1]) or self.search.make_best_move(0)

    cdef bint load_if_next(self, Subset* subset) except -1 nogil:
        """Saves a refit if the best-ranked move leads to `subset`."""
        return not self.search.by_sweeps and self.search.key_after_best_move() == subset.key and self.load(subset)

    cdef bint exchange_to_optimum(self) except -1 nogil:
        """At a size from `low` to `top`, exchanges until none helps. Returns whether the model is then a new best."""
        cdef int size = self.model.size, n_terms = self.model.working.n_terms
        if not self.low <= size <= self.top:
            return size <= self.top and self.save_if_best()
        for self.n_exchanges in range(MAX_STEPS):
            if self.best[self.model.size].exchanged_among == n_terms and self.is_best():
                return False
            if self.model.size < size:  # bounds have driven a term out
                self.save_if_best()
                if self.grow(1, 1):
                    continue
            if not self.search.exchange_if_better():
                break
        else:
            self.model.converged = False
        cdef bint improved = self.save_if_best()
        cdef Subset* subset = &self.best[self.model.size]
        if self.is_best():
            subset.exchanged_among, subset.pending = n_terms, subset.pending & ~EXCHANGE
            if self.search.rank_removals():
                subset.key_below = self.search.key_after_best_move()
        return improved

    cdef bint save_if_best(self) except -1 nogil:
        cdef Subset* subset = &self.best[self.model.size]
        if not self.search.beats(self.search.score(), subset.score) or self.is_best():
            return False
        self.search.verify_objective()
        if not self.search.beats(self.search.score(), subset.score):
            return False
        self.save(subset)
        return True

    # Restarts.

    cdef inline int random_below(self, double limit) noexcept nogil:
        return <int>(uniform(&self.random) * limit)

    cdef int restart_from(self, Subset* subset, int* tabu_until) except -1 nogil:
        cdef int size = subset.size, stalled = 0, i, _count
        cdef uint64_t key = subset.key
        cdef Ranking* ranking = &self.search.ranking
        cdef Move move
        ranking.step += 2 * TABU_TENURE  # whatever the last restart made tabu is free again

        # 1. Drop some terms at random.
        self.write_trial(subset)
        for _count in range(1 + self.random_below(min(size, MAX_DROPPED))):
            i = self.search.moves.next_removable(self.trial, self.random_below(self.trial.size))
            tabu_until[self.trial.terms[i]] = ranking.step + 3 + self.random_below(TABU_TENURE - 2)
            self.trial.remove(i)
        self.search.move_to_trial(False)
        ranking.tabu_until = tabu_until

        # 2. Refill the subset. The first new term has a log-uniform rank, and the others are the best.
        i = self.search.rank_additions(<int>pow(MAX_RANKED, uniform(&self.random)), 1, LONGEST_ADDITION)
        if i and self.search.make_best_move(i - 1):
            tabu_until[self.model.terms[self.model.size - 1]] = ranking.step + 2
        for _count in range(MAX_DROPPED + LONGEST_ADDITION + size):
            if self.model.size == size:
                break
            if not (self.grow(1, 1) if self.model.size < size else self.shrink()):
                ranking.tabu_until = NULL

        # 3. Tabu search. Where each move needs a refit, it goes only downhill.
        cdef double least = INFINITY
        while self.model.size == size and stalled < (MAX_STALLED_STEPS if self.disagreed else 1):
            stalled += 1
            if self.search.beats(self.search.score(), least):
                least, stalled = self.search.score(), 0
                self.save_if_best()
                self.save_if_runner_up(subset)
            if not self.search.by_sweeps:
                if not self.search.exchange_if_better():
                    break
            elif self.search.rank_exchanges():
                move = self.search.ranked[0]
                tabu_until[self.model.terms[move.leaving]] = ranking.step + 3 + self.random_below(TABU_TENURE - 2)
                tabu_until[move.entering] = ranking.step + 2 + self.random_below(min(size, TABU_TENURE) / 2.0)
                self.search.make_best_move(0)
            ranking.step += 1
        ranking.tabu_until = NULL

        # 4. Descend to a local optimum. The restart agrees if that is the subset which it left, and is still the best.
        if self.model.size == size:
            self.exchange_to_optimum()
        if subset.key == key and subset_key(self.model) == key:
            subset.agreements += 1
            return 0
        self.disagreed = True
        if subset.key == key:
            subset.agreements = max(subset.agreements - 1, 0)
            if self.model.size == size:
                self.save_if_runner_up(subset)
        return 0

    cdef int save_if_runner_up(self, const Subset* leader) except -1 nogil:
        """A runner-up shares at most half its terms with `leader`. They compare by their scores over their leaders'."""
        cdef uint64_t key = subset_key(self.model)
        cdef double worst_ratio = 0, ratio
        cdef int worst = 0, shared = 0, i
        for i in range(leader.size):
            shared += self.model.place_of(self.terms_of(leader)[i]) >= 0
        if 2 * shared > leader.size or key == leader.key or key == self.returned_keys[key % RETURNED_SLOTS]:
            return 0
        for i in range(RUNNERS_UP):
            if key == self.runners_up[i].key:
                return 0
            ratio = self.runners_up[i].score / self.best[self.runners_up[i].size].score
            if not ratio <= worst_ratio:
                worst, worst_ratio = i, ratio
        if not self.search.score() / leader.score >= worst_ratio:
            self.save(&self.runners_up[worst])
        return 0

    # Storage.

    cdef inline double* coef_of(self, const Subset* subset) noexcept nogil:
        return <double*>self.store.data + subset.offset

    cdef inline int* terms_of(self, const Subset* subset) noexcept nogil:
        return <int*>(self.coef_of(subset) + <size_t>subset.k * self.model.m)

    cdef int store_model(self, Active model, Subset* subset) except -1 nogil:
        cdef size_t needed = <size_t>model.k * model.m + model.size // 2 + 1
        if needed > subset.capacity:
            subset.offset, subset.capacity = self.n_stored, needed
            self.n_stored += needed
            self.store.doubles(self.n_stored)
        subset.size, subset.k, subset.converged, subset.singular = model.size, model.k, model.converged, model.singular
        subset.key, subset.key_below, subset.exchanged_among = subset_key(model), 0, -1
        memcpy(self.coef_of(subset), model.coef, <size_t>model.k * model.m * sizeof(double))
        memcpy(self.terms_of(subset), model.terms, model.size * sizeof(int))
        return 0

    cdef int save(self, Subset* subset) except -1 nogil:
        self.store_model(self.model, subset)
        subset.score, subset.objective, subset.loss = self.search.score(), self.model.objective, self.model.loss_value
        subset.n_iter, subset.agreements = self.n_exchanges + 1, 0
        subset.pending, subset.changed = EXCHANGE | UP | DOWN, True
        return 0

    cdef int write_trial(self, const Subset* subset) except -1 nogil:
        cdef int i
        self.trial.size, self.trial.k = 0, self.model.working.n_free
        for i in range(subset.size):
            self.trial.add(self.terms_of(subset)[i])
        memcpy(self.trial.coef, self.coef_of(subset), <size_t>self.trial.k * self.trial.m * sizeof(double))
        self.trial.converged, self.trial.singular = subset.converged, subset.singular
        return 0

    cdef bint load(self, const Subset* subset, bint fitted=True) except -1 nogil:
        """Moves the model to `subset`. False if that is empty."""
        if not subset.score < INFINITY:
            return False
        if not (self.model.objective and subset_key(self.model) == subset.key):  # a new model has no objective yet
            self.write_trial(subset)
            self.search.move_to_trial(fitted)
        self.n_exchanges = 0
        return True

    cdef bint read_fit(self, fit, Subset* subset) except -1:
        """False, with `subset` left empty, if a term of `fit` has since been dropped as a copy of another."""
        subset.score, subset.key = INFINITY, 0
        if not self.trial.read(fit):
            return False
        self.store_model(self.trial, subset)
        subset.score, subset.objective, subset.changed = fit.score, fit.objective, False
        return True

    cdef fit_of(self, const Subset* subset):
        self.write_trial(subset)
        self.trial.loss_value, self.trial.objective, self.trial.polished = subset.loss, subset.objective, False
        return self.trial.snapshot(subset.n_iter)

    cdef begin(self, int low, int top, double work_limit, int largest=0):
        """Starts a call: reads the fits that are new, or all of them if the working set has been renumbered."""
        workspace = self.workspace
        cdef int n_sizes = max(top, largest, max(self.fits)) + LONGEST_ADDITION + 1, size
        cdef bint renumbered = workspace.numbering != self.numbering
        new = [fit for size, fit in self.fits.items() if renumbered or self.seen.get(size) is not fit]
        if new:
            workspace.admit(np.concatenate([fit.terms for fit in new]), self.fits.values())
        if workspace.numbering != self.numbering:
            new, self.numbering = list(self.fits.values()), workspace.numbering
        parents = workspace.problem.parents
        self.search = LocalSearch(workspace, self.ridge, parents and parents_among(parents, workspace.working.terms))
        self.model, self.trial = self.search.model, self.search.trial
        self.low, self.top, self.work_limit = low, top, work_limit
        if n_sizes > self.n_sizes:
            self.best = <Subset*>self.subset_store.reserve(n_sizes * sizeof(Subset))
            memset(self.best + self.n_sizes, 0, (n_sizes - self.n_sizes) * sizeof(Subset))
            self.n_sizes = n_sizes
        for size in range(self.n_sizes):
            if size not in self.fits:
                self.best[size].score, self.best[size].key = INFINITY, 0
        for size in range(RUNNERS_UP):
            self.runners_up[size].score, self.runners_up[size].key, self.runners_up[size].size = INFINITY, 0, 0
        for fit in new:
            size = len(fit.terms)
            if self.seen.get(size) is not fit:
                self.best[size].pending, self.best[size].agreements = EXCHANGE | UP | DOWN, 0
            self.read_fit(fit, &self.best[size])
            self.seen[size] = fit

    cdef bint finish(self) except -1:
        """Ends a call: writes the subsets that have changed to `fits`."""
        cdef bint changed = False
        cdef int size
        for size in range(self.n_sizes):
            if self.best[size].changed:
                self.best[size].changed, changed = False, True
                self.fits[size] = self.seen[size] = self.fit_of(&self.best[size])
        self.work += self.search.total_work()
        self.search.tableau.hessian.gram.weighted = Buffer()  # or every fold would hold its scratch space
        self.search = self.model = self.trial = None
        return changed
