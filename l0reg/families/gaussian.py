"""Least squares, for one response or several."""

import math
import sys
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from l0reg.families.base import Family
from l0reg.families.refits import fit_glm
from l0reg.families.response import as_numbers, parts_of
from l0reg.families.rowwise import SquaredLoss
from l0reg.utils.arrays import Floats


@dataclass(frozen=True)
class Gaussian(Family):
    """`y` is n, or n x m for several responses, which share one variance in the likelihood."""

    name = "gaussian"
    takes_several_responses = True
    least_squares = True
    free_scale = True
    has_dispersion = True
    misfit_is_log_scale = True

    responses: tuple[Any, ...] = ()  # empty for a single response

    @property
    def n_predictors(self) -> int:
        return len(self.responses) or 1

    @property
    def labels(self) -> tuple[Any, ...] | None:
        return self.responses or None

    def _learn_coding(self, response: Any, weights: Floats) -> Self:
        names = pd.Index([part.name for part in parts_of(response)]).tolist() if response.ndim > 1 else [""]
        if not names:
            raise ValueError("The response has no columns.")
        if len(set(names)) < len(names):
            raise ValueError(f"Two responses have one name: {max(names, key=names.count)!r}.")
        return replace(self, responses=tuple(names) if len(names) > 1 else ())

    def read(self, response: Any) -> Floats:
        parts = parts_of(response)
        if len(parts) != self.n_predictors:
            raise ValueError(f"The response has {len(parts)} columns; the model has {self.n_predictors}.")
        if len(parts) == 1:
            return as_numbers(parts[0], self.name)
        by_name = {part.name: part for part in parts}
        if by_name.keys() == set(self.responses):
            parts = [by_name[name] for name in self.responses]
        return np.column_stack([as_numbers(part, self.name) for part in parts])

    def loss(self, y: Floats, weights: Floats, offset: Floats) -> SquaredLoss:
        return SquaredLoss(y.T, weights / weights.sum(), offset)

    def start(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        target = y.T - offset
        # Averaging about one of the values is exact for a constant, and accurate for a large mean.
        pivot = target[:, weights.argmax()]
        return pivot + (target - pivot[:, None]) @ weights / weights.sum()

    def misfit(self, y: Floats, weights: Floats, deviance: float, eta: Floats | None) -> float:
        count = self.n_predictors * float(weights.sum())
        return count * math.log(max(deviance / count, sys.float_info.min))

    def held_out_deviance(self, y: Floats, train: Floats, test: Floats, eta: Floats) -> Floats:
        rows = np.flatnonzero(test)
        return (np.square(eta[:, :, rows] - y[rows].T) @ test[rows]).sum(axis=1)

    def describe(self) -> dict[str, str]:
        return {"Link": "identity"}

    def mean(self, eta: Floats) -> Floats:
        return eta.T if self.responses else eta[0]

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        count, deviance = self.n_predictors * float(weights.sum()), self.deviance(y, weights, eta)
        return -count / 2 * (math.log(2 * math.pi * deviance / count) + 1) if deviance else math.inf

    def sample(self, rng: np.random.Generator, eta: Floats, dispersion: Any = 1.0) -> Floats:
        return rng.normal(self.mean(eta), np.sqrt(dispersion))

    def refit(
        self, y: Floats, weights: Floats, offset: Floats | None, exog: Any, name: str, start: Any
    ) -> Any:
        from statsmodels.genmod import families

        columns = y.reshape(len(y), -1).T
        offsets = [None] * len(columns) if offset is None else np.broadcast_to(offset, columns.shape)
        fits = {
            label: fit_glm(
                families.Gaussian(), pd.Series(column, exog.index, name=label), weights, by, exog, self, None
            )
            for label, column, by in zip(self.responses or [name], columns, offsets, strict=True)
        }
        return fits if self.responses else fits[name]
