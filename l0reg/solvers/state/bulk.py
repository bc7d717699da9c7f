"""Columns whose standard deviation is set by a few far values, and the spread of the rest of their rows."""

import math
from dataclasses import dataclass

import numpy as np

from l0reg.core.problem import Problem
from l0reg.design.pieces import SMALL, cuts
from l0reg.kernels.ranking import trimmed_ranges
from l0reg.utils.arrays import Floats, Ints

#: A column is heavy-tailed if its standard deviation is more than this many times that of its bulk.
HEAVY = 3.0
# Far values are isolated if the standard deviation is so many times that of all but this share of the rows.
_APART, _FARTHEST = 10.0, 0.01
# So few rows rule out nearly every column, and so many more measure those that are left.
_SCREENED_ROWS = 32
_MEASURED_ROWS = 1024
# With this few entries none is ruled out by a sample, which would depend on the order of the rows.
_FEW_ENTRIES = 2**14
# Reading rows can take a pass, so a design of more entries than this is not examined.
_MOST_ENTRIES = 2**25
# The distance between a normal's 11th and 89th percentiles, and its median absolute deviation.
_NORMAL_RANGE = 2.45
_NORMAL_MAD = 0.6745


@dataclass(frozen=True)
class Bulk:
    """The median and the robust standard deviation of some terms of one column."""

    terms: Ints
    centres: Floats
    spreads: Floats


def heavy_tailed(problem: Problem, variance: Floats, isolated: bool = False) -> Bulk | None:
    """The heavy-tailed terms, if there are any. If `isolated`, not those with a long, unbroken tail."""
    design, terms = problem.design, problem.terms
    if design.shape[0] * design.shape[1] > _MOST_ENTRIES or not len(terms):
        return None
    columns = terms.columns[terms.starts[:-1]]
    deviations = np.sqrt(variance[columns])
    possible = np.diff(terms.starts) == 1
    if design.shape[0] * design.shape[1] > _FEW_ENTRIES:
        sample = np.ascontiguousarray(design.rows(_evenly_spaced(problem.weights, _SCREENED_ROWS)))
        rough = trimmed_ranges(sample, len(sample) * 3 // _SCREENED_ROWS)[columns] / _NORMAL_RANGE
        possible &= (rough > 0) & (deviations > HEAVY * rough / 1.25)
    suspects = np.flatnonzero(possible)
    if not len(suspects):
        return None
    rows, centres, spreads, trimmed_spreads = _evenly_spaced(problem.weights, _MEASURED_ROWS), [], [], []
    for some in cuts(0, len(suspects), SMALL // design.shape[0]):
        values = np.sort(design.columns(columns[suspects[some]]).take(rows, axis=1))
        centres.append((values[:, (len(rows) - 1) // 2] + values[:, len(rows) // 2]) / 2)
        distances = np.sort(np.abs(values - centres[-1][:, None]))
        # Of the rows that are not at the median, since a column may be mostly one value.
        middle = (np.count_nonzero(distances == 0, axis=1) + len(rows) - 1) // 2
        spreads.append(distances[np.arange(len(values)), middle] / _NORMAL_MAD)
        if isolated:
            near = distances[:, : -math.ceil(_FARTHEST * len(rows))]
            trimmed_spreads.append(np.sqrt(np.mean(near**2, axis=1)))
    centre, spread = np.concatenate(centres), np.concatenate(spreads)
    heavy = (spread > 0) & (deviations[suspects] > HEAVY * spread)
    if isolated:
        heavy &= deviations[suspects] > _APART * np.concatenate(trimmed_spreads)
    return Bulk(suspects[heavy], centre[heavy], spread[heavy]) if heavy.any() else None


def _evenly_spaced(weights: Floats, most: int) -> Ints:
    """Rows at equal steps of the total weight: every row of a small table, as often as it counts."""
    ends = np.cumsum(weights)
    count = int(min(max(ends[-1], np.count_nonzero(weights)), most))
    return np.searchsorted(ends, (np.arange(count) + 0.5) * (ends[-1] / count))
