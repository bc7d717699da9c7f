# A function declared to return `vectorised` is compiled three times, and the loader picks the AVX-512 or
# AVX2 copy on a processor that has them. So a portable wheel still uses wide registers.
# To check that a loop does, look for `ymm` in the output of `objdump -d`.
cdef extern from *:
    """
    #include <stdlib.h>
    #if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12 \
        && !defined(__SANITIZE_ADDRESS__)
    /* Cython also declares the return variable with this type, where the attribute means nothing. */
    #pragma GCC diagnostic ignored "-Wattributes"
    #define L0REG_VECTORISED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default"))) int
    #else
    #define L0REG_VECTORISED int
    #endif
    """
    ctypedef int vectorised "L0REG_VECTORISED"
    # An array that overlaps no other argument. Without this promise a loop over many arrays is not vectorised.
    ctypedef double* unaliased "double* __restrict"
