"""The default search under a size limit."""

import math
from collections.abc import Sequence

import numpy as np

from l0reg import progress
from l0reg.arrays import Floats
from l0reg.options.subset import SDARL
from l0reg.paths.refill import admit_by_exchange, admit_by_gradient
from l0reg.paths.restarts import message_passing, restarts, suits_message_passing
from l0reg.paths.sdarl import sdarl, weakest
from l0reg.paths.sizes import SizePath, SubsetSearch
from l0reg.solvers.active import Active
from l0reg.solvers.exchange import Exchange
from l0reg.solvers.fit import Fit
from l0reg.solvers.workspace import Workspace

# With this few entries or terms, the working set holds every term.
_WHOLE_ENTRIES, _WHOLE_TERMS = 2**16, 300
# A subset is in doubt unless its weakest term is worth this many times the best one left out.
# Less will do where size log(p) is a small share of the rows, as local minima are then rare.
_CLEAR, _CLEAR_WITH_AMPLE_ROWS, _AMPLE = 2.5, 1.4, 0.4
# A start that lowers the objective by this share has found another basin, and ends the restarts.
# Before any exchanges it takes the second share; and SDARL goes on while a step gains the third.
_DECISIVE, _FAR_BETTER, _SDARL_GAIN = 0.02, 0.1, 0.15
# How many of a GLM's best-ranked exchanges are refitted before it gives up.
_TRIALS, _FINAL_TRIALS = 2, 8
# Passes for one stage of a climb, and for the exchanges of one fit with the whole design.
_ROUNDS, _CHECKS = 2, 50
# A walk that carries an improvement ends after this many sizes that it does not improve.
_PATIENCE = 2
_FEW_COLUMNS, _CHEAP_STEP, _WANDER_STEPS = 64, 2**15, 100
# Up to this size and this many entries, so many single terms each start a climb.
_SMALL_SIZE, _SMALL_ENTRIES, _LEADERS = 5, 2**19, 12
_ALWAYS = 2**30
#: From this many rows each move is dear, and effort that seldom pays is spared.
MANY_ROWS = 20_000


