"""Columns that differ from a combination of others by less than the search can see: raw powers of a year."""

import numpy as np
from scipy.linalg import qr

from l0reg.core.problem import Problem
from l0reg.utils.arrays import Floats, Ints

# The search works on cross-products, so it takes a column for aliased if the others leave this share of it.
_UNSEEN = 1.5e-5
# Only a mean of so many standard deviations makes distinct functions of a variable that much alike.
_FAR = 10
_MOST_COLUMNS, _MOST_ROWS = 50, 2000


def nearly_aliased(problem: Problem, mean: Floats, variance: Floats) -> Ints:
    """The columns of one such combination, if there is any. An exact dependence is not one."""
    far = np.flatnonzero((mean**2 > _FAR**2 * variance) & (variance > 1e-24 * mean**2))
    if len(far) < 2:
        return far[:0]
    rows, distance = np.flatnonzero(problem.weights), mean[far] ** 2 / variance[far]
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    far = np.sort(far[np.argsort(-distance)[: min(_MOST_COLUMNS, max(len(rows) // 2, 1))]])
    z = (problem.design.columns(far)[:, rows] - mean[far, None]) / np.sqrt(variance[far, None] * len(rows))
    triangle, order = qr((z - z.mean(axis=1, keepdims=True)).T, mode="r", pivoting=True)
    left = np.abs(triangle.diagonal())
    rounding = 100 * np.finfo(float).eps * np.sqrt(distance.max())
    for last in np.flatnonzero((left < _UNSEEN) & (left > rounding))[:1]:
        parts = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        return np.sort(far[order[np.append(np.flatnonzero(np.abs(parts) > 1e-3), last)]])
    return far[:0]
