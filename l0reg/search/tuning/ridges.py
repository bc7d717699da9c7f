"""What ``ridge="auto"`` means."""

import numpy as np

from l0reg.families.base import Family
from l0reg.search.tuning.tuner import Tuner

# For up to 200 rows. A ridge is a prior, so with more rows the grid falls as 1 / N. It is also
# multiplied by the null model's curvature, so that it suits every family. A lighter one picks terms
# as erratically as none does, so it would only give the noise in the held-out error more chances to win.
_TUNED, _FEW_ROWS = (0.25, 1.0), 200
# With so many rows, and more than there are columns, a step between none and the heavier changes nothing.
_MANY_ROWS = 1000
# With so many, both ridges are so slight that the same holds for any number of columns.
_VERY_MANY_ROWS = 20_000
# Where chance cannot separate the classes, the guard need only rank the subsets that really do.
# More would hide the large coefficients of nearly collinear columns, such as a factor and year:factor.
_WITH_AMPLE_ROWS = 1e-7


def guard_ridge(total_weight: float) -> float:
    """Slight enough to leave an ordinary fit alone, yet it gives separated classes a finite one."""
    return 0.1 / total_weight


def least_tuned_ridge(family: Family, total_weight: float) -> float:
    """Under the guard alone a separated fit is so confident that one held-out error is ruinous."""
    return 5 * guard_ridge(total_weight) * family.deviance_unit


def automatic_ridges(tuner: Tuner, tuned: bool) -> tuple[float, ...]:
    """The ridges for a size limit or the L0 penalty."""
    workspace, family = tuner.full, tuner.problem.family
    separable, total = family.separable, workspace.total
    if tuner.problem.screening:
        return (tuner.problem.screening.ridge,)
    if not tuned:
        problem = workspace.problem
        # Cover: random classes are separable only by at least half as many columns as there are rows.
        ample = 2 * problem.design.shape[1] < problem.family.sample_size(problem.y, problem.weights)
        return (guard_ridge(total) * (_WITH_AMPLE_ROWS if ample else 1) if separable else 0.0,)
    least = least_tuned_ridge(family, total) if separable or _lacks_events(tuner) else 0.0
    unit = workspace.curvature * min(1, _FEW_ROWS / total)
    many = total >= _VERY_MANY_ROWS or total >= max(_MANY_ROWS, workspace.problem.design.shape[1])
    grid = [float(f"{ridge * unit:.2g}") for ridge in _TUNED[many:]]
    return (least, *(ridge for ridge in grid if ridge > 2 * least))


def _lacks_events(tuner: Tuner) -> bool:
    """Whether some fit has a level or a dummy without events.

    Its coefficient would run off, and its held-out rows would be scored wherever the solver stopped.
    """
    problem, terms = tuner.problem, tuner.problem.terms
    events = problem.family.events(problem.y)
    if events is None or events.all() or not len(terms):
        return False
    weights = np.array([part.weights * events for part in (problem, *(train for train, _ in tuner.folds))])
    if not weights.any(axis=1).all():
        return True
    means, variances = problem.design.moments(weights / weights.sum(axis=1, keepdims=True))
    mean, variance = (moment[terms.columns] for moment in tuner.moments)
    if ((variances[:, terms.columns] <= 1e-20 * variance) & (variance > 0)).any():
        return True
    # Where the reference level has none, a factor's dummies sum to 1 in every row with an event.
    sums = np.add.reduceat(np.vstack([mean, means[:, terms.columns]]), terms.starts[:-1], axis=1)
    whole = np.abs(sums - 1) < 1e-12
    return bool((whole[1:] > whole[0]).any())
