"""Single sweeps over a block of a NumPy matrix, as it lies in memory.

A block is seen as lines along its shorter stride: rows in C order, columns in Fortran order. Lines
of float64 are read in place. Others are widened a few at a time into a scratch that stays in
cache, so the arithmetic is written once and every sum is in float64.
"""

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.limits cimport INT_MAX
from libc.math cimport sqrt
from libc.stdint cimport int8_t, uint8_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm, dgemv

from l0reg.kernels.blas cimport add_gram
from l0reg.kernels.simd cimport vectorised

cdef extern from *:
    # Without this promise a loop over many arrays is not vectorised.
    ctypedef double* unaliased "double* __restrict"

ctypedef fused entry:
    double
    float
    int8_t
    uint8_t

cdef enum:
    LINES = 8  # read side by side
    LANES = 16  # independent partial sums along a line
    FEW = 4  # up to this many vectors, gemv on cached tiles beats gemm, which repacks the matrix

TYPECODES = "dfbB?"


cdef struct Tile:
    const double* data
    Py_ssize_t ld


cdef vectorised widen(const entry* x, Py_ssize_t step, Py_ssize_t count, unaliased out) noexcept nogil:
    cdef Py_ssize_t k
    if step == 1:
        for k in range(count):
            out[k] = x[k]
    else:
        for k in range(count):
            out[k] = x[k * step]
    return 0


cdef void pick(
    const entry* x, Py_ssize_t row_step, Py_ssize_t column_step, Py_ssize_t rows, Py_ssize_t height,
    const Py_ssize_t* index, Py_ssize_t count, double* out, Py_ssize_t ld
) noexcept nogil:
    """out[k, i] = x[i, index[k]], `height` rows at a time."""
    cdef Py_ssize_t top = 0, k
    while top < rows:
        for k in range(count):
            widen(
                x + top * row_step + index[k] * column_step, row_step, min(height, rows - top),
                out + k * ld + top
            )
        top += height


cdef vectorised add_shifted_rows(
    const double* x, Py_ssize_t ld, Py_ssize_t rows, Py_ssize_t count, const double* w,
    const double* shift, unaliased first, unaliased second
) noexcept nogil:
    """Add each column's sums of w d and w d^2, for d = x - shift."""
    cdef Py_ssize_t i, j
    cdef double d, s1, s2
    if rows == LINES:
        for j in range(count):
            s1, s2 = first[j], second[j]
            for i in range(LINES):
                d = x[i * ld + j] - shift[j]
                s1 += w[i] * d
                s2 += w[i] * d * d
            first[j], second[j] = s1, s2
        return 0
    for i in range(rows):
        for j in range(count):
            d = x[i * ld + j] - shift[j]
            first[j] += w[i] * d
            second[j] += w[i] * d * d
    return 0


