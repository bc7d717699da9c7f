"""What the search and the results ask of a family."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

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

    def sample_size(self, y: Floats, weights: Floats) -> float:
        """The n of the criteria."""
        return float(weights.sum())

    def strata(self, y: Floats) -> Ints | None:
        """A code for each row, if folds and resamples must keep the codes' proportions."""
        return None

    def held_out_deviance(self, y: Floats, train: Floats, test: Floats, eta: Floats) -> Floats:
        """The deviance under the weights `test` of each of some fits (f x m x n) to the weights `train`."""
        raise NotImplementedError

    def diagnose(self, y: Floats, weights: Floats, eta: Floats, df: int) -> None:
        """Warn if the chosen model shows that this is the wrong family."""
        return None
