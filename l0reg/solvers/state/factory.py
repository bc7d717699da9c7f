"""The one place where a problem becomes a workspace."""

from collections.abc import Sequence

from l0reg.core.problem import Problem
from l0reg.design.factor import Factor
from l0reg.solvers.state.compression import compress, worth_compressing
from l0reg.solvers.state.factors import FactorWorkspace
from l0reg.solvers.state.scaling import Bulk
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats


def workspace_for(
    problem: Problem,
    moments: tuple[Floats, Floats] | None = None,
    standardize: bool = True,
    bulk: Bulk | None = None,
    factors: Sequence[Factor] = (),
    compressed: bool | None = None,
) -> Workspace:
    """The columns' `moments` save a pass. `factors` are held as level codes.

    Unless `compressed` says otherwise, least squares on many rows is restated on few where that pays.
    """
    mean, variance = moments or problem.moments()
    if factors:
        return FactorWorkspace(problem, factors, mean, variance, standardize, bulk)
    if worth_compressing(problem) if compressed is None else compressed:
        problem = compress(problem, mean, variance)
    return Workspace(problem, mean, variance, standardize, bulk)
