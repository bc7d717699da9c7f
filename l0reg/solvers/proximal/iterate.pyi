from l0reg.solvers.proximal.penalties import Penalty
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.operator import WorkingSet
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats

class Iterate:
    values: Floats
    n_iter: int
    converged: bool
    saturated: bool
    def __init__(
        self, workspace: Workspace, ridge: float, tolerance: float, working: WorkingSet | None = None
    ) -> None: ...
    def violations(self, penalty: Penalty) -> Floats: ...
    def load(self, coef: Floats) -> None: ...
    def fit(self, penalty: Penalty) -> Fit: ...
    def derivatives(self) -> tuple[Floats, float]: ...

def gradient_tolerance(workspace: Workspace, relative: float) -> float: ...
