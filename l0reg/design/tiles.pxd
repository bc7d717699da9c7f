# Arithmetic on a tile of LINES lines of float64, for a few vectors at once. Each kernel prefetches what
# comes next while it works, so the arithmetic hides behind the wait for memory.
from l0reg.kernels.simd cimport vectorised


cdef extern from *:
    """
    #if defined(__GNUC__) && !defined(L0REG_NO_VECTORS)
    typedef double l0reg_pack __attribute__((vector_size(32), aligned(8), may_alias));
    #define L0REG_PACK 4
    #define L0REG_SUM(p) (((p)[0] + (p)[2]) + ((p)[1] + (p)[3]))
    #define L0REG_PREFETCH(address) __builtin_prefetch(address)
    #else
    typedef double l0reg_pack;
    #define L0REG_PACK 1
    #define L0REG_SUM(p) (p)
    #define L0REG_PREFETCH(address) ((void)(address))
    #endif
    #define L0REG_AT(address) (*(l0reg_pack*)(address))
    #define L0REG_STORE(address, p) (L0REG_AT(address) = (p))
    #define L0REG_ZEROS ((l0reg_pack){0})
    """
    # PACK doubles in one register. A compiler may not reorder a sum, so it would not do this unasked.
    ctypedef double pack "l0reg_pack"
    enum:
        PACK "L0REG_PACK"
    const pack ZEROS "L0REG_ZEROS"
    pack load "L0REG_AT"(const double* address) noexcept nogil
    void store "L0REG_STORE"(double* address, pack values) noexcept nogil
    double total "L0REG_SUM"(pack values) noexcept nogil
    void prefetch "L0REG_PREFETCH"(const void* address) noexcept nogil

cdef enum:
    LINES = 8
    HALF = 4
    STEP = 8  # entries of a line in one turn of a loop: a cache line
    FEW = 16  # the most vectors that a kernel takes

cdef struct Tile:
    const double* data
    Py_ssize_t ld, length
    Py_ssize_t lines  # the others are zeros
    # What to prefetch: its address, and the bytes between its lines and between its entries.
    const char* ahead
    Py_ssize_t ahead_ld, ahead_step

cdef struct Job:
    Py_ssize_t count
    const double* weights  # count rows
    Py_ssize_t ld
    double* out  # count rows
    Py_ssize_t out_ld
    Py_ssize_t plane  # for moments, `out` holds the shifts, and the two sums follow at this distance


