"""Whether a fit exists, or its coefficients run off to infinity."""

from dataclasses import replace

import numpy as np

from l0reg.design.dense import DenseDesign
from l0reg.design.view import ColumnView
from l0reg.families.cox import Cox
from l0reg.families.log_link import Counts
from l0reg.families.poisson import Poisson
from l0reg.problem import Problem
from l0reg.solvers.absorbed import FactorWorkspace, large_factor
from l0reg.solvers.active import Active
from l0reg.solvers.workspace import Workspace

# A fit that exists has stopped moving when Newton's tolerance is tightened; one that runs off has not.
_DRIFT = 0.02
# Unless it has run so far that there is no loss left to lower, or that its exponentials overflow.
_NO_LOSS, _NO_CURVATURE, _FAR, _OVERFLOWING = 1e-9, 1e-7, 5.0, 300.0
# Beside counts outside this range, a mean on its way to zero is lost in rounding.
_PLAIN_COUNTS = 1e-2, 1e4


def unpenalised_fit(workspace: Workspace) -> tuple[Active, bool]:
    """The fit on every term of the workspace, and whether it runs off."""
    loss, problem = workspace.loss, workspace.problem
    fitted = workspace.with_every_term(0.0).fitted(loss.quadratic)
    if loss.quadratic:
        return fitted, False
    rows, family = workspace.share > 0, problem.family
    before = fitted.linear_predictor()[:, rows]
    eta = fitted.fitted(True).linear_predictor()[:, rows]
    if not family.has_likelihood:
        return fitted, family.separable and fitted.objective < _NO_LOSS
    if isinstance(family, Counts):
        y = problem.y[rows]
        if y.all():
            return fitted, False
        if y.max() > _PLAIN_COUNTS[1] or y[y > 0].min() < _PLAIN_COUNTS[0]:  # only the zeros' places matter
            return fitted, separates(replace(problem, family=Poisson(), y=np.sign(problem.y), offset=None))
    if np.abs(eta - before).max() > _DRIFT:
        return fitted, True
    reach = np.abs(eta).max()
    if reach > _FAR and fitted.objective < _NO_LOSS:
        # Proportions and counts can be fitted perfectly at a finite point; an order of events cannot.
        flat = fitted.derivatives()[1][rows] < _NO_CURVATURE * workspace.share[rows]
        return fitted, isinstance(family, Cox) or bool(flat.any())
    return fitted, bool(reach > _OVERFLOWING and not fitted.snapshot().converged)


def separates(problem: Problem) -> bool:
    """Whether the model of all the problem's terms has no unpenalised fit."""
    factor, design = large_factor(problem), problem.design
    if isinstance(design, ColumnView) and not factor:
        problem = replace(problem, design=DenseDesign(design.columns(np.arange(design.shape[1])).T))
    (mean,), (variance,) = problem.design.moments(problem.weights[None] / problem.weights.sum())
    scaling = mean, variance, True
    workspace = FactorWorkspace(problem, factor, *scaling) if factor else Workspace(problem, *scaling)
    workspace.admit(np.arange(len(problem.terms)))
    return unpenalised_fit(workspace)[1]
