"""The posterior's coefficients in the data's units, and predictions averaged over them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l0reg.core.model import linear_predictor
from l0reg.core.problem import Problem
from l0reg.design.base import Design
from l0reg.design.pieces import cuts
from l0reg.families.base import Family
from l0reg.inference.posterior.sampling import Draws, Sampler, coefficient_sums
from l0reg.utils.arrays import Floats, Ints

# So many sweeps get so many pairs each of opposite draws of their coefficients' error.
_SWEEPS_KEPT, _PAIRS = 125, 4
# Each of those draws gives so many new responses.
_RESPONSES_PER_DRAW = 4
_VALUES_AT_ONCE = 2**20
# With this share of its entries, a matrix multiplies faster as a dense one.
_DENSE = 0.1


@dataclass(frozen=True)
class Coefficients:
    """A linear predictor. `family` holds any cut points that go with it."""

    family: Family
    columns: Ints  # ascending
    coef: Floats  # m x len(columns)
    intercept: Floats

    def mixed(self, other: "Coefficients", weight: float) -> "Coefficients":
        """With `weight` on `other`."""
        columns = np.union1d(self.columns, other.columns)
        coef = np.zeros((len(self.coef), len(columns)))
        coef[:, np.searchsorted(columns, self.columns)] = (1 - weight) * self.coef
        coef[:, np.searchsorted(columns, other.columns)] += weight * other.coef
        family = self.family
        if family.has_profile:
            family = family.with_profile((1 - weight) * _profile(family) + weight * _profile(other.family))
        return Coefficients(family, columns, coef, (1 - weight) * self.intercept + weight * other.intercept)

    def scaled(self, factors: Floats) -> "Coefficients":
        """For responses so many times as large."""
        return replace(self, coef=self.coef * factors[:, None], intercept=self.intercept * factors)

    def linear(self, problem: Problem) -> Floats:
        """On the problem's rows, with its offset."""
        coef = np.zeros((len(self.coef), problem.design.shape[1]))
        coef[:, self.columns] = self.coef
        return linear_predictor(problem.design, coef, self.intercept, problem.offset)

    def profiled(self, problem: Problem) -> "Coefficients":
        if not self.family.has_profile:
            return self
        return replace(self, family=self.family.profiled(problem.y, problem.weights, self.linear(problem)))


