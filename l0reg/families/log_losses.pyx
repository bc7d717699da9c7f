"""Losses under the log link. Each is written in eta - log(y), so that counts of 1e9 do not cancel."""

import numpy as np

from libc.math cimport exp, expm1, fabs, log, log1p

from l0reg.families.elementary cimport exp_both, exp_negative, log1p_unit
from l0reg.families.rowwise cimport RowLoss, Rows
from l0reg.kernels.simd cimport vectorised


cdef log_or_zero(y):
    return np.log(np.where(y > 0, y, 1.0))


cdef vectorised poisson_rows(Rows rows) noexcept nogil:
    cdef int i
    cdef double y, excess, ratio
    for i in range(rows.count):
        rows.curve[i] = exp_both(rows.eta[i] - rows.anchor[i], &excess)
        rows.slope[i] = excess
        rows.value[i] = excess - (rows.eta[i] - rows.anchor[i])
    for i in range(rows.count):
        y, ratio = rows.y[i], rows.curve[i]
        rows.value[i] = y * rows.value[i] if y > 0 else ratio
        rows.slope[i] = y * rows.slope[i] if y > 0 else ratio
        rows.curve[i] = y * ratio if y > 0 else ratio
    return 0


cdef class PoissonLoss(RowLoss):
    """y log(y / mu) - y + mu."""

    def __init__(self, y, share, offset):
        RowLoss.__init__(self, y, share, offset, log_or_zero(y))

    cdef void fill(self, Rows rows) noexcept nogil:
        poisson_rows(rows)


cdef vectorised gamma_rows(Rows rows) noexcept nogil:
    cdef int i
    cdef double log_ratio, excess
    for i in range(rows.count):
        log_ratio = rows.y[i] - rows.eta[i]
        rows.curve[i] = exp_both(log_ratio, &excess)
        rows.slope[i] = -excess
        rows.value[i] = excess - log_ratio
    return 0


cdef class GammaLoss(RowLoss):
    """y / mu - 1 - log(y / mu)."""

    def __init__(self, y, share, offset):
        RowLoss.__init__(self, np.log(y), share, offset)

    cdef void fill(self, Rows rows) noexcept nogil:
        gamma_rows(rows)


cdef vectorised tweedie_rows(Rows rows, double power) noexcept nogil:
    cdef int i
    cdef double up = 2 - power, down = power - 1, size, excess, shortfall, rising, falling
    for i in range(rows.count):
        rows.curve[i] = exp_both(up * (rows.eta[i] - rows.anchor[i]), &excess)
        rows.slope[i] = excess
    for i in range(rows.count):
        rows.value[i] = -down * (rows.eta[i] - rows.anchor[i])
    for i in range(rows.count):
        size, rising, excess = rows.y[i], rows.curve[i], rows.slope[i]
        falling = exp_both(rows.value[i], &shortfall)
        rows.value[i] = size * (excess / up + shortfall / down) if size > 0 else rising / up
        rows.slope[i] = size * (excess - shortfall) if size > 0 else rising
        rows.curve[i] = size * (up * rising + down * falling) if size > 0 else up * rising
    return 0


cdef class TweedieLoss(RowLoss):
    """y^a [expm1(a s) / a + expm1(-b s) / b], with s = log(mu / y), a = 2 - power and b = power - 1."""

    cdef double power

    def __init__(self, y, share, offset, double power):
        RowLoss.__init__(self, np.power(y, 2 - power), share, offset, log_or_zero(y))
        self.power = power

    cdef void fill(self, Rows rows) noexcept nogil:
        tweedie_rows(rows, self.power)


cdef class NegativeBinomialLoss(RowLoss):
    """y log(y / mu) - (y + theta) log((y + theta) / (mu + theta))."""

    cdef double theta

    def __init__(self, y, share, offset, double theta):
        RowLoss.__init__(self, y, share, offset, np.log(np.where(y > 0, y, theta)))
        self.theta = theta

    cdef void fill(self, Rows rows) noexcept nogil:
        cdef int i
        cdef double theta = self.theta
        cdef double y, s, odds, sign, least, part, excess, blend
        for i in range(rows.count):
            y, s = rows.y[i], rows.eta[i] - rows.anchor[i]
            if y == 0:
                odds = exp_negative(-fabs(s))
                rows.value[i] = theta * (max(s, 0) + log1p_unit(odds))
                rows.slope[i] = theta * (1 if s > 0 else odds) / (1 + odds)
                rows.curve[i] = theta * odds / ((1 + odds) * (1 + odds))
                continue
            # The loss is symmetric in (y, s) and (theta, -s); the form in the lesser cancels least.
            sign, least = (1 if y <= theta else -1), min(y, theta)
            s, part = sign * s, least / (y + theta)
            if s < 30:
                excess = expm1(s)
                blend = 1 + part * excess
                rows.value[i] = (y + theta) * log1p(part * excess) - least * s
                rows.slope[i] = sign * least * (1 - part) * excess / blend
                rows.curve[i] = least * (1 - part) * (1 + excess if s > -1 else exp(s)) / (blend * blend)
            else:
                odds = exp(-s)
                blend = part + (1 - part) * odds
                rows.value[i] = (y + theta) * (s + log(blend)) - least * s
                rows.slope[i] = sign * least * (1 - part) * (1 - odds) / blend
                rows.curve[i] = least * (1 - part) * odds / (blend * blend)
