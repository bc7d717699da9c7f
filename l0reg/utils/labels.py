"""The caller's labels, in an index or in a sentence."""

from collections.abc import Container, Sequence
from typing import Any

import numpy as np
import pandas as pd


def as_index(labels: Any) -> pd.Index:
    """Labels as they were typed: a tuple is one label, and 1 beside 2.5 stays 1."""
    labels = list(labels)
    mixed = len(set(map(type, labels))) != 1
    return pd.Index(labels, dtype=object if mixed else None, tupleize_cols=False)


def unused_name(name: str, taken: Container[Any]) -> str:
    """`name`, put in brackets for as long as it is `taken`."""
    return unused_name(f"({name})", taken) if name in taken else name


def shortened(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 3] + "..."


def shown(value: Any) -> str:
    """A label or a value for a message: quoted if it is text, and never long."""
    text = repr(value.item() if isinstance(value, np.number | np.str_ | np.bool_) else value)
    return text if len(text) <= 80 else f"{text[:60]}...{text[-12:]}"


def quoted(values: Sequence[Any], most: int = 5) -> str:
    """The first few values as `shown` gives them."""
    text = ", ".join(shown(value) for value in values[:most])
    return text if len(values) <= most else f"{text} and {len(values) - most:,} more"


def listed(names: Sequence[Any], most: int = 10) -> str:
    """The first few names, without quotes."""
    text = ", ".join(shortened(str(name), 60) for name in names[:most])
    return text if len(names) <= most else f"{text} and {len(names) - most} more"
