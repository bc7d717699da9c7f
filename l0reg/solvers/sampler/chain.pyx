"""A Markov chain over subsets, for any loss and for terms of any width.

It runs on a least-squares problem, whose tableau gives every conditional exactly and follows a move by a pivot. A
sweep makes some steps that can change the size, and then draws each term of the model again given the others, so that
near twins swap in one step.

For another loss that problem is a quadratic approximation. A stride of reversible steps on it is then one
Metropolis-Hastings proposal, accepted by the change in Laplace's evidence over the approximate one (Liu, "Monte Carlo
Strategies in Scientific Computing", on surrogate transitions). So the target is Laplace's, however poor the
approximation. Where it is poor, some steps propose from an expansion at the model itself.
"""

cimport cython
from libc.math cimport INFINITY, exp, log, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from l0reg.kernels cimport random
from l0reg.kernels.blas cimport dot
from l0reg.kernels.buffer cimport Buffer
from l0reg.kernels.cholesky cimport factor, forward, log_determinant
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.rows cimport add_scaled
from l0reg.solvers.sampler.conditional cimport Conditional, log_likelihood
from l0reg.solvers.sampler.laplace cimport Laplace
from l0reg.solvers.state.active cimport Active
from l0reg.solvers.state.operator cimport WorkingSet
from l0reg.solvers.subset.tableau cimport Tableau

import numpy as np
from scipy.linalg import solve_triangular

cdef int PIVOTS_PER_BUILD = 2000
# Pivoting on this many columns, and a quarter of the model's, costs as much as a new tableau.
cdef int PIVOTS_AS_BUILD = 24
# A new ridge outdates the tableau, so it is tried only once in so many steps, or fewer among few terms.
cdef int STEPS_PER_RIDGE = 100
cdef int RIDGE_TRIES = 4
# One term can be tried alone, in or out, so many times for the cost of weighing them all.
cdef int FLIPS_PER_STEP = 16
cdef int LOCAL_TRIES = 4
# In case the expansion is too sure, this share of a local proposal is its square root, and as much is even.
cdef double FLATTENED = 0.15


