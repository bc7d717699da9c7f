cimport cython
from libc.stdint cimport uint64_t

from l0reg.kernels.buffer cimport Buffer
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.subset.tableau cimport Tableau


@cython.final
cdef class Laplace:
    cdef Active model
    cdef double weight
    cdef const Py_ssize_t[::1] flat
    # Subsets recur, so a table remembers their evidence, and where their coefficients lie in `modes`.
    cdef uint64_t[::1] keys
    cdef double[::1] evidences
    cdef Py_ssize_t[::1] places
    cdef Py_ssize_t n_stored
    cdef int[::1] position  # of each column in `model`
    cdef Buffer modes, hessian_store, step_store

    # The log marginal likelihood of `model`'s terms under its ridge, which is that of this rung. Its coefficients
    # are a start, and become the mode. `guide`, unless it is None, has the same terms and a similar Hessian.
    cdef double evidence(self, int rung, Tableau guide) except? -1 nogil
    cdef double integrate(self, Tableau guide) except? -1 nogil
    # The Cholesky factor of the model's Hessian, whose first entry is NaN if there is none.
    cdef double* factored(self) except NULL nogil
