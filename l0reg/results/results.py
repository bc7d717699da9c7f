"""The object that `l0glm` and `l0fit` return."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from l0reg.coding import Dataset
from l0reg.exceptions import collected_warnings
from l0reg.families.cox import Cox, survival
from l0reg.model import Selection
from l0reg.options.settings import Settings
from l0reg.results import plots, saving
from l0reg.results.dispersion import review_dispersion
from l0reg.results.inference import split_inference
from l0reg.results.layout import Summary
from l0reg.results.pickling import pickled, unpickled
from l0reg.results.record import Record
from l0reg.results.stability import selection_shares
from l0reg.results.summary import listed, summarise
from l0reg.results.training import Training, find_position
from l0reg.results.wald import Wald


def make_results(dataset: Dataset, settings: Settings, selection: Selection) -> "L0Results":
    """The results for the model that the criterion chose."""
    training = Training(dataset, settings, selection, selection.chosen)
    review_dispersion(training)
    return L0Results(training)


def load(
    path: str | os.PathLike[str], functions: Mapping[str, Callable[..., Any]] | None = None
) -> "L0Results":
    """Read a model that `L0Results.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or Path
    functions : dict, optional
        Your own functions that the model's terms call, by their names in the formula.

    Returns
    -------
    L0Results
        What needs the training rows (residuals, `at`, `refit`, resampling) raises a ValueError.
    """
    return L0Results(saving.read(path, functions))


class L0Results:
    """The selected model, and the path of models that it was chosen from.

    `l0glm` and `l0fit` make it. Members that statsmodels also has mean what they do in its ``GLM``
    with ``freq_weights``, or in ``MNLogit``, ``PHReg`` or ``NegativeBinomial``. With several responses
    or classes, a DataFrame with a column for each takes the place of a Series.
    """

    __module__ = "l0reg"  # pickles name the class by its public path

    def __init__(self, source: Training | Record) -> None:
        self._source = source

    def _training(self, member: str) -> Training:
        if isinstance(self._source, Record):
            raise ValueError(
                f"{member} needs the training rows, which a saved or pickled model does not hold."
            )
        return self._source

    def _record(self) -> Record:
        return self._source if isinstance(self._source, Record) else self._source.record()

    def __getstate__(self) -> dict[str, Any]:
        return pickled(self._record())

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._source = unpickled(state)

    def __copy__(self) -> "L0Results":
        return L0Results(self._source)

    def __deepcopy__(self, memo: Any) -> "L0Results":
        # Nothing public changes the source, so a copy can share it, and X with it.
        return L0Results(self._source)

    def __repr__(self) -> str:
        search, family = self._source.search, self._source.predictor.family.name
        names = f": {listed(search.selected, 5)}" if search.size else ""
        return f"<L0Results: {family}, {search.size} of {search.n_candidates} terms{names}>"

    @property
    def selected(self) -> list[Any]:
        """The selected terms' names in column order, with a group's members and without those in `keep`."""
        return list(self._source.search.selected)

    @property
    def size(self) -> int:
        """How many terms were selected, a group counting once."""
        return self._source.search.size

    @property
    def params(self) -> Any:
        """The intercept and the coefficients of the model's columns; for classes, against the first."""
        predictor = self._source.predictor
        return predictor.like_params(predictor.param_values())

    @property
    def coef(self) -> Any:
        """A coefficient for every candidate column, zero where left out; over classes they sum to zero."""
        return self._source.predictor.all_coefficients()

    @property
    def intercept(self) -> Any:
        """The intercept that goes with `coef`; zero for a model without one."""
        return self._source.predictor.named_intercept()

    @property
    def alpha(self) -> float | None:
        """The price of a term; None under a limit on the size."""
        return self._source.search.alpha

    @property
    def ridge(self) -> float:
        """The ridge of the reported coefficients."""
        return self._source.search.ridge

    @property
    def converged(self) -> bool:
        """Whether the solver finished."""
        return self._source.search.converged

    @property
    def n_iter(self) -> int:
        """The solver's iterations."""
        return self._source.search.n_iter

    @property
    def optimal(self) -> bool:
        """True only where the subset is proved the best of its size, by the search's objective."""
        return self._source.search.optimal

    @property
    def path(self) -> pd.DataFrame:
        """A row for each model tried, as the search fitted it. A lower ``criterion`` is better."""
        path = self._source.path
        return path.assign(selected=path["selected"].map(list))

    def at(self, *, size: int | None = None, alpha: float | None = None) -> "L0Results":
        """Another model of the path, without a new search.

        Parameters
        ----------
        size, alpha : optional
            Values from those columns of `path`. Where several rows match, the best by the criterion.
        """
        training = self._training("at()")
        with collected_warnings():
            return L0Results(training.at(find_position(training.selection, size, alpha)))

    def predict(self, new: Any = None, which: str = "mean", offset: Any = None) -> Any:
        """Predictions, a row for each row of `new`, with its index.

        Parameters
        ----------
        new : DataFrame or array, optional
            By default the training rows. A DataFrame needs only the model's columns.
        which : {"mean", "linear", "class"}
            The mean (for classes the probabilities, for Cox's model the relative risk), the linear
            predictor with its offset, or the likeliest class in the response's own labels.
        offset : array or Series, optional
            Needed if the fit had an offset that `new` does not supply.
        """
        return self._source.predictor.predict(*self._linear(new, offset), which)

    def _linear(self, new: Any, offset: Any) -> tuple[Any, pd.Index]:
        if new is not None:
            return self._source.predictor.linear_for(new, offset)
        if offset is not None:
            raise ValueError("offset= goes with new rows; the training rows have their own.")
        return self._training("A prediction without new rows").linear()

    def predict_survival(self, new: Any = None, times: Any = None, offset: Any = None) -> pd.DataFrame:
        """Survival curves of a Cox model: ``exp(-H(t) exp(eta))``, with Breslow's baseline hazard H.

        Parameters
        ----------
        new, offset : optional
            As for `predict`.
        times : number or sequence, optional
            By default the times of the training rows' events.

        Returns
        -------
        DataFrame
            The probability of surviving beyond each time (columns) for each row.
        """
        family = self._source.predictor.family
        baseline = self._source.statistics.baseline if isinstance(family, Cox) else None
        if baseline is None:
            raise ValueError(f"predict_survival() is for the cox family, not {family.name}.")
        eta, index = self._linear(new, offset)
        when = np.atleast_1d(np.array(baseline[0] if times is None else times))
        if when.ndim != 1 or when.dtype.kind not in "iuf" or not (when >= 0).all():
            raise ValueError("times must be a number or a sequence of numbers, none negative or missing.")
        return pd.DataFrame(survival(eta[0], when, baseline), index, pd.Index(when, name="time"))

    def summary(self, alpha: float = 0.05, *, inference: pd.DataFrame | bool | None = None) -> Summary:
        """The fit as tables, with ``as_text()``, ``as_html()`` and ``as_latex()``.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        inference : DataFrame or True, optional
            What `inference` returned, to show in a table of its own. True runs it.
        """
        source = self._source
        if isinstance(inference, bool | np.bool_):
            inference = self.inference(alpha=alpha) if inference else None
        return summarise(source.predictor, source.search, source.statistics, alpha, inference)

    def inference(self, splits: int = 50, *, alpha: float = 0.05) -> pd.DataFrame:
        """P-values and intervals that are valid after selection, by repeated sample splitting.

        Each of B splits screens a set S of terms on half the rows and tests them on the other half,
        each given the rest and given the correlated terms that could have taken its place.
        A term's p-value is multiplied by ``|S|``, or is 1 outside S. With ``p(r)`` the r-th smallest
        of these, and g the least ``r / B`` that reaches 0.05, the result is ::

            (1 - log g)  min over r >= g B  of  p(r) B / r

        The chance that any idle term falls below a level is at most that level, provided that the
        screen finds the terms that matter. The p-values do not depend on which model was chosen.

        Parameters
        ----------
        splits : int, default 50
        alpha : float, default 0.05
            One less the level of the intervals, which hold for all the terms at once.

        Returns
        -------
        DataFrame
            A row for every term or group, the smallest ``pvalue`` first. A term with one coefficient
            has ``coef`` (its median over the testing halves), ``lower`` and ``upper``. ``screened`` is
            the share of splits that tested it, and ``in_model`` whether this model has it.

        References
        ----------
        Meinshausen, Meier and Bühlmann (2009), "P-values for high-dimensional regression".
        """
        return split_inference(self._training("inference()"), splits, alpha)

    def stability(self, resamples: int = 100) -> pd.Series:
        """The share of random halves of the rows in which each term or group is selected, highest first.

        An information criterion chooses again in each half. A size and ridge that came from held-out
        data or from `at` are held, and only the terms are chosen again.

        References
        ----------
        Meinshausen and Bühlmann (2010), "Stability selection".
        """
        return selection_shares(self._training("stability()"), resamples)

    def plot_path(self, ax: Any = None) -> Any:
        """Plot each term's standardised coefficient along the path, at this model's ridge. Returns the Axes.

        A term with several coefficients shows the standard deviation of its part of the linear predictor.
        """
        return plots.plot_path(self._training("plot_path()"), ax)

    def plot_criterion(self, ax: Any = None) -> Any:
        """Plot the criterion along the path, a line for each ridge, with any error band. Returns the Axes."""
        return plots.plot_criterion(self._source.path, self._source.search, ax)

    def plot_coef(self, ax: Any = None, *, inference: pd.DataFrame | None = None) -> Any:
        """Plot the coefficients, with 95% Wald intervals where they exist. Returns the Axes.

        Given what `inference` returned, it plots those estimates and intervals instead.
        """
        source = self._source
        return plots.plot_coef(source.predictor, source.statistics, source.search, inference, ax)

    def plot_stability(self, ax: Any = None, *, stability: pd.Series | None = None) -> Any:
        """Plot the terms that `stability` (run now, unless given) finds most often. Returns the Axes."""
        shares = self.stability() if stability is None else stability
        return plots.plot_stability(shares, self._source.search.units, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file for `l0reg.load`, with all that needs no training rows. The write is atomic."""
        saving.write(self._record(), path)

    def refit(self) -> Any:
        """The selected model, unpenalised, fitted by statsmodels.

        Returns
        -------
        The results of ``GLM``, ``MNLogit``, ``PHReg``, ``NegativeBinomial`` or (for huber) ``RLM``.
        For several responses, a dict with the results of each.
        """
        return self._training("refit()").refit()

    @property
    def nobs(self) -> int:
        """The rows used: those that are complete and have a positive weight."""
        return self._source.statistics.nobs

    @property
    def deviance(self) -> float:
        """Of the reported coefficients; for gaussian, the residual sum of squares."""
        return self._source.statistics.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance with only an intercept and the offset."""
        return self._source.statistics.null_deviance

    @property
    def llf(self) -> float:
        """The log-likelihood; NaN for huber and squared_hinge, which have none."""
        return self._source.statistics.llf

    @property
    def aic(self) -> float:
        """``-2 llf + 2 k`` for k parameters. It charges nothing for the search."""
        return self._source.statistics.aic

    @property
    def bic(self) -> float:
        """``-2 llf + k log(n)``, where n is the sum of the weights, or Cox's events."""
        return self._source.statistics.bic

    @property
    def fittedvalues(self) -> Any:
        """The means of the training rows."""
        return self._source.predictor.predict(*self._training("fittedvalues").linear(), "mean")

    @property
    def resid_response(self) -> Any:
        """The response less its mean; for Cox's model, martingale residuals."""
        return self._training("resid_response").residuals("resid_response")

    @property
    def resid_pearson(self) -> Any:
        """`resid_response` over the square root of the family's variance function."""
        return self._training("resid_pearson").residuals("resid_pearson")

    @property
    def resid_deviance(self) -> Any:
        """The signed square root of each row's deviance."""
        return self._training("resid_deviance").residuals("resid_deviance")

    def _wald(self) -> Wald:
        return Wald.of(self._source.predictor, self._source.statistics)

    @property
    def bse(self) -> Any:
        """Standard errors of `params`, for an unpenalised likelihood fit. They ignore the selection."""
        return self._source.predictor.like_params(self._wald().errors)

    @property
    def pvalues(self) -> Any:
        """Two-sided Wald tests (t for gaussian and gamma). They ignore the selection; see `inference`."""
        return self._source.predictor.like_params(self._wald().pvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level ``1 - alpha``, in the columns 0 and 1. They ignore the selection."""
        ends = np.column_stack([end.ravel() for end in self._wald().interval(alpha)])
        return pd.DataFrame(ends, self._source.predictor.flat_param_names())

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`. It ignores the selection."""
        names = self._source.predictor.flat_param_names()
        return pd.DataFrame(self._wald().covariance, names, names, copy=True)
