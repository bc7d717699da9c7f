"""X and y as a dataset."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.design.base import Design
from l0reg.design.kinds import as_design
from l0reg.exceptions import DataWarning, warn
from l0reg.families.base import Family
from l0reg.inputs.coding import Coding, Dataset, PlainVariable
from l0reg.inputs.complex import complex_dataset
from l0reg.inputs.gaps import ONLY_DENSE, gap_name, medians, padded
from l0reg.inputs.genotypes import Genotypes
from l0reg.inputs.grouping import with_groupings
from l0reg.inputs.knowledge import with_knowledge
from l0reg.inputs.matrix import FilledCoding, Matrix, MatrixCoding, read_matrix
from l0reg.inputs.names import PositionalNames, listed, shown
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
from l0reg.inputs.terms import Finder, arrange_terms, as_list, finder
from l0reg.options.checks import check_choice
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import as_index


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

    If `shaped`, every column is left out of the design, to be made pieces.
    """
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False, not {shown(intercept)}.")
    matrix = read_matrix(X, "X")
    if matrix.values.shape[1] == 0:
        raise ValueError("X has no columns.")
    response, frequencies, offset = read_rows(matrix, y, weights, offset)
    design, names = matrix.numeric("X"), matrix.names
    doubled = isinstance(design, np.ndarray) or is_complex(response)
    if modelled := check_choice("missing", missing, ("raise", "model")) == "model" or shaped:
        _require_dense(matrix.values, doubled)
    table = matrix.values if isinstance(matrix.values, pd.DataFrame) and matrix.index is not None else None
    index = response.index if matrix.index is None else matrix.index

    stratified = read_grouping(strata, len(index), _index_for(strata, matrix, y), "strata")
    clusters = read_grouping(cluster, len(index), _index_for(cluster, matrix, y), "cluster")

    coding: Coding
    relearn, plain = None, []
    if doubled:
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
        assert isinstance(design, Design)
        response = response if response.index is index else response.set_axis(index)
        family, y = learn_response(family, response, frequencies, stratified)
        offset = None if offset is None else checked_offset(offset, family)
        intercept = bool(intercept) and family.has_intercept
        coding = MatrixCoding(names, response_name(response), offset is not None, family.n_predictors)
        if isinstance(X, Genotypes):
            coding.alleles = X.alleles.tolist()
        find, widths = finder(names), np.zeros(len(names), np.intp) if shaped else None
        if modelled:
            block = matrix.dense("X")
            table = table if table is not None else pd.DataFrame(block, index, as_index(names), copy=False)
        if shaped:
            design, plain = as_design(block[:, :0]), _plain_variables(block, names, index, find, keep)
        elif modelled:
            gapped = _gapped(block, names, frequencies)
            coding = FilledCoding(coding, medians(block, frequencies), gapped)
            design, relearn = coding.design(block), partial(_refilled, block)
            groups = padded(groups, len(names), len(gapped), None)
            penalty_factor = padded(penalty_factor, len(names), len(gapped), 1)
            find = _or_by_label(find, coding.column_names, len(names))
        layout = arrange_terms(coding.column_names, widths, keep, groups, find)
        problem = Problem(design, layout.units, family, y, frequencies, offset, intercept)
    review_rows(problem, weights is not None)
    problem = with_groupings(with_knowledge(problem, layout, bounds, penalty_factor), stratified, clusters)
    indexed = matrix.index is not None
    return Dataset(
        problem, coding, index, None, layout.unit_labels, doubled, table, indexed, stratified, relearn, plain
    )


def _require_dense(values: Any, has_complex: bool) -> None:
    if isinstance(values, pd.DataFrame):
        dense = not any(isinstance(dtype, pd.SparseDtype) for dtype in set(values.dtypes))
    else:
        dense = isinstance(values, np.ndarray)
    if not dense or has_complex:
        raise TypeError(f"{ONLY_DENSE}, and not sparse, complex, Dask or PLINK data.")


def _gapped(block: np.ndarray, names: Sequence[Any], weights: Floats) -> Ints:
    """The columns that get an ``is.na()`` term."""
    gaps = np.isnan(block)[weights > 0]
    if (empty := gaps.all(axis=0)).any():
        labels = listed([names[j] for j in np.flatnonzero(empty).tolist()])
        warn(DataWarning, f"Column {labels} has no values, and is left out of the search.")
    taken = () if isinstance(names, PositionalNames) else set(names)
    found = np.flatnonzero(gaps.any(axis=0) & ~empty).tolist()
    return np.array([j for j in found if gap_name(names[j]) not in taken], np.intp)


def _or_by_label(find: Finder, labels: Sequence[Any], first: int) -> Finder:
    """The terms from `first` on have labels, even if those before go by position."""
    added = {labels[j]: j for j in range(first, len(labels))}
    return lambda term, argument: (
        added[term] if isinstance(term, str) and term in added else find(term, argument)
    )


def _refilled(block: np.ndarray, dataset: Dataset, part: Problem) -> Dataset:
    """`Dataset.relearn`."""
    assert isinstance(dataset.coding, FilledCoding)
    rows = np.flatnonzero(part.weights)
    coding = FilledCoding(dataset.coding, medians(block, part.weights), dataset.coding.gapped)
    problem = part.on_rows(rows, coding.design(block[rows]))
    return replace(
        dataset, problem=problem, coding=coding, index=dataset.index[rows], used_rows=part.weights > 0
    )


def _plain_variables(
    block: np.ndarray, names: Sequence[Any], index: pd.Index, find: Finder, keep: Any
) -> list[PlainVariable]:
    for j in np.flatnonzero(np.isinf(block).any(axis=0))[:1]:
        raise column_error(names[j], np.where(np.isnan(block[:, j]), 0, block[:, j]), index)
    kept = {find(term, "keep") for term in as_list(keep)}
    return [PlainVariable(name, block[:, j], kept=j in kept) for j, name in enumerate(names)]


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
        (
            np.isnan(values),
            "a missing value (NaN)",
            "Pass missing='model', or drop or fill such rows; l0glm drops them.",
        ),
        (np.isinf(values), "an infinite value (inf)", "Drop such rows, or transform the column."),
    ):
        if found.any():
            row = shown(index[int(np.argmax(found))])
            return ValueError(f"Column {shown(name)} has {what} in row {row}. {advice}")
    largest = np.abs(values).max()
    extreme = "large" if largest > 1 else "small"
    return ValueError(f"Column {shown(name)} has values too {extreme} to square ({largest:.3g}). Rescale it.")
