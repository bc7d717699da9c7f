"""What a pickle of results holds: the saved format, and the caller's own functions by reference."""

from typing import Any

from l0reg.formula.coding import FormulaCoding
from l0reg.formula.recipes import Call, Outside, walk
from l0reg.results.predictor import Predictor
from l0reg.results.record import Record
from l0reg.results.saving import from_state, to_state


def pickled(record: Record) -> dict[str, Any]:
    try:
        state = to_state(record)
    except TypeError:
        # A method of a column, or a label of the caller's own class, has no form as data.
        return {"objects": record}
    return state | {"functions": _own_functions(record.predictor)}


def unpickled(state: dict[str, Any]) -> Record:
    return state["objects"] if "objects" in state else from_state(state, state.get("functions"))


def _own_functions(predictor: Predictor) -> dict[str, Any]:
    coding = predictor.coding
    if not isinstance(coding, FormulaCoding):
        return {}
    terms = [coding.terms[owner] for owner in set(coding.owners[predictor.columns].tolist()) if owner >= 0]
    variables = [*coding.offsets, *(variable for term in terms for variable in term.variables)]
    return {
        part.function.name: part.function.function
        for variable in variables
        for part in walk(variable.expression.recipe)
        if isinstance(part, Call) and isinstance(part.function, Outside)
    }
