"""Whether a maximum-likelihood fit exists, decided from the data.

None exists if some direction of the coefficients lowers the loss of some rows and raises that of none
(Albert and Anderson, "On the existence of maximum likelihood estimates in logistic regression models").
The linear programme that looks for one is Konis's ("Linear programming algorithms for detecting separated
data in binary logistic regression models").
"""

from dataclasses import dataclass

import numpy as np

from l0reg.core.model import Model
from l0reg.core.problem import Problem
from l0reg.estimation.covariance import kron, moved_by, standard_units, to_data_units
from l0reg.families.base import Recession
from l0reg.utils.arrays import Bools, Floats, Ints

# Constraints and directions are of unit size, so a margin below this counts as zero.
_MARGIN = 1e-7
_VIOLATION = 1e-9
# The programme starts with this many constraints for each coefficient, and adds as many in each round.
_CONSTRAINTS_AT_ONCE = 5
# Beyond these it would take longer than the search did, and the drift of Newton's method decides.
_MAX_COEFFICIENTS = 300
_MAX_ENTRIES = 2**25
# A coefficient that has a limit moves eta less than this, in root mean square, between two converged fits.
_MAX_DRIFT = 1e-5
# A dummy's may move this much, since a level of a few rows settles less precisely than a whole column.
_MAX_DUMMY_DRIFT = 0.05


@dataclass(frozen=True)
class Separation:
    columns: Ints  # the design's columns that take part
    diverging: Bools  # over the flat `params`: those that have no limit
    #: There are as many directions of recession as slopes. Unlike `diverging`, no coding changes that.
    total: bool
    directions: Floats | None = None  # params x any, if the programme found them


def find_separation(problem: Problem, model: Model, earlier: Model | None, wide: bool) -> Separation | None:
    """Look among all the columns. `model` is Newton's last fit, and `earlier` one that it drifted from.

    The programme needs dense columns, so the drift decides for a model with `wide` factors.
    """
    family, (n, k) = model.family, problem.design.shape
    recession = family.recession(problem.y, problem.weights)
    if recession is None or recession.tight.all():
        return None
    n_params = family.n_predictors * (k + problem.intercept) + len(family.profile)
    eta = model.intercept[:, None] + problem.design.times(model.coef)
    at_fit = recession.margins @ np.append(eta, list(family.profile.values()))
    if problem.bounds is None and not recession.tight.any() and at_fit.min() > _MARGIN:
        return Separation(np.arange(k), np.ones(n_params, bool), True)  # the fit is such a direction
    if not wide and n_params <= _MAX_COEFFICIENTS and max(len(at_fit), n) * n_params <= _MAX_ENTRIES:
        return _by_linear_programme(problem, model, recession)
    return None if earlier is None else _by_drift(problem, model, earlier)


def _by_linear_programme(problem: Problem, model: Model, recession: Recession) -> Separation | None:
    family, (n, k), first = model.family, problem.design.shape, int(problem.intercept)
    m, n_cuts = family.n_predictors, len(family.profile)
    z = problem.design.columns(np.arange(k))
    centre, scale = _robust_scaling(z[:, problem.weights > 0], problem.centred)
    z = np.vstack([np.ones((first, n)), (z - centre[:, None]) / scale[:, None]])
    blocks = [recession.margins[:, c * n : (c + 1) * n] @ z.T for c in range(m)]
    constraints = np.hstack([*blocks, recession.margins[:, m * n :].toarray()])
    n_data, tight = len(constraints), recession.tight
    if problem.bounds is not None:  # a coefficient cannot run off on a side where it has a bound
        own = np.eye(k + first)[first:]
        sides = np.vstack([own[np.isfinite(problem.bounds[0])], -own[np.isfinite(problem.bounds[1])]])
        constraints = np.vstack([constraints, np.pad(np.kron(np.eye(m), sides), ((0, 0), (0, n_cuts)))])
        tight = np.pad(tight, (0, len(constraints) - n_data))
    constraints /= np.maximum(np.linalg.norm(constraints, axis=1), 1e-3)[:, None]

    strict = np.zeros(len(constraints), bool)
    strict[~tight] = _can_be_positive(constraints[~tight] @ _null_space(constraints[tight]))
    if not strict[:n_data].any():
        return None
    # The directions of recession span what leaves every other constraint at zero. So do aliased columns.
    directions, aliases = _null_space(constraints[~strict]), _null_space(constraints)
    total = directions.shape[1] >= m * k
    if aliases.size:  # whole terms are left out first, and then single columns
        spans = [*sorted(problem.terms.spans(), key=len, reverse=True), *np.arange(k)[:, None]]
        places = (np.arange(m)[:, None] * (k + first) + first + own for own in spans)
        directions = _without_aliases(directions, aliases, [own.ravel() for own in places])
    moving = np.linalg.norm(directions, axis=1) > 10 * _MARGIN
    columns = np.flatnonzero(moving[: m * (k + first)].reshape(m, -1)[:, first:].any(axis=0))
    coding = kron(family.as_params(np.eye(m)), np.eye(k + first), n_cuts)
    units = to_data_units(standard_units(centre, scale, problem.intercept), centre / scale, m, n_cuts)
    return Separation(columns, moved_by(units, coding @ directions), total, units @ coding @ directions)


