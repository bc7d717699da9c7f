from l0reg.families.loss import Loss
from l0reg.utils.arrays import Bools, Floats, Ints

def risk_ranges(
    stop: Floats, event: Floats, weights: Floats, start: Floats | None = None, strata: Floats | None = None
) -> tuple[Ints, Ints, Ints, Bools]: ...
def concordance(
    stop: Floats,
    event: Floats,
    weights: Floats,
    risk: Floats,
    start: Floats | None = None,
    strata: Floats | None = None,
) -> tuple[float, Floats]: ...

class PartialLikelihoodLoss(Loss):
    def __init__(
        self,
        stop: Floats,
        event: Floats,
        weights: Floats,
        offset: Floats,
        start: Floats | None = None,
        strata: Floats | None = None,
    ) -> None: ...
    def saturated(self) -> float: ...
    def hazard_steps(self, eta: Floats) -> tuple[Ints, Floats]: ...
    def hazard_errors(self, eta: Floats, z: Floats) -> Floats: ...
    def weigh_times(self, by_row: Floats) -> None: ...
    def scores_at(self, eta: Floats, z: Floats) -> Floats: ...
