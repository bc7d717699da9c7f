import numpy as np
from numpy.typing import NDArray

from l0reg.utils.arrays import Floats, Ints

def largest(scores: Floats, allowed: NDArray[np.uint8], count: int, above: float) -> Ints: ...
def trimmed_ranges(sample: Floats, trimmed: int) -> Floats: ...
