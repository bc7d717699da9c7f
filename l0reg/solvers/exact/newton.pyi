from l0reg.solvers.exact.bounds import Bounds
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Ints

class NewtonBounds(Bounds):
    def __init__(self, workspace: Workspace, ridge: float, order: Ints, reach: float) -> None: ...
