# SHIM
from l0reg.families.classes import TwoClasses, area_under_curve  # noqa: F401
