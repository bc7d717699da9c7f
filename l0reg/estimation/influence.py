"""The summary's notes on terms and levels whose evidence comes from one or two rows.

Deletion formulas on the last weighted least-squares step name the suspects (Belsley, Kuh and Welsch,
"Regression diagnostics"). They are exact for least squares. Otherwise refits without those rows decide.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy  # which loads scipy.special on first use

from l0reg.core.problem import Problem
from l0reg.design.factor import Factor
from l0reg.design.view import ColumnView
from l0reg.estimation.covariance import Basis
from l0reg.estimation.refit import eta_on, fit_unpenalised, restricted_to
from l0reg.estimation.sandwich import inflation
from l0reg.estimation.training import Training
from l0reg.exceptions import muted_warnings
from l0reg.solvers.state.factors import wide_factors
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import listed, quoted

_FEW_ROWS = 2
_SIGNIFICANCE = 0.05
# Rows are reported if they hold the first share of a term's likelihood-ratio statistic. They are suspects
# if the deletion formulas give them the second.
_REPORTED_SHARE, _SUSPECT_SHARE = 0.75, 0.6
_MAX_SUSPECTS = 5
_MIN_DF_RESID = 5
# The screen holds the model's columns in memory, except for those of wide factors.
_MAX_ENTRIES = 2**24
_ROWS_SCREENED = 100


def observations(problem: Problem) -> Floats:
    """How many observations each row stands for. Unlike `row_copies`, this counts binomial trials."""
    counts = problem.family.counts(problem.y, problem.weights)
    return np.sign(problem.weights) if counts is None else counts.sum(axis=1)


def few_rows_notes(training: Training, pvalues: Floats | None) -> list[str]:
    """`pvalues` (m x k) are Wald's for the model's columns, if the fit has standard errors."""
    dataset, model = training.dataset, training.model
    if dataset.is_complex or dataset.problem.summarised or not len(model.columns):
        return []
    problem = restricted_to(dataset.problem, model, training.columns())
    spans, copies = problem.terms.spans(), observations(problem)
    notes, noted = [], set()
    for own, rows, statistic, remaining in _fragile_terms(training, problem, spans, copies):
        count, where = copies[rows].sum(), quoted(training.index[rows].tolist())
        if levels := dataset.coding.levels(model.columns[own]):
            numbers = np.zeros((1, len(model.columns)))
            numbers[0, own] = np.arange(1, len(levels))
            codes = np.unique(problem.design.times(numbers)[0, rows].round()).astype(np.intp)
            where += f", at the level {quoted([levels[code] for code in codes])}"
        notes.append(
            f"The evidence for {listed(training.term_names(model.columns[own]))} rests on "
            f"{_rows(count)} (index {where}): without {'it' if count == 1 else 'them'}, "
            f"the likelihood-ratio statistic falls from {statistic:.1f} to {remaining:.1f}."
        )
        if len(own) == 1:
            noted.add(own[0])
    others = [own for own in spans if own[0] not in noted]
    return notes + _rare_level_notes(training, problem, others, copies, pvalues)


def _rare_level_notes(
    training: Training, problem: Problem, spans: list[Ints], copies: Floats, pvalues: Floats | None
) -> list[str]:
    """Notes on a dummy or a reference level of few rows, if it is significant or was selected alone."""
    coding, model = training.dataset.coding, training.model
    (mean,), (variance,) = problem.design.moments(copies[None] / copies.sum())
    is_dummy = np.isclose(variance, mean * (1 - mean), 1e-9, 0)
    counts = np.where(is_dummy, (mean * copies.sum()).round(), np.nan)
    significant = np.zeros(len(mean), bool) if pvalues is None else np.any(pvalues < _SIGNIFICANCE, axis=0)
    notes, rare = [], dict[int, list[Any]]()
    for own in spans:
        columns = model.columns[own]
        matters = significant[own] | (len(own) == 1 and own[0] not in problem.terms.kept)
        for j in own[(counts[own] > 0) & (counts[own] <= _FEW_ROWS) & matters]:
            rare.setdefault(int(counts[j]), []).append(coding.column_names[model.columns[j]])
        at_reference = copies.sum() - counts[own].sum()
        if 0 < at_reference <= _FEW_ROWS and matters.any() and (levels := coding.levels(columns)):
            notes.append(
                f"The coefficients of {listed(training.term_names(columns))} are measured from the level "
                f"{quoted(levels[:1])}, which has only {_rows(at_reference)}. relevel() chooses another "
                "reference."
            )
    return notes + [
        f"{'Each of ' if len(names) > 1 else ''}{listed(names, 5)} is estimated from only {_rows(count)}."
        for count, names in sorted(rare.items())
    ]


def _rows(count: float) -> str:
    return "one row" if count == 1 else "two rows"


def _fragile_terms(
    training: Training, problem: Problem, spans: list[Ints], copies: Floats
) -> list[tuple[Ints, Ints, float, float]]:
    """For the few worst terms: the columns, the rows, and the likelihood ratio with and without those rows.

    `problem` has the model's columns alone, with these `spans` and these `observations`.
    """
    family, factors, k = problem.family, wide_factors(problem), problem.design.shape[1]
    n_dense = k - sum(len(factor.columns) for factor in factors)
    if copies.sum() - k <= _MIN_DF_RESID or n_dense * len(copies) > _MAX_ENTRIES:
        return []
    found = []
    with np.errstate(all="ignore"), muted_warnings():
        eta = np.where(problem.weights > 0, training.eta, 0)
        working = family.working_weights(problem.y, problem.weights, eta)
        if not 0 < working.sum() < math.inf:
            return []
        step = _LastStep(problem, training.model.coef, eta, working, factors)
        exact = family.least_squares and not factors and problem.bounds is None
        statistic = step.statistic if exact else _Refits(problem, spans).statistic
        for _, own, rows in sorted(step.suspects(spans, copies), key=lambda one: -one[0])[:_MAX_SUSPECTS]:
            df, full = len(own) * family.n_predictors, statistic(own, rows[:0])
            needed = critical = scipy.special.chdtri(df, _SIGNIFICANCE)
            if not full > critical:
                continue
            if own[0] not in problem.terms.kept:  # to be selected, it had to pay about the price of EBIC
                n, p = family.sample_size(problem.y, problem.weights), len(training.dataset.problem.terms)
                needed = max(df * math.log(n) + 2 * math.log(p), critical)
            # A term's other columns add about df - 1 by chance, so the share is of what exceeds that.
            bound = min(df - 1 + (1 - _REPORTED_SHARE) * (full - df + 1), needed)
            for count in range(1, len(rows) + 1):
                if (remaining := statistic(own, rows[:count])) < bound:
                    found.append((own, np.sort(rows[:count]), full, max(remaining, 0)))
                    break
    return found


class _LastStep:
    """The weighted least squares that ends Newton's method, with any wide factors held where they are."""

    def __init__(
        self, problem: Problem, coef: Floats, eta: Floats, working: Floats, factors: list[Factor]
    ) -> None:
        self.problem, self.coef, self.working, self.factors = problem, coef, working, factors
        y, weights, root = problem.y, problem.weights, np.sqrt(working)
        self.dense = np.ones(coef.shape[1], bool)
        for factor in factors:
            self.dense[factor.columns] = False
        columns = ColumnView(problem.design, np.flatnonzero(self.dense)) if factors else problem.design
        basis = Basis(columns, working, problem.centred, problem.centred, True)
        assert basis.vectors is not None
        #: Orthonormal rows, and the matrix that takes their coefficients to those of standardised columns.
        self.basis = basis.vectors * (root / math.sqrt(working.sum()))
        self.to_coef = basis.rotation[int(problem.centred) :]
        # The weighted working response is sqrt(w) eta + score / sqrt(w).
        score = -weights.sum() * problem.family.loss(y, weights, eta).derivatives_at(0 * eta)[1]
        response = columns.times(coef[:, self.dense]) * root
        response += np.divide(score, root, out=0 * score, where=root > 0)
        self.fit = response @ self.basis.T
        self.residuals = response - self.fit @ self.basis
        self.leverage = np.einsum("ji,ji->i", self.basis, self.basis)

    def _axes(self, own: Ints) -> Floats:
        """Orthonormal rows that span what a term adds to the others."""
        axes = self.to_coef[np.cumsum(self.dense)[own] - 1]
        return np.linalg.qr(axes.T)[0].T if len(own) > 1 else axes / np.linalg.norm(axes)

    def suspects(self, spans: list[Ints], copies: Floats) -> Iterator[tuple[float, Ints, Ints]]:
        """Terms whose gain seems to rest on a few rows: a priority, the term's columns, and those rows."""
        family = self.problem.family
        rows = every = np.flatnonzero((copies > 0) & (copies <= _FEW_ROWS))
        if not len(rows):
            return
        deleted = _deleted_squares(self.residuals, self.leverage)
        if len(rows) > (count := _ROWS_SCREENED + len(self.basis)):  # by leverage, and by Cook's distance
            measures = (self.leverage[rows], (self.leverage * deleted)[rows])
            rows = rows[np.union1d(*(np.argpartition(-measure, count)[:count] for measure in measures))]
        basis, residuals, leverage = self.basis[:, rows], self.residuals[:, rows], self.leverage[rows]
        noise = np.square(self.residuals).sum() / copies.sum() if family.has_dispersion else 0
        factors = {int(factor.columns[0]): factor for factor in self.factors}
        for own in spans:
            if factor := factors.get(int(own[0])):
                gain, lost = self._by_level(factor)
                among, lost = every, lost[every]
            elif self.dense[own].all():
                axes = self._axes(own)
                part, effect = axes @ basis, self.fit @ axes.T
                among, gain, information = rows, np.square(effect).sum(), np.square(part).sum(axis=0)
                lost = _deleted_squares(residuals + effect @ part, leverage - information) - deleted[rows]
                # One Newton step understates the effect of a row that holds most of a term's information.
                if not family.least_squares:
                    lost = np.maximum(lost, gain * information / len(own))
            else:
                continue
            top = np.argsort(-lost)[:_FEW_ROWS]
            top = top[np.cumsum(copies[among[top]]) <= _FEW_ROWS]
            if gain > 2 * noise and (share := lost[top].sum() / gain) > _SUSPECT_SHARE:
                yield share * min(gain / (noise or 1) / len(own), 10), own, among[top]

    def _by_level(self, factor: Factor) -> tuple[float, Floats]:
        """A wide factor's gain, and how much of it is lost with each row."""
        working, residuals = self.working, self.residuals
        effects = np.pad(self.coef[:, factor.columns], ((0, 0), (1, 0)))[:, factor.codes]
        part = (effects - (effects @ working / working.sum())[:, None]) * np.sqrt(working)
        leverage = working / np.maximum(factor.sums(working)[factor.codes], 1e-300)
        without = _deleted_squares(residuals + part, working / working.sum())
        return float(np.square(part).sum()), without - _deleted_squares(residuals, leverage)

    def statistic(self, own: Ints, rows: Ints) -> float:
        """For least squares, a term's likelihood ratio without `rows`."""
        problem, axes, basis = self.problem, self._axes(own), self.basis[:, rows]
        part, effect, hat = axes @ basis, self.fit @ axes.T, basis.T @ basis
        weights = problem.weights.copy()
        weights[rows] = 0

        def misfit(squares: float, residuals: Floats, hat: Floats) -> float:
            """Without the rows, the sum of squares loses e' (I - H)^-1 e, for their block H of the hat."""
            leverages, directions = np.linalg.eigh(hat)
            left = squares - _deleted_squares(residuals @ directions, leverages).sum()
            return problem.family.misfit(problem.y, weights, max(left, 1e-12 * squares), None)

        squares, residuals = np.square(self.residuals).sum(), self.residuals[:, rows]
        without = misfit(squares + np.square(effect).sum(), residuals + effect @ part, hat - part.T @ part)
        return without - misfit(squares, residuals, hat)


