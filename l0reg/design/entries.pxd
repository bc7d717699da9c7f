# The loops that read a dense matrix's own type. All else works on float64.
from libc.stdint cimport int8_t, uint8_t
from libc.stdlib cimport llabs

from l0reg.design.tiles cimport LINES, prefetch
from l0reg.kernels.simd cimport unaliased, vectorised

ctypedef fused entry:
    double
    float
    int8_t
    uint8_t

cdef enum:
    HEIGHT = 16  # rows gathered at a time from C order


cdef inline vectorised widen(
    const entry* x, Py_ssize_t line_step, Py_ssize_t step, Py_ssize_t lines, Py_ssize_t length,
    unaliased out, Py_ssize_t ld
) noexcept nogil:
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