@cython.final
cdef class Chain:
    """`squares` is the workspace of the least-squares problem. `exact` is that of the loss which it approximates, on
    the same terms, or None. `weights` are those of their log likelihoods, and `flat` is as in `Laplace`.
    `prior_weights` are those of the working set's terms, or None.
    """

    cdef Active model
    cdef WorkingSet working
    cdef Tableau tableau
    cdef Conditional conditional
    cdef int weighed  # the `leaving` that `conditional` holds, or -2
    cdef const double[::1] log_size_prior, ridges, log_ridge_prior
    cdef int rung  # the present ridge's place in `ridges`
    cdef double[::1] tally  # for each term's first column, the sum of its conditional probabilities

    # The last state that was accepted, with its mode and its log evidence; and what that exceeds the approximation by.
    cdef Active held
    cdef int held_rung
    cdef double held_evidence, excess
    cdef bint moved, correcting
    cdef Laplace laplace
    cdef Conditional local
    #: Over the last run: the strides that ended elsewhere, and the sum of their chances of being rejected.
    cdef readonly double proposed, rejected

    cdef Buffer slot_store, hessian_store
    cdef uint64_t state
    cdef double due

    def __init__(self, squares, exact, prior, prior_weights, weights, flat, uint64_t seed):
        self.working, self.model, self.held = squares.working, Active(squares, 1), Active(exact or squares, 1)
        self.tableau = Tableau(self.model)
        self.conditional = Conditional(self.tableau, weights[0], prior_weights)
        self.log_size_prior, self.ridges, self.log_ridge_prior = prior.log_subset, prior.ridges, prior.log_ridge
        self.rung, self.state, self.slot_store, self.hessian_store = -1, seed, Buffer(), Buffer()
        if exact is not None:
            self.laplace = Laplace(exact, weights[1], flat)
            self.local = Conditional(Tableau(Active(exact, 1)), weights[1], prior_weights)

    def move_to(self, terms, int rung):
        """Become the model of the terms at these places, under this ridge."""
        self.held.size, self.held.k, self.held_rung = 0, self.working.n_free, rung
        for term in terms:
            self.held.add(term)
        self.correcting = self.laplace is not None
        with nogil:
            self.go_back()
            self.hold(self.exact_evidence())

    def fitted(self):
        """The present model under the exact loss. It is valid until the chain moves."""
        self.held.evaluate()
        return self.held

    def run(self, int sweeps, int resizes, int stride, double local_steps, int wait, int narrow):
        """Returns each sweep's sorted terms, rung and log posterior; and sums over the sweeps, of each term's
        probability and of each column's coefficients (columns x m).

        With a `stride` of 0 the approximation goes uncorrected. `local_steps` is their mean number in a sweep.
        Terms of more columns than `narrow`, and the ridge, have a turn only once in `wait` sweeps.
        """
        cdef int m = self.model.m, sweep, j, c, _step
        cdef int sweeps_per_ridge = max(1 + min(STEPS_PER_RIDGE, 4 * self.working.n_terms) // (2 * resizes), wait)
        tally, coef = np.zeros(self.working.n_columns), np.zeros((self.working.n_columns, m))
        subsets, heights = np.empty((sweeps, len(self.log_size_prior)), np.intc), np.empty(sweeps)
        rungs, sizes = np.empty((2, sweeps), np.intp)
        cdef double[:, ::1] coef_sum = coef
        cdef int[:, ::1] subset_of = subsets
        cdef Py_ssize_t[::1] rung_of = rungs, size_of = sizes
        cdef double[::1] height_of = heights
        self.tally, self.proposed, self.rejected = tally, 0, 0
        self.correcting = stride > 0 and self.laplace is not None
        stride = stride or resizes
        with nogil:
            self.hold(self.exact_evidence())
            for sweep in range(sweeps):
                self.conditional.widest = narrow if sweep % wait else self.working.n_columns
                self.weighed = self.weighed if wait == 1 else -2
                if sweep % sweeps_per_ridge == 0:
                    self.update_ridge()
                self.resize(resizes, stride)
                for _step in range(<int>(local_steps + self.uniform()) if self.correcting else 0):
                    self.step_locally()
                self.renew_each(stride)
                memcpy(&subset_of[sweep, 0], self.held.terms, self.held.size * sizeof(int))
                rung_of[sweep], size_of[sweep] = self.rung, self.held.size
                height_of[sweep] = self.held_evidence + self.log_size_prior[self.held.size]
                height_of[sweep] += self.log_ridge_prior[self.rung]
                for j in range(self.held.size):
                    height_of[sweep] += self.conditional.log_prior(self.held.terms[j])
                for j in range(self.held.k):
                    for c in range(m):
                        coef_sum[self.held.columns[j], c] += self.held.coef[j * m + c]
        rows = subsets[:, : sizes.max(initial=0)].tolist()
        drawn = [tuple(sorted(row[:size])) for row, size in zip(rows, sizes.tolist())]
        return drawn, rungs, heights, tally[self.working.starts[: self.working.n_terms]], coef

    def scatter(self, rng, int count):
        """After `move_to`: the model's columns and coefficients (m x k), and draws of their error and of any free
        dispersion (else 1).
        """
        cdef int k = self.held.k, m = self.held.m
        cdef int order = k if self.held.loss.diagonal else k * m
        cdef double weight = self.conditional.weight, objective = self.model.objective
        cdef double* root
        if self.laplace is None:
            root = self.factored(self.model.ridge)
        else:
            self.laplace.model.copy_from(self.held)
            self.laplace.model.ridge = self.held.ridge
            self.laplace.model.evaluate()
            weight, objective, root = self.laplace.weight, self.laplace.model.objective, self.laplace.factored()
        variances, dispersions = np.full(count, 1 / weight), np.ones(count)
        if self.held.log_scale:
            variances = objective / rng.gamma(weight, size=count)
            dispersions = variances * self.held.total
        if not k:
            return np.arange(0), np.zeros((m, 0)), np.zeros((count, m, 0)), dispersions
        normal = rng.standard_normal((order, count * k * m // order))
        errors = solve_triangular(np.asarray(<double[:order, :order]>root), normal, check_finite=False)
        errors = np.sqrt(variances)[:, None, None] * errors.T.reshape(count, m, k)
        return np.array(<int[:k]>self.held.columns), np.array(<double[:k, :m]>self.held.coef).T, errors, dispersions

    cdef inline double uniform(self) noexcept nogil:
        return random.uniform(&self.state)

    cdef inline int width_of(self, int term) noexcept nogil:
        return self.working.start[term + 1] - self.working.start[term] if term >= 0 else 0

    cdef int resize(self, int steps, int stride) except -1 nogil:
        """Among few terms, trying each alone changes the size more often than weighing them all, and costs less."""
        cdef bint few = self.working.n_terms <= FLIPS_PER_STEP * steps // 2
        cdef int flips = 1 + 2 * self.working.n_terms // steps, step, leaving, _flip
        cdef double log_odds
        for step in range(1, steps + 1):
            for _flip in range(flips if few else 0):
                self.flip(<int>(self.uniform() * self.working.n_terms))
            if not few and (log_odds := self.choose_leaving(&leaving)) > -INFINITY:
                self.replace(leaving, log_odds)
            if step % stride == 0 or step == steps:
                self.settle(False)
            check_interrupt(&self.due)
        return 0

    cdef int flip(self, int term) except -1 nogil:
        """A Gibbs step on whether one term is in the model."""
        cdef int place = self.model.place_of(term), others = self.model.size - (place >= 0)
        cdef double log_odds = self.log_size_prior[others + 1] - self.log_size_prior[others]
        if log_odds == -INFINITY or self.width_of(term) > self.conditional.widest:
            return 0
        log_odds += self.conditional.log_factor(place, term)
        if (self.uniform() * (1 + exp(-log_odds)) < 1) != (place >= 0):
            self.exchange(place, -1 if place >= 0 else term)
        return 0

    cdef double choose_leaving(self, int* leaving) noexcept nogil:
        """A random term half the time, and else -1. Returns the log odds of then adding one given term, not none:
        the prior's, and those of coming to this smaller model from a larger one or from itself.
        """
        cdef int size = self.model.size
        leaving[0] = -1
        if size and self.uniform() < 0.5:
            leaving[0], size = <int>(self.uniform() * size), size - 1
        return self.log_size_prior[size + 1] - self.log_size_prior[size] - log(size + 1 if size else 2)

    cdef int renew_each(self, int stride) except -1 nogil:
        cdef int size = self.model.size, left, pick, term
        cdef int* waiting = self.slot_store.ints(size + 1)
        memcpy(waiting, self.model.terms, size * sizeof(int))
        for left in range(size - 1, -1, -1):
            pick = <int>(self.uniform() * (left + 1))
            term, waiting[pick] = waiting[pick], waiting[left]
            self.replace(self.model.place_of(term), INFINITY)
            if left % stride == 0:
                self.settle(True)
            check_interrupt(&self.due)
        return 0

    cdef int replace(self, int leaving, double log_odds) except -1 nogil:
        """Take out the model's term number `leaving` (-1: none), and draw what to put in: a term, or nothing if the
        odds against that are finite. If they are not, the conditional probabilities go to `tally`.
        """
        cdef int old = self.model.terms[leaving] if leaving >= 0 else -1, entering = -1
        if self.width_of(old) > self.conditional.widest:
            self.tally[self.working.start[old]] += log_odds == INFINITY
            return 0
        if self.weighed != leaving:
            self.conditional.weigh(leaving)
            self.weighed = leaving
        if log_odds == INFINITY:
            add_scaled(
                self.tableau.width, &self.tally[0], 1 / self.conditional.total, &self.conditional.chances[0],
                &self.tally[0],
            )
        if log_odds == INFINITY or self.uniform() * (1 + exp(-log_odds - self.conditional.log_total)) < 1:
            entering = self.conditional.draw(self.uniform(), old)
        return self.exchange(leaving, entering) if entering != old else 0

    cdef int exchange(self, int leaving, int entering) except -1 nogil:
        cdef double highest = self.model.objective
        cdef int pivots = self.width_of(entering) + (self.model.width(leaving) if leaving >= 0 else 0)
        self.weighed, self.moved = -2, True
        if pivots > PIVOTS_AS_BUILD + self.model.k // 4 or self.tableau.wear > PIVOTS_PER_BUILD:
            if leaving >= 0:
                self.model.remove(leaving)
            if entering >= 0:
                self.model.add(entering)
            return self.rebuild()
        if leaving >= 0:
            self.tableau.pivot_out(leaving)
            highest = self.model.objective
        if entering >= 0:
            self.tableau.pivot_in(entering)
        return 0 if self.model.objective > 1e-6 * highest else self.rebuild()

    cdef int rebuild(self) except -1 nogil:
        """From the rows. A fall to a small share of the objective loses its digits, and so is done again."""
        cdef double before
        cdef int _attempt
        self.model.ridge, self.weighed = self.ridges[self.rung], -2
        for _attempt in range(4):
            self.model.evaluate()
            before = self.model.objective
            self.tableau.build(True)
            if self.model.objective > 1e-3 * before:
                break
        return 0

    cdef int near_rung(self) noexcept nogil:
        """One or two rungs up or down, at random; negative if that is off the ladder."""
        cdef int rung = <int>(4 * self.uniform()) - 2
        rung += self.rung + (rung >= 0)
        return rung if rung < self.ridges.shape[0] else -1

    cdef int update_ridge(self) except -1 nogil:
        cdef int rung, first = self.rung, _attempt
        cdef double height = self.evidence() + self.log_ridge_prior[first], other
        for _attempt in range(RIDGE_TRIES):
            if (rung := self.near_rung()) >= 0:
                other = self.evidence_under(self.ridges[rung]) + self.log_ridge_prior[rung]
                if log(self.uniform()) < other - height:
                    self.rung, height = rung, other
        if self.rung != first:
            self.moved = True
            self.rebuild()
        return self.settle(False)

    cdef double* factored(self, double ridge) except NULL nogil:
        """The Cholesky factor of the model's Hessian under another ridge, with room for k more values."""
        cdef size_t k = self.model.k
        cdef double* root = self.hessian_store.doubles(k * (k + 1) + 1)
        cdef double* hessian = self.model.hessian_space()
        ridge, self.model.ridge = self.model.ridge, ridge
        self.tableau.write_hessian(self.model, -1)
        self.model.ridge = ridge
        factor(k, hessian, root)
        return root

    cdef double evidence_under(self, double ridge) except? -1 nogil:
        """The change of ridge gives the present coefficients a gradient, and one Newton step is exact."""
        cdef int k = self.model.k, m = self.model.m, free = self.working.n_free, c, j
        cdef double* root = self.factored(ridge)
        cdef double* g = root + <size_t>k * k
        cdef double change = ridge - self.model.ridge, objective = self.model.objective
        for c in range(m):
            for j in range(k):
                g[j] = self.model.coef[j * m + c] * (j >= free)
            objective += change * dot(k, g, g) / 2
            forward(k, root, g)
            objective -= change * change * dot(k, g, g) / 2
        cdef double volume = (k - free) * log(ridge) - log_determinant(k, root)
        return log_likelihood(self.model, self.conditional.weight, objective) + m * volume / 2

    cdef double evidence(self) noexcept nogil:
        cdef double volume = (self.model.k - self.working.n_free) * log(self.model.ridge) - self.tableau.log_determinant
        return log_likelihood(self.model, self.conditional.weight, self.model.objective) + self.model.m * volume / 2

    cdef double exact_evidence(self) except? -1 nogil:
        if not self.correcting:
            return self.evidence()
        self.laplace.model.copy_from(self.model)
        self.laplace.model.ridge = self.model.ridge
        return self.laplace.evidence(self.rung, self.tableau)

    cdef int hold(self, double evidence) except -1 nogil:
        if self.correcting:
            self.held.copy_from(self.laplace.model)
        else:
            self.held.copy_from(self.model)
        self.held.ridge, self.held_rung, self.moved = self.model.ridge, self.rung, False
        self.held_evidence, self.excess = evidence, evidence - self.evidence()
        return 0

    cdef int settle(self, bint tallied) except -1 nogil:
        """Accept or reject the steps since `held`.

        The tally counted on their being accepted. Moving the chance of rejection from the new terms to the old keeps
        it unbiased, and adds no noise where the approximation is good.
        """
        if not self.moved:
            return 0
        cdef double evidence = self.exact_evidence()
        cdef double change = evidence - self.evidence() - self.excess
        cdef double rejection = 1 - exp(change) if change < 0 else 0 if self.excess == -INFINITY or change >= 0 else 1
        cdef int i
        self.proposed, self.rejected = self.proposed + 1, self.rejected + rejection
        for i in range(self.model.size if tallied else 0):
            self.tally[self.working.start[self.held.terms[i]]] += rejection
            self.tally[self.working.start[self.model.terms[i]]] -= rejection
        return self.go_back() if self.uniform() < rejection else self.hold(evidence)

    cdef int go_back(self) except -1 nogil:
        """Make `held` the present model."""
        cdef int i
        if self.rung != self.held_rung:
            self.model.copy_from(self.held)
            self.rung = self.held_rung
            self.rebuild()
        for i in range(self.model.size - 1, -1, -1):
            if self.held.place_of(self.model.terms[i]) < 0:
                self.exchange(i, -1)
        for i in range(self.held.size):
            if self.model.place_of(self.held.terms[i]) < 0:
                self.exchange(-1, self.held.terms[i])
        self.moved = False
        return 0

    cdef int step_locally(self) except -1 nogil:
        """A step that can change the size, proposed by the exact loss's expansion at the terms that stay."""
        cdef int leaving, term, other, j, _attempt
        cdef double log_odds = self.choose_leaving(&leaving), roots = 0, evidence, height, proposed
        if log_odds == -INFINITY:
            return 0
        term = self.model.terms[leaving] if leaving >= 0 else -1
        self.laplace.model.copy_from(self.held)
        self.laplace.model.ridge = self.local.model.ridge = self.model.ridge
        if term >= 0:
            self.laplace.model.remove(self.held.place_of(term))
        self.laplace.evidence(self.rung, None)
        self.local.model.copy_from(self.laplace.model)
        self.local.model.evaluate()
        self.local.tableau.build(True)
        self.local.weigh(-1)
        cdef double* chances = &self.local.chances[0]
        for j in range(self.tableau.width):
            roots += sqrt(chances[j])
        if not 0 < roots < INFINITY:
            return 0
        for other in range(self.working.n_terms):
            j = self.working.start[other]
            chances[j] = (1 - 2 * FLATTENED) * chances[j] / self.local.total + FLATTENED * sqrt(chances[j]) / roots
            chances[j] += FLATTENED / (self.working.n_terms - self.local.model.size)
        for j in range(self.local.model.size):
            chances[self.working.start[self.local.model.terms[j]]] = 0
        self.local.total = 1
        height = self.held_evidence + self.local.log_prior(term)
        height += log_odds - log(chances[self.working.start[term]]) if term >= 0 else 0
        for _attempt in range(LOCAL_TRIES):
            other = -1 if self.uniform() < 0.5 else self.local.draw(self.uniform(), -1)
            self.laplace.model.copy_from(self.local.model)
            if other >= 0:
                self.laplace.model.add(other)
            evidence = self.laplace.evidence(self.rung, None)
            proposed = evidence + self.local.log_prior(other)
            proposed += log_odds - log(chances[self.working.start[other]]) if other >= 0 else 0
            if log(self.uniform()) < proposed - height:
                self.held.copy_from(self.laplace.model)
                self.held_evidence, height = evidence, proposed
        if (other := self.near_rung()) >= 0:  # the approximation can hold the ridge back too
            self.laplace.model.copy_from(self.held)
            self.laplace.model.ridge = self.ridges[other]
            evidence = self.laplace.evidence(other, None)
            proposed = evidence + self.log_ridge_prior[other]
            if log(self.uniform()) < proposed - self.held_evidence - self.log_ridge_prior[self.rung]:
                self.held.copy_from(self.laplace.model)
                self.held.ridge, self.held_rung, self.held_evidence = self.ridges[other], other, evidence
        self.go_back()
        self.excess = self.held_evidence - self.evidence()
        return 0
