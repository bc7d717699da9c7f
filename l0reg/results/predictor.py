"""A model's coefficients under the caller's names, and its predictions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.model import linear_predictor
from l0reg.design.base import SMALL, Design
from l0reg.design.view import ColumnView
from l0reg.families.base import Family
from l0reg.inputs.coding import Coding
from l0reg.inputs.complex import ComplexCoding, complex_coefficients, complex_predictions
from l0reg.inputs.names import PositionalNames
from l0reg.options.checks import check_choice
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import as_index, unused_name


@lru_cache(maxsize=2)
def _positional_index(width: int) -> pd.Index:
    """Fits share this index, since making 100,000 names takes as long as a search among them."""
    return pd.Index(list(PositionalNames(range(width))))


def names_index(names: Sequence[Any]) -> pd.Index:
    count = len(names)
    every = isinstance(names, PositionalNames) and count and names[count - 1] == f"x{count - 1}"
    return _positional_index(count) if every else as_index(names)


def check_row_options(new: Any, offset: Any, unknown: str) -> None:
    check_choice("unknown", unknown, ("raise", "nan", "average"))
    if new is None and offset is not None:
        raise ValueError("offset= goes with new rows; the training rows have their own.")


def check_reference(reference: str, family: Family) -> bool:
    """Whether risks are measured from the training means."""
    if check_choice("reference", reference, ("zero", "mean")) == "mean" and not family.takes_survival:
        raise ValueError(f"reference='mean' is for the cox family, not {family.name}.")
    return reference == "mean"


def labelled(values: Any, index: pd.Index, labels: Sequence[Any] | None) -> Any:
    """A Series for a vector, and a DataFrame for a matrix with a column for each label."""
    if values.ndim == 1:
        return pd.Series(values, index.view(), copy=True)
    return pd.DataFrame(values, index.view(), as_index(labels), copy=True)


@dataclass(frozen=True)
class Predictor:
    """A fitted linear predictor, with the coding that turns new rows into its columns."""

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
        """(names, columns, coef, intercept, has_intercept), with real and imaginary parts joined again."""
        coding = self.coding
        if isinstance(coding, ComplexCoding):
            columns, coef, intercept = complex_coefficients(coding, self.columns, self.coef)
            return coding.original.column_names, columns, coef, intercept, coding.centres is not None
        return coding.column_names, self.columns, self.coef, self.intercept, self.has_intercept

    def _by_label(self, values: Any, index: pd.Index) -> Any:
        """m rows of coefficients or linear predictors, as a column for each response or class."""
        labels = self.family.labels
        return labelled(values[0] if labels is None else self.family.by_label(values).T, index, labels)

    @cached_property
    def _all_names(self) -> pd.Index:
        return names_index(self._as_given()[0])

    def all_coefficients(self) -> Any:
        names, columns, coef, _, _ = self._as_given()
        whole = np.zeros((len(coef), len(names)), coef.dtype)
        whole[:, columns] = coef
        return self._by_label(whole, self._all_names)

    def named_intercept(self) -> Any:
        intercept, labels = self._as_given()[3], self.family.labels
        if labels is None:
            return intercept[0].item()
        return pd.Series(self.family.by_label(intercept), as_index(labels), copy=True)

    def param_names(self) -> pd.Index:
        return as_index(self.param_list())

    def param_list(self) -> list[Any]:
        names, columns, _, _, has_intercept = self._as_given()
        own = [*(names[column] for column in columns.tolist()), *self.family.profile]
        if not has_intercept:
            return own
        return [unused_name("Intercept", () if isinstance(names, PositionalNames) else names), *own]

    @property
    def slopes(self) -> slice:
        """The places in `param_names` that are neither the intercept nor a cut point."""
        _, columns, _, _, has_intercept = self._as_given()
        return slice(int(has_intercept), has_intercept + len(columns))

    @property
    def param_labels(self) -> tuple[Any, ...] | None:
        labels = self.family.labels
        return None if labels is None else labels[-len(self.coef) :]

    def param_values(self) -> Any:
        """m x len(param_names)."""
        _, _, coef, intercept, has_intercept = self._as_given()
        values = self.family.as_params(np.column_stack([intercept, coef]) if has_intercept else coef)
        cut_points = list(self.family.profile.values())
        return np.append(values, [cut_points], axis=1) if cut_points else values

    def like_params(self, values: Any) -> Any:
        labels = self.param_labels
        return labelled(values[0] if labels is None else values.T, self.param_names(), labels)

    def flat_param_names(self) -> pd.Index:
        """The names of the parameters of one response or class after another."""
        names, labels = self.param_names(), self.param_labels
        if labels is None:
            return names
        return pd.MultiIndex.from_arrays([as_index(labels).repeat(len(names)), np.tile(names, len(labels))])

    def linear_for(self, new: Any, offset: Any, unknown: str) -> tuple[Any, pd.Index]:
        """eta for new rows, and their index."""
        if isinstance(self.coding, ComplexCoding):
            return complex_predictions(self.coding, self.columns, self.coef, new, offset)
        eta, _, index = self.new_rows(new, offset, unknown)
        return eta, index

    def new_rows(self, new: Any, offset: Any, unknown: str) -> tuple[Floats, Design, pd.Index]:
        """For real data: eta, the design of the model's columns, and the rows' index."""
        design, index = self.coding.encode(new, self.columns, unknown)
        eta = linear_predictor(design, self.coef, self.intercept, self.coding.offset(new, offset))
        return eta, design, index

    def predict(self, eta: Any, index: pd.Index, which: str) -> Any:
        if which == "mean":
            self.family.check_predictions(eta)
            return labelled(self.family.mean(eta), index, self.family.mean_labels)
        if which == "linear":
            return self._by_label(eta, index)
        if which == "class":
            return pd.Series(self.family.classify(eta), index)
        raise ValueError(f"which must be 'mean', 'linear' or 'class', not {which!r}.")

    def contribution(self, means: Floats, design: Design, places: Ints) -> Floats:
        """b (x - mean of x), as m x n, for the model's columns at `places`. `means` is k x 1."""
        coef = self.coef[:, places]
        if len(places) > 1 and len(places) * design.shape[0] > SMALL:  # a wide factor's dummies stay sparse
            return ColumnView(design, places).times(coef) - coef @ means[places]
        return coef @ (design.columns(places) - means[places])

    def contributions(self, means: Floats, design: Design, index: pd.Index) -> pd.DataFrame:
        """The `contribution` of each term, and then the linear predictor at the means."""
        family, terms = self.family, self.coding.by_term(self.columns)
        parts = [self.contribution(means, design, own) for own in terms.values()]
        parts.append(np.repeat(self.intercept[:, None] + self.coef @ means, len(index), axis=1))
        names = as_index([*terms, unused_name("Intercept", terms)])
        if family.labels is not None:
            names = pd.MultiIndex.from_product([names, as_index(family.labels)])
        return pd.DataFrame(np.vstack([family.by_label(part) for part in parts]).T, index.view(), names)
