from l0reg.arrays import Floats
from l0reg.penalties.price import Price
from l0reg.solvers.fit import Fit
from l0reg.solvers.operator import WorkingSet
from l0reg.solvers.workspace import Workspace

class Iterate:
    values: Floats
    n_iter: int
    converged: bool
    saturated: bool
    def __init__(
        self, workspace: Workspace, ridge: float, tolerance: float, working: WorkingSet | None = None
    ) -> None: ...
    def gradient_norms(self) -> Floats: ...
    def load(self, coef: Floats) -> None: ...
    def fit(self, price: Price) -> Fit: ...
    def derivatives(self) -> tuple[Floats, float]: ...

def gradient_tolerance(workspace: Workspace, relative: float) -> float: ...
