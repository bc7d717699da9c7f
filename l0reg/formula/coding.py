"""A fitted formula: the recipe of each column, for new rows, for held-out rows and for a saved model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from l0reg.design.base import Design
from l0reg.formula.expressions import Expression, missing_rows
from l0reg.formula.frame import CompleteCases
from l0reg.formula.products import CodedTerm, assemble
from l0reg.formula.recipes import MissingFunctionError, Outside, Rows, calls_in
from l0reg.formula.shaped import ShapedCoding
from l0reg.formula.variables import Variable, as_numbers
from l0reg.inputs.coding import ANY_UNKNOWN, Coding
from l0reg.inputs.complex import ComplexCoding
from l0reg.inputs.gaps import MISSING_LEVEL, FilledCoding, filled
from l0reg.inputs.matrix import MatrixCoding, refuse_infinity
from l0reg.inputs.names import expect, from_json, names_from_json, names_to_json, to_json
from l0reg.inputs.rows import (
    Grouping,
    checked_weights,
    column_or_values,
    group_rows,
    joined_response,
    offset_by_response,
    offset_numbers,
    row_numbers,
)
from l0reg.inputs.tables import Kind, kinds_of, missing_in, numeric_blocks, positions_in, require_table
from l0reg.utils.arrays import Bools, Floats, Ints
from l0reg.utils.labels import quoted, shown

PLAIN = -1  # the owner of a column that is the table's column of that name
UNSAVED = -2  # the owner of a column that a saved model does not use, and so has no recipe for


@dataclass(frozen=True, eq=False, repr=False)
class FormulaCoding(Coding):
    formula: str
    response_name: str
    names: Sequence[Any]
    #: For each column, its term's position in `terms`; or PLAIN, or UNSAVED.
    owners: Ints
    terms: list[CodedTerm]
    offsets: list[Variable]  # those in the formula
    offset_argument: bool | str  # whether there was one, or the column that it named
    n_responses: int
    #: For held-out rows, and not saved: the response's parts, and the columns in which a gap drops the row.
    response: tuple[Expression, ...] = ()
    required: Sequence[Any] = ()
    missing: str = "drop"
    stratifiers: tuple[Variable, ...] = ()  # the arguments of strata()
    #: For held-out rows too: the arguments of cluster(), and the column that held the weights.
    subjects: tuple[Variable, ...] = ()
    weights_column: Any = None
    #: Under ``missing="model"``: the value that fills the gaps of each plain column.
    fills: Mapping[Any, float] | None = None
    means: Floats | None = None  # of the columns in training, if some are not plain

    @property
    def column_names(self) -> Sequence[Any]:
        return self.names

    def term_names(self, columns: Ints) -> list[Any]:
        columns = np.unique(columns)
        pairs = zip(columns.tolist(), self._owners_of(columns).tolist(), strict=True)
        labels = (self.names[j] if owner == PLAIN else self.terms[owner].label for j, owner in pairs)
        return list(dict.fromkeys(labels))

    def _owners_of(self, columns: Ints) -> Ints:
        owners = self.owners[columns]
        if (owners == UNSAVED).any():
            raise ValueError(
                f"The saved model has no recipe for {shown(self.names[columns[owners.argmin()]])}."
            )
        return owners

    def parts(self, columns: Ints) -> list[tuple[CodedTerm, Ints]]:
        """The terms that own some of `columns`, cut down to those, and their places in `columns`."""
        owners, parts = self._owners_of(columns), []
        for owner in np.unique(owners[owners >= 0]).tolist():
            places, term = np.flatnonzero(owners == owner), self.terms[owner]
            rows = np.searchsorted(np.flatnonzero(self.owners == owner), columns[places])
            parts.append((replace(term, cells=term.cells[rows]), places))
        return parts

    def encode(self, new: Any, columns: Ints, unknown: str = "raise") -> tuple[Design, pd.Index]:
        table, parts = require_table(new, "new"), self.parts(columns)
        places = np.flatnonzero(self.owners[columns] == PLAIN)
        labels = [self.names[column] for column in columns[places].tolist()]
        variables = {id(variable): variable for term, _ in parts for variable in term.variables}
        read = [label for variable in variables.values() for label in variable.expression.columns]
        positions = positions_in(table, labels + read, "the new data")

        plain = positions[: len(labels)]
        kinds = kinds_of(table, plain)
        blocks = [(block, places[own]) for block, own in numeric_blocks(table, plain, kinds)]
        for k in np.flatnonzero(kinds > Kind.SPARSE):  # numbers in a categorical, or else an error
            blocks.append((as_numbers(labels[k], Rows(table).column(labels[k])), places[[k]]))
        if self.fills:
            fills = np.zeros(len(columns))
            fills[places] = [self.fills[label] for label in labels]
            blocks = [(filled(_dense(block), fills[own]), own) for block, own in blocks]
        found = {key: self._read(variable, table, unknown) for key, variable in variables.items()}

        def compute(term: CodedTerm, own: Ints) -> Any:
            values, *masks = zip(*(found[id(variable)] for variable in term.variables), strict=True)
            lacking, averaged = (np.any(mask, axis=0) for mask in masks)
            block = _with_rows(term.columns(values), lacking, np.array([np.nan]))
            if not (averaged & ~lacking).any():
                return block
            if self.means is None:
                raise ValueError(
                    "unknown='average' needs the training means, which an earlier release did not save. "
                    "Fit again."
                )
            return _with_rows(block, averaged & ~lacking, self.means[columns[own]])

        coded = [(term, partial(compute, term, own), own) for term, own in parts]
        design = assemble(blocks, coded, len(table))
        refuse_infinity(design, self.names, columns)
        return design, table.index

    def _read(self, variable: Variable, table: pd.DataFrame, unknown: str) -> tuple[np.ndarray, Bools, Bools]:
        """Its values, the rows that have none, and the rows whose terms take their means instead."""
        values = variable.read(table, strict=unknown == "raise")
        lacking = values < 0 if values.ndim == 1 else np.isnan(values).any(axis=1)
        if not lacking.any():
            return values, lacking, lacking
        if self.missing == "model" and MISSING_LEVEL in (levels := variable.levels or []):
            values[gaps := lacking & variable.expression.gaps(table)] = levels.index(MISSING_LEVEL)
            lacking &= ~gaps
        averaged = lacking & self._takes_mean(variable, table, unknown)
        return values, lacking & ~averaged, averaged

    def _takes_mean(self, variable: Variable, table: pd.DataFrame, unknown: str) -> Bools:
        """The rows in which its terms take their training means, should the variable have no value there."""
        gaps, is_factor = variable.expression.gaps(table), variable.levels is not None
        has_levels = is_factor or variable.expression.recodes
        unseen = unknown == ANY_UNKNOWN or (unknown == "average" and has_levels)
        return np.where(gaps, self.missing == "model" and is_factor, unseen)

    def read_columns(self, new: Any, labels: Sequence[Any]) -> pd.DataFrame:
        table = require_table(new, "new")
        return table.iloc[:, positions_in(table, labels, "the new data")]

    def variables(self, column: int) -> dict[Any, list[Any]]:
        if (owner := self.owners[column]) < 0:
            return super().variables(column)
        return {variable.label: variable.expression.columns for variable in self.terms[owner].variables}

    def levels(self, columns: Ints) -> list[Any] | None:
        owner = self.owners[columns[0]]
        if owner < 0 or (self.owners[columns] != owner).any() or self.terms[owner].dummies != (True,):
            return None
        (variable,), cells = self.terms[owner].variables, self.terms[owner].cells[:, 0].tolist()
        assert variable.levels is not None
        reference = min(set(range(len(variable.levels))).difference(cells), default=None)
        return [None if code is None else variable.levels[code] for code in (reference, *cells)]

    def strata(self, new: Any) -> np.ndarray | None:
        return _grouping(self.stratifiers, new).row_labels() if self.stratifiers else None

    def offset(self, new: Any, given: Any) -> Floats | None:
        """`given` stands for the fit's `offset` argument, or if there was none, for the formula's offsets."""
        if given is None and not self.offsets and self.offset_argument is False:
            return None
        table = require_table(new, "new")
        in_formula = self.offsets if given is None or self.offset_argument is not False else []
        needed = [label for variable in in_formula for label in variable.expression.columns]
        if given is None and self.offset_argument is True:
            raise ValueError("The model was fitted with an offset, so new rows need one: pass offset=.")
        if given is None and isinstance(self.offset_argument, str):
            needed.append(given := self.offset_argument)
        if lacking := [label for label in needed if label not in table.columns]:
            raise ValueError(
                f"The model's offset needs the column {quoted(lacking)}, which the new data lacks."
            )
        total = sum((variable.read(table)[:, 0] for variable in in_formula), np.zeros(len(table)))
        if given is None:
            return total
        index = table.index if isinstance(new, pd.DataFrame) else None
        offset = offset_numbers(column_or_values(given, table, "offset"), len(table), index)
        if np.isinf(offset).any() or offset.dtype.kind == "c":
            raise ValueError("offset has infinite or complex values.")
        return offset_by_response(offset, self.n_responses) + total

    def read_held_out(
        self, data: Any, weights: Any, offset: Any, columns: Ints | None, unknown: str
    ) -> tuple[pd.DataFrame, Any, Floats, Any, Ints | None]:
        """If `columns` are given, the rows' weights and clusters are read from the columns that held them."""
        if isinstance(data, tuple):
            raise TypeError("With l0glm, the hold-out data is a table like the training data, not (X, y).")
        table = require_table(data, "The hold-out data")
        if len(table) == 0:
            raise ValueError("The hold-out data has no rows.")
        required, terms = self.required, self.terms
        subjects: tuple[Variable, ...] = ()
        if columns is not None:
            columns = columns[columns < len(self.names)]  # any others are pieces, which need no complete rows
            terms = [term for term, _ in self.parts(columns)]
            weights = self.weights_column if weights is None else weights
            if all(label in table.columns for v in self.subjects for label in v.expression.columns):
                subjects = self.subjects
            read = {label for j in columns.tolist() for own in self.variables(j).values() for label in own}
            read.update(label for v in self.stratifiers for label in v.expression.columns)
            required = [label for label in required if label in read]

        cases = CompleteCases(table, self.missing)
        positions = positions_in(table, required, "the hold-out data").tolist()
        for label, j in zip(required, positions, strict=True):
            cases.drop(label, missing_in(table, j))
        weights = np.ones(len(table)) if weights is None else column_or_values(weights, table, "weights")
        index = table.index if data is table else None
        weights = row_numbers(weights, len(table), index, "The hold-out weights")
        cases.drop("weights", np.isnan(weights))
        offset = self.offset(data, offset)
        if offset is not None:
            cases.drop("offset", np.isnan(offset.T))
        strata = [v.expression for v in self.stratifiers if v.expression.is_computed]
        for expression in (*self.response, *strata, *(v.expression for v in subjects)):
            cases.drop(expression.label, _lacking(expression, table, strict=columns is None))
        computed = {id(v): v for term in terms for v in term.variables if v.expression.is_computed}
        for variable in computed.values():
            lacking = _lacking(variable.expression, table, strict=unknown == "raise")
            cases.drop(variable.label, lacking & ~self._takes_mean(variable, table, unknown))
        used = cases.used
        if not used.any():
            raise ValueError("Every row of the hold-out data has missing values.")
        cases.report("hold-out rows")

        table = table if used.all() else table[used]
        parts = [expression.evaluate(table)[0] for expression in self.response]
        response = joined_response([expression.label for expression in self.response], parts, table.index)
        offset = None if offset is None else offset[..., used].T
        clusters = _grouping(subjects, table).codes if subjects else None
        return table, response, checked_weights(weights[used]), offset, clusters

    def state(self, columns: Ints) -> dict[str, Any]:
        columns = np.unique(np.asarray(columns, np.intp))
        terms = [
            {
                "label": to_json(term.label),
                "columns": columns[places].tolist(),
                "variables": [variable.to_json() for variable in term.variables],
                "dummies": list(term.dummies),
                "cells": term.cells.tolist(),
                "means": None if self.means is None else to_json(self.means[columns[places]].tolist()),
            }
            for term, places in self.parts(columns)
        ]
        plain = columns[self.owners[columns] == PLAIN].tolist()
        return {
            "kind": "formula",
            "formula": self.formula,
            "response": self.response_name,
            "responses": self.n_responses,
            "columns": names_to_json(self.names),
            "plain": plain,
            "fills": [(self.fills or {})[self.names[j]] for j in plain] if self.missing == "model" else None,
            "terms": terms,
            "offsets": [variable.to_json() for variable in self.offsets],
            "offset": self.offset_argument,
            "strata": [variable.to_json() for variable in self.stratifiers],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], functions: Mapping[str, Any]) -> "FormulaCoding":
        names = names_from_json(expect(state["columns"], list))
        owners = np.full(len(names), UNSAVED, np.intp)

        def claim(columns: Any, owner: int) -> None:
            valid = all(type(j) is int and 0 <= j < len(names) for j in expect(columns, list))
            if not valid or columns != sorted(set(columns)) or (owners[columns] != UNSAVED).any():
                raise ValueError("its columns do not agree")
            owners[columns] = owner

        claim(state["plain"], PLAIN)
        terms: list[CodedTerm] = []
        means = None
        for data in expect(state["terms"], list):
            claim(data["columns"], len(terms))
            terms.append(CodedTerm.from_json(data, functions))
            if data.get("means") is not None:
                means = np.zeros(len(names)) if means is None else means
                means[data["columns"]] = [expect(from_json(mean), float) for mean in data["means"]]
        fills = None
        if state.get("fills") is not None:
            pairs = zip(state["plain"], expect(state["fills"], list), strict=True)
            fills = {names[j]: expect(fill, float) for j, fill in pairs}
        offsets = [Variable.from_json(data, functions) for data in expect(state["offsets"], list)]
        if any(variable.levels is not None or variable.width != 1 for variable in offsets):
            raise ValueError("an offset is not one number for each row")
        strata = tuple(Variable.from_json(data, functions) for data in expect(state.get("strata", []), list))
        return cls(
            expect(state["formula"], str),
            expect(state["response"], str),
            names,
            owners,
            terms,
            offsets,
            expect(state["offset"], bool, str),
            expect(state["responses"], int),
            missing="drop" if fills is None else "model",
            stratifiers=strata,
            fills=fills,
            means=means,
        )

    def own_functions(self, columns: Ints) -> dict[str, Any]:
        variables = [variable for term, _ in self.parts(np.unique(columns)) for variable in term.variables]
        return {
            call.function.name: call.function.function
            for variable in (*variables, *self.offsets, *self.stratifiers)
            for call in calls_in(variable.expression.recipe)
            if isinstance(call.function, Outside)
        }


