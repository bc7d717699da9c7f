# SHIM
from l0reg.estimation.covariance import FactorBasis  # noqa: F401
