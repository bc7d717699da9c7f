cimport cython

from l0reg.families.loss cimport Loss
from l0reg.kernels.box cimport BoxQuadratic
from l0reg.kernels.buffer cimport Buffer
from l0reg.solvers.state.operator cimport WorkingSet


# A model on some terms of a working set, and Newton's method to refit it.
@cython.final
cdef class Active:
    cdef WorkingSet working
    cdef Loss loss
    cdef double ridge
    # Subsets of one size compare by `score_of`: see `Workspace.column_rate`.
    cdef double column_rate, charge_rate
    cdef bint log_scale
    cdef double spare_rows, total, null_objective
    # Differences in the objective below this are rounding error.
    cdef double negligible

    cdef int n, m
    cdef readonly int size  # terms
    cdef int k  # columns, the free ones first
    cdef int* terms
    cdef int* columns
    cdef double* coef  # k x m
    cdef double* eta  # m x n
    cdef double* gradient  # of the loss in eta, m x n
    cdef double* curvature  # n, and n more for those of the last Hessian
    cdef double loss_value
    cdef readonly double objective
    cdef readonly bint converged
    cdef bint polished
    # The last refit met dependent columns.
    cdef readonly bint singular
    cdef int newton_steps

    cdef Buffer term_store, column_store, coef_store, row_store, hessian_store, step_store, block_store
    cdef BoxQuadratic box  # None without bounds
    cdef double due

    # Takes the terms and coefficients of a `Fit`. False if the working set lacks one of them.
    cdef bint read(self, fit) except -1
    cdef int reserve(self, int k) except -1 nogil
    # Copies the terms and coefficients; call `evaluate` or `refit` next.
    cdef int copy_from(self, Active other) except -1 nogil
    # The same with eta, the derivatives and the objective.
    cdef int copy_evaluated(self, Active other) except -1 nogil
    # Appends a term of the working set, with zero coefficients.
    cdef int add(self, int term) except -1 nogil
    # Removes the model's i-th term.
    cdef void remove(self, int i) noexcept nogil
    # Where a term of the working set stands in the model, or -1.
    cdef int place_of(self, int term) noexcept nogil
    cdef int first_column(self, int i) noexcept nogil
    cdef int width(self, int i) noexcept nogil
    # Sets eta, gradient, curvature and objective from the coefficients.
    cdef void evaluate(self) noexcept nogil
    # Minimises the objective on these columns, within their bounds. Gives up early if it cannot get below `target`.
    cdef int refit(self, double target, bint polish) except -1 nogil
    # The same to the search's precision, keeping a Hessian for as long as it serves. Unless `weights` is
    # NULL, `hessian_space` holds the Hessian under those weights of the rows, which may serve from the start.
    cdef int quick_refit(self, double target, const double* weights) except -1 nogil
    cdef double* hessian_space(self) except NULL nogil
    # Whether the rows' curvature is close enough to `weights` that a Hessian under those is a good guide.
    cdef bint has_curvature_near(self, const double* weights) noexcept nogil
    # Whether the coefficient of the model's j-th column is at one of its bounds.
    cdef bint at_bound(self, int j) noexcept nogil
    # Removes the terms that a bound holds at zero.
    cdef void drop_zero_terms(self) noexcept nogil
    cdef double score_of(self, double objective, int k) noexcept nogil
    # The objective at which a model of k columns has this score.
    cdef double objective_for(self, double score, int k) noexcept nogil
    # What a term of the working set is charged, in the objective or its logarithm; and the same for all of these.
    cdef double charge_of(self, int term) noexcept nogil
    cdef double total_charge(self) noexcept nogil
    # Without charges: `score_of` and `objective_for` for `size` terms that have `extra` columns beyond one each.
    cpdef double score_at(self, double objective, int size, int extra) noexcept nogil
    cpdef double objective_at(self, double score, int size, int extra) noexcept nogil
    # What one more column adds to this model's score, or to its logarithm.
    cdef double marginal_rate(self) noexcept nogil

    cdef int newton(self, double target, bint polish, bint reuse, const double* weights) except -1 nogil
    cdef bint renew_last_column(self, double* hessian) except -1 nogil
    cdef void measure(self) noexcept nogil
    cdef int form_hessian(self, double* out) except -1 nogil
    cdef int hessian_under(self, const double* weights, double* out) except -1 nogil
    # Copies the rows' curvature to `out`; if `damped`, with the loss's `damping`.
    cdef double* copy_curvature(self, double* out, bint damped) noexcept nogil
    # These two ignore the bounds on the coefficients.
    cdef double newton_step(self, const double* r, double* step) except? -1 nogil
    cdef double take_step(self, const double* step, double decrement) except -1 nogil
    cdef double step_within_bounds(self, const double* hessian, const double* r, double* step) except? -1 nogil
    cdef void clip(self) noexcept nogil
    cdef bint rests_on_few_rows(self) noexcept nogil
