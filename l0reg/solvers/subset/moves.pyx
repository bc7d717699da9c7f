"""What each addition, removal and exchange of whole terms would gain, to second order, by the tableau.

With all coefficients re-optimised, twice the fall in the objective is g_t' h_t^-1 g_t if the term t enters, and
-b_i' H_ii^-1 b_i if the term i leaves. An exchange gains the first, and loses the second as it is once t has
entered. For two single columns that comes to

    (g_j + b_i u_ij / H_ii)^2 / (h_j + u_ij^2 / H_ii)  -  b_i^2 / H_ii

For least squares this is exact. Under bounds it is a guide: a column that enters is clipped, but the others may
cross their bounds.
"""

cimport cython
from libc.math cimport INFINITY, exp
from libc.string cimport memcpy, memset

from l0reg.kernels.blas cimport dot
from l0reg.kernels.cholesky cimport factor, forward, solve
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.rows cimport add_columns
from l0reg.kernels.simd cimport unaliased, vectorised
from l0reg.solvers.subset.tableau cimport eliminate, tolerance_for

import numpy as np

cdef enum:
    OUTSIDE = 0
    REMOVABLE = 1
    NEEDED = 2  # by another term of the model
    PANEL = 256  # columns of the design that are scored at once, within the cache


# Some columns' entries in a tableau. Rows of `g` and `slopes` are `count` apart. `low` is NULL without bounds.
cdef struct Columns:
    int count
    const double* slopes
    const double* h
    const double* tolerance
    const double* g
    const double* low
    const double* high


cdef vectorised keep_better(
    Columns columns, const double* u, double reciprocal, double along, double cost, double refund, double label,
    unaliased merit, unaliased partner
) noexcept nogil:
    """For one predictor without bounds. The square is multiplied out, so that a large `cost` cannot cancel."""
    cdef Py_ssize_t j
    cdef double g, curvature, value, old, old_label
    for j in range(columns.count):
        g, old, old_label = columns.g[j], merit[j], partner[j]
        curvature = columns.h[j] + u[j] * u[j] * reciprocal
        value = (g * (0.5 * g + along * u[j]) - 0.5 * cost * columns.h[j]) / curvature + refund
        value = value if curvature > columns.tolerance[j] else old
        partner[j] = old_label + (label - old_label) * (1.0 if value > old else 0.0)
        merit[j] = value if value > old else old


cdef void score_columns(
    Tableau tableau, Columns columns, int leaving, int row, double* merit, double* partner, double refund=0
) noexcept nogil:
    """Records the move in which each column replaces the model's column `row` (-1: none), where it is its best."""
    cdef const double* u = columns.slopes + <size_t>row * columns.count if row >= 0 else columns.h
    cdef const double* b = tableau.model.coef + max(row, 0) * tableau.m
    cdef double reciprocal = 1 / tableau.inverse[<size_t>row * (tableau.k + 1)] if row >= 0 else 0
    cdef double cost = tableau.removal_cost(row) if row >= 0 else 0, curvature, g, step, value
    cdef int j, c
    if tableau.m == 1 and not columns.low:
        keep_better(columns, u, reciprocal, b[0] * reciprocal if row >= 0 else 0, cost, refund, leaving, merit, partner)
        return
    for j in range(columns.count):
        curvature, value, step = columns.h[j] + u[j] * u[j] * reciprocal, -cost * columns.h[j], 1
        if not curvature > columns.tolerance[j]:
            continue
        if columns.low:
            g = columns.g[j] + (b[0] * reciprocal * u[j] if row >= 0 else 0)
            step = min(max(g / curvature, columns.low[j]), columns.high[j])
            value = (step * (2 * g - step * curvature) - cost) / 2
        else:
            for c in range(tableau.m):
                g = columns.g[<size_t>c * columns.count + j]
                value += g * (g + (2 * b[c] * reciprocal * u[j] if row >= 0 else 0))
            value /= 2 * curvature
        if step and value + refund > merit[j]:
            merit[j], partner[j] = value + refund, leaving


