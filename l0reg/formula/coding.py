"""A fitted formula: the recipe of each column, for new rows and for a saved model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from l0reg.design.base import Design
from l0reg.formula.expressions import Expression
from l0reg.formula.products import CodedTerm
from l0reg.formula.recipes import Call, Outside, Rows, walk
from l0reg.formula.variables import Variable, as_numbers
from l0reg.inputs.coding import ANY_UNKNOWN, Coding
from l0reg.inputs.gaps import MISSING_LEVEL, filled
from l0reg.inputs.grouping import Grouping, group_rows
from l0reg.inputs.labels import expect, from_json, names_from_json, names_to_json, to_json
from l0reg.inputs.matrix import one_row, positions_in, refuse_infinity
from l0reg.inputs.names import listed, shown
from l0reg.inputs.rows import column_or_values, offset_by_response, offset_numbers
from l0reg.inputs.tables import Kind, as_table, kinds_of, numeric_blocks, side_by_side
from l0reg.utils.arrays import Bools, Floats, Ints

PLAIN, UNSAVED = -1, -2
#: Dense blocks up to this many values in all are copied into one, which is quicker to search.
SMALL = 2_000_000

#: A term, the values of its variables, and the places of its columns in the design.
Placed = tuple[CodedTerm, list[np.ndarray], Ints]


def require_table(data: Any, argument: str) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        data = one_row(data)
    elif isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        data = pd.DataFrame(data)
    table = as_table(data, argument)
    if table is None:
        raise TypeError(
            f"{argument} must be a table with named columns, such as a DataFrame, not {type(data).__name__}."
        )
    return table


def assemble(
    blocks: list[tuple[Any, Ints]],
    placed: list[Placed],
    n_rows: int,
    make: Callable[..., Any] = CodedTerm.columns,
) -> Design:
    """One design from the table's own `blocks`, and the columns that `make` gives each of the terms `placed`.

    Dense columns go straight to their place in one matrix, so that ``.^2`` is never held twice.
    """
    dense = [entry for entry in placed if not entry[0].is_sparse()]
    own = [pair for pair in blocks if isinstance(pair[0], np.ndarray)]
    width = sum(len(places) for _, places in own) + sum(len(places) for _, _, places in dense)
    if not placed or n_rows * width > SMALL:
        own = []
    merged = [pair for pair in blocks if not (own and isinstance(pair[0], np.ndarray))]
    with np.errstate(over="ignore", invalid="ignore"):  # the search reports a column that is too large
        if own or dense:
            places = np.sort(np.concatenate([entry[-1] for entry in (*own, *dense)]))
            matrix = np.empty((n_rows, len(places)), order="F")
            made = ((make(term, values), columns) for term, values, columns in dense)
            for block, columns in chain(own, made):
                matrix[:, np.searchsorted(places, columns)] = block
            merged.append((matrix, places))
        if wide := [entry for entry in placed if entry[0].is_sparse()]:
            from scipy import sparse

            matrix = sparse.hstack([make(term, values) for term, values, _ in wide], format="csc")
            merged.append((matrix, np.concatenate([columns for _, _, columns in wide])))
    return side_by_side(merged, n_rows)


@dataclass(frozen=True, eq=False, repr=False)
class FormulaCoding(Coding):
    formula: str
    response_name: str
    names: Sequence[Any]
    #: For each column, its term's position in `terms`; or PLAIN, if it is the table's column of that name.
    owners: Ints
    terms: list[CodedTerm]
    offsets: list[Variable]  # those in the formula
    offset_argument: bool | str  # whether there was one, or the column that it named
    n_responses: int
    #: These two serve held-out rows, and are not saved: the response's parts, and what a row must have.
    response: tuple[Expression, ...] = ()
    required: Sequence[Any] = ()
    missing: str = "drop"
    stratifiers: tuple[Variable, ...] = ()  # the arguments of strata()
    #: These serve held-out rows too: the arguments of cluster(), and the column that `weights` was.
    subjects: tuple[Variable, ...] = ()
    weights_column: Any = None
    #: Under ``missing="model"``: what the gaps of each plain column take.
    fills: Mapping[Any, float] | None = None
    means: Floats | None = None  # of the columns in training, if some are not plain

    @property
    def column_names(self) -> Sequence[Any]:
        return self.names

    def term_names(self, columns: Ints) -> list[Any]:
        columns = np.unique(columns)
        pairs = zip(columns.tolist(), self._owners_of(columns).tolist(), strict=True)
        return list(
            {self.names[j] if owner == PLAIN else self.terms[owner].label: None for j, owner in pairs}
        )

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
        values = {key: self._read(variable, table, unknown) for key, variable in variables.items()}
        placed = [
            (term, [values[id(variable)][0] for variable in term.variables], own) for term, own in parts
        ]
        places_of = {id(term): own for term, own in parts}

        def make(term: CodedTerm, own: list[np.ndarray]) -> Any:
            lacking, averaged = (np.any([values[id(v)][k] for v in term.variables], axis=0) for k in (1, 2))
            block = _with_rows(term.columns(own), lacking, np.array([np.nan]))
            if not (averaged & ~lacking).any():
                return block
            return _with_rows(block, averaged & ~lacking, self._means_of(columns[places_of[id(term)]]))

        design = assemble(blocks, placed, len(table), make)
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
        averaged = lacking & self.excused(variable, table, unknown)
        return values, lacking & ~averaged, averaged

    def excused(self, variable: Variable, table: pd.DataFrame, unknown: str) -> Bools:
        """The rows that get a prediction even if the variable has no value there."""
        gaps, is_factor = variable.expression.gaps(table), variable.levels is not None
        unseen = unknown == ANY_UNKNOWN or (
            unknown == "average" and (is_factor or variable.expression.recodes)
        )
        return np.where(gaps, self.missing == "model" and is_factor, unseen)

    def _means_of(self, columns: Ints) -> Floats:
        if self.means is None:
            raise ValueError(
                "unknown='average' needs the training means, which an earlier release did not save. "
                "Fit again."
            )
        return self.means[columns]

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
        return grouping_of(self.stratifiers, new).row_labels() if self.stratifiers else None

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
                f"The model's offset needs the column {listed(lacking)}, which the new data lacks."
            )
        total = sum((variable.read(table)[:, 0] for variable in in_formula), np.zeros(len(table)))
        if given is None:
            return total
        index = table.index if isinstance(new, pd.DataFrame) else None
        offset = offset_numbers(column_or_values(given, table, "offset"), len(table), index)
        if np.isinf(offset).any() or offset.dtype.kind == "c":
            raise ValueError("offset has infinite or complex values.")
        return offset_by_response(offset, self.n_responses) + total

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
            terms.append(_term_from_json(data, functions))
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
        formula, response = expect(state["formula"], str), expect(state["response"], str)
        argument, n_responses = expect(state["offset"], bool, str), expect(state["responses"], int)
        strata = tuple(Variable.from_json(data, functions) for data in expect(state.get("strata", []), list))
        return cls(
            formula,
            response,
            names,
            owners,
            terms,
            offsets,
            argument,
            n_responses,
            missing="drop" if fills is None else "model",
            stratifiers=strata,
            fills=fills,
            means=means,
        )

    def own_functions(self, columns: Ints) -> dict[str, Any]:
        variables = [variable for term, _ in self.parts(np.unique(columns)) for variable in term.variables]
        return {
            part.function.name: part.function.function
            for variable in (*variables, *self.offsets, *self.stratifiers)
            for part in walk(variable.expression.recipe)
            if isinstance(part, Call) and isinstance(part.function, Outside)
        }


def grouping_of(variables: Sequence[Variable], new: Any) -> Grouping:
    table, parts = require_table(new, "new"), []
    for variable in variables:
        positions_in(table, variable.expression.columns, "the new data")
        values, present = variable.expression.evaluate(table)
        parts.append(np.full(len(table), None))
        parts[-1][present] = values
    return group_rows([variable.label for variable in variables], parts)


def _term_from_json(data: Any, functions: Mapping[str, Any]) -> CodedTerm:
    hash(label := from_json(data["label"]))
    variables = tuple(Variable.from_json(part, functions) for part in expect(data["variables"], list))
    dummies = tuple(expect(dummy, bool) for dummy in expect(data["dummies"], list))
    cells = np.array([[expect(cell, int) for cell in row] for row in expect(data["cells"], list)], np.intp)

    def choices(variable: Variable, dummy: bool) -> int:
        if variable.levels is None:
            return 0 if dummy else variable.width
        return (
            len(variable.levels)
            if dummy
            else 0
            if variable.contrasts is None
            else variable.contrasts.shape[1]
        )

    limits = [choices(*pair) for pair in zip(variables, dummies, strict=True)]
    if (
        not limits
        or cells.shape != (len(data["columns"]), len(limits))
        or ((cells < 0) | (cells >= limits)).any()
    ):
        raise ValueError(f"the columns of {shown(label)} do not agree with its variables")
    return CodedTerm(label, variables, dummies, cells)


def _dense(block: Any) -> np.ndarray:
    return block if isinstance(block, np.ndarray) else block.toarray()


def _with_rows(block: Any, rows: Bools, values: Floats) -> Any:
    """With `values` in these rows; if it is sparse, one NaN serves for a whole row."""
    if isinstance(block, np.ndarray):
        block[rows] = values
    elif rows.any():
        where = np.repeat(np.flatnonzero(rows), len(values)), np.tile(np.arange(len(values)), rows.sum())
        block = block.multiply(~rows[:, None]).tocsc() + type(block)((values[where[1]], where), block.shape)
    return block
