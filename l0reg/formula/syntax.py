"""The text of a formula as tokens and as a tree of R's operators on terms.

The expressions inside a term are left to Python's parser, once `bracketed` has given them R's precedence.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from l0reg.utils.labels import shown

MAX_NESTING = 50
MAX_OPERATORS = 50  # in one product

#: The space before a token, and its text.
Token = tuple[str, str]

_WORD = r"""[^\s+\-*/:^()\[\]{}~|,%`'"=<>&!]+"""
_TOKEN = re.compile(
    rf"""(\s*)(\bQ\(\s*(?:'[^'\\]*'|"[^"\\]*")\s*\)|{_WORD}|`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|"""
    r"\*\*|::|%in%|%/%|%%|[=<>!]=|&&|\|\||\S)"
)
is_word = re.compile(_WORD).fullmatch
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
#: How tightly each operator binds, as in R.
_OPERATORS = {"*": 0, "/": 0, "%in%": 1, ":": 2, "^": 3, "**": 3}
_PACKAGES = ("base", "stats", "splines", "survival")
#: Within an expression, ``a:b`` is rewritten as a call of this name.
RANGE = "_l0reg_range"
_RANGES = {":": f" {RANGE}({{}}, {{}})"}
_PERCENTS = {"%%": " ({} % {})", "%/%": " ({} // {})", "%in%": " ({} in {})"}
_BINARY = {*"+-*/%<>=,~", "<=", ">=", "==", "!=", "and", "or", "not", "in", "is", *_RANGES, *_PERCENTS}
_AWAITS_EXPONENT = re.compile(r"(\d+\.?\d*|\.\d+)[eE]").fullmatch


class FormulaTypeError(TypeError, ValueError):
    """A column has the wrong type for its place in the formula. Either the data or the text may be wrong."""


@dataclass(frozen=True)
class Code:
    """A call or a braced expression."""

    tokens: tuple[Token, ...]


@dataclass(frozen=True)
class Product:
    operator: str  # a key of `_OPERATORS`
    left: "Node"
    right: "Node"


#: A name (in backticks if it was quoted), or a sum: pairs of "is it subtracted?" and a node.
Node: TypeAlias = str | Code | Product | list[tuple[bool, Any]]


def text_of(tokens: Any) -> str:
    return "".join(" " + text if space else text for space, text in tokens).strip()


def is_name(text: str) -> bool:
    return text[0] == "`" or is_word(text) is not None


def tokenize(formula: str) -> list[Token]:
    """The tokens, whose brackets and quotes are known to balance."""
    tokens = _TOKEN.findall(formula.strip())
    unclosed: list[str] = []
    for position, (space, text) in enumerate(tokens):
        if text in _CLOSERS:
            unclosed.append(text)
            if len(unclosed) > MAX_NESTING:
                raise ValueError(f"The formula nests brackets more than {MAX_NESTING} deep.")
        elif text in (")", "]", "}"):
            if not unclosed or _CLOSERS[unclosed.pop()] != text:
                raise ValueError(f"The formula has an unmatched {text!r}{_near(tokens, position)}.")
        elif text in ("`", "'", '"'):
            raise ValueError(f"The formula has an unclosed quote{_near(tokens, position)}.")
        elif text.startswith("Q("):
            tokens[position] = (space, f"`{text[2:-1].strip()[1:-1]}`")
    if unclosed:
        raise ValueError(f"The formula has an unclosed {unclosed[-1]!r}.")
    return _without_packages(tokens) if "::" in formula else tokens


def _without_packages(tokens: list[Token]) -> list[Token]:
    """``splines::ns`` is ``ns``."""
    kept: list[Token] = []
    for space, text in tokens:
        if len(kept) > 1 and kept[-1][1] == "::" and kept[-2][1] in _PACKAGES:
            kept[-2:] = [(kept[-2][0], text)]
        else:
            kept.append((space, text))
    return kept


def _near(tokens: Any, position: int) -> str:
    return f" in {shown(text_of(tokens[max(position - 4, 0) : position + 4]))}"


def split(tokens: Any, separator: str) -> list[list[Token]]:
    """The pieces between separators that no bracket encloses."""
    pieces: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += (token[1] in _CLOSERS) - (token[1] in (")", "]", "}"))
        if depth == 0 and token[1] == separator:
            pieces.append([])
        else:
            pieces[-1].append(token)
    return pieces


def call_of(tokens: Any) -> tuple[str, list[list[Token]]] | None:
    """The function's name and the arguments, if `tokens` are one call and no more."""
    if len(tokens) < 3 or tokens[1][1] != "(" or after_bracket(tokens, 1) != len(tokens):
        return None
    return tokens[0][1], split(tokens[2:-1], ",")


def split_formula(formula: Any) -> tuple[list[Token], Node]:
    """The tokens of the left side, and the tree of the right."""
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be text such as 'y ~ .', not {type(formula).__name__}. For X and y, use l0fit."
        )
    sides = split(tokenize(formula), "~")
    if len(sides) != 2 or not all(sides):
        raise ValueError(f"The formula must read 'response ~ terms', as 'y ~ .' does, not {shown(formula)}.")
    return sides[0], _sum(sides[1])


