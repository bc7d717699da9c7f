"""LIBSVM's text format: on each line a label, then ``index:value`` for each entry that is not zero."""

import io
import math
import os
import re
from collections.abc import Iterator
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd

from l0reg.datasets.text import numbered_lines
from l0reg.exceptions import DataWarning, warn
from l0reg.utils.arrays import Floats

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LARGEST_INDEX = 100_000_000
MOST_FRAME_COLUMNS = 2_000_000
MOST_FRAME_CELLS = 1 << 28  # unless a tenth of them are in the file, which then justifies the memory
BATCH = 1 << 21  # characters parsed at a time

# Byte-order marks (of joined files too), DOS's end-of-file mark, and a word processor's spaces and minus.
_PLAIN = str.maketrans({"\ufeff": " ", "\x1a": " ", "\xa0": " ", "\u202f": " ", "\u2212": "-"})
# scikit-learn would read "1_0" as 10, and skip whatever first pair begins with "qid".
_FOREIGN = re.compile(r"_|q(?!id:\d+(?:\s|$))")


@overload
def read_libsvm(
    path: str | os.PathLike[str],
    n_features: int | None = ...,
    sparse: Literal[False] = ...,
    *,
    zero_based: bool = ...,
) -> pd.DataFrame: ...
@overload
def read_libsvm(
    path: str | os.PathLike[str], n_features: int | None = ..., sparse: bool = ..., *, zero_based: bool = ...
) -> Any: ...
def read_libsvm(
    path: str | os.PathLike[str],
    n_features: int | None = None,
    sparse: bool = False,
    *,
    zero_based: bool = False,
) -> "pd.DataFrame | tuple[csr_array, Floats]":
    """Read a file in LIBSVM's (SVMlight's) format.

    Parameters
    ----------
    path : str or path
        Plain text, or gzip, bzip2 or xz under any name; UTF-8, UTF-16 or UTF-32. Blank lines,
        ``#`` comments and ``qid:`` are skipped, and ``nan`` is a missing value.
    n_features : int, optional
        The number of feature columns; by default, up to the largest index in the file. A file leaves
        zeros out, so give a test file the width of its training file.
    sparse : bool
        Return a sparse matrix and the labels instead of a DataFrame.
    zero_based : bool
        Begin the columns at index 0 even if this file never uses it. Otherwise they begin at 1, or
        at 0 if the file has an index 0.

    Returns
    -------
    DataFrame, or (scipy.sparse.csr_array, ndarray)
        Columns `y`, `x1`, `x2`, ..., where `x7` is always index 7. The sparse X has the same feature
        columns in the same order, so index 1 is ``X[:, 0]`` unless there is an index 0.

    Raises
    ------
    ValueError
        For a malformed line, with its number. Also for an index above 100,000,000, a line of over
        134 million characters, and a DataFrame of over 2,000,000 columns or of over 268 million
        cells of which nine tenths are left out of the file.
    """
    from scipy.sparse import csr_array

    path = os.path.expanduser(os.fsdecode(path))
    if n_features is not None:
        if isinstance(n_features, bool) or not isinstance(n_features, Integral):
            raise TypeError(f"n_features must be an integer, not {n_features!r}.")
        if not 0 <= int(n_features) <= LARGEST_INDEX:
            raise ValueError(f"n_features must be from 0 to {LARGEST_INDEX:,}, not {n_features}.")
    batches = [_parse(path, numbers, lines) for numbers, lines in _batches(path)]
    if not batches:
        raise ValueError(f"{path} has no rows of data.")
    y, line_numbers, lengths, indices, values = (np.concatenate(part) for part in zip(*batches, strict=True))
    del batches
    ends = np.cumsum(lengths)

    first = 0 if zero_based or not indices.all() else 1
    indices -= first
    needed = int(indices.max(initial=-1)) + 1
    width = needed if n_features is None else int(n_features)
    widest = line_numbers[np.searchsorted(ends, indices.argmax(), "right")] if needed else 0
    if needed > width:
        raise ValueError(
            f"{path}, line {widest}: index {needed - 1 + first} needs {needed} columns, "
            f"but n_features is {width}."
        )
    starts = np.r_[0, ends].astype(np.int32 if len(values) < 2**31 else np.int64)
    X = csr_array((values, indices, starts), shape=(len(y), width))
    if sparse:
        if first == 0 and not zero_based:
            warn(
                DataWarning,
                f"{path} uses index 0, so the columns of X begin there. Pass zero_based=True for it and "
                "for its test file, or a file that lacks index 0 would be one column out of step.",
            )
        return X, y
    if width > MOST_FRAME_COLUMNS or len(y) * width > max(MOST_FRAME_CELLS, 10 * len(values)):
        cause = f"line {widest} has index {needed - 1 + first}" if width == needed else "n_features says so"
        raise ValueError(
            f"{path} would make a DataFrame of {len(y):,} x {width:,} ({len(y) * width * 8e-9:.2g} GB), "
            f"mostly zeros, because {cause}. Pass sparse=True and fit with l0fit."
        )
    frame = pd.DataFrame(X.toarray(), columns=[f"x{j}" for j in range(first, first + width)], copy=False)
    frame.insert(0, "y", y)
    return frame


