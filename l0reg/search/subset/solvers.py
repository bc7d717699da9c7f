"""The table of the solvers under a size limit. A new one is a `SubsetSearch`, an option class and a row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from l0reg.options.subset import SDARL, Auto, Exact, SlowKill, SubsetSolver, Thorough
from l0reg.search.subset.auto import AutoSearch
from l0reg.search.subset.base import Goal, SubsetSearch
from l0reg.search.subset.sdarl import SdarlSearch
from l0reg.search.subset.slow_kill import SlowKillSearch
from l0reg.solvers.state.workspace import Workspace


@dataclass(frozen=True)
class Solver:
    #: Makes the search of one workspace, given the ridges, the options and the goal.
    search: Callable[[Workspace, Sequence[float], Any, Goal], SubsetSearch]
    #: The name in the summary, given the options and the number of sizes.
    name: Callable[[Any, int], str]
    #: It keeps to bounds and to a hierarchy.
    honours_constraints: bool = False
    #: The effort of a long second stage, given the options. It starts from all that `Auto` finds and proves.
    effort: Callable[[Any], float] | None = None


def _default_search(workspace: Workspace, ridges: Sequence[float], _: object, goal: Goal) -> SubsetSearch:
    return AutoSearch(workspace, ridges, goal)


SOLVERS: dict[type[SubsetSolver], Solver] = {
    Auto: Solver(_default_search, lambda *_: "auto", True),
    Exact: Solver(_default_search, lambda *_: "exact", True),
    Thorough: Solver(_default_search, lambda *_: "thorough", True, lambda options: options.effort),
    SDARL: Solver(SdarlSearch, SdarlSearch.name),
    SlowKill: Solver(SlowKillSearch, SlowKillSearch.name),
}


def solver_for(options: object) -> Solver:
    return next(solver for kind, solver in SOLVERS.items() if isinstance(options, kind))
