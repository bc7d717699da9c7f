"""The covariance of maximum-likelihood coefficients, whatever the columns' units and means."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgeqrt

from l0reg.design.base import Design
from l0reg.utils.arrays import Bools, Floats

_EPS = float(np.finfo(float).eps)
# In this basis, information below this share of the largest is rounding error.
_LEAST_INFORMATION = 1e-13
# The Gram matrix of a few columns is worth a try. With eigenvalues in this ratio it loses only three digits.
_FEW_COLUMNS, _WELL_CONDITIONED = 64, 1e-3


def _singular_values(rows: Floats) -> tuple[Floats, Floats]:
    """One for each row, the largest first, and their directions. `rows` may be overwritten."""
    if 0 < len(rows) <= _FEW_COLUMNS:
        squares, directions = np.linalg.eigh(rows @ rows.T)
        if squares[0] > _WELL_CONDITIONED * squares[-1]:
            return np.sqrt(squares[::-1]), directions.T[::-1]
    # On many rows the recursive QR is several times as fast as NumPy's.
    packed = dgeqrt(min(*rows.shape, 16), rows.T, True)[0] if len(rows) else rows.T
    _, values, directions = np.linalg.svd(np.triu(packed[: len(rows)]))
    return np.append(values, np.zeros(len(rows) - len(values))), directions


@dataclass(frozen=True)
class Covariance:
    """Of the caller's coefficients, with NaN in the row and column of one that the data do not determine."""

    matrix: Floats
    #: ``root @ root.T`` is the matrix before any NaN. Far from zero, only this keeps a prediction's digits.
    root: Floats | None
    #: A column for each direction in which the coefficients are free. A step of 1 is a standard deviation.
    free: Floats

    def times(self, dispersion: Floats) -> "Covariance":
        """For responses that share the columns, and whose residuals have this covariance."""
        root = None if self.root is None else kron(_square_root(dispersion), self.root)
        return Covariance(kron(dispersion, self.matrix), root, kron(np.eye(len(dispersion)), self.free))


def _square_root(matrix: Floats) -> Floats:
    if len(matrix) == 1:
        return np.sqrt(matrix)
    scale = np.sqrt(matrix.diagonal())
    values, directions = np.linalg.eigh(matrix / np.maximum(np.outer(scale, scale), 1e-300))
    return scale[:, None] * directions * np.sqrt(np.maximum(values, 0))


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
        self.units, self.shift = standard_units(centre, scale, intercept), centre / scale
        self.vectors: Floats | None = None
        if hold:
            z = (columns.columns(index) - centre[:, None]) / scale[:, None] * (weights > 0)
            z[constant] = 0
            z = np.vstack([np.ones(len(weights)), z]) if intercept else z
            values, directions = _singular_values(z * np.sqrt(share))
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

    def covariance(
        self, information: Floats, as_params: Callable[[Floats], Floats], m: int, scores: Floats | None = None
    ) -> Covariance:
        """From the information (m rank x m rank) in this basis. Any further rows of it are cut points.

        With `scores`, a column for each independent unit, the result is the sandwich.
        """
        n_cuts = len(information) - m * self.rank
        values, directions = np.linalg.eigh(information)
        informed = values > _LEAST_INFORMATION * values.max(initial=0)
        rotation = kron(as_params(np.eye(m)), self.rotation, n_cuts)
        standard, units = rotation @ directions, to_callers_units(self.units, self.shift, m, n_cuts)
        root = standard[:, informed] / np.sqrt(values[informed])
        if scores is not None and root.size:
            whitened = scores.T @ (directions[:, informed] / np.sqrt(values[informed]))
            root = root @ np.transpose(np.linalg.qr(whitened, mode="r"))
        root = units @ root
        aliases = kron(np.eye(m), self.aliases, n_cuts)[:, : m * self.aliases.shape[1]]
        free = np.hstack([aliases, standard[:, ~informed]])
        return Covariance(blanked(root @ root.T, moved_by(units, free)), root, units @ free)

    def in_callers_units(self, directions: Floats, m: int, n_cuts: int) -> tuple[Bools, Floats]:
        """The coefficients that move, and how, for directions of one predictor and any cut points."""
        standard = kron(np.eye(m), kron(np.eye(1), self.rotation, n_cuts) @ directions)
        units = to_callers_units(self.units, self.shift, m, n_cuts)
        return moved_by(units, standard), units @ standard


def blanked(covariance: Floats, places: Bools | list[int]) -> Floats:
    """With NaN, in place, in those rows and columns."""
    covariance[places] = covariance[:, places] = np.nan
    return covariance


def kron(a: Floats, b: Floats, n_cuts: int = 0) -> Floats:
    """The Kronecker product, and then an identity for the cut points. NumPy's costs more than a small fit."""
    rows, columns = len(a) * len(b), a.shape[1] * b.shape[1]
    whole = np.zeros((rows + n_cuts, columns + n_cuts))
    whole[:rows, :columns] = (a[:, None, :, None] * b[:, None]).reshape(rows, columns)
    whole[rows:, columns:] = np.eye(n_cuts)
    return whole


def standard_units(centre: Floats, scale: Floats, intercept: bool) -> Floats:
    """What takes coefficients of (x - centre) / scale, after any intercept, to those of x."""
    units = np.diag(np.append(1, 1 / scale))
    units[0, 1:] = -centre / scale
    return units if intercept else units[1:, 1:]


def to_callers_units(units: Floats, shift: Floats, m: int, n_cuts: int) -> Floats:
    """`standard_units` for m predictors, and for cut points, which move with centre / scale (`shift`)."""
    whole = kron(np.eye(m), units, n_cuts)
    if n_cuts:
        whole[-n_cuts:, : len(shift)] = shift
    return whole


def moved_by(units: Floats, directions: Floats) -> Bools:
    """Which of the caller's coefficients change along some of the standardised `directions`."""
    if not directions.size:
        return np.zeros(len(units), bool)
    sizes = np.abs(directions)
    directions = np.where(sizes > 1e-5 * sizes.max(axis=0, initial=0), directions, 0)
    return (np.abs(units @ directions) > 1e-5 * (np.abs(units) @ np.abs(directions))).any(axis=1)
