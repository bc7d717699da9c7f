"""Brackets that make Python's parser bind R's operators as R does.

R's ``:`` and then its ``%%``, ``%/%`` and ``%in%`` bind more tightly than ``*``, and only powers and signs
bind more tightly still.
"""

import re
from collections.abc import Iterator

#: The function as which ``a:b`` reaches the learner.
RANGE = "_l0reg_range"

_RANGES = {":": f" {RANGE}({{}}, {{}})"}
_PERCENTS = {"%%": " ({} % {})", "%/%": " ({} // {})", "%in%": " ({} in {})"}
_BINARY = {*"+-*/%<>=,~", "<=", ">=", "==", "!=", "and", "or", "not", "in", "is", *_RANGES, *_PERCENTS}
_AWAITS_EXPONENT = re.compile(r"(\d+\.?\d*|\.\d+)[eE]").fullmatch


def bracketed(words: Iterator[str], opener: str = "(") -> str:
    """Python's text for `words`, up to the bracket that closes `opener`. Words carry their own spaces."""
    parts = [""]  # operands at the even places, and operators between them
    previous, closer = ",", ""
    for word in words:
        bare = word.strip()
        if bare in (")", "]", "}"):
            closer = word
            break
        is_sign = bare in ("+", "-") and (
            previous in _BINARY or previous == "**" or _AWAITS_EXPONENT(previous)
        )
        if bare in _BINARY and not is_sign:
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
