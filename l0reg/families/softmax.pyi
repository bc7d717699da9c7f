from l0reg.families.loss import Loss
from l0reg.utils.arrays import Floats

class SoftmaxLoss(Loss):
    def __init__(self, y: Floats, share: Floats, offset: Floats, contrasts: Floats) -> None: ...
