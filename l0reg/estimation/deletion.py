# SHIM
from l0reg.estimation.hypotheses import chi_square_tail, log_wilks, residual_squares, wilks_test  # noqa: F401