cdef vectorised shifted_sums(
    const double* x, Py_ssize_t count, const double* w, double shift, double* first, double* second
) noexcept nogil:
    """The same sums for one contiguous column."""
    cdef double s1[LANES]
    cdef double s2[LANES]
    cdef double d, total1 = 0, total2 = 0
    cdef Py_ssize_t i, k
    for k in range(LANES):
        s1[k] = s2[k] = 0
    for i in range(count // LANES):
        for k in range(LANES):
            d = x[i * LANES + k] - shift
            s1[k] += w[i * LANES + k] * d
            s2[k] += w[i * LANES + k] * d * d
    for i in range(count - count % LANES, count):
        d = x[i] - shift
        total1 += w[i] * d
        total2 += w[i] * d * d
    for k in range(LANES):
        total1 += s1[k]
        total2 += s2[k]
    first[0], second[0] = total1, total2
    return 0


cdef vectorised centre_and_scale(
    unaliased x, Py_ssize_t count, double centre, const double* scale
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        x[i] = (x[i] - centre) * scale[i]
    return 0


cdef class Block:
    """An aligned matrix of one of `TYPECODES`, with any strides. Not to be shared between threads."""

    cdef Py_buffer view
    cdef char code
    cdef bint by_rows, in_place
    cdef Py_ssize_t rows, columns, row_step, column_step, lines, length, line_step, step
    cdef double* scratch

    def __cinit__(self, matrix):
        PyObject_GetBuffer(matrix, &self.view, PyBUF_RECORDS_RO)
        self.code = self.view.format[0]
        if self.view.ndim != 2 or self.code not in b"dfbB?":
            raise TypeError("a Block needs an aligned matrix of float64, float32, int8, uint8 or bool")
        self.rows, self.columns = self.view.shape[0], self.view.shape[1]
        self.row_step = self.view.strides[0] // self.view.itemsize
        self.column_step = self.view.strides[1] // self.view.itemsize
        self.by_rows = self.columns > 1 and (self.rows == 1 or abs(self.column_step) <= abs(self.row_step))
        if self.by_rows:
            self.lines, self.length = self.rows, self.columns
            self.line_step, self.step = self.row_step, self.column_step
        else:
            self.lines, self.length = self.columns, self.rows
            self.line_step, self.step = self.column_step, self.row_step
        self.in_place = self.code == b"d" and self.step == 1 and self.length <= self.line_step <= INT_MAX

    def __dealloc__(self):
        free(self.scratch)
        PyBuffer_Release(&self.view)

    cdef int reserve(self, Py_ssize_t size) except -1:
        free(self.scratch)
        self.scratch = <double*>malloc(max(size, 1) * sizeof(double))
        if self.scratch == NULL:
            raise MemoryError
        return 0

    cdef void copy_line(self, Py_ssize_t line, Py_ssize_t start, Py_ssize_t count, double* out) noexcept nogil:
        cdef Py_ssize_t at = line * self.line_step + start * self.step
        if self.code == b"d":
            widen(<const double*>self.view.buf + at, self.step, count, out)
        elif self.code == b"f":
            widen(<const float*>self.view.buf + at, self.step, count, out)
        elif self.code == b"b":
            widen(<const int8_t*>self.view.buf + at, self.step, count, out)
        else:
            widen(<const uint8_t*>self.view.buf + at, self.step, count, out)

    cdef Tile tile(self, Py_ssize_t line, Py_ssize_t lines, Py_ssize_t start, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t i
        if self.in_place:
            return Tile(<const double*>self.view.buf + line * self.line_step + start, self.line_step)
        for i in range(lines):
            self.copy_line(line + i, start, count, self.scratch + i * count)
        return Tile(self.scratch, count)

    cdef void copy_columns(
        self, Py_ssize_t top, Py_ssize_t rows, const Py_ssize_t[::1] index, double* out, Py_ssize_t ld
    ) noexcept nogil:
        cdef Py_ssize_t down = self.row_step, across = self.column_step, at = top * down
        cdef Py_ssize_t height = 32 if self.by_rows else rows, count = index.shape[0]
        if self.code == b"d":
            pick(<const double*>self.view.buf + at, down, across, rows, height, &index[0], count, out, ld)
        elif self.code == b"f":
            pick(<const float*>self.view.buf + at, down, across, rows, height, &index[0], count, out, ld)
        elif self.code == b"b":
            pick(<const int8_t*>self.view.buf + at, down, across, rows, height, &index[0], count, out, ld)
        else:
            pick(<const uint8_t*>self.view.buf + at, down, across, rows, height, &index[0], count, out, ld)

    cdef int check_index(self, const Py_ssize_t[::1] index) except -1:
        cdef Py_ssize_t k
        for k in range(index.shape[0]):
            if not 0 <= index[k] < self.columns:
                raise IndexError(f"column {index[k]} is outside a matrix of {self.columns} columns")
        return 0

    def add_product(self, const double[:, :] vectors, double[:, :] out):
        """out += vectors @ block"""
        cdef int count = vectors.shape[0], one = 1, lines, length, ld
        cdef int ld_in = row_step(vectors, count, self.rows), ld_out = row_step(out, count, self.columns)
        cdef Py_ssize_t line = 0, start, v, height, width
        cdef double unit = 1
        cdef double* a
        cdef double* b
        cdef double* c
        cdef Tile tile
        if count == 0 or self.lines == 0 or self.length == 0:
            return
        if self.in_place and (count == 1 or count > FEW):
            height, width = self.lines, self.length
        elif count > FEW:
            height, width = 256, 256
        else:
            width = min(self.length, 512)
            height = LINES * (512 // width)
        if not self.in_place:
            self.reserve(min(height, self.lines) * width)
        with nogil:
            while line < self.lines:
                lines, start = min(height, self.lines - line), 0
                while start < self.length:
                    length = min(width, self.length - start)
                    tile = self.tile(line, lines, start, length)
                    a, ld = <double*>tile.data, tile.ld
                    b = <double*>&vectors[0, line if self.by_rows else start]
                    c = &out[0, start if self.by_rows else line]
                    if count <= FEW:
                        for v in range(count):
                            dgemv(
                                <char*>"N" if self.by_rows else <char*>"T", &length, &lines, &unit, a, &ld,
                                b + v * ld_in, &one, &unit, c + v * ld_out, &one
                            )
                    elif self.by_rows:
                        dgemm("N", "N", &length, &count, &lines, &unit, a, &ld, b, &ld_in, &unit, c, &ld_out)
                    else:
                        dgemm("T", "N", &lines, &count, &length, &unit, a, &ld, b, &ld_in, &unit, c, &ld_out)
                    start += width
                line += height

    def moments(self, const double[:, :] weights, double[::1] mass, double[:, :, ::1] out):
        """Fill `mass` with each weight vector's sum, and `out` with the shift, mean - shift and variance.

        The shift is the heaviest row. So a constant gives exactly 0, and even if that row is an
        outlier the shifted mean square is at most 1 + rows times the variance.
        """
        cdef Py_ssize_t count = weights.shape[0], v, i, j, left = 0, width, height
        cdef double total, mean
        cdef Tile tile
        row_step(weights, count, self.rows)
        if (mass.shape[0], out.shape[0], out.shape[1], out.shape[2]) != (count, 3, count, self.columns):
            raise ValueError("the output does not match the block")
        if self.rows == 0:
            raise ValueError("a block without rows has no moments")
        self.reserve(count + (LINES * 256 if self.by_rows else self.rows))
        cdef Py_ssize_t* heaviest = <Py_ssize_t*>(self.scratch + (LINES * 256 if self.by_rows else self.rows))
        with nogil:
            for v in range(count):
                total, j = 0, 0
                for i in range(self.rows):
                    total += weights[v, i]
                    if weights[v, i] > weights[v, j]:
                        j = i
                mass[v], heaviest[v] = total, j
            if self.by_rows:
                for v in range(count):
                    self.copy_line(heaviest[v], 0, self.columns, &out[0, v, 0])
                    for j in range(self.columns):
                        out[1, v, j] = out[2, v, j] = 0
                i = 0
                while i < self.rows:
                    height, left = min(<Py_ssize_t>LINES, self.rows - i), 0
                    while left < self.columns:
                        width = min(256, self.columns - left)
                        tile = self.tile(i, height, left, width)
                        for v in range(count):
                            add_shifted_rows(
                                tile.data, tile.ld, height, width, &weights[v, i],
                                &out[0, v, left], &out[1, v, left], &out[2, v, left]
                            )
                        left += width
                    i += height
            else:
                for j in range(self.columns):
                    tile = self.tile(j, 1, 0, self.rows)
                    for v in range(count):
                        out[0, v, j] = tile.data[heaviest[v]]
                        shifted_sums(
                            tile.data, self.rows, &weights[v, 0], out[0, v, j], &out[1, v, j], &out[2, v, j]
                        )
            for v in range(count):
                total = 1 / mass[v] if mass[v] > 0 else 0
                for j in range(self.columns):
                    mean = out[1, v, j] * total
                    out[1, v, j], out[2, v, j] = mean, out[2, v, j] * total - mean * mean

    def gather(self, const Py_ssize_t[::1] index, double[:, :] out):
        """out = block[:, index].T"""
        cdef Py_ssize_t ld = row_step(out, index.shape[0], self.rows)
        self.check_index(index)
        if index.shape[0] and self.rows:
            with nogil:
                self.copy_columns(0, self.rows, index, &out[0, 0], ld)

    def add_gram(
        self, const Py_ssize_t[::1] index, const double[::1] weights, const double[::1] centre,
        double[:, ::1] out
    ):
        """The upper triangle of out += A' diag(weights) A, for A = block[:, index] - centre."""
        cdef Py_ssize_t count = index.shape[0], top = 0, rows, i, k
        cdef double roots[256]
        if (weights.shape[0], centre.shape[0], out.shape[0], out.shape[1]) != (self.rows, count, count, count):
            raise ValueError("the weights, centre or output do not match the block")
        self.check_index(index)
        self.reserve(count * min(256, self.rows))
        with nogil:
            while count and top < self.rows:
                rows = min(256, self.rows - top)
                self.copy_columns(top, rows, index, self.scratch, rows)
                for i in range(rows):
                    roots[i] = sqrt(weights[top + i])
                for k in range(count):
                    centre_and_scale(self.scratch + k * rows, rows, centre[k], roots)
                add_gram(count, rows, self.scratch, 1, &out[0, 0])
                top += rows

    def digest(self):
        """A 64-bit hash of the values and their positions, whatever their type and layout."""
        cdef uint64_t total = 0, bits, place
        cdef uint64_t down = 0x9E3779B97F4A7C15ULL, across = 0xC2B2AE3D27D4EB4FULL
        cdef Py_ssize_t line, k
        cdef Tile tile
        if not self.by_rows:
            down, across = across, down
        self.reserve(0 if self.in_place else self.length)
        with nogil:
            for line in range(self.lines):
                tile, place = self.tile(line, 1, 0, self.length), line * down
                for k in range(self.length):
                    memcpy(&bits, tile.data + k, sizeof(double))
                    bits = (bits ^ (bits >> 32) ^ place) * 0xD6E8FEB86659FD93ULL
                    total += bits ^ (bits >> 29)
                    place += across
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
