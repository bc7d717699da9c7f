"""Column moments of some rows, in a form that pools without losing accuracy."""

from typing import NamedTuple

import numpy as np

from l0reg.utils.arrays import Floats


class Moments(NamedTuple):
    """The mean is ``shift + offset``, kept apart so that a large mean cannot blur a small spread."""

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
