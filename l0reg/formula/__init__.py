"""R's formulas: a table as a checked problem, and new rows as the same columns."""

from l0reg.formula.dataset import dataset_from_formula

__all__ = ["dataset_from_formula"]
