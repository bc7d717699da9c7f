"""Whether a subset that no exchange improves is likely to be the best one. If so, effort is spared."""

import math

import numpy as np

from l0reg.search.subset.sdarl import weakest
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.exchange import Exchange
from l0reg.utils.arrays import Floats

# A subset is clear if its weakest term is worth this many times the best one left out.
_CLEAR = 2.5
# Local minima are rare where size log(p) is below this share of the rows, so a smaller margin will do.
_AMPLE_ROWS = 0.4
_CLEAR_WITH_AMPLE_ROWS = 1.4


def is_clear(workspace: Workspace, search: Exchange) -> bool:
    """For the model of `search`, against the terms of the working set."""
    least, strongest = search.margins()
    information = workspace.total * (1 if workspace.loss.quadratic else 0.5)  # a class or count tells less
    ample = search.model.size * math.log(len(workspace.usable)) < _AMPLE_ROWS * information
    margin = _CLEAR_WITH_AMPLE_ROWS if ample else _CLEAR
    return least > margin * strongest or strongest <= workspace.negligible


def looks_clear(workspace: Workspace, fit: Fit, scores: Floats) -> bool:
    """A rough `is_clear` for least squares, from the gradient's `scores` alone."""
    return bool(weakest(workspace, fit) >= _CLEAR * np.delete(scores, fit.terms).max())
