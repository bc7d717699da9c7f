from l0reg.families.rowwise import RowLoss
from l0reg.utils.arrays import Floats

class PoissonLoss(RowLoss):
    def __init__(self, y: Floats, share: Floats, offset: Floats) -> None: ...

class GammaLoss(RowLoss):
    def __init__(self, y: Floats, share: Floats, offset: Floats) -> None: ...

class NegativeBinomialLoss(RowLoss):
    def __init__(self, y: Floats, share: Floats, offset: Floats, theta: float) -> None: ...

class TweedieLoss(RowLoss):
    def __init__(self, y: Floats, share: Floats, offset: Floats, power: float) -> None: ...
