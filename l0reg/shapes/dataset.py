"""A dataset whose plain variables have become pieces."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from l0reg.core.problem import Problem
from l0reg.design.kinds import as_design
from l0reg.design.shaped import can_be_squared
from l0reg.formula.shaped import ShapedCoding
from l0reg.inputs.arrays import column_error
from l0reg.inputs.coding import Dataset
from l0reg.inputs.names import is_integer, shown, suggestion
from l0reg.options.settings import Settings
from l0reg.shapes.catalogue import Catalogue
from l0reg.shapes.grids import MOST_LEVELS
from l0reg.shapes.rounds import screen


def with_pieces(base: Dataset, settings: Settings) -> Dataset:
    """`base` has the other terms in its design, and the plain variables apart."""
    assert settings.shapes is not None
    if (m := base.problem.family.n_predictors) > 1:
        raise ValueError(
            f"shapes needs a model with one linear predictor, and this one has {m}: one for each response "
            "or class."
        )
    for one in base.plain:
        if one.levels is None:
            values = np.nan_to_num(one.values[base.problem.weights > 0]).astype(float)
            if (size := np.abs(values).max()) and not can_be_squared(size):
                raise column_error(one.label, values, base.index)
    signs, options = _signs(base, settings.shapes.monotone or {}), settings.shapes

    def for_fold(fold: Problem) -> Problem:
        own = _as_in(base.problem, fold)
        return screen(own, Catalogue(own, base.plain, options, signs), settings)[0]

    catalogue = Catalogue(base.problem, base.plain, options, signs)
    problem, pieces = screen(base.problem, catalogue, settings)
    assert problem.screening is not None
    coding = ShapedCoding.of(base.coding, base.problem.design.shape[1], pieces, catalogue.domains)
    free = problem.terms.columns[len(base.problem.terms.columns) :]
    return replace(
        base,
        problem=replace(problem, screening=replace(problem.screening, repeat=for_fold)),
        coding=coding,
        term_labels=[*base.term_labels, *(coding.names[j] for j in free.tolist())],
        relearn=partial(_relearned, base, settings),
        plain=(),
    )


def _as_in(problem: Problem, fold: Problem) -> Problem:
    return replace(problem, y=fold.y, weights=fold.weights, family=fold.family)


def _relearned(base: Dataset, settings: Settings, _: Dataset, fold: Problem) -> Dataset:
    """`Dataset.relearn`."""
    part = _as_in(base.problem, fold)
    if base.problem.design.shape[1]:
        assert base.relearn is not None
        own = base.relearn(base, part)
        rows = own.rows_among(base)
    else:
        rows = np.flatnonzero(part.weights)
        used = np.ones(len(part.weights), bool) if base.used_rows is None else base.used_rows.copy()
        used[used] = part.weights > 0
        problem = part.on_rows(rows, as_design(np.empty((len(rows), 0))))
        own = replace(base, problem=problem, index=base.index[rows], used_rows=used)
    plain = [replace(one, values=one.values[rows]) for one in base.plain]
    return with_pieces(replace(own, plain=plain), settings)


def _signs(base: Dataset, monotone: Mapping[Any, int]) -> list[int]:
    """For each plain variable: the direction in which its effect is held, or 0."""
    places, signs = {one.label: v for v, one in enumerate(base.plain)}, [0] * len(base.plain)
    columns = range(base.problem.design.shape[1] if monotone else 0)
    elsewhere = {label for j in columns for own in base.coding.variables(j).values() for label in own}
    for key, sign in monotone.items():
        label = f"x{key}" if is_integer(key) and key not in places and f"x{key}" in places else key
        if label not in places:
            raise ValueError(
                f"monotone has {shown(key)}, which is not a plain variable of the model."
                f"{suggestion(key, places)}"
            )
        one = base.plain[places[label]]
        if label in elsewhere:
            raise ValueError(
                f"monotone cannot hold {shown(label)}, since another term of the formula reads it."
            )
        if one.levels is not None and (one.kept or not one.ordered or len(one.levels) > MOST_LEVELS):
            raise ValueError(
                f"monotone has the factor {shown(label)}, which must then be an ordered categorical "
                f"of at most {MOST_LEVELS} levels, and not in keep."
            )
        signs[places[label]] = int(sign)
    return signs
