"""The options that speak of terms: `keep`, `groups`, `bounds`, `penalty_factor` and `hierarchy`.

The search selects *units*. A unit is a group of the caller's terms, or a term that is in no group.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem, Terms
from l0reg.exceptions import DataWarning, warn
from l0reg.inputs.names import PositionalNames, is_integer, position_named, suggestion
from l0reg.inputs.rows import row_numbers
from l0reg.utils.arrays import Floats, Ints, ranges
from l0reg.utils.labels import as_index, quoted, shown


class Layout:
    """The caller's terms, which stand in order in the design, and the units that are made of them.

    `widths` is None if every term is one column. A term of no columns is left out, and a kept term leaves its
    group. `gap_labels` name the ``is.na()`` terms that follow the caller's own, and `respell` gives the usual
    spelling of a label.
    """

    def __init__(
        self,
        labels: Sequence[Any],
        widths: Ints | None,
        keep: Any,
        groups: Any,
        gap_labels: Sequence[str] = (),
        respell: Callable[[Any], Any] = lambda label: label,
    ) -> None:
        self.labels = [*labels, *gap_labels] if gap_labels else labels
        count = len(self.labels)
        self.widths = np.ones(count, np.intp) if widths is None else widths
        self.kept = np.zeros(count, bool)
        self._n_given, self._respell = len(labels), respell
        self._by_position = isinstance(labels, PositionalNames)
        if widths is None and keep is None and groups is None:
            starts = np.arange(count + 1)
            self.units, self.unit_labels = Terms(starts[:-1], starts, np.arange(0)), self.labels
        else:
            self.kept[[self.find(term, "keep") for term in _as_list(keep)]] = True
            self.units, self.unit_labels = self._units(self._padded(groups, None))

    def _units(self, groups: Any) -> tuple[Terms, Sequence[Any]]:
        labels, widths, kept, count = self.labels, self.widths, self.kept, len(self.labels)
        free = np.flatnonzero(~kept & (widths > 0))
        if groups is None:
            unit_widths = widths[free]
            positional = isinstance(labels, PositionalNames)
            unit_labels = PositionalNames(free) if positional else [labels[term] for term in free.tolist()]
        else:
            codes, names = _group_codes(groups, self)
            # `factorize` numbers the units in the order of their first terms.
            units, keys = pd.factorize(np.where(codes[free] >= 0, codes[free] + count, free))
            unit_widths = np.bincount(units, widths[free], len(keys)).astype(np.intp)
            unit_labels = [labels[key] if key < count else names[key - count] for key in keys.tolist()]
            free = free[np.argsort(units, kind="stable")]
        columns, kept_columns = (ranges(self.firsts[some], widths[some]) for some in (free, kept))
        kept_starts = np.cumsum(widths[kept]) - widths[kept]
        return Terms(columns, np.append(0, np.cumsum(unit_widths)), kept_columns, kept_starts), unit_labels

    @cached_property
    def firsts(self) -> Ints:
        """Each term's first column."""
        return np.cumsum(self.widths) - self.widths

    @cached_property
    def unit_of(self) -> Ints:
        """Each term's unit, or -1 if it is kept or has no columns."""
        by_column = np.full(self.widths.sum() + 1, -1, np.intp)
        by_column[self.units.columns] = np.repeat(np.arange(len(self.units)), np.diff(self.units.starts))
        return np.where(self.widths > 0, by_column[self.firsts], -1)

    def is_kept(self, term: int) -> bool:
        return bool(self.kept[term] and self.widths[term])

    @cached_property
    def _positions(self) -> dict[Any, int]:
        """Of the terms that go by label. Beside the columns of a bare array, the ``is.na()`` terms do."""
        first = self._n_given if self._by_position else 0
        return {label: position for position, label in enumerate(self.labels[first:], first)}

    def find(self, term: Any, argument: str) -> int:
        """The position of the term that the caller named in the option `argument`."""
        if self._by_position and not (isinstance(term, str) and term in self._positions):
            position, last = term if is_integer(term) else position_named(term), self._n_given - 1
            if position is None or not 0 <= position <= last:
                raise ValueError(
                    f"{argument} has {shown(term)}, but X has columns at the positions 0 to {last}."
                )
            return int(position)
        if isinstance(term, list | set | dict | np.ndarray | bool | np.bool_):
            raise TypeError(f"{argument} must list the labels of terms, but it has {shown(term)}.")
        label = term if term in self._positions else self._respell(term)
        if label not in self._positions:
            advice = " A table's terms go by label, not by position." if is_integer(term) else ""
            raise ValueError(
                f"{argument} has {shown(term)}, which is not a term of the model."
                f"{advice or suggestion(term, self.labels)}"
            )
        return self._positions[label]

    def _padded(self, option: Any, value: Any) -> Any:
        """An option with an entry for each of the caller's terms gets `value` for each ``is.na()`` term."""
        n_added = len(self.labels) - self._n_given
        by_label = isinstance(option, pd.Series) and not pd.api.types.is_integer_dtype(option.index)
        if (
            not n_added
            or by_label
            or isinstance(option, Mapping | str | set)
            or not isinstance(option, Sized)
        ):
            return option
        return [*np.asarray(option, object), *[value] * n_added] if len(option) == self._n_given else option

    def constrained(self, problem: Problem, bounds: Any, penalty_factor: Any) -> Problem:
        """The problem with these two options, which are as the caller gave them."""
        if bounds is not None:
            if problem.family.n_predictors > 1:
                raise ValueError(
                    f"bounds need a model with one linear predictor, and this one has "
                    f"{problem.family.n_predictors}: one for each response or class."
                )
            problem = replace(problem, bounds=_column_bounds(bounds, self))
        if penalty_factor is not None:
            problem = replace(problem, penalty_factors=_unit_factors(self._padded(penalty_factor, 1), self))
        return problem


