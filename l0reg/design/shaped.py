"""Steps, bends, sets of levels and their products, each worked out from its variables when it is needed."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from l0reg.design.base import checked_index
from l0reg.design.computed import ComputedDesign
from l0reg.utils.arrays import Bools, Floats, Ints

#: The codes of a level that is in no piece, and of one that makes every piece of its variable NaN.
NO_LEVEL, NAN_LEVEL = -1, -2


def can_be_squared(size: float) -> bool:
    """Whether a column whose largest value has this size keeps its sums of squares within the floats."""
    return 1e-140 < size < 1e140


class Form(IntEnum):
    LINE = 0  # x
    AT_LEAST = 1  # x >= cut
    BELOW = 2  # x < cut
    OVER = 3  # max(x - cut, 0)
    UNDER = 4  # max(cut - x, 0)
    LEVELS = 5  # x is one of some levels
    GAP = 6  # x is missing


class Part(NamedTuple):
    """A function of one variable."""

    variable: int
    form: Form
    cut: float = 0.0
    levels: tuple[int, ...] = ()


#: The product of one part, or of two of different variables in their order.
Piece = tuple[Part, ...]


@dataclass(frozen=True)
class Values:
    """A variable on some rows: its numbers with the `gaps` filled, or its codes among `n_levels`."""

    array: np.ndarray
    gaps: Bools | None = None
    n_levels: int = 0

    def take(self, rows: slice | Ints) -> "Values":
        return Values(self.array[rows], None if self.gaps is None else self.gaps[rows], self.n_levels)

    def of(self, part: Part) -> np.ndarray:
        x, form = self.array, part.form
        if form == Form.LINE:
            return x
        if form in (Form.AT_LEAST, Form.BELOW):
            return x >= part.cut if form == Form.AT_LEAST else x < part.cut
        if form in (Form.OVER, Form.UNDER):
            distance = x - part.cut if form == Form.OVER else part.cut - x
            return np.maximum(distance, 0, out=distance)
        if form == Form.GAP:
            return np.zeros(len(x), bool) if self.gaps is None else self.gaps
        by_code = np.zeros(self.n_levels + 2)
        by_code[list(part.levels)], by_code[NAN_LEVEL] = 1, np.nan
        return by_code.take(x)


class ShapedDesign(ComputedDesign):
    """A column for each piece. `values` has the variables that they read, by their numbers."""

    def __init__(self, values: dict[int, Values], pieces: Sequence[Piece], n_rows: int) -> None:
        self.values = {part.variable: values[part.variable] for piece in pieces for part in piece}
        self.pieces, self.shape = pieces, (n_rows, len(pieces))

    def columns(self, index: Ints, out: Floats | None = None) -> Floats:
        index = checked_index(index, self.shape[1])
        result = np.empty((len(index), self.shape[0])) if out is None else out
        with np.errstate(over="ignore", invalid="ignore"):  # the search reports a column that is too large
            for row, j in zip(result, index.tolist(), strict=True):
                first, *other = self.pieces[j]
                row[:] = self.values[first.variable].of(first)
                for part in other:
                    row *= self.values[part.variable].of(part)
        return result

    def on_rows(self, rows: slice | Ints) -> "ShapedDesign":
        values = {variable: own.take(rows) for variable, own in self.values.items()}
        count = len(range(self.shape[0])[rows] if isinstance(rows, slice) else rows)
        return ShapedDesign(values, self.pieces, count)

    def fingerprint(self) -> str:
        """The values are copies, which the caller cannot change."""
        return f"{self.shape}{zlib.crc32(repr(self.pieces).encode()):08x}"
