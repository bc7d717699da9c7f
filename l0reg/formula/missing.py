"""Which rows a formula loses to missing values."""

from typing import Any

import numpy as np
import pandas as pd

from l0reg.exceptions import DataWarning, warn
from l0reg.inputs.names import listed, shown
from l0reg.inputs.tables import FACTOR_KINDS, column_values, kind_of, numbers_of
from l0reg.utils.arrays import Bools, Ints

FEWEST_ROWS = 3
#: A message names this many columns, or the greater number if most rows are lost.
FEW_NAMED, MANY_NAMED = 3, 20


class Gaps:
    """The rows dropped so far, and how many values each column or expression lacks."""

    def __init__(self, table: pd.DataFrame, policy: str) -> None:
        self.table = table
        self.policy = policy
        self.used: Bools = np.ones(len(table), bool)
        self.counts: dict[Any, int] = {}
        #: The predictors that lost rows; and those of them whose gaps a term tests for, with its label.
        self.predictors: list[Any] = []
        self.tested: dict[Any, Any] = {}

    def drop(self, label: Any, missing: Bools, predictor: bool = False) -> None:
        if missing.ndim == 2:
            missing = np.asarray(missing.any(axis=1))
        if not missing.any():
            return
        if self.policy == "raise":
            other = " or missing='model'" * predictor
            raise ValueError(
                f"{shown(label)} has missing values (NaN) in {missing.sum():,} of {len(missing):,} rows. "
                f"Fill them in, or pass missing='drop'{other}."
            )
        self.used = self.used & ~missing
        self.predictors += [label] * predictor
        self.counts[label] = int(missing.sum())

    def is_empty(self, missing: Bools) -> bool:
        """Whether a column has no value in any row still used."""
        return bool(missing[self.used].all())

    def require_enough(self) -> None:
        remaining = int(self.used.sum())
        if self.counts and remaining < FEWEST_ROWS:
            raise ValueError(
                f"Too few rows remain: {remaining} of {len(self.used):,} have no missing values "
                f"({self._worst()}). {self._advice()}{self._by_model()}"
            )

    def report(self, rows: str = "rows") -> None:
        if self.counts:
            dropped = int((~self.used).sum())
            warn(
                DataWarning,
                f"{dropped} of {len(self.used)} {rows} {'was' if dropped == 1 else 'were'} dropped for "
                f"missing values ({self._worst()}).{f' {self._advice()}' if self._lost_most() else ''}"
                f"{self._by_model()}",
            )

    def _by_model(self) -> str:
        if not self.predictors:
            return ""
        lost = [
            f" They include the very rows that {shown(self.tested[label])} is about."
            for label in self.predictors
            if label in self.tested
        ]
        return f"{''.join(lost[:1])} missing='model' keeps the rows whose gaps are in predictors."

    def _lost_most(self) -> bool:
        return bool(self.used.mean() < 0.5)

    def _worst_first(self) -> list[Any]:
        return sorted(self.counts, key=lambda label: -self.counts[label])

    def _worst(self) -> str:
        labels, most = self._worst_first(), MANY_NAMED if self._lost_most() else FEW_NAMED
        text = ", ".join(f"{self.counts[label]} in {shown(label)}" for label in labels[:most])
        return text if len(labels) <= most else f"{text}, and some in {len(labels) - most:,} more"

    def _advice(self) -> str:
        advice = "Fill the values in, or leave those columns out of the formula."
        columns = [label for label in self._worst_first()[:MANY_NAMED] if label in self.table.columns]
        if factors := [label for label in columns if kind_of(self.table[label]) in FACTOR_KINDS]:
            advice += (
                f" If 'None' or 'NA' is a level of {listed(factors)}, read_csv took it for missing: read the "
                "file with keep_default_na=False and na_values=['']."
            )
        return advice


def missing_in(table: pd.DataFrame, position: Any) -> Bools:
    values = column_values(table, position)
    # Nullable and Arrow floats can hold a NaN that is not their own missing value.
    return np.isnan(numbers_of(values)) if values.dtype.kind == "f" else np.asarray(pd.isna(values))


def non_finite_columns(block: Any) -> Ints:
    """The columns of a dense or sparse block that may hold NaN or inf, found in one pass."""
    if block.dtype.kind != "f":
        return np.arange(0)
    with np.errstate(all="ignore"):
        return np.flatnonzero(~np.isfinite(np.asarray(block.sum(axis=0)).ravel()))


def column_of(block: Any, position: int) -> np.ndarray:
    return block[:, position] if isinstance(block, np.ndarray) else block[:, [position]].toarray()[:, 0]


def without(block: Any, used: Bools, empty: list[int]) -> Any:
    """A block cut to the rows `used`, with zeros in its `empty` columns. It is never changed in place."""
    if used.all() and not empty:
        return block
    if isinstance(block, np.ndarray):
        block = block.compress(used, axis=0)
        block[:, empty] = 0
        return block
    block = block[np.flatnonzero(used)].tocsc()
    block.data[np.isin(np.repeat(np.arange(block.shape[1]), np.diff(block.indptr)), empty)] = 0
    return block
