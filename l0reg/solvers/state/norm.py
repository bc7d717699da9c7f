# SHIM
from l0reg.solvers.state.operator import largest_eigenvalue  # noqa: F401
