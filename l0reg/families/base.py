"""What the search and the results ask of a family."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Self

import numpy as np

from l0reg.arrays import Floats, Ints
from l0reg.families.loss import Loss


@dataclass(frozen=True)
class Family(ABC):
    """A kind of response and its loss. It never sees X, and it holds no rows.

    Its fields are what it learns from the response: class levels, a dispersion, a scale. In every
    method `y` is the array that `read` returned, with a row for each row of the data; `weights` are
    frequencies and may be zero; `eta` is m x n and includes the offset.
    """

    name: ClassVar[str]
    #: False where a constant in the linear predictor has no effect, as in Cox's model.
    has_intercept: ClassVar[bool] = True
    #: Classes, which a few columns can separate: ``ridge="auto"`` searches with a slight ridge.
    separable: ClassVar[bool] = False
    #: The deviance has the units of a free dispersion, so models compare by its logarithm.
    free_scale: ClassVar[bool] = False
    #: The loss depends on a parameter that `reestimate` learns from a fit.
    has_nuisance: ClassVar[bool] = False
    #: The deviance comes from a likelihood, so an unpenalised fit has standard errors.
    has_likelihood: ClassVar[bool] = True
    #: What `held_out_score` knows. Every family also has "deviance", by `held_out_deviance`.
    metrics: ClassVar[tuple[str, ...]] = ("mse", "mae")

    @property
    def n_predictors(self) -> int:
        """m, the linear predictors of one row: responses, or classes less one."""
        return 1

    @abstractmethod
    def learn(self, response: Any, weights: Floats) -> Self:
        """This family with the levels and names of a training response, which it checks can be fitted.

        `response` is a Series, or a DataFrame with a column for each part; the names are for errors.
        """

    @abstractmethod
    def read(self, response: Any) -> Floats:
        """`y`: a checked copy of a training or held-out response, coded by the levels learned."""

    @abstractmethod
    def loss(self, y: Floats, weights: Floats, offset: Floats) -> Loss:
        """The kernel of deviance / (2N), N being the sum of the weights. `offset` is m x n."""

    @abstractmethod
    def start(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        """m finite intercepts near those of the null model."""

    @abstractmethod
    def misfit(self, y: Floats, weights: Floats, deviance: float, eta: Floats | None) -> float:
        """The `fit` term of the criteria: -2 log-likelihood up to a constant, at the estimated dispersion.

        `eta` is given only to a family with `has_nuisance`.
        """

    def reestimate(self, y: Floats, weights: Floats, eta: Floats, df: int) -> Self:
        """This family with its nuisance parameter estimated at `eta`, a fit of `df` coefficients."""
        return self

    @property
    def nuisance(self) -> float:
        """The positive parameter that `reestimate` learns."""
        return 1.0

    @property
    def deviance_unit(self) -> float:
        """Without `free_scale`: about how far one column of noise lowers the deviance."""
        return 1.0

    def sample_size(self, y: Floats, weights: Floats) -> float:
        """The n of the criteria."""
        return float(weights.sum())

    def strata(self, y: Floats) -> Ints | None:
        """A code for each row, if folds and resamples must keep the codes' proportions."""
        return None

    def held_out_deviance(self, y: Floats, train: Floats, test: Floats, eta: Floats) -> Floats:
        """The deviance under the weights `test` of each of some fits (f x m x n) to the weights `train`."""
        rows = np.flatnonzero(test)
        if not len(rows):
            return np.zeros(len(eta))
        loss = self.loss(y[rows], test[rows], np.zeros((self.n_predictors, len(rows))))
        return 2 * test.sum() * np.array([loss.value_at(fit) for fit in eta[:, :, rows]])

    def held_out_score(self, metric: str, y: Floats, test: Floats, eta: Floats) -> Floats:
        """One of `metrics` for each of some fits (f x m x n), as a mean under the weights `test`.

        Lower is better, so "auc" and "concordance" are one less the usual figure.
        """
        if metric not in self.metrics:
            known = ", ".join(repr(name) for name in ("deviance", *self.metrics))
            raise ValueError(f"metric={metric!r} does not apply to the {self.name} family; use {known}.")
        rows = np.flatnonzero(test)
        y, share = y[rows], test[rows] / test.sum()
        with np.errstate(over="ignore"):
            return np.array([self.score(metric, y, share, fit) for fit in eta[:, :, rows]])

    def score(self, metric: str, y: Floats, share: Floats, eta: Floats) -> float:
        """`held_out_score` of one fit, under positive weights that sum to 1."""
        error = self.observed(y) - self.mean(eta)
        return float(np.sum(share @ (error**2 if metric == "mse" else np.abs(error))))

    def diagnose(self, y: Floats, weights: Floats, eta: Floats, df: int) -> None:
        """Warn if the chosen model shows that this is the wrong family."""
        return None

    def deviance(self, y: Floats, weights: Floats, eta: Floats) -> float:
        total = float(weights.sum())
        return 2 * total * self.loss(y, weights, eta).value_at(np.zeros(eta.shape)) if total else 0.0

    # The rest serves the results.

    @property
    def labels(self) -> tuple[Any, ...] | None:
        """The responses or classes, if the results have a column for each."""
        return None

    def by_label(self, coef: Floats) -> Floats:
        """Coefficients or linear predictors (m rows) with a row for each of `labels`."""
        return coef

    def as_params(self, coef: Floats) -> Floats:
        """Coefficients (m rows) in statsmodels' coding: a row for each of the last m `labels`."""
        return coef

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """Lines for the summary: the link, and what was learned."""

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The mean of each row: n, or n x len(labels)."""

    def observed(self, y: Floats) -> Floats:
        """The response, in the shape and on the scale of `mean`."""
        return y

    def classify(self, eta: Floats) -> Any:
        """The likeliest class of each row, in the caller's labels."""
        raise ValueError(f"which='class' needs classes, and the {self.name} family has none.")

    def resid_response(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return self.observed(y) - self.mean(eta)

    def resid_pearson(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return standardised(self.resid_response(y, weights, eta), self.variance(y, weights, eta))

    def resid_deviance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return np.sign(self.resid_response(y, weights, eta)) * np.sqrt(self.unit_deviances(y, weights, eta))

    def variance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """The variance of `resid_response` at a dispersion of 1."""
        return np.ones(y.shape)

    @abstractmethod
    def unit_deviances(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """Each row's deviance, unweighted."""

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        """With all its constants, as statsmodels has it; NaN without `has_likelihood`."""
        return float("nan")

    def information(self, y: Floats, weights: Floats, eta: Floats, z: Floats) -> Floats:
        """Of the coefficients of the k rows of `z`, at a dispersion of 1, ordered as `Loss.hessian`."""
        return weights.sum() * self.loss(y, weights, eta).hessian_at(np.zeros(eta.shape), z)

    def dispersion(self, y: Floats, weights: Floats, eta: Floats, df: int) -> Floats:
        """With `free_scale`, the m x m covariance of the Pearson residuals of a fit with `df` columns."""
        residuals = self.resid_pearson(y, weights, eta).reshape(len(y), -1)
        spare = weights.sum() - df
        return (residuals.T * weights) @ residuals / (spare if spare > 0 else np.nan)

    def refit(self, y: Floats, weights: Floats, offset: Floats | None, exog: Any, name: str) -> Any:
        """statsmodels' unpenalised fit of the response `name` on the DataFrame `exog`."""
        raise ValueError(f"refit() is not available: statsmodels has no model for the {self.name} family.")

    def state(self) -> dict[str, Any]:
        """Plain JSON data from which `restore_family` makes this family."""
        state: dict[str, Any] = {"name": self.name}
        for field, value in asdict(self).items():
            state[field] = [_plain(item) for item in value] if isinstance(value, tuple) else value
        return state


def _plain(label: Any) -> Any:
    return label if isinstance(label, str | int | float) else str(label)


def standardised(residuals: Floats, variance: Floats) -> Floats:
    """A mean that has rounded to its response has a residual of 0, not 0 / 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(residuals == 0, 0.0, residuals / np.sqrt(variance))
