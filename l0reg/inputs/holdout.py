"""Rows that a fit never sees, coded as the training rows were."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from l0reg.design.base import Design
from l0reg.inputs.arrays import column_error, is_complex, read_rows
from l0reg.inputs.coding import Coding, Dataset
from l0reg.inputs.complex import ComplexCoding, real_response, split_halves
from l0reg.inputs.matrix import MatrixCoding
from l0reg.inputs.rows import checked_offset
from l0reg.utils.arrays import Floats, Ints


@dataclass(frozen=True)
class HeldOut:
    y: Floats
    weights: Floats
    offset: Floats | None  # n, or m x n
    coding: Coding
    rows: Any  # a table or a matrix, without the rows that were dropped
    clusters: Ints | None = None
    unknown: str = "raise"

    def encode(self, columns: Ints) -> Design:
        """Only these columns of the design."""
        return self.coding.encode(self.rows, columns, self.unknown)[0]


def held_out_rows(
    dataset: Dataset,
    data: Any,
    weights: Any = None,
    offset: Any = None,
    columns: Ints | None = None,
    unknown: str = "raise",
) -> HeldOut:
    """The pair ``(X, y)`` that goes with `l0fit`. X may have just the `columns` of one model.

    Numbers have no levels, so `unknown` changes nothing.
    """
    if dataset.strata is not None:
        raise ValueError(
            "Holdout cannot take strata= for its rows, nor can validate(new). Use strata() in l0glm, or CV."
        )
    return coded_rows(dataset, *_held_out_arrays(dataset.coding, data, weights, offset, columns))


def coded_rows(dataset: Dataset, rows: Any, response: Any, weights: Floats, offset: Any) -> HeldOut:
    """Complete held-out rows, with their offset as n or n x m."""
    family = dataset.problem.family
    offset = None if offset is None else checked_offset(offset, family)
    if dataset.strata is None:
        y = family.read(response)
    else:
        # A stratum that the training rows lacked has a baseline of its own, like any other.
        known = {label: code for code, label in enumerate(dataset.strata.labels)}
        labels: Any = dataset.coding.strata(rows)
        codes = np.array([known.setdefault(label, len(known)) for label in labels], np.intp)
        y = family.read_stratified(response, codes)
    if y.shape[1:] != dataset.problem.y.shape[1:]:
        raise ValueError("The hold-out response has another number of columns than the training response.")
    return HeldOut(y, weights, offset, dataset.coding, rows)


def _held_out_arrays(
    coding: Coding, data: Any, weights: Any, offset: Any, columns: Ints | None
) -> tuple[Any, Any, Floats, Any]:
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(f"With l0fit, the hold-out data is a pair (X, y), not {type(data).__name__}.")
    original = coding.original if isinstance(coding, ComplexCoding) else coding.unshaped
    assert isinstance(original, MatrixCoding)
    if original.has_offset and offset is None:
        raise ValueError("The model has an offset, so the hold-out rows need one: pass offset= with them.")
    try:
        matrix = original.read(data[0], "X")
        response, weights, offset = read_rows(matrix, data[1], weights, offset)
        # Any other coding fills gaps, and itself refuses what it cannot read.
        if type(coding) not in (MatrixCoding, ComplexCoding):
            coding.encode(data[0], np.arange(len(coding.column_names)) if columns is None else columns)
            return data[0], response, weights, offset
        design: Any = original.select(matrix, columns, "X").numeric("X")
        if original is coding and (isinstance(design, np.ndarray) or is_complex(response)):
            raise TypeError("It is complex, but the training data is real.")
        with np.errstate(all="ignore"):
            dense = isinstance(design, np.ndarray)
            sums = design.sum(axis=0) if dense else design.crossprod(np.ones((1, len(weights))))[0]
        for j in np.flatnonzero(~np.isfinite(sums))[:1]:
            values = design[:, j] if dense else design.columns(np.array([j]))[0]
            raise column_error(
                original.column_names[j if columns is None else columns[j]], values, matrix.row_labels
            )
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"In the hold-out data: {error}"
        ) from None
    if original is coding:
        return data[0], response, weights, offset
    return (
        data[0],
        real_response(response),
        np.tile(weights, 2),
        None if offset is None else split_halves(offset),
    )
