"""The rank of a model's columns, and the covariance of their maximum-likelihood coefficients.

The information is inverted in a well-conditioned basis, so the columns' units and means cost no digits.
`Basis` is for dense columns. `FactorBasis` is for models with wide factors, and never forms their dummies.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgeqrt

from l0reg.design.base import Design
from l0reg.design.factor import Factor, Gram, Tabulated
from l0reg.solvers.state.elimination import HELD, Elimination
from l0reg.solvers.state.scaling import CONSTANT_TOLERANCE
from l0reg.utils.arrays import Bools, Floats, Ints

#: The covariance of this many coefficients takes 200 MB.
MAX_COEFFICIENTS = 5000
# In an orthonormal basis, an eigenvalue of the information below this share of the largest is rounding error.
_MIN_INFORMATION = 1e-13
# For a few columns the Gram matrix is tried first. With eigenvalues in this ratio it loses only three digits.
_MAX_GRAM_COLUMNS, _WELL_CONDITIONED = 64, 1e-3
# A variance that falls by this ratio under more damping is set by the damping, and not by the data.
_UNDETERMINED_RATIO = 1.5
# A coefficient with less than this share of an average row's information rests on separated rows alone.
_SEPARATED_INFORMATION = 1e-8
# If a column's mean is this many standard deviations, a prediction's variance x' V x loses eight digits.
_LARGE_MEAN = 1e4


@dataclass(frozen=True)
class Covariance:
    """The covariance of the coefficients, in the data's units."""

    #: A coefficient that the data do not determine has NaN in its row and column.
    matrix: Floats
    #: ``root @ root.T`` is the matrix without its NaN. It keeps a prediction's digits when means are large.
    root: Floats | None
    #: A column for each direction that the data do not determine, of length 1 in standardised units.
    free: Floats

    def times(self, dispersion: Floats) -> "Covariance":
        """The Kronecker product with `dispersion`, the covariance of the responses' residuals."""
        root = None if self.root is None else kron(_square_root(dispersion), self.root)
        return Covariance(kron(dispersion, self.matrix), root, kron(np.eye(len(dispersion)), self.free))

    def without(self, places: Bools | list[int], directions: Floats) -> "Covariance":
        """With the coefficients at `places` undetermined too, because they are free along `directions`."""
        return Covariance(blanked(self.matrix, places), self.root, np.hstack([self.free, directions]))


