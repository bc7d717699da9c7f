from l0reg.arrays import Floats
from l0reg.solvers.operator import WorkingSet

def inclusion_probabilities(
    columns: WorkingSet, target: Floats, size: int, n: float, sweeps: int
) -> Floats: ...
