"""Levels that a reader would take for one."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from l0reg.exceptions import DataWarning, warn
from l0reg.inputs.names import shown

FEW_LEVELS = 10
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")


def review_spellings(label: Any, levels: Iterable[Any]) -> None:
    seen: dict[str, Any] = {}
    for level in levels:
        twin = seen.setdefault(_folded(str(level)), level)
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


def _folded(text: str) -> str:
    # Cc holds the control characters, and Cf invisible ones such as a space of no width.
    if not (text.isascii() and text.isprintable()):
        text = _COLOUR_CODE.sub("", text)
        text = "".join(
            c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) not in ("Cc", "Cf")
        )
    text = "".join(text.split()).casefold()
    return text.rstrip(".。") or text
