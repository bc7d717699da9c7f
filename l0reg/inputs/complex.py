"""Complex least squares as a real problem of twice the rows and columns.

The rows are the real parts and then the imaginary parts. Complex column j, less its centre, becomes
the real columns 2j and 2j + 1, ``[[Re, -Im], [Im, Re]]``, whose coefficients are the real and the
imaginary part of its own. The intercept is the same for a column of ones: the last two columns,
which are kept, in a problem that has no intercept itself.

For the results, with ``coding = dataset.coding`` or one that was restored:

- ``isinstance(coding, ComplexCoding)`` tells a complex fit, and ``coding.original.column_names``
  names the complex columns. ``coding.term_names(model.columns)`` works as for any coding.
- `complex_coefficients` turns a model's real coefficients into complex ones and an intercept.
- `complex_predictions` predicts new complex rows.
- `join_halves` turns anything computed for each of the problem's rows (fitted values, residuals) into
  complex values for the caller's rows, whose labels are the first half of ``dataset.index``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.problem import Problem, Terms
from l0reg.design.base import Design
from l0reg.design.kinds import as_design
from l0reg.families.base import Family
from l0reg.inputs.coding import Coding
from l0reg.inputs.matrix import MatrixCoding
from l0reg.inputs.names import shown
from l0reg.inputs.rows import checked_offset, response_name, row_numbers
from l0reg.inputs.terms import Layout, arrange_terms, finder
from l0reg.utils.arrays import Floats, Ints


class _PartNames(Sequence[str]):
    """``Re(a)``, ``Im(a)``, ..., without a string until one is asked for."""

    def __init__(self, names: Sequence[Any], intercept: bool) -> None:
        self._names, self._intercept = names, intercept

    def __len__(self) -> int:
        return 2 * (len(self._names) + self._intercept)

    def __getitem__(self, item: Any) -> Any:
        if isinstance(item, slice):
            return [self[position] for position in range(len(self))[item]]
        column, part = divmod(range(len(self))[item], 2)
        return f"{('Re', 'Im')[part]}({self._names[column] if column < len(self._names) else 'Intercept'})"


class ComplexCoding(Coding):
    """`encode` and `offset` give the real problem's rows: two for each new row."""

    formula = None

    def __init__(self, original: MatrixCoding, centres: dict[int, complex] | None) -> None:
        self.original = original
        self.centres = centres  # by complex column; None without an intercept
        self.response_name = original.response_name
        self.width = len(original.column_names)

    @property
    def column_names(self) -> Sequence[Any]:
        return _PartNames(self.original.column_names, self.centres is not None)

    def complex_columns(self, columns: Ints) -> Ints:
        """The caller's columns from which real `columns` come, ascending."""
        return np.unique(columns[columns < 2 * self.width] // 2)

    def centres_of(self, originals: Ints) -> np.ndarray:
        if self.centres is None:
            return np.zeros(len(originals), complex)
        return np.array([self.centres[column] for column in originals.tolist()], complex)

    def term_names(self, columns: Ints) -> list[Any]:
        return self.original.term_names(self.complex_columns(columns))

    def read(self, new: Any, originals: Ints) -> tuple[np.ndarray, pd.Index]:
        matrix = self.original.read(new)
        values = _dense(self.original.select(matrix, originals).numeric("new"))
        if np.isinf(values).any():
            name = self.original.column_names[originals[np.argmax(np.isinf(values).any(axis=0))]]
            raise ValueError(f"Column {shown(name)} has infinite values in the new rows.")
        return values, matrix.row_labels

    def encode(self, new: Any, columns: Ints, unknown: str = "raise") -> tuple[Design, pd.Index]:
        originals = self.complex_columns(columns)
        values, index = self.read(new, originals)
        real = _real_form(values - self.centres_of(originals), intercept=True)
        places = 2 * np.searchsorted(originals, columns // 2) + columns % 2
        return as_design(real[:, places]), index.append(index)

    def offset(self, new: Any, given: Any) -> Floats | None:
        offset = self.original.offset(new, given)
        return None if offset is None else split_halves(offset, axis=-1)

    def state(self, columns: Ints) -> dict[str, Any]:
        originals = self.complex_columns(columns)
        pairs = zip(originals.tolist(), self.centres_of(originals).tolist(), strict=True)
        centres = None if self.centres is None else [[j, centre.real, centre.imag] for j, centre in pairs]
        return {**self.original.state(originals), "kind": "complex", "centres": centres}


def complex_coefficients(
    coding: ComplexCoding, columns: Ints, coef: Floats
) -> tuple[Ints, np.ndarray, np.ndarray]:
    """From a model's `columns` and `coef`: its k complex columns, m x k coefficients and m intercepts."""
    originals = coding.complex_columns(columns)
    parts = np.zeros((len(coef), 2 * len(originals) + 2))
    parts[:, 2 * np.searchsorted(originals, columns // 2) + columns % 2] = coef
    values = parts[:, 0::2] + 1j * parts[:, 1::2]
    return originals, values[:, :-1], values[:, -1] - values[:, :-1] @ coding.centres_of(originals)


def complex_predictions(
    coding: ComplexCoding, columns: Ints, coef: Floats, new: Any, offset: Any = None
) -> tuple[np.ndarray, pd.Index]:
    """The m x n predictions of a model for new rows, and the rows' index. `offset` is the caller's."""
    originals, slopes, intercept = complex_coefficients(coding, columns, coef)
    values, index = coding.read(new, originals)
    offset = coding.original.offset(new, offset)
    return intercept[:, None] + slopes @ values.T + (0 if offset is None else offset), index


def join_halves(values: Floats, axis: int = -1) -> np.ndarray:
    """Complex values for the caller's rows, from real ones for the problem's rows along `axis`."""
    real, imaginary = np.split(values, 2, axis=axis)
    return real + 1j * imaginary


def split_halves(values: np.ndarray, axis: int = 0) -> Floats:
    return np.concatenate([values.real, values.imag], axis=axis)


def real_response(response: Any) -> Any:
    values = split_halves(row_numbers(response, len(response), None, "y"))
    if response.ndim == 1:
        return pd.Series(values, name=response.name)
    return pd.DataFrame(values, columns=response.columns)


def complex_dataset(
    design: Design | np.ndarray,
    names: Sequence[Any],
    response: Any,
    family: Family,
    weights: Floats,
    offset: np.ndarray | None,
    *,
    intercept: bool,
    keep: Any,
    groups: Any,
) -> tuple[Problem, ComplexCoding, Layout]:
    """The real problem, its coding, and its terms."""
    if not family.least_squares:
        raise TypeError(f"X or y is complex, which only family='gaussian' can fit, not {family.name!r}.")
    values, width = _dense(design), len(names)
    finite = np.isfinite(values).all(axis=0)
    if not finite.all():
        column = int(np.argmin(finite))
        what = "a missing value (NaN)" if np.isnan(values[:, column]).any() else "an infinite value (inf)"
        raise ValueError(f"Column {shown(names[column])} has {what}.")
    layout = arrange_terms(names, np.full(width, 2), keep, groups, finder(names))
    terms, centres = layout.units, None
    if intercept:
        # Measured from a row that counts, so that a constant column comes out as exact zeros.
        origin = values[np.argmax(weights)]
        values = values - origin
        shift = weights @ values / weights.sum()
        values -= shift
        centres = dict(enumerate((origin + shift).tolist()))
        terms = Terms(terms.columns, terms.starts, np.append(terms.kept, [2 * width, 2 * width + 1]))
    halves, weights = real_response(response), np.tile(weights, 2)
    family = family.learn(halves, weights)
    if offset is not None:
        offset = checked_offset(split_halves(offset), family)
    design = as_design(_real_form(values, intercept))
    original = MatrixCoding(names, response_name(response), offset is not None, family.n_predictors)
    pairs = np.tile(np.arange(len(values)), 2)
    problem = Problem(design, terms, family, family.read(halves), weights, offset, False, pairs)
    return problem, ComplexCoding(original, centres), layout


def _dense(design: Design | np.ndarray) -> np.ndarray:
    values = design if isinstance(design, np.ndarray) else design.columns(np.arange(design.shape[1])).T
    return np.asarray(values, complex)


def _real_form(values: np.ndarray, intercept: bool) -> Floats:
    n, p = values.shape
    real = np.zeros((2 * n, 2 * (p + intercept)), order="F")
    real[:n, 0 : 2 * p : 2] = real[n:, 1 : 2 * p : 2] = values.real
    real[n:, 0 : 2 * p : 2] = values.imag
    real[:n, 1 : 2 * p : 2] = -values.imag
    if intercept:
        real[:n, -2] = real[n:, -1] = 1
    return real
