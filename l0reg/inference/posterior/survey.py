"""Among more terms than a pool can hold: which to take, and what leaving out the rest does."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # which loads scipy.special on first use

from l0reg.inference.posterior.pool import Pool, likelihood_weight
from l0reg.inference.posterior.prior import Prior
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints

# The chains read a Gram matrix, which for this many columns takes 32 MB.
_USUAL_COLUMNS = 2000
_BRIEF_COLUMNS, _FEWEST_COLUMNS = 800, 300
# To hold all the rivals of a likely term a pool may grow to so many columns, and so many entries.
_MOST_COLUMNS = 4000
_MOST_ENTRIES = 2**25
_FEW_TERMS = 50  # all have room, however wide
#: The share of a term's probability that its rivals outside the pool may deserve, unremarked.
NEGLECTED = 0.05
#: To weigh a term of more columns costs more than a sweep of narrow ones.
WIDE = 48
# A wide term that is less likely than this is not worth its cost.
_HOPELESS = 1e-4
# The most gradients that one pass compares with every term, and the most products that it may hold.
_MOST_STATES = 48
_MOST_PRODUCTS = 2**23

#: Terms, and a rung of the prior's ridges.
State = tuple[Ints, int]


def capacity(workspace: Workspace, brief: bool) -> int:
    """How many columns a pool should have."""
    return min(max(workspace.budget, _FEWEST_COLUMNS), _BRIEF_COLUMNS if brief else _USUAL_COLUMNS)


def holds_all(workspace: Workspace, room: int) -> bool:
    widths = workspace.widths[workspace.usable]
    return bool(widths.sum() <= 1.25 * room and widths.max() <= WIDE)


@dataclass(frozen=True)
class Survey:
    """Rough probabilities for every term, from one pass over the design."""

    held: Ints  # the terms of the models that it looked from
    additions: Floats  # each term's chance of being added to those models
    rivals: Floats  # for each of their likeliest terms, each term's chance of standing in its place
    priority: Floats
    certain: Ints  # the terms that every one of the models has, and could not do without

    @classmethod
    def of(cls, pool: Pool, prior: Prior, states: Sequence[State]) -> "Survey":
        workspace = pool.workspace
        most = int(np.clip(_MOST_PRODUCTS // (len(workspace.usable) * workspace.loss.m), 12, _MOST_STATES))
        full = states[: most // 3]
        counts = np.bincount(np.concatenate([terms for terms, _ in states]), minlength=1)
        lesser, dropped = (
            [],
            np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), most - len(full) - 1)],
        )
        for term in dropped:
            terms, rung = next(state for state in states if term in state[0])
            lesser.append((pool.unlike(term, terms), rung))
        visited = [*full, *lesser, (np.arange(0), states[0][1])]
        ridges = prior.ridges[[rung for _, rung in visited]]
        models = (pool.fitted(terms, ridge) for (terms, _), ridge in zip(visited, ridges, strict=True))
        odds = log_bayes_factors(workspace, prior, models, ridges)
        for row, (terms, _) in zip(odds, visited, strict=True):
            row[terms] = -np.inf
        totals = scipy.special.logsumexp(odds, axis=1, keepdims=True)
        shares = np.exp(odds - np.maximum(totals, -1e300))
        prior_odds = np.diff(prior.log_subset)[[len(terms) for terms, _ in visited], None]
        additions = scipy.special.expit(odds[: len(full)] + prior_odds[: len(full)]).mean(axis=0)
        # A place that many terms could fill, each by chance, has odds of the order of the model's size.
        certainty = scipy.special.expit(totals + prior_odds - np.log(10 * (1 + len(states[0][0]))))
        rivals = (shares * certainty)[len(full) : -1]
        certain = (counts[dropped] == len(states)) & (
            rivals[np.arange(len(dropped)), dropped] > 1 - _HOPELESS
        )
        return cls(np.flatnonzero(counts), additions, rivals, shares.sum(axis=0), dropped[certain])

    def neglected(self, terms: Ints) -> float:
        """The largest share of one term's probability that belongs outside `terms`."""
        return float(np.max(self.rivals.sum(axis=1) - self.rivals[:, terms].sum(axis=1), initial=0))

    def likeliest(self, workspace: Workspace, room: int, grow: bool) -> Ints:
        """The terms for a pool of `room` columns, which may `grow` to hold the rivals."""
        hopeless = (workspace.widths > WIDE) & (self.additions + self.rivals.sum(axis=0) < _HOPELESS)
        priority = np.where(workspace.usable, np.where(hopeless, -1, self.priority), -2)
        priority[self.held] = np.inf
        order = np.argsort(-priority, kind="stable")[: max(np.count_nonzero(priority >= 0), 1)]
        if len(order) < _FEW_TERMS:
            return np.sort(order)
        # A term counts for at most a tenth of the room, so that one wide factor does not crowd out the rest.
        used = np.cumsum(np.minimum(workspace.widths[order], room // 10))
        most = max(min(_MOST_COLUMNS, _MOST_ENTRIES // len(workspace.share)), room)
        # The long tail of gene data can come to this much, and more room would gain little of it.
        tolerated = 2 * NEGLECTED
        while True:
            terms = np.sort(order[: max(np.searchsorted(used, room, side="right"), len(self.held))])
            if not grow or room == most or len(terms) == len(order) or self.neglected(terms) < tolerated:
                return terms
            room, tolerated = min(room * 3 // 2, most), NEGLECTED / 5


def log_bayes_factors(
    workspace: Workspace,
    prior: Prior,
    models: Iterable[Active],
    ridges: Floats,
    unexplained: Floats | float = 1.0,
) -> Floats:
    """Roughly, for adding each term to each model under a ridge, given how much of it the model leaves.

    They include the terms' prior weights.
    """
    states = [(*model.derivatives(), model.objective) for model in models]
    falls = np.maximum(workspace.term_scores([state[0] for state in states]), 0)
    square = unexplained * (1.0 if workspace.scaling.mean_square is None else workspace.scaling.mean_square)
    weight, widths = likelihood_weight(workspace), workspace.widths
    for row, (_, curvature, objective), ridge in zip(falls, states, ridges, strict=True):
        spare = curvature.sum() * square + ridge * widths
        row *= widths / (2 * spare)
        if workspace.log_scale:
            row[:] = -np.log1p(-np.minimum(row / objective, 1 - 1e-12))
        row *= weight
        row -= widths * workspace.loss.m / 2 * np.log(spare / (ridge * widths))
    falls[:, ~workspace.usable] = -np.inf
    return falls if prior.weights is None else falls + np.log(prior.weights)
