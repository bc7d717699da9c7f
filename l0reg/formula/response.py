"""The left side of a formula."""

from typing import Any

import numpy as np
import pandas as pd

from l0reg.families.base import Family
from l0reg.formula.learn import AsFactor
from l0reg.formula.misread import refuse_numbers_as_text
from l0reg.formula.scope import Scope, Source
from l0reg.formula.syntax import Token, call_of, split, text_of
from l0reg.formula.variables import ordered_levels
from l0reg.inputs.names import shown
from l0reg.inputs.rows import as_response
from l0reg.inputs.tables import Kind, kind_of


def response_parts(tokens: list[Token], scope: Scope, family: Family) -> list[Source]:
    """One part, or those of ``y1 + y2``, ``cbind(a, b)`` or ``Surv(time, event)``."""
    text = shown(text_of(tokens))
    name, pieces = call_of(tokens) or ("", [])
    if name == "Surv":
        if family.name != "cox":
            raise ValueError(f"{text} is a survival response: pass family='cox', not {family.name!r}.")
        pieces = _survival_pieces(pieces, text)
    elif name == "cbind":
        pieces = [_keyword(piece)[1] for piece in pieces]
    else:
        pieces = split(tokens, "+")
        if len(pieces) > 1 and family.name != "gaussian":
            raise ValueError(
                f"{text} is several responses, which only family='gaussian' takes. Write I(a + b) for a sum, "
                "cbind(hits, misses) for trials, or Surv(time, event) for survival."
            )
    if not all(pieces):
        raise ValueError(f"The response {text} has an empty part.")
    parts = [scope.source(piece) for piece in pieces]
    if len({part.key for part in parts}) < len(parts):
        raise ValueError(f"The response {text} has the same part twice.")
    return parts


def _keyword(piece: list[Token]) -> tuple[str | None, list[Token]]:
    return (piece[0][1], piece[2:]) if len(piece) > 1 and piece[1][1] == "=" else (None, piece)


def _survival_pieces(pieces: list[list[Token]], text: str) -> list[list[Token]]:
    pairs = [_keyword(piece) for piece in pieces]
    named = {name: piece for name, piece in pairs if name is not None}
    unnamed = [piece for name, piece in pairs if name is None]
    if len(pairs) != 2 or len(named) + len(unnamed) != 2 or not set(named) <= {"time", "event"}:
        raise ValueError(f"Only right-censored times, Surv(time, event), can be fitted; not {text}.")
    return [named[name] if name in named else unnamed.pop(0) for name in ("time", "event")]


def training_part(label: Any, values: Any, request: AsFactor | None, family: Family) -> Any:
    """A part's values, with the levels in the order that ``factor()`` asked for."""
    if not isinstance(values, pd.Series):
        raise TypeError(f"The response {shown(label)} has several columns. List them in cbind().")
    kind = kind_of(values)
    if kind == Kind.COMPLEX:
        raise TypeError(f"The response {shown(label)} is complex, which l0fit takes but l0glm does not.")
    if request is not None:
        levels = ordered_levels(label, values, values.unique().tolist(), request)[0]
        return pd.Series(pd.Categorical(values.astype(object), levels))
    if kind == Kind.TEXT and not family.separable and family.name != "cox":
        codes, found = pd.factorize(values.astype(str))
        refuse_numbers_as_text(label, found.tolist(), np.bincount(codes))
    return values


def joined_response(labels: list[Any], parts: list[pd.Series], index: pd.Index) -> Any:
    if len(parts) == 1:
        return pd.Series(parts[0].array, index=index, name=labels[0])
    return as_response(
        pd.DataFrame({label: part.array for label, part in zip(labels, parts, strict=True)}, index)
    )
