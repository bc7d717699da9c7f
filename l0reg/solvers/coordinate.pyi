from l0reg.solvers.iterate import Iterate
from l0reg.solvers.workspace import Workspace

class Coordinate(Iterate):
    def __init__(self, workspace: Workspace, ridge: float) -> None: ...
