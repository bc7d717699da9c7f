"""Bayesian model averaging: the posterior's coefficients in the data's units, and means over their draws."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l0reg.core.model import linear_predictor
from l0reg.core.problem import Problem
from l0reg.design.base import Design, cuts
from l0reg.families.base import Family
from l0reg.families.cox import Cox
from l0reg.inference.posterior.sampling import Sampler
from l0reg.utils.arrays import Floats, Ints

# So many sweeps get so many antithetic pairs each of draws of their coefficients.
_SWEEPS_KEPT, _PAIRS = 125, 4
# Each of those draws gives so many new responses.
_RESPONSES_PER_DRAW = 4
_VALUES_AT_ONCE = 2**20
# With this share of its entries, a matrix multiplies faster as a dense one.
_DENSE = 0.1
# Pairs of draws that get their own baseline hazard. Many rows or events leave little doubt, and get fewer.
_MIN_BASELINE_PAIRS, _MAX_BASELINE_PAIRS = 2, 125
_MAX_HAZARDS, _MAX_ETAS = 2**15, 2**21


@dataclass(frozen=True)
class Coefficients:
    """A linear predictor. `family` holds any cut points that go with it."""

    family: Family
    columns: Ints  # ascending
    coef: Floats  # m x len(columns)
    intercept: Floats

    def mixed(self, other: "Coefficients", weight: float) -> "Coefficients":
        """(1 - weight) times this, plus `weight` times the `other`."""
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
    """Draws of the coefficients, in antithetic pairs.

    The methods centre them on a given linear predictor `eta`, and scale their deviations by `spread`.
    """

    columns: Ints  # ascending
    coef: Any  # sparse, (draws m) x len(columns)
    intercepts: Floats  # draws x m
    profiles: Floats  # draws x cut points
    dispersions: Floats  # draws, or draws x m for several responses

    def _deviations(self, eta: Floats, design: Design, places: Ints) -> Iterator[tuple[Floats, Floats]]:
        """For some rows at a time: `eta`, and how far each draw lies from the draws' mean (draws x m x rows).

        `places` are those of `columns` in `design`.
        """
        x = design.columns(places) if len(places) and eta.size else np.zeros((len(places), eta.shape[1]))
        coef = self.coef.toarray() if self.coef.nnz > _DENSE * np.prod(self.coef.shape) else self.coef
        for rows in cuts(0, eta.shape[1], _VALUES_AT_ONCE // self.intercepts.size + 1):
            deviations = (coef @ x[:, rows]).reshape(*self.intercepts.shape, -1)
            deviations += self.intercepts[..., None]
            deviations -= deviations.mean(axis=0)
            yield eta[:, rows], deviations

    def _means(self, family: Family, eta: Floats, deviations: Floats, spread: float) -> Floats:
        """Each draw's mean response, at eta + spread deviations. `deviations` is overwritten."""
        deviations *= spread
        deviations += eta
        if family.has_profile:
            draws = zip(self._families(family, spread), deviations, strict=True)
            return np.array([own.mean(drawn) for own, drawn in draws])
        means = family.mean(deviations.swapaxes(0, 1).reshape(len(eta), -1))
        return means.reshape(len(deviations), eta.shape[1], *means.shape[1:])

    def _families(self, family: Family, spread: float) -> list[Family]:
        profiles = np.sort(_profile(family) + spread * (self.profiles - self.profiles.mean(axis=0)))
        return [family.with_profile(profile) if family.has_profile else family for profile in profiles]

    def mean(self, family: Family, eta: Floats, design: Design, places: Ints, spread: float) -> Floats:
        """The mean response. It is NaN where an exponential link lets one draw outweigh all the others."""
        parts = []
        for some, deviations in self._deviations(eta, design, places):
            means = self._means(family, some, deviations, spread)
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
        parts = [some + spread * deviations for some, deviations in self._deviations(eta, design, places)]
        return np.concatenate(parts, axis=2)

    def interval(
        self, family: Family, eta: Floats, design: Design, places: Ints, alpha: float, kind: str
    ) -> Floats:
        """The two ends, each shaped as the mean. They are values that were drawn, so counts stay whole."""
        rng, parts = np.random.default_rng(0), []
        for some, deviations in self._deviations(eta, design, places):
            known = np.isfinite(some).all(axis=0)
            some, deviations = np.where(known, some, 0), np.where(known, deviations, 0)
            if kind == "mean":
                values = self._means(family, some, deviations, 1)
            else:
                etas = np.tile(some + deviations, _RESPONSES_PER_DRAW)
                draws = zip(self._families(family, 1), etas, self.dispersions, strict=True)
                values = np.array([own.sample(rng, drawn, dispersion) for own, drawn, dispersion in draws])
                values = values.reshape(len(values) * _RESPONSES_PER_DRAW, some.shape[1], *values.shape[2:])
            ends = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0, method="inverted_cdf")
            parts.append(ends.astype(float))
            parts[-1][:, ~known] = np.nan
        return np.concatenate(parts, axis=1)


