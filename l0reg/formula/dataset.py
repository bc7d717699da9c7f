"""A formula and a table as a dataset."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.families.base import Family
from l0reg.formula.candidates import Candidates
from l0reg.formula.coding import FormulaCoding
from l0reg.formula.expand import RightSide, response_parts
from l0reg.formula.expressions import Evaluated
from l0reg.formula.frame import CompleteCases, ModelFrame
from l0reg.formula.misread import blame_text, refuse_numbers_as_text, review_candidates
from l0reg.formula.scope import Scope, Source
from l0reg.formula.syntax import FormulaTypeError, split_formula, text_of
from l0reg.formula.variables import as_numbers, ordered_levels
from l0reg.inputs.coding import Dataset
from l0reg.inputs.rows import (
    checked_offset,
    checked_weights,
    column_or_values,
    joined_response,
    learn_response,
    offset_numbers,
    review_rows,
    row_numbers,
    with_groupings,
)
from l0reg.inputs.tables import Kind, kind_of, require_table
from l0reg.utils.arrays import Floats
from l0reg.utils.labels import shown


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
    right = RightSide(tree, scope, apart)
    # A row's start time is known before its outcome, and x:start is an effect that changes with time.
    right.refuse_response(parts[-2:] if family.takes_survival else parts)

    # Rows that lack a weight or an offset are the first to be dropped.
    cases, frequencies = CompleteCases(table, missing), np.ones(len(table))
    weights_column = next((scope.labels[j] for j in _columns_given(scope, [weights])), None)
    offset_argument = offset if isinstance(offset, str) else offset is not None
    if weights is not None:
        weights = column_or_values(weights, table, "weights")
        frequencies = row_numbers(weights, len(table), scope.index, "weights")
        cases.drop("weights", np.isnan(frequencies))
        cases.require_enough()
        checked_weights(frequencies[cases.used])
    if offset is not None:
        offset = offset_numbers(column_or_values(offset, table, "offset"), len(table), scope.index)
        cases.drop("offset", np.isnan(offset))

    knowledge = {"bounds": bounds, "penalty_factor": penalty_factor, "hierarchy": hierarchy}
    constant = right.intercept or not family.has_intercept
    candidates = Candidates(right, constant, shaped, keep=keep, groups=groups, **knowledge)
    try:
        frame = candidates.frame(cases, frequencies, parts + right.offsets + right.strata, right.clusters)
        used = None if frame.used.all() else frame.used
        index = table.index if used is None else table.index[used]
        evaluated = [frame.evaluated[part.key] for part in parts]
        values = [_response_part(part, family) for part in evaluated]
        design, layout, learned = candidates.columns(frame)
        plain = candidates.plain_variables(frame, layout)
        response = joined_response([part.label for part in parts], values, index)
        if family.takes_survival:
            _check_event_codes(evaluated[-1], scope.table)
        strata = frame.grouping(right.strata)
        family, y = learn_response(family, response, frame.weights, strata)
        offset = _total_offset(right.offsets, frame, offset, family)
    except (TypeError, ValueError) as error:
        blame_text(error, table, cases.used)
        raise

    empty = [scope.labels[j] for j in frame.empty]
    empty += [one.label for one in plain if one.levels is None and np.isnan(one.values).all()]
    review_candidates(layout.labels, list(dict.fromkeys(empty)), table)
    cases.report()
    coding = FormulaCoding(
        formula,
        response_name=str(parts[0].label) if len(parts) == 1 else text_of(left),
        offsets=list(frame.variables(right.offsets)),
        offset_argument=offset_argument,
        n_responses=family.n_predictors,
        response=tuple(part.expression for part in evaluated),
        required=frame.required,
        missing=missing,
        stratifiers=frame.variables(right.strata),
        subjects=frame.variables(right.clusters),
        weights_column=weights_column,
        **learned,
    )
    intercept = right.intercept and family.has_intercept
    problem = Problem(design, layout.units, family, y, frame.weights, offset, intercept)
    review_rows(problem, weights is not None)
    problem = with_groupings(candidates.constrained(problem, layout), strata, frame.grouping(right.clusters))
    relearn = None
    if coding.terms or missing == "model":
        candidates.detach(formula)
        relearn = candidates.relearned
    indexed = scope.index is not None
    return Dataset(
        problem, coding, index, used, layout.unit_labels, False, scope.table, indexed, strata, relearn, plain
    )


def _columns_given(scope: Scope, arguments: list[Any]) -> set[int]:
    """The columns that arguments name, or are: ``weights="w"`` and ``weights=data["w"]`` are alike."""

    def is_same(given: pd.Series, column: pd.Series) -> bool:
        return given.equals(column) or (given.index.is_unique and given.reindex(column.index).equals(column))

    found = set()
    for argument in arguments:
        name = argument.name if isinstance(argument, pd.Series) else argument
        j = scope.own(name) if isinstance(name, str) else None
        if j is not None and (isinstance(argument, str) or is_same(argument, scope.table.iloc[:, j])):
            found.add(j)
    return found


def _response_part(part: Evaluated, family: Family) -> pd.Series:
    """A part's values, with the levels in the order that ``factor()`` asked for."""
    label, values, request = part.expression.label, part.values, part.request
    if not isinstance(values, pd.Series):
        raise FormulaTypeError(f"The response {shown(label)} has several columns. List them in cbind().")
    kind = kind_of(values)
    if kind == Kind.COMPLEX:
        raise FormulaTypeError(f"The response {shown(label)} is complex, which only l0fit takes.")
    if request is not None:
        levels = ordered_levels(label, values, values.unique().tolist(), request)[0]
        return pd.Series(pd.Categorical(values.astype(object), levels, request.ordered))
    if kind == Kind.TEXT and not family.takes_labels and not family.takes_survival:
        codes, found = pd.factorize(values.astype(str))
        refuse_numbers_as_text(label, found.tolist(), np.bincount(codes))
    return values


def _check_event_codes(status: Evaluated, table: pd.DataFrame) -> None:
    """1 is an event in the coding 0/1 but censored in 1/2, so dropping rows must not hide which is in use."""
    event, values, _ = status
    if len(values) == len(table) or kind_of(values) != Kind.NUMBER:
        return
    given = set(event.evaluate(table, strict=False)[0].dropna().tolist())
    if 2 in given and (lost := sorted((given - set(values.tolist())) & {0, 2})):
        raise ValueError(
            f"Every row where {shown(event.label)} is {lost[-1]:g} was dropped for missing values, "
            f"{'so no event is left' if given == {1, 2} else 'but it mixes the event codes 0 and 2'}."
        )


def _total_offset(sources: list[Source], frame: ModelFrame, given: Any, family: Family) -> Floats | None:
    """The sum of the formula's offsets and the one `given`, which has a value for every row of the table."""
    total = None if given is None else checked_offset(given[frame.used], family)
    for source in sources:
        _, values, request = frame.evaluated[source.key]
        if request is not None or values.ndim != 1:
            raise FormulaTypeError(f"The offset {shown(source.label)} must be one number for each row.")
        part = checked_offset(as_numbers(f"offset({source.label})", values)[:, 0], family)
        total = part.copy() if total is None else total + part
    return total
