# SHIM
from l0reg.design.view import StackedDesign  # noqa: F401
