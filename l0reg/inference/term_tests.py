"""Tests of whole terms in a model that was chosen without these rows.

Least squares has the F test, or for several responses Rao's F for Wilks' lambda. Any other loss has the
smaller of the likelihood-ratio and score statistics, which are both finite under separation:

    2 (l(b) - l(b0))   and   U(b0)' I(b0)^-1 U(b0),

for the log likelihood l, its gradient U and the information I, at the fits b with the term and b0 without it.
In small samples the first is too large when the model nearly separates, and the second when a column is
skewed or events are rare, so each covers for the other. With clusters, a term must pass Wald's test too.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # which loads scipy.special on first use
from scipy.linalg import null_space

from l0reg.core.problem import Problem
from l0reg.design.factor import Factor, Gram, check_dense_block
from l0reg.design.kinds import as_design
from l0reg.estimation.covariance import Basis, FactorBasis
from l0reg.estimation.hypotheses import chi_square_tail, log_wilks, residual_squares, wilks_test
from l0reg.estimation.refit import damped_inverse, minimise
from l0reg.estimation.sandwich import unit_scores
from l0reg.families.base import Family, alternate
from l0reg.solvers.state.elimination import HELD, Elimination
from l0reg.solvers.state.tabulated import Rows, TabulatedModel
from l0reg.utils.arrays import Bools, Floats, Ints

_DEVIANCE_TOLERANCE = 1e-8  # in units of the dispersion
_NUISANCE_TOLERANCE, _MAX_NUISANCE_ROUNDS = 1e-3, 8
# Under separation, each of Newton's steps moves the linear predictor by about 1. A finite fit moves far less.
_MAX_FINAL_STEP = 0.02
# A wide factor's rare levels may diverge alone, so there each standardised coefficient's step is checked.
_MAX_FINAL_COEFFICIENT_STEP = 1e-3


@dataclass(frozen=True)
class TermTests:
    """A value for each term. Only a term with one coefficient has an estimate and a standard error."""

    pvalues: Floats
    estimates: Floats
    errors: Floats
    df: float  # of the errors' t distribution; infinite for the normal


def critical_value(alpha: Any, df: Any) -> Any:
    """Of the two-sided t test at the level `alpha`; of the normal test where `df` is infinite."""
    student = scipy.special.stdtrit(np.minimum(df, 1e15), alpha / 2)
    return -np.where(np.isinf(df), scipy.special.ndtri(alpha / 2), student)


def run_tests(
    problem: Problem, terms: list[Ints], free: Ints, max_pvalue: float = 1.0, factors: Sequence[Factor] = ()
) -> TermTests:
    """Test each of `terms` (their columns) given the others, the `free` columns and the intercept.

    A p-value that is sure to be above `max_pvalue` may come back as 1, which saves its refit. The problem's
    wide `factors` stay level codes, except with clusters or strata, which need dense columns.
    """
    pvalues, (estimates, errors) = np.ones(len(terms)), np.full((2, len(terms)), np.nan)
    if not terms:
        return TermTests(pvalues, estimates, errors, math.inf)
    rows, columns = np.flatnonzero(problem.weights), np.concatenate([*terms, free])
    family, y, weights = problem.family, problem.y[rows], problem.weights[rows]
    factors = [Factor(own.columns, own.codes[rows]) for own in factors if np.isin(own.columns, columns).all()]
    basis: Basis | FactorBasis
    if factors and problem.clusters is None and not family.stratum_labels:
        others = np.setdiff1d(columns, np.concatenate([factor.columns for factor in factors]))
        block = problem.design.columns(others)[:, rows]
        basis = FactorBasis(factors, others, block, weights, problem.centred)
        rank = basis.rank - (not family.has_intercept)
    else:
        check_dense_block(len(rows), max(map(len, [*terms, free])))
        block = problem.design.columns(columns).take(rows, axis=1)
        family.centre_columns(y, weights, block)
        basis = Basis(as_design(block.T), weights, problem.intercept, problem.centred, True)
        rank = basis.rank
    if not rank or family.n_observations(weights) - rank < 1:
        return TermTests(pvalues, estimates, errors, math.inf)
    offset = problem.offsets().take(rows, axis=1)
    if problem.intercept:
        offset += family.start(y, weights, offset)[:, None]

    model: _LeastSquares | _Likelihood | _Clustered | _WithFactors
    if isinstance(basis, FactorBasis):
        model = _WithFactors(family, y, weights, offset, basis, rank)
        for j, term in enumerate(terms):
            pvalues[j], estimates[j], errors[j] = model.test(term, max_pvalue)
    else:
        z = basis.vectors
        assert z is not None
        model = (_LeastSquares if family.least_squares else _Likelihood)(family, y, weights, offset, z)
        if problem.clusters is not None:
            model = _Clustered(model, y, weights, offset, z, problem.clusters[rows])
        starts = problem.intercept + np.cumsum([0, *map(len, terms)])
        for j, start in enumerate(starts[:-1]):
            directions = _identified_directions(basis, slice(start, starts[j + 1]))
            if not directions.shape[1]:
                continue
            pvalues[j] = model.pvalue(directions, max_pvalue)
            if len(terms[j]) == 1 and model.covariance is not None:
                contrast = basis.units[start, start] * basis.rotation[start]
                estimates[j] = contrast @ model.coef[0]
                errors[j] = math.sqrt(contrast @ model.covariance @ contrast)
    return TermTests(np.where(np.isnan(pvalues), 1, pvalues), estimates, errors, model.df)


def _identified_directions(basis: Basis, columns: slice) -> Floats:
    """Orthonormal directions in the basis (rank x q) that `columns` span and the other columns do not."""
    spanning = basis.rotation[columns].T
    if basis.aliases.size:
        combinations, overlaps, _ = np.linalg.svd(basis.aliases[columns])
        spanning = spanning @ combinations[:, np.count_nonzero(overlaps > 1e-6) :]
    if spanning.shape[1] == 1 and (length := np.linalg.norm(spanning)):
        return spanning / length
    return np.linalg.qr(spanning)[0] if spanning.size else spanning


class _LeastSquares:
    """The fit on the orthonormal rows of `z`, from which every term's test follows without a refit."""

    is_finite = True

    def __init__(self, family: Family, y: Floats, weights: Floats, offset: Floats, z: Floats) -> None:
        share, target = weights / weights.sum(), y.T - offset
        self.family, self.df = family, float(weights.sum()) - len(z)
        self.coef = (target * share) @ z.T
        noise = residual_squares(target - self.coef @ z, target, y, share)
        self.whitened = np.linalg.solve(np.linalg.cholesky(noise), self.coef)
        self.covariance = noise[0, 0] / self.df * np.eye(len(z)) if len(noise) == 1 else None

    def pvalue(self, directions: Floats, max_pvalue: float) -> float:
        """Wilks' lambda is prod 1 / (1 + s^2), over the singular values s of the whitened effects."""
        effects = self.whitened @ directions
        squares = np.linalg.svd(effects, compute_uv=False) ** 2 if len(effects) > 1 else (effects**2).sum()
        return wilks_test(np.log1p(squares).sum(), len(effects), directions.shape[1], self.df)[2]


