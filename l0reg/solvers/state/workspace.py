"""One problem as the solvers see it: its scaling, its loss, and the columns now in memory."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from l0reg.core.problem import Problem
from l0reg.design.factor import MANY_COLUMNS, check_dense_block
from l0reg.families.base import Family
from l0reg.families.loss import Loss
from l0reg.kernels.ranking import largest
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.fit import Fit, Units
from l0reg.solvers.state.operator import Operator, Streamed, Twins, WorkingSet
from l0reg.solvers.state.scaling import Bulk, Limits, Scaling
from l0reg.utils.arrays import Floats, Ints, distinct

# A working set may hold this share of the design's entries, within these bounds. All limits go
# by shape alone, so that every kind of design gives the same fit.
_BUDGET_SHARE, _MIN_ENTRIES, _MAX_ENTRIES = 1 / 8, 2**22, 2**25
# A very wide term is considered only if its score is this multiple of what noise would give it.
_NOISE_MARGIN = 1.5
# Differences below this share of `loss_scale` are rounding error. A sum of squares resolves twice as
# many digits, so that a modest term still counts beside one that is a billion times as strong.
_ROUNDING = 1e-17
_SQUARED_ROUNDING = 1e-26
# Kept terms that leave this share of the loss fit exactly.
_EXACT_FIT = 1e-14


def rounding(loss: Loss) -> float:
    return _SQUARED_ROUNDING if loss.quadratic else _ROUNDING


def charge_rate(family: Family, weights: Floats) -> float:
    """One unit of an information criterion, in the objective or, if the scale is free, in its logarithm."""
    unit = 1 if family.free_scale else family.n_predictors * family.deviance_unit / 2
    return unit / float(weights.sum())


class Workspace:
    """The solvers move within `working`; `admit` brings further terms into it from the design.

    Used by one thread at a time. `mean` and `variance` are the design's under the problem's weights.
    """

    def __init__(
        self, problem: Problem, mean: Floats, variance: Floats, standardize: bool, bulk: Bulk | None = None
    ) -> None:
        self.problem = problem
        family, weights = problem.family, problem.weights
        self.total = float(weights.sum())
        self.share = weights / self.total
        self.scaling = Scaling(problem, self.share, mean, variance, standardize, bulk)
        #: The terms that may be selected. A twin of an admitted term is removed when it is found.
        self.usable, self.widths = self.scaling.usable, self.scaling.widths
        offset = problem.offsets()
        #: The solvers' intercept is measured from here, so that zero is a good start.
        self.shift = family.start(problem.y, weights, offset) if problem.intercept else offset[:, 0] * 0
        self.loss = self.new_loss()
        n, p = problem.design.shape
        #: How many columns a working set should hold at most.
        self.budget = max(int(min(max(_BUDGET_SHARE * n * p, _MIN_ENTRIES), _MAX_ENTRIES) // n), 1)
        #: Terms too wide for that budget, such as a factor with thousands of levels. They stay out of
        #: memory for as long as they explain no more than noise would.
        self.oversized = self.widths > max(self.budget, MANY_COLUMNS)
        self.free = self.scaling.free_columns()
        family.centre_columns(problem.y, weights, self.free)
        limited = problem.bounds is not None or problem.penalty_factors is not None
        self.limits = Limits(problem, self.scaling) if limited else None
        self.working = self.empty_set(min(self.budget, len(problem.terms.columns)))
        self.admitted = np.zeros(len(self.usable), bool)
        #: Counts the times that the working set's terms have changed places.
        self.numbering = 0
        self.twins = Twins(self.share, standardize)
        self.log_scale, self.charge_rate = family.free_scale, charge_rate(family, weights)
        self.charge_for_width(math.log(max(family.sample_size(problem.y, weights), 1)))
        self.negligible = self.null_objective = 0.0
        null = Active(self, 0.0).fitted(True)
        #: The loss before any term explains anything, even a kept one. Rounding error is a share of this.
        self.loss_scale = null.objective
        if self.loss.quadratic or (problem.intercept and len(problem.terms.kept)):
            self.loss_scale = max(null.objective, self.loss.value_at(offset * 0))
        #: Differences in the objective below this are rounding error.
        self.negligible = rounding(self.loss) * self.loss_scale
        if not null.converged and null.objective < _EXACT_FIT * self.loss_scale:
            null = Active(self, 0.0).fitted(True)  # only now can Newton's method tell that it is done
        self.null, self.null_objective = null.snapshot(), null.objective
        self._null_derivatives = null.derivatives()
        self._null_scores: Floats | None = None

    def new_loss(self) -> Loss:
        """A loss has scratch space, so each thread needs its own."""
        return self.problem.family.loss(self.problem.y, self.problem.weights, self.offset())

    def offset(self) -> Floats:
        """m x n: what the loss adds to the solvers' linear predictor."""
        return self.shift[:, None] + self.problem.offsets()

    def empty_set(self, capacity: int) -> WorkingSet:
        """A working set of the free columns, with room for so many more."""
        screening = self.problem.screening
        return WorkingSet(
            self.share, self.free, capacity, self.limits, screening.charges if screening else None
        )

    def charge_for_width(self, per_column: float, null_df: float = 0) -> None:
        """Set the score by which subsets of one size compare: a criterion with this charge, BIC at first.

        For s terms with e columns beyond one each, and r = `null_df` - s,

            score = objective + column_rate e                              unless `log_scale`,
            log score = log objective + column_rate e                      without `null_df`,
            r log(score / null) = (r - e) log(objective / null) + per_column e     otherwise.
        """
        self.column_rate, self.null_df = per_column * self.charge_rate, null_df

    @property
    def null_curvature(self) -> float:
        """The null model's mean curvature: 1 for gaussian, and at most 1/4 for binomial."""
        return float(self._null_derivatives[1].sum()) or 1.0

    @property
    def lipschitz(self) -> float:
        """The bound on the loss's curvature; for a loss that has none, the curvature at the null model."""
        return self.loss.lipschitz if self.loss.lipschitz < math.inf else self.null_curvature

    @property
    def null_scores(self) -> Floats:
        # Not a cached_property: Python 3.11 locks that across instances, and folds wait on each other here.
        if self._null_scores is None:
            self._null_scores = self.term_scores([self._null_derivatives[0]])[0]
        return self._null_scores

    @property
    def n_usable(self) -> int:
        return int(np.count_nonzero(self.usable))

    @property
    def n_selectable(self) -> int:
        """The usable terms, and any that a subclass fits by other means."""
        return self.n_usable

    @property
    def n_free(self) -> int:
        """The coefficients of one linear predictor that are in every model."""
        return len(self.free)

    @property
    def complete(self) -> bool:
        """Whether every usable term is in the working set."""
        return self.working.n_terms >= self.n_usable

    def admit_all(self, most_entries: float = math.inf) -> bool:
        """Put every term in the working set, if that is within the budget and `most_entries`."""
        n_columns = len(self.problem.terms.columns)
        if n_columns <= self.budget and n_columns * len(self.share) <= most_entries and not self.complete:
            self.admit(np.arange(len(self.usable)))
        return self.complete

    def admit(self, terms: Ints, protected: Iterable[Fit] = ()) -> int:
        """Add `terms`, except constants and twins, and return how many were new.

        If they do not fit, terms that no `protected` fit uses make room. Either way, an `Active`
        made earlier must not be used again.
        """
        new = terms[self.usable[terms] > self.admitted[terms]]
        if not len(new):
            return 0
        new = distinct(new)
        widths = self.widths[new]
        if not self.problem.terms.all_single:
            check_dense_block(len(self.share), int(widths.max()))
        needed = len(new) if self.problem.terms.all_single else int(widths.sum())
        if needed > len(self.working.vacant):
            self.retain(np.concatenate([terms, *(fit.terms for fit in protected)]))
        if needed > len(self.working.vacant):
            old = self.working
            self.working = self.empty_set(old.n_columns + needed * 3 // 2)
            self.working.vacant[: old.n_columns - old.n_free] = old.columns[old.n_free :]
            self.working.append(old.terms, self.widths[old.terms])
        block = self.working.vacant[:needed]
        self.scaling.columns(new, block)
        self.problem.family.centre_columns(self.problem.y, self.problem.weights, block)
        # Copies of a column are not interchangeable if they may differ in bounds, penalty or parents.
        twins = self.twins if self.limits is None and self.problem.parents is None else None
        varies = None
        if self.problem.family.stratum_labels:  # a term that is constant in every stratum can explain nothing
            nonzero = block[:, self.share > 0].any(axis=1)
            varies = np.logical_or.reduceat(nonzero, widths.cumsum() - widths).view(np.uint8)
        n_before = self.working.n_terms
        self.working.append(new, widths, twins, varies)
        added = self.working.terms[n_before:]
        self.admitted[added] = True
        self.usable[new] = self.admitted[new]
        return len(added)

    def retain(self, terms: Ints) -> None:
        """Drop every other term from the working set."""
        self.admitted[self.working.terms] = False
        places = np.flatnonzero(np.isin(self.working.terms, terms))
        self.working.retain(places)
        self.numbering += 1
        self.admitted[self.working.terms] = True

    def active(self, fit: Fit, ridge: float | None = None) -> Active:
        """`fit` as a kernel's model; its terms are admitted again if they had to make room."""
        self.admit(fit.terms)
        model = Active(self, fit.ridge if ridge is None else ridge)
        present = fit.terms[self.admitted[fit.terms]]
        return model.load(fit) if len(present) == len(fit.terms) else model.with_terms(present).fitted()

    def spread(self, fit: Fit) -> Floats:
        """The coefficients of `fit` on all the working set's columns, less any term replaced by its twin."""
        whole = self.admitted[fit.terms].all()
        return self.working.spread(fit if whole else self.active(fit).snapshot())

    def with_every_term(self, ridge: float) -> Active:
        """The model of the whole working set, not yet fitted."""
        return Active(self, ridge).with_terms(self.working.terms)

    def operator(self, terms: Ints) -> Operator:
        """`terms` apart from the working set: in memory if the budget allows, otherwise streamed."""
        if self.widths[terms].sum() > self.budget:
            return Streamed(self.scaling, self.free, terms)
        return self.in_memory(terms)

    def in_memory(self, terms: Ints) -> WorkingSet:
        """A new working set of these terms alone."""
        widths = self.widths[terms]
        columns = self.empty_set(int(widths.sum()))
        if self.admitted[terms].all():
            rows = self.working.columns_of(self.working.places(terms))[len(self.free) :]
            self.working.columns.take(rows, axis=0, out=columns.vacant, mode="clip")
        else:
            self.scaling.columns(terms, columns.vacant)
        columns.append(terms, widths)
        return columns

    def term_scores(self, gradients: Sequence[Floats], products: Floats | None = None) -> Floats:
        """For each gradient in eta (m x n) and each term, the mean square of the gradient in its columns.

        One pass over the design serves them all, unless the caller has its `products`, which are
        overwritten. A term that cannot be selected scores -1.
        """
        if products is None:
            products = self.scaling.crossprod(np.concatenate(gradients))
        if self.limits is not None:
            self.limits.drop_blocked(products)
        scores = np.square(products, out=products)
        if self.loss.m > 1:
            scores = scores.reshape(len(gradients), self.loss.m, -1).sum(axis=1)
        if not self.problem.terms.all_single:
            scores = np.add.reduceat(scores, self.problem.terms.starts[:-1], axis=1) / self.widths
            for row, gradient in zip(scores, gradients, strict=True) if self.oversized.any() else ():
                row[self.oversized & (row < self.above_noise(gradient))] = -1
        if self.n_usable < len(self.usable):
            scores[:, ~self.usable] = -1
        return scores

    def term_squares(self, fit: Fit) -> Floats:
        """The squared norm of each term's coefficients."""
        widths = self.widths[fit.terms]
        squares = np.square(fit.coef[:, len(self.free) :]).sum(axis=0)
        return np.add.reduceat(squares, np.cumsum(widths) - widths)

    def width_charges(self, fit: Fit) -> Floats:
        """What each term's columns beyond its first would cost near `fit`, in units of the objective."""
        rate = self.column_rate * (fit.objective if self.log_scale else 1)
        return np.multiply(rate, self.widths - 1, dtype=np.float64)

    def above_noise(self, gradient: Floats) -> float:
        """A score that a wide term does not reach by chance."""
        rows = self.share > 0
        return _NOISE_MARGIN * float(np.sum(gradient[:, rows] ** 2 / self.share[rows])) / self.total

    def largest(self, scores: Floats, count: int, above: float = -1.0) -> Ints:
        """The `count` usable terms of largest score, or fewer if not so many score `above`."""
        return largest(scores, self.usable.view(np.uint8), count, above)

    def df(self, fit: Fit) -> int:
        """The columns of the selected terms."""
        return fit.coef.shape[1] - len(self.free)

    def stacked(self, fits: Sequence[Fit]) -> tuple[Ints, Floats, Floats]:
        """The design columns that `fits` use, their coefficients (f x m x columns), and the intercepts."""
        terms = distinct(np.concatenate([fit.terms for fit in fits]))
        layout = Streamed(self.scaling, self.free, terms)
        coef = np.zeros((len(fits), self.loss.m, layout.n_columns))
        last = None
        for row, fit in zip(coef, fits, strict=True):
            if last != (last := fit.terms.tobytes()):  # along a path of alphas the terms seldom change
                places = layout.columns_of(np.searchsorted(terms, fit.terms))
            row[:, places] = fit.coef
        flat = coef.reshape(len(fits) * self.loss.m, layout.n_columns)
        columns, slopes, intercepts = self.scaling.in_data_units(terms, flat)
        shape = coef.shape[:2]
        return columns, slopes.reshape(*shape, len(columns)), intercepts.reshape(shape) + self.shift

    @property
    def units(self) -> Units:
        return Units(self.scaling, self.shift, self.problem.family, self.total)


def parents_among(parents: Mapping[int, Ints], terms: Ints) -> tuple[Ints, Ints]:
    """`starts` and `places`: the parents of ``terms[i]`` stand at ``places[starts[i]:starts[i + 1]]``.

    A parent that is not among `terms` has the place -1.
    """
    own = [parents.get(term, terms[:0]) for term in terms.tolist()]
    starts = np.cumsum([0, *map(len, own)], dtype=np.intp)
    wanted, order = np.concatenate([terms[:0], *own]), np.argsort(terms)
    places = order[np.minimum(np.searchsorted(terms, wanted, sorter=order), len(terms) - 1)]
    return starts, np.where(terms[places] == wanted, places, -1)
