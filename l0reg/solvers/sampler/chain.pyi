from collections.abc import Iterable
from typing import Any

import numpy as np

from l0reg.solvers.state.active import Active
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints

class Chain:
    proposed: float
    rejected: float
    def __init__(
        self,
        squares: Workspace,
        exact: Workspace | None,
        prior: Any,
        prior_weights: Floats | None,
        weights: tuple[float, float],
        flat: Ints,
        seed: int,
    ) -> None: ...
    def move_to(self, terms: Iterable[int], rung: int) -> None: ...
    def fitted(self) -> Active: ...
    def run(
        self, sweeps: int, resizes: int, stride: int, local_steps: float, wait: int, narrow: int
    ) -> tuple[list[tuple[int, ...]], Ints, Floats, Floats, Floats]: ...
    def scatter(self, rng: np.random.Generator, count: int) -> tuple[Ints, Floats, Floats, Floats]: ...
