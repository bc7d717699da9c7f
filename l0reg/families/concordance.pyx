"""Harrell's concordance in O(n log n)."""

import numpy as np

from l0reg.families.partial_likelihood import risk_ranges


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


def concordance(stop, event, weights, risk, start=None, strata=None):
    """Of the pairs in which one row fails while the other is at risk, the share with the first risk higher.

    Equal risks count a half, and two events at one time are no pair. NaN if there is no pair.
    """
    rows, first, last, _ = risk_ranges(stop, event, weights, start, strata)
    # A row is compared with the events of the times from `joins` to `leaves`.
    cdef const Py_ssize_t[::1] time = first, joins = first + (event[rows] > 0), leaves = last
    cdef const Py_ssize_t[::1] by_leaving = np.argsort(last)
    cdef const Py_ssize_t[::1] rank = np.unique(risk[rows], return_inverse=True)[1].astype(np.intp)
    cdef const double[::1] weight = weights[rows]
    cdef Py_ssize_t n = len(rows), added = 0, removed = 0, i, j
    # A Fenwick tree over the ranks of risk, holding the weight of the rows that outlive row i.
    cdef double[::1] tree = np.zeros(n + 1)
    cdef double pairs = 0, agreeing = 0
    with nogil:
        for i in range(n):
            if joins[i] == time[i]:
                continue
            while added < n and joins[added] <= time[i]:
                add_weight(&tree[0], n, rank[added], weight[added])
                added += 1
            while removed < n and leaves[by_leaving[removed]] < time[i]:
                j = by_leaving[removed]
                add_weight(&tree[0], n, rank[j], -weight[j])
                removed += 1
            if added > removed:
                pairs += weight[i] * weight_below(&tree[0], n)
                agreeing += weight[i] * (weight_below(&tree[0], rank[i]) + weight_below(&tree[0], rank[i] + 1))
    return agreeing / (2 * pairs) if pairs > 0 else float("nan")