cdef inline double bar(const Ranking* ranking) noexcept nogil:
    """The merit that a move must beat to be ranked."""
    return ranking.moves[ranking.count - 1].merit if ranking.count == ranking.room else -INFINITY


cdef inline bint is_frozen(const Ranking* ranking, int term) noexcept nogil:
    return ranking.frozen and ranking.frozen[term] > ranking.now


cdef void insert(Ranking* ranking, Move move) noexcept nogil:
    if ranking.prices and move.entering >= 0:
        move.merit -= ranking.prices[move.entering]
    if not move.merit > bar(ranking):
        return
    ranking.count = min(ranking.count + 1, ranking.room)
    cdef int place = ranking.count - 1
    while place and move.merit > ranking.moves[place - 1].merit:
        ranking.moves[place] = ranking.moves[place - 1]
        place -= 1
    ranking.moves[place] = move


cdef inline double short_dot(int w, const double* x, const double* y) noexcept nogil:
    cdef double total = 0
    cdef int a
    for a in range(w):
        total += x[a] * y[a]
    return total


@cython.final
cdef class Moves:
    """`hierarchy` is what `parents_among` gives for the working set's terms."""

    def __init__(self, Tableau tableau, hierarchy=None):
        self.tableau, self.model, self.working = tableau, tableau.model, tableau.working
        self.column_store, self.square_store, self.leaver_store = Buffer(), Buffer(), Buffer()
        self.row_store, self.label_store = Buffer(), Buffer()
        self.hierarchical = hierarchy is not None
        if self.hierarchical:
            self.parent_starts, self.parents = hierarchy
            self.role = np.zeros(self.working.n_terms + 1, np.intc)

    cdef int additions(self, Ranking* out, int fewest, int most) except -1 nogil:
        cdef int t, length = 1
        cdef double merit, to_beat = -INFINITY
        out.count = 0
        self.score_single_columns(NULL)
        if not self.working.all_single:
            self.score_blocks(NULL)
        if self.hierarchical and most > 1:
            self.score_closures(fewest, most)
        for t in range(self.working.n_terms):
            merit = self.merit[self.working.start[t]]
            if merit > to_beat and not is_frozen(out, t):
                length = self.length(t) if self.hierarchical else 1
                if fewest <= length <= most:
                    insert(out, Move(-1, t, merit))
                    to_beat = bar(out)
        return 0

    cdef int exchanges(self, Ranking* out) except -1 nogil:
        cdef int t, column
        cdef double to_beat = -INFINITY
        out.count = 0
        self.score_single_columns(out)
        if self.hierarchical or not self.working.all_single:
            return self.score_blocks(out)
        for t in range(self.working.n_terms):
            column = self.working.n_free + t
            if self.merit[column] > to_beat and not is_frozen(out, t):
                insert(out, Move(<int>self.partner[column], t, self.merit[column]))
                to_beat = bar(out)
        return 0

    cdef int removals(self, Ranking* out) except -1 nogil:
        cdef int i, term
        cdef double merit
        out.count = 0
        self.assign_roles(self.model)
        for i in range(self.model.size):
            term = self.model.terms[i]
            if not (self.hierarchical and self.role[term] == NEEDED or is_frozen(out, term)):
                merit = self.merit_of(-self.removal_cost(i, NULL), 1 - self.model.width(i))
                insert(out, Move(i, -1, merit + self.price_of(term)))
        return 0

    cdef double price_of(self, int term) noexcept nogil:
        """The term's charge in units of the objective, to first order."""
        return self.model.charge_of(term) * (self.model.objective if self.model.log_scale else 1)

    cdef double merit_of(self, double twice_fall, int extra_columns) noexcept nogil:
        if extra_columns == 0:
            return twice_fall / 2
        cdef double after = self.model.objective - twice_fall / 2, charge = self.model.marginal_rate() * extra_columns
        return self.model.objective - (after * exp(charge) if self.model.log_scale else after + charge)

    cdef int score_single_columns(self, const Ranking* exchanges) except -1 nogil:
        cdef bint exchanging = exchanges != NULL
        cdef int width = self.tableau.width, row = self.working.n_free, term, i, j
        cdef Columns columns = Columns(
            width, self.tableau.slopes, self.tableau.residual_curvature, self.tableau.pivot_tolerance,
            self.tableau.negative_gradient, NULL, NULL,
        )
        if self.working.bounded:
            columns.low, columns.high = &self.working.low[0], &self.working.high[0]
        self.merit = self.column_store.doubles(2 * <size_t>width)
        self.partner = self.merit + width
        for j in range(width):
            self.merit[j], self.partner[j] = -INFINITY, -1
        self.assign_roles(self.model)
        if not exchanging:
            score_columns(self.tableau, columns, -1, -1, self.merit, self.partner)
        for i in range(self.model.size if exchanging and not self.hierarchical else 0):
            term = self.model.terms[i]
            if self.model.width(i) == 1 and not is_frozen(exchanges, term):
                score_columns(self.tableau, columns, i, row, self.merit, self.partner, self.price_of(term))
            row += self.model.width(i)
        for term in range(self.working.n_terms if self.working.charged else 0):
            self.merit[self.working.start[term]] -= self.price_of(term)
        for j in range(self.model.k):
            self.merit[self.model.columns[j]] = -INFINITY
        self.work += 5.0 * width * self.model.m * (2 + self.model.size * exchanging)
        return 0

    cdef double removal_cost(self, int leaving, double* direction) except? -1 nogil:
        """b' H^-1 b for a term of the model. For one predictor, H^-1 b is written to `direction`."""
        cdef int k = self.tableau.k, m = self.model.m, span = self.model.width(leaving), a, c
        cdef int first = self.model.first_column(leaving)
        if span == 1:
            return self.tableau.removal_cost(first)
        cdef double* block = self.square_store.doubles(2 * <size_t>span * (span + 1))
        cdef double* r = block + <size_t>span * span
        cdef double* b = r + <size_t>span * span
        cdef double* solved = direction if direction else b + span
        cdef double cost = 0
        for a in range(span):
            memcpy(block + a * span, self.tableau.inverse + <size_t>(first + a) * k + first, span * sizeof(double))
        factor(span, block, r)
        for c in range(m):
            for a in range(span):
                solved[a] = b[a] = self.model.coef[(first + a) * m + c]
            solve(span, r, solved, 1)
            cost += short_dot(span, b, solved)
        return cost

    cdef int score_blocks(self, Ranking* out) except -1 nogil:
        """The additions of wide terms; or, into `out`, all exchanges, of which some single columns' are known."""
        cdef int width = self.tableau.width, m = self.model.m, k = self.tableau.k, size = self.model.size
        cdef int widest = 1, t, column, w, first, span, leaver, a, c, i
        cdef const double* block = self.tableau.blocks
        cdef const double* tolerance = self.tableau.pivot_tolerance
        cdef const double* own
        cdef double* r
        cdef double* step
        cdef double* work
        cdef double gain, cost, merit, shared, spread
        cdef bint independent
        cdef Move best
        # Along the direction d = H^-1 b of a wide term, its cost beside any other is at least
        # (b'd)^2 / (d'Hd), with the b and H of the larger model. So each gets a row d'U, and then its cost.
        cdef double* leavers = self.leaver_store.doubles(<size_t>size * (width + 1) + k)
        cdef double* direction = leavers + <size_t>size * (width + 1)
        cdef double* row
        cdef int* inside = self.label_store.ints(width)
        memset(inside, 0, width * sizeof(int))
        first = self.working.n_free
        for i in range(size):
            span, inside[self.model.columns[first]] = self.model.width(i), True
            widest, row = max(widest, span), leavers + <size_t>i * (width + 1)
            if out and span > 1 and m == 1:
                row[width] = self.removal_cost(i, direction)
                memset(row, 0, width * sizeof(double))
                add_columns(width, self.tableau.slopes + <size_t>first * width, NULL, span, direction, 1, row)
            first += span
        for t in range(self.working.n_terms):
            column, w = self.working.start[t], self.working.start[t + 1] - self.working.start[t]
            block += <size_t>w * w if w > 1 else 0
            if inside[column] or (w == 1 and not out):
                continue
            if out and (is_frozen(out, t) or (self.hierarchical and self.length(t) != 1)):
                continue
            best = Move(<int>self.partner[column], t, self.merit[column] if w == 1 else -INFINITY)
            if w == 1 and widest == 1 and not self.hierarchical:
                insert(out, best)
                continue
            r = self.square_store.doubles(<size_t>w * (2 * w + m + 1) + <size_t>widest * (w + 2 * widest + m + 1))
            step = r + <size_t>w * w
            work, independent = step + w * m, False
            own = block - <size_t>w * w if w > 1 else self.tableau.residual_curvature + column
            memcpy(work, own, w * w * sizeof(double))
            for a in range(w):
                independent |= work[<size_t>a * (w + 1)] > 100 * tolerance[column + a]
                work[<size_t>a * (w + 1)] = max(work[<size_t>a * (w + 1)], 0) + tolerance[column + a]
            self.merit[column] = -INFINITY
            if not (independent or out) or factor(w, work, r) == 2:
                continue
            for c in range(m):
                memcpy(step + c * w, self.tableau.negative_gradient + c * width + column, w * sizeof(double))
                forward(w, r, step + c * w)
            gain = short_dot(w * m, step, step)
            self.work += 4.0 * w * w * (w / 3.0 + (size if out else 1)) + 100 * (size if out else 1)
            if not out:
                self.merit[column] = self.merit_of(gain, w - 1)
                continue
            first = self.working.n_free
            for i in range(size):
                span, leaver = self.model.width(i), self.model.terms[i]
                first += span
                if is_frozen(out, leaver) or (w == span == 1 and not self.hierarchical):
                    continue
                if self.hierarchical and (self.role[leaver] == NEEDED or self.is_parent(leaver, t)):
                    continue
                # A term that adds nothing to the model is no exchange for another, unless it is narrower.
                merit = max(best.merit, bar(out), -INFINITY if independent else 0)
                if not self.merit_of(gain, w - span) > merit:
                    continue
                if span > 1 and m == 1:
                    row = leavers + <size_t>i * (width + 1)
                    forward(w, r, <double*>memcpy(work, row + column, w * sizeof(double)))
                    shared, spread = row[width] - short_dot(w, work, step), row[width] + short_dot(w, work, work)
                    if spread > 0 and not self.merit_of(gain - shared * shared / spread, w - span) > merit:
                        continue
                cost = self.cost_beside(first - span, span, column, w, r, work)
                if self.merit_of(gain - cost, w - span) > merit:
                    best.leaving, best.merit = i, self.merit_of(gain - cost, w - span)
            insert(out, best)
        return 0

    cdef double cost_beside(self, int first, int span, int column, int w, const double* r, double* work) noexcept nogil:
        """The removal cost of the model's `span` columns from `first`, once the w from `column` have entered.

        `r` is the Cholesky factor of their block, and is followed by their whitened gradients.
        """
        cdef int m = self.model.m, k = self.tableau.k, a, b, c
        cdef const double* step = r + <size_t>w * w
        cdef double* inverse = work + <size_t>span * w
        cdef double* root = inverse + <size_t>span * span
        cdef double* coef = root + <size_t>span * span
        cdef double* v
        for a in range(span):
            v = work + <size_t>a * w
            memcpy(v, self.tableau.slopes + <size_t>(first + a) * self.tableau.width + column, w * sizeof(double))
            forward(w, r, v)
            for c in range(m):
                coef[c * span + a] = self.model.coef[(first + a) * m + c] - short_dot(w, v, step + c * w)
            for b in range(a + 1):
                inverse[<size_t>b * span + a] = self.tableau.inverse[<size_t>(first + a) * k + first + b]
                inverse[<size_t>b * span + a] += short_dot(w, v, work + <size_t>b * w)
        if span == 1:
            return short_dot(m, coef, coef) / inverse[0]
        self.work += 2.0 * span * (w + span) ** 2
        if factor(span, inverse, root) == 2:
            return INFINITY
        for c in range(m):
            forward(span, root, coef + c * span)
        return short_dot(span * m, coef, coef)

    cdef int score_closures(self, int fewest, int most) except -1 nogil:
        """The merit of each term that lacks parents becomes that of adding it together with them."""
        cdef int width = self.tableau.width, m = self.model.m, n_rows = 0, t, parent, w, count, a, b, c
        cdef int* row_of = self.label_store.ints(3 * <size_t>width)
        cdef int* lacking = row_of + width
        cdef int* columns = lacking + width
        cdef const double* block = self.tableau.blocks
        cdef double* h
        cdef double* g
        cdef Py_ssize_t at
        for a in range(width):
            row_of[a] = -1
        for at in range(self.parent_starts[self.working.n_terms]):
            parent = self.parents[at]
            if parent >= 0 and self.role[parent] == OUTSIDE and row_of[self.working.start[parent]] < 0:
                for a in range(self.working.start[parent], self.working.start[parent + 1]):
                    row_of[a], lacking[n_rows] = n_rows, a
                    n_rows += 1
        self.tableau.products.need_rows(self.working, lacking, n_rows)
        cdef double* rows = self.row_store.doubles(<size_t>n_rows * width + self.tableau.k)
        for a in range(n_rows):
            self.tableau.residual_row(lacking[a], rows + <size_t>a * width)
        self.work += <double>n_rows * width * self.tableau.k
        for t in range(self.working.n_terms):
            w = self.working.start[t + 1] - self.working.start[t]
            block += <size_t>w * w if w > 1 else 0
            if self.role[t] != OUTSIDE or not max(fewest, 2) <= self.length(t) <= most:
                continue
            count = 0
            for at in range(self.parent_starts[t], self.parent_starts[t + 1] + 1):
                parent = self.parents[at] if at < self.parent_starts[t + 1] else t
                if self.role[parent] != OUTSIDE:
                    continue
                for a in range(self.working.start[parent], self.working.start[parent + 1]):
                    columns[count] = a
                    count += 1
            h = self.square_store.doubles(<size_t>count * (2 * count + m))
            g = h + 2 * <size_t>count * count
            for a in range(count):
                for b in range(a + 1, count):
                    h[<size_t>a * count + b] = (
                        rows[<size_t>row_of[columns[a]] * width + columns[b]] if a < count - w
                        else block[(a - count) * w + b - count + w]
                    )
                h[<size_t>a * (count + 1)] = max(self.tableau.residual_curvature[columns[a]], 0)
                h[<size_t>a * (count + 1)] += self.tableau.pivot_tolerance[columns[a]]
                for c in range(m):
                    g[c * count + a] = self.tableau.negative_gradient[c * width + columns[a]]
            self.merit[self.working.start[t]] = -INFINITY
            if factor(count, h, h + <size_t>count * count) != 2:
                for c in range(m):
                    forward(count, h + <size_t>count * count, g + c * count)
                self.merit[self.working.start[t]] = self.merit_of(dot(count * m, g, g), count - self.length(t))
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

    cdef int length(self, int term) noexcept nogil:
        cdef int count = 1
        cdef Py_ssize_t at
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

    cdef bint obeys(self, Active model) noexcept nogil:
        cdef int i
        self.assign_roles(model)
        for i in range(model.size if self.hierarchical else 0):
            if self.length(model.terms[i]) != 1:
                return False
        return True

    cdef int next_to_enter(self, Active model, int term) noexcept nogil:
        cdef Py_ssize_t at
        if self.hierarchical:
            for at in range(self.parent_starts[term], self.parent_starts[term + 1]):
                if model.place_of(self.parents[at]) < 0:
                    return self.parents[at]
        return term if model.place_of(term) < 0 else -1

    cdef int removable_near(self, Active model, int i) noexcept nogil:
        self.assign_roles(model)
        while self.hierarchical and self.role[model.terms[i]] == NEEDED:
            i = (i + 1) % model.size
        return i


