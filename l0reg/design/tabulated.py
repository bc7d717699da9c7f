"""Factors beside dense columns. The Gram blocks of the factors are cross-tabulations, as in tabmat."""

from collections.abc import Callable, Iterable
from itertools import combinations_with_replacement, pairwise

import numpy as np

from l0reg.design.factor import Factor
from l0reg.utils.arrays import Floats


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
        """m x n."""
        out = coef[self.n_levels :].T @ self.dense
        for factor, own in self.places.items():
            out += coef[own].T.take(factor.codes, axis=1)
        return out

    def crossprod(self, vectors: Floats) -> Floats:
        """Columns x m, for m x n `vectors`."""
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
        """Levels x b x b: all that a factor's block with itself holds."""
        if factor not in self._diagonals:
            self._diagonals[factor] = factor.sums(self.weights)
        return self._diagonals[factor]

    def block(self, left: Factor | None, right: Factor | None) -> Floats:
        """Of two different factors, of a factor and the dense columns, or of those with themselves."""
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
