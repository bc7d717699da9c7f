"""P-values that hold after selection, by multi sample splitting.

See Meinshausen, Meier and Bühlmann, "P-values for high-dimensional regression". In each random split the
first half of the rows screens the terms, and the second half tests those that passed. A real term that the
screen misses breaks the guarantee, while a needless one costs only power, so the screen is generous.

A kept term was in no search, so it is tested on all the rows, by double selection (Belloni, Chernozhukov and
Hansen, "Inference on treatment effects after selection among high-dimensional controls").
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from l0reg.core.model import Model
from l0reg.core.problem import Problem
from l0reg.design.view import ColumnView
from l0reg.estimation.training import Training
from l0reg.exceptions import TuningWarning, warn
from l0reg.families.gaussian import Gaussian
from l0reg.inference.resampling import map_halves, map_quietly, without_unused_rows
from l0reg.inference.term_tests import TermTests, critical_value, run_tests
from l0reg.kernels.ranking import largest
from l0reg.options.checks import check_integer, check_number
from l0reg.options.settings import Settings
from l0reg.options.subset import Auto
from l0reg.search.select import select
from l0reg.search.subset.proofs import FEW_COLUMNS, FEW_TERMS
from l0reg.search.tuning.folds import n_units
from l0reg.search.tuning.tuner import Tuner, automatic_ridges
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.factors import FactorModel, FactorWorkspace, wide_factors
from l0reg.solvers.state.factory import workspace_for
from l0reg.solvers.subset.tableau import each_left_out
from l0reg.utils.arrays import Ints
from l0reg.utils.labels import as_index

_GAMMA_MIN = 0.05  # the lowest quantile of the splits' p-values that counts
# The screen passes extra terms while the second half has this many rows, events or clusters for each column.
_ROWS_PER_COLUMN, _EVENTS_PER_COLUMN, _CLUSTERS_PER_COLUMN = 5, 5, 3
# Rivals may bring the columns to this many times that limit.
_ROOM_WITH_RIVALS = 2.5
# A rival scores at least this share of what the term that it could replace does.
_MIN_RIVAL_SHARE, _MAX_RIVALS = 0.6, 4
# Limits on the controls beyond the default criterion's choice. On few rows, more would fit the noise.
_MAX_EXTRA_CONTROLS, _ROWS_PER_EXTRA_CONTROL = 5, 25


def split_inference(training: Training, splits: int, alpha: float) -> pd.DataFrame:
    """The table of `L0Results.inference`."""
    training.refuse_shapes("inference()")
    splits, alpha = check_integer("splits", splits, 1), check_number("alpha", alpha, high=1, strict=True)
    problem, settings = replace(training.dataset.problem, design=training.held.design()), training.settings
    terms, factors, whole = problem.terms, wide_factors(problem), _as_tested(problem)
    kept = {label: terms.kept[own] for label, own in training.dataset.coding.by_term(terms.kept).items()}
    search = replace(settings, penalty=None, solver=Auto(prove=False), criterion="auto", standardize=True)
    search = replace(search, sizes=None, alphas=None, max_size=None, ridges=None, screens=True)
    # A screen that the caller made saw both halves, so every term that it looked at counts as tested.
    candidates = getattr(settings.criterion, "candidates", None) or 0
    min_tested = candidates if candidates > len(terms) else 1

    def test_split(first: Problem, second: Problem) -> tuple[Ints, TermTests]:
        first, second = _as_tested(without_unused_rows(first)), _as_tested(second)
        tested, untested = _screen(first, second, search)
        columns = [terms.columns_of(term) for term in tested[:, None]]
        free = np.append(terms.kept, terms.columns_of(untested))
        return tested, run_tests(second, columns, free, 1 / max(len(tested), min_tested), factors)

    @cache
    def response_model() -> Model:
        selection = select(whole, replace(search, screens=False))
        return selection.models[selection.chosen]

    def test_kept(columns: Ints) -> list[float]:
        controls = terms.columns_of(_double_selection(whole, columns, response_model(), search))
        free = np.append(np.setdiff1d(terms.kept, columns), controls)
        tests = run_tests(whole, [columns], free, factors=factors)
        margin = critical_value(alpha, tests.df) * tests.errors[0] if tests.errors[0] >= 0 else np.inf
        centre = np.nan_to_num(tests.estimates[0])
        return [tests.pvalues[0], tests.estimates[0], centre - margin, centre + margin, 1.0]

    table = combine(map_halves(training, "inference", splits, test_split), len(terms), alpha, min_tested)
    if len(terms) and not table["screened"].any():
        warn(TuningWarning, "Half the rows are too few to test any of the terms, so their p-values are 1.")
    if kept:
        rows = map_quietly(settings, "Inference", " kept terms", test_kept, [*kept.values()], False)
        table = pd.DataFrame(np.vstack([table, rows]), columns=table.columns)
    widths = np.append(np.diff(terms.starts), [len(columns) for columns in kept.values()])
    has_coef = (widths == 1) & (problem.family.tests_own_coefficients and problem.family.n_predictors == 1)
    table.loc[~has_coef, ["coef", "lower", "upper"]] = np.nan
    table["in_model"] = np.isin(table.index, training.model.terms) | (table.index >= len(terms))
    table.index = as_index([*training.dataset.term_labels, *kept]).rename("term")
    table = table.iloc[np.lexsort((-table["screened"], ~table["in_model"], table["pvalue"]))]
    table.attrs = {"splits": splits, "alpha": alpha}
    return table


def _as_tested(problem: Problem) -> Problem:
    """With the family whose tests stand for this one's, as the logistic's do for the squared hinge's."""
    family, y, weights = problem.family.tested_as(problem.y, problem.weights)
    return replace(problem, family=family, y=y, weights=weights)


