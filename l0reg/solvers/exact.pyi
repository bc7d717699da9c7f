from l0reg.arrays import Floats
from l0reg.solvers.exact_bounds import Bounds
from l0reg.solvers.fit import Fit
from l0reg.solvers.workspace import Workspace

class Tree:
    found: dict[int, Fit]
    doubtful: set[int]
    def __init__(self, workspace: Workspace, bounds: Bounds, to_beat: Floats) -> None: ...
    def search(self, work: float, seconds: float) -> bool: ...
