"""The terms that the chains choose among. If there are too many, score statistics screen them."""

from collections.abc import Iterable, Sequence
from copy import copy
from itertools import combinations
from typing import Any

import numpy as np
import scipy  # which loads scipy.special on first use

from l0reg.design.dense import DenseDesign
from l0reg.design.factor import check_dense_block
from l0reg.families.rowwise import SquaredLoss
from l0reg.inference.posterior.prior import Prior
from l0reg.solvers.sampler.chain import Chain, SharedSet, flat_directions
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints, ranges

#: A term of more columns than this costs more to weigh than a whole sweep of narrow ones.
WIDE = 48
#: The share of a term's probability that its substitutes outside the pool may deserve, without a warning.
MAX_NEGLECTED = 0.05
# Less than this share of the mean curvature counts as none.
_FLAT = 1e-7
# Terms that are this correlated can split one effect between them.
_SPLITTING_CORRELATION = 0.95
# To hold all the substitutes of a likely term, a pool may grow to so many columns, and so many entries.
_MAX_COLUMNS, _MAX_ENTRIES = 4000, 2**25
# Fewer terms than this all have room, however wide they are.
_FEW_TERMS = 50
# A wide term that is less likely than this is not worth its cost.
_NEGLIGIBLE = 1e-4
# The most gradients that one pass compares with every term, and the most products that it may hold.
_MAX_GRADIENTS, _MAX_PRODUCTS = 48, 2**23

#: A chain's terms, and the index of its ridge among the prior's.
State = tuple[Ints, int]


