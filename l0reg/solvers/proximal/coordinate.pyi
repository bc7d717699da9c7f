from l0reg.solvers.proximal.iterate import Iterate
from l0reg.solvers.state.workspace import Workspace

class Coordinate(Iterate):
    def __init__(self, workspace: Workspace, ridge: float) -> None: ...
