"""A formula and a table as a dataset."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.families.base import Family
from l0reg.formula.coding import PLAIN, FormulaCoding, Placed, assemble, require_table
from l0reg.formula.expand import RightSide, Term, expand
from l0reg.formula.frame import Frame, model_frame
from l0reg.formula.misread import review_candidates, tracing_text
from l0reg.formula.missing import Gaps
from l0reg.formula.products import Budget, CodedTerm, choose_codings, code_term
from l0reg.formula.response import check_event_codes, joined_response, response_parts, training_part
from l0reg.formula.scope import Scope, Source
from l0reg.formula.syntax import FormulaTypeError, split, split_formula, text_of, tokenize
from l0reg.formula.variables import Variable, as_numbers, learn_variable
from l0reg.inputs.coding import Dataset
from l0reg.inputs.grouping import Grouping, group_rows, with_groupings
from l0reg.inputs.knowledge import parents_of, with_knowledge
from l0reg.inputs.names import listed, shown
from l0reg.inputs.rows import (
    checked_offset,
    checked_weights,
    column_or_values,
    learn_response,
    offset_numbers,
    review_rows,
    row_numbers,
)
from l0reg.inputs.tables import Kind, kinds_of
from l0reg.inputs.terms import arrange_terms, finder
from l0reg.utils.arrays import Bools, Ints


def dataset_from_formula(
    formula: str,
    data: Any,
    family: Family,
    *,
    missing: str = "drop",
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
    as fold labels, which ``.`` then leaves out.
    """
    if not isinstance(missing, str) or missing not in ("drop", "raise"):
        raise ValueError(f"missing must be 'drop' or 'raise', not {shown(missing)}.")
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
    if weights is not None:
        weights = row_numbers(column_or_values(weights, table, "weights"), len(table), scope.index, "weights")
        gaps.drop("weights", np.isnan(weights))
        gaps.require_enough()
        checked_weights(weights[gaps.used])
    if offset is not None:
        offset = offset_numbers(column_or_values(offset, table, "offset"), len(table), scope.index)
        gaps.drop("offset", np.isnan(offset))

    # Numeric columns that are terms as they stand travel as one block, with no work for each.
    firsts = np.array([term[0] if len(term) == 1 else -1 for term in right.terms], np.intp)
    kinds = np.full(len(firsts), Kind.TEXT, np.intp)
    kinds[firsts >= 0] = kinds_of(scope.table, firsts[firsts >= 0])
    is_plain = kinds <= Kind.SPARSE
    plain, others = firsts[is_plain], np.flatnonzero(~is_plain).tolist()
    variables = dict.fromkeys(v for t in others for v in right.terms[t])
    sources = {v: scope.column(v) if v >= 0 else right.expressions[~v] for v in variables}
    essential = parts + right.offsets + right.strata
    with tracing_text(gaps):
        frame = model_frame(
            scope, plain, kinds[is_plain], essential, [*sources.values()], right.clusters, weights, gaps
        )
        used = gaps.used
        index = table.index if used.all() else table.index[used]

        frequencies = np.ones(len(index)) if weights is None else weights[used]
        evaluated = [frame.evaluated[part.key] for part in parts]
        values = [training_part(part.label, found, request, family) for part, found, request in evaluated]
        intercept = right.intercept and family.has_intercept
        coded = code_terms(right.terms, others, sources, frame, right.intercept or not family.has_intercept)
        response = joined_response([part.label for part in parts], values, index)
        if family.takes_survival:
            check_event_codes(*evaluated[-1][:2], scope.table)
        strata = _grouping(right.strata, frame)
        family, y = learn_response(family, response, frequencies, strata)
        offsets, offset = _total_offset(
            right.offsets, frame, None if offset is None else offset[used], family
        )

    labels = [scope.labels[j] if j >= 0 else None for j in firsts.tolist()]
    widths = np.ones(len(labels), np.intp)
    for t in others:
        labels[t] = coded[t][0].label if t in coded else label_of(right.terms[t], sources)
        widths[t] = len(coded[t][1]) if t in coded else 0
    names, owners, placed = lay_out(labels, widths, is_plain, coded)
    places = (np.cumsum(widths) - widths)[is_plain]
    design = assemble([(block, places[own]) for block, own in frame.blocks], placed, len(index))
    find = finder(labels, lambda word: _respelt(word, scope, right, labels))
    layout = arrange_terms(labels, widths if others else None, keep, groups, find)

    review_candidates(labels, [scope.labels[j] for j in frame.empty], table)
    gaps.report()
    coding = FormulaCoding(
        formula,
        str(parts[0].label) if len(parts) == 1 else text_of(left),
        names,
        owners,
        [term for term, _, _ in coded.values()],
        offsets,
        offset_argument,
        family.n_predictors,
        tuple(expression for expression, _, _ in evaluated),
        frame.required,
        missing,
        tuple(Variable(frame.evaluated[source.key][0]) for source in right.strata),
    )
    parents = parents_of(right.terms, layout) if hierarchy else None
    problem = Problem(design, layout.units, family, y, frequencies, offset, intercept, parents=parents)
    review_rows(problem, weights is not None)
    problem = with_knowledge(problem, layout, bounds, penalty_factor)
    problem = with_groupings(problem, strata, _grouping(right.clusters, frame))
    used_rows, indexed = None if used.all() else used, scope.index is not None
    return Dataset(
        problem, coding, index, used_rows, layout.unit_labels, table=table, indexed=indexed, strata=strata
    )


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


