"""R's formulas: a table as a checked problem, and new rows as the same columns."""

from l0reg.formula.dataset import dataset_from_formula
from l0reg.formula.holdout import held_out_table
from l0reg.formula.restore import restore_coding

__all__ = ["dataset_from_formula", "held_out_table", "restore_coding"]
