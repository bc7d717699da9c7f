"""The rank and covariance of a model with wide factors, without forming their dummies."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from l0reg.design.factor import Factor
from l0reg.design.tabulated import Gram, Tabulated
from l0reg.estimation.covariance import Covariance, blanked
from l0reg.solvers.state.elimination import HELD, Elimination
from l0reg.utils.arrays import Bools, Floats, Ints

#: Their covariance takes 200 MB.
MOST_COEFFICIENTS = 5000
# A variance that falls by this ratio under more damping is set by the damping, not by the data.
_UNDETERMINED = 1.5
# Less than this share of an average row's information is that of separated rows.
_SEPARATED = 1e-8
# A spread below this share of the mean is rounding error in a constant.
_CONSTANT = 4e-15
# With a mean of so many standard deviations, a variance from the covariance matrix has lost eight digits.
_FAR = 1e4


class FactorBasis:
    """Some `factors` of a design, a constant if `centred`, and its columns `others`, whose values are `z`."""

    def __init__(
        self, factors: Sequence[Factor], others: Ints, z: Floats, weights: Floats, centred: bool
    ) -> None:
        self.others, self.centred = others, centred
        share, z = weights / weights.sum(), z * (weights > 0)
        self.centre = z @ share * centred
        z -= self.centre[:, None]
        scale = np.sqrt(np.square(z) @ share)
        self.unit = np.divide(1, scale, out=0 * scale, where=scale > _CONSTANT * np.abs(self.centre))
        self.columns = Tabulated(
            factors, np.vstack([np.ones((int(centred), len(share))), z * self.unit[:, None]])
        )
        present = [factor.sums(weights) * (np.arange(factor.n_levels) > 0) for factor in self.columns.factors]
        #: The reference levels, and whatever these rows lack.
        self.held = np.concatenate([*present, np.ones(int(centred)), self.unit]) == 0
        levels = (np.append(-2, factor.columns) for factor in self.columns.factors)
        #: The design's column for each of `columns`: -2 for a reference level, and -1 for the constant.
        self.sources = np.concatenate([*levels, np.full(int(centred), -1), others])
        self._gram = Gram(self.columns.dense, weights[None, None])

    @cached_property
    def rank(self) -> int:
        """With the constant."""
        return self.rank_without(self.held)

    def rank_without(self, columns: Bools) -> int:
        return Elimination(self.columns, self._gram, HELD * (self.held | columns)).rank()

    def covariance(self, information: Floats, coding: Floats, separated: bool) -> Covariance:
        """Of the intercept and the design's columns, a predictor at a time, from each row's information.

        `coding` (b x b) takes the predictors to those reported. NaN for what the data do not determine.
        """
        hessian = Elimination(self.columns, Gram(self.columns.dense, information), HELD * self.held)
        order, b = np.argsort(self.sources)[len(self.columns.factors) :], len(information)
        variances = []
        # What only the separated rows inform has no limit, even if Newton's method left it where it was.
        floor = (
            separated * _SEPARATED * np.einsum("aai->", information) / np.count_nonzero(self._gram.weights)
        )
        for one in (hessian.damped(floor), hessian):
            carried, blocks = self._roots(one, coding)
            variances.append(np.square(carried).sum(axis=2))
            variances[-1][: len(blocks)] += np.einsum("lii->li", blocks)
        undetermined = ((variances[1] > _UNDETERMINED * variances[0]) | self.held[:, None])[order].T.ravel()
        carried = carried[order].swapaxes(0, 1).reshape(b * len(order), -1)
        covariance = carried @ carried.T
        lead = np.flatnonzero(order < len(blocks))
        own = lead[:, None] + len(order) * np.arange(b)
        covariance[own[:, :, None], own[:, None]] += blocks[order[lead]]
        root = None
        if np.abs(self.centre * self.unit).max(initial=0) > _FAR:  # otherwise it is not worth its memory
            root = np.zeros_like(covariance)
            root[own[:, :, None], own[:, None]] = (hessian.lead @ coding.T).swapaxes(1, 2)[order[lead]]
            root = np.hstack([carried, root[:, own.ravel()]])
        free = np.zeros((len(covariance), 0)) if root is None else np.eye(len(root))[:, undetermined]
        return Covariance(blanked(covariance, undetermined), root, free)

    def _roots(self, hessian: Elimination, coding: Floats) -> tuple[Floats, Floats]:
        """C (columns x b x any) and a block for each level of the widest factor: C C' plus those."""
        rest, first = len(hessian.lower), self.columns.width - len(self.others)
        carried = hessian.colour(np.eye(len(hessian.cross) + rest, rest, -len(hessian.cross)))
        carried = coding @ carried.reshape(self.columns.width, len(coding), rest)
        carried[first:] *= self.unit[:, None, None]
        if self.centred:
            carried[first - 1] -= np.tensordot(self.centre, carried[first:], 1)
        lead = hessian.lead @ coding.T
        return carried, lead.swapaxes(1, 2) @ lead
