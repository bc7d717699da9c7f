"""The base class of the losses, with the methods by which Python evaluates one."""

import numpy as np

from libc.math cimport INFINITY


cdef class Loss:
    """deviance / (2N) as a function of the linear predictor; `loss.pxd` states the contract."""

    cdef double value(self, const double* eta) noexcept nogil:
        return INFINITY

    cdef double derivatives(self, const double* eta, double* gradient, double* curvature) noexcept nogil:
        return INFINITY

    cdef int hessian(self, const double* eta, const double* z, int k, double* out) except -1 nogil:
        with gil:
            raise TypeError("The Hessian of a diagonal loss is its curvature.")

    def value_at(self, eta):
        """The value at `eta` (m x n, without the offset)."""
        cdef const double[:, ::1] at = _rows(eta, self.m, self.n)
        cdef double value
        with nogil:
            value = self.value(&at[0, 0])
        return value

    def derivatives_at(self, eta):
        """The value, the gradient (m x n) and the curvature (n)."""
        cdef const double[:, ::1] at = _rows(eta, self.m, self.n)
        gradient, curvature = np.empty((self.m, self.n)), np.empty(self.n)
        cdef double[:, ::1] first = gradient
        cdef double[::1] second = curvature
        cdef double value
        with nogil:
            value = self.derivatives(&at[0, 0], &first[0, 0], &second[0])
        return value, gradient, curvature

    def hessian_at(self, eta, z):
        """The Hessian in the coefficients of the rows of `z` (k x n)."""
        cdef const double[:, ::1] at = _rows(eta, self.m, self.n)
        cdef int k = len(z)
        cdef const double[:, ::1] columns = _rows(z, k, self.n)
        if self.diagonal or k == 0:
            return diagonal_hessian(z, self.derivatives_at(eta)[2], self.m)
        hessian = np.empty((self.m * k, self.m * k))
        cdef double[:, ::1] out = hessian
        with nogil:
            self.hessian(&at[0, 0], &columns[0, 0], k, &out[0, 0])
        return hessian


def diagonal_hessian(z, curvature, int m):
    """z diag(curvature) z', repeated down the diagonal for each of m linear predictors."""
    rooted = z * np.sqrt(curvature)
    return np.kron(np.eye(m), rooted @ rooted.T) if m > 1 else rooted @ rooted.T


cdef _rows(values, int count, int n):
    return np.ascontiguousarray(values, dtype=float).reshape(count, n)
