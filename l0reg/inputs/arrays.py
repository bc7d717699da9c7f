"""X and y, as `l0fit` and scikit-learn give them, made into a dataset."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.design.base import Design
from l0reg.design.kinds import as_design
from l0reg.families.base import Family
from l0reg.inputs.coding import Coding, Dataset, PlainVariable
from l0reg.inputs.complex import complex_problem
from l0reg.inputs.gaps import FilledCoding, gapped_columns, medians, refilled
from l0reg.inputs.genotypes import Genotypes
from l0reg.inputs.matrix import ONLY_DENSE, Matrix, MatrixCoding, read_matrix
from l0reg.inputs.rows import (
    aligned,
    as_response,
    checked_offset,
    checked_weights,
    is_complex,
    learn_response,
    offset_numbers,
    read_grouping,
    response_name,
    review_rows,
    row_numbers,
    with_groupings,
)
from l0reg.inputs.terms import Layout
from l0reg.options.checks import check_choice, check_flag
from l0reg.utils.labels import as_index, shown


def dataset_from_arrays(
    X: Any,
    y: Any,
    family: Family,
    *,
    intercept: bool = True,
    missing: str = "raise",
    shaped: bool = False,
    keep: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    bounds: Any = None,
    penalty_factor: Any = None,
    strata: Any = None,
    cluster: Any = None,
) -> Dataset:
    """The problem that `l0fit` was given. Unless gaps are modelled, a numeric X is neither copied nor read.

    If `shaped`, every column is left out of the design, to be made into pieces.
    """
    intercept = check_flag("intercept", intercept)
    matrix = read_matrix(X, "X")
    if matrix.values.shape[1] == 0:
        raise ValueError("X has no columns.")
    rows = read_rows(matrix, y, weights, offset)
    response, frequencies, offset = rows
    design, names = matrix.numeric("X"), matrix.names
    has_complex = isinstance(design, np.ndarray) or is_complex(response)
    models_gaps = check_choice("missing", missing, ("raise", "model")) == "model" or shaped
    if models_gaps and (has_complex or not _is_dense(matrix.values)):
        raise TypeError(f"{ONLY_DENSE}, and not sparse, complex, Dask or PLINK data.")
    indexed = matrix.index is not None
    table = matrix.values if isinstance(matrix.values, pd.DataFrame) and indexed else None
    index = response.index if matrix.index is None else matrix.index
    strata = read_grouping(strata, len(index), _index_for(strata, matrix, y), "strata")
    clusters = read_grouping(cluster, len(index), _index_for(cluster, matrix, y), "cluster")

    coding: Coding
    relearn, plain = None, []
    if has_complex:
        for name, value in (("bounds", bounds), ("strata", strata)):
            if value is not None:
                raise ValueError(f"{name} cannot be used with complex X or y.")
        if not family.least_squares:
            raise TypeError(f"X or y is complex, which only family='gaussian' can fit, not {family.name!r}.")
        layout = Layout(names, np.full(len(names), 2), keep, groups)
        problem, coding = complex_problem(design, layout, rows, family, intercept)
        index = index.append(index)
        clusters = None if clusters is None else replace(clusters, codes=np.tile(clusters.codes, 2))
    else:
        assert isinstance(design, Design)
        response = response if response.index is index else response.set_axis(index)
        family, y = learn_response(family, response, frequencies, strata)
        offset = checked_offset(offset, family)
        coding = MatrixCoding(names, response_name(response), offset is not None, family.n_predictors)
        if isinstance(X, Genotypes):
            coding.alleles = X.alleles.tolist()
        if models_gaps:
            block = matrix.dense("X")
            table = table if table is not None else pd.DataFrame(block, index, as_index(names), copy=False)
        if shaped:
            for j in np.flatnonzero(np.isinf(block).any(axis=0))[:1]:
                raise infinity_error(names[j], block[:, j], index)
            design = as_design(block[:, :0])
            layout = Layout(names, np.zeros(len(names), np.intp), keep, groups)
            kept = layout.kept.tolist()
            plain = [PlainVariable(name, block[:, j], kept=kept[j]) for j, name in enumerate(names)]
        elif models_gaps:
            gapped = gapped_columns(block, names, frequencies)
            coding = FilledCoding(coding, medians(block, frequencies), gapped)
            design, layout = coding.design(block), Layout(names, None, keep, groups, coding.gap_labels)
            relearn = partial(refilled, block)
        else:
            layout = Layout(names, None, keep, groups)
        intercept = intercept and family.has_intercept
        problem = Problem(design, layout.units, family, y, frequencies, offset, intercept)
    review_rows(problem, weights is not None)
    problem = with_groupings(layout.constrained(problem, bounds, penalty_factor), strata, clusters)
    return Dataset(
        problem, coding, index, None, layout.unit_labels, has_complex, table, indexed, strata, relearn, plain
    )


def _is_dense(values: Any) -> bool:
    if isinstance(values, pd.DataFrame):
        return not any(isinstance(dtype, pd.SparseDtype) for dtype in set(values.dtypes))
    return isinstance(values, np.ndarray)


def _index_for(values: Any, matrix: Matrix, y: Any) -> pd.Index | None:
    """The index by which to align `values`. If X has none, a Series that has y's labels is aligned with y."""
    if matrix.index is None and isinstance(y, pd.Series | pd.DataFrame) and isinstance(values, pd.Series):
        return y.index if y.index.is_unique and y.index.isin(values.index).all() else None
    return matrix.index


