"""Which terms one half of the rows hands to the other for testing.

A missed term breaks the guarantee of sample splitting, while a needless one costs only power.
"""

from collections.abc import Iterator

import numpy as np

from l0reg.arrays import Ints
from l0reg.engine import select
from l0reg.options.settings import Settings
from l0reg.problem import Problem
from l0reg.solvers.active import Active
from l0reg.tuning.ridges import automatic_ridges
from l0reg.tuning.tuner import Tuner

# Spare terms are added while the second half keeps this many rows, or events, for each column.
_ROWS_PER_COLUMN, _EVENTS_PER_COLUMN = 5, 5
# A rival scores at least this share of the term that it could replace.
_RIVALRY, _MOST_RIVALS = 0.6, 4
_ROOM_WITH_RIVALS = 2.5


def screen(first: Problem, second: Problem, settings: Settings) -> tuple[Ints, Ints]:
    """The terms to test, and others that stand beside them untested.

    A best subset takes one of several correlated terms, and not always the real one. Without the real
    one beside it, the stand-in would be significant. So a term is tested only with all its rivals.
    """
    terms = first.terms
    if not len(terms):
        return np.arange(0), np.arange(0)
    room = _affordable_columns(second) - len(terms.kept)
    testable = int(np.count_nonzero(second.weights)) - len(terms.kept) - 2
    present = _generous_subset(first, settings, room, testable)
    used = len(terms.columns_of(present))
    most = max(min(max(_ROOM_WITH_RIVALS * room, used + _MOST_RIVALS), 0.75 * testable), used)
    tested = []
    for term, rivals in _rivals(first, present, settings):
        wider = np.union1d(present, rivals)
        if len(terms.columns_of(wider)) <= most:
            present = wider
            tested.append(term)
    return np.array(sorted(tested), np.intp), np.setdiff1d(present, tested)


def _generous_subset(half: Problem, settings: Settings, room: float, testable: int) -> Ints:
    """What the criterion selects, with the largest model of the path that fits in `room` columns."""
    selection = select(half, settings)
    chosen = selection.models[selection.chosen].terms
    for row in np.argsort(-selection.sizes, kind="stable").tolist():
        if selection.sizes[row] <= max(room, 1):
            wider = np.union1d(chosen, selection.models[row].terms)
            # One term is worth testing even on few rows.
            if len(half.terms.columns_of(wider)) <= (room if len(wider) > 1 else testable):
                return wider
    return chosen


def _rivals(half: Problem, terms: Ints, settings: Settings) -> Iterator[tuple[int, Ints]]:
    """Each of `terms`, the strongest first, with the outsiders that would fill most of its gap."""
    if not len(terms):
        return
    workspace = Tuner(half, settings).full
    workspace.admit(terms)
    terms, (ridge,) = terms[workspace.admitted[terms]], automatic_ridges(workspace, False)
    objectives, gradients = [], []
    for j in range(len(terms)):
        fit = Active(workspace, ridge).with_terms(np.delete(terms, j)).fitted()
        objectives.append(fit.objective)
        gradients.append(fit.derivatives()[0])
    scores = workspace.term_scores(gradients)
    for j in np.argsort(objectives, kind="stable")[::-1].tolist():
        own = scores[j, terms[j]]
        scores[j, terms] = -1
        yield int(terms[j]), workspace.largest(scores[j], _MOST_RIVALS, _RIVALRY * own)


def _affordable_columns(half: Problem) -> float:
    family, y, weights = half.family, half.y, half.weights
    most = min(np.count_nonzero(weights) / 2, weights.sum() / _ROWS_PER_COLUMN)
    if family.separable:
        trials = weights * (y[:, 1] if y.ndim > 1 else 1)
        counts = np.atleast_1d(trials @ family.observed(y))
        events = trials.sum() - max(counts.max(), trials.sum() - counts.sum())
        return min(most, events / family.n_predictors / _EVENTS_PER_COLUMN)
    return min(most, family.sample_size(y, weights) / _EVENTS_PER_COLUMN)
