"""A column or an expression of columns, evaluated on training rows and on new ones."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from l0reg.exceptions import DataWarning, warn
from l0reg.formula.factors import AsFactor, strays_of
from l0reg.formula.learn import Learner, UnknownNameError
from l0reg.formula.missing import missing_in
from l0reg.formula.recipes import (
    Call,
    Column,
    Constant,
    Outside,
    Recipe,
    Rows,
    run,
    walk,
)
from l0reg.formula.scope import Source
from l0reg.formula.syntax import FormulaTypeError
from l0reg.inputs.names import listed, shown
from l0reg.inputs.rows import plain, unmasked
from l0reg.utils.arrays import Bools, Floats

IF_UNKNOWN = "unknown='average' gives such rows the term's mean contribution."


@contextmanager
def evaluating(label: Any) -> Iterator[None]:
    """Whatever goes wrong in an expression is told as an error that names it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (UnknownNameError, MemoryError):
        raise
    except Exception as error:
        kind = FormulaTypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"Cannot evaluate {shown(label)} in the formula: {str(error).rstrip('.')}.") from error


def _shaped(value: Any, n_rows: int) -> pd.Series | Floats:
    """A Series indexed from 0, or a matrix of numbers."""
    if isinstance(value, Mapping):
        value = pd.DataFrame(dict(value))
    if isinstance(value, np.ma.MaskedArray):
        value = unmasked(value)
    if np.ndim(value) not in (1, 2) or len(value) != n_rows:
        raise ValueError("it does not give a value for each row")
    if np.ndim(value) == 2:
        if np.iscomplexobj(value) or np.shape(value)[1] == 0:
            raise TypeError("it does not give real numbers")
        return np.asarray(value, float)
    if isinstance(value, pd.Series):  # a function may have sorted its argument
        whole = len(value) and value.index.is_unique and value.index.isin(range(n_rows)).all()
        return plain((value.sort_index() if whole else value).reset_index(drop=True))
    return plain(pd.Series(value))


@dataclass(frozen=True)
class Expression:
    label: Any
    recipe: Recipe
    sees_missing: bool = False
    #: What the gaps in some of its columns take, by their labels, before it is evaluated.
    fills: Mapping[Any, Any] | None = None

    @property
    def columns(self) -> list[Any]:
        """The labels of the columns that it reads."""
        return list({part.label: None for part in walk(self.recipe) if isinstance(part, Column)})

    @property
    def is_computed(self) -> bool:
        return not isinstance(self.recipe, Column)

    @property
    def recodes(self) -> bool:
        """Whether it turns levels into other labels or into numbers."""
        return any(isinstance(part, Call) and part.function == "recode" for part in walk(self.recipe))

    def gaps(self, table: pd.DataFrame) -> Bools:
        """The rows that lack a column which it reads and does not fill."""
        gaps = np.zeros(len(table), bool)
        for label in self.columns:
            if label not in (self.fills or ()):
                gaps |= missing_in(table, table.columns.get_loc(label))
        return gaps

    def evaluate(self, table: pd.DataFrame, strict: bool = True) -> tuple[Any, Bools]:
        """Its values on the rows that have what it reads (None if there are none), and those rows.

        Unless `strict`, a level that it has no label or code for gives a missing value.
        """
        present = np.ones(len(table), bool) if self.sees_missing else ~self.gaps(table)
        if not present.any():
            return None, present
        rows = Rows(table, present, self.fills)
        with evaluating(self.label):
            for part in walk(self.recipe) if strict else ():
                if isinstance(part, Call) and part.function == "recode":
                    _refuse_unseen(*(run(argument, rows) for argument in part.args[:2]))
            return _shaped(run(self.recipe, rows), rows.count), present


#: An expression, its values on the training rows, and what ``factor()`` asked, if it was called.
Evaluated = tuple[Expression, Any, AsFactor | None]


def _refuse_unseen(values: Any, levels: list[Any]) -> None:
    if unseen := strays_of(values, levels):
        raise ValueError(f"it has the level {listed(unseen)}, which the training rows did not. {IF_UNKNOWN}")


def learn_expression(source: Source, learner: Learner) -> Evaluated:
    rows = learner.rows
    if source.tree is None:
        return Expression(source.label, Column(source.label)), rows.column(source.label), None
    with evaluating(source.label):
        recipe, value = learner.step(source.tree)
        if isinstance(recipe, Constant):
            raise ValueError("it does not give a value for each row from the data's columns")
        request = value if isinstance(value, AsFactor) else None
        values = _shaped(request.values if request else value, rows.count)
    if any(isinstance(part, Call) and isinstance(part.function, Outside) for part in walk(recipe)):
        _review_row_by_row(source.label, recipe, rows, values)
    return Expression(source.label, recipe, source.sees_missing), values, request


def _same_apart(recipe: Recipe, rows: Rows, values: Any, some: slice) -> bool:
    """Whether some rows, evaluated without the others, keep their values."""
    chosen = np.zeros(len(rows.table), bool)
    chosen[np.flatnonzero(~chosen if rows.chosen is None else rows.chosen)[some]] = True
    expected = np.asarray(values)[some]
    try:
        with evaluating(""):
            found = np.asarray(_shaped(run(recipe, Rows(rows.table, chosen)), len(expected)))
            if expected.dtype.kind != "f":
                return pd.DataFrame(found, dtype=object).equals(pd.DataFrame(expected, dtype=object))
            size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
            return np.allclose(found, expected, rtol=0, atol=1e-6 * size, equal_nan=True)
    except (TypeError, ValueError):
        return False


def _review_row_by_row(label: Any, recipe: Recipe, rows: Rows, values: Any) -> None:
    if not all(_same_apart(recipe, rows, values, some) for some in (slice(None, None, 2), slice(-2, None))):
        warn(
            DataWarning,
            f"The value of {shown(label)} for a row depends on the other rows, so a prediction will depend "
            "on the rows that come with it. Compute it as a column beforehand.",
        )
