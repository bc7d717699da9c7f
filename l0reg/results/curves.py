"""A Cox model's survival curves: the strata and times that are asked for, and the curves' intervals."""

from typing import Any

import numpy as np
import pandas as pd

from l0reg.design.base import SMALL, cuts
from l0reg.estimation.training import Training
from l0reg.exceptions import DataWarning, warn
from l0reg.families.cox import Cox
from l0reg.inputs.rows import aligned
from l0reg.results.intervals import Wald
from l0reg.results.predictor import Predictor
from l0reg.utils.arrays import Floats
from l0reg.utils.labels import as_index, listed


def require_cox(predictor: Predictor, member: str) -> Cox:
    if not isinstance(predictor.family, Cox):
        raise ValueError(f"{member} is for the cox family, not {predictor.family.name}.")
    return predictor.family


def stratum_codes(
    predictor: Predictor, new: Any, n_rows: int, given: Any, unknown: str, training: Training | None
) -> Floats:
    """Each row's position among the family's strata; NaN where it is missing or unknown."""
    known = predictor.family.stratum_labels
    labels = None if new is None or not known else predictor.coding.strata(new)
    if given is not None and (new is None or not known or labels is not None):
        raise ValueError("strata= goes with new rows, for a model that l0fit was given strata for.")
    if not known:
        return np.zeros(n_rows)
    if new is None and training is not None:
        return predictor.family.stratum_codes(training.dataset.problem.y).astype(float)
    if labels is None and given is None:
        raise ValueError("The model has strata, so new rows need theirs: pass strata=.")
    if labels is None:
        labels = np.ravel(aligned(given, n_rows, None, "strata"))
    codes = as_index(known).astype(object).get_indexer(as_index(labels.tolist()).astype(object))
    unseen = labels[(codes < 0) & ~pd.isna(labels)].tolist()
    if unseen and unknown != "nan":
        raise ValueError(
            f"The stratum {unseen[0]!r} is not among those of the training rows ({listed(known, 5)}), "
            "so it has no baseline hazard. unknown='nan' gives NaN for such rows."
        )
    return np.where(codes < 0, np.nan, codes)


class Curves:
    """The survival curves of the rows `index`, in the strata that `stratum_codes` gave, at some times.

    `baseline` and `follow_up` are what the family's methods of those names gave for the training rows.
    """

    def __init__(
        self,
        family: Cox,
        baseline: tuple[Floats, ...],
        follow_up: tuple[float, ...],
        index: pd.Index,
        strata: Floats,
        times: Any,
    ) -> None:
        self.family, self.baseline, self.index, self.strata = family, baseline, index, strata
        self.times = when = np.atleast_1d(np.array(np.unique(baseline[0]) if times is None else times))
        if when.ndim != 1 or when.dtype.kind not in "iuf" or not (when >= min(baseline[0].min(), 0)).all():
            raise ValueError("times must be a number or a sequence of numbers, none negative or missing.")
        if times is None or not len(when) or not follow_up:  # older files have no `follow_up`
            return
        present = np.unique(strata[~np.isnan(strata)]).astype(np.intp).tolist()
        last, (end, code) = (
            when.max(),
            min(((follow_up[code], code) for code in present), default=(np.inf, 0)),
        )
        if last > end and not np.isclose(last, end, 1e-7, 0):
            place = f" in the stratum {family.stratum_labels[code]!r}" if family.stratum_labels else ""
            warn(
                DataWarning,
                f"The time {last:g} is past the end of follow-up, which is {end:g}{place}. The data say "
                "nothing of later times: the curve keeps its last value, which overstates survival.",
            )

    def table(self, survival: Floats) -> pd.DataFrame:
        return pd.DataFrame(survival, self.index, pd.Index(self.times, name="time"))

    def intervals(self, wald: Wald, errors: Floats, eta: Floats, x: Floats, alpha: float) -> pd.DataFrame:
        """exp(-H (1 +- z s)), where s is the standard error of the log cumulative hazard log H.

        `errors` is `Cox.hazard_errors`: at each time, the baseline's variance v and the mean column c over
        the risk sets so far. Then s^2 = v + (x - c)' V (x - c). `x` (k x n) and c are centred alike.
        """
        steps = self.family.steps_at(self.times, self.baseline, self.strata)
        hazard, steps = (
            self.family.hazard_at(eta, steps, self.baseline[1], self.strata).ravel(),
            steps.ravel(),
        )
        rows = np.repeat(np.arange(len(self.index)), len(self.times))
        s, z = np.sqrt(errors[0, steps]), wald.critical(alpha)
        for some in cuts(0, len(rows), SMALL // (len(x) + 1)):
            of_slopes = wald.errors_of(x[:, rows[some]] - errors[1:, steps[some]])
            s[some] = np.where(steps[some] < 0, 0, np.hypot(s[some], of_slopes))
        with np.errstate(invalid="ignore", over="ignore"):
            ends = {"lower": -hazard * (1 + z * s), "upper": hazard * (z * s - 1)}
        table = pd.DataFrame({end: np.exp(np.minimum(own, 0)) for end, own in ends.items()}, self.index[rows])
        return table.set_index(pd.Index(np.tile(self.times, len(self.index)), name="time"), append=True)
