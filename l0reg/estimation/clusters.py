# SHIM
from l0reg.estimation.diagnostics import design_effect  # noqa: F401
