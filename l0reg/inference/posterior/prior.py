"""The prior: on the number of terms, on which they are, and on the variance of their coefficients."""

import math
from dataclasses import dataclass

import numpy as np

from l0reg.search.tuning.information import log_subsets
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats

# A term counts as in the model only if its squared z statistic is expected to be at least about this large.
# Fainter effects cannot be told from none, and would only inflate the size.
_FAINTEST = 12.0
# The prior of that expectation is flat in its logarithm up to this, and then has a half-Cauchy's tail.
_TYPICAL = 48.0
# The ladder of expectations doubles until it is this many times the number of rows, for nearly exact fits.
_STRONGEST = 1e8
# Classes that are separated by chance would let the variance grow without end. Log odds seldom move by more
# than a few for one standard deviation, so beyond this variance their prior falls exponentially.
_LOG_ODDS_VARIANCE = 2.0
# Among few candidates there are few large subsets, so each would have a large share of its size's
# probability, and idle terms would look likely. The prior odds of one more term are never above this.
_BEST_ODDS = 1 / 3
# No chain visits a model of more terms than this, or of more than half as many as there are observations.
_MOST_TERMS = 250
# A share of the largest weight. The chains weigh terms in single precision, whose range ends not far below.
_LEAST_WEIGHT = 1e-25


@dataclass(frozen=True)
class Prior:
    """A term of w orthonormal columns has normal coefficients, of variance dispersion / (N w ridge)."""

    log_subset: Floats  # of one subset of each size, before its weights; -inf for one past the largest
    ridges: Floats  # descending
    log_ridge: Floats
    #: Among subsets of one size, the probability is in proportion to the product of their terms' weights.
    weights: Floats | None

    @classmethod
    def of(
        cls,
        workspace: Workspace,
        n: float,
        candidates: int,
        expected_size: float | None,
        weights: Floats | None,
    ) -> "Prior":
        """For n observations, and subsets of `candidates` terms."""
        most = int(min(workspace.n_usable, _MOST_TERMS, max((n - len(workspace.free)) // 2, 1)))
        sizes = np.arange(most)
        odds = (sizes + 1) / (candidates - sizes)  # of one more given term, were every size as likely
        if expected_size is None:
            # A geometric size whose mean is unknown has this tail, which is heavy enough for the data to
            # overrule. No term at all is as likely as one.
            odds = np.minimum(odds * np.where(sizes, (sizes + 3) / (sizes + 5), 1), _BEST_ODDS)
        else:
            odds *= expected_size / (1 + expected_size)
        log_subset = np.concatenate([[0], np.log(odds).cumsum(), [-np.inf]])
        if weights is not None:
            weights = np.maximum(weights / weights[workspace.usable].max(), _LEAST_WEIGHT)
            log_subset[1:-1] -= _log_mean_products(weights[workspace.usable], most)
        strengths = _FAINTEST * 2 ** np.arange(math.log2(max(n, 1) * _STRONGEST / _FAINTEST))
        log_ridge = -np.log1p(strengths / _TYPICAL) / 2
        if workspace.problem.family.separable:
            log_ridge -= strengths / (workspace.curvature * workspace.total * _LOG_ODDS_VARIANCE)
        return cls(log_subset, workspace.curvature / strengths, log_ridge, weights)

    @property
    def typical_ridge(self) -> float:
        return float(self.ridges[0]) * _FAINTEST / _TYPICAL

    @property
    def most(self) -> int:
        return len(self.log_subset) - 2


def _log_mean_products(weights: Floats, most: int) -> Floats:
    """For each size from 1 to `most`, over all subsets. Dividing by it keeps the prior of sizes."""
    logs, means = np.log(weights), np.empty(most)
    sums = np.zeros(len(logs) + 1)  # over the subsets of the last size, among ever more of the first terms
    for k in range(most):
        sums = np.logaddexp.accumulate(sums[:-1] + logs[k:])
        means[k] = sums[-1] - log_subsets(len(logs), k + 1)
    return means