def _as_list(terms: Any) -> list[Any]:
    if terms is None:
        return []
    return list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]


def _group_codes(groups: Any, layout: Layout) -> tuple[Ints, list[Any]]:
    """For each term the position of its group, or -1; and the groups' names."""
    widths = layout.widths
    codes = np.full(len(widths), -1, np.intp)
    if isinstance(groups, pd.Series) and not pd.api.types.is_integer_dtype(groups.index):
        groups = {name: part.index for name, part in groups.groupby(groups, sort=False, observed=True)}
    if isinstance(groups, Mapping):
        names = list(groups)
        for code, name in enumerate(names):
            for member in _as_list(groups[name]):
                term = layout.find(member, f"groups[{shown(name)}]")
                if codes[term] not in (-1, code):
                    raise ValueError(
                        f"groups puts {shown(member)} in both {shown(names[codes[term]])} and {shown(name)}; "
                        "groups cannot overlap."
                    )
                codes[term] = code
        return codes, names

    each = _as_list(groups)
    if isinstance(groups, str | set) or any(isinstance(one, list | set | dict | np.ndarray) for one in each):
        raise TypeError("groups must be a label for each column, or a dict such as {'name': [terms]}.")
    given, uniques = pd.factorize(pd.Series(each, dtype=object))
    names = [name.item() if isinstance(name, np.generic) else name for name in uniques]
    if len(given) == len(widths):
        return given, names
    if len(given) != widths.sum():
        terms = f" in {len(widths):,} terms" if len(widths) != widths.sum() else ""
        raise ValueError(f"groups has {len(given):,} labels, but there are {widths.sum():,} columns{terms}.")
    codes[widths > 0] = given[layout.firsts[widths > 0]]
    if (np.repeat(codes, widths) != given).any():
        raise ValueError("groups splits the columns of one term. Give a label for each term.")
    return codes, names


