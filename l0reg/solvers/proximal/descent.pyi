from l0reg.solvers.proximal.iterate import Iterate
from l0reg.solvers.proximal.penalties import Penalty
from l0reg.solvers.state.workspace import Workspace

class Descent(Iterate):
    def __init__(self, workspace: Workspace, ridge: float, tolerance: float, newton: bool) -> None: ...
    def solve(self, penalty: Penalty, max_iter: int, grow: bool = True) -> None: ...
