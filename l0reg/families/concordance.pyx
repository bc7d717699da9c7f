"""Harrell's concordance in O(n log n)."""

import numpy as np


cdef inline double weight_below(const double* tree, Py_ssize_t rank) noexcept nogil:
    cdef double total = 0
    while rank > 0:
        total += tree[rank]
        rank -= rank & -rank
    return total


def concordance(time, event, weights, risk):
    """Of the pairs in which one row is known to fail first, the share in which it has the higher risk.

    Equal risks count a half. NaN if there is no such pair.
    """
    order = np.lexsort((event, -time))
    cdef const double[::1] when = time[order], failed = event[order], weight = weights[order]
    cdef const Py_ssize_t[::1] rank = np.unique(risk[order], return_inverse=True)[1].astype(np.intp)
    cdef Py_ssize_t n = len(order), added = 0, i, node
    # A Fenwick tree over the ranks of risk, holding the weight of the rows that outlive row i.
    cdef double[::1] tree = np.zeros(n + 1)
    cdef double outliving = 0, pairs = 0, agreeing = 0
    with nogil:
        for i in range(n):
            if failed[i] == 0:
                continue
            while added < i and (failed[added] == 0 or when[added] > when[i]):
                outliving += weight[added]
                node = rank[added] + 1
                while node <= n:
                    tree[node] += weight[added]
                    node += node & -node
                added += 1
            pairs += weight[i] * outliving
            agreeing += weight[i] * (weight_below(&tree[0], rank[i]) + weight_below(&tree[0], rank[i] + 1))
    return agreeing / (2 * pairs) if pairs > 0 else float("nan")
