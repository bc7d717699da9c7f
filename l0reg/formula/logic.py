"""Comparisons and logic as R has them: what depends on a missing value is missing."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from l0reg.formula.bases import numbers
from l0reg.inputs.tables import Kind, kind_of


def as_text(value: Any) -> Any:
    """A number as R writes it to compare it with text. Any other value stays as it is."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    return f"{value:.15g}" if isinstance(value, int | float | np.number) and value == value else value


def _kind(x: Any) -> Kind:
    column = pd.Series(x)
    return kind_of(column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column)


def _mixes_text_and_numbers(a: Any, b: Any) -> bool:
    kinds = sorted([_kind(a), _kind(b)])
    return kinds[0] <= Kind.SPARSE and kinds[1] == Kind.TEXT


def _texts(x: Any) -> Any:
    return pd.Series(x).astype(object).map(as_text) if np.ndim(x) else as_text(x)


def _logical(truth: Any, missing: Any) -> Any:
    """Plain booleans, unless some are missing."""
    if not np.any(missing):
        return truth
    if np.ndim(truth) != 1:
        return np.where(missing, np.nan, truth)[()]
    return pd.Series(truth, dtype="boolean").mask(np.broadcast_to(missing, len(truth)))


def _compare(function: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    missing = np.asarray(pd.isna(a)) | np.asarray(pd.isna(b))
    if missing.ndim < 2 and not missing.all() and _mixes_text_and_numbers(a, b):
        if function not in (operator.eq, operator.ne):
            raise TypeError("it orders numbers against text; remove the quotes, or use as.numeric()")
        a, b = _texts(a), _texts(b)
    if missing.ndim != 1 or not missing.any():
        return _logical(function(a, b), missing)
    truth = np.zeros(len(missing), bool)
    if not missing.all():
        truth[~missing] = function(*(pd.Series(x).array[~missing] if np.ndim(x) else x for x in (a, b)))
    return _logical(truth, missing)


def _and(a: Any, b: Any) -> Any:
    a, b = numbers(a), numbers(b)
    truth = (a != 0) & (b != 0)
    return _logical(truth, truth & (np.isnan(a) | np.isnan(b)))


def _not(x: Any) -> Any:
    x = numbers(x)
    return _logical(x == 0, np.isnan(x))


def _is_in(x: Any, values: Any) -> Any:
    """A missing value is in no list that lacks one, so the result is never missing."""
    values = list(values) if pd.api.types.is_list_like(values) else [values]
    if values and _mixes_text_and_numbers(x, values):
        x, values = _texts(x), _texts(values)
    column = pd.Series(x)
    found = column.isin(values) | (column.isna() & bool(pd.isna(values).any()))
    return found if np.ndim(x) else bool(found[0])


def choose(test: Any, yes: Any, no: Any) -> Any:
    """`yes` where `test` is not zero, be it missing."""
    as_objects = any(np.asarray(x).dtype.kind not in "biuf" for x in (yes, no))
    return np.where(numbers(test) != 0, *(np.asarray(x, object if as_objects else None) for x in (yes, no)))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    chosen, missing = choose(test, yes, no), np.isnan(numbers(test))
    if chosen.dtype.kind == "O":
        chosen = np.where(missing | pd.isna(chosen), np.nan, chosen)
        return pd.Series(chosen) if chosen.ndim == 1 else chosen
    if chosen.dtype.kind == "b":
        return _logical(chosen, missing)
    return np.where(missing, np.nan, chosen) if missing.any() else chosen


COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
LOGIC: dict[str, Callable[..., Any]] = {
    **{name: partial(_compare, function) for name, function in COMPARISONS.items()},
    "and": _and,
    "or": lambda a, b: _not(_and(_not(a), _not(b))),
    "not": _not,
    "in": _is_in,
    "ifelse": _ifelse,
}
