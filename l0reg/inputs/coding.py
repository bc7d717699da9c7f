"""How the caller's data became columns, and how new rows become the same columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.design.base import Design
from l0reg.inputs.grouping import Grouping
from l0reg.utils.arrays import Bools, Floats, Ints

#: For the rows that a fold left out: a cut or a logarithm learned without them may not reach them.
ANY_UNKNOWN = "any"


class Coding(ABC):
    """Names, and the recipe for new rows. It holds no training rows."""

    formula: str | None
    response_name: str

    @property
    @abstractmethod
    def column_names(self) -> Sequence[Any]:
        """A label for each column of the design, as the caller typed it."""

    @abstractmethod
    def term_names(self, columns: Ints) -> list[Any]:
        """The labels of the caller's terms (not groups) that own `columns`, once each, in column order."""

    @abstractmethod
    def encode(self, new: Any, columns: Ints, unknown: str = "raise") -> tuple[Design, pd.Index]:
        """Only `columns` of the design for new rows (NaN where a value is missing), and the rows' index.

        A level that the training rows lacked counts as missing if `unknown` is "nan". If it is "average",
        that term's columns take their training means; and if it is `ANY_UNKNOWN`, so do those of any term
        that has no value although the row is complete.
        """

    @property
    def unshaped(self) -> "Coding":
        """That of the response, the offset and the terms that are not pieces."""
        return self

    def read_columns(self, new: Any, labels: Sequence[Any]) -> pd.DataFrame:
        """Some of the caller's columns in new rows, as they stand."""
        raise NotImplementedError

    def by_term(self, columns: Ints) -> dict[Any, Ints]:
        """The places in `columns` of each of those terms. A complex intercept belongs to none."""
        owned: dict[Any, list[int]] = {}
        for place in range(len(columns)):
            for label in self.term_names(columns[place : place + 1]):
                owned.setdefault(label, []).append(place)
        return {label: np.array(places) for label, places in owned.items()}

    def variables(self, column: int) -> dict[Any, list[Any]]:
        """What the column's term multiplies, each with the labels of the table's columns that it reads."""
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
    """A problem, with what the results need to speak of it in the caller's words."""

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
    #: If columns were learned from the rows: from this dataset and a fold of its problem, the dataset of the
    #: fold's own rows, with levels, knots, cuts and fills learned from them alone.
    relearn: Callable[["Dataset", Problem], "Dataset"] | None = None
    #: Under `shapes`, until they are made pieces: the variables that the design leaves out.
    plain: Sequence[PlainVariable] = ()
    #: What every summary says of the data.
    notes: tuple[str, ...] = ()

    def rows_among(self, whole: "Dataset") -> Ints:
        """Where the rows of a dataset that `relearn` made stand in the problem of the `whole`."""
        assert self.used_rows is not None
        return np.flatnonzero(self.used_rows if whole.used_rows is None else self.used_rows[whole.used_rows])
