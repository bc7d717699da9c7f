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


cdef inline void count_pairs(
    const double* tree, Py_ssize_t n, Py_ssize_t rank, double sign, double* lower, double* pairs
) noexcept nogil:
    """Add the tree's weight to `pairs`, and its weight below `rank`, with half of that at it, to `lower`."""
    lower[0] += sign * (weight_below(tree, rank) + weight_below(tree, rank + 1)) / 2
    pairs[0] += sign * weight_below(tree, n)


def concordance(stop, event, weights, risk, start=None, strata=None):
    """Of the pairs in which one row fails while the other is at risk, the share with the first risk higher.

    Equal risks count a half, and two events at one time are no pair. NaN if there is no pair.
    Beside it comes its slope in each row's weight, which gives its standard error.
    """
    rows, first, last, _ = risk_ranges(stop, event, weights, start, strata)
    # A row is compared with the events of the times from `joins` to `leaves`.
    cdef const Py_ssize_t[::1] time = first, joins = first + (event[rows] > 0), leaves = last
    cdef const Py_ssize_t[::1] by_leaving = np.argsort(last)
    cdef const Py_ssize_t[::1] rank = np.unique(risk[rows], return_inverse=True)[1].astype(np.intp)
    cdef const double[::1] weight = weights[rows]
    cdef Py_ssize_t n = len(rows), added = 0, removed = 0, i, j
    # Fenwick trees of weights: the rows that outlive row i by rank, and the events so far by reversed rank.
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
