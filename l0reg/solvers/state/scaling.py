"""The design as the solvers see it: centred, scaled, and each term's block orthonormal.

A single column x becomes z = (x - centre) * factor. The columns of a wider term are then multiplied by a
whitening matrix T with T'CT = I, where C is their correlation matrix. The design itself is never changed.
"""

import math
from dataclasses import dataclass

import numpy as np

from l0reg.core.problem import Problem
from l0reg.design.base import SMALL, cuts
from l0reg.design.factor import check_dense_block
from l0reg.kernels.cholesky import whiten
from l0reg.kernels.ranking import trimmed_ranges
from l0reg.kernels.rows import standardise_products, standardise_rows
from l0reg.utils.arrays import Floats, Ints, ranges

# A column is constant if its standard deviation is below this share of its mean.
CONSTANT_TOLERANCE = 4e-15
# A column is redundant in its block when the others explain all but this share of its variance.
_RANK_TOLERANCE = 1e-12
# A row is outside the span of others if it lies this many standard deviations from it.
_SPAN_TOLERANCE = 1e-4
# The most entries of the design that are read at once to whiten small blocks.
_MAX_READ_ENTRIES = 2**21

# A column is heavy-tailed if its standard deviation is more than this many times its robust one.
_HEAVY_RATIO = 3.0
# Its outliers are isolated if dropping this share of the rows divides the standard deviation by this ratio.
_TRIMMED_SHARE, _ISOLATED_RATIO = 0.01, 10.0
# A small sample of rows rules out nearly every column, and a larger one measures those that are left.
_SCREENED_ROWS, _MEASURED_ROWS = 32, 1024
# A small design skips the first sample, so that its fit does not depend on the order of its rows.
_MIN_SCREENED_ENTRIES = 2**14
# Reading rows can take a whole pass, so a larger design than this is not examined for heavy tails.
_MAX_EXAMINED_ENTRIES = 2**25
# The distance between a normal's 11th and 89th percentiles, and its median absolute deviation.
_NORMAL_RANGE, _NORMAL_MAD = 2.45, 0.6745


@dataclass(frozen=True)
class Bulk:
    """Single-column terms with heavy tails, and their medians and robust standard deviations."""

    terms: Ints
    centres: Floats
    spreads: Floats


@dataclass(frozen=True)
class _Blocks:
    """All the terms of one width: the positions of their columns, and the maps that whiten them."""

    terms: Ints
    positions: Ints  # terms x width
    maps: Floats  # terms x width x width


def _transform_blocks(vectors: Floats, positions: Ints, maps: Floats) -> None:
    """Multiply each block of entries (a row of `positions`) by its map, in each of `vectors`."""
    vectors[:, positions] = (vectors[:, positions].swapaxes(0, 1) @ maps).swapaxes(0, 1)


