"""How the caller's data became columns, and how new rows become the same columns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from l0reg.arrays import Bools, Floats, Ints
from l0reg.design.base import Design
from l0reg.problem import Problem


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
    def encode(self, new: Any, columns: Ints) -> tuple[Design, pd.Index]:
        """Only `columns` of the design for new rows (NaN where a value is missing), and the rows' index."""

    @abstractmethod
    def offset(self, new: Any, given: Any) -> Floats | None:
        """The whole offset of new rows. `given` is `predict`'s argument. An error if some part is lacking."""

    @abstractmethod
    def state(self, columns: Ints) -> dict[str, Any]:
        """Plain JSON data from which `l0reg.inputs.restore_coding` makes a Coding that encodes `columns`."""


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
    #: A code for each of the problem's rows: rows with one code share a fold or a resample.
    row_groups: Ints | None = None
    #: The caller's table before any row was dropped, if they gave one. Only `row_values` reads it.
    table: pd.DataFrame | None = None
    #: Whether `table` came with its index, so that a Series must align with it.
    indexed: bool = False
