"""From the chains' draws to the evidence on each term."""

from collections import Counter
from itertools import combinations
from typing import Any

import numpy as np

from l0reg.inference.posterior.evidence import NEAR, Evidence
from l0reg.inference.posterior.pool import Pool
from l0reg.inference.posterior.sampling import Draws, Sampler, coefficient_sums
from l0reg.utils.arrays import Floats, Ints

# A credible set may hold the likeliest terms, as many as this and at least so likely;
_LIKELIEST, _LEAST_INCLUSION = 400, 3e-4
# and all the near copies of one of them that are at least so likely, and together so likely.
_LEAST_COPY, _LEAST_TOGETHER = 1e-6, 0.25
# Columns whose correlation is this close to 1 are copies.
_COPIES = 1e-10
# A term that was never drawn has the effect of one that was, if their correlation is at least this.
_ALIKE = 0.99


def gather_evidence(sampler: Sampler, draws: list[Draws]) -> Evidence:
    pool, by_chain = sampler.pool, np.array([own.inclusion for own in draws])
    counted = Counter(subset for own in draws for subset in own.subsets).most_common()
    counts = np.array([count for _, count in counted])
    places = np.array([place for subset, _ in counted for place in subset], np.intp)
    drawn = np.bincount(places, np.repeat(counts, [len(subset) for subset, _ in counted]), len(pool.terms))
    chances = _probabilities(np.array([own.tally for own in draws]).sum(axis=0)) / counts.sum()
    likely, signed = _possible_members(pool, chances)
    rows, copies, group = _copies(pool, likely, np.abs(signed), sampler.prior.weights)
    sizes = np.bincount(group)
    for own in (chances, *by_chain):  # copies are equally likely, whichever of them a chain met
        own[copies] = (np.bincount(group, own[copies]) / sizes)[group]
    between = signed[np.ix_(rows, likely[rows])]
    signs, sums = np.sign(signed[rows[group], copies]), coefficient_sums(draws)[pool.starts[copies], 0]
    means = (
        signs
        * _mean_effects(np.bincount(group, signs * sums), np.bincount(group, drawn[copies]), between)[group]
    )
    single = (pool.widths[copies] == 1) & (pool.workspace.loss.m == 1) & ~np.isnan(means)
    terms = pool.terms[copies[single]]
    effects = means[single] * pool.workspace.scaling.column_factors(terms)
    inclusion = (
        np.zeros(len(sampler.problem.terms)) if sampler.survey is None else sampler.survey.additions.copy()
    )
    inclusion[pool.terms] = 0
    outside, numbers = float(inclusion.sum()), pool.terms.tolist()
    inclusion[pool.terms] = np.minimum(chances, 1)
    return Evidence(
        inclusion,
        [tuple(numbers[place] for place in subset) for subset, _ in counted],
        counts,
        [part.tolist() for part in np.split(pool.terms[copies], sizes.cumsum())[:-1]],
        np.abs(between).round(8),  # which halves a saved file
        dict(zip(terms.tolist(), effects.tolist(), strict=True)),
        float(np.ptp(by_chain, axis=0).max()),
        outside,
        smooth=True,
    )


def _probabilities(tally: Floats) -> Floats:
    """A rejected term's tally can fall below zero. It is made good by the others of less than one draw."""
    owed, tally = -tally[tally < 0].sum(), np.maximum(tally, 0)
    faint = tally < 1
    if owed and tally[faint].any():
        tally[faint] *= max(1 - owed / tally[faint].sum(), 0)
    return tally


def _possible_members(pool: Pool, chances: Floats) -> tuple[Ints, Floats]:
    """Their places, the likeliest first, and their correlations with every term."""
    order = np.argsort(-chances, kind="stable")
    first = order[: min(np.count_nonzero(chances >= _LEAST_INCLUSION), _LIKELIEST)]
    if not len(first) and chances.sum() >= _LEAST_TOGETHER:
        first = order[:1]
    signed = _correlations(pool, first)
    near = np.abs(signed) >= NEAR
    wanted = near[near @ chances >= _LEAST_TOGETHER].any(axis=0) & (chances >= _LEAST_COPY)
    more = order[len(first) :][wanted[order[len(first) :]]]
    if not len(more):
        return first, signed
    places = np.append(first, more)
    return places, _correlations(pool, places)


def _mean_effects(sums: Any, draws: Any, correlations: Floats) -> Floats:
    means = np.divide(sums, draws, out=np.full(len(sums), np.nan), where=draws > 0)
    for member in np.flatnonzero(draws == 0):
        alike = np.sign(correlations[member]) * (np.abs(correlations[member]) >= _ALIKE)
        if count := np.abs(alike) @ draws:
            means[member] = alike @ sums / count
    return means


def _copies(
    pool: Pool, places: Ints, correlations: Floats, weights: Floats | None
) -> tuple[Ints, Ints, Ints]:
    """Which of `places` are the first of their kind; all their copies in the pool; and whose copy each is."""
    if not len(places):
        return places, places, places
    same = (correlations > 1 - _COPIES) & (pool.widths == 1) & (pool.widths[places, None] == 1)
    if weights is not None:  # which tell copies apart
        same &= weights[pool.terms] == weights[pool.terms[places], None]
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