class Pool:
    """The standardised columns of some ascending `terms`, copies and all. Chains know them by place."""

    def __init__(self, workspace: Workspace, terms: Ints) -> None:
        self.workspace, self.terms, free = workspace, terms, len(workspace.free)
        self.widths = workspace.widths[terms]
        check_dense_block(len(workspace.share), int(self.widths.max()))
        self.starts = free + np.append(0, np.cumsum(self.widths))
        self.columns = np.empty((self.starts[-1], len(workspace.share)))
        self.columns[:free] = workspace.free
        workspace.scaling.columns(terms, self.columns[free:])
        #: Wide terms are scaled down, so that one ridge expects as much of a factor as of a single column.
        self.factors = np.append(np.ones(free), np.repeat(self.widths**-0.5, self.widths))
        if self.widths.max() > 1:
            self.columns *= self.factors[:, None]
        #: Of the chains' least-squares problem, once there are chains.
        self.gram: Floats
        self._exact = self._view(self.columns, workspace.share)

    def _view(self, columns: Floats, share: Floats, gram: Floats | None = None) -> Workspace:
        """A workspace on these columns, for one thread."""
        view = copy(self.workspace)
        view.working, view.loss = SharedSet(share, columns, self.starts, gram), view.new_loss()
        view.charge_for_width(0)
        return view

    def fitted(self, terms: Ints, ridge: float) -> Active:
        return Active(self._exact, ridge).with_terms(np.searchsorted(self.terms, terms)).fitted()

    def columns_of(self, places: Ints) -> Ints:
        """The free columns, then those of the terms at `places`."""
        return np.append(np.arange(self.starts[0]), ranges(self.starts[places], self.widths[places]))

    def chains(self, prior: Prior, seeds: Sequence[int], expansion: list[Any] | None) -> list[Chain]:
        """Any loss but least squares needs a `mean_expansion`. Its surrogate is then that of IRLS."""
        workspace, problem, columns = self.workspace, self.workspace.problem, self.columns
        weights, flat, tolerance = workspace.share, np.arange(0), _FLAT * workspace.null_curvature
        weight = surrogate_weight = _likelihood_weight(workspace)
        if expansion is not None:
            eta, gradient, curvature, objective = expansion
            weights = np.maximum(curvature, tolerance * weights)
            target = eta - np.divide(gradient, weights, out=np.zeros_like(gradient), where=weights > 0)
            surrogate_weight /= objective if workspace.log_scale else 1  # the logarithm is expanded too
            if not problem.family.has_intercept:  # such a loss does not change if a constant is added to eta
                columns = columns - (columns @ weights / weights.sum())[:, None]
                problem.family.centre_columns(problem.y, weights, columns)
            flat = flat_directions(Active(self._exact, 0).load(workspace.null), tolerance)
        self.gram = np.empty(0)  # frees the last one
        self.gram = DenseDesign(columns.T).gram(np.arange(len(columns)), weights, np.zeros(len(columns)))

        chains, prior_weights = [], None if prior.weights is None else prior.weights[self.terms]
        for seed in seeds:
            surrogate, exact = self._view(columns, weights, self.gram), None
            if expansion is not None:
                surrogate.loss = SquaredLoss(target, weights, np.zeros_like(target))
                surrogate.log_scale, exact = False, self._view(self.columns, workspace.share)
            chains.append(Chain(surrogate, surrogate_weight, exact, weight, prior, prior_weights, flat, seed))
        return chains

    def correlations(self, places: Ints) -> Floats:
        """Of the terms at `places` with every term. For wide terms, the first canonical correlation."""
        if not len(places):
            return np.zeros((0, len(self.terms)))
        share, free = self.workspace.share, self.starts[0]
        rows, means = self.columns_of(places)[free:], self.columns @ share
        if self.workspace.loss.quadratic:
            block, squares = self.gram[rows], self.gram.diagonal()
        else:
            block = (self.columns[rows] * share) @ self.columns.T
            squares = np.einsum("ji,ji,i->j", self.columns, self.columns, share)
        if np.abs(means[free:]).max() > 1e-12:  # without an intercept, columns are not centred
            block -= np.outer(means[rows], means)
        deviations = np.sqrt(np.maximum(squares - means**2, 1e-9 * squares))
        block /= deviations
        block /= deviations[rows, None]
        block = block[:, free:]
        if self.widths.max() > 1:
            # That is the spectral norm of two terms' block. The Frobenius norm equals it unless both are
            # wide, and stands in for it beyond `places`.
            down, across = np.append(0, np.cumsum(self.widths[places])), self.starts - free
            norms = np.sqrt(np.add.reduceat(np.add.reduceat(block**2, down[:-1]), across[:-1], axis=1))
            for a, b in combinations(np.flatnonzero(self.widths[places] > 1), 2):
                part = block[down[a] : down[a + 1], across[places[b]] : across[places[b] + 1]]
                norms[a, places[b]] = norms[b, places[a]] = np.linalg.norm(part, 2)
            block = np.copysign(norms, block[np.ix_(down[:-1], across[:-1])])
        block[np.arange(len(places)), places] = 1
        return block.clip(-1, 1, out=block)

    def without(self, term: int, terms: Ints) -> Ints:
        """`terms` without `term`, or any that could share its effect. Only first columns are compared."""
        columns = self.columns[self.starts[np.searchsorted(self.terms, [term, *terms])]]
        gram = (columns * self.workspace.share) @ columns.T
        return terms[gram[0, 1:] ** 2 < _SPLITTING_CORRELATION**2 * gram[0, 0] * gram.diagonal()[1:]]

    def unexplained(self, terms: Ints) -> Floats:
        """1 - R^2 for each of the pool's terms, regressed on `terms` and the free columns."""
        columns, free = self.columns_of(np.searchsorted(self.terms, terms)), self.starts[0]
        rows = self.gram[columns]
        explained = (np.linalg.pinv(rows[:, columns], hermitian=True) @ rows * rows).sum(axis=0)
        left = 1 - explained / np.maximum(self.gram.diagonal(), 1e-300)
        return np.maximum(np.add.reduceat(left[free:], self.starts[:-1] - free) / self.widths, 1e-9)


def mean_expansion(models: Iterable[Active]) -> list[Any]:
    """The mean over `models` of eta, the loss's gradient and curvature in eta, and the objective."""
    totals: list[Any] = [0, 0, 0, 0]
    count = 0
    for model in models:
        parts = model.linear_predictor(), *model.derivatives(), model.objective
        totals, count = [total + part for total, part in zip(totals, parts, strict=True)], count + 1
    return [total / count for total in totals]


