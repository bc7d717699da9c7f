# SHIM
from l0reg.solvers.state.scaling import heavy_tailed  # noqa: F401
