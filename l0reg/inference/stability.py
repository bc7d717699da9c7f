# SHIM
from l0reg.inference.resampling import selection_shares  # noqa: F401
