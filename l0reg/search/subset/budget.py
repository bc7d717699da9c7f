"""How long restarts go on. Work is counted in multiplications, so a fit does not depend on the clock."""

import math
from dataclasses import dataclass

from l0reg.solvers.state.workspace import Workspace

# The usual work: so much for each entry of the design, and so much besides.
_PER_ENTRY, _BESIDES = 150, 4e6
# Beyond this size restarts see ever fewer of the subsets, and what they find matters ever less.
_SMALL_SIZE = 6
# Where every move is a refit, the same work buys far fewer restarts, so less is offered.
_SHARE_WITH_REFITS = 1 / 3
# Restarts of a small subset are cheap, so more must agree: enough to have redrawn so many terms.
_AGREEMENTS, _TERMS_REDRAWN = 3, 12
# A thorough search of effort 1.
_THOROUGH_PER_ENTRY, _THOROUGH_BESIDES, _THOROUGH_AGREEMENTS = 1000, 4e9, 1000


@dataclass(frozen=True)
class Budget:
    work: float
    #: They end sooner once the restarts that come back to the best subset outnumber the others by so many.
    agreements: int
    #: Some restarts begin by trying every pair of terms.
    pairs: bool = False

    @classmethod
    def usual(cls, workspace: Workspace, size: int) -> "Budget":
        work = _PER_ENTRY * math.prod(workspace.problem.design.shape) + _BESIDES
        share = min(_SMALL_SIZE / size, 1) ** 2 * (1 if workspace.loss.quadratic else _SHARE_WITH_REFITS)
        return cls(share * work, max(_AGREEMENTS, _TERMS_REDRAWN // size))

    @classmethod
    def thorough(cls, workspace: Workspace, effort: float) -> "Budget":
        work = _THOROUGH_PER_ENTRY * math.prod(workspace.problem.design.shape) + _THOROUGH_BESIDES
        return cls(effort * work, min(math.ceil(effort * _THOROUGH_AGREEMENTS) + _AGREEMENTS, 2**30), True)
