"""An expression is run once on the training rows, which gives a recipe for all other rows.

Whatever is not a value for each row becomes a constant: a variable of the caller's, ``mean(x)``, a knot.
"""

import ast
import copy
import inspect
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from l0reg.formula.bases import LEARNERS, numbers
from l0reg.formula.factors import FACTORS, AsFactor, as_factor, values_outside
from l0reg.formula.functions import (
    BUILTIN_NAMES,
    FUNCTIONS,
    NAMED,
    NUMPY_EQUIVALENTS,
    SUMMARIES,
    THREE_VALUED,
    VECTORS,
)
from l0reg.formula.misread import refuse_numbers_as_text, unknown_column, unknown_function
from l0reg.formula.recipes import MAX_DEPTH, Call, Column, Constant, Outside, Recipe, Rows
from l0reg.formula.scope import PLACEHOLDER, Scope
from l0reg.inputs.tables import FACTOR_KINDS, Kind, kind_of
from l0reg.utils.arrays import Bools
from l0reg.utils.labels import quoted

_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%"},
    **{ast.Pow: "^", ast.And: "and", ast.Or: "or", ast.Not: "not", ast.Invert: "not", ast.In: "in"},
    **{ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="},
}
_R_VALUES = {"TRUE": True, "FALSE": False, "NULL": None, "NA": np.nan, "Inf": np.inf}
_DEFAULTS = {"T": True, "F": False, "pi": np.pi, "np": np, "pd": pd}
_DEFAULTS |= {builtin.__name__: builtin for builtin in (int, float, str, bool, len, list, range)}
_DEFAULTS |= {name: TRANSFORMS[name] for name in ("contr", "Treatment", "Sum", "Helmert", "Poly", "Diff")}
#: The functions that accept a factor. They see its labels.
_READ_LABELS = {"==", "!=", "in", "is_na", "I"}

#: A recipe, and its value on the training rows.
Step = tuple[Recipe, Any]


class UnknownNameError(ValueError):
    """Its message is complete, so it is not wrapped in one that names the expression."""


def _call_method(target: Any, name: str, /, *args: Any, **keywords: Any) -> Any:
    """Pickled models refer to this function by its module and name."""
    return getattr(target, name)(*args, **keywords)


def _invoked(name: str, function: Callable[..., Any], args: list[Any], keywords: dict[str, Any]) -> Any:
    _check_arguments(name, function, args, keywords)
    return function(*args, **keywords)


def _check_arguments(
    name: str, function: Callable[..., Any], args: list[Any], keywords: dict[str, Any]
) -> None:
    """Raise an error with the formula's name for the function. Python's own would give the private name."""
    try:
        inspect.signature(function).bind(*args, **keywords)
    except TypeError as error:
        raise TypeError(f"{name}() does not take these arguments ({error})".replace("_", ".")) from None


def _counts_from_one(node: ast.expr) -> bool:
    """Whether `node` is a vector spelt as only R spells it."""
    is_vector = isinstance(node, ast.Call) and ast.unparse(node.func) in (*VECTORS, "quantile")
    return is_vector and not any(isinstance(part, ast.List | ast.Tuple) for part in ast.walk(node))


def _constant(value: Any) -> Step:
    return Constant(copy.deepcopy(value) if isinstance(value, list | dict | np.ndarray) else value), value


