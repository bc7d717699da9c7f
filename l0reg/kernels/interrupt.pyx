"""Lets a kernel that has released the GIL notice Ctrl-C."""

from cpython.exc cimport PyErr_CheckSignals
from cpython.time cimport monotonic

from l0reg.utils.parallel import raise_if_cancelled

cdef double INTERVAL = 0.05


cdef int check_interrupt(double* due) except -1 nogil:
    cdef double now = monotonic()
    if now < due[0]:
        return 0
    if due[0]:
        with gil:
            PyErr_CheckSignals()
            raise_if_cancelled()
    due[0] = now + INTERVAL
    return 0
