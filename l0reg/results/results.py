"""The object that `l0glm` and `l0fit` return."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.model import Selection
from l0reg.estimation.diagnostics import check_fit
from l0reg.estimation.hypotheses import deletion_tests, proportionality_tests
from l0reg.estimation.training import find_position
from l0reg.exceptions import DataWarning, collected_warnings, warn
from l0reg.inference.posterior.run import PosteriorRun
from l0reg.inference.resampling import selection_shares
from l0reg.inference.splitting import split_inference
from l0reg.inference.validation.run import cross_validate, validate_on
from l0reg.inputs.coding import Dataset
from l0reg.options.checks import check_choice, check_flag
from l0reg.options.settings import Settings
from l0reg.results import plots, saving
from l0reg.results.curves import Curves, require_cox, stratum_codes
from l0reg.results.effects import plot_effects
from l0reg.results.intervals import Wald, interval_table
from l0reg.results.layout import Summary
from l0reg.results.posterior import Posterior
from l0reg.results.posterior_record import LivePosterior
from l0reg.results.predictor import check_reference, check_row_options
from l0reg.results.record import MAX_HAZARD_ERRORS, LiveRecord, Record
from l0reg.results.summary import leverage_note, summarise
from l0reg.results.validation import Validation
from l0reg.utils.arrays import Floats
from l0reg.utils.labels import listed
from l0reg.utils.parallel import threads


def make_results(dataset: Dataset, settings: Settings, selection: Selection) -> "L0Results":
    """The results for the model that the criterion chose."""
    training = LiveRecord(dataset, settings, selection, selection.chosen)
    check_fit(training)
    return L0Results(training)


def load(
    path: str | os.PathLike[str], functions: Mapping[str, Callable[..., Any]] | None = None
) -> "L0Results | Posterior":
    """Read what `L0Results.save` or `Posterior.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or Path
    functions : dict, optional
        Your own functions that the model's terms call, by their names in the formula.

    Returns
    -------
    L0Results or Posterior
        What needs the training rows (residuals, `at`, `refit`, resampling) raises a ValueError.
    """
    record = saving.from_state(saving.read(path), functions)
    return L0Results(record) if isinstance(record, Record) else Posterior(record)


class L0Results(saving.Saveable):
    """The selected model, and the path of models that it was chosen from.

    `l0glm`, `l0fit` and `l0sumstats` make it. Members that statsmodels also has mean what they do in its
    ``GLM`` with ``freq_weights``, or in ``MNLogit``, ``PHReg`` or ``NegativeBinomial``. With several
    responses or classes, a DataFrame with a column for each takes the place of a Series.
    """

    __module__ = "l0reg"  # pickles name the class by its public path
    _source: LiveRecord | Record

    def _training(self, member: str, by_row: bool = True) -> LiveRecord:
        """The source, for a `member` that needs the data. Summary statistics will do unless `by_row`."""
        if isinstance(self._source, Record):
            raise ValueError(
                f"{member} needs the training rows, which a saved or pickled model does not hold."
            )
        if by_row:
            self._source.require_rows(member)
        return self._source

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
        """The intercept and the coefficients of the model's columns; for classes, against the first.

        An ordinal model has no intercept, and its cut points come last.
        """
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
        """The penalty's strength; None under a limit on the size."""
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
    def gap(self) -> float:
        """``(objective - proved lower bound) / objective`` for this size and ridge.

        It is 0 where `optimal`, and NaN where no bound was sought.
        """
        return self._source.search.gap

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
        training = self._training("at()", by_row=False)
        with collected_warnings():
            return L0Results(training.at(find_position(training.selection, size, alpha)))

    def predict(
        self,
        new: Any = None,
        which: str = "mean",
        offset: Any = None,
        *,
        unknown: str = "raise",
        reference: str = "zero",
    ) -> Any:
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
        unknown : {"raise", "nan", "average"}
            What becomes of a row with a level that the training rows lacked. "average" gives that term its
            mean contribution over the training rows. Under `shapes` the level is in no piece, unless "nan".
        reference : {"zero", "mean"}
            For Cox's model, the row whose risk is 1: one of zeros, or one with the training mean of every
            column. Unlike in R, dummies take their means too.
        """
        predictor, (eta, index) = self._source.predictor, self._linear(new, offset, unknown)
        if check_reference(reference, predictor.family):
            eta = eta - predictor.coef @ self._means("reference='mean'")
        return predictor.predict(eta, index, which)

    def predict_interval(
        self,
        new: Any = None,
        alpha: float = 0.05,
        kind: str = "mean",
        *,
        offset: Any = None,
        unknown: str = "raise",
        reference: str = "zero",
        times: Any = None,
        strata: Any = None,
    ) -> pd.DataFrame:
        """Intervals around `predict` or `predict_survival`, from `cov_params`. They ignore the selection.

        Parameters
        ----------
        new, offset, unknown, reference : optional
            As for `predict`.
        alpha : float
            One less the level.
        kind : {"mean", "observation", "survival"}
            For the mean, ``eta +- t se`` goes through the link; a class's probability has its interval on
            the logit scale. For a new response, the interval is exact for gaussian and otherwise comes from
            a seeded simulation. For survival it is ``exp(-H +- z se(H))``, at most 1, as in R's ``survfit``.
        times, strata : optional
            For "survival", as for `predict_survival`.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``; with several classes or responses, each has a column for every one.
            For "survival" it is indexed by row and time.

        References
        ----------
        Tsiatis, "A large sample study of Cox's regression model".
        """
        predictor = self._source.predictor
        if check_choice("kind", kind, ("mean", "observation", "survival")) == "survival":
            require_cox(predictor, "kind='survival'")
        elif times is not None or strata is not None:
            raise ValueError(f"times= and strata= go with kind='survival', not {kind!r}.")
        wald = self._wald()
        wald.critical(alpha)  # which checks alpha before any row is read
        check_row_options(new, offset, unknown)
        if new is None:
            training = self._training("A prediction without new rows")
            eta, design, index = training.eta, training.columns(), training.index
        else:
            eta, design, index = predictor.new_rows(new, offset, unknown)
        x = design.columns(np.arange(len(predictor.columns))).reshape(len(predictor.columns), len(index))
        centred = check_reference(reference, predictor.family)
        if kind == "survival":
            if (errors := self._source.hazard_errors) is None:
                raise ValueError(
                    "kind='survival' needs what this file lacks: an earlier release wrote it, or its event "
                    f"times by its columns came to over {MAX_HAZARD_ERRORS:,}. Fit the model again."
                )
            curves = self._curves(new, index, times, strata, unknown)
            return curves.intervals(wald, errors, eta, x - self._means("kind='survival'"), alpha)
        if centred:
            means = self._means("reference='mean'")
            eta, x = eta - predictor.coef @ means, x - means
        ends = wald.prediction_interval(x, eta, alpha, kind)
        return interval_table(*ends, index, predictor.family.mean_labels)

    def _linear(self, new: Any, offset: Any, unknown: str) -> tuple[Any, pd.Index]:
        check_row_options(new, offset, unknown)
        if new is not None:
            return self._source.predictor.linear_for(new, offset, unknown)
        return self._training("A prediction without new rows").linear()

    def _means(self, member: str) -> Floats:
        """The training means of the model's columns, as k x 1."""
        predictor, means = self._source.predictor, self._source.statistics.means
        if predictor.is_complex:
            raise ValueError(f"{member} is not available for complex data.")
        if len(means) != len(predictor.columns):
            raise ValueError(
                f"{member} needs the training means, which an earlier release did not save. Fit again."
            )
        return np.array(means)[:, None]

    def _curves(self, new: Any, index: pd.Index, times: Any, strata: Any, unknown: str) -> Curves:
        source, statistics = self._source, self._source.statistics
        assert statistics.baseline is not None
        training = source if isinstance(source, LiveRecord) else None
        codes = stratum_codes(source.predictor, new, len(index), strata, unknown, training)
        family = require_cox(source.predictor, "predict_survival()")
        return Curves(family, statistics.baseline, statistics.follow_up, index, codes, times)

    def predict_survival(
        self,
        new: Any = None,
        times: Any = None,
        offset: Any = None,
        *,
        strata: Any = None,
        unknown: str = "raise",
    ) -> pd.DataFrame:
        """Survival curves of a Cox model: ``exp(-H(t) exp(eta))``, with Efron's baseline hazard H.

        Parameters
        ----------
        new, offset, unknown : optional
            As for `predict`.
        times : number or sequence, optional
            By default the times of the training rows' events. One past the end of follow-up draws a warning.
        strata : array-like, optional
            Each new row's stratum, for a model that `l0fit` was given strata for.

        Returns
        -------
        DataFrame
            The probability of surviving beyond each time (columns) for each row.
        """
        family = require_cox(self._source.predictor, "predict_survival()")
        eta, index = self._linear(new, offset, unknown)
        curves = self._curves(new, index, times, strata, unknown)
        hazard = family.cumulative_hazard(eta, curves.times, curves.baseline, curves.strata)
        return curves.table(np.exp(-hazard))

    def contributions(self, new: Any = None, *, unknown: str = "raise") -> pd.DataFrame:
        """Each term's part of the linear predictor, like R's ``predict(type="terms")``.

        For a term with the columns x and the coefficients b, it is ``(x - training mean of x) b``.

        Parameters
        ----------
        new, unknown : optional
            As for `predict`.

        Returns
        -------
        DataFrame
            A column for each of the model's terms, and ``Intercept``. A row sums to the linear predictor less
            the offset. With several classes or responses, each term has a column for every one.
            Under `shapes` the pieces are summed by variable, and by pair of variables as ``a:b``.
        """
        predictor, means = self._source.predictor, self._means("contributions()")
        check_row_options(new, None, unknown)
        if new is None:
            training = self._training("contributions() without new rows")
            return predictor.contributions(means, training.columns(), training.index)
        return predictor.contributions(means, *predictor.coding.encode(new, predictor.columns, unknown))

    def drop1(self) -> pd.DataFrame:
        """Test each whole term, by fitting the model without it, as R's ``drop1``. It ignores the selection.

        The statistic is the rise in deviance D, which is the likelihood ratio. Where a dispersion is
        estimated it is ``F = (rise / df) / (D / residual df)``; for several responses, Rao's F for Wilks'
        lambda. The fits have no penalty, and a negative binomial's theta is held, as in R.

        Returns
        -------
        DataFrame
            ``df``, ``statistic`` and ``pvalue`` for each term or group, kept ones too. A term that one of the
            model's interactions contains has no row.
        """
        training = self._training("drop1()", by_row=False)
        with collected_warnings(), threads(training.settings.n_jobs):
            table = deletion_tests(training)
        return table.rename_axis(columns="ignoring the selection") if training.search.n_candidates else table

    def proportional_hazards(self) -> pd.DataFrame:
        """Test whether a Cox model's hazard ratios stay the same over time, as R's ``cox.zph``.

        Each is the score test for adding ``x g(t)`` to the unpenalised fit, where g is one less the
        Kaplan-Meier curve. A small p-value says that the term's effect changes with time.

        Returns
        -------
        DataFrame
            ``df``, ``statistic`` and ``pvalue`` for each term or group, and for all at once (``GLOBAL``).

        References
        ----------
        Grambsch and Therneau, "Proportional hazards tests and diagnostics based on weighted residuals".
        """
        family = require_cox(self._source.predictor, "proportional_hazards()")
        training = self._training("proportional_hazards()")
        with collected_warnings(), threads(training.settings.n_jobs):
            return proportionality_tests(training, family)

    def robust(self, kind: str = "HC3") -> "L0Results":
        """The same model with sandwich standard errors, which hold if the variance is not the family's.

        Parameters
        ----------
        kind : {"HC0", "HC1", "HC2", "HC3"}
            As in R's ``vcovHC``, or with clusters ``vcovCL``. "HC1" multiplies the covariance by
            ``n / (n - k)``. For a row of leverage h, "HC2" divides its squared score by ``1 - h``, and "HC3"
            by the square of that. A whole-number weight is so many rows. For a GLM with clusters, these two
            are those of its last weighted least-squares step, and differ slightly from ``vcovCL``'s.
            A coefficient that rests on a row or a cluster of leverage 1 has the standard error NaN.

        References
        ----------
        MacKinnon and White (1985), "Some heteroskedasticity-consistent covariance matrix estimators with
        improved finite sample properties".
        """
        training = self._training("robust()").robust(kind)
        if training.statistics.lone:
            warn(DataWarning, leverage_note(training.predictor, training.statistics))
        return L0Results(training)

    def summary(
        self, alpha: float = 0.05, *, inference: pd.DataFrame | bool | None = None, exponentiate: bool = False
    ) -> Summary:
        """The fit as tables, with ``as_text()``, ``as_html()`` and ``as_latex()``.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        inference : DataFrame or True, optional
            What `inference` returned, to show in a table of its own. True runs it.
        exponentiate : bool, default False
            Show ``exp(coef)`` and its interval: an odds, rate, mean or hazard ratio. Cox's model always does.
        """
        source, exponentiate = self._source, check_flag("exponentiate", exponentiate)
        if isinstance(inference, bool | np.bool_):
            inference = self.inference(alpha=alpha) if inference else None
        search = source.search if isinstance(source, Record) else source.search_with_diagnostics
        return summarise(source.predictor, search, source.statistics, alpha, inference, exponentiate)

    def posterior(
        self, draws: int | None = None, expected_size: float | None = None, prior_weights: Any = None
    ) -> Posterior:
        """The probability that each term matters, credible sets, and predictions averaged over subsets.

        A subset A of k of the p terms has the probability ::

            P(k) / C(p, k)  times  the likelihood, integrated over the coefficients of A

        Coefficients of standardised columns are normal a priori, with a variance that is learned. The
        integral is exact for gaussian, and otherwise Laplace's. Four Markov chains start from unlike models
        of this fit's path, so the result belongs to the data, the family and `random_state`.

        Parameters
        ----------
        draws : int, optional
            The sweeps of all the chains together. By default they run until they agree, within a limit.
        expected_size : float, optional
            The mean of a geometric prior on k. By default ``P(k)`` falls as ``1 / ((k + 3)(k + 4))`` from
            ``P(0) = P(1)``, which leaves the size to the data, except that the odds of adding a given term
            never exceed 1 to 3.
        prior_weights : Series or array, optional
            Each term's prior odds of being in the model, up to a common factor; 0 leaves it out. Subsets
            of one size share ``P(k)`` in proportion to the products of their weights.

        Returns
        -------
        Posterior

        References
        ----------
        George and McCulloch, "Approaches for Bayesian variable selection"; Zanella, "Informed proposals for
        local MCMC in discrete spaces".
        """
        training = self._training("posterior()", by_row=False)
        with collected_warnings():
            return Posterior(LivePosterior(PosteriorRun(training, draws, expected_size, prior_weights)))

    def inference(self, splits: int = 50, *, alpha: float = 0.05) -> pd.DataFrame:
        """P-values and intervals that are valid after selection, by repeated sample splitting.

        Each of B splits screens a set S of terms on half the rows and tests them on the other half,
        each given the rest and given the correlated terms that could have taken its place.
        A term's p-value is multiplied by ``|S|``, or is 1 outside S. With ``p(r)`` the r-th smallest
        of these, and g the least ``r / B`` that reaches 0.05, the result is ::

            (1 - log g)  min over r >= g B  of  p(r) B / r

        The chance that any idle term falls below a level is at most that level, provided that the
        screen finds the terms that matter. The p-values do not depend on which model was chosen.

        A term in `keep` was in no search, so its p-value and interval are its own. It is tested on all the
        rows, beside the candidates that predict either it or the response.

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
        Meinshausen, Meier and Bühlmann (2009), "P-values for high-dimensional regression"; Belloni,
        Chernozhukov and Hansen (2014), "Inference on treatment effects after selection among
        high-dimensional controls".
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

    def validate(
        self,
        new: Any = None,
        *,
        folds: Any = 10,
        repeats: int | None = None,
        average: bool = False,
        weights: Any = None,
        offset: Any = None,
    ) -> Validation:
        """How well the model predicts rows that took no part in choosing it.

        Without `new`, each fold repeats the whole call on the other rows: levels, knots and cuts, the
        search, and the choice of size. The predictions of one repeat are scored together, and the repeats'
        scores are averaged. A level that the fitted rows lack gets its term's mean contribution.

        Parameters
        ----------
        new : DataFrame or (X, y), optional
            Rows to score this very fit on. They need the response and the model's own columns.
        folds : int, array-like, column name or splitter, default 10
            As for `CV`. Random folds keep clusters whole, and deal out counts and classes evenly.
        repeats : int, optional
            How many times random folds are dealt. By default enough for 500 predictions, and at most 5.
        average : bool, default False
            Score the `posterior`, and not the one subset.
        weights, offset : array-like or column name, optional
            Those of `new`, unless they are in the columns that the fit took them from.

        Returns
        -------
        Validation

        References
        ----------
        Ambroise and McLachlan, "Selection bias in gene extraction on the basis of microarray gene-expression
        data"; Steyerberg and others, "Assessing the performance of prediction models".
        """
        training, average = self._training("validate()"), check_flag("average", average)
        if new is None and (weights is not None or offset is not None):
            raise ValueError("weights= and offset= go with new rows; the training rows have their own.")
        if new is not None and (repeats is not None or not (isinstance(folds, int) and folds == 10)):
            raise ValueError("folds= and repeats= are for cross-validation, and do not go with new rows.")
        with collected_warnings():
            if new is None:
                return Validation(training, cross_validate(training, folds, repeats, average))
            return Validation(training, validate_on(training, new, weights, offset, average))

    def plot_path(self, ax: Any = None) -> Any:
        """Plot each term's standardised coefficient along the path, at this model's ridge. Returns the Axes.

        A term with several coefficients shows the standard deviation of its part of the linear predictor.
        """
        return plots.plot_path(self._training("plot_path()", by_row=False), ax)

    def plot_criterion(self, ax: Any = None) -> Any:
        """Plot the criterion along the path, a line for each ridge, with any error band. Returns the Axes."""
        return plots.plot_criterion(self._source.path, self._source.search, ax)

    def plot_coef(
        self, ax: Any = None, *, inference: pd.DataFrame | None = None, standardize: bool | str = "auto"
    ) -> Any:
        """Plot the coefficients, with 95% Wald intervals where they exist. Returns the Axes.

        Parameters
        ----------
        ax : Axes, optional
        inference : DataFrame, optional
            What `inference` returned, to plot those estimates and intervals instead.
        standardize : bool or "auto"
            Show the effect of one standard deviation of each column. "auto" does so where the columns'
            spreads differ more than threefold, since raw coefficients cannot then be compared.
        """
        return plots.plot_coef(self._source, inference, standardize, ax)

    def plot_effects(self) -> Any:
        """Plot each term's contribution against its variable, with a 95% band and a rug. Returns the Figure.

        An interaction has a line for each common level, or for three quantiles, of its other variables.
        The bands ignore the selection, and a fit without standard errors has none. Under `shapes` the pieces
        are summed by variable and by pair. A dashed line is the contribution of a number's gaps.
        """
        return plot_effects(self._training("plot_effects()"), self._means("plot_effects()"))

    def plot_stability(self, ax: Any = None, *, stability: pd.Series | None = None) -> Any:
        """Plot the terms that `stability` (run now, unless given) finds most often. Returns the Axes."""
        shares = self.stability() if stability is None else stability
        return plots.plot_stability(shares, self._source.search.units, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file for `l0reg.load`, with all that needs no training rows. The write is atomic."""
        saving.write(saving.to_state(self._record()), path)

    def refit(self) -> Any:
        """The selected model, unpenalised, fitted by statsmodels.

        Returns
        -------
        The results of ``GLM``, ``MNLogit``, ``OrderedModel``, ``PHReg``, ``NegativeBinomial`` or (for
        huber) ``RLM``; for several responses, a dict of them. Its standard errors ignore any clusters.
        """
        training = self._training("refit()")
        return training.refit(training.predictor.param_names()[: training.predictor.slopes.stop])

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
        """The log-likelihood; NaN for huber, squared_hinge and the quasi families, which have none."""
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
        """`resid_response` over the square root of the family's variance function, at the row's exposure."""
        return self._training("resid_pearson").residuals("resid_pearson")

    @property
    def resid_deviance(self) -> Any:
        """The signed square root of each row's deviance, at its exposure or trials."""
        return self._training("resid_deviance").residuals("resid_deviance")

    def _wald(self) -> Wald:
        return Wald(self._source.predictor, self._source.statistics)

    @property
    def bse(self) -> Any:
        """Standard errors of `params`, for an unpenalised likelihood fit. They ignore the selection."""
        return self._source.predictor.like_params(self._wald().errors)

    @property
    def pvalues(self) -> Any:
        """Two-sided Wald tests (t with a free dispersion). They ignore the selection; see `inference`."""
        return self._source.predictor.like_params(self._wald().pvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level ``1 - alpha``, in the columns 0 and 1. They ignore the selection."""
        ends = np.column_stack([end.ravel() for end in self._wald().interval(alpha)])
        return pd.DataFrame(ends, self._source.predictor.flat_param_names())

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`. It ignores the selection."""
        names = self._source.predictor.flat_param_names()
        return pd.DataFrame(self._wald().covariance, names, names, copy=True)
