"""Tables of any library as DataFrames, and their numeric columns as one matrix.

Polars and Arrow columns are converted here, and not by their own ``to_pandas``, because that needs PyArrow,
rounds long integers beside nulls, and puts categories in an arbitrary order.
"""

from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from l0reg.design.base import Design
from l0reg.design.kinds import as_design
from l0reg.design.view import StackedDesign
from l0reg.exceptions import DataWarning, warn
from l0reg.inputs.names import suggestion
from l0reg.utils.arrays import Bools, Ints
from l0reg.utils.labels import quoted, shown


class Kind(IntEnum):
    """What a column holds. The first two are real numbers."""

    NUMBER = 0
    SPARSE = 1
    COMPLEX = 2
    CATEGORY = 3
    TEXT = 4
    DATE = 5


FACTOR_KINDS = (Kind.CATEGORY, Kind.TEXT)
#: Text that spells this many whole numbers or fewer is taken for the codes of a factor.
FEW_LEVELS = 10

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
        raise ValueError(f"{argument} has more than one column named {quoted(twice)}. Rename or drop one.")
    return table


def require_table(data: Any, argument: str) -> pd.DataFrame:
    """As `as_table`, but a Series is one row, a list of dicts is several, and anything else is an error."""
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


def one_row(row: pd.Series) -> pd.DataFrame:
    """The table from which ``table.iloc[i]`` took `row`."""
    return pd.DataFrame([row.tolist()], columns=row.index, index=[0 if row.name is None else row.name])


def _is(value: Any, library: str, *names: str) -> bool:
    """``isinstance``, without importing the library."""
    return any(kind.__module__.startswith(library) and kind.__name__ in names for kind in type(value).__mro__)


def columnar_table(data: Any) -> pd.DataFrame | None:
    """A Polars or Arrow table as pandas would hold the same data; None for anything else."""
    if _is(data, "polars", "LazyFrame"):
        data = data.collect()
    if _is(data, "polars", "DataFrame"):
        return _table([_from_polars(column) for column in data.get_columns()], data.columns)
    return _arrow_table(data) if _is(data, "pyarrow", "Table", "RecordBatch") else None


def _table(columns: list[Any], names: Any) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(names, axis=1)


def _arrow_table(data: Any) -> pd.DataFrame:
    """If pandas wrote the table, its metadata has the labels, the index and the categorical columns."""
    origin = data.schema.pandas_metadata or {"columns": [], "index_columns": []}
    keep_order = {own["field_name"] for own in origin["columns"] if own["pandas_type"] == "categorical"}
    index = [name for name in data.schema.names if name in origin["index_columns"]]
    pairs = [pair for pair in zip(data.schema.names, data.columns, strict=True) if pair[0] not in index]
    columns = [_from_arrow(column, name in keep_order) for name, column in pairs]
    table = _table(columns, [name for name, _ in pairs])
    if origin["columns"]:
        table.columns = data.slice(0, 0).to_pandas().columns
        table.index = data.select(index).to_pandas().index if index else table.index
    return table


def columnar_series(values: Any) -> pd.Series | None:
    """A Polars or Arrow column as a Series; None for anything else."""
    if _is(values, "polars", "Series"):
        return pd.Series(_from_polars(values), name=values.name or None)
    return pd.Series(_from_arrow(values, False)) if _is(values, "pyarrow", "Array", "ChunkedArray") else None


def _from_polars(column: Any) -> Any:
    import polars as pl

    dtype = column.dtype
    if dtype == pl.Enum:
        codes = column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True)
    if dtype == pl.Categorical:
        return pd.Categorical(column.cast(pl.String).to_numpy())
    if dtype == pl.Boolean or (dtype.is_integer() and "128" not in str(dtype)):
        return _masked(column.fill_null(strategy="zero").to_numpy(), column.is_null().to_numpy())
    if dtype == pl.Datetime and dtype.time_zone:
        return pd.DatetimeIndex(column.to_numpy()).tz_localize("UTC").tz_convert(dtype.time_zone).array
    if dtype.is_float() or dtype in (pl.String, pl.Date, pl.Datetime, pl.Duration):
        return column.to_numpy()
    return np.fromiter(column.to_list(), object, len(column))


def _from_arrow(column: Any, keep_order: bool) -> Any:
    import pyarrow as pa

    kind = column.type
    if column.null_count and (pa.types.is_integer(kind) or pa.types.is_boolean(kind)):
        zero = False if pa.types.is_boolean(kind) else 0
        return _masked(np.asarray(column.fill_null(zero)), np.asarray(column.is_null()))
    if pa.types.is_dictionary(kind) and not (kind.ordered or keep_order):
        return pd.Categorical(_from_arrow(column.cast(kind.value_type), False))
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        return np.asarray(column)
    try:
        return column.to_pandas().array
    except (pa.ArrowException, ValueError, OverflowError):  # the formula may never read this column
        return np.fromiter(column, object, len(column))


def _masked(values: np.ndarray, missing: np.ndarray) -> Any:
    if not missing.any():
        return values
    nullable = pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray
    return nullable(values, missing, copy=True)


