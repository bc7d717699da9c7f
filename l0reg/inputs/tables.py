"""Tables of any library as DataFrames, and their numeric columns as one matrix."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from l0reg.arrays import Ints
from l0reg.design.base import Design
from l0reg.design.kinds import as_design
from l0reg.design.stacked import StackedDesign
from l0reg.inputs.names import listed, shown


class Kind(IntEnum):
    """What a column holds. The first two are real numbers."""

    NUMBER = 0
    SPARSE = 1
    COMPLEX = 2
    CATEGORY = 3
    TEXT = 4
    DATE = 5


_INFERRED = {
    **dict.fromkeys(["floating", "integer", "integer-na", "mixed-integer-float"], Kind.NUMBER),
    **dict.fromkeys(["decimal", "boolean", "empty"], Kind.NUMBER),
    **dict.fromkeys(["datetime64", "datetime", "date", "time", "period"], Kind.DATE),
    **dict.fromkeys(["timedelta64", "timedelta"], Kind.DATE),
    "complex": Kind.COMPLEX,
}


def library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def as_table(data: Any, argument: str) -> pd.DataFrame | None:
    """`data` as a DataFrame with distinct column names, or None if it is no kind of table."""
    if isinstance(data, pd.DataFrame):
        table = data
    elif isinstance(data, np.ndarray):
        if data.dtype.names is None:
            return None
        table = pd.DataFrame(data)
    elif isinstance(data, Mapping):
        one_row = len(data) > 0 and all(np.ndim(value) == 0 for value in data.values())
        try:
            table = pd.DataFrame([dict(data)] if one_row else dict(data))
        except ValueError as error:
            raise ValueError(f"{argument} cannot be made a table: {error}.") from None
    elif library_of(data) in ("polars", "pyarrow") and hasattr(data, "schema"):
        table = _from_arrow_kin(data.collect() if hasattr(data, "collect") else data)
    elif library_of(data).startswith("dask") and hasattr(data, "columns"):
        raise TypeError(
            f"{argument} is a Dask DataFrame. Pass {argument}.compute(), or give l0fit "
            f"{argument}.to_dask_array(lengths=True)."
        )
    else:
        return None
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()].unique().tolist()
        raise ValueError(f"{argument} has more than one column named {listed(twice)}. Rename or drop one.")
    return table


def _from_arrow_kin(table: Any) -> pd.DataFrame:
    try:
        return table.to_pandas()
    except ImportError:  # Polars without PyArrow
        return pd.DataFrame({name: table[name].to_numpy() for name in table.columns})


def _kind_of_dtype(dtype: Any) -> Kind | None:
    """None where only the values can tell."""
    if isinstance(dtype, pd.SparseDtype):
        return Kind.SPARSE if dtype.subtype.kind in "biuf" else None
    if isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary<"):
        return Kind.CATEGORY
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return Kind.DATE
    if dtype.kind == "c":
        return Kind.COMPLEX
    return Kind.NUMBER if dtype.kind in "biuf" else None


def kind_of(column: pd.Series) -> Kind:
    kind = _kind_of_dtype(column.dtype)
    if kind is not None:
        return kind
    values = column.to_numpy(dtype=object)
    return _INFERRED.get(types.infer_dtype(values[~pd.isna(values)]), Kind.TEXT)


def kinds_of(table: pd.DataFrame) -> Ints:
    """The `Kind` of each column, at the cost of a look-up for all but object and text columns."""
    dtypes = table.dtypes.tolist()
    known = {key: _kind_of_dtype(dtype) for key, dtype in {id(dtype): dtype for dtype in dtypes}.items()}
    kinds = [known[id(dtype)] for dtype in dtypes]
    return np.array([kind_of(table.iloc[:, j]) if k is None else k for j, k in enumerate(kinds)], np.intp)


def numbers_of(values: pd.DataFrame | pd.Series, dtype: Any = np.float64) -> np.ndarray:
    """Numeric columns of any dtypes as one array, NaN where missing. It may share the caller's memory."""
    try:
        return values.to_numpy(dtype=dtype)
    except (TypeError, ValueError):  # pd.NA has no float
        objects = values.to_numpy(dtype=object)
        return np.where(pd.isna(objects), np.nan, objects).astype(dtype)


def dense_block(table: pd.DataFrame) -> np.ndarray:
    """Columns of one NumPy dtype stay in it, so that float32 and int8 tables are not widened."""
    dtypes = set(table.dtypes.tolist())
    if len(dtypes) == 1 and isinstance(dtype := dtypes.pop(), np.dtype) and dtype.kind in "iuf":
        return table.to_numpy()
    return numbers_of(table)


def sparse_block(table: pd.DataFrame) -> Any:
    """pandas' sparse columns as a CSC array. What a column leaves out is its fill value, not always 0."""
    from scipy import sparse

    rows, values = [np.arange(0)], [np.zeros(0)]
    for _, column in table.items():
        array: Any = column.array
        if pd.isna(array.fill_value) or array.fill_value != 0:
            dense = numbers_of(column)
            rows.append(np.flatnonzero(dense))
            values.append(dense[rows[-1]])
        else:
            rows.append(array.sp_index.to_int_index().indices)
            values.append(array.sp_values)
    starts = np.cumsum([len(part) for part in rows])
    return sparse.csc_array((np.concatenate(values), np.concatenate(rows), starts), shape=table.shape)


def side_by_side(blocks: list[tuple[Any, Ints]], n_rows: int) -> Design:
    """One design from matrices, each with the places that its columns take."""
    blocks = [block for block in blocks if len(block[1])]
    if not blocks:
        return as_design(np.empty((n_rows, 0)))
    places = np.concatenate([block[1] for block in blocks])
    parts = [as_design(block[0]) for block in blocks]
    if (np.diff(places) > 0).all():
        return parts[0] if len(parts) == 1 else StackedDesign(parts)
    return StackedDesign(parts, np.argsort(places))


def numeric_blocks(table: pd.DataFrame, kinds: Ints) -> list[tuple[Any, Ints]]:
    """The dense and the sparse columns of a table as a matrix each, with their positions."""
    blocks = []
    for kind, convert in ((Kind.NUMBER, dense_block), (Kind.SPARSE, sparse_block)):
        positions = np.flatnonzero(kinds == kind)
        if len(positions):
            blocks.append((convert(take_columns(table, positions)), positions))
    return blocks


def take_columns(table: pd.DataFrame, positions: Ints) -> pd.DataFrame:
    """A run of adjacent columns is sliced, which copies nothing."""
    if len(positions) and (np.diff(positions) == 1).all():
        whole = len(positions) == table.shape[1]
        return table if whole else table.iloc[:, positions[0] : positions[-1] + 1]
    return table.iloc[:, positions]


def example_of(column: pd.Series) -> str:
    """A value that shows why a column is not numeric."""
    values = column.dropna().astype(object)
    if len(values) == 0:
        return "no values"
    words = values[pd.to_numeric(values.map(str), errors="coerce").isna().to_numpy()]
    return shown((words if len(words) else values).iloc[0])
