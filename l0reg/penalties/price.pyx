"""The lasso, L0, MCP and SCAD penalties, each with its exact threshold."""

from libc.math cimport sqrt

from l0reg.penalties.rule cimport scale_term, squared_norm
from l0reg.solvers.operator cimport Operator


cdef class Price(Rule):
    """The lasso: ``level * t``. The others start out like it."""

    def __init__(self, double level):
        self.level = level

    def cost_at(self, double t, int width):
        return self.cost(t, sqrt(width))

    def shrunk(self, double u, double v, int width):
        return self.shrink(u, v, sqrt(width))

    cdef double cost(self, double t, double root) noexcept nogil:
        return self.level * root * t

    cdef double slope(self, double t, double root) noexcept nogil:
        return self.level * root

    cdef double bend(self, double t, double root) noexcept nogil:
        return 0

    cdef double shrink(self, double u, double v, double root) noexcept nogil:
        return max(u - self.level * root, 0) / v

    cdef double value(self, Operator columns, const double* coef, int m) except? -1 nogil:
        cdef double total = 0, square
        cdef int t
        for t in range(columns.n_terms):
            square = squared_norm(columns, coef, m, t)
            if square != 0:
                total += self.cost(sqrt(square), sqrt(columns.start[t + 1] - columns.start[t]))
        return total

    cdef int threshold(
        self, Operator columns, double* coef, int m, const double* steps, int stride
    ) except -1 nogil:
        cdef double norm, v, root
        cdef int t
        for t in range(columns.n_terms):
            norm, v = sqrt(squared_norm(columns, coef, m, t)), 1 / steps[t * stride]
            if norm > 0:
                root = 1 if columns.all_single else sqrt(columns.start[t + 1] - columns.start[t])
                scale_term(columns, coef, m, t, self.shrink(v * norm, v, root) / norm)
        return 0


cdef class L0Price(Price):
    """``jump`` for each column of a term that is not zero, on top of a lasso."""

    def __init__(self, double jump, double level):
        self.jump, self.level = jump, level

    cdef double cost(self, double t, double root) noexcept nogil:
        return root * (self.jump * root + self.level * t) if t > 0 else 0

    cdef double shrink(self, double u, double v, double root) noexcept nogil:
        u -= self.level * root
        return u / v if u > 0 and u * u > 2 * v * self.jump * root * root else 0


cdef class McpPrice(Price):
    """The slope falls from ``level`` at zero to nothing at ``gamma * level``."""

    cdef double gamma

    def __init__(self, double level, double gamma):
        self.level, self.gamma, self.concavity = level, gamma, 1 / gamma

    cdef double cost(self, double t, double root) noexcept nogil:
        t = min(t, self.gamma * self.level * root)
        return t * (self.level * root - self.concavity * t / 2)

    cdef double slope(self, double t, double root) noexcept nogil:
        return max(self.level * root - self.concavity * t, 0)

    cdef double bend(self, double t, double root) noexcept nogil:
        return -self.concavity if t < self.gamma * self.level * root else 0

    cdef double shrink(self, double u, double v, double root) noexcept nogil:
        cdef double level = self.level * root
        if v <= self.concavity:
            return u / v if u * u > v * self.gamma * level * level else 0
        return u / v if u >= v * self.gamma * level else max(u - level, 0) / (v - self.concavity)


cdef class ScadPrice(Price):
    """The slope is ``level`` up to ``level``, and then falls to nothing at ``gamma * level``."""

    cdef double gamma

    def __init__(self, double level, double gamma):
        self.level, self.gamma, self.concavity = level, gamma, 1 / (gamma - 1)

    cdef double cost(self, double t, double root) noexcept nogil:
        cdef double level = self.level * root
        t = min(t, self.gamma * level)
        return level * t - self.concavity * max(t - level, 0) ** 2 / 2

    cdef double slope(self, double t, double root) noexcept nogil:
        cdef double level = self.level * root
        return min(level, self.concavity * max(self.gamma * level - t, 0))

    cdef double bend(self, double t, double root) noexcept nogil:
        cdef double level = self.level * root
        return -self.concavity if level <= t < self.gamma * level else 0

    cdef double shrink(self, double u, double v, double root) noexcept nogil:
        cdef double level = self.level * root
        cdef double near = min(max(u - level, 0) / v, level), far = max(u / v, self.gamma * level)
        if v <= self.concavity:
            if far * (v * far / 2 - u) + self.cost(far, root) < near * (v * near / 2 - u + level):
                return far
            return near
        if u <= (1 + v) * level:
            return near
        if u >= v * self.gamma * level:
            return far
        return (u - self.concavity * self.gamma * level) / (v - self.concavity)
