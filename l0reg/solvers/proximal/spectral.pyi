from l0reg.families.loss import Loss
from l0reg.solvers.proximal.penalties import Penalty
from l0reg.solvers.state.operator import WorkingSet
from l0reg.utils.arrays import Floats

class Spectral:
    loss_value: float
    objective: float
    first_step: float
    n_iter: int
    converged: bool
    def __init__(
        self, columns: WorkingSet, loss: Loss, penalty: Penalty, ridge: float, variant: str
    ) -> None: ...
    def run(self, coef: Floats, max_iter: int, tolerance: float, patience: int = ...) -> None: ...
