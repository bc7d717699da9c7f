from l0reg.options.penalised import AG
from l0reg.solvers.proximal.iterate import Iterate
from l0reg.solvers.proximal.penalties import Penalty
from l0reg.solvers.state.operator import WorkingSet
from l0reg.solvers.state.workspace import Workspace

class Accelerated(Iterate):
    def __init__(
        self, workspace: Workspace, working: WorkingSet, ridge: float, lipschitz: float, options: AG
    ) -> None: ...
    def solve(self, penalty: Penalty, max_iter: int) -> None: ...