cdef inline vectorised across(const Tile* tile, const Job* job) noexcept nogil:
    """For each j, add the sum over i of w[i] x[i, j]; or of w[i] d and w[i] d^2, for d = x - shift[j]."""
    cdef const double* x = tile.data
    cdef const char* ahead = tile.ahead
    cdef Py_ssize_t ld = tile.ld, length = tile.length, ahead_ld = tile.ahead_ld, step = tile.ahead_step
    cdef Py_ssize_t count = job.count, out_ld = job.out_ld, plane = job.plane, turn, i, j, k, v
    cdef double w[FEW][LINES]
    cdef double* out
    cdef double gap
    cdef pack held[LINES]
    cdef pack shift, d, s1, s2
    for v in range(count):
        for i in range(LINES):
            w[v][i] = job.weights[v * job.ld + i] if i < tile.lines else 0
    for turn in range(length // STEP):
        for i in range(LINES):
            prefetch(ahead + i * ahead_ld + turn * STEP * step)
        for k in range(STEP // PACK):
            j = turn * STEP + k * PACK
            for i in range(LINES):
                held[i] = load(x + i * ld + j)
            out = job.out + j
            if plane:
                for v in range(count):
                    shift, s1, s2 = load(out), load(out + plane), load(out + 2 * plane)
                    for i in range(LINES):
                        d = held[i] - shift
                        s1 = s1 + w[v][i] * d
                        s2 = s2 + w[v][i] * d * d
                    store(out + plane, s1)
                    store(out + 2 * plane, s2)
                    out += out_ld
            else:
                for v in range(count):
                    s1 = load(out) + w[v][0] * held[0]
                    s2 = w[v][HALF] * held[HALF]
                    for i in range(1, HALF):
                        s1 = s1 + w[v][i] * held[i]
                        s2 = s2 + w[v][HALF + i] * held[HALF + i]
                    store(out, s1 + s2)
                    out += out_ld
    for j in range(length - length % STEP, length):
        for v in range(count):
            out = job.out + v * out_ld + j
            for i in range(tile.lines):
                if plane:
                    gap = x[i * ld + j] - out[0]
                    out[plane] += w[v][i] * gap
                    out[2 * plane] += w[v][i] * gap * gap
                else:
                    out[0] += w[v][i] * x[i * ld + j]
    return 0


cdef inline vectorised along(const Tile* tile, const Job* job) noexcept nogil:
    """For each i, add the sum over j of w[j] x[i, j]; or of w[j] d and w[j] d^2, for d = x - shift[i].

    Two sums for half the lines fill the registers: both moments, or the products with two vectors.
    """
    cdef Py_ssize_t ld = tile.ld, length = tile.length, ahead_ld = tile.ahead_ld, step = tile.ahead_step
    cdef Py_ssize_t plane = job.plane, rounds = job.count if plane else (job.count + 1) // 2
    cdef Py_ssize_t turn, half, r, v, i, j, k, lines, apart
    cdef bint paired
    cdef const double* x
    cdef const double* w
    cdef const double* other
    cdef const char* ahead
    cdef double* out
    cdef double shift[HALF]
    cdef double first, second, gap
    cdef pack s1[HALF]
    cdef pack s2[HALF]
    cdef pack d, w1, w2
    for half in range((tile.lines + HALF - 1) // HALF):
        x, lines = tile.data + half * HALF * ld, min(<Py_ssize_t>HALF, tile.lines - half * HALF)
        for r in range(rounds):
            v = r if plane else 2 * r
            paired = plane or v + 1 < job.count
            w, out = job.weights + v * job.ld, job.out + v * job.out_ld + half * HALF
            other = w + job.ld if paired and not plane else w
            # Each round fetches its own stretch of the lines ahead.
            ahead = tile.ahead + half * HALF * ahead_ld + r * (length // rounds) * step
            apart = (STEP * step + rounds - 1) // rounds
            for i in range(HALF):
                s1[i] = s2[i] = ZEROS
                shift[i] = out[i] if plane and i < lines else 0
            if plane:
                for turn in range(length // STEP):
                    for i in range(HALF):
                        prefetch(ahead + i * ahead_ld + turn * apart)
                    for k in range(STEP // PACK):
                        w1 = load(w + turn * STEP + k * PACK)
                        for i in range(HALF):
                            d = load(x + i * ld + turn * STEP + k * PACK) - shift[i]
                            s1[i] = s1[i] + w1 * d
                            s2[i] = s2[i] + w1 * d * d
                out += plane
            else:
                for turn in range(length // STEP):
                    for i in range(HALF):
                        prefetch(ahead + i * ahead_ld + turn * apart)
                    for k in range(STEP // PACK):
                        w1, w2 = load(w + turn * STEP + k * PACK), load(other + turn * STEP + k * PACK)
                        for i in range(HALF):
                            d = load(x + i * ld + turn * STEP + k * PACK)
                            s1[i] = s1[i] + w1 * d
                            s2[i] = s2[i] + w2 * d
            for i in range(HALF):
                first, second = total(s1[i]), total(s2[i])
                for j in range(length - length % STEP, length):
                    gap = x[i * ld + j] - shift[i]
                    first += w[j] * gap
                    second += other[j] * gap * (gap if plane else 1)
                if i < lines:
                    out[i] += first
                    if paired:
                        out[(plane if plane else job.out_ld) + i] += second
    return 0
