"""The terms that the chains choose among, and the least-squares problem that they run on."""

from collections.abc import Iterable, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from l0reg.design.dense import DenseDesign
from l0reg.design.factor import check_dense_block
from l0reg.families.rowwise import SquaredLoss
from l0reg.inference.posterior.prior import Prior
from l0reg.solvers.sampler.chain import Chain
from l0reg.solvers.sampler.laplace import flat_places
from l0reg.solvers.sampler.pool import SharedSet
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats, Ints, ranges

# Less than this share of the mean curvature is none: the likelihood is flat that way.
_FLAT = 1e-7
# Terms that are this correlated can split one effect between them.
_ALIKE = 0.95


def likelihood_weight(workspace: Workspace) -> float:
    """What multiplies the objective, or its logarithm, to give minus the log likelihood."""
    if workspace.log_scale:
        return workspace.loss.m * max(workspace.total - len(workspace.free), 1) / 2
    return workspace.total / workspace.problem.family.deviance_unit


class Expansion(NamedTuple):
    """Where a loss is replaced by a quadratic, and its derivatives in eta there."""

    eta: Floats
    gradient: Floats
    curvature: Floats
    objective: float

    @classmethod
    def among(cls, models: Iterable[Active]) -> "Expansion":
        """The means over `models`. Where they fit rows unalike, the mean curvature is the broader one."""
        totals: list[Any] = [0, 0, 0, 0]
        count = 0
        for model in models:
            own = model.linear_predictor(), *model.derivatives(), model.objective
            totals, count = [total + part for total, part in zip(totals, own, strict=True)], count + 1
        return cls(*(total / count for total in totals))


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
        #: Of the least-squares problem, once there are chains.
        self.gram: Floats
        self._own = self._view(self.columns, workspace.share)

    def _view(self, columns: Floats, share: Floats, gram: Floats | None = None) -> Workspace:
        """A workspace on these columns, for one thread."""
        own = copy(self.workspace)
        own.working, own.loss = SharedSet(share, columns, self.starts, gram), own.new_loss()
        own.charge_for_width(0)
        return own

    def fitted(self, terms: Ints, ridge: float) -> Active:
        return Active(self._own, ridge).with_terms(np.searchsorted(self.terms, terms)).fitted()

    def columns_of(self, places: Sequence[int] | Ints) -> Ints:
        """The free columns, then those of the terms at `places`."""
        places = np.asarray(places, np.intp)
        return np.append(np.arange(self.starts[0]), ranges(self.starts[places], self.widths[places]))

    def chains(self, prior: Prior, seeds: Sequence[int], expansion: Expansion | None) -> list[Chain]:
        """Unless the loss is least squares, they need an `expansion` of it."""
        workspace, columns, weights = self.workspace, self.columns, self.workspace.share
        flat, problem = np.arange(0), workspace.problem
        weight = slope = likelihood_weight(workspace)
        if expansion is not None:
            eta, gradient, curvature, objective = expansion
            weights = np.maximum(curvature, _FLAT * workspace.curvature * weights)
            slope /= objective if workspace.log_scale else 1  # the logarithm is expanded too
            target = eta - np.divide(gradient, weights, out=np.zeros_like(gradient), where=weights > 0)
            if not problem.family.has_intercept:  # such a loss is blind to a constant
                columns = columns - (columns @ weights / weights.sum())[:, None]
                problem.family.centre_columns(problem.y, weights, columns)
            null = Active(self._own, 0).load(workspace.null)
            flat = flat_places(null, _FLAT * workspace.curvature)
        every, self.gram = np.arange(len(columns)), np.empty(0)  # frees the last one
        self.gram = DenseDesign(columns.T).gram(every, weights, np.zeros(len(every)))

        prior_weights = None if prior.weights is None else prior.weights[self.terms]

        def chain(seed: int) -> Chain:
            squares, exact = self._view(columns, weights, self.gram), None
            if expansion is not None:
                squares.loss, squares.log_scale = SquaredLoss(target, weights, np.zeros_like(target)), False
                exact = self._view(self.columns, workspace.share)
            return Chain(squares, exact, prior, prior_weights, (slope, weight), flat, seed)

        return [chain(seed) for seed in seeds]

    def correlations(self, columns: Ints) -> Floats:
        """Of these columns with every column."""
        share, squares = self.workspace.share, self.workspace.loss.quadratic
        means = self.columns @ share
        products = self.gram[columns] if squares else (self.columns[columns] * share) @ self.columns.T
        own = self.gram.diagonal() if squares else np.einsum("ji,ji,i->j", self.columns, self.columns, share)
        spreads = np.sqrt(np.maximum(own - means**2, 1e-9 * own))
        if np.abs(means[self.starts[0] :]).max() > 1e-12:  # without an intercept, columns are not centred
            products -= np.outer(means[columns], means)
        products /= spreads
        products /= spreads[columns, None]
        return products

    def unlike(self, term: int, terms: Ints) -> Ints:
        """`terms` without `term` and its near copies."""
        first = self.starts[np.searchsorted(self.terms, [term, *terms])]
        products = (self.columns[first] * self.workspace.share) @ self.columns[first].T
        return terms[products[0, 1:] ** 2 < _ALIKE**2 * products[0, 0] * products.diagonal()[1:]]

    def unexplained(self, terms: Ints) -> Floats:
        """The share of each of the pool's terms that `terms` and the free columns leave."""
        columns, free = self.columns_of(np.searchsorted(self.terms, terms)), self.starts[0]
        rows = self.gram[columns]
        explained = (np.linalg.pinv(rows[:, columns], hermitian=True) @ rows * rows).sum(axis=0)
        left = 1 - explained / np.maximum(self.gram.diagonal(), 1e-300)
        return np.maximum(np.add.reduceat(left[free:], self.starts[:-1] - free) / self.widths, 1e-9)
