"""The functions that a formula may call, and all that a saved model can run.

Each works row by row. Their names and arguments are part of the saved format: add, but never change.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from l0reg.formula import bases
from l0reg.formula.bases import numbers


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: function(numbers(x))


def _arithmetic(function: Callable[..., Any]) -> Callable[..., Any]:
    """In floating point, where int8 cannot overflow; but ``df=k + 1`` stays a whole number."""

    def apply(first: Any, *others: Any) -> Any:
        result = reduce(function, map(numbers, others), numbers(first))
        whole = all(type(x) is int for x in (first, *others)) and abs(result) < 2**53 and result % 1 == 0
        return int(result) if whole else result

    return apply


def _comparison(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def compare(a: Any, b: Any) -> Any:
        result = function(a, b)
        return result.fillna(False).astype(bool) if isinstance(result, pd.Series) else result

    return compare


def _log(x: Any, base: Any = None) -> Any:
    return np.log(numbers(x)) / (1 if base is None else np.log(numbers(base)))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    as_objects = any(np.asarray(x).dtype.kind not in "biuf" for x in (yes, no))
    return np.where(numbers(test) != 0, *(np.asarray(x, object if as_objects else None) for x in (yes, no)))


def _as_numeric(x: Any) -> Any:
    return numbers(pd.to_numeric(x.astype(object)) if isinstance(x, pd.Series) else x)


def _is_in(x: Any, values: Any) -> Any:
    return pd.Series(x).isin(values if pd.api.types.is_list_like(values) else [values])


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
    "pmin": _arithmetic(np.minimum),
    "pmax": _arithmetic(np.maximum),
    "ifelse": _ifelse,
    "is_na": lambda x: pd.isna(x),
    "as_numeric": _as_numeric,
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **NAMED,
    "+": _arithmetic(np.add),
    "-": _arithmetic(np.subtract),
    "*": _arithmetic(np.multiply),
    "/": _arithmetic(np.divide),
    "//": _arithmetic(np.floor_divide),
    "%": _arithmetic(np.mod),
    "^": _arithmetic(np.power),
    "==": _comparison(operator.eq),
    "!=": _comparison(operator.ne),
    "<": _comparison(operator.lt),
    "<=": _comparison(operator.le),
    ">": _comparison(operator.gt),
    ">=": _comparison(operator.ge),
    "and": lambda a, b: (numbers(a) != 0) & (numbers(b) != 0),
    "or": lambda a, b: (numbers(a) != 0) | (numbers(b) != 0),
    "not": lambda x: numbers(x) == 0,
    "in": _is_in,
    "square": _elementwise(np.square),
    "clip": lambda x, a_min, a_max: np.clip(numbers(x), a_min, a_max),
    "shifted": bases.shifted,
    "powers": bases.powers,
    "orthogonal_polynomials": bases.orthogonal_polynomials,
    "b_spline": bases.b_spline,
    "natural_spline": bases.natural_spline,
    "cubic_regression_spline": bases.cubic_regression_spline,
    "intervals": bases.intervals,
}

#: NumPy's functions that are also ours, so that a model which uses them is saved whole.
NUMPY_TWINS: tuple[tuple[Any, str], ...] = (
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

#: One value from the training rows, which new rows then share.
SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": np.nanmean,
    "median": np.nanmedian,
    "min": np.nanmin,
    "max": np.nanmax,
    "sum": np.nansum,
    "sd": lambda x: np.nanstd(x, ddof=1),
    "var": lambda x: np.nanvar(x, ddof=1),
    "quantile": lambda x, probs: np.nanquantile(x, probs),
}
