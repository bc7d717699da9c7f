"""The functions that a formula may call, and all that a saved model can run.

Each works row by row. Logic is three-valued, as in R: a result that depends on a missing value is missing.
The names and arguments in `FUNCTIONS` are part of the saved format: add to them, but never change them.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from l0reg.formula.bases import (
    LEARNERS,
    b_spline,
    cubic_regression_spline,
    intervals,
    natural_spline,
    numbers,
    orthogonal_polynomials,
    powers,
    shifted,
)
from l0reg.formula.factors import FACTORS, as_text, recode
from l0reg.formula.syntax import RANGE
from l0reg.inputs.tables import Kind, kind_of

MAX_SEQUENCE = 100_000


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: function(numbers(x))


def _arithmetic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Computes in floating point, so that int8 cannot overflow; but ``df=k + 1`` stays a whole number."""

    def apply(first: Any, *others: Any) -> Any:
        result = reduce(function, map(numbers, others), numbers(first))
        whole = all(type(x) is int for x in (first, *others)) and abs(result) < 2**53 and result % 1 == 0
        return int(result) if whole else result

    return apply


def _extreme(strict: Callable[..., Any], lenient: Callable[..., Any]) -> Callable[..., Any]:
    return lambda first, *others, na_rm=False: _arithmetic(lenient if na_rm else strict)(first, *others)


def _two_valued(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def compare(a: Any, b: Any) -> Any:
        result = function(a, b)
        return result.fillna(False).astype(bool) if isinstance(result, pd.Series) else result

    return compare


def _log(x: Any, base: Any = None) -> Any:
    return np.log(numbers(x)) / (1 if base is None else np.log(numbers(base)))


def _as_numeric(x: Any) -> Any:
    return numbers(pd.to_numeric(x.astype(object)) if isinstance(x, pd.Series) else x)


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), *, names: bool = True) -> Any:
    return np.nanquantile(x, probs)


def _seq(start: Any, to: Any, by: Any = None, length_out: Any = None) -> list[Any]:
    by = (1 if start <= to else -1) if by is None else by
    # The allowance keeps the last value of seq(0, 0.3, 0.1), which rounding would lose.
    count = length_out if length_out is not None else (to - start) / by + 1 + 1e-10 if by else 0
    if not 1 <= count <= MAX_SEQUENCE:
        raise ValueError(f"a sequence must have from 1 to {MAX_SEQUENCE:,} values")
    if length_out is not None:
        return np.linspace(start, to, int(count)).tolist()
    return np.clip(start + by * np.arange(int(count)), min(start, to), max(start, to)).tolist()


def _concatenate(*parts: Any) -> list[Any]:
    return [value for part in parts for value in (part if np.ndim(part) == 1 else [part])]


def _kind(x: Any) -> Kind:
    column = pd.Series(x)
    return kind_of(column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column)


def _mixes_text_and_numbers(a: Any, b: Any) -> bool:
    kinds = sorted([_kind(a), _kind(b)])
    return kinds[0] <= Kind.SPARSE and kinds[1] == Kind.TEXT


def _texts(x: Any) -> Any:
    return pd.Series(x).astype(object).map(as_text) if np.ndim(x) else as_text(x)


def _logical(truth: Any, missing: Any) -> Any:
    """`truth` with NA where `missing` is true. If none is, it stays plain booleans."""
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


def _choose(test: Any, yes: Any, no: Any) -> Any:
    """`yes` where `test` is not zero, which includes where it is missing, and else `no`."""
    as_objects = any(np.asarray(x).dtype.kind not in "biuf" for x in (yes, no))
    return np.where(numbers(test) != 0, *(np.asarray(x, object if as_objects else None) for x in (yes, no)))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    chosen, missing = _choose(test, yes, no), np.isnan(numbers(test))
    if chosen.dtype.kind == "O":
        chosen = np.where(missing | pd.isna(chosen), np.nan, chosen)
        return pd.Series(chosen) if chosen.ndim == 1 else chosen
    if chosen.dtype.kind == "b":
        return _logical(chosen, missing)
    return np.where(missing, np.nan, chosen) if missing.any() else chosen


