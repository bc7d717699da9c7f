"""The Poisson and quasi-Poisson families: counts whose variance is their mean, or a multiple of it."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from l0reg.families.log_link import Rates, draw_counts
from l0reg.families.quasi import Quasi, clear_overdispersion
from l0reg.families.response import are_whole
from l0reg.families.rowwise import PoissonLoss
from l0reg.utils.arrays import Floats

# Rates are often stored rounded, so a rate times its exposure may miss the count by this much.
_ROUNDED_COUNT = 0.05


@dataclass(frozen=True)
class Poisson(Rates):
    """The weights are exposures if they turn the response into counts, and either of the two is not whole."""

    name = "poisson"
    if_overdispersed: ClassVar[tuple[str, ...]] = ("negbin", "quasipoisson")

    def _learn_coding(self, response: Any, weights: Floats) -> Self:
        super()._learn_coding(response, weights)
        rows = weights > 0
        y, weights = self.read(response)[rows], weights[rows]
        rates = not (are_whole(y) and are_whole(weights)) and bool((weights != 1).any())
        return replace(self, exposures=rates and are_whole(y * weights, _ROUNDED_COUNT))

    def loss(self, y: Floats, weights: Floats, offset: Floats) -> PoissonLoss:
        return PoissonLoss(y, weights / weights.sum(), offset)

    def _variance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return self.mean(eta)

    def _as_counts(self, y: Floats, weights: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """Rates as counts with the offset log(exposure), in the rows that have some weight."""
        rows = weights > 0
        y, weights, eta = y[rows], weights[rows], eta[:, rows]
        return (y * weights, np.ones(len(y)), eta + np.log(weights)) if self.exposures else (y, weights, eta)

    def overdispersion(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float | None:
        """Under the Poisson law, each row's (y - mu)^2 - y has mean 0 and variance 2 mu^2.

        Dividing it by mu + 1, not by mu as Pearson does, keeps a row with a tiny mean from deciding alone.
        """
        y, weights, eta = self._as_counts(y, weights, eta)
        mean, n = np.exp(np.clip(eta[0], -30, 300)), float(weights.sum())
        if n - df < 5:
            return None
        expected = weights * mean / (mean + 1)
        excess = weights @ (((y - mean) ** 2 * (n / (n - df)) - y) / (mean + 1))
        return clear_overdispersion(excess, expected.sum(), 2 * (expected @ expected) * n / (n - df))

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        return super().log_likelihood(*self._as_counts(y, weights, eta), df)

    def sample(self, rng: np.random.Generator, eta: Floats, dispersion: Any = 1.0) -> Floats:
        return draw_counts(rng, self.mean(eta))

    def _in_statsmodels(self, families: Any) -> Any:
        return families.Poisson()


@dataclass(frozen=True)
class QuasiPoisson(Quasi, Poisson):
    name = "quasipoisson"

    def _learn_coding(self, response: Any, weights: Floats) -> Self:
        family = super()._learn_coding(response, weights)
        return replace(family, exposures=family.exposures or not are_whole(weights))
