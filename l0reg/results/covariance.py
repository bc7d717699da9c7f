"""The covariance of maximum-likelihood coefficients, whatever the columns' units and means."""

from collections.abc import Callable

import numpy as np

from l0reg.arrays import Bools, Floats
from l0reg.design.base import Design

_EPS = float(np.finfo(float).eps)


class Basis:
    """An orthonormal basis, under the weights, of the intercept and a model's columns.

    Information is computed and inverted in it, where it is as well conditioned as it can be.
    ``rotation`` takes coefficients of the basis to those of the standardised columns, and ``units``
    takes these to the caller's. `vectors` is None if the columns are too large to hold.
    """

    def __init__(self, columns: Design, weights: Floats, intercept: bool, centred: bool, hold: bool) -> None:
        index, share = np.arange(columns.shape[1]), weights / weights.sum()
        centre = scale = np.zeros(0)
        if len(index):
            (mean,), (variance,) = columns.moments(share[None])
            centre = mean if centred else np.zeros(len(index))
            scale = np.sqrt(variance + (mean - centre) ** 2)
        constant = scale == 0
        scale = np.where(constant, 1, scale)
        # A column stored with a large mean carries rounding errors that can hide an exact dependence.
        noise = 8 * _EPS * np.abs(centre / scale)[~constant].max(initial=0)
        self.units = np.diag(np.append(1, 1 / scale))
        self.units[0, 1:] = -centre / scale
        self.units = self.units if intercept else self.units[1:, 1:]
        self.vectors: Floats | None = None
        if hold:
            z = (columns.columns(index) - centre[:, None]) / scale[:, None] * (weights > 0)
            z[constant] = 0
            z = np.vstack([np.ones(len(weights)), z]) if intercept else z
            triangle = np.linalg.qr((z * np.sqrt(share)).T, mode="r")
            _, values, directions = np.linalg.svd(triangle)
            values = np.append(values, np.zeros(len(z) - len(values)))
            independent = values > max(1e-7 if centred else 1e-11, noise)
        else:
            gram = np.eye(len(self.units))
            first = int(intercept)
            gram[first:, first:] = columns.gram(index, share, centre) / np.outer(scale, scale)
            _, squares, directions = np.linalg.svd(gram)
            values = np.sqrt(squares)
            independent = values > max(1e-6, noise)
        self.rotation = directions[independent].T / values[independent]
        self.aliases = directions[~independent].T
        self.rank = int(independent.sum())
        if hold:
            self.vectors = self.rotation.T @ z

    def covariance(self, information: Floats, as_params: Callable[[Floats], Floats], m: int) -> Floats:
        """Of the caller's coefficients, from the information (m rank x m rank) in this basis.

        A coefficient that the data do not determine has NaN in its row and column.
        """
        values, directions = np.linalg.eigh(information)
        informed = values > 1e-14 * values.max(initial=0)
        coding = as_params(np.eye(m))
        standard, units = np.kron(coding, self.rotation) @ directions, np.kron(np.eye(m), self.units)
        root = units @ (standard[:, informed] / np.sqrt(values[informed]))
        free = np.hstack([np.kron(np.eye(m), self.aliases), standard[:, ~informed]])
        undetermined = _moved_by(units.astype(float), free)
        covariance = root @ root.T
        covariance[undetermined] = covariance[:, undetermined] = np.nan
        return covariance


def _moved_by(units: Floats, directions: Floats) -> Bools:
    """Which of the caller's coefficients change along some of the standardised `directions`."""
    sizes = np.abs(directions)
    directions = np.where(sizes > 1e-5 * sizes.max(axis=0, initial=0), directions, 0)
    return (np.abs(units @ directions) > 1e-5 * (np.abs(units) @ np.abs(directions))).any(axis=1)
