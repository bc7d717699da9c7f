"""X as `l0fit` takes it, and the same columns of new rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from l0reg.design.base import Design
from l0reg.design.kinds import as_design
from l0reg.inputs.coding import Coding
from l0reg.inputs.gaps import ONLY_DENSE, filled, gap_name
from l0reg.inputs.genotypes import Genotypes
from l0reg.inputs.labels import names_to_json
from l0reg.inputs.names import PositionalNames, listed, position_named, shown, suggestion
from l0reg.inputs.rows import offset_by_response, offset_numbers, unmasked
from l0reg.inputs.tables import (
    Kind,
    as_table,
    example_of,
    kinds_of,
    library_of,
    numbers_of,
    numeric_blocks,
    side_by_side,
)
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import as_index


@dataclass(frozen=True)
class Matrix:
    """The caller's X, known to have two dimensions."""

    values: Any  # an ndarray, a SciPy sparse matrix, a Dask array, a DataFrame or Genotypes
    named: bool  # its columns have the caller's labels
    index: pd.Index | None  # if its rows have them

    @property
    def names(self) -> Sequence[Any]:
        return self.values.columns.tolist() if self.named else PositionalNames(range(self.values.shape[1]))

    @property
    def row_labels(self) -> pd.Index:
        return pd.RangeIndex(self.values.shape[0]) if self.index is None else self.index

    def take(self, positions: Ints | None) -> "Matrix":
        values = self.values
        if positions is None:
            return self
        if isinstance(values, pd.DataFrame):
            return Matrix(values.iloc[:, positions], self.named, self.index)
        if hasattr(values, "dask") and len(positions):  # its fancy indexing can fail on sparse chunks
            slices = [values[:, j : j + 1] for j in positions.tolist()]
            return Matrix(np.concatenate(slices, axis=1), self.named, self.index)
        if hasattr(values, "tocsc") and values.format != "csr":
            values = values.tocsc()
        return Matrix(values[:, positions], self.named, self.index)

    def numeric(self, argument: str) -> Design | np.ndarray:
        """A design of real columns, or a dense array if some are complex."""
        values = self.values
        if isinstance(values, Genotypes):
            return values.design
        if not isinstance(values, pd.DataFrame):
            if values.dtype.kind == "c":
                return values.toarray() if hasattr(values, "toarray") else np.asarray(values)
            return as_design(values)
        every = np.arange(values.shape[1])
        kinds = kinds_of(values, every)
        if (kinds > Kind.COMPLEX).any():
            j = int(np.argmax(kinds > Kind.COMPLEX))
            held = {Kind.CATEGORY: "categories", Kind.TEXT: "text", Kind.DATE: "dates or times"}[kinds[j]]
            raise TypeError(
                f"Column {shown(self.names[j])} of {argument} holds {held}, such as "
                f"{example_of(values.iloc[:, j])}. l0fit takes numbers only; l0glm codes factors."
            )
        if (kinds == Kind.COMPLEX).any():
            return numbers_of(values, complex)
        return side_by_side(numeric_blocks(values, every, kinds), len(values))

    def dense(self, argument: str) -> np.ndarray:
        """Its real numbers as an array, which may be the caller's own."""
        design = self.numeric(argument)
        if isinstance(design, np.ndarray):
            raise TypeError(f"{ONLY_DENSE}, but {argument} is complex.")
        return (
            self.values
            if isinstance(self.values, np.ndarray)
            else design.columns(np.arange(design.shape[1])).T
        )


