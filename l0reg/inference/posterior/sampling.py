"""Running several chains from dispersed starts until they agree.

The warm-up adapts the pool of terms, the surrogate, any nuisance parameter, and the schedule of steps in a
sweep. The schedule decides only how fast the chains mix, and not their target.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy  # which loads scipy.special on first use

from l0reg.core.problem import Problem
from l0reg.inference.posterior.pool import MAX_NEGLECTED, WIDE, Pool, ScoreScreen, State, mean_expansion
from l0reg.inference.posterior.prior import Prior, PriorSettings
from l0reg.solvers.sampler.chain import Chain
from l0reg.solvers.state.factory import workspace_for
from l0reg.solvers.state.scaling import heavy_tailed
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils import progress
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.parallel import thread_map

N_CHAINS = 4
#: Chains disagree if they put some term's probability further apart than this.
AGREEMENT = 0.3
# The columns of a pool. The chains read their Gram matrix, which for the usual number takes 32 MB.
_USUAL_COLUMNS, _BRIEF_COLUMNS, _MIN_COLUMNS = 2000, 800, 300
# Sweeps of each chain, to warm up and in each round of the run. Least squares affords twice as many. A sweep
# of more size steps than a small model's counts as more than one.
_WARM_UP, _ROUND, _MIN_SWEEPS, _SMALL_MODEL_STEPS = 15, 80, 14, 6
# An automatic run ends once no inclusion probability has a larger standard error, or after so many rounds.
_STANDARD_ERROR, _MAX_ROUNDS = 0.025, 6
# The warm-up is repeated, at most so often, while the pool or a nuisance parameter changes.
_MAX_WARM_UPS = 4
# A chain is moved while warming up if it is trapped where there is less than exp(-this) of the mass.
_NEGLIGIBLE_MASS = 6.0
# Subchains are as long as leaves about this share of them rejected. If even single steps are rejected more
# often, exact steps are added. A surrogate with the second share of rejections is not worth improving.
_TARGET_REJECTION, _LOW_REJECTION = 0.4, 0.2
# Exact steps read the whole pool, and take at most about so many products in a sweep. One part in so many is
# always spent, since a chain can stick where the surrogate is poor, and the warm-up may not go there.
_EXACT_PRODUCTS, _EXACT_RESERVE = 2**21, 16
# A wide term waits a sweep between moves for every so many of its columns, but no longer than this.
_COLUMNS_PER_WAIT, _MAX_WAIT = 24, 14
# It waits far longer if it is certain, and has so many columns that they also leave no doubt of the ridge.
_CERTAIN_COLUMNS, _CERTAIN_WAIT = 150, 160


@dataclass
class Draws:
    """One chain's sweeps. Subsets are of places in the pool."""

    subsets: list[tuple[int, ...]] = field(default_factory=list)
    ridge_indices: list[int] = field(default_factory=list)
    log_posteriors: list[float] = field(default_factory=list)
    inclusion_sums: Any = 0.0  # for each of the pool's terms
    coef_sums: Any = 0.0  # the pool's columns x m

    def extend(self, chain: Chain, sweeps: int, schedule: tuple[int, int, float, int, int]) -> None:
        for done in range(0, sweeps, 2 * _ROUND):  # in parts, to report progress
            subsets, indices, logs, inclusion, coef = chain.run(min(2 * _ROUND, sweeps - done), *schedule)
            self.subsets += subsets
            self.ridge_indices += indices.tolist()
            self.log_posteriors += logs.tolist()
            self.inclusion_sums += inclusion
            self.coef_sums += coef
            progress.advance(len(subsets))

    @property
    def inclusion(self) -> Floats:
        return np.clip(self.inclusion_sums / len(self.subsets), 0, 1)

    @property
    def log_mass(self) -> float:
        """Of the region visited: its mean log posterior, plus its entropy were the terms independent."""
        entropy = scipy.special.entr(self.inclusion) + scipy.special.entr(1 - self.inclusion)
        return float(np.mean(self.log_posteriors) + entropy.sum())


