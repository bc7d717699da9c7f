"""Tests of whole terms in a model that was fixed without these rows."""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # which loads scipy.special on first use
from scipy.linalg import null_space

from l0reg.arrays import Floats, Ints
from l0reg.design.factor import check_dense_block
from l0reg.design.kinds import as_design
from l0reg.families.base import Family
from l0reg.families.binomial import Binomial
from l0reg.families.gaussian import Gaussian
from l0reg.families.huber import Huber
from l0reg.families.log_link import Counts
from l0reg.problem import Problem
from l0reg.results.covariance import Basis
from l0reg.results.newton import minimise

_PRECISION = 1e-8  # of a deviance, in units of the dispersion
_NUISANCE_ROUNDS = 8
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
    offset = np.zeros((family.n_predictors, len(rows)))
    if problem.offset is not None:
        offset += problem.offset[..., rows]
    design = as_design(problem.design.columns(columns)[:, rows].T)
    basis = Basis(design, weights, problem.intercept, problem.intercept or not family.has_intercept, True)
    pvalues, estimates, errors = np.ones(len(terms)), np.full(len(terms), np.nan), np.full(len(terms), np.nan)
    if not basis.rank or weights.sum() - basis.rank < 1:
        return TermTests(pvalues, estimates, errors, math.inf)
    if problem.intercept:
        offset += family.start(y, weights, offset)[:, None]
    model = (_LeastSquares if isinstance(family, Gaussian) else _Likelihood)(
        family, y, weights, offset, basis
    )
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
    return np.linalg.qr(spanning)[0] if spanning.size else spanning


class _LeastSquares:
    """The F test; for several responses, Rao's F for Wilks' lambda, which lets their errors correlate."""

    def __init__(self, family: Family, y: Floats, weights: Floats, offset: Floats, basis: Basis) -> None:
        assert basis.vectors is not None
        share, target = weights / weights.sum(), y.T - offset
        self.df = float(weights.sum()) - basis.rank
        self.coef = (target * share) @ basis.vectors.T
        residuals = target - self.coef @ basis.vectors
        # The floor keeps the rounding errors of a perfect fit from counting as evidence.
        floor = 1e-14 * np.square(target) @ share + 1e-28 * np.square(y.T) @ share + 1e-300
        errors = (residuals * share) @ residuals.T
        errors += np.diag(floor + 1e-12 * np.diag(errors))
        self.whitened = np.linalg.solve(np.linalg.cholesky(errors), self.coef)
        self.covariance = errors[0, 0] / self.df * np.eye(basis.rank) if len(errors) == 1 else None

    def pvalue(self, directions: Floats, useless: float) -> float:
        m, q = len(self.coef), directions.shape[1]
        if self.df < m:
            return 1.0
        log_ratio = np.log1p(np.linalg.svd(self.whitened @ directions, compute_uv=False) ** 2).sum()
        power = math.sqrt((m * m * q * q - 4) / (m * m + q * q - 5)) if m * q > 2 else 1.0
        below = (self.df - (m - q + 1) / 2) * power - (m * q - 2) / 2
        return float(
            scipy.special.fdtrc(m * q, below, math.expm1(min(log_ratio / power, 700)) * below / (m * q))
        )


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
        for _ in range(_NUISANCE_ROUNDS):
            self.family, self.loss = family, family.loss(y, weights, offset)
            units = family.scale**2 if isinstance(family, Huber) else 0.0 if family.free_scale else 1.0
            self.enough = _PRECISION * units / self.total
            self.coef, self.value, _ = minimise(self.loss, self.z, self.coef, self.enough)
            family = family.reestimate(y, weights, offset + self.coef @ self.z, basis.rank)
            if abs(math.log(family.nuisance / self.family.nuisance)) < 1e-3:
                break
        self.dispersion, self.df = self._dispersion(self.total - basis.rank)
        self.inverse, step = self._inverse_and_step(self.coef)
        exists = np.abs(step.reshape(self.coef.shape) @ self.z).max() < _DRIFT or isinstance(family, Huber)
        self.covariance = self.dispersion * self.inverse if exists and len(self.coef) == 1 else None

    def _dispersion(self, spare: float) -> tuple[float, float]:
        """What divides the statistics, and its degrees of freedom."""
        family, y, weights, eta = self.family, self.y, self.weights, self.coef @ self.z
        if isinstance(family, Huber):  # Schrader and Hettmansperger's, with Huber's small-sample factor
            gradient = self.loss.derivatives_at(eta)[1][0] * self.total
            inside = float(self.loss.hessian_at(eta, np.ones((1, len(y))))[0, 0]) or 1 / self.total
            factor = 1 + (1 - spare / self.total) * (1 - inside) / inside
            squares = float(gradient**2 @ (1 / weights)) / spare
            return max(factor * squares / inside, family.least_scale**2), spare
        counts = isinstance(family, Counts) or (isinstance(family, Binomial) and family.form != "classes")
        if not (counts or family.free_scale):
            # Fitting the other terms inflates both statistics by about this much.
            return self.total / spare, math.inf
        pearson = float(family.dispersion(y, weights, self.offset + eta, len(self.z))[0, 0])
        # A true term that the first half missed shows as overdispersion, which must not pass for evidence.
        return max(pearson, 1.0 if counts else max(2 * self.total * self.value / spare, 1e-14)), spare

    def _inverse_and_step(self, coef: Floats) -> tuple[Floats, Floats]:
        eta = coef @ self.z
        score = self.total * (self.loss.derivatives_at(eta)[1] @ self.z.T).ravel()
        if isinstance(self.family, Huber):
            inside = self.loss.hessian_at(eta, np.ones((1, len(self.y))))[0, 0]
            information = max(self.total * inside, 1) * np.eye(len(score))
        else:
            information = self.family.information(self.y, self.weights, self.offset + eta, self.z)
        values, vectors = np.linalg.eigh(information)
        inverse = vectors / np.maximum(values, 1e-13 * max(values[-1], 1e-100)) @ vectors.T
        return inverse, inverse @ score

    def pvalue(self, directions: Floats, useless: float) -> float:
        m, q = len(self.coef), directions.shape[1]
        rest = null_space(directions.T)
        z, tested = rest.T @ self.z, np.kron(np.eye(m), directions)
        # The quadratic approximation's restricted fit is a start, and bounds the likelihood ratio.
        pull = np.linalg.lstsq(tested.T @ self.inverse @ tested, tested.T @ self.coef.ravel(), rcond=None)[0]
        near = (self.coef - (self.inverse @ tested @ pull).reshape(m, -1)) @ rest
        start = min([np.zeros_like(near), near], key=lambda coef: self.loss.value_at(coef @ z))
        if self._tail(2 * self.total * (self.loss.value_at(start @ z) - self.value), m * q) > useless:
            return 1.0
        coef, value, ended = minimise(self.loss, z, start, self.enough)
        if not ended:
            return 1.0
        statistic = 2 * self.total * (value - self.value)
        if not (self.family.free_scale or isinstance(self.family, Huber)):
            score = self.total * (self.loss.derivatives_at(coef @ z)[1] @ self.z.T).ravel()
            statistic = min(statistic, float(score @ self._inverse_and_step(coef @ rest.T)[1]))
        return self._tail(statistic, m * q)

    def _tail(self, statistic: float, count: int) -> float:
        scaled = max(statistic, 0) / self.dispersion
        return float(
            scipy.special.chdtrc(count, scaled)
            if self.df == math.inf
            else scipy.special.fdtrc(count, self.df, scaled / count)
        )