def combine(
    results: list[tuple[Ints, TermTests]], n_terms: int, alpha: float, min_tested: int = 1
) -> pd.DataFrame:
    """A row for each term, from the terms that each of B splits tested and their tests.

    A split's p-values are multiplied by the number that it tested (Bonferroni). With a term's r-th smallest
    of those written p_(r), its p-value is

        (1 - log gamma_min) min_r p_(r) B / r,  over r >= gamma_min B,

    and its interval holds the coefficients that this combined test would not reject.
    """
    splits = len(results)
    n_tested = np.array([max(len(tested), min_tested) for tested, _ in results])
    seen, counts = np.unique(np.concatenate([tested for tested, _ in results]), return_counts=True)
    adjusted = np.ones((splits, len(seen)))  # a split that leaves a term out is no evidence for it
    estimates, errors = np.full((2, splits, len(seen)), np.nan)
    for row, (tested, tests) in enumerate(results):
        places = np.searchsorted(seen, tested)
        adjusted[row, places] = np.minimum(tests.pvalues * n_tested[row], 1)
        estimates[row, places], errors[row, places] = tests.estimates, tests.errors

    ranks = np.arange(math.ceil(round(_GAMMA_MIN * splits, 9)), splits + 1)
    factors = (1 - math.log(ranks[0] / splits)) * splits / ranks
    pvalues = np.minimum((np.sort(adjusted, axis=0)[ranks - 1] * factors[:, None]).min(axis=0), 1)
    df = np.array([tests.df for _, tests in results])
    lower, upper = np.full(len(seen), -np.inf), np.full(len(seen), np.inf)
    for rank, factor in zip(ranks, factors, strict=True):
        margins = critical_value(alpha / factor / n_tested, df)[:, None] * errors
        # NaN sorts last, so a bound needs `rank` splits that gave one.
        lower = np.fmax(lower, -np.sort(margins - estimates, axis=0)[rank - 1])
        upper = np.fmin(upper, np.sort(margins + estimates, axis=0)[rank - 1])
    conflicting = lower > upper
    lower[conflicting] = upper[conflicting] = np.nan
    table = np.tile([1, np.nan, -np.inf, np.inf, 0], (n_terms, 1))
    table[seen] = np.column_stack([pvalues, pd.DataFrame(estimates).median(), lower, upper, counts / splits])
    return pd.DataFrame(table, columns=["pvalue", "coef", "lower", "upper", "screened"])


def _screen(first: Problem, second: Problem, settings: Settings) -> tuple[Ints, Ints]:
    """By the `first` half: the terms for the `second` to test, and others that its model includes untested.

    A best subset takes one of several correlated terms, and not always the real one. Without the real one
    beside it, the stand-in would be significant. So a term is tested only if all its rivals fit in too.
    """
    terms = first.terms
    if not len(terms):
        return np.arange(0), np.arange(0)
    room, testable = _column_limits(second)
    few = len(terms) <= FEW_TERMS and len(terms.columns) <= min(room, FEW_COLUMNS)
    if few and not (first.constraints or wide_factors(first)):  # any path would end with all the terms
        workspace = workspace_for(first, compressed=False)
        workspace.admit(np.arange(len(terms)))
        return np.flatnonzero(workspace.usable), np.arange(0)

    # What the criterion selects, joined by the largest model of the path that there is room for.
    selection = select(first, settings)
    included = selection.models[selection.chosen].terms
    for row in np.argsort(-selection.sizes, kind="stable").tolist():
        if selection.sizes[row] <= max(room, 1):
            wider = np.union1d(included, selection.models[row].terms)
            # One term is worth testing even on few rows.
            if len(terms.columns_of(wider)) <= (room if len(wider) > 1 else testable):
                included = wider
                break

    used = len(terms.columns_of(included))
    limit = max(min(max(_ROOM_WITH_RIVALS * room, used + _MAX_RIVALS), 0.75 * testable), used)
    tested = []
    for term, rivals in _rivals(first, included, settings):
        wider = np.union1d(included, rivals)
        if len(terms.columns_of(wider)) <= limit:
            included = wider
            tested.append(term)
    return np.array(sorted(tested), np.intp), np.setdiff1d(included, tested)


