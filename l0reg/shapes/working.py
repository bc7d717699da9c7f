"""A round searches the least-squares problem of a Newton step, and refits only what it chose."""

from dataclasses import dataclass, replace

import numpy as np

from l0reg.core.model import Model
from l0reg.core.problem import Problem
from l0reg.design.view import ColumnView
from l0reg.families.gaussian import Gaussian
from l0reg.shapes.gains import Gains
from l0reg.solvers.state.factors import wide_factors
from l0reg.solvers.state.factory import workspace_for
from l0reg.utils.arrays import Floats

# No row has less than this share of the mean curvature, or its working response would swamp the others.
_FLATTEST = 1e-3


@dataclass(frozen=True)
class _KnownVariance(Gaussian):
    free_scale = misfit_is_log_scale = False

    noise: float = 1.0

    @property
    def deviance_unit(self) -> float:
        return self.noise

    def misfit(self, y: Floats, weights: Floats, deviance: float, eta: Floats | None) -> float:
        return deviance / self.noise


def working_problem(problem: Problem, gains: Gains) -> Problem:
    """It has the loss of `problem` to second order, around the model of `gains`."""
    assert problem.screening is not None
    total = problem.weights.sum()
    curvature = np.maximum(gains.curvature, _FLATTEST * gains.curvature.sum() * problem.weights / total)
    step = np.divide(gains.whole_pull, curvature, out=np.zeros(len(curvature)), where=curvature > 0)
    ridge = problem.screening.ridge / (gains.unit * curvature.sum())
    return replace(
        problem,
        family=_KnownVariance(noise=2 * total / curvature.sum()),
        y=gains.eta + step,
        weights=curvature * (total / curvature.sum()),
        offset=None,
        intercept=problem.centred,
        screening=replace(problem.screening, ridge=ridge),
    )


def refitted(problem: Problem, model: Model) -> Model:
    """The terms of `model`, under the loss of `problem`. A nuisance parameter is then estimated afresh."""
    assert problem.screening is not None
    design = ColumnView(problem.design, model.columns)
    own = problem.restricted(model.terms, model.columns, design)
    workspace = workspace_for(own, factors=wide_factors(own))
    workspace.admit(np.arange(len(model.terms)))
    found = workspace.units.model(workspace.with_every_term(problem.screening.ridge).fitted().snapshot())
    family, coef = problem.family, np.zeros_like(model.coef)
    coef[:, found.columns] = found.coef
    if family.has_nuisance:
        eta = design.times(coef) + found.intercept[:, None] + problem.offsets()
        family = family.reestimate(problem.y, problem.weights, eta, len(model.columns) + problem.intercept)
    return replace(found, terms=model.terms, columns=model.columns, coef=coef, family=family)
