"""The accelerated gradient method for the lasso, MCP and SCAD, and ISTA.

The penalty is split into a lasso and a smooth concave rest, which joins the loss. With soft thresholding S:

    x_md = (1 - a_k) x_ag + a_k x,    g = the smooth part's gradient at x_md,
    x_ag = S(x_md - w g, w alpha),    x = S(x - d_k g, d_k alpha).

The option class `AG` lists the choices of a_k, w and d_k. `coef` holds x_ag. Each column's step is that of the
same column standardised, as the papers' columns are.

Yang, Asgharian and Bhatnagar, "Accelerated gradient methods for sparse statistical learning with nonconvex
penalties"; Ghadimi and Lan, "Accelerated gradient methods for nonconvex nonlinear and stochastic programming".
"""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy

from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.rows cimport add_scaled
from l0reg.solvers.proximal.iterate cimport Iterate
from l0reg.solvers.proximal.penalties cimport Penalty, Term, term_at
from l0reg.solvers.state.operator cimport squared_norm

cdef enum Momentum:
    OPTIMAL, GHADIMI_LAN, NONE

MOMENTA = ("optimal", "ghadimi-lan", "none")
# A step that overflows after so many doublings of the constant is given up.
cdef int MAX_DOUBLINGS = 200


@cython.final
cdef class Accelerated(Iterate):
    """`lipschitz` is the loss's constant on standardised columns. It doubles if a step shows it too low."""

    cdef Momentum momentum
    cdef bint restart
    cdef double lipschitz
    cdef Penalty lasso
    cdef double* x
    cdef double* last_ag  # x_ag before this iteration
    cdef double* x_md
    cdef double* direction  # g
    cdef double* move  # x_ag - x_md
    cdef double* steps  # w, for each column
    cdef double* term_steps
    cdef Buffer point_store

    def __init__(self, workspace, working, double ridge, double lipschitz, options):
        Iterate.__init__(self, workspace, ridge, options.tol, working)
        self.momentum = MOMENTA.index(options.momentum)
        self.lipschitz, self.restart = lipschitz, options.restart
        cdef size_t length = <size_t>self.m * self.width
        self.point_store = Buffer()
        self.x = self.point_store.doubles(5 * length + 2 * <size_t>self.width)
        self.last_ag, self.x_md = self.x + length, self.x + 2 * length
        self.direction, self.move = self.x + 3 * length, self.x + 4 * length
        self.steps, self.term_steps = self.x + 5 * length, self.x + 5 * length + self.width

    def solve(self, Penalty penalty, int max_iter):
        cdef int length = self.m * self.width, k = 1, j
        cdef double a = 1, multiple
        self.lasso = Penalty(penalty.alpha)
        with nogil:
            self.n_iter, self.converged, self.saturated = 0, self.stationary(penalty), False
            while self.n_iter < max_iter and not (self.converged or self.saturated):
                self.n_iter += 1
                memcpy(self.last_ag, self.coef, length * sizeof(double))
                if k == 1:
                    memcpy(self.x, self.coef, length * sizeof(double))
                else:  # the paper's equation 5 has these two weights the other way round, and diverges
                    for j in range(length):
                        self.coef[j] = (1 - a) * self.last_ag[j] + a * self.x[j]
                    self.evaluate()
                memcpy(self.x_md, self.coef, length * sizeof(double))
                self.find_direction(penalty)
                if not self.short_step(penalty):
                    memcpy(self.coef, self.last_ag, length * sizeof(double))
                    self.evaluate()
                    if k == 1:
                        break
                    k, a = 1, 1
                    continue
                if self.momentum != NONE:
                    multiple = k / 2.0 if self.momentum == GHADIMI_LAN else 1 / a
                    self.proximal_step(self.x, multiple, self.x)
                self.converged = self.gradient_mapping() <= self.tolerance and self.stationary(penalty)
                self.saturated = self.diverges(penalty)
                if self.momentum == NONE or (self.restart and self.went_uphill()):
                    k, a = 1, 1
                else:
                    k += 1
                    a = 2.0 / (k + 1) if self.momentum == GHADIMI_LAN else 2 / (1 + sqrt(1 + 4 / a**2))

    cdef bint stationary(self, Penalty penalty) except -1 nogil:
        self.differentiate()
        return self.worst_violation(penalty, NULL, self.working.n_terms) <= self.tolerance

    cdef int find_direction(self, Penalty penalty) except -1 nogil:
        cdef int t, c, j, first, last
        cdef double norm, slope_over_norm
        cdef Term term
        self.differentiate()
        memcpy(self.direction, self.gradient, <size_t>self.m * self.width * sizeof(double))
        for t in range(self.working.n_terms if penalty.concavity else 0):
            norm = sqrt(squared_norm(self.working, self.coef, self.m, t))
            if norm > 0:
                first, last = self.working.start[t], self.working.start[t + 1]
                term = term_at(self.working, t)
                slope_over_norm = (penalty.slope(norm, term) - penalty.l1_weight(term)) / norm
                for c in range(self.m):
                    for j in range(c * self.width + first, c * self.width + last):
                        self.direction[j] += slope_over_norm * self.coef[j]
        return 0

    cdef bint short_step(self, Penalty penalty) except -1 nogil:
        """Move from x_md to the next x_ag. Returns False if the loss overflows at any step."""
        cdef int j, _doublings
        cdef double before = self.loss_value * (1 + 1e-13) + 1e-15 * self.null_loss + self.negligible
        cdef double scale = 1, given = self.lipschitz, extra_curvature = self.ridge + penalty.concavity
        if self.momentum != NONE:
            scale = 2.0 / 3 if self.momentum == OPTIMAL else 0.5
        for _doublings in range(MAX_DOUBLINGS):
            for j in range(self.width):
                self.steps[j] = scale / (self.lipschitz * self.working.mean_square[j] + extra_curvature)
            self.proximal_step(self.x_md, 1, self.coef)
            add_scaled(self.m * self.width, self.coef, -1, self.x_md, self.move)
            self.evaluate()
            if self.loss_value <= before + self.descent_bound():
                return True
            self.lipschitz *= 2
        self.lipschitz = given
        return False

    cdef int proximal_step(self, const double* start, double multiple, double* out) except -1 nogil:
        cdef int c, j, at
        for c in range(self.m):
            at = c * self.width
            for j in range(self.width):
                out[at + j] = start[at + j] - multiple * self.steps[j] * self.direction[at + j]
        for j in range(self.working.n_terms):
            self.term_steps[j] = multiple * self.steps[self.working.start[j]]
        return self.lasso.prox(self.working, out, self.m, self.term_steps, 1)

    cdef double descent_bound(self) noexcept nogil:
        """g'd + L |d|^2 / 2 for d = `move`: the most that the loss can rise, if `lipschitz` is right."""
        cdef double total = 0, slope
        cdef int c, j, at
        for c in range(self.m):
            for j in range(self.width):
                at = c * self.width + j
                slope = self.gradient[at] - (self.ridge * self.x_md[at] if j >= self.working.n_free else 0)
                slope += self.lipschitz / 2 * self.working.mean_square[j] * self.move[at]
                total += slope * self.move[at]
        return total

    cdef double gradient_mapping(self) noexcept nogil:
        """The largest entry of |x_ag - x_md| / w, which is zero at a stationary point."""
        cdef double largest = 0, slope
        cdef int c, j
        for c in range(self.m):
            for j in range(self.width):
                slope = self.move[c * self.width + j] / self.steps[j]
                largest = max(largest, slope * slope / self.working.mean_square[j])
        return sqrt(largest)

    cdef bint went_uphill(self) noexcept nogil:
        """O'Donoghue and Candes's test for a restart: x_ag moved against the gradient step."""
        cdef double total = 0
        cdef int c, j, at
        for c in range(self.m):
            for j in range(self.width):
                at = c * self.width + j
                total += self.move[at] / self.steps[j] * (self.coef[at] - self.last_ag[at])
        return total < 0
