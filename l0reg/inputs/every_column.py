# SHIM
from l0reg.inputs.arrays import with_formula  # noqa: F401
from l0reg.inputs.tables import factor_columns  # noqa: F401
