# exp and log1p without calls or branches, so that a loop over rows vectorises. Both are good to
# a few units in the last place.
from libc.math cimport INFINITY
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy


cdef extern from *:
    """
    /* GCC does not otherwise inline into a function compiled for another processor. */
    #if defined(__GNUC__) && !defined(__clang__)
    #pragma GCC diagnostic ignored "-Wattributes"
    #define L0REG_INLINED __attribute__((always_inline)) double
    #else
    #define L0REG_INLINED double
    #endif
    """
    ctypedef double inlined "L0REG_INLINED"


cdef inline inlined exp_parts(double x, double* power) noexcept nogil:
    """Return p and set `power` to a power of two, so that exp(x) = power (1 + p). For |x| <= 708."""
    # Adding 1.5 * 2^52 rounds to an integer and leaves it in the low bits.
    cdef double shifted = x * 1.4426950408889634 + 6755399441055744.0
    cdef double k = shifted - 6755399441055744.0
    cdef double r = (x - k * 0.693147180369123816490) - k * 1.90821492927058770002e-10
    cdef uint64_t bits
    memcpy(&bits, &shifted, 8)
    bits = (bits + 1023) << 52
    memcpy(power, &bits, 8)
    # Taylor's series, grouped so that the products do not wait on each other.
    cdef double r2 = r * r
    cdef double r4 = r2 * r2
    cdef double low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120))
    cdef double middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880))
    cdef double high = (
        (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800.))
    )
    return r + r2 * (low + r4 * (middle + r4 * high))


cdef inline inlined exp_both(double x, double* less_one) noexcept nogil:
    """Return exp(x), and set `less_one` to expm1(x)."""
    cdef double power
    cdef double p = exp_parts(x, &power)
    cdef double whole = power * p + power, less = power * p + (power - 1)
    less = -1 if x < -708 else less
    less_one[0] = INFINITY if x > 708 else less
    whole = 0 if x < -708 else whole
    return INFINITY if x > 708 else whole


cdef inline inlined exp_negative(double x) noexcept nogil:
    """exp(x) for x <= 0."""
    cdef double power
    cdef double p = exp_parts(x, &power)
    return 0 if x < -708 else power * p + power


cdef inline inlined exp_negative_single(float x) noexcept nogil:
    """exp(x) for x <= 0, to six digits, in registers of half the width."""
    cdef float shifted = x * <float>1.442695 + <float>12582912, power
    cdef float k = shifted - <float>12582912
    cdef float r = (x - k * <float>0.693359375) + k * <float>2.1219444e-4
    cdef uint32_t bits
    memcpy(&bits, &shifted, 4)
    bits = (bits + 127) << 23
    memcpy(&power, &bits, 4)
    cdef float high = <float>(1. / 24) + r * (<float>(1. / 120) + r * <float>(1. / 720))
    power += power * (r + r * r * (<float>0.5 + r * (<float>(1. / 6) + r * high)))
    power = 0 if x < -80 else power
    return power


cdef inline inlined log1p_unit(double x) noexcept nogil:
    """log(1 + x) for x in [0, 1], by the series of 2 atanh(s)."""
    cdef double halved = 1 if x > 0.41421356237309503 else 0
    cdef double s = (x - halved) / (x + 2 + halved)
    cdef double t = s * s
    cdef double t2 = t * t
    cdef double t4 = t2 * t2
    cdef double low = (2. / 3 + t * (2. / 5)) + t2 * (2. / 7 + t * (2. / 9))
    cdef double high = (2. / 11 + t * (2. / 13)) + t2 * (2. / 15 + t * (2. / 17))
    return halved * 0.6931471805599453 + (2 * s + s * t * (low + t4 * (high + t4 * (2. / 19))))