class _Refitted(ABC):
    """A model that is fitted again without each term. Its full fit also settles the dispersion."""

    def __init__(self, family: Family, y: Floats, weights: Floats, offset: Floats, rank: int) -> None:
        self.y, self.weights, self.offset, self.total = y, weights, offset, float(weights.sum())
        limits = _NUISANCE_TOLERANCE, _MAX_NUISANCE_ROUNDS
        family, eta = alternate(family, y, weights, self._fit, lambda fit: (fit[1], rank), *limits)
        self.family = family.profiled(y, weights, eta)
        self.dispersion, self.df = self.family.test_dispersion(y, weights, eta, rank)
        self._has_score_test = family.has_likelihood and not family.free_scale

    @abstractmethod
    def _fit(self, family: Family) -> tuple[Family, Floats]:
        """Fit all the columns. Returns `family`, and the linear predictor with its offset."""

    def _tail(self, rise: float, count: int) -> float:
        """The p-value of `count` coefficients whose removal makes the mean loss rise by so much."""
        return chi_square_tail(2 * self.total * rise / self.dispersion, count, self.df)


class _Likelihood(_Refitted):
    """Any other loss than least squares, on the orthonormal rows of `z`."""

    def __init__(self, family: Family, y: Floats, weights: Floats, offset: Floats, z: Floats) -> None:
        self.z, self.coef = z, np.zeros((family.n_predictors, len(z)))
        super().__init__(family, y, weights, offset, len(z))
        self.null_value = self.loss.value_at(np.zeros_like(offset))
        self.inverse, score = self._inverse_and_score(self.coef)
        step = np.abs((self.inverse @ score).reshape(self.coef.shape) @ z).max()
        self.is_finite = step < _MAX_FINAL_STEP or not family.has_likelihood
        self.covariance = self.dispersion * self.inverse if self.is_finite and len(self.coef) == 1 else None

    def _fit(self, family: Family) -> tuple[Family, Floats]:
        self.loss = family.loss(self.y, self.weights, self.offset)
        self.tolerance = 0.0 if family.free_scale else _DEVIANCE_TOLERANCE * family.deviance_unit / self.total
        self.coef, self.value, _ = minimise(self.loss, self.z, self.coef, self.tolerance)
        return family, self.offset + self.coef @ self.z

    def _inverse_and_score(self, coef: Floats) -> tuple[Floats, Floats]:
        """I^-1 and -U at `coef`."""
        eta = coef @ self.z
        score = self.total * (self.loss.derivatives_at(eta)[1] @ self.z.T).ravel()
        information = self.family.information(self.y, self.weights, self.offset + eta, self.z)
        if not np.isfinite(information).all():  # means that overflow are no evidence
            return np.zeros_like(information), np.full(len(score), np.nan)
        return damped_inverse(information, 1e-13 * max(information.diagonal().max(), 1e-100)), score

    def pvalue(self, directions: Floats, max_pvalue: float) -> float:
        """Of the hypothesis C'b = 0, where C repeats `directions` for each linear predictor."""
        m, count = len(self.coef), len(self.coef) * directions.shape[1]
        contrasts = np.kron(np.eye(m), directions) if m > 1 else directions
        # With V = I^-1, the quadratic approximation's restricted fit is b - VC (C'VC)^-1 C'b.
        # It is a start, and its loss bounds the likelihood ratio.
        cross = self.inverse @ contrasts
        slopes = np.linalg.lstsq(contrasts.T @ cross, cross.T, rcond=None)[0]
        start = self.coef - (contrasts.T @ self.coef.ravel() @ slopes).reshape(m, -1)
        start -= start @ directions @ directions.T
        if self._tail(self.loss.value_at(start @ self.z) - self.value, count) > max_pvalue:
            return 1.0
        coef, value, converged = self._restricted_fit(start, directions, self.inverse - cross @ slopes)
        if not converged:
            return 1.0
        rise = value - self.value
        if self._has_score_test and self._tail(rise, count) <= max_pvalue:
            inverse, score = self._inverse_and_score(coef)
            rise = min(rise, float(score @ inverse @ score) / (2 * self.total))
        return self._tail(rise, count)

    def _restricted_fit(
        self, coef: Floats, directions: Floats, inverse: Floats
    ) -> tuple[Floats, float, bool]:
        """As `minimise`, with `directions` held at zero.

        Steps by the fixed `inverse` (the chord method) are cheap, so they go on while they converge fast.
        """
        best, lowest, decrement = np.zeros_like(coef), self.null_value, math.inf
        while True:
            value, gradient, _ = self.loss.derivatives_at(coef @ self.z)
            slope = (gradient @ self.z.T).ravel()
            step = self.total * inverse @ slope
            if not (value <= lowest and slope @ step < decrement / 4):
                break
            best, lowest, decrement = coef, value, float(slope @ step)
            if decrement <= max(1e-14 * value, self.tolerance / 10):
                return coef, value, True
            coef = coef - step.reshape(coef.shape)
        rest = null_space(directions.T)
        coef, value, converged = minimise(self.loss, rest.T @ self.z, best @ rest, self.tolerance)
        return coef @ rest.T, value, converged


