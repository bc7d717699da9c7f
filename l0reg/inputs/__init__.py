"""The caller's arrays and tables as a checked problem."""

from l0reg.inputs.arrays import dataset_from_arrays, non_finite_error
from l0reg.inputs.rows import row_values

__all__ = ["dataset_from_arrays", "non_finite_error", "row_values"]
