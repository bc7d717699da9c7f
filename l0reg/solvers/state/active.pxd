cimport cython

from l0reg.families.loss cimport Loss
from l0reg.kernels.buffer cimport Buffer
from l0reg.solvers.state.operator cimport WorkingSet


# A model on some terms of a working set (the active set), and Newton's method to refit it.
@cython.final
cdef class Active:
    cdef WorkingSet working
    cdef Loss loss
    cdef double ridge
    # Copied from the `Workspace`, which describes them.
    cdef double column_rate, charge_rate, null_df, total, null_objective, negligible
    cdef bint log_scale

    cdef int n, m  # the numbers of rows and of linear predictors
    cdef readonly int size  # the number of terms
    cdef int k  # the number of columns, of which the free ones come first
    cdef int* terms  # places in the working set, as are `columns`
    cdef int* columns
    cdef double* coef  # k x m
    cdef double* eta  # the linear predictor, m x n
    cdef double* gradient  # of the loss in eta, m x n
    cdef double* curvature  # n values, and then the n weights of the last Hessian
    cdef double loss_value
    cdef readonly double objective
    cdef readonly bint converged, singular  # as in `Fit`
    cdef bint polished
    cdef int newton_steps

    cdef Buffer term_store, column_store, coef_store, row_store, hessian_store, step_store, block_store
    cdef double due

    # Changing the model. Call `evaluate` or a refit afterwards.

    # Takes the terms and coefficients of a `Fit`. Returns False if the working set lacks one of the terms.
    cdef bint read(self, fit) except -1
    # Copies the terms and coefficients.
    cdef int copy_from(self, Active other) except -1 nogil
    # Also copies eta, the derivatives and the objective, so that no `evaluate` is needed.
    cdef int copy_evaluated(self, Active other) except -1 nogil
    # Appends a term of the working set, with zero coefficients.
    cdef int add(self, int term) except -1 nogil
    # Removes the model's i-th term.
    cdef void remove(self, int i) noexcept nogil
    # Removes the terms that a bound holds at zero.
    cdef void drop_zero_terms(self) noexcept nogil
    cdef int reserve(self, int k) except -1 nogil

    # Where a term of the working set stands in the model, or -1.
    cdef int place_of(self, int term) noexcept nogil
    cdef int first_column(self, int i) noexcept nogil
    cdef int width(self, int i) noexcept nogil
    # Whether the coefficient of the model's j-th column is at one of its bounds.
    cdef bint at_bound(self, int j) noexcept nogil

    # Scores, by which subsets of one size are compared. See `Workspace.charge_for_width` for the equations.

    # The score of this model's terms if they had k columns and this objective; and the inverse function.
    cdef double score_of(self, double objective, int k) noexcept nogil
    cdef double objective_for(self, double score, int k) noexcept nogil
    # The same without the terms' own charges, for `size` terms that have `extra` columns beyond one each.
    cpdef double score_at(self, double objective, int size, int extra) noexcept nogil
    cpdef double objective_at(self, double score, int size, int extra) noexcept nogil
    # What a term's `Screening` charge adds to the score or to its logarithm; and the sum over the model.
    cdef double charge_of(self, int term) noexcept nogil
    cdef double total_charge(self) noexcept nogil
    # What one more column adds to this model's score, or to its logarithm.
    cdef double marginal_rate(self) noexcept nogil

    # Newton's method.

    # Sets eta from the coefficients, and then calls `evaluate_loss` to set the derivatives and the objective.
    cdef void evaluate(self) noexcept nogil
    cdef void evaluate_loss(self) noexcept nogil
    # Minimises the objective on these columns, within their bounds. Gives up early if it cannot get below `target`.
    cdef int refit(self, double target, bint polish) except -1 nogil
    # The same to the search's precision, reusing a Hessian while it gives good steps. Unless `weights` is
    # NULL, `hessian_space` holds the Hessian under those weights of the rows, which is tried first.
    cdef int quick_refit(self, double target, const double* weights) except -1 nogil
    cdef int newton(self, double target, bint polish, bint reuse, const double* weights) except -1 nogil
    cdef double* hessian_space(self) except NULL nogil
    cdef int form_hessian(self, double* out) except -1 nogil
    cdef int hessian_under(self, const double* weights, double* out) except -1 nogil
    # Copies the rows' curvature to `out`; if `damped`, with the loss's `damping`.
    cdef double* copy_curvature(self, double* out, bint damped) noexcept nogil
    # Whether the rows' curvature is so close to `weights` that a Hessian under those is still a good guide.
    cdef bint has_curvature_near(self, const double* weights) noexcept nogil
    cdef bint renew_last_column(self, double* hessian) except -1 nogil
    cdef bint has_dominant_row(self) noexcept nogil
    # `newton_step` and `take_step` ignore the bounds on the coefficients.
    cdef double newton_step(self, const double* r, double* step) except? -1 nogil
    cdef double take_step(self, const double* step, double decrement) except -1 nogil
    cdef double step_within_bounds(self, const double* hessian, const double* r, double* step) except? -1 nogil
    cdef void clip(self) noexcept nogil