class Scaling:
    """Applies the standardisation to whatever comes out of the design, or goes in.

    A standardised column has the *position* of its raw column in ``Terms.columns``. A term of
    rank r uses its first r positions. The *free* columns are the intercept's and the kept ones.
    The terms of `bulk` are centred and scaled robustly, so their mean square exceeds 1.
    """

    def __init__(
        self,
        problem: Problem,
        share: Floats,
        mean: Floats,
        variance: Floats,
        standardize: bool,
        bulk: Bulk | None = None,
    ) -> None:
        self.design, self.terms, self.intercept = problem.design, problem.terms, problem.intercept
        self.share = share
        terms, centred = problem.terms, problem.centred
        if not centred:
            mean, variance = np.zeros_like(mean), variance + mean**2
        spread = np.sqrt(variance)
        varies = spread > CONSTANT_TOLERANCE * np.abs(mean)
        self._mean = mean
        #: One over each design column's standard deviation; 0 for a constant.
        self.unit = np.divide(1.0, spread, out=np.zeros_like(spread), where=varies)
        self._in_order = terms.all_single and len(terms) == len(mean)
        order = slice(None) if self._in_order else terms.columns
        self._centre, self._factor = mean[order], self.unit[order]
        first = slice(None) if terms.all_single else terms.starts[:-1]
        #: For each term: its rank (at least 1), whether it can be selected, and its mean square (None if 1).
        self.widths = np.ones(len(terms), np.intp)
        self.usable = varies[order][first].copy()
        self.mean_square: Floats | None = None
        self._blocks: list[_Blocks] = []
        if not terms.all_single:
            self._whiten_terms()
        if not standardize:
            single = (np.diff(terms.starts) == 1) & self.usable
            self.mean_square = np.where(single, variance[order][first], 1.0)
            self._factor = self._factor.copy()
            self._factor[terms.starts[:-1][single]] = 1.0
        self.bulk = bulk
        if bulk is not None:
            self._scale_by_bulk(bulk, variance, centred)
        self._kept_map = np.empty((0, 0))
        if len(terms.kept):
            check_dense_block(len(share), len(terms.kept))
            maps, ranks = self._whiteners(terms.kept[None])
            self._kept_map = maps[0, :, : ranks[0]] * self.unit[terms.kept, None]
            # Mixing the kept columns would turn a bound on one of them into a bound on a combination.
            if problem.bounds is not None and np.isfinite(problem.bounds[:, terms.kept]).any():
                self._kept_map = np.diag(self.unit[terms.kept])[:, varies[terms.kept]]
        self.n_free = self.intercept + self._kept_map.shape[1]

    def _scale_by_bulk(self, bulk: Bulk, variance: Floats, centred: bool) -> None:
        positions = self.terms.starts[bulk.terms]
        columns = self.terms.columns[positions]
        centres = bulk.centres * centred
        spreads = np.minimum(
            _HEAVY_RATIO * np.hypot(bulk.spreads, bulk.centres - centres), np.sqrt(variance[columns])
        )
        factors = np.divide(1, spreads, out=np.zeros_like(spreads), where=self.usable[bulk.terms])
        squares = (variance[columns] + (self._mean[columns] - centres) ** 2) * factors**2
        self.mean_square = np.ones(len(self.terms))
        self.mean_square[bulk.terms] = np.maximum(squares, 1)
        self._mean, self._centre, self._factor = self._mean.copy(), self._centre.copy(), self._factor.copy()
        self._mean[columns], self._centre[positions], self._factor[positions] = centres, centres, factors

    def _whiten_terms(self) -> None:
        spans = np.diff(self.terms.starts)
        for width in np.unique(spans[spans > 1]):
            terms = np.flatnonzero(spans == width)
            positions = self.terms.starts[terms, None] + np.arange(width)
            maps, ranks = self._whiteners(self.terms.columns[positions])
            self._blocks.append(_Blocks(terms, positions, maps))
            self.widths[terms], self.usable[terms] = np.maximum(ranks, 1), ranks > 0

    def _whiteners(self, columns: Ints) -> tuple[Floats, Ints]:
        count, width = columns.shape
        check_dense_block(0, width)
        grams = np.empty((count, width, width))
        step = _MAX_READ_ENTRIES // (width * len(self.share))
        if step:  # many small blocks are read together
            for first in range(0, count, step):
                some = columns[first : first + step].ravel()
                raw = self.design.columns(some)
                raw -= self._mean[some, None]
                raw *= np.sqrt(self.share)
                stack = raw.reshape(-1, width, raw.shape[1])
                np.matmul(stack, stack.swapaxes(1, 2), out=grams[first : first + step])
        else:
            for gram, some in zip(grams, columns, strict=True):
                gram[:] = self.design.gram(some, self.share, self._mean[some])
        grams *= self.unit[columns][:, :, None]
        grams *= self.unit[columns][:, None, :]
        return whiten(grams, _RANK_TOLERANCE)

    def positions(self, terms: Ints) -> Ints:
        """The positions that `terms` use."""
        return terms if self.terms.all_single else ranges(self.terms.starts[terms], self.widths[terms])

    def crossprod(self, vectors: Floats) -> Floats:
        """``vectors @ Z``, v x positions: one pass over the design."""
        products = self.design.crossprod(vectors)
        if not self._in_order:
            products = products.take(self.terms.columns, axis=1)
        standardise_products(products, vectors.sum(axis=1), self._centre, self._factor)
        for blocks in self._blocks:
            _transform_blocks(products, blocks.positions, blocks.maps)
        return products

    def times(self, coef: Floats) -> Floats:
        """``coef @ Z.T`` for v x positions coefficients: one pass over the design."""
        raw, shift = self.on_design(coef)
        return self.design.times(raw) + shift[:, None]

    def on_design(self, coef: Floats) -> tuple[Floats, Floats]:
        """For v x positions coefficients: the same on the design's own columns, and the constants to add."""
        coef, raw = coef.copy(), np.zeros((len(coef), self.design.shape[1]))
        for blocks in self._blocks:
            _transform_blocks(coef, blocks.positions, blocks.maps.swapaxes(1, 2))
        raw[:, self.terms.columns] = coef * self._factor
        return raw, -(raw @ self._mean)

    def column_factors(self, terms: Ints) -> Floats:
        """What multiplies the coefficient of each of these single columns to put it in the data's units."""
        return self._factor[self.terms.starts[terms]]

    def free_columns(self) -> Floats:
        """The intercept's column and the kept ones, orthonormal: n_free x n."""
        free = np.ones((self.n_free, len(self.share)))
        if self._kept_map.size:
            kept = self.terms.kept
            centred = self.design.columns(kept) - self._mean[kept, None]
            free[int(self.intercept) :] = self._kept_map.T @ centred
        return free

    def columns(self, terms: Ints, out: Floats) -> None:
        """Write the standardised columns of `terms` in the rows of `out`."""
        positions = self.terms.positions_of(terms)
        direct = len(positions) == len(out)
        raw = self.design.columns(self.terms.columns[positions], out if direct else None)
        standardise_rows(raw, self._centre[positions], self._factor[positions])
        for rows, maps in self._blocks_among(terms):
            raw[rows] = maps.swapaxes(1, 2) @ raw[rows]
        if not direct:
            out[:] = raw[self._used_among(terms)]

    def _starts_among(self, terms: Ints) -> Ints:
        """Where each of `terms` starts when their raw columns are laid end to end."""
        spans = self.terms.starts[terms + 1] - self.terms.starts[terms]
        return np.cumsum(spans) - spans

    def _used_among(self, terms: Ints) -> Ints:
        return ranges(self._starts_among(terms), self.widths[terms])

    def _blocks_among(self, terms: Ints) -> list[tuple[Ints, Floats]]:
        """For the wide ones of `terms`, laid end to end: their places and their maps."""
        found = []
        for blocks in self._blocks:
            at = np.minimum(np.searchsorted(blocks.terms, terms), len(blocks.terms) - 1)
            here = blocks.terms[at] == terms
            rows = self._starts_among(terms)[here, None] + np.arange(blocks.maps.shape[1])
            found.append((rows, blocks.maps[at[here]]))
        return found

    def neutralise_unseen(self, columns: Ints, block: Floats) -> None:
        """In `block`, new rows of the ascending `columns`, replace each unseen level by its term's means.

        Scoring such a row as the reference level would make the result depend on the levels' names.
        """
        terms = self.terms
        deficient = np.flatnonzero(self.widths < np.diff(terms.starts)) if self._blocks else np.arange(0)
        suspects = [terms.columns_of(term) for term in deficient[:, None]]
        if self._kept_map.shape[1] < len(terms.kept):
            suspects += terms.kept_by_term()
        for own in suspects:
            if len(own) > 1 and own[0] in columns:
                places, mean, unit = np.searchsorted(columns, own), self._mean[own], self.unit[own]
                unit = np.where(unit > 0, unit, 1 / np.maximum(np.abs(mean), 1))
                gram = self.design.gram(own, self.share, mean) * np.outer(unit, unit)
                values, directions = np.linalg.eigh(gram)
                lacking = directions[:, values < _RANK_TOLERANCE * len(own)].T * unit
                unseen = (np.abs(lacking @ (block[places] - mean[:, None])) > _SPAN_TOLERANCE).any(axis=0)
                block[np.ix_(places, np.flatnonzero(unseen))] = mean[:, None]

    def in_data_units(self, terms: Ints, coef: Floats) -> tuple[Ints, Floats, Floats]:
        """Design columns, their coefficients and the intercepts, for `coef` (v x free and terms' columns)."""
        positions = self.terms.positions_of(terms)
        slopes = coef[:, self.n_free :]
        if self._blocks:
            slopes = np.zeros((len(coef), len(positions)))
            slopes[:, self._used_among(terms)] = coef[:, self.n_free :]
            for places, maps in self._blocks_among(terms):
                _transform_blocks(slopes, places, maps.swapaxes(1, 2))
        columns, slopes = self.terms.columns[positions], slopes * self._factor[positions]
        if len(self.terms.kept):
            columns = np.concatenate([self.terms.kept, columns])
            slopes = np.hstack([coef[:, int(self.intercept) : self.n_free] @ self._kept_map.T, slopes])
        intercept = coef[:, 0] - slopes @ self._mean[columns] if self.intercept else np.zeros(len(coef))
        order = np.argsort(columns)
        return columns[order], slopes[:, order], intercept


