"""The matrix as a solver's kernel sees it: streamed from the design, or a working set in memory."""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memmove, memset

from l0reg.kernels.blas cimport dot, inner_products, product
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.rows cimport add_columns, multiply, weighted_gram, weighted_square

from functools import lru_cache

import numpy as np

from l0reg.solvers.state.fit import Fit
from l0reg.utils.arrays import ranges

# The most values in the cached Gram rows, and in the weighted copy of columns behind one matrix product.
cdef size_t MAX_GRAM_ENTRIES = 1 << 22
cdef size_t MAX_COPY_ENTRIES = 1 << 19
# One Gram row computed alone costs as much as this many in a batch. Once single rows have cost twice as
# much as the whole symmetric matrix would, the whole is computed.
cdef int ROWS_PER_SWEEP = 5
# Two terms are twins if their squared correlation is this close to 1, and of one scale if their mean
# squares differ by less than this share.
cdef double TWIN_TOLERANCE = 1e-13
cdef double SCALE_TOLERANCE = 1e-9
# The hash table of `Twins` has this many buckets to a unit. A key within this share of a bucket's edge is
# also looked up in the next bucket, since rounding may have put its twin there.
cdef double BUCKETS_PER_UNIT = 1e7
cdef double BUCKET_EDGE = 0.1


cdef class Operator:
    cdef int times(self, const double* coef, int m, double* out) except -1 nogil:
        with gil:
            raise NotImplementedError

    cdef int crossprod(self, const double* vectors, int m, double* out) except -1 nogil:
        with gil:
            raise NotImplementedError

    @property
    def terms(self):
        """The problem's number for each term here."""
        return np.asarray(self.ids)[: self.n_terms]

    @property
    def starts(self):
        return np.asarray(self.start)[: self.n_terms + 1]

    def columns_of(self, places):
        """The free columns, then those of the terms at `places`."""
        if self.all_single:
            return np.concatenate([np.arange(self.n_free), places + self.n_free])
        starts = self.starts
        widths = starts[places + 1] - starts[places]
        return np.concatenate([np.arange(self.n_free), ranges(starts[places], widths)])

    def support(self, const double[:, ::1] coef):
        """The places of the terms with a coefficient that is not zero."""
        places = np.empty(self.n_terms, np.intp)
        cdef Py_ssize_t[::1] found = places
        cdef int t, c, j, count = 0
        cdef bint used
        for t in range(self.n_terms):
            used = False
            for c in range(coef.shape[0]):
                for j in range(self.start[t], self.start[t + 1]):
                    used |= coef[c, j] != 0
            found[count] = t
            count += used
        return places[:count]

    def fit_of(self, coef, double loss, double objective, double ridge):
        """The `Fit` with these m x n_columns coefficients."""
        places = self.support(coef)
        return Fit(self.terms[places], coef.take(self.columns_of(places), axis=1), loss, objective, ridge)

    def forward(self, const double[:, ::1] coef):
        """``coef @ Z.T``"""
        out = np.empty((coef.shape[0], self.n))
        cdef double[:, ::1] view = out
        if coef.shape[1] != self.n_columns:
            raise ValueError("The coefficients do not match the columns.")
        if not self.n_columns:
            return np.zeros_like(out)
        with nogil:
            self.times(&coef[0, 0], coef.shape[0], &view[0, 0])
        return out

    def backward(self, const double[:, ::1] vectors):
        """``vectors @ Z``"""
        out = np.empty((vectors.shape[0], self.n_columns))
        cdef double[:, ::1] view = out
        if self.n_columns:
            with nogil:
                self.crossprod(&vectors[0, 0], vectors.shape[0], &view[0, 0])
        return out


def largest_eigenvalue(Operator columns, share, int steps):
    """Of Z' diag(share) Z, by `steps` steps of Lanczos's method, of two products each. It errs on the low side."""
    root = np.sqrt(share)
    vector = random_vector(columns.n) * root
    basis, images = [], []
    for _ in range(min(steps, columns.n)):
        unit = vector / np.linalg.norm(vector)
        image = root * columns.forward(columns.backward((root * unit)[None]))[0]
        basis.append(unit)
        images.append(image)
        known = np.array(basis)
        vector = image - (known @ image) @ known
        vector -= (known @ vector) @ known
        if np.linalg.norm(vector) <= 1e-8 * np.linalg.norm(image):
            break
    return float(np.linalg.eigvalsh(np.array(basis) @ np.array(images).T).max())


