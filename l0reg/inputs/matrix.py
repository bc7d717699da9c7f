"""X as `l0fit` takes it, and the same columns of new rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from l0reg.design.base import Design
from l0reg.design.kinds import as_design
from l0reg.inputs.coding import Coding
from l0reg.inputs.genotypes import Genotypes
from l0reg.inputs.names import (
    PositionalNames,
    expect,
    names_from_json,
    names_to_json,
    position_named,
)
from l0reg.inputs.rows import offset_by_response, offset_numbers, unmasked
from l0reg.inputs.tables import (
    Kind,
    as_table,
    example_of,
    kinds_of,
    library_of,
    non_finite_columns,
    numbers_of,
    numeric_blocks,
    one_row,
    positions_in,
    side_by_side,
)
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import as_index, quoted, shown

ONLY_DENSE = "missing='model' and shapes need dense, real data in memory"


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
        """These columns, or all of them."""
        values = self.values
        if positions is None:
            return self
        if isinstance(values, pd.DataFrame):
            return replace(self, values=values.iloc[:, positions])
        if hasattr(values, "dask") and len(positions):  # its fancy indexing can fail on sparse chunks
            slices = [values[:, j : j + 1] for j in positions.tolist()]
            return replace(self, values=np.concatenate(slices, axis=1))
        if hasattr(values, "tocsc") and values.format != "csr":
            values = values.tocsc()
        return replace(self, values=values[:, positions])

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
        if isinstance(self.values, np.ndarray):
            return self.values
        return design.columns(np.arange(design.shape[1])).T


def read_matrix(X: Any, argument: str, width: int | None = None) -> Matrix:
    """A vector is one column; but for new rows of a model that has `width` columns, not 1, it is one row."""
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


def refuse_infinity(block: Design | np.ndarray, names: Sequence[Any], columns: Ints) -> None:
    """For new rows, where NaN passes through to the prediction but inf has no meaning."""
    for j, values in non_finite_columns(block):
        if np.isinf(values).any():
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

    def read(self, new: Any, argument: str = "new") -> Matrix:
        return read_matrix(new, argument, len(self._names))

    def select(self, matrix: Matrix, columns: Ints | None, argument: str = "new") -> Matrix:
        """The part of `matrix` that holds these columns of the model, or all of them."""
        width = matrix.values.shape[1]
        if matrix.named:
            labels = list(self._names) if columns is None else [self._names[j] for j in columns.tolist()]
            fitted_by_position = isinstance(self._names, PositionalNames)
            # A model fitted to an array has the names x0 ... x(p-1). A table labelled x1 ... xp must go by
            # position, because by label most of its columns would match, each one place off.
            if not fitted_by_position or width != len(self._names) or set(matrix.names) == set(self._names):
                found = matrix.take(positions_in(matrix.values, labels, argument))
                if len(self.alleles) and isinstance(found.values, Genotypes):
                    self._check_alleles(found.values.alleles, columns, argument)
                return found
        if width != len(self._names):
            raise ValueError(f"{argument} has {width:,} columns, but X had {len(self._names):,}.")
        return matrix.take(columns)

    def _check_alleles(self, theirs: pd.Series, columns: Ints | None, argument: str) -> None:
        def differ(first: str, second: str) -> bool:
            # PLINK writes 0 for an allele that nobody in the file has.
            pairs = zip(first.split("/"), second.split("/"), strict=False)
            return any(a != b and "0" not in (a, b) for a, b in pairs)

        ours = self.alleles if columns is None else [self.alleles[j] for j in columns.tolist()]
        if unlike := [name for name, *pair in zip(theirs.index, theirs, ours, strict=True) if differ(*pair)]:
            raise ValueError(
                f"{argument} counts another allele than X did for {quoted(unlike)}. Write both files with "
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

    @staticmethod
    def from_state(state: dict[str, Any]) -> "MatrixCoding":
        names, response = names_from_json(state["columns"]), expect(state["response"], str)
        coding = MatrixCoding(names, response, expect(state["offset"], bool), expect(state["responses"], int))
        coding.alleles = [expect(pair, str) for pair in expect(state.get("alleles", []), list)]
        if len(coding.alleles) not in (0, len(names)):
            raise ValueError("its alleles are not those of its columns")
        return coding
