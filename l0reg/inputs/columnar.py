# SHIM
from l0reg.inputs.tables import columnar_series, columnar_table  # noqa: F401