@lru_cache(maxsize=1)
def random_vector(length):
    return np.random.default_rng(0).standard_normal(length)


cdef class Streamed(Operator):
    """Any number of terms, none held in memory. Each product takes one pass over the design."""

    cdef object scaling, free, positions

    def __init__(self, scaling, free, terms):
        self.scaling, self.free, self.positions = scaling, free, scaling.positions(terms)
        self.n_free, self.n = free.shape
        self.n_terms, self.n_columns = len(terms), self.n_free + len(self.positions)
        self.all_single = len(self.positions) == len(terms)
        self.ids = np.array(terms, np.intp)
        self.start = np.cumsum(np.concatenate([[self.n_free], scaling.widths[terms]]), dtype=np.intc)
        self.penalty_factor = np.ones(self.n_terms)

    cdef int times(self, const double* coef, int m, double* out) except -1 nogil:
        with gil:
            given = np.asarray(<double[:m, :self.n_columns]><double*>coef)
            result = given[:, : self.n_free] @ self.free
            if given[:, self.n_free :].any():
                spread = np.zeros((m, len(self.scaling.terms.columns)))
                spread[:, self.positions] = given[:, self.n_free :]
                result += self.scaling.times(spread)
            np.asarray(<double[:m, :self.n]>out)[:] = result
        return check_interrupt(&self.due)

    cdef int crossprod(self, const double* vectors, int m, double* out) except -1 nogil:
        with gil:
            given = np.asarray(<double[:m, :self.n]><double*>vectors)
            result = np.asarray(<double[:m, :self.n_columns]>out)
            result[:, : self.n_free] = given @ self.free.T
            result[:, self.n_free :] = self.scaling.crossprod(given).take(self.positions, axis=1)
        return check_interrupt(&self.due)


