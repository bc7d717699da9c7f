# SHIM
from l0reg.inputs.rows import Grouping  # noqa: F401
