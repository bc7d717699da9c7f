# SHIM
from l0reg.families.survival import concordance  # noqa: F401