class _Clustered:
    """Wald's test with the jackknife sandwich, referred to Hotelling's T^2 over the clusters.

    A sandwich can be far too small by chance, so a term must also pass `model`'s test for independent rows.
    """

    def __init__(
        self, model: Any, y: Floats, weights: Floats, offset: Floats, z: Floats, clusters: Ints
    ) -> None:
        self.model, self.coef, self.df = model, model.coef, len(np.unique(clusters)) - 1.0
        self.sandwich = None
        if model.is_finite:
            family, eta = model.family, offset + model.coef @ z
            bread = np.linalg.pinv(family.sandwich_information(y, weights, eta, z), hermitian=True)
            root = bread[: self.coef.size] @ unit_scores(family, y, weights, eta, z, clusters, "HC3")
            self.sandwich = root @ root.T
        self.covariance = self.sandwich if len(self.coef) == 1 else None

    def pvalue(self, directions: Floats, max_pvalue: float) -> float:
        """For q coefficients, T^2 (df - q + 1) / (q df) has the F distribution on q and df - q + 1."""
        contrasts = np.kron(np.eye(len(self.coef)), directions)
        q, effects = contrasts.shape[1], self.coef.ravel() @ contrasts
        if self.sandwich is None or self.df < q:
            return 1.0
        t2 = effects @ np.linalg.pinv(contrasts.T @ self.sandwich @ contrasts, hermitian=True) @ effects
        pvalue = chi_square_tail(t2 * (self.df - q + 1) / self.df, q, self.df - q + 1)
        return pvalue if pvalue > max_pvalue else max(pvalue, self.model.pvalue(directions, max_pvalue))


