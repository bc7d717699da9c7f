"""The columns of a term. Each is a product of one column from each of the term's variables."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import Any

import numpy as np

from l0reg.design.base import Design
from l0reg.formula.variables import Variable
from l0reg.inputs.names import expect, label_from_json
from l0reg.inputs.tables import side_by_side
from l0reg.utils.arrays import Ints
from l0reg.utils.labels import shown

#: A term with more dummies than this is stored sparse.
MAX_DENSE_DUMMIES = 64
MAX_VALUES = 10**9  # that one formula may compute: 8 GB
MAX_COLUMNS = 5_000_000
MAX_DEGREE = 16  # variables in one interaction
#: Dense blocks up to this many values in all are copied into one, which is quicker to search.
MAX_MERGED_VALUES = 2_000_000

_ZERO_CELL = np.zeros((1, MAX_DEGREE), np.intp)


@dataclass(frozen=True)
class CodedTerm:
    label: Any
    variables: tuple[Variable, ...]
    #: For each variable: do `cells` pick its levels, rather than columns of its numbers or contrasts?
    dummies: tuple[bool, ...]
    cells: Ints  # a row for each column of the term, and a column for each variable

    def is_sparse(self) -> bool:
        return any(self.dummies) and len(self.cells) > MAX_DENSE_DUMMIES

    def columns(self, values: Sequence[np.ndarray]) -> Any:
        """n x width, dense or CSC, from the variables' values. A code of -1 gives zeros."""
        if all(variable.is_one_number for variable in self.variables):
            return math.prod(values, start=1.0)
        factors = [k for k, dummy in enumerate(self.dummies) if dummy]
        numbers = {k: self._numbers(k, values[k]) for k, dummy in enumerate(self.dummies) if not dummy}
        if not self.is_sparse():
            parts = [values[k][:, None] == self.cells[:, k] for k in factors]
            parts += [matrix[:, self.cells[:, k]] for k, matrix in numbers.items()]
            return math.prod(parts, start=1.0)

        from scipy import sparse

        # Number the combinations of levels, make a dummy for each, and give each column that of its cell.
        n_rows = len(values[0])
        rows = np.column_stack([values[k] for k in factors])
        keys = np.unique(np.vstack([rows, self.cells[:, factors]]), axis=0, return_inverse=True)[1].ravel()
        ones = np.ones(n_rows), (np.arange(n_rows), keys[:n_rows])
        block = sparse.csc_array(ones, (n_rows, keys.max() + 1))[:, keys[n_rows:]]
        for k, matrix in numbers.items():
            block.data *= matrix[block.indices, np.repeat(self.cells[:, k], np.diff(block.indptr))]
        return block

    def _numbers(self, k: int, values: np.ndarray) -> np.ndarray:
        contrasts = self.variables[k].contrasts
        return values if contrasts is None else contrasts[values] * (values >= 0)[:, None]

    @classmethod
    def from_json(cls, data: Any, functions: Mapping[str, Any]) -> "CodedTerm":
        label = label_from_json(data["label"])
        variables = tuple(Variable.from_json(part, functions) for part in expect(data["variables"], list))
        dummies = tuple(expect(dummy, bool) for dummy in expect(data["dummies"], list))
        rows = expect(data["cells"], list)
        cells = np.array([[expect(cell, int) for cell in row] for row in rows], np.intp)

        def n_choices(variable: Variable, dummy: bool) -> int:
            if dummy:
                return len(variable.levels or ())
            if variable.levels is None:
                return variable.width
            return 0 if variable.contrasts is None else variable.contrasts.shape[1]

        limits = [n_choices(*pair) for pair in zip(variables, dummies, strict=True)]
        shape = len(data["columns"]), len(limits)
        if not limits or cells.shape != shape or ((cells < 0) | (cells >= limits)).any():
            raise ValueError(f"the columns of {shown(label)} do not agree with its variables")
        return cls(label, variables, dummies, cells)


class SizeLimit:
    """Refuses a design that is too large, before it is made."""

    def __init__(self, n_rows: int) -> None:
        self.n_rows = n_rows
        self.values = 0
        self.columns = 0

    def add(self, label: Any, columns: int, dense_columns: int) -> None:
        self.columns += columns
        self.values += self.n_rows * dense_columns
        if self.values > MAX_VALUES or self.columns > MAX_COLUMNS:
            raise ValueError(
                f"With {shown(label)}, the formula makes {self.columns:,} columns, which would need "
                f"{8e-9 * self.values:,.1f} GB for {self.n_rows:,} rows. The limits are {MAX_COLUMNS:,} "
                f"columns and {8e-9 * MAX_VALUES:.0f} GB. Use fewer interactions, or build X for l0fit."
            )


