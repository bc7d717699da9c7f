"""Survival curves: the strata and times that are asked for, and the curves' intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from l0reg.design.pieces import SMALL, cuts
from l0reg.exceptions import DataWarning, warn
from l0reg.families.base import Family
from l0reg.families.cox import Cox
from l0reg.inputs.grouping import Grouping
from l0reg.inputs.rows import aligned
from l0reg.results.intervals import standard_errors
from l0reg.results.predictor import Predictor
from l0reg.results.record import Statistics
from l0reg.utils.arrays import Floats
from l0reg.utils.labels import as_index, listed


def require_cox(predictor: Predictor, member: str) -> Cox:
    if not isinstance(predictor.family, Cox):
        raise ValueError(f"{member} is for the cox family, not {predictor.family.name}.")
    return predictor.family


@dataclass(frozen=True)
class Curves:
    """Those of some rows, at some times."""

    index: pd.Index
    times: Floats
    strata: Floats  # as `stratum_codes` gives them

    @classmethod
    def at(
        cls,
        times: Any,
        index: pd.Index,
        strata: Floats,
        family: Family,
        events: Floats,
        ends: tuple[float, ...],
    ) -> "Curves":
        """`events` are the training rows' event times, and `ends` each stratum's end of follow-up."""
        when = np.atleast_1d(np.array(np.unique(events) if times is None else times))
        if when.ndim != 1 or when.dtype.kind not in "iuf" or not (when >= min(events.min(), 0)).all():
            raise ValueError("times must be a number or a sequence of numbers, none negative or missing.")
        if times is not None and len(when):
            _review_follow_up(when.max(), strata, ends, family.stratum_labels)
        return cls(index, when, strata)

    def across(self, survival: Floats) -> pd.DataFrame:
        return pd.DataFrame(survival, self.index, pd.Index(self.times, name="time"))

    def intervals(
        self, family: Cox, statistics: Statistics, errors: Floats, eta: Floats, x: Floats, critical: float
    ) -> pd.DataFrame:
        """Wald's, for the cumulative hazard. `x` (k x n) and `errors` are less the training means."""
        baseline = statistics.baseline
        assert baseline is not None
        steps = family.steps_at(self.times, baseline, self.strata)
        hazard, steps = family.hazard_at(eta, steps, baseline[1], self.strata).ravel(), steps.ravel()
        rows = np.repeat(np.arange(len(self.index)), len(self.times))
        spread = np.sqrt(errors[0, steps])
        for some in cuts(0, len(rows), SMALL // (len(x) + 1)):
            of_slopes = standard_errors(x[:, rows[some]] - errors[1:, steps[some]], statistics)
            spread[some] = np.where(steps[some] < 0, 0, np.hypot(spread[some], of_slopes))
        with np.errstate(invalid="ignore", over="ignore"):
            ends = {"lower": -hazard * (1 + critical * spread), "upper": hazard * (critical * spread - 1)}
        table = pd.DataFrame({end: np.exp(np.minimum(own, 0)) for end, own in ends.items()}, self.index[rows])
        return table.set_index(pd.Index(np.tile(self.times, len(self.index)), name="time"), append=True)


def stratum_codes(
    predictor: Predictor, new: Any, n_rows: int, given: Any, unknown: str, training: Grouping | None
) -> Floats:
    """Each new row's position among the family's strata; NaN where it is missing or unknown."""
    known = predictor.family.stratum_labels
    labels = None if new is None or not known else predictor.coding.strata(new)
    if given is not None and (new is None or not known or labels is not None):
        raise ValueError("strata= goes with new rows, for a model that l0fit was given strata for.")
    if not known:
        return np.zeros(n_rows)
    if new is None and training is not None:
        return training.codes.astype(float)
    if labels is None and given is None:
        raise ValueError("The model has strata, so new rows need theirs: pass strata=.")
    if labels is None:
        labels = np.ravel(aligned(given, n_rows, None, "strata"))
    codes = as_index(known).astype(object).get_indexer(as_index(labels.tolist()).astype(object))
    strangers = labels[(codes < 0) & ~pd.isna(labels)].tolist()
    if strangers and unknown != "nan":
        raise ValueError(
            f"The stratum {strangers[0]!r} is not among those of the training rows ({listed(known, 5)}), "
            "so it has no baseline hazard. unknown='nan' gives NaN for such rows."
        )
    return np.where(codes < 0, np.nan, codes)


def _review_follow_up(last: float, codes: Floats, ends: tuple[float, ...], labels: tuple[Any, ...]) -> None:
    """Warn if the time `last` lies beyond the follow-up of any of the strata `codes`."""
    present = np.unique(codes[~np.isnan(codes)]).astype(np.intp).tolist() if ends else []
    if passed := [
        code for code in present if last > ends[code] and not np.isclose(last, ends[code], 1e-7, 0)
    ]:
        first = min(passed, key=lambda code: ends[code])
        place = f" in the stratum {labels[first]!r}" if labels else ""
        warn(
            DataWarning,
            f"The time {last:g} is past the end of follow-up, which is {ends[first]:g}{place}. The data say "
            "nothing of later times: the curve keeps its last value, which overstates survival.",
        )
