# A function declared to return `vectorised` is compiled twice, and the loader picks the AVX2 copy
# on a processor that has it. So a portable wheel still uses wide registers.
cdef extern from *:
    """
    #include <stdlib.h>
    #if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12 \
        && !defined(__SANITIZE_ADDRESS__)
    /* Cython also declares the return variable with this type, where the attribute means nothing. */
    #pragma GCC diagnostic ignored "-Wattributes"
    #define L0REG_VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default"))) int
    #else
    #define L0REG_VECTORISED int
    #endif
    """
    ctypedef int vectorised "L0REG_VECTORISED"
