"""A column or an expression as numbers or as a factor, in training and in new rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from l0reg.exceptions import DataWarning, warn
from l0reg.formula.expressions import IF_UNKNOWN, Evaluated, Expression, evaluating
from l0reg.formula.factors import AsFactor
from l0reg.formula.misread import date_error, refuse_as_factor
from l0reg.formula.recipes import recipe_from_json, recipe_to_json
from l0reg.formula.syntax import FormulaTypeError
from l0reg.inputs.gaps import MISSING_LEVEL
from l0reg.inputs.names import expect, from_json, label_from_json, review_spellings, to_json
from l0reg.inputs.tables import Kind, example_of, kind_of, numbers_of
from l0reg.utils.arrays import Bools, Floats, Ints
from l0reg.utils.labels import quoted, shown

MAX_CONTRAST_LEVELS = 1000  # other contrasts than treatment are dense


@dataclass(frozen=True)
class Variable:
    """Its values are n x `width` numbers, or if it has `levels`, their codes with -1 for none."""

    expression: Expression
    width: int = 1
    levels: list[Any] | None = None
    reference: int = 0
    contrasts: Floats | None = None  # levels x columns, unless they are treatment contrasts
    suffixes: tuple[str, ...] = ("",)  # of the columns' names, for numbers and `contrasts`

    @property
    def label(self) -> Any:
        return self.expression.label

    @property
    def is_one_number(self) -> bool:
        return self.levels is None and self.width == 1

    def read(self, table: pd.DataFrame, strict: bool = True) -> np.ndarray:
        """Its values on new rows. Unless `strict`, a level that training lacked counts as missing."""
        values, present = self.expression.evaluate(table, strict)
        if self.levels is not None:
            codes = np.full(len(table), -1, np.intp)
            if values is not None:
                codes[present] = self.recoded(*_factorized(self.label, values), strict)
            return codes
        numbers = np.full((len(table), self.width), np.nan)
        if values is not None:
            found = as_numbers(self.label, values)
            if found.shape[1] != self.width:
                raise ValueError(f"{shown(self.label)} gives {found.shape[1]} columns, not {self.width}.")
            numbers[present] = found
        return numbers

    def recoded(self, codes: Ints, found: list[Any], strict: bool) -> Ints:
        """Positions among the levels `found` as positions among its own levels, with -1 for any other."""
        assert self.levels is not None
        known = {level: code for code, level in enumerate(self.levels)}
        unseen = [level for level in found if level not in known]
        if unseen and strict:
            raise ValueError(
                f"{shown(self.label)} has the level {quoted(unseen)}, which the training rows did not. "
                f"Its levels are {quoted(self.levels, 10)}. {IF_UNKNOWN}"
            )
        return np.array([*(known.get(level, -1) for level in found), -1], np.intp)[codes]

    def to_json(self) -> dict[str, Any]:
        data = {
            "label": to_json(self.label),
            "recipe": recipe_to_json(self.expression.recipe),
            "sees_missing": self.expression.sees_missing,
        }
        if self.expression.fills:
            data["fills"] = to_json(dict(self.expression.fills))
        if self.levels is None:
            return {**data, "width": self.width}
        contrasts = None if self.contrasts is None else self.contrasts.tolist()
        return {**data, "levels": to_json(self.levels), "contrasts": contrasts}

    @classmethod
    def from_json(cls, data: Any, functions: Mapping[str, Any]) -> "Variable":
        label = label_from_json(data["label"])
        fills = expect(from_json(data["fills"]), dict) if "fills" in data else None
        recipe = recipe_from_json(data["recipe"], functions)
        expression = Expression(label, recipe, expect(data["sees_missing"], bool), fills)
        if "levels" not in data:
            if not 1 <= expect(data["width"], int) <= 100_000:
                raise ValueError(f"{shown(label)} has an impossible width")
            return cls(expression, data["width"])
        levels = from_json(expect(data["levels"], list))
        contrasts = None if data["contrasts"] is None else np.array(data["contrasts"], float)
        if len(set(levels)) != len(levels) or not (
            contrasts is None
            or (contrasts.ndim == 2 and len(contrasts) == len(levels) and np.isfinite(contrasts).all())
        ):
            raise ValueError(f"the levels or contrasts of {shown(label)} do not agree")
        return cls(expression, levels=levels, contrasts=contrasts)


def as_numbers(label: Any, values: Any) -> Floats:
    """An n x k matrix without inf."""
    if isinstance(values, pd.Series):
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(object)
        if kind_of(values) > Kind.SPARSE:
            raise FormulaTypeError(f"{shown(label)} must be real numbers, but it holds {example_of(values)}.")
        values = numbers_of(values)[:, None]
    if np.isinf(values).any():
        raise ValueError(
            f"{shown(label)} has infinite values (inf). Drop those rows, or transform it otherwise."
        )
    return values


def _factorized(label: Any, values: Any) -> tuple[Ints, list[Any]]:
    if not isinstance(values, pd.Series):
        raise FormulaTypeError(f"{shown(label)} has several columns, so it cannot be a factor.")
    try:
        codes, found = pd.factorize(values)
    except TypeError:
        raise FormulaTypeError(
            f"{shown(label)} holds {shown(values.iloc[0])}, which is no number or level."
        ) from None
    return codes, [level.item() if isinstance(level, np.generic) else level for level in found.tolist()]


def learn_variable(evaluated: Evaluated, counted: Bools) -> tuple[Variable, np.ndarray]:
    """A variable and its training values, from those of its expression. A factor's gaps become a level."""
    expression, values, request = evaluated
    label = expression.label
    if not evaluated.is_factor:
        numbers = as_numbers(label, values)
        width = numbers.shape[1]
        suffixes = ("",) if values.ndim == 1 else tuple(f"[{k + 1}]" for k in range(width))
        return Variable(expression, width, suffixes=suffixes), numbers
    kind = kind_of(values) if isinstance(values, pd.Series) else Kind.NUMBER
    if request is None and kind == Kind.DATE:
        raise date_error(label, values.dropna().iloc[0])

    # Only rows of positive weight decide the levels.
    whole = values.ndim > 1 or counted.all()
    codes, found = _factorized(label, values if whole else values[counted])
    known = codes[codes >= 0]
    if request is None and not expression.is_computed:
        refuse_as_factor(label, kind, found, np.bincount(known))
    request = request or AsFactor(values)
    levels, unused = ordered_levels(label, values, found, request)
    if unused:
        warn(DataWarning, f"{shown(label)} has no rows at the level {quoted(unused)}, which is dropped.")
    review_spellings(label, levels)
    if len(known) < len(codes) and MISSING_LEVEL not in levels:
        levels.append(MISSING_LEVEL)
    variable = Variable(expression, levels=levels)
    if request.contrasts is not None and len(levels) > 1:
        with evaluating(label):
            variable = _with_contrasts(variable, levels, request.contrasts)
    own = variable.recoded(*((codes, found) if whole else _factorized(label, values)), strict=False)
    if len(known) < len(codes):
        own[values.isna().to_numpy()] = levels.index(MISSING_LEVEL)
    return variable, own


