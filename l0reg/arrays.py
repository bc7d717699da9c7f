"""Names for the array types in annotations."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]


def ranges(starts: Ints, widths: Ints) -> Ints:
    """The concatenation of ``range(start, start + width)`` over the pairs."""
    ends = np.cumsum(widths)
    return np.repeat(starts - ends + widths, widths) + np.arange(ends[-1] if len(ends) else 0)
