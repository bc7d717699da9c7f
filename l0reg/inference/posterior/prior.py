"""The spike-and-slab prior: on the number of terms, on which they are, and on the slab's variance."""

import math
from dataclasses import dataclass

import numpy as np

from l0reg.search.tuning.information import log_subsets
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats

# The slab's variance is measured as the squared z statistic that it expects of a term. It is at least this,
# since fainter effects cannot be told from none, and would only inflate the size.
_MIN_Z2 = 12.0
# Its prior is flat in its logarithm up to this, and then has a half-Cauchy's tail.
_TYPICAL_Z2 = 48.0
# Its grid doubles until it is this many times the number of rows, for nearly exact fits.
_MAX_Z2_PER_ROW = 1e8
# Classes that are separated by chance would let the variance grow without end. Log odds seldom move by more
# than a few for one standard deviation, so beyond this variance their prior falls exponentially.
_LOG_ODDS_VARIANCE = 2.0
# Among few candidates there are few large subsets, so each would have a large share of its size's
# probability, and idle terms would look likely. The prior odds of one more term are never above this.
_MAX_ODDS = 1 / 3
# No chain visits a model of more terms than this, or of more than half as many as there are observations.
_MAX_SIZE = 250
# A share of the largest weight. The chains weigh terms in single precision, whose range ends not far below.
_MIN_WEIGHT = 1e-25


@dataclass(frozen=True)
class PriorSettings:
    expected_size: float | None
    candidates: int | None  # the number of terms before the caller's own screening
    prior_weights: Floats | None  # of each term; a zero leaves it out


class Prior:
    """A term of w orthonormal columns has normal coefficients, of variance dispersion / (N w ridge).

    Among subsets of one size, the probability is in proportion to the product of their terms' `weights`.
    """

    def __init__(self, workspace: Workspace, settings: PriorSettings) -> None:
        problem, usable, expected = workspace.problem, workspace.usable, settings.expected_size
        n = problem.family.sample_size(problem.y, problem.weights)
        self.max_size = int(min(workspace.n_usable, _MAX_SIZE, max((n - len(workspace.free)) // 2, 1)))
        sizes, candidates = np.arange(self.max_size), settings.candidates or workspace.n_usable
        odds = (sizes + 1) / (candidates - sizes)  # of one more given term, were every size as likely
        if expected is None:
            # A geometric size whose mean is unknown has this tail, which is heavy enough for the data to
            # overrule. No term at all is as likely as one.
            odds = np.minimum(odds * np.where(sizes, (sizes + 3) / (sizes + 5), 1), _MAX_ODDS)
        else:
            odds *= expected / (1 + expected)
        #: Of one subset of each size, before its weights; -inf for one past the largest size.
        self.log_subset = np.concatenate([[0], np.log(odds).cumsum(), [-np.inf]])
        self.weights = settings.prior_weights
        if self.weights is not None:
            self.weights = np.maximum(self.weights / self.weights[usable].max(), _MIN_WEIGHT)
            self.log_subset[1:-1] -= _log_mean_products(self.weights[usable], self.max_size)

        z2 = _MIN_Z2 * 2 ** np.arange(math.log2(max(n, 1) * _MAX_Z2_PER_ROW / _MIN_Z2))
        self.ridges, self.typical_ridge = (
            workspace.null_curvature / z2,
            workspace.null_curvature / _TYPICAL_Z2,
        )
        self.log_ridge = -np.log1p(z2 / _TYPICAL_Z2) / 2
        if problem.family.separable:
            self.log_ridge -= z2 / (workspace.null_curvature * workspace.total * _LOG_ODDS_VARIANCE)


def _log_mean_products(weights: Floats, max_size: int) -> Floats:
    """The mean product of the weights over all subsets, for each size from 1. It normalises their prior."""
    logs, means = np.log(weights), np.empty(max_size)
    sums = np.zeros(len(logs) + 1)  # the elementary symmetric polynomials of ever more of the first weights
    for k in range(max_size):
        sums = np.logaddexp.accumulate(sums[:-1] + logs[k:])
        means[k] = sums[-1] - log_subsets(len(logs), k + 1)
    return means
