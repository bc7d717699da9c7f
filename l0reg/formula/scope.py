"""What the names in a formula refer to."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from l0reg.formula.functions import BUILTIN_NAMES
from l0reg.formula.misread import unknown_column
from l0reg.formula.syntax import Token, after_bracket, bracketed, is_name, is_word, text_of
from l0reg.inputs.rows import aligned
from l0reg.utils.labels import shown

#: Column j is this prefix and j in a parsed expression, so no name of the caller's is ever read as code.
PLACEHOLDER = "_l0reg_column_"

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE]\d*)?").fullmatch
# R's & and | bind as loosely as Python's `and` and `or`, and its ^ is a power.
_OPERATORS = {"^": "**", "!": " not ", "&": " and ", "&&": " and ", "|": " or ", "||": " or "}
_DOTTED = {"as.factor", "as.ordered", "as.character", "as.numeric", "as.integer", "is.na"}
_SEES_MISSING = re.compile(r"(^|\.)(is_na|isna|isnan|isnull|notna|notnull|fillna|nan_to_num)$").search
#: With these, R gives a value to some rows that lack one of the columns.
_MAY_SKIP_MISSING = {"ifelse", " and ", " or ", "%in%", "na_rm"}


def _sees_missing(words: list[str], tree: ast.AST) -> bool:
    """Whether it is given rows with gaps. One that calls an outside function must test for them itself."""
    if any(_SEES_MISSING(word) for word in words):
        return True
    called = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
    return not _MAY_SKIP_MISSING.isdisjoint(words) and all(
        isinstance(function, ast.Name) and function.id in BUILTIN_NAMES for function in called
    )


def tested_columns(tree: ast.AST | None) -> set[int]:
    """The columns whose gaps an expression handles explicitly, as in ``is.na(x)`` or ``x.fillna(0)``."""
    calls = (node for node in (ast.walk(tree) if tree else ()) if isinstance(node, ast.Call))
    names = (
        name.id
        for call in calls
        if _SEES_MISSING(ast.unparse(call.func))
        for name in ast.walk(call)
        if isinstance(name, ast.Name)
    )
    return {int(name.removeprefix(PLACEHOLDER)) for name in names if name.startswith(PLACEHOLDER)}


@dataclass(frozen=True)
class Source:
    """A column or an expression of columns, before it is evaluated."""

    label: Any
    columns: tuple[int, ...]
    tree: ast.expr | None = None  # None for a column as it stands
    key: str = ""  # the same for two spellings of one expression
    sees_missing: bool = False  # it deals with missing values itself, so they drop no rows


class Scope:
    """The table's columns by position, followed by any vectors that the formula takes from the caller."""

    def __init__(self, table: pd.DataFrame, context: Mapping[str, Any], indexed: bool) -> None:
        self.table = table
        self.context = context
        self.index = table.index if indexed else None
        self.labels: list[Any] = table.columns.tolist()
        self.n_own = len(self.labels)
        self._positions: dict[str, int] = {}

    def own(self, name: str) -> int | None:
        """The position of the column whose label is spelt `name`."""
        if not self._positions:
            self._positions = dict(zip(map(str, self.labels), range(len(self.labels)), strict=True))
            if len(self._positions) < len(self.labels):  # both 1 and "1"
                self._positions |= {label: j for j, label in enumerate(self.labels) if type(label) is str}
        return self._positions.get(name)

    def find(self, name: str) -> int | None:
        """The position of a column, or else of a vector of the caller's with a value for each row."""
        position = self.own(name)
        if position is not None:
            return position
        vector = self.context.get(name)
        if not isinstance(vector, np.ndarray | pd.Series | pd.Categorical):
            return None
        if vector.shape != (len(self.table),):
            return None
        vector = aligned(vector, len(self.table), self.index, name)
        self.table = self.table.copy(deep=False)
        self.table[name] = vector.array if isinstance(vector, pd.Series) else vector.copy()
        self._positions[name] = len(self.labels)
        self.labels.append(name)
        return len(self.labels) - 1

    def position(self, word: str) -> int:
        name = word[1:-1] if word[0] == "`" else word
        position = self.find(name)
        if position is None:
            raise ValueError(unknown_column(name, self.table))
        return position

    def column(self, position: int) -> Source:
        return Source(self.labels[position], (position,), key=f"{PLACEHOLDER}{position}")

    def source(self, tokens: Any) -> Source:
        """An expression, with R's spellings turned into Python's."""
        label = text_of(tokens)
        if tokens and tokens[0][1] == "{" and after_bracket(tokens, 0) == len(tokens):
            tokens = tokens[1:-1]
        if len(tokens) == 1 and is_name(tokens[0][1]):
            return self.column(self.position(tokens[0][1]))
        columns: dict[int, None] = {}
        words = [self._translate(tokens, k, columns) for k in range(len(tokens))]
        try:
            spaced = (" " + word if space else word for (space, _), word in zip(tokens, words, strict=True))
            tree = ast.parse(bracketed(spaced).strip(), mode="eval")
        except (SyntaxError, ValueError):
            raise ValueError(
                f"{shown(label)} in the formula is not a valid expression. Put odd names in `backticks`."
            ) from None
        except (RecursionError, MemoryError):
            raise ValueError(f"{shown(label)} in the formula is too long an expression.") from None
        key = " ".join(words).replace("'", '"')
        return Source(label, tuple(columns), tree.body, key, _sees_missing(words, tree))

    def _translate(self, tokens: list[Token], k: int, columns: dict[int, None]) -> str:
        """Python's spelling of token `k`. A column that it names is added to `columns`."""

        def placeholder(position: int) -> str:
            columns[position] = None
            return f" {PLACEHOLDER}{position}"

        word = tokens[k][1]
        before = tokens[k - 1][1] if k else ""
        after = tokens[k + 1][1] if k + 1 < len(tokens) else ""
        if word[0] == "`":
            return placeholder(self.position(word))
        if not is_word(word) or _NUMBER(word):
            return _OPERATORS.get(word, word)
        if word[-1] == "L" and word[:-1].isdecimal():
            return word[:-1]
        if "_l0reg_" in word:
            raise ValueError(f"Put {shown(word)} in backticks.")
        if after == "=" or (word in _DOTTED and after == "("):
            return word.replace(".", "_")
        if word[0] == "." and (before in (")", "]") or before.startswith("`")):
            return word
        if after != "(" and (position := self.find(word)) is not None:
            return placeholder(position)
        # Sepal.Length.abs() is a method of a column.
        parts = word.split(".")
        for count in range(min(len(parts) - 1, 10), 0, -1):
            name = ".".join(parts[:count])
            if name not in ("np", "pd", "contr") and (position := self.find(name)) is not None:
                return ".".join([placeholder(position), *parts[count:]])
        return word
