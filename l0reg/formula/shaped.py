"""The pieces of a model with shapes: their names, and their columns on new rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from l0reg.design.base import Design
from l0reg.design.shaped import NAN_LEVEL, NO_LEVEL, Form, Part, Piece, ShapedDesign, Values
from l0reg.formula.expressions import Expression
from l0reg.formula.recipes import Column
from l0reg.formula.variables import Variable
from l0reg.inputs.coding import Coding
from l0reg.inputs.gaps import MISSING_LEVEL, gap_name
from l0reg.inputs.names import expect, from_json, names_from_json, names_to_json, to_json
from l0reg.inputs.tables import side_by_side
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import shown, unused_name

_WORDS = {Form.AT_LEAST: ">=", Form.BELOW: "<", Form.OVER: "over", Form.UNDER: "under"}


@dataclass(frozen=True)
class Domain:
    """A variable as it was in the training rows: a factor's `levels`, or else a number's median and range."""

    label: Any
    levels: list[Any] | None = None
    median: float = 0.0
    low: float = 0.0
    high: float = 0.0

    def of_numbers(self, numbers: Floats) -> Values:
        gaps, x = np.isnan(numbers), np.clip(numbers, self.low, self.high)
        x[gaps] = self.median
        return Values(x, gaps if gaps.any() else None)

    def read(self, table: pd.DataFrame, unknown: str) -> Values:
        expression = Expression(self.label, Column(self.label))
        values = Variable(expression, levels=self.levels).read(table, strict=False)
        if self.levels is None:
            return self.of_numbers(values[:, 0])
        values[values < 0] = NAN_LEVEL if unknown == "nan" else NO_LEVEL
        of_gaps = self.levels.index(MISSING_LEVEL) if MISSING_LEVEL in self.levels else NO_LEVEL
        values[expression.gaps(table)] = of_gaps
        return Values(values, n_levels=len(self.levels))

    def name(self, part: Part) -> Any:
        if part.form == Form.LINE:
            return self.label
        if part.form == Form.GAP:
            return gap_name(self.label)
        if self.levels is None:
            return f"{self.label} {_WORDS[part.form]} {repr(part.cut).removesuffix('.0')}"
        names = [str(self.levels[code]) for code in part.levels]
        return f"{self.label} = {names[0]}" if len(names) == 1 else f"{self.label} in {{{', '.join(names)}}}"


@dataclass(frozen=True, eq=False, repr=False)
class ShapedCoding(Coding):
    """The first `width` columns are those of `base`, and the rest are pieces.

    `pieces` goes by column and `domains` by a variable's number. A saved model has only those that it uses.
    """

    base: Coding
    width: int
    names: Sequence[Any]
    pieces: Mapping[int, Piece]
    domains: Mapping[int, Domain]

    @classmethod
    def of(
        cls, base: Coding, width: int, pieces: Sequence[Piece], domains: Sequence[Domain]
    ) -> "ShapedCoding":
        names = dict.fromkeys(base.column_names[:width])
        for piece in pieces:
            parts = [domains[part.variable].name(part) for part in piece]
            names[unused_name(parts[0] if len(parts) == 1 else f"{parts[0]} & {parts[1]}", names)] = None
        return cls(base, width, list(names), dict(enumerate(pieces, width)), dict(enumerate(domains)))

    def __post_init__(self) -> None:
        for name in ("formula", "response_name"):
            object.__setattr__(self, name, getattr(self.base, name))

    @property
    def column_names(self) -> Sequence[Any]:
        return self.names

    @property
    def unshaped(self) -> Coding:
        return self.base

    def _pieces_among(self, columns: Ints) -> Iterator[tuple[int, Piece]]:
        for j in columns[columns >= self.width].tolist():
            if j not in self.pieces:
                raise ValueError(f"The saved model has no recipe for {shown(self.names[j])}.")
            yield j, self.pieces[j]

    def _domains_among(self, columns: Ints) -> dict[int, Domain]:
        numbers = {part.variable for _, piece in self._pieces_among(columns) for part in piece}
        return {v: self.domains[v] for v in sorted(numbers)}

    def term_names(self, columns: Ints) -> list[Any]:
        own = [self.names[j] for j in np.unique(columns[columns >= self.width]).tolist()]
        return [*self.base.term_names(columns[columns < self.width]), *own]

    def by_term(self, columns: Ints) -> dict[Any, Ints]:
        """A piece goes with the others of its variable, or of its pair of variables."""
        first = np.flatnonzero(columns < self.width)
        owned = {label: first[own] for label, own in self.base.by_term(columns[first]).items()}
        places = np.flatnonzero(columns >= self.width)
        for place, (_, piece) in zip(places, self._pieces_among(columns), strict=True):
            labels = [self.domains[part.variable].label for part in piece]
            label = labels[0] if len(labels) == 1 else f"{labels[0]}:{labels[1]}"
            owned[label] = np.append(owned.get(label, first[:0]), place)
        return owned

    def variables(self, column: int) -> dict[Any, list[Any]]:
        if column < self.width:
            return self.base.variables(column)
        pairs = ((self.domains[part.variable], part) for part in self.pieces[column])
        return {domain.name(part): [domain.label] for domain, part in pairs}

    def levels(self, columns: Ints) -> list[Any] | None:
        return self.base.levels(columns) if columns.max() < self.width else None

    def encode(self, new: Any, columns: Ints, unknown: str = "raise") -> tuple[Design, pd.Index]:
        """A level that the training rows lacked is in no piece, unless `unknown` is "nan"."""
        domains, is_piece = self._domains_among(columns), columns >= self.width
        others, index = self.base.encode(new, columns[~is_piece], unknown)
        table = self.base.read_columns(new, [domain.label for domain in domains.values()])
        values = {v: domain.read(table, unknown) for v, domain in domains.items()}
        own = ShapedDesign(values, [piece for _, piece in self._pieces_among(columns)], len(index))
        parts = [(others, np.flatnonzero(~is_piece)), (own, np.flatnonzero(is_piece))]
        return side_by_side(parts, len(index)), index

    def strata(self, new: Any) -> np.ndarray | None:
        return self.base.strata(new)

    def offset(self, new: Any, given: Any) -> Floats | None:
        return self.base.offset(new, given)

    def own_functions(self, columns: Ints) -> dict[str, Any]:
        return self.base.own_functions(columns[columns < self.width])

    def state(self, columns: Ints) -> dict[str, Any]:
        return {
            "kind": "shaped",
            "base": self.base.state(columns[columns < self.width]),
            "width": self.width,
            "names": names_to_json(self.names[self.width :]),
            "variables": [
                [v, *to_json([*vars(own).values()])] for v, own in self._domains_among(columns).items()
            ],
            "pieces": [
                [j, [[v, form.name.lower(), cut, list(levels)] for v, form, cut, levels in piece]]
                for j, piece in self._pieces_among(columns)
            ],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], base: Coding) -> "ShapedCoding":
        if not 0 <= (width := expect(state["width"], int)) <= len(base.column_names):
            raise ValueError("its columns do not agree")
        domains = {}
        for v, label, levels, *numbers in from_json(expect(state["variables"], list)):
            hash((label, *(levels or ())))
            median, low, high = (expect(number, float) for number in numbers)
            domains[v] = Domain(label, expect(levels, list, type(None)), median, low, high)

        def part(v: int, form: str, cut: float, levels: list[int]) -> Part:
            known, own = range(len(domains[v].levels or ())), Form[form.upper()]
            if (own == Form.LEVELS) != bool(known) or not all(expect(code, int) in known for code in levels):
                raise ValueError(f"a piece of {shown(domains[v].label)} does not agree with it")
            return Part(v, own, expect(cut, float), tuple(levels))

        pieces = {j: (part(*first), *(part(*own) for own in rest)) for j, (first, *rest) in state["pieces"]}
        names = [*base.column_names[:width], *names_from_json(state["names"])]
        return cls(base, width, names, pieces, domains)
