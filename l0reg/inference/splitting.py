"""P-values that hold after selection, by repeated sample splitting.

One half of the rows screens terms for the other to test. A missed term breaks the guarantee, while a needless
one costs only power.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special on first use

from l0reg.core.problem import Problem
from l0reg.estimation.training import Training
from l0reg.exceptions import TuningWarning, warn
from l0reg.inference.controls import chosen_model, controls_for
from l0reg.inference.factor_tests import run_factor_tests
from l0reg.inference.halves import over_halves, over_parts, own_rows
from l0reg.inference.term_tests import TermTests
from l0reg.kernels.ranking import largest
from l0reg.options.checks import check_integer, check_number
from l0reg.options.settings import Settings
from l0reg.options.subset import Auto
from l0reg.search.select import select
from l0reg.search.subset.proofs import FEW_COLUMNS, FEW_TERMS
from l0reg.search.tuning.folds import n_units
from l0reg.search.tuning.ridges import automatic_ridges
from l0reg.search.tuning.tuner import Tuner
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.factors import FactorModel, FactorWorkspace, wide_factors
from l0reg.solvers.state.factory import workspace_for
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.tableau import each_left_out
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.labels import as_index

_LEAST_QUANTILE = 0.05  # the paper's gamma_min
# Spare terms are added while the second half keeps this many rows, or events, for each column.
_ROWS_PER_COLUMN, _EVENTS_PER_COLUMN = 5, 5
# A sandwich is estimated from the clusters, and needs this many for each column.
_CLUSTERS_PER_COLUMN = 3
# A rival scores at least this share of the term that it could replace.
_RIVALRY, _MOST_RIVALS = 0.6, 4
_ROOM_WITH_RIVALS = 2.5


def split_inference(training: Training, splits: int, alpha: float) -> pd.DataFrame:
    training.refuse_shapes("inference()")
    splits, alpha = check_integer("splits", splits, 1), check_number("alpha", alpha, high=1, strict=True)
    problem, settings = replace(training.dataset.problem, design=training.held.design()), training.settings
    terms = problem.terms
    kept = {label: terms.kept[own] for label, own in training.dataset.coding.by_term(terms.kept).items()}
    search = replace(settings, penalty=None, solver=Auto(prove=False), criterion="auto", standardize=True)
    search = replace(search, sizes=None, alphas=None, max_size=None, ridges=None, screens=True)

    # The caller's own screen saw both halves, so then every term that it looked at counts as tested.
    candidates = getattr(settings.criterion, "candidates", None) or 0
    least_tested = candidates if candidates > len(terms) else 1
    factors = wide_factors(problem)

    def split(first: Problem, second: Problem) -> tuple[Ints, TermTests]:
        first, second = _as_tested(own_rows(first)), _as_tested(second)
        screened, beside = screen(first, second, search)
        columns = [terms.columns_of(screened[[j]]) for j in range(len(screened))]
        untested = np.append(terms.kept, terms.columns_of(beside))
        return screened, run_factor_tests(
            second, factors, columns, untested, 1 / max(len(screened), least_tested)
        )

    whole = _as_tested(problem)
    of_response = cache(lambda: chosen_model(whole, search))

    def prespecified(own: Ints) -> list[float]:
        controls = terms.columns_of(controls_for(whole, own, of_response(), search))
        tests = run_factor_tests(whole, factors, [own], np.append(np.setdiff1d(terms.kept, own), controls), 1)
        reach = _critical(alpha / 2, np.array(tests.df)) * tests.errors[0] if tests.errors[0] >= 0 else np.inf
        centre = np.nan_to_num(tests.estimates[0])
        return [tests.pvalues[0], tests.estimates[0], centre - reach, centre + reach, 1.0]

    table = combine(over_halves(training, "inference", splits, split), len(terms), alpha, least_tested)
    if kept:
        rows = over_parts(settings, "Inference", " kept terms", prespecified, [*kept.values()], False)
        table = pd.DataFrame(np.vstack([table, rows]), columns=table.columns)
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
        reach = _critical(alpha / factor / sizes / 2, df)[:, None] * errors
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


def _critical(tail: Any, df: Floats) -> Floats:
    return -np.where(
        np.isinf(df), scipy.special.ndtri(tail), scipy.special.stdtrit(np.minimum(df, 1e15), tail)
    )


def _quantile_factors(splits: int) -> tuple[Ints, Floats]:
    """The ranks r of the splits' p-values that count, and the factor (1 - log gamma_min) B / r of each."""
    ranks = np.arange(math.ceil(round(_LEAST_QUANTILE * splits, 9)), splits + 1)
    return ranks, (1 - math.log(ranks[0] / splits)) * splits / ranks


