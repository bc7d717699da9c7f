"""Running chains from unlike starts until they agree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy  # which loads scipy.special on first use

from l0reg.core.problem import Problem
from l0reg.inference.posterior.pool import Pool, capacity, likeliest, log_bayes_factors
from l0reg.inference.posterior.prior import Prior
from l0reg.solvers.sampler.chain import Chain
from l0reg.solvers.state.bulk import heavy_tailed
from l0reg.solvers.state.factory import workspace_for
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils import progress
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.parallel import thread_map

N_CHAINS = 4
# Sweeps of each chain: to warm up, and in each round of the run. Least squares affords more.
_WARM_UP, _ROUND = 15, 80
_LEAST_SQUARES_FACTOR = 2
_SMALL_MODEL = 6
_FEWEST_SWEEPS = 14
# An automatic run ends once no inclusion probability has a larger standard error, or after so many rounds.
_PRECISION = 0.025
_MOST_ROUNDS = 6
#: Chains disagree if they put some term's probability further apart than this.
AGREEMENT = 0.3
# Warming up is repeated, at most so often, while the pool or a nuisance parameter changes.
_MOST_WARM_UPS = 4
# A chain is moved while warming up if it is trapped where there is less than exp(-this) of the mass.
_NEGLIGIBLE_MASS = 6.0
# The most gradients that one pass compares with every term, and the most products that it may hold.
_MOST_STATES = 48
_MOST_PRODUCTS = 2**23

Subset = tuple[int, ...]


@dataclass(frozen=True)
class Settings:
    expected_size: float | None
    candidates: int | None  # the terms before the caller's own screening
    seed: int


@dataclass
class Draws:
    """One chain's sweeps. Subsets are of places in the pool; `tally` and `coef` are sums."""

    subsets: list[Subset] = field(default_factory=list)
    rungs: list[int] = field(default_factory=list)
    heights: list[float] = field(default_factory=list)  # the log posterior
    tally: Floats | float = 0.0
    coef: Floats | float = 0.0

    def extend(self, chain: Chain, sweeps: int, resizes: int) -> None:
        most = _ROUND * _LEAST_SQUARES_FACTOR  # between two reports of progress
        for done in range(0, sweeps, most):
            subsets, rungs, heights, tally, coef = chain.run(min(most, sweeps - done), resizes)
            self.subsets += subsets
            self.rungs += rungs.tolist()
            self.heights += heights.tolist()
            self.tally, self.coef = self.tally + tally, self.coef + coef
            progress.advance(len(subsets))

    @property
    def inclusion(self) -> Floats:
        return np.minimum(np.asarray(self.tally) / len(self.subsets), 1)

    @property
    def mean_size(self) -> float:
        return float(np.mean([len(subset) for subset in self.subsets]))

    @property
    def log_mass(self) -> float:
        """Of the region visited: its mean log posterior, and its entropy were the terms independent."""
        chances = self.inclusion
        return float(
            np.mean(self.heights) + (scipy.special.entr(chances) + scipy.special.entr(1 - chances)).sum()
        )


def coefficient_sums(draws: list[Draws]) -> Floats:
    """Over every sweep of every chain: the pool's columns x m."""
    return np.array([own.coef for own in draws]).sum(axis=0)


