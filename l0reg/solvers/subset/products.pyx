"""The products of columns from which a tableau is built. They outlast it, since they take a pass over the rows."""

cimport cython

from l0reg.kernels.rows cimport relative_distance, weighted_gram, weighted_squares

# The share of the rows' curvature that may have moved before the products are too stale to rank moves by.
cdef double DRIFT = 0.25


@cython.final
cdef class Products:
    def __init__(self, Active model):
        self.weight_store, self.square_store, self.block_store = Buffer(), Buffer(), Buffer()
        self.gram = model.working.gram if model.loss.quadratic else GramRows()

    cdef int update(self, Active model, bint exactly) except -1 nogil:
        cdef int n = model.n, width = model.working.n_columns, t, first, span
        if model.loss.quadratic:
            self.squares = &model.working.mean_square[0]
        else:
            if exactly or not (self.weights and relative_distance(n, model.curvature, self.weights) <= DRIFT):
                self.weights = model.copy_curvature(self.weight_store.doubles(n), True)
                self.n_terms = self.block_values = 0
                self.gram.forget()
            first = model.working.start[self.n_terms] if self.n_terms else 0
            self.squares = self.square_store.doubles(width)
            weighted_squares(n, width - first, &model.working.z[first, 0], self.weights, self.squares + first)
            self.gram.work += <double>n * (width - first)
        for t in range(self.n_terms, 0 if model.working.all_single else model.working.n_terms):
            first, span = model.working.start[t], model.working.start[t + 1] - model.working.start[t]
            if span > 1 and self.weights:
                weighted_gram(
                    n, &model.working.z[first, 0], NULL, span, self.weights, model.block_store,
                    self.block_store.doubles(self.block_values + <size_t>span * span) + self.block_values, &model.due,
                )
                self.gram.work += <double>n * span * span / 4
            self.block_values += <size_t>span * span if span > 1 else 0
        self.n_terms = model.working.n_terms
        return 0

    cdef int need_rows(self, WorkingSet working, const int* columns, int count) except -1 nogil:
        if not self.weights:
            return working.need_gram(columns, count)
        return self.gram.need(&working.z[0, 0], working.n, working.n_columns, self.weights, columns, count)

    cdef const double* row(self, WorkingSet working, int column) noexcept nogil:
        return self.gram.row(column) if self.weights else working.gram_row(column)

    cdef void write_block(self, Active model, int term, size_t at, double* out, int stride) noexcept nogil:
        """With the ridge. For least squares a term's columns are orthonormal."""
        cdef int first = model.working.start[term], span = model.working.start[term + 1] - first, a, b
        cdef const double* block = <double*>self.block_store.data
        for a in range(span):
            out[<size_t>a * stride + a] = self.squares[first + a] + model.ridge
            for b in range(a + 1, span):
                out[<size_t>a * stride + b] = block[at + <size_t>a * span + b] if self.weights else 0
