from l0reg.solvers.state.active import Active
from l0reg.utils.arrays import Ints

def flat_places(null: Active, least: float) -> Ints: ...
