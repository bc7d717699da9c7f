"""Which Design wraps which kind of matrix."""

import sys
from importlib import import_module
from typing import Any

import numpy as np

from l0reg.design.base import Design
from l0reg.design.dense import DenseDesign

# The library, its matrix class, our module and our class. A library that the caller has not
# imported cannot have made the matrix, so neither it nor our module for it is loaded.
KINDS = (
    ("scipy.sparse", "sparray", "l0reg.design.sparse", "SparseDesign"),
    ("scipy.sparse", "spmatrix", "l0reg.design.sparse", "SparseDesign"),
    ("dask.array", "Array", "l0reg.design.chunked", "DaskDesign"),
)


def as_design(matrix: Any) -> Design:
    """Wrap a NumPy, SciPy sparse or Dask matrix of real numbers. A Design passes through."""
    if isinstance(matrix, Design):
        return matrix
    kind = DenseDesign if isinstance(matrix, np.ndarray) else _optional_kind(matrix)
    if matrix.ndim != 2:
        raise ValueError(f"X must have two dimensions (rows and columns), but its shape is {matrix.shape}.")
    if matrix.dtype.kind not in "fiub":
        raise TypeError(f"X must hold real numbers, but its dtype is {matrix.dtype}.")
    if hasattr(matrix, "mask") and np.ma.is_masked(matrix):
        raise ValueError("X has masked entries. Drop those rows or fill them in.")
    return kind(matrix)


def _optional_kind(matrix: Any) -> Any:
    for library, their_class, module, our_class in KINDS:
        if isinstance(matrix, getattr(sys.modules.get(library), their_class, ())):
            return getattr(import_module(module), our_class)
    raise TypeError(
        f"X must be a NumPy array, a SciPy sparse matrix or a Dask array, not {type(matrix).__name__}."
    )
