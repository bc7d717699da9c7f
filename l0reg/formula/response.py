"""The left side of a formula."""

from typing import Any

import numpy as np
import pandas as pd

from l0reg.families.base import Family
from l0reg.formula.expressions import Expression
from l0reg.formula.factors import AsFactor
from l0reg.formula.misread import refuse_numbers_as_text
from l0reg.formula.scope import Scope, Source
from l0reg.formula.syntax import FormulaTypeError, Token, call_of, split, text_of
from l0reg.formula.variables import ordered_levels
from l0reg.inputs.names import shown
from l0reg.inputs.rows import as_response
from l0reg.inputs.tables import Kind, kind_of

_SURVIVAL_ARGUMENTS = ("time", "time2", "event", "type")


def response_parts(tokens: list[Token], scope: Scope, family: Family) -> list[Source]:
    """One part, or those of ``y1 + y2``, ``cbind(a, b)`` or ``Surv(time, event)``."""
    text = shown(text_of(tokens))
    name, pieces = call_of(tokens) or ("", [])
    if name == "Surv":
        if not family.takes_survival:
            raise ValueError(f"{text} is a survival response: pass family='cox', not {family.name!r}.")
        pieces = _survival_pieces(pieces, text)
    elif name == "cbind":
        pieces = [_keyword(piece)[1] for piece in pieces]
    else:
        pieces = split(tokens, "+")
        if len(pieces) > 1 and not family.takes_several_responses:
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
    """Time and event, or start, stop and event, matched to their names as R's ``Surv`` does."""
    pairs = [_keyword(piece) for piece in pieces]
    named = {name: piece for name, piece in pairs if name is not None}
    unnamed = [piece for name, piece in pairs if name is None]
    free = [name for name in _SURVIVAL_ARGUMENTS if name not in named]
    named |= dict(zip(free, unnamed, strict=False))
    times = [named[name] for name in _SURVIVAL_ARGUMENTS[:3] if name in named]
    kind = {2: "right", 3: "counting"}.get(len(times))
    valid = len(named) == len(pairs) and "time" in named and set(named) <= set(_SURVIVAL_ARGUMENTS)
    if not (valid and kind) or ("type" in named and text_of(named["type"]).strip("'\"") != kind):
        raise ValueError(
            "Only right-censored times can be fitted, as Surv(time, event) or Surv(start, stop, event); "
            f"not {text}."
        )
    return times


def training_part(label: Any, values: Any, request: AsFactor | None, family: Family) -> Any:
    """A part's values, with the levels in the order that ``factor()`` asked for."""
    if not isinstance(values, pd.Series):
        raise FormulaTypeError(f"The response {shown(label)} has several columns. List them in cbind().")
    kind = kind_of(values)
    if kind == Kind.COMPLEX:
        raise FormulaTypeError(f"The response {shown(label)} is complex, which only l0fit takes.")
    if request is not None:
        levels = ordered_levels(label, values, values.unique().tolist(), request)[0]
        return pd.Series(pd.Categorical(values.astype(object), levels, request.ordered))
    if kind == Kind.TEXT and not family.takes_labels and not family.takes_survival:
        codes, found = pd.factorize(values.astype(str))
        refuse_numbers_as_text(label, found.tolist(), np.bincount(codes))
    return values


def check_event_codes(event: Expression, values: pd.Series, table: pd.DataFrame) -> None:
    """A status of 1 is an event beside 0 and censored beside 2, so dropping rows must not hide which."""
    if len(values) == len(table) or kind_of(values) != Kind.NUMBER:
        return
    given = set(event.evaluate(table, strict=False)[0].dropna().tolist())
    if 2 in given and (lost := sorted((given - set(values.tolist())) & {0, 2})):
        raise ValueError(
            f"Every row where {shown(event.label)} is {lost[-1]:g} was dropped for missing values, "
            f"{'so no event is left' if given == {1, 2} else 'but it mixes the event codes 0 and 2'}."
        )


def joined_response(labels: list[Any], parts: list[pd.Series], index: pd.Index) -> Any:
    if len(parts) == 1:
        return pd.Series(parts[0].array, index=index, name=labels[0])
    return as_response(
        pd.DataFrame({label: part.array for label, part in zip(labels, parts, strict=True)}, index)
    )
