"""A penalised quadratic: block coordinate descent, and Newton steps on the blocks that are not zero."""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from l0reg.kernels.blas cimport dot, rank_one
from l0reg.kernels.cholesky cimport factor, solve
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.rows cimport add_scaled

# A Newton step on s entries costs about as much as s / 24 sweeps.
cdef int ENTRIES_PER_SWEEP = 24
cdef int MOST_SHARED_ENTRIES = 2000
cdef int MAX_HALVINGS = 12


cdef inline double inner(int size, const double* a, const double* b) noexcept nogil:
    return a[0] * b[0] if size == 1 else dot(size, a, b)


@cython.final
cdef class Quadratic:
    def __init__(self):
        self.work_store, self.index_store, self.matrix_store = Buffer(), Buffer(), Buffer()

    cdef int minimise(self, Price price, double tolerance, int most, bint newton) except -1 nogil:
        cdef int length = self.order * self.copies, waited = 0
        cdef double* work = self.work_store.doubles(4 * <size_t>length)
        newton &= self.copies == 1 or length <= MOST_SHARED_ENTRIES
        self.bound_curvatures()
        while self.sweeps < most:
            self.sweeps += 1
            if not self.sweep(price, work) > tolerance:
                break
            waited += 1
            if newton and waited >= 2 + length * self.copies // ENTRIES_PER_SWEEP:
                self.newton_step(price, work)
                waited = 0
            check_interrupt(&self.due)
        return 0

    cdef double penalty(self, Price price, const double* x) noexcept nogil:
        cdef double total = 0
        cdef Block block
        for block in self.blocks[:self.n_blocks]:
            total += price.cost(sqrt(inner(block.size, x + block.first, x + block.first)), block.root)
        return total

    cdef void bound_curvatures(self) noexcept nogil:
        """By Gershgorin's theorem, which is exact for least squares on an orthonormal block."""
        cdef int b, i, j, first, last
        cdef double total
        for b in range(self.n_blocks):
            first = self.blocks[b].first // self.copies
            last = first + self.blocks[b].size // self.copies
            self.blocks[b].curvature = 0
            for i in range(first, last):
                total = 0
                for j in range(first, last):
                    total += fabs(self.hessian[<size_t>i * self.stride + j])
                self.blocks[b].curvature = max(self.blocks[b].curvature, total)

    cdef double sweep(self, Price price, double* change) noexcept nogil:
        """Returns the most that any block's move changed its own gradient."""
        cdef double worst = 0, v, u, t, moved, new
        cdef double* x
        cdef Block block
        cdef int i
        for block in self.blocks[:self.n_blocks]:
            x, v, moved = self.x + block.first, block.curvature, 0
            for i in range(block.size):
                change[i] = v * x[i] - self.gradient[block.first + i]
            u = sqrt(inner(block.size, change, change))
            if self.exact or v > price.concavity:
                t = price.shrink(u, v, block.root)
            else:  # the global minimum may lie where the model is wrong, so go downhill by the tangent
                t = max(u - price.slope(sqrt(inner(block.size, x, x)), block.root), 0) / v
            for i in range(block.size):
                new = change[i] * (t / u) if t > 0 else 0
                change[i], x[i] = new - x[i], new
                moved = max(moved, fabs(change[i]))
            if moved > 0:
                self.add_rows(block.first, block.size, change, self.gradient)
                worst = max(worst, v * moved / block.unit)
        return worst

    cdef void add_rows(self, int first, int size, const double* change, double* out) noexcept nogil:
        """out += H times a vector that is `change` in `size` entries from `first`."""
        cdef const double* row = self.hessian + <size_t>(first // self.copies) * self.stride
        cdef int i
        for i in range(size // self.copies):
            if self.copies > 1:
                rank_one(self.order, self.copies, 1, row, change + i * self.copies, out, self.copies)
            elif change[i]:
                add_scaled(self.order, out, change[i], row, out)
            row += self.stride

    cdef int newton_direction(self, Price price, double* direction) except -1 nogil:
        """Zero in the blocks that are zero. Returns whether there is one."""
        cdef int length = self.order * self.copies, count = 0, at = 0, i, j
        cdef int* entries = self.index_store.ints(length)
        cdef double norm, across, along
        cdef const double* x
        cdef const double* row
        cdef Block block
        for block in self.blocks[:self.n_blocks]:
            x = self.x + block.first
            if block.root == 0 or inner(block.size, x, x) > 0:
                for i in range(block.size):
                    entries[count + i] = block.first + i
                count += block.size
        cdef size_t size = count
        cdef double* matrix = self.matrix_store.doubles(2 * size * size + size)
        cdef double* step = matrix + 2 * size * size
        for i in range(count):
            step[i] = -self.gradient[entries[i]]
            row = self.hessian + <size_t>(entries[i] // self.copies) * self.stride
            for j in range(i, count):
                if self.copies == 1:
                    matrix[i * size + j] = row[entries[j]]
                elif (entries[j] - entries[i]) % self.copies:
                    matrix[i * size + j] = 0
                else:
                    matrix[i * size + j] = row[entries[j] // self.copies]
        for block in self.blocks[:self.n_blocks]:
            x = self.x + block.first
            norm = sqrt(inner(block.size, x, x))
            if block.root > 0 and norm > 0:
                across, along = price.slope(norm, block.root) / norm, price.bend(norm, block.root)
                for i in range(block.size):
                    step[at + i] -= across * x[i]
                    for j in range(i, block.size):
                        matrix[(at + i) * size + at + j] += along * (x[i] / norm) * (x[j] / norm)
                        if block.size > 1:
                            matrix[(at + i) * size + at + j] += across * ((i == j) - x[i] * x[j] / norm**2)
            if block.root == 0 or norm > 0:
                at += block.size
        # Where the penalty's concavity wins, `factor` damps the matrix until it is positive.
        if not count or factor(count, matrix, matrix + size * size) == 2:
            return False
        solve(count, matrix + size * size, step, 1)
        memset(direction, 0, length * sizeof(double))
        for i in range(count):
            direction[entries[i]] = step[i]
        return True

    cdef int newton_step(self, Price price, double* work) except -1 nogil:
        """A block that the step would carry through zero stops there."""
        cdef int length = self.order * self.copies, _halving
        cdef double* direction = work
        cdef double* trial = work + length
        cdef double* change = trial + length
        cdef double* pushed = change + length
        cdef double before = self.penalty(price, self.x), fraction = 1, first_zero, toward, square, rise
        cdef Block block
        if not self.newton_direction(price, direction):
            return 0
        for _halving in range(MAX_HALVINGS):
            add_scaled(length, self.x, fraction, direction, trial)
            first_zero = INFINITY
            for block in self.blocks[:self.n_blocks]:
                toward = -inner(block.size, self.x + block.first, direction + block.first)
                square = inner(block.size, self.x + block.first, self.x + block.first)
                if toward > 0 and block.root * price.level > 0 and square / toward <= fraction:
                    first_zero = min(first_zero, square / toward)
                    memset(trial + block.first, 0, block.size * sizeof(double))
            add_scaled(length, trial, -1, self.x, change)
            memset(pushed, 0, length * sizeof(double))
            self.add_rows(0, length, change, pushed)
            rise = dot(length, change, self.gradient) + dot(length, change, pushed) / 2
            if rise + self.penalty(price, trial) - before <= 1e-14 * before:
                memcpy(self.x, trial, length * sizeof(double))
                add_scaled(length, self.gradient, 1, pushed, self.gradient)
                break
            fraction = first_zero if first_zero < fraction else fraction / 2
        return 0
