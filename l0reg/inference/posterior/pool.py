"""The terms that the chains choose among: all of them, or the likeliest of very many."""

from collections.abc import Sequence
from copy import copy

import numpy as np
import scipy  # which loads scipy.special on first use

from l0reg.design.dense import DenseDesign
from l0reg.design.factor import check_dense_block
from l0reg.inference.posterior.prior import Prior
from l0reg.solvers.sampler.chain import Chain
from l0reg.solvers.sampler.gibbs import GibbsChain
from l0reg.solvers.sampler.pool import SharedSet
from l0reg.solvers.sampler.resampling import ResamplingChain
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints, ranges

# Least squares reads a Gram matrix, which for this many columns takes 32 MB.
_MOST_COLUMNS = 2000
# Any other loss reads every column at each step, so its pool has this many entries, or this many columns.
_MOST_ENTRIES = 50_000
_FEWEST_COLUMNS = 300


def capacity(workspace: Workspace) -> int:
    """How many columns a pool should have at most."""
    wanted = _MOST_COLUMNS if workspace.loss.quadratic else _MOST_ENTRIES // len(workspace.share)
    return min(max(wanted, _FEWEST_COLUMNS), _MOST_COLUMNS, max(workspace.budget, _FEWEST_COLUMNS // 10))


def likelihood_weight(workspace: Workspace) -> float:
    """What multiplies the objective, or its logarithm, to give minus the log likelihood."""
    if workspace.log_scale:
        return workspace.loss.m * max(workspace.total - len(workspace.free), 1) / 2
    return workspace.total / workspace.problem.family.deviance_unit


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
        self._gram = None
        if workspace.loss.quadratic:
            every = np.arange(len(self.columns))
            self._gram = DenseDesign(self.columns.T).gram(every, workspace.share, np.zeros(len(every)))
        self._squares = np.einsum("ji,ji,i->j", self.columns, self.columns, workspace.share)

    def columns_of(self, places: Sequence[int] | Ints) -> Ints:
        """The free columns, then those of the terms at `places`."""
        places = np.asarray(places, np.intp)
        return np.append(np.arange(self.starts[0]), ranges(self.starts[places], self.widths[places]))

    def correlations(self, columns: Ints) -> Floats:
        """Of these columns with every column."""
        share = self.workspace.share
        means = self.columns @ share
        products = (
            (self.columns[columns] * share) @ self.columns.T if self._gram is None else self._gram[columns]
        )
        spreads = np.sqrt(np.maximum(self._squares - means**2, 1e-9 * self._squares))
        if np.abs(means[self.starts[0] :]).max() > 1e-12:  # without an intercept, columns are not centred
            products -= np.outer(means[columns], means)
        products /= spreads
        products /= spreads[columns, None]
        return products

    def chain(self, prior: Prior, seed: int) -> Chain:
        own = copy(self.workspace)
        own.working = SharedSet(own.share, self.columns, self.starts, self._squares, self._gram)
        own.loss = own.new_loss()
        own.charge_for_width(0)
        exact = own.loss.quadratic and own.loss.m == 1 and own.working.all_single
        kind = GibbsChain if exact else ResamplingChain
        return kind(own, prior.log_subset, prior.ridges, prior.log_ridge, likelihood_weight(own), seed)


def log_bayes_factors(workspace: Workspace, states: Sequence[tuple[Floats, float, float, float]]) -> Floats:
    """Roughly, for adding each term to each of some models, in one pass over the design.

    A state is a model's gradient in eta, its total curvature, its objective and its ridge.
    """
    falls = np.maximum(workspace.term_scores([state[0] for state in states]), 0)
    square = 1.0 if workspace.scaling.mean_square is None else workspace.scaling.mean_square
    weight, widths = likelihood_weight(workspace), workspace.widths
    for row, (_, curvature, objective, ridge) in zip(falls, states, strict=True):
        spare = curvature * square + ridge * widths
        row *= widths / (2 * spare)
        if workspace.log_scale:
            row[:] = -np.log1p(-np.minimum(row / objective, 1 - 1e-12))
        row *= weight
        row -= widths * workspace.loss.m / 2 * np.log(spare / (ridge * widths))
    falls[:, ~workspace.usable] = -np.inf
    return falls


def likeliest(workspace: Workspace, log_factors: Floats, held: Ints) -> Ints:
    """`held`, and as many terms as there is room for, by their mean chance of being the one to add."""
    chances = scipy.special.logsumexp(scipy.special.log_softmax(log_factors, axis=1), axis=0)
    chances[held] = np.inf
    order = np.argsort(-chances, kind="stable")[: workspace.n_usable]
    # A term counts for at most a tenth of the room, so that one wide factor does not crowd out the rest.
    room = capacity(workspace)
    count = np.searchsorted(np.cumsum(np.minimum(workspace.widths[order], room // 10)), room, side="right")
    return np.sort(order[: max(count, len(held))])
