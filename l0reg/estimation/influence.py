"""Terms whose evidence comes from one or two rows.

Deletion formulas on the last weighted least-squares step name the suspects (Belsley, Kuh and Welsch,
"Regression diagnostics"), and are exact for least squares. Otherwise refits without those rows decide.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy  # which loads scipy.special on first use

from l0reg.core.problem import Problem
from l0reg.design.factor import Factor
from l0reg.design.view import ColumnView
from l0reg.estimation.covariance import Basis
from l0reg.estimation.refit import eta_on, fit_unpenalised
from l0reg.estimation.sandwich import inflation
from l0reg.estimation.training import Training
from l0reg.exceptions import muted_warnings
from l0reg.solvers.state.factors import wide_factors
from l0reg.utils.arrays import Floats, Ints

FEW_ROWS = 2
LEVEL = 0.05
# The rows must hold this share of a term's likelihood-ratio statistic, and seem to hold the lesser one.
_MOST, _SUSPECT = 0.75, 0.6
_MOST_SUSPECTS = 5
_LEAST_SPARE_ROWS = 5
# The screen holds the model's columns in memory, but for those of wide factors.
_MOST_ENTRIES = 2**24
_ROWS_SCREENED = 100


@dataclass(frozen=True)
class Fragile:
    columns: Ints  # the term's, among the model's
    rows: Ints
    statistic: float  # its likelihood ratio
    remaining: float  # the same without the rows


def observations(problem: Problem) -> Floats:
    """How many each row stands for."""
    counts = problem.family.counts(problem.y, problem.weights)
    return np.sign(problem.weights) if counts is None else counts.sum(axis=1)


def fragile_terms(training: Training, problem: Problem, spans: list[Ints], copies: Floats) -> list[Fragile]:
    """The few worst. `problem` has the model's columns alone, with these `spans` and `observations`."""
    model, whole = training.model, training.dataset.problem
    family, factors = model.family, wide_factors(problem)
    n_dense = len(model.columns) - sum(len(factor.columns) for factor in factors)
    if copies.sum() - len(model.columns) <= _LEAST_SPARE_ROWS or n_dense * len(copies) > _MOST_ENTRIES:
        return []
    found = []
    with np.errstate(all="ignore"), muted_warnings():
        eta = np.where(problem.weights > 0, training.eta, 0)
        working = family.working_weights(problem.y, problem.weights, eta)
        if not 0 < working.sum() < math.inf:
            return []
        step = _LastStep(problem, model.coef, eta, working, factors, copies)
        exact = family.least_squares and not factors and problem.bounds is None
        statistic = step.statistic if exact else _Refits(problem, spans).statistic
        for own, rows in step.suspects(spans)[:_MOST_SUSPECTS]:
            df, full = len(own) * family.n_predictors, statistic(own, rows[:0])
            significant = selected = scipy.special.chdtri(df, LEVEL)
            if own[0] not in problem.terms.kept:
                n = family.sample_size(problem.y, problem.weights)
                selected = max(df * math.log(n) + 2 * math.log(len(whole.terms)), significant)
            bound = min(df - 1 + (1 - _MOST) * (full - df + 1), selected)
            for count in range(1, len(rows) + 1) if full > significant else ():
                if (remaining := statistic(own, rows[:count])) < bound:
                    found.append(Fragile(own, rows[:count], full, max(remaining, 0)))
                    break
    return found


