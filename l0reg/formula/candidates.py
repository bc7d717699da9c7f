"""The right side of a formula as columns, learned from the training rows or again from some of them."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.design.base import Design
from l0reg.formula.coding import PLAIN, FormulaCoding, Placed, assemble
from l0reg.formula.expand import RightSide, Term
from l0reg.formula.expressions import Expression
from l0reg.formula.frame import Frame, model_frame
from l0reg.formula.missing import Gaps, missing_in
from l0reg.formula.products import Budget, CodedTerm, choose_codings, code_term
from l0reg.formula.recipes import Call, Column, Rows
from l0reg.formula.scope import Scope, Source
from l0reg.formula.syntax import split, tokenize
from l0reg.formula.variables import Variable, learn_variable
from l0reg.inputs.coding import Dataset, PlainVariable
from l0reg.inputs.gaps import gap_name, padded
from l0reg.inputs.knowledge import parents_of, with_knowledge
from l0reg.inputs.names import listed
from l0reg.inputs.tables import Kind, kinds_of
from l0reg.inputs.terms import Layout, arrange_terms, as_list, finder
from l0reg.utils.arrays import Bools, Floats, Ints

# Up to this many columns, even a table that stores each apart is copied shallowly in no time.
_FEW_COLUMNS = 500
_FEW_VALUES = 10**5  # an array of more is data, and no option

#: By a term's position: its recipe, its columns' names, and its variables' values.
Coded = dict[int, tuple[CodedTerm, list[Any], list[np.ndarray]]]


@dataclass(frozen=True)
class Columns:
    design: Design
    layout: Layout
    #: These are as in `FormulaCoding`.
    names: list[Any]
    owners: Ints
    terms: list[CodedTerm]
    fills: dict[Any, float]
    means: Floats | None


class Candidates:
    """`constant` is whether the model has an intercept, or needs none. `options` are `l0glm`'s on terms.

    If `shaped`, the terms that are columns as they stand get no place in the design: see `plain_variables`.
    """

    def __init__(self, scope: Scope, right: RightSide, constant: bool, shaped: bool, **options: Any) -> None:
        self.scope, self.right, self.constant = scope, right, constant
        self.options = {name: _as_it_stands(value) for name, value in options.items()}
        # Numeric columns that are terms as they stand travel as one block, with no work for each.
        self.firsts = np.array([term[0] if len(term) == 1 else -1 for term in right.terms], np.intp)
        self.kinds = np.full(len(self.firsts), Kind.TEXT, np.intp)
        self.kinds[self.firsts >= 0] = kinds_of(scope.table, self.firsts[self.firsts >= 0])
        self.is_shaped = (self.firsts >= 0) & shaped
        self.is_plain = (self.kinds == Kind.SPARSE) | ((self.kinds == Kind.NUMBER) & ~self.is_shaped)
        self.others = np.flatnonzero(~self.is_plain & ~self.is_shaped).tolist()
        #: The columns that get an ``is.na()`` term. A fold has those of the whole, even without their gaps.
        self.gapped: list[int] | None = None
        variables = dict.fromkeys(v for t in self.others for v in right.terms[t])
        self.sources = {v: scope.column(v) if v >= 0 else right.expressions[~v] for v in variables}

    def frame(self, essential: list[Source], training_only: list[Source], weights: Any, gaps: Gaps) -> Frame:
        plain, kinds = self.firsts[self.is_plain], self.kinds[self.is_plain]
        optional = [*self.sources.values()]
        return model_frame(self.scope, plain, kinds, essential, optional, training_only, weights, gaps)

    def columns(self, frame: Frame) -> Columns:
        scope, right, is_plain = self.scope, self.right, self.is_plain
        coded = code_terms(right.terms, self.others, self.sources, frame, self.constant)
        labels = [scope.labels[j] if j >= 0 else None for j in self.firsts.tolist()]
        widths = (~self.is_shaped).astype(np.intp)
        for t in self.others:
            labels[t] = coded[t][0].label if t in coded else label_of(right.terms[t], self.sources)
            widths[t] = len(coded[t][1]) if t in coded else 0
        if self.gapped is None:
            taken, shaped = set(labels) if frame.gapped else (), set(self.firsts[self.is_shaped].tolist())
            self.gapped = [
                j for j in frame.gapped if gap_name(scope.labels[j]) not in taken and j not in shaped
            ]
        for j in self.gapped:
            coded[len(labels)] = _gap_term(scope.labels[j], missing_in(scope.table, j)[frame.used])
            labels.append(gap_name(scope.labels[j]))
        widths = np.append(widths, np.ones(len(self.gapped), np.intp))
        is_plain = np.append(is_plain, np.zeros(len(self.gapped), bool))
        names, owners, placed = lay_out(labels, widths, is_plain, coded)
        places = (np.cumsum(widths) - widths)[is_plain]
        design = assemble([(block, places[own]) for block, own in frame.blocks], placed, len(frame.counted))
        find = finder(labels, lambda word: _respelt(word, scope, right, labels))
        keep, groups = self.options["keep"], self._padded("groups", None)
        layout = arrange_terms(labels, None if is_plain.all() else widths, keep, groups, find)
        with np.errstate(all="ignore"):  # the search reports a column that is too large
            means = design.crossprod(frame.weights[None] / frame.weights.sum())[0] if placed else None
        terms = [term for term, _, _ in coded.values()]
        return Columns(design, layout, names, owners, terms, frame.fills, means)

    def _padded(self, option: str, value: Any) -> Any:
        return padded(self.options[option], len(self.firsts), len(self.gapped or ()), value)

    def plain_variables(self, frame: Frame, layout: Layout) -> list[PlainVariable]:
        """What `shaped` left out of the design, read as any other variable of a formula is."""
        rows, found = Rows(self.scope.table, frame.used), []
        kept = {layout.find(term, "keep") for term in as_list(self.options["keep"]) if self.is_shaped.any()}
        for t in np.flatnonzero(self.is_shaped).tolist():
            column = rows.column(label := layout.labels[t])
            variable, values = learn_variable(Expression(label, Column(label)), column, None, frame.counted)
            ordered = bool(getattr(column.dtype, "ordered", False))
            found.append(PlainVariable(label, values.ravel(), variable.levels, ordered, t in kept))
        return found

    def constrained(self, problem: Problem, layout: Layout) -> Problem:
        parents = parents_of(self.right.terms, layout) if self.options["hierarchy"] else None
        problem = replace(problem, bounds=None, penalty_factors=None, parents=parents)
        return with_knowledge(problem, layout, self.options["bounds"], self._padded("penalty_factor", 1))

    def detach(self, formula: str) -> None:
        """Let go of the caller's other variables, and of what they may later do to those that matter."""
        scope = self.scope
        named = (name for name in set(re.findall(r"\w+", formula)) if name in scope.context)
        scope.context = {name: _as_it_stands(scope.context[name], True) for name in named}
        scope.table = scope.table.copy(deep=False) if scope.table.shape[1] <= _FEW_COLUMNS else scope.table

    def relearned(self, dataset: Dataset, part: Problem) -> Dataset:
        """`Dataset.relearn`."""
        assert isinstance(dataset.coding, FormulaCoding)
        gaps = Gaps(self.scope.table, "model" if dataset.coding.missing == "model" else "drop")
        weights = np.zeros(len(self.scope.table))
        used = slice(None) if dataset.used_rows is None else dataset.used_rows
        weights[used] = part.weights
        gaps.used = weights > 0
        columns = self.columns(self.frame([], [], weights, gaps))
        rows = np.flatnonzero(gaps.used[used])
        problem = replace(part.on_rows(rows, columns.design), terms=columns.layout.units)
        return replace(
            dataset,
            problem=self.constrained(problem, columns.layout),
            coding=replace(
                dataset.coding,
                names=columns.names,
                owners=columns.owners,
                terms=columns.terms,
                fills=columns.fills,
                means=columns.means,
            ),
            index=dataset.index[rows],
            used_rows=gaps.used,
            term_labels=columns.layout.unit_labels,
        )


def _gap_term(label: Any, gaps: Bools) -> tuple[CodedTerm, list[Any], list[np.ndarray]]:
    variable = Variable(Expression(gap_name(label), Call("is_na", (Column(label),), {}), True))
    values = [gaps[:, None].astype(float)]
    return (*code_term([variable], values, [False], False, Budget(len(gaps))), values)


def _as_it_stands(value: Any, variable: bool = False) -> Any:
    """An option or a variable of the caller's, safe from later changes. An option's iterator is spent."""
    if isinstance(value, Iterator) and not variable:
        return list(value)
    small = isinstance(value, np.ndarray | pd.Series) and value.size <= _FEW_VALUES
    return value.copy() if small or isinstance(value, list | dict | set) else value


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
