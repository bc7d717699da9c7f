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

# So many sweeps get two opposite draws each of their coefficients' error.
_SWEEPS_KEPT = 500
# Each of those draws gives so many new responses.
_RESPONSES_PER_DRAW = 4
_VALUES_AT_ONCE = 2**22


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
    dispersions: Floats

    def around(
        self, family: Family, eta: Floats, x: Floats, spread: float
    ) -> Iterator[tuple[Family, Floats]]:
        """Each draw's family and linear predictor, `spread` times as far from these as it was drawn."""
        moves = (self.coef @ x).reshape(len(self.intercepts), *eta.shape) + self.intercepts[..., None]
        moves -= moves.mean(axis=0)
        profiles = np.sort(_profile(family) + spread * (self.profiles - self.profiles.mean(axis=0)))
        for move, profile in zip(moves, profiles, strict=True):
            yield family.with_profile(profile) if family.has_profile else family, eta + spread * move

    def _by_rows(self, eta: Floats, design: Design, places: Ints) -> Iterator[tuple[Floats, Floats]]:
        """`places` are those of `columns` in `design`."""
        x = design.columns(places) if len(places) and eta.size else np.zeros((len(places), eta.shape[1]))
        for rows in cuts(0, eta.shape[1], _VALUES_AT_ONCE // (self.intercepts.size * _RESPONSES_PER_DRAW)):
            yield eta[:, rows], x[:, rows]

    def mean(self, family: Family, eta: Floats, design: Design, places: Ints, spread: float) -> Floats:
        parts = [
            sum(own.mean(drawn) for own, drawn in self.around(family, some, x, spread)) / len(self.intercepts)
            for some, x in self._by_rows(eta, design, places)
        ]
        return np.concatenate(parts)

    def interval(
        self, family: Family, eta: Floats, design: Design, places: Ints, alpha: float, kind: str
    ) -> Floats:
        """The two ends, each shaped as the mean. They are values that were drawn, so counts stay whole."""
        rng, parts = np.random.default_rng(0), []
        for some, x in self._by_rows(eta, design, places):
            known, values = np.isfinite(some).all(axis=0), []
            draws = self.around(family, np.where(known, some, 0), np.where(known, x, 0), 1)
            for (own, drawn), dispersion in zip(draws, self.dispersions, strict=True):
                if kind == "mean":
                    values.append(own.mean(drawn))
                else:
                    values += np.split(
                        own.sample(rng, np.tile(drawn, _RESPONSES_PER_DRAW), dispersion), _RESPONSES_PER_DRAW
                    )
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
    sweeps = [sweep for own in draws for sweep in zip(own.subsets, own.rungs, strict=True)]
    kept = Counter(sweeps[i * len(sweeps) // _SWEEPS_KEPT] for i in range(_SWEEPS_KEPT))
    layout, rng = pool.columns_of(places), np.random.default_rng(sampler.seed)
    coef = np.zeros((_SWEEPS_KEPT, 2, pool.workspace.loss.m, len(layout)))
    dispersions: list[float] = []
    for (subset, rung), count in kept.items():
        chain.move_to(subset, rung)
        mode, errors, scales = chain.scatter(rng, count)
        own = coef[len(dispersions) : len(dispersions) + count]
        own[..., np.searchsorted(layout, pool.columns_of(subset))] = mode + np.stack(
            [errors, -errors], axis=1
        )
        dispersions += (scales * problem.family.deviance_unit).tolist()
    columns, slopes, intercepts = _in_data_units(
        sampler, places, coef.reshape(2 * len(coef), *coef.shape[2:])
    )
    slopes = sparse.csr_array(slopes)
    profiles = _draw_profiles(problem, mean, slopes, rng) if problem.family.has_profile else intercepts[:, :0]
    return Scatter(columns, slopes, intercepts, profiles, np.repeat(dispersions, 2))


def _draw_profiles(problem: Problem, mean: Coefficients, slopes: Any, rng: np.random.Generator) -> Floats:
    """The best cut points for each row of `slopes`, plus a draw of their own error."""
    family, y, weights = mean.family, problem.y, problem.weights
    x, offset = problem.design.columns(mean.columns), 0 if problem.offset is None else problem.offset
    best = [_profile(family.profiled(y, weights, slopes[[i]] @ x + offset)) for i in range(slopes.shape[0])]
    covariance = np.linalg.pinv(
        family.joint_information(y, weights, mean.linear(problem), x[:0]), hermitian=True
    )
    return np.array(best) + rng.multivariate_normal(np.zeros(len(covariance)), covariance, len(best))