def read_rows(matrix: Matrix, y: Any, weights: Any, offset: Any) -> tuple[Any, np.ndarray, Any]:
    """The response, the checked weights and the offset that go with the rows of `matrix`."""
    n_rows, index = matrix.values.shape[0], matrix.index
    if n_rows == 0:
        raise ValueError("X has no rows.")
    if y is None or isinstance(y, str):
        raise TypeError(f"y must have a value for each row of X, but it is {shown(y)}.")
    given = aligned(y, n_rows, index, "y")
    response = as_response(given)
    values: Any = given if isinstance(given, np.ndarray) else response.values
    if (np.isnan(values) if values.dtype.kind == "f" else pd.isna(values)).any():
        raise ValueError("y has missing values (NaN). Drop those rows, or use l0glm, which drops them.")

    if offset is not None:
        offset = offset_numbers(offset, n_rows, _index_for(offset, matrix, y))
    if weights is None:
        return response, np.ones(n_rows), offset
    weights = row_numbers(weights, n_rows, _index_for(weights, matrix, y), "weights")
    return response, checked_weights(weights), offset


def non_finite_error(dataset: Dataset, column: int) -> ValueError:
    """What to raise for a column whose mean or variance is not finite."""
    values = dataset.problem.design.columns(np.array([column]))[0]
    return column_error(dataset.coding.column_names[column], values, dataset.index)


def column_error(name: Any, values: np.ndarray, index: pd.Index) -> ValueError:
    """What to raise for a column that holds NaN, inf, or values whose squares overflow or underflow."""
    if np.isnan(values).any():
        return ValueError(
            f"Column {shown(name)} has a missing value (NaN) in row {shown(index[np.isnan(values)][0])}. "
            "Pass missing='model', or drop or fill such rows; l0glm drops them."
        )
    if np.isinf(values).any():
        return infinity_error(name, values, index)
    largest = np.abs(values).max()
    extreme = "large" if largest > 1 else "small"
    return ValueError(f"Column {shown(name)} has values too {extreme} to square ({largest:.3g}). Rescale it.")


def infinity_error(name: Any, values: np.ndarray, index: pd.Index) -> ValueError:
    return ValueError(
        f"Column {shown(name)} has an infinite value (inf) in row {shown(index[np.isinf(values)][0])}. "
        "Drop such rows, or transform the column."
    )


def with_formula(
    X: pd.DataFrame, y: Any, groupings: Mapping[str, Any], intercept: bool
) -> tuple[str, pd.DataFrame]:
    """A formula of every column of `X`, and its table. `groupings` are labels for strata and cluster."""
    added: dict[str, Any] = {}

    def columns(values: Any, argument: str) -> list[str]:
        names, parts = [], as_response(aligned(values, len(X), None, argument), argument)
        for label, part in pd.DataFrame(parts).items():
            name = str(label).replace("`", "'")
            while name in X.columns or name in added:
                name += "_"
            added[name] = part.array
            names.append(f"`{name}`")
        return names

    parts = columns(y, "y")
    calls = [f"{name}({', '.join(columns(own, name))})" for name, own in groupings.items() if own is not None]
    left = parts[0] if len(parts) == 1 else f"cbind({', '.join(parts)})"
    table = pd.concat([X, pd.DataFrame(added, X.index)], axis=1)
    return f"{left} ~ {' + '.join(['.', *calls])}{'' if intercept else ' - 1'}", table
