"""The tests of `term_tests` for a model with wide factors, whose dummies are never formed."""

import math
from collections.abc import Sequence

import numpy as np

from l0reg.core.problem import Problem
from l0reg.design.factor import Factor
from l0reg.design.tabulated import Gram
from l0reg.estimation.deletion import chi_square_tail, log_wilks, residual_squares, wilks_test
from l0reg.estimation.factors import FactorBasis
from l0reg.families.base import Family
from l0reg.families.nuisance import alternate
from l0reg.inference.term_tests import NUISANCE_LIMITS, TermTests, run_tests
from l0reg.solvers.state.elimination import HELD, Elimination
from l0reg.solvers.state.tabulated import Rows, TabulatedModel
from l0reg.utils.arrays import Bools, Floats, Ints

# Rare levels may run off. A standardised coefficient that has a limit then takes steps shorter than this.
_STILL = 1e-3


def run_factor_tests(
    problem: Problem, factors: Sequence[Factor], terms: list[Ints], free: Ints, useless: float
) -> TermTests:
    """As `run_tests`, given all the problem's wide `factors`. Sandwiches and strata need dense columns."""
    rows, columns, family = np.flatnonzero(problem.weights), np.concatenate([*terms, free]), problem.family
    factors = [Factor(own.columns, own.codes[rows]) for own in factors if np.isin(own.columns, columns).all()]
    if not (terms and factors) or problem.clusters is not None or family.stratum_labels:
        return run_tests(problem, terms, free, useless)
    others = np.setdiff1d(columns, np.concatenate([factor.columns for factor in factors]))
    y, weights = problem.y[rows], problem.weights[rows]
    basis = FactorBasis(factors, others, problem.design.columns(others)[:, rows], weights, problem.centred)
    pvalues, estimates, errors = np.ones(len(terms)), np.full(len(terms), np.nan), np.full(len(terms), np.nan)
    rank = basis.rank - (not family.has_intercept)
    if family.n_observations(weights) - rank < 1:
        return TermTests(pvalues, estimates, errors, math.inf)
    offset = problem.offsets().take(rows, axis=1)
    if problem.intercept:
        offset += family.start(y, weights, offset)[:, None]
    model = _Model(family, y, weights, offset, basis, rank)
    for j, term in enumerate(terms):
        own = np.isin(basis.sources, term)
        if (count := basis.rank - basis.rank_without(own)) > 0:
            pvalues[j] = model.pvalue(own, count, useless)
            if len(term) == 1 and family.n_predictors == 1:
                estimates[j], errors[j] = np.multiply(model.estimate(own), basis.unit[others == term])
    return TermTests(np.where(np.isnan(pvalues), 1, pvalues), estimates, errors, model.df)


class _Model:
    """The fit of all the columns, in the coding of `basis`."""

    def __init__(
        self, family: Family, y: Floats, weights: Floats, offset: Floats, basis: FactorBasis, rank: int
    ) -> None:
        self.basis, self.total = basis, float(weights.sum())
        self.coef = np.zeros((basis.columns.width, family.n_predictors))

        def fit(family: Family) -> Family:
            self.rows = Rows(family, y, weights, offset, basis.centred)
            self.full = self._at(self.coef, basis.held).fitted(family.least_squares)
            self.coef = self.full.coef
            return family

        def measure(_: Family) -> tuple[Floats, int]:
            return offset + self.full.eta, rank

        family = alternate(family, y, weights, fit, measure, *NUISANCE_LIMITS)
        eta = offset + self.full.eta
        self.family = family.profiled(y, weights, eta)
        if family.least_squares:
            self.df = self.total - rank
            self.dispersion = self._squares(self.full)[0, 0] * self.total / self.df
        else:
            self.dispersion, self.df = self.family.test_dispersion(y, weights, eta, rank)
        self._hessian: Elimination | None = None

    def _at(self, coef: Floats, held: Bools) -> TabulatedModel:
        return TabulatedModel(self.rows, self.basis.columns, coef, np.zeros(len(coef)), held)

    def _squares(self, model: TabulatedModel) -> Floats:
        target = self.rows.y.T - self.rows.offset
        return residual_squares(target - model.eta, target, self.rows.y, self.rows.share)

    def _information(self, model: TabulatedModel) -> Elimination:
        rows = self.rows
        by_row = self.family.row_information(rows.y, rows.share * self.total, rows.offset + model.eta)
        gram = model.gram() if by_row is None else Gram(model.columns.dense, by_row / self.total)
        return Elimination(model.columns, gram, np.where(model.held, HELD, 0))

    def pvalue(self, own: Bools, count: int, useless: float) -> float:
        """Of the columns `own`, which add `count` to the rank."""
        m, family = self.rows.loss.m, self.family
        without = self._at(self.coef * ~own[:, None], self.basis.held | own)
        if family.least_squares:
            ratio = log_wilks(self._squares(self.full), self._squares(without.fitted(True)))
            return wilks_test(ratio, m, count, self.df)[2]

        def tail(fall: float) -> float:
            return chi_square_tail(2 * self.total * fall / self.dispersion, m * count, self.df)

        if tail(without.loss - self.full.loss) > useless or not without.fitted().converged:
            return 1.0
        fall = without.loss - self.full.loss
        if family.has_likelihood and not family.free_scale and tail(fall) <= useless:
            start = self._at(without.coef, self.basis.held)
            slope = start.slope()
            fall = min(fall, float(np.vdot(slope, start.solve(self._information(start), slope))) / 2)
        return tail(fall)

    def estimate(self, own: Bools) -> tuple[float, float]:
        """One column's coefficient and standard error; NaN if it runs off."""
        if not math.isfinite(self.full.loss):
            return math.nan, math.nan
        self._hessian = self._hessian or self._information(self.full)
        inverse = self.full.solve(self._hessian, own[:, None].astype(float))
        if (
            self.family.has_likelihood
            and not self.family.least_squares
            and abs(np.vdot(inverse, self.full.slope())) > _STILL
        ):
            return math.nan, math.nan
        return self.coef[own].item(), math.sqrt(self.dispersion * inverse[own].item() / self.total)
