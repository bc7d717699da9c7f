from collections.abc import Iterable
from typing import Any

import numpy as np

from l0reg.solvers.state.active import Active
from l0reg.solvers.state.operator import WorkingSet
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints

class SharedSet(WorkingSet):
    def __init__(self, share: Floats, columns: Floats, starts: Ints, gram: Floats | None = None) -> None: ...

class Chain:
    proposed: float
    rejected: float
    def __init__(
        self,
        surrogate: Workspace,
        surrogate_weight: float,
        exact: Workspace | None,
        exact_weight: float,
        prior: Any,
        prior_weights: Floats | None,
        flat: Ints,
        seed: int,
    ) -> None: ...
    def move_to(self, terms: Iterable[int], ridge_index: int) -> None: ...
    def fitted(self) -> Active: ...
    def run(
        self, n_sweeps: int, size_steps: int, subchain: int, exact_steps: float, wide_period: int, narrow: int
    ) -> tuple[list[tuple[int, ...]], Ints, Floats, Floats, Floats]: ...
    def draw_coefficients(self, rng: np.random.Generator, count: int) -> tuple[Ints, Floats, Floats]: ...

def flat_directions(null: Active, tolerance: float) -> Ints: ...
