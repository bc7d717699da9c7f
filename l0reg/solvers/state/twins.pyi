from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from l0reg.utils.arrays import Floats, Ints

class Twins:
    def __init__(self, share: Floats, standardised: bool) -> None: ...
    def first_of_their_kind(
        self, terms: Ints, widths: Ints, block: Floats, held: Callable[[int], Floats | None]
    ) -> NDArray[np.uint8]: ...
