from l0reg.penalties.price import Price
from l0reg.solvers.iterate import Iterate
from l0reg.solvers.workspace import Workspace

class Descent(Iterate):
    def __init__(self, workspace: Workspace, ridge: float, tolerance: float, newton: bool) -> None: ...
    def solve(self, price: Price, max_iter: int, grow: bool = True) -> None: ...