def code_term(
    label: Any,
    variables: list[Variable],
    values: list[np.ndarray],
    full: list[bool],
    drop_first: bool,
    limit: SizeLimit,
) -> tuple[CodedTerm, list[Any]]:
    """A term and its columns' names. `full` factors get a dummy for every level, the others contrasts.

    Combinations of levels that no row has get no column. `drop_first` makes the first one the reference.
    """
    if all(variable.is_one_number for variable in variables):  # there may be a million of these
        limit.add(label, 1, 1)
        name = ":".join(f"{variable.label}{variable.suffixes[0]}" for variable in variables)
        term = CodedTerm(label, tuple(variables), (False,) * len(variables), _ZERO_CELL[:, : len(variables)])
        return term, [name]
    dummies = [v.levels is not None and (full[k] or v.contrasts is None) for k, v in enumerate(variables)]
    factors = [k for k, dummy in enumerate(dummies) if dummy]
    others = [k for k, dummy in enumerate(dummies) if not dummy]
    seen = np.zeros((1, 0), np.intp)
    if factors:
        seen = np.column_stack([values[k] for k in factors])
        seen = np.unique(seen)[:, None] if len(factors) == 1 else np.unique(seen, axis=0)
        references = [-1 if full[k] else variables[k].reference for k in factors]
        seen = seen[((seen >= 0) & (seen != references)).all(axis=1)]
    each = math.prod(len(variables[k].suffixes) for k in others)
    width = len(seen) * each
    limit.add(label, width, each if factors and width > MAX_DENSE_DUMMIES else width)

    cells = np.zeros((width, len(variables)), np.intp)
    if width:
        picks = np.array(list(product(*(range(len(variables[k].suffixes)) for k in others))), np.intp)
        cells[:, factors] = np.repeat(seen, each, axis=0)
        cells[:, others] = np.tile(picks, (len(seen), 1))
        cells = cells[np.lexsort(cells.T)][int(drop_first) :]  # the first variable changes fastest

    def part(k: int, cell: int) -> str:
        variable = variables[k]
        if variable.levels is None or not dummies[k]:
            return f"{variable.label}{variable.suffixes[cell]}"
        return f"{variable.label}[{'' if full[k] else 'T.'}{variable.levels[cell]}]"

    names = [":".join(part(k, cell) for k, cell in enumerate(row)) for row in cells.tolist()]
    return CodedTerm(label, tuple(variables), tuple(dummies), cells), names


def choose_codings(
    terms: list[tuple[int, ...]], factors: set[int], intercept: bool
) -> dict[int, tuple[list[bool], bool]]:
    """By position, for each term with a factor: the `full` and `drop_first` of `code_term`.

    R's rule: a factor is coded by contrasts if an earlier term contains the rest of its term, and else by
    all its dummies. Without an intercept, the first factor gets all its dummies in any case. Where that
    would only repeat earlier columns, we leave one out.
    """
    codings: dict[int, tuple[list[bool], bool]] = {}
    earlier: dict[int, list[frozenset[int]]] = defaultdict(list)  # the terms that hold each variable
    has_constant = intercept

    def is_contained(rest: frozenset[int]) -> bool:
        return not rest or any(rest <= term for term in min((earlier[v] for v in rest), key=len))

    def is_term(rest: frozenset[int]) -> bool:
        return any(rest in earlier[v] for v in rest)

    for position, term in enumerate(terms if factors else []):
        whole = frozenset(term)
        if not factors.isdisjoint(term):
            is_spanned = is_contained if intercept or codings else is_term
            full = [v in factors and not is_spanned(whole - {v}) for v in term]
            codings[position] = (full, all(full) and has_constant)
            has_constant |= all(full)
        for variable in term:
            earlier[variable].append(whole)
    return codings


def assemble(
    blocks: list[tuple[Any, Ints]], coded: Sequence[tuple[CodedTerm, Callable[[], Any], Ints]], n_rows: int
) -> Design:
    """One design from the table's own `blocks` and the `coded` terms, each with the places of its columns.

    A term comes with a function that computes its columns. They then go straight to their places in one
    matrix, so that ``.^2`` is never held twice.
    """
    dense = [(compute, places) for term, compute, places in coded if not term.is_sparse()]
    wide = [(compute, places) for term, compute, places in coded if term.is_sparse()]
    own = [(block, places) for block, places in blocks if isinstance(block, np.ndarray)]
    if not coded or n_rows * sum(len(places) for _, places in own + dense) > MAX_MERGED_VALUES:
        own = []
    merged = [(block, places) for block, places in blocks if not (own and isinstance(block, np.ndarray))]
    with np.errstate(over="ignore", invalid="ignore"):  # the search reports a column that is too large
        if own or dense:
            every = np.sort(np.concatenate([places for _, places in own + dense]))
            matrix = np.empty((n_rows, len(every)), order="F")
            for block, places in chain(own, ((compute(), places) for compute, places in dense)):
                matrix[:, np.searchsorted(every, places)] = block
            merged.append((matrix, every))
        if wide:
            from scipy import sparse

            matrix = sparse.hstack([compute() for compute, _ in wide], format="csc")
            merged.append((matrix, np.concatenate([places for _, places in wide])))
    return side_by_side(merged, n_rows)