class Sampler:
    """Warms up a chain from each of `starts`, which are subsets of the problem's terms.

    A `brief` run is enough for a posterior mean, though not for probabilities.
    """

    def __init__(
        self,
        problem: Problem,
        starts: Sequence[Ints],
        settings: PriorSettings,
        seed: int,
        brief: bool = False,
    ) -> None:
        self.settings, self.seed, self.brief = settings, seed, brief
        self._rng = np.random.default_rng(seed)
        workspace = _robust_workspace(problem, settings)
        if not workspace.n_usable:
            raise ValueError(
                "posterior() has no terms to choose among: all are kept, constant or of prior weight 0."
            )
        if not workspace.null.loss > 100 * workspace.negligible:
            raise ValueError("posterior() has nothing to explain: the model without any term fits exactly.")
        self.problem, self.workspace, self.prior = problem, workspace, Prior(workspace, settings)
        #: What each of several responses was divided by, to make their noise alike.
        self.noise = np.ones(workspace.loss.m)
        # The schedule, as `Chain.run` explains it.
        self._size_steps = self._subchain = 2 + len(starts[0])
        self._exact_steps = 0.0
        self._start([terms[workspace.usable[terms]][: self.prior.max_size] for terms in starts])
        self._warm_up()

    def _start(self, starts: list[Ints]) -> None:
        workspace, ridges, brief = self.workspace, self.prior.ridges, self.brief
        # Each chain begins by expecting a term to explain about a quarter of what the noise does.
        ridge_index = int(np.abs(np.log(ridges / (4 * workspace.null_curvature / workspace.total))).argmin())
        states, terms = [(start, ridge_index) for start in starts], np.flatnonzero(workspace.usable)
        self._room = min(max(workspace.budget, _MIN_COLUMNS), _BRIEF_COLUMNS if brief else _USUAL_COLUMNS)
        #: None if the pool has every term.
        self.screen: ScoreScreen | None = None
        if workspace.widths[terms].sum() <= 1.25 * self._room and workspace.widths[terms].max() <= WIDE:
            self.pool = Pool(workspace, terms)
        else:
            self.pool = Pool(workspace, np.union1d(np.concatenate(starts), terms[0]))
            self.screen = ScoreScreen(self.pool, self.prior, states)
            terms = self.screen.likeliest(workspace, self._room, grow=False)
        expansion = None
        if not workspace.loss.quadratic:
            expansion = mean_expansion([self.pool.fitted(starts[0], ridges[ridge_index])])
        self._make_chains(terms, states, expansion)

    def run(self, total: int | None) -> None:
        """Makes so many sweeps in all, or by default until the chains agree closely, and pools them."""
        self.draws = [Draws() for _ in self.chains]
        if total is not None:
            self._advance(math.ceil(total / len(self.chains)))
        else:
            self._run_until_agreed()
        self.subsets = [subset for draws in self.draws for subset in draws.subsets]
        self.ridge_indices = [index for draws in self.draws for index in draws.ridge_indices]
        self.coef_sums: Any = sum(draws.coef_sums for draws in self.draws)
        places = np.fromiter(itertools.chain.from_iterable(self.subsets), np.intp)
        self.times_drawn = np.bincount(places, minlength=len(self.pool.terms))

    def _run_until_agreed(self) -> None:
        for _ in range(_MAX_ROUNDS):
            self._advance(self._sweeps(_ROUND))
            if self.brief:
                break
            spread = np.std([draws.inclusion for draws in self.draws], axis=0, ddof=1).max()
            if spread < _STANDARD_ERROR * math.sqrt(len(self.chains)):
                break
            self._tune(self._size_steps, max(chain.rejected / (1 + chain.proposed) for chain in self.chains))

    def _make_chains(self, terms: Ints, states: Sequence[State], expansion: list[Any] | None) -> None:
        """A new chain at each of `states`, on a pool of `terms`."""
        self.chains: list[Chain] = []  # frees their Gram matrix
        if self.pool.workspace is not self.workspace or not np.array_equal(terms, self.pool.terms):
            self.pool = Pool(self.workspace, terms)
        seeds = self._rng.integers(2**63, size=len(states)).tolist()
        self.chains = self.pool.chains(self.prior, seeds, expansion)
        for chain, state in zip(self.chains, states, strict=True):
            self._move(chain, state)

    def _move(self, chain: Chain, state: State) -> Chain:
        chain.move_to(np.searchsorted(self.pool.terms, state[0]).tolist(), state[1])
        return chain

    def _sweeps(self, count: int) -> int:
        count *= 2 if self.workspace.loss.quadratic else 1
        return max(round(count * min(_SMALL_MODEL_STEPS / self._size_steps, 1)), _MIN_SWEEPS)

    def _advance(self, sweeps: int, corrected: bool = True) -> None:
        """Adds to each chain's `draws`."""
        widths, wait = self.pool.widths, 1
        # At least half of the terms count as narrow, and never wait.
        narrow = max(WIDE, int(np.quantile(widths, 0.5, method="lower")))
        if (widest := int(widths.max())) > narrow:
            wait = min(widest // _COLUMNS_PER_WAIT, _MAX_WAIT)
            certain = self.screen and np.isin(self.pool.terms[widths > narrow], self.screen.certain).all()
            if certain and widest >= _CERTAIN_COLUMNS:
                wait = _CERTAIN_WAIT
        schedule = self._size_steps, self._subchain if corrected else 0, self._exact_steps, wait, narrow
        thread_map(lambda i: self.draws[i].extend(self.chains[i], sweeps, schedule), range(len(self.chains)))

    def _tune(self, size_steps: int, rejected: float) -> None:
        """Sets the schedule, after this share of the subchains was rejected."""
        # The error in a subchain's log evidence grows as the square root of its length.
        length = self._subchain * (_TARGET_REJECTION / max(rejected, 0.01)) ** 2
        wanted = size_steps * max(1 - length, 0) / 2
        affordable = _EXACT_PRODUCTS / (self.pool.columns.size * (size_steps + self.workspace.loss.m))
        self._exact_steps = max(min(wanted, affordable), min(size_steps / 2, affordable / _EXACT_RESERVE))
        self._size_steps, self._subchain = size_steps, int(np.clip(length, 1, size_steps))

    def _warm_up(self) -> None:
        for turn in range(_MAX_WARM_UPS):
            # Only the second half is kept. The very first half goes uncorrected, since far from where the
            # loss was expanded a corrected chain could reject every way back.
            for corrected in (turn > 0, True):
                self.draws = [Draws() for _ in self.chains]
                self._advance(self._sweeps(_WARM_UP), corrected)
            best = max(self.draws, key=lambda draws: draws.log_mass)
            size = float(np.mean([len(subset) for subset in best.subsets]))
            # The entropy can be too high by about 1 for each term.
            trapped = [draws.log_mass < best.log_mass - size - _NEGLIGIBLE_MASS for draws in self.draws]
            kept = [best if lost else draws for draws, lost in zip(self.draws, trapped, strict=True)]
            recent = [
                (self.pool.terms[list(draws.subsets[at])], draws.ridge_indices[at])
                for at in (-1, -5, -9, -13)
                for draws in kept
            ]
            if not (self._adapt(recent, size, first=not turn) or any(trapped)):
                return

    def _adapt(self, recent: list[State], size: float, first: bool) -> bool:
        """Suits the chains to these states, of this mean size. Returns whether to warm up again."""
        rejected = sum(chain.rejected for chain in self.chains) / (1 + sum(c.proposed for c in self.chains))
        self._tune(2 + round(size), rejected)
        terms, lacks_term, expansion = self.pool.terms, False, None
        if self.screen is not None:
            self.screen = ScoreScreen(self.pool, self.prior, recent)
            lacks_term = np.delete(self.screen.additions, terms).max(initial=0) > AGREEMENT
            if first or lacks_term or self.screen.neglected(terms) > MAX_NEGLECTED:
                terms = self.screen.likeliest(self.workspace, self._room, grow=not self.brief)
        outdated = self._learn_nuisance(recent[:N_CHAINS]) or (first and rejected > _LOW_REJECTION)
        if not outdated and np.array_equal(terms, self.pool.terms):
            for chain, state in zip(self.chains, recent, strict=False):
                self._move(chain, state)
            return False
        if not self.workspace.loss.quadratic:
            expansion = mean_expansion(self._move(self.chains[0], state).fitted() for state in recent)
        self._make_chains(terms, recent[: len(self.chains)], expansion)
        return outdated or lacks_term

    def _learn_nuisance(self, states: list[State]) -> bool:
        """Estimates each response's noise, or a dispersion in the loss. Returns whether it has changed."""
        problem, workspace, family = self.problem, self.workspace, self.problem.family
        models = (self.pool.fitted(terms, self.prior.ridges[index]) for terms, index in states)
        if family.least_squares and workspace.loss.m > 1:
            rows = workspace.share > 0
            squares: Any = sum(
                fit.derivatives()[0][:, rows] ** 2 @ (1 / workspace.share[rows]) for fit in models
            )
            # A response that is fitted exactly has no noise to go by.
            noise = np.sqrt(np.where(squares > 1e-24 * squares.max(), squares / (squares.max() or 1), 1))
            if noise.min() > 0.95:
                return False
            self.noise *= noise
            offset = None if problem.offset is None else problem.offset / noise[:, None]
            self.problem = replace(problem, y=problem.y / noise, offset=offset)
        elif family.has_nuisance:
            estimates = []
            for model, (terms, _) in zip(models, states, strict=True):
                eta = model.linear_predictor() + workspace.offset()
                df = workspace.n_free + int(workspace.widths[terms].sum())
                estimates.append(family.reestimate(problem.y, problem.weights, eta, df))
            median = sorted(estimates, key=lambda estimate: estimate.nuisance)[len(estimates) // 2]
            if abs(math.log(median.nuisance / family.nuisance)) < 0.1:
                return False
            self.problem = replace(problem, family=median)
        else:
            return False
        self.workspace = _robust_workspace(self.problem, self.settings)
        self.prior = Prior(self.workspace, self.settings)
        return True


def _robust_workspace(problem: Problem, settings: PriorSettings) -> Workspace:
    """One far value must not set the scale of a column's prior."""
    mean, variance = problem.moments()
    bulk = None if problem.family.least_squares else heavy_tailed(problem, variance)
    workspace = workspace_for(problem, (mean, variance), bulk=bulk)
    if settings.prior_weights is not None:
        workspace.usable &= settings.prior_weights > 0
    return workspace
