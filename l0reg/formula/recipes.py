"""An expression as a tree that can be run on new rows and saved. No text is ever evaluated."""

import inspect
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from l0reg.formula.functions import FUNCTIONS
from l0reg.inputs.names import expect, from_json, label_from_json, to_json
from l0reg.inputs.rows import plain
from l0reg.inputs.tables import Kind, column_values, kind_of, numbers_of
from l0reg.utils.arrays import Bools
from l0reg.utils.labels import shown

MAX_DEPTH = 100


class Rows:
    """Some rows of a table. Columns come out as copies in plain 64-bit dtypes, indexed from 0.

    The gaps in a column take its entry in `fills`, if it has one.
    """

    def __init__(
        self, table: pd.DataFrame, chosen: Bools | None = None, fills: Mapping[Any, Any] | None = None
    ) -> None:
        self.table, self.fills = table, fills or {}
        self.chosen = None if chosen is None or chosen.all() else chosen
        self.count = len(table) if self.chosen is None else int(self.chosen.sum())

    def column(self, label: Any) -> pd.Series:
        position: Any = self.table.columns.get_loc(label)
        values = column_values(self.table, position)
        column = plain(pd.Series(values if self.chosen is None else values[self.chosen], copy=True))
        if label in self.fills and (gaps := column.isna()).any():
            numeric = isinstance(self.fills[label], float) and kind_of(column) == Kind.NUMBER
            column = pd.Series(numbers_of(column)) if numeric else column.astype(object)
            column = column.where(~gaps, self.fills[label])
        if column.dtype.kind in "iuf" and column.to_numpy().itemsize < 8:
            return column.astype(np.float64 if column.dtype.kind == "f" else np.int64)
        return column


@dataclass(frozen=True)
class Column:
    label: Any


@dataclass(frozen=True)
class Constant:
    value: Any


@dataclass(frozen=True)
class Outside:
    """A function that is not in `FUNCTIONS`, such as the caller's own. A saved model holds only its name."""

    name: str
    function: Callable[..., Any]
    savable: bool = True  # False for a method or an attribute of a column

    def __deepcopy__(self, memo: Any) -> "Outside":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            pickle.dumps(self.function)
        except (pickle.PicklingError, AttributeError, TypeError):
            raise TypeError(
                f"The model cannot be pickled, because {shown(self.name)} in its formula cannot. "
                "Define it with def at the top of a module, or use save()."
            ) from None
        return Outside, (self.name, self.function, self.savable)


@dataclass(frozen=True)
class Call:
    function: str | Outside  # a key of `FUNCTIONS`
    args: tuple["Recipe", ...]
    keywords: dict[str, "Recipe"]

    def apply(self, args: list[Any], keywords: dict[str, Any]) -> Any:
        if isinstance(self.function, str):
            return FUNCTIONS[self.function](*args, **keywords)
        # The caller's function is given Series, whether a column or one of our results.
        args = [_as_series(value, part) for value, part in zip(args, self.args, strict=True)]
        keywords = {name: _as_series(value, self.keywords[name]) for name, value in keywords.items()}
        return self.function.function(*args, **keywords)


Recipe: TypeAlias = Column | Constant | Call


def _as_series(value: Any, recipe: Recipe) -> Any:
    of_rows = not isinstance(recipe, Constant) and isinstance(value, np.ndarray) and value.ndim == 1
    return pd.Series(value) if of_rows else value


def run(recipe: Recipe, rows: Rows) -> Any:
    if isinstance(recipe, Column):
        return rows.column(recipe.label)
    if isinstance(recipe, Constant):
        return recipe.value
    keywords = {name: run(part, rows) for name, part in recipe.keywords.items()}
    return recipe.apply([run(part, rows) for part in recipe.args], keywords)


def walk(recipe: Recipe) -> list[Recipe]:
    """Every node of the tree, breadth first."""
    found = [recipe]
    for part in found:
        if isinstance(part, Call):
            found += [*part.args, *part.keywords.values()]
    return found


def calls_in(recipe: Recipe) -> list[Call]:
    return [part for part in walk(recipe) if isinstance(part, Call)]


def recipe_to_json(recipe: Recipe) -> dict[str, Any]:
    if isinstance(recipe, Column):
        return {"column": to_json(recipe.label)}
    if isinstance(recipe, Constant):
        return {"value": to_json(recipe.value)}
    function = recipe.function
    if isinstance(function, Outside) and not function.savable:
        raise TypeError(
            f"The model cannot be saved, because its formula uses {shown(function.name)} on a column, and a "
            "saved model runs no such code. Move that into a function of your own, and hand it to load()."
        )
    return {
        **({"call": function} if isinstance(function, str) else {"own": function.name}),
        "args": [recipe_to_json(part) for part in recipe.args],
        "keywords": {name: recipe_to_json(part) for name, part in recipe.keywords.items()},
    }


class MissingFunctionError(ValueError):
    """A saved formula calls a function that the caller did not hand over."""


def recipe_from_json(data: Any, functions: Mapping[str, Any], depth: int = 0) -> Recipe:
    """Only the calls in `FUNCTIONS` and `functions` can come out of it."""
    if depth > MAX_DEPTH + 2:
        raise ValueError("an expression is nested too deeply")
    if "column" in expect(data, dict):
        return Column(label_from_json(data["column"]))
    if "value" in data:
        return Constant(from_json(data["value"]))
    args = tuple(recipe_from_json(part, functions, depth + 1) for part in expect(data["args"], list))
    named = expect(data["keywords"], dict)
    keywords = {name: recipe_from_json(part, functions, depth + 1) for name, part in named.items()}
    if "own" in data:
        name = expect(data["own"], str)
        if not callable(functions.get(name)):
            raise MissingFunctionError(
                f"The model's formula calls {shown(name)}, and a saved model holds no code. "
                f"Pass functions={{{shown(name)}: ...}} to load()."
            )
        return Call(Outside(name, functions[name]), args, keywords)
    if data["call"] not in FUNCTIONS:
        raise ValueError(f"{shown(data['call'])} is not one of the formula's functions")
    inspect.signature(FUNCTIONS[data["call"]]).bind(*args, **keywords)
    return Call(data["call"], args, keywords)
