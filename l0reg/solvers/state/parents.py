# SHIM
from l0reg.solvers.state.workspace import parents_among  # noqa: F401
