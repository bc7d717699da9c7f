"""The losses that are a sum over rows: those of the generalised linear models, Huber's and the squared hinge.

`RowLoss` adds the offset, applies the weights and sums. Each subclass only fills in a run of `Rows`.
"""

import numpy as np

from libc.math cimport INFINITY, M_SQRT1_2, erfc, exp, expm1, fabs, log, log1p
from libc.string cimport memcpy

from l0reg.families.elementary cimport exp_both, exp_negative, log1p_unit
from l0reg.families.loss cimport Loss
from l0reg.kernels.simd cimport vectorised


cdef enum:
    RUN = 256  # rows at a time, so that they stay in the first-level cache
    LANES = 8  # partial sums, which let a sum vectorise

cdef double LOG_ROOT_TWO_PI = 0.9189385332046727

cdef struct Rows:
    int count
    const double* y
    const double* y_term  # a function of y that the loss computes once, such as log(y)
    const double* eta  # with the offset
    double* value  # half the unit deviance
    double* slope  # its first and second derivatives in eta
    double* curve


cdef vectorised add(int n, const double* a, const double* b, double* out) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] = a[i] + b[i]
    return 0


cdef vectorised weigh(int n, const double* share, const double* x, double* out) noexcept nogil:
    """A share of zero gives zero, even where x is not finite."""
    cdef int i
    cdef double product
    for i in range(n):
        product = share[i] * x[i]
        out[i] = product if share[i] > 0 else 0
    return 0


