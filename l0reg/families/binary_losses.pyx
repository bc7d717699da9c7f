"""Losses for a proportion y under three links, and the squared hinge."""

import numpy as np

from libc.math cimport M_SQRT1_2, erfc, exp, expm1, fabs, log, log1p

from l0reg.families.elementary cimport exp_negative, log1p_unit
from l0reg.families.rowwise cimport RowLoss, Rows
from l0reg.kernels.simd cimport vectorised


cdef double LOG_ROOT_TWO_PI = 0.9189385332046727


cdef class BinomialLoss(RowLoss):
    """-y log(mu) - (1 - y) log(1 - mu), less its value at mu = y. `share` includes the trials."""

    def __init__(self, y, share, offset, double lipschitz):
        cdef const double[:] proportion = y
        cdef double[::1] saturated = np.zeros(proportion.shape[0])
        cdef double p
        cdef Py_ssize_t i
        for i in range(proportion.shape[0]):
            p = proportion[i]
            if 0 < p < 1:
                saturated[i] = p * log(p) + (1 - p) * log1p(-p)
        RowLoss.__init__(self, y, share, offset, saturated)
        self.lipschitz = lipschitz


cdef vectorised logit_rows(Rows rows) noexcept nogil:
    cdef int i
    cdef double eta, odds, larger, smaller, against
    # Two loops: one would need more checks for overlap than the compiler is willing to make.
    for i in range(rows.count):
        odds = exp_negative(-fabs(rows.eta[i]))
        rows.curve[i] = odds
        rows.value[i] = log1p_unit(odds) + rows.anchor[i]
    for i in range(rows.count):
        eta, odds, against = rows.eta[i], rows.curve[i], rows.y[i]
        against = 1 - against if eta > 0 else against
        larger = 1 / (1 + odds)
        smaller = odds * larger
        rows.value[i] += against * fabs(eta)
        rows.slope[i] = against - smaller if eta > 0 else smaller - against
        rows.curve[i] = smaller * larger
    return 0


cdef class LogitLoss(BinomialLoss):
    cdef void fill(self, Rows rows) noexcept nogil:
        logit_rows(rows)


cdef inline void add_outcome(
    Rows rows, int i, double part, double value, double slope, double curve
) noexcept nogil:
    rows.value[i] += part * value
    rows.slope[i] += part * slope
    rows.curve[i] += part * max(curve, 0)


cdef void add_probit(Rows rows, int i, double part, double sign) noexcept nogil:
    """Add `part` times -log Phi(sign eta)."""
    cdef double z = sign * rows.eta[i]
    cdef double value, hazard, excess, tail
    cdef int depth
    if z < -8:
        # Laplace's continued fraction for hazard + z, which would cancel and then underflow.
        excess = 0
        for depth in range(20, 0, -1):
            excess = depth / (excess - z)
        hazard = excess - z
        value = 0.5 * z * z + LOG_ROOT_TWO_PI + log(hazard)
    else:
        tail = 0.5 * erfc(fabs(z) * M_SQRT1_2)
        value = -log1p(-tail) if z > 0 else -log(tail)
        hazard = exp(value - 0.5 * z * z - LOG_ROOT_TWO_PI)
        excess = hazard + z
    add_outcome(rows, i, part, value, -sign * hazard, hazard * excess)


cdef class ProbitLoss(BinomialLoss):
    cdef void fill(self, Rows rows) noexcept nogil:
        cdef int i
        for i in range(rows.count):
            rows.value[i], rows.slope[i], rows.curve[i] = rows.anchor[i], 0, 0
            if rows.y[i] > 0:
                add_probit(rows, i, rows.y[i], 1)
            if rows.y[i] < 1:
                add_probit(rows, i, 1 - rows.y[i], -1)


cdef class CloglogLoss(BinomialLoss):
    cdef void fill(self, Rows rows) noexcept nogil:
        cdef int i
        cdef double y, rate, ratio, value
        for i in range(rows.count):
            rows.value[i], rows.slope[i], rows.curve[i] = rows.anchor[i], 0, 0
            y, rate = rows.y[i], exp(rows.eta[i])
            if y < 1:
                add_outcome(rows, i, 1 - y, rate, rate, rate)
            if y > 0 and rate < 1e-8:
                add_outcome(rows, i, y, rate / 2 - rows.eta[i], rate / 2 - 1, rate / 2)
            elif y > 0 and not rate > 700:
                ratio = rate / expm1(rate)
                value = -log(-expm1(-rate)) if rate < 1 else -log1p(-exp(-rate))
                add_outcome(rows, i, y, value, -ratio, ratio * (ratio + rate - 1))


cdef vectorised hinge_rows(Rows rows) noexcept nogil:
    cdef int i
    cdef double sign, gap
    for i in range(rows.count):
        sign = 2 * rows.y[i] - 1
        gap = 1 - sign * rows.eta[i]
        gap = 0 if gap < 0 else gap
        rows.value[i] = 0.5 * gap * gap
        rows.slope[i] = -sign * gap
        rows.curve[i] = 1 if gap > 0 else 0
    return 0


cdef class SquaredHingeLoss(RowLoss):
    """max(0, 1 - (2y - 1) eta)^2 / 2 for y of 0 or 1."""

    def __init__(self, y, share, offset):
        RowLoss.__init__(self, y, share, offset)
        self.lipschitz = 1

    cdef void fill(self, Rows rows) noexcept nogil:
        hinge_rows(rows)
