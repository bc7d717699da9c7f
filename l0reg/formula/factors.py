"""``factor()`` and its kin: which levels a variable has, in what order, and under what labels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from l0reg.exceptions import DataWarning, warn
from l0reg.utils.labels import quoted, shown


def as_text(value: Any) -> Any:
    """A number as R writes it to compare it with text. Any other value stays as it is."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    return f"{value:.15g}" if isinstance(value, int | float | np.number) and value == value else value


@dataclass(frozen=True)
class AsFactor:
    """What ``factor()`` and its kin return: values, and how the caller wants them coded."""

    values: Any
    levels: list[Any] | None = None
    labels: list[Any] | None = None  # one for each of `levels`, until the learner has applied them
    contrasts: Any = None
    ordered: bool = False
    is_text: bool = False  # from ``as.character``, so it has labels but no codes

    def all_levels(self) -> list[Any]:
        """In the order declared, or else sorted. Some may have no rows."""
        if self.levels is not None:
            return self.levels
        values = pd.Series(self.values)
        if isinstance(values.dtype, pd.CategoricalDtype):
            return values.cat.categories.tolist()
        found = _as_list(values.dropna().unique())
        try:
            return sorted(found)
        except TypeError:
            return sorted(found, key=str)


def as_factor(x: Any) -> AsFactor:
    if isinstance(x, AsFactor):
        return x
    return AsFactor(x, ordered=getattr(getattr(x, "dtype", None), "ordered", False))


def _matched(wanted: Any, x: AsFactor) -> list[Any]:
    """The levels that the caller means. As in R, "2" names the level 2."""
    by_text = {as_text(level): level for level in x.all_levels()}
    return [by_text.get(as_text(level), level) for level in _as_list(wanted)]


def _as_list(values: Any) -> list[Any]:
    each = values if pd.api.types.is_list_like(values) else [values]
    return [value.item() if isinstance(value, np.generic) else value for value in each]


def _factor(x: Any, levels: Any = None, labels: Any = None, *, ordered: bool = False) -> AsFactor:
    x = replace(as_factor(x), contrasts=None, is_text=False)
    if levels is not None:
        x = replace(x, levels=list(dict.fromkeys(_matched(levels, x))), ordered=True)
    if labels is not None:
        levels, labels = x.all_levels(), _as_list(labels)
        if x.levels is None:  # R's factor() first drops the categories that have no rows
            levels = [level for level in levels if (pd.Series(x.values) == level).any()]
        if len(labels) == 1 < len(levels):
            labels = [f"{labels[0]}{k + 1}" for k in range(len(levels))]
        if len(labels) != len(levels):
            raise ValueError(f"it has {len(labels)} labels for the {len(levels)} levels {quoted(levels, 10)}")
        x = replace(x, levels=levels, labels=labels)
    return replace(x, ordered=x.ordered or bool(ordered))


def _contrasted(x: Any, contrasts: Any = None, *, levels: Any = None) -> AsFactor:
    return replace(_factor(x, levels), contrasts=contrasts)


def _relevel(x: Any, ref: Any) -> AsFactor:
    """A number is a position, as in R. One that cannot be a position is a level."""
    x = as_factor(x)
    levels = x.all_levels()
    named = [] if np.ndim(ref) else [level for level in _matched(ref, x) if level in levels]
    if not isinstance(ref, bool) and not np.ndim(ref) and ref in range(1, len(levels) + 1):
        first = levels[int(ref) - 1]
        if named and named[0] != first:
            warn(
                DataWarning,
                f"relevel(ref={ref}) is a position, as in R, so the reference is the level {shown(first)}. "
                f"For the level {ref}, write ref='{ref}'.",
            )
    elif named:
        first = named[0]
    else:
        raise ValueError(f"the reference is not one of its levels, {quoted(levels, 10)}")
    return replace(x, levels=[first, *(level for level in levels if level != first)], ordered=False)


def values_outside(values: Any, levels: list[Any]) -> list[Any]:
    """The values that are not missing, and not among `levels`."""
    known = set(levels)
    return [value for value in pd.Series(values).dropna().unique().tolist() if value not in known]


def recode(x: Any, levels: list[Any], labels: list[Any]) -> pd.Series:
    """The label of each value's level. A value that is no level gives a missing one."""
    by_level = dict(zip(levels, labels, strict=True))
    return pd.Series([by_level.get(value, np.nan) for value in pd.Series(x).tolist()])


FACTORS: dict[str, Callable[..., AsFactor]] = {
    **dict.fromkeys(["factor", "as_factor"], _factor),
    **dict.fromkeys(["ordered", "as_ordered"], partial(_factor, ordered=True)),
    "as_character": lambda x: AsFactor(as_factor(x).values, is_text=True),
    "C": _contrasted,
    "relevel": _relevel,
}
