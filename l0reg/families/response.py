"""Reading a response: numbers, or classes in the caller's labels."""

import numbers
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from l0reg.utils.arrays import Bools, Floats


def parts_of(response: Any) -> list[pd.Series]:
    """The columns of a response."""
    if isinstance(response, pd.DataFrame):
        return [response.iloc[:, j] for j in range(response.shape[1])]
    if isinstance(response, pd.Series):
        return [response]
    return parts_of(pd.DataFrame(response) if np.ndim(response) == 2 else pd.Series(response))


def only_part(response: Any, family: str) -> pd.Series:
    parts = parts_of(response)
    if len(parts) != 1:
        raise ValueError(f"The {family} family takes a response of one column, not {len(parts)}.")
    return parts[0]


def subject(part: pd.Series) -> str:
    return "The response" if part.name is None else f"The response {part.name!r}"


def require(part: pd.Series, values: Floats, valid: Bools, need: str) -> None:
    if not valid.all():
        first = int(np.argmin(valid))
        raise ValueError(f"{subject(part)} holds {values[first]:g}, but {need}. {where(part, first)}")


def where(part: pd.Series, position: int) -> str:
    return f"See row {part.index[position : position + 1].tolist()[0]!r}."


def are_whole(values: Floats, tolerance: float = 1e-6) -> bool:
    return bool(np.abs(values - np.round(values)).max(initial=0) <= tolerance)


def as_numbers(part: pd.Series, family: str) -> Floats:
    """A finite float copy."""
    if part.dtype.kind in "biuf":
        plain = isinstance(part.dtype, np.dtype)
        values = np.array(part.to_numpy() if plain else part.to_numpy(float, na_value=np.nan), dtype=float)
    else:
        _require_present(part)
        items = part.tolist()
        for item in items:
            if not isinstance(item, numbers.Real | Decimal | np.bool_):
                raise ValueError(_not_a_number(part, items, item, family))
        values = np.array(items, dtype=float)
    if not np.isfinite(values).all():
        _require_present(part)
        require(part, values, np.isfinite(values), "it must be finite")
    return values


def _not_a_number(part: pd.Series, items: list[Any], item: Any, family: str) -> str:
    advice = "Convert it to real numbers."
    if isinstance(item, str):
        unreadable = np.flatnonzero(pd.to_numeric(pd.Series(items, dtype=object), errors="coerce").isna())
        item = items[unreadable[0]] if len(unreadable) else item
        advice = "Convert it, or for classes use family='binomial' or 'multinomial'."
    return f"{subject(part)} holds {item!r}, but the {family} family needs numbers. {advice}"


def _require_present(part: pd.Series) -> None:
    if part.isna().any():
        raise ValueError(f"{subject(part)} has missing values (NaN); drop those rows.")


def factorise(part: pd.Series) -> tuple[Any, list[Any]]:
    """Codes, and the levels in use: in a categorical's own order, or else sorted."""
    if isinstance(part.dtype, np.dtype) and part.dtype.kind in "biuf":
        values = part.to_numpy()
        if not np.isfinite(values).all():
            as_numbers(part, "")  # for its error
        if len(values):
            low, high = values.min(), values.max()
            upper = values != low
            if np.array_equal(upper, values == high):  # two classes, found without a sort
                return upper.astype(np.intp), [low.item(), high.item()]
        levels = np.unique(values)
        return np.searchsorted(levels, values), levels.tolist()
    _require_present(part)
    codes, found = pd.factorize(part, sort=True)
    return codes, [level.item() if isinstance(level, np.generic) else level for level in found.tolist()]


def decode_levels(levels: tuple[Any, ...], codes: Any, missing: Any) -> Any:
    """The labels of some codes, with NaN where they are `missing`."""
    labels = pd.Index(list(levels), tupleize_cols=False).to_numpy()[codes]
    if missing.any():
        labels = labels.astype(float if labels.dtype.kind in "iuf" else object)
        labels[missing] = np.nan
    return labels
