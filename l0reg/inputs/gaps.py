"""``missing="model"``: the missing-indicator method.

A number's gaps take its median, and the indicator ``is.na(x)`` becomes a term. A factor's gaps are a level.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.design.base import SMALL, Design, cuts
from l0reg.design.kinds import as_design
from l0reg.exceptions import DataWarning, warn
from l0reg.inputs.coding import Dataset
from l0reg.inputs.matrix import MatrixCoding, refuse_infinity
from l0reg.inputs.names import PositionalNames, expect
from l0reg.inputs.tables import side_by_side
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import quoted

MISSING_LEVEL = "(missing)"


def gap_name(label: Any) -> str:
    return f"is.na({label})"


def medians(block: np.ndarray, weights: Floats) -> Floats:
    """The weighted median of each column, ignoring NaN. It is 0 for a column that has no values."""
    rows, found = np.flatnonzero(weights), np.zeros(block.shape[1])
    weights = weights[rows]
    for some in cuts(0, block.shape[1], SMALL // 4 // len(rows)):
        values = np.array(block[rows, some].T, float, order="C")
        if np.ptp(weights):
            order = values.argsort()
            values, own = np.take_along_axis(values, order, 1), weights[order]
        else:
            values, own = np.sort(values), weights
        # If exactly half of the weight lies below some point, the values on its two sides are averaged.
        below = np.cumsum(own * ~np.isnan(values), axis=1)
        half, every = below[:, -1:] / 2, np.arange(len(values))
        low, high = (values[every, (below > half * side).argmax(axis=1)] for side in (1 - 1e-12, 1 + 1e-12))
        with np.errstate(invalid="ignore"):
            found[some] = np.nan_to_num(low / 2 + high / 2, posinf=0, neginf=0)
    return found


def filled(block: np.ndarray, fills: Floats) -> np.ndarray:
    """`block` with each column's entry of `fills` in place of its NaN. The original is not changed."""
    if block.dtype.kind != "f" or not (gaps := np.isnan(block)).any():
        return block
    return np.where(gaps, fills, block)


def gapped_columns(block: np.ndarray, names: Sequence[Any], weights: Floats) -> Ints:
    """The columns that get an ``is.na()`` term."""
    gaps = np.isnan(block)[weights > 0]
    if (empty := gaps.all(axis=0)).any():
        labels = quoted([names[j] for j in np.flatnonzero(empty).tolist()])
        warn(DataWarning, f"Column {labels} has no values, and is left out of the search.")
    taken = () if isinstance(names, PositionalNames) else set(names)
    found = np.flatnonzero(gaps.any(axis=0) & ~empty).tolist()
    return np.array([j for j in found if gap_name(names[j]) not in taken], np.intp)


class FilledCoding(MatrixCoding):
    """Each column's gaps take its entry in `fills`. After X's columns comes ``is.na()`` of those `gapped`."""

    def __init__(self, coding: MatrixCoding, fills: Floats, gapped: Ints) -> None:
        super().__init__(coding._names, coding.response_name, coding.has_offset, coding.n_responses)
        self.fills, self.gapped = fills, gapped
        self.gap_labels = [gap_name(self._names[j]) for j in gapped.tolist()]
        self._all_names = [*self._names, *self.gap_labels] if self.gap_labels else self._names

    @property
    def column_names(self) -> Sequence[Any]:
        return self._all_names

    def _sources(self, columns: Ints) -> Ints:
        """The columns of X from which these columns of the design come."""
        return np.append(np.arange(len(self._names)), self.gapped)[columns]

    def variables(self, column: int) -> dict[Any, list[Any]]:
        return {self._all_names[column]: [self._names[self._sources(np.array([column]))[0]]]}

    def design(self, block: np.ndarray) -> Design:
        """The whole design, from all the columns of X."""
        width = len(self._names)
        gaps = np.isnan(block[:, self.gapped]), width + np.arange(len(self.gapped))
        return side_by_side([(filled(block, self.fills), np.arange(width)), gaps], len(block))

    def encode(self, new: Any, columns: Ints, unknown: str = "raise") -> tuple[Design, pd.Index]:
        matrix, (sources, places) = self.read(new), np.unique(self._sources(columns), return_inverse=True)
        block = self.select(matrix, sources).dense("new")[:, places]
        values = filled(block, self.fills[sources[places]])
        design = as_design(np.where(columns < len(self._names), values, np.isnan(block)))
        refuse_infinity(design, self._all_names, columns)
        return design, matrix.row_labels

    def state(self, columns: Ints) -> dict[str, Any]:
        own = np.unique(columns[columns < len(self._names)])
        fills = [[j, fill] for j, fill in zip(own.tolist(), self.fills[own].tolist(), strict=True)]
        if np.isnan(self.fills[own]).any():
            raise ValueError("a column has no value for its gaps")
        return super().state(columns) | {"kind": "filled", "fills": fills, "gapped": self.gapped.tolist()}

    @classmethod
    def restored(cls, coding: MatrixCoding, state: dict[str, Any]) -> "FilledCoding":
        columns = range(len(coding.column_names))
        fills = np.full(len(columns), np.nan)
        for j, fill in expect(state["fills"], list):
            fills[expect(j, int)] = expect(fill, float)
        return cls(coding, fills, np.array([columns[j] for j in state["gapped"]], np.intp))


def refilled(block: np.ndarray, dataset: Dataset, fold: Problem) -> Dataset:
    """`Dataset.relearn` for a `FilledCoding` of the columns `block`: the fold's own medians fill the gaps."""
    assert isinstance(dataset.coding, FilledCoding)
    rows = np.flatnonzero(fold.weights)
    coding = FilledCoding(dataset.coding, medians(block, fold.weights), dataset.coding.gapped)
    problem = fold.on_rows(rows, coding.design(block[rows]))
    return replace(
        dataset, problem=problem, coding=coding, index=dataset.index[rows], used_rows=fold.weights > 0
    )
