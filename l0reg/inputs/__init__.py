"""The caller's arrays and tables as a checked problem."""

from l0reg.inputs.arrays import dataset_from_arrays, non_finite_error
from l0reg.inputs.coding import row_values
from l0reg.inputs.holdout import held_out_rows

__all__ = ["dataset_from_arrays", "held_out_rows", "non_finite_error", "row_values"]
