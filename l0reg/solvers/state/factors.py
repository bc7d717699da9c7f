"""A workspace whose wide factors are held as level codes, and never as dense dummies."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from l0reg.core.problem import Problem, Terms
from l0reg.design.factor import MANY_COLUMNS, Factor, Tabulated
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.scaling import Bulk
from l0reg.solvers.state.tabulated import Rows, TabulatedModel
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints

# Dense dummies are quicker for a term of up to this many columns, or if rows x coefficients^2 is below this.
_MAX_DENSE_COLUMNS, _MAX_DENSE_WORK = 24, 3e7
# Least squares forms the dummies' Gram matrix only once, so they are quicker up to this many in all.
_MAX_DENSE_LEAST_SQUARES = 1000
# Tabulating stores a classes x classes Hessian for each row, which is too much beyond this many.
_MAX_CLASSES = 30


def wide_factors(problem: Problem, moments: tuple[Floats, Floats] | None = None) -> list[Factor]:
    """The terms, kept or not, that are worth tabulating. The columns' `moments` save a pass."""
    terms, design, family = problem.terms, problem.design, problem.family
    if terms.all_single and len(terms.kept) <= _MAX_DENSE_COLUMNS:
        return []
    if problem.bounds is not None or problem.parents is not None or len(family.classes) > _MAX_CLASSES:
        return []
    spans = [
        terms.columns_of(term) for term in np.flatnonzero(np.diff(terms.starts) > _MAX_DENSE_COLUMNS)[:, None]
    ]
    spans += [own for own in terms.kept_by_term() if len(own) > _MAX_DENSE_COLUMNS]
    if _dense_is_quicker(problem, spans) and len(terms.kept) <= MANY_COLUMNS:
        return []
    mean, variance = moments or problem.moments()
    binary = np.isclose(variance, mean * (1 - mean))
    factors = [factor for own in spans if binary[own].all() and (factor := Factor.of(design, own))]
    # Dummies may also be kept one by one.
    loose = terms.kept[binary[terms.kept] & ~np.isin(terms.kept, _dummies(factors))]
    factors += filter(None, [Factor.among(design, loose)])
    return [] if _dense_is_quicker(problem, [factor.columns for factor in factors]) else factors


def _dense_is_quicker(problem: Problem, spans: Sequence[Ints]) -> bool:
    widths = [len(own) for own in spans]
    if max(widths, default=0) > MANY_COLUMNS:
        return False
    if problem.family.least_squares:
        return sum(widths) <= _MAX_DENSE_LEAST_SQUARES
    return len(problem.weights) * (problem.family.n_predictors * sum(widths)) ** 2 <= _MAX_DENSE_WORK


def _dummies(factors: Sequence[Factor]) -> Ints:
    return np.concatenate([np.arange(0), *(factor.columns for factor in factors)])


