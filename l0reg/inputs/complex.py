"""Complex least squares as a real problem of twice the rows and columns.

The rows are the real parts and then the imaginary parts. Complex column j, less its centre, becomes
the real columns 2j and 2j + 1, ``[[Re, -Im], [Im, Re]]``, whose coefficients are the real and the
imaginary part of its own. The intercept is the same for a column of ones: the last two columns,
which are kept, in a problem that has no intercept itself.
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
from l0reg.inputs.matrix import MatrixCoding, refuse_infinity
from l0reg.inputs.names import expect
from l0reg.inputs.rows import checked_offset, response_name, row_numbers
from l0reg.inputs.terms import Layout
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import shown


class _PartNames(Sequence[str]):
    """``Re(a)``, ``Im(a)``, ..., without a string until one is asked for."""

    def __init__(self, names: Sequence[Any], intercept: bool) -> None:
        self._names, self._intercept = names, intercept

    def __len__(self) -> int:
        return 2 * (len(self._names) + self._intercept)

    def __getitem__(self, item: Any) -> Any:
        column, part = divmod(range(len(self))[item], 2)
        return f"{('Re', 'Im')[part]}({self._names[column] if column < len(self._names) else 'Intercept'})"


class ComplexCoding(Coding):
    """`original` codes the complex columns. `encode` and `offset` give two real rows for each new row."""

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
        refuse_infinity(values, self.original.column_names, originals)
        return values, matrix.row_labels

    def encode(self, new: Any, columns: Ints, unknown: str = "raise") -> tuple[Design, pd.Index]:
        originals = self.complex_columns(columns)
        values, index = self.read(new, originals)
        real = _real_form(values - self.centres_of(originals), intercept=True)
        places = 2 * np.searchsorted(originals, columns // 2) + columns % 2
        return as_design(real[:, places]), index.append(index)

    def offset(self, new: Any, given: Any) -> Floats | None:
        offset = self.original.offset(new, given)
        return None if offset is None else _split_halves(offset, axis=-1)

    def state(self, columns: Ints) -> dict[str, Any]:
        originals = self.complex_columns(columns)
        pairs = zip(originals.tolist(), self.centres_of(originals).tolist(), strict=True)
        centres = None if self.centres is None else [[j, centre.real, centre.imag] for j, centre in pairs]
        return {**self.original.state(originals), "kind": "complex", "centres": centres}

    @classmethod
    def restored(cls, original: MatrixCoding, state: dict[str, Any]) -> "ComplexCoding":
        if state["centres"] is None:
            return cls(original, None)
        saved = expect(state["centres"], list)
        centres = {expect(j, int): complex(expect(re, float, int), im) for j, re, im in saved}
        if not np.isfinite(list(centres.values())).all():
            raise ValueError("a centre is not finite")
        return cls(original, centres)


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


def _split_halves(values: np.ndarray, axis: int = 0) -> Floats:
    return np.concatenate([values.real, values.imag], axis=axis)


def real_rows(response: Any, weights: Floats, offset: np.ndarray | None) -> tuple[Any, Floats, Any]:
    """The response, weights and offset of the real problem."""
    values = _split_halves(row_numbers(response, len(response), None, "y"))
    if response.ndim == 1:
        response = pd.Series(values, name=response.name)
    else:
        response = pd.DataFrame(values, columns=response.columns)
    return response, np.tile(weights, 2), None if offset is None else _split_halves(offset)


def complex_problem(
    design: Design | np.ndarray,
    layout: Layout,
    rows: tuple[Any, Floats, Any],
    family: Family,
    intercept: bool,
) -> tuple[Problem, ComplexCoding]:
    """The real problem and its coding. `rows` are the caller's response, weights and offset."""
    values, names, (response, weights, _) = _dense(design), layout.labels, rows
    for j in np.flatnonzero(~np.isfinite(values).all(axis=0))[:1]:
        what = "a missing value (NaN)" if np.isnan(values[:, j]).any() else "an infinite value (inf)"
        raise ValueError(f"Column {shown(names[j])} has {what}.")
    terms, centres = layout.units, None
    if intercept:
        # A row of positive weight is subtracted first, so that a constant column comes out as exact zeros.
        origin = values[np.argmax(weights)]
        values = values - origin
        shift = weights @ values / weights.sum()
        values -= shift
        centres = dict(enumerate((origin + shift).tolist()))
        terms = Terms(terms.columns, terms.starts, np.append(terms.kept, 2 * len(names) + np.arange(2)))
    halves, weights, offset = real_rows(*rows)
    family = family.learn(halves, weights)
    offset = checked_offset(offset, family)
    design = as_design(_real_form(values, intercept))
    original = MatrixCoding(names, response_name(response), offset is not None, family.n_predictors)
    pairs = np.tile(np.arange(len(values)), 2)
    problem = Problem(design, terms, family, family.read(halves), weights, offset, False, row_groups=pairs)
    return problem, ComplexCoding(original, centres)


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