def screen(first: Problem, second: Problem, settings: Settings) -> tuple[Ints, Ints]:
    """The terms to test, and others that stand beside them untested.

    A best subset takes one of several correlated terms, and not always the real one. Without the real
    one beside it, the stand-in would be significant. So a term is tested only with all its rivals.
    """
    terms = first.terms
    if not len(terms):
        return np.arange(0), np.arange(0)
    room = _affordable_columns(second) - len(terms.kept)
    testable = _rows(second) - len(terms.kept) - 2
    few = len(terms) <= FEW_TERMS and len(terms.columns) <= min(room, FEW_COLUMNS)
    if few and not (first.constraints or wide_factors(first)):
        workspace = workspace_for(first, compressed=False)  # any path would end with them all
        workspace.admit(np.arange(len(terms)))
        return np.flatnonzero(workspace.usable), np.arange(0)
    present = _generous_subset(first, settings, room, testable)
    used = len(terms.columns_of(present))
    most = max(min(max(_ROOM_WITH_RIVALS * room, used + _MOST_RIVALS), 0.75 * testable), used)
    tested = []
    for term, rivals in _rivals(first, present, settings):
        wider = np.union1d(present, rivals)
        if len(terms.columns_of(wider)) <= most:
            present = wider
            tested.append(term)
    return np.array(sorted(tested), np.intp), np.setdiff1d(present, tested)


def _generous_subset(half: Problem, settings: Settings, room: float, testable: int) -> Ints:
    """What the criterion selects, with the largest model of the path that fits in `room` columns."""
    selection = select(half, settings)
    chosen = selection.models[selection.chosen].terms
    for row in np.argsort(-selection.sizes, kind="stable").tolist():
        if selection.sizes[row] <= max(room, 1):
            wider = np.union1d(chosen, selection.models[row].terms)
            # One term is worth testing even on few rows.
            if len(half.terms.columns_of(wider)) <= (room if len(wider) > 1 else testable):
                return wider
    return chosen


def _rivals(half: Problem, terms: Ints, settings: Settings) -> Iterator[tuple[int, Ints]]:
    """Each of `terms`, the strongest first, with the outsiders that would fill most of its gap."""
    if len(terms) in (0, len(half.terms)):
        yield from ((term, terms[:0]) for term in terms.tolist())
        return
    workspace = (tuner := Tuner(half, settings)).full
    workspace.admit(terms)
    (ridge,), present = automatic_ridges(tuner, False), workspace.admitted.copy()
    wide = list(workspace.factors) if isinstance(workspace, FactorWorkspace) else []
    present[wide] = True
    terms = terms[present[terms]]
    objectives, gradients = [], []
    for fit in _each_left_out(workspace, ridge, terms):
        objectives.append(fit.objective)
        gradients.append(fit.derivatives()[0])
    scores = workspace.term_scores(gradients)
    for j in np.argsort(objectives, kind="stable")[::-1].tolist():
        if isinstance(workspace, FactorWorkspace):
            scores[j, wide] = [workspace.factor_score(term, gradients[j]) for term in wide]
        bar = max(_RIVALRY * scores[j, terms[j]], 0)
        scores[j, terms] = -1
        yield int(terms[j]), largest(scores[j], np.ones(len(present), np.uint8), _MOST_RIVALS, bar)


def _each_left_out(workspace: Workspace, ridge: float, terms: Ints) -> Iterator[Active | FactorModel]:
    if isinstance(workspace, FactorWorkspace) and (workspace.kept or len(workspace.split(terms)[1])):
        whole = FactorModel(workspace, ridge, terms).fitted().snapshot()
        return (FactorModel(workspace, ridge, np.delete(terms, j), whole).fitted() for j in range(len(terms)))
    model = Active(workspace, ridge).with_terms(terms).fitted(quickly=True)
    return each_left_out(model, Active(workspace, ridge))


def _rows(half: Problem) -> int:
    """With a whole-number weight as so many rows."""
    counts = half.family.counts(half.y, half.weights)
    return int(np.count_nonzero(half.weights) if counts is None else counts.sum())


def _affordable_columns(half: Problem) -> float:
    family, y, weights = half.family, half.y, half.weights
    most = min(_rows(half) / 2, family.n_observations(weights) / _ROWS_PER_COLUMN)
    if half.clusters is not None:
        most = min(most, n_units(half) / _CLUSTERS_PER_COLUMN)
    if family.separable:
        totals = family.class_totals(y, weights)
        return min(most, (totals.sum() - totals.max()) / family.n_predictors / _EVENTS_PER_COLUMN)
    return min(most, family.sample_size(y, weights) / _EVENTS_PER_COLUMN)
