"""What the draws say about the terms, and the credible sets that follow.

A credible set is a few correlated terms of which at least one is probably in the model (Wang, Sarkar,
Carbonetto and Stephens, "A simple new approach to variable selection in regression").
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # which loads scipy.special on first use

from l0reg.inference.posterior.pool import Pool
from l0reg.inference.posterior.sampling import Sampler
from l0reg.utils.arrays import Bools, Floats, Ints

#: The summary and the plot show the sets of this level and purity (the least correlation within a set).
LEVEL, PURITY = 0.95, 0.5
# Terms that are this correlated are near copies: each alone may be too unlikely to be drawn often.
_NEAR_COPY = 0.8
_EXACT_COPY = 1 - 1e-10
# A term that was never drawn has the effect of one that was, if their correlation is at least this.
_SAME_EFFECT = 0.99
# A credible set may hold the likeliest terms, as many as this and at least so likely;
_MAX_LIKELIEST, _MIN_INCLUSION = 400, 3e-4
# and all the near copies of one of them that are at least so likely, and together so likely.
_MIN_COPY_INCLUSION, _MIN_JOINT_INCLUSION = 1e-6, 0.25
# A term starts no set if it is less likely than this, together with its near copies.
_MIN_SEED = 0.005
# The draws of a rarer term do not show whether it replaces others or stands beside them; its near copies' do.
_RARE = 0.05
# A set is given up if, with every term that it could still take, the draws would leave it short by this.
_MAX_SHORTFALL = 0.02
# Below this probability, a term or a kind of subset is drawn too seldom for the draws to be counted.
_SELDOM = 0.2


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
    #: Whether `inclusion` is a mean of conditional probabilities (Rao-Blackwellised), which ranks rare terms.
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
        return _SetFinder(self).find(level, purity) if self.members else []


def gather_evidence(sampler: Sampler) -> Evidence:
    pool, by_chain = sampler.pool, np.array([draws.inclusion for draws in sampler.draws])
    subsets, counts = zip(*Counter(sampler.subsets).most_common(), strict=True)

    # 1. Rejections can leave a term's sum below zero. That is taken from the terms of less than one draw.
    sums: Any = sum(draws.inclusion_sums for draws in sampler.draws)
    deficit, sums = -sums[sums < 0].sum(), np.maximum(sums, 0)
    if deficit and sums[sums < 1].any():
        sums[sums < 1] *= max(1 - deficit / sums[sums < 1].sum(), 0)
    in_pool = sums / len(sampler.subsets)

    # 2. Exact copies are equally likely, whichever of them a chain met.
    likely, signed = _possible_members(pool, in_pool)
    leaders, copies, group = _group_copies(pool, likely, signed, sampler.prior.weights)
    group_sizes, between = np.bincount(group), signed[np.ix_(leaders, likely[leaders])]
    for probabilities in (in_pool, *by_chain):
        probabilities[copies] = (np.bincount(group, probabilities[copies]) / group_sizes)[group]

    # 3. Each group's mean coefficient, with the sign of its leader, over the draws that have it.
    signs = np.sign(signed[leaders[group], copies])
    totals = np.bincount(group, signs * sampler.coef_sums[pool.starts[copies], 0])
    means = signs * _mean_effects(totals, np.bincount(group, sampler.times_drawn[copies]), between)[group]
    single = (pool.widths[copies] == 1) & (pool.workspace.loss.m == 1) & ~np.isnan(means)
    terms = pool.terms[copies[single]]
    effects = means[single] * pool.workspace.scaling.column_factors(terms)

    # 4. Terms outside the pool have the screen's rough probabilities.
    inclusion = sampler.screen.additions.copy() if sampler.screen else np.zeros(len(sampler.problem.terms))
    inclusion[pool.terms] = np.minimum(in_pool, 1)
    numbers = pool.terms.tolist()
    return Evidence(
        inclusion,
        [tuple(numbers[place] for place in subset) for subset in subsets],
        np.array(counts),
        [part.tolist() for part in np.split(pool.terms[copies], group_sizes.cumsum())[:-1]],
        np.abs(between).round(8),  # which halves a saved file
        dict(zip(terms.tolist(), effects.tolist(), strict=True)),
        disagreement=float(np.ptp(by_chain, axis=0).max()),
        outside=float(np.delete(inclusion, pool.terms).sum()),
        smooth=True,
    )


def _possible_members(pool: Pool, inclusion: Floats) -> tuple[Ints, Floats]:
    """The places of the terms that a set may hold, the likeliest first, and their correlations with all."""
    order = np.argsort(-inclusion, kind="stable")
    fewest = int(inclusion.sum() >= _MIN_JOINT_INCLUSION)
    likeliest = order[: np.clip(np.count_nonzero(inclusion >= _MIN_INCLUSION), fewest, _MAX_LIKELIEST)]
    signed = pool.correlations(likeliest)
    near = np.abs(signed) >= _NEAR_COPY
    wanted = near[near @ inclusion >= _MIN_JOINT_INCLUSION].any(axis=0) & (inclusion >= _MIN_COPY_INCLUSION)
    wanted[likeliest] = True
    places = order[wanted[order]]
    return places, signed if len(places) == len(likeliest) else pool.correlations(places)


def _group_copies(
    pool: Pool, places: Ints, signed: Floats, weights: Floats | None
) -> tuple[Ints, Ints, Ints]:
    """Which of `places` lead a group of exact copies; the places of all the copies; and their groups."""
    if not len(places):
        return places, places, places
    same = (np.abs(signed) > _EXACT_COPY) & (pool.widths == 1) & (pool.widths[places, None] == 1)
    if weights is not None:  # prior weights tell copies apart
        same &= weights[pool.terms] == weights[pool.terms[places], None]
    same[np.arange(len(places)), places] = True
    copies = np.flatnonzero(same.any(axis=0))
    first = same[:, copies].argmax(axis=0)
    order = np.argsort(first, kind="stable")
    leaders, group = np.unique(first[order], return_inverse=True)
    return leaders, copies[order], group


def _mean_effects(totals: Any, times_drawn: Any, correlations: Floats) -> Floats:
    """A member that was never drawn borrows the draws of those that are nearly the same; or else has NaN."""
    means = np.divide(totals, times_drawn, out=np.full(len(totals), np.nan), where=times_drawn > 0)
    for member in np.flatnonzero(times_drawn == 0):
        signs = np.sign(correlations[member]) * (np.abs(correlations[member]) >= _SAME_EFFECT)
        if count := np.abs(signs) @ times_drawn:
            means[member] = signs @ totals / count
    return means


class _SetFinder:
    """A greedy search: from the likeliest free member, a set takes the one that adds most to its probability.

    Among hundreds of near copies, those that happened to be drawn would seem to hold all the probability. So
    a member is valued by its inclusion probability, and the draws say only how much of that the set has.
    """

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.shares, members = evidence, evidence.shares, evidence.members
        place = {term: i for i, copies in enumerate(members) for term in copies}
        rows = np.array([place.get(term, -1) for subset in evidence.subsets for term in subset], np.intp)
        columns = np.repeat(np.arange(len(self.shares)), [len(subset) for subset in evidence.subsets])
        # A sparse table, by rows, of how many `copies` of each `member` each `subset` has.
        entries, self.copies = np.unique((rows * len(self.shares) + columns)[rows >= 0], return_counts=True)
        self.member, self.subset = np.divmod(entries, len(self.shares))
        self.starts = np.searchsorted(self.member, np.arange(len(members) + 1))
        self.inclusion = np.array([evidence.inclusion[copies].sum() for copies in members])
        self.drawn = self._share_among(np.ones(len(self.shares), bool))

    def _share_among(self, subsets: Bools) -> Any:
        """For each member: the share of the draws that have it, and are among these subsets."""
        return np.bincount(self.member, (self.shares * subsets)[self.subset], len(self.inclusion))

    @cached_property
    def _likeliest_copy(self) -> Ints:
        return (self.evidence.correlations >= _NEAR_COPY).argmax(axis=1)

    def find(self, level: float, purity: float) -> list[CredibleSet]:
        evidence, free, found = self.evidence, np.ones(len(self.inclusion), bool), []
        with_copies = evidence.smooth * np.bincount(self._likeliest_copy, self.inclusion, len(free))
        for seed in np.flatnonzero(np.maximum(self.inclusion, with_copies) >= _MIN_SEED).tolist():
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
        return sorted(found, key=lambda found_set: -found_set.probability)

    def _grow(self, newest: int, allowed: Bools, level: float, purity: float) -> tuple[list[int], float]:
        """The members of the set, which are none if it cannot reach `level`; and its probability."""
        taken, hits = [], np.zeros(len(self.shares))  # how many of the set's terms each subset has
        if (self.inclusion if self.evidence.smooth else self.drawn) @ allowed < level:
            return [], 0.0
        sole, member, subset = self._sole_cause(newest, allowed), self.member, self.subset
        while True:
            taken.append(newest)
            row = slice(*self.starts[newest : newest + 2])
            hits[self.subset[row]] += self.copies[row]
            allowed = allowed & (self.evidence.correlations[newest] >= purity)
            allowed[newest] = False
            # What is left to gain: the allowed members of the subsets that the set misses.
            left = allowed[member] & (hits == 0)[subset]
            member, subset = member[left], subset[left]
            gains = self._gains(np.bincount(member, self.shares[subset], len(allowed)), allowed) * allowed
            if sole[taken].sum() < level * sole.sum() and sole @ allowed > 0:
                gains = (gains + 1e-6 * self.inclusion) * (allowed & (sole > 0))
            elif (probability := self._probability(hits, self.inclusion[taken].sum())) >= level:
                return taken, probability
            newest, reachable = int(gains.argmax()), hits + np.bincount(subset, minlength=len(hits)) > 0
            if not gains[newest] > 0 or self.shares @ reachable < level - _MAX_SHORTFALL:
                return [], 0.0

    def _sole_cause(self, seed: int, allowed: Bools) -> Floats:
        """In proportion to each near copy's probability of being the cause, if only one is; or else zeros.

        Near copies can split one effect between them, and so give a set several chances of having a member
        in the model. A single cause gives it one. So the set must reach its level among these too.
        """
        near = allowed & (self.evidence.correlations[seed] >= _NEAR_COPY) & self.evidence.smooth
        alone = np.bincount(self.subset, near[self.member], len(self.shares)) == 1
        often_alone = self.shares @ alone >= _SELDOM
        if self.inclusion[seed] < (_SELDOM if often_alone else 0.5):
            return self.inclusion * near
        return self._share_among(alone) * near * often_alone

    def _probability(self, hits: Floats, expected: float) -> float:
        """That a set has a member in the model, given the number of `hits` that it has in each subset.

        Their `expected` number is known more closely than the draws show it, and serves as a control variate.
        So if the members exclude each other, or there is one, this is the sum of their probabilities.
        """
        covered, mean = self.shares @ (hits > 0), self.shares @ hits
        if not self.evidence.smooth:
            return float(covered)
        variance = self.shares @ (hits - mean) ** 2
        slope = mean * (1 - covered) / variance if variance > 1e-12 else 1
        return min(float(covered + slope * (expected - mean)), float(expected), 1.0)

    def _gains(self, missed: Any, allowed: Bools) -> Floats:
        """What each member would add, given the share of the draws that have it and the set has `missed`."""
        if not self.evidence.smooth:
            return missed * np.sqrt(self.inclusion)
        one_draw, rare = 1 / self.evidence.counts.sum(), allowed & (self.inclusion < _RARE)
        pooled_missed, pooled_drawn = (
            np.bincount(self._likeliest_copy, shares * rare)[self._likeliest_copy] + one_draw
            for shares in (missed, self.drawn)
        )
        new = np.where(rare, pooled_missed / pooled_drawn, missed / np.maximum(self.drawn, one_draw))
        return self.inclusion * new