def _column_limits(half: Problem) -> tuple[float, int]:
    """Beside the kept columns: how many `half` can test with fair power, and how many it can test at all."""
    family, y, weights = half.family, half.y, half.weights
    counts = family.counts(y, weights)  # a whole-number weight is so many rows
    rows = int(np.count_nonzero(weights) if counts is None else counts.sum())
    if family.separable:
        totals = family.class_totals(y, weights)
        events = (totals.sum() - totals.max()) / family.n_predictors
    else:
        events = family.sample_size(y, weights)
    room = min(rows / 2, family.n_observations(weights) / _ROWS_PER_COLUMN, events / _EVENTS_PER_COLUMN)
    if half.clusters is not None:
        room = min(room, n_units(half) / _CLUSTERS_PER_COLUMN)
    return room - len(half.terms.kept), rows - len(half.terms.kept) - 2


def _rivals(half: Problem, terms: Ints, settings: Settings) -> Iterator[tuple[int, Ints]]:
    """Each of `terms`, the strongest first, with the outside terms that score nearly as well in its place."""
    if len(terms) in (0, len(half.terms)):
        yield from ((term, terms[:0]) for term in terms.tolist())
        return
    tuner = Tuner(half, settings)
    workspace = tuner.full
    workspace.admit(terms)
    (ridge,), usable = automatic_ridges(tuner, False), workspace.admitted.copy()
    wide = list(workspace.factors) if isinstance(workspace, FactorWorkspace) else []
    usable[wide] = True
    terms = terms[usable[terms]]

    fits: Iterable[Active | FactorModel]  # each lacks one of the terms
    if isinstance(workspace, FactorWorkspace) and (workspace.kept or len(workspace.split(terms)[1])):
        full = FactorModel(workspace, ridge, terms).fitted().snapshot()
        fits = (FactorModel(workspace, ridge, np.delete(terms, j), full).fitted() for j in range(len(terms)))
    else:
        model = Active(workspace, ridge).with_terms(terms).fitted(quickly=True)
        fits = each_left_out(model, Active(workspace, ridge))
    objectives, gradients = [], []
    for fit in fits:
        objectives.append(fit.objective)
        gradients.append(fit.derivatives()[0])

    scores = workspace.term_scores(gradients)
    for j in np.argsort(objectives, kind="stable")[::-1].tolist():
        if isinstance(workspace, FactorWorkspace):
            scores[j, wide] = [workspace.factor_score(term, gradients[j]) for term in wide]
        threshold = max(_MIN_RIVAL_SHARE * scores[j, terms[j]], 0)
        scores[j, terms] = -1
        yield int(terms[j]), largest(scores[j], np.ones(len(usable), np.uint8), _MAX_RIVALS, threshold)


def _double_selection(problem: Problem, columns: Ints, response_model: Model, settings: Settings) -> Ints:
    """The controls for the test of the kept term with these `columns`.

    Leaving a candidate out biases the test only if it bears on both the response and the kept term. So the
    controls are the terms of `response_model`, and those that a second search finds to predict the kept term.
    """
    terms, weights = problem.terms, problem.weights
    if not len(terms):
        return response_model.terms
    # Of several columns, the combination that seems to have an effect is the one that a bias would explain.
    coef = response_model.coef[:, np.searchsorted(response_model.columns, columns)]
    treatment = ColumnView(problem.design, columns).times(np.linalg.svd(coef, False)[2][:1])[0]
    others = [np.setdiff1d(own, columns) for own in terms.kept_by_term()]
    widths = np.array([len(own) for own in others if len(own)], np.intp)
    terms = replace(terms, kept=np.concatenate(others), kept_starts=np.cumsum(widths) - widths)
    weights = weights * (problem.family.n_observations(weights) / weights.sum())
    family, n = Gaussian(), float(weights.sum())
    of_treatment = Problem(problem.design, terms, family, treatment, weights, None, problem.centred)
    selection = select(of_treatment, settings)

    def lenient_ebic(model: Model) -> float:
        """With half the charge for the search: a needless control costs power, but a missed one validity."""
        misfit = family.misfit(treatment, weights, model.deviance, None)
        return misfit + len(model.columns) * math.log(n) + len(model.terms) * math.log(len(terms))

    extra = selection.sizes - selection.sizes[selection.chosen]
    rows = np.flatnonzero((extra >= 0) & (extra <= min(_MAX_EXTRA_CONTROLS, n / _ROWS_PER_EXTRA_CONTROL)))
    treatment_model = min((selection.models[row] for row in rows.tolist()), key=lenient_ebic)
    return np.union1d(response_model.terms, treatment_model.terms)