def ordered_levels(
    label: Any, values: Any, found: list[Any], request: AsFactor
) -> tuple[list[Any], list[Any]]:
    """The levels `found`, in the order declared or else sorted; and those declared but not found."""
    is_declared = isinstance(values.dtype, pd.CategoricalDtype) and not request.is_text
    declared = replace(request, values=values if is_declared else pd.Series(found, dtype=object)).all_levels()
    seen = set(found)
    if unlisted := list(seen.difference(declared)):
        raise ValueError(f"{shown(label)} has the value {quoted(unlisted)}, which its levels= lacks.")
    return [level for level in declared if level in seen], [level for level in declared if level not in seen]


def _with_contrasts(variable: Variable, levels: list[Any], contrasts: Any) -> Variable:
    contrasts = contrasts() if callable(contrasts) else contrasts
    if not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    names = contrasts.get_coding_column_names(levels, reduced_rank=True)
    if isinstance(contrasts, TreatmentContrasts):
        others = set(names)
        return replace(variable, reference=next(k for k, level in enumerate(levels) if level not in others))
    if len(levels) > MAX_CONTRAST_LEVELS:
        raise ValueError(f"only treatment contrasts can code more than {MAX_CONTRAST_LEVELS} levels")
    matrix = np.asarray(contrasts.get_coding_matrix(levels, reduced_rank=True), float)
    pattern = contrasts.get_factor_format(levels, reduced_rank=True)
    suffixes = tuple(pattern.format(name="", field=name) for name in names)
    return replace(variable, contrasts=matrix, suffixes=suffixes)
