"""What each addition, removal and exchange of whole terms would gain, to second order, in the tableau's notation.

With all coefficients re-optimised, twice the fall in the objective is g_t' S_tt^-1 g_t if the term t enters (the score
statistic), and -b_i' H_ii^-1 b_i if the term i leaves (the Wald statistic). An exchange gains the first, and loses
the second as it is once t has entered. For two single columns that comes to

    (g_j + b_i U_ij / H_ii)^2 / (h_j + U_ij^2 / H_ii)  -  b_i^2 / H_ii

For least squares this is exact. Under bounds it is only a guide: a column that enters is clipped, but the others may
cross their bounds.
"""

cimport cython
from libc.math cimport INFINITY, exp
from libc.string cimport memcpy, memset

from l0reg.kernels.cholesky cimport forward, solve
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.rows cimport add_columns
from l0reg.kernels.simd cimport unaliased, vectorised
from l0reg.solvers.subset.tableau cimport eliminate, inverse_form, pivot_tolerance_for, short_dot, term_width

import numpy as np

cdef enum:
    # A term's role under a hierarchy: not in the model, in it, or in it as a parent of another of its terms.
    OUTSIDE = 0
    REMOVABLE = 1
    NEEDED = 2
    PANEL = 256  # so many columns of the design are scored at once, which keeps them in the cache


# The tableau's entries for some columns. `slopes` and `g` have rows of `count` values. `low` is NULL without bounds.
cdef struct Columns:
    int count
    const double* slopes
    const double* h
    const double* tolerance
    const double* g
    const double* low
    const double* high


cdef vectorised score_unbounded_columns(
    Columns columns, const double* u, double reciprocal, double shift, double cost, double refund, double leaving,
    unaliased gains, unaliased partners
) noexcept nogil:
    """`score_columns` for one linear predictor. The square is multiplied out, so that a large `cost` cannot cancel."""
    cdef Py_ssize_t j
    cdef double g, curvature, gain, old_gain, old_partner
    for j in range(columns.count):
        g, old_gain, old_partner = columns.g[j], gains[j], partners[j]
        curvature = columns.h[j] + u[j] * u[j] * reciprocal
        gain = (g * (0.5 * g + shift * u[j]) - 0.5 * cost * columns.h[j]) / curvature + refund
        gain = gain if curvature > columns.tolerance[j] else old_gain
        # Partners are doubles, and are chosen by arithmetic, so that the loop vectorises.
        partners[j] = old_partner + (leaving - old_partner) * (1.0 if gain > old_gain else 0.0)
        gains[j] = gain if gain > old_gain else old_gain


cdef void score_columns(
    Tableau tableau, Columns columns, int leaving, double refund, double* gains, double* partners
) noexcept nogil:
    """Scores each column in place of the model's single-column term `leaving`, or as an addition if that is -1.

    A move is recorded where it beats `gains`. `refund` is the charge that the leaving term no longer pays.
    """
    cdef const double* u = columns.h  # for an addition, any values that can be multiplied by zero
    cdef const double* b = NULL
    cdef double reciprocal = 0, cost = 0, curvature, g, step, gain
    cdef int position, j, c
    if leaving >= 0:
        position = tableau.model.first_column(leaving)
        u, b = columns.slopes + <size_t>position * columns.count, tableau.model.coef + position * tableau.m
        reciprocal = 1 / tableau.inverse[<size_t>position * (tableau.k + 1)]
        cost = tableau.column_removal_cost(position)
    cdef double shift = b[0] * reciprocal if b else 0
    if tableau.m == 1 and not columns.low:
        score_unbounded_columns(columns, u, reciprocal, shift, cost, refund, leaving, gains, partners)
        return
    for j in range(columns.count):
        curvature, gain, step = columns.h[j] + u[j] * u[j] * reciprocal, -cost * columns.h[j], 1
        if not curvature > columns.tolerance[j]:
            continue
        if columns.low:
            g = columns.g[j] + shift * u[j]
            step = min(max(g / curvature, columns.low[j]), columns.high[j])
            gain = (step * (2 * g - step * curvature) - cost) / 2
        else:
            for c in range(tableau.m):
                g = columns.g[<size_t>c * columns.count + j]
                gain += g * (g + (2 * b[c] * reciprocal * u[j] if b else 0))
            gain /= 2 * curvature
        if step and gain + refund > gains[j]:
            gains[j], partners[j] = gain + refund, leaving


