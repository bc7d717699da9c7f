"""What takes the place of a missing value under ``missing="model"``."""

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from l0reg.design.pieces import SMALL, cuts
from l0reg.utils.arrays import Floats

MISSING_LEVEL = "(missing)"
ONLY_DENSE = "missing='model' and shapes need dense, real data in memory"


def gap_name(label: Any) -> str:
    return f"is.na({label})"


def medians(block: np.ndarray, weights: Floats) -> Floats:
    """Of each column's values, with a row counted as often as its weight says. 0 if it has none."""
    rows, found = np.flatnonzero(weights), np.zeros(block.shape[1])
    weights = weights[rows]
    for some in cuts(0, block.shape[1], SMALL // 4 // len(rows)):
        values = np.array(block[rows, some].T, float, order="C")
        if np.ptp(weights):
            order = values.argsort()
            values, own = np.take_along_axis(values, order, 1), weights[order]
        else:
            values, own = np.sort(values), weights
        below = np.cumsum(own * ~np.isnan(values), axis=1)
        half, every = below[:, -1:] / 2, np.arange(len(values))
        low, high = (values[every, (below > half * side).argmax(axis=1)] for side in (1 - 1e-12, 1 + 1e-12))
        with np.errstate(invalid="ignore"):
            found[some] = np.nan_to_num(low / 2 + high / 2, posinf=0, neginf=0)
    return found


def filled(block: np.ndarray, fills: Floats) -> np.ndarray:
    """With each column's gaps filled. It is never changed in place."""
    if block.dtype.kind != "f" or not (gaps := np.isnan(block)).any():
        return block
    return np.where(gaps, fills, block)


def padded(option: Any, n_terms: int, n_added: int, value: Any) -> Any:
    """An option with an entry for each of the caller's terms gets `value` for each ``is.na()`` term."""
    by_label = isinstance(option, pd.Series) and not pd.api.types.is_integer_dtype(option.index)
    if by_label or isinstance(option, Mapping | str | set) or not isinstance(option, Sized):
        return option
    return [*np.asarray(option, object), *[value] * n_added] if n_added and len(option) == n_terms else option