class _WithFactors(_Refitted):
    """The same tests for a model with wide factors, whose dummies are never formed."""

    def __init__(
        self, family: Family, y: Floats, weights: Floats, offset: Floats, basis: FactorBasis, rank: int
    ) -> None:
        self.basis, self.coef = basis, np.zeros((basis.columns.width, family.n_predictors))
        super().__init__(family, y, weights, offset, rank)
        if family.least_squares:
            self.df = self.total - rank
            self.dispersion = self._squares(self.full)[0, 0] * self.total / self.df

    def _fit(self, family: Family) -> tuple[Family, Floats]:
        self.rows = Rows(family, self.y, self.weights, self.offset, self.basis.centred)
        self.full = self._model_at(self.coef, self.basis.held).fitted(polish=family.least_squares)
        self.coef = self.full.coef
        return family, self.offset + self.full.eta

    def _model_at(self, coef: Floats, held: Bools) -> TabulatedModel:
        return TabulatedModel(self.rows, self.basis.columns, coef, np.zeros(len(coef)), held)

    def _squares(self, model: TabulatedModel) -> Floats:
        target = self.y.T - self.offset
        return residual_squares(target - model.eta, target, self.y, self.rows.share)

    def _information(self, model: TabulatedModel) -> Elimination:
        by_row = self.family.row_information(self.y, self.weights, self.offset + model.eta)
        gram = model.gram() if by_row is None else Gram(model.columns.dense, by_row / self.total)
        return Elimination(model.columns, gram, np.where(model.held, HELD, 0))

    @cached_property
    def _full_information(self) -> Elimination:
        return self._information(self.full)

    def test(self, term: Ints, max_pvalue: float) -> tuple[float, float, float]:
        """The p-value, estimate and standard error of the term with these columns, as in `TermTests`."""
        basis, family, columns = self.basis, self.family, np.isin(self.basis.sources, term)
        if (rank := basis.rank - basis.rank_without(columns)) <= 0:
            return 1.0, math.nan, math.nan
        pvalue = self._pvalue(columns, rank, max_pvalue)
        if len(term) > 1 or family.n_predictors > 1 or not math.isfinite(self.full.loss):
            return pvalue, math.nan, math.nan
        # The term's column of I^-1 gives both its variance and its next Newton step.
        inverse = self.full.solve(self._full_information, columns[:, None].astype(float))
        can_diverge = family.has_likelihood and not family.least_squares
        if can_diverge and abs(np.vdot(inverse, self.full.coef_gradient())) > _MAX_FINAL_COEFFICIENT_STEP:
            return pvalue, math.nan, math.nan
        unit = basis.unit[basis.others == term].item()
        error = math.sqrt(self.dispersion * inverse[columns].item() / self.total)
        return pvalue, self.coef[columns].item() * unit, error * unit

    def _pvalue(self, columns: Bools, rank: int, max_pvalue: float) -> float:
        m, count = self.family.n_predictors, self.family.n_predictors * rank
        without = self._model_at(self.coef * ~columns[:, None], self.basis.held | columns)
        if self.family.least_squares:
            log_ratio = log_wilks(self._squares(self.full), self._squares(without.fitted(polish=True)))
            return wilks_test(log_ratio, m, rank, self.df)[2]
        # The loss before the refit bounds the likelihood ratio.
        if self._tail(without.loss - self.full.loss, count) > max_pvalue or not without.fitted().converged:
            return 1.0
        rise = without.loss - self.full.loss
        if self._has_score_test and self._tail(rise, count) <= max_pvalue:
            null = self._model_at(without.coef, self.basis.held)
            slope = null.coef_gradient()
            rise = min(rise, float(np.vdot(slope, null.solve(self._information(null), slope))) / 2)
        return self._tail(rise, count)