def _column_bounds(bounds: Any, layout: Layout) -> Floats | None:
    """2 x p limits, or None if all are infinite. Only a unit or a kept term of one column can have them."""
    # The width of each term's unit, or its own if it is kept: its unit is then -1, which picks the 0.
    spans = np.maximum(layout.widths, np.append(np.diff(layout.units.starts), 0)[layout.unit_of])
    limits = np.repeat([[-np.inf], [np.inf]], layout.widths.sum(), axis=1)
    if isinstance(bounds, Mapping):
        for key, pair in bounds.items():
            term, interval = layout.find(key, "bounds"), _interval(pair, f"bounds[{shown(key)}]")
            if spans[term] > 1:
                whose = "has" if layout.widths[term] > 1 else "is in a group of"
                raise ValueError(
                    f"bounds are for terms of one column, and {shown(key)} {whose} {spans[term]} columns."
                )
            if spans[term]:
                limits[:, layout.firsts[term]] = interval
    elif np.isfinite(interval := _interval(bounds, "bounds")).any():
        limits[:, layout.firsts[spans == 1]] = interval[:, None]
        if wide := [layout.labels[term] for term in np.flatnonzero(spans > 1).tolist()]:
            fact = f"bounds are for terms of one column and in no group, unlike {quoted(wide)}"
            if not (spans == 1).any():
                raise ValueError(f"{fact}. The model has no such term.")
            warn(DataWarning, f"{fact}: those are not bounded. Give bounds as a dict to name the terms.")
    return limits if np.isfinite(limits).any() else None


def _interval(pair: Any, argument: str) -> Floats:
    ends = list(pair) if isinstance(pair, tuple | list) or np.ndim(pair) == 1 else []
    if len(ends) != 2 or any(isinstance(end, bool) or not isinstance(end, Real | None) for end in ends):
        others = ", or a dict of pairs by term" if argument == "bounds" else ""
        raise TypeError(
            f"{argument} must be a pair (low, high) of numbers or None{others}, not {shown(pair)}."
        )
    low, high = -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]
    if not low <= 0 <= high:
        raise ValueError(
            f"{argument} must have low <= 0 <= high, since a term that is left out has a coefficient of "
            f"zero; but it is {shown(pair)}."
        )
    return np.array([low, high], float)


def _unit_factors(given: Any, layout: Layout) -> Floats | None:
    """The penalty factor of each unit, or None if all are 1."""
    if isinstance(given, pd.Series):
        numbered = pd.api.types.is_integer_dtype(given.index) and not given.index.isin(layout.labels).all()
        given = given.to_numpy() if numbered else given.to_dict()
    by_term = (_factors_by_name if isinstance(given, Mapping) else _factors_in_order)(given, layout)
    free = np.flatnonzero(layout.unit_of >= 0)
    factors = np.ones(len(layout.units))
    factors[layout.unit_of[free]] = by_term[free]
    for term in free[factors[layout.unit_of[free]] != by_term[free]][:1]:
        raise ValueError(
            f"penalty_factor differs within the group {shown(layout.unit_labels[layout.unit_of[term]])}, "
            "which has one penalty. Give its terms one factor, or name the group."
        )
    return None if (factors == 1).all() else factors


def _factors_by_name(given: Mapping[Any, Any], layout: Layout) -> Floats:
    """A factor for each term. A key is the label of a term or of a group."""
    members = pd.Series(np.arange(len(layout.labels))).groupby(layout.unit_of).indices
    groups = {
        label: members[unit]
        for unit, label in enumerate(layout.unit_labels)
        if len(members[unit]) > 1 or label != layout.labels[members[unit][0]]
    }
    by_term = np.ones(len(layout.labels))
    for key, factor in zip(given, _checked_factors(list(given.values())), strict=True):
        if key in groups:
            by_term[groups[key]] = factor
            continue
        term = layout.find(key, "penalty_factor")
        if factor and layout.is_kept(term):
            raise ValueError(f"penalty_factor has {shown(key)}, which is in keep and so has no penalty.")
        by_term[term] = factor
    return by_term


def _factors_in_order(given: Any, layout: Layout) -> Floats:
    """A factor for each term, from one for each term, column or unit. The length tells which was given."""
    factors, widths = _checked_factors(given), layout.widths
    if len(factors) == len(widths):
        return factors
    if len(factors) == widths.sum():
        by_term = np.append(factors, 1)[layout.firsts]
        if (np.repeat(by_term, widths) != factors).any():
            raise ValueError("penalty_factor differs among the columns of one term. Give one for each term.")
        return by_term
    if len(factors) == len(layout.units):
        return np.append(factors, 1)[layout.unit_of]
    raise ValueError(f"penalty_factor has {len(factors):,} values, but there are {len(widths):,} terms.")


