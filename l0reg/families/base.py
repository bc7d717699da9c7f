"""`Family`: all that the search and the results need to know about a kind of response."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from scipy import sparse

from l0reg.families.loss import Loss, diagonal_hessian
from l0reg.families.response import are_whole
from l0reg.families.rowwise import RowLoss
from l0reg.utils.arrays import Bools, Floats, Ints

Result = TypeVar("Result")


@dataclass(frozen=True)
class Recession:
    """The directions of recession of a loss: the d with ``margins @ d >= 0``, and equality where `tight`.

    The loss never rises along such a d. If some margin is positive it falls for ever, so no fit exists.
    d holds eta (m x n, flat), and then the family's `profile`.
    """

    margins: Any  # a sparse matrix
    tight: Bools

    @classmethod
    def of_rows(cls, signs: Floats, weights: Floats) -> "Recession":
        """For rows whose loss falls for ever as eta rises (1) or falls (-1), or has a minimum (0)."""
        rows = np.flatnonzero(weights)
        tight = signs[rows] == 0
        entries = np.where(tight, 1.0, signs[rows]), (np.arange(len(rows)), rows)
        return cls(sparse.csr_array(entries, shape=(len(rows), len(weights))), tight)

    @classmethod
    def of_pairs(cls, higher: Ints, lower: Ints, tight: Bools, length: int) -> "Recession":
        """For the conditions ``d[higher] >= d[lower]``."""
        places = np.tile(np.arange(len(higher)), 2), np.append(higher, lower)
        entries = np.repeat([1.0, -1.0], len(higher)), places
        return cls(sparse.csr_array(entries, shape=(len(higher), length)), tight)


@dataclass(frozen=True)
class Family(ABC):
    """A kind of response and its loss. It never sees X, and it holds no rows.

    Its fields are what it learns from the response: class levels, a dispersion, a scale. In every
    method `y` is the array that `read` returned, with a row for each row of the data; `weights` are
    frequencies and may be zero; `eta` is m x n and includes the offset. The defaults suit a
    generalised linear model. They evaluate the loss at `eta` by giving it `eta` as its offset.
    """

    name: ClassVar[str]
    #: What the response may be: times and events, several columns of numbers, classes' labels, proportions.
    takes_survival: ClassVar[bool] = False
    takes_several_responses: ClassVar[bool] = False
    takes_labels: ClassVar[bool] = False
    takes_proportions: ClassVar[bool] = False
    takes_amounts: ClassVar[bool] = False  # positive and continuous, so that equal rows are rare
    takes_negatives: ClassVar[bool] = True
    takes_offset: ClassVar[bool] = True
    #: An exposure enters the linear predictor by its logarithm.
    takes_log_offset: ClassVar[bool] = False
    #: The mean is exp(eta), and so has no bound.
    exponential_mean: ClassVar[bool] = False
    #: The deviance is the residual sum of squares.
    least_squares: ClassVar[bool] = False
    #: False where a constant in the linear predictor has no effect, as in Cox's model.
    has_intercept: ClassVar[bool] = True
    #: The response is classes, which a few columns can separate, so ``ridge="auto"`` adds a slight ridge.
    separable: ClassVar[bool] = False
    #: A fit to rows that lack a class cannot predict rows that have it.
    needs_every_class: ClassVar[bool] = True
    #: The deviance has the units of a free dispersion, so models compare by its logarithm.
    free_scale: ClassVar[bool] = False
    #: The standard errors are multiplied by Pearson's estimate of a dispersion, and tests are t tests.
    has_dispersion: ClassVar[bool] = False
    #: The families to recommend when `overdispersion` finds that the dispersion is above 1.
    if_overdispersed: ClassVar[tuple[str, ...]] = ()
    #: The loss or the criteria depend on a parameter that `reestimate` learns from a fit.
    has_nuisance: ClassVar[bool] = False
    #: The loss minimises over parameters of its own, which `profiled` recovers for new rows.
    has_profile: ClassVar[bool] = False
    #: The deviance comes from a likelihood or a quasi-likelihood, so an unpenalised fit has standard errors.
    has_likelihood: ClassVar[bool] = True
    #: The information about eta is diag(`working_weights`), for each of the m predictors.
    has_diagonal_information: ClassVar[bool] = True
    #: False where `tested_as` gives a family whose coefficients mean something else.
    tests_own_coefficients: ClassVar[bool] = True
    #: `misfit` is about n times the logarithm of a scale that each model estimates from its residuals.
    misfit_is_log_scale: ClassVar[bool] = False
    #: What `held_out_score` knows. Every family also has "deviance", by `held_out_deviance`.
    metrics: ClassVar[tuple[str, ...]] = ("mse", "mae")

    # The response and the weights

    def learn(self, response: Any, weights: Floats) -> Self:
        """This family with all that it learns from a training response, which it checks can be fitted.

        `response` is a Series, or a DataFrame with a column for each part; the names are for errors.
        """
        family = self._learn_coding(response, weights)
        return family.with_first_estimate(family.read(response), weights) if self.has_nuisance else family

    def _learn_coding(self, response: Any, weights: Floats) -> Self:
        """This family with the levels, the names and the meaning of the weights that the response shows."""
        return self

    @abstractmethod
    def read(self, response: Any) -> Floats:
        """`y`: a checked copy of a training or held-out response, coded by the levels learned."""

    @property
    def n_predictors(self) -> int:
        """m, the linear predictors of one row: responses, or classes less one."""
        return 1

    @property
    def weights_are_counts(self) -> bool:
        """False once `learn` has found that the weights are exposures or trials, not copies of a row."""
        return True

    def n_observations(self, weights: Floats) -> float:
        """What the residual degrees of freedom are counted from."""
        return float(weights.sum())

    def sample_size(self, y: Floats, weights: Floats) -> float:
        """The n of the criteria."""
        return self.n_observations(weights)

    # The loss and the criteria

    @abstractmethod
    def loss(self, y: Floats, weights: Floats, offset: Floats) -> Loss:
        """The kernel of deviance / (2N), N being the sum of the weights. `offset` is m x n."""

    def start(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        """m finite intercepts near those of the null model."""
        return np.zeros(self.n_predictors)

    def deviance(self, y: Floats, weights: Floats, eta: Floats) -> float:
        total = float(weights.sum())
        return 2 * total * self.loss(y, weights, eta).value_at(np.zeros(eta.shape)) if total else 0.0

    def misfit(self, y: Floats, weights: Floats, deviance: float, eta: Floats | None) -> float:
        """The `fit` term of the criteria: -2 log-likelihood up to a constant, at the estimated dispersion.

        `eta` is given only to a family with `has_nuisance`.
        """
        return deviance

    def offset_misfit(self, y: Floats, weights: Floats, offset: Floats) -> float:
        """With `takes_log_offset`, how badly an offset (1 x n) fits with no term beside it."""
        return self.deviance(y, weights, offset + self.start(y, weights, offset)[:, None])

    @property
    def deviance_unit(self) -> float:
        """Without `free_scale`: about how far one column of noise lowers the deviance."""
        return 1.0

    @property
    def curvature_radius(self) -> float:
        """How far eta may move while the curvature stays within a factor of e; 0 if nothing is known.

        With it, one Newton step bounds the least loss of a subset.
        """
        return 0.0

    def recession(self, y: Floats, weights: Floats) -> Recession | None:
        """The moves of eta along which the loss never rises; None if it rises along every move."""
        return None

    def events(self, y: Floats) -> Bools | None:
        """The rows with an event, in a family where a level without events has a coefficient of -inf."""
        return None

    # Parameters other than the coefficients

    @property
    def nuisance(self) -> float:
        """The positive parameter that `reestimate` learns."""
        return 1.0

    def with_first_estimate(self, y: Floats, weights: Floats) -> Self:
        """This family with the nuisance parameter that a search of just these rows starts from."""
        return self

    def reestimate(self, y: Floats, weights: Floats, eta: Floats, df: int) -> Self:
        """This family with its nuisance parameter estimated at `eta`, a fit of `df` coefficients."""
        return self

    def is_near(self, other: Self, tolerance: float) -> bool:
        """Whether what `reestimate` learns differs from `other`'s by less than this share."""
        return abs(math.log(self.nuisance / other.nuisance)) < tolerance

    def pilot(self, y: Floats, weights: Floats) -> "tuple[Family, Floats] | None":
        """A family and a response whose search is much cheaper, and gives `reestimate` a good first fit."""
        return None

    def profiled(self, y: Floats, weights: Floats, eta: Floats) -> Self:
        """With `has_profile`, this family holding the parameters that its loss takes at `eta`."""
        return self

    @property
    def profile(self) -> dict[str, float]:
        """The parameters that `profiled` found, by name. They follow the coefficients in `params`."""
        return {}

    def with_profile(self, values: Floats) -> Self:
        """This family with other values of `profile`."""
        return self

    # Folds and held-out rows

    def counts(self, y: Floats, weights: Floats) -> Floats | None:
        """n x outcomes: the observations that each row stands for, if folds may divide the rows."""
        return np.round(weights)[:, None] if self.weights_are_counts and are_whole(weights, 0) else None

    def from_counts(self, y: Floats, weights: Floats, counts: Floats) -> tuple[Floats, Floats]:
        """The `y` and the weights of a part of those observations."""
        return y, counts[:, 0]

    def fold_classes(self, y: Floats) -> Ints | None:
        """A code for each row, if folds and resamples must keep the codes' proportions."""
        return None

    def class_totals(self, y: Floats, weights: Floats) -> Floats:
        """The weight of each of `fold_classes`."""
        classes = self.fold_classes(y)
        return weights.sum(keepdims=True) if classes is None else np.bincount(classes, weights).astype(float)

    def nearest_fitted_class(self, y: Floats) -> Floats:
        """A held-out response as it is scored, if the fit's rows may have lacked its class."""
        return y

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
            return np.array([self._score(metric, y, share, fit) for fit in eta[:, :, rows]])

    def _score(self, metric: str, y: Floats, share: Floats, eta: Floats) -> float:
        """`held_out_score` of one fit, under positive weights that sum to 1."""
        error = self.observed(y) - self.mean(eta)
        return float(np.sum(share @ (error**2 if metric == "mse" else np.abs(error))))

    # Predictions

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The mean of each row: n, or n x len(mean_labels)."""

    def eta_of(self, mean: Floats) -> Floats | None:
        """The link function, for a family of one mean that is not eta itself."""
        return None

    def observed(self, y: Floats) -> Floats:
        """The response, in the shape and on the scale of `mean`."""
        return y

    def check_predictions(self, eta: Floats) -> None:
        """Warn if `mean` cannot represent these."""
        return None

    def boundary(self) -> float:
        """For two classes, the linear predictor above which the second is the likelier."""
        return 0.0

    def classify(self, eta: Floats) -> Any:
        """The likeliest class of each row, in the caller's labels."""
        raise ValueError(f"which='class' needs classes, and the {self.name} family has none.")

    def sample(self, rng: np.random.Generator, eta: Floats, dispersion: Any = 1.0) -> Floats:
        """A new response for each row, shaped as `mean`. `dispersion` may have a value for each response."""
        raise ValueError(
            f"kind='observation' is not available for the {self.name} family, which gives no distribution "
            "of a number to draw from. Use kind='mean'."
        )

    # Residuals

    def resid_response(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return self.observed(y) - self.mean(eta)

    def resid_pearson(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        residuals, variance = self.resid_response(y, weights, eta), self._variance(y, weights, eta)
        # A mean that has rounded to its response has a residual of 0, not 0 / 0.
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(residuals == 0, 0.0, residuals / np.sqrt(variance))

    def resid_deviance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        return np.sign(self.resid_response(y, weights, eta)) * np.sqrt(self.unit_deviances(y, weights, eta))

    def _variance(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """The variance of `resid_response` at a dispersion of 1."""
        return np.ones(y.shape)

    def unit_deviances(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """Each row's deviance, unweighted."""
        loss = self.loss(y, weights, eta)
        assert isinstance(loss, RowLoss)
        deviances = loss.unit_deviances()
        return deviances[0] if self.labels is None else deviances.T

    def dispersion(self, y: Floats, weights: Floats, eta: Floats, df: int) -> Floats:
        """With `has_dispersion`, the m x m covariance of the Pearson residuals of a fit with `df` columns."""
        residuals = self.resid_pearson(y, weights, eta).reshape(len(y), -1)
        residual_df = self.sample_size(y, weights) - df
        return (residuals.T * weights) @ residuals / (residual_df if residual_df > 0 else np.nan)

    def overdispersion(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float | None:
        """The ratio of the variance around a fit to the one that this family fixes, if clearly above 1."""
        return None

    # Standard errors and tests. The k rows of `z` are the columns of the model.

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, df: int) -> float:
        """With all its constants, as statsmodels has it; NaN without `has_likelihood`."""
        return math.nan

    def working_weights(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """What each row adds to the information about eta, or a stand-in of that scale."""
        return weights.sum() * self.loss(y, weights, eta).derivatives_at(np.zeros(eta.shape))[2]

    def row_information(self, y: Floats, weights: Floats, eta: Floats) -> Floats | None:
        """Each row's part of the information about eta: m x m x n, or 1 x 1 x n if the predictors share it.

        None where `information` is not a sum over rows.
        """
        return self.working_weights(y, weights, eta)[None, None] if self.has_diagonal_information else None

    def information(self, y: Floats, weights: Floats, eta: Floats, z: Floats) -> Floats:
        """The information about the coefficients at a dispersion of 1, ordered as `Loss.hessian`."""
        if self.has_diagonal_information:
            return diagonal_hessian(z, self.working_weights(y, weights, eta), self.n_predictors)
        return weights.sum() * self.loss(y, weights, eta).hessian_at(np.zeros(eta.shape), z)

    def joint_information(self, y: Floats, weights: Floats, eta: Floats, z: Floats) -> Floats:
        """`information`, followed by rows and columns for `profile`."""
        return self.information(y, weights, eta, z)

    def scores(self, y: Floats, weights: Floats, eta: Floats, z: Floats) -> Floats:
        """Each row's weighted part (across) of the score of each parameter of `joint_information` (down)."""
        of_eta = -weights.sum() * self.loss(y, weights, eta).derivatives_at(np.zeros(eta.shape))[1]
        return (of_eta[:, None] * z).reshape(-1, len(weights))

    def sandwich_information(self, y: Floats, weights: Floats, eta: Floats, z: Floats) -> Floats:
        """The information that goes with `scores` in a sandwich estimate of the covariance."""
        return self.joint_information(y, weights, eta, z)

    def tested_as(self, y: Floats, weights: Floats) -> tuple["Family", Floats, Floats]:
        """The family, `y` and weights with which sample splitting screens and tests terms."""
        return self, y, weights

    def test_dispersion(self, y: Floats, weights: Floats, eta: Floats, df: int) -> tuple[float, float]:
        """What divides the statistics of those tests at a fit of `df` columns, and its degrees of freedom."""
        n = self.n_observations(weights)
        if not self.has_dispersion:
            return n / (n - df), math.inf  # fitting the other terms inflates the statistics by about this
        pearson = float(self.dispersion(y, weights, eta, df)[0, 0])
        return max(pearson, self.deviance(y, weights, eta) / (n - df), 1e-14 * self.deviance_unit), n - df

    @property
    def has_refit(self) -> bool:
        return type(self).refit is not Family.refit

    def refit(
        self, y: Floats, weights: Floats, offset: Floats | None, exog: Any, name: str, start: Any
    ) -> Any:
        """statsmodels' unpenalised fit of the response `name` on the DataFrame `exog`.

        `start` is our own such fit, as the flat `params`. From their own starts its optimisers can diverge.
        """
        raise ValueError(f"refit() is not available: statsmodels has no model for the {self.name} family.")

    # Strata and survival curves, which only Cox's model has

    def with_strata(self, labels: Sequence[Any]) -> Self:
        """This family with a baseline for each of `labels`. Its `y` then comes from `read_stratified`."""
        raise ValueError(f"strata are for family='cox', not {self.name!r}. Use the column as a term.")

    def read_stratified(self, response: Any, codes: Ints) -> Floats:
        """As `read`, given the position of each row's stratum among those labels."""
        self.with_strata(())  # raises unless the family takes strata
        return np.column_stack([self.read(response), codes])

    @property
    def stratum_labels(self) -> tuple[Any, ...]:
        """The labels that `with_strata` was given."""
        return ()

    def stratum_codes(self, y: Floats) -> Ints:
        """Each row's position among `stratum_labels`."""
        return np.zeros(len(y), np.intp)

    def centre_columns(self, y: Floats, weights: Floats, block: Floats) -> None:
        """Centre each row of `block` (k x n) within any strata, in place. The loss does not change."""
        return None

    def baseline(self, y: Floats, weights: Floats, eta: Floats) -> tuple[Floats, ...] | None:
        """What survival curves need of the training rows."""
        return None

    def follow_up(self, y: Floats, weights: Floats) -> tuple[float, ...]:
        """The last time at which a row of each stratum was at risk."""
        return ()

    # Labels, the summary and saving

    @property
    def labels(self) -> tuple[Any, ...] | None:
        """The responses or classes, if the results have a column for each."""
        return None

    @property
    def mean_labels(self) -> tuple[Any, ...] | None:
        """The columns of `mean`, if it has several."""
        return self.labels

    @property
    def classes(self) -> tuple[Any, ...]:
        """The caller's labels, if each row has one class."""
        return ()

    def by_label(self, coef: Floats) -> Floats:
        """Coefficients or linear predictors (m rows) with a row for each of `labels`."""
        return coef

    def as_params(self, coef: Floats) -> Floats:
        """Coefficients (m rows) in statsmodels' coding: a row for each of the last m `labels`."""
        return coef

    @property
    def ratio_name(self) -> str | None:
        """What exp(coefficient) is called, if it has a meaning."""
        return None

    @property
    def weights_note(self) -> str:
        """What the weights were taken to be, for the summary."""
        return "The weights are taken as frequencies: a weight of 2 is the row twice."

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """Lines for the summary: the link, and what was learned."""

    def fit_measures(self, y: Floats, weights: Floats, eta: Floats) -> dict[str, float]:
        """Further figures for the summary."""
        return {}

    def state(self) -> dict[str, Any]:
        """Plain JSON data from which `restore_family` makes this family."""
        state: dict[str, Any] = {"name": self.name}
        for field, value in asdict(self).items():
            if isinstance(value, tuple):
                value = [item if isinstance(item, str | int | float) else str(item) for item in value]
            state[field] = value
        return state


def alternate(
    family: Family,
    y: Floats,
    weights: Floats,
    fit: Callable[[Family], Result],
    measure: Callable[[Result], tuple[Floats, int]],
    tolerance: float,
    most_rounds: int,
) -> Result:
    """Fit and estimate the nuisance parameter in turn, until it moves by less than a share `tolerance`.

    `measure` gives a result's linear predictor, with the offset, and its number of coefficients.
    """
    result = fit(family)
    for _ in range(most_rounds - 1 if family.has_nuisance else 0):
        learned = family.reestimate(y, weights, *measure(result))
        if learned.is_near(family, tolerance):
            break
        family, result = learned, fit(learned)
    return result
