"""A design that holds no matrix, and works out its columns a block at a time."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from l0reg.design.base import SMALL, Design, cuts
from l0reg.design.dense import DenseDesign
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.parallel import raise_if_cancelled


class ComputedDesign(Design):
    """A subclass has `columns`, `on_rows` and `fingerprint`."""

    @abstractmethod
    def on_rows(self, rows: slice | Ints) -> "ComputedDesign":
        """The design of some of the rows."""

    def _blocks(self, index: Ints) -> Iterator[tuple[slice, Floats]]:
        for some in cuts(0, len(index), SMALL // 4 // max(self.shape[0], 1)):
            raise_if_cancelled()
            yield some, self.columns(index[some])

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        parts = [DenseDesign(block.T).moments(weights) for _, block in self._blocks(np.arange(self.shape[1]))]
        return np.hstack([mean for mean, _ in parts]), np.hstack([variance for _, variance in parts])

    def crossprod(self, vectors: Floats) -> Floats:
        return np.hstack([vectors @ block.T for _, block in self._blocks(np.arange(self.shape[1]))])

    def times(self, coef: Floats) -> Floats:
        used, out = np.flatnonzero(coef.any(axis=0)), np.zeros((len(coef), self.shape[0]))
        for some, block in self._blocks(used):
            out += coef[:, used[some]] @ block
        return out

    def rows(self, index: Ints) -> Floats:
        return self.on_rows(index).columns(np.arange(self.shape[1])).T

    def gram(self, index: Ints, weights: Floats, centre: Floats) -> Floats:
        out = np.zeros((len(index), len(index)))
        for rows in cuts(0, self.shape[0], SMALL // max(len(index), 1)):
            raise_if_cancelled()
            block = self.on_rows(rows).columns(index)
            block -= centre[:, None]
            block *= np.sqrt(weights[rows])
            out += block @ block.T
        return out