class Basis:
    """An orthonormal basis, under the weights, of the intercept and a model's columns.

    `rotation` takes coefficients of the basis to those of the standardised columns, and `units` takes these
    to the data's units. `aliases` spans the standardised coefficients that change no prediction.
    `vectors` is the basis itself (rank x n). It is formed only with `hold`, since it may be large.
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
        self.units, self._shift = standard_units(centre, scale, intercept), centre / scale

        if hold:
            z = (columns.columns(index) - centre[:, None]) / scale[:, None] * (weights > 0)
            z[constant] = 0
            z = np.vstack([np.ones(len(weights)), z]) if intercept else z
            values, directions = _singular_values(z * np.sqrt(share))
            tolerance = 1e-7 if centred else 1e-11
        else:
            gram, first = np.eye(len(self.units)), int(intercept)
            gram[first:, first:] = columns.gram(index, share, centre) / np.outer(scale, scale)
            _, squares, directions = np.linalg.svd(gram)
            values, tolerance = np.sqrt(squares), 1e-6
        # A column stored with a large mean carries rounding errors that can hide an exact dependence.
        rounding = 8 * np.finfo(float).eps * np.abs(self._shift[~constant]).max(initial=0)
        independent = values > max(tolerance, float(rounding))
        self.rank = int(independent.sum())
        self.rotation = directions[independent].T / values[independent]
        self.aliases = directions[~independent].T
        self.vectors: Floats | None = self.rotation.T @ z if hold else None

    def covariance(self, information: Floats, coding: Floats, scores: Floats | None = None) -> Covariance:
        """The inverse of the `information` I in this basis, or with `scores` S the sandwich I^-1 S S' I^-1.

        I has `rank` rows for each of m linear predictors, and then one for each cut point. `coding` (m x m)
        takes the predictors to those that are reported.
        """
        m = len(coding)
        n_cuts = len(information) - m * self.rank
        values, directions = np.linalg.eigh(information)
        informed = values > _MIN_INFORMATION * values.max(initial=0)
        standard = kron(coding, self.rotation, n_cuts) @ directions
        root = standard[:, informed] / np.sqrt(values[informed])
        if scores is not None and root.size:
            whitened = scores.T @ (directions[:, informed] / np.sqrt(values[informed]))
            root = root @ np.transpose(np.linalg.qr(whitened, mode="r"))
        units = to_data_units(self.units, self._shift, m, n_cuts)
        root = units @ root
        aliases = kron(np.eye(m), self.aliases, n_cuts)[:, : m * self.aliases.shape[1]]
        free = np.hstack([aliases, standard[:, ~informed]])
        return Covariance(blanked(root @ root.T, moved_by(units, free)), root, units @ free)

    def in_data_units(self, directions: Floats, m: int, n_cuts: int) -> tuple[Bools, Floats]:
        """Which coefficients move, and how, when each of m predictors moves along `directions`."""
        standard = kron(np.eye(m), kron(np.eye(1), self.rotation, n_cuts) @ directions)
        units = to_data_units(self.units, self._shift, m, n_cuts)
        return moved_by(units, standard), units @ standard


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
        #: One over the scale of each of `others`, or 0 for a constant column.
        self.unit = np.divide(1, scale, out=0 * scale, where=scale > CONSTANT_TOLERANCE * np.abs(self.centre))
        dense = np.vstack([np.ones((int(centred), len(share))), z * self.unit[:, None]])
        self.columns = Tabulated(factors, dense)
        present = [factor.sums(weights) * (np.arange(factor.n_levels) > 0) for factor in self.columns.factors]
        #: The coefficients held at zero: reference levels, levels that these rows lack, and constant columns.
        self.held = np.concatenate([*present, np.ones(int(centred)), self.unit]) == 0
        levels = (np.append(-2, factor.columns) for factor in self.columns.factors)
        #: The design's column for each of `columns`: -2 for a reference level, and -1 for the constant.
        self.sources = np.concatenate([*levels, np.full(int(centred), -1), others])
        self._gram = Gram(self.columns.dense, weights[None, None])

    @cached_property
    def rank(self) -> int:
        """The constant is counted."""
        return self.rank_without(self.held)

    def rank_without(self, columns: Bools) -> int:
        return Elimination(self.columns, self._gram, HELD * (self.held | columns)).rank()

    def covariance(self, information: Floats, coding: Floats, separated: bool) -> Covariance:
        """The covariance of the intercept and the design's columns, from each row's information (m x m x n).

        `coding` (m x m) takes the predictors to those that are reported.
        """
        hessian = Elimination(self.columns, Gram(self.columns.dense, information), HELD * self.held)
        order, m = np.argsort(self.sources)[len(self.columns.factors) :], len(information)
        # A coefficient that only separated rows inform has no limit, even if Newton's method did not move it.
        mean_information = np.einsum("aai->", information) / np.count_nonzero(self._gram.weights)
        variances = []
        for one in (hessian.damped(separated * _SEPARATED_INFORMATION * mean_information), hessian):
            shared, blocks = self._inverse(one, coding)
            variances.append(np.square(shared).sum(axis=2))
            variances[-1][: len(blocks)] += np.einsum("lii->li", blocks)
        set_by_damping = variances[1] > _UNDETERMINED_RATIO * variances[0]
        undetermined = (set_by_damping | self.held[:, None])[order].T.ravel()

        shared = shared[order].swapaxes(0, 1).reshape(m * len(order), -1)
        covariance = shared @ shared.T
        widest = np.flatnonzero(order < len(blocks))
        places = widest[:, None] + len(order) * np.arange(m)
        covariance[places[:, :, None], places[:, None]] += blocks[order[widest]]
        if np.abs(self.centre * self.unit).max(initial=0) <= _LARGE_MEAN:  # a root is not worth its memory
            return Covariance(blanked(covariance, undetermined), None, np.zeros((len(covariance), 0)))
        root = np.zeros_like(covariance)
        root[places[:, :, None], places[:, None]] = (hessian.lead @ coding.T).swapaxes(1, 2)[order[widest]]
        root = np.hstack([shared, root[:, places.ravel()]])
        return Covariance(blanked(covariance, undetermined), root, np.eye(len(root))[:, undetermined])

    def _inverse(self, hessian: Elimination, coding: Floats) -> tuple[Floats, Floats]:
        """The inverse as C C' + D: C (columns x m x any), and D's blocks for the widest factor's levels."""
        rest, first = len(hessian.lower), self.columns.width - len(self.others)
        shared = hessian.back_solve(np.eye(len(hessian.cross) + rest, rest, -len(hessian.cross)))
        shared = coding @ shared.reshape(self.columns.width, len(coding), rest)
        shared[first:] *= self.unit[:, None, None]
        if self.centred:
            shared[first - 1] -= np.tensordot(self.centre, shared[first:], 1)
        lead = hessian.lead @ coding.T
        return shared, lead.swapaxes(1, 2) @ lead


