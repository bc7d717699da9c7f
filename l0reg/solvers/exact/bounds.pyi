from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Ints

def step_work(n: float, columns: float, m: float) -> float: ...

class Bounds:
    work: float
    out_of_memory: bool
    def __init__(self, workspace: Workspace, ridge: float, order: Ints) -> None: ...
