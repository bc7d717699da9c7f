from l0reg.solvers.state.active import Active
from l0reg.utils.arrays import Floats

class Moves: ...

def outside_merits(
    model: Active, products: list[Floats], squares: Floats, bounds: Floats | None = None
) -> Floats: ...
