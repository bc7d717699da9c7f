"""Dummy columns of which each row has at most one, held as a code for each row."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from l0reg.design.base import Design
from l0reg.utils.arrays import Floats, Ints

#: A term with more columns than this is worth keeping out of memory.
MANY_COLUMNS = 200

# A dense block costs width^2 to whiten, rows x width to hold, and rows x width^2 for each Newton step.
_WIDEST, _MOST_ENTRIES = 8000, 10**9
_ALWAYS_AFFORDABLE, _MOST_WORK = 1000, 10**11


def check_dense_block(n_rows: int, width: int) -> None:
    """Refuse a term that would exhaust memory or take hours as dense columns."""
    too_large = width > _WIDEST or (width > MANY_COLUMNS and n_rows * width > _MOST_ENTRIES)
    if too_large or (width > _ALWAYS_AFFORDABLE and n_rows * width**2 > _MOST_WORK):
        raise ValueError(
            f"A term (or the kept terms together) has {width:,} columns, too many to fit as a dense block. "
            "Factors of any size can be fitted by penalty='subset' with solver='auto' or 'thorough', "
            "without bounds or hierarchy. Otherwise pool the term's rare levels, or leave it out."
        )


@dataclass(frozen=True, eq=False)
class Factor:
    """Level j + 1 is ``columns[j]``. Level 0, the reference, has the rows with no dummy."""

    columns: Ints
    codes: Ints

    @classmethod
    def of(cls, design: Design, columns: Ints) -> "Factor | None":
        """None unless `columns` are such dummies. One product with the design tells."""
        levels = np.arange(len(columns) + 1.0)
        probe = np.sin(levels)  # no other row of numbers gives both a level and its sine
        coef = np.zeros((2, design.shape[1]))
        coef[:, columns] = levels[1:], probe[1:]
        codes, probed = design.times(coef)
        if not np.isin(codes, levels).all():
            return None
        whole = codes.astype(np.intp)
        return cls(columns, whole) if np.array_equal(probed, probe[whole]) else None

    @classmethod
    def among(cls, design: Design, columns: Ints) -> "Factor | None":
        """The run of many dummies around the middle of `columns`, if there is one."""
        if len(columns) <= MANY_COLUMNS:
            return None

        def holds(start: int, stop: int) -> bool:
            return cls.of(design, columns[start:stop]) is not None

        middle = len(columns) // 2
        if not holds(middle - 1, middle + 1):
            return None
        start = bisect_left(range(middle), True, key=lambda at: holds(at, middle + 1))
        stop = middle + bisect_left(
            range(middle, len(columns)), True, key=lambda at: not holds(start, at + 1)
        )
        return cls.of(design, columns[start:stop]) if stop - start > MANY_COLUMNS else None

    @property
    def n_levels(self) -> int:
        return len(self.columns) + 1

    def sums(self, values: Floats) -> Floats:
        """Of values for each row (... x n), by level: levels x ..."""
        flat = values.reshape(-1, len(self.codes))
        sums = np.array([np.bincount(self.codes, row, self.n_levels) for row in flat], float)
        return sums.T.reshape(self.n_levels, *values.shape[:-1])

    def table(self, other: "Factor", weights: Floats) -> Floats:
        """The weight of each pair of a level of this factor and one of `other`."""
        cells = self.codes * other.n_levels + other.codes
        sums = np.bincount(cells, weights, self.n_levels * other.n_levels)
        return sums.astype(float, copy=False).reshape(self.n_levels, -1)

    def products(self, matrix: Floats, weights: Floats) -> Floats:
        """The weighted sums of the rows of `matrix` (n x k), by level."""
        from scipy.sparse import csc_array

        n = len(self.codes)
        return csc_array((weights, self.codes, np.arange(n + 1)), (self.n_levels, n)) @ matrix
