from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from l0reg.utils.arrays import Floats, Ints

class Twins:
    any_scale: bool
    def __init__(self, share: Floats, any_scale: bool) -> None: ...
    def first_of_their_kind(
        self, terms: Ints, widths: Ints, block: Floats, held: Callable[[int], Floats | None]
    ) -> NDArray[np.uint8]: ...
