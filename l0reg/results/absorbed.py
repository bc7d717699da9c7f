"""The rank and covariance of a model with a factor of very many levels, without forming its dummies."""

import numpy as np

from l0reg.arrays import Floats
from l0reg.design.base import Design
from l0reg.design.dense import DenseDesign
from l0reg.design.factor import Factor
from l0reg.families.base import Family
from l0reg.results.covariance import Basis
from l0reg.solvers.absorbed import FAMILIES

#: Their covariance takes 200 MB.
MOST_COEFFICIENTS = 5000
_ROUNDING = 1e-13


class FactorBasis:
    """The dummies' block of the information is diagonal, so only its Schur complement is inverted."""

    def __init__(self, columns: Design, factor: Factor, weights: Floats, intercept: bool) -> None:
        self.factor, self.weights, self.intercept = factor, weights, intercept
        self.others = np.setdiff1d(np.arange(columns.shape[1]), factor.columns)
        self.z = np.vstack([np.ones((int(intercept), len(weights))), columns.columns(self.others)])
        self.z[:, weights == 0] = 0
        basis, _, mass = self._swept(weights)
        self.rank = basis.rank + int(np.count_nonzero(mass))

    @classmethod
    def of(cls, columns: Design, family: Family, weights: Floats, intercept: bool) -> "FactorBasis | None":
        if family.name not in FAMILIES or family.n_predictors > 1:
            return None
        factor = Factor.among(columns, np.arange(columns.shape[1]))
        return None if factor is None else cls(columns, factor, weights, intercept)

    def _swept(self, weights: Floats) -> tuple[Basis, Floats, Floats]:
        mass = self.factor.sums(weights)
        mass[0] = 0  # the reference has no dummy
        within, means = self.factor.sweep(self.z, weights, mass)
        within[np.abs(within) <= _ROUNDING * np.abs(self.z)] = 0
        return Basis(DenseDesign(within.T), weights, False, False, len(within) > 0), means[:, 1:], mass[1:]

    def covariance(self, family: Family, y: Floats, eta: Floats) -> Floats:
        """From the expected information at a dispersion of 1. NaN for what the data do not determine."""
        weights = self.weights
        if not family.free_scale:
            expected = np.column_stack([family.mean(eta), y[:, 1]]) if y.ndim > 1 else family.mean(eta)
            weights = weights.sum() * family.loss(expected, weights, eta).derivatives_at(0 * eta)[2]
        basis, means, mass = self._swept(weights)
        inner = basis.covariance(weights.sum() * np.eye(basis.rank), family.as_params, 1)
        others = np.append(np.arange(int(self.intercept)), self.intercept + self.others)
        dummies = self.intercept + self.factor.columns
        carried = np.zeros((len(others) + len(dummies), len(others)))
        carried[others], carried[dummies] = np.eye(len(others)), -means.T
        undetermined = np.abs(carried) @ np.isnan(inner.diagonal()) > 0
        undetermined[dummies[mass == 0]] = True
        covariance = carried @ np.nan_to_num(inner) @ carried.T
        covariance[dummies, dummies] += 1 / np.where(mass > 0, mass, 1)
        covariance[undetermined] = covariance[:, undetermined] = np.nan
        return covariance
