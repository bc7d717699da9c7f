"""A `Dataset` is a problem with the caller's labels. Its `Coding` turns new rows into the same columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.design.base import Design
from l0reg.inputs.rows import Grouping, aligned, column_or_values
from l0reg.utils.arrays import Bools, Floats, Ints

#: The `unknown` for the test rows of a fold. They may fall outside the intervals of a ``cut()`` that was
#: learned without them, or make a logarithm undefined, and they must still get a prediction.
ANY_UNKNOWN = "any"


class Coding(ABC):
    """The names of the design's columns, and how to compute them for new rows. It holds no training rows."""

    formula: str | None
    response_name: str

    @property
    @abstractmethod
    def column_names(self) -> Sequence[Any]:
        """A label for each column of the design, as the caller typed it."""

    def term_names(self, columns: Ints) -> list[Any]:
        """The labels of the caller's terms (not groups) that own `columns`, once each, in column order."""
        return [self.column_names[column] for column in np.unique(columns).tolist()]

    @abstractmethod
    def encode(self, new: Any, columns: Ints, unknown: str = "raise") -> tuple[Design, pd.Index]:
        """Only `columns` of the design for new rows (NaN where a value is missing), and the rows' index.

        A level that the training rows lacked counts as missing if `unknown` is "nan". If it is "average",
        that term's columns take their training means; and if it is `ANY_UNKNOWN`, so do those of any term
        that has no value although the row is complete.
        """

    @property
    def unshaped(self) -> "Coding":
        """The coding of the response, the offset and the terms that are not pieces."""
        return self

    def read_columns(self, new: Any, labels: Sequence[Any]) -> pd.DataFrame:
        """Some of the caller's columns in new rows, as they stand."""
        raise NotImplementedError

    def read_held_out(
        self, data: Any, weights: Any, offset: Any, columns: Ints | None, unknown: str
    ) -> tuple[pd.DataFrame, Any, Floats, Any, Ints | None]:
        """For a formula: the complete rows of a table, and their response, weights, offset and clusters."""
        raise NotImplementedError

    def by_term(self, columns: Ints) -> dict[Any, Ints]:
        """For each term, the places of its columns in `columns`. A complex intercept is in no term."""
        owned: dict[Any, list[int]] = {}
        for place in range(len(columns)):
            for label in self.term_names(columns[place : place + 1]):
                owned.setdefault(label, []).append(place)
        return {label: np.array(places) for label, places in owned.items()}

    def variables(self, column: int) -> dict[Any, list[Any]]:
        """The variables in this column's term, each with the labels of the table's columns that it reads."""
        return {self.column_names[column]: [self.column_names[column]]}

    def levels(self, columns: Ints) -> list[Any] | None:
        """If `columns` are the dummies of one factor: its reference level, and then the level of each."""
        return None

    def strata(self, new: Any) -> np.ndarray | None:
        """The label of each new row's stratum (None if it is missing), if a formula names the strata."""
        return None

    @abstractmethod
    def offset(self, new: Any, given: Any) -> Floats | None:
        """The whole offset of new rows. `given` is `predict`'s argument. An error if some part is lacking."""

    @abstractmethod
    def state(self, columns: Ints) -> dict[str, Any]:
        """Plain JSON data from which `l0reg.formula.restore_coding` makes a Coding that encodes `columns`."""

    def own_functions(self, columns: Ints) -> dict[str, Any]:
        """The caller's functions, of which `state` holds only the names."""
        return {}


@dataclass(frozen=True)
class PlainVariable:
    """A column of the caller's on the problem's rows: numbers with NaN for gaps, or codes among `levels`."""

    label: Any
    values: np.ndarray
    levels: list[Any] | None = None
    ordered: bool = False
    kept: bool = False


@dataclass(frozen=True)
class Dataset:
    """A problem, with what the results need in order to report it under the caller's labels."""

    problem: Problem
    coding: Coding
    index: pd.Index  # of the problem's rows
    used_rows: Bools | None  # over the caller's rows, if some were dropped for missing values
    term_labels: Sequence[Any]  # for each of `problem.terms`: the term's label, or the group's
    #: Complex data is fitted as real data with twice the rows and columns; see `l0reg.inputs.complex`.
    is_complex: bool = False
    #: The caller's table before any row was dropped, if they gave one.
    table: pd.DataFrame | None = None
    #: Whether `table` came with its index, so that a Series must align with it.
    indexed: bool = False
    strata: Grouping | None = None
    #: Given this dataset and a fold of its problem, it returns a dataset of the fold's training rows, with
    #: levels, knots, cuts and fills learned from them alone. None if nothing was learned from the rows.
    relearn: Callable[["Dataset", Problem], "Dataset"] | None = None
    #: Under `shapes`: the variables that are not in the design yet, because they are to be made into pieces.
    plain: Sequence[PlainVariable] = ()
    #: Sentences about the data, for every summary.
    notes: tuple[str, ...] = ()

    def rows_among(self, whole: "Dataset") -> Ints:
        """Where the rows of a dataset that `relearn` made stand in the problem of the `whole`."""
        assert self.used_rows is not None
        return np.flatnonzero(self.used_rows if whole.used_rows is None else self.used_rows[whole.used_rows])


def row_values(dataset: Dataset, values: Any, argument: str) -> np.ndarray:
    """Something that the caller gave for each of their rows, for each of the problem's rows."""
    table, used = dataset.table, dataset.used_rows
    n_rows = dataset.problem.design.shape[0] // (2 if dataset.is_complex else 1)
    if isinstance(values, str):
        if table is None or dataset.coding.formula is None:
            raise TypeError(f"{argument} can be a column's name only in l0glm; pass the values.")
        values = column_or_values(values, table, argument)
    index = None
    if dataset.indexed:
        index = dataset.index[:n_rows] if table is None else table.index
    array = np.asarray(aligned(values, n_rows if used is None else len(used), index, argument))
    if array.ndim == 2 and array.shape[1] != 1:
        raise ValueError(f"{argument} must have one value for each row, but its shape is {array.shape}.")
    array = array.reshape(-1) if used is None else array.reshape(-1)[used]
    if pd.isna(array).any():
        raise ValueError(f"{argument} has missing values.")
    return np.tile(array, 2) if dataset.is_complex else array