class ScoreScreen:
    """Rough probabilities for every term, in the pool or not, from one pass over the design.

    Each term is scored as an addition to some of the chains' `states`; to those states without one of their
    commonest terms, which shows what could substitute for that; and to the null model.
    """

    def __init__(self, pool: Pool, prior: Prior, states: Sequence[State]) -> None:
        workspace = pool.workspace
        most = int(np.clip(_MAX_PRODUCTS // (len(workspace.usable) * workspace.loss.m), 12, _MAX_GRADIENTS))
        counts = np.bincount(np.concatenate([terms for terms, _ in states]), minlength=1)
        self.in_states, scored = np.flatnonzero(counts), list(states[: most // 3])
        n_whole = len(scored)
        commonest = np.argsort(-counts, kind="stable")[: min(len(self.in_states), most - n_whole - 1)]
        for term in commonest:
            terms, ridge_index = next(state for state in states if term in state[0])
            scored.append((pool.without(term, terms), ridge_index))
        scored.append((np.arange(0), states[0][1]))

        models = (pool.fitted(terms, prior.ridges[i]) for terms, i in scored)
        log_factors = log_bayes_factors(workspace, prior, models, [prior.ridges[i] for _, i in scored])
        for row, (terms, _) in zip(log_factors, scored, strict=True):
            row[terms] = -np.inf
        log_totals = scipy.special.logsumexp(log_factors, axis=1, keepdims=True)
        shares = np.exp(log_factors - np.maximum(log_totals, -1e300))
        log_prior_odds = np.diff(prior.log_subset)[[len(terms) for terms, _ in scored], None]
        self.priority = shares.sum(axis=0)
        #: Each term's probability of being added to the states.
        self.additions = scipy.special.expit(log_factors[:n_whole] + log_prior_odds[:n_whole]).mean(axis=0)
        # A place that many terms could fill, each by chance, has odds of the order of the model's size.
        needed = scipy.special.expit(log_totals + log_prior_odds - np.log(10 * (1 + len(states[0][0]))))
        #: For each of the commonest terms, each term's probability of standing in its place.
        self.substitutes = (shares * needed)[n_whole:-1]
        irreplaceable = self.substitutes[np.arange(len(commonest)), commonest] > 1 - _NEGLIGIBLE
        self.certain = commonest[(counts[commonest] == len(states)) & irreplaceable]

    def neglected(self, terms: Ints) -> float:
        """The largest share of one term's probability that belongs to substitutes outside `terms`."""
        return float(np.max(self.substitutes.sum(axis=1) - self.substitutes[:, terms].sum(axis=1), initial=0))

    def likeliest(self, workspace: Workspace, room: int, grow: bool) -> Ints:
        """The terms for a pool of `room` columns, which may `grow` to hold the substitutes."""
        negligible = (workspace.widths > WIDE) & (self.additions + self.substitutes.sum(axis=0) < _NEGLIGIBLE)
        priority = np.where(workspace.usable, np.where(negligible, -1, self.priority), -2)
        priority[self.in_states] = np.inf
        order = np.argsort(-priority, kind="stable")[: max(np.count_nonzero(priority >= 0), 1)]
        if len(order) < _FEW_TERMS:
            return np.sort(order)
        # A term counts for at most a tenth of the room, so that one wide factor does not crowd out the rest.
        used = np.cumsum(np.minimum(workspace.widths[order], room // 10))
        most = max(min(_MAX_COLUMNS, _MAX_ENTRIES // len(workspace.share)), room)
        # On gene data many faint terms can add up to this much, and more room would gain little of it.
        tolerated = 2 * MAX_NEGLECTED
        while True:
            terms = np.sort(order[: max(np.searchsorted(used, room, side="right"), len(self.in_states))])
            if not grow or room == most or len(terms) == len(order) or self.neglected(terms) < tolerated:
                return terms
            room, tolerated = min(room * 3 // 2, most), MAX_NEGLECTED / 5


def log_bayes_factors(
    workspace: Workspace, prior: Prior, models: Iterable[Active], ridges: list[float], unexplained: Any = 1.0
) -> Floats:
    """Roughly, for adding each of the problem's terms to each model under a ridge, with prior weights.

    The formula is that of the chains, but a term's Schur complement is taken to be the rows' total
    curvature times its `unexplained` share.
    """
    fits = [(*model.derivatives(), model.objective) for model in models]
    logs = np.maximum(workspace.term_scores([gradient for gradient, _, _ in fits]), 0)
    weight, widths = _likelihood_weight(workspace), workspace.widths
    square = unexplained * (1.0 if workspace.scaling.mean_square is None else workspace.scaling.mean_square)
    for row, (_, curvature, objective), ridge in zip(logs, fits, ridges, strict=True):
        residual_curvature = curvature.sum() * square + ridge * widths
        row *= widths / (2 * residual_curvature)  # the fall in the objective
        if workspace.log_scale:
            row[:] = -np.log1p(-np.minimum(row / objective, 1 - 1e-12))
        row *= weight
        row -= widths * workspace.loss.m / 2 * np.log(residual_curvature / (ridge * widths))
    logs[:, ~workspace.usable] = -np.inf
    return logs if prior.weights is None else logs + np.log(prior.weights)


def _likelihood_weight(workspace: Workspace) -> float:
    """What multiplies the objective, or its logarithm, to give minus the log likelihood."""
    if workspace.log_scale:
        return workspace.loss.m * max(workspace.total - len(workspace.free), 1) / 2
    return workspace.total / workspace.problem.family.deviance_unit
