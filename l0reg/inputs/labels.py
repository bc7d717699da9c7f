# SHIM
from l0reg.inputs.names import expect, from_json, names_from_json, names_to_json, to_json  # noqa: F401
