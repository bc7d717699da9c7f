# SHIM
from l0reg.design.compressed import bin_sums  # noqa: F401
