"""A solver's view of some arrays, for tests of the kernels."""

from dataclasses import replace

import numpy as np

from l0reg.core.problem import Terms
from l0reg.families import resolve_family
from l0reg.inputs import dataset_from_arrays
from l0reg.solvers.state.workspace import Workspace


def workspace_for(X, y, family="gaussian", bounds=None, **options):
    options = {"intercept": True, "keep": None, "groups": None, "weights": None, "offset": None} | options
    problem = dataset_from_arrays(X, y, resolve_family(family), **options).problem
    problem = replace(problem, bounds=bounds)
    (mean,), (variance,) = problem.design.moments(problem.weights[None] / problem.weights.sum())
    return Workspace(problem, mean, variance, True)


def support(fit):
    """The positions of the columns of a result that have a coefficient."""
    coef = np.asarray(fit.coef)
    return np.flatnonzero(coef.reshape(len(coef), -1).any(axis=1))


def single_terms(n_columns):
    return Terms(np.arange(n_columns), np.arange(n_columns + 1), np.arange(0))
