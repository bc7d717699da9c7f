"""Running chains from unlike starts until they agree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy  # which loads scipy.special on first use

from l0reg.core.problem import Problem
from l0reg.inference.posterior.pace import Pace
from l0reg.inference.posterior.pool import Expansion, Pool
from l0reg.inference.posterior.prior import Prior
from l0reg.inference.posterior.survey import NEGLECTED, State, Survey, capacity, holds_all, log_bayes_factors
from l0reg.solvers.sampler.chain import Chain
from l0reg.solvers.state.active import Active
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
# An approximation whose strides are so seldom rejected is not worth expanding again.
_CLOSE = 0.2
# A prior variance so many times the typical one costs each term a factor of its square root in odds.
_DOMINANT = 25
_CLEAR = math.log(9)

Subset = tuple[int, ...]


@dataclass(frozen=True)
class Settings:
    expected_size: float | None
    candidates: int | None  # the terms before the caller's own screening
    seed: int
    prior_weights: Floats | None = None  # of each term; a zero leaves it out
    brief: bool = False  # enough for a mean, though not for probabilities


@dataclass
class Draws:
    """One chain's sweeps. Subsets are of places in the pool; `tally` and `coef` are sums."""

    subsets: list[Subset] = field(default_factory=list)
    rungs: list[int] = field(default_factory=list)
    heights: list[float] = field(default_factory=list)  # the log posterior
    tally: Floats | float = 0.0
    coef: Floats | float = 0.0

    def extend(self, chain: Chain, sweeps: int, pace: Pace) -> None:
        most = _ROUND * _LEAST_SQUARES_FACTOR  # between two reports of progress
        for done in range(0, sweeps, most):
            subsets, rungs, heights, tally, coef = chain.run(min(most, sweeps - done), *pace)
            self.subsets += subsets
            self.rungs += rungs.tolist()
            self.heights += heights.tolist()
            self.tally, self.coef = self.tally + tally, self.coef + coef
            progress.advance(len(subsets))

    @property
    def inclusion(self) -> Floats:
        return np.clip(np.asarray(self.tally) / len(self.subsets), 0, 1)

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
        self.problem, self.workspace = problem, _robust_workspace(problem, settings)
        self.settings, self.seed, self.rng = settings, settings.seed, np.random.default_rng(settings.seed)
        self.pace = Pace(2 + len(starts[0]), 2 + len(starts[0]))
        _check_informative(self.workspace)
        self.prior = self._prior()
        self.pool: Pool
        #: What each of several responses was divided by, to make their noise alike.
        self.noise = np.ones(self.workspace.loss.m)
        #: Of the terms outside the pool, unless there are none.
        self.survey: Survey | None = None
        self._room = capacity(self.workspace, settings.brief)
        self._warm_up([terms[self.workspace.usable[terms]][: self.prior.most] for terms in starts])

    def _prior(self) -> Prior:
        problem, settings = self.problem, self.settings
        n, candidates = problem.family.sample_size(problem.y, problem.weights), settings.candidates
        candidates = candidates or self.workspace.n_usable
        return Prior.of(self.workspace, n, candidates, settings.expected_size, settings.prior_weights)

    def _sweeps(self, count: int) -> int:
        """`count` sweeps of a small model, or fewer of a large one, since each is more steps."""
        count *= _LEAST_SQUARES_FACTOR if self.workspace.loss.quadratic else 1
        return max(round(count * min(_SMALL_MODEL / self.pace.resizes, 1)), _FEWEST_SWEEPS)

    def _seat(self, terms: Ints, states: Sequence[State], expansion: Expansion | None) -> None:
        """A new chain at each of `states`, on a pool of `terms`."""
        self.chains: list[Chain] = []  # frees their Gram matrix
        if self.pool.workspace is not self.workspace or not np.array_equal(terms, self.pool.terms):
            self.pool = Pool(self.workspace, terms)
        self.chains = self.pool.chains(
            self.prior, self.rng.integers(2**63, size=len(states)).tolist(), expansion
        )
        for chain, state in zip(self.chains, states, strict=True):
            self._move(chain, state)

    def _move(self, chain: Chain, state: State) -> Chain:
        chain.move_to(np.searchsorted(self.pool.terms, state[0]).tolist(), state[1])
        return chain

    def _advance(self, draws: list[Draws], sweeps: int, pace: Pace | None = None) -> list[Draws]:
        certain = self.survey.certain if self.survey else np.arange(0)
        pace = (pace or self.pace).among(self.pool, certain)
        thread_map(lambda i: draws[i].extend(self.chains[i], sweeps, pace), range(len(draws)))
        return draws

    def _start(self, starts: list[Ints]) -> None:
        workspace, terms = self.workspace, np.flatnonzero(self.workspace.usable)
        # Each chain begins by expecting a term to explain about a quarter of what the noise does.
        rung = int(np.abs(np.log(self.prior.ridges / (4 * workspace.curvature / workspace.total))).argmin())
        states, whole = [(start, rung) for start in starts], holds_all(workspace, self._room)
        self.pool = Pool(workspace, terms if whole else np.union1d(np.concatenate(starts), terms[0]))
        if not whole:
            self.survey = Survey.of(self.pool, self.prior, states)
            terms = self.survey.likeliest(workspace, self._room, False)
        if workspace.loss.quadratic:
            return self._seat(terms, states, None)
        return self._seat(
            terms, states, Expansion.among([self.pool.fitted(starts[0], self.prior.ridges[rung])])
        )

    def _warm_up(self, starts: list[Ints]) -> None:
        self._start(starts)
        for turn in range(_MOST_WARM_UPS):
            # Far from where the loss was expanded, a corrected chain could reject every way back.
            sweeps, pace = self._sweeps(_WARM_UP), self.pace if turn else self.pace._replace(stride=0)
            self._advance([Draws() for _ in starts], sweeps, pace)
            draws = self._advance([Draws() for _ in starts], sweeps)
            best = max(draws, key=lambda own: own.log_mass)
            # The entropy can be too high by about 1 for each term.
            trapped = [own.log_mass < best.log_mass - best.mean_size - _NEGLIGIBLE_MASS for own in draws]
            kept = [best if lost else own for own, lost in zip(draws, trapped, strict=True)]
            recent = [
                (self.pool.terms[list(own.subsets[at])], own.rungs[at])
                for at in (-1, -5, -9, -13)
                for own in kept
            ]
            if not (self._adapt(recent, best.mean_size, not turn) or any(trapped)):
                return

    def _adapt(self, recent: list[State], size: float, first: bool) -> bool:
        """Suit the pace, the pool and the approximation to these states. Returns whether to look again."""
        rejected = sum(chain.rejected for chain in self.chains) / (1 + sum(c.proposed for c in self.chains))
        self.pace = self.pace.tuned(self.pool, size, rejected)
        terms, lacking, expansion = self.pool.terms, False, None
        if self.survey is not None:
            self.survey = Survey.of(self.pool, self.prior, recent)
            lacking = np.delete(self.survey.additions, terms).max(initial=0) > AGREEMENT
            if first or lacking or self.survey.neglected(terms) > NEGLECTED:
                terms = self.survey.likeliest(self.workspace, self._room, not self.settings.brief)
        rough = first and rejected > _CLOSE
        changed = self._learn_nuisance(recent)
        if not (changed or rough or not np.array_equal(terms, self.pool.terms)):
            for chain, state in zip(self.chains, recent, strict=False):
                self._move(chain, state)
            return False
        if not self.workspace.loss.quadratic:
            expansion = Expansion.among(self._move(self.chains[0], state).fitted() for state in recent)
        self._seat(terms, recent[: len(self.chains)], expansion)
        return changed or lacking or rough

    def _learn_nuisance(self, states: list[State]) -> bool:
        """Estimate a dispersion in the loss, or each response's noise. Returns whether it moved."""
        family = self.problem.family
        several = family.least_squares and self.workspace.loss.m > 1
        if not (family.has_nuisance or several):
            return False
        models = [self.pool.fitted(terms, self.prior.ridges[rung]) for terms, rung in states[:N_CHAINS]]
        if not (self._equalise_noise(models) if several else self._learn_dispersion(models, states)):
            return False
        self.workspace = _robust_workspace(self.problem, self.settings)
        self.prior = self._prior()
        return True

    def _equalise_noise(self, models: list[Active]) -> bool:
        """Divide each response by its noise, unless those are alike already."""
        problem, share = self.problem, self.workspace.share
        rows = share > 0
        squares: Any = sum(model.derivatives()[0][:, rows] ** 2 @ (1 / share[rows]) for model in models)
        # A response that is fitted exactly has no noise to go by.
        noise = np.sqrt(np.where(squares > 1e-24 * squares.max(), squares / (squares.max() or 1), 1))
        if noise.min() > 0.95:
            return False
        offset = None if problem.offset is None else problem.offset / noise[:, None]
        self.problem, self.noise = replace(problem, y=problem.y / noise, offset=offset), self.noise * noise
        return True

    def _learn_dispersion(self, models: list[Active], states: list[State]) -> bool:
        """Take the median of the models' estimates, unless it is close to the present one."""
        problem, workspace = self.problem, self.workspace
        offset, learned = workspace.offset(), []
        for model, (terms, _) in zip(models, states, strict=False):
            eta = model.linear_predictor() + offset
            df = workspace.n_free + int(workspace.widths[terms].sum())
            learned.append(problem.family.reestimate(problem.y, problem.weights, eta, df))
        family = sorted(learned, key=lambda own: own.nuisance)[len(learned) // 2]
        if abs(math.log(family.nuisance / problem.family.nuisance)) < 0.1:
            return False
        self.problem = replace(problem, family=family)
        return True

    def run(self, total: int | None) -> list[Draws]:
        """So many sweeps in all, or by default until the chains agree closely."""
        draws = [Draws() for _ in self.chains]
        if total is not None:
            return self._advance(draws, -(-total // len(draws)))
        for _ in range(_MOST_ROUNDS):
            inclusion = [own.inclusion for own in self._advance(draws, self._sweeps(_ROUND))]
            if self.settings.brief or np.std(inclusion, axis=0, ddof=1).max() < _PRECISION * math.sqrt(
                len(draws)
            ):
                break
            worst = max(chain.rejected / (1 + chain.proposed) for chain in self.chains)
            self.pace = self.pace.tuned(self.pool, self.pace.resizes - 2, worst)
        return draws

    def dominant_ridge(self, draws: list[Draws]) -> float | None:
        """The learned ridge, if it expects effects that dwarf the usual ones."""
        ridge = float(np.median(self.prior.ridges[[rung for own in draws for rung in own.rungs]]))
        return ridge if ridge * _DOMINANT < self.prior.typical_ridge else None

    def overshadowed(self, signals: Ints, ridge: float) -> Ints:
        """The terms that would be likely beside `signals` under the usual ridge."""
        unexplained = np.ones(len(self.problem.terms))
        unexplained[self.pool.terms] = self.pool.unexplained(signals)
        model, ridges = self.pool.fitted(signals, 1e-12 * ridge), np.array([self.prior.typical_ridge])
        (odds,) = log_bayes_factors(self.workspace, self.prior, [model], ridges, unexplained)
        odds[signals] = -np.inf
        return np.flatnonzero(
            odds + np.diff(self.prior.log_subset)[min(len(signals), self.prior.most)] > _CLEAR
        )


def _robust_workspace(problem: Problem, settings: Settings) -> Workspace:
    """One far value must not set the scale of a column's prior."""
    mean, variance = problem.moments()
    bulk = None if problem.family.least_squares else heavy_tailed(problem, variance)
    workspace = workspace_for(problem, (mean, variance), bulk=bulk)
    if settings.prior_weights is not None:
        workspace.usable &= settings.prior_weights > 0
    return workspace


def _check_informative(workspace: Workspace) -> None:
    if not workspace.n_usable:
        raise ValueError(
            "posterior() has no terms to choose among: all are kept, constant or of prior weight 0."
        )
    if not workspace.null.loss > 100 * workspace.negligible:
        raise ValueError("posterior() has nothing to explain: the model without any term fits exactly.")
