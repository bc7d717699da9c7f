# SplitMix64 (Steele, Lea and Flood, "Fast splittable pseudorandom number generators").
from libc.stdint cimport uint64_t


cdef inline uint64_t scrambled(uint64_t bits) noexcept nogil:
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    return bits ^ (bits >> 31)


cdef inline double uniform(uint64_t* state) noexcept nogil:
    """Strictly between 0 and 1."""
    state[0] += 0x9E3779B97F4A7C15ULL
    return ((scrambled(state[0]) >> 12) + 0.5) / 4503599627370496.0


cdef inline uint64_t key_of(Py_ssize_t number) noexcept nogil:
    """Random bits for a number. The exclusive or of its members' keys is a set's (Zobrist hashing)."""
    return scrambled(<uint64_t>(number + 1) * 0x9E3779B97F4A7C15ULL)
