"""The right side of a formula as columns, learned from the training rows or again from some of them."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.design.base import Design
from l0reg.formula.coding import PLAIN, FormulaCoding
from l0reg.formula.expand import RightSide
from l0reg.formula.expressions import Evaluated, Expression
from l0reg.formula.frame import CompleteCases, ModelFrame
from l0reg.formula.products import CodedTerm, SizeLimit, assemble, choose_codings, code_term
from l0reg.formula.recipes import Call, Column, Rows
from l0reg.formula.scope import Source
from l0reg.formula.variables import Variable, learn_variable
from l0reg.inputs.coding import Dataset, PlainVariable
from l0reg.inputs.gaps import gap_name
from l0reg.inputs.tables import Kind, kinds_of, missing_in
from l0reg.inputs.terms import Layout, parents_of
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import quoted

# Even a shallow copy of a table takes a noticeable time if it stores more columns than this apart.
_MAX_COPIED_COLUMNS = 500
_MAX_COPIED_VALUES = 10**5  # a larger array is data, and not an option

#: By a term's position: its recipe, its columns' names, and its variables' values.
Coded = dict[int, tuple[CodedTerm, list[Any], list[np.ndarray]]]


class Candidates:
    """The terms of a formula, from which `columns` makes a design for any set of rows.

    `constant` is whether the model has an intercept, or needs none. `options` are `l0glm`'s on terms.
    If `shaped`, the terms that are columns as they stand get no place in the design: see `plain_variables`.
    """

    def __init__(self, right: RightSide, constant: bool, shaped: bool, **options: Any) -> None:
        self.scope, self.right, self.constant = right.scope, right, constant
        self.options = {name: _snapshot(value) for name, value in options.items()}
        #: For each term, its position in the table if it is a column as it stands; else negative.
        self.positions = np.array([term[0] if len(term) == 1 else -1 for term in right.terms], np.intp)
        is_column, names = self.positions >= 0, self.scope.labels
        pairs = zip(self.positions.tolist(), right.terms, strict=True)
        self.labels = [names[j] if j >= 0 else right.label(term) for j, term in pairs]
        self.kinds = np.full(len(self.positions), Kind.TEXT, np.intp)
        self.kinds[is_column] = kinds_of(self.scope.table, self.positions[is_column])
        self.is_shaped = is_column & shaped
        # Plain terms are numeric columns as they stand. They are read as one block, for speed.
        self.is_plain = (self.kinds == Kind.SPARSE) | ((self.kinds == Kind.NUMBER) & ~self.is_shaped)
        self.others = np.flatnonzero(~self.is_plain & ~self.is_shaped).tolist()
        variables = dict.fromkeys(v for t in self.others for v in right.terms[t])
        self.sources = {v: right.source(v) for v in variables}
        #: The columns that get an ``is.na()`` term. A fold keeps those of the whole data, even without gaps.
        self.gapped: list[int] | None = None

    def frame(self, cases: CompleteCases, weights: Floats, *essential: list[Source]) -> ModelFrame:
        plain, kinds = self.positions[self.is_plain], self.kinds[self.is_plain]
        return ModelFrame(self.scope, plain, kinds, [*self.sources.values()], cases, weights, *essential)

    def columns(self, frame: ModelFrame) -> tuple[Design, Layout, dict[str, Any]]:
        """The design, its layout, and the fields of a `FormulaCoding` that depend on the rows."""
        coded = self._coded_terms(frame)
        gap_terms = self._gap_terms(frame)
        coded |= gap_terms
        gap_labels = [term.label for term, _, _ in gap_terms.values()]
        is_plain = np.append(self.is_plain, np.zeros(len(gap_labels), bool))
        widths = is_plain.astype(np.intp)
        widths[list(coded)] = [len(names) for _, names, _ in coded.values()]
        owners = np.full(len(widths), PLAIN, np.intp)
        owners[list(coded)] = np.arange(len(coded))
        names = self.labels if is_plain.all() else _column_names(self.labels + gap_labels, widths, coded)

        firsts = np.cumsum(widths) - widths
        blocks = [(block, firsts[is_plain][own]) for block, own in frame.blocks]
        placed = [
            (term, partial(term.columns, values), np.arange(firsts[t], firsts[t] + widths[t]))
            for t, (term, _, values) in coded.items()
            if widths[t]
        ]
        design = assemble(blocks, placed, len(frame.weights))
        keep, groups = self.options["keep"], self.options["groups"]
        layout = Layout(
            self.labels, None if is_plain.all() else widths, keep, groups, gap_labels, self.right.respell
        )
        with np.errstate(all="ignore"):  # the search reports a column that is too large
            means = design.crossprod(frame.weights[None] / frame.weights.sum())[0] if placed else None
        terms, owners = [term for term, _, _ in coded.values()], np.repeat(owners, widths)
        return design, layout, dict(names=names, owners=owners, terms=terms, fills=frame.fills, means=means)

    def _coded_terms(self, frame: ModelFrame) -> Coded:
        """The terms that are not plain. One that reads an empty column is left out."""
        terms = self.right.terms
        evaluated = {v: frame.evaluated[s.key] for v, s in self.sources.items() if s.key in frame.evaluated}
        learned = {v: learn_variable(found, frame.counted) for v, found in evaluated.items()}
        factors = {v for v, (variable, _) in learned.items() if variable.levels is not None}
        # A comparison is a factor to R. That matters only where it needs a column for each level.
        logical = {v for v in learned.keys() - factors if v < 0 and evaluated[v].values.dtype == bool}
        codings = choose_codings(terms, factors | logical, self.constant)
        limit = SizeLimit(len(frame.weights))
        coded: Coded = {}
        for t in self.others:
            if all(v in learned for v in terms[t]):
                variables, values = map(list, zip(*(learned[v] for v in terms[t]), strict=True))
                full, drop_first = codings.get(t, ([False] * len(variables), False))
                for k, v in enumerate(terms[t] if logical else ()):
                    if full[k] and v in logical:
                        variables[k] = replace(variables[k], levels=[False, True])
                        values[k] = values[k][:, 0].astype(np.intp)
                coded[t] = (*code_term(self.labels[t], variables, values, full, drop_first, limit), values)
        return coded

    def _gap_terms(self, frame: ModelFrame) -> Coded:
        """The ``is.na()`` terms, which follow those of the formula."""
        labels = self.scope.labels
        if self.gapped is None:
            taken = set(self.labels) if frame.gapped else ()
            shaped = set(self.positions[self.is_shaped].tolist())
            self.gapped = [j for j in frame.gapped if gap_name(labels[j]) not in taken and j not in shaped]
        coded: Coded = {}
        for t, j in enumerate(self.gapped, len(self.labels)):
            name = gap_name(labels[j])
            variable = Variable(Expression(name, Call("is_na", (Column(labels[j]),), {}), sees_missing=True))
            values = missing_in(self.scope.table, j)[frame.used, None].astype(float)
            coded[t] = CodedTerm(name, (variable,), (False,), np.zeros((1, 1), np.intp)), [name], [values]
        return coded

    def plain_variables(self, frame: ModelFrame, layout: Layout) -> list[PlainVariable]:
        """What `shaped` left out of the design, read as any other variable of a formula is."""
        rows, found = Rows(self.scope.table, frame.used), []
        for t in np.flatnonzero(self.is_shaped).tolist():
            label = self.labels[t]
            column = rows.column(label)
            evaluated = Evaluated(Expression(label, Column(label)), column)
            variable, values = learn_variable(evaluated, frame.counted)
            ordered = bool(getattr(column.dtype, "ordered", False))
            found.append(PlainVariable(label, values.ravel(), variable.levels, ordered, bool(layout.kept[t])))
        return found

    def constrained(self, problem: Problem, layout: Layout) -> Problem:
        parents = parents_of(self.right.terms, layout) if self.options["hierarchy"] else None
        problem = replace(problem, bounds=None, penalty_factors=None, parents=parents)
        return layout.constrained(problem, self.options["bounds"], self.options["penalty_factor"])

    def detach(self, formula: str) -> None:
        """Keep only the caller's variables that the formula names, as copies that cannot change later."""
        scope = self.scope
        named = (name for name in set(re.findall(r"\w+", formula)) if name in scope.context)
        scope.context = {name: _snapshot(scope.context[name], is_option=False) for name in named}
        if scope.table.shape[1] <= _MAX_COPIED_COLUMNS:
            scope.table = scope.table.copy(deep=False)

    def relearned(self, dataset: Dataset, fold: Problem) -> Dataset:
        """`Dataset.relearn` for a formula."""
        assert isinstance(dataset.coding, FormulaCoding)
        cases = CompleteCases(self.scope.table, "model" if dataset.coding.missing == "model" else "drop")
        weights = np.zeros(len(self.scope.table))
        used = slice(None) if dataset.used_rows is None else dataset.used_rows
        weights[used] = fold.weights
        cases.used = weights > 0
        design, layout, learned = self.columns(self.frame(cases, weights))
        rows = np.flatnonzero(cases.used[used])
        return replace(
            dataset,
            problem=self.constrained(replace(fold.on_rows(rows, design), terms=layout.units), layout),
            coding=replace(dataset.coding, **learned),
            index=dataset.index[rows],
            used_rows=cases.used,
            term_labels=layout.unit_labels,
        )


def _snapshot(value: Any, is_option: bool = True) -> Any:
    """An option or a variable of the caller's, safe from later changes. An option's iterator is consumed."""
    if is_option and isinstance(value, Iterator):
        return list(value)
    small = isinstance(value, np.ndarray | pd.Series) and value.size <= _MAX_COPIED_VALUES
    return value.copy() if small or isinstance(value, list | dict | set) else value


def _column_names(labels: list[Any], widths: Ints, coded: Coded) -> list[Any]:
    names = [
        name
        for t, label in enumerate(labels)
        for name in (coded[t][1] if t in coded else [label] * widths[t])
    ]
    for group in (labels, names):
        if len(set(group)) < len(group):
            twice = [name for name, count in Counter(group).items() if count > 1]
            raise ValueError(
                f"The formula makes two terms or columns named {quoted(twice)}. Rename a column or level."
            )
    return names