class Learner:
    """Runs an expression's tree on `rows`. Those `counted`, of positive weight, set knots and centres."""

    def __init__(self, scope: Scope, rows: Rows, counted: Bools) -> None:
        self.scope = scope
        self.rows = rows
        self.counted = counted

    def step(self, node: ast.expr, depth: int = 0) -> Step:
        if depth > MAX_DEPTH:
            raise ValueError(f"it has more than {MAX_DEPTH} nested operations")

        def steps(*nodes: ast.expr) -> list[Step]:
            return [self.step(part, depth + 1) for part in nodes]

        match node:
            case ast.Constant(value):
                return _constant(value)
            case ast.Name(name) if name.startswith(PLACEHOLDER):
                label = self.scope.labels[int(name.removeprefix(PLACEHOLDER))]
                return Column(label), self.rows.column(label)
            case ast.Name(name):
                return _constant(self._lookup(name))
            case ast.BinOp(op=ast.Add()):
                summands: list[ast.expr] = []
                while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
                    summands.insert(0, node.right)
                    node = node.left
                return self._call("+", steps(node, *summands))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self._call(_OPERATORS[type(op)], steps(left, right))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                return self._call("*", [_constant(-1 if isinstance(op, ast.USub) else 1), *steps(operand)])
            case ast.UnaryOp(op, operand):
                return self._call("not", steps(operand))
            case ast.BoolOp(op, [*firsts, last]):
                first = ast.BoolOp(op, firsts) if firsts[1:] else firsts[0]
                return self._call(_OPERATORS[type(op)], steps(first, last))
            case ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return self._call(_OPERATORS[type(op)], steps(left, right))
            case ast.Compare(left, [op, *ops], [middle, *others]) if ops:
                halves = ast.Compare(left, [op], [middle]), ast.Compare(middle, ops, others)
                return self._call("and", steps(*halves))
            case ast.List(items) | ast.Tuple(items):
                values = self._constants(steps(*items))
                return _constant(values if isinstance(node, ast.List) else tuple(values))
            case ast.Dict(keys, items) if all(keys):
                labels = self._constants(steps(*filter(None, keys)))
                return _constant(dict(zip(labels, self._constants(steps(*items)), strict=True)))
            case ast.Slice(lower, upper, by):
                ends = (part or ast.Constant(None) for part in (lower, upper, by))
                return _constant(slice(*self._constants(steps(*ends))))
            case ast.Subscript(target, item):
                if _counts_from_one(target):
                    raise ValueError("R counts [ ] from 1 and Python from 0; write the value that you mean")
                return self._call(Outside("[]", operator.getitem, False), steps(target, item))
            case ast.Attribute(target, name):
                return self._call(Outside(f".{name}", getattr, False), [*steps(target), _constant(name)])
            case ast.Call(function, args, keywords) if all(keyword.arg for keyword in keywords):
                name = function.id if isinstance(function, ast.Name) else ""
                if name and not (name in BUILTIN_NAMES or self._outside_function(name)):
                    raise UnknownNameError(unknown_function(name))
                named = {str(keyword.arg): steps(keyword.value)[0] for keyword in keywords}
                # `seq` came after the first release, so a function of the caller's keeps that name.
                if name in BUILTIN_NAMES and not (name == "seq" and self._outside_function(name)):
                    return self._call_builtin(name, steps(*args), named)
                return self._call_outside(function, steps(*args), named, depth + 1)
        raise ValueError("it uses syntax that formulas lack; move it into a function of your own")

    def _lookup(self, name: str) -> Any:
        if name in _R_VALUES:
            return _R_VALUES[name]
        if name in self.scope.context and name != "contr":
            return self.scope.context[name]
        if name in _DEFAULTS:
            return _DEFAULTS[name]
        raise UnknownNameError(unknown_column(name, self.scope.table))

    @staticmethod
    def _constants(steps: list[Step]) -> list[Any]:
        if not all(isinstance(recipe, Constant) for recipe, _ in steps):
            raise ValueError("it has a column where a constant belongs")
        return [value for _, value in steps]

    def _outside_function(self, name: str) -> Any:
        """The caller's function of this name, or else one of Python's, or else None."""
        return next(filter(callable, (self.scope.context.get(name), _DEFAULTS.get(name))), None)

    def _call_builtin(self, name: str, args: list[Step], keywords: dict[str, Step]) -> Step:
        if name in ("as_numeric", "as_integer") and len(args) == 1:
            return self._call(name, [self._level_numbers(args[0])], keywords)
        if name in NAMED or name == "ifelse":
            return self._call(name, args, keywords)
        options = dict(zip(keywords, self._constants(list(keywords.values())), strict=True))
        if name in VECTORS:
            return _constant(_invoked(name, VECTORS[name], self._constants(args), options))
        if not args:
            raise ValueError(f"{name}() needs a column")
        (recipe, values), others = args[0], self._constants(args[1:])
        if name in FACTORS:
            factor = _invoked(name, FACTORS[name], [values, *others], options)
            if factor.labels is None:
                return recipe, factor
            recipe, values = self._recoded(recipe, factor, factor.labels)
            return recipe, AsFactor(values, list(dict.fromkeys(factor.labels)), ordered=factor.ordered)
        x = numbers(self._unwrapped(values))
        if not isinstance(recipe, Constant):
            x = x[self.counted]
        if name in SUMMARIES:
            if others and name != "quantile":
                raise ValueError(f"{name}() takes one column; pmin() and pmax() compare row by row")
            options.pop("na_rm", None)
            if np.isnan(x).all():
                raise ValueError(f"{name}() has no values to summarise")
            return _constant(_invoked(name, SUMMARIES[name], [x, *others], options))
        if x.ndim != 1 or not np.isfinite(x).any():
            raise ValueError(f"{name}() needs one column with finite values")
        ordered = name == "cut" and options.pop("ordered_result", False)
        function, learned = _invoked(name, LEARNERS[name], [x[np.isfinite(x)], *others], options)
        step = self._call(function, args[:1], {key: _constant(value) for key, value in learned.items()})
        if name == "cut" and options.get("labels", others[1] if others[1:] else None) is False:
            return self._call("as_numeric", [step])
        return (step[0], AsFactor(step[1], ordered=True)) if ordered else step

    def _recoded(self, recipe: Recipe, factor: AsFactor, labels: list[Any]) -> Step:
        levels = factor.all_levels()
        if unlisted := values_outside(factor.values, levels):
            raise ValueError(f"it has the value {quoted(unlisted)}, which its levels= lacks")
        return self._call("recode", [(recipe, factor.values), _constant(levels), _constant(labels)])

    def _level_numbers(self, step: Step) -> Step:
        """R's codes for a factor, but the labels of a column whose labels are numbers."""
        recipe, value = step
        factor, kind = as_factor(value), kind_of(value) if isinstance(value, pd.Series) else None
        if kind == Kind.DATE:
            raise TypeError("R would count days or seconds; compute the one that you mean as a column")
        if factor.is_text or (factor is not value and kind not in FACTOR_KINDS):
            return recipe, factor.values
        if factor is not value:
            found = value.dropna().astype(object)
            if pd.to_numeric(found, errors="coerce").notna().all():
                return step
            if isinstance(recipe, Column):
                counts = found.value_counts()
                refuse_numbers_as_text(recipe.label, counts.index.tolist(), counts.to_numpy())
        if isinstance(recipe, Column):  # a level keeps its code even if all its rows are dropped
            whole = replace(factor, values=Rows(self.scope.table).column(recipe.label))
            factor = replace(factor, levels=whole.all_levels())
        return self._recoded(recipe, factor, list(range(1, len(factor.all_levels()) + 1)))

    def _call_outside(self, node: ast.expr, args: list[Step], keywords: dict[str, Step], depth: int) -> Step:
        name = ast.unparse(node) if not isinstance(node, ast.Call) else "a function that a call returns"
        if isinstance(node, ast.Attribute):
            target = self.step(node.value, depth)
            if not isinstance(target[0], Constant):
                method = Outside(f".{node.attr}()", _call_method, False)
                return self._call(method, [target, _constant(node.attr), *args], keywords)
            function = getattr(target[1], node.attr)
        elif isinstance(node, ast.Name):
            function = self._outside_function(name)
        else:
            (function,) = self._constants([self.step(node, depth)])
        equivalent = next(
            (ours for theirs, ours in NUMPY_EQUIVALENTS if theirs is function and not keywords), None
        )
        return self._call(equivalent or Outside(name, function), args, keywords)

    @staticmethod
    def _unwrapped(value: Any) -> Any:
        if isinstance(value, AsFactor):
            raise TypeError("a factor cannot stand there; use as.numeric() for its codes")
        return value

    def _call(
        self, function: str | Outside, args: list[Step], keywords: dict[str, Step] | None = None
    ) -> Step:
        """Apply a function. A result that is not a value for each row becomes a constant."""
        keywords = keywords or {}
        saved_as = function
        if isinstance(function, str):
            saved_as = THREE_VALUED.get(function, function)
            _check_arguments(function, FUNCTIONS[saved_as], args, keywords)
            if function in _READ_LABELS:
                if function == "I" and args and isinstance(args[0][1], AsFactor):
                    return args[0]
                args = [(recipe, as_factor(value).values) for recipe, value in args]
        call = Call(saved_as, tuple(step[0] for step in args), {k: step[0] for k, step in keywords.items()})
        parts = [*args, *keywords.values()]
        fixed = [value for recipe, value in parts if isinstance(recipe, Constant)]
        if len(fixed) < len(parts) and function != "in":
            for value in fixed:
                if isinstance(value, pd.Series | np.ndarray) and value.shape == (len(self.scope.table),):
                    raise ValueError(
                        "it takes a value for each row from outside the data; make that a column"
                    )
        dimensions = {np.ndim(value) for recipe, value in parts if not isinstance(recipe, Constant)}
        if isinstance(function, str) and {1, 2} <= dimensions:
            raise ValueError("it combines one column with a matrix of them; write their interaction with ':'")
        value = call.apply(
            [self._unwrapped(value) for _, value in args],
            {name: self._unwrapped(value) for name, (_, value) in keywords.items()},
        )
        is_list = isinstance(value, list | tuple | pd.Series) or np.ndim(value) > 0
        is_summary = pd.api.types.is_scalar(value) or (is_list and len(value) != self.rows.count)
        return _constant(value) if is_summary or len(fixed) == len(parts) else (call, value)
