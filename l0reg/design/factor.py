"""Wide factors, held as a level code for each row in place of their dummy columns.

Their products with vectors are sums by level, and their Gram blocks are cross-tabulations, as in tabmat.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise

import numpy as np
from scipy.sparse import csc_array

from l0reg.design.base import Design
from l0reg.utils.arrays import Floats, Ints

#: A term with more columns than this is worth keeping out of memory.
MANY_COLUMNS = 200

# A dense block costs width^2 to whiten, rows x width to hold, and rows x width^2 for each Newton step.
_MAX_WIDTH, _MAX_ENTRIES = 8000, 10**9
_ALWAYS_AFFORDABLE_WIDTH, _MAX_WORK = 1000, 10**11


def check_dense_block(n_rows: int, width: int) -> None:
    """Refuse a term that would exhaust memory or take hours as dense columns."""
    too_large = width > _MAX_WIDTH or (width > MANY_COLUMNS and n_rows * width > _MAX_ENTRIES)
    if too_large or (width > _ALWAYS_AFFORDABLE_WIDTH and n_rows * width**2 > _MAX_WORK):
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
        """None unless `columns` are dummies of which each row has at most one. It takes one product."""
        levels = np.arange(len(columns) + 1.0)
        # A row of such dummies gives a level and the sine of that level, as other numbers hardly can.
        probe = np.sin(levels)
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

        def is_factor(start: int, stop: int) -> bool:
            return cls.of(design, columns[start:stop]) is not None

        middle = len(columns) // 2
        if not is_factor(middle - 1, middle + 1):
            return None
        start = bisect_left(range(middle), True, key=lambda at: is_factor(at, middle + 1))
        ends = range(middle + 1, len(columns) + 1)
        stop = middle + bisect_left(ends, True, key=lambda end: not is_factor(start, end))
        return cls.of(design, columns[start:stop]) if stop - start > MANY_COLUMNS else None

    @property
    def n_levels(self) -> int:
        return len(self.columns) + 1

    def sums(self, values: Floats) -> Floats:
        """The sums of `values` (... x n) within each level: levels x ..."""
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
        n = len(self.codes)
        return csc_array((weights, self.codes, np.arange(n + 1)), (self.n_levels, n)) @ matrix


class Tabulated:
    """A column for every level of each factor, the widest factor first, and then the rows of `dense`.

    Coefficients are columns x m.
    """

    def __init__(self, factors: Iterable[Factor], dense: Floats) -> None:
        self.factors = sorted(factors, key=lambda factor: (-factor.n_levels, factor.columns[0]))
        self.dense = dense
        edges = np.cumsum([0, *(factor.n_levels for factor in self.factors)]).tolist()
        #: Where each factor's levels stand among the columns.
        self.places = {
            factor: slice(*ends) for factor, ends in zip(self.factors, pairwise(edges), strict=True)
        }
        self.n_levels, self.width = edges[-1], edges[-1] + len(dense)

    def times(self, coef: Floats) -> Floats:
        """The linear predictors, m x n."""
        out = coef[self.n_levels :].T @ self.dense
        for factor, own in self.places.items():
            out += coef[own].T.take(factor.codes, axis=1)
        return out

    def crossprod(self, vectors: Floats) -> Floats:
        """The columns' products with m x n `vectors`: columns x m."""
        return np.vstack([*(factor.sums(vectors) for factor in self.factors), self.dense @ vectors.T])


class Gram:
    """The products of `dense` and of any factors, under a b x b matrix of weights for each row (b x b x n).

    Column j has the rows b j, ..., b j + b - 1 of a block. None stands for the dense columns.
    """

    def __init__(self, dense: Floats, weights: Floats) -> None:
        self.weights, self.b = weights, len(weights)
        self._by_row = np.ascontiguousarray(dense.T)
        self._blocks: dict[tuple[Factor | None, Factor | None], Floats] = {}
        self._diagonals: dict[Factor, Floats] = {}

    def diagonal(self, factor: Factor) -> Floats:
        """A factor's block with itself, which is block diagonal: levels x b x b."""
        if factor not in self._diagonals:
            self._diagonals[factor] = factor.sums(self.weights)
        return self._diagonals[factor]

    def block(self, left: Factor | None, right: Factor | None) -> Floats:
        """The block of two different factors, of a factor and the dense columns, or of those alone."""
        if (left, right) not in self._blocks:
            rows = self._by_row
            if left is None and self.b == 1:
                rooted = rows * np.sqrt(self.weights[0, 0])[:, None]
                block = rooted.T @ rooted
            elif left is None:
                block = self._interleaved(lambda weights: (rows.T * weights) @ rows)
            elif right is None:
                block = self._interleaved(lambda weights: left.products(rows, weights))
            else:
                block = self._interleaved(lambda weights: left.table(right, weights))
            self._blocks[left, right] = block
        return self._blocks[left, right]

    def _interleaved(self, product: Callable[[Floats], Floats]) -> Floats:
        first, b = product(self.weights[0, 0]), self.b
        if b == 1:
            return first
        out = np.empty((len(first) * b, first.shape[1] * b))
        for i, j in combinations_with_replacement(range(b), 2):
            out[i::b, j::b] = out[j::b, i::b] = product(self.weights[i, j]) if j else first
        return out
