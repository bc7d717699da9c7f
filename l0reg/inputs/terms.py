"""`keep` and `groups`: from the caller's terms to the units of selection."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Terms
from l0reg.inputs.names import PositionalNames, is_integer, position_named, shown, suggestion
from l0reg.utils.arrays import Ints, ranges

#: The position of a term from the caller's word for it, and the argument in which they wrote it.
Finder = Callable[[Any, str], int]


@dataclass(frozen=True)
class Layout:
    """The caller's terms, which stand in order in the design, and the units of selection made of them."""

    labels: Sequence[Any]
    widths: Ints | None  # None if every term is one column
    find: Finder
    units: Terms
    unit_labels: Sequence[Any]

    @cached_property
    def term_widths(self) -> Ints:
        return np.ones(len(self.labels), np.intp) if self.widths is None else self.widths

    @cached_property
    def firsts(self) -> Ints:
        """Each term's first column."""
        return np.cumsum(self.term_widths) - self.term_widths

    @cached_property
    def unit_of(self) -> Ints:
        """Each term's unit, or -1 if it is kept or has no columns."""
        by_column = np.full(self.term_widths.sum() + 1, -1, np.intp)
        by_column[self.units.columns] = np.repeat(np.arange(len(self.units)), np.diff(self.units.starts))
        return np.where(self.term_widths > 0, by_column[self.firsts], -1)

    def is_kept(self, term: int) -> bool:
        return bool(self.unit_of[term] < 0 and self.term_widths[term])


def finder(labels: Sequence[Any], respell: Callable[[Any], Any] = lambda label: label) -> Finder:
    """Finds terms by label, or by position if they have none. `respell` gives a label's usual form."""
    positions: dict[Any, int] = {}

    def by_position(term: Any, argument: str) -> int:
        position = term if is_integer(term) else position_named(term)
        if position is None or not 0 <= position < len(labels):
            raise ValueError(
                f"{argument} has {shown(term)}, but X has columns at the positions 0 to {len(labels) - 1}."
            )
        return int(position)

    def by_label(term: Any, argument: str) -> int:
        if not positions:
            positions.update({label: position for position, label in enumerate(labels)})
        if isinstance(term, list | set | dict | np.ndarray | bool | np.bool_):
            raise TypeError(f"{argument} must list the labels of terms, but it has {shown(term)}.")
        label = term if term in positions else respell(term)
        if label not in positions:
            advice = " A table's terms go by label, not by position." if is_integer(term) else ""
            raise ValueError(
                f"{argument} has {shown(term)}, which is not a term of the model."
                f"{advice or suggestion(term, labels)}"
            )
        return positions[label]

    return by_position if isinstance(labels, PositionalNames) else by_label


def arrange_terms(labels: Sequence[Any], widths: Ints | None, keep: Any, groups: Any, find: Finder) -> Layout:
    """A term of no columns is left out. A kept term leaves its group."""
    return Layout(labels, widths, find, *_units(labels, widths, keep, groups, find))


def _units(
    labels: Sequence[Any], widths: Ints | None, keep: Any, groups: Any, find: Finder
) -> tuple[Terms, Sequence[Any]]:
    count = len(labels)
    if widths is None and keep is None and groups is None:
        starts = np.arange(count + 1)
        return Terms(starts[:-1], starts, np.arange(0)), labels
    if widths is None:
        widths = np.ones(count, np.intp)
    firsts = np.cumsum(widths) - widths
    kept = np.zeros(count, bool)
    kept[[find(term, "keep") for term in as_list(keep)]] = True
    free = np.flatnonzero(~kept & (widths > 0))
    kept_columns = ranges(firsts[kept], widths[kept])
    kept_starts = np.cumsum(widths[kept]) - widths[kept]
    if groups is None:
        terms = Terms(
            ranges(firsts[free], widths[free]),
            np.append(0, np.cumsum(widths[free])),
            kept_columns,
            kept_starts,
        )
        if isinstance(labels, PositionalNames):
            return terms, PositionalNames(free)
        return terms, [labels[term] for term in free.tolist()]

    codes, names = _group_codes(groups, widths, find)
    # `factorize` numbers the units in the order of their first terms.
    units, keys = pd.factorize(np.where(codes[free] >= 0, codes[free] + count, free))
    ordered = free[np.argsort(units, kind="stable")]
    unit_widths = np.bincount(units, widths[free], len(keys)).astype(np.intp)
    terms = Terms(
        ranges(firsts[ordered], widths[ordered]),
        np.append(0, np.cumsum(unit_widths)),
        kept_columns,
        kept_starts,
    )
    return terms, [labels[key] if key < count else names[key - count] for key in keys.tolist()]


def as_list(terms: Any) -> list[Any]:
    if terms is None:
        return []
    return list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]


def _group_codes(groups: Any, widths: Ints, find: Finder) -> tuple[Ints, list[Any]]:
    """For each term the position of its group, or -1; and the groups' names."""
    codes = np.full(len(widths), -1, np.intp)
    if isinstance(groups, pd.Series) and not pd.api.types.is_integer_dtype(groups.index):
        groups = {name: part.index for name, part in groups.groupby(groups, sort=False, observed=True)}
    if isinstance(groups, Mapping):
        names = list(groups)
        for code, name in enumerate(names):
            for member in as_list(groups[name]):
                term = find(member, f"groups[{shown(name)}]")
                if codes[term] not in (-1, code):
                    raise ValueError(
                        f"groups puts {shown(member)} in both {shown(names[codes[term]])} and {shown(name)}; "
                        "groups cannot overlap."
                    )
                codes[term] = code
        return codes, names

    each = as_list(groups)
    if isinstance(groups, str | set) or any(isinstance(one, list | set | dict | np.ndarray) for one in each):
        raise TypeError("groups must be a label for each column, or a dict such as {'name': [terms]}.")
    given, uniques = pd.factorize(pd.Series(each, dtype=object))
    names = [name.item() if isinstance(name, np.generic) else name for name in uniques]
    if len(given) == len(widths):
        return given, names
    if len(given) != widths.sum():
        terms = f" in {len(widths):,} terms" if len(widths) != widths.sum() else ""
        raise ValueError(f"groups has {len(given):,} labels, but there are {widths.sum():,} columns{terms}.")
    codes[widths > 0] = given[(np.cumsum(widths) - widths)[widths > 0]]
    if (np.repeat(codes, widths) != given).any():
        raise ValueError("groups splits the columns of one term. Give a label for each term.")
    return codes, names
