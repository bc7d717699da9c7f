"""Right-censored survival times under proportional hazards."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special on first use

from l0reg.arrays import Floats, Ints
from l0reg.families.base import Family
from l0reg.families.concordance import concordance
from l0reg.families.glm import repeated_rows
from l0reg.families.log_link import exponential
from l0reg.families.partial_likelihood import PartialLikelihoodLoss
from l0reg.families.response import as_numbers, parts_of, require, subject


@dataclass(frozen=True)
class Cox(Family):
    """`y` is n x 2: the time, and 1 for an event or 0 for a censored row."""

    name = "cox"
    has_intercept = False
    metrics = ("concordance",)

    event_code: int = 1  # 2 where the status is coded 1 and 2, as R's Surv allows

    def learn(self, response: Any, weights: Floats) -> Self:
        status = self._parts(response)[1]
        family = replace(self, event_code=2 if as_numbers(status, self.name).max() == 2 else 1)
        if not weights @ family.read(response)[:, 1] > 0:
            raise ValueError(f"{subject(status)} records no event, so no Cox model can be fitted.")
        return family

    def _parts(self, response: Any) -> list[pd.Series]:
        parts = parts_of(response)
        if len(parts) != 2:
            raise ValueError(
                f"The cox family needs a response of two columns, time and event, not {len(parts)}: "
                "write Surv(time, event) ~ ..., or give l0fit a y of two columns."
            )
        return parts

    def read(self, response: Any) -> Floats:
        parts = self._parts(response)
        time, status = (as_numbers(part, self.name) for part in parts)
        event = status - (self.event_code - 1)
        need = "the event, which comes after the time, must be 0 or 1 (or 1 or 2), the lower for censored"
        require(parts[1], status, np.isin(status, (0, 1, 2)), need)
        if not np.isin(event, (0, 1)).all():
            raise ValueError(f"{subject(parts[1])} mixes the codes 0 and 2, but {need}.")
        require(parts[0], time, time >= 0, "a survival time cannot be negative")
        return np.column_stack([time, event])

    def loss(self, y: Floats, weights: Floats, offset: Floats) -> PartialLikelihoodLoss:
        return PartialLikelihoodLoss(y[:, 0], y[:, 1], weights, offset)

    def start(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        return np.zeros(1)

    def misfit(self, y: Floats, weights: Floats, deviance: float, eta: Floats | None) -> float:
        return deviance

    def sample_size(self, y: Floats, weights: Floats) -> float:
        return float(weights @ y[:, 1])

    def strata(self, y: Floats) -> Ints:
        return y[:, 1].astype(np.intp)

    def held_out_deviance(self, y: Floats, train: Floats, test: Floats, eta: Floats) -> Floats:
        """What the held-out rows add to the training rows' deviance (Verweij and van Houwelingen 1993).

        Unlike the held-out rows' own partial likelihood, this keeps the risk sets whole.
        """
        whole = super().held_out_deviance(y, train, train + test, eta)
        part = super().held_out_deviance(y, train, train, eta)
        return whole - np.where(np.isinf(whole), 0, part)

    def score(self, metric: str, y: Floats, share: Floats, eta: Floats) -> float:
        agreement = concordance(y[:, 0], y[:, 1], share, eta[0])
        if math.isnan(agreement):
            raise ValueError(
                "metric='concordance' needs an event that another row outlives in every held-out set; "
                "use fewer folds."
            )
        return 1 - agreement

    def describe(self) -> dict[str, str]:
        return {"Event": f"status {self.event_code}", "Ties": "Efron"}

    def mean(self, eta: Floats) -> Floats:
        """The relative risk."""
        return exponential(eta[0])

    def baseline(self, y: Floats, weights: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """The event times, and the log of Breslow's cumulative hazard there for an eta of zero."""
        rows = np.flatnonzero(weights)
        rows = rows[np.argsort(y[rows, 0])]
        times, firsts = np.unique(y[rows, 0], return_index=True)
        events = np.add.reduceat(weights[rows] * y[rows, 1], firsts)
        log_risk = np.logaddexp.accumulate((np.log(weights[rows]) + eta[0, rows])[::-1])[::-1][firsts]
        some = events > 0
        return times[some], np.logaddexp.accumulate(np.log(events[some]) - log_risk[some])

    def variance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """Each row's expected number of events."""
        return exponential(_log_hazard_at(y[:, 0], *self.baseline(y, weights, eta)) + eta[0])

    def resid_response(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """Martingale residuals."""
        return y[:, 1] - self.variance(y, weights, eta)

    def unit_deviances(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        expected = self.variance(y, weights, eta)
        return 2 * np.maximum(expected - y[:, 1] - scipy.special.xlogy(y[:, 1], expected), 0)

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        return self.loss(y, weights, eta).saturated() - self.deviance(y, weights, eta) / 2

    def refit(self, y: Floats, weights: Floats, offset: Floats | None, exog: Any, name: str) -> Any:
        from statsmodels.duration.hazard_regression import PHReg

        rows = repeated_rows(weights, "PHReg")
        time = pd.Series(y[:, 0], exog.index, name=name).iloc[rows]
        offset = None if offset is None else offset[rows]
        return PHReg(time, exog.iloc[rows], status=y[rows, 1], offset=offset, ties="efron").fit()


def _log_hazard_at(when: Floats, times: Floats, log_hazard: Floats) -> Floats:
    """The step function that `Cox.baseline` describes."""
    return np.append(-np.inf, log_hazard)[np.searchsorted(times, when, side="right")]


def survival(eta: Floats, when: Floats, baseline: tuple[Floats, Floats]) -> Floats:
    """The probability that each row (down) survives beyond each time (across)."""
    return np.exp(-exponential(eta[:, None] + _log_hazard_at(when, *baseline)))
