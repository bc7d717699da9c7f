"""The weighted products of some columns of a working set with each other."""

import numpy as np

from l0reg.utils.arrays import Floats, Ints

# The most values that are copied at once.
_BLOCK_ENTRIES = 2**21


def weighted_gram(columns: Floats, chosen: Ints, weights: Floats) -> Floats:
    """``(columns[chosen] * weights) @ columns[chosen].T``, without a copy of all those columns."""
    gram, step = np.zeros((len(chosen), len(chosen))), max(_BLOCK_ENTRIES // max(len(chosen), 1), 1)
    for first in range(0, len(weights), step):
        block = columns[chosen, first : first + step]
        block *= np.sqrt(weights[first : first + step])
        gram += block @ block.T
    return gram
