"""One model, moved a term at a time: by pivots for least squares, and otherwise by refitting the best-ranked moves."""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.random cimport key_of

# A score must fall by this share to count as lower.
cdef double GAIN = 1e-10
# The tableau is built again after this much wear, or when the objective has fallen to this share of its peak.
cdef double MOST_WEAR = 300
cdef double CANCELLED = 1e-5
# It is also built again if the rows show its objective to be off by this share.
cdef double DRIFT = 1e-7
# How many of the best-ranked moves are refitted. Bounds make the ranking much rougher.
cdef int TRIALS = 2
cdef int TRIALS_UNDER_BOUNDS = 16
# No move is refitted whose predicted merit is behind the best one's by more than this share of it.
cdef double FAR_BEHIND = 0.3
# The quadratic model errs in the third order: in a change c of the objective f, by up to this times c sqrt(c / f).
cdef double MODEL_ERROR = 2
# Work is counted in multiplications. A loss costs this many for each row, and any step this many besides.
cdef double WORK_PER_ROW = 40
cdef double WORK_PER_STEP = 3000


@cython.final
cdef class LocalSearch:
    """Under bounds a move can drive other coefficients to zero. Their terms then leave the model."""

    def __init__(self, workspace, double ridge, hierarchy):
        self.model, self.trial, self.champion = [Active(workspace, ridge) for _ in range(3)]
        self.working = self.model.working
        self.tableau = Tableau(self.model, self.working.products)
        self.working.products = self.tableau.products
        self.moves = Moves(self.tableau, hierarchy)
        self.exact = self.model.loss.quadratic and not self.working.bounded
        self.ranking.moves, self.work = self.ranked, -self.tableau.products.gram.work

    cdef double spent(self) noexcept nogil:
        return self.work + self.moves.work + self.tableau.products.gram.work

    cdef double score(self) noexcept nogil:
        return self.model.score_of(self.model.objective, self.model.k)

    cdef bint beats(self, double score, double other) noexcept nogil:
        return score < other * (1 - GAIN) - self.model.negligible

    cdef uint64_t key(self, Active model) noexcept nogil:
        cdef uint64_t key = 1
        cdef int i
        for i in range(model.size):
            key ^= key_of(self.working.ids[model.terms[i]])
        return key

    cdef uint64_t key_after(self, Move move) noexcept nogil:
        cdef uint64_t key = self.key(self.model)
        if move.leaving >= 0:
            key ^= key_of(self.working.ids[self.model.terms[move.leaving]])
        return key ^ key_of(self.working.ids[move.entering]) if move.entering >= 0 else key

    cdef int become_trial(self, bint fitted) except -1 nogil:
        cdef int shared = 0, i
        if self.exact and self.current:
            for i in range(self.model.size):
                shared += self.model.width(i) if self.trial.place_of(self.model.terms[i]) >= 0 else 0
            if self.model.k + self.trial.k - 2 * (shared + self.working.n_free) <= 8 + self.trial.k // 2:
                for i in range(self.model.size - 1, -1, -1):
                    if self.trial.place_of(self.model.terms[i]) < 0:
                        self.pivot(Move(i, -1, 0))
                for i in range(self.trial.size):
                    if self.model.place_of(self.trial.terms[i]) < 0:
                        self.pivot(Move(-1, self.trial.terms[i], 0))
                return self.update()
        self.trial.evaluate()
        self.work += self.trial.n * self.trial.m * (WORK_PER_ROW + self.trial.k)
        if not (fitted or self.exact):
            if not self.trial.objective < self.trial.null_objective:
                memset(self.trial.coef, 0, <size_t>self.trial.k * self.trial.m * sizeof(double))
            self.refit_trial(INFINITY, NULL)
        self.trial.drop_zero_terms()
        self.adopt(self.trial)
        return 0 if fitted else self.update()

    cdef int confirm(self) except -1 nogil:
        cdef double predicted
        cdef int _round
        for _round in range(0 if self.evaluated else 3):
            predicted = self.model.objective
            self.model.evaluate()
            self.work += self.model.n * self.model.m * (4.0 + self.model.k)
            if fabs(self.model.objective - predicted) <= DRIFT * predicted + self.model.negligible or _round == 2:
                break
            self.current, self.evaluated = False, True
            self.update()
        self.evaluated = True
        return 0

    cdef int update(self) except -1 nogil:
        cdef double k = self.model.k, m = self.model.m
        cdef int _round
        for _round in range(3):
            if self.current and self.tableau.wear < MOST_WEAR and self.model.objective >= CANCELLED * self.peak:
                break
            if not self.evaluated:
                self.model.evaluate()
            self.peak = self.model.objective
            self.tableau.build(False)
            self.current, self.evaluated = True, not self.exact
            self.work += self.working.n_columns * (self.model.n * m + k * (k + 10)) + 2 * WORK_PER_STEP
        return check_interrupt(&self.due)

    cdef int n_trials(self) noexcept nogil:
        return 1 if self.exact else TRIALS_UNDER_BOUNDS if self.working.bounded else TRIALS

    cdef int rank_additions(self, int room, int fewest, int most) except -1 nogil:
        self.update()
        self.ranking.room = room or self.n_trials()
        self.moves.additions(&self.ranking, fewest, most)
        if not (self.ranking.count or self.model.loss.quadratic or self.working.bounded or fewest > 1):
            # Under separation few rows keep any curvature, and on those every column looks dependent.
            memcpy(self.model.curvature, &self.working.share[0], self.model.n * sizeof(double))
            self.tableau.build(True)
            self.model.evaluate()
            self.current, self.ranking.room = False, 1
            self.moves.additions(&self.ranking, fewest, most)
        return self.ranking.count

    cdef int rank_removals(self) except -1 nogil:
        self.update()
        self.ranking.room = self.n_trials()
        self.moves.removals(&self.ranking)
        return self.ranking.count

    cdef int rank_exchanges(self) except -1 nogil:
        self.update()
        self.ranking.room = self.n_trials()
        self.moves.exchanges(&self.ranking)
        return self.ranking.count

    cdef bint make_best(self, int first) except -1 nogil:
        cdef double best = INFINITY, leading = self.ranked[first].merit, score
        cdef double margin = min(FAR_BEHIND * fabs(leading), self.error_in(leading))
        cdef int i
        cdef int[MOST_RANKED] columns
        if self.exact:
            if self.ranking.count > first + 1 and self.lacks_gram_row(self.ranked[first].entering):
                for i in range(first, self.ranking.count):  # the next best are likely to follow
                    columns[i] = self.working.start[self.ranked[i].entering]
                self.tableau.products.need_rows(self.working, columns + first, self.ranking.count - first)
            self.pivot(self.ranked[first])
            self.update()
            return True
        for i in range(first, self.ranking.count):
            if best < INFINITY and leading - self.ranked[i].merit > margin:
                break
            score = self.attempt(self.ranked[i], best)
            if score < best:
                best = score
                self.champion.copy_evaluated(self.trial)
        if best < INFINITY:
            self.adopt(self.champion)
        return best < INFINITY

    cdef bint lacks_gram_row(self, int term) noexcept nogil:
        return self.tableau.products.gram.row_of[self.working.start[term]] < 0

    cdef bint exchange_if_better(self) except -1 nogil:
        cdef int count = self.rank_exchanges() if self.model.size else 0, i
        cdef double before = self.score(), least = GAIN * self.model.objective + self.model.negligible
        cdef Move move
        if self.exact:
            if not (count and self.ranked[0].merit > least):
                return False
            self.trial.copy_from(self.model)
            self.make_best(0)
            if self.beats(self.score(), before):
                return True
            self.current = False  # rounding misled the tableau
            self.become_trial(True)
            return False
        for i in range(count):
            move = self.ranked[i]
            if self.model.loss.quadratic:
                if not move.merit > least:
                    break
            elif self.model.width(move.leaving) == 1:
                if move.merit < -self.error_in(self.tableau.removal_cost(self.model.first_column(move.leaving)) / 2):
                    continue
            elif move.merit < -self.error_in(self.moves.removal_cost(move.leaving, NULL) / 2 - move.merit):
                continue
            if self.beats(self.attempt(move, before), before):
                self.adopt(self.trial)
                return True
        return False

    cdef double error_in(self, double change) noexcept nogil:
        """How far off a predicted change may be. The third order says nothing of bounds, or of a stand-in Hessian."""
        if self.working.bounded or not self.model.loss.diagonal or not self.model.objective > 0:
            return INFINITY
        return MODEL_ERROR * fabs(change) * sqrt(fabs(change) / self.model.objective)

    cdef int pivot(self, Move move) except -1 nogil:
        cdef int before = self.model.k, moved = 0, term
        if move.leaving >= 0:
            self.tableau.pivot_out(move.leaving)
            moved, self.peak = before - self.model.k, max(self.peak, self.model.objective)
        before = self.model.k
        while move.entering >= 0 and (term := self.moves.next_to_enter(self.model, move.entering)) >= 0:
            self.tableau.pivot_in(term)
        moved += 2 * (self.model.k - before)
        self.work += moved * (2.0 * (self.model.k + 4) * self.tableau.width + self.tableau.products.block_values)
        self.work += WORK_PER_STEP
        self.evaluated, self.model.singular, self.model.converged = False, self.tableau.singular, True
        return 0

    cdef int adopt(self, Active other) except -1 nogil:
        self.model.copy_evaluated(other)
        self.current, self.evaluated = False, True
        return 0

    cdef double attempt(self, Move move, double to_beat) except? -1 nogil:
        """Refits `trial` as the model after the move, and returns its score: inf if it is forbidden or hopeless."""
        cdef const double* weights = NULL
        cdef int term
        self.trial.copy_from(self.model)
        while move.entering >= 0 and (term := self.moves.next_to_enter(self.trial, move.entering)) >= 0:
            self.trial.add(term)
        cdef bint alone = self.trial.size <= self.model.size + 1
        if not self.model.loss.quadratic:
            self.predict(move)
        if move.leaving >= 0:
            self.trial.remove(move.leaving)
        cdef uint64_t key = self.key(self.trial)
        cdef int slot = key % REMEMBERED
        if self.refitted_keys[slot] == key and not self.beats(self.refitted_scores[slot], to_beat):
            return INFINITY
        if alone and self.tableau.write_hessian(self.trial, move.entering):
            weights = self.model.curvature if self.model.loss.quadratic else self.tableau.products.weights
        self.refit_trial(self.trial.objective_for(to_beat, self.trial.k), weights)
        self.refitted_keys[slot] = key
        self.refitted_scores[slot] = min(self.trial.score_of(self.trial.objective, self.trial.k), to_beat)
        if self.working.bounded:
            self.trial.drop_zero_terms()
            if not self.moves.obeys(self.trial) or (move.entering >= 0 and self.trial.place_of(move.entering) < 0):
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

    cdef void predict(self, Move move) noexcept nogil:
        """A move of single columns starts `trial`, which has both of them, where the quadratic model puts it."""
        cdef int k = self.model.k, m = self.model.m, width = self.tableau.width, gone = 0, r, c
        cdef bint leaves = move.leaving >= 0, enters = move.entering >= 0
        cdef int column = self.working.start[move.entering] if enters else 0
        cdef double pivot = 1, shared = 0, entry = 0, release = 0
        if self.trial.k > k + 1 or (leaves and self.model.width(move.leaving) > 1) or self.tableau.singular:
            return
        cdef double* coef = self.trial.coef
        if leaves:
            gone = self.model.first_column(move.leaving)
            pivot = self.tableau.inverse[<size_t>gone * (k + 1)]
            shared = self.tableau.slopes[<size_t>gone * width + column] if enters else 0
        for c in range(m):
            if enters:
                entry = self.tableau.negative_gradient[c * width + column]
                entry += shared * self.model.coef[gone * m + c] / pivot if leaves else 0
                entry /= self.tableau.residual_curvature[column] + shared * shared / pivot
                coef[k * m + c] = entry
            if leaves:
                release = (self.model.coef[gone * m + c] - shared * entry) / pivot
            for r in range(k):
                coef[r * m + c] -= self.tableau.inverse[<size_t>gone * k + r] * release
                coef[r * m + c] -= self.tableau.slopes[<size_t>r * width + column] * entry
