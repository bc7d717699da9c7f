"""The two entry points: data to a problem, the problem to a path and a choice, the choice to results."""

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

from l0reg.core.problem import NonFiniteColumnError
from l0reg.exceptions import collected_warnings
from l0reg.families import resolve_family
from l0reg.inputs.arrays import dataset_from_arrays, non_finite_error
from l0reg.inputs.coding import Dataset, row_values
from l0reg.inputs.holdout import held_out_rows
from l0reg.options.criteria import CV, Criterion, Holdout
from l0reg.options.penalised import AlphaPenalty, PenalisedSolver
from l0reg.options.settings import Settings, check_penalty_options, resolve_settings, with_shapes
from l0reg.options.shapes import Shapes
from l0reg.options.subset import SubsetSolver
from l0reg.results import L0Results, make_results
from l0reg.search.select import select
from l0reg.utils import progress as progress_bar
from l0reg.utils.parallel import threads

Interval = tuple[float | None, float | None]


def l0glm(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    missing: str = "drop",
    shapes: bool | Shapes = False,
    penalty: str | AlphaPenalty = "subset",
    size: int | Sequence[int] | None = None,
    alpha: float | Sequence[float] | None = None,
    max_size: int | None = None,
    ridge: str | float | Sequence[float] = "auto",
    solver: str | SubsetSolver | PenalisedSolver = "auto",
    criterion: Criterion = "auto",
    keep: Any = None,
    groups: Mapping[Any, Any] | Sequence[Any] | None = None,
    bounds: Interval | Mapping[Any, Interval] | None = None,
    penalty_factor: Any = None,
    hierarchy: bool = False,
    weights: Any = None,
    offset: Any = None,
    standardize: bool = True,
    n_jobs: int | None = None,
    random_state: Any = 0,
    progress: bool | str = "auto",
) -> L0Results:
    """Select the terms of a formula that matter, and fit them.

    With N the sum of the weights and b the coefficients of the standardised columns, it minimises ::

        deviance / (2N) + ridge/2 |b|^2 + penalty(b)

    for each size or alpha on a path, and reports the model that the criterion prefers.

    Parameters
    ----------
    formula : str
        As in R, such as ``"y ~ ."`` or ``"Surv(time, event) ~ . - id"``. A factor or a spline is one
        term, which enters and leaves whole. ``cluster(id)`` names the rows of one subject, and
        ``strata(a, b)`` those that share a baseline hazard.
    data : DataFrame
        Or a Polars or Arrow table.
    family : str or statsmodels family, default "gaussian"
        "binomial", "quasibinomial", "poisson", "quasipoisson", "negbin", "gamma", "tweedie", "multinomial",
        "ordinal", "cox", "huber" or "squared_hinge".
    missing : {"drop", "raise", "model"}, default "drop"
        What to do about rows with a missing value. "model" loses no row to a gap in a predictor, in fitting
        or in prediction: a number's gaps take its training median and ``is.na(x)`` becomes a candidate, and
        a factor's gaps are the level ``(missing)``. That serves prediction, and can bias an effect.
    shapes : bool or Shapes, default False
        Offer each plain variable as pieces: its line, steps, bends, sets of levels, and products of two.
        Each piece counts in `size`. It implies ``missing="model"``.
    penalty : str or L0, MCP, SCAD, default "subset"
        "subset" limits the number of terms. "l0", "mcp", "scad" and "lasso" charge `alpha` for them.
    size : int or sequence of int, optional
        For "subset": exactly that many terms, or the sizes to choose among. By default a path from 0.
    alpha : float or sequence of float, optional
        For the other penalties: its value, or the values to choose among. By default a path.
    max_size : int, optional
        An automatic path runs to this size, with no early stop.
    ridge : "auto", float or sequence of float, default "auto"
        For "subset" and "l0", "auto" tunes it when the criterion holds data out, and otherwise only
        guards against separated classes. For the other penalties "auto" is 0.
    solver : str or solver object, default "auto"
        For "subset": "thorough" searches much longer, and "exact" seeks a proof. The others run one
        published method alone. For "subset": "sdarl", "slowkill" or "iht". For "l0": "cd", "nspg", "nspgh",
        "vmnspg" or "nspg+cd". For the rest: "ag", "ista" or "cd".
    criterion : str or CV, EBIC, PIC, Holdout, default "auto"
        "hbic", "pic", "ebic", "bic", "aic" or "cv". The default is a form of EBIC, which aims at the
        true terms; use "cv" for prediction.
    keep : list, optional
        Terms that are always in the model, unpenalised and not counted in `size`.
    groups : sequence or dict, optional
        A label for each column, or ``{group: [terms]}``. A group is selected whole and counts as one.
    bounds : (low, high) or dict, optional
        Limits on the coefficients in the data's units, for every term of one column or as
        ``{term: (low, high)}``. None is no limit, and zero must lie within: ``(0, None)`` is non-negative.
    penalty_factor : dict or sequence, optional
        Multiplies each term's `alpha`, and is not rescaled. 0 leaves a term unpenalised and inf leaves it
        out. A dict gives 1 to the terms that it does not name. Not for "subset".
    hierarchy : bool, default False
        For "subset": an interaction enters only with the terms that it contains. Each counts in `size`.
    weights, offset : array-like or column name, optional
        Weights are frequencies: a weight of 2 is the row twice. Beside a rate they are its exposures, and
        beside a proportion its trials.
    standardize : bool, default True
        Whether penalties act on columns scaled to mean square 1. Coefficients are always reported in
        the data's own units.
    n_jobs : int, optional
        Threads; by default every core that the process may use. The fit does not depend on it.
    random_state : int, default 0
        The seed of random folds and resamples.
    progress : "auto" or bool, default "auto"
        "auto" shows a bar in a terminal or notebook once a fit has run for two seconds.

    Returns
    -------
    L0Results

    See Also
    --------
    l0fit : The same on arrays.

    Examples
    --------
    >>> from l0reg import l0glm, datasets
    >>> fit = l0glm("log(Salary) ~ .", datasets.load_hitters(), size=2)
    >>> len(fit.selected)
    2
    """
    settings = resolve_settings(
        penalty, size, alpha, max_size, ridge, solver, criterion, standardize, n_jobs, random_state, progress
    )
    check_penalty_options(settings, penalty_factor, hierarchy)
    settings = with_shapes(settings, shapes, groups=groups, bounds=bounds, hierarchy=hierarchy or None)
    # Formulas take a quarter of the import time, and l0fit needs none of it.
    from l0reg.formula import dataset_from_formula

    caller = sys._getframe(1)
    with collected_warnings():
        dataset = dataset_from_formula(
            formula,
            data,
            resolve_family(family),
            missing=missing,
            shaped=settings.shapes is not None,
            keep=keep,
            groups=groups,
            weights=weights,
            offset=offset,
            bounds=bounds,
            penalty_factor=penalty_factor,
            hierarchy=hierarchy,
            context=ChainMap(caller.f_locals, caller.f_globals),
            reserved=[criterion.folds] if isinstance(criterion, CV) else [],
        )
        return fit_dataset(dataset, settings)


