"""A table of candidates with its response apart, as scikit-learn has them, made ready for a formula."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from l0reg.exceptions import DataWarning, warn
from l0reg.inputs.levels import FEW_LEVELS
from l0reg.inputs.names import listed
from l0reg.inputs.rows import aligned, as_response
from l0reg.inputs.tables import FACTOR_KINDS, Kind, kinds_of
from l0reg.utils.arrays import Bools


def factor_columns(table: pd.DataFrame) -> Bools:
    """Categorical and text columns. Text that spells numbers is numbers, unless they are a few whole ones."""
    kinds = kinds_of(table, np.arange(table.shape[1]))
    spelt = [j for j in np.flatnonzero(kinds == Kind.TEXT).tolist() if _spells_numbers(table.iloc[:, j])]
    if spelt:
        warn(
            DataWarning,
            f"Column {listed(table.columns[spelt].tolist())} is text that spells numbers, and is taken as "
            "those numbers. If it holds codes, make it categorical.",
        )
    factors = np.isin(kinds, FACTOR_KINDS)
    factors[spelt] = False
    return factors


def _spells_numbers(column: pd.Series) -> bool:
    numbers = pd.to_numeric(pd.Series(column.dropna().astype(str).unique(), dtype=object), errors="coerce")
    return bool(numbers.notna().all() and (len(numbers) > FEW_LEVELS or (numbers % 1).any()))


def with_formula(
    X: pd.DataFrame, y: Any, groupings: Mapping[str, Any], intercept: bool
) -> tuple[str, pd.DataFrame]:
    """A formula of every column of `X`, and its table. `groupings` are labels for strata and cluster."""
    added: dict[str, Any] = {}

    def columns(values: Any, argument: str) -> list[str]:
        names = []
        for label, part in pd.DataFrame(
            as_response(aligned(values, len(X), None, argument), argument)
        ).items():
            name = str(label).replace("`", "'")
            while name in X.columns or name in added:
                name += "_"
            added[name] = part.array
            names.append(f"`{name}`")
        return names

    parts = columns(y, "y")
    right = [
        ".",
        *(f"{name}({', '.join(columns(own, name))})" for name, own in groupings.items() if own is not None),
    ]
    left = parts[0] if len(parts) == 1 else f"cbind({', '.join(parts)})"
    table = pd.concat([X, pd.DataFrame(added, X.index)], axis=1)
    return f"{left} ~ {' + '.join(right)}{'' if intercept else ' - 1'}", table
