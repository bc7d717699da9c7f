"""The largest few of many scores, by quickselect and partial quicksort."""

from libc.math cimport INFINITY

from l0reg.kernels.simd cimport unaliased, vectorised

import numpy as np

# `trimmed_ranges` reads this many columns at a time, and tracks this many values at either end of each.
cdef enum:
    BLOCK_WIDTH = 256
    N_EXTREMES = 4


cdef inline bint precedes(double score, int label, double other, int other_label) noexcept nogil:
    return (score > other) | ((score == other) & (label < other_label))


cdef inline void swap(double* scores, int* labels, int i, int j) noexcept nogil:
    scores[i], scores[j] = scores[j], scores[i]
    labels[i], labels[j] = labels[j], labels[i]


cdef int partition(double* scores, int* labels, int low, int high) noexcept nogil:
    """Splits low..high about a median of three, and returns the pivot's place."""
    cdef int middle = low + (high - low) // 2, place = low, i, label, pivot_label
    cdef double score, pivot
    if scores[middle] > scores[low]:
        swap(scores, labels, middle, low)
    if scores[high] > scores[low]:
        swap(scores, labels, high, low)
    if scores[middle] >= scores[high]:
        swap(scores, labels, middle, high)
    pivot, pivot_label = scores[high], labels[high]
    # Swapping every time avoids a branch that would be mispredicted half the time.
    for i in range(low, high):
        score, label = scores[i], labels[i]
        scores[i], labels[i] = scores[place], labels[place]
        scores[place], labels[place] = score, label
        place += precedes(score, label, pivot, pivot_label)
    swap(scores, labels, place, high)
    return place


cdef void move_largest_first(double* scores, int* labels, int length, int count) noexcept nogil:
    cdef int low = 0, high = length - 1, place
    while low < high and low < count <= high:
        place = partition(scores, labels, low, high)
        if place < count:
            low = place + 1
        else:
            high = place - 1


cdef void sort_largest_first(double* scores, int* labels, int length, int count) noexcept nogil:
    cdef int place
    while length > 1 and count > 0:
        place = partition(scores, labels, 0, length - 1)
        if place + 1 < count:
            sort_largest_first(scores + place + 1, labels + place + 1, length - place - 1, count - place - 1)
        length = place


cdef vectorised update_extremes(Py_ssize_t count, const double* row, double sign, unaliased extremes) noexcept nogil:
    """Inserts each of `sign * row` among its column's largest so far (N_EXTREMES x BLOCK_WIDTH, descending)."""
    cdef Py_ssize_t j, level
    cdef double value, held
    for j in range(count):
        value = sign * row[j]
        for level in range(N_EXTREMES):
            held = extremes[level * BLOCK_WIDTH + j]
            extremes[level * BLOCK_WIDTH + j] = value if value > held else held
            value = value if value < held else held


def trimmed_ranges(const double[:, ::1] sample, int trimmed):
    """Each column's range without its `trimmed` least and greatest values, which may be up to three."""
    ranges = np.empty(sample.shape[1])
    cdef double[::1] out = ranges
    cdef double[2][N_EXTREMES * BLOCK_WIDTH] extremes
    cdef Py_ssize_t first, count, side, i, j
    for first in range(0, sample.shape[1], BLOCK_WIDTH):
        count = min(<Py_ssize_t>BLOCK_WIDTH, sample.shape[1] - first)
        for side in range(2):
            for j in range(N_EXTREMES * BLOCK_WIDTH):
                extremes[side][j] = -INFINITY
            for i in range(sample.shape[0]):
                update_extremes(count, &sample[i, first], 1 - 2 * side, extremes[side])
        for j in range(count):
            out[first + j] = extremes[0][trimmed * BLOCK_WIDTH + j] + extremes[1][trimmed * BLOCK_WIDTH + j]
    return ranges


def largest(const double[::1] scores, const unsigned char[::1] allowed, int count, double above):
    """The positions, ascending, of the `count` largest allowed scores that exceed `above`."""
    count = max(min(count, scores.shape[0]), 0)
    cdef int room = 2 * count + 64, held = 0, i, j
    labels = np.empty(room, np.intc)
    cdef int[::1] label = labels
    cdef double[::1] kept = np.empty(room)
    with nogil:
        for i in range(scores.shape[0] if count else 0):
            if scores[i] > above and allowed[i]:
                kept[held], label[held] = scores[i], i
                held += 1
                if held == room:  # raise the bar to the count-th largest, which most later scores will miss
                    move_largest_first(&kept[0], &label[0], held, count)
                    held, above = count, kept[0]
                    for j in range(count):
                        above = min(above, kept[j])
        move_largest_first(&kept[0], &label[0], held, count)
    found = labels[: min(held, count)].astype(np.intp)
    found.sort()
    return found
