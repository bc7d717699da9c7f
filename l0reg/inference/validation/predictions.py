"""A fit's predictions, in the form in which those of many folds are scored together."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from l0reg.core.model import linear_predictor
from l0reg.core.problem import Problem
from l0reg.design.base import Design
from l0reg.design.kinds import as_design
from l0reg.estimation.training import Training
from l0reg.families.cox import Cox
from l0reg.inference.posterior.average import Coefficients, Scatter
from l0reg.inference.posterior.run import PosteriorRun
from l0reg.inputs.coding import ANY_UNKNOWN
from l0reg.utils.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Predicted:
    """Every field goes by row. A row whose counts were dealt to several folds comes once for each."""

    rows: Ints  # of the problem that is scored
    y: Floats
    weights: Floats
    eta: Floats  # n x m, with the offset
    mean: Floats
    #: What the calibration curve checks: the mean, or for Cox's model the risk of an event by the horizon.
    forecast: Floats
    empty: Bools  # the fit that predicted the row had no column
    unseen: Bools  # that fit had not seen one of the row's levels

    @classmethod
    def joined(cls, parts: Sequence["Predicted"]) -> "Predicted":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


class Forecaster:
    """Predicts by a fit, or with `average` by its posterior."""

    def __init__(self, training: Training, average: bool) -> None:
        model, self.training = training.model, training
        self.fit = Coefficients(model.family, model.columns, model.coef, model.intercept)
        self.scatter: Scatter | None = None
        if average:
            self.fit, self.scatter, self.dense_weight = PosteriorRun(training, None, None).average

    @cached_property
    def training_columns(self) -> Design:
        return self.training.held.view(self.fit.columns)

    @cached_property
    def _training_eta(self) -> Floats:
        """Without the offset."""
        return linear_predictor(self.training_columns, self.fit.coef, self.fit.intercept, None)

    def predict(self, test: Problem, source: Any, horizon: float, centred: bool = False) -> Predicted:
        """For the rows of `test` that have weight.

        `source` is a table of all its rows, or a design of the fit's columns. With `centred`, a linear
        predictor that has no intercept is measured from its training mean.
        """
        rows, family, coding = np.flatnonzero(test.weights), self.fit.family, self.training.dataset.coding
        y, offset, unseen = test.y[rows], test.offsets()[:, rows], np.zeros(len(rows), bool)
        with np.errstate(over="ignore", invalid="ignore"):
            if isinstance(source, Design):
                eta, mean = self._eta_and_mean(source, rows, offset)
            else:
                table = source.iloc[rows]
                design = coding.encode(table, self.fit.columns, "nan")[0]
                # No gap is left, so a row that sums to NaN has a new level, or a new range of a cut.
                sums = linear_predictor(design, np.ones((1, design.shape[1])), np.zeros(1), None)[0]
                unseen = np.isnan(sums)
                if unseen.any():
                    design = coding.encode(table, self.fit.columns, ANY_UNKNOWN)[0]
                eta, mean = self._eta_and_mean(design, slice(None), offset)
            forecast = self._risk_by(horizon, family, y, eta) if isinstance(family, Cox) else mean
            if centred and not family.has_intercept:
                eta = eta - self._origins(y)
                mean = family.mean(eta) if family.takes_survival else mean
        empty = np.full(len(rows), not len(self.fit.columns))
        return Predicted(
            rows, family.nearest_fitted_class(y), test.weights[rows], eta.T, mean, forecast, empty, unseen
        )

    def _eta_and_mean(self, design: Design, rows: Any, offset: Floats) -> tuple[Floats, Floats]:
        fit, scatter = self.fit, self.scatter
        eta = linear_predictor(design, fit.coef, fit.intercept, None)[:, rows] + offset
        mean = fit.family.mean(eta)
        if scatter is None or fit.family.least_squares or fit.family.takes_survival:
            return eta, mean
        # Under a curved link, the posterior mean of the response is not that of the mean coefficients.
        x = design.columns(np.searchsorted(fit.columns, scatter.columns))[:, rows]
        averaged = scatter.mean(fit.family, eta, as_design(x.T), np.arange(len(x)), 1 - self.dense_weight)
        mean = np.where(np.isnan(averaged), mean, averaged)
        return eta if (linked := fit.family.eta_of(mean)) is None else linked, mean

    def _origins(self, y: Floats) -> Floats:
        """The training mean of the linear predictor in each row's stratum, or else over all the rows.

        Without an intercept each fold's terms put zero elsewhere, so two folds compare only from these means.
        """
        train = self.training.dataset.problem
        eta = np.where(train.weights > 0, self._training_eta[0], 0)
        fitted, wanted = train.family.stratum_codes(train.y), train.family.stratum_codes(y)
        totals, sums = (np.bincount(fitted, train.weights * part, wanted.max() + 1) for part in (1, eta))
        return np.where(totals > 0, sums / np.where(totals > 0, totals, 1), sums.sum() / totals.sum())[wanted]

    def _risk_by(self, horizon: float, family: Cox, y: Floats, eta: Floats) -> Floats:
        """1 - exp(-H0(horizon) exp(eta)), or NaN in a stratum that has no training rows to give H0."""
        train, strata = self.training.dataset.problem, family.stratum_codes(y)
        fitted = np.where(train.weights > 0, self._training_eta + train.offsets(), 0)
        known = np.where(np.isin(strata, family.stratum_codes(train.y)[train.weights > 0]), strata, np.nan)
        baseline = family.baseline(train.y, train.weights, fitted)
        return -np.expm1(-family.cumulative_hazard(eta, np.array([horizon]), baseline, known)[:, 0])
