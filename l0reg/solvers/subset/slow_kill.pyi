from l0reg.families.loss import Loss
from l0reg.solvers.state.operator import Operator
from l0reg.utils.arrays import Floats, Ints

class SlowKillSteps:
    rho: float
    def __init__(
        self, loss: Loss, size: int, rho: float, shrinkage: float, sparsity: float, crowded: bool
    ) -> None: ...
    def run(self, columns: Operator, coef: Floats, counts: Ints) -> None: ...
