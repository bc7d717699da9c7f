"""Rows that a fit never sees, coded as the training rows were."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from l0reg.design.base import Design
from l0reg.inputs.arrays import column_error, read_rows
from l0reg.inputs.coding import Coding, Dataset
from l0reg.inputs.complex import ComplexCoding, real_rows
from l0reg.inputs.matrix import MatrixCoding
from l0reg.inputs.rows import checked_offset, is_complex
from l0reg.inputs.tables import non_finite_columns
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
    """`data` is a table for `l0glm`, and a pair ``(X, y)`` for `l0fit`.

    To score one model, give its `columns`: the rows then need only what those are computed from.
    """
    coding, family = dataset.coding, dataset.problem.family
    if coding.formula is not None:
        found = coding.unshaped.read_held_out(data, weights, offset, columns, unknown)
        rows, response, weights, offset, clusters = found
    elif dataset.strata is None:
        response, weights, offset = _read_pair(coding, data, weights, offset, columns)
        rows, clusters = data[0], None
    else:
        raise ValueError(
            "Holdout cannot take strata= for its rows, nor can validate(new). Use strata() in l0glm, or CV."
        )
    offset = checked_offset(offset, family)
    if dataset.strata is None:
        y = family.read(response)
    else:
        # A stratum that the training rows lacked has a baseline of its own, like any other.
        known = {label: code for code, label in enumerate(dataset.strata.labels)}
        labels: Any = coding.strata(rows)
        codes = np.array([known.setdefault(label, len(known)) for label in labels], np.intp)
        y = family.read_stratified(response, codes)
    if y.shape[1:] != dataset.problem.y.shape[1:]:
        raise ValueError("The hold-out response has another number of columns than the training response.")
    return HeldOut(y, weights, offset, coding, rows, clusters, unknown)


def _read_pair(
    coding: Coding, data: Any, weights: Any, offset: Any, columns: Ints | None
) -> tuple[Any, Floats, Any]:
    """The response, weights and offset of ``(X, y)``, once X is known to be fit for `coding`."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(f"With l0fit, the hold-out data is a pair (X, y), not {type(data).__name__}.")
    original = coding.original if isinstance(coding, ComplexCoding) else coding.unshaped
    assert isinstance(original, MatrixCoding)
    if original.has_offset and offset is None:
        raise ValueError("The model has an offset, so the hold-out rows need one: pass offset= with them.")
    try:
        matrix = original.read(data[0], "X")
        rows = read_rows(matrix, data[1], weights, offset)
        if type(coding) in (MatrixCoding, ComplexCoding):
            design = original.select(matrix, columns, "X").numeric("X")
            if original is coding and (isinstance(design, np.ndarray) or is_complex(rows[0])):
                raise TypeError("It is complex, but the training data is real.")
            for j, values in non_finite_columns(design):
                name = original.column_names[j if columns is None else columns[j]]
                raise column_error(name, values, matrix.row_labels)
        else:  # any other coding fills gaps, and raises its own errors as it encodes
            coding.encode(data[0], np.arange(len(coding.column_names)) if columns is None else columns)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"In the hold-out data: {error}") from None
    return real_rows(*rows) if isinstance(coding, ComplexCoding) else rows
