# SHIM
from l0reg.estimation.refit import damped_inverse, minimise  # noqa: F401