def _singular_values(rows: Floats) -> tuple[Floats, Floats]:
    """A singular value for each row, the largest first, and their directions. `rows` may be overwritten."""
    if 0 < len(rows) <= _MAX_GRAM_COLUMNS:
        squares, directions = np.linalg.eigh(rows @ rows.T)
        if squares[0] > _WELL_CONDITIONED * squares[-1]:
            return np.sqrt(squares[::-1]), directions.T[::-1]
    # On many rows the recursive QR is several times as fast as NumPy's.
    packed = dgeqrt(min(*rows.shape, 16), rows.T, True)[0] if len(rows) else rows.T
    _, values, directions = np.linalg.svd(np.triu(packed[: len(rows)]))
    return np.append(values, np.zeros(len(rows) - len(values))), directions


def _square_root(matrix: Floats) -> Floats:
    if len(matrix) == 1:
        return np.sqrt(matrix)
    scale = np.sqrt(matrix.diagonal())
    values, directions = np.linalg.eigh(matrix / np.maximum(np.outer(scale, scale), 1e-300))
    return scale[:, None] * directions * np.sqrt(np.maximum(values, 0))


def blanked(covariance: Floats, places: Bools | list[int]) -> Floats:
    """Write NaN into those rows and columns, and return the matrix."""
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
    """The matrix that takes any intercept and the coefficients of (x - centre) / scale to those of x."""
    units = np.diag(np.append(1, 1 / scale))
    units[0, 1:] = -centre / scale
    return units if intercept else units[1:, 1:]


def to_data_units(units: Floats, shift: Floats, m: int, n_cuts: int) -> Floats:
    """`standard_units` for m predictors, and for cut points, which move with centre / scale (`shift`)."""
    whole = kron(np.eye(m), units, n_cuts)
    if n_cuts:
        whole[-n_cuts:, : len(shift)] = shift
    return whole


def moved_by(units: Floats, directions: Floats) -> Bools:
    """Which coefficients, in the data's units, change along some of the standardised `directions`."""
    if not directions.size:
        return np.zeros(len(units), bool)
    sizes = np.abs(directions)
    directions = np.where(sizes > 1e-5 * sizes.max(axis=0, initial=0), directions, 0)
    return (np.abs(units @ directions) > 1e-5 * (np.abs(units) @ np.abs(directions))).any(axis=1)
