"""Single sweeps over a block of a NumPy matrix, as it lies in memory.

A block is seen as lines along its shorter stride: rows in C order, columns in Fortran order. Lines
of float64 are read in place. Others are widened a few at a time into a scratch that stays in
cache, so the arithmetic is written once and every sum is in float64.
"""

import numpy as np

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.limits cimport INT_MAX
from libc.math cimport sqrt
from libc.stdint cimport int8_t, uint8_t, uint64_t
from libc.stdlib cimport llabs
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dgemv

from l0reg.design.tiles cimport FEW, HALF, LINES, Job, Tile, across, along, prefetch
from l0reg.kernels.blas cimport add_gram
from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.simd cimport unaliased, vectorised

cdef enum:
    WIDTH = 256  # of a tile that must stay in the first cache
    SHORT = 1024  # lines up to this long are prefetched a whole band ahead
    CACHED = 1 << 20  # entries; BLAS multiplies so few by more than HALF vectors faster than a sweep does
    PANEL = 256  # the side of what is widened for one call of BLAS
    HEIGHT = 16  # rows gathered at a time from C order

TYPECODES = "dfbB?"

# Only the next three functions read the matrix's own type.
ctypedef fused entry:
    double
    float
    int8_t
    uint8_t


cdef inline vectorised widen(
    const entry* x, Py_ssize_t line_step, Py_ssize_t step, Py_ssize_t lines, Py_ssize_t length,
    unaliased out, Py_ssize_t ld
) noexcept nogil:
    """Copy some lines as float64."""
    cdef Py_ssize_t i, k
    for i in range(lines):
        if step == 1:
            for k in range(length):
                out[i * ld + k] = x[i * line_step + k]
        else:
            for k in range(length):
                out[i * ld + k] = x[i * line_step + k * step]
    return 0


cdef inline vectorised combine(
    const entry* x, Py_ssize_t ld, Py_ssize_t length, const double* w, unaliased out
) noexcept nogil:
    """out += w @ x for LINES lines. With one vector it pays to widen in registers."""
    cdef Py_ssize_t i, j
    cdef double total
    for j in range(length):
        total = out[j]
        for i in range(LINES):
            total += w[i] * x[i * ld + j]
        out[j] = total
    return 0


