"""Labels of columns and terms: made on demand, looked up, and suggested when misspelt."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from l0reg.utils.arrays import Ints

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


def shown(value: Any) -> str:
    """A label or a value for a message: quoted if it is text, and never long."""
    text = repr(value.item() if isinstance(value, np.number | np.str_ | np.bool_) else value)
    return text if len(text) <= 80 else f"{text[:60]}...{text[-12:]}"


def listed(values: Sequence[Any], most: int = 5) -> str:
    text = ", ".join(shown(value) for value in values[:most])
    return text if len(values) <= most else f"{text} and {len(values) - most:,} more"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence, with its leading space, that offers the nearest of `known`; or nothing."""
    folded = {str(label).strip().casefold(): label for label in known}
    nearest = difflib.get_close_matches(str(name).strip().casefold()[:200], folded, n=1)
    return f" Did you mean {shown(folded[nearest[0]])}?" if nearest else ""
