"""A coding from the JSON data of a saved model."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from l0reg.formula.coding import FormulaCoding
from l0reg.formula.recipes import MissingFunctionError
from l0reg.formula.shaped import ShapedCoding
from l0reg.inputs.coding import Coding
from l0reg.inputs.complex import ComplexCoding
from l0reg.inputs.labels import expect, names_from_json
from l0reg.inputs.matrix import FilledCoding, MatrixCoding
from l0reg.inputs.names import shown


def restore_coding(
    state: Any, functions: Mapping[str, Callable[..., Any]] | Iterable[Callable[..., Any]] | None = None
) -> Coding:
    """The inverse of `Coding.state`. `functions` are the caller's own that the formula calls, by name."""
    if not isinstance(functions, Mapping):
        try:
            functions = {function.__name__: function for function in functions or ()}
        except (TypeError, AttributeError):
            raise TypeError("functions must be a dict from the names in the formula to functions.") from None
    try:
        kind = expect(state, dict)["kind"]
        if kind == "formula":
            return FormulaCoding.from_state(state, functions)
        if kind == "shaped":
            return ShapedCoding.from_state(state, restore_coding(state["base"], functions))
        if kind not in ("matrix", "complex", "filled"):
            raise ValueError(f"{shown(kind)} is no kind of coding")
        names, response = names_from_json(state["columns"]), expect(state["response"], str)
        coding = MatrixCoding(names, response, expect(state["offset"], bool), expect(state["responses"], int))
        coding.alleles = [expect(pair, str) for pair in expect(state.get("alleles", []), list)]
        if len(coding.alleles) not in (0, len(names)):
            raise ValueError("its alleles are not those of its columns")
        if kind == "filled":
            fills = np.full(len(names), np.nan)
            for j, fill in expect(state["fills"], list):
                fills[expect(j, int)] = expect(fill, float)
            return FilledCoding(
                coding, fills, np.array([range(len(names))[j] for j in state["gapped"]], np.intp)
            )
        return coding if kind == "matrix" else ComplexCoding(coding, _centres(state["centres"]))
    except MissingFunctionError:
        raise
    except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError, AttributeError) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"The saved model's description of its columns is damaged: {detail}.") from None


def _centres(data: Any) -> dict[int, complex] | None:
    if data is None:
        return None
    centres = {expect(j, int): complex(expect(re, float, int), im) for j, re, im in expect(data, list)}
    if not np.isfinite(list(centres.values())).all():
        raise ValueError("a centre is not finite")
    return centres
