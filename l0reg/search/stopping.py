# SHIM
from l0reg.search.tuning.tuner import far_past, has_turned, well_past  # noqa: F401
