"""An expression of columns that have gaps, under ``missing="model"``."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from l0reg.formula.expressions import Evaluated, learn_expression
from l0reg.formula.learn import Learner
from l0reg.formula.missing import missing_in
from l0reg.formula.recipes import Rows
from l0reg.formula.scope import Scope, Source, tested_columns
from l0reg.formula.variables import is_factor
from l0reg.inputs.gaps import MISSING_LEVEL, medians
from l0reg.inputs.names import shown
from l0reg.inputs.tables import Kind, kind_of, numbers_of
from l0reg.utils.arrays import Bools, Floats


def learn_around_gaps(source: Source, scope: Scope, used: Bools, weights: Floats) -> Evaluated:
    """Knots and centres are learned from the values that there are. A factor then keeps its gaps, and
    anything else is evaluated with its columns' gaps filled. `weights` are those of every row."""
    table, tested = scope.table, tested_columns(source.tree)
    columns, present = [j for j in source.columns if j not in tested], used.copy()
    for j in columns:
        present &= ~missing_in(table, j)
    if not weights[present].any():
        raise ValueError(f"No row has all the columns that {shown(source.label)} reads.")
    learner = Learner(scope, Rows(table, present), weights[present] > 0)
    expression, values, request = learn_expression(source, learner)
    complete = bool((present == used).all())
    if is_factor(values, request):
        if not complete and values.ndim == 1:
            values = values if isinstance(values.dtype, pd.CategoricalDtype) else values.astype(object)
            values = values.set_axis(np.flatnonzero(present[used])).reindex(range(int(used.sum())))
        return replace(expression, sees_missing=bool(tested)), values, request
    rows = Rows(table, used)
    fills = {
        scope.labels[j]: _fill(rows.column(scope.labels[j]), weights[used], expression.recodes)
        for j in columns
    }
    expression = replace(expression, fills=fills)
    if not complete:
        values = expression.evaluate(table.iloc[used, list(source.columns)])[0]
    return expression, values, request


def _fill(column: pd.Series, weights: Floats, recoded: bool) -> Any:
    if kind_of(column) == Kind.NUMBER:
        return float(medians(numbers_of(column)[:, None], weights)[0])
    if kind_of(column) == Kind.DATE or recoded:  # `MISSING_LEVEL` is no date, and has no code
        return pd.Series(weights).groupby(column.astype(object), sort=False).sum().idxmax()
    return MISSING_LEVEL
