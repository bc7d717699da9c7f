"""A penalised quadratic: block coordinate descent, and Newton steps on the blocks that are not zero."""

cimport cython
from libc.math cimport INFINITY, NAN, copysign, fabs, isnan, sqrt
from libc.string cimport memcpy, memmove, memset

from l0reg.kernels.blas cimport dot, rank_one
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.rows cimport add_scaled
from l0reg.solvers.proximal.penalties cimport reach

# Factoring this many rows of Newton's matrix costs about as much as one sweep.
cdef int ROWS_PER_SWEEP = 24
# Rotating one row out of the factor costs about as much as factoring this many again.
cdef int ROWS_PER_DELETION = 8
# Newton's matrix has a row for every copy, so with several responses it can dwarf H.
cdef int MOST_SHARED_ENTRIES = 2000
# This share of the diagonal keeps the matrix positive when columns are dependent.
cdef double JITTER = 1e-13
# A step that is still too long after so many halvings is left to the sweeps.
cdef int MAX_HALVINGS = 12


cdef inline double inner(int size, const double* a, const double* b) noexcept nogil:
    return a[0] * b[0] if size == 1 else dot(size, a, b)


@cython.final
cdef class Quadratic:
    def __init__(self):
        self.work_store, self.entry_store = Buffer(), Buffer()
        self.owner_store, self.bend_store = Buffer(), Buffer()
        self.factor = UpdatedCholesky()

    cdef int minimise(self, Penalty penalty, double tolerance, int most, bint newton) except -1 nogil:
        cdef int length = self.order * self.copies
        cdef double* work = self.work_store.doubles(4 * <size_t>length)
        newton &= self.copies == 1 or length <= MOST_SHARED_ENTRIES
        self.bound_curvatures()
        while self.sweeps < most:
            # The factor is brought up to date once the sweeps have cost as much as that would.
            if newton and self.waited * ROWS_PER_SWEEP >= self.count_unfactored(penalty) * self.copies:
                self.newton_step(penalty, work)
                self.waited = 0
            self.sweeps += 1
            if not self.sweep(penalty, tolerance if newton else 0, work) > tolerance:
                break
            self.waited += 1
            check_interrupt(&self.due)
        return 0

    cdef void forget_factor(self) noexcept nogil:
        self.factor.size = self.waited = 0

    cdef double penalty_at(self, Penalty penalty, const double* x) noexcept nogil:
        cdef double total = 0
        cdef Block block
        for block in self.blocks[:self.n_blocks]:
            total += penalty.cost(sqrt(inner(block.size, x + block.first, x + block.first)), block.term)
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

    cdef double sweep(self, Penalty penalty, double least, double* change) noexcept nogil:
        """Returns the most that any block's move changed its own gradient.

        Changes below `least` are not worth a pass over H, unless they take a block to zero.
        """
        cdef double worst = 0, v, u, t, most, moved, norm, turn
        cdef double* x
        cdef double* new = change + self.order * self.copies
        cdef Block* block
        cdef int b, i
        for b in range(self.n_blocks):
            block = self.blocks + b
            x, v = self.x + block.first, block.curvature
            for i in range(block.size):
                new[i] = v * x[i] - self.gradient[block.first + i]
            u, most = sqrt(inner(block.size, new, new)), reach(block.term, new[0])
            if self.exact or v > penalty.concavity:
                t = penalty.shrink_within(u, v, block.term, most)
            else:  # the global minimum may lie where the model is wrong, so go downhill by the tangent
                t = min(max(u - penalty.slope(self.norm_of(block), block.term), 0) / v, most)
            for i in range(block.size):
                new[i] = 0 if not t > 0 else copysign(t, new[i]) if block.size == 1 else new[i] * (t / u)
                change[i] = new[i] - x[i]
            moved = v * sqrt(inner(block.size, change, change))
            if block.size > 1 and t > 0 and (norm := self.norm_of(block)) > 0:
                # The penalty's gradient turns with the block, which for a short one is most of the change.
                turn = 0
                for i in range(block.size):
                    turn += (new[i] / t - x[i] / norm) ** 2
                moved += (u - v * t) * sqrt(turn)
            moved /= block.unit
            if moved > (least if t > 0 else 0):
                memcpy(x, new, block.size * sizeof(double))
                self.add_rows(block.first, block.size, change, self.gradient)
                worst = max(worst, moved)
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

    cdef double norm_of(self, Block* block) noexcept nogil:
        return sqrt(inner(block.size, self.x + block.first, self.x + block.first))

    cdef int count_unfactored(self, Penalty penalty) noexcept nogil:
        """Sets each block's `moves` and `factored`. Returns the rows that the factor must gain or lose."""
        cdef int count = 0, i
        cdef Block* block
        for i in range(self.n_blocks):
            block = self.blocks + i
            block.moves = block.term.low < self.x[block.first] < block.term.high
            block.moves &= block.term.root == 0 or self.norm_of(block) > 0
            block.factored = False
            count += block.moves * block.size
        for i in range(self.factor.size):
            block = self.blocks + self.owners[i]
            block.factored = block.moves and self.bends[i] == penalty.bend(self.norm_of(block), block.term)
            count += (not block.moves) - block.factored
        return count

    cdef void drop_stale_rows(self) noexcept nogil:
        cdef int first = self.factor.size, count = 0, after, i
        for i in range(self.factor.size):
            if not self.blocks[self.owners[i]].factored:
                first, count = min(first, i), count + 1
        if count * ROWS_PER_DELETION > self.factor.size - first:
            for i in range(first, self.factor.size):
                self.blocks[self.owners[i]].factored = False
            self.factor.size = first
        for i in range(self.factor.size - 1, first - 1, -1):
            if not self.blocks[self.owners[i]].factored:
                self.factor.delete(i)
                after = self.factor.size - i
                memmove(self.entries + i, self.entries + i + 1, after * sizeof(int))
                memmove(self.owners + i, self.owners + i + 1, after * sizeof(int))
                memmove(self.bends + i, self.bends + i + 1, after * sizeof(double))

    cdef int factor_new_rows(self, Penalty penalty) except -1 nogil:
        cdef int known = self.factor.size, count = known, copies = self.copies, bent, b, i, j
        cdef const double* source
        cdef double* row
        cdef Block* block
        # Blocks where the penalty bends go last, since they are the first to go stale.
        for bent in range(2):
            for b in range(self.n_blocks):
                block = self.blocks + b
                if block.moves and not block.factored:
                    if bent == (penalty.bend(self.norm_of(block), block.term) != 0):
                        for i in range(block.size):
                            self.entries[count], self.owners[count] = block.first + i, b
                            count += 1
        for i in range(count):
            row = self.factor.r + <size_t>i * self.factor.stride
            source = self.hessian + <size_t>(self.entries[i] // copies) * self.stride
            for j in range(max(i, known), count):
                if copies == 1:
                    row[j] = source[self.entries[j]]
                else:
                    row[j] = 0 if (self.entries[j] - self.entries[i]) % copies else source[self.entries[j] // copies]
            if i >= known:
                row[i] *= 1 + JITTER
        for i in range(known, count):
            if self.entries[i] == self.blocks[self.owners[i]].first:
                self.add_penalty_hessian(penalty, self.blocks + self.owners[i], i)
        self.factor.extend(count - known, self.bends)
        # A block is judged by its last row, so a mended pivot is passed on to it.
        for i in range(known + 1, count):
            if self.owners[i] == self.owners[i - 1] and isnan(self.bends[i - 1]):
                self.bends[i] = NAN
        return 0

    cdef void add_penalty_hessian(self, Penalty penalty, Block* block, int row) noexcept nogil:
        cdef const double* x = self.x + block.first
        cdef double* corner = self.factor.r + <size_t>row * self.factor.stride + row
        cdef double norm = self.norm_of(block), along = penalty.bend(norm, block.term)
        cdef double across = penalty.slope(norm, block.term) / norm if block.size > 1 and norm > 0 else 0
        cdef int i, j
        for i in range(block.size):
            # The Hessian of a norm changes with every move.
            self.bends[row + i] = NAN if across or (along and block.size > 1) else along
            for j in range(i, block.size if along or across else 0):
                corner[<size_t>i * self.factor.stride + j] += (
                    (along - across) * (x[i] / norm) * (x[j] / norm) + across * (i == j)
                )

    cdef void newton_direction(self, Penalty penalty, double* direction, double* step) noexcept nogil:
        """Zero in the blocks that do not move."""
        cdef double norm
        cdef Block* block
        cdef int i
        for i in range(self.factor.size):
            block = self.blocks + self.owners[i]
            norm, step[i] = self.norm_of(block), -self.gradient[self.entries[i]]
            if norm > 0:
                step[i] -= penalty.slope(norm, block.term) * (self.x[self.entries[i]] / norm)
        self.factor.solve(step)
        memset(direction, 0, <size_t>self.order * self.copies * sizeof(double))
        for i in range(self.factor.size):
            direction[self.entries[i]] = step[i]

    cdef double advance(self, Penalty penalty, const double* direction, double fraction, double* out) noexcept nogil:
        """Writes x plus that much of `direction`, with each block stopped at any kink or bound on its way.

        Returns the fraction at which the first block stops.
        """
        cdef double first_stop = INFINITY, toward, stop, bound
        cdef const double* x
        cdef Block block
        add_scaled(self.order * self.copies, self.x, fraction, direction, out)
        for block in self.blocks[:self.n_blocks]:
            x = self.x + block.first
            toward = -inner(block.size, x, direction + block.first)
            if toward > 0 and penalty.level(block.term) > 0:
                stop = inner(block.size, x, x) / toward
                if stop <= fraction:
                    first_stop = min(first_stop, stop)
                    memset(out + block.first, 0, block.size * sizeof(double))
                    continue
            if direction[block.first]:
                bound = block.term.high if direction[block.first] > 0 else block.term.low
                stop = (bound - x[0]) / direction[block.first]
                if stop <= fraction:
                    first_stop, out[block.first] = min(first_stop, stop), bound
        return first_stop

    cdef int newton_step(self, Penalty penalty, double* work) except -1 nogil:
        cdef int length = self.order * self.copies, _halving
        cdef double* direction = work
        cdef double* trial = work + length
        cdef double* change = trial + length
        cdef double* pushed = change + length
        cdef double before = self.penalty_at(penalty, self.x), fraction = 1, first_stop, rise
        self.entries, self.owners = self.entry_store.ints(length), self.owner_store.ints(length)
        self.bends = self.bend_store.doubles(length)
        self.factor.reserve(length)
        self.count_unfactored(penalty)
        self.drop_stale_rows()
        self.factor_new_rows(penalty)
        if not self.factor.size:
            return 0
        self.newton_direction(penalty, direction, trial)
        for _halving in range(MAX_HALVINGS):
            first_stop = self.advance(penalty, direction, fraction, trial)
            add_scaled(length, trial, -1, self.x, change)
            memset(pushed, 0, length * sizeof(double))
            self.add_rows(0, length, change, pushed)
            rise = dot(length, change, self.gradient) + dot(length, change, pushed) / 2
            if rise + self.penalty_at(penalty, trial) - before <= 1e-14 * before:
                memcpy(self.x, trial, length * sizeof(double))
                add_scaled(length, self.gradient, 1, pushed, self.gradient)
                break
            fraction = first_stop if first_stop < fraction else fraction / 2
        return 0