def _respelt(word: Any, scope: Scope, right: RightSide, labels: list[Any]) -> Any:
    """The label of the term that `word` spells otherwise: ``b:a``, ``ns(x,df=3)``, `` `a b` ``."""
    if not isinstance(word, str):
        return word
    expressions = {source.key: ~k for k, source in enumerate(right.expressions)}
    try:
        sources = [scope.source(piece) for piece in split(tokenize(word), ":")]
    except ValueError:
        return word
    wanted = {source.columns[0] if source.tree is None else expressions.get(source.key) for source in sources}
    return next((labels[t] for t, term in enumerate(right.terms) if set(term) == wanted), word)


def label_of(term: Term, sources: dict[int, Source]) -> Any:
    return sources[term[0]].label if len(term) == 1 else ":".join(str(sources[v].label) for v in term)


#: By a term's position: its recipe, its columns' names, and its variables' values.
Coded = dict[int, tuple[CodedTerm, list[Any], list[np.ndarray]]]


def code_terms(
    terms: list[Term], wanted: list[int], sources: dict[int, Source], frame: Frame, intercept: bool
) -> Coded:
    """A term that reads an empty column is left out."""
    learned = {
        v: learn_variable(*frame.evaluated[source.key], frame.counted)
        for v, source in sources.items()
        if source.key in frame.evaluated
    }
    factors = {v for v, (variable, _) in learned.items() if variable.levels is not None}
    # A comparison is a factor to R. That matters only where it needs a column for each level.
    computed = [v for v in learned.keys() - factors if v < 0]
    logical = {v for v in computed if frame.evaluated[sources[v].key][1].dtype == bool}
    codings = choose_codings(terms, factors | logical, intercept)
    budget = Budget(len(frame.counted))
    planned: Coded = {}
    for t in wanted:
        if all(v in learned for v in terms[t]):
            variables, values = map(list, zip(*(learned[v] for v in terms[t]), strict=True))
            full, drop_first = codings.get(t, ([False] * len(variables), False))
            for k, v in enumerate(terms[t] if logical else ()):
                if full[k] and v in logical:
                    variables[k], values[k] = variables[k].as_two_levels(), values[k][:, 0].astype(np.intp)
            planned[t] = (*code_term(variables, values, full, drop_first, budget), values)
    return planned


def lay_out(
    labels: list[Any], widths: Ints, is_plain: Bools, coded: Coded
) -> tuple[list[Any], Ints, list[Placed]]:
    """The columns' names, their owners among the coded terms, and those terms with their places."""
    owners = np.full(len(labels), PLAIN, np.intp)
    if is_plain.all():
        return labels, owners, []
    owners[list(coded)] = np.arange(len(coded))
    names = [
        name
        for t, label in enumerate(labels)
        for name in (coded[t][1] if t in coded else [label] * widths[t])
    ]
    for group in (labels, names):
        if len(set(group)) < len(group):
            twice = [name for name, count in Counter(group).items() if count > 1]
            raise ValueError(
                f"The formula makes two terms or columns named {listed(twice)}. Rename a column or level."
            )
    ends = np.cumsum(widths)
    placed = [
        (term, values, np.arange(ends[t] - widths[t], ends[t]))
        for t, (term, _, values) in coded.items()
        if widths[t]
    ]
    return names, np.repeat(owners, widths), placed
