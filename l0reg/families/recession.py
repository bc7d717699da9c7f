# SHIM
from l0reg.families.base import Recession  # noqa: F401