def restore_coding(
    state: Any, functions: Mapping[str, Callable[..., Any]] | Iterable[Callable[..., Any]] | None = None
) -> Coding:
    """The inverse of `Coding.state`. `functions` are the caller's own that the formula calls, by name."""
    if not isinstance(functions, Mapping):
        try:
            functions = {function.__name__: function for function in functions or ()}
        except (TypeError, AttributeError):
            raise TypeError("functions must be a dict from the names in the formula to functions.") from None
    try:
        kind = expect(state, dict)["kind"]
        if kind == "formula":
            return FormulaCoding.from_state(state, functions)
        if kind == "shaped":
            return ShapedCoding.from_state(state, restore_coding(state["base"], functions))
        if kind not in ("matrix", "complex", "filled"):
            raise ValueError(f"{shown(kind)} is no kind of coding")
        coding = MatrixCoding.from_state(state)
        if kind == "filled":
            return FilledCoding.restored(coding, state)
        return ComplexCoding.restored(coding, state) if kind == "complex" else coding
    except MissingFunctionError:
        raise
    except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError, AttributeError) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"The saved model's description of its columns is damaged: {detail}.") from None


def _grouping(variables: Sequence[Variable], new: Any) -> Grouping:
    table, parts = require_table(new, "new"), []
    for variable in variables:
        positions_in(table, variable.expression.columns, "the new data")
        values, present = variable.expression.evaluate(table)
        parts.append(np.full(len(table), None))
        parts[-1][present] = values
    return group_rows([variable.label for variable in variables], parts)


def _lacking(expression: Expression, table: pd.DataFrame, strict: bool) -> Bools:
    """The held-out rows for which the expression has no value."""
    positions_in(table, expression.columns, "the hold-out data")
    values, present = expression.evaluate(table, strict)
    if values is not None:
        present[present] = ~missing_rows(values)
    return ~present


def _dense(block: Any) -> np.ndarray:
    return block if isinstance(block, np.ndarray) else block.toarray()


def _with_rows(block: Any, rows: Bools, values: Floats) -> Any:
    """`block` with `values` in these rows. In a sparse block a single NaN goes to the first column only."""
    if isinstance(block, np.ndarray):
        block[rows] = values
    elif rows.any():
        where = np.repeat(np.flatnonzero(rows), len(values)), np.tile(np.arange(len(values)), rows.sum())
        block = block.multiply(~rows[:, None]).tocsc() + type(block)((values[where[1]], where), block.shape)
    return block
