"""Ranks the additions, removals and exchanges of whole terms by a tableau."""

cimport cython
from libc.math cimport INFINITY, exp
from libc.string cimport memcpy, memset

from l0reg.kernels.blas cimport dot, product
from l0reg.kernels.cholesky cimport factor, solve
from l0reg.kernels.ranking cimport move_largest_first, sort_largest_first
from l0reg.kernels.rows cimport add_scaled, multiply
from l0reg.solvers.subset.tableau cimport Departure, record_exchanges


@cython.final
cdef class Moves:
    def __init__(self, Tableau tableau):
        self.tableau, self.model, self.working = tableau, tableau.model, tableau.working
        self.column_store, self.whitened_store, self.square_store = Buffer(), Buffer(), Buffer()
        self.score_store, self.label_store = Buffer(), Buffer()

    cdef int additions(self, Move* out, int count) except -1 nogil:
        self.clear()
        self.consider(-1)
        return self.best(out, count, NULL, 0)

    cdef bint ranked_addition(self, Move* out, int rank, const int* frozen, int now) except -1 nogil:
        cdef int terms = self.working.n_terms, count = 0, t
        self.clear()
        self.consider(-1)
        if not self.best(out, 1, frozen, now):
            return False
        cdef double* scores = self.score_store.doubles(terms)
        cdef int* labels = self.label_store.ints(terms)
        for t in range(terms if rank else 0):
            scores[count], labels[count] = self.merit[self.working.start[t]], t
            count += scores[count] > -INFINITY and frozen[t] <= now
        rank = min(rank, count - 1)
        move_largest_first(scores, labels, count, rank + 1)
        for t in range(rank + 1):
            if scores[t] < out.merit:
                out.entering, out.merit = labels[t], scores[t]
        return True

    cdef int exchanges(self, Move* out, int count, const int* frozen, int now) except -1 nogil:
        cdef int i
        self.clear()
        for i in range(self.model.size):
            if not frozen or frozen[self.model.terms[i]] <= now:
                self.consider(i)
        return self.best(out, count, frozen, now)

    cdef int removals(self, Move* out, int count) except -1 nogil:
        cdef int size = self.model.size, i
        cdef double* scores = self.score_store.doubles(size)
        cdef int* labels = self.label_store.ints(size)
        for i in range(size):
            scores[i], labels[i] = self.merit_of(-self.whiten(i, False), 1 - self.model.width(i)), i
        count = min(count, size)
        sort_largest_first(scores, labels, size, count)
        for i in range(count):
            out[i].leaving, out[i].entering, out[i].merit = labels[i], -1, scores[i]
        return count

    cdef double merit_of(self, double twice_fall, int extra_columns) noexcept nogil:
        cdef double after = self.model.objective - twice_fall / 2
        if extra_columns == 0:
            return twice_fall / 2
        cdef double charge = self.model.marginal_rate() * extra_columns
        return self.model.objective - (after * exp(charge) if self.model.log_scale else after + charge)

    cdef int clear(self) except -1 nogil:
        cdef int width = self.tableau.width, j, c
        self.merit = self.column_store.doubles(3 * <size_t>width)
        self.partner, self.squared_pull = self.merit + width, self.merit + 2 * width
        for j in range(width):
            self.merit[j], self.partner[j] = -INFINITY, -1
        multiply(width, self.tableau.pull, self.tableau.pull, self.squared_pull)
        for c in range(1, self.model.m):
            for j in range(width):
                self.squared_pull[j] += self.tableau.pull[c * width + j] * self.tableau.pull[c * width + j]
        return 0

    cdef double whiten(self, int leaving, bint with_slopes) except? -1 nogil:
        """Fills `whitened` (a row of width + m for each column). Returns twice the cost of the removal."""
        cdef int k = self.tableau.k, m = self.model.m, span = self.model.width(leaving), a, b
        cdef int first = self.model.first_column(leaving), width = self.tableau.width if with_slopes else 0
        cdef int length = width + m
        cdef double* block = self.square_store.doubles(2 * <size_t>span * span)
        cdef double* r = block + <size_t>span * span
        cdef double* row
        cdef double cost = 0, scale
        self.whitened = self.whitened_store.doubles(<size_t>span * length)
        for a in range(span):
            memcpy(block + a * span, self.tableau.inverse + <size_t>(first + a) * k + first, span * sizeof(double))
        factor(span, block, r)
        for a in range(span):
            row = self.whitened + <size_t>a * length
            memcpy(row, self.tableau.slopes + <size_t>(first + a) * width, width * sizeof(double))
            memcpy(row + width, self.model.coef + (first + a) * m, m * sizeof(double))
            for b in range(a):
                add_scaled(length, row, -r[b * span + a], self.whitened + <size_t>b * length, row)
            scale = 1 / r[a * span + a]
            for b in range(length):
                row[b] *= scale
            cost += dot(m, row + width, row + width)
        return self.tableau.removal_cost(first) if span == 1 else cost

    cdef int consider(self, int leaving) except -1 nogil:
        """Records the moves in which `leaving` goes (-1: nothing does), where they are a term's best yet."""
        cdef int width = self.tableau.width, m = self.model.m, k = self.tableau.k, first, a, c, j
        cdef int span = self.model.width(leaving) if leaving >= 0 else 0
        cdef const double* u = self.tableau.floor  # any finite values: they are multiplied by zero
        cdef const double* h = self.tableau.spare
        cdef const double* gg = self.squared_pull
        cdef const double* cross = self.tableau.pull
        cdef double* work = self.tableau.work
        cdef double* row
        cdef double cost = 0
        cdef Departure out = Departure(INFINITY, 0, 0, 0.5, 0, leaving, NULL, NULL)
        if self.working.bounded:
            out.low, out.high = &self.working.low[0], &self.working.high[0]
        if span > 1 or (span and not self.working.all_single):
            cost = self.whiten(leaving, True)
        if span == 1:
            first = self.model.first_column(leaving)
            u, out.inverse = self.tableau.slopes + <size_t>first * width, self.tableau.inverse[<size_t>first * (k + 1)]
            row = self.model.coef + first * m
            out.cost, out.along = self.tableau.removal_cost(first), row[0] / out.inverse
            if m > 1:
                product(1, width, m, 1, row, m, self.tableau.pull, width, 0, work, width)
                cross, out.along = work, 1 / out.inverse
        elif span > 1:  # remove the term in full, and what is left is an addition
            memcpy(work, h, width * sizeof(double))
            memset(work + width, 0, width * sizeof(double))
            for a in range(span):
                row = self.whitened + <size_t>a * (width + m)
                for j in range(width):
                    work[j] += row[j] * row[j]
            for c in range(m):
                memcpy(work + 2 * width, self.tableau.pull + c * width, width * sizeof(double))
                for a in range(span):
                    row = self.whitened + <size_t>a * (width + m)
                    add_scaled(width, work + 2 * width, row[width + c], row, work + 2 * width)
                for j in range(width):
                    work[width + j] += work[2 * width + j] * work[2 * width + j]
            h, gg, cross = work, work + width, work + 2 * width
            out.shift = self.merit_of(-cost, 1 - span)
            if self.model.log_scale:
                out.scale *= exp(self.model.marginal_rate() * (1 - span))
        if self.working.all_single:
            record_exchanges(width, &out, u, h, self.tableau.floor, gg, cross, self.merit, self.partner)
            return 0
        # A wide term's first column holds the term's own record, which a lone column's must not replace.
        memcpy(work + 3 * width, self.tableau.floor, width * sizeof(double))
        for j in range(self.working.n_terms):
            if self.working.start[j + 1] - self.working.start[j] > 1:
                work[3 * width + self.working.start[j]] = INFINITY
        record_exchanges(width, &out, u, h, work + 3 * width, gg, cross, self.merit, self.partner)
        return self.consider_wide(leaving, span, cost)

    cdef int consider_wide(self, int leaving, int span, double cost) except -1 nogil:
        cdef int width = self.tableau.width, m = self.model.m, t, first, w, a, b, c, i
        cdef const double* block = self.tableau.blocks
        cdef const double* row
        cdef double* h
        cdef double* g
        cdef double* step
        cdef double merit
        cdef bint independent
        for t in range(self.working.n_terms):
            first = self.working.start[t]
            w = self.working.start[t + 1] - first
            if w == 1:
                continue
            h = self.square_store.doubles(2 * <size_t>w * (w + m))
            g = h + 2 * <size_t>w * w
            step = g + w * m
            memcpy(h, block, <size_t>w * w * sizeof(double))
            block += <size_t>w * w
            for c in range(m):
                memcpy(g + c * w, self.tableau.pull + c * width + first, w * sizeof(double))
            for i in range(span):
                row = self.whitened + <size_t>i * (width + m)
                for a in range(w):
                    for b in range(a, w):
                        h[<size_t>a * w + b] += row[first + a] * row[first + b]
                    for c in range(m):
                        g[c * w + a] += row[first + a] * row[width + c]
            independent = False
            for a in range(w):
                independent |= h[<size_t>a * w + a] > 100 * self.tableau.floor[first + a]
                h[<size_t>a * w + a] += self.tableau.floor[first + a]
            if not independent or factor(w, h, h + <size_t>w * w) == 2:
                continue
            memcpy(step, g, w * m * sizeof(double))
            solve(w, h + <size_t>w * w, step, m)
            merit = self.merit_of(dot(w * m, g, step) - cost, w - max(span, 1))
            if merit > self.merit[first]:
                self.merit[first], self.partner[first] = merit, leaving
        return 0

    cdef int best(self, Move* out, int count, const int* frozen, int now) except -1 nogil:
        cdef int terms = self.working.n_terms, found = 0, t, place
        cdef double merit, to_beat = -INFINITY
        for t in range(self.model.k):
            self.merit[self.model.columns[t]] = -INFINITY
        for t in range(terms):
            merit = self.merit[self.working.start[t]]
            if not merit > to_beat or (frozen and frozen[t] > now):
                continue
            found = min(found + 1, count)
            place = found - 1
            while place and merit > out[place - 1].merit:
                out[place] = out[place - 1]
                place -= 1
            out[place].entering, out[place].merit = t, merit
            out[place].leaving = <int>self.partner[self.working.start[t]]
            if found == count:
                to_beat = out[count - 1].merit
        return found