cdef inline vectorised pick(
    const entry* x, Py_ssize_t row_step, Py_ssize_t column_step, Py_ssize_t rows, const Py_ssize_t* index,
    const Py_ssize_t* order, Py_ssize_t count, unaliased out, Py_ssize_t ld
) noexcept nogil:
    """out[k, i] = x[i, index[k]], for k in `order`."""
    cdef Py_ssize_t whole = rows - rows % HEIGHT if llabs(row_step) > llabs(column_step) else 0
    cdef Py_ssize_t band, top, i, k
    for band in range(whole // HEIGHT):
        top = band * HEIGHT
        for k in range(count):
            # The writes are scattered, so the processor cannot foresee them.
            if k + 8 < count:
                for i in range(3):
                    prefetch(out + order[k + 8] * ld + top + i * (HEIGHT - 1) // 2)
            for i in range(HEIGHT):
                out[order[k] * ld + top + i] = x[(top + i) * row_step + index[order[k]] * column_step]
    for k in range(count):
        widen(
            x + whole * row_step + index[order[k]] * column_step, 0, row_step, 1, rows - whole,
            out + order[k] * ld + whole, 0
        )
    return 0


cdef inline Py_ssize_t ceil_div(Py_ssize_t length, Py_ssize_t piece) noexcept nogil:
    return (length + piece - 1) // piece


cdef vectorised centre_and_scale(unaliased x, Py_ssize_t count, double centre, const double* scale) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        x[i] = (x[i] - centre) * scale[i]
    return 0


cdef class Block:
    """An aligned matrix of one of `TYPECODES`, with any strides."""

    cdef Py_buffer view
    cdef char code
    cdef bint by_rows, in_place
    cdef Py_ssize_t rows, columns, row_step, column_step, lines, length, line_step, step

    def __cinit__(self, matrix):
        PyObject_GetBuffer(matrix, &self.view, PyBUF_RECORDS_RO)
        self.code = self.view.format[0]
        if self.view.ndim != 2 or self.code not in b"dfbB?":
            raise TypeError("a Block needs an aligned matrix of float64, float32, int8, uint8 or bool")
        self.rows, self.columns = self.view.shape[0], self.view.shape[1]
        self.row_step = self.view.strides[0] // self.view.itemsize
        self.column_step = self.view.strides[1] // self.view.itemsize
        self.by_rows = self.rows == 1 or llabs(self.column_step) <= llabs(self.row_step)
        self.by_rows &= self.columns > 1
        if self.by_rows:
            self.lines, self.length = self.rows, self.columns
            self.line_step, self.step = self.row_step, self.column_step
        else:
            self.lines, self.length = self.columns, self.rows
            self.line_step, self.step = self.column_step, self.row_step
        self.in_place = self.code == b"d" and self.step == 1 and self.length <= self.line_step <= INT_MAX

    def __dealloc__(self):
        PyBuffer_Release(&self.view)

    cdef void copy(
        self, Py_ssize_t line, Py_ssize_t lines, Py_ssize_t start, Py_ssize_t length, double* out
    ) noexcept nogil:
        cdef Py_ssize_t down = self.line_step, at = line * down + start * self.step
        if self.code == b"d":
            widen(<const double*>self.view.buf + at, down, self.step, lines, length, out, length)
        elif self.code == b"f":
            widen(<const float*>self.view.buf + at, down, self.step, lines, length, out, length)
        elif self.code == b"b":
            widen(<const int8_t*>self.view.buf + at, down, self.step, lines, length, out, length)
        else:
            widen(<const uint8_t*>self.view.buf + at, down, self.step, lines, length, out, length)

    cdef void add_lines(self, Py_ssize_t line, const double* w, double* out) noexcept nogil:
        cdef Py_ssize_t down = self.line_step
        if self.code == b"d":
            combine(<const double*>self.view.buf + line * down, down, self.length, w, out)
        elif self.code == b"f":
            combine(<const float*>self.view.buf + line * down, down, self.length, w, out)
        elif self.code == b"b":
            combine(<const int8_t*>self.view.buf + line * down, down, self.length, w, out)
        else:
            combine(<const uint8_t*>self.view.buf + line * down, down, self.length, w, out)

    cdef void copy_columns(
        self, Py_ssize_t top, Py_ssize_t rows, const Py_ssize_t* index, const Py_ssize_t* order,
        Py_ssize_t count, double* out, Py_ssize_t ld
    ) noexcept nogil:
        cdef Py_ssize_t down = self.row_step, right = self.column_step, at = top * down
        if self.code == b"d":
            pick(<const double*>self.view.buf + at, down, right, rows, index, order, count, out, ld)
        elif self.code == b"f":
            pick(<const float*>self.view.buf + at, down, right, rows, index, order, count, out, ld)
        elif self.code == b"b":
            pick(<const int8_t*>self.view.buf + at, down, right, rows, index, order, count, out, ld)
        else:
            pick(<const uint8_t*>self.view.buf + at, down, right, rows, index, order, count, out, ld)

    cdef const Py_ssize_t[::1] reading_order(self, const Py_ssize_t[::1] index):
        """Check `index`, and return the order in which its columns lie in memory."""
        cdef Py_ssize_t k
        for k in range(index.shape[0]):
            if not 0 <= index[k] < self.columns:
                raise IndexError(f"column {index[k]} is outside a matrix of {self.columns} columns")
        return np.asarray(index).argsort()

    cdef void sweep(self, Job job) noexcept nogil:
        """Run `across` (C order) or `along` (Fortran order) on every tile, and tell it what to prefetch."""
        cdef double widened[LINES * WIDTH]
        cdef Py_ssize_t size = self.view.itemsize, band, strip, group, line, start, width, lead
        cdef bint direct
        cdef Tile tile
        cdef Job part = job
        tile.ahead_ld, tile.ahead_step = self.line_step * size, self.step * size
        for band in range(ceil_div(self.lines, LINES)):
            line = band * LINES
            tile.lines = min(<Py_ssize_t>LINES, self.lines - line)
            if job.count == 1 and not job.plane and self.by_rows and self.step == 1 and tile.lines == LINES:
                self.add_lines(line, job.weights + line, job.out)
                continue
            direct = self.in_place and tile.lines == LINES
            # `across` reads each entry once, so it takes whole lines, and prefetches only `lead` entries ahead.
            width = lead = WIDTH
            if direct and self.by_rows:
                width, lead = self.length, 48
            for strip in range(ceil_div(self.length, width)):
                start = strip * width
                tile.length = min(width, self.length - start)
                tile.ahead = <const char*>self.view.buf + line * tile.ahead_ld + start * tile.ahead_step
                if direct:
                    tile.data, tile.ld = <const double*>tile.ahead, self.line_step
                else:
                    tile.data, tile.ld = widened, tile.length
                    self.copy(line, tile.lines, start, tile.length, widened)
                    memset(widened + tile.lines * tile.ld, 0, (LINES - tile.lines) * tile.ld * sizeof(double))
                if self.length <= SHORT:
                    tile.ahead += LINES * tile.ahead_ld
                elif start + WIDTH < self.length:
                    tile.ahead += lead * tile.ahead_step
                else:
                    tile.ahead += LINES * tile.ahead_ld - start * tile.ahead_step
                for group in range(ceil_div(job.count, FEW)):
                    part.count = min(<Py_ssize_t>FEW, job.count - group * FEW)
                    part.weights = job.weights + group * FEW * job.ld + (line if self.by_rows else start)
                    part.out = job.out + group * FEW * job.out_ld + (start if self.by_rows else line)
                    if self.by_rows:
                        across(&tile, &part)
                    else:
                        along(&tile, &part)

    cdef void multiply(self, Job job, double* a, int ld, int line, int lines, int start, int length) noexcept nogil:
        """Hand one panel of a product to BLAS."""
        cdef int count = job.count, ld_in = job.ld, ld_out = job.out_ld, one = 1
        cdef double unit = 1
        cdef double* b = <double*>job.weights + (line if self.by_rows else start)
        cdef double* c = job.out + (start if self.by_rows else line)
        if count == 1 and not self.by_rows:
            dgemv("T", &length, &lines, &unit, a, &ld, b, &one, &unit, c, &one)
        elif self.by_rows:
            dgemm("N", "N", &length, &count, &lines, &unit, a, &ld, b, &ld_in, &unit, c, &ld_out)
        else:
            dgemm("T", "N", &lines, &count, &length, &unit, a, &ld, b, &ld_in, &unit, c, &ld_out)

    def add_product(self, const double[:, :] vectors, double[:, :] out):
        """out += vectors @ block"""
        cdef Py_ssize_t count = vectors.shape[0], band, strip, line, lines, start, length
        cdef Py_ssize_t ld = row_step(vectors, count, self.rows), out_ld = row_step(out, count, self.columns)
        if count == 0 or self.lines == 0 or self.length == 0:
            return
        cdef Job job = Job(count, &vectors[0, 0], ld, &out[0, 0], out_ld, 0)
        cdef Buffer store
        cdef double* scratch = NULL
        if count > FEW and not self.in_place:
            store = Buffer()
            scratch = store.doubles(PANEL * PANEL)
        cdef Py_ssize_t most_swept = HALF if self.lines * self.length <= CACHED else FEW
        with nogil:
            if self.in_place and (count > most_swept or count == 1 and not self.by_rows):
                self.multiply(job, <double*>self.view.buf, self.line_step, 0, self.lines, 0, self.length)
            elif count <= FEW:
                self.sweep(job)
            else:
                for band in range(ceil_div(self.lines, PANEL)):
                    line = band * PANEL
                    lines = min(<Py_ssize_t>PANEL, self.lines - line)
                    for strip in range(ceil_div(self.length, PANEL)):
                        start = strip * PANEL
                        length = min(<Py_ssize_t>PANEL, self.length - start)
                        self.copy(line, lines, start, length, scratch)
                        self.multiply(job, scratch, length, line, lines, start, length)

    def moments(self, const double[:, :] weights, double[::1] mass, double[:, :, ::1] out):
        """Fill `mass` with each weight vector's sum, and `out` with the shift, mean - shift and variance.

        The shift is the heaviest row. So a constant gives exactly 0, and even if that row is an
        outlier the shifted mean square is at most 1 + rows times the variance.
        """
        cdef Py_ssize_t count = weights.shape[0], ld = row_step(weights, count, self.rows), heaviest, v, i, j
        cdef double scale, mean
        if (mass.shape[0], out.shape[0], out.shape[1], out.shape[2]) != (count, 3, count, self.columns):
            raise ValueError("the output does not match the block")
        if self.rows == 0:
            raise ValueError("a block without rows has no moments")
        with nogil:
            for v in range(count):
                scale, heaviest = 0, 0
                for i in range(self.rows):
                    scale += weights[v, i]
                    if weights[v, i] > weights[v, heaviest]:
                        heaviest = i
                mass[v] = scale
                if self.columns and self.by_rows:
                    self.copy(heaviest, 1, 0, self.columns, &out[0, v, 0])
                elif self.columns:
                    self.copy(0, self.columns, heaviest, 1, &out[0, v, 0])
            if count and self.columns:
                memset(&out[1, 0, 0], 0, 2 * count * self.columns * sizeof(double))
                self.sweep(Job(count, &weights[0, 0], ld, &out[0, 0, 0], self.columns, count * self.columns))
            for v in range(count):
                scale = 1 / mass[v] if mass[v] > 0 else 0
                for j in range(self.columns):
                    mean = out[1, v, j] * scale
                    out[1, v, j], out[2, v, j] = mean, out[2, v, j] * scale - mean * mean

    def gather(self, const Py_ssize_t[::1] index, double[:, :] out):
        """out = block[:, index].T"""
        cdef Py_ssize_t ld = row_step(out, index.shape[0], self.rows)
        cdef const Py_ssize_t[::1] order = self.reading_order(index)
        if index.shape[0] and self.rows:
            with nogil:
                self.copy_columns(0, self.rows, &index[0], &order[0], index.shape[0], &out[0, 0], ld)

    def add_gram(
        self, const Py_ssize_t[::1] index, const double[::1] weights, const double[::1] centre,
        double[:, ::1] out
    ):
        """The upper triangle of out += A' diag(weights) A, for A = block[:, index] - centre."""
        cdef Py_ssize_t count = index.shape[0], top = 0, rows, i, k
        cdef double roots[PANEL]
        if weights.shape[0] != self.rows or not centre.shape[0] == out.shape[0] == out.shape[1] == count:
            raise ValueError("the weights, centre or output do not match the block")
        cdef const Py_ssize_t[::1] order = self.reading_order(index)
        cdef Buffer store = Buffer()
        cdef double* scratch = store.doubles(count * min(<Py_ssize_t>PANEL, self.rows))
        with nogil:
            while count and top < self.rows:
                rows = min(<Py_ssize_t>PANEL, self.rows - top)
                self.copy_columns(top, rows, &index[0], &order[0], count, scratch, rows)
                for i in range(rows):
                    roots[i] = sqrt(weights[top + i])
                for k in range(count):
                    centre_and_scale(scratch + k * rows, rows, centre[k], roots)
                add_gram(count, rows, scratch, 1, &out[0, 0])
                top += rows

    def digest(self):
        """A 64-bit hash of the values and their positions, whatever their type and layout."""
        cdef uint64_t total = 0, bits, place
        cdef uint64_t down = 0x9E3779B97F4A7C15ULL, sideways = 0xC2B2AE3D27D4EB4FULL
        cdef Py_ssize_t height = max(2048 // max(self.length, 1), 1), line = 0, lines, i, k
        if not self.by_rows:
            down, sideways = sideways, down
        cdef Buffer store = Buffer()
        cdef double* scratch = store.doubles(height * self.length)
        with nogil:
            while line < self.lines:
                lines = min(height, self.lines - line)
                self.copy(line, lines, 0, self.length, scratch)
                for i in range(lines):
                    place = (line + i) * down
                    for k in range(self.length):
                        memcpy(&bits, scratch + i * self.length + k, sizeof(double))
                        bits = (bits ^ (bits >> 32) ^ place) * 0xD6E8FEB86659FD93ULL
                        total += bits ^ (bits >> 29)
                        place += sideways
                line += lines
        return total


cdef int row_step(const double[:, :] array, Py_ssize_t rows, Py_ssize_t columns) except -1:
    """The leading dimension of an array that must have this shape and contiguous rows."""
    cdef Py_ssize_t size = sizeof(double), step = array.strides[0] // size if rows > 1 else columns
    if array.shape[0] != rows or array.shape[1] != columns:
        raise ValueError(f"expected an array of {rows} x {columns}, not {array.shape[0]} x {array.shape[1]}")
    if rows and columns and (columns > 1 and array.strides[1] != size or not columns <= step <= INT_MAX):
        raise ValueError("expected an array with contiguous rows")
    return max(step, 1)


def mirror(double[:, ::1] square):
    """Copy the upper triangle into the lower."""
    cdef Py_ssize_t size = min(square.shape[0], square.shape[1]), left, i, j
    with nogil:
        for left in range(0, size, 32):
            for i in range(left, size):
                for j in range(left, min(left + 32, i)):
                    square[i, j] = square[j, i]
