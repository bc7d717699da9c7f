"""A long search that goes on from the default search's fits."""

import math
import time
from collections.abc import Sequence

import numpy as np

from l0reg.search.subset.auto import FEW_SIZES
from l0reg.search.subset.base import SizePath
from l0reg.search.subset.pairs import best_pair
from l0reg.search.subset.refill import exchanged_with_design
from l0reg.search.subset.restarts import restarted
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.exchange import Exchange
from l0reg.solvers.subset.tabu import Tabu
from l0reg.utils import progress
from l0reg.utils.arrays import Ints

# One size gets this many rounds of tabu search at an effort of 1.
_ROUNDS = 16
# A round's limits: its steps, and its work (a few hundredths of a second).
_STEPS = 6000
_WORK = 2.5e8
# On large data a round may cost so many passes over the design instead.
_PASSES = 50
# If the design does not fit in the working set, each round brings in this many terms, and two for each place.
_NEW_TERMS = 200
# The search for a pair is one matrix product, which does this many times a round's work in the same time.
_PAIR_SPEED = 4


class ThoroughSearch:
    """Rounds of tabu search. It only ever offers fits to a path, so no size gets worse."""

    def __init__(self, workspace: Workspace, effort: float = 1.0) -> None:
        self.workspace, self.effort = workspace, effort
        self._finished: set[tuple[float, int]] = set()

    def improve_all(self, paths: Sequence[SizePath], sizes: Sequence[int], n_searches: int = 1) -> None:
        """The sizes of a long path, or of `n_searches` folds, share the effort that a few sizes would get."""
        share = min(FEW_SIZES / max(sum(map(bool, sizes)) * len(paths) * n_searches, 1), 1)
        for size in sizes:
            for path in paths:
                self.improve(path, size, share=share)
            progress.advance()

    def improve(self, path: SizePath, size: int, deadline: float = math.inf, share: float = 1.0) -> bool:
        """Returns whether the fit of `size` changed. No round begins after `deadline` (`time.monotonic`)."""
        workspace, first = self.workspace, path.fits.get(size)
        if (
            first is None
            or first.optimal
            or (path.ridge, size) in self._finished
            or time.monotonic() >= deadline
        ):
            return False
        if share == 1:
            self._finished.add((path.ridge, size))
        workspace.admit_all()
        rounds = math.ceil(wanted := _ROUNDS * self.effort * share)
        work = max(_WORK, _PASSES * math.prod(workspace.problem.design.shape)) * wanted / rounds
        steps = min(_STEPS * wanted / rounds, math.comb(workspace.n_usable, min(size, workspace.n_usable)))
        for rival, _ in restarted(workspace, first, [first], every=True) if share == 1 else ():
            path.offer([rival])
            if time.monotonic() >= deadline:
                break
        for seed in range(rounds):
            if time.monotonic() >= deadline:
                break
            best, rng = path.fits[size], np.random.default_rng([size, seed])
            if seed % 2:  # restarts from the best subset tend to fall back into it
                start = self._afresh(best, rng)
            elif seed % 4:
                self._part(best, best.terms, size // 2, rng)
                start = workspace.active(best)
            else:
                start = self._with_new_pair(best, _PAIR_SPEED * work, rng)
            fit = Tabu(workspace, start, seed + 1).run(steps, work)
            path.offer([exchanged_with_design(workspace, fit, size)])
        changed = path.fits[size] is not first
        if changed and len(path.fits) > path.top:  # the path has every size
            path.spread([path.fits[size]])
        path.trim()
        return changed

    def _afresh(self, best: Fit, rng: np.random.Generator) -> Active:
        workspace, size = self.workspace, len(best.terms)
        part = self._part(best, np.flatnonzero(workspace.usable & ~workspace.oversized), size // 2 + 1, rng)
        return self._filled(workspace.active(part), size)

    def _with_new_pair(self, best: Fit, work: float, rng: np.random.Generator) -> Active:
        """`best` with two of its terms, drawn at random, replaced by the best pair."""
        workspace, size = self.workspace, len(best.terms)
        if size < 2:
            return workspace.active(best)
        part = self._part(best, best.terms, size - 2, rng)
        pair = best_pair(workspace, part, work, rng)
        return self._filled(workspace.active(part).with_terms(pair).fitted(), size)

    def _part(self, best: Fit, pool: Ints, count: int, rng: np.random.Generator) -> Fit:
        """The fit of `count` random terms of `pool`. Their likely partners join the working set."""
        workspace = self.workspace
        some = rng.choice(pool, min(count, len(pool)), replace=False)
        workspace.admit(some, [best])
        part = Active(workspace, best.ridge).with_terms(some[workspace.admitted[some]]).fitted().snapshot()
        if not workspace.complete:
            scores = workspace.term_scores([workspace.active(part).derivatives()[0]])[0]
            count = min(_NEW_TERMS + 2 * len(best.terms), workspace.budget // 2 + 1)
            workspace.admit(workspace.largest(scores, count), [best, part])
        return part

    def _filled(self, model: Active, size: int) -> Active:
        search = Exchange(self.workspace, model, 1)
        search.improved(size)
        return search.model
