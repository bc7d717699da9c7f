"""Sums over risk sets: Cox's partial likelihood, with strata and delayed entry, and Harrell's concordance.

Ties follow Efron, "The efficiency of Cox's likelihood function for censored data". A time with events of
total weight D adds log((S + f E) / (f D)) for each f = 1 - l / D, l = 0, ..., D - 1. Here E sums w exp(eta)
over those events and S over the others at risk, so a weight of 2 is the row twice. The sum over l is taken
as a quadrature: each of its nodes has a `fraction` f, and a `count` of the terms that it stands for.
"""

import numpy as np

from libc.math cimport INFINITY, floor, log, sqrt
from libc.string cimport memset

from l0reg.families.elementary cimport exp_negative
from l0reg.families.loss cimport Loss
from l0reg.kernels.blas cimport add_gram
from l0reg.kernels.simd cimport vectorised


cdef enum:
    RUN = 256

# A risk set below this, in units of its stratum's largest risk, has lost its digits to underflow.
cdef double LEAST_RISK = 1e-140


cdef Py_ssize_t place_nodes(double weight, double* fraction, double* count) noexcept nogil:
    """Write the nodes of a time whose events have this weight, unless given NULL, and return their number.

    Far from the last event the terms vary so slowly that a three-point Gauss rule sums a run of them
    to about 1e-13. So a weight of 1e9 takes under two thousand nodes.
    """
    # `left` is f D of the next term, counted from the last one, which takes any fraction of the weight.
    cdef double left = weight - floor(weight) if weight > floor(weight) else 1
    cdef double length, middle, reach, side
    cdef Py_ssize_t placed = 1
    if fraction != NULL:
        fraction[0], count[0] = left / weight, left
    left += 1
    # The second test ends the loop for a weight so large that adding 1 to it does nothing.
    while left < weight + 0.5 and (weight < 1e15 or left < weight * (1 - 1e-14)):
        length = floor(min(left / 32, weight - left + 1.5))
        if length < 4:
            if fraction != NULL:
                fraction[placed], count[placed] = left / weight, 1
            placed, left = placed + 1, left + 1
            continue
        if fraction != NULL:
            middle, reach = left + (length - 1) / 2, sqrt((3 * length * length - 7) / 20)
            side = length * (length * length - 1) / (24 * reach * reach)
            fraction[placed], count[placed] = (middle - reach) / weight, side
            fraction[placed + 1], count[placed + 1] = middle / weight, length - 2 * side
            fraction[placed + 2], count[placed + 2] = (middle + reach) / weight, side
        placed, left = placed + 3, left + length
    return placed


cdef vectorised exponentiate(int n, double* x) noexcept nogil:
    cdef int i
    for i in range(n):
        x[i] = exp_negative(x[i])
    return 0


def risk_ranges(stop, event, weights, start=None, strata=None):
    """The rows that are at risk at some event, in the loss's order, and for each its first and last time.

    The order is by stratum, then from the latest time to the earliest, with the censored before the
    events. Event times are numbered in that order. The fourth array marks each stratum's first time.
    """
    rows = np.flatnonzero(weights > 0)
    # Complex numbers sort by their real parts first, so one key sorts by stratum and then by time.
    key = -stop[rows] if strata is None else strata[rows] - 1j * stop[rows]
    order = np.argsort(key)
    tied = np.cumsum(np.append(False, key[order[1:]] != key[order[: len(order) - 1]]))[: len(order)]
    order = order[np.argsort(2 * tied + (event[rows[order]] > 0), kind="stable")]
    rows, key = rows[order], key[order]
    failed = np.flatnonzero(event[rows] > 0)
    times = key[failed[np.diff(tied[failed], prepend=-1) > 0]]
    first = np.searchsorted(times, key)
    if strata is None and start is None:
        last = np.full(len(rows), len(times) - 1)
    else:
        entry = np.full(len(rows), np.finfo(float).min) if start is None else start[rows]
        last = np.searchsorted(times, -entry if strata is None else strata[rows] - 1j * entry) - 1
    new_stratum = np.arange(len(times)) == 0 if strata is None else np.diff(times.real, prepend=-1) != 0
    at_risk = first <= last
    return rows[at_risk], first[at_risk], last[at_risk], new_stratum


