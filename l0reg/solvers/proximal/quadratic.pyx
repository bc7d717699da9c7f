"""The subproblem of `Descent`:  minimise  g'(x - x0) + (x - x0)' H (x - x0) / 2 + penalty(x).

Sweeps of block coordinate descent find which blocks are not zero. On those the penalty is smooth, so Newton
steps finish the job. The Cholesky factor of Newton's matrix, H plus the penalty's Hessian, is updated as blocks
come and go, at a cost of k^2 for each rather than k^3.
"""

cimport cython
from libc.math cimport INFINITY, NAN, copysign, fabs, hypot, isnan, sqrt
from libc.string cimport memcpy, memmove, memset
from scipy.linalg.cython_blas cimport drot, dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from l0reg.kernels.blas cimport dot, rank_one
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.rows cimport add_scaled
from l0reg.solvers.proximal.penalties cimport max_norm

# Factoring this many rows of Newton's matrix costs about as much as one sweep.
cdef int ROWS_PER_SWEEP = 24
# Rotating one row out of the factor costs about as much as factoring this many again.
cdef int ROWS_PER_DELETION = 8
# With several responses Newton's matrix is far larger than H, so above this order only sweeps are used.
cdef int MAX_NEWTON_ORDER = 2000
# The diagonal is raised by this share, which keeps the matrix positive when columns are dependent.
cdef double JITTER = 1e-13
# A corrected pivot is at least this share of its diagonal entry, so that it cannot swamp the later ones.
cdef double MIN_PIVOT = 1e-10
# A step that is still too long after this many halvings is left to the sweeps.
cdef int MAX_HALVINGS = 12


cdef inline double inner(int size, const double* a, const double* b) noexcept nogil:
    return a[0] * b[0] if size == 1 else dot(size, a, b)


cdef inline double norm_of(const Block* block, const double* x) noexcept nogil:
    return sqrt(inner(block.size, x + block.first, x + block.first))