def _batches(path: str) -> Iterator[tuple[list[int], list[str]]]:
    """The lines that hold data, without their comments, and their numbers."""
    numbers: list[int] = []
    lines: list[str] = []
    size = 0
    for number, line in numbered_lines(path):
        line = line.partition("#")[0]
        if not line.isascii() or "\x1a" in line:
            line = line.translate(_PLAIN)
        if line := line.strip():
            numbers.append(number)
            lines.append(line)
            size += len(line)
        if size > BATCH:
            yield numbers, lines
            numbers, lines, size = [], [], 0
    if lines:
        yield numbers, lines


def _parse(path: str, numbers: list[int], lines: list[str]) -> tuple[Any, ...]:
    """Labels, line numbers, entries a row, indices and values. Halves a bad batch to find the line."""
    from sklearn.datasets import load_svmlight_file

    text = "\n".join(lines)
    try:
        if not (("_" in text or "q" in text) and _FOREIGN.search(text)):
            X, y = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)
            if X.shape[1] <= LARGEST_INDEX + 1 and not (np.isinf(X.data).any() or np.isinf(y).any()):
                return y, np.array(numbers), np.diff(X.indptr), X.indices.astype(np.int32), X.data
    except (ValueError, OverflowError):
        pass
    if len(lines) > 1:
        half = len(lines) // 2
        _parse(path, numbers[:half], lines[:half])
        _parse(path, numbers[half:], lines[half:])
    raise ValueError(f"{path}, line {numbers[0]}: {_fault(lines[0])}.")


def _fault(line: str) -> str:
    """What is wrong with a line that could not be parsed."""
    label, *pairs = line.split()
    if ":" in label:
        return f"it begins with {label[:40]!r}, not with a label"
    if not _is_number(label):
        hint = " (CSV files, several labels and decimal commas are not read)" if "," in label else ""
        return f"the label {label[:40]!r} is not a finite number{hint}"
    previous = -1
    for pair in pairs[1:] if pairs and re.fullmatch(r"qid:\d+", pairs[0]) else pairs:
        index, colon, value = pair.partition(":")
        if not colon or not re.fullmatch(r"\+?[0-9]+", index):
            return f"{pair[:40]!r} is not index:value with a whole index of 0 or more"
        if float(index) > LARGEST_INDEX:
            return f"index {index[:40]} is above the limit of {LARGEST_INDEX:,}"
        if float(index) <= previous:
            return f"index {index[:40]} follows index {previous}, but indices must rise along a line"
        if not _is_number(value):
            hint = " (the decimal mark must be a point, and spaces separate the pairs)" * ("," in value)
            return f"the value in {pair[:40]!r} is not a finite number{hint}"
        previous = int(float(index))
    return f"{line[:40]!r} is not a label followed by index:value pairs"


def _is_number(text: str) -> bool:
    try:
        return "_" not in text and not math.isinf(float(text.encode()))
    except ValueError:
        return False
