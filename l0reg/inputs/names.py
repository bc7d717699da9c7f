"""The labels of columns, terms and levels: in messages, and as JSON data that keeps their types."""

import datetime
import difflib
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from l0reg.exceptions import DataWarning, warn
from l0reg.utils.arrays import Ints
from l0reg.utils.labels import shown

MAX_COLUMNS = 2**31 - 1
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")
_POSITIONAL = re.compile(r"x(0|[1-9][0-9]{0,17})")


class PositionalNames(Sequence[str]):
    """``x0``, ``x1``, ... for some positions, without a string until one is asked for."""

    def __init__(self, positions: range | Ints) -> None:
        self._positions = positions

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, item: Any) -> Any:
        if isinstance(item, slice):
            return PositionalNames(self._positions[item])
        return f"x{self._positions[item]}"

    def __iter__(self) -> Iterator[str]:
        return (f"x{position}" for position in self._positions)


def position_named(name: Any) -> int | None:
    """7 for ``"x7"``."""
    return int(name[1:]) if isinstance(name, str) and _POSITIONAL.fullmatch(name) else None


def is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence, with its leading space, that offers the nearest of `known`; or nothing."""
    folded = {str(label).strip().casefold(): label for label in known}
    nearest = difflib.get_close_matches(str(name).strip().casefold()[:200], folded, n=1)
    return f" Did you mean {shown(folded[nearest[0]])}?" if nearest else ""


def review_spellings(label: Any, levels: Iterable[Any]) -> None:
    """Warn of the first two levels that a reader would take for the same one."""
    seen: dict[str, Any] = {}
    for level in levels:
        twin = seen.setdefault(_normalised(str(level)), level)
        if twin is not level:
            pair = f"{shown(twin)} and {shown(level)}"
            if not pair.isascii():  # they may print alike
                pair += f" ({pair.encode('ascii', 'backslashreplace').decode()})"
            warn(
                DataWarning,
                f"{shown(label)} has the levels {pair}, which differ only by case, spaces, a full stop, "
                "control characters, type, or Unicode form or width. They are fitted as different levels.",
            )
            return


def _normalised(text: str) -> str:
    # Cc holds the control characters, and Cf invisible ones such as a space of no width.
    if not (text.isascii() and text.isprintable()):
        text = _COLOUR_CODE.sub("", text)
        text = "".join(
            c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) not in ("Cc", "Cf")
        )
    text = "".join(text.split()).casefold()
    return text.rstrip(".。") or text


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


def label_from_json(data: Any) -> Any:
    hash(label := from_json(data))  # a TypeError if it cannot be a label
    return label


def names_to_json(names: Sequence[Any]) -> Any:
    """A list, or for ``x0``, ``x1``, ... just how many."""
    return len(names) if isinstance(names, PositionalNames) else [to_json(name) for name in names]


def names_from_json(data: Any) -> Sequence[Any]:
    if type(data) is int and 0 <= data <= MAX_COLUMNS:
        return PositionalNames(range(data))
    names = from_json(expect(data, list))
    hash(tuple(names))  # a TypeError unless each can be a label
    return names


def expect(value: Any, *kinds: type) -> Any:
    """`value`, from a saved model, if it has exactly one of these types."""
    if type(value) not in kinds:
        raise ValueError(f"{shown(value)} is not of type {' or '.join(kind.__name__ for kind in kinds)}")
    return value
