from l0reg.arrays import Ints
from l0reg.solvers.exact_bounds import Bounds
from l0reg.solvers.workspace import Workspace

class NewtonBounds(Bounds):
    def __init__(self, workspace: Workspace, ridge: float, order: Ints, reach: float) -> None: ...
