"""A Dask array. Its chunks stay with the workers, and only results come back."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from operator import add, or_
from typing import Any
from uuid import uuid4

import dask
import numpy as np
from numpy.typing import NDArray

from l0reg.design.base import Design, check_length, checked_index, side_by_side
from l0reg.design.dense import DenseDesign
from l0reg.design.kinds import as_design
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.parallel import raise_if_cancelled, threads

FAN_IN = 8  # partial results that a worker holds at once while it pools them


class DaskDesign(Design):
    """Each operation is one `dask.compute`, on whichever scheduler is active, and reads a chunk once.

    A band is a row of chunks, and a strip is a column of them. A chunk is a small design of its own, so it
    may be dense or SciPy sparse. Partial results are pooled in an order fixed by the chunks, so neither
    the scheduler nor a lost worker changes the answer.
    """

    def __init__(self, matrix: Any) -> None:
        self._source, self.matrix = matrix, matrix.copy()
        if np.isnan(self.matrix.shape).any():
            self.matrix.compute_chunk_sizes()
        self.shape = (int(self.matrix.shape[0]), int(self.matrix.shape[1]))
        self._bands, self._strips = (_spans(sizes) for sizes in self.matrix.chunks)

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        check_length(weights, self.shape[0])
        if not self._strips:
            return np.empty((len(weights), 0)), np.empty((len(weights), 0))
        tasks = self._tasks(_moments, weights, list(self._strips))
        return side_by_side(_compute([_tree_reduce(or_, strip) for strip in tasks.T])).mean_and_variance()

    def crossprod(self, vectors: Floats) -> Floats:
        check_length(vectors, self.shape[0])
        if 0 in self.shape:
            return np.zeros((len(vectors), self.shape[1]))
        tasks = self._tasks(_crossprod, vectors, list(self._strips))
        return np.hstack(_compute([_tree_reduce(add, strip) for strip in tasks.T]))

    def times(self, coef: Floats) -> Floats:
        check_length(coef, self.shape[1])
        used = np.flatnonzero(coef.any(axis=0))
        if not (len(used) and self._bands):
            return np.zeros((len(coef), self.shape[0]))
        tasks = self._tasks(_times, (used, coef[:, used]), list(self._places(used)))
        return np.hstack(_compute([_tree_reduce(add, band) for band in tasks]))

    def columns(self, index: Ints, out: Floats | None = None) -> Floats:
        index = checked_index(index, self.shape[1])
        result = np.empty((len(index), self.shape[0])) if out is None else out
        if result.size:
            places = self._places(index)
            parts = iter(_compute(self._tasks(_columns, index, list(places)).ravel()))
            for rows in self._bands.values():
                for some in places.values():
                    result[some, rows] = next(parts)
        return result

    def gram(self, index: Ints, weights: Floats, centre: Floats) -> Floats:
        index = checked_index(index, self.shape[1])
        if not (len(index) and self._bands):
            return np.zeros((len(index), len(index)))
        places = self._places(index)
        if len(places) == 1:
            grams = list(self._tasks(_gram, (index, weights, centre), list(places)).ravel())
        else:
            position = np.argsort(np.concatenate(list(places.values())))
            bands = zip(self._bands.values(), self._tasks(_columns, index, list(places)), strict=True)
            join = dask.delayed(_joined_gram)
            grams = [join(position, weights[rows], centre, *parts) for rows, parts in bands]
        return np.array(_compute([_tree_reduce(add, grams)])[0])

    def fingerprint(self) -> str:
        """Dask's name for the array. It changes on assignment, but not if the files behind it do."""
        return f"{self.shape[0]}x{self.shape[1]}:{self._source.name}"

    def _places(self, index: Ints) -> dict[int, Ints]:
        """For each strip of chunks that holds some of these columns, their places in `index`."""
        places = {j: _among(index, columns) for j, columns in self._strips.items()}
        return {j: some for j, some in places.items() if len(some)}

    def _tasks(self, work: Callable[..., Any], operand: Any, strips: list[int]) -> NDArray[Any]:
        """`work` on each chunk of these strips, as a bands x strips array of delayed results."""
        # Through `map_blocks`, Dask fuses the reading of a chunk with its use, so no chunk is stored or sent.
        # The names spare Dask from hashing the operand. Older versions fail on a tuple led by an array.
        shared = dask.delayed((self._bands, self._strips, operand), f"l0reg-{uuid4().hex}", traverse=False)
        results = self.matrix.map_blocks(
            _on_chunk,
            work=work,
            shared=shared,
            name=f"l0reg{work.__name__.replace('_', '-')}-{uuid4().hex}",
            meta=np.empty((0, 0)),
        )
        return results.to_delayed()[np.ix_(list(self._bands), strips)]


def _spans(sizes: Sequence[int]) -> dict[int, slice]:
    """The positions that each chunk covers along an axis, leaving out empty chunks."""
    edges = np.cumsum([0, *sizes]).tolist()
    return {i: slice(start, stop) for i, (start, stop) in enumerate(pairwise(edges)) if stop > start}


def _among(index: Ints, columns: slice) -> Ints:
    """The places in `index` of the columns that lie in this strip."""
    return np.flatnonzero((index >= columns.start) & (index < columns.stop))


def _tree_reduce(operator: Callable[[Any, Any], Any], tasks: Any) -> Any:
    tasks, pool = list(tasks), dask.delayed(_reduce)
    while len(tasks) > 1:
        tasks = [pool(operator, *tasks[i : i + FAN_IN]) for i in range(0, len(tasks), FAN_IN)]
    return tasks[0]


def _compute(tasks: Any) -> list[Any]:
    raise_if_cancelled()
    return list(dask.compute(*tasks))


# What follows runs on the workers.


def _reduce(operator: Callable[[Any, Any], Any], *parts: Any) -> Any:
    return reduce(operator, parts)


def _on_chunk(chunk: Any, work: Callable[..., Any], shared: Any, block_id: Any = None) -> Any:
    bands, strips, operand = shared
    rows, columns = bands[block_id[0]], strips[block_id[1]]
    expected = (rows.stop - rows.start, columns.stop - columns.start)
    if chunk.shape != expected:
        raise ValueError(f"Chunk {block_id} of X has the shape {chunk.shape}, but X declares {expected}.")
    with threads(1):
        return work(as_design(chunk), operand, rows, columns)


def _moments(chunk: Any, weights: Floats, rows: slice, columns: slice) -> Any:
    return chunk.poolable_moments(weights[:, rows])


def _crossprod(chunk: Design, vectors: Floats, rows: slice, columns: slice) -> Floats:
    return chunk.crossprod(vectors[:, rows])


def _times(chunk: Design, operand: tuple[Ints, Floats], rows: slice, columns: slice) -> Floats:
    used, values = operand
    here, coef = _among(used, columns), np.zeros((len(values), chunk.shape[1]))
    coef[:, used[here] - columns.start] = values[:, here]
    return chunk.times(coef)


def _columns(chunk: Design, index: Ints, rows: slice, columns: slice) -> Floats:
    return chunk.columns(index[_among(index, columns)] - columns.start)


def _gram(chunk: Design, operand: tuple[Ints, Floats, Floats], rows: slice, columns: slice) -> Floats:
    index, weights, centre = operand
    return chunk.gram(index - columns.start, weights[rows], centre)


def _joined_gram(position: Ints, weights: Floats, centre: Floats, *parts: Floats) -> Floats:
    with threads(1):
        return DenseDesign(np.vstack(parts).T).gram(position, weights, centre)