cdef vectorised accumulate(int n, const double* x, double* total) noexcept nogil:
    cdef double[LANES] lanes
    cdef int i, lane
    for lane in range(LANES):
        lanes[lane] = 0
    for _ in range(n // LANES):
        for lane in range(LANES):
            lanes[lane] += x[lane]
        x += LANES
    for i in range(n % LANES):
        lanes[0] += x[i]
    total[0] += (lanes[0] + lanes[1] + lanes[2] + lanes[3]) + (lanes[4] + lanes[5] + lanes[6] + lanes[7])
    return 0


cdef class RowLoss(Loss):
    """`share` is each row's weight over N. `y` and `offset` hold m vectors of n rows."""

    cdef const double[::1] y, y_term, share, offset

    def __init__(self, y, share, offset, y_term=None):
        self.share = np.ascontiguousarray(share, dtype=float)
        self.y = np.ascontiguousarray(y, dtype=float).ravel()
        self.offset = np.ascontiguousarray(offset, dtype=float).ravel()
        self.y_term = self.y if y_term is None else y_term
        self.n = self.share.shape[0]
        self.m = self.y.shape[0] // max(self.n, 1)
        if not 0 < self.m * self.n == self.y.shape[0] == self.offset.shape[0] == self.y_term.shape[0]:
            raise ValueError("The response, weights and offset differ in length, or have no rows.")
        self.diagonal = True
        self.lipschitz = INFINITY

    cdef void fill(self, Rows rows) noexcept nogil:
        cdef int i
        for i in range(rows.count):
            rows.value[i], rows.slope[i], rows.curve[i] = INFINITY, 0, 0

    cdef double sweep(self, const double* eta, double* gradient, double* curvature, double* by_row) noexcept nogil:
        """Return the loss, and fill each output that is not NULL. `by_row` takes the unweighted values."""
        cdef double[RUN] shifted, value, slope, curve, weighted
        cdef Rows rows
        cdef double total = 0
        cdef Py_ssize_t vector, run, first, at
        rows.eta, rows.value, rows.slope, rows.curve = shifted, value, slope, curve
        for vector in range(self.m):
            for run in range((self.n - 1) // RUN + 1):
                first = run * RUN
                at = vector * self.n + first
                rows.count = min(RUN, self.n - first)
                rows.y, rows.y_term = &self.y[at], &self.y_term[at]
                add(rows.count, eta + at, &self.offset[at], shifted)
                self.fill(rows)
                weigh(rows.count, &self.share[first], value, weighted)
                accumulate(rows.count, weighted, &total)
                if gradient != NULL:
                    weigh(rows.count, &self.share[first], slope, gradient + at)
                if curvature != NULL and vector == 0:
                    weigh(rows.count, &self.share[first], curve, curvature + first)
                if by_row != NULL:
                    memcpy(by_row + at, value, rows.count * sizeof(double))
        return INFINITY if total != total else max(total, 0)

    cdef double value(self, const double* eta) noexcept nogil:
        return self.sweep(eta, NULL, NULL, NULL)

    cdef double derivatives(self, const double* eta, double* gradient, double* curvature) noexcept nogil:
        return self.sweep(eta, gradient, curvature, NULL)

    def unit_deviances(self):
        """Each row's deviance at the offset, unweighted (m x n)."""
        halves = np.empty((self.m, self.n))
        cdef double[:, ::1] out = halves, eta = np.zeros((self.m, self.n))
        self.sweep(&eta[0, 0], NULL, NULL, &out[0, 0])
        return 2 * np.maximum(halves, 0)


# Functions of the residual y - eta

cdef vectorised squared_rows(Rows rows) noexcept nogil:
    cdef int i
    for i in range(rows.count):
        rows.slope[i] = rows.eta[i]
        rows.value[i] = 0.5 * rows.eta[i] * rows.eta[i]
        rows.curve[i] = 1
    return 0


cdef class SquaredLoss(RowLoss):
    """(y - eta)^2 / 2. y is folded into the offset, so that a large mean cancels once and exactly."""

    def __init__(self, y, share, offset):
        negated_target = np.subtract(offset, y, order="C")
        RowLoss.__init__(self, negated_target, share, negated_target)
        self.quadratic = True
        self.lipschitz = 1

    cdef void fill(self, Rows rows) noexcept nogil:
        squared_rows(rows)


cdef vectorised huber_rows(Rows rows, double threshold) noexcept nogil:
    cdef int i
    cdef double error, clipped
    for i in range(rows.count):
        error = rows.eta[i]
        clipped = min(max(error, -threshold), threshold)
        rows.value[i] = clipped * (error - 0.5 * clipped)
        rows.slope[i] = clipped
        rows.curve[i] = threshold / max(fabs(error), threshold)
    return 0


cdef class HuberLoss(SquaredLoss):
    """Squared up to `threshold`, and linear beyond it.

    Beyond it the true curvature is 0, which leaves Newton's method with no step when few rows are within.
    So the outer rows get a part of the curvature that reweighted least squares gives them, threshold / |error|.
    The part is a thousandth while half the rows are within, and rises to 1 when none is.
    """

    cdef double threshold

    def __init__(self, y, share, offset, double threshold):
        SquaredLoss.__init__(self, y, share, offset)
        self.quadratic = False
        self.threshold, self.damping = threshold, 0.05

    cdef void fill(self, Rows rows) noexcept nogil:
        huber_rows(rows, self.threshold)

    cdef double derivatives(self, const double* eta, double* gradient, double* curvature) noexcept nogil:
        cdef double value = self.sweep(eta, gradient, curvature, NULL)
        cdef double within = 0, part
        cdef int i
        if curvature != NULL:
            for i in range(self.n):
                within += self.share[i] if curvature[i] == self.share[i] else 0
            part = max(1 - 2 * within, 0)
            part = max(part * part, 1e-3)
            for i in range(self.n):
                curvature[i] *= 1 if curvature[i] == self.share[i] else part
        return value


# Losses of two classes, or of a proportion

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
    cdef double eta, odds, larger, smaller, unlikelier
    # Two loops: one would need more checks for overlap than the compiler is willing to make.
    for i in range(rows.count):
        odds = exp_negative(-fabs(rows.eta[i]))
        rows.curve[i] = odds
        rows.value[i] = log1p_unit(odds) + rows.y_term[i]
    for i in range(rows.count):
        eta, odds, unlikelier = rows.eta[i], rows.curve[i], rows.y[i]
        unlikelier = 1 - unlikelier if eta > 0 else unlikelier  # the observed share of the less likely class
        larger = 1 / (1 + odds)
        smaller = odds * larger
        rows.value[i] += unlikelier * fabs(eta)
        rows.slope[i] = unlikelier - smaller if eta > 0 else smaller - unlikelier
        rows.curve[i] = smaller * larger
    return 0


cdef class LogitLoss(BinomialLoss):
    cdef void fill(self, Rows rows) noexcept nogil:
        logit_rows(rows)


cdef inline void add_outcome(Rows rows, int i, double part, double value, double slope, double curve) noexcept nogil:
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
            rows.value[i], rows.slope[i], rows.curve[i] = rows.y_term[i], 0, 0
            if rows.y[i] > 0:
                add_probit(rows, i, rows.y[i], 1)
            if rows.y[i] < 1:
                add_probit(rows, i, 1 - rows.y[i], -1)


cdef class CloglogLoss(BinomialLoss):
    cdef void fill(self, Rows rows) noexcept nogil:
        cdef int i
        cdef double y, rate, ratio, value
        for i in range(rows.count):
            rows.value[i], rows.slope[i], rows.curve[i] = rows.y_term[i], 0, 0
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


# Losses under the log link. Each is written in eta - log(y), so that counts of 1e9 do not cancel.

cdef log_or_zero(y):
    return np.log(np.where(y > 0, y, 1.0))


cdef vectorised poisson_rows(Rows rows) noexcept nogil:
    cdef int i
    cdef double y, excess, ratio
    for i in range(rows.count):
        rows.curve[i] = exp_both(rows.eta[i] - rows.y_term[i], &excess)
        rows.slope[i] = excess
        rows.value[i] = excess - (rows.eta[i] - rows.y_term[i])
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
        rows.curve[i] = exp_both(up * (rows.eta[i] - rows.y_term[i]), &excess)
        rows.slope[i] = excess
    for i in range(rows.count):
        rows.value[i] = -down * (rows.eta[i] - rows.y_term[i])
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
            y, s = rows.y[i], rows.eta[i] - rows.y_term[i]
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
