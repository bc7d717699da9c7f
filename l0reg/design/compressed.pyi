from typing import Any

import numpy as np
from numpy.typing import NDArray

from l0reg.utils.arrays import Floats, Ints

GROUP: int

def is_canonical(starts: Ints, indices: NDArray[Any], length: int) -> bool: ...
def multiply(
    starts: Ints,
    indices: NDArray[Any],
    values: Floats,
    scatter: bool,
    vectors: Floats,
    out: Floats,
    every_line: bool,
) -> None: ...
def find(indices: NDArray[Any], wanted: NDArray[np.uint8]) -> Ints: ...
def bin_sums(
    bins: NDArray[np.uint8],
    n_bins: int,
    vectors: Floats,
    values: list[Floats] | None = None,
    centres: Floats | None = None,
    scales: Floats | None = None,
) -> Floats: ...
