"""The training rows of a formula, and the values of its variables on them: R's model frame."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from l0reg.formula.expressions import Evaluated, learn_expression
from l0reg.formula.filling import learn_around_gaps
from l0reg.formula.learn import Learner
from l0reg.formula.missing import Gaps, column_of, missing_in, non_finite_columns, without
from l0reg.formula.recipes import Rows
from l0reg.formula.scope import Scope, Source, tested_columns
from l0reg.formula.variables import is_factor
from l0reg.inputs.arrays import column_error
from l0reg.inputs.gaps import ONLY_DENSE, filled, medians
from l0reg.inputs.rows import plain as in_plain_dtype
from l0reg.inputs.tables import Kind, numeric_blocks
from l0reg.utils.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Frame:
    blocks: list[tuple[Any, Ints]]  # the plain columns, each block with its places among them
    evaluated: dict[str, Evaluated]  # by the sources' keys, but for those that read an empty column
    used: Bools
    weights: Floats  # of the rows used
    empty: list[int]  # positions in the table of columns that have no values
    required: list[Any]  # labels of the columns in which a missing value drops the row
    #: Under "model": what the gaps of each plain column take, and the positions of all that had gaps filled.
    fills: dict[Any, float]
    gapped: list[int]

    @property
    def counted(self) -> Bools:
        return self.weights > 0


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
    table, labels, modelled = scope.table, scope.labels, gaps.policy == "model"
    weights = np.ones(len(table)) if weights is None else weights
    if modelled and (kinds == Kind.SPARSE).any():
        raise TypeError(f"{ONLY_DENSE}, but the column {labels[plain[kinds.argmax()]]!r} is sparse.")

    def read_by(sources: list[Source]) -> list[int]:
        return list({j: None for source in sources if not source.sees_missing for j in source.columns})

    for j in read_by(essential + training_only):
        gaps.drop(labels[j], missing_in(table, j))
    gaps.require_enough()

    blocks = numeric_blocks(table, plain, kinds)
    missing = {j: missing_in(table, j) for j in read_by(optional)}
    suspects = [(block, k, int(plain[own[k]])) for block, own in blocks for k in non_finite_columns(block)]
    missing |= {j: np.isnan(column_of(block, k)) for block, k, j in suspects}
    idle = modelled & (weights == 0)  # these rows cannot supply a median
    empty = {j for j, rows in missing.items() if gaps.policy != "raise" and gaps.is_empty(rows | idle)}
    gaps.tested = {labels[j]: s.label for s in optional if s.sees_missing for j in tested_columns(s.tree)}
    for j, rows in missing.items():
        if j not in empty and not modelled:
            gaps.drop(labels[j], rows, True)

    sources = essential + [s for s in optional if s.sees_missing or empty.isdisjoint(s.columns)]
    around = {s.key for s in optional if modelled}.difference(s.key for s in essential + training_only)
    evaluated = _evaluate(scope, sources + training_only, around, weights, gaps)
    for block, k, j in suspects:
        if np.isinf(values := column_of(block, k)[gaps.used]).any():
            raise column_error(labels[j], np.where(np.isnan(values), 0, values), table.index[gaps.used])
    blocks = [
        (without(block, gaps.used, [k for b, k, j in suspects if b is block and j in empty]), own)
        for block, own in blocks
    ]
    needed = read_by(essential) if modelled else [*read_by(sources), *plain.tolist()]
    required = [labels[j] for j in dict.fromkeys(needed) if j not in empty]
    fills, gapped = dict[Any, float](), list[int]()
    if modelled:
        for k, (block, own) in enumerate(blocks):
            values = medians(block, weights[gaps.used])
            blocks[k] = filled(block, values), own
            fills.update(zip((labels[j] for j in plain[own].tolist()), values.tolist(), strict=True))
        inner = {
            table.columns.get_loc(label) for own, _, _ in evaluated.values() for label in own.fills or ()
        }
        counted = gaps.used & (weights > 0)
        found = sorted(inner.union(j for *_, j in suspects) - empty)
        gapped = [j for j in found if (missing[j] if j in missing else missing_in(table, j))[counted].any()]
    return Frame(blocks, evaluated, gaps.used, weights[gaps.used], sorted(empty), required, fills, gapped)


def _evaluate(
    scope: Scope, sources: list[Source], around: set[str], weights: Floats, gaps: Gaps
) -> dict[str, Evaluated]:
    """Rows where an expression gives NaN go too, and then the other expressions learn afresh.

    One that lost rows is not learned again, or ``cut(x, quantile(x))`` would lose its least row each time.
    Those whose keys are in `around` lose no row to a gap in their columns.
    """
    settled: dict[str, tuple[Evaluated, Bools]] = {}  # with the rows that they were evaluated on
    while True:
        gaps.require_enough()
        used = gaps.used
        counted = weights[used] > 0
        if not counted.any():
            raise ValueError("No row has a positive weight, so there is nothing to fit.")
        learner = Learner(scope, Rows(scope.table, used), counted)
        evaluated = {
            s.key: learn_around_gaps(s, scope, used, weights)
            if s.key in around
            else learn_expression(s, learner)
            for s in sources
            if s.key not in settled
        }
        for key, (expression, values, request) in evaluated.items():
            lost = np.zeros(len(used), bool)
            lost[used] = np.asarray(pd.isna(values)).reshape(len(counted), -1).any(axis=1)
            if key in around and lost.any() and is_factor(values, request):
                lost &= ~expression.gaps(scope.table)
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
    return evaluated
