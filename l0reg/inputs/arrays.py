"""X and y as a dataset."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.families.base import Family
from l0reg.inputs.coding import Coding, Dataset
from l0reg.inputs.complex import complex_dataset
from l0reg.inputs.grouping import with_groupings
from l0reg.inputs.knowledge import with_knowledge
from l0reg.inputs.matrix import Matrix, MatrixCoding, read_matrix
from l0reg.inputs.names import shown
from l0reg.inputs.rows import (
    aligned,
    as_response,
    checked_offset,
    checked_weights,
    learn_response,
    offset_numbers,
    read_grouping,
    response_name,
    review_rows,
    row_numbers,
)
from l0reg.inputs.terms import arrange_terms, finder


def dataset_from_arrays(
    X: Any,
    y: Any,
    family: Family,
    *,
    intercept: bool = True,
    keep: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    bounds: Any = None,
    penalty_factor: Any = None,
    strata: Any = None,
    cluster: Any = None,
) -> Dataset:
    """The problem that `l0fit` was given. A numeric X is neither copied nor read."""
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False, not {shown(intercept)}.")
    matrix = read_matrix(X, "X")
    if matrix.values.shape[1] == 0:
        raise ValueError("X has no columns.")
    response, frequencies, offset = read_rows(matrix, y, weights, offset)
    design, names = matrix.numeric("X"), matrix.names
    table = matrix.values if matrix.index is not None else None
    index = response.index if matrix.index is None else matrix.index

    stratified = read_grouping(strata, len(index), _index_for(strata, matrix, y), "strata")
    clusters = read_grouping(cluster, len(index), _index_for(cluster, matrix, y), "cluster")

    coding: Coding
    if doubled := isinstance(design, np.ndarray) or is_complex(response):
        for name, value in (("bounds", bounds), ("strata", strata)):
            if value is not None:
                raise ValueError(f"{name} cannot be used with complex X or y.")
        problem, coding, layout = complex_dataset(
            design,
            names,
            response,
            family,
            frequencies,
            offset,
            intercept=intercept,
            keep=keep,
            groups=groups,
        )
        index = index.append(index)
        clusters = None if clusters is None else replace(clusters, codes=np.tile(clusters.codes, 2))
    else:
        layout = arrange_terms(names, None, keep, groups, finder(names))
        response = response if response.index is index else response.set_axis(index)
        family, y = learn_response(family, response, frequencies, stratified)
        offset = None if offset is None else checked_offset(offset, family)
        intercept = bool(intercept) and family.has_intercept
        problem = Problem(design, layout.units, family, y, frequencies, offset, intercept)
        coding = MatrixCoding(names, response_name(response), offset is not None, family.n_predictors)
    review_rows(problem, weights is not None)
    problem = with_groupings(with_knowledge(problem, layout, bounds, penalty_factor), stratified, clusters)
    return Dataset(
        problem, coding, index, None, layout.unit_labels, doubled, table, table is not None, stratified
    )


def _index_for(values: Any, matrix: Matrix, y: Any) -> pd.Index | None:
    """Beside a bare X, a Series that has the labels of y goes with y."""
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
    if _has_missing(given if isinstance(given, np.ndarray) else response.values):
        raise ValueError("y has missing values (NaN). Drop those rows, or use l0glm, which drops them.")

    if offset is not None:
        offset = offset_numbers(offset, n_rows, _index_for(offset, matrix, y))
    if weights is None:
        return response, np.ones(n_rows), offset
    weights = row_numbers(weights, n_rows, _index_for(weights, matrix, y), "weights")
    return response, checked_weights(weights), offset


def _has_missing(values: Any) -> bool:
    return bool((np.isnan(values) if values.dtype.kind == "f" else pd.isna(values)).any())


def is_complex(response: Any) -> bool:
    return any(dtype.kind == "c" for dtype in ([response.dtype] if response.ndim == 1 else response.dtypes))


def non_finite_error(dataset: Dataset, column: int) -> ValueError:
    """What to raise for a column whose mean or variance is not finite."""
    values = dataset.problem.design.columns(np.array([column]))[0]
    return column_error(dataset.coding.column_names[column], values, dataset.index)


def column_error(name: Any, values: np.ndarray, index: pd.Index) -> ValueError:
    for found, what, advice in (
        (np.isnan(values), "a missing value (NaN)", "Drop or fill such rows; l0glm drops them."),
        (np.isinf(values), "an infinite value (inf)", "Drop such rows, or transform the column."),
    ):
        if found.any():
            row = shown(index[int(np.argmax(found))])
            return ValueError(f"Column {shown(name)} has {what} in row {row}. {advice}")
    largest = np.abs(values).max()
    extreme = "large" if largest > 1 else "small"
    return ValueError(f"Column {shown(name)} has values too {extreme} to square ({largest:.3g}). Rescale it.")
