# Call once in each turn of a long loop. About twenty times a second it takes the GIL, and raises
# if the user pressed Ctrl-C or a sibling thread failed. `due` is the caller's own clock, 0 at first.
cdef int check_interrupt(double* due) except -1 nogil
