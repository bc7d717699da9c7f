# SHIM
from l0reg.families.base import alternate  # noqa: F401
