"""`Design`: the few operations that the search needs from a matrix, and what its subclasses share.

They cut their work by its size alone, so that no result depends on the number of threads.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from l0reg.utils.arrays import Floats, Ints

SMALL = 1 << 22  # entries read in about a millisecond: less is not worth a thread
SCRATCH = 1 << 18  # entries that may be copied at a time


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


class Moments(NamedTuple):
    """Column moments of some rows, in a form that pools without losing accuracy.

    The mean is ``shift + offset``. The two are kept apart so that a large mean cannot blur a small spread.
    """

    mass: Floats  # f x 1: the weight of these rows
    shift: Floats  # f x p: a row of positive weight, if there is one
    offset: Floats
    variance: Floats

    def __or__(self, other: "Moments") -> "Moments":
        """Pool with other rows (Chan, Golub and LeVeque, "Algorithms for Computing the Sample Variance")."""
        mass = self.mass + other.mass
        total = np.where(mass > 0, mass, 1)
        mine, theirs = self.mass / total, other.mass / total
        heavier = mine >= theirs
        with np.errstate(invalid="ignore", over="ignore"):
            gap = (other.shift - self.shift) + (other.offset - self.offset)
            return Moments(
                mass,
                np.where(heavier, self.shift, other.shift),
                np.where(heavier, self.offset + theirs * gap, other.offset - mine * gap),
                mine * self.variance + theirs * other.variance + mine * theirs * gap * gap,
            )

    def mean_and_variance(self) -> tuple[Floats, Floats]:
        with np.errstate(invalid="ignore", over="ignore"):
            return self.shift + self.offset, self.variance


def side_by_side(parts: list[Moments]) -> Moments:
    """The moments of the same rows, over the columns of every part."""
    if len(parts) == 1:
        return parts[0]
    return Moments(parts[0].mass, *(np.hstack([part[field] for part in parts]) for field in (1, 2, 3)))


def cuts(start: int, stop: int, most: int) -> list[slice]:
    """Nearly equal slices of at most `most` items; one empty slice if there are none."""
    count = max(-((start - stop) // max(most, 1)), 1)
    edges = [start + (stop - start) * i // count for i in range(count + 1)]
    return [slice(edges[i], edges[i + 1]) for i in range(count)]


def checked_index(index: Ints, n_columns: int) -> Ints:
    index = np.asarray(index, dtype=np.intp)
    if len(index) and not 0 <= index.min() <= index.max() < n_columns:
        raise IndexError(f"a column is outside a matrix of {n_columns} columns")
    return index


def check_length(vectors: Floats, length: int) -> None:
    if vectors.shape[-1] != length:
        raise ValueError(f"expected vectors of length {length}, not {vectors.shape[-1]}")
