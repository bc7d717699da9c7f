import numpy as np
from numpy.typing import NDArray

from l0reg.utils.arrays import Floats

def bin_sums(
    bins: NDArray[np.uint8],
    n_bins: int,
    vectors: Floats,
    values: list[Floats] | None = None,
    centres: Floats | None = None,
    scales: Floats | None = None,
) -> Floats: ...
