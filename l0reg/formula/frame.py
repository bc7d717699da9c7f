"""The training rows of a formula, and the values of its variables on them: R's model frame."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from l0reg.formula.expressions import Expression, learn_expression
from l0reg.formula.factors import AsFactor
from l0reg.formula.learn import Learner
from l0reg.formula.missing import Gaps, column_of, missing_in, non_finite_columns, without
from l0reg.formula.recipes import Rows
from l0reg.formula.scope import Scope, Source
from l0reg.inputs.arrays import column_error
from l0reg.inputs.rows import plain as in_plain_dtype
from l0reg.inputs.tables import numeric_blocks
from l0reg.utils.arrays import Bools, Ints

Evaluated = tuple[Expression, Any, AsFactor | None]


@dataclass(frozen=True)
class Frame:
    blocks: list[tuple[Any, Ints]]  # the plain columns, each block with its places among them
    evaluated: dict[str, Evaluated]  # by the sources' keys, but for those that read an empty column
    counted: Bools  # the rows used that have weight
    empty: list[int]  # positions in the table of columns that have no values
    required: list[Any]  # labels of the columns in which a missing value drops the row


def model_frame(
    scope: Scope,
    plain: Ints,
    kinds: Ints,
    essential: list[Source],
    optional: list[Source],
    training_only: list[Source],
    weights: np.ndarray | None,
    gaps: Gaps,
) -> Frame:
    """`essential` are the response, offsets and strata. An empty column among `optional` costs no rows.

    `training_only` are essential too, but held-out rows need not have them.
    """
    table, labels = scope.table, scope.labels

    def read_by(sources: list[Source]) -> list[int]:
        return list({j: None for source in sources if not source.sees_missing for j in source.columns})

    for j in read_by(essential + training_only):
        gaps.drop(labels[j], missing_in(table, j))
    gaps.require_enough()

    blocks = numeric_blocks(table, plain, kinds)
    missing = {j: missing_in(table, j) for j in read_by(optional)}
    suspects = [(block, k, int(plain[own[k]])) for block, own in blocks for k in non_finite_columns(block)]
    missing |= {j: np.isnan(column_of(block, k)) for block, k, j in suspects}
    empty = {j for j, rows in missing.items() if gaps.policy == "drop" and gaps.is_empty(rows)}
    for j, rows in missing.items():
        if j not in empty:
            gaps.drop(labels[j], rows)

    sources = essential + [s for s in optional if s.sees_missing or empty.isdisjoint(s.columns)]
    evaluated, counted = _evaluate(scope, sources + training_only, weights, gaps)
    for block, k, j in suspects:
        if np.isinf(values := column_of(block, k)[gaps.used]).any():
            raise column_error(labels[j], values, table.index[gaps.used])
    blocks = [
        (without(block, gaps.used, [k for b, k, j in suspects if b is block and j in empty]), own)
        for block, own in blocks
    ]
    required = [labels[j] for j in dict.fromkeys([*read_by(sources), *plain.tolist()]) if j not in empty]
    return Frame(blocks, evaluated, counted, sorted(empty), required)


def _evaluate(
    scope: Scope, sources: list[Source], weights: np.ndarray | None, gaps: Gaps
) -> tuple[dict[str, Evaluated], Bools]:
    """Rows where an expression gives NaN go too, and then the other expressions learn afresh.

    One that lost rows is not learned again, or ``cut(x, quantile(x))`` would lose its least row each time.
    """
    settled: dict[str, tuple[Evaluated, Bools]] = {}  # with the rows that they were evaluated on
    while True:
        gaps.require_enough()
        used = gaps.used
        counted = np.ones(used.sum(), bool) if weights is None else weights[used] > 0
        if not counted.any():
            raise ValueError("No row has a positive weight, so there is nothing to fit.")
        learner = Learner(scope, Rows(scope.table, used), counted)
        evaluated = {s.key: learn_expression(s, learner) for s in sources if s.key not in settled}
        for key, (expression, values, _request) in evaluated.items():
            lost = np.zeros(len(used), bool)
            lost[used] = np.asarray(pd.isna(values)).reshape(len(counted), -1).any(axis=1)
            if lost.any():
                gaps.drop(expression.label, lost)
                settled[key] = evaluated[key], used
        if gaps.used is used:
            break
    for key, ((expression, values, request), rows) in settled.items():
        values = values[used[rows]]
        if isinstance(values, pd.Series):
            values = in_plain_dtype(values.reset_index(drop=True))
        evaluated[key] = expression, values, request
    return evaluated, counted
