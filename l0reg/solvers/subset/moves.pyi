from l0reg.solvers.state.active import Active
from l0reg.utils.arrays import Floats

def priced_moves(model: Active, prices: Floats, count: int) -> list[tuple[float, int, int]]: ...
def outside_gains(
    model: Active, products: list[Floats], squares: Floats, bounds: Floats | None = None
) -> Floats: ...
