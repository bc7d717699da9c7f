# SHIM
from l0reg.inference.posterior.average import Baselines, draw_baselines  # noqa: F401
