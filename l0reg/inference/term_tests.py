"""Tests of whole terms in a model that was fixed without these rows."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # which loads scipy.special on first use
from scipy.linalg import null_space

from l0reg.core.problem import Problem
from l0reg.design.factor import check_dense_block
from l0reg.design.kinds import as_design
from l0reg.estimation.covariance import Basis
from l0reg.estimation.deletion import chi_square_tail, residual_squares, wilks_test
from l0reg.estimation.newton import damped_inverse, minimise
from l0reg.estimation.sandwich import unit_scores
from l0reg.families.base import Family
from l0reg.families.nuisance import alternate
from l0reg.utils.arrays import Floats, Ints

_PRECISION = 1e-8  # of a deviance, in units of the dispersion
#: The tolerance and the most rounds for a dispersion or a scale in the loss.
NUISANCE_LIMITS = 1e-3, 8
# A fit that exists has stopped moving at that precision; one that runs off takes steps of about 1.
_DRIFT = 0.02


@dataclass(frozen=True)
class TermTests:
    """A value for each term. Only a term with one coefficient has an estimate and a standard error."""

    pvalues: Floats
    estimates: Floats
    errors: Floats
    df: float  # of the errors' t distribution; infinite for the normal


def run_tests(problem: Problem, terms: list[Ints], free: Ints, useless: float = 1.0) -> TermTests:
    """Test each of `terms` (their columns) given the others, the `free` columns and the intercept.

    A p-value that is sure to be above `useless` may come back as 1, which saves its refit.
    """
    if not terms:
        return TermTests(np.empty(0), np.empty(0), np.empty(0), math.inf)
    rows, columns = np.flatnonzero(problem.weights), np.concatenate([*terms, free])
    check_dense_block(len(rows), max(map(len, [*terms, free])))
    family, y, weights = problem.family, problem.y[rows], problem.weights[rows]
    offset = problem.offsets().take(rows, axis=1)
    block = problem.design.columns(columns).take(rows, axis=1)
    family.centre_columns(y, weights, block)
    basis = Basis(as_design(block.T), weights, problem.intercept, problem.centred, True)
    pvalues, estimates, errors = np.ones(len(terms)), np.full(len(terms), np.nan), np.full(len(terms), np.nan)
    if not basis.rank or family.n_observations(weights) - basis.rank < 1:
        return TermTests(pvalues, estimates, errors, math.inf)
    if problem.intercept:
        offset += family.start(y, weights, offset)[:, None]
    model: _LeastSquares | _Likelihood | _Clustered = (
        _LeastSquares if family.least_squares else _Likelihood
    )(family, y, weights, offset, basis)
    if problem.clusters is not None:
        model = _Clustered(model, y, weights, offset, basis.vectors, problem.clusters[rows])
    ends = problem.intercept + np.cumsum([len(term) for term in terms])
    for j, (term, end) in enumerate(zip(terms, ends, strict=True)):
        own = slice(end - len(term), end)
        directions = _own_directions(basis, own)
        if not directions.shape[1]:
            continue
        pvalues[j] = model.pvalue(directions, useless)
        if len(term) == 1 and model.covariance is not None:
            contrast = basis.units[end - 1, end - 1] * basis.rotation[end - 1]
            estimates[j] = contrast @ model.coef[0]
            errors[j] = math.sqrt(contrast @ model.covariance @ contrast)
    return TermTests(np.where(np.isnan(pvalues), 1, pvalues), estimates, errors, model.df)


def _own_directions(basis: Basis, own: slice) -> Floats:
    """Orthonormal directions of the basis (rank x q) that no column outside `own` reaches."""
    spanning = basis.rotation[own].T
    if basis.aliases.size:
        combinations, overlaps, _ = np.linalg.svd(basis.aliases[own])
        spanning = spanning @ combinations[:, np.count_nonzero(overlaps > 1e-6) :]
    if spanning.shape[1] == 1 and (length := np.linalg.norm(spanning)):
        return spanning / length
    return np.linalg.qr(spanning)[0] if spanning.size else spanning


class _LeastSquares:
    """The F test; for several responses, Rao's F for Wilks' lambda, which lets their errors correlate."""

    def __init__(self, family: Family, y: Floats, weights: Floats, offset: Floats, basis: Basis) -> None:
        assert basis.vectors is not None
        self.family, self.exists = family, True
        share, target = weights / weights.sum(), y.T - offset
        self.df = float(weights.sum()) - basis.rank
        self.coef = (target * share) @ basis.vectors.T
        errors = residual_squares(target - self.coef @ basis.vectors, target, y, share)
        self.whitened = np.linalg.solve(np.linalg.cholesky(errors), self.coef)
        self.covariance = errors[0, 0] / self.df * np.eye(basis.rank) if len(errors) == 1 else None

    def pvalue(self, directions: Floats, useless: float) -> float:
        effects = self.whitened @ directions
        squares = (
            np.linalg.svd(effects, compute_uv=False) ** 2 if len(effects) > 1 else np.square(effects).sum()
        )
        log_ratio = np.log1p(squares).sum()
        return wilks_test(log_ratio, len(self.coef), directions.shape[1], self.df)[2]


class _Likelihood:
    """The smaller of the likelihood-ratio and score statistics. Both are finite under separation.

    In small samples the first is too large when the model nearly separates, and the second when a
    column is skewed or events are rare, so each covers for the other.
    """

    def __init__(self, family: Family, y: Floats, weights: Floats, offset: Floats, basis: Basis) -> None:
        assert basis.vectors is not None
        self.y, self.weights, self.offset, self.z = y, weights, offset, basis.vectors
        self.total = float(weights.sum())
        self.coef = np.zeros((family.n_predictors, basis.rank))

        def fit(family: Family) -> Family:
            self.loss = family.loss(y, weights, offset)
            self.enough = _PRECISION * (0.0 if family.free_scale else family.deviance_unit) / self.total
            self.coef, self.value, _ = minimise(self.loss, self.z, self.coef, self.enough)
            return family

        def measure(_: Family) -> tuple[Floats, int]:
            return offset + self.coef @ self.z, basis.rank

        family = alternate(family, y, weights, fit, measure, *NUISANCE_LIMITS)
        eta = offset + self.coef @ self.z
        self.family = family.profiled(y, weights, eta)
        self.dispersion, self.df = self.family.test_dispersion(y, weights, eta, basis.rank)
        self.at_zero = self.loss.value_at(0 * eta)
        self.inverse, score = self._inverse_and_score(self.coef)
        drift = np.abs((self.inverse @ score).reshape(self.coef.shape) @ self.z).max()
        self.exists = drift < _DRIFT or not family.has_likelihood
        self.covariance = self.dispersion * self.inverse if self.exists and len(self.coef) == 1 else None

    def _inverse_and_score(self, coef: Floats) -> tuple[Floats, Floats]:
        eta = coef @ self.z
        score = self.total * (self.loss.derivatives_at(eta)[1] @ self.z.T).ravel()
        information = self.family.information(self.y, self.weights, self.offset + eta, self.z)
        if not np.isfinite(information).all():  # means that overflow are no evidence
            return np.zeros_like(information), np.full(len(score), np.nan)
        inverse = damped_inverse(information, 1e-13 * max(information.diagonal().max(), 1e-100))
        return inverse, score

    def pvalue(self, directions: Floats, useless: float) -> float:
        m, q = len(self.coef), directions.shape[1]
        tested = np.kron(np.eye(m), directions) if m > 1 else directions
        reach = self.inverse @ tested
        along = np.linalg.lstsq(tested.T @ reach, reach.T, rcond=None)[0]
        # The quadratic approximation's restricted fit is a start, and bounds the likelihood ratio.
        near = self.coef - (tested.T @ self.coef.ravel() @ along).reshape(m, -1)
        near -= near @ directions @ directions.T
        if self._tail(2 * self.total * (self.loss.value_at(near @ self.z) - self.value), m * q) > useless:
            return 1.0
        coef, value, ended = self._restricted(near, directions, self.inverse - reach @ along)
        if not ended:
            return 1.0
        statistic = 2 * self.total * (value - self.value)
        if (
            self.family.has_likelihood
            and not self.family.free_scale
            and self._tail(statistic, m * q) <= useless
        ):
            inverse, score = self._inverse_and_score(coef)
            statistic = min(statistic, float(score @ inverse @ score))
        return self._tail(statistic, m * q)

    def _restricted(self, coef: Floats, directions: Floats, inverse: Floats) -> tuple[Floats, float, bool]:
        """As `minimise`, with `directions` held at zero. A fixed `inverse` serves while it converges."""
        before, start = math.inf, np.zeros_like(coef)
        lowest = self.at_zero
        while True:
            value, gradient, _ = self.loss.derivatives_at(coef @ self.z)
            slope = (gradient @ self.z.T).ravel()
            step = self.total * inverse @ slope
            if not (value <= lowest and slope @ step < before / 4):
                break
            start, lowest, before = coef, value, float(slope @ step)
            if before <= max(1e-14 * value, self.enough / 10):
                return coef, value, True
            coef = coef - step.reshape(coef.shape)
        rest = null_space(directions.T)
        coef, value, ended = minimise(self.loss, rest.T @ self.z, start @ rest, self.enough)
        return coef @ rest.T, value, ended

    def _tail(self, statistic: float, count: int) -> float:
        return chi_square_tail(statistic / self.dispersion, count, self.df)


class _Clustered:
    """Wald's test with the jackknife sandwich, referred to Hotelling's distribution over the clusters.

    A sandwich can be far too small by chance, so a term must also pass the test for independent rows.
    """

    def __init__(
        self, model: Any, y: Floats, weights: Floats, offset: Floats, z: Any, clusters: Ints
    ) -> None:
        self.model, self.coef = model, model.coef
        self.df = len(np.unique(clusters)) - 1.0
        self.sandwich = self.covariance = None
        if model.exists:
            family, eta = model.family, offset + model.coef @ z
            inverse = np.linalg.pinv(family.score_slope(y, weights, eta, z), hermitian=True)
            root = inverse[: self.coef.size] @ unit_scores(family, y, weights, eta, z, clusters, "HC3")
            self.sandwich = root @ root.T
            self.covariance = self.sandwich if len(self.coef) == 1 else None

    def pvalue(self, directions: Floats, useless: float) -> float:
        tested = np.kron(np.eye(len(self.coef)), directions)
        count, below = tested.shape[1], self.df - tested.shape[1] + 1
        if self.sandwich is None or below < 1:
            return 1.0
        effects = self.coef.ravel() @ tested
        statistic = effects @ np.linalg.pinv(tested.T @ self.sandwich @ tested, hermitian=True) @ effects
        pvalue = float(scipy.special.fdtrc(count, below, statistic * below / (count * self.df)))
        return pvalue if pvalue > useless else max(pvalue, self.model.pvalue(directions, useless))
