from collections.abc import Iterable

import numpy as np

from l0reg.solvers.state.active import Active
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints

class Chain:
    model: Active
    rung: int
    def __init__(
        self,
        workspace: Workspace,
        log_size_prior: Floats,
        ridges: Floats,
        log_ridge_prior: Floats,
        weight: float,
        seed: int,
    ) -> None: ...
    def move_to(self, terms: Iterable[int], rung: int) -> None: ...
    def run(
        self, sweeps: int, resizes: int
    ) -> tuple[list[tuple[int, ...]], Ints, Floats, Floats, Floats]: ...
    def scatter(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats, Floats]: ...
