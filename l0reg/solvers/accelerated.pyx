"""The accelerated gradient method for the lasso, MCP and SCAD, and ISTA.

After Yang, Asgharian and Bhatnagar, and Ghadimi and Lan. The penalty is split into a lasso and a smooth
concave rest, which joins the loss.
"""

cimport cython
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy

from l0reg.kernels.blas cimport dot
from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.rows cimport add_scaled
from l0reg.penalties.price cimport Price
from l0reg.penalties.rule cimport squared_norm
from l0reg.solvers.iterate cimport Iterate

cdef enum Momentum:
    OPTIMAL, GHADIMI_LAN, NONE

MOMENTA = ("optimal", "ghadimi-lan", "none")
cdef int MAX_DOUBLINGS = 200


@cython.final
cdef class Accelerated(Iterate):
    """`lipschitz` is a first value for the loss's constant, doubled whenever a step shows it to be too low."""

    cdef Momentum momentum
    cdef bint restart
    cdef double lipschitz
    cdef Price lasso
    cdef double* far  # the papers' x, which takes the long steps
    cdef double* last  # x_ag before this iteration
    cdef double* middle  # x_md
    cdef double* direction  # the smooth part's gradient there
    cdef double* move
    cdef Buffer point_store

    def __init__(self, workspace, working, double ridge, double lipschitz, options):
        Iterate.__init__(self, workspace, ridge, options.tol, working)
        self.momentum = MOMENTA.index(options.momentum)
        self.lipschitz, self.restart = lipschitz, options.restart
        cdef size_t length = <size_t>self.m * self.width
        self.point_store = Buffer()
        self.far = self.point_store.doubles(5 * length)
        self.last, self.middle = self.far + length, self.far + 2 * length
        self.direction, self.move = self.far + 3 * length, self.far + 4 * length

    def solve(self, Price price, int max_iter):
        self.lasso = Price(price.level)
        with nogil:
            self.iterate(price, max_iter)

    cdef int iterate(self, Price price, int max_iter) except -1 nogil:
        cdef int length = self.m * self.width, k = 1, j
        cdef double weight = 1, step, long_step
        self.n_iter, self.converged, self.saturated = 0, self.stationary(price), False
        while self.n_iter < max_iter and not (self.converged or self.saturated):
            self.n_iter += 1
            memcpy(self.last, self.coef, length * sizeof(double))
            if k == 1:
                memcpy(self.far, self.coef, length * sizeof(double))
            else:  # the paper's equation 5 has these two weights the other way round, and diverges
                for j in range(length):
                    self.coef[j] = (1 - weight) * self.last[j] + weight * self.far[j]
                self.evaluate()
            memcpy(self.middle, self.coef, length * sizeof(double))
            self.find_direction(price)
            step = self.short_step(price)
            if not step:
                memcpy(self.coef, self.last, length * sizeof(double))
                self.evaluate()
                if k == 1:
                    break
                k, weight = 1, 1
                continue
            long_step = k * step / 2 if self.momentum == GHADIMI_LAN else step / weight
            add_scaled(length, self.far, -long_step, self.direction, self.far)
            self.lasso.threshold(self.working, self.far, self.m, &long_step, 0)
            self.converged = self.largest_move() <= step * self.tolerance and self.stationary(price)
            self.saturated = self.runs_off(price)
            add_scaled(length, self.coef, -1, self.last, self.last)
            if self.momentum == NONE or (self.restart and dot(length, self.move, self.last) < 0):
                k, weight = 1, 1
            else:
                k += 1
                weight = 2.0 / (k + 1) if self.momentum == GHADIMI_LAN else 2 / (1 + sqrt(1 + 4 / weight**2))
        return 0

    cdef bint stationary(self, Price price) except -1 nogil:
        self.differentiate()
        return self.worst_violation(price, NULL, self.working.n_terms) <= self.tolerance

    cdef int find_direction(self, Price price) except -1 nogil:
        cdef int t, c, j, first, last
        cdef double norm, root, pull
        self.differentiate()
        memcpy(self.direction, self.gradient, <size_t>self.m * self.width * sizeof(double))
        for t in range(self.working.n_terms if price.concavity else 0):
            norm = sqrt(squared_norm(self.working, self.coef, self.m, t))
            if norm > 0:
                first, last = self.working.start[t], self.working.start[t + 1]
                root = sqrt(last - first)
                pull = (price.slope(norm, root) - price.level * root) / norm
                for c in range(self.m):
                    for j in range(c * self.width + first, c * self.width + last):
                        self.direction[j] += pull * self.coef[j]
        return 0

    cdef double short_step(self, Price price) except? -1 nogil:
        """Move from the middle point to the next x_ag. Returns the step, or 0 if the loss overflows."""
        cdef int length = self.m * self.width, free = self.working.n_free, c, _doublings
        cdef double share = 2.0 / 3 if self.momentum == OPTIMAL else 0.5 if self.momentum == GHADIMI_LAN else 1
        cdef double before = self.loss_value * (1 + 1e-13) + self.negligible, given = self.lipschitz, step, bound
        cdef size_t at
        for _doublings in range(MAX_DOUBLINGS):
            step = share / (self.lipschitz + self.ridge + price.concavity)
            add_scaled(length, self.middle, -step, self.direction, self.coef)
            self.lasso.threshold(self.working, self.coef, self.m, &step, 0)
            add_scaled(length, self.coef, -1, self.middle, self.move)
            bound = before + dot(length, self.gradient, self.move)
            bound += self.lipschitz / 2 * dot(length, self.move, self.move)
            for c in range(self.m if self.ridge else 0):  # the bound is on the loss alone
                at = <size_t>c * self.width + free
                bound -= self.ridge * dot(self.width - free, self.middle + at, self.move + at)
            self.evaluate()
            if self.loss_value <= bound + 1e-15 * self.null_loss:
                return step
            self.lipschitz *= 2
        self.lipschitz = given
        return 0

    cdef double largest_move(self) noexcept nogil:
        cdef double largest = 0
        cdef int c, j
        for c in range(self.m):
            for j in range(self.width):
                largest = max(largest, fabs(self.move[c * self.width + j]) / sqrt(self.working.mean_square[j]))
        return largest
