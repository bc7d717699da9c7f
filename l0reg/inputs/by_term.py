# SHIM
from l0reg.inputs.terms import term_numbers  # noqa: F401