def priced_moves(Active model, const double[::1] prices, int count):
    """Where each term of the working set has a price: the `count` best moves, as (saving, leaving, entering)."""
    cdef Tableau tableau = Tableau(model)
    cdef Moves moves = Moves(tableau)
    cdef Buffer store = Buffer()
    cdef int[::1] frozen = np.zeros(model.working.n_terms + 1, np.intc)
    cdef Ranking out = Ranking(<Move*>store.reserve(count * sizeof(Move)), 0, count, &frozen[0], 0, &prices[0])
    cdef int i, j
    tableau.build(True)
    moves.additions(&out, 1, 1)
    found = [(out.moves[j].merit, -1, out.moves[j].entering) for j in range(out.count)]
    for i in range(model.size):
        for j in range(model.size):
            frozen[model.terms[j]] = j != i
        moves.exchanges(&out)
        found += [(prices[model.terms[i]] + out.moves[j].merit, i, out.moves[j].entering) for j in range(out.count)]
        found.append((prices[model.terms[i]] - moves.removal_cost(i, NULL) / 2, i, -1))
    return sorted(found, reverse=True)[:count]


def outside_merits(Active model, list products, const double[::1] squares, const double[:, ::1] bounds=None):
    """Least squares: each column of the design's best exchange with a single column of `model`, and its addition.

    `products` holds the design's products with the model's weighted columns and then with the negative
    gradient; `squares` its columns' mean squares; and `bounds` their least and greatest coefficients.
    """
    cdef int k = model.k, m = model.m, total = squares.shape[0], first = 0, count, row, i, j
    cdef Tableau tableau = Tableau(model)
    cdef Buffer pointer_store = Buffer(), store = Buffer()
    cdef const double** given = <const double**>pointer_store.reserve((k + m) * sizeof(double*))
    cdef const double[::1] view
    for i in range(k + m):
        view = products[i]
        given[i] = &view[0]
    merits = np.full((2, total), -np.inf)
    cdef double[:, ::1] merit = merits
    cdef double* h = store.doubles(<size_t>(k + m + 3) * PANEL)
    cdef double* tolerance = h + PANEL
    cdef double* unused = h + 2 * PANEL
    cdef double* rows = h + 3 * PANEL
    cdef Columns columns
    cdef bint bounded = bounds is not None
    cdef double due = 0
    memset(unused, 0, PANEL * sizeof(double))
    with nogil:
        tableau.build(True)
        while first < total:
            count = min(PANEL, total - first)
            for i in range(k + m):
                memcpy(rows + i * count, given[i] + first, count * sizeof(double))
            memcpy(h, &squares[first], count * sizeof(double))
            eliminate(k, tableau.root, rows, count, h)
            for j in range(count):
                h[j] = max(h[j], 0) + model.ridge
                tolerance[j] = tolerance_for(squares[first + j])
            columns = Columns(count, rows, h, tolerance, rows + k * count, NULL, NULL)
            if bounded:
                columns.low, columns.high = &bounds[0, first], &bounds[1, first]
            score_columns(tableau, columns, -1, -1, &merit[1, first], unused)
            row = model.working.n_free
            for i in range(model.size):
                if model.width(i) == 1:
                    score_columns(tableau, columns, i, row, &merit[0, first], unused)
                row += model.width(i)
            first += count
            check_interrupt(&due)
    return merits