class Limits:
    """The caller's bounds (2 x terms; infinite for none) and penalty factors, in the solvers' units."""

    def __init__(self, problem: Problem, scaling: Scaling) -> None:
        factors = np.ones(len(problem.terms)) if problem.penalty_factors is None else problem.penalty_factors
        #: These are finite. A term with an infinite factor is marked as not usable instead.
        self.penalty_factors = np.where(np.isinf(factors), 1.0, factors)
        self.weighted = bool((self.penalty_factors != 1).any())
        self.bounded = problem.bounds is not None
        bounds = problem.bounds if problem.bounds is not None else np.array([[-np.inf], [np.inf]])
        bounds = np.broadcast_to(bounds, (2, problem.design.shape[1]))
        kept, self._first_positions = problem.terms.kept, problem.terms.starts[:-1]
        self.free_bounds = np.tile([[-np.inf], [np.inf]], scaling.n_free)
        if np.isfinite(bounds[:, kept]).any():
            varying = kept[scaling.unit[kept] > 0]
            self.free_bounds[:, int(problem.intercept) :] = bounds[:, varying] / scaling.unit[varying]
        units = scaling.column_factors(np.arange(len(factors)))
        self.bounds = bounds[:, problem.terms.columns[self._first_positions]] / np.where(units > 0, units, 1)
        scaling.usable &= np.isfinite(factors) & self.bounds.any(axis=0)

    def of_columns(self, terms: Ints, widths: Ints) -> Floats:
        """The bounds of the free columns, and then of the columns of `terms`."""
        return np.hstack([self.free_bounds, np.repeat(self.bounds[:, terms], widths, axis=1)])

    def drop_blocked(self, gradients: Floats) -> None:
        """Zero the gradients (v x positions) that would move a coefficient from zero across its bound."""
        low, high = self.bounds
        for bound, clip in ((low, np.minimum), (high, np.maximum)):
            blocked = self._first_positions[bound == 0]
            gradients[:, blocked] = clip(gradients[:, blocked], 0)


