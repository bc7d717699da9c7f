"""The perspective relaxation of a size limit, for a quadratic loss on a few terms.

Each term's indicator is relaxed to a share z in [0, 1], and the term pays |x|^2 / (2 z) for its coefficients x. The
least total over shares that sum to k is half the squared k-support norm (Argyriou, Foygel and Srebro, "Sparse
prediction with the k-support norm"). The solver is FISTA, with backtracking and restarts of the momentum.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.rows cimport add_scaled

import numpy as np

# The shares are a piecewise linear function of one multiplier, so few steps find it.
cdef int MAX_MULTIPLIER_STEPS = 100
cdef double SHARES_TOLERANCE = 1e-12
# A step that proves too long is shortened by this factor.
cdef double BACKTRACK = 0.6


@cython.final
cdef class Perspective:
    """Term t owns the coefficients from ``starts[t]`` to ``starts[t + 1]``.

    `forced` terms have a share of 1, and the other shares sum to at most `k`. `low` and `high` are zero
    where a coefficient has a known sign, and otherwise infinite.
    """

    cdef const Py_ssize_t[::1] starts
    cdef const unsigned char[::1] forced
    cdef const double[::1] low, high
    cdef double[::1] norms, share
    cdef int n_terms, k
    # In the proximal map, a share is ``multiplier * norm - step``, clipped to [0, 1].
    cdef double multiplier, due

    def __init__(self, starts, forced, int k, low, high):
        self.starts, self.forced, self.k = starts, forced.view(np.uint8), k
        self.n_terms, self.low, self.high = len(forced), low, high
        self.norms, self.share, self.multiplier = np.zeros(self.n_terms), np.ones(self.n_terms), 1

    @property
    def shares(self):
        return np.asarray(self.share)

    def minimise(self, const double[:, ::1] hessian, slope, start, double tolerance, int max_steps):
        """From `start`, where the quadratic has this `slope`, until the duality gap is within `tolerance`."""
        cdef int order = len(start), j
        rows = np.array([start, slope] * 3, float)
        cdef double[:, ::1] view = rows
        cdef double* x = &view[0, 0]
        cdef double* gradient = &view[1, 0]
        cdef double* extrapolated = &view[2, 0]
        cdef double* extrapolated_gradient = &view[3, 0]
        cdef double* new = &view[4, 0]
        cdef double* change = &view[5, 0]  # in the gradient, from `extrapolated` to `new`
        cdef double step = 1 / max(np.asarray(hessian).diagonal().max(), 1e-3), momentum
        cdef double move, length, curvature, uphill, n_downhill = 0
        with nogil:
            for _ in range(max_steps):
                for j in range(order):
                    new[j] = min(max(extrapolated[j] - step * extrapolated_gradient[j], self.low[j]), self.high[j])
                    change[j] = 0
                self.shrink(new, step)
                for j in range(order):
                    if new[j] != extrapolated[j]:
                        add_scaled(order, change, new[j] - extrapolated[j], &hessian[j, 0], change)
                length = curvature = uphill = 0
                for j in range(order):
                    move = new[j] - extrapolated[j]
                    length += move * move
                    curvature += move * change[j]
                    uphill -= move * (new[j] - x[j])
                if step * curvature > length:
                    step *= BACKTRACK
                    continue
                n_downhill = 0 if uphill > 0 else n_downhill + 1
                momentum = n_downhill / (n_downhill + 3)
                for j in range(order):
                    change[j] += extrapolated_gradient[j]
                    extrapolated[j] = new[j] + momentum * (new[j] - x[j])
                    extrapolated_gradient[j] = change[j] + momentum * (change[j] - gradient[j])
                    x[j], gradient[j] = new[j], change[j]
                if not self.gap(x, gradient) > tolerance:
                    break
                check_interrupt(&self.due)
        return rows[0]

    cdef void shrink(self, double* x, double step) noexcept nogil:
        """The proximal map: each term is multiplied by z / (z + step), with the best shares z."""
        cdef int t, j, used = 0
        for t in range(self.n_terms):
            self.norms[t] = 0
            for j in range(self.starts[t], self.starts[t + 1]):
                self.norms[t] += x[j] * x[j]
            self.norms[t] = sqrt(self.norms[t])
            self.share[t] = self.forced[t] or self.norms[t] > 0
            used += self.norms[t] > 0 and not self.forced[t]
        if used > self.k:
            self.find_shares(step)
        else:
            self.multiplier = INFINITY
        for t in range(self.n_terms):
            for j in range(self.starts[t], self.starts[t + 1]):
                x[j] *= self.share[t] / (self.share[t] + step)

    cdef void find_shares(self, double step) noexcept nogil:
        """Finds the multiplier at which the shares sum to `k`, by Newton's method within a bracket."""
        cdef double below = 0, above = INFINITY, excess, slope, guess
        cdef int t
        if not self.multiplier < INFINITY:
            self.multiplier = 1
        for _ in range(MAX_MULTIPLIER_STEPS):
            excess, slope = -self.k, 0
            for t in range(self.n_terms):
                if not self.forced[t]:
                    self.share[t] = min(max(self.multiplier * self.norms[t] - step, 0), 1)
                    excess += self.share[t]
                    slope += self.norms[t] if 0 < self.share[t] < 1 else 0
            if fabs(excess) <= SHARES_TOLERANCE * self.k:
                return
            if excess > 0:
                above = self.multiplier
            else:
                below = self.multiplier
            guess = self.multiplier - excess / slope if slope else below
            if not below < guess < above:
                guess = 16 * below if above == INFINITY else sqrt(below * above) if below else above / 16
            self.multiplier = guess

    cdef double gap(self, const double* x, const double* gradient) noexcept nogil:
        """The duality gap, as a sum of parts that are never negative."""
        cdef double threshold = 1 / (self.multiplier * self.multiplier), total = 0, descent, error, square, share
        cdef int t, j
        for t in range(self.n_terms):
            square, share = 0, self.share[t]
            for j in range(self.starts[t], self.starts[t + 1]):
                descent = min(max(-gradient[j], self.low[j]), self.high[j])
                square += descent * descent
                if share:
                    error = x[j] - share * descent
                    total += error * error / share + 2 * x[j] * (descent + gradient[j])
            total += (1 - share) * (square - threshold) if square > threshold else (
                0 if self.forced[t] else share * (threshold - square)
            )
        return total / 2