class _LastStep:
    """The weighted least squares that ends Newton's method, with any wide factors held where they are."""

    def __init__(
        self,
        problem: Problem,
        coef: Floats,
        eta: Floats,
        working: Floats,
        factors: list[Factor],
        copies: Floats,
    ) -> None:
        self.problem, self.coef, self.working = problem, coef, working
        self.factors, self.copies = factors, copies
        y, weights, root = problem.y, problem.weights, np.sqrt(working)
        self.dense = np.ones(coef.shape[1], bool)
        for factor in factors:
            self.dense[factor.columns] = False
        columns = ColumnView(problem.design, np.flatnonzero(self.dense)) if factors else problem.design
        basis = Basis(columns, working, problem.centred, problem.centred, True)
        assert basis.vectors is not None
        #: Orthonormal rows, and what takes their coefficients to those of the standardised columns.
        self.basis = basis.vectors * (root / math.sqrt(working.sum()))
        self.to_coef = basis.rotation[int(problem.centred) :]
        pull = -weights.sum() * problem.family.loss(y, weights, eta).derivatives_at(0 * eta)[1]
        response = columns.times(coef[:, self.dense]) * root
        response += np.divide(pull, root, out=0 * pull, where=root > 0)
        self.fit = response @ self.basis.T
        self.residuals = response - self.fit @ self.basis
        self.leverage = np.einsum("ji,ji->i", self.basis, self.basis)

    def _axes(self, own: Ints) -> Floats:
        """Orthonormal rows that span what a term adds to the others."""
        axes = self.to_coef[np.cumsum(self.dense)[own] - 1]
        return np.linalg.qr(axes.T)[0].T if len(own) > 1 else axes / np.linalg.norm(axes)

    def suspects(self, spans: list[Ints]) -> list[tuple[Ints, Ints]]:
        """Terms and the rows that seem to hold most of their gain, the likeliest first."""
        family, copies = self.problem.family, self.copies
        rows = every = np.flatnonzero((copies > 0) & (copies <= FEW_ROWS))
        alone = _deleted(self.residuals, self.leverage)
        if len(rows) > (count := _ROWS_SCREENED + len(self.basis)):
            marks = (self.leverage[rows], (self.leverage * alone)[rows])
            rows = rows[np.union1d(*(np.argpartition(-mark, count)[:count] for mark in marks))]
        basis, residuals, leverage = self.basis[:, rows], self.residuals[:, rows], self.leverage[rows]
        noise = np.square(self.residuals).sum() / copies.sum() if family.has_dispersion else 0
        factors, found = {int(factor.columns[0]): factor for factor in self.factors}, []
        for own in spans if len(rows) else ():
            if factor := factors.get(int(own[0])):
                gain, lost = self._by_level(factor)
                among, lost = every, lost[every]
            elif self.dense[own].all():
                axes = self._axes(own)
                part, effect = axes @ basis, self.fit @ axes.T
                among, gain, information = rows, np.square(effect).sum(), np.square(part).sum(axis=0)
                lost = _deleted(residuals + effect @ part, leverage - information) - alone[rows]
                # The step says little of a row that holds most of the information.
                if not family.least_squares:
                    lost = np.maximum(lost, gain * information / len(own))
            else:
                continue
            top = np.argsort(-lost)[:FEW_ROWS]
            top = top[np.cumsum(copies[among[top]]) <= FEW_ROWS]
            if gain > 2 * noise and (share := lost[top].sum() / gain) > _SUSPECT:
                found.append((share * min(gain / (noise or 1) / len(own), 10), own, among[top]))
        return [suspect[1:] for suspect in sorted(found, key=lambda suspect: -suspect[0])]

    def _by_level(self, factor: Factor) -> tuple[float, Floats]:
        """A wide factor's gain, and what it loses with each row."""
        working, residuals = self.working, self.residuals
        effects = np.pad(self.coef[:, factor.columns], ((0, 0), (1, 0)))[:, factor.codes]
        part = (effects - (effects @ working / working.sum())[:, None]) * np.sqrt(working)
        within = working / np.maximum(factor.sums(working)[factor.codes], 1e-300)
        lost = _deleted(residuals + part, working / working.sum()) - _deleted(residuals, within)
        return float(np.square(part).sum()), lost

    def statistic(self, own: Ints, rows: Ints) -> float:
        """For least squares, a term's likelihood ratio without `rows`."""
        problem, axes = self.problem, self._axes(own)
        near = self.basis[:, rows]
        part, effect, spare = axes @ near, self.fit @ axes.T, np.eye(len(rows)) - near.T @ near
        weights = problem.weights.copy()
        weights[rows] = 0

        def misfit(squares: float, residuals: Floats, spare: Floats) -> float:
            values, directions = np.linalg.eigh(spare)
            left = squares - _deleted(residuals @ directions, 1 - values).sum()
            return problem.family.misfit(problem.y, weights, max(left, 1e-12 * squares), None)

        squares, residuals = np.square(self.residuals).sum(), self.residuals[:, rows]
        without = misfit(squares + np.square(effect).sum(), residuals + effect @ part, spare + part.T @ part)
        return without - misfit(squares, residuals, spare)


def _deleted(residuals: Floats, leverage: Floats) -> Floats:
    """What the residual sum of squares loses with each row."""
    return np.square(residuals).sum(axis=0) * inflation(leverage, 1)


class _Refits:
    def __init__(self, problem: Problem, spans: list[Ints]) -> None:
        self.problem, self.spans = problem, spans
        self._whole: dict[bytes, float] = {}

    def statistic(self, own: Ints, rows: Ints) -> float:
        """A term's likelihood ratio without `rows`; NaN if they are all of a class."""
        family, y, weights = self.problem.family, self.problem.y, self.problem.weights.copy()
        weights[rows] = 0
        if (
            (family.class_totals(y, weights) > 0) != (family.class_totals(y, self.problem.weights) > 0)
        ).any():
            return math.nan
        if (key := rows.tobytes()) not in self._whole:
            self._whole[key] = self._misfit(self.spans, weights)
        return self._misfit([one for one in self.spans if one is not own], weights) - self._whole[key]

    def _misfit(self, spans: list[Ints], weights: Floats) -> float:
        problem, family = replace(self.problem.of_spans(spans), weights=weights), self.problem.family
        eta = eta_on(problem, fit_unpenalised(problem, True, False)[0])
        return family.misfit(problem.y, weights, family.deviance(problem.y, weights, eta), eta)
