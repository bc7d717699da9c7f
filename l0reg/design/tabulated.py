# SHIM
from l0reg.design.factor import Gram, Tabulated  # noqa: F401
