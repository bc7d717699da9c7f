"""Local search by single moves, each confirmed by the true objective."""

cimport cython
from libc.math cimport INFINITY

from l0reg.kernels.blas cimport dot
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.solvers.active cimport Active
from l0reg.solvers.moves cimport Move, Moves
from l0reg.solvers.operator cimport WorkingSet
from l0reg.solvers.tableau cimport Departure, Tableau, record_exchanges

import numpy as np

cdef enum:
    MOST_TRIALS = 16

cdef int MAX_EXCHANGES = 10_000
cdef int PIVOTS_PER_BUILD = 200
# An exchange must lower the score by this share.
cdef double GAIN = 1e-10


@cython.final
cdef class Exchange:
    """Adds, removes and exchanges the terms of `model`, which must be fitted.

    Where the quadratic model is not exact, the `trials` moves that it ranks best are refitted.
    """

    cdef readonly Active model
    cdef Active trial, champion
    cdef object workspace
    cdef WorkingSet working
    cdef Tableau tableau
    cdef Moves moves
    cdef bint current  # the tableau is the model's
    cdef int trials, n_moves
    cdef double due

    def __init__(self, workspace, Active model, int trials):
        self.model, self.working = model, model.working
        self.trial, self.champion = Active(workspace, model.ridge), Active(workspace, model.ridge)
        self.workspace, self.tableau = workspace, Tableau(model)
        self.moves = Moves(self.tableau)
        self.trials = min(trials, MOST_TRIALS)

    def improved(self):
        """The model after exchanges, until none helps."""
        with nogil:
            self.improve()
        return self.model.snapshot(self.n_moves + 1)

    def walk(self, int stop, const double[::1] to_beat, int patience, bint exchange):
        """Add or remove a term at a time as far as the size `stop`, with exchanges at each size if asked.

        Returns the fits that score below `to_beat[size]`. Ends after `patience` sizes in a row that do not.
        """
        cdef int failures = 0
        cdef double score
        fits = []
        with nogil:
            while self.model.size != stop and failures < patience:
                self.n_moves = 0
                if not self.resize(stop > self.model.size):
                    break
                if exchange:
                    self.improve()
                score = self.model.score_of(self.model.objective, self.model.k)
                failures += 1
                if self.beats(score, to_beat[self.model.size]):
                    failures = 0
                    with gil:
                        fits.append(self.model.snapshot(self.n_moves + 1))
        return fits

    def wandered(self, int steps):
        """The best model met in `steps` exchanges that may go uphill, after exchanges of its own.

        This is tabu search (Glover): a term that has just moved may not move back for a while.
        """
        cdef Active best = Active(self.workspace, self.model.ridge)
        cdef int[::1] frozen = np.zeros(self.working.n_terms, np.intc)
        cdef int size = self.model.size, outside = self.working.n_terms - size, step, tenure
        cdef double least = self.model.score_of(self.model.objective, self.model.k), score
        cdef Move move
        with nogil:
            best.copy_from(self.model)
            for step in range(steps):
                self.update()
                if not self.moves.exchanges(&move, 1, &frozen[0], step):
                    continue
                tenure = 1 + (step * step * 7 + step // 3) % 11 % 8  # irregular, so that no cycle lasts
                frozen[self.model.terms[move.leaving]] = step + 1 + min(2 + tenure, outside // 2)
                frozen[move.entering] = step + 1 + min(tenure, size // 2)
                if self.pivots():
                    self.pivot(move)
                else:
                    self.attempt(move, INFINITY)
                    self.adopt(self.trial)
                score = self.model.score_of(self.model.objective, self.model.k)
                if self.beats(score, least):
                    least = score
                    best.copy_from(self.model)
                check_interrupt(&self.due)
            self.adopt(best)
        return self.improved()

    def margins(self):
        """What the weakest term of the model is worth, and what the best one outside would bring."""
        cdef Move weakest, strongest
        weakest.merit, strongest.merit = -INFINITY, 0
        with nogil:
            self.update()
            self.moves.removals(&weakest, 1)
            self.moves.additions(&strongest, 1)
        return -weakest.merit, strongest.merit

    def outside_merits(self, list products, const double[::1] curvature):
        """For columns outside the working set: their best exchange with a single column, and their addition.

        `products` holds their products with the model's weighted columns and then with the gradient.
        Returns the two predicted falls in the objective.
        """
        cdef int k = self.model.k, m = self.model.m, total = curvature.shape[0], first, count, i, column
        merits = np.full((2, total), -np.inf)
        cdef double[:, ::1] merit = merits
        cdef double[:, ::1] slopes
        cdef double[::1] spare, floor, squared, cross, labels = np.zeros(total)
        cdef Departure out
        cdef bint exact = self.model.loss.quadratic
        with nogil:
            self.update()
        inverse = np.array(<double[:k, :k]>self.tableau.inverse) if k else np.empty((0, 0))
        coef = np.array(<double[:k, :m]>self.model.coef) if k else np.empty((0, m))
        step = max(2**17 // (k + 1), 64)
        for first in range(0, total, step):
            some = np.array([row[first : first + step] for row in products])
            whole, count = np.asarray(curvature)[first : first + step], some.shape[1]
            slopes = regressed = inverse @ some[:k]
            unexplained = whole - np.einsum("ij,ij->j", regressed, some[:k])
            # A GLM's `curvature` is an average, so the difference can even come out negative.
            spare = np.maximum(unexplained, 0 if exact else 0.1 * whole) + self.model.ridge
            floor, squared = 1e-10 * whole + 1e-300, np.einsum("ij,ij->j", some[k:], some[k:])
            out = Departure(INFINITY, 0, 0, 0.5, 0, 0)
            record_exchanges(
                count, &out, &floor[0], &spare[0], &floor[0], &squared[0], &floor[0], &merit[1, first], &labels[0]
            )
            for i in range(self.model.size):
                if self.model.width(i) > 1:
                    continue
                column = self.model.first_column(i)
                out.inverse = self.tableau.inverse[<size_t>column * (k + 1)]
                out.cost = dot(m, self.model.coef + column * m, self.model.coef + column * m) / out.inverse
                out.along = -(self.model.coef[column] if m == 1 else 1) / out.inverse
                if m > 1 or i == 0 or self.model.k > self.working.n_free + self.model.size:
                    cross = some[k].copy() if m == 1 else coef[column] @ some[k:]
                record_exchanges(
                    count, &out, &slopes[column, 0], &spare[0], &floor[0], &squared[0], &cross[0],
                    &merit[0, first], &labels[0],
                )
            check_interrupt(&self.due)
        return merits

    cdef bint beats(self, double score, double other) noexcept nogil:
        return score < other * (1 - GAIN) - self.model.negligible

    cdef bint pivots(self) noexcept nogil:
        """Whether a move updates the tableau exactly."""
        return self.model.loss.quadratic and self.working.all_single and not self.tableau.singular

    cdef int update(self) except -1 nogil:
        if self.current and self.tableau.width == self.working.n_columns:
            if self.tableau.pivots < PIVOTS_PER_BUILD:
                return 0
            self.model.refit(INFINITY, False)  # clears the pivots' rounding error
        self.tableau.build()
        self.current = True
        return check_interrupt(&self.due)

    cdef int improve(self) except -1 nogil:
        cdef int _count
        for _count in range(MAX_EXCHANGES):
            if not self.exchange_once():
                return 0
            self.n_moves += 1
            check_interrupt(&self.due)
        self.model.converged = False
        return 0

    cdef bint exchange_once(self) except -1 nogil:
        cdef Move moves[MOST_TRIALS]
        cdef double before = self.model.score_of(self.model.objective, self.model.k)
        cdef double least = GAIN * self.model.objective + self.model.negligible
        cdef int count, i
        if self.model.size == 0 or self.model.size == self.working.n_terms:
            return False
        self.update()
        count = self.moves.exchanges(moves, 1 if self.model.loss.quadratic else self.trials, NULL, 0)
        if self.model.loss.quadratic and not (count and moves[0].merit > least):
            return False
        if self.pivots():
            self.champion.copy_from(self.model)
            self.pivot(moves[0])
            if self.beats(self.model.objective, before):
                return True
            self.adopt(self.champion)  # rounding misled the tableau
            self.update()
            count = self.moves.exchanges(moves, self.trials, NULL, 0)
        for i in range(count):
            if self.beats(self.attempt(moves[i], before), before):
                self.adopt(self.trial)
                return True
        return False

    cdef bint resize(self, bint grow) except -1 nogil:
        """Makes the best addition or removal, if there is one."""
        cdef Move moves[MOST_TRIALS]
        cdef int count = 1 if self.model.loss.quadratic else min(self.trials, 3), i
        cdef double best = INFINITY, score
        self.update()
        count = self.moves.additions(moves, count) if grow else self.moves.removals(moves, count)
        if count and self.pivots():
            self.pivot(moves[0])
            return True
        for i in range(count):
            # A move that the tableau puts far behind will not overtake.
            if i and moves[0].merit - moves[i].merit > (0.3 * moves[0].merit if grow else -0.5 * moves[0].merit):
                break
            score = self.attempt(moves[i], best)
            if score < best:
                best = score
                self.champion.copy_from(self.trial)
        if best < INFINITY:
            self.adopt(self.champion)
        return best < INFINITY

    cdef int pivot(self, Move move) except -1 nogil:
        if move.leaving >= 0:
            self.tableau.pivot_out(move.leaving)
        if move.entering >= 0:
            self.tableau.pivot_in(move.entering)
        self.model.evaluate()
        return 0

    cdef int adopt(self, Active other) except -1 nogil:
        self.model.copy_from(other)
        self.model.evaluate()
        self.current = False
        return 0

    cdef double attempt(self, Move move, double to_beat) except? -1 nogil:
        """Refits `trial` as the model after the move, and returns its score."""
        self.trial.copy_from(self.model)
        if not self.model.loss.quadratic:
            self.predict(move)
        elif move.entering >= 0:
            self.trial.add(move.entering)
        if move.leaving >= 0:
            self.trial.remove(move.leaving)
        self.trial.refit(self.trial.objective_for(to_beat, self.trial.k), False)
        return self.trial.score_of(self.trial.objective, self.trial.k)

    cdef int predict(self, Move move) except -1 nogil:
        """Adds the entering term to `trial`. Single columns start where the quadratic model puts them."""
        cdef int k = self.model.k, m = self.model.m, width = self.tableau.width, gone = 0, column = 0, r, c
        cdef bint leaves = move.leaving >= 0, enters = move.entering >= 0
        cdef double pivot = 1, shared = 0, entry = 0, release = 0
        if enters:
            self.trial.add(move.entering)
            column = self.working.start[move.entering]
        if self.trial.k > k + 1 or (leaves and self.model.width(move.leaving) > 1) or self.tableau.singular:
            return 0
        cdef double* coef = self.trial.coef
        if leaves:
            gone = self.model.first_column(move.leaving)
            pivot = self.tableau.inverse[<size_t>gone * (k + 1)]
            shared = self.tableau.slopes[<size_t>gone * width + column] if enters else 0
        for c in range(m):
            if enters:
                entry = self.tableau.pull[c * width + column] + shared * self.model.coef[gone * m + c] / pivot
                entry /= self.tableau.spare[column] + shared * shared / pivot
                coef[k * m + c] = entry
            if leaves:
                release = (self.model.coef[gone * m + c] - shared * entry) / pivot
            for r in range(k):
                coef[r * m + c] -= self.tableau.inverse[<size_t>gone * k + r] * release
                coef[r * m + c] -= self.tableau.slopes[<size_t>r * width + column] * entry
        return 0