def heavy_tailed(problem: Problem, variance: Floats, isolated: bool = False) -> Bulk | None:
    """The terms whose variance is set by a few outliers. `isolated` leaves out long, unbroken tails."""
    design, terms = problem.design, problem.terms
    if design.shape[0] * design.shape[1] > _MAX_EXAMINED_ENTRIES or not len(terms):
        return None
    columns = terms.columns[terms.starts[:-1]]
    deviations = np.sqrt(variance[columns])
    possible = np.diff(terms.starts) == 1
    if design.shape[0] * design.shape[1] > _MIN_SCREENED_ENTRIES:
        sample = np.ascontiguousarray(design.rows(_evenly_spaced(problem.weights, _SCREENED_ROWS)))
        rough = trimmed_ranges(sample, len(sample) * 3 // _SCREENED_ROWS)[columns] / _NORMAL_RANGE
        possible &= (rough > 0) & (deviations > _HEAVY_RATIO * rough / 1.25)
    suspects = np.flatnonzero(possible)
    if not len(suspects):
        return None
    rows, centres, spreads, trimmed_spreads = _evenly_spaced(problem.weights, _MEASURED_ROWS), [], [], []
    for some in cuts(0, len(suspects), SMALL // design.shape[0]):
        values = np.sort(design.columns(columns[suspects[some]]).take(rows, axis=1))
        centres.append((values[:, (len(rows) - 1) // 2] + values[:, len(rows) // 2]) / 2)
        distances = np.sort(np.abs(values - centres[-1][:, None]))
        # A column may be mostly one value, so the median deviation is taken over the other rows.
        middle = (np.count_nonzero(distances == 0, axis=1) + len(rows) - 1) // 2
        spreads.append(distances[np.arange(len(values)), middle] / _NORMAL_MAD)
        if isolated:
            near = distances[:, : -math.ceil(_TRIMMED_SHARE * len(rows))]
            trimmed_spreads.append(np.sqrt(np.mean(near**2, axis=1)))
    centre, spread = np.concatenate(centres), np.concatenate(spreads)
    heavy = (spread > 0) & (deviations[suspects] > _HEAVY_RATIO * spread)
    if isolated:
        heavy &= deviations[suspects] > _ISOLATED_RATIO * np.concatenate(trimmed_spreads)
    return Bulk(suspects[heavy], centre[heavy], spread[heavy]) if heavy.any() else None


def _evenly_spaced(weights: Floats, most: int) -> Ints:
    """Rows at equal steps of the total weight: every row of a small table, as often as it counts."""
    ends = np.cumsum(weights)
    count = int(min(max(ends[-1], np.count_nonzero(weights)), most))
    return np.searchsorted(ends, (np.arange(count) + 0.5) * (ends[-1] / count))
