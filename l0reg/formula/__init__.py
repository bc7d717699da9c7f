"""R's formulas: a table as a checked problem, and new rows as the same columns.

`syntax` parses the text, `scope` resolves its names, and `expand` lists the terms. `frame` drops incomplete
rows and evaluates each expression, for which `learn` writes a recipe. `variables` and `products` code factors
and interactions, and `candidates` makes the design. `dataset` runs these steps, and `coding` repeats them on
new rows. Pickles name classes in several of these modules, so those must stay where they are.
"""

from l0reg.formula.coding import restore_coding
from l0reg.formula.dataset import dataset_from_formula

__all__ = ["dataset_from_formula", "restore_coding"]