def l0fit(
    X: Any,
    y: Any,
    family: Any = "gaussian",
    *,
    intercept: bool = True,
    missing: str = "raise",
    shapes: bool | Shapes = False,
    penalty: str | AlphaPenalty = "subset",
    size: int | Sequence[int] | None = None,
    alpha: float | Sequence[float] | None = None,
    max_size: int | None = None,
    ridge: str | float | Sequence[float] = "auto",
    solver: str | SubsetSolver | PenalisedSolver = "auto",
    criterion: Criterion = "auto",
    keep: Any = None,
    groups: Mapping[Any, Any] | Sequence[Any] | None = None,
    bounds: Interval | Mapping[Any, Interval] | None = None,
    penalty_factor: Any = None,
    weights: Any = None,
    offset: Any = None,
    strata: Any = None,
    cluster: Any = None,
    standardize: bool = True,
    n_jobs: int | None = None,
    random_state: Any = 0,
    progress: bool | str = "auto",
) -> L0Results:
    """Select the columns of a matrix that matter, and fit them.

    The objective, and every option not described here, are those of `l0glm`.

    Parameters
    ----------
    X : array-like of shape (n, p)
        A NumPy array (which is not copied; it may be memory-mapped or complex), a numeric DataFrame,
        a SciPy sparse matrix, a Dask array, or the ``X`` of `datasets.read_plink`.
    y : array-like of shape (n,) or (n, m)
        Several columns are several responses for "gaussian", successes and failures for "binomial",
        and (time, event) or (start, stop, event) for "cox".
    intercept : bool, default True
    missing : {"raise", "model"}, default "raise"
        Whether a missing value in X is an error, or is modelled as in `l0glm`. That needs a dense X.
    keep : list, optional
        Labels for a DataFrame, positions for an array.
    strata : array-like of shape (n,) or (n, k), optional
        For "cox": rows with the same labels share a baseline hazard.
    cluster : array-like of shape (n,), optional
        Each row's subject. Folds and resamples keep a subject's rows together, and standard errors are
        the cluster sandwich.

    Returns
    -------
    L0Results

    Examples
    --------
    >>> import numpy as np
    >>> from l0reg import l0fit
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((100, 1000))
    >>> l0fit(X, X[:, 3] - X[:, 7] + rng.standard_normal(100)).selected
    ['x3', 'x7']
    """
    settings = resolve_settings(
        penalty, size, alpha, max_size, ridge, solver, criterion, standardize, n_jobs, random_state, progress
    )
    check_penalty_options(settings, penalty_factor)
    settings = with_shapes(settings, shapes, groups=groups, bounds=bounds)
    with collected_warnings():
        dataset = dataset_from_arrays(
            X,
            y,
            resolve_family(family),
            intercept=intercept,
            missing=missing,
            shaped=settings.shapes is not None,
            keep=keep,
            groups=groups,
            weights=weights,
            offset=offset,
            bounds=bounds,
            penalty_factor=penalty_factor,
            strata=strata,
            cluster=cluster,
        )
        return fit_dataset(dataset, settings)


def fit_dataset(dataset: Dataset, settings: Settings) -> L0Results:
    with threads(settings.n_jobs), progress_bar.bar(settings.progress, "Searching", " models"):
        try:
            if settings.shapes:
                from l0reg.shapes import with_pieces  # imported late, because it imports l0reg.formula

                dataset = with_pieces(dataset, settings)
            criterion = _resolved_criterion(settings.criterion, dataset)
            settings = replace(settings, criterion=criterion)
            selection = select(dataset.problem, settings)
        except NonFiniteColumnError as error:
            raise non_finite_error(dataset, error.column) from None
        return make_results(dataset, settings, selection)


def _resolved_criterion(criterion: Criterion, dataset: Dataset) -> Criterion:
    """The criterion with its hold-out set coded, or with its fold labels cut to the rows that are used."""
    if isinstance(criterion, Holdout):
        data, weights, offset = criterion.data, criterion.weights, criterion.offset
        return Holdout(held_out_rows(dataset, data, weights, offset, unknown=criterion.unknown))
    if isinstance(criterion, CV) and not isinstance(criterion.folds, Integral):
        folds = criterion.folds
        if isinstance(folds, str) or not hasattr(folds, "split"):
            return replace(criterion, folds=row_values(dataset, folds, "folds"))
    return criterion
