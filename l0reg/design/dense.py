"""A NumPy array, in memory or mapped from a file."""

from collections.abc import Iterator
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l0reg.design.base import SCRATCH, SMALL, Design, Moments, check_length, checked_index, cuts, side_by_side
from l0reg.design.sweeps import TYPECODES, Block, mirror
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.parallel import raise_if_cancelled, thread_map

PIECES = 16  # a sum over rows is split only until there are this many pieces of work
SIDE = 4096  # of a tile; it also bounds the rounding error of `Block.moments`
TINY = 1 << 15  # entries; a matrix of no more is read whole, where a larger one is read in part


class DenseDesign(Design):
    """Any real dtype and any strides. Types that `Block` cannot read are converted a tile at a time."""

    def __init__(self, matrix: NDArray[Any]) -> None:
        self.matrix = np.asarray(matrix)
        self.shape = self.matrix.shape
        dtype = self.matrix.dtype
        self._native = dtype.char in TYPECODES and dtype.byteorder in "=|" and self.matrix.flags.aligned

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        return self.poolable_moments(weights).mean_and_variance()

    def poolable_moments(self, weights: Floats) -> Moments:
        weights = np.ascontiguousarray(weights, dtype=np.float64)
        check_length(weights, self.shape[0])
        if self._native and self.matrix.size <= SMALL and self.shape[0] <= SIDE:
            return _moments(Block(self.matrix), weights, self.shape[1])

        def pool(piece: tuple[slice, slice]) -> Moments:
            band, strip = piece
            tiles = self._tiles(self.matrix, band, strip)
            width = strip.stop - strip.start
            return reduce(or_, (_moments(block, weights[:, rows], width) for rows, block in tiles))

        pieces = self._grid(self.matrix)
        by_strip: list[Moments] = []
        for (band, _), part in zip(pieces, thread_map(pool, pieces, self._threads()), strict=True):
            by_strip.append(by_strip.pop() | part if band.start else part)
        return side_by_side(by_strip)

    def crossprod(self, vectors: Floats) -> Floats:
        return self._product(vectors, self.matrix)

    def times(self, coef: Floats) -> Floats:
        n, p = self.shape
        check_length(coef, p)
        if self.matrix.size > TINY:
            used = np.flatnonzero(coef.any(axis=0))
            # Picking a column out of C order reads a cache line for each entry.
            if len(used) * (24 if _by_rows(self.matrix) else 4) <= p:
                out = np.zeros((len(coef), n))
                for rows in cuts(0, n, SCRATCH // max(len(used), 1)):
                    picked = DenseDesign(self.matrix[rows]).columns(used)
                    Block(picked).add_product(np.ascontiguousarray(coef[:, used], np.float64), out[:, rows])
                return out
        return self._product(coef, self.matrix.T)

    def columns(self, index: Ints, out: Floats | None = None) -> Floats:
        index = np.ascontiguousarray(index, dtype=np.intp)
        n = self.shape[0]
        result = np.empty((len(index), n)) if out is None else out
        if self._native and len(index) * n <= SCRATCH:
            Block(self.matrix).gather(index, result)
            return result
        check_length(result, n)

        def gather(rows: slice) -> None:
            block, positions = self._with_columns(rows, index)
            block.gather(positions, result[:, rows])

        height = SCRATCH // max(len(index), 1)
        # A long run of rows reads a column of a Fortran-ordered matrix in one go.
        least = 1 if not self._native else 256 if _by_rows(self.matrix) else SIDE
        thread_map(gather, cuts(0, n, max(height, least)), 1 if result.size <= 2 * SCRATCH else None)
        return result

    def rows(self, index: Ints) -> Floats:
        return np.asarray(self.matrix[index], np.float64)

    def gram(self, index: Ints, weights: Floats, centre: Floats) -> Floats:
        index = np.ascontiguousarray(index, dtype=np.intp)
        weights = np.ascontiguousarray(weights, dtype=np.float64)
        centre = np.ascontiguousarray(centre, dtype=np.float64)
        n, k = self.shape[0], len(index)
        check_length(weights, n)

        def add_up(band: slice) -> Floats:
            total = np.zeros((k, k))
            for rows in cuts(band.start, band.stop, max(SCRATCH // max(k, 1), 256)):
                raise_if_cancelled()
                block, positions = self._with_columns(rows, index)
                block.add_gram(positions, weights[rows], centre, total)
            return total

        # Each band holds a sum of its own, so wide sums get few bands.
        n_bands = max(min(PIECES, n * k * (k + 200) // (16 * SMALL), 4 * SCRATCH // max(k * k, 1)), 1)
        total, *others = thread_map(add_up, cuts(0, n, -(-n // n_bands)))
        for other in others:
            total += other
        mirror(total)
        return total

    def fingerprint(self) -> str:
        """A hash of every entry of a small matrix; else of a few whole rows and a few whole columns."""
        n, p = self.shape
        samples = [self.matrix]
        if self.matrix.size > TINY:
            # Neighbours share a cache line, whichever way the matrix lies.
            run = 4 if self.matrix.size > SMALL else 2
            samples = [self.matrix[top : top + run] for top in (n // 4, 3 * n // 4)]
            samples += [self.matrix[:, left : left + run] for left in (p // 4, 3 * p // 4)]
        digest = 0
        for sample in samples:
            long = sample if len(sample) >= sample.shape[1] else sample.T
            for rows in cuts(0, len(long), SCRATCH // max(long.shape[1], 1)):
                digest = (digest * 1_000_003 + self._block(long[rows]).digest()) % (1 << 64)
        return f"{n}x{p}:{digest:016x}"

    def _product(self, vectors: Floats, matrix: NDArray[Any]) -> Floats:
        """``vectors @ matrix``, where `matrix` is X or its transpose."""
        vectors = np.ascontiguousarray(vectors, dtype=np.float64)
        out = np.zeros((len(vectors), matrix.shape[1]))
        n_threads = self._threads(len(vectors))
        if self._native and n_threads == 1:
            Block(matrix).add_product(vectors, out)
            return out
        check_length(vectors, len(matrix))

        def multiply(piece: tuple[slice, slice]) -> Floats:
            band, strip = piece
            # The first band of a strip adds straight into the result.
            total = np.zeros_like(out[:, strip]) if band.start else out[:, strip]
            for rows, block in self._tiles(matrix, band, strip):
                block.add_product(vectors[:, rows], total)
            return total

        pieces = self._grid(matrix, len(vectors))
        for (band, strip), total in zip(pieces, thread_map(multiply, pieces, n_threads), strict=True):
            if band.start:
                out[:, strip] += total
        return out

    def _grid(self, matrix: NDArray[Any], n_vectors: int = 1) -> list[tuple[slice, slice]]:
        """The pieces of work, each a band of rows and a strip of columns, one strip after another."""
        n, p = matrix.shape
        # Reading from memory wants long contiguous runs, which matter less as the vectors multiply.
        width = SIDE // (1 + (n_vectors > 4) + 2 * (n_vectors > 64)) if _by_rows(matrix) else SIDE // 8
        entries = (SMALL if self._native else SCRATCH) // (2 + n_vectors // 4)
        strips = cuts(0, p, max(width, entries // max(n, 1)))
        n_bands = max(min(PIECES // len(strips), n // SIDE), 1)
        return [(band, strip) for strip in strips for band in cuts(0, n, -(-n // n_bands))]

    def _threads(self, n_vectors: int = 1) -> int | None:
        return 1 if self.matrix.size * (1 + n_vectors // 8) <= SMALL else None

    def _tiles(self, matrix: NDArray[Any], band: slice, strip: slice) -> Iterator[tuple[slice, Block]]:
        height = SIDE if self._native else min(SIDE, SCRATCH // max(strip.stop - strip.start, 1))
        for rows in cuts(band.start, band.stop, height):
            raise_if_cancelled()
            yield rows, self._block(matrix[rows, strip])

    def _block(self, tile: NDArray[Any]) -> Block:
        return Block(tile if self._native else tile.astype(np.float64))

    def _with_columns(self, rows: slice, index: Ints) -> tuple[Block, Ints]:
        """A block of these rows, and where the columns `index` are in it."""
        if self._native:
            return Block(self.matrix[rows]), index
        picked = self.matrix[rows, checked_index(index, self.shape[1])]
        return self._block(picked), np.arange(len(index))


def _moments(block: Block, weights: Floats, n_columns: int) -> Moments:
    mass, out = np.empty(len(weights)), np.empty((3, len(weights), n_columns))
    block.moments(weights, mass, out)
    return Moments(mass[:, None], out[0], out[1], out[2])


def _by_rows(matrix: NDArray[Any]) -> bool:
    return abs(matrix.strides[1]) <= abs(matrix.strides[0])
