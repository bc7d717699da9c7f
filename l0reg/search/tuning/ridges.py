# SHIM
from l0reg.search.tuning.tuner import automatic_ridges, guard_ridge, least_tuned_ridge  # noqa: F401
