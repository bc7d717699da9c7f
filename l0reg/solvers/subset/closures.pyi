from l0reg.solvers.state.active import Active
from l0reg.utils.arrays import Floats, Ints

class Closures:
    def __init__(
        self, starts: Ints, parent_starts: Ints, parents: Ints, floor: Floats, signs: Floats, optimism: float
    ) -> None: ...
    def moves(
        self, model: Active, places: Ints, swept: Floats, right: Floats, forward_only: bool
    ) -> tuple[Floats, Ints]: ...

def small_grams(columns: Floats, sets: Ints, out: Floats) -> None: ...
