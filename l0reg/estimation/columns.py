"""The columns that results hold on to, so that a later change to X cannot alter them."""

import numpy as np

from l0reg.design.base import Design
from l0reg.design.kinds import as_design
from l0reg.design.view import ColumnView
from l0reg.utils.arrays import Floats, Ints

#: Values (16 MB) that are always worth a copy.
SMALL = 1 << 21


class HeldColumns:
    """A copy of the path's columns if that is small, else of one model's if that is, else nothing."""

    def __init__(self, design: Design, fingerprint: str, index: Ints, block: Floats | None) -> None:
        self._design, self._fingerprint, self._index, self._block = design, fingerprint, index, block

    @classmethod
    def at_fit(cls, design: Design, of_path: Ints, of_model: Ints) -> "HeldColumns":
        index = of_path if len(of_path) * design.shape[0] <= SMALL else of_model
        return cls._copied(design, design.fingerprint(), index)

    @classmethod
    def _copied(cls, design: Design, fingerprint: str, index: Ints) -> "HeldColumns":
        n, p = design.shape
        affordable = len(index) * n <= max(SMALL, n * p / 50)
        return cls(design, fingerprint, index, design.columns(index) if affordable else None)

    def holds(self, columns: Ints) -> bool:
        return self._block is not None and (
            columns is self._index or set(columns.tolist()) <= set(self._index.tolist())
        )

    def for_model(self, columns: Ints) -> "HeldColumns":
        """What the results of another model of the path hold."""
        return self if self.holds(columns) else self._copied(self.design(), self._fingerprint, columns)

    def design(self) -> Design:
        """All of X, if it is still what was fitted."""
        if self._design.fingerprint() != self._fingerprint:
            raise ValueError(
                "This needs the training data, which was too large to copy and has been changed since "
                "the fit. Fit again, or fit on a copy."
            )
        return self._design

    def view(self, columns: Ints) -> Design:
        """A design of just `columns`."""
        if self._block is None or not self.holds(columns):
            return ColumnView(self.design(), columns)
        whole = len(columns) == len(self._index)
        return as_design((self._block if whole else self._block[np.searchsorted(self._index, columns)]).T)
