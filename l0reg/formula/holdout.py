"""Held-out rows of a table, read as the training rows were."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from l0reg.formula.coding import FormulaCoding, grouping_of, require_table
from l0reg.formula.expressions import Expression
from l0reg.formula.missing import Gaps, missing_in
from l0reg.formula.response import joined_response
from l0reg.formula.variables import Variable
from l0reg.inputs.coding import Dataset
from l0reg.inputs.holdout import HeldOut, coded_rows
from l0reg.inputs.matrix import positions_in
from l0reg.inputs.rows import checked_weights, column_or_values, row_numbers
from l0reg.utils.arrays import Bools, Ints


def held_out_table(
    dataset: Dataset,
    data: Any,
    weights: Any = None,
    offset: Any = None,
    columns: Ints | None = None,
    unknown: str = "raise",
) -> HeldOut:
    """The complete rows of the table that goes with `l0glm`.

    To score one model, `columns` are all that the rows need, and their weights and clusters are read by name.
    """
    coding = dataset.coding.unshaped
    assert isinstance(coding, FormulaCoding)
    if isinstance(data, tuple):
        raise TypeError("With l0glm, the hold-out data is a table like the training data, not (X, y).")
    table = require_table(data, "The hold-out data")
    if len(table) == 0:
        raise ValueError("The hold-out data has no rows.")
    gaps = Gaps(table, coding.missing)
    required, terms = coding.required, coding.terms
    subjects: tuple[Variable, ...] = ()
    if columns is not None:
        columns = columns[columns < len(coding.names)]
        terms, weights = (
            [term for term, _ in coding.parts(columns)],
            coding.weights_column if weights is None else weights,
        )
        if all(label in table.columns for v in coding.subjects for label in v.expression.columns):
            subjects = coding.subjects
        read = {label for j in columns.tolist() for own in coding.variables(j).values() for label in own}
        read.update(label for v in coding.stratifiers for label in v.expression.columns)
        required = [label for label in required if label in read]
    for label, position in zip(
        required, positions_in(table, required, "the hold-out data").tolist(), strict=True
    ):
        gaps.drop(label, missing_in(table, position))

    weights = np.ones(len(table)) if weights is None else column_or_values(weights, table, "weights")
    weights = row_numbers(weights, len(table), table.index if data is table else None, "The hold-out weights")
    gaps.drop("weights", np.isnan(weights))
    offset = coding.offset(data, offset)
    if offset is not None:
        gaps.drop("offset", np.isnan(offset.T))
    computed = {id(v): v for term in terms for v in term.variables if v.expression.is_computed}
    others = [*coding.response, *(v.expression for v in coding.stratifiers if v.expression.is_computed)]
    for expression in (*others, *(v.expression for v in subjects)):
        gaps.drop(expression.label, _lacking(expression, table, columns is None))
    for variable in computed.values():
        lacking = _lacking(variable.expression, table, unknown == "raise")
        gaps.drop(variable.label, lacking & ~coding.excused(variable, table, unknown))
    used = gaps.used
    if not used.any():
        raise ValueError("Every row of the hold-out data has missing values.")
    gaps.report("hold-out rows")

    table = table if used.all() else table[used]
    parts = [expression.evaluate(table)[0] for expression in coding.response]
    response = joined_response([expression.label for expression in coding.response], parts, table.index)
    offset = None if offset is None else offset[..., used].T
    held = coded_rows(dataset, table, response, checked_weights(weights[used]), offset)
    return replace(held, clusters=grouping_of(subjects, table).codes if subjects else None, unknown=unknown)


def _lacking(expression: Expression, table: pd.DataFrame, strict: bool) -> Bools:
    positions_in(table, expression.columns, "the hold-out data")
    values, present = expression.evaluate(table, strict)
    if values is not None:
        present[present] = ~np.asarray(pd.isna(values)).reshape(len(values), -1).any(axis=1)
    return ~present