class Sampler:
    """`starts` are subsets of the problem's terms, one for each chain."""

    def __init__(self, problem: Problem, starts: Sequence[Ints], settings: Settings) -> None:
        self.problem, self.workspace = problem, _robust_workspace(problem)
        self.settings, self.seed, self.rng = settings, settings.seed, np.random.default_rng(settings.seed)
        self._resizes = 2 + len(starts[0])  # the steps of a sweep that can change the size
        _check_informative(self.workspace)
        self.prior = self._prior()
        #: For the terms outside the pool, an estimate of their inclusion probabilities.
        self.outside = np.zeros(len(problem.terms))
        self._warm_up([terms[self.workspace.usable[terms]][: self.prior.most] for terms in starts])

    def _prior(self) -> Prior:
        problem, settings = self.problem, self.settings
        n, candidates = problem.family.sample_size(problem.y, problem.weights), settings.candidates
        return Prior.of(self.workspace, n, candidates or self.workspace.n_usable, settings.expected_size)

    def _sweeps(self, count: int) -> int:
        """`count` sweeps of a small model, or fewer of a large one, since each is more steps."""
        count *= _LEAST_SQUARES_FACTOR if self.workspace.loss.quadratic else 1
        return max(round(count * min(_SMALL_MODEL / self._resizes, 1)), _FEWEST_SWEEPS)

    def _seat(self, terms: Ints, starts: Sequence[Ints], rungs: Sequence[int]) -> None:
        """New chains, on a pool of `terms`."""
        self.pool = Pool(self.workspace, terms)
        self.chains = [self.pool.chain(self.prior, int(self.rng.integers(2**63))) for _ in starts]
        for chain, start, rung in zip(self.chains, starts, rungs, strict=True):
            chain.move_to(np.searchsorted(terms, start).tolist(), rung)

    def _advance(self, draws: list[Draws], sweeps: int) -> list[Draws]:
        thread_map(lambda i: draws[i].extend(self.chains[i], sweeps, self._resizes), range(len(draws)))
        return draws

    def _warm_up(self, starts: list[Ints]) -> None:
        workspace = self.workspace
        whole = (
            workspace.widths[workspace.usable].sum() <= 1.25 * capacity(workspace) or workspace.n_usable < 50
        )
        # Each chain begins by expecting a term to explain about a quarter of what the noise does.
        rungs = [
            int(np.abs(np.log(self.prior.ridges / (4 * workspace.curvature / workspace.total))).argmin())
        ]
        held, rungs = np.unique(np.concatenate(starts)), rungs * len(starts)
        self._seat(
            np.flatnonzero(workspace.usable) if whole else np.union1d(held, workspace.usable.argmax()),
            starts,
            rungs,
        )
        if not whole:
            self._seat(self._review_pool([*zip(starts, rungs, strict=True)])[0], starts, rungs)
        for _ in range(_MOST_WARM_UPS):
            self._advance([Draws() for _ in starts], self._sweeps(_WARM_UP))
            draws = self._advance([Draws() for _ in starts], self._sweeps(_WARM_UP))
            best = max(draws, key=lambda own: own.log_mass)
            # The entropy can be too high by about 1 for each term.
            least = best.log_mass - best.mean_size - _NEGLIGIBLE_MASS
            kept = [own if own.log_mass > least else best for own in draws]
            self._resizes = 2 + round(best.mean_size)
            recent = [
                (self.pool.terms[list(own.subsets[at])], own.rungs[at])
                for at in (-1, -5, -9, -13)
                for own in kept
            ]
            terms, lacking = (self.pool.terms, False) if whole else self._review_pool(recent)
            changed = self._learn_nuisance(recent)
            if changed or not whole:
                self._seat(terms, *zip(*recent[: len(starts)], strict=True))
            else:
                for chain, own in zip(self.chains, kept, strict=True):
                    chain.move_to(own.subsets[-1], own.rungs[-1])
            if not (
                changed or lacking or any(own is not first for own, first in zip(kept, draws, strict=True))
            ):
                return

    def _visit(self, terms: Ints, rung: int) -> Chain:
        self.chains[0].move_to(np.searchsorted(self.pool.terms, terms).tolist(), rung)
        return self.chains[0]

    def _review_pool(self, models: list[tuple[Ints, int]]) -> tuple[Ints, bool]:
        """The terms for a pool around `models`, and whether the present one lacks a likely term.

        Leaving out each of a model's terms in turn shows its rivals.
        """
        workspace, states = self.workspace, []
        most = int(np.clip(_MOST_PRODUCTS // (len(workspace.usable) * workspace.loss.m), 12, _MOST_STATES))
        full = models[: most // 3]
        counts = np.bincount(np.concatenate([terms for terms, _ in models]), minlength=1)
        lesser = []
        for term in np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), most - len(full) - 1)]:
            terms, rung = next(model for model in models if term in model[0])
            lesser.append((terms[terms != term], rung))
        visited = [*full, *lesser, (np.arange(0), models[0][1])]
        for terms, rung in visited:
            model = self._visit(terms, rung).model
            gradient, curvature = model.derivatives()
            states.append((gradient, curvature.sum(), model.objective, self.prior.ridges[rung]))
        log_factors = log_bayes_factors(workspace, states)
        odds = (
            np.diff(self.prior.log_subset)[[len(terms) for terms, _ in full], None] + log_factors[: len(full)]
        )
        self.outside = scipy.special.expit(odds).mean(axis=0)
        lacking = np.delete(self.outside, self.pool.terms).max(initial=0) > AGREEMENT
        return likeliest(workspace, log_factors, np.flatnonzero(counts)), bool(lacking)

    def _learn_nuisance(self, models: list[tuple[Ints, int]]) -> bool:
        """Estimate a dispersion in the loss at these models. Returns whether it moved."""
        problem, workspace = self.problem, self.workspace
        if not problem.family.has_nuisance:
            return False
        offset, learned = workspace.offset(), []
        for terms, rung in models[:N_CHAINS]:
            eta = self._visit(terms, rung).model.linear_predictor() + offset
            df = len(workspace.free) + int(workspace.widths[terms].sum())
            learned.append(problem.family.reestimate(problem.y, problem.weights, eta, df))
        family = sorted(learned, key=lambda own: own.nuisance)[len(learned) // 2]
        if abs(math.log(family.nuisance / problem.family.nuisance)) < 0.1:
            return False
        self.problem = replace(problem, family=family)
        self.workspace = _robust_workspace(self.problem)
        self.prior = self._prior()
        return True

    def run(self, total: int | None) -> list[Draws]:
        """So many sweeps in all, or by default until the chains agree closely."""
        draws = [Draws() for _ in self.chains]
        if total is not None:
            return self._advance(draws, -(-total // len(draws)))
        for _ in range(_MOST_ROUNDS):
            inclusion = [own.inclusion for own in self._advance(draws, self._sweeps(_ROUND))]
            if np.std(inclusion, axis=0, ddof=1).max() < _PRECISION * math.sqrt(len(draws)):
                break
        return draws

    def typical_effect(self, draws: list[Draws]) -> float:
        """The learned standard deviation of a standardised coefficient, over that of one row's noise."""
        ridge = np.median(self.prior.ridges[[rung for own in draws for rung in own.rungs]])
        return math.sqrt(self.workspace.curvature / (ridge * self.workspace.total))

    def run_briefly(self) -> list[Draws]:
        """Enough for a mean, though not for probabilities."""
        return self._advance([Draws() for _ in self.chains], self._sweeps(_ROUND))


def _robust_workspace(problem: Problem) -> Workspace:
    """One far value must not set the scale of a column's prior."""
    mean, variance = problem.moments()
    bulk = None if problem.family.least_squares else heavy_tailed(problem, variance)
    return workspace_for(problem, (mean, variance), bulk=bulk)


def _check_informative(workspace: Workspace) -> None:
    if not workspace.n_usable:
        raise ValueError("posterior() has no terms to choose among: all are kept, or constant.")
    if not workspace.null.loss > 100 * workspace.negligible:
        raise ValueError("posterior() has nothing to explain: the model without any term fits exactly.")
