"""P-values that hold after selection, by repeated sample splitting."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special on first use

from l0reg.core.problem import Problem
from l0reg.estimation.training import Training
from l0reg.exceptions import TuningWarning, warn
from l0reg.inference.factor_tests import run_factor_tests
from l0reg.inference.halves import over_halves
from l0reg.inference.screening import screen
from l0reg.inference.term_tests import TermTests
from l0reg.options.checks import check_integer, check_number
from l0reg.options.subset import Auto
from l0reg.solvers.state.factors import wide_factors
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import as_index

_LEAST_QUANTILE = 0.05  # the paper's gamma_min


def split_inference(training: Training, splits: int, alpha: float) -> pd.DataFrame:
    splits, alpha = check_integer("splits", splits, 1), check_number("alpha", alpha, high=1, strict=True)
    terms, (kept, free) = training.dataset.problem.terms, _kept_terms(training)
    settings = training.settings
    search = replace(settings, penalty=None, solver=Auto(prove=False), criterion="auto", standardize=True)
    search = replace(search, sizes=None, alphas=None, max_size=None, ridges=None, screens=True)

    # The caller's own screen saw both halves, so then every term that it looked at counts as tested.
    candidates = getattr(settings.criterion, "candidates", None) or 0
    least_tested = candidates if candidates > len(terms) else 1
    factors = wide_factors(replace(training.dataset.problem, design=training.held.design()))

    def split(first: Problem, second: Problem) -> tuple[Ints, TermTests]:
        first, second = _as_tested(first), _as_tested(second)
        screened, beside = screen(first, second, search)
        columns = [*(terms.columns_of(screened[[j]]) for j in range(len(screened))), *kept.values()]
        tested = np.append(screened, len(terms) + np.arange(len(kept)))
        untested = np.append(free, terms.columns_of(beside))
        return tested, run_factor_tests(
            second, factors, columns, untested, 1 / max(len(tested), least_tested)
        )

    results = over_halves(training, "inference", splits, split)
    table = combine(results, len(terms) + len(kept), alpha, least_tested)
    problem = training.dataset.problem
    widths = np.append(np.diff(terms.starts), [len(columns) for columns in kept.values()])
    if not problem.family.tests_own_coefficients or problem.family.n_predictors > 1:
        widths[:] = 0
    table.loc[widths != 1, ["coef", "lower", "upper"]] = np.nan
    table["in_model"] = np.isin(table.index, training.model.terms) | (table.index >= len(terms))
    table.index = as_index([*training.dataset.term_labels, *kept]).rename("term")
    if len(terms) and not table["screened"].iloc[: len(terms)].any():
        warn(TuningWarning, "Half the rows are too few to test any of the terms, so their p-values are 1.")
    table = table.iloc[np.lexsort((-table["screened"], ~table["in_model"], table["pvalue"]))]
    table.attrs = {"splits": splits, "alpha": alpha}
    return table


def _as_tested(problem: Problem) -> Problem:
    family, y, weights = problem.family.tested_as(problem.y, problem.weights)
    return replace(problem, family=family, y=y, weights=weights)


def _kept_terms(training: Training) -> tuple[dict[Any, Ints], Ints]:
    """Each kept term's columns; and the kept columns of no term, which are a complex intercept."""
    owned: dict[Any, list[int]] = {}
    free = []
    for column in training.dataset.problem.terms.kept.tolist():
        if names := training.dataset.coding.term_names(np.array([column])):
            owned.setdefault(names[0], []).append(column)
        else:
            free.append(column)
    return {name: np.array(columns) for name, columns in owned.items()}, np.array(free, np.intp)


def combine(
    results: list[tuple[Ints, TermTests]], n_terms: int, alpha: float, least_tested: int = 1
) -> pd.DataFrame:
    """A row for each term. The interval holds the values that the combined test would not reject."""
    splits = len(results)
    sizes = np.array([max(len(tested), least_tested) for tested, _ in results])
    met = np.unique(np.concatenate([tested for tested, _ in results]))
    adjusted, counts = np.ones((splits, len(met))), np.zeros(len(met))
    estimates, errors = np.full((2, splits, len(met)), np.nan)
    for row, (tested, tests) in enumerate(results):
        places = np.searchsorted(met, tested)
        # A split that leaves a term out, or finds nothing, is no evidence at any quantile.
        adjusted[row, places] = np.minimum(tests.pvalues * sizes[row], 1)
        estimates[row, places], errors[row, places] = tests.estimates, tests.errors
        counts[places] += 1

    ranks, factors = _quantile_factors(splits)
    df = np.array([tests.df for _, tests in results])
    lower, upper = np.full(len(met), -np.inf), np.full(len(met), np.inf)
    for rank, factor in zip(ranks, factors, strict=True):
        tail = alpha / factor / sizes / 2
        reach = (
            -np.where(
                np.isinf(df), scipy.special.ndtri(tail), scipy.special.stdtrit(np.minimum(df, 1e15), tail)
            )[:, None]
            * errors
        )
        # NaN sorts last, so a bound needs `rank` splits that gave one.
        lower = np.fmax(lower, -np.sort(reach - estimates, axis=0)[rank - 1])
        upper = np.fmin(upper, np.sort(reach + estimates, axis=0)[rank - 1])
    conflicting = lower > upper
    lower[conflicting] = upper[conflicting] = np.nan
    found = {
        "pvalue": np.minimum((np.sort(adjusted, axis=0)[ranks - 1] * factors[:, None]).min(axis=0), 1),
        "coef": pd.DataFrame(estimates).median().to_numpy(),
        "lower": lower,
        "upper": upper,
        "screened": counts / splits,
    }
    table = np.tile([1, np.nan, -np.inf, np.inf, 0], (n_terms, 1))
    table[met] = np.column_stack(list(found.values()))
    return pd.DataFrame(table, columns=list(found))


def _quantile_factors(splits: int) -> tuple[Ints, Floats]:
    """The ranks r of the splits' p-values that count, and the factor (1 - log gamma_min) B / r of each."""
    ranks = np.arange(math.ceil(round(_LEAST_QUANTILE * splits, 9)), splits + 1)
    return ranks, (1 - math.log(ranks[0] / splits)) * splits / ranks
