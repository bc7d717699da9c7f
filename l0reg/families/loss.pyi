from l0reg.utils.arrays import Floats

class Loss:
    n: int
    m: int
    quadratic: bool
    diagonal: bool
    lipschitz: float
    def value_at(self, eta: Floats) -> float: ...
    def derivatives_at(self, eta: Floats) -> tuple[float, Floats, Floats]: ...
    def hessian_at(self, eta: Floats, z: Floats) -> Floats: ...
