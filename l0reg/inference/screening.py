"""Which terms one half of the rows hands to the other for testing.

A missed term breaks the guarantee of sample splitting, while a needless one costs only power.
"""

from collections.abc import Iterator

import numpy as np

from l0reg.core.problem import Problem
from l0reg.kernels.ranking import largest
from l0reg.options.settings import Settings
from l0reg.search.select import select
from l0reg.search.tuning.folds import n_units
from l0reg.search.tuning.ridges import automatic_ridges
from l0reg.search.tuning.tuner import Tuner
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.factors import FactorModel, FactorWorkspace
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Ints

# Spare terms are added while the second half keeps this many rows, or events, for each column.
_ROWS_PER_COLUMN, _EVENTS_PER_COLUMN = 5, 5
# A sandwich is estimated from the clusters, and needs this many for each column.
_CLUSTERS_PER_COLUMN = 3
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
    testable = _rows(second) - len(terms.kept) - 2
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
    (ridge,), present = automatic_ridges(workspace, False), workspace.admitted.copy()
    wide = list(workspace.factors) if isinstance(workspace, FactorWorkspace) else []
    present[wide] = True
    terms = terms[present[terms]]
    objectives, gradients = [], []
    for fit in _each_left_out(workspace, ridge, terms):
        objectives.append(fit.objective)
        gradients.append(fit.derivatives()[0])
    scores = workspace.term_scores(gradients)
    for j in np.argsort(objectives, kind="stable")[::-1].tolist():
        if isinstance(workspace, FactorWorkspace):
            scores[j, wide] = [workspace.factor_score(term, gradients[j]) for term in wide]
        bar = max(_RIVALRY * scores[j, terms[j]], 0)
        scores[j, terms] = -1
        yield int(terms[j]), largest(scores[j], np.ones(len(present), np.uint8), _MOST_RIVALS, bar)


def _each_left_out(workspace: Workspace, ridge: float, terms: Ints) -> Iterator[Active | FactorModel]:
    subsets = (np.delete(terms, j) for j in range(len(terms)))
    if isinstance(workspace, FactorWorkspace) and (workspace.kept or len(workspace.split(terms)[1])):
        whole = FactorModel(workspace, ridge, terms).fitted().snapshot()
        return (FactorModel(workspace, ridge, subset, whole).fitted() for subset in subsets)
    return (Active(workspace, ridge).with_terms(subset).fitted() for subset in subsets)


def _rows(half: Problem) -> int:
    """With a whole-number weight as so many rows."""
    counts = half.family.counts(half.y, half.weights)
    return int(np.count_nonzero(half.weights) if counts is None else counts.sum())


def _affordable_columns(half: Problem) -> float:
    family, y, weights = half.family, half.y, half.weights
    most = min(_rows(half) / 2, family.n_observations(weights) / _ROWS_PER_COLUMN)
    if half.clusters is not None:
        most = min(most, n_units(half) / _CLUSTERS_PER_COLUMN)
    if family.separable:
        totals = family.class_totals(y, weights)
        return min(most, (totals.sum() - totals.max()) / family.n_predictors / _EVENTS_PER_COLUMN)
    return min(most, family.sample_size(y, weights) / _EVENTS_PER_COLUMN)
