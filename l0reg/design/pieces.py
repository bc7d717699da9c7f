# SHIM
from l0reg.design.base import SCRATCH, SMALL, cuts  # noqa: F401
