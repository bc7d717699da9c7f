"""What the draws say about the terms, and the credible sets that follow."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # which loads scipy.special on first use

from l0reg.utils.arrays import Bools, Floats, Ints

#: The summary and the plot show the sets of this level and purity.
LEVEL, PURITY = 0.95, 0.5
#: Terms that are this correlated are near copies: each alone may be too faint to be drawn often.
NEAR = 0.8
# A term starts no set if it is less likely than this, together with its near copies.
_LEAST_SEED = 0.005
# The draws of a rarer term do not show whether it replaces others or stands beside them; its near copies' do.
_RARE = 0.05
# A set is given up if, with every term that it could still take, the draws would leave it short by this.
_DOUBT = 0.02
# A term, or a kind of subset, is faint if it is less likely than this.
_FAINT = 0.2


@dataclass(frozen=True)
class CredibleSet:
    terms: list[int]  # the likeliest first
    probability: float
    purity: float


@dataclass(frozen=True)
class Evidence:
    """Terms are positions in the problem's `Terms`. The defaults are what format version 1 implies."""

    inclusion: Floats
    subsets: list[tuple[int, ...]]  # distinct, the most often drawn first
    counts: Ints
    #: The terms that a credible set may hold, the likeliest first, each with its exact copies.
    members: list[list[int]]
    correlations: Floats  # absolute, between those
    #: For those that have one coefficient, its mean where the term is in the model, in the data's units.
    effects: dict[int, float]
    #: How far apart the chains put the probability of any one term.
    disagreement: float
    #: The mean number of terms from outside the chains' pool. They are taken to enter independently.
    outside: float = 0.0
    #: Whether `inclusion` is a mean of conditional probabilities, and so can tell the faintest members apart.
    smooth: bool = False

    @property
    def shares(self) -> Floats:
        return self.counts / self.counts.sum()

    @property
    def sizes(self) -> Floats:
        inside: Any = np.bincount([len(subset) for subset in self.subsets], self.shares)
        if not self.outside:
            return inside
        more = np.arange(round(self.outside + 7 * self.outside**0.5 + 5))
        poisson = scipy.special.softmax(more * np.log(self.outside) - scipy.special.gammaln(more + 1))
        return np.convolve(inside, poisson)

    @property
    def mean_size(self) -> float:
        return float(self.sizes @ np.arange(len(self.sizes)))

    @property
    def subset_probabilities(self) -> Floats:
        return self.shares * np.exp(-self.outside)

    def credible_sets(self, level: float, purity: float) -> list[CredibleSet]:
        return _SetFinder(self).find(level, purity)


