from l0reg.options.priced import AG
from l0reg.penalties.price import Price
from l0reg.solvers.iterate import Iterate
from l0reg.solvers.operator import WorkingSet
from l0reg.solvers.workspace import Workspace

class Accelerated(Iterate):
    def __init__(
        self, workspace: Workspace, working: WorkingSet, ridge: float, lipschitz: float, options: AG
    ) -> None: ...
    def solve(self, price: Price, max_iter: int) -> None: ...