def _deleted_squares(residuals: Floats, leverage: Floats) -> Floats:
    """e^2 / (1 - h): what the residual sum of squares loses when each row is deleted."""
    return np.square(residuals).sum(axis=0) * inflation(leverage, 1)


class _Refits:
    def __init__(self, problem: Problem, spans: list[Ints]) -> None:
        self.problem, self.spans = problem, spans
        self._whole: dict[bytes, float] = {}  # the misfit with every term, by the rows left out

    def statistic(self, own: Ints, rows: Ints) -> float:
        """A term's likelihood ratio without `rows`; NaN if that would leave a class without any row."""
        family, y, weights = self.problem.family, self.problem.y, self.problem.weights.copy()
        classes = family.class_totals(y, weights) > 0
        weights[rows] = 0
        if ((family.class_totals(y, weights) > 0) != classes).any():
            return math.nan
        if (key := rows.tobytes()) not in self._whole:
            self._whole[key] = self._misfit(self.spans, weights)
        return self._misfit([one for one in self.spans if one is not own], weights) - self._whole[key]

    def _misfit(self, spans: list[Ints], weights: Floats) -> float:
        problem, family = replace(self.problem.of_spans(spans), weights=weights), self.problem.family
        eta = eta_on(problem, fit_unpenalised(problem, True, diagnose=False)[0])
        return family.misfit(problem.y, weights, family.deviance(problem.y, weights, eta), eta)