def _without_aliases(directions: Floats, aliases: Floats, spans: list[Ints]) -> Floats:
    """The `directions` that move some row, using as few of the `spans` of coefficients as they can."""
    count = directions.shape[1] - aliases.shape[1]
    for own in spans:
        fewer = [basis @ _null_space(basis[own]) for basis in (directions, aliases)]
        if fewer[0].shape[1] - fewer[1].shape[1] == count:
            directions, aliases = fewer
    return directions @ _null_space(aliases.T @ directions)


def _robust_scaling(z: Floats, centred: bool) -> tuple[Floats, Floats]:
    """A centre and a scale for each row of `z` that an outlier cannot move."""
    centre = np.quantile(z, 0.5, axis=1, method="lower") if centred else np.zeros(len(z))
    distances = np.abs(z - centre[:, None])
    return centre, np.array([np.median(own[own > 0]) if own.any() else 1.0 for own in distances])


def _null_space(rows: Floats) -> Floats:
    if not rows.size:
        return np.eye(rows.shape[1])
    _, values, directions = np.linalg.svd(np.linalg.qr(rows, mode="r"))
    return directions[np.count_nonzero(values > _MARGIN) :].T


def _can_be_positive(rows: Floats) -> Bools:
    """Which entries of ``rows @ d`` some d makes positive while it makes none negative."""
    found = np.zeros(len(rows), bool)
    while rows.shape[1] and len(rest := rows[~found]):
        # Enough of the earlier directions would keep the rows already found positive, so they drop out.
        positive = rest @ _best_direction(rest) > _MARGIN
        if not positive.any():
            break
        found[~found] = positive
    return found


def _best_direction(rows: Floats) -> Floats:
    """Maximise the sum of ``rows @ d`` over the unit box, with none negative.

    Few constraints ever bind, so the programme starts with a sample and adds those that are violated.
    """
    from scipy.optimize import linprog

    batch, gain = _CONSTRAINTS_AT_ONCE * rows.shape[1], rows.sum(axis=0)
    used = np.arange(len(rows)) % max(len(rows) // batch, 1) == 0
    while True:
        options = {"primal_feasibility_tolerance": _VIOLATION}
        direction = linprog(-gain, -rows[used], np.zeros(used.sum()), bounds=(-1, 1), options=options).x
        if direction is None:
            return 0 * gain
        margins = np.where(used, 0, rows @ direction)
        violated = np.flatnonzero(margins < -_VIOLATION)
        if not len(violated):
            return direction
        used[violated[np.argsort(margins[violated])[:batch]]] = True


def _by_drift(problem: Problem, model: Model, earlier: Model) -> Separation:
    """The coefficients that moved between two converged fits are taken to be running off."""
    family, first = model.family, int(problem.intercept)
    mean, variance = problem.moments()
    is_dummy = np.isclose(variance, mean * (1 - mean))
    spread = np.where(is_dummy, _MAX_DRIFT / _MAX_DUMMY_DRIFT, np.sqrt(variance))
    now, before = (
        family.as_params(np.column_stack([one.intercept, one.coef * spread])[:, 1 - first :])
        for one in (model, earlier)
    )
    moving = np.abs(now - before) > _MAX_DRIFT * np.maximum(np.abs(now), 1)  # an outlier inflates the spread
    cuts = np.abs(np.subtract(list(family.profile.values()), list(earlier.family.profile.values())))
    slopes = moving[:, first:]
    return Separation(
        np.flatnonzero(slopes.any(axis=0)), np.append(moving, cuts > _MAX_DRIFT), bool(slopes.all())
    )