class FactorWorkspace(Workspace):
    """The workspace of the terms that are not wide factors. A fit carries its factors' `effects`.

    Unless a factor is kept, one of its dummies holds its place among the terms, with a coefficient of 0.
    """

    def __init__(
        self,
        problem: Problem,
        factors: Sequence[Factor],
        mean: Floats,
        variance: Floats,
        standardize: bool,
        bulk: Bulk | None = None,
    ) -> None:
        terms, firsts = problem.terms, problem.terms.columns[problem.terms.starts[:-1]]
        found = {factor: np.flatnonzero(firsts == factor.columns[0]) for factor in factors}
        #: The factors that can be selected, by their position among the terms; and those in every model.
        self.factors = {int(term[0]): factor for factor, term in found.items() if len(term)}
        self.kept = [factor for factor, term in found.items() if not len(term)]
        others, kept = (~np.isin(columns, _dummies(factors)) for columns in (terms.columns, terms.kept))
        for term, factor in self.factors.items():
            others[terms.starts[term] + variance[factor.columns].argmax()] = True
        starts = np.append(0, others.cumsum())[terms.starts]
        kept_starts = None if terms.kept_starts is None else np.append(0, kept.cumsum())[terms.kept_starts]
        reduced = Terms(terms.columns[others], starts, terms.kept[kept], kept_starts)
        super().__init__(replace(problem, terms=reduced), mean, variance, standardize, bulk)
        self.usable[list(self.factors)] = False
        centred = problem.centred
        self.rows = Rows(problem.family, problem.y, problem.weights, self.offset(), centred)
        self.ranks = {
            factor: int(np.count_nonzero(self.rows.level_share(factor))) - centred for factor in factors
        }
        self.factors = {term: factor for term, factor in self.factors.items() if self.ranks[factor]}
        if self.kept:
            null = FactorModel(self, 0.0, np.arange(0)).fitted(self.loss.quadratic)
            self.null, self._null_derivatives = null.snapshot(), null.derivatives()
            self.null_objective = null.objective

    @property
    def n_selectable(self) -> int:
        return self.n_usable + len(self.factors)

    @property
    def n_free(self) -> int:
        return len(self.free) + sum(self.ranks[factor] for factor in self.kept)

    def df(self, fit: Fit) -> int:
        return self.df_of(fit.terms)

    def df_of(self, terms: Ints) -> int:
        factors = (self.factors[term] for term in terms.tolist() if term in self.factors)
        return int(self.widths[terms].sum()) + sum(self.ranks[factor] - 1 for factor in factors)

    def score_of(self, objective: float, terms: Ints) -> float:
        """The `Fit.score` of a model with these terms."""
        return Active(self, 0.0).score_at(objective, len(terms), self.df_of(terms) - len(terms))

    def objective_for(self, score: float, terms: Ints) -> float:
        return Active(self, 0.0).objective_at(score, len(terms), self.df_of(terms) - len(terms))

    def factor_score(self, term: int, gradient: Floats) -> float:
        """What `term_scores` would give a factor, if it had dense columns."""
        factor = self.factors[term]
        share, squares = self.rows.level_share(factor), np.square(factor.sums(gradient)).sum(axis=1)
        return float(np.sum(squares[share > 0] / share[share > 0])) / self.ranks[factor]

    def split(self, terms: Ints) -> tuple[Ints, Ints]:
        """Those of `terms` that have dense columns, and those that are wide factors."""
        wide = np.array([term in self.factors for term in terms.tolist()], bool)
        return terms[~wide], terms[wide]

    def with_every_term(self, ridge: float) -> "FactorModel":  # type: ignore[override]
        return FactorModel(self, ridge, np.array([*self.working.terms, *self.factors], np.intp))


class FactorModel(TabulatedModel):
    """The model of some terms, from the coefficients of `start`. Those with dense columns must be admitted.

    The ridge on a factor is the one its orthonormal columns would have: the mean square of its effects.
    Every level has one, the reference too, so that rare levels do not depend on each other.
    """

    def __init__(
        self, workspace: FactorWorkspace, ridge: float, terms: Ints, start: Fit | None = None
    ) -> None:
        self.workspace, self.own_ridge, working = workspace, ridge, workspace.working
        self.narrow, self.wide = workspace.split(terms)
        dense = working.columns[working.columns_of(working.places(self.narrow))]
        columns = Tabulated(
            [*workspace.kept, *(workspace.factors[term] for term in self.wide.tolist())], dense
        )
        coef, ridges = np.zeros((columns.width, workspace.loss.m)), np.full(columns.width, ridge)
        ridges[columns.n_levels : columns.n_levels + len(workspace.free)] = 0
        held = np.zeros(columns.width, bool)
        for factor, own in columns.places.items():
            held[own] = workspace.rows.level_share(factor) == 0
            ridges[own] *= workspace.rows.level_share(factor) * (factor not in workspace.kept)
            if start is not None and start.effects and factor in start.effects:
                coef[own] = start.effects[factor]
        if start is not None:
            new, old = (
                np.append(np.arange(-len(workspace.free), 0), workspace.scaling.positions(own))
                for own in (self.narrow, start.terms)
            )
            _, here, there = np.intersect1d(new, old, assume_unique=True, return_indices=True)
            coef[columns.n_levels + here] = start.coef.T[there]
        super().__init__(workspace.rows, columns, coef, ridges, held)
        if (bulk := workspace.scaling.bulk) is not None:
            heavy = np.repeat(np.isin(self.narrow, bulk.terms), workspace.widths[self.narrow])
            self.heavy_columns = len(workspace.free) + np.flatnonzero(heavy)

    def snapshot(self) -> Fit:
        workspace, terms = self.workspace, np.append(self.narrow, self.wide)
        coef = np.pad(self.coef[self.columns.n_levels :].T, ((0, 0), (0, len(self.wide))))
        fit = Fit(terms, coef, self.loss, self.objective, self.own_ridge, self.converged, self.steps)
        fit.score, fit.polished, fit.effects = workspace.score_of(self.objective, terms), self.polished, {}
        for factor, own in self.columns.places.items():
            share = self.rows.level_share(factor)
            # Centred, so that a level with no rows is predicted as the average row is.
            centre = share @ self.coef[own] * self.rows.centred
            fit.effects[factor] = (self.coef[own] - centre) * (share > 0)[:, None]
            if workspace.problem.intercept:
                coef[:, 0] += centre
        return fit