def read_matrix(X: Any, argument: str, width: int | None = None) -> Matrix:
    """With `width`, that of a fitted model, one dimension may be one row."""
    if type(X) is np.ndarray and X.ndim == 2 and X.dtype.kind in "biufc":
        return Matrix(X, False, None)
    if isinstance(X, Genotypes):
        return Matrix(X, True, X.index)
    if isinstance(X, pd.Series):
        if width is None or (width == 1 and not (len(X) == 1 and isinstance(X.index[0], str))):
            return Matrix(X.to_frame(), X.name is not None, X.index)
        X = one_row(X)
    if (table := as_table(X, argument)) is not None:
        return Matrix(table, True, table.index if isinstance(X, pd.DataFrame) else None)
    if isinstance(X, np.ma.MaskedArray):
        X = unmasked(X)
    elif library_of(X) == "dask":
        if np.isnan(X.shape).any():
            X = X.copy().compute_chunk_sizes()
    elif not hasattr(X, "tocsc") and not isinstance(X, np.memmap):
        given = type(X).__name__
        try:
            X = np.asarray(X)
        except ValueError:
            raise ValueError(f"The rows of {argument} differ in length.") from None
        if X.ndim == 0:
            advice = " For a formula, use l0glm." if given == "str" else ""
            raise TypeError(f"{argument} must be a matrix or a table, not {given}.{advice}")
    if X.ndim == 1:
        X = X.reshape((-1, 1) if width in (None, 1) else (1, -1))
    if X.ndim != 2:
        raise ValueError(f"{argument} must have rows and columns, but its shape is {X.shape}.")
    return Matrix(X if X.dtype.kind in "biufc" else pd.DataFrame(X), False, None)


def one_row(row: pd.Series) -> pd.DataFrame:
    """The table from which ``table.iloc[i]`` took `row`."""
    return pd.DataFrame([row.tolist()], columns=row.index, index=[0 if row.name is None else row.name])


def positions_in(table: pd.DataFrame, labels: Sequence[Any], argument: str) -> Ints:
    """Where the columns that a model needs stand in new rows."""
    positions = table.columns.get_indexer(pd.Index(labels, dtype=object, tupleize_cols=False))
    if (positions < 0).any():
        lacking = list({labels[k]: None for k in np.flatnonzero(positions < 0).tolist()})
        others = table.columns.delete(positions[positions >= 0])
        raise ValueError(
            f"The model needs the column {listed(lacking)}, which {argument} lacks."
            f"{suggestion(lacking[0], others)}"
        )
    return positions


def refuse_infinity(design: Design, names: Sequence[Any], columns: Ints) -> None:
    """For new rows, where NaN passes through to the prediction but inf has no meaning."""
    n_rows, n_columns = design.shape
    if n_rows == 0 or n_columns == 0:
        return
    with np.errstate(all="ignore"):
        sums = design.crossprod(np.ones((1, n_rows)))[0]
    for j in np.flatnonzero(~np.isfinite(sums)):
        if np.isinf(design.columns(np.array([j]))).any():
            raise ValueError(f"Column {shown(names[columns[j]])} has infinite values in the new rows.")


