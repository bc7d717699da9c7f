"""The directions in which a loss never rises. Along one in which it falls, no fit exists."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from l0reg.utils.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Recession:
    """The loss never rises along d if ``margins @ d >= 0``, with equality in the `tight` rows.

    It falls if some margin is also positive. d holds eta (m x n, flat), and then the family's `profile`.
    """

    margins: Any  # a sparse matrix
    tight: Bools

    @classmethod
    def of_rows(cls, signs: Floats, weights: Floats) -> "Recession":
        """For rows whose loss falls for ever as eta rises (1) or falls (-1), or has a minimum (0)."""
        rows = np.flatnonzero(weights)
        tight = signs[rows] == 0
        entries = np.where(tight, 1.0, signs[rows]), (np.arange(len(rows)), rows)
        return cls(sparse.csr_array(entries, shape=(len(rows), len(weights))), tight)

    @classmethod
    def of_pairs(cls, higher: Ints, lower: Ints, tight: Bools, length: int) -> "Recession":
        """``d[higher] >= d[lower]``."""
        places = np.tile(np.arange(len(higher)), 2), np.append(higher, lower)
        entries = np.repeat([1.0, -1.0], len(higher)), places
        return cls(sparse.csr_array(entries, shape=(len(higher), length)), tight)
