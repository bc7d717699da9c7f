"""A model's likelihood, criteria and covariance on its training rows."""

import math
from typing import Any

import numpy as np

from l0reg.arrays import Floats
from l0reg.coding import Dataset
from l0reg.design.base import Design
from l0reg.families.base import Family
from l0reg.families.concordance import concordance
from l0reg.families.cox import Cox
from l0reg.families.gaussian import Gaussian
from l0reg.model import Model
from l0reg.results.absorbed import MOST_COEFFICIENTS, FactorBasis
from l0reg.results.covariance import Basis
from l0reg.results.newton import minimise
from l0reg.results.record import Statistics


def compute_statistics(
    dataset: Dataset, model: Model, columns: Design, eta: Floats, in_memory: bool
) -> Statistics:
    """`columns` is a design of just the model's columns."""
    problem, family = dataset.problem, model.family
    y, weights, m = problem.y, problem.weights, family.n_predictors
    total, parts = float(weights.sum()), 2 if dataset.is_complex else 1
    offset = np.zeros(eta.shape) + (0 if problem.offset is None else problem.offset)
    # Complex data has an intercept for its real rows and one for its imaginary rows.
    halves = zip(np.split(y, parts), np.split(weights, parts), np.split(offset, parts, axis=1), strict=True)
    null = sum(null_deviance(family, *half) for half in halves)
    eta = np.where(weights > 0, eta, 0)  # a row that does not count may hold anything

    centred = problem.intercept or not family.has_intercept
    basis = FactorBasis.of(columns, family, weights, problem.intercept) or Basis(
        columns, weights, problem.intercept, centred, in_memory or not isinstance(family, Gaussian)
    )
    llf = family.log_likelihood(y, weights, eta, basis.rank)
    n_params = m * basis.rank + family.has_nuisance

    extras, baseline = {}, None
    dispersion = family.dispersion(y, weights, eta, basis.rank) if family.free_scale else None
    if dispersion is not None and m == 1:
        extras["Scale"] = parts * float(dispersion[0, 0])
    if isinstance(family, Cox):
        extras["No. events"] = family.sample_size(y, weights)
        extras["Concordance"] = concordance(y[:, 0], y[:, 1], weights, eta[0])
        baseline = family.baseline(y, weights, eta)

    covariance: Any = None
    reason = _why_no_covariance(dataset, model, total - basis.rank)
    if isinstance(basis, FactorBasis):
        if reason is None and len(model.columns) > MOST_COEFFICIENTS:
            reason = f"They are not computed for a model of more than {MOST_COEFFICIENTS:,} coefficients."
        elif reason is None:
            covariance = basis.covariance(family, y, eta)
            covariance *= 1 if dispersion is None else dispersion[0, 0]
    elif reason is None and dispersion is None:
        assert basis.vectors is not None
        covariance = basis.covariance(family.information(y, weights, eta, basis.vectors), family.as_params, m)
    elif reason is None and dispersion is not None:
        # Under the identity link for gaussian and the log link for gamma, every working weight is 1.
        covariance = np.kron(dispersion, basis.covariance(total * np.eye(basis.rank), family.as_params, 1))

    return Statistics(
        nobs=int(np.count_nonzero(weights)) // parts,
        total_weight=total / parts,
        df_resid=(total - basis.rank * (1 if isinstance(family, Gaussian) else m)) / parts,
        deviance=float(model.deviance),
        null_deviance=null,
        llf=llf,
        aic=-2 * llf + 2 * n_params,
        bic=-2 * llf + math.log(family.sample_size(y, weights)) * n_params,
        covariance=covariance,
        why_no_covariance=reason,
        extras=extras,
        baseline=baseline,
    )


def _why_no_covariance(dataset: Dataset, model: Model, df_resid: float) -> str | None:
    family = model.family
    if dataset.is_complex:
        return "They are not computed for complex data."
    if not family.has_likelihood:
        advice = (
            "" if type(family).refit is Family.refit else " refit() gives statsmodels' estimates of them."
        )
        return f"The {family.name} loss is not a likelihood.{advice}"
    if model.separated:
        return (
            "The model's columns separate the outcomes, so no maximum-likelihood fit exists: the likelihood "
            "rises as the coefficients grow without bound. Their size here is set by the ridge or by where "
            "the solver stopped, not by the data."
        )
    if not model.unpenalised:
        return "These coefficients are shrunk by a penalty. refit() gives the same model without it."
    if family.free_scale and df_resid <= 0:
        return "The model has as many coefficients as observations, so none is left to estimate the scale."
    return None


def null_deviance(family: Family, y: Floats, weights: Floats, offset: Floats) -> float:
    """Of the offset and an intercept, even for a model without one, as in statsmodels. Cox's has none."""
    offset = offset + family.start(y, weights, offset)[:, None]
    if not family.has_intercept:
        return family.deviance(y, weights, offset)
    loss, ones = family.loss(y, weights, offset), np.ones((1, len(weights)))
    return 2 * float(weights.sum()) * minimise(loss, ones, np.zeros((len(offset), 1)))[1]
