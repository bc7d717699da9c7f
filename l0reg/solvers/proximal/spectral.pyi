from l0reg.families.loss import Loss
from l0reg.solvers.state.operator import Operator
from l0reg.solvers.state.rule import Rule
from l0reg.utils.arrays import Floats

class Spectral:
    loss_value: float
    objective: float
    first_step: float
    n_iter: int
    converged: bool
    def __init__(self, columns: Operator, loss: Loss, rule: Rule, ridge: float, variant: str) -> None: ...
    def run(self, coef: Floats, max_iter: int, tolerance: float, patience: int = ...) -> None: ...
