cimport cython

from l0reg.kernels.buffer cimport Buffer
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.state.operator cimport WorkingSet


# The quadratic model of the objective around a fit, with the fit's own columns eliminated.
@cython.final
cdef class Tableau:
    cdef Active model
    cdef WorkingSet working
    cdef int k, m, width  # the model's columns and predictors; the working set's columns
    cdef int pivots  # since the last build
    cdef bint singular
    cdef double* inverse  # H, k x k: the inverse of the model's Hessian
    cdef double* slopes  # U, k x width: each column regressed on the model's
    cdef double* spare  # h: each column's curvature that the model's do not explain
    cdef double* floor  # a column with less to spare depends on the model's
    cdef double* pull  # g, m x width: the negative gradient
    cdef double* blocks  # h for whole terms, where they are wide: one square after another
    cdef double* work  # 5 width values
    cdef double* stiffness  # under bounds: what holds each of the model's columns at its bound, or 0
    cdef Buffer inverse_store, square_store, slope_store, column_store, block_store, cross_store

    # Unless the loss is quadratic: the rows' curvature, and under it the products of the working set's
    # columns with themselves and with the `n_known` columns that the model had at the last build.
    cdef double* weights
    cdef double* squares
    cdef int n_known
    cdef Buffer weight_store, product_store, known_store

    cdef int build(self) except -1 nogil
    # As `build`, but keeps the last build's curvature, and its products, if the model's is still near it.
    # Returns how many columns' products it computed.
    cdef int rebuild(self) except -1 nogil
    cdef int weigh(self, double* cross) except -1 nogil
    # Writes the Hessian, under `weights`, of a model that has some of this one's columns and then at most one more.
    cdef bint write_hessian(self, Active other) except -1 nogil
    # Twice what the objective rises by if this single column of the model leaves.
    cdef double removal_cost(self, int column) noexcept nogil
    cdef int build_blocks(self, const double* cross) except -1 nogil
    # Least squares and single columns only. Both move the model to its new optimum; `evaluate` it next.
    cdef int pivot_in(self, int term) except -1 nogil
    cdef int pivot_out(self, int i) except -1 nogil
    cdef void place_arrays(self) noexcept nogil


# With `column` of the model (H_ii = `inverse`, |b_i|^2 / H_ii = `cost`) replaced by each of `count` others,
# twice the fall in the objective is (gg + 2 u along cross - cost h) / (h + u^2 / H_ii), where
# along cross = g . b_i / H_ii. Where scale times that, plus shift, beats `merit`, it is recorded with `label`.
# Unless `low` is NULL, the entering coefficient stays within `low` and `high`, and `cross` must be g.
cdef struct Departure:
    double inverse, cost, along, scale, shift, label
    const double* low
    const double* high


cdef void record_exchanges(
    int count, const Departure* out, const double* u, const double* h, const double* floor, const double* gg,
    const double* cross, double* merit, double* labels
) noexcept nogil