@dataclass(frozen=True)
class Scatter:
    """Draws of the coefficients. Only their differences from their own mean are used."""

    columns: Ints  # ascending
    coef: Any  # sparse, (draws m) x len(columns)
    intercepts: Floats  # draws x m
    profiles: Floats  # draws x cut points
    dispersions: Floats  # draws, or draws x m for several responses

    def _moves(self, eta: Floats, design: Design, places: Ints) -> Iterator[tuple[Floats, Floats]]:
        """For some rows at a time: `eta`, and how far each draw lies from the draws' mean (draws x m x rows).

        `places` are those of `columns` in `design`.
        """
        x = design.columns(places) if len(places) and eta.size else np.zeros((len(places), eta.shape[1]))
        coef = self.coef.toarray() if self.coef.nnz > _DENSE * np.prod(self.coef.shape) else self.coef
        for rows in cuts(0, eta.shape[1], _VALUES_AT_ONCE // self.intercepts.size + 1):
            moves = (coef @ x[:, rows]).reshape(*self.intercepts.shape, -1)
            moves += self.intercepts[..., None]
            moves -= moves.mean(axis=0)
            yield eta[:, rows], moves

    def _means(self, family: Family, eta: Floats, moves: Floats, spread: float) -> Floats:
        """Each draw's, `spread` times as far from `eta` as it was drawn. `moves` is overwritten."""
        moves *= spread
        moves += eta
        if family.has_profile:
            return np.array(
                [own.mean(drawn) for own, drawn in zip(self._families(family, spread), moves, strict=True)]
            )
        means = family.mean(moves.swapaxes(0, 1).reshape(len(eta), -1))
        return means.reshape(len(moves), eta.shape[1], *means.shape[1:])

    def _families(self, family: Family, spread: float) -> list[Family]:
        profiles = np.sort(_profile(family) + spread * (self.profiles - self.profiles.mean(axis=0)))
        return [family.with_profile(profile) if family.has_profile else family for profile in profiles]

    def mean(self, family: Family, eta: Floats, design: Design, places: Ints, spread: float) -> Floats:
        """NaN where an exponential lets one draw outweigh all the others, so that their mean is chance."""
        parts = []
        for some, moves in self._moves(eta, design, places):
            means = self._means(family, some, moves, spread)
            with np.errstate(over="ignore"):
                parts.append(means.mean(axis=0))
            if family.exponential_mean:
                parts[-1][(means.max(axis=0) / len(means) > parts[-1] / 2) | np.isinf(parts[-1])] = np.nan
        return np.concatenate(parts)

    def thinned(self, count: int) -> "Scatter":
        """With so many evenly spaced pairs of the draws, for a model of one linear predictor."""
        pairs = np.arange(len(self.intercepts), dtype=np.intp).reshape(-1, 2)
        draws = pairs[np.arange(count) * len(pairs) // count].ravel()
        parts = (own[draws] for own in (self.coef, self.intercepts, self.profiles, self.dispersions))
        return Scatter(self.columns, *parts)

    def linear(self, eta: Floats, design: Design, places: Ints, spread: float) -> Floats:
        """Each draw's linear predictor: draws x m x n."""
        return np.concatenate(
            [some + spread * moves for some, moves in self._moves(eta, design, places)], axis=2
        )

    def interval(
        self, family: Family, eta: Floats, design: Design, places: Ints, alpha: float, kind: str
    ) -> Floats:
        """The two ends, each shaped as the mean. They are values that were drawn, so counts stay whole."""
        rng, parts = np.random.default_rng(0), []
        for some, moves in self._moves(eta, design, places):
            known = np.isfinite(some).all(axis=0)
            some, moves = np.where(known, some, 0), np.where(known, moves, 0)
            if kind == "mean":
                values = self._means(family, some, moves, 1)
            else:
                draws = zip(
                    self._families(family, 1),
                    np.tile(some + moves, _RESPONSES_PER_DRAW),
                    self.dispersions,
                    strict=True,
                )
                values = np.array([own.sample(rng, drawn, dispersion) for own, drawn, dispersion in draws])
                values = values.reshape(len(values) * _RESPONSES_PER_DRAW, some.shape[1], *values.shape[2:])
            parts.append(
                np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0, method="inverted_cdf").astype(float)
            )
            parts[-1][:, ~known] = np.nan
        return np.concatenate(parts, axis=1)


def _profile(family: Family) -> Floats:
    return np.array(list(family.profile.values()))


def _in_data_units(sampler: Sampler, places: Ints, coef: Floats) -> tuple[Ints, Floats, Floats]:
    """Columns, slopes and intercepts, for coefficients (... x m x columns) of the terms at `places`."""
    pool, workspace = sampler.pool, sampler.workspace
    flat = (coef * pool.factors[pool.columns_of(places)]).reshape(np.prod(coef.shape[:-1]), coef.shape[-1])
    columns, slopes, intercepts = workspace.scaling.in_data_units(pool.terms[places], flat)
    return columns, slopes, intercepts.reshape(coef.shape[:-1]) + workspace.shift


def _places(draws: list[Draws]) -> Ints:
    return np.array(sorted({place for own in draws for subset in own.subsets for place in subset}), np.intp)


def posterior_mean(sampler: Sampler, draws: list[Draws]) -> Coefficients:
    places = _places(draws)
    mean = coefficient_sums(draws) / sum(len(own.subsets) for own in draws)
    found = _in_data_units(sampler, places, mean[sampler.pool.columns_of(places)].T)
    return Coefficients(sampler.problem.family, *found).profiled(sampler.problem)


def draw_scatter(sampler: Sampler, draws: list[Draws], mean: Coefficients) -> Scatter:
    """From the normal approximation to the coefficients of each of some evenly spaced sweeps."""
    from scipy import sparse

    pool, chain, problem, places = sampler.pool, sampler.chains[0], sampler.problem, _places(draws)
    sweeps = [sweep for own in draws for sweep in zip(own.rungs, own.subsets, strict=True)]
    kept = Counter(sweeps[i * len(sweeps) // _SWEEPS_KEPT] for i in range(_SWEEPS_KEPT))
    layout, rng, noise = pool.columns_of(places), np.random.default_rng(sampler.seed), sampler.noise
    coef = np.zeros((_SWEEPS_KEPT * _PAIRS, 2, len(noise), len(layout)))
    scales: list[float] = []
    for (rung, subset), count in sorted(kept.items()):
        chain.move_to(subset, rung)
        own, mode, errors, dispersions = chain.scatter(rng, count * _PAIRS)
        pairs = coef[len(scales) : len(scales) + len(errors)]
        pairs[..., np.searchsorted(layout, own)] = mode + np.stack([errors, -errors], axis=1)
        scales += dispersions.tolist()
    columns, slopes, intercepts = _in_data_units(
        sampler, places, coef.reshape(2 * len(coef), *coef.shape[2:])
    )
    if not (problem.family.has_intercept or problem.family.has_profile):
        # Only contrasts of rows are known, so the draws agree on the mean row, and not on a row of zeros.
        intercepts = -(slopes @ problem.moments()[0][columns]).reshape(intercepts.shape)
    slopes = sparse.csr_array(slopes * np.tile(noise, 2 * len(coef))[:, None])
    profiles = _draw_profiles(problem, mean, slopes, rng) if problem.family.has_profile else intercepts[:, :0]
    dispersions = np.outer(np.repeat(scales, 2) * problem.family.deviance_unit, noise**2)
    return Scatter(columns, slopes, intercepts * noise, profiles, dispersions.squeeze())


def _draw_profiles(problem: Problem, mean: Coefficients, slopes: Any, rng: np.random.Generator) -> Floats:
    """The best cut points for each row of `slopes`, to first order, plus a draw of their own error."""
    family, y, weights = mean.family, problem.y, problem.weights
    x = problem.design.columns(mean.columns)
    centre, k = x @ weights / weights.sum(), len(x)
    information = family.joint_information(y, weights, mean.linear(problem), x - centre[:, None])
    covariance, moves = np.linalg.pinv(information[k:, k:], hermitian=True), slopes.toarray() - mean.coef
    best = _profile(family) + (moves @ centre)[:, None] - moves @ information[:k, k:] @ covariance
    return best + rng.multivariate_normal(np.zeros(len(covariance)), covariance, len(best))