@cython.final
cdef class GramRows:
    def __init__(self):
        self.values, self.row_store, self.column_store, self.weighted = Buffer(), Buffer(), Buffer(), Buffer()

    cdef void forget(self) noexcept nogil:
        cdef int i
        for i in range(self.n_rows):
            self.row_of[(<int*>self.column_store.data)[i]] = -1
        self.n_rows = self.n_sweeps = 0

    cdef int need(
        self, const double* z, int n, int width, const double* weights, const int* columns, int count
    ) except -1 nogil:
        cdef int known = self.width, missing = 0, first_new, column, i
        cdef double* rows
        if known != width:
            if known > width or self.n_rows > 3 * count:  # recomputing a few rows is cheaper than extending all
                self.forget()
            self.row_of, self.width, self.n_sweeps = self.row_store.ints(width), width, 0
            for i in range(known, width):
                self.row_of[i] = -1
        for i in range(count):
            missing += self.row_of[columns[i]] < 0
        if not missing and known == width:
            return 0
        self.n_sweeps += 1
        if self.n_sweeps * ROWS_PER_SWEEP + 2 * missing > width and <size_t>width * width <= MAX_GRAM_ENTRIES:
            return self.compute_all(z, n, weights)
        if <size_t>(self.n_rows + missing) * width > MAX_GRAM_ENTRIES:
            self.forget()
            missing = count
        rows = self.values.doubles(<size_t>(self.n_rows + missing) * width)
        cdef int* held = self.column_store.ints(self.n_rows + missing)
        if known < width:
            for i in range(self.n_rows - 1, 0, -1):
                memmove(rows + <size_t>i * width, rows + <size_t>i * known, known * sizeof(double))
            self.compute(z, n, weights, 0, known)
        first_new = self.n_rows
        for i in range(count):
            column = columns[i]
            if self.row_of[column] < 0:
                self.row_of[column], held[self.n_rows] = self.n_rows, column
                self.n_rows += 1
        return self.compute(z, n, weights, first_new, 0)

    cdef int compute(self, const double* z, int n, const double* weights, int first_row, int first) except -1 nogil:
        """Fills the rows from `first_row` on, from the column `first` on."""
        cdef int batch = max(1, min(self.n_rows - first_row, <int>(MAX_COPY_ENTRIES // n))), done = first_row, i
        cdef double* copy = self.weighted.doubles(<size_t>batch * n)
        cdef const int* held = <int*>self.column_store.data
        while done < self.n_rows:
            batch = min(batch, self.n_rows - done)
            for i in range(batch):
                multiply(n, z + <size_t>held[done + i] * n, weights, copy + <size_t>i * n)
            inner_products(
                batch, self.width - first, n, copy, z + <size_t>first * n,
                <double*>self.values.data + <size_t>done * self.width + first, self.width,
            )
            done += batch
            self.work += (1 + (batch - 1.0) / ROWS_PER_SWEEP) * n * (self.width - first)
            check_interrupt(&self.due)
        return 0

    cdef int compute_all(self, const double* z, int n, const double* weights) except -1 nogil:
        cdef int width = self.width, i, j
        cdef double* rows = self.values.doubles(<size_t>width * width)
        cdef int* held = self.column_store.ints(width)
        weighted_gram(n, z, NULL, width, weights, self.weighted, rows, &self.due)
        for i in range(width):
            self.row_of[i] = held[i] = i
            for j in range(i):
                rows[<size_t>i * width + j] = rows[<size_t>j * width + i]
        self.n_rows = width
        self.work += <double>n * width * width / (2 * ROWS_PER_SWEEP)
        return 0

    cdef const double* row(self, int column) noexcept nogil:
        return <double*>self.values.data + <size_t>self.row_of[column] * self.width


cdef class Twins:
    """Finds *twins*: terms that span the same columns, so that a ridge would select both.

    Twins give a fixed random vector projections of equal length. That length is the key of a hash table,
    and only terms in the same bucket are compared.
    """

    cdef object share
    cdef const double[::1] direction
    cdef dict buckets
    cdef public bint any_scale  # whether a rescaled copy is a twin too

    def __init__(self, share, bint any_scale):
        self.share, self.buckets, self.any_scale = share, {}, any_scale
        self.direction = np.sqrt(share) * random_vector(len(share))

    cdef bint is_new(self, WorkingSet working, term, int first, int width, double squared_length) except -1:
        """Whether no term of `working` is a twin of `term`, which is in the rows of z from `first`. Records it."""
        cdef double key = sqrt(squared_length) * BUCKETS_PER_UNIT if squared_length < 1e10 else 0
        cdef long long bucket = <long long>key
        cdef tuple candidates = self.buckets.get(bucket, ())
        cdef int place
        if key - bucket < BUCKET_EDGE or key - bucket > 1 - BUCKET_EDGE:
            candidates += self.buckets.get(bucket + (1 if key - bucket > 0.5 else -1), ())
        for other in candidates:
            if other in working.index():
                z, place = np.asarray(working.z), working.place_of[other]
                if self.same_span(z[first : first + width], z[working.start[place] : working.start[place + 1]]):
                    return False
        self.buckets[bucket] = candidates[:8] + (term,)
        return True

    cdef bint same_span(self, first, second) except -1:
        if first.shape != second.shape:
            return False
        weighted = first * self.share
        one, other = np.vdot(weighted, first), np.vdot(second * self.share, second)
        if not self.any_scale and abs(one - other) > SCALE_TOLERANCE * one:
            return False  # a penalty charges the larger copy less for the same effect
        return np.square(weighted @ second.T).sum() > one * other / len(first) * (1 - TWIN_TOLERANCE)


cdef class WorkingSet(Operator):
    """`capacity` is in columns. It may be generous, since the system commits memory only when it is written.

    `limits` and `charges` are the problem's `Limits` and `Screening.charges`, if it has them.
    """

    def __init__(self, const double[::1] share, free, int capacity, limits=None, charges=None):
        self.charges, self.charged = charges, charges is not None
        self.share, self.n, self.all_single = share, share.shape[0], True
        self.n_free = self.n_columns = len(free)
        capacity += self.n_free + 1
        self.z = np.empty((capacity, self.n))
        np.asarray(self.z)[: self.n_free] = free
        self.mean_square = np.ones(capacity)
        self.start = np.full(capacity, self.n_free, np.intc)
        self.ids = np.empty(capacity, np.intp)
        self.low, self.high = np.full(capacity, -np.inf), np.full(capacity, np.inf)
        self.penalty_factor, self.limits = np.ones(capacity), limits
        self.bounded = limits is not None and limits.bounded
        self.look_up_limits()
        self.place_of = {}
        self.gram = GramRows()

    @property
    def columns(self):
        return np.asarray(self.z)[: self.n_columns]

    @property
    def vacant(self):
        """The rows of `z` not yet used: write new columns here, then `append` their terms."""
        return np.asarray(self.z)[self.n_columns : self.z.shape[0] - 1]

    def append(
        self, const Py_ssize_t[::1] terms, const Py_ssize_t[::1] widths, Twins twins=None,
        const unsigned char[::1] wanted=None,
    ):
        """Take in the terms just written to `vacant`, except any that are `twins` or are not `wanted`."""
        cdef double[::1] squared_lengths = np.zeros(terms.shape[0])
        cdef int first = self.n_columns, source = first, t, j
        with nogil:
            for t in range(terms.shape[0]):
                for j in range(first, first + widths[t]):
                    self.mean_square[j] = weighted_square(self.n, &self.z[j, 0], &self.share[0])
                    if twins is not None:
                        squared_lengths[t] += dot(self.n, &self.z[j, 0], &twins.direction[0]) ** 2 / self.mean_square[j]
                first += widths[t]
        for t in range(terms.shape[0]):
            if wanted is None or wanted[t]:
                if twins is None or twins.is_new(self, terms[t], source, widths[t], squared_lengths[t]):
                    self.push_term(terms[t], source, widths[t])
            source += widths[t]
        self.look_up_limits()

    def retain(self, const Py_ssize_t[::1] places):
        """Keep only the terms at `places` (ascending). This renumbers them, so no kernel may be in use."""
        cdef Py_ssize_t t, place
        self.n_terms, self.n_columns, self.all_single = 0, self.n_free, True
        with nogil:
            for t in range(places.shape[0]):
                place = places[t]
                self.push_term(self.ids[place], self.start[place], self.start[place + 1] - self.start[place])
        self.gram.forget()
        self.products, self.place_of = None, {}
        self.look_up_limits()

    cdef void push_term(self, Py_ssize_t term, int source, int width) noexcept nogil:
        """Make `term`, which is in the rows of z from `source`, the last term of the set."""
        if source != self.n_columns:
            memmove(&self.z[self.n_columns, 0], &self.z[source, 0], <size_t>width * self.n * sizeof(double))
            memmove(&self.mean_square[self.n_columns], &self.mean_square[source], width * sizeof(double))
        self.ids[self.n_terms] = term
        self.n_terms += 1
        self.n_columns += width
        self.start[self.n_terms] = self.n_columns
        self.all_single &= width == 1

    cdef look_up_limits(self):
        if self.limits is not None:
            low, high = self.limits.of_columns(self.terms, np.diff(self.starts))
            np.asarray(self.low)[: self.n_columns], np.asarray(self.high)[: self.n_columns] = low, high
            np.asarray(self.penalty_factor)[: self.n_terms] = self.limits.penalty_factors[self.terms]

    cdef dict index(self):
        cdef int t
        for t in range(len(self.place_of), self.n_terms):
            self.place_of[self.ids[t]] = t
        return self.place_of

    def places(self, const Py_ssize_t[::1] terms):
        """Where the problem's `terms` stand here."""
        found = np.empty(terms.shape[0], np.intp)
        cdef Py_ssize_t[::1] view = found
        cdef Py_ssize_t i
        cdef dict place_of = self.index()
        for i in range(terms.shape[0]):
            view[i] = place_of[terms[i]]
        return found

    def spread(self, fit):
        """The m x n_columns coefficients of a `Fit` whose terms are here."""
        coef = np.zeros((len(fit.coef), self.n_columns))
        coef[:, self.columns_of(self.places(fit.terms))] = fit.coef
        return coef

    cdef int times(self, const double* coef, int m, double* out) except -1 nogil:
        cdef int c
        if m > 4:
            product(m, self.n, self.n_columns, 1, coef, self.n_columns, &self.z[0, 0], self.n, 0, out, self.n)
        else:
            memset(out, 0, <size_t>m * self.n * sizeof(double))
            for c in range(m):
                add_columns(
                    self.n, &self.z[0, 0], NULL, self.n_columns, coef + <size_t>c * self.n_columns, 1,
                    out + <size_t>c * self.n,
                )
        return check_interrupt(&self.due)

    cdef int crossprod(self, const double* vectors, int m, double* out) except -1 nogil:
        inner_products(m, self.n_columns, self.n, vectors, &self.z[0, 0], out, self.n_columns)
        return check_interrupt(&self.due)

    cdef int need_gram(self, const int* columns, int count) except -1 nogil:
        return self.gram.need(&self.z[0, 0], self.n, self.n_columns, &self.share[0], columns, count)

    cdef const double* gram_row(self, int column) noexcept nogil:
        return self.gram.row(column)
