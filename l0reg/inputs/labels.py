"""Labels, levels and constants as JSON data that keeps their types."""

import datetime
import math
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from l0reg.inputs.names import PositionalNames, shown

MAX_COLUMNS = 2**31 - 1


def to_json(value: Any) -> Any:
    """Text, finite numbers, booleans and None stand for themselves, and all else is ``{type: data}``."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, tuple):
        return {"tuple": [to_json(part) for part in value]}
    if isinstance(value, np.ndarray):
        return {"array": to_json(value.tolist())}
    if isinstance(value, dict):
        return {"dict": [to_json(list(item)) for item in value.items()]}
    if isinstance(value, list | range | pd.Index):
        return [to_json(part) for part in value]
    if isinstance(value, pd.Interval):
        return {"interval": [to_json(value.left), to_json(value.right), value.closed]}
    if isinstance(value, datetime.datetime | np.datetime64):
        return {"timestamp": pd.Timestamp(value).isoformat()}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": pd.Timedelta(value).isoformat()}
    if isinstance(value, pd.Period):
        return {"period": [str(value), value.freqstr]}
    if isinstance(value, Decimal):
        return {"decimal": str(value)}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    raise TypeError(f"The model cannot be saved with {shown(value)}, of type {type(value).__name__}.")


_READERS: dict[str, Any] = {
    "float": float,
    "tuple": lambda parts: tuple(from_json(parts)),
    "array": lambda parts: np.array(from_json(parts)),
    "dict": lambda items: dict(from_json(items)),
    "interval": lambda parts: pd.Interval(*from_json(parts)),
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": lambda parts: pd.Period(parts[0], freq=parts[1]),
    "decimal": Decimal,
    "bytes": bytes.fromhex,
}


def from_json(data: Any) -> Any:
    if isinstance(data, list):
        return [from_json(part) for part in data]
    if isinstance(data, dict):
        ((kind, content),) = data.items()
        return _READERS[kind](content)
    return data


def names_to_json(names: Sequence[Any]) -> Any:
    """A list, or for ``x0``, ``x1``, ... just how many."""
    return len(names) if isinstance(names, PositionalNames) else [to_json(name) for name in names]


def names_from_json(data: Any) -> Sequence[Any]:
    if type(data) is int and 0 <= data <= MAX_COLUMNS:
        return PositionalNames(range(data))
    names = from_json(expect(data, list))
    hash(tuple(names))
    return names


def expect(value: Any, *kinds: type) -> Any:
    """`value`, from a saved model, if it has exactly one of these types."""
    if type(value) not in kinds:
        raise ValueError(f"{shown(value)} is not of type {' or '.join(kind.__name__ for kind in kinds)}")
    return value
