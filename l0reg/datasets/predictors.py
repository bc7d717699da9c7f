"""Gaussian predictors with the correlation structures of the sparse-regression literature."""

from dataclasses import dataclass

import numpy as np

from l0reg.utils.arrays import Floats

STRUCTURES = ("toeplitz", "equal", "banded")


@dataclass(frozen=True)
class Predictors:
    """Each row is a linear map of independent standard normals."""

    p: int
    structure: str
    rho: float

    def __post_init__(self) -> None:
        if self.structure not in STRUCTURES:
            raise ValueError(f"structure must be one of {STRUCTURES}, not {self.structure!r}.")
        lowest = 0 if self.structure == "equal" else -1
        if not lowest <= self.rho <= 1:
            raise ValueError(f"correlation must be from {lowest} to 1, not {self.rho}.")

    def draw(self, rng: np.random.Generator, n: int, normalize: bool = False) -> Floats:
        X = rng.standard_normal((n, self.p))
        banded = self.structure == "banded"
        if normalize and banded:
            _normalize(X)
        if self.rho:
            # In place, a few rows at a time, so that the peak is X itself.
            height = max((1 << 16) // self.p, 1)
            for top in range(0, n, height):
                self._mix(rng, X[top : top + height])
        if normalize and not banded:
            _normalize(X)
        return X

    def variance(self, coef: Floats) -> Floats:
        """The variance of ``x @ coef``: the squared length of the map's transpose applied to `coef`."""
        if self.structure == "equal":
            return (1 - self.rho) * (coef**2).sum(axis=0) + self.rho * coef.sum(axis=0) ** 2
        if self.structure == "banded":
            loadings = coef.copy()
            loadings[2:] += self.rho * coef[1:-1]
            loadings[:-2] += self.rho * coef[1:-1]
        else:
            loadings = self._recur(coef[::-1].T).T[::-1]
            loadings[1:] *= np.sqrt(1 - self.rho**2)
        return (loadings**2).sum(axis=0)

    def _mix(self, rng: np.random.Generator, rows: Floats) -> None:
        if self.structure == "equal":
            shared = rng.normal(0, np.sqrt(self.rho), len(rows))
            rows *= np.sqrt(1 - self.rho)
            rows += shared[:, None]
        elif self.structure == "banded":
            rows[:, 1:-1] += self.rho * (rows[:, :-2] + rows[:, 2:])
        else:
            first = rows[:, 0].copy()
            rows *= np.sqrt(1 - self.rho**2)
            rows[:, 0] = first
            rows[:] = self._recur(rows)

    def _recur(self, rows: Floats) -> Floats:
        """out[j] = rows[j] + rho out[j - 1], along the last axis."""
        from scipy.signal import lfilter

        return lfilter([1], [1, -self.rho], rows)


def _normalize(X: Floats) -> None:
    X /= np.sqrt(np.einsum("ij,ij->j", X, X) / len(X))
