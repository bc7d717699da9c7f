import numpy as np
from numpy.typing import NDArray

from l0reg.utils.arrays import Floats

def inclusion_probabilities(
    columns: NDArray[np.float32], target: NDArray[np.float32], size: int, n: float, sweeps: int
) -> Floats: ...
