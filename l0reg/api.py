"""The two entry points: data to a problem, the problem to a path and a choice, the choice to results."""

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

from l0reg import progress as progress_bar
from l0reg.coding import Dataset
from l0reg.engine import select
from l0reg.exceptions import collected_warnings
from l0reg.families import resolve_family
from l0reg.inputs import dataset_from_arrays, held_out_rows, non_finite_error, row_values
from l0reg.options.checks import check_flag
from l0reg.options.criteria import CV, Criterion, Holdout
from l0reg.options.priced import PricedPenalty, PricedSolver
from l0reg.options.settings import Settings, resolve_settings
from l0reg.options.subset import SubsetSolver
from l0reg.parallel import threads
from l0reg.problem import NonFiniteColumnError
from l0reg.results import L0Results, make_results


def l0glm(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    missing: str = "drop",
    penalty: str | PricedPenalty = "subset",
    size: int | Sequence[int] | None = None,
    alpha: float | Sequence[float] | None = None,
    max_size: int | None = None,
    ridge: str | float | Sequence[float] = "auto",
    solver: str | SubsetSolver | PricedSolver = "auto",
    criterion: Criterion = "auto",
    keep: Any = None,
    groups: Mapping[Any, Any] | Sequence[Any] | None = None,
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

    for each size or price on a path, and reports the model that the criterion prefers.

    Parameters
    ----------
    formula : str
        As in R, such as ``"y ~ ."`` or ``"Surv(time, event) ~ . - id"``. A factor or a spline is one
        term, which enters and leaves whole.
    data : DataFrame
        Or a Polars or Arrow table.
    family : str or statsmodels family, default "gaussian"
        "binomial", "poisson", "gamma", "negbin", "multinomial", "cox", "huber" or "squared_hinge".
    missing : {"drop", "raise"}, default "drop"
        What to do about rows with a missing value.
    penalty : str or L0, MCP, SCAD, default "subset"
        "subset" limits the number of terms. "l0", "mcp", "scad" and "lasso" charge `alpha` for them.
    size : int or sequence of int, optional
        For "subset": exactly that many terms, or the sizes to choose among. By default a path from 0.
    alpha : float or sequence of float, optional
        For the other penalties: the price, or the prices to choose among. By default a path.
    max_size : int, optional
        An automatic path runs to this size, with no early stop.
    ridge : "auto", float or sequence of float, default "auto"
        For "subset" and "l0", "auto" tunes it when the criterion holds data out, and otherwise only
        guards against separated classes. For the other penalties "auto" is 0.
    solver : str or solver object, default "auto"
        For "subset": "sdarl", "slowkill", "iht" or "exact". For "l0": "cd", "nspg", "nspgh", "vmnspg"
        or "nspg+cd". For the rest: "ag", "ista" or "cd". A named solver runs that published method alone.
    criterion : str or CV, PIC, Holdout, default "auto"
        "hbic", "pic", "ebic", "bic", "aic" or "cv". The default is a form of EBIC, which aims at the
        true terms; use "cv" for prediction.
    keep : list, optional
        Terms that are always in the model, unpenalised and not counted in `size`.
    groups : sequence or dict, optional
        A label for each column, or ``{group: [terms]}``. A group is selected whole and counts as one.
    weights, offset : array-like or column name, optional
        Weights are frequencies: a weight of 2 is the row twice.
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
    from l0reg.formula import dataset_from_formula  # a quarter of the import time, and l0fit needs none of it

    caller = sys._getframe(1)
    with collected_warnings():
        dataset = dataset_from_formula(
            formula,
            data,
            resolve_family(family),
            missing=missing,
            keep=keep,
            groups=groups,
            weights=weights,
            offset=offset,
            context=ChainMap(caller.f_locals, caller.f_globals),
            reserved=[criterion.folds] if isinstance(criterion, CV) else [],
        )
        return _fit(dataset, settings)


def l0fit(
    X: Any,
    y: Any,
    family: Any = "gaussian",
    *,
    intercept: bool = True,
    penalty: str | PricedPenalty = "subset",
    size: int | Sequence[int] | None = None,
    alpha: float | Sequence[float] | None = None,
    max_size: int | None = None,
    ridge: str | float | Sequence[float] = "auto",
    solver: str | SubsetSolver | PricedSolver = "auto",
    criterion: Criterion = "auto",
    keep: Any = None,
    groups: Mapping[Any, Any] | Sequence[Any] | None = None,
    weights: Any = None,
    offset: Any = None,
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
        a SciPy sparse matrix or a Dask array. Missing values are an error.
    y : array-like of shape (n,) or (n, m)
        Several columns are several responses for "gaussian", successes and failures for "binomial",
        and time and event for "cox".
    intercept : bool, default True
    keep : list, optional
        Labels for a DataFrame, positions for an array.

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
    with collected_warnings():
        dataset = dataset_from_arrays(
            X,
            y,
            resolve_family(family),
            intercept=check_flag("intercept", intercept),
            keep=keep,
            groups=groups,
            weights=weights,
            offset=offset,
        )
        return _fit(dataset, settings)


def _fit(dataset: Dataset, settings: Settings) -> L0Results:
    settings = replace(settings, criterion=_on_the_problems_rows(settings.criterion, dataset))
    if dataset.row_groups is not None:
        dataset = replace(dataset, problem=replace(dataset.problem, row_groups=dataset.row_groups))
    with threads(settings.n_jobs), progress_bar.bar(settings.progress, "Searching", " models"):
        try:
            selection = select(dataset.problem, settings)
        except NonFiniteColumnError as error:
            raise non_finite_error(dataset, error.column) from None
        return make_results(dataset, settings, selection)


def _on_the_problems_rows(criterion: Criterion, dataset: Dataset) -> Criterion:
    """Fold labels without the dropped rows; a hold-out set coded as the training rows were."""
    if isinstance(criterion, Holdout):
        return Holdout(held_out_rows(dataset, criterion.data, criterion.weights, criterion.offset))
    if isinstance(criterion, CV) and not isinstance(criterion.folds, Integral):
        folds = criterion.folds
        if isinstance(folds, str) or not hasattr(folds, "split"):
            return replace(criterion, folds=row_values(dataset, folds, "folds"))
    return criterion
