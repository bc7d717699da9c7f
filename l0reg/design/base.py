"""The few operations that the search needs from a matrix."""

from abc import ABC, abstractmethod

import numpy as np

from l0reg.utils.arrays import Floats, Ints


class Design(ABC):
    """An n x p matrix in the caller's units, never copied whole and never written to.

    Every result is float64. Centring and scaling are applied to the results, by `Scaling`.
    """

    shape: tuple[int, int]

    @abstractmethod
    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """Each column's mean and variance (both f x p) under each row of `weights` (f x n, summing to 1).

        A column that is constant where the weight is positive has a variance of exactly 0, a
        mean of 1e9 costs the variance no accuracy, and NaN or inf in a column makes its mean
        or variance non-finite.
        """

    @abstractmethod
    def crossprod(self, vectors: Floats) -> Floats:
        """``vectors @ X``: v x n in, a new C-ordered v x p array out."""

    @abstractmethod
    def times(self, coef: Floats) -> Floats:
        """``coef @ X.T``: v x p in, a new C-ordered v x n array out."""

    @abstractmethod
    def columns(self, index: Ints, out: Floats | None = None) -> Floats:
        """``X[:, index].T``, C-ordered (a row for each column), in `out` if given. Any order of `index`."""

    def rows(self, index: Ints) -> Floats:
        """``X[index]``, for a few rows."""
        picks = np.zeros((len(index), self.shape[0]))
        picks[np.arange(len(index)), index] = 1
        return self.crossprod(picks)

    @abstractmethod
    def gram(self, index: Ints, weights: Floats, centre: Floats) -> Floats:
        """``A.T @ diag(weights) @ A`` for ``A = X[:, index] - centre``, without holding all of A."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A cheap digest, the same in any process, that changes when the caller overwrites the matrix."""