def after_bracket(tokens: Any, position: int) -> int:
    """The position after the bracket that closes the one at `position`."""
    depth = 0
    while True:
        text = tokens[position][1]
        depth += (text in _CLOSERS) - (text in (")", "]", "}"))
        position += 1
        if depth == 0:
            return position


def _sum(tokens: list[Token]) -> Node:
    summands: list[tuple[bool, Node]] = []
    position = 0
    tokens = [*tokens, ("", "")]
    while True:
        signs = []
        while tokens[position][1] in ("+", "-"):
            signs.append(tokens[position][1])
            position += 1
        node, position = _operand(tokens, position)
        if tokens[position][1] in _OPERATORS:
            node, position = _product(node, tokens, position)
        if node in ("0", "1"):
            summands.append((signs.count("-") % 2 == 1, node))
        else:  # in R a second sign belongs to the term, so a + -b subtracts b from nothing
            summands.append((signs[:1] == ["-"], [(True, node)] if "-" in signs[1:] else node))
        if position == len(tokens) - 1:
            return summands
        if tokens[position][1] not in ("+", "-"):
            raise _unexpected(tokens, position)


def _operand(tokens: list[Token], position: int) -> tuple[Node, int]:
    start, text = position, tokens[position][1]
    if text in ("(", "{"):
        end = after_bracket(tokens, start)
        return _sum(tokens[start + 1 : end - 1]) if text == "(" else Code(tuple(tokens[start:end])), end
    if not text or not is_name(text):
        raise _unexpected(tokens, position)
    position += 1
    while True:
        space, following = tokens[position]
        if following in ("(", "["):
            position = after_bracket(tokens, position)
        elif following.startswith(".") and not space:
            position += 1
        else:
            return text if position == start + 1 else Code(tuple(tokens[start:position])), position


def _product(first: Node, tokens: list[Token], position: int) -> tuple[Node, int]:
    operands, operators = [first], []
    while (operator := tokens[position][1]) in _OPERATORS:
        if len(operands) > MAX_OPERATORS:
            raise ValueError(f"A product in the formula has more than {MAX_OPERATORS} operators.")
        operand, position = _operand(tokens, position + 1)
        operands.append(operand)
        operators.append(operator.replace("**", "^"))
    return _product_tree(operands, operators), position


def _product_tree(operands: list[Node], operators: list[str]) -> Node:
    """The root is the operator that binds least: among equals the last, or the first if they are ``^``."""
    if not operators:
        return operands[0]
    k = min(range(len(operators)), key=lambda k: (_OPERATORS[operators[k]], k if operators[k] == "^" else -k))
    return Product(
        operators[k],
        _product_tree(operands[: k + 1], operators[:k]),
        _product_tree(operands[k + 1 :], operators[k + 1 :]),
    )


def _unexpected(tokens: list[Token], position: int) -> ValueError:
    text, near = tokens[position][1], _near(tokens, position)
    if text in ("|", "||"):
        return ValueError(
            f"The formula has '|'{near}. There are no random effects; add the factor as a term."
        )
    if text == "::":
        return ValueError(f"The formula names an R package{near}. Its functions are not available.")
    if not text:
        return ValueError(f"The formula lacks a term at the end{near}.")
    advice = "Join terms with +, put arithmetic inside I(), and put odd names in `backticks`."
    return ValueError(f"The formula has an unexpected {shown(text)}{near}. {advice}")


def bracketed(words: Iterator[str], opener: str = "(") -> str:
    """Python's text for `words`, up to the bracket that closes `opener`. Words carry their own spaces.

    In R, ``:`` and then ``%%``, ``%/%`` and ``%in%`` bind more tightly than ``*``, and only powers and signs
    bind more tightly still. Brackets are added so that Python's parser does the same.
    """
    parts = [""]  # operands at the even places, and operators between them
    previous, closer = ",", ""
    for word in words:
        bare = word.strip()
        if bare in (")", "]", "}"):
            closer = word
            break
        expects_operand = previous in _BINARY or previous == "**" or _AWAITS_EXPONENT(previous)
        if bare in _BINARY and not (bare in ("+", "-") and expects_operand):
            parts += [word, ""]
        else:
            parts[-1] += word + bracketed(words, bare) if bare in ("(", "[", "{") else word
        previous = bare
    if opener == "(":  # in a subscript or a dict, the colon is Python's
        parts = _folded(parts, _RANGES)
    return "".join(_folded(parts, _PERCENTS)) + closer


def _folded(parts: list[str], forms: dict[str, str]) -> list[str]:
    """`parts`, with each operator among `forms` and its two operands made one operand, from the left."""
    folded = parts[:1]
    for operator, operand in zip(parts[1::2], parts[2::2], strict=True):
        if form := forms.get(operator.strip()):
            if not (folded[-1] and operand):
                raise SyntaxError
            folded[-1] = form.format(folded[-1], operand)
        else:
            folded += [operator, operand]
    return folded
