from l0reg.arrays import Floats, Ints
from l0reg.families.loss import Loss
from l0reg.solvers.operator import Operator

class SlowKillSteps:
    rho: float
    def __init__(
        self,
        loss: Loss,
        size: int,
        rho: float,
        shrinkage: float,
        sparsity: float,
        crowded: bool,
        hasty: bool = False,
    ) -> None: ...
    def run(self, columns: Operator, coef: Floats, counts: Ints) -> None: ...
