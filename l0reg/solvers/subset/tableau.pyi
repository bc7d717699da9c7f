from collections.abc import Iterator

from l0reg.solvers.state.active import Active

def each_left_out(model: Active, reduced: Active) -> Iterator[Active]: ...
