from l0reg.solvers.state.operator import WorkingSet
from l0reg.utils.arrays import Floats, Ints

class SharedSet(WorkingSet):
    def __init__(self, share: Floats, columns: Floats, starts: Ints, gram: Floats | None = None) -> None: ...
