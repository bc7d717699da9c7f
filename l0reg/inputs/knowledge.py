"""What the caller knows of the terms already: bounds, penalty factors and hierarchy."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.exceptions import DataWarning, warn
from l0reg.inputs.names import listed, shown
from l0reg.inputs.terms import Layout
from l0reg.utils.arrays import Floats, Ints


def with_knowledge(problem: Problem, layout: Layout, bounds: Any, penalty_factor: Any) -> Problem:
    if bounds is not None:
        if problem.family.n_predictors > 1:
            raise ValueError(
                f"bounds need a model with one linear predictor, and this one has "
                f"{problem.family.n_predictors}: one for each response or class."
            )
        problem = replace(problem, bounds=_column_bounds(bounds, layout))
    if penalty_factor is not None:
        problem = replace(problem, penalty_factors=_unit_factors(penalty_factor, layout))
    return problem


def _column_bounds(bounds: Any, layout: Layout) -> Floats | None:
    # A term's coefficients move together with those of its unit; the extra entry serves kept terms.
    spans = np.maximum(layout.term_widths, np.append(np.diff(layout.units.starts), 0)[layout.unit_of])
    limits = np.repeat([[-np.inf], [np.inf]], layout.term_widths.sum(), axis=1)
    if isinstance(bounds, Mapping):
        for key, pair in bounds.items():
            term, interval = layout.find(key, "bounds"), _interval(pair, f"bounds[{shown(key)}]")
            if spans[term] > 1:
                whose = "has" if layout.term_widths[term] > 1 else "is in a group of"
                raise ValueError(
                    f"bounds are for terms of one column, and {shown(key)} {whose} {spans[term]} columns."
                )
            if spans[term]:
                limits[:, layout.firsts[term]] = interval
    elif np.isfinite(interval := _interval(bounds, "bounds")).any():
        limits[:, layout.firsts[spans == 1]] = interval[:, None]
        if wide := [layout.labels[term] for term in np.flatnonzero(spans > 1).tolist()]:
            fact = f"bounds are for terms of one column and in no group, unlike {listed(wide)}"
            if not (spans == 1).any():
                raise ValueError(f"{fact}. The model has no such term.")
            warn(DataWarning, f"{fact}: those are not bounded. Give bounds as a dict to name the terms.")
    return limits if np.isfinite(limits).any() else None


def _interval(pair: Any, argument: str) -> Floats:
    ends = list(pair) if isinstance(pair, tuple | list) or np.ndim(pair) == 1 else []
    if len(ends) != 2 or not all(end is None or _is_number(end) for end in ends):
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


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _unit_factors(given: Any, layout: Layout) -> Floats | None:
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
    """A factor for each term, for each column, or for each unit; the length tells which."""
    factors, widths = _checked_factors(given), layout.term_widths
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
                f"{listed([layout.labels[parent] for parent in inner])} too."
            )
        if unit_of[term] >= 0 and (others := {unit_of[parent] for parent in inner} - {unit_of[term]}):
            parents.setdefault(unit_of[term], set()).update(others)
    if len(layout.units) < np.count_nonzero(layout.unit_of >= 0):
        _inherit(parents, layout)
    return {unit: np.array(sorted(parents[unit]), np.intp) for unit in sorted(parents)} or None


def _inherit(parents: dict[int, set[int]], layout: Layout) -> None:
    """A group that holds a parent brings its other members, and they bring their parents."""
    try:
        order = list(TopologicalSorter(parents).static_order())
    except CycleError as error:
        circle = [layout.unit_labels[unit] for unit in error.args[1][:-1]]
        raise ValueError(
            f"With hierarchy=True, {listed(circle)} each need another to enter. Make them one group."
        ) from None
    for unit in order:
        if unit in parents:
            parents[unit].update(*(parents.get(parent, ()) for parent in list(parents[unit])))
