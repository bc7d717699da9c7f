from l0reg.solvers.state.active import Active
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace

class Tabu:
    def __init__(self, workspace: Workspace, model: Active, seed: int = 0) -> None: ...
    def run(self, steps: float, work: float) -> Fit: ...
