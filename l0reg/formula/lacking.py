"""What to tell a caller whose formula uses a function that we lack."""

from l0reg.formula.functions import OURS
from l0reg.inputs.names import shown, suggestion

_SMOOTH = "Use ns(x, df=4), which is selected whole and not penalised."
_COLUMN = "Compute it as a column beforehand."
#: Functions of R and of its best-known packages, with what to do in their place.
_OF_R = {
    **dict.fromkeys(["s", "te", "ti", "t2", "lo", "pspline", "rcs", "nsk", "lsp", "fp"], _SMOOTH),
    **dict.fromkeys(["frailty", "Error", "re"], "There are no random effects; use cluster(id), or a factor."),
    **dict.fromkeys(["interaction", "paste", "paste0"], "Write a:b for the combinations of two factors."),
    **dict.fromkeys(["reorder", "droplevels"], "Use factor(levels=). Unused levels are dropped anyway."),
    **dict.fromkeys(["lag", "diff", "cumsum", "rank", "ave", "addNA", "substr", "nchar", "grepl"], _COLUMN),
    **dict.fromkeys(["qlogis", "plogis", "qnorm", "pnorm", "findInterval", "rowSums", "rowMeans"], _COLUMN),
    "tt": "For an effect that changes with time, split the rows and use Surv(start, stop, event).",
    "ridge": "Pass ridge= to l0glm.",
    "polym": "Write poly(a, 2) * poly(b, 2).",
    "pol": "Use poly(x, 2, raw=TRUE).",
    "strat": "Use strata().",
}
#: Ours, but only in one place.
_PLACES = {
    **dict.fromkeys(["offset", "strata", "cluster"], "added to the right side"),
    **dict.fromkeys(["Surv", "cbind"], "the whole left side"),
}


def unknown_function(name: str) -> str:
    if name in _OF_R:
        return f"The formula calls R's {name}(), which l0reg does not support. {_OF_R[name]}"
    if name in _PLACES:
        return f"In a formula, {name}() can only be {_PLACES[name]}."
    # A name of a letter or two is near to too many others.
    known = sorted(ours.replace("_", ".") for ours in (*OURS, *_PLACES) if ours[0] != "_")
    near = suggestion(name, known) if len(name) > 2 else ""
    return f"The formula calls {shown(name)}, which is not a known function.{near}"