_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_LOGIC: dict[str, Callable[..., Any]] = {
    **{name: partial(_compare, function) for name, function in _COMPARISONS.items()},
    "and": _and,
    "or": lambda a, b: _not(_and(_not(a), _not(b))),
    "not": _not,
    "in": _is_in,
    "ifelse": _ifelse,
}


_NUMPY_NAMES = {"ceiling": "ceil", "asin": "arcsin", "acos": "arccos", "atan": "arctan", "asinh": "arcsinh"}
_UNARY = "abs sign sqrt exp exp2 expm1 log2 log10 log1p floor ceiling trunc sin cos tan asin acos atan"
_UFUNCS = {
    name: getattr(np, _NUMPY_NAMES.get(name, name)) for name in f"{_UNARY} sinh cosh tanh asinh".split()
}


#: What a formula calls by name.
NAMED: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(ufunc) for name, ufunc in _UFUNCS.items()},
    "I": lambda x: x,
    "log": _log,
    "exp10": lambda x: 10 ** numbers(x),
    "round": lambda x, digits=0: np.round(numbers(x), digits),
    "pmin": _extreme(np.minimum, np.fmin),
    "pmax": _extreme(np.maximum, np.fmax),
    "is_na": pd.isna,
    "as_numeric": _as_numeric,
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
}

#: The names under which `_LOGIC` is saved. The plain names belong to the two-valued functions of 0.1.0.
THREE_VALUED = {name: f"{name} or NA" for name in _LOGIC}
#: Models saved by 0.1.0 call these, which give true or false even for a missing value.
_TWO_VALUED: dict[str, Callable[..., Any]] = {
    **{name: _two_valued(function) for name, function in _COMPARISONS.items()},
    "and": lambda a, b: (numbers(a) != 0) & (numbers(b) != 0),
    "or": lambda a, b: (numbers(a) != 0) | (numbers(b) != 0),
    "not": lambda x: numbers(x) == 0,
    "in": lambda x, values: pd.Series(x).isin(values if pd.api.types.is_list_like(values) else [values]),
    "ifelse": _choose,
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **NAMED,
    **_TWO_VALUED,
    **{THREE_VALUED[name]: function for name, function in _LOGIC.items()},
    "+": _arithmetic(np.add),
    "-": _arithmetic(np.subtract),
    "*": _arithmetic(np.multiply),
    "/": _arithmetic(np.divide),
    "//": _arithmetic(np.floor_divide),
    "%": _arithmetic(np.mod),
    "^": _arithmetic(np.power),
    "square": _elementwise(np.square),
    "clip": lambda x, a_min, a_max: np.clip(numbers(x), a_min, a_max),
    "shifted": shifted,
    "powers": powers,
    "orthogonal_polynomials": orthogonal_polynomials,
    "b_spline": b_spline,
    "natural_spline": natural_spline,
    "cubic_regression_spline": cubic_regression_spline,
    "intervals": intervals,
    "recode": recode,
}

#: NumPy's functions that are also ours, so that a model which uses them is saved whole.
NUMPY_EQUIVALENTS: tuple[tuple[Any, str], ...] = (
    *((ufunc, name) for name, ufunc in _UFUNCS.items()),
    (np.log, "log"),
    (np.square, "square"),
    (np.power, "^"),
    (np.minimum, "pmin"),
    (np.maximum, "pmax"),
    (np.where, "ifelse"),
    (np.isnan, "is_na"),
    (np.clip, "clip"),
    (np.round, "round"),
)

#: These are computed once from the training rows, and new rows use the same value.
SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": np.nanmean,
    "median": np.nanmedian,
    "min": np.nanmin,
    "max": np.nanmax,
    "sum": np.nansum,
    "sd": lambda x: np.nanstd(x, ddof=1),
    "var": lambda x: np.nanvar(x, ddof=1),
    "quantile": _quantile,
}

#: These make a list of constants.
VECTORS: dict[str, Callable[..., Any]] = {"c": _concatenate, "seq": _seq, RANGE: _seq}

#: Every name that a formula can call without the caller's help.
BUILTIN_NAMES = {*NAMED, "ifelse", *LEARNERS, *SUMMARIES, *FACTORS, *VECTORS}
