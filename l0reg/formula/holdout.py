"""Held-out rows of a table, read as the training rows were."""

from typing import Any

import numpy as np
import pandas as pd

from l0reg.formula.coding import FormulaCoding, require_table
from l0reg.formula.missing import Gaps, missing_in
from l0reg.formula.response import joined_response
from l0reg.inputs.coding import Dataset
from l0reg.inputs.holdout import HeldOut, coded_rows
from l0reg.inputs.matrix import positions_in
from l0reg.inputs.rows import checked_weights, column_or_values, row_numbers


def held_out_table(dataset: Dataset, data: Any, weights: Any = None, offset: Any = None) -> HeldOut:
    """The complete rows of the table that goes with `l0glm`."""
    coding = dataset.coding
    assert isinstance(coding, FormulaCoding)
    if isinstance(data, tuple):
        raise TypeError("With l0glm, Holdout takes a table like the training data, not (X, y).")
    table = require_table(data, "The hold-out data")
    if len(table) == 0:
        raise ValueError("The hold-out data has no rows.")
    gaps = Gaps(table, coding.missing)
    positions = positions_in(table, coding.required, "the hold-out data")
    for label, position in zip(coding.required, positions.tolist(), strict=True):
        gaps.drop(label, missing_in(table, position))

    weights = np.ones(len(table)) if weights is None else column_or_values(weights, table, "weights")
    weights = row_numbers(weights, len(table), table.index if data is table else None, "Holdout's weights")
    gaps.drop("weights", np.isnan(weights))
    offset = coding.offset(data, offset)
    if offset is not None:
        gaps.drop("offset", np.isnan(offset.T))
    variables = [*coding.stratifiers, *(variable for term in coding.terms for variable in term.variables)]
    computed = {id(v): v.expression for v in variables if v.expression.is_computed}
    for expression in (*coding.response, *computed.values()):
        positions_in(table, expression.columns, "the hold-out data")
        values, present = expression.evaluate(table)
        if values is not None:
            present[present] = ~np.asarray(pd.isna(values)).reshape(len(values), -1).any(axis=1)
        gaps.drop(expression.label, ~present)
    used = gaps.used
    if not used.any():
        raise ValueError("Every row of the hold-out data has missing values.")
    gaps.report("hold-out rows")

    table = table if used.all() else table[used]
    parts = [expression.evaluate(table)[0] for expression in coding.response]
    response = joined_response([expression.label for expression in coding.response], parts, table.index)
    offset = None if offset is None else offset[..., used].T
    return coded_rows(dataset, table, response, checked_weights(weights[used]), offset)
