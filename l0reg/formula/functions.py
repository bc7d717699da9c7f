"""The functions that a formula may call, and all that a saved model can run.

Each works row by row. Their names and arguments are part of the saved format: add, but never change.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from l0reg.formula import bases
from l0reg.formula.bases import numbers
from l0reg.formula.factors import FACTORS, recode
from l0reg.formula.logic import COMPARISONS, LOGIC, choose
from l0reg.formula.precedence import RANGE

MAX_SEQUENCE = 100_000


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: function(numbers(x))


def _arithmetic(function: Callable[..., Any]) -> Callable[..., Any]:
    """In floating point, where int8 cannot overflow; but ``df=k + 1`` stays a whole number."""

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

#: The names under which `LOGIC` is saved. Its own names are taken by the functions below.
THREE_VALUED = {name: f"{name} or NA" for name in LOGIC}
#: Models saved by 0.1.0 call these, which give true or false even for a missing value.
_TWO_VALUED: dict[str, Callable[..., Any]] = {
    **{name: _two_valued(function) for name, function in COMPARISONS.items()},
    "and": lambda a, b: (numbers(a) != 0) & (numbers(b) != 0),
    "or": lambda a, b: (numbers(a) != 0) | (numbers(b) != 0),
    "not": lambda x: numbers(x) == 0,
    "in": lambda x, values: pd.Series(x).isin(values if pd.api.types.is_list_like(values) else [values]),
    "ifelse": choose,
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **NAMED,
    **_TWO_VALUED,
    **{THREE_VALUED[name]: function for name, function in LOGIC.items()},
    "+": _arithmetic(np.add),
    "-": _arithmetic(np.subtract),
    "*": _arithmetic(np.multiply),
    "/": _arithmetic(np.divide),
    "//": _arithmetic(np.floor_divide),
    "%": _arithmetic(np.mod),
    "^": _arithmetic(np.power),
    "square": _elementwise(np.square),
    "clip": lambda x, a_min, a_max: np.clip(numbers(x), a_min, a_max),
    "shifted": bases.shifted,
    "powers": bases.powers,
    "orthogonal_polynomials": bases.orthogonal_polynomials,
    "b_spline": bases.b_spline,
    "natural_spline": bases.natural_spline,
    "cubic_regression_spline": bases.cubic_regression_spline,
    "intervals": bases.intervals,
    "recode": recode,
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
    "quantile": _quantile,
}

#: These make a list of constants.
VECTORS: dict[str, Callable[..., Any]] = {"c": _concatenate, "seq": _seq, RANGE: _seq}

#: Every name that a formula can call without the caller's help.
OURS = {*NAMED, "ifelse", *bases.LEARNERS, *SUMMARIES, *FACTORS, *VECTORS}