cdef inline double threshold(const Ranking* ranking) noexcept nogil:
    """The gain that a move must beat to be ranked."""
    return ranking.moves[ranking.count - 1].gain if ranking.count == ranking.capacity else -INFINITY


cdef inline bint is_tabu(const Ranking* ranking, int term) noexcept nogil:
    return ranking.tabu_until and ranking.tabu_until[term] > ranking.step


cdef void insert(Ranking* ranking, Move move) noexcept nogil:
    if ranking.prices and move.entering >= 0:
        move.gain -= ranking.prices[move.entering]
    if not move.gain > threshold(ranking):
        return
    ranking.count = min(ranking.count + 1, ranking.capacity)
    cdef int place = ranking.count - 1
    while place and move.gain > ranking.moves[place - 1].gain:
        ranking.moves[place] = ranking.moves[place - 1]
        place -= 1
    ranking.moves[place] = move


@cython.final
cdef class Moves:
    """Ranks the moves from a tableau's model. `hierarchy` is what `parents_among` gives for the working set."""

    def __init__(self, Tableau tableau, hierarchy=None):
        self.tableau, self.model, self.working = tableau, tableau.model, tableau.working
        self.column_store, self.block_store, self.row_store, self.label_store = Buffer(), Buffer(), Buffer(), Buffer()
        self.hierarchical = hierarchy is not None
        if self.hierarchical:
            self.parent_starts, self.parents = hierarchy
            self.role = np.zeros(self.working.n_terms + 1, np.intc)

    cdef int rank_additions(self, Ranking* out, int fewest, int most) except -1 nogil:
        """Those that bring in between `fewest` and `most` terms, counting the parents that they lack."""
        cdef int t
        cdef double gain, to_beat = -INFINITY
        out.count = 0
        self.score_single_columns(NULL)
        if not self.working.all_single:
            self.score_wide_additions()
        if self.hierarchical and most > 1:
            self.score_with_parents(fewest, most)
        for t in range(self.working.n_terms):
            gain = self.gains[self.working.start[t]]
            if gain > to_beat and not is_tabu(out, t) and fewest <= self.n_entering(t) <= most:
                insert(out, Move(-1, t, gain))
                to_beat = threshold(out)
        return 0

    cdef int rank_removals(self, Ranking* out) except -1 nogil:
        cdef int i, term
        cdef double gain
        out.count = 0
        self.assign_roles(self.model)
        for i in range(self.model.size):
            term = self.model.terms[i]
            if not (self.hierarchical and self.role[term] == NEEDED or is_tabu(out, term)):
                gain = self.gain_of(-self.tableau.removal_cost(i), 1 - self.model.width(i))
                insert(out, Move(i, -1, gain + self.charge_of(term)))
        return 0

    cdef int rank_exchanges(self, Ranking* out) except -1 nogil:
        """Each term that could enter is ranked once, with the best term to take out for it."""
        cdef int widest = 1, t, column, w, i
        cdef double to_beat = -INFINITY
        cdef Move best
        out.count = 0
        self.score_single_columns(out)
        if self.working.all_single and not self.hierarchical:
            for t in range(self.working.n_terms):
                column = self.working.n_free + t
                if self.gains[column] > to_beat and not is_tabu(out, t):
                    insert(out, Move(<int>self.partners[column], t, self.gains[column]))
                    to_beat = threshold(out)
            return 0
        cdef const double* projections = self.project_wide_terms()
        for i in range(self.model.size):
            widest = max(widest, self.model.width(i))
        for t in range(self.working.n_terms):
            if is_tabu(out, t) or self.n_entering(t) != 1:
                continue
            column, w = self.working.start[t], term_width(self.working, t)
            best = Move(<int>self.partners[column], t, self.gains[column] if w == 1 else -INFINITY)
            if (w > 1 or widest > 1 or self.hierarchical) and self.model.place_of(t) < 0:
                self.find_partner(&best, out, projections, widest)
            insert(out, best)
        return 0

    cdef double charge_of(self, int term) noexcept nogil:
        """The term's charge in units of the objective, to first order."""
        return self.model.charge_of(term) * (self.model.objective if self.model.log_scale else 1)

    cdef double gain_of(self, double twice_fall, int extra_columns) noexcept nogil:
        """The fall in the objective, less the criterion's charge for any columns beyond one for each term."""
        if extra_columns == 0:
            return twice_fall / 2
        cdef double after = self.model.objective - twice_fall / 2, charge = self.model.marginal_rate() * extra_columns
        return self.model.objective - (after * exp(charge) if self.model.log_scale else after + charge)

    cdef int score_single_columns(self, const Ranking* exchanges) except -1 nogil:
        """Fills `gains` with the best exchanges of one column for another or, given NULL, with the additions."""
        cdef bint exchanging = exchanges != NULL
        cdef int width = self.tableau.width, term, i, j
        cdef Columns columns = Columns(
            width, self.tableau.slopes, self.tableau.residual_curvature, self.tableau.pivot_tolerance,
            self.tableau.negative_gradient, NULL, NULL,
        )
        if self.working.bounded:
            columns.low, columns.high = &self.working.low[0], &self.working.high[0]
        self.gains = self.column_store.doubles(2 * <size_t>width)
        self.partners = self.gains + width
        for j in range(width):
            self.gains[j], self.partners[j] = -INFINITY, -1
        self.assign_roles(self.model)
        if not exchanging:
            score_columns(self.tableau, columns, -1, 0, self.gains, self.partners)
        elif not self.hierarchical:  # under a hierarchy, `find_partner` must check each pair
            for i in range(self.model.size):
                term = self.model.terms[i]
                if self.model.width(i) == 1 and not is_tabu(exchanges, term):
                    score_columns(self.tableau, columns, i, self.charge_of(term), self.gains, self.partners)
        if self.working.charged:
            for term in range(self.working.n_terms):
                self.gains[self.working.start[term]] -= self.charge_of(term)
        for j in range(self.model.k):
            self.gains[self.model.columns[j]] = -INFINITY
        self.work += 5.0 * width * self.model.m * (2 + self.model.size * exchanging)
        return 0

    cdef int score_wide_additions(self) except -1 nogil:
        cdef int t, w
        cdef double fall
        for t in range(self.working.n_terms):
            if (w := term_width(self.working, t)) == 1:
                continue
            self.gains[self.working.start[t]] = -INFINITY
            if self.model.place_of(t) < 0 and self.is_independent(t):
                fall = self.entry_fall(t, self.block_store.doubles(<size_t>w * (2 * w + self.model.m)), 1)
                self.gains[self.working.start[t]] = self.gain_of(fall, w - 1)
        return 0

    cdef bint is_independent(self, int term) noexcept nogil:
        """Whether any of the term's columns lies clearly outside the span of the model's."""
        cdef int first = self.working.start[term], w = term_width(self.working, term), a
        cdef const double* block = self.tableau.schur_block(term)
        for a in range(w):
            if block[<size_t>a * (w + 1)] > 100 * self.tableau.pivot_tolerance[first + a]:
                return True
        return False

    cdef double entry_fall(self, int term, double* root, int uses) noexcept nogil:
        """g_t' S_tt^-1 g_t. Leaves in `root` the Cholesky factor R of S_tt, and then R'^-1 g_t (m x w).

        `root` must have room for another w x w values. Work is counted for so many `uses` of the factor.
        """
        cdef int first = self.working.start[term], w = term_width(self.working, term), m = self.model.m, a, c
        cdef double* g = root + <size_t>w * w
        cdef double* block = g + m * w
        memcpy(block, self.tableau.schur_block(term), <size_t>w * w * sizeof(double))
        for a in range(w):
            block[a * (w + 1)] = max(block[a * (w + 1)], 0) + self.tableau.pivot_tolerance[first + a]
        for c in range(m):
            memcpy(g + c * w, self.tableau.negative_gradient + c * self.tableau.width + first, w * sizeof(double))
        self.work += 4.0 * w * w * (w / 3.0 + uses) + 100 * uses
        return inverse_form(w, m, block, root, g)

    cdef double* project_wide_terms(self) except NULL nogil:
        """A row for each of the model's wide terms, given one linear predictor: d'U_i and d'b_i, for d = H_ii^-1 b_i.

        By the Cauchy-Schwarz inequality, b' H^-1 b >= (d'b)^2 / (d'Hd), also for the b and H that the term has once
        another has entered. With these rows that bound on its removal cost can rule out an exchange cheaply.
        """
        cdef int width = self.tableau.width, first, span, i
        cdef double* rows = self.row_store.doubles(<size_t>self.model.size * (width + 1) + self.tableau.k)
        cdef double* d = rows + <size_t>self.model.size * (width + 1)
        cdef double* row
        for i in range(self.model.size):
            if (span := self.model.width(i)) > 1 and self.model.m == 1:
                first, row = self.model.first_column(i), rows + <size_t>i * (width + 1)
                row[width] = self.tableau.removal_cost(i)
                memcpy(d, self.model.coef + first, span * sizeof(double))
                solve(span, self.tableau.leaving_root, d, 1)
                memset(row, 0, width * sizeof(double))
                add_columns(width, self.tableau.slopes + <size_t>first * width, NULL, span, d, 1, row)
        return rows

    cdef int find_partner(self, Move* best, const Ranking* out, const double* projections, int widest) except -1 nogil:
        """Tries `best.entering` in place of each term that `score_single_columns` did not, and updates `best`."""
        cdef int t = best.entering, w = term_width(self.working, t), m = self.model.m, width = self.tableau.width
        cdef int after = self.working.n_free, span, leaver, i
        cdef size_t room = <size_t>w * (2 * w + m + 1) + <size_t>widest * (w + 2 * widest + m + 1)
        cdef double* root = self.block_store.doubles(room)
        cdef double* g = root + <size_t>w * w
        cdef double* v = g + m * w
        cdef const double* row
        cdef double fall = self.entry_fall(t, root, self.model.size), to_beat, gain, db, dhd
        # A term that adds nothing to the model may replace another only at a gain, which it has if it is narrower.
        cdef double least = max(threshold(out), -INFINITY if self.is_independent(t) else 0)
        for i in range(self.model.size):
            span, leaver = self.model.width(i), self.model.terms[i]
            after += span
            if is_tabu(out, leaver) or (w == span == 1 and not self.hierarchical):
                continue
            if self.hierarchical and (self.role[leaver] == NEEDED or self.is_parent(leaver, t)):
                continue
            to_beat = max(best.gain, least)
            if not self.gain_of(fall, w - span) > to_beat:
                continue
            if span > 1 and m == 1:  # the bound of `project_wide_terms`
                row = projections + <size_t>i * (width + 1)
                forward(w, root, <double*>memcpy(v, row + self.working.start[t], w * sizeof(double)))
                db, dhd = row[width] - short_dot(w, v, g), row[width] + short_dot(w, v, v)
                if dhd > 0 and not self.gain_of(fall - db * db / dhd, w - span) > to_beat:
                    continue
            gain = self.gain_of(fall - self.cost_after_entry(after - span, span, t, root), w - span)
            if gain > to_beat:
                best.leaving, best.gain = i, gain
        return 0

    cdef double cost_after_entry(self, int first, int span, int term, double* root) noexcept nogil:
        """The removal cost of the model's `span` columns from `first`, once `term` has entered.

        `root` is as `entry_fall` left it. With V = U_it R^-1, the entry makes H_ii += V V' and b_i -= V R'^-1 g_t.
        """
        cdef int column = self.working.start[term], w = term_width(self.working, term), m = self.model.m, a, b, c
        cdef double* g = root + <size_t>w * w
        cdef double* v = g + m * w
        cdef double* inverse = v + <size_t>span * w
        cdef double* coef = inverse + <size_t>span * span
        cdef double* row
        for a in range(span):
            row = v + <size_t>a * w
            memcpy(row, self.tableau.slopes + <size_t>(first + a) * self.tableau.width + column, w * sizeof(double))
            forward(w, root, row)
            for c in range(m):
                coef[c * span + a] = self.model.coef[(first + a) * m + c] - short_dot(w, row, g + c * w)
            for b in range(a + 1):
                inverse[<size_t>b * span + a] = self.tableau.inverse[<size_t>(first + a) * self.tableau.k + first + b]
                inverse[<size_t>b * span + a] += short_dot(w, row, v + <size_t>b * w)
        if span == 1:
            return short_dot(m, coef, coef) / inverse[0]
        self.work += 2.0 * span * (w + span) ** 2
        return inverse_form(span, m, inverse, coef + m * span, coef)

    cdef int score_with_parents(self, int fewest, int most) except -1 nogil:
        """The gain of each term that lacks parents becomes that of adding it together with them."""
        cdef int width = self.tableau.width, m = self.model.m, n_rows = 0, t, parent, w, count, a, b, c
        cdef int* row_of = self.label_store.ints(3 * <size_t>width)
        cdef int* lacking = row_of + width
        cdef int* columns = lacking + width
        cdef const double* block
        cdef double* joint
        cdef double* g
        cdef double fall
        cdef Py_ssize_t at

        # 1. The rows of S for every parent that the model lacks.
        for a in range(width):
            row_of[a] = -1
        for at in range(self.parent_starts[self.working.n_terms]):
            parent = self.parents[at]
            if parent >= 0 and self.role[parent] == OUTSIDE and row_of[self.working.start[parent]] < 0:
                for a in range(self.working.start[parent], self.working.start[parent + 1]):
                    row_of[a], lacking[n_rows] = n_rows, a
                    n_rows += 1
        self.tableau.need_rows(lacking, n_rows)
        cdef double* rows = self.row_store.doubles(<size_t>n_rows * width + self.tableau.k)
        for a in range(n_rows):
            self.tableau.schur_row(lacking[a], rows + <size_t>a * width)
        self.work += <double>n_rows * width * self.tableau.k

        # 2. For each term, g' S^-1 g on the columns of its missing parents and then its own.
        for t in range(self.working.n_terms):
            if self.role[t] != OUTSIDE or not max(fewest, 2) <= self.n_entering(t) <= most:
                continue
            count, w, block = 0, term_width(self.working, t), self.tableau.schur_block(t)
            for at in range(self.parent_starts[t], self.parent_starts[t + 1] + 1):
                parent = self.parents[at] if at < self.parent_starts[t + 1] else t
                if self.role[parent] == OUTSIDE:
                    for a in range(self.working.start[parent], self.working.start[parent + 1]):
                        columns[count] = a
                        count += 1
            joint = self.block_store.doubles(<size_t>count * (2 * count + m))
            g = joint + <size_t>count * count
            for a in range(count):
                for b in range(a + 1, count):
                    joint[<size_t>a * count + b] = (
                        rows[<size_t>row_of[columns[a]] * width + columns[b]] if a < count - w
                        else block[(a - count + w) * w + b - count + w]
                    )
                joint[<size_t>a * (count + 1)] = max(self.tableau.residual_curvature[columns[a]], 0)
                joint[<size_t>a * (count + 1)] += self.tableau.pivot_tolerance[columns[a]]
                for c in range(m):
                    g[c * count + a] = self.tableau.negative_gradient[c * width + columns[a]]
            fall = inverse_form(count, m, joint, g + m * count, g)
            self.gains[self.working.start[t]] = self.gain_of(fall, count - self.n_entering(t))
            self.work += 300 + 2.0 * count * count * count
        return 0

    cdef void assign_roles(self, Active model) noexcept nogil:
        cdef int i
        cdef Py_ssize_t at
        if not self.hierarchical:
            return
        memset(&self.role[0], 0, self.working.n_terms * sizeof(int))
        for i in range(model.size):
            self.role[model.terms[i]] = REMOVABLE
        for i in range(model.size):
            for at in range(self.parent_starts[model.terms[i]], self.parent_starts[model.terms[i] + 1]):
                if self.parents[at] >= 0 and self.role[self.parents[at]] == REMOVABLE:
                    self.role[self.parents[at]] = NEEDED

    cdef int n_entering(self, int term) noexcept nogil:
        """After `assign_roles`: how many terms enter if this one does; or 0 if the working set lacks a parent."""
        cdef int count = 1
        cdef Py_ssize_t at
        if self.hierarchical:
            for at in range(self.parent_starts[term], self.parent_starts[term + 1]):
                if self.parents[at] < 0:
                    return 0
                count += self.role[self.parents[at]] == OUTSIDE
        return count

    cdef bint is_parent(self, int parent, int term) noexcept nogil:
        cdef Py_ssize_t at
        for at in range(self.parent_starts[term], self.parent_starts[term + 1]):
            if self.parents[at] == parent:
                return True
        return False

    cdef bint obeys_hierarchy(self, Active model) noexcept nogil:
        cdef int i
        self.assign_roles(model)
        for i in range(model.size):
            if self.n_entering(model.terms[i]) != 1:
                return False
        return True

    cdef int next_to_enter(self, Active model, int term) noexcept nogil:
        """The first of the term's parents that `model` lacks; or else the term, if that is lacking; or else -1."""
        cdef Py_ssize_t at
        if self.hierarchical:
            for at in range(self.parent_starts[term], self.parent_starts[term + 1]):
                if model.place_of(self.parents[at]) < 0:
                    return self.parents[at]
        return term if model.place_of(term) < 0 else -1

    cdef int next_removable(self, Active model, int i) noexcept nogil:
        """The first of the model's terms, from its i-th on and wrapping round, that is no other's parent."""
        self.assign_roles(model)
        while self.hierarchical and self.role[model.terms[i]] == NEEDED:
            i = (i + 1) % model.size
        return i


