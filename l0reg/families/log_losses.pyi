from l0reg.arrays import Floats
from l0reg.families.rowwise import RowLoss

class PoissonLoss(RowLoss):
    def __init__(self, y: Floats, share: Floats, offset: Floats) -> None: ...

class GammaLoss(RowLoss):
    def __init__(self, y: Floats, share: Floats, offset: Floats) -> None: ...

class NegativeBinomialLoss(RowLoss):
    def __init__(self, y: Floats, share: Floats, offset: Floats, theta: float) -> None: ...
