"""Survival times under proportional hazards (Cox, "Regression models and life-tables")."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special on first use

from l0reg.exceptions import DataWarning, warn
from l0reg.families.base import Family, Recession
from l0reg.families.log_link import exponential
from l0reg.families.refits import fit_by_newton, repeated_rows
from l0reg.families.response import as_numbers, parts_of, require, subject, where
from l0reg.families.survival import PartialLikelihoodLoss, concordance, risk_ranges
from l0reg.utils.arrays import Bools, Floats, Ints, ranges

# `events` leaves out this many times at each end, which likely hold every fold's first and last event.
_OUTER_EVENTS = 5
# Beyond this, exp() overflows or loses its digits.
_LARGEST_EXPONENT = 700
# Times are tied within this share of the median time, or of their range if that is less. R's timefix has the
# same share of the mean time, which a long tail inflates.
_TIE_TOLERANCE = float(np.sqrt(np.finfo(float).eps))


@dataclass(frozen=True)
class Cox(Family):
    """`y` has the time, and 1 for an event or 0 for a censored row.

    With `has_entry` the time of entry comes next, and with `strata` the stratum's code comes last.
    """

    name = "cox"
    takes_survival = True
    takes_log_offset = True
    exponential_mean = True
    has_intercept = False
    has_diagonal_information = False
    metrics = ("concordance",)
    curvature_radius = 0.5  # under a log-sum-exp, two rows' scores may move 1 apart
    ratio_name = "hazard ratio"

    event_code: int = 1  # 2 where the status is coded 1 and 2, as R's Surv allows
    event: str = ""  # as the caller wrote it
    has_entry: bool = False
    strata: tuple[Any, ...] = ()
    resolution: float = 0.0  # times no further apart than this differ by rounding error, and are tied

    @property
    def stratum_labels(self) -> tuple[Any, ...]:
        return self.strata

    def _learn_coding(self, response: Any, weights: Floats) -> Self:
        parts = parts_of(response)
        if len(parts) not in (2, 3):
            raise ValueError(
                "The cox family needs a response of two columns, time and event, or of three, start, stop "
                f"and event, not {len(parts)}: write Surv(time, event) ~ ..., or give l0fit such a y."
            )
        status = parts[-1]
        code = 2 if as_numbers(status, self.name).max() == 2 else 1
        event = str(status.name) if status.dtype.kind == "b" else f"{status.name} = {code}"
        times = as_numbers(parts[-2], self.name)[weights > 0]
        typical = float(np.median(np.abs(times[times != 0]))) if times.any() else 0.0
        resolution = max(_TIE_TOLERANCE * min(typical, float(np.ptp(times))), 1e-12 * typical)
        family = replace(self, event_code=code, event=event, has_entry=len(parts) == 3, resolution=resolution)
        if not weights @ family.read(response)[:, 1] > 0:
            raise ValueError(f"{subject(status)} records no event, so no Cox model can be fitted.")
        return family

    def with_strata(self, labels: Sequence[Any]) -> Self:
        return replace(self, strata=tuple(labels))

    def read(self, response: Any) -> Floats:
        parts = parts_of(response)
        if len(parts) != 2 + self.has_entry:
            wanted = (
                "three columns, start, stop and event" if self.has_entry else "two columns, time and event"
            )
            raise ValueError(f"This Cox model needs a response of {wanted}, not {len(parts)}.")
        *start, time, status = (as_numbers(part, self.name) for part in parts)
        logical = parts[-1].dtype.kind == "b"
        # Only a column of ones needs the training rows to say which coding it has.
        event = status - (status.max() == 2 or (self.event_code == 2 and status.min() == 1 and not logical))
        need = "the event, which comes after the time, must be 0 or 1 (or 1 or 2), the lower for censored"
        require(parts[-1], status, np.isin(status, (0, 1, 2)), need)
        if not np.isin(event, (0, 1)).all():
            raise ValueError(f"{subject(parts[-1])} mixes the codes 0 and 2, but {need}.")
        if start:
            entry, time = self._intervals(parts, start[0], time)
            return np.column_stack([time, event, entry])
        require(parts[0], time, time >= -self.resolution, "a survival time cannot be negative")
        return np.column_stack([self._tied(np.maximum(time, 0)), event])

    def _intervals(self, parts: list[pd.Series], start: Floats, stop: Floats) -> tuple[Floats, Floats]:
        if len(wrong := np.flatnonzero(stop <= start)):
            raise ValueError(
                f"The stop time must come after the start time, but {parts[1].name!r} is {stop[wrong[0]]:g} "
                f"where {parts[0].name!r} is {start[wrong[0]]:g}. {where(parts[1], wrong[0])}"
            )
        start, stop = self._tied(np.array([start, stop]))
        if len(empty := np.flatnonzero(start == stop)):
            warn(
                DataWarning,
                "Some stop times differ from their start times only by rounding error. Such a row is at risk "
                f"at that instant alone. {where(parts[1], empty[0])}",
            )
        return np.minimum(start, np.nextafter(stop, -np.inf)), stop

    def _tied(self, times: Floats) -> Floats:
        """Each run of times no further apart than `resolution` takes the least of them."""
        found, places = np.unique(times, return_inverse=True)
        starts_run = np.diff(found, prepend=-np.inf) > self.resolution
        return found[starts_run][np.cumsum(starts_run) - 1][places].reshape(times.shape)

    def _entry_and_strata(self, y: Floats) -> tuple[Floats | None, Floats | None]:
        return y[:, 2] if self.has_entry else None, y[:, -1] if y.shape[1] > 2 + self.has_entry else None

    def stratum_codes(self, y: Floats) -> Ints:
        strata = self._entry_and_strata(y)[1]
        return np.zeros(len(y), np.intp) if strata is None else strata.astype(np.intp)

    def loss(self, y: Floats, weights: Floats, offset: Floats) -> PartialLikelihoodLoss:
        return PartialLikelihoodLoss(y[:, 0], y[:, 1], weights, offset, *self._entry_and_strata(y))

    def sample_size(self, y: Floats, weights: Floats) -> float:
        return float(weights @ y[:, 1])

    def fold_classes(self, y: Floats) -> Ints:
        return y[:, 1].astype(np.intp)

    def centre_columns(self, y: Floats, weights: Floats, block: Floats) -> None:
        if not self.strata:
            return
        codes = self.stratum_codes(y)
        totals = np.maximum(np.bincount(codes, weights), 1e-300)
        pivots = np.zeros(len(totals), np.intp)
        pivots[codes[weights > 0]] = np.flatnonzero(weights)
        for column in block:
            # Measured from one of its own values, a column that is constant in a stratum is exactly zero.
            column -= column[pivots][codes]
            column -= (np.bincount(codes, weights * column) / totals)[codes]

    def events(self, y: Floats) -> Bools:
        """Without the first and last few: a level that fails before or after all others diverges too."""
        inner = np.unique(y[y[:, 1] > 0, 0])[_OUTER_EVENTS:-_OUTER_EVENTS]
        return (y[:, 1] > 0) & np.isin(y[:, 0], inner)

    def recession(self, y: Floats, weights: Floats) -> Recession:
        """Each event must score no less than any row at risk then. Pairs that others imply are left out."""
        rows, first, last, starts_stratum = risk_ranges(y[:, 0], y[:, 1], weights, *self._entry_and_strata(y))
        numbers = np.arange(len(starts_stratum))
        # One event leads each time. Each other row lies below the leader of the first time it is at risk.
        leaders = np.searchsorted(first, numbers, side="right") - 1
        followers = np.flatnonzero(leaders[first] != np.arange(len(rows)))
        # A leader that is still at risk lies below the next time's leader, and so do the rows below it.
        chained = leaders[last[leaders] > numbers]
        # Where that chain breaks, every row at risk needs a pair of its own.
        breaks = np.flatnonzero(last[leaders[:-1]] == numbers[:-1]) + 1
        low, high = np.searchsorted(breaks, first, side="right"), np.searchsorted(breaks, last, side="right")
        lower = np.concatenate([followers, chained, np.repeat(np.arange(len(rows)), high - low)])
        times = np.concatenate([first[followers], first[chained] + 1, breaks[ranges(low, high - low)]])
        tight = (y[rows[lower], 1] > 0) & (first[lower] == times)  # tied events must score the same
        return Recession.of_pairs(rows[leaders[times]], rows[lower], tight, len(y))

    def held_out_deviance(self, y: Floats, train: Floats, test: Floats, eta: Floats) -> Floats:
        """What the held-out rows add to the training rows' deviance (Verweij and van Houwelingen 1993).

        Unlike the held-out rows' own partial likelihood, this keeps the risk sets whole.
        """
        whole = super().held_out_deviance(y, train, train + test, eta)
        part = super().held_out_deviance(y, train, train, eta)
        return whole - np.where(np.isinf(whole), 0, part)

    def concordance(self, y: Floats, weights: Floats, eta: Floats) -> tuple[float, Floats]:
        """Harrell's concordance within strata, and its derivative in each weight."""
        return concordance(y[:, 0], y[:, 1], weights, eta[0], *self._entry_and_strata(y))

    def risk_table(self, y: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The times of events in all strata, the weight at risk at each, and the share of it that fails."""
        times, place = np.unique(y[:, 0], return_inverse=True)
        failing, leaving = np.bincount(place, weights * y[:, 1]), np.bincount(place, weights)
        if self.has_entry:
            leaving -= np.bincount(np.searchsorted(times, y[:, 2], "right"), weights, len(times) + 1)[1:]
        at_risk, some = np.maximum(np.cumsum(leaving[::-1])[::-1], failing), failing > 0
        return times[some], at_risk[some], failing[some] / at_risk[some]

    def _score(self, metric: str, y: Floats, share: Floats, eta: Floats) -> float:
        agreement = self.concordance(y, share, eta)[0]
        if math.isnan(agreement):
            raise ValueError(
                "metric='concordance' needs an event that another row outlives in every held-out set; "
                "use fewer folds."
            )
        return 1 - agreement

    def describe(self) -> dict[str, str]:
        lines = {"Event": self.event or f"status {self.event_code}", "Ties": "Efron"}
        return lines | ({"Strata": str(len(self.strata))} if self.strata else {})

    def fit_measures(self, y: Floats, weights: Floats, eta: Floats) -> dict[str, float]:
        return {
            "No. events": self.sample_size(y, weights),
            "Concordance": self.concordance(y, weights, eta)[0],
        }

    def mean(self, eta: Floats) -> Floats:
        """The relative risk."""
        return exponential(eta[0])

    def check_predictions(self, eta: Floats) -> None:
        if (np.abs(eta) > _LARGEST_EXPONENT).any():
            warn(
                DataWarning,
                "Some relative risks are beyond the range of a float. They are measured from a row of zeros, "
                "and some column, such as a calendar year, lies far from zero. Use reference='mean', "
                "which='linear' or predict_survival(), which are not affected.",
            )

    def _hazard_steps(self, y: Floats, loss: PartialLikelihoodLoss) -> tuple[Ints, Floats, Ints]:
        """`hazard_steps` by stratum and then by time, and the order that puts the loss's times so."""
        rows, steps = loss.hazard_steps(np.zeros((1, len(y))))
        order = np.lexsort((y[rows, 0], self.stratum_codes(y)[rows]))
        return rows[order], steps[order], order

    def baseline(self, y: Floats, weights: Floats, eta: Floats) -> tuple[Floats, ...]:
        """The event times, the log of Efron's cumulative hazard there at an eta of 0, and any strata."""
        rows, steps, _ = self._hazard_steps(y, self.loss(y, weights, eta))
        times, codes = y[rows, 0], self.stratum_codes(y)[rows]
        by_stratum = np.split(steps, np.flatnonzero(np.diff(codes)) + 1)
        hazard = np.concatenate([np.logaddexp.accumulate(part) for part in by_stratum])
        return (times, hazard, codes.astype(float)) if self.strata else (times, hazard)

    def hazard_errors(self, y: Floats, weights: Floats, eta: Floats, z: Floats) -> Floats:
        """`PartialLikelihoodLoss.hazard_errors`, with a column for each time of `baseline`."""
        loss = self.loss(y, weights, eta)
        return loss.hazard_errors(np.zeros(eta.shape), z)[:, self._hazard_steps(y, loss)[2]]

    def follow_up(self, y: Floats, weights: Floats) -> tuple[float, ...]:
        ends = np.full(max(len(self.strata), 1), -np.inf)
        np.maximum.at(ends, self.stratum_codes(y)[weights > 0], y[weights > 0, 0])
        return tuple(ends.tolist())

    def steps_at(self, times: Floats, baseline: tuple[Floats, ...], strata: Floats) -> Ints:
        """The place in `baseline` for each row's stratum (down) at each time; -1 before its first event."""
        codes, member = np.unique(np.nan_to_num(strata, nan=-1), return_inverse=True)
        return _steps_at(times + self.resolution, codes[:, None], baseline)[member]

    def hazard_at(self, eta: Floats, steps: Ints, log_hazard: Floats, strata: Floats) -> Floats:
        """Each row's cumulative hazard at its `steps_at`. `strata` has its code, or NaN if it has none."""
        log_risk = np.where(np.isnan(strata), np.nan, eta[0])
        return exponential(log_risk[:, None] + np.append(log_hazard, -np.inf)[steps])

    def cumulative_hazard(
        self, eta: Floats, times: Floats, baseline: tuple[Floats, ...], strata: Floats
    ) -> Floats:
        """The cumulative hazard of each row (down) at each time (across)."""
        return self.hazard_at(eta, self.steps_at(times, baseline, strata), baseline[1], strata)

    def _variance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """Each row's expected events. One that fails among ties is at risk for only part of that step."""
        expected = self.working_weights(y, weights, eta)
        if weights.all():
            return expected / weights
        # The loss skips rows of weight zero, so theirs come from the baseline hazard.
        baseline, codes = self.baseline(y, weights, eta), self.stratum_codes(y)
        log_hazard = np.append(baseline[1], -np.inf)
        by_stop = log_hazard[_steps_at(y[:, 0], codes, baseline)]
        if self.has_entry:
            by_start = log_hazard[_steps_at(y[:, 2], codes, baseline)]
            with np.errstate(divide="ignore"):
                by_stop = by_stop + np.log(-np.expm1(by_start - np.where(np.isinf(by_stop), 0, by_stop)))
        return np.divide(expected, weights, out=exponential(by_stop + eta[0]), where=weights > 0)

    def resid_response(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """Martingale residuals."""
        return y[:, 1] - self._variance(y, weights, eta)

    def unit_deviances(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        expected = self._variance(y, weights, eta)
        return 2 * np.maximum(expected - y[:, 1] - scipy.special.xlogy(y[:, 1], expected), 0)

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        return self.loss(y, weights, eta).saturated() - self.deviance(y, weights, eta) / 2

    def scores(self, y: Floats, weights: Floats, eta: Floats, z: Floats) -> Floats:
        return self.loss(y, weights, eta).scores_at(np.zeros(eta.shape), z)

    def refit(
        self, y: Floats, weights: Floats, offset: Floats | None, exog: Any, name: str, start: Any
    ) -> Any:
        from statsmodels.duration.hazard_regression import PHReg, PHRegResults

        rows = repeated_rows(weights, "PHReg")
        y, exog, offset = y[rows], exog.iloc[rows], None if offset is None else offset[rows]
        entry, strata = self._entry_and_strata(y)
        time = y[:, 0]
        if entry is not None:
            # PHReg has a row at risk at its entry itself, and takes no negative times.
            origin = min(entry.min(), 0)
            time, entry = time - origin, np.minimum(np.nextafter(entry - origin, np.inf), time - origin)
        endog = pd.Series(time, exog.index, name=name)
        model = PHReg(endog, exog, y[:, 1], entry, strata, offset, ties="efron")
        results = fit_by_newton(model, start)
        return results or PHRegResults(model, start, np.linalg.pinv(-model.hessian(start)))


def _steps_at(when: Floats, strata: Any, baseline: tuple[Floats, ...]) -> Ints:
    times = baseline[0]
    codes = baseline[2] if len(baseline) > 2 else np.zeros(len(times))
    # Complex numbers sort by their real parts first, so this searches by stratum and then by time.
    wanted = strata + 1j * np.minimum(when, np.finfo(float).max)
    steps = np.searchsorted(codes + 1j * times, wanted, side="right") - 1
    return np.where(codes[steps] == strata, steps, -1)