class MatrixCoding(Coding):
    """Each column is a term, found in new rows by its label or else by its position."""

    formula = None
    #: If X was `Genotypes`, each column's two alleles. PLINK orders them anew in every file that it writes.
    alleles: Sequence[str] = ()

    def __init__(self, names: Sequence[Any], response_name: str, has_offset: bool, n_responses: int) -> None:
        self._names = names
        self.response_name = response_name
        self.has_offset = has_offset
        self.n_responses = n_responses

    @property
    def column_names(self) -> Sequence[Any]:
        return self._names

    def term_names(self, columns: Ints) -> list[Any]:
        return [self.column_names[column] for column in np.unique(columns).tolist()]

    def read(self, new: Any, argument: str = "new") -> Matrix:
        return read_matrix(new, argument, len(self._names))

    def select(self, matrix: Matrix, columns: Ints | None, argument: str = "new") -> Matrix:
        """These columns of the model, or all of them."""
        width = matrix.values.shape[1]
        if matrix.named:
            labels = list(self._names) if columns is None else [self._names[j] for j in columns.tolist()]
            fitted_by_position = isinstance(self._names, PositionalNames)
            # Labels x1 ... xp hold most of the names x0 ... x(p-1), each one place off.
            if not fitted_by_position or width != len(self._names) or set(matrix.names) == set(self._names):
                found = matrix.take(positions_in(matrix.values, labels, argument))
                if len(self.alleles) and isinstance(found.values, Genotypes):
                    self._check_alleles(found.values.alleles, columns, argument)
                return found
        if width != len(self._names):
            raise ValueError(f"{argument} has {width:,} columns, but X had {len(self._names):,}.")
        return matrix.take(columns)

    def _check_alleles(self, theirs: pd.Series, columns: Ints | None, argument: str) -> None:
        ours = self.alleles if columns is None else [self.alleles[j] for j in columns.tolist()]
        # PLINK writes 0 for an allele that nobody in the file has.
        unlike = [
            name
            for name, *pairs in zip(theirs.index, theirs, ours, strict=True)
            if any(
                a != b and "0" not in (a, b)
                for a, b in zip(*(pair.split("/") for pair in pairs), strict=False)
            )
        ]
        if unlike:
            raise ValueError(
                f"{argument} counts another allele than X did for {listed(unlike)}. Write both files with "
                "the same first alleles, by plink's --a1-allele or --keep-allele-order."
            )

    def read_columns(self, new: Any, labels: Sequence[Any]) -> pd.DataFrame:
        if isinstance(self._names, PositionalNames):
            columns = [position_named(label) for label in labels]
        else:
            columns = list(map({label: j for j, label in enumerate(self._names)}.get, labels))
        matrix = self.read(new)
        block = self.select(matrix, np.array(columns, np.intp)).dense("new")
        return pd.DataFrame(block, matrix.row_labels, as_index(labels), copy=False)

    def encode(self, new: Any, columns: Ints, unknown: str = "raise") -> tuple[Design, pd.Index]:
        matrix = self.read(new)
        design = self.select(matrix, columns).numeric("new")
        if isinstance(design, np.ndarray):
            raise TypeError("new is complex, but the model was fitted to real data.")
        refuse_infinity(design, self._names, columns)
        return design, matrix.row_labels

    def offset(self, new: Any, given: Any) -> Floats | None:
        if given is None:
            if self.has_offset:
                raise ValueError("The model was fitted with an offset, so new rows need one: pass offset=.")
            return None
        matrix = self.read(new)
        offset = offset_numbers(given, matrix.values.shape[0], matrix.index)
        if np.isinf(offset).any():
            raise ValueError("offset has infinite values.")
        return offset_by_response(offset, self.n_responses)

    def state(self, columns: Ints) -> dict[str, Any]:
        return {
            "kind": "matrix",
            "columns": names_to_json(self._names),
            "response": self.response_name,
            "offset": self.has_offset,
            "responses": self.n_responses,
            **({"alleles": list(self.alleles)} if len(self.alleles) else {}),
        }


class FilledCoding(MatrixCoding):
    """Each column's gaps take its entry in `fills`. After X's columns comes ``is.na()`` of those `gapped`."""

    def __init__(self, coding: MatrixCoding, fills: Floats, gapped: Ints) -> None:
        super().__init__(coding._names, coding.response_name, coding.has_offset, coding.n_responses)
        self.fills, self.gapped = fills, gapped
        added = [gap_name(self._names[j]) for j in gapped.tolist()]
        self._all_names = [*self._names, *added] if added else self._names

    @property
    def column_names(self) -> Sequence[Any]:
        return self._all_names

    def _sources(self, columns: Ints) -> Ints:
        return np.append(np.arange(len(self._names)), self.gapped)[columns]

    def variables(self, column: int) -> dict[Any, list[Any]]:
        return {self._all_names[column]: [self._names[self._sources(np.array([column]))[0]]]}

    def design(self, block: np.ndarray) -> Design:
        """Every column, from all of X's."""
        width = len(self._names)
        gaps = np.isnan(block[:, self.gapped]), width + np.arange(len(self.gapped))
        return side_by_side([(filled(block, self.fills), np.arange(width)), gaps], len(block))

    def encode(self, new: Any, columns: Ints, unknown: str = "raise") -> tuple[Design, pd.Index]:
        matrix, (sources, places) = self.read(new), np.unique(self._sources(columns), return_inverse=True)
        block = self.select(matrix, sources).dense("new")[:, places]
        block = np.where(
            columns < len(self._names), filled(block, self.fills[sources[places]]), np.isnan(block)
        )
        refuse_infinity(design := as_design(block), self._all_names, columns)
        return design, matrix.row_labels

    def state(self, columns: Ints) -> dict[str, Any]:
        own = np.unique(columns[columns < len(self._names)])
        fills = [[j, fill] for j, fill in zip(own.tolist(), self.fills[own].tolist(), strict=True)]
        if np.isnan(self.fills[own]).any():
            raise ValueError("a column has no value for its gaps")
        return super().state(columns) | {"kind": "filled", "fills": fills, "gapped": self.gapped.tolist()}