def _checked_factors(values: Any) -> Floats:
    each = np.asarray(values, dtype=object)
    if each.ndim != 1 or not all(isinstance(value, Real | np.bool_) for value in each):
        raise TypeError(
            f"penalty_factor must be a number for each term, or a dict of them, not {shown(values)}."
        )
    factors = each.astype(float)
    for factor in factors[~(factors >= 0)][:1]:
        raise ValueError(f"penalty_factor must be 0 or more, but one is {factor:g}.")
    return factors


def parents_of(variables: Sequence[tuple[int, ...]], layout: Layout) -> dict[int, Ints] | None:
    """For each unit, the units that it contains. `variables` are those that each term multiplies."""
    positions = {tuple(sorted(own)): term for term, own in enumerate(variables)}
    unit_of = layout.unit_of.tolist()
    parents: dict[int, set[int]] = {}
    for own, term in positions.items():
        margins = (part for degree in range(1, len(own)) for part in combinations(own, degree))
        inner = [positions[part] for part in margins if part in positions and unit_of[positions[part]] >= 0]
        if inner and layout.is_kept(term):
            raise ValueError(
                f"keep has {shown(layout.labels[term])}, so with hierarchy=True it needs "
                f"{quoted([layout.labels[parent] for parent in inner])} too."
            )
        if unit_of[term] >= 0 and (others := {unit_of[parent] for parent in inner} - {unit_of[term]}):
            parents.setdefault(unit_of[term], set()).update(others)
    if len(layout.units) < np.count_nonzero(layout.unit_of >= 0):
        _inherit(parents, layout)
    return {unit: np.array(sorted(parents[unit]), np.intp) for unit in sorted(parents)} or None


def _inherit(parents: dict[int, set[int]], layout: Layout) -> None:
    """Add the parents of parents. Only groups make this necessary, as a term contains all its margins."""
    try:
        order = list(TopologicalSorter(parents).static_order())
    except CycleError as error:
        circle = [layout.unit_labels[unit] for unit in error.args[1][:-1]]
        raise ValueError(
            f"With hierarchy=True, {quoted(circle)} each need another to enter. Make them one group."
        ) from None
    for unit in order:
        if unit in parents:
            parents[unit].update(*(parents.get(parent, ()) for parent in list(parents[unit])))


def term_numbers(values: Any, labels: Sequence[Any], argument: str) -> Floats:
    """A finite real number for each term: by label from a Series or a dict, or in order from an array."""
    values = pd.Series(values.values(), as_index(values)) if isinstance(values, Mapping) else values
    if isinstance(values, pd.Series):
        # The columns of an array have no labels, so a Series that has none either is read in order.
        in_order = isinstance(labels, PositionalNames) and isinstance(values.index, pd.RangeIndex)
        values = values if in_order else _by_label(values, as_index(labels), argument)
    if np.shape(values) != (len(labels),):
        raise ValueError(
            f"{argument} must have a number for each of the {len(labels):,} terms searched, but its shape is "
            f"{np.shape(values)}. A Series is matched by label."
        )
    numbers = row_numbers(values, len(labels), None, argument)
    if numbers.dtype.kind == "c":
        raise TypeError(f"{argument} must be real numbers.")
    if len(bad := np.flatnonzero(~np.isfinite(numbers))):
        raise ValueError(f"{argument} is missing (NaN) or infinite for {quoted(as_index(labels)[bad])}.")
    return numbers


def _by_label(values: pd.Series, wanted: pd.Index, argument: str) -> pd.Series:
    values = values[values.index.isin(wanted)]
    if len(repeated := values.index[values.index.duplicated()]):
        raise ValueError(f"{argument} has more than one value for {quoted(repeated.unique())}.")
    places = values.index.get_indexer(wanted)
    if (places < 0).any():
        raise ValueError(f"{argument} has no value for {quoted(wanted[places < 0])}.")
    return values.iloc[places]
