"""Cox's partial likelihood with Efron's treatment of ties.

A time with events of total weight D adds, for l = 0, ..., D - 1, log((S + f E) / (f D)) with
f = 1 - l / D, where E sums w exp(eta) over those events and S over the others at risk. So a weight
of 2 is the row twice. Each such term is a "node" here, with its fraction f and a count.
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


cdef Py_ssize_t place_nodes(double weight, double* fraction, double* count) noexcept nogil:
    """The nodes of one time, and how many they are; with NULL, only how many.

    Far from the last event the terms vary so slowly that a three-point Gauss rule sums a run of them
    to about 1e-13. So a weight of 1e9 takes under two thousand nodes.
    """
    # f D of the next term, from the last event back; that one takes any fraction of the weight.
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


cdef class PartialLikelihoodLoss(Loss):
    # Rows are held from the latest time to the earliest. Event time g brings rows first[g]:events[g],
    # which are censored, and events[g]:first[g + 1] into the risk set. Its sums are in units of the
    # largest exp(eta) then at risk, so nothing overflows; carry[g] converts those of time g - 1.
    cdef int times, used
    cdef double total
    cdef const Py_ssize_t[::1] order
    cdef Py_ssize_t[::1] first, events, nodes
    cdef const double[::1] weight, offset
    cdef double[::1] fraction, count, tied, risk, expected, carry, others, dying

    def __init__(self, time, event, weights, offset):
        offset = np.ravel(offset)
        self.n, self.m, self.total, self.lipschitz = len(time), 1, weights.sum(), INFINITY
        if not 0 < self.n == len(event) == len(weights) == len(offset):
            raise ValueError("The response, weights and offset differ in length, or have no rows.")
        failed = (event > 0) & (weights > 0)
        rows = np.flatnonzero((weights > 0) & (time >= time.min(where=failed, initial=np.inf)))
        # Times are not negative, so their bits sort as they do, and the sign's place can hold the status.
        key = time[rows].astype(float).view(np.uint64) << np.uint64(1) | (event[rows] == 0)
        rows = rows[np.argsort(~key)]
        self.order, self.used = rows, len(rows)
        self.weight, self.offset = weights[rows].astype(float), offset[rows].astype(float)
        self.first, self.events, self.nodes = np.zeros((3, self.used + 1), np.intp)
        self.risk, self.expected = np.zeros((2, self.used + 1))
        self.tied, self.carry, self.others, self.dying = np.zeros((4, self.used + 1))
        self.find_times(time[rows].astype(float), event[rows].astype(float))

    cdef find_times(self, const double[::1] time, const double[::1] event):
        cdef Py_ssize_t i, g = 0
        for i in range(self.used):
            if event[i] > 0:
                if self.tied[g] == 0:
                    self.events[g] = i
                self.tied[g] += self.weight[i]
                if i + 1 == self.used or time[i + 1] != time[i]:
                    self.first[g + 1] = i + 1
                    self.nodes[g + 1] = self.nodes[g] + place_nodes(self.tied[g], NULL, NULL)
                    g += 1
        self.times = g
        self.fraction, self.count = np.empty((2, self.nodes[g] + 1))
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

    cdef double value(self, const double* eta) noexcept nogil:
        """Also leaves each row's risk and each time's sums behind."""
        cdef Py_ssize_t g, i
        cdef double top = -INFINITY, value = 0, others = 0, dying = 0, previous
        for i in range(self.used):
            self.risk[i] = eta[self.order[i]] + self.offset[i]
        for g in range(self.times):
            previous = top
            for i in range(self.first[g], self.first[g + 1]):
                top = max(top, self.risk[i])
            self.carry[g] = previous - top
            for i in range(self.first[g], self.first[g + 1]):
                self.risk[i] -= top
            for i in range(self.events[g], self.first[g + 1]):
                value -= self.weight[i] * self.risk[i]
        exponentiate(self.used, &self.risk[0])
        exponentiate(self.times, &self.carry[0])
        for i in range(self.used):
            self.risk[i] *= self.weight[i]
        for g in range(self.times):
            others, dying = (others + dying) * self.carry[g], 0
            for i in range(self.first[g], self.events[g]):
                others += self.risk[i]
            for i in range(self.events[g], self.first[g + 1]):
                dying += self.risk[i]
            self.others[g], self.dying[g] = others, dying
            for i in range(self.nodes[g], self.nodes[g + 1]):
                value += self.count[i] * log(self.at_risk(g, i) / (self.fraction[i] * self.tied[g]))
        return INFINITY if value != value else max(value, 0) / self.total

    cdef inline double at_risk(self, Py_ssize_t g, Py_ssize_t node) noexcept nogil:
        return self.others[g] + self.fraction[node] * self.dying[g]

    cdef void find_expected(self) noexcept nogil:
        """Each row's expected number of events, after `value`."""
        cdef Py_ssize_t g, i
        cdef double hazard = 0, whole, part, step
        for g in range(self.times - 1, -1, -1):
            whole = part = hazard
            for i in range(self.nodes[g], self.nodes[g + 1]):
                step = self.count[i] / self.at_risk(g, i)
                whole += step
                part += step * self.fraction[i]
            for i in range(self.first[g], self.events[g]):
                self.expected[i] = self.risk[i] * whole
            for i in range(self.events[g], self.first[g + 1]):
                self.expected[i] = self.risk[i] * part
            hazard = whole * self.carry[g]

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

    cdef int hessian(self, const double* eta, const double* z, int k, double* out) except -1 nogil:
        """z diag(expected) z', less the outer product of each node's mean of z over its risk set."""
        cdef double[::1] block, running
        cdef double[RUN] root
        cdef Py_ssize_t run, start, length, i, j
        if k == 0:
            return 0
        with gil:
            block, running = np.empty(2 * RUN * k), np.zeros(k)
        self.value(eta)
        self.find_expected()
        memset(out, 0, sizeof(double) * k * k)
        for run in range((self.times + RUN - 1) // RUN):
            start = run * RUN
            length = self.risk_set_means(z, k, start, min(start + RUN, self.times), &running[0], &block[0])
            add_gram(k, length, &block[0], 1, out)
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

    cdef Py_ssize_t risk_set_means(
        self, const double* z, int k, Py_ssize_t start, Py_ssize_t stop, double* running, double* block
    ) noexcept nogil:
        """Fill `block` (k x the length returned), whose Gram matrix sums those outer products.

        Every node of a time has a mean in the plane of two vectors, the sums of z over S and over E,
        so two columns stand for all of them, and one where there is no tie.
        """
        cdef double[RUN] of_others, of_dying, of_rest
        cdef double square, mixed, rest, step, others, dying
        cdef const double* column
        cdef Py_ssize_t g, i, j, at, length = 0
        for g in range(start, stop):
            square = mixed = rest = 0
            for i in range(self.nodes[g], self.nodes[g + 1]):
                step = self.count[i] / (self.at_risk(g, i) * self.at_risk(g, i))
                square += step
                mixed += step * self.fraction[i]
                rest += step * self.fraction[i] * self.fraction[i]
            of_others[g - start], of_dying[g - start] = sqrt(square), mixed / sqrt(square)
            of_rest[g - start] = sqrt(max(rest - mixed * mixed / square, 0))
            length += 1 + (self.nodes[g + 1] - self.nodes[g] > 1)
        for j in range(k):
            column, at, others = z + j * self.n, j * length, running[j]
            for g in range(start, stop):
                others, dying = others * self.carry[g], 0
                for i in range(self.first[g], self.events[g]):
                    others += self.risk[i] * column[self.order[i]]
                for i in range(self.events[g], self.first[g + 1]):
                    dying += self.risk[i] * column[self.order[i]]
                block[at] = of_others[g - start] * others + of_dying[g - start] * dying
                at += 1
                if self.nodes[g + 1] - self.nodes[g] > 1:
                    block[at] = of_rest[g - start] * dying
                    at += 1
                others += dying
            running[j] = others
        return length
