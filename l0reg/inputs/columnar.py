"""Polars and Arrow columns as pandas would hold the same data.

Their own ``to_pandas`` needs PyArrow, rounds long integers beside nulls, and orders categories by chance.
"""

from typing import Any

import numpy as np
import pandas as pd


def _is(value: Any, library: str, *names: str) -> bool:
    return any(kind.__module__.startswith(library) and kind.__name__ in names for kind in type(value).__mro__)


def columnar_table(data: Any) -> pd.DataFrame | None:
    """None unless `data` is a table of either library."""
    if _is(data, "polars", "LazyFrame"):
        data = data.collect()
    if _is(data, "polars", "DataFrame"):
        return _table([_from_polars(column) for column in data.get_columns()], data.columns)
    return _arrow_table(data) if _is(data, "pyarrow", "Table", "RecordBatch") else None


def _table(columns: list[Any], names: Any) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(names, axis=1)


def _arrow_table(data: Any) -> pd.DataFrame:
    """One that pandas wrote records its labels, its index, and which categories had their order stated."""
    origin = data.schema.pandas_metadata or {"columns": [], "index_columns": []}
    stated = {own["field_name"] for own in origin["columns"] if own["pandas_type"] == "categorical"}
    index = [name for name in data.schema.names if name in origin["index_columns"]]
    pairs = [pair for pair in zip(data.schema.names, data.columns, strict=True) if pair[0] not in index]
    table = _table(
        [_from_arrow(column, name in stated) for name, column in pairs], [name for name, _ in pairs]
    )
    if origin["columns"]:
        table.columns = data.slice(0, 0).to_pandas().columns
        table.index = data.select(index).to_pandas().index if index else table.index
    return table


def columnar_series(values: Any) -> pd.Series | None:
    """None unless `values` is a column of either library."""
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
    return _objects(column.to_list())


def _from_arrow(column: Any, stated: bool) -> Any:
    import pyarrow as pa

    kind = column.type
    if column.null_count and (pa.types.is_integer(kind) or pa.types.is_boolean(kind)):
        zero = False if pa.types.is_boolean(kind) else 0
        return _masked(np.asarray(column.fill_null(zero)), np.asarray(column.is_null()))
    if pa.types.is_dictionary(kind) and not (kind.ordered or stated):
        return pd.Categorical(_from_arrow(column.cast(kind.value_type), False))
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        return np.asarray(column)
    try:
        return column.to_pandas().array
    except (pa.ArrowException, ValueError, OverflowError):  # the formula may never read this column
        return _objects(list(column))


def _masked(values: np.ndarray, missing: np.ndarray) -> Any:
    if not missing.any():
        return values
    return (pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray)(
        values, missing, copy=True
    )


def _objects(values: list[Any]) -> np.ndarray:
    return np.fromiter(values, object, len(values))
