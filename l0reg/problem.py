"""A checked regression problem: all that the search knows of the caller's data."""

from dataclasses import dataclass

import numpy as np

from l0reg.arrays import Floats, Ints, ranges
from l0reg.design.base import Design
from l0reg.families.base import Family


@dataclass(frozen=True)
class Terms:
    """The design's columns as units of selection. Here a group is one term.

    Term t owns ``columns[starts[t]:starts[t + 1]]``, and terms are in the order of their first
    columns. `kept` columns are in every model and in no term.
    """

    columns: Ints
    starts: Ints
    kept: Ints

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def all_single(self) -> bool:
        return len(self.columns) == len(self)

    def positions_of(self, terms: Ints) -> Ints:
        """Where the columns of `terms` stand in `columns`."""
        if self.all_single:
            return terms
        return ranges(self.starts[terms], self.starts[terms + 1] - self.starts[terms])

    def columns_of(self, terms: Ints) -> Ints:
        return self.columns[self.positions_of(terms)]

    @classmethod
    def singles(cls, n_columns: int) -> "Terms":
        return cls(np.arange(n_columns), np.arange(n_columns + 1), np.arange(0))


@dataclass(frozen=True)
class Problem:
    """A fold or a resample is the same problem with other weights."""

    design: Design  # without the intercept's column
    terms: Terms
    family: Family
    y: Floats
    weights: Floats  # frequencies; a zero leaves the row out
    offset: Floats | None  # n, or m x n
    intercept: bool  # False for a family without one
    row_groups: Ints | None = None  # rows with one code share a fold or a resample


class NonFiniteColumnError(ValueError):
    """Found in the first pass over the design, which knows positions but no names."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column