@dataclass(frozen=True)
class Baselines:
    """`Cox.baseline` and `Cox.follow_up`, with a row of log hazards for each of `Scatter.thinned`'s draws."""

    steps: tuple[Floats, ...]  # those of the first draw
    log_hazards: Floats
    follow_up: tuple[float, ...]

    def survival(self, family: Cox, etas: Floats, times: Floats, strata: Floats) -> Floats:
        """The mean of the draws' curves (rows x times), given each draw's linear predictor."""
        steps, total = family.steps_at(times, self.steps, strata), np.zeros((len(strata), len(times)))
        for eta, log_hazard in zip(etas, self.log_hazards, strict=True):
            total += np.exp(-family.hazard_at(eta, steps, log_hazard, strata))
        return total / len(etas)


def draw_baselines(problem: Problem, family: Cox, eta: Floats, scatter: Scatter, spread: float) -> Baselines:
    """`eta` is the posterior's mean on the problem's rows."""
    y, weights = problem.y, problem.weights
    eta = np.where(weights > 0, eta, 0)
    affordable = min(_MAX_HAZARDS // len(family.baseline(y, weights, eta)[0]), _MAX_ETAS // len(y))
    thinned = scatter.thinned(min(max(affordable, _MIN_BASELINE_PAIRS), _MAX_BASELINE_PAIRS))
    etas = thinned.linear(eta, problem.design, scatter.columns, spread)
    each = [family.baseline(y, weights, drawn) for drawn in etas]
    return Baselines(each[0], np.array([baseline[1] for baseline in each]), family.follow_up(y, weights))


def _profile(family: Family) -> Floats:
    return np.array(list(family.profile.values()))


def _in_data_units(sampler: Sampler, places: Ints, coef: Floats) -> tuple[Ints, Floats, Floats]:
    """Columns, slopes and intercepts, for coefficients (... x m x columns) of the terms at `places`."""
    pool, workspace = sampler.pool, sampler.workspace
    flat = (coef * pool.factors[pool.columns_of(places)]).reshape(np.prod(coef.shape[:-1]), coef.shape[-1])
    columns, slopes, intercepts = workspace.scaling.in_data_units(pool.terms[places], flat)
    return columns, slopes, intercepts.reshape(coef.shape[:-1]) + workspace.shift


def posterior_mean(sampler: Sampler) -> Coefficients:
    places, mean = np.flatnonzero(sampler.times_drawn), sampler.coef_sums / len(sampler.subsets)
    found = _in_data_units(sampler, places, mean[sampler.pool.columns_of(places)].T)
    return Coefficients(sampler.problem.family, *found).profiled(sampler.problem)


def draw_scatter(sampler: Sampler, mean: Coefficients) -> Scatter:
    """From the normal approximation to the coefficients of each of some evenly spaced sweeps."""
    from scipy import sparse

    chain, problem, noise = sampler.chains[0], sampler.problem, sampler.noise
    sweeps = list(zip(sampler.ridge_indices, sampler.subsets, strict=True))
    kept = Counter(sweeps[i * len(sweeps) // _SWEEPS_KEPT] for i in range(_SWEEPS_KEPT))
    places, rng = np.flatnonzero(sampler.times_drawn), np.random.default_rng(sampler.seed)
    layout, n_draws = sampler.pool.columns_of(places), 2 * _PAIRS * _SWEEPS_KEPT
    coef, scales, done = np.zeros((n_draws, len(noise), len(layout))), np.empty(n_draws), 0
    for (ridge_index, subset), count in sorted(kept.items()):
        chain.move_to(subset, ridge_index)
        rows = slice(done, done + 2 * _PAIRS * count)
        columns, drawn, scales[rows] = chain.draw_coefficients(rng, _PAIRS * count)
        coef[rows, :, np.searchsorted(layout, columns)] = drawn
        done = rows.stop
    columns, slopes, intercepts = _in_data_units(sampler, places, coef)
    if not (problem.family.has_intercept or problem.family.has_profile):
        # Only contrasts of rows are known, so the draws agree on the mean row, and not on a row of zeros.
        intercepts = -(slopes @ problem.moments()[0][columns]).reshape(intercepts.shape)
    slopes = sparse.csr_array(slopes * np.tile(noise, n_draws)[:, None])
    profiles = _draw_profiles(problem, mean, slopes, rng) if problem.family.has_profile else intercepts[:, :0]
    dispersions = np.outer(scales * problem.family.deviance_unit, noise**2)
    return Scatter(columns, slopes, intercepts * noise, profiles, dispersions.squeeze())


def _draw_profiles(problem: Problem, mean: Coefficients, slopes: Any, rng: np.random.Generator) -> Floats:
    """The best cut points for each row of `slopes`, to first order, plus a draw of their own error."""
    family, y, weights = mean.family, problem.y, problem.weights
    x = problem.design.columns(mean.columns)
    centre, k = x @ weights / weights.sum(), len(x)
    information = family.joint_information(y, weights, mean.linear(problem), x - centre[:, None])
    covariance, deviations = np.linalg.pinv(information[k:, k:], hermitian=True), slopes.toarray() - mean.coef
    best = _profile(family) + (deviations @ centre)[:, None] - deviations @ information[:k, k:] @ covariance
    return best + rng.multivariate_normal(np.zeros(len(covariance)), covariance, len(best))
