from l0reg.arrays import Ints
from l0reg.solvers.workspace import Workspace

def step_work(n: float, columns: float, m: float) -> float: ...

class Bounds:
    work: float
    out_of_memory: bool
    def __init__(self, workspace: Workspace, ridge: float, order: Ints) -> None: ...
