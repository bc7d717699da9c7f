"""A number for each term, from a Series by its labels or from an array in order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from l0reg.inputs.names import PositionalNames, listed
from l0reg.inputs.rows import row_numbers
from l0reg.utils.arrays import Floats
from l0reg.utils.labels import as_index


def term_numbers(values: Any, labels: Sequence[Any], argument: str) -> Floats:
    """They are finite and real. A Series or a dict may have other labels too."""
    values = pd.Series(values.values(), as_index(values)) if isinstance(values, Mapping) else values
    if isinstance(values, pd.Series) and not _is_unlabelled(values, labels):
        values = values[values.index.isin(wanted := as_index(labels))]
        if len(repeated := values.index[values.index.duplicated()]):
            raise ValueError(f"{argument} has more than one value for {listed(repeated.unique())}.")
        if (lacking := (places := values.index.get_indexer(wanted)) < 0).any():
            raise ValueError(f"{argument} has no value for {listed(wanted[lacking])}.")
        values = values.iloc[places]
    if np.shape(values) != (len(labels),):
        raise ValueError(
            f"{argument} must have a number for each of the {len(labels):,} terms searched, but its shape is "
            f"{np.shape(values)}. A Series is matched by label."
        )
    numbers = row_numbers(values, len(labels), None, argument)
    if numbers.dtype.kind == "c":
        raise TypeError(f"{argument} must be real numbers.")
    if len(bad := np.flatnonzero(~np.isfinite(numbers))):
        raise ValueError(f"{argument} is missing (NaN) or infinite for {listed(as_index(labels)[bad])}.")
    return numbers


def _is_unlabelled(values: pd.Series, labels: Sequence[Any]) -> bool:
    """An array's columns have no labels of the caller's, so a Series with none either goes in order."""
    return isinstance(labels, PositionalNames) and isinstance(values.index, pd.RangeIndex)
