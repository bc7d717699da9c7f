"""How every kind of design cuts its work, by size alone, and checks what it is asked for."""

import numpy as np

from l0reg.utils.arrays import Floats, Ints

SMALL = 1 << 22  # entries read in about a millisecond: less is not worth a thread
SCRATCH = 1 << 18  # entries that may be copied at a time
SIDE = 4096  # of a tile; it also bounds the rounding error of `Block.moments`


def cuts(start: int, stop: int, most: int) -> list[slice]:
    """Nearly equal slices of at most `most` items; one empty slice if there are none."""
    count = max(-((start - stop) // max(most, 1)), 1)
    edges = [start + (stop - start) * i // count for i in range(count + 1)]
    return [slice(edges[i], edges[i + 1]) for i in range(count)]


def checked_index(index: Ints, n_columns: int) -> Ints:
    index = np.asarray(index, dtype=np.intp)
    if len(index) and not 0 <= index.min() <= index.max() < n_columns:
        raise IndexError(f"a column is outside a matrix of {n_columns} columns")
    return index


def check_length(vectors: Floats, length: int) -> None:
    if vectors.shape[-1] != length:
        raise ValueError(f"expected vectors of length {length}, not {vectors.shape[-1]}")
