"""Some columns of another design."""

import zlib

import numpy as np

from l0reg.design.base import Design
from l0reg.design.dense import DenseDesign
from l0reg.design.pieces import SCRATCH, checked_index, cuts
from l0reg.utils.arrays import Floats, Ints


class ColumnView(Design):
    """``X[:, index]`` without a copy. A pass still reads all of X."""

    def __init__(self, design: Design, index: Ints) -> None:
        self.design, self.index = design, checked_index(index, design.shape[1]).copy()
        self.shape = (design.shape[0], len(self.index))

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        mean, variance = self.design.moments(weights)
        return mean.take(self.index, axis=1), variance.take(self.index, axis=1)

    def crossprod(self, vectors: Floats) -> Floats:
        return self.design.crossprod(vectors).take(self.index, axis=1)

    def times(self, coef: Floats) -> Floats:
        spread = np.zeros((len(coef), self.design.shape[1]))
        for row, values in zip(spread, coef, strict=True):
            np.add.at(row, self.index, values)
        out = self.design.times(spread)
        if np.isnan(out).any():
            # It may have come from a column outside the view, since 0 times NaN is NaN.
            out[:] = 0
            for some in cuts(0, self.shape[1], SCRATCH // self.shape[0]):
                out += DenseDesign(self.design.columns(self.index[some])).crossprod(coef[:, some])
        return out

    def columns(self, index: Ints, out: Floats | None = None) -> Floats:
        return self.design.columns(self.index[index], out)

    def gram(self, index: Ints, weights: Floats, centre: Floats) -> Floats:
        return self.design.gram(self.index[index], weights, centre)

    def fingerprint(self) -> str:
        return f"{self.design.fingerprint()}[{zlib.crc32(self.index.data):08x}]"
