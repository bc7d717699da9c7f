"""Which stratum and which times a survival curve is asked for."""

from typing import Any

import numpy as np
import pandas as pd

from l0reg.exceptions import DataWarning, warn
from l0reg.inputs.rows import aligned
from l0reg.results.predictor import Predictor
from l0reg.utils.arrays import Floats
from l0reg.utils.labels import as_index, listed


def stratum_codes(predictor: Predictor, new: Any, n_rows: int, given: Any, unknown: str) -> Floats:
    """Each new row's position among the family's strata; NaN where it is missing or unknown."""
    known = predictor.family.stratum_labels
    labels = None if new is None or not known else predictor.coding.strata(new)
    if given is not None and (new is None or not known or labels is not None):
        raise ValueError("strata= goes with new rows, for a model that l0fit was given strata for.")
    if not known:
        return np.zeros(n_rows)
    if labels is None and given is None:
        raise ValueError("The model has strata, so new rows need theirs: predict_survival(new, strata=).")
    if labels is None:
        labels = np.ravel(aligned(given, n_rows, None, "strata"))
    codes = as_index(known).astype(object).get_indexer(as_index(labels.tolist()).astype(object))
    strangers = labels[(codes < 0) & ~pd.isna(labels)].tolist()
    if strangers and unknown == "raise":
        raise ValueError(
            f"The stratum {strangers[0]!r} is not among those of the training rows ({listed(known, 5)}), "
            "so it has no baseline hazard. unknown='nan' gives NaN for such rows."
        )
    return np.where(codes < 0, np.nan, codes)


def review_follow_up(last: float, codes: Floats, ends: tuple[float, ...], labels: tuple[Any, ...]) -> None:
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
