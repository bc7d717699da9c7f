"""Local search by single moves, each confirmed by the true objective."""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.subset.moves cimport Move, Moves
from l0reg.solvers.subset.tableau cimport Departure, Tableau, record_exchanges

import numpy as np

cdef enum:
    MOST_TRIALS = 16

cdef int MAX_EXCHANGES = 10_000
cdef int PIVOTS_PER_BUILD = 200
# An exchange must lower the score by this share.
cdef double GAIN = 1e-10
# A GLM's additions and removals are ranked far better than its exchanges, so fewer are refitted,
cdef int RESIZE_TRIALS = 3
# and none whose predicted merit is behind the best one's by more than this share of it.
cdef double FAR_BEHIND = 0.3
# The quadratic model errs in the third order: in a change c of the objective f, by up to this times c sqrt(c / f).
cdef double MODEL_ERROR = 2
# The work of ranking the moves and making one, for each entry of the tableau, and of a loss, for each row.
cdef double WORK_PER_ENTRY = 12
cdef double WORK_PER_ROW = 100


@cython.final
cdef class Exchange:
    """Adds, removes and exchanges the terms of `model`, which must be fitted.

    Where the quadratic model is not exact, the `trials` moves that it ranks best are refitted. Under bounds
    a move can drive other coefficients to zero; their terms leave, and are replaced if any term can enter.
    """

    def __init__(self, workspace, Active model, int trials):
        self.model, self.working = model, model.working
        self.trial, self.champion = Active(workspace, model.ridge), Active(workspace, model.ridge)
        self.tableau = Tableau(model)
        self.moves = Moves(self.tableau)
        self.trials = min(trials, MOST_TRIALS)
        model.drop_zero_terms()

    def improved(self, int size=0):
        """The model after additions up to `size`, and exchanges until none helps."""
        with nogil:
            self.improve(max(size, self.model.size))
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
                    self.improve(self.model.size)
                score = self.model.score_of(self.model.objective, self.model.k)
                failures += 1
                if self.beats(score, to_beat[self.model.size]):
                    failures = 0
                    with gil:
                        fits.append(self.model.snapshot(self.n_moves + 1))
        return fits

    def margins(self):
        """What the weakest term of the model is worth, and what the best one outside would bring."""
        cdef Move weakest, strongest
        weakest.merit, strongest.merit = -INFINITY, 0
        with nogil:
            self.update()
            self.moves.removals(&weakest, 1)
            self.moves.additions(&strongest, 1)
        return -weakest.merit, strongest.merit

    def outside_merits(self, list products, const double[::1] curvature, const double[:, ::1] bounds=None):
        """For columns outside the working set: their best exchange with a single column, and their addition.

        `products` holds their products with the model's weighted columns and then with the negative
        gradient, and `bounds` their least and greatest coefficients, if they have any.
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
            out = Departure(INFINITY, 0, 0, 0.5, 0, 0, NULL, NULL)
            if bounds is not None:
                out.low, out.high = &bounds[0, first], &bounds[1, first]
            cross = some[k]
            record_exchanges(
                count, &out, &floor[0], &spare[0], &floor[0], &squared[0], &cross[0], &merit[1, first], &labels[0]
            )
            for i in range(self.model.size):
                if self.model.width(i) > 1:
                    continue
                column = self.model.first_column(i)
                out.inverse = self.tableau.inverse[<size_t>column * (k + 1)]
                out.cost = self.tableau.removal_cost(column)
                out.along = (self.model.coef[column] if m == 1 else 1) / out.inverse
                if m > 1:
                    cross = coef[column] @ some[k:]
                record_exchanges(
                    count, &out, &slopes[column, 0], &spare[0], &floor[0], &squared[0], &cross[0],
                    &merit[0, first], &labels[0],
                )
            check_interrupt(&self.due)
        return merits

    cdef bint beats(self, double score, double other) noexcept nogil:
        return score < other * (1 - GAIN) - self.model.negligible

    cdef bint pivots(self) noexcept nogil:
        if self.working.bounded or self.tableau.singular:
            return False
        return self.model.loss.quadratic and self.working.all_single

    cdef int to_try(self, int usual) noexcept nogil:
        if self.working.bounded:
            return MOST_TRIALS
        return 1 if self.model.loss.quadratic else usual

    cdef int update(self) except -1 nogil:
        cdef double columns = self.model.k + self.model.m, width = self.working.n_columns
        self.work += WORK_PER_ENTRY * columns * width
        if self.current and self.tableau.width == self.working.n_columns:
            if self.tableau.pivots < PIVOTS_PER_BUILD:
                return 0
            self.model.refit(INFINITY, False)  # clears the pivots' rounding error
        cdef double rows = self.tableau.rebuild() + self.model.m
        self.current = True
        self.work += width * (self.model.n * rows + columns**2)
        return check_interrupt(&self.due)

    cdef int improve(self, int size) except -1 nogil:
        cdef int _count
        for _count in range(MAX_EXCHANGES):
            if not (self.model.size < size and self.resize(True) or self.exchange_once()):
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
        count = self.moves.exchanges(moves, self.to_try(self.trials), NULL, 0)
        # For least squares, no move gains more than the tableau predicts.
        while self.model.loss.quadratic and count and not moves[count - 1].merit > least:
            count -= 1
        if not count:
            return False
        if self.pivots():
            self.champion.copy_from(self.model)
            self.pivot(moves[0])
            self.model.evaluate()
            if self.beats(self.model.objective, before):
                return True
            self.adopt(self.champion)  # rounding misled the tableau
            self.update()
            count = self.moves.exchanges(moves, self.trials, NULL, 0)
        for i in range(count):
            if self.may_help(moves[i]) and self.beats(self.attempt(moves[i], before), before):
                self.adopt(self.trial)
                return True
        return False

    cdef double error_in(self, double change) noexcept nogil:
        """How far off a predicted change may be. The third order says nothing of bounds, or of a stand-in Hessian."""
        if self.working.bounded or not self.model.loss.diagonal or not self.model.objective > 0:
            return INFINITY
        return MODEL_ERROR * fabs(change) * sqrt(fabs(change) / self.model.objective)

    cdef bint may_help(self, Move move) noexcept nogil:
        if move.merit > 0 or self.model.width(move.leaving) > 1:
            return True
        return not move.merit < -self.error_in(self.tableau.removal_cost(self.model.first_column(move.leaving)) / 2)

    cdef bint resize(self, bint grow) except -1 nogil:
        cdef Move moves[MOST_TRIALS]
        cdef int count = self.to_try(min(self.trials, RESIZE_TRIALS)), i
        cdef double best = INFINITY, score, margin
        self.update()
        count = self.moves.additions(moves, count) if grow else self.moves.removals(moves, count)
        if grow and not (count or self.model.loss.quadratic or self.working.bounded):
            count = self.independent_addition(moves)
        if count and self.pivots():
            self.pivot(moves[0])
            self.model.evaluate()
            return True
        margin = min(FAR_BEHIND * fabs(moves[0].merit), self.error_in(moves[0].merit)) if count else 0
        for i in range(count):
            if best < INFINITY and moves[0].merit - moves[i].merit > margin:
                break
            score = self.attempt(moves[i], best)
            if score < best:
                best = score
                self.champion.copy_from(self.trial)
        if best < INFINITY:
            self.adopt(self.champion)
        return best < INFINITY

    cdef int independent_addition(self, Move* out) except -1 nogil:
        """Under separation few rows keep any curvature, and on those every column looks dependent."""
        cdef int i
        for i in range(self.model.n):
            self.model.curvature[i] = self.working.share[i]
        self.tableau.build()
        self.model.evaluate()
        self.current = False
        return self.moves.additions(out, 1)

    cdef int pivot(self, Move move) except -1 nogil:
        if move.leaving >= 0:
            self.tableau.pivot_out(move.leaving)
        if move.entering >= 0:
            self.tableau.pivot_in(move.entering)
        self.model.objective -= move.merit
        return 0

    cdef int adopt(self, Active other) except -1 nogil:
        self.model.copy_from(other)
        self.model.evaluate()
        self.current = False
        return 0

    cdef double attempt(self, Move move, double to_beat) except? -1 nogil:
        cdef const double* weights = NULL
        self.trial.copy_from(self.model)
        if not self.model.loss.quadratic:
            self.predict(move)
        elif move.entering >= 0:
            self.trial.add(move.entering)
        if move.leaving >= 0:
            self.trial.remove(move.leaving)
        if self.tableau.write_hessian(self.trial):
            weights = self.model.curvature if self.model.loss.quadratic else self.tableau.weights
        self.trial.quick_refit(self.trial.objective_for(to_beat, self.trial.k), weights)
        cdef double unknowns = self.trial.k * self.trial.m
        self.work += (self.trial.newton_steps + 1.0) * self.trial.n * (WORK_PER_ROW * self.trial.m + unknowns**2)
        self.trial.drop_zero_terms()
        if self.working.bounded and move.entering >= 0:
            if not self.trial.size or self.trial.terms[self.trial.size - 1] != move.entering:
                return INFINITY
            # An addition that gains nothing could displace another term, and be displaced by it, for ever.
            if move.leaving < 0 and not self.beats(self.trial.objective, self.model.objective):
                return INFINITY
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
