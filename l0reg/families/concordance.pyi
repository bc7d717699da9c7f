from l0reg.utils.arrays import Floats

def concordance(
    stop: Floats,
    event: Floats,
    weights: Floats,
    risk: Floats,
    start: Floats | None = None,
    strata: Floats | None = None,
) -> tuple[float, Floats]: ...