cdef class PartialLikelihoodLoss(Loss):
    """The negative log partial likelihood, less its lower bound, over the total weight.

    Rows are held as `risk_ranges` orders them. Event time g brings the censored rows first[g]:events[g] and
    the failing rows events[g]:first[g + 1] into the risk set, and has the nodes nodes[g]:nodes[g + 1].

    Under delayed entry a row leaves again after time last[i]. Subtracting it would cancel, so each row is
    added to the few cells of a segment `tree` that cover its times, and all times of a stratum have one `top`.
    """

    cdef int times, used
    cdef bint delayed
    cdef double total
    cdef const Py_ssize_t[::1] order, last
    cdef const unsigned char[::1] new_stratum
    cdef Py_ssize_t[::1] first, events, nodes
    cdef const double[::1] weight, offset
    cdef double[::1] fraction, count, tree
    cdef double[::1] risk, expected  # of each row: w exp(eta), and its expected number of events
    # Of each time: D, S and E. The sums are in units of exp(top), the largest risk so far, so that nothing
    # overflows. `carry` converts those of the time before.
    cdef double[::1] tied, others, dying, top, carry
    cdef double[::1] step, own_step  # each time's step in the hazard, and the part that its failing rows meet

    def __init__(self, stop, event, weights, offset, start=None, strata=None):
        offset = np.ravel(offset)
        self.n, self.m, self.total, self.lipschitz = len(stop), 1, weights.sum(), INFINITY
        if not 0 < self.n == len(event) == len(weights) == len(offset):
            raise ValueError("The response, weights and offset differ in length, or have no rows.")
        rows, first, last, new_stratum = risk_ranges(stop, event, weights, start, strata)
        self.order, self.last, self.new_stratum = rows, last, np.append(new_stratum, True).view(np.uint8)
        self.used, self.times = len(rows), len(new_stratum)
        self.delayed = not np.append(new_stratum, True)[last + 1].all()
        self.weight, self.offset = weights[rows].astype(float), offset[rows].astype(float)
        failed = event[rows] > 0
        self.first = np.searchsorted(first, np.arange(self.times + 1))
        self.events = np.asarray(self.first)[1:] - np.bincount(first[failed], minlength=self.times)
        self.tied = np.bincount(first[failed], weights[rows[failed]], self.times + 1).astype(float)
        self.risk, self.expected = np.zeros((2, self.used + 1))
        self.top, self.carry, self.others, self.dying, self.step, self.own_step = np.zeros((6, self.times + 1))
        self.tree = np.zeros(2 * self.times if self.delayed else 1)
        cdef Py_ssize_t g
        self.nodes = np.zeros(self.times + 1, np.intp)
        for g in range(self.times):
            self.nodes[g + 1] = self.nodes[g] + place_nodes(self.tied[g], NULL, NULL)
        self.fraction, self.count = np.empty((2, self.nodes[self.times] + 1))
        for g in range(self.times):
            place_nodes(self.tied[g], &self.fraction[self.nodes[g]], &self.count[self.nodes[g]])

    def saturated(self):
        """The upper bound of the log partial likelihood, from which the deviance is measured."""
        cdef Py_ssize_t g, i
        cdef double bound = 0
        for g in range(self.times):
            for i in range(self.nodes[g], self.nodes[g + 1]):
                bound -= self.count[i] * log(self.fraction[i] * self.tied[g])
        return bound

    def hazard_steps(self, eta):
        """For each event time, a row that fails then, and the log of Efron's step in the hazard."""
        self.derivatives_at(eta)
        steps = np.log(self.step[: self.times])
        return np.asarray(self.order)[self.events], steps - self.top[: self.times]

    def hazard_errors(self, eta, z):
        """The parts of the variance of the log cumulative hazard, at each time of `hazard_steps`.

        The first row is its variance at known coefficients. The others are minus its slopes in the
        coefficients of the rows of `z`: their means over the risk sets so far.
        """
        self.derivatives_at(eta)
        errors = np.empty((1 + len(z), self.times))
        cdef const double[:, ::1] columns = np.ascontiguousarray(z, dtype=float)
        cdef double[:, ::1] out = errors
        cdef double[::1] scratch = np.empty(self.used + 1), others = np.ones(self.times), dying = np.zeros(self.times)
        cdef double hazard, total, at_risk
        cdef Py_ssize_t g, i, j
        for j in range(out.shape[0] if self.times else 0):
            if j:
                self.sum_column(&columns[j - 1, 0], &scratch[0], &others[0], &dying[0])
            hazard = total = 0
            for g in range(self.times - 1, -1, -1):
                hazard += self.step[g]
                for i in range(self.nodes[g], self.nodes[g + 1]):
                    at_risk = self.at_risk(g, i)
                    total += self.count[i] * (others[g] + self.fraction[i] * dying[g]) / at_risk / at_risk
                out[j, g] = total / hazard if j else total / hazard / hazard
                hazard *= self.carry[g]
                total *= self.carry[g] if j else self.carry[g] * self.carry[g]
        return errors

    def weigh_times(self, by_row):
        """Multiply each time's part of the curvatures by the positive value of the rows that fail then."""
        by_time = by_row[np.asarray(self.order)[self.events]]
        np.asarray(self.count)[: self.nodes[self.times]] *= np.repeat(by_time, np.diff(self.nodes))

    cdef void find_tops(self) noexcept nogil:
        cdef Py_ssize_t g, i
        cdef double top = -INFINITY
        for g in range(self.times):
            top = -INFINITY if self.new_stratum[g] else top
            for i in range(self.first[g], self.first[g + 1]):
                top = max(top, self.risk[i])
            self.top[g] = top
        for g in range(self.times - 1, -1, -1):
            if self.delayed and not self.new_stratum[g + 1]:
                self.top[g] = self.top[g + 1]
        for g in range(self.times):
            self.carry[g] = -INFINITY if self.new_stratum[g] else self.top[g - 1] - self.top[g]
        exponentiate(self.times, &self.carry[0])

    cdef void sum_risk_sets(self, const double* values, double* others, double* dying) noexcept nogil:
        """For each time, the sums of the rows' `values` over its events and over the others at risk."""
        cdef Py_ssize_t g, i, low, high, times = self.times
        cdef double running = 0, failing
        if self.delayed:
            memset(&self.tree[0], 0, 2 * times * sizeof(double))
        for g in range(times):
            running, failing = running * self.carry[g], 0
            for i in range(self.first[g], self.events[g]):
                running += values[i]
            for i in range(self.events[g], self.first[g + 1]):
                failing += values[i]
            others[g], dying[g] = running, failing
            running += failing
            for i in range(self.first[g], self.first[g + 1] if self.delayed else 0):
                low, high = times + g + (i >= self.events[g]), times + self.last[i] + 1
                while low < high:
                    if low & 1:
                        self.tree[low] += values[i]
                    if high & 1:
                        self.tree[high - 1] += values[i]
                    low, high = (low + 1) >> 1, high >> 1
        if self.delayed:
            for i in range(2, 2 * times):
                self.tree[i] += self.tree[i >> 1]
            for g in range(times):
                others[g] = self.tree[times + g]

    cdef void sum_over_times(self, double* out) noexcept nogil:
        """Each row's risk, times the sum of `step` over its times; at its own event, `own_step` stands in."""
        cdef Py_ssize_t g, i, low, high, times = self.times
        cdef double earlier = 0
        if self.delayed:
            for i in range(2 * times - 1, 0, -1):
                self.tree[i] = self.step[i - times] if i >= times else self.tree[2 * i] + self.tree[2 * i + 1]
        for g in range(times - 1, -1, -1):
            for i in range(self.first[g], self.first[g + 1]):
                if self.delayed:
                    earlier, low, high = 0, times + g + 1, times + self.last[i] + 1
                    while low < high:
                        earlier += (self.tree[low] if low & 1 else 0) + (self.tree[high - 1] if high & 1 else 0)
                        low, high = (low + 1) >> 1, high >> 1
                out[i] = self.risk[i] * (earlier + (self.step[g] if i < self.events[g] else self.own_step[g]))
            earlier = (earlier + self.step[g]) * self.carry[g]

    cdef double value(self, const double* eta) noexcept nogil:
        """It also sets each row's risk and each time's sums."""
        cdef Py_ssize_t g, i
        cdef double value = 0
        for i in range(self.used):
            self.risk[i] = eta[self.order[i]] + self.offset[i]
        self.find_tops()
        for g in range(self.times):
            for i in range(self.first[g], self.first[g + 1]):
                self.risk[i] -= self.top[g]
            for i in range(self.events[g], self.first[g + 1]):
                value -= self.weight[i] * self.risk[i]
        exponentiate(self.used, &self.risk[0])
        for i in range(self.used):
            self.risk[i] *= self.weight[i]
        self.sum_risk_sets(&self.risk[0], &self.others[0], &self.dying[0])
        for g in range(self.times):
            if self.delayed and self.others[g] + self.dying[g] < LEAST_RISK:
                return INFINITY
            for i in range(self.nodes[g], self.nodes[g + 1]):
                value += self.count[i] * log(self.at_risk(g, i) / (self.fraction[i] * self.tied[g]))
        return INFINITY if value != value else max(value, 0) / self.total

    cdef inline double at_risk(self, Py_ssize_t g, Py_ssize_t node) noexcept nogil:
        return self.others[g] + self.fraction[node] * self.dying[g]

    cdef void find_expected(self) noexcept nogil:
        """Each row's expected number of events, after `value`."""
        cdef Py_ssize_t g, i
        cdef double step, own_step, term
        for g in range(self.times):
            step = own_step = 0
            for i in range(self.nodes[g], self.nodes[g + 1]):
                term = self.count[i] / self.at_risk(g, i)
                step += term
                own_step += term * self.fraction[i]
            self.step[g], self.own_step[g] = step, own_step
        self.sum_over_times(&self.expected[0])

    cdef double derivatives(self, const double* eta, double* gradient, double* curvature) noexcept nogil:
        cdef double value = self.value(eta), per_row = 1 / self.total
        cdef Py_ssize_t g, i
        self.find_expected()
        memset(gradient, 0, self.n * sizeof(double))
        for g in range(self.times):
            for i in range(self.first[g], self.events[g]):
                gradient[self.order[i]] = self.expected[i] * per_row
            for i in range(self.events[g], self.first[g + 1]):
                gradient[self.order[i]] = (self.expected[i] - self.weight[i]) * per_row
        if curvature != NULL:
            memset(curvature, 0, self.n * sizeof(double))
            for i in range(self.used):
                curvature[self.order[i]] = self.expected[i] * per_row
        return value

    cdef void sum_column(self, const double* column, double* scratch, double* others, double* dying) noexcept nogil:
        """`sum_risk_sets` of the risks times a column in the caller's order."""
        cdef Py_ssize_t i
        for i in range(self.used):
            scratch[i] = self.risk[i] * column[self.order[i]]
        self.sum_risk_sets(scratch, others, dying)

    cdef int hessian(self, const double* eta, const double* z, int k, double* out) except -1 nogil:
        """z diag(expected) z', less the outer product of each node's mean of z over its risk set."""
        cdef double[::1] block
        cdef double[RUN] root
        cdef Py_ssize_t run, start, length, i, j
        if k == 0:
            return 0
        with gil:
            block = np.empty(<Py_ssize_t>RUN * k)
        self.value(eta)
        self.find_expected()
        memset(out, 0, sizeof(double) * k * k)
        if self.times:
            self.add_risk_set_means(z, k, out)
        for i in range(<Py_ssize_t>k * k):
            out[i] = -out[i]
        for run in range((self.used + RUN - 1) // RUN):
            start = run * RUN
            length = min(RUN, self.used - start)
            for i in range(length):
                root[i] = sqrt(self.expected[start + i])
            for j in range(k):
                for i in range(length):
                    block[j * length + i] = root[i] * z[j * self.n + self.order[start + i]]
            add_gram(k, length, &block[0], 1, out)
        for i in range(k):
            for j in range(i, k):
                out[i * k + j] /= self.total
                out[j * k + i] = out[i * k + j]
        return 0

    cdef int add_risk_set_means(self, const double* z, int k, double* out) except -1 nogil:
        """Add those outer products to the upper triangle of `out`.

        Every node of a time has a mean in the plane of two vectors, the sums of z over S and over E,
        so two columns stand for all of them, and one where there is no tie.
        """
        cdef double[::1] of_others, of_dying, of_rest, others, dying, scratch
        cdef double[:, ::1] block
        cdef double square, mixed, rest, step
        cdef Py_ssize_t g, i, j, at, length = self.times
        for g in range(self.times):
            length += self.nodes[g + 1] - self.nodes[g] > 1
        with gil:
            block, scratch = np.empty((k, length)), np.empty(self.used)
            of_others, of_dying, of_rest, others, dying = np.empty((5, self.times))
        for g in range(self.times):
            square = mixed = rest = 0
            for i in range(self.nodes[g], self.nodes[g + 1]):
                step = self.count[i] / (self.at_risk(g, i) * self.at_risk(g, i))
                square += step
                mixed += step * self.fraction[i]
                rest += step * self.fraction[i] * self.fraction[i]
            of_others[g], of_dying[g] = sqrt(square), mixed / sqrt(square)
            of_rest[g] = sqrt(max(rest - mixed * (mixed / square), 0))
        for j in range(k):
            self.sum_column(z + j * self.n, &scratch[0], &others[0], &dying[0])
            at = self.times
            for g in range(self.times):
                block[j, g] = of_others[g] * others[g] + of_dying[g] * dying[g]
                if self.nodes[g + 1] - self.nodes[g] > 1:
                    block[j, at] = of_rest[g] * dying[g]
                    at += 1
        add_gram(k, length, &block[0, 0], 1, out)
        return 0

    def scores_at(self, eta, z):
        """k x n: each row's weighted score residual for the rows of `z`.

        It sums, over the row's times, its martingale's step times its distance from the risk set's mean.
        """
        scores = np.ascontiguousarray(-self.total * self.derivatives_at(eta)[1] * z)
        cdef const double[:, ::1] columns = np.ascontiguousarray(z, dtype=float)
        cdef double[:, ::1] out = scores
        cdef double[::1] scratch = np.empty(self.used + 1), others, dying
        cdef double mean, at_event
        cdef Py_ssize_t g, i, j
        others, dying = np.empty((2, self.times + 1))
        for j in range(columns.shape[0]):
            self.sum_column(&columns[j, 0], &scratch[0], &others[0], &dying[0])
            for g in range(self.times):
                self.step[g] = self.own_step[g] = at_event = 0
                for i in range(self.nodes[g], self.nodes[g + 1]):
                    mean = self.count[i] * (others[g] + self.fraction[i] * dying[g]) / self.at_risk(g, i)
                    at_event += mean / self.tied[g]
                    self.step[g] += mean / self.at_risk(g, i)
                    self.own_step[g] += mean / self.at_risk(g, i) * self.fraction[i]
                for i in range(self.events[g], self.first[g + 1]):
                    out[j, self.order[i]] -= self.weight[i] * at_event
            self.sum_over_times(&scratch[0])
            for i in range(self.used):
                out[j, self.order[i]] += scratch[i]
        return scores


# Concordance, in O(n log n) by Fenwick trees of the rows' weights

cdef inline double weight_below(const double* tree, Py_ssize_t rank) noexcept nogil:
    cdef double total = 0
    while rank > 0:
        total += tree[rank]
        rank -= rank & -rank
    return total


cdef inline void add_weight(double* tree, Py_ssize_t n, Py_ssize_t rank, double weight) noexcept nogil:
    rank += 1
    while rank <= n:
        tree[rank] += weight
        rank += rank & -rank


cdef inline void count_pairs(
    const double* tree, Py_ssize_t n, Py_ssize_t rank, double sign, double* lower, double* pairs
) noexcept nogil:
    """Add the tree's weight to `pairs`, and its weight below `rank`, with half of that at it, to `lower`."""
    lower[0] += sign * (weight_below(tree, rank) + weight_below(tree, rank + 1)) / 2
    pairs[0] += sign * weight_below(tree, n)


def concordance(stop, event, weights, risk, start=None, strata=None):
    """Of the pairs in which one row fails while the other is at risk, the share with the first risk higher.

    Equal risks count a half, and two events at one time are no pair. NaN if there is no pair.
    The second result is its derivative in each row's weight, which gives its standard error.
    """
    rows, first, last, _ = risk_ranges(stop, event, weights, start, strata)
    # A row is compared with the events of the times from `joins` to `leaves`.
    cdef const Py_ssize_t[::1] time = first, joins = first + (event[rows] > 0), leaves = last
    cdef const Py_ssize_t[::1] by_leaving = np.argsort(last)
    cdef const Py_ssize_t[::1] rank = np.unique(risk[rows], return_inverse=True)[1].astype(np.intp)
    cdef const double[::1] weight = weights[rows]
    cdef Py_ssize_t n = len(rows), added = 0, removed = 0, i, j
    # The trees hold the rows that outlive row i by rank, and the events so far by reversed rank.
    cdef double[::1] outliving = np.zeros(n + 1), failed = np.zeros(n + 1)
    sums = np.zeros((2, n))
    cdef double[::1] agreeing = sums[0], pairs = sums[1]
    with nogil:
        for i in range(n + 1):
            if i < n and joins[i] == time[i]:
                continue
            while added < n and (i == n or joins[added] <= time[i]):
                add_weight(&outliving[0], n, rank[added], weight[added])
                count_pairs(&failed[0], n, n - 1 - rank[added], -1, &agreeing[added], &pairs[added])
                added += 1
            while removed < n and (i == n or leaves[by_leaving[removed]] < time[i]):
                j = by_leaving[removed]
                add_weight(&outliving[0], n, rank[j], -weight[j])
                count_pairs(&failed[0], n, n - 1 - rank[j], 1, &agreeing[j], &pairs[j])
                removed += 1
            if added > removed:
                count_pairs(&outliving[0], n, rank[i], 1, &agreeing[i], &pairs[i])
                add_weight(&failed[0], n, n - 1 - rank[i], weight[i])
    slopes, (twice_agreeing, twice_all) = np.zeros(len(weights)), sums @ weights[rows]
    if not twice_all > 0:
        return float("nan"), slopes
    share = min(max(float(twice_agreeing / twice_all), 0.0), 1.0)
    slopes[rows] = 2 * (sums[0] - share * sums[1]) / twice_all
    return share, slopes
