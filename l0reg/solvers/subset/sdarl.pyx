"""SDARL (Li, Jiao, Lu and Kang, "A data-driven line search rule for support recovery in high-dimensional data
analysis").

With b the coefficients and d the negative gradient, each step refits on the largest entries of |b + tau d|, and a line
search chooses tau. Their F is the mean loss plus the ridge. A term of several columns ranks by its mean squared entry.
"""

cimport cython
from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.ranking cimport sort_largest_first
from l0reg.kernels.rows cimport add_scaled
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.state.operator cimport WorkingSet

cdef int MAX_TRIALS = 10_000


@cython.final
cdef class Sdarl:
    """Moves `model` from one active set to the next, among the terms of its working set."""

    cdef readonly Active model
    cdef WorkingSet working
    cdef bint line_search
    cdef double first_tau, shrink, sigma, due
    cdef Buffer value_store, label_store, row_store
    cdef double* gradient  # m x columns of the working set
    # The terms outside the model by descending d^2, and the places of those inside it by descending -b^2.
    cdef double* outer_scores
    cdef double* inner_scores
    cdef int* outer
    cdef int* inner
    cdef int n_outer

    def __init__(self, Active model, bint line_search, double shrink, double sigma, double first_tau):
        self.model, self.working = model, model.working
        self.line_search, self.shrink, self.sigma, self.first_tau = line_search, shrink, sigma, first_tau
        self.value_store, self.label_store, self.row_store = Buffer(), Buffer(), Buffer()

    def start(self, int size):
        """Refit on the `size` largest of |b + d|, for a model with no more terms than that."""
        cdef int leaving = 0, entering = size - self.model.size
        with nogil:
            self.rank(size)
            entering = min(entering, self.n_outer)
            while (
                leaving < self.model.size
                and entering < self.n_outer
                and self.outer_scores[entering] > -self.inner_scores[leaving]
            ):
                leaving += 1
                entering += 1
            self.exchange(leaving, entering)

    def run(self, int steps):
        """Take up to `steps` steps, and return how many changed the active set."""
        cdef int taken = 0, count
        with nogil:
            while taken < steps:
                self.rank(self.model.size)
                count = self.search_line()
                if count == 0:
                    break
                self.exchange(count, count)
                taken += 1
                check_interrupt(&self.due)
        return taken

    cdef int rank(self, int count) except -1 nogil:
        cdef int terms = self.working.n_terms, columns = self.working.n_columns, m = self.model.m
        cdef int size = self.model.size, t, c, j, first
        cdef double total
        self.gradient = self.value_store.doubles(<size_t>m * columns + terms + size)
        self.outer_scores = self.gradient + <size_t>m * columns
        self.inner_scores = self.outer_scores + terms
        self.outer = self.label_store.ints(terms + size)
        self.inner = self.outer + terms
        self.working.crossprod(self.model.gradient, m, self.gradient)
        for t in range(terms):
            total = 0
            for c in range(m):
                for j in range(self.working.start[t], self.working.start[t + 1]):
                    total += self.gradient[<size_t>c * columns + j] ** 2
            self.outer_scores[t] = total / (self.working.start[t + 1] - self.working.start[t])
            self.outer[t] = t
        first = self.working.n_free
        for t in range(size):
            self.outer_scores[self.model.terms[t]] = -1
            total = 0
            for j in range(first * m, (first + self.model.width(t)) * m):
                total += self.model.coef[j] ** 2
            self.inner_scores[t], self.inner[t] = -total / self.model.width(t), t
            first += self.model.width(t)
        self.n_outer = min(count, terms - size)
        sort_largest_first(self.outer_scores, self.outer, terms, self.n_outer)
        sort_largest_first(self.inner_scores, self.inner, size, size)
        return 0

    cdef int n_entering(self, double tau) noexcept nogil:
        """How many terms from outside the model are among the largest of |b + tau d|."""
        cdef int count = 0
        while count < self.n_outer and tau * tau * self.outer_scores[count] > -self.inner_scores[count]:
            count += 1
        return count

    cdef int search_line(self) except -1 nogil:
        """How many terms are exchanged at the first tau that passes the line search."""
        cdef int length = self.model.n * self.model.m, count = self.n_entering(self.first_tau), applied = 0, _trial
        if not self.line_search or count == 0:
            return count
        # The trial's eta is `rest` + tau `entry`; both change only when the count does.
        # `entering` is the sum of d^2 over the terms that enter, and `leaving` that of b^2 over those that leave.
        cdef double* rest = self.row_store.doubles(3 * <size_t>length)
        cdef double* entry = rest + length
        cdef double* eta = entry + length
        cdef double tau = self.first_tau, entering = 0, leaving = 0, value
        memcpy(rest, self.model.eta, length * sizeof(double))
        memset(entry, 0, length * sizeof(double))
        for _trial in range(MAX_TRIALS):
            while applied < count:
                self.apply_pair(applied, 1, rest, entry, &leaving, &entering)
                applied += 1
            while applied > count:
                applied -= 1
                self.apply_pair(applied, -1, rest, entry, &leaving, &entering)
            add_scaled(length, rest, tau, entry, eta)
            value = self.model.loss.value(eta) + self.model.ridge / 2 * (tau * tau * entering - leaving)
            if value - self.model.loss_value < -self.sigma * tau * entering - self.model.negligible:
                return count
            tau *= self.shrink
            count = self.n_entering(tau)
            if count == 0 or tau * entering <= self.model.negligible:
                break
            check_interrupt(&self.due)
        return 0

    cdef void apply_pair(
        self, int pair, double sign, double* rest, double* entry, double* leaving, double* entering
    ) noexcept nogil:
        """Puts one exchange into the trial, or with a `sign` of -1 takes it out."""
        cdef int n = self.model.n, m = self.model.m, term = self.outer[pair], c, j
        cdef int first = self.model.first_column(self.inner[pair])
        cdef double value
        for c in range(m):
            for j in range(first, first + self.model.width(self.inner[pair])):
                value = self.model.coef[j * m + c]
                leaving[0] += sign * value * value
                add_scaled(n, rest + c * n, -sign * value, &self.working.z[self.model.columns[j], 0], rest + c * n)
            for j in range(self.working.start[term], self.working.start[term + 1]):
                value = self.gradient[<size_t>c * self.working.n_columns + j]
                entering[0] += sign * value * value
                add_scaled(n, entry + c * n, -sign * value, &self.working.z[j, 0], entry + c * n)

    cdef int exchange(self, int leaving, int entering) except -1 nogil:
        cdef int i
        for i in range(leaving):
            self.inner_scores[i] = self.inner[i]
        sort_largest_first(self.inner_scores, self.inner, leaving, leaving)  # so that places stay valid
        for i in range(leaving):
            self.model.remove(self.inner[i])
        for i in range(entering):
            self.model.add(self.outer[i])
        return self.model.quick_refit(INFINITY, NULL)