def priced_moves(Active model, const double[::1] prices, int count):
    """The `count` best moves, as (saving, leaving, entering), where each term of the working set has a price."""
    cdef Tableau tableau = Tableau(model)
    cdef Moves moves = Moves(tableau)
    cdef Buffer store = Buffer()
    cdef int[::1] tabu = np.zeros(model.working.n_terms + 1, np.intc)
    cdef Ranking out = Ranking(<Move*>store.reserve(count * sizeof(Move)), 0, count, &tabu[0], 0, &prices[0])
    cdef int i, j
    tableau.build(True)
    moves.rank_additions(&out, 1, 1)
    found = [(out.moves[j].gain, -1, out.moves[j].entering) for j in range(out.count)]
    for i in range(model.size):
        for j in range(model.size):  # only the i-th term may leave
            tabu[model.terms[j]] = j != i
        moves.rank_exchanges(&out)
        found += [(prices[model.terms[i]] + out.moves[j].gain, i, out.moves[j].entering) for j in range(out.count)]
        found.append((prices[model.terms[i]] - tableau.removal_cost(i) / 2, i, -1))
    return sorted(found, reverse=True)[:count]


def outside_gains(Active model, list products, const double[::1] squares, const double[:, ::1] bounds=None):
    """For least squares, two gains for every column of the design: of its best exchange, and of its addition.

    `products` holds the design's products with the model's weighted columns and then with the negative
    gradient; `squares` its columns' mean squares; and `bounds` their least and greatest coefficients.
    """
    cdef int k = model.k, m = model.m, total = squares.shape[0], first = 0, count, i, j
    cdef Tableau tableau = Tableau(model)
    cdef Buffer pointer_store = Buffer()
    cdef const double** given = <const double**>pointer_store.reserve((k + m) * sizeof(double*))
    cdef const double[::1] view
    for i in range(k + m):
        view = products[i]
        given[i] = &view[0]
    cdef double[:, ::1] gains = np.full((2, total), -np.inf)
    cdef double[::1] rows = np.empty((k + m) * PANEL), h, tolerance, partners
    h, tolerance, partners = np.zeros((3, PANEL))
    cdef Columns columns
    cdef double due = 0
    with nogil:
        tableau.build(True)
        while first < total:
            count = min(PANEL, total - first)
            for i in range(k + m):
                memcpy(&rows[i * count], given[i] + first, count * sizeof(double))
            memcpy(&h[0], &squares[first], count * sizeof(double))
            eliminate(k, tableau.inverse_root, &rows[0], count, &h[0])
            for j in range(count):
                h[j] = max(h[j], 0) + model.ridge
                tolerance[j] = pivot_tolerance_for(squares[first + j])
            columns = Columns(count, &rows[0], &h[0], &tolerance[0], &rows[k * count], NULL, NULL)
            if bounds is not None:
                columns.low, columns.high = &bounds[0, first], &bounds[1, first]
            score_columns(tableau, columns, -1, 0, &gains[1, first], &partners[0])
            for i in range(model.size):
                if model.width(i) == 1:
                    score_columns(tableau, columns, i, 0, &gains[0, first], &partners[0])
            first += count
            check_interrupt(&due)
    return np.asarray(gains)
