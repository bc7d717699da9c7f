from l0reg.families.loss import Loss
from l0reg.utils.arrays import Bools, Floats, Ints

def risk_ranges(
    stop: Floats, event: Floats, weights: Floats, start: Floats | None = None, strata: Floats | None = None
) -> tuple[Ints, Ints, Ints, Bools]: ...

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
    def scores_at(self, eta: Floats, z: Floats) -> Floats: ...