class _SetFinder:
    """From the likeliest free term, a set takes in the correlated term that adds most to its probability.

    Among hundreds of near copies, the ones that happened to be drawn would seem to hold it all. So a term's
    worth is its inclusion probability, and the draws say only how much of that the set has already.
    """

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.shares, members = evidence, evidence.shares, evidence.members
        place = {term: i for i, copies in enumerate(members) for term in copies}
        rows = np.array([place.get(term, -1) for subset in evidence.subsets for term in subset], np.intp)
        draws = np.repeat(np.arange(len(self.shares)), [len(subset) for subset in evidence.subsets])
        #: For each member that a subset has: the two, and with how many copies.
        pairs, self.copies = np.unique((rows * len(self.shares) + draws)[rows >= 0], return_counts=True)
        self.member, self.subset = np.divmod(pairs, len(self.shares))
        self.starts = np.searchsorted(self.member, np.arange(len(members) + 1))
        self.chances = np.array([evidence.inclusion[copies].sum() for copies in members])
        self.drawn = self._share_among(np.ones(len(self.shares), bool))

    def _share_among(self, subsets: Bools) -> Any:
        """For each member: the share of the draws that have it, and are among these subsets."""
        return np.bincount(self.member, (self.shares * subsets)[self.subset], len(self.chances))

    @cached_property
    def _bundles(self) -> Ints:
        """For each member, its likeliest near copy."""
        return (self.evidence.correlations >= NEAR).argmax(axis=1)

    def find(self, level: float, purity: float) -> list[CredibleSet]:
        if not len(self.chances):
            return []
        evidence, free, found = self.evidence, np.ones(len(self.chances), bool), []
        weights = np.maximum(
            self.chances, evidence.smooth * np.bincount(self._bundles, self.chances, len(free))
        )
        for seed in np.flatnonzero(weights >= _LEAST_SEED).tolist():
            if not free[seed]:
                continue
            allowed = free & (evidence.correlations[seed] >= purity)
            taken, probability = self._grow(seed, allowed, level - 1e-12, purity)
            if taken:
                free[taken] = False
                terms = [term for i in taken for term in evidence.members[i]]
                terms.sort(key=lambda term: (-evidence.inclusion[term], term))
                least = evidence.correlations[np.ix_(taken, taken)].min()
                found.append(CredibleSet(terms, probability, float(least)))
        return sorted(found, key=lambda own: -own.probability)

    def _grow(self, seed: int, allowed: Bools, level: float, purity: float) -> tuple[list[int], float]:
        """The members of the set, which are none if it cannot reach `level`; and its probability."""
        taken, number = [], np.zeros(len(self.shares))
        most, total = self.chances if self.evidence.smooth else self.drawn, 0.0
        if most @ allowed < level:
            return [], 0.0
        sole, member, subset = self._sole_chances(seed, allowed), self.member, self.subset
        while True:
            taken.append(seed)
            own = slice(*self.starts[seed : seed + 2])
            number[self.subset[own]] += self.copies[own]
            total += most[seed]
            allowed = allowed & (self.evidence.correlations[seed] >= purity)
            allowed[seed] = False
            # What is left to gain: the allowed members of the subsets that the set misses.
            left = allowed[member] & (number == 0)[subset]
            member, subset = member[left], subset[left]
            gains = self._gains(np.bincount(member, self.shares[subset], len(allowed)), allowed) * allowed
            if sole[taken].sum() < level * sole.sum() and sole @ allowed > 0:
                gains = (gains + 1e-6 * self.chances) * (allowed & (sole > 0))
            elif (probability := self._probability(number, total)) >= level:
                return taken, probability
            seed, reach = int(gains.argmax()), number + np.bincount(subset, minlength=len(number))
            if not gains[seed] > 0 or self.shares @ (reach > 0) < level - _DOUBT:
                return [], 0.0

    def _sole_chances(self, seed: int, allowed: Bools) -> Floats:
        """In proportion to each near copy's chance of being the cause, if they hold only one; else zeros.

        Near copies can split one effect between them, and so give a set several chances of having a member
        in the model. A single cause gives it one. So the set must reach its level among these chances too.
        """
        near = allowed & (self.evidence.correlations[seed] >= NEAR) & self.evidence.smooth
        sole = np.bincount(self.subset, near[self.member], len(self.shares)) == 1
        # Of a crowd, the draws in which one stands alone are too few to count.
        often = self.shares @ sole >= _FAINT
        if self.chances[seed] < (_FAINT if often else 0.5):
            return self.chances * near
        return self._share_among(sole) * near * often

    def _probability(self, number: Floats, expected: float) -> float:
        """That a set has a member in the model, given the `number` that it has in each subset.

        Their `expected` number is known more closely than the draws show it, and serves as a control variate.
        So if the members exclude each other, or there is one, this is the sum of their probabilities.
        """
        covered, mean = self.shares @ (number > 0), self.shares @ number
        if not self.evidence.smooth:
            return float(covered)
        variance = self.shares @ (number - mean) ** 2
        slope = mean * (1 - covered) / variance if variance > 1e-12 else 1
        return min(float(covered + slope * (expected - mean)), float(expected), 1.0)

    def _gains(self, fresh: Any, allowed: Bools) -> Floats:
        """`fresh` is the share of the draws that have each member, and none of the set."""
        if not self.evidence.smooth:
            return fresh * np.sqrt(self.chances)
        one, rare = 1 / self.evidence.counts.sum(), allowed & (self.chances < _RARE)
        above, below = (
            np.bincount(self._bundles, own * rare)[self._bundles] + one for own in (fresh, self.drawn)
        )
        return self.chances * np.where(rare, above / below, fresh / np.maximum(self.drawn, one))