def positions_in(table: pd.DataFrame, labels: Sequence[Any], argument: str) -> Ints:
    """Where the columns that a model needs stand in new rows."""
    positions = table.columns.get_indexer(pd.Index(labels, dtype=object, tupleize_cols=False))
    if (positions < 0).any():
        lacking = list({labels[k]: None for k in np.flatnonzero(positions < 0).tolist()})
        others = table.columns.delete(positions[positions >= 0])
        raise ValueError(
            f"The model needs the column {quoted(lacking)}, which {argument} lacks."
            f"{suggestion(lacking[0], others)}"
        )
    return positions


def is_arrow_dictionary(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary<")


def _kind_of_dtype(dtype: Any) -> Kind | None:
    """None if the kind depends on the values, as in an object column."""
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
    """The `Kind` of a Series or of its array."""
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
    by_run = np.array([-1 if kind is None else kind for kind, _ in runs], np.intp)
    kinds = np.repeat(by_run, [count for _, count in runs])
    for k in np.flatnonzero(kinds < 0):
        kinds[k] = kind_of(column_values(table, positions[k]))
    return kinds


def factor_columns(table: pd.DataFrame) -> Bools:
    """Categorical and text columns. Text that spells numbers is numbers, unless they are a few whole ones."""
    kinds = kinds_of(table, np.arange(table.shape[1]))
    spelt = [j for j in np.flatnonzero(kinds == Kind.TEXT).tolist() if _spells_numbers(table.iloc[:, j])]
    if spelt:
        warn(
            DataWarning,
            f"Column {quoted(table.columns[spelt].tolist())} is text that spells numbers, and is taken as "
            "those numbers. If it holds codes, make it categorical.",
        )
    factors = np.isin(kinds, FACTOR_KINDS)
    factors[spelt] = False
    return factors


def _spells_numbers(column: pd.Series) -> bool:
    numbers = pd.to_numeric(pd.Series(column.dropna().astype(str).unique(), dtype=object), errors="coerce")
    return bool(numbers.notna().all() and (len(numbers) > FEW_LEVELS or (numbers % 1).any()))


def numbers_of(values: Any, dtype: Any = np.float64) -> np.ndarray:
    """Numeric columns of any dtypes as one array, NaN where missing. It may share the caller's memory."""
    try:
        return np.asarray(values, dtype) if values.ndim == 1 else values.to_numpy(dtype=dtype)
    except (TypeError, ValueError):  # pd.NA has no float
        objects = np.asarray(values, dtype=object)
        return np.where(pd.isna(objects), np.nan, objects).astype(dtype)


def missing_in(table: pd.DataFrame, position: Any) -> Bools:
    values = column_values(table, position)
    # Nullable and Arrow floats can hold a NaN that is not their own missing value.
    return np.isnan(numbers_of(values)) if values.dtype.kind == "f" else np.asarray(pd.isna(values))


def _dense_block(table: pd.DataFrame, positions: Ints) -> np.ndarray:
    """Columns of one NumPy dtype stay in it, and those that are one array already are not copied."""
    dtypes = {dtype for dtype, _ in _dtype_runs(table, positions)}
    dtype = dtypes.pop()
    if dtypes or not isinstance(dtype, np.dtype) or dtype.kind not in "iuf":
        dtype = np.dtype(float)
    elif len(positions) * len(table) > 10_000:
        first, last = (column_values(table, j).base for j in positions[[0, -1]])
        if first is last is not None:  # pandas holds them in one array, and a slice of that is no copy
            run = slice(positions[0], positions[-1] + 1) if (np.diff(positions) == 1).all() else positions
            whole = isinstance(run, slice) and len(positions) == table.shape[1]
            return (table if whole else table.iloc[:, run]).to_numpy()
    block = np.empty((len(positions), len(table)), dtype)
    for k, j in enumerate(positions.tolist()):
        values = column_values(table, j)
        block[k] = values if type(values) is np.ndarray and values.dtype.kind != "O" else numbers_of(values)
    return block.T


def _sparse_block(table: pd.DataFrame, positions: Ints) -> Any:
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
    for kind, convert in ((Kind.NUMBER, _dense_block), (Kind.SPARSE, _sparse_block)):
        places = np.flatnonzero(kinds == kind)
        if len(places):
            blocks.append((convert(table, positions[places]), places))
    return blocks


def non_finite_columns(block: Any) -> Iterator[tuple[int, np.ndarray]]:
    """The position and values of each column that may hold NaN or inf, found in one pass by their sums.

    `block` is a `Design`, a dense array or a sparse one.
    """
    is_design = isinstance(block, Design)
    if 0 in block.shape or not (is_design or block.dtype.kind in "fc"):
        return
    with np.errstate(all="ignore"):
        sums = block.crossprod(np.ones((1, block.shape[0]))) if is_design else block.sum(axis=0)
    for j in np.flatnonzero(~np.isfinite(sums)).tolist():
        if is_design:
            yield j, block.columns(np.array([j]))[0]
        else:
            yield j, block[:, j] if isinstance(block, np.ndarray) else block[:, [j]].toarray()[:, 0]


def example_of(column: pd.Series) -> str:
    """A value that shows why a column is not numeric."""
    values = column.dropna().astype(object)
    if len(values) == 0:
        return "no values"
    words = values[pd.to_numeric(values.map(str), errors="coerce").isna().to_numpy()]
    return shown((words if len(words) else values).iloc[0])
