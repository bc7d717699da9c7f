"""A formula and a table as a dataset."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.families.base import Family
from l0reg.formula.candidates import Candidates
from l0reg.formula.coding import FormulaCoding, require_table
from l0reg.formula.expand import RightSide, expand
from l0reg.formula.frame import Frame
from l0reg.formula.misread import review_candidates, tracing_text
from l0reg.formula.missing import Gaps
from l0reg.formula.response import check_event_codes, joined_response, response_parts, training_part
from l0reg.formula.scope import Scope, Source
from l0reg.formula.syntax import FormulaTypeError, split_formula, text_of
from l0reg.formula.variables import Variable, as_numbers
from l0reg.inputs.coding import Dataset
from l0reg.inputs.grouping import Grouping, group_rows, with_groupings
from l0reg.inputs.names import shown
from l0reg.inputs.rows import (
    checked_offset,
    checked_weights,
    column_or_values,
    learn_response,
    offset_numbers,
    review_rows,
    row_numbers,
)


def dataset_from_formula(
    formula: str,
    data: Any,
    family: Family,
    *,
    missing: str = "drop",
    shaped: bool = False,
    keep: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    bounds: Any = None,
    penalty_factor: Any = None,
    hierarchy: bool = False,
    context: Mapping[str, Any] | None = None,
    reserved: Sequence[Any] = (),
) -> Dataset:
    """The problem that `l0glm` was given.

    `context` holds the caller's variables. `reserved` are other arguments that may name a column, such
    as fold labels, which ``.`` then leaves out. If `shaped`, the plain variables stay out of the design.
    """
    if not isinstance(missing, str) or missing not in ("drop", "raise", "model"):
        raise ValueError(f"missing must be 'drop', 'raise' or 'model', not {shown(missing)}.")
    missing = "model" if shaped else missing
    left, tree = split_formula(formula)
    table = require_table(data, "data")
    if len(table) == 0:
        raise ValueError("data has no rows.")
    scope = Scope(table, {} if context is None else context, isinstance(data, pd.DataFrame))
    parts = response_parts(left, scope, family)
    apart = {j for part in parts for j in part.columns} | _columns_given(scope, [weights, offset, *reserved])
    right = expand(tree, scope, apart)
    # A row's start time is known before its outcome, and x:start is an effect that changes with time.
    _refuse_response_as_term(parts[-2:] if family.takes_survival else parts, right, scope)

    gaps = Gaps(table, missing)
    offset_argument = offset if isinstance(offset, str) else offset is not None
    weights_column = next((scope.labels[j] for j in _columns_given(scope, [weights])), None)
    if weights is not None:
        weights = row_numbers(column_or_values(weights, table, "weights"), len(table), scope.index, "weights")
        gaps.drop("weights", np.isnan(weights))
        gaps.require_enough()
        checked_weights(weights[gaps.used])
    if offset is not None:
        offset = offset_numbers(column_or_values(offset, table, "offset"), len(table), scope.index)
        gaps.drop("offset", np.isnan(offset))

    knowledge = {"bounds": bounds, "penalty_factor": penalty_factor, "hierarchy": hierarchy}
    constant = right.intercept or not family.has_intercept
    candidates = Candidates(scope, right, constant, shaped, keep=keep, groups=groups, **knowledge)
    with tracing_text(gaps):
        frame = candidates.frame(parts + right.offsets + right.strata, right.clusters, weights, gaps)
        used = gaps.used
        index = table.index if used.all() else table.index[used]

        frequencies = frame.weights
        evaluated = [frame.evaluated[part.key] for part in parts]
        values = [training_part(part.label, found, request, family) for part, found, request in evaluated]
        intercept = right.intercept and family.has_intercept
        columns = candidates.columns(frame)
        plain = candidates.plain_variables(frame, columns.layout)
        response = joined_response([part.label for part in parts], values, index)
        if family.takes_survival:
            check_event_codes(*evaluated[-1][:2], scope.table)
        strata = _grouping(right.strata, frame)
        family, y = learn_response(family, response, frequencies, strata)
        offsets, offset = _total_offset(
            right.offsets, frame, None if offset is None else offset[used], family
        )

    layout = columns.layout
    empty = [one.label for one in plain if one.levels is None and np.isnan(one.values).all()]
    review_candidates(
        layout.labels, [*{scope.labels[j]: None for j in frame.empty} | dict.fromkeys(empty)], table
    )
    gaps.report()
    coding = FormulaCoding(
        formula,
        str(parts[0].label) if len(parts) == 1 else text_of(left),
        columns.names,
        columns.owners,
        columns.terms,
        offsets,
        offset_argument,
        family.n_predictors,
        tuple(expression for expression, _, _ in evaluated),
        frame.required,
        missing,
        _variables(right.strata, frame),
        _variables(right.clusters, frame),
        weights_column,
        columns.fills,
        columns.means,
    )
    problem = Problem(columns.design, layout.units, family, y, frequencies, offset, intercept)
    review_rows(problem, weights is not None)
    problem = with_groupings(
        candidates.constrained(problem, layout), strata, _grouping(right.clusters, frame)
    )
    if learned := bool(columns.terms) or missing == "model":
        candidates.detach(formula)
    return Dataset(
        problem,
        coding,
        index,
        None if used.all() else used,
        layout.unit_labels,
        table=scope.table,
        indexed=scope.index is not None,
        strata=strata,
        relearn=candidates.relearned if learned else None,
        plain=plain,
    )


def _variables(sources: list[Source], frame: Frame) -> tuple[Variable, ...]:
    return tuple(Variable(frame.evaluated[source.key][0]) for source in sources)


def _grouping(sources: list[Source], frame: Frame) -> Grouping | None:
    parts = [frame.evaluated[source.key][1] for source in sources]
    for source, part in zip(sources, parts, strict=True):
        if part.ndim != 1:
            raise ValueError(f"{shown(source.label)} must be one label for each row.")
    return group_rows([source.label for source in sources], parts) if sources else None


def _columns_given(scope: Scope, arguments: list[Any]) -> set[int]:
    """The columns that arguments name, or are: ``weights="w"`` and ``weights=data["w"]`` are alike."""
    found = set()
    for argument in arguments:
        name = argument.name if isinstance(argument, pd.Series) else argument
        if isinstance(name, str) and (j := scope.own(name)) is not None:
            column = scope.table.iloc[:, j]
            if isinstance(argument, str) or argument.equals(column) or _same_by_label(argument, column):
                found.add(j)
    return found


def _same_by_label(given: pd.Series, column: pd.Series) -> bool:
    return given.index.is_unique and given.reindex(column.index).equals(column)


def _refuse_response_as_term(parts: list[Source], right: RightSide, scope: Scope) -> None:
    """``I(after - before) ~ before`` is a fair model, but ``log(y) ~ y`` is not."""
    columns = {part.columns[0] for part in parts if len(part.columns) == 1}
    keys = {part.key for part in parts} | {f"I ( {part.key} )" for part in parts}
    barred = columns | {
        ~k
        for k, source in enumerate(right.expressions)
        if source.key in keys or not columns.isdisjoint(source.columns)
    }
    if not barred.isdisjoint(chain.from_iterable(right.terms)):
        v = next(v for term in right.terms for v in term if v in barred)
        label = scope.labels[v] if v >= 0 else right.expressions[~v].label
        raise ValueError(
            f"The response is on both sides of the formula: remove {shown(label)} from the right."
        )


def _total_offset(
    sources: list[Source], frame: Frame, given: Any, family: Family
) -> tuple[list[Variable], Any]:
    """The formula's offsets, and their sum with the one `given`."""
    variables, total = [], None if given is None else checked_offset(given, family)
    for source in sources:
        expression, values, request = frame.evaluated[source.key]
        if request is not None or values.ndim != 1:
            raise FormulaTypeError(f"The offset {shown(source.label)} must be one number for each row.")
        part = checked_offset(as_numbers(f"offset({source.label})", values)[:, 0], family)
        total = part.copy() if total is None else total + part
        variables.append(Variable(expression))
    return variables, total
