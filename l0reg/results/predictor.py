"""A model's coefficients under the caller's names, and its predictions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from l0reg.arrays import Floats, Ints
from l0reg.coding import Coding
from l0reg.design.base import Design
from l0reg.families.base import Family
from l0reg.inputs.complex import ComplexCoding, complex_coefficients, complex_predictions
from l0reg.inputs.names import PositionalNames


def as_index(labels: Any) -> pd.Index:
    """Labels as they were typed: a tuple is one label, and 1 beside 2.5 stays 1."""
    labels = list(labels)
    mixed = len(set(map(type, labels))) != 1
    return pd.Index(labels, dtype=object if mixed else None, tupleize_cols=False)


@lru_cache(maxsize=2)
def _positional_index(width: int) -> pd.Index:
    """Shared by fits, since making 100,000 names takes as long as a search among them."""
    return pd.Index(list(PositionalNames(range(width))))


def labelled(values: Any, index: pd.Index, labels: Sequence[Any] | None) -> Any:
    """A Series for a vector, and a DataFrame for a matrix with a column for each label."""
    if values.ndim == 1:
        return pd.Series(values, index.view(), copy=True)
    return pd.DataFrame(values, index.view(), as_index(labels), copy=True)


@dataclass(frozen=True)
class Predictor:
    coding: Coding
    family: Family
    columns: Ints
    coef: Floats  # m x len(columns)
    intercept: Floats  # m
    has_intercept: bool

    @property
    def is_complex(self) -> bool:
        return isinstance(self.coding, ComplexCoding)

    def _as_given(self) -> tuple[Sequence[Any], Ints, Any, Any, bool]:
        """All the column names, then the fields from `columns` on, with complex numbers put together."""
        coding = self.coding
        if isinstance(coding, ComplexCoding):
            columns, coef, intercept = complex_coefficients(coding, self.columns, self.coef)
            return coding.original.column_names, columns, coef, intercept, coding.centres is not None
        return coding.column_names, self.columns, self.coef, self.intercept, self.has_intercept

    def by_label(self, values: Any, index: pd.Index) -> Any:
        """m rows of coefficients or linear predictors, as a column for each response or class."""
        labels = self.family.labels
        return labelled(values[0] if labels is None else self.family.by_label(values).T, index, labels)

    @cached_property
    def _all_names(self) -> pd.Index:
        names = self._as_given()[0]
        return _positional_index(len(names)) if isinstance(names, PositionalNames) else as_index(names)

    def all_coefficients(self) -> Any:
        names, columns, coef, _, _ = self._as_given()
        spread = np.zeros((len(coef), len(names)), coef.dtype)
        spread[:, columns] = coef
        return self.by_label(spread, self._all_names)

    def named_intercept(self) -> Any:
        intercept, labels = self._as_given()[3], self.family.labels
        if labels is None:
            return intercept[0].item()
        return pd.Series(self.family.by_label(intercept), as_index(labels), copy=True)

    def param_names(self) -> pd.Index:
        names, columns, _, _, has_intercept = self._as_given()
        own = [names[column] for column in columns.tolist()]
        if not has_intercept:
            return as_index(own)
        intercept, taken = "Intercept", () if isinstance(names, PositionalNames) else names
        while intercept in taken:
            intercept = f"({intercept})"
        return as_index([intercept, *own])

    @property
    def n_slopes(self) -> int:
        """The parameters of one response that are not its intercept."""
        return len(self._as_given()[1])

    @property
    def param_labels(self) -> tuple[Any, ...] | None:
        labels = self.family.labels
        return None if labels is None else labels[-len(self.coef) :]

    def param_values(self) -> Any:
        """m x len(param_names)."""
        _, _, coef, intercept, has_intercept = self._as_given()
        return self.family.as_params(np.column_stack([intercept, coef]) if has_intercept else coef)

    def like_params(self, values: Any) -> Any:
        labels = self.param_labels
        return labelled(values[0] if labels is None else values.T, self.param_names(), labels)

    def flat_param_names(self) -> pd.Index:
        """For the parameters of one response or class after another."""
        names, labels = self.param_names(), self.param_labels
        if labels is None:
            return names
        return pd.MultiIndex.from_arrays([as_index(labels).repeat(len(names)), np.tile(names, len(labels))])

    def linear(self, columns: Design, offset: Floats | None) -> Floats:
        """eta (m x n) for a design of just the model's columns."""
        n_rows = columns.shape[0]
        eta = columns.times(self.coef) if n_rows and len(self.columns) else np.zeros((len(self.coef), n_rows))
        eta += self.intercept[:, None]
        return eta if offset is None else eta + offset

    def linear_for(self, new: Any, offset: Any) -> tuple[Any, pd.Index]:
        """eta for new rows, and their index."""
        if isinstance(self.coding, ComplexCoding):
            return complex_predictions(self.coding, self.columns, self.coef, new, offset)
        design, index = self.coding.encode(new, self.columns)
        return self.linear(design, self.coding.offset(new, offset)), index

    def predict(self, eta: Any, index: pd.Index, which: str) -> Any:
        if which == "mean":
            return labelled(self.family.mean(eta), index, self.family.labels)
        if which == "linear":
            return self.by_label(eta, index)
        if which == "class":
            return pd.Series(self.family.classify(eta), index)
        raise ValueError(f"which must be 'mean', 'linear' or 'class', not {which!r}.")
