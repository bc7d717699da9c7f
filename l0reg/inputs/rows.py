"""What the caller gives for each row: the response, weights, offsets, strata and clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem
from l0reg.exceptions import DataWarning, warn
from l0reg.families.base import Family
from l0reg.inputs.names import review_spellings, suggestion
from l0reg.inputs.tables import (
    FACTOR_KINDS,
    Kind,
    as_table,
    columnar_series,
    example_of,
    is_arrow_dictionary,
    kind_of,
    numbers_of,
)
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import shown

# An offset with a wider range than this makes some rates a hundred times others. It may be an exposure whose
# logarithm was forgotten, and is reported if its deviance is this many times that of the alternatives.
_MIN_SUSPECT_OFFSET_RANGE = np.log(100)
_MAX_DEVIANCE_RATIO = 3.0
_RESCALE = "If they are relative weights, pass weights / weights.mean()."
#: Strata count as matched sets, which a fold must not split, if they average at most this many rows...
MAX_MEAN_MATCHED_SET_SIZE = 25
#: ...and if there are at least this many. Fewer could not be shared evenly among the folds.
MIN_MATCHED_SETS = 10


@dataclass(frozen=True)
class Grouping:
    """Rows that belong together: the strata of a Cox model, or the clusters of any model."""

    codes: Ints  # from 0, or -1 where a value is missing
    labels: tuple[Any, ...]  # by code

    def row_labels(self) -> np.ndarray:
        """None where a value is missing."""
        return np.array([*self.labels, None], dtype=object)[self.codes]


def unmasked(values: np.ma.MaskedArray) -> np.ndarray:
    """A masked entry is a missing value."""
    if not np.ma.is_masked(values):
        return np.asarray(values.data)
    return np.where(values.mask, np.nan, values.data if values.dtype.kind in "biufc" else values.astype("O"))


def aligned(values: Any, n_rows: int, index: pd.Index | None, argument: str) -> Any:
    """An array, Series or DataFrame with a row for each row of the data, in the data's order.

    pandas objects go by `index` if there is one, and all else by position.
    """
    if isinstance(values, pd.Series | pd.DataFrame):
        if index is not None and not values.index.equals(index):
            return _by_label(values, index, argument)
    elif type(values) is not np.ndarray or values.dtype.names:
        values = _by_position(values, argument)
    if values.ndim not in (1, 2):
        raise ValueError(f"{argument} must have a value for each row, but its shape is {values.shape}.")
    if len(values) != n_rows:
        raise ValueError(f"{argument} has {len(values):,} rows, but the data has {n_rows:,}.")
    return values


def _by_position(values: Any, argument: str) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        return unmasked(values)
    if (table := as_table(values, argument)) is not None:
        return table
    if isinstance(values, pd.MultiIndex):
        return values.to_frame(index=False)
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    if (series := columnar_series(values)) is not None:
        return series
    if hasattr(values, "toarray"):
        return values.toarray()
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"The rows of {argument} differ in length.") from None
    if array.ndim == 0 and not np.isscalar(values):
        raise TypeError(f"{argument} must be an array, a list or a column, not {type(values).__name__}.")
    # NumPy would turn the NaN of ["a", nan] into the text "nan".
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array


def _by_label(values: Any, index: pd.Index, argument: str) -> Any:
    advice = f"To match the rows by position, pass {argument}.to_numpy()."
    if not values.index.is_unique or (len(values) == len(index) and not index.is_unique):
        raise ValueError(f"The index of {argument} differs from the data's, and labels repeat. {advice}")
    positions = values.index.get_indexer(index)
    if (positions < 0).any():
        lacking = shown(index[int(np.argmax(positions < 0))])
        raise ValueError(f"The index of {argument} lacks the data's row {lacking}. {advice}")
    return values.iloc[positions]


def column_or_values(values: Any, table: pd.DataFrame, argument: str) -> Any:
    """`values`, or the column that it names."""
    if not isinstance(values, str):
        return values
    if values not in table.columns:
        raise ValueError(
            f"{argument}={shown(values)} is not a column of the data.{suggestion(values, table.columns)}"
        )
    return table[values]


def row_numbers(values: Any, n_rows: int, index: pd.Index | None, argument: str) -> np.ndarray:
    """A new float64 (or complex) array of n or n x m, NaN where a value is missing."""
    if isinstance(values, str):
        raise TypeError(f"{argument} must be an array or a Series here, not the name {shown(values)}.")
    values = aligned(values, n_rows, index, argument)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biufc":
        table = pd.DataFrame(values)
        kinds = [kind_of(column) for _, column in table.items()]
        if max(kinds, default=0) > Kind.COMPLEX:
            example = example_of(table.iloc[:, int(np.argmax(kinds))])
            raise TypeError(f"{argument} must be numbers, but it holds {example}.")
        values = numbers_of(table, complex if Kind.COMPLEX in kinds else float)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    return np.array(values, dtype=complex if values.dtype.kind == "c" else float, order="C")


def _require_finite(values: np.ndarray, argument: str) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"{argument} has {'missing' if np.isnan(values).any() else 'infinite'} values.")


def checked_weights(weights: np.ndarray) -> Floats:
    if weights.ndim != 1 or weights.dtype.kind == "c":
        raise ValueError("weights must be one real number for each row.")
    _require_finite(weights, "weights")
    if weights.min() < 0:
        raise ValueError(f"weights must not be negative, but one is {weights.min():g}.")
    if not weights.any():
        raise ValueError("All the weights are zero, so there are no rows to use.")
    if weights.max() > 1e100:
        raise ValueError(f"weights count rows, and {weights.max():g} is too many. {_RESCALE}")
    return weights


def learn_response(
    family: Family, response: Any, weights: Floats, strata: Grouping | None
) -> tuple[Family, Floats]:
    """The family with what it learns from the training rows, and their `y`."""
    if family.takes_labels and response.ndim == 1 and kind_of(response) in FACTOR_KINDS:
        review_spellings(response.name, response.drop_duplicates().tolist())
    family = family.learn(response, weights)
    if strata is None:
        return family, family.read(response)
    review_spellings("strata", strata.labels)
    family = family.with_strata(strata.labels)
    return family, family.read_stratified(response, strata.codes)


def review_rows(problem: Problem, weighted: bool) -> None:
    """Warn of weights or an offset that are unlikely to be what the caller meant."""
    if weighted and problem.family.weights_are_counts:
        _review_weights(problem.weights)
    if problem.offset is not None and problem.family.takes_log_offset:
        rows = problem.weights > 0
        _review_offset(problem.family, problem.y[rows], problem.weights[rows], problem.offset.ravel()[rows])


def _review_offset(family: Family, y: Floats, weights: Floats, offset: Floats) -> None:
    if offset.min() < 0 or np.ptp(offset) < _MIN_SUSPECT_OFFSET_RANGE:
        return
    logged = np.log(np.maximum(offset, offset[offset > 0].min()))
    given, *others = (family.offset_misfit(y, weights, own[None]) for own in (offset, logged, 0 * offset))
    if given > _MAX_DEVIANCE_RATIO * max(others):
        warn(
            DataWarning,
            f"The offset runs from {offset.min():.4g} to {offset.max():.4g}, and fits far worse than its "
            "logarithm. An offset is added to the linear predictor: for an exposure, give log(exposure).",
        )


def _review_weights(weights: Floats) -> None:
    """The criteria take the sum of the weights for the sample size, so their scale matters."""
    positive = weights[weights > 0]
    total, mean = positive.sum(), positive.mean()
    facts = f"weights are frequencies, and these sum to {total:.6g} over {len(positive):,} rows"
    if total < 3 and mean < 1:
        raise ValueError(f"The {facts}: too few observations to fit on. {_RESCALE}")
    if mean < 0.4:
        warn(DataWarning, f"The {facts}. They look normalised, so too few terms may be selected. {_RESCALE}")
    elif mean >= 5:
        whole = (positive == np.round(positive)).all()
        if not whole or (mean >= 200 and positive.min() >= 20):
            warn(DataWarning, f"The {facts}. Survey weights like these make noise look real. {_RESCALE}")


def checked_offset(offset: np.ndarray | None, family: Family) -> Any:
    """An offset of n or n x m, as the n or m x n of a problem. None stays None."""
    if offset is None:
        return None
    if not family.takes_offset:
        raise ValueError(f"family={family.name!r} takes no offset: one added to every class would cancel.")
    if offset.dtype.kind == "c":
        raise TypeError("offset is complex, but the response is real.")
    _require_finite(offset, "offset")
    return offset_by_response(offset, family.n_predictors)


def offset_by_response(offset: np.ndarray, n_responses: int) -> Floats:
    if offset.ndim == 1:
        return offset
    if offset.shape[1] != n_responses:
        raise ValueError(
            f"offset has {offset.shape[1]} columns, but the model has {n_responses} response(s)."
        )
    return np.ascontiguousarray(offset.T)


def offset_numbers(offset: Any, n_rows: int, index: pd.Index | None) -> np.ndarray:
    """As `row_numbers`, but one number serves for every row."""
    if isinstance(offset, int | float | np.number) and not isinstance(offset, bool):
        offset = np.full(n_rows, offset)
    return row_numbers(offset, n_rows, index, "offset")


def as_response(values: Any, name: str = "y") -> pd.Series | pd.DataFrame:
    """What `aligned` returned, as a Series, or as a DataFrame if it has several parts."""
    if values.ndim == 2 and values.shape[1] == 0:
        raise ValueError(f"{name} has no columns.")
    if isinstance(values, np.ndarray):
        if values.ndim == 1 or values.shape[1] == 1:
            series = pd.Series(values.reshape(-1), name=name, copy=False)
            return plain(series) if values.dtype.kind == "O" else series
        values = pd.DataFrame(values, columns=[f"{name}{j}" for j in range(values.shape[1])])
    if isinstance(values, pd.Series):
        return plain(values if values.name is not None else values.rename(name))
    if not values.columns.is_unique:
        raise ValueError(f"The parts of the response have the same name: {shown(values.columns.tolist())}.")
    parts = {label: plain(part).array for label, part in values.items()}
    table = pd.DataFrame(parts, index=values.index)
    return table.iloc[:, 0] if len(parts) == 1 else table


def joined_response(labels: list[Any], parts: list[pd.Series], index: pd.Index) -> Any:
    if len(parts) == 1:
        return pd.Series(parts[0].array, index=index, name=labels[0])
    columns = {label: part.array for label, part in zip(labels, parts, strict=True)}
    return as_response(pd.DataFrame(columns, index))


def plain(part: pd.Series) -> pd.Series:
    """A nullable, Arrow, sparse or object column in an ordinary NumPy or categorical dtype."""
    is_numpy = isinstance(part.dtype, np.dtype) and part.dtype.kind != "O"
    if is_numpy or isinstance(part.dtype, pd.CategoricalDtype):
        return part
    if is_arrow_dictionary(part.dtype):
        return pd.Series(part.array.__arrow_array__().to_pandas().array, part.index, name=part.name)
    if part.dtype.kind == "f":
        return pd.Series(numbers_of(part), part.index, name=part.name)
    return pd.Series(part.to_numpy(dtype=object), index=part.index, name=part.name).infer_objects()


def response_name(response: pd.Series | pd.DataFrame) -> str:
    return str(response.name) if response.ndim == 1 else ", ".join(map(str, response.columns))


def is_complex(response: Any) -> bool:
    return any(dtype.kind == "c" for dtype in ([response.dtype] if response.ndim == 1 else response.dtypes))


def group_rows(names: Sequence[Any], parts: Sequence[Any]) -> Grouping:
    """The combinations of the values of some Series, in sorted order.

    One part's values are the labels. Several give text such as ``"sex=f, site=2"``.
    """
    codes, levels = zip(*map(_levels, names, parts), strict=True)
    if len(parts) == 1:
        return Grouping(codes[0], tuple(levels[0]))
    cells = np.column_stack(codes)
    complete = (cells >= 0).all(axis=1)
    found, members = np.unique(cells[complete], axis=0, return_inverse=True)
    combined = np.full(len(cells), -1, np.intp)
    combined[complete] = members.ravel()
    labels = (", ".join(f"{names[k]}={levels[k][c]}" for k, c in enumerate(cell)) for cell in found.tolist())
    return Grouping(combined, tuple(labels))


def _levels(name: Any, part: Any) -> tuple[Ints, list[Any]]:
    try:
        codes, found = pd.factorize(part, sort=True)
    except (TypeError, ValueError):
        raise TypeError(f"{shown(name)} must be one label for each row, all of one kind.") from None
    return codes, [_plain_label(level) for level in found.tolist()]


def _plain_label(level: Any) -> Any:
    """A label that JSON can hold. 2.0 becomes 2, since a missing value turns integers into floats."""
    level = level.item() if isinstance(level, np.generic) else level
    if isinstance(level, float) and level.is_integer():
        return int(level)
    return level if isinstance(level, str | int | float) else str(level)


def read_grouping(labels: Any, n_rows: int, index: pd.Index | None, argument: str) -> Grouping | None:
    if labels is None:
        return None
    if isinstance(labels, str):
        raise TypeError(f"{argument} must be a label for each row, not the name {shown(labels)}.")
    table = pd.DataFrame(as_response(aligned(labels, n_rows, index, argument), argument))
    grouping = group_rows(table.columns, [column for _, column in table.items()])
    if (grouping.codes < 0).any():
        raise ValueError(f"{argument} has missing values (NaN). Drop those rows.")
    return grouping


def with_groupings(problem: Problem, strata: Grouping | None, clusters: Grouping | None) -> Problem:
    """The problem with its clusters, and with the rows that a fold must keep together."""
    if clusters is not None:
        if np.ptp(clusters.codes[problem.weights > 0]) == 0:
            raise ValueError("cluster puts every row in one cluster. It must tell the subjects apart.")
        return replace(problem, clusters=clusters.codes, row_groups=clusters.codes)
    if strata is None:
        return problem
    count = len(strata.labels)
    matched = count >= MIN_MATCHED_SETS and len(strata.codes) <= MAX_MEAN_MATCHED_SET_SIZE * count
    return replace(problem, row_groups=strata.codes) if matched else problem
