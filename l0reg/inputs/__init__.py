"""The caller's arrays and tables as a checked problem."""

from l0reg.inputs.arrays import dataset_from_arrays, non_finite_error
from l0reg.inputs.holdout import HeldOut, held_out_rows
from l0reg.inputs.rows import row_values

__all__ = [
    "HeldOut",
    "dataset_from_arrays",
    "held_out_rows",
    "non_finite_error",
    "row_values",
]
