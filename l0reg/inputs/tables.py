"""Tables of any library as DataFrames, and their numeric columns as one matrix."""

from collections.abc import Mapping
from enum import IntEnum
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from l0reg.design.base import Design
from l0reg.design.kinds import as_design
from l0reg.design.stacked import StackedDesign
from l0reg.inputs.columnar import columnar_series, columnar_table
from l0reg.inputs.names import listed, shown
from l0reg.utils.arrays import Ints


class Kind(IntEnum):
    """What a column holds. The first two are real numbers."""

    NUMBER = 0
    SPARSE = 1
    COMPLEX = 2
    CATEGORY = 3
    TEXT = 4
    DATE = 5


FACTOR_KINDS = (Kind.CATEGORY, Kind.TEXT)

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
    elif isinstance(data, Mapping) and not hasattr(data, "tocsc"):  # SciPy's dok formats are dicts
        one_row = len(data) > 0 and all(np.ndim(value) == 0 for value in data.values())
        try:
            columns = {
                name: own if (part := columnar_series(own)) is None else part.array
                for name, own in data.items()
            }
            table = pd.DataFrame([columns] if one_row else columns)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{argument} cannot be made a table: {error}.") from None
    elif (converted := columnar_table(data)) is not None:
        table = converted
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


def is_arrow_dictionary(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary<")


def _kind_of_dtype(dtype: Any) -> Kind | None:
    """None where only the values can tell."""
    if isinstance(dtype, pd.SparseDtype):
        return Kind.SPARSE if dtype.subtype.kind in "biuf" else None
    if isinstance(dtype, pd.CategoricalDtype) or is_arrow_dictionary(dtype):
        return Kind.CATEGORY
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return Kind.DATE
    if dtype.kind == "c":
        return Kind.COMPLEX
    return Kind.NUMBER if dtype.kind in "biuf" else None


def column_values(table: pd.DataFrame, position: int) -> Any:
    """A column's own array, to be read only.

    ``read_csv`` stores each column apart, and pandas' public ways to some of 20,000 such columns take half a
    second. Its private accessor is twenty times quicker, and is used while it exists.
    """
    if hasattr(pd.DataFrame, "_get_column_array"):
        return table._get_column_array(position)
    column = table.iloc[:, position]
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def kind_of(column: Any) -> Kind:
    """Of a Series or its array."""
    kind = _kind_of_dtype(column.dtype)
    if kind is not None:
        return kind
    values = np.asarray(column, dtype=object)
    return _INFERRED.get(types.infer_dtype(values[~pd.isna(values)]), Kind.TEXT)


def _dtype_runs(table: pd.DataFrame, positions: Ints) -> list[tuple[Any, int]]:
    """Each run of columns with one dtype, and its length. Hashing the dtype of every column would be slow."""
    return [(dtype, len(list(run))) for dtype, run in groupby(table.dtypes.to_numpy()[positions].tolist())]


def kinds_of(table: pd.DataFrame, positions: Ints) -> Ints:
    """The `Kind` of some columns. Only object and text columns are read."""
    runs = [(_kind_of_dtype(dtype), count) for dtype, count in _dtype_runs(table, positions)]
    kinds = np.repeat(
        np.array([-1 if kind is None else kind for kind, _ in runs], np.intp), [count for _, count in runs]
    )
    for k in np.flatnonzero(kinds < 0):
        kinds[k] = kind_of(column_values(table, positions[k]))
    return kinds


def numbers_of(values: Any, dtype: Any = np.float64) -> np.ndarray:
    """Numeric columns of any dtypes as one array, NaN where missing. It may share the caller's memory."""
    try:
        return np.asarray(values, dtype) if values.ndim == 1 else values.to_numpy(dtype=dtype)
    except (TypeError, ValueError):  # pd.NA has no float
        objects = np.asarray(values, dtype=object)
        return np.where(pd.isna(objects), np.nan, objects).astype(dtype)


def dense_block(table: pd.DataFrame, positions: Ints) -> np.ndarray:
    """Columns of one NumPy dtype stay in it, and those that are one array already are not copied."""
    dtypes = {dtype for dtype, _ in _dtype_runs(table, positions)}
    dtype = dtypes.pop()
    if dtypes or not isinstance(dtype, np.dtype) or dtype.kind not in "iuf":
        dtype = np.dtype(float)
    elif len(positions) * len(table) > 10_000:
        first, last = (column_values(table, j).base for j in positions[[0, -1]])
        if first is last is not None:
            return take_columns(table, positions).to_numpy()
    block = np.empty((len(positions), len(table)), dtype)
    for k, j in enumerate(positions.tolist()):
        values = column_values(table, j)
        block[k] = values if type(values) is np.ndarray and values.dtype.kind != "O" else numbers_of(values)
    return block.T


def sparse_block(table: pd.DataFrame, positions: Ints) -> Any:
    """pandas' sparse columns as a CSC array. What a column leaves out is its fill value, not always 0."""
    from scipy import sparse

    rows, values = [np.arange(0)], [np.zeros(0)]
    for j in positions.tolist():
        array = column_values(table, j)
        if pd.isna(array.fill_value) or array.fill_value != 0:
            dense = numbers_of(array)
            rows.append(np.flatnonzero(dense))
            values.append(dense[rows[-1]])
        else:
            rows.append(array.sp_index.to_int_index().indices)
            values.append(array.sp_values)
    starts = np.cumsum([len(part) for part in rows])
    return sparse.csc_array(
        (np.concatenate(values), np.concatenate(rows), starts), (len(table), len(positions))
    )


def sparse_table(matrix: Any, columns: Any) -> pd.DataFrame:
    """A SciPy matrix with labels. pandas 3.0's own ``from_spmatrix`` takes the zeros left out for NaN."""
    frame: Any = pd.DataFrame
    table = frame.sparse.from_spmatrix(matrix, columns=columns)
    if all(dtype.fill_value == 0 for dtype in set(table.dtypes)):
        return table
    arrays = (column_values(table, j) for j in range(table.shape[1]))
    zeroed = (type(array)(array.sp_values, array.sp_index, fill_value=0) for array in arrays)
    return pd.DataFrame(dict(zip(columns, zeroed, strict=True)), copy=False)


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


def numeric_blocks(table: pd.DataFrame, positions: Ints, kinds: Ints) -> list[tuple[Any, Ints]]:
    """The dense and the sparse columns among `positions` as a matrix each, with their places there."""
    blocks = []
    for kind, convert in ((Kind.NUMBER, dense_block), (Kind.SPARSE, sparse_block)):
        places = np.flatnonzero(kinds == kind)
        if len(places):
            blocks.append((convert(table, positions[places]), places))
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
