"""What the draws say about the terms."""

from collections import Counter
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from l0reg.inference.posterior.pool import Pool
from l0reg.inference.posterior.sampling import Draws, Sampler, Subset, coefficient_sums
from l0reg.utils.arrays import Floats, Ints

# Only terms at least this likely, and only so many, can be members of a credible set.
_LEAST_INCLUSION = 3e-4
_MOST_MEMBERS = 400
# Columns whose correlation is this close to 1 are copies.
_COPIES = 1e-10
# A term less likely than this starts no set.
_LEAST_SEED = 0.005


@dataclass(frozen=True)
class CredibleSet:
    terms: list[int]  # the likeliest first
    probability: float
    purity: float


@dataclass(frozen=True)
class Evidence:
    """Terms are positions in the problem's `Terms`."""

    inclusion: Floats
    subsets: list[Subset]  # distinct, the most often drawn first
    counts: Ints
    #: The terms that a credible set may hold, the likeliest first, each with its exact copies.
    members: list[list[int]]
    correlations: Floats  # absolute, between those
    #: For those that have one coefficient, its mean where the term is in the model, in the data's units.
    effects: dict[int, float]
    #: How far apart the chains put the probability of any one term.
    disagreement: float

    @property
    def sizes(self) -> Floats:
        return np.bincount([len(subset) for subset in self.subsets], self.counts) / self.counts.sum()

    def credible_sets(self, level: float, purity: float) -> list[CredibleSet]:
        """From the likeliest free term, a set takes in the correlated term that covers most of the draws not
        yet covered, until it covers `level` of them.
        """
        place = {term: i for i, copies in enumerate(self.members) for term in copies}
        held = np.zeros((len(self.members) + 1, len(self.subsets)), bool)
        draws = np.repeat(np.arange(len(self.subsets)), [len(subset) for subset in self.subsets])
        held[[place.get(term, -1) for subset in self.subsets for term in subset], draws] = True
        chances = np.array([self.inclusion[copies].sum() for copies in self.members])
        held, shares, free = held[:-1], self.counts / self.counts.sum(), np.ones(len(chances), bool)
        found, most_missed = [], 1 - level + 1e-12
        for seed in np.flatnonzero(chances >= _LEAST_SEED).tolist():
            allowed = free & (self.correlations[seed] >= purity)
            if not free[seed] or shares @ ~held[allowed].any(axis=0) > most_missed:
                continue
            taken, missed = [seed], ~held[seed]
            while shares @ missed > most_missed:
                rivals = np.flatnonzero(allowed)
                gains = held[np.ix_(rivals, np.flatnonzero(missed))] @ shares[missed]
                if not gains.any():
                    break
                # A few draws tell little of a faint term, so its smoother inclusion probability has a say.
                taken.append(int(rivals[np.argmax(gains * np.sqrt(chances[rivals]))]))
                allowed &= self.correlations[taken[-1]] >= purity
                missed &= ~held[taken[-1]]
            else:
                free[taken] = False
                terms = sorted(
                    (t for i in taken for t in self.members[i]), key=lambda t: (-self.inclusion[t], t)
                )
                least = self.correlations[np.ix_(taken, taken)].min()
                found.append(CredibleSet(terms, float(1 - shares @ missed), float(least)))
        return sorted(found, key=lambda own: -own.probability)


def gather_evidence(sampler: Sampler, draws: list[Draws]) -> Evidence:
    pool, by_chain = sampler.pool, np.array([own.inclusion for own in draws])
    counted = Counter(subset for own in draws for subset in own.subsets).most_common()
    counts, chances = np.array([count for _, count in counted]), by_chain.mean(axis=0)
    drawn = np.zeros(len(chances))
    places = [place for subset, _ in counted for place in subset]
    np.add.at(drawn, places, np.repeat(counts, [len(subset) for subset, _ in counted]))
    likely = np.argsort(-chances, kind="stable")
    likely = likely[(drawn[likely] > 0) & (chances[likely] >= _LEAST_INCLUSION)][:_MOST_MEMBERS]
    signed = _correlations(pool, likely)
    absolute = np.abs(signed)
    rows, copies, group = _copies(pool, likely, absolute)
    sizes = np.bincount(group)
    for own in by_chain:  # copies are equally likely, whichever of them a chain met
        own[copies] = (np.bincount(group, own[copies]) / sizes)[group]
    members = [part.tolist() for part in np.split(pool.terms[copies], sizes.cumsum())[:-1]]
    signs, sums = np.sign(signed[rows[group], copies]), coefficient_sums(draws)[pool.starts[copies], 0]
    means = signs * (np.bincount(group, signs * sums) / np.bincount(group, drawn[copies]))[group]
    single = (pool.widths[copies] == 1) & (pool.workspace.loss.m == 1)
    terms = pool.terms[copies[single]]
    effects = means[single] * pool.workspace.scaling.column_factors(terms)
    inclusion = sampler.outside.copy()
    inclusion[pool.terms] = by_chain.mean(axis=0)
    numbers = pool.terms.tolist()
    return Evidence(
        inclusion,
        [tuple(numbers[place] for place in subset) for subset, _ in counted],
        counts,
        members,
        absolute[rows][:, likely[rows]],
        dict(zip(terms.tolist(), effects.tolist(), strict=True)),
        float(np.ptp(by_chain, axis=0).max()),
    )


def _copies(pool: Pool, places: Ints, correlations: Floats) -> tuple[Ints, Ints, Ints]:
    """Which of `places` are the first of their kind; all their copies in the pool; and whose copy each is."""
    if not len(places):
        return places, places, places
    same = (correlations > 1 - _COPIES) & (pool.widths == 1) & (pool.widths[places, None] == 1)
    same[np.arange(len(places)), places] = True
    copies = np.flatnonzero(same.any(axis=0))
    first = same[:, copies].argmax(axis=0)
    order = np.argsort(first, kind="stable")
    rows, group = np.unique(first[order], return_inverse=True)
    return rows, copies[order], group


def _correlations(pool: Pool, places: Ints) -> Floats:
    """Of the terms at `places` with every term. That of a wide term is its first canonical correlation."""
    if not len(places):
        return np.zeros((0, len(pool.terms)))
    free = pool.starts[0]
    block = pool.correlations(pool.columns_of(places)[free:])[:, free:]
    if pool.widths.max() > 1:
        down, across = np.append(0, np.cumsum(pool.widths[places])), pool.starts - free
        norms = np.sqrt(np.add.reduceat(np.add.reduceat(block**2, down[:-1]), across[:-1], axis=1))
        for a, b in combinations(np.flatnonzero(pool.widths[places] > 1), 2):
            part = block[down[a] : down[a + 1], across[places[b]] : across[places[b] + 1]]
            norms[a, places[b]] = norms[b, places[a]] = np.linalg.norm(part, 2)
        block = np.copysign(norms, block[np.ix_(down[:-1], across[:-1])])
    block[np.arange(len(places)), places] = 1
    return block.clip(-1, 1, out=block)