class AutoSearch(SubsetSearch):
    """Exchanges in a working set, with unlike starts where the answer is in doubt.

    `for_prediction` confines every ridge but the least to forward steps, which on real data predict
    better than a deeper search. `forward_only` confines the least one too.
    """

    def __init__(
        self, workspace: Workspace, ridges: Sequence[float], for_prediction: bool, forward_only: bool = False
    ) -> None:
        super().__init__(workspace, ridges)
        self.for_prediction = for_prediction
        self.deep = self.paths[:1] if for_prediction else self.paths
        self.exchanging = [] if forward_only else self.deep
        self._walked = False
        self._restarted: set[tuple[float, int]] = set()

    def reach(self, sizes: Sequence[int]) -> None:
        workspace, top = self.workspace, sizes[-1]
        if not top:
            return
        workspace.admit_all(np.inf if len(workspace.usable) <= _WHOLE_TERMS else _WHOLE_ENTRIES)
        if self._walked or self.for_prediction or (len(sizes) > 1 and 8 * len(sizes) > top):
            self._walked, low = True, self.deep[0].top
            self._climb(top)
            for path in self.exchanging:
                self._descend(path, max(low, sizes[0], 1))
                for size in () if self.for_prediction else sizes:
                    self._spread(path, self._wander(path, size))
        else:
            for size in filter(None, sizes):
                for path in self.paths:
                    self._search_alone(path, size)
                progress.advance()

    def settle(self, path: SizePath, size: int) -> bool:
        if not (size and self._walked) or self.for_prediction:
            return False
        before = dict(path.fits)
        self._from_other_leaders(path, min(size + 1, path.top))
        if not self._clear(path.fits[size]):
            self._restart(path, min(size + (size + 1) // 2, path.top))
        self._spread(path, path.offer([self._certified(path.fits[size])]))
        return any(fit is not before.get(k) for k, fit in path.fits.items())

    def _exchange(self, fit: Fit, trials: int = _TRIALS) -> Exchange:
        return Exchange(self.workspace, self.workspace.active(fit), trials)

    def _walk(self, path: SizePath, start: Fit, stop: int, patience: int, exchange: bool = True) -> list[Fit]:
        to_beat = path.scores(max(stop, len(start.terms)))
        return path.offer(self._exchange(start).walk(stop, to_beat, patience, exchange))

    def _search_alone(self, path: SizePath, size: int) -> None:
        """One size, without its neighbours."""
        workspace = self.workspace
        many = suits_message_passing(workspace, size)
        options = SDARL(max_iter=20 if many else 3)
        fit, scores = sdarl(workspace, path.fits[0], size, path.ridge, options, least_gain=_SDARL_GAIN)
        fit.converged = True  # the exchanges finish what SDARL began
        # Exchanges among many terms are dear, so first see whether message passing is a far better start.
        passed = many and scores is not None and _in_doubt(workspace, fit, scores)
        if passed:
            rival = message_passing(workspace, size, path.ridge, [fit])
            if rival.size == size and rival.objective < (1 - _FAR_BETTER) * fit.objective:
                path.offer([self._certified(rival.snapshot())])
                return
        if scores is not None:
            workspace.admit(workspace.largest(scores, min(60 + 2 * size, workspace.budget // 2)), [fit])
        search = self._exchange(fit)
        path.offer([search.improved()])
        if size not in path.fits:
            return
        if self._few_columns(size):
            # From above too: some terms help only together, so that no addition finds them.
            search.walk(
                min(2 * size + 4, workspace.working.n_terms), np.zeros(_FEW_COLUMNS + 1), _ALWAYS, True
            )
            search.walk(size, np.zeros(_FEW_COLUMNS + 1), _ALWAYS, True)
            path.offer([search.improved()])
            self._wander(path, size)
        elif _is_clear(search, workspace):
            path.fits[size] = self._certified(path.fits[size])
            if self._clear(path.fits[size]):
                return
        self._restart(path, size, passed)
        self._from_other_leaders(path, size)
        path.fits[size] = self._certified(path.fits[size])

    def _climb(self, top: int) -> None:
        """Up a term at a time, in stages. A stage is walked again if the design holds better terms for it."""
        workspace = self.workspace
        low = min(path.top for path in self.paths)
        if low == 0 and not workspace.complete:
            workspace.admit(workspace.largest(workspace.null_scores, min(64, workspace.budget // 2 + 1)))
        while low < top:
            high = min(top, low + max(8, low // 2))
            starts = [min(low, path.top) for path in self.paths]
            for checks_left in range(_ROUNDS, -1, -1):
                for path, start in zip(self.paths, starts, strict=True):
                    if start < high:
                        self._walk(
                            path,
                            path.fits[start],
                            high,
                            _ALWAYS,
                            workspace.complete and path in self.exchanging,
                        )
                # A path that ran out of terms looks for more, however many passes it has had.
                if checks_left or any(path.top < high for path in self.paths):
                    starts = admit_by_gradient(workspace, self.paths, starts, high)
                if min(starts) >= high:
                    break
            reached = min(path.top for path in self.paths)
            if reached <= low:
                return
            progress.advance(reached - low)
            low = reached

    def _descend(self, path: SizePath, low: int) -> None:
        """Come back down to `low` with exchanges, from other starts too if no size near the top is clear."""
        top, climbed = path.top, dict(path.fits)
        if top < low:
            return
        search = self._exchange(path.fits[top])
        improved = path.offer([search.improved()])
        walked = search.walk(low, np.full(top + 1, np.inf), _ALWAYS, True)
        improved += path.offer(walked)
        # Where the climb did better than the way down, its fit has not had its exchanges yet.
        for fit in walked if not self.workspace.complete else ():
            rival = path.fits[len(fit.terms)]
            if rival is climbed[len(fit.terms)] and rival.score < fit.score * (1 - 1e-9):
                improved += path.offer([self._exchange(rival).improved()])
        if low > 1 and improved:
            improved += self._walk(path, path.fits[low], 1, _PATIENCE)
        self._keep_falling(path)
        # With very many rows a restart is dear and seldom gains, so it waits for `settle`.
        rows = len(self.workspace.share)
        waits = rows >= MANY_ROWS and 10 * top * math.log(len(self.workspace.usable)) < rows
        if not (self.for_prediction or waits or self._clear(path.fits[_cliff(path)])):
            self._restart(path, top)

    def _spread(self, path: SizePath, improved: list[Fit]) -> None:
        """Carry an improvement to neighbouring sizes, for as long as it helps."""
        for fit in improved:
            self._walk(path, fit, 1, _PATIENCE)
            self._walk(path, fit, path.top, _PATIENCE)
            self._keep_falling(path)

    def _keep_falling(self, path: SizePath) -> None:
        """Walk up again from any fit that a larger one does not clearly beat."""
        for size in range(1, path.top):
            if path.fits[size + 1].objective > path.fits[size].objective + self.workspace.negligible:
                self._walk(path, path.fits[size], path.top, _PATIENCE)

    def _clear(self, fit: Fit) -> bool:
        return _is_clear(self._exchange(fit), self.workspace)

    def _restart(self, path: SizePath, size: int, passed_messages: bool = False) -> None:
        """Try the other starts at this size, once, until one agrees with the best so far or wins outright."""
        reach = 1.5 if self._walked else 1  # the walk down from a restart has served the sizes below it
        if any(ridge == path.ridge and size <= other <= reach * size for ridge, other in self._restarted):
            return
        self._restarted.add((path.ridge, size))
        protected = [fit for other in self.paths for fit in other.fits.values()]
        for model in restarts(self.workspace, path.fits[size], protected, passed_messages):
            search = Exchange(self.workspace, model, _TRIALS)
            search.walk(size, np.zeros(size + 1), _ALWAYS, False)
            fit, best = search.improved(), path.fits[size].score
            if len(fit.terms) < size:
                continue
            path.offer([fit])
            agrees = abs(fit.score - best) <= 1e-8 * best
            if self._walked and not agrees:
                path.offer(search.walk(1, path.scores(size), max(_PATIENCE, size // 3), True))
                self._walk(path, path.fits[size], path.top, _PATIENCE)
                self._keep_falling(path)
            if agrees or fit.score < best * (1 - _DECISIVE):
                return

    def _from_other_leaders(self, path: SizePath, top: int) -> None:
        """Climb from each of the strongest single terms: the best pair need not hold the best one."""
        workspace = self.workspace
        n, p = workspace.problem.design.shape
        if not 2 <= top <= _SMALL_SIZE or n * p > _SMALL_ENTRIES or self._few_columns(top):
            return
        protected = [fit for other in self.paths for fit in other.fits.values()]
        leaders = workspace.largest(workspace.null_scores, _LEADERS)
        workspace.admit(leaders, protected)
        models = [
            Active(workspace, path.ridge).with_terms(np.array([t])).fitted()
            for t in leaders
            if workspace.usable[t]
        ]
        starts = [model.snapshot() for model in models]
        if models and not workspace.complete:
            scores = workspace.term_scores([model.derivatives()[0] for model in models])
            workspace.admit(np.concatenate([workspace.largest(row, _LEADERS) for row in scores]), protected)
        for start in starts:
            improved = self._walk(path, start, top, _ALWAYS)
            if self._walked:
                self._spread(path, improved)

    def _few_columns(self, size: int) -> bool:
        """Whether an exchange at this size is so cheap that effort need not be rationed."""
        working, loss = self.workspace.working, self.workspace.loss
        cost = working.n * (size if loss.quadratic else working.n_columns * loss.m**2)
        return self.workspace.complete and working.n_columns <= _FEW_COLUMNS and cost <= _CHEAP_STEP

    def _wander(self, path: SizePath, size: int) -> list[Fit]:
        """Exchanges that go uphill for a while nearly always find the best subset of few columns."""
        if size < 2 or size not in path.fits or not self._few_columns(size):
            return []
        steps = min(_WANDER_STEPS, size * (self.workspace.working.n_terms - size) ** 2 // 20)
        return path.offer([self._exchange(path.fits[size]).wandered(steps)])

    def _certified(self, fit: Fit) -> Fit:
        """`fit` after exchanges with every term of the design, not only those in the working set."""
        known: dict[int, np.ndarray] = {}
        steps, search = fit.n_iter, self._exchange(fit, _FINAL_TRIALS)
        fit = search.improved()
        for _ in range(_CHECKS):
            steps += fit.n_iter - 1
            if self.workspace.complete or not admit_by_exchange(self.workspace, search, fit, known):
                break
            search = self._exchange(fit, _FINAL_TRIALS)
            fit = search.improved()
            if fit.n_iter == 1:
                break
        fit.n_iter = steps
        return fit


def _is_clear(search: Exchange, workspace: Workspace) -> bool:
    least, strongest = search.margins()
    information = workspace.total * (1 if workspace.loss.quadratic else 0.5)  # a class or count tells less
    ample = search.model.size * math.log(len(workspace.usable)) < _AMPLE * information
    return (
        least > (_CLEAR_WITH_AMPLE_ROWS if ample else _CLEAR) * strongest or strongest <= workspace.negligible
    )


def _in_doubt(workspace: Workspace, fit: Fit, scores: Floats) -> bool:
    """A rough `_is_clear` for least squares, from the gradient alone."""
    return bool(weakest(workspace, fit) < _CLEAR * np.delete(scores, fit.terms).max())


def _cliff(path: SizePath) -> int:
    """The size after which the gains drop most sharply, among those near enough the top to account for it."""
    gains = np.maximum(-np.diff(path.scores(path.top)), 1e-150)
    first = path.top // 4
    ratios = gains[first:-1] / gains[first + 1 :]
    return first + 1 + int(ratios.argmax()) if len(ratios) else path.top
