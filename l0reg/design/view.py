"""Designs that are made of others without a copy: some columns of one, or several side by side."""

import zlib
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from l0reg.design.base import SCRATCH, SMALL, Design, checked_index, cuts
from l0reg.design.dense import DenseDesign
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.parallel import raise_if_cancelled


class ColumnView(Design):
    """``X[:, index]``. A pass still reads all of X."""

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


class StackedDesign(Design):
    """``hstack(parts)[:, order]`` for a permutation `order`, as of dense numbers and sparse dummies."""

    def __init__(self, parts: Sequence[Design], order: Ints | None = None) -> None:
        self.parts = tuple(parts)
        if len({part.shape[0] for part in self.parts}) != 1:
            raise ValueError("the parts of a design must have one number of rows")
        self.starts = np.cumsum([0, *(part.shape[1] for part in self.parts)])
        self.shape = (self.parts[0].shape[0], int(self.starts[-1]))
        self.order = None if order is None else np.array(order, dtype=np.intp)
        if self.order is not None and not np.array_equal(np.sort(self.order), np.arange(self.shape[1])):
            raise ValueError("order must name each column of the parts once")

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        means, variances = zip(*(part.moments(weights) for part in self.parts), strict=True)
        return self._join(means), self._join(variances)

    def crossprod(self, vectors: Floats) -> Floats:
        return self._join([part.crossprod(vectors) for part in self.parts])

    def times(self, coef: Floats) -> Floats:
        out = np.zeros((len(coef), self.shape[0]))
        used = np.flatnonzero(coef.any(axis=0))
        for part, places, own in self._split(used):
            spread = np.zeros((len(coef), part.shape[1]))
            spread[:, own] = coef[:, used[places]]
            out += part.times(spread)
        return out

    def columns(self, index: Ints, out: Floats | None = None) -> Floats:
        result = np.empty((len(index), self.shape[0])) if out is None else out
        for part, places, own in self._split(index):
            if places[-1] - places[0] == len(places) - 1:
                part.columns(own, result[places[0] : places[-1] + 1])
            else:
                result[places] = part.columns(own)
        return result

    def gram(self, index: Ints, weights: Floats, centre: Floats) -> Floats:
        splits = list(self._split(index))
        if len(splits) == 1:
            part, _, own = splits[0]
            return part.gram(own, weights, centre)
        out = np.empty((len(index), len(index)))
        for part, places, own in splits:
            out[np.ix_(places, places)] = part.gram(own, weights, centre[places])
        step = SMALL // 4 // max(self.shape[0], 1)
        for (left, rows, left_own), (right, columns, right_own) in combinations(splits, 2):
            # Both sides are centred before they meet, or a large mean would swamp the product.
            for some in cuts(0, len(rows), step):
                weighted = (left.columns(left_own[some]) - centre[rows[some], None]) * weights
                for others in cuts(0, len(columns), step):
                    raise_if_cancelled()
                    cross = weighted @ (right.columns(right_own[others]) - centre[columns[others], None]).T
                    out[np.ix_(rows[some], columns[others])] = cross
                    out[np.ix_(columns[others], rows[some])] = cross.T
        return out

    def fingerprint(self) -> str:
        order = "" if self.order is None else f"[{zlib.crc32(self.order.data):08x}]"
        return "|".join(part.fingerprint() for part in self.parts) + order

    def _join(self, results: Sequence[Floats]) -> Floats:
        joined = np.concatenate(results, axis=1)
        return joined if self.order is None else joined.take(self.order, axis=1)

    def _split(self, index: Ints) -> Iterator[tuple[Design, Ints, Ints]]:
        """Each part that holds some of `index`, their places in `index`, and their columns in the part."""
        index = checked_index(index, self.shape[1])
        stacked = index if self.order is None else self.order[index]
        for part, start in zip(self.parts, self.starts, strict=False):
            places = np.flatnonzero((stacked >= start) & (stacked < start + part.shape[1]))
            if len(places):
                yield part, places, stacked[places] - start
