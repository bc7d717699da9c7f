from l0reg.arrays import Floats
from l0reg.families.loss import Loss

class SoftmaxLoss(Loss):
    def __init__(self, y: Floats, share: Floats, offset: Floats, contrasts: Floats) -> None: ...
