"""A column or an expression of columns, evaluated on training rows and on new ones."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from l0reg.exceptions import DataWarning, warn
from l0reg.formula.factors import AsFactor, values_outside
from l0reg.formula.learn import Learner, UnknownNameError
from l0reg.formula.recipes import Column, Constant, Outside, Recipe, Rows, calls_in, run, walk
from l0reg.formula.scope import Source
from l0reg.formula.syntax import FormulaTypeError
from l0reg.inputs.rows import plain, unmasked
from l0reg.inputs.tables import Kind, kind_of, missing_in
from l0reg.utils.arrays import Bools, Floats
from l0reg.utils.labels import quoted, shown

IF_UNKNOWN = "unknown='average' gives such rows the term's mean contribution."


@contextmanager
def evaluating(label: Any) -> Iterator[None]:
    """Any error inside is raised again as one that names the expression."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (UnknownNameError, MemoryError):
        raise
    except Exception as error:
        kind = FormulaTypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"Cannot evaluate {shown(label)} in the formula: {str(error).rstrip('.')}.") from error


def _row_values(value: Any, n_rows: int) -> pd.Series | Floats:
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


def missing_rows(values: Any) -> Any:
    """The rows in which an expression's values, of one column or several, have a gap."""
    return np.asarray(pd.isna(values)).reshape(len(values), -1).any(axis=1)


@dataclass(frozen=True)
class Expression:
    label: Any
    recipe: Recipe
    sees_missing: bool = False  # see `Source`
    #: By label, the values that fill the gaps of some of its columns before it is evaluated.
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
        return any(call.function == "recode" for call in calls_in(self.recipe))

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
            for call in calls_in(self.recipe):
                if strict and call.function == "recode":
                    _refuse_unseen(*(run(argument, rows) for argument in call.args[:2]))
            return _row_values(run(self.recipe, rows), rows.count), present


def _refuse_unseen(values: Any, levels: list[Any]) -> None:
    if unseen := values_outside(values, levels):
        raise ValueError(f"it has the level {quoted(unseen)}, which the training rows did not. {IF_UNKNOWN}")


class Evaluated(NamedTuple):
    """An expression with its values on the training rows."""

    expression: Expression
    values: Any  # a Series, or a matrix of numbers
    request: AsFactor | None = None  # what ``factor()`` asked for, if it was called

    @property
    def is_factor(self) -> bool:
        values = self.values
        return self.request is not None or (isinstance(values, pd.Series) and kind_of(values) > Kind.COMPLEX)


def learn_expression(source: Source, learner: Learner) -> Evaluated:
    rows, label = learner.rows, source.label
    if source.tree is None:
        return Evaluated(Expression(label, Column(label)), rows.column(label))
    with evaluating(label):
        recipe, value = learner.step(source.tree)
        if isinstance(recipe, Constant):
            raise ValueError("it does not give a value for each row from the data's columns")
        request = value if isinstance(value, AsFactor) else None
        values = _row_values(request.values if request else value, rows.count)
    # The caller's function is tried on every second row and on the last two, to see if it works row by row.
    trials = slice(None, None, 2), slice(-2, None)
    has_outside = any(isinstance(call.function, Outside) for call in calls_in(recipe))
    if has_outside and not all(_agrees_on_subset(recipe, rows, values, some) for some in trials):
        warn(
            DataWarning,
            f"The value of {shown(label)} for a row depends on the other rows, so a prediction will depend "
            "on the rows that come with it. Compute it as a column beforehand.",
        )
    return Evaluated(Expression(label, recipe, source.sees_missing), values, request)


def _agrees_on_subset(recipe: Recipe, rows: Rows, values: Any, some: slice) -> bool:
    """Whether some rows, evaluated without the others, keep their values."""
    chosen = np.zeros(len(rows.table), bool)
    chosen[np.flatnonzero(~chosen if rows.chosen is None else rows.chosen)[some]] = True
    expected = np.asarray(values)[some]
    try:
        with evaluating(""):
            found = np.asarray(_row_values(run(recipe, Rows(rows.table, chosen)), len(expected)))
            if expected.dtype.kind != "f":
                return pd.DataFrame(found, dtype=object).equals(pd.DataFrame(expected, dtype=object))
            size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
            return np.allclose(found, expected, rtol=0, atol=1e-6 * size, equal_nan=True)
    except (TypeError, ValueError):
        return False
