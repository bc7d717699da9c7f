"""The training columns of a formula's terms: how each is coded and named, and where it stands."""

from collections import Counter
from typing import Any

import numpy as np

from l0reg.formula.coding import PLAIN, Placed
from l0reg.formula.expand import Term
from l0reg.formula.frame import Frame
from l0reg.formula.products import Budget, CodedTerm, choose_codings, code_term
from l0reg.formula.scope import Source
from l0reg.formula.variables import learn_variable
from l0reg.inputs.names import listed
from l0reg.utils.arrays import Bools, Ints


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
