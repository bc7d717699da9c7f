"""The candidates that a kept term's test must allow for.

A kept term was in no search, so it is tested on all the rows. A candidate that is left out biases that test
only if it bears on both the response and the kept term. So the controls are the candidates that predict
either (Belloni, Chernozhukov and Hansen, "Inference on treatment effects after selection among
high-dimensional controls").
"""

import math
from dataclasses import replace

import numpy as np

from l0reg.core.model import Model
from l0reg.core.problem import Problem
from l0reg.design.view import ColumnView
from l0reg.families.gaussian import Gaussian
from l0reg.options.settings import Settings
from l0reg.search.select import select
from l0reg.utils.arrays import Ints

# Beyond the default criterion's choice. On few rows a weak charge would go on to fit the noise.
_MOST_EXTRA, _ROWS_PER_EXTRA = 5, 25


def chosen_model(problem: Problem, settings: Settings) -> Model:
    selection = select(problem, replace(settings, screens=False))
    return selection.models[selection.chosen]


def controls_for(problem: Problem, own: Ints, model: Model, settings: Settings) -> Ints:
    """For the kept term with the columns `own`. `model` is what a search for the response chose."""
    terms, weights = problem.terms, problem.weights
    if not len(terms):
        return model.terms
    # Of several columns, the combination that seems to have an effect is the one that a bias would explain.
    direction = np.linalg.svd(model.coef[:, np.searchsorted(model.columns, own)], False)[2][:1]
    others = [np.setdiff1d(columns, own) for columns in terms.kept_by_term()]
    widths = np.array([len(columns) for columns in others if len(columns)], np.intp)
    explaining = Problem(
        problem.design,
        replace(terms, kept=np.concatenate(others), kept_starts=np.cumsum(widths) - widths),
        Gaussian(),
        ColumnView(problem.design, own).times(direction)[0],
        weights * (problem.family.n_observations(weights) / weights.sum()),
        None,
        problem.centred,
    )
    return np.union1d(model.terms, _generous_choice(explaining, settings))


def _generous_choice(problem: Problem, settings: Settings) -> Ints:
    """At half of EBIC's charge for the search. A needless control costs power, a missed one validity."""
    selection, n = select(problem, settings), float(problem.weights.sum())

    def criterion(model: Model) -> float:
        misfit = problem.family.misfit(problem.y, problem.weights, model.deviance, None)
        return misfit + len(model.columns) * math.log(n) + len(model.terms) * math.log(len(problem.terms))

    extra = selection.sizes - selection.sizes[selection.chosen]
    rows = np.flatnonzero((extra >= 0) & (extra <= min(_MOST_EXTRA, n / _ROWS_PER_EXTRA)))
    return min((selection.models[row] for row in rows.tolist()), key=criterion).terms