@cython.final
cdef class Quadratic:
    def __init__(self):
        self.work_store, self.factor_store, self.row_store, self.corner_store = Buffer(), Buffer(), Buffer(), Buffer()

    cdef int minimise(self, Penalty penalty, double tolerance, int max_sweeps, bint newton) except -1 nogil:
        cdef int length = self.order * self.copies, b
        cdef double* work = self.work_store.doubles(4 * <size_t>length)
        newton &= self.copies == 1 or length <= MAX_NEWTON_ORDER
        for b in range(self.n_blocks):
            self.blocks[b].curvature = gershgorin_bound(
                self.hessian, self.stride, self.blocks[b].first // self.copies, self.blocks[b].size // self.copies
            )
        while self.sweeps < max_sweeps:
            # The factor is brought up to date once the sweeps have cost as much as that would.
            if newton and self.sweeps_since_newton * ROWS_PER_SWEEP >= self.count_unfactored(penalty) * self.copies:
                self.newton_step(penalty, work)
                self.sweeps_since_newton = 0
            self.sweeps += 1
            if not self.sweep(penalty, tolerance if newton else 0, work) > tolerance:
                break
            self.sweeps_since_newton += 1
            check_interrupt(&self.due)
        return 0

    cdef void forget_factor(self) noexcept nogil:
        self.n_factored = self.sweeps_since_newton = 0

    cdef double penalty_at(self, Penalty penalty, const double* x) noexcept nogil:
        cdef double total = 0
        cdef int b
        for b in range(self.n_blocks):
            total += penalty.cost(norm_of(self.blocks + b, x), self.blocks[b].term)
        return total

    cdef double sweep(self, Penalty penalty, double min_change, double* change) noexcept nogil:
        """Each block moves to t z / |z|, where z = v x - g, v is its curvature and t is the threshold of |z|.

        Returns the most that any block's move changed its own gradient. A change below `min_change` is not
        worth a pass over H, and is skipped unless it takes the block to zero.
        """
        cdef double worst = 0, v, u, t, limit, moved, norm, rotation
        cdef double* x
        cdef double* new = change + self.order * self.copies
        cdef Block* block
        cdef int b, i
        for b in range(self.n_blocks):
            block = self.blocks + b
            x, v = self.x + block.first, block.curvature
            for i in range(block.size):
                new[i] = v * x[i] - self.gradient[block.first + i]
            u, limit = sqrt(inner(block.size, new, new)), max_norm(block.term, new[0])
            if self.exact or v > penalty.concavity:
                t = penalty.bounded_threshold(u, v, block.term, limit)
            else:  # the global minimum may lie where the quadratic is a poor guide, so linearise the penalty
                t = min(max(u - penalty.slope(norm_of(block, self.x), block.term), 0) / v, limit)
            for i in range(block.size):
                new[i] = 0 if not t > 0 else copysign(t, new[i]) if block.size == 1 else new[i] * (t / u)
                change[i] = new[i] - x[i]
            moved = v * sqrt(inner(block.size, change, change))
            if block.size > 1 and t > 0 and (norm := norm_of(block, self.x)) > 0:
                # The penalty's gradient rotates with the block. For a small norm that is most of the change.
                rotation = 0
                for i in range(block.size):
                    rotation += (new[i] / t - x[i] / norm) ** 2
                moved += (u - v * t) * sqrt(rotation)
            moved /= block.scale
            if moved > (min_change if t > 0 else 0):
                memcpy(x, new, block.size * sizeof(double))
                self.add_product(block.first, block.size, change, self.gradient)
                worst = max(worst, moved)
        return worst

    cdef void add_product(self, int first, int size, const double* change, double* out) noexcept nogil:
        """out += H d, where d is `change` in `size` entries from `first` and is zero elsewhere."""
        cdef const double* row = self.hessian + <size_t>(first // self.copies) * self.stride
        cdef int i
        for i in range(size // self.copies):
            if self.copies > 1:
                rank_one(self.order, self.copies, 1, row, change + i * self.copies, out, self.copies)
            elif change[i]:
                add_scaled(self.order, out, change[i], row, out)
            row += self.stride

    cdef int newton_step(self, Penalty penalty, double* work) except -1 nogil:
        cdef int length = self.order * self.copies, one = 1, i, entry, _halving
        cdef double* direction = work
        cdef double* trial = work + length
        cdef double* change = trial + length
        cdef double* gradient_change = change + length
        cdef double before = self.penalty_at(penalty, self.x), fraction = 1, norm, first_stop, rise
        cdef Block* block
        # 1. Bring the factor up to date.
        self.rows = <FactorRow*>self.row_store.reserve(length * sizeof(FactorRow))
        if length > self.factor_stride:
            self.n_factored, self.factor_stride = 0, length + length // 2
            self.factor = self.factor_store.doubles(<size_t>self.factor_stride * self.factor_stride)
        self.count_unfactored(penalty)
        self.drop_stale_rows()
        self.factor_new_rows(penalty)
        if not self.n_factored:
            return 0
        # 2. Solve R'R d = -(g + the penalty's gradient) on the active blocks.
        for i in range(self.n_factored):
            block, entry = self.blocks + self.rows[i].block, self.rows[i].entry
            norm, trial[i] = norm_of(block, self.x), -self.gradient[entry]
            if norm > 0:
                trial[i] -= penalty.slope(norm, block.term) * (self.x[entry] / norm)
        dtrsv("L", "N", "N", &self.n_factored, self.factor, &self.factor_stride, trial, &one)
        dtrsv("L", "T", "N", &self.n_factored, self.factor, &self.factor_stride, trial, &one)
        memset(direction, 0, length * sizeof(double))
        for i in range(self.n_factored):
            direction[self.rows[i].entry] = trial[i]
        # 3. Backtrack, first to where a block stops, until the objective does not rise.
        for _halving in range(MAX_HALVINGS):
            first_stop = self.advance(penalty, direction, fraction, trial)
            add_scaled(length, trial, -1, self.x, change)
            memset(gradient_change, 0, length * sizeof(double))
            self.add_product(0, length, change, gradient_change)
            rise = dot(length, change, self.gradient) + dot(length, change, gradient_change) / 2
            if rise + self.penalty_at(penalty, trial) - before <= 1e-14 * before:
                memcpy(self.x, trial, length * sizeof(double))
                add_scaled(length, self.gradient, 1, gradient_change, self.gradient)
                break
            fraction = first_stop if first_stop < fraction else fraction / 2
        return 0

    cdef double advance(self, Penalty penalty, const double* direction, double fraction, double* out) noexcept nogil:
        """Writes x + fraction * direction, with each block stopped if it meets zero or a bound on its way.

        Returns the fraction at which the first block stops.
        """
        cdef double first_stop = INFINITY, inward, stop, bound
        cdef const double* x
        cdef Block block
        add_scaled(self.order * self.copies, self.x, fraction, direction, out)
        for block in self.blocks[:self.n_blocks]:
            x = self.x + block.first
            inward = -inner(block.size, x, direction + block.first)
            if inward > 0 and penalty.l1_weight(block.term) > 0:
                stop = inner(block.size, x, x) / inward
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

    cdef int count_unfactored(self, Penalty penalty) noexcept nogil:
        """Sets each block's `active` and `factored`. Returns the rows that the factor must gain or lose."""
        cdef int count = 0, i
        cdef Block* block
        for i in range(self.n_blocks):
            block = self.blocks + i
            block.active = block.term.low < self.x[block.first] < block.term.high
            block.active &= block.term.root_width == 0 or norm_of(block, self.x) > 0
            block.factored = False
            count += block.active * block.size
        for i in range(self.n_factored):
            block = self.blocks + self.rows[i].block
            block.factored = block.active and (
                self.rows[i].penalty_curvature == penalty.curvature(norm_of(block, self.x), block.term)
            )
            count += (not block.active) - block.factored
        return count

    cdef void drop_stale_rows(self) noexcept nogil:
        """One at a time or, where that is cheaper, by dropping every row from the first stale one on."""
        cdef int first = self.n_factored, count = 0, i
        for i in range(self.n_factored):
            if not self.blocks[self.rows[i].block].factored:
                first, count = min(first, i), count + 1
        if count * ROWS_PER_DELETION > self.n_factored - first:
            for i in range(first, self.n_factored):
                self.blocks[self.rows[i].block].factored = False
            self.n_factored = first
        for i in range(self.n_factored - 1, first - 1, -1):
            if not self.blocks[self.rows[i].block].factored:
                cholesky_delete(self.factor, self.factor_stride, self.n_factored, i)
                self.n_factored -= 1
                memmove(self.rows + i, self.rows + i + 1, (self.n_factored - i) * sizeof(FactorRow))

    cdef int factor_new_rows(self, Penalty penalty) except -1 nogil:
        cdef int known = self.n_factored, count = known, copies = self.copies, curved, b, i, j
        cdef FactorRow* rows = self.rows
        cdef const double* source
        cdef double* out
        cdef Block* block
        # Blocks where the penalty is curved go last, since they are the first to go stale.
        for curved in range(2):
            for b in range(self.n_blocks):
                block = self.blocks + b
                if block.active and not block.factored:
                    if curved == (penalty.curvature(norm_of(block, self.x), block.term) != 0):
                        for i in range(block.size):
                            rows[count].entry, rows[count].block = block.first + i, b
                            count += 1
        if count == known:
            return 0
        for i in range(count):
            out = self.factor + <size_t>i * self.factor_stride
            source = self.hessian + <size_t>(rows[i].entry // copies) * self.stride
            for j in range(max(i, known), count):
                if copies == 1:
                    out[j] = source[rows[j].entry]
                else:
                    out[j] = 0 if (rows[j].entry - rows[i].entry) % copies else source[rows[j].entry // copies]
            if i >= known:
                out[i] *= 1 + JITTER
        for i in range(known, count):
            if rows[i].entry == self.blocks[rows[i].block].first:
                self.add_penalty_hessian(penalty, self.blocks + rows[i].block, i)
        cholesky_append(self.factor, self.factor_stride, known, count - known, rows + known, self.corner_store)
        self.n_factored = count
        # `count_unfactored` judges a block by its last row, so a corrected pivot is passed on to that.
        for i in range(known + 1, count):
            if rows[i].block == rows[i - 1].block and isnan(rows[i - 1].penalty_curvature):
                rows[i].penalty_curvature = NAN
        return 0

    cdef void add_penalty_hessian(self, Penalty penalty, Block* block, int row) noexcept nogil:
        """The Hessian of P(|x|) is  P'' u u' + (P' / |x|) (I - u u'),  where u = x / |x|."""
        cdef const double* x = self.x + block.first
        cdef double* corner = self.factor + <size_t>row * self.factor_stride + row
        cdef double norm = norm_of(block, self.x), radial = penalty.curvature(norm, block.term)
        cdef double tangential = penalty.slope(norm, block.term) / norm if block.size > 1 and norm > 0 else 0
        cdef int i, j
        for i in range(block.size):
            # For a block of several entries u changes with every move, so the factor is at once out of date.
            self.rows[row + i].penalty_curvature = NAN if tangential or (radial and block.size > 1) else radial
            for j in range(i, block.size if radial or tangential else 0):
                corner[<size_t>i * self.factor_stride + j] += (
                    (radial - tangential) * (x[i] / norm) * (x[j] / norm) + tangential * (i == j)
                )


cdef inline double gershgorin_bound(const double* matrix, int stride, int first, int size) noexcept nogil:
    """On the eigenvalues of a diagonal block. It is exact for least squares on orthonormal columns."""
    cdef double bound = 0, total
    cdef int i, j
    for i in range(first, first + size):
        total = 0
        for j in range(first, first + size):
            total += fabs(matrix[<size_t>i * stride + j])
        bound = max(bound, total)
    return bound


cdef void cholesky_delete(double* r, int stride, int size, int position) noexcept nogil:
    """Removes a column of R, and makes R triangular again by Givens rotations."""
    cdef int one = 1, i, first, length
    cdef double cosine, sine, norm
    cdef double* row
    for i in range(size):
        row, first = r + <size_t>i * stride, max(position, i - 1)
        memmove(row + first, row + first + 1, (size - 1 - first) * sizeof(double))
    for i in range(position, size - 1):
        row, length = r + <size_t>i * stride + i, size - 1 - i
        norm = hypot(row[0], row[stride])
        cosine, sine = row[0] / norm, row[stride] / norm
        drot(&length, row, &one, row + stride, &one, &cosine, &sine)


cdef int cholesky_append(double* r, int stride, int known, int count, FactorRow* rows, Buffer store) except -1 nogil:
    """Factors `count` more columns of the matrix, which are written in `r` down to the diagonal.

    A pivot that is not positive changes sign, so that Newton's step leads away from a saddle instead of to it.
    Its entry in the new `rows` is marked as out of date.
    """
    cdef int info = 0, i, j
    cdef double one = 1, minus_one = -1, pivot
    cdef double* corner = r + <size_t>known * stride + known
    cdef double* schur = store.doubles(<size_t>count * (count + 1))
    cdef double* diagonal = schur + <size_t>count * count
    cdef double* row
    cdef double* below
    for i in range(count):
        diagonal[i] = fabs(corner[<size_t>i * stride + i])
    if known:
        dtrsm("R", "L", "T", "N", &count, &known, &one, r, &stride, r + known, &stride)
        dsyrk("L", "N", &count, &known, &minus_one, r + known, &stride, &one, corner, &stride)
    for i in range(count):
        memcpy(schur + <size_t>i * count + i, corner + <size_t>i * stride + i, (count - i) * sizeof(double))
    dpotrf("L", &count, corner, &stride, &info)
    for i in range(count if info else 0):
        row = schur + <size_t>i * count
        if not row[i] > 0:
            row[i], rows[i].penalty_curvature = max(-row[i], MIN_PIVOT * diagonal[i], 1e-300), NAN
        for j in range(i + 1, count):
            below = schur + <size_t>j * count + j
            add_scaled(count - j, below, -row[j] / row[i], row + j, below)
        pivot = sqrt(row[i])
        for j in range(i, count):
            corner[<size_t>i * stride + j] = row[j] / pivot
    return 0
