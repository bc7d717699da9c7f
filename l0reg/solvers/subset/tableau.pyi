from collections.abc import Iterator

from l0reg.solvers.state.active import Active

def each_left_out(model: Active, lesser: Active) -> Iterator[Active]: ...
