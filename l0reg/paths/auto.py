"""The default search under a size limit."""

from collections.abc import Sequence

import numpy as np

from l0reg import progress
from l0reg.options.subset import SDARL
from l0reg.paths.refill import admit_by_exchange, admit_by_gradient
from l0reg.paths.restarts import restarts
from l0reg.paths.sdarl import sdarl
from l0reg.paths.sizes import SizePath, SubsetSearch
from l0reg.solvers.exchange import Exchange
from l0reg.solvers.fit import Fit
from l0reg.solvers.workspace import Workspace

# With this few entries or terms, every term is searched directly.
WHOLE_ENTRIES, WHOLE_TERMS = 2**16, 300
# A subset is in doubt unless its weakest term is worth this many times the best one left out.
CLEAR = 2.5
# How many of a GLM's best-ranked exchanges are refitted before it gives up.
TRIALS, FINAL_TRIALS = 3, 8
ROUNDS = 3
CHECKS = 20
PATIENCE = 2


class AutoSearch(SubsetSearch):
    """Exchanges in a working set, with unlike starts where the answer is in doubt.

    `for_prediction` confines every ridge but the least to forward steps. On real data they predict
    better than a deeper search, which the least ridge still offers to the criterion.
    """

    def __init__(self, workspace: Workspace, ridges: Sequence[float], for_prediction: bool) -> None:
        super().__init__(workspace, ridges)
        self.for_prediction = for_prediction
        self.deep = self.paths[:1] if for_prediction else self.paths
        self._walked = False
        self._restarted: set[tuple[float, int]] = set()

    def reach(self, sizes: Sequence[int]) -> None:
        workspace, top = self.workspace, sizes[-1]
        if not top:
            return
        workspace.admit_all(np.inf if len(workspace.usable) <= WHOLE_TERMS else WHOLE_ENTRIES)
        if self._walked or self.for_prediction or (len(sizes) > 1 and 8 * len(sizes) > top):
            self._walked = True
            self._climb(top)
            for path in self.deep:
                self._descend(path, sizes[0])
        else:
            for size in filter(None, sizes):
                for path in self.paths:
                    self._search_alone(path, size)
                progress.advance()

    def settle(self, path: SizePath, size: int) -> bool:
        if not size or path not in self.deep or self.for_prediction:
            return False
        before = dict(path.fits)
        if self._walked:
            if self._restart(path, size):
                self._restart(path, min(size + (size + 1) // 2, path.top), in_any_case=True)
            self._spread(path, path.offer([self._certified(path.fits[size])]))
        return any(fit is not before.get(k) for k, fit in path.fits.items())

    def _fits(self) -> list[Fit]:
        return [fit for path in self.paths for fit in path.fits.values()]

    def _exchange(self, fit: Fit, trials: int = TRIALS) -> Exchange:
        return Exchange(self.workspace, self.workspace.active(fit), trials)

    def _walk(self, path: SizePath, start: Fit, stop: int, patience: int = 2**30) -> list[Fit]:
        to_beat = path.scores(max(stop, len(start.terms)))
        return path.offer(self._exchange(start).walk(stop, to_beat, patience, path in self.deep))

    def _search_alone(self, path: SizePath, size: int) -> None:
        """One size, without its neighbours."""
        workspace = self.workspace
        fit, scores = sdarl(workspace, path.fits[0], size, path.ridge, SDARL(max_iter=4))
        if scores is not None:
            workspace.admit(workspace.largest(scores, min(100 + 2 * size, workspace.budget // 2)), [fit])
        path.offer([self._certified(fit)])
        if size in path.fits and self._restart(path, size) and self._checked is not path.fits[size]:
            path.offer([self._certified(path.fits[size])])

    def _climb(self, top: int) -> None:
        """Up a term at a time, in stages. A stage is walked again if the design holds better terms for it."""
        workspace = self.workspace
        low = min(path.top for path in self.paths)
        if low == 0 and not workspace.complete:
            workspace.admit(workspace.largest(workspace.null_scores, min(100, workspace.budget // 2)))
        while low < top:
            high = min(top, low + max(8, low // 2))
            starts = [min(low, path.top) for path in self.paths]
            for _ in range(ROUNDS):
                for path, start in zip(self.paths, starts, strict=True):
                    if start < high:
                        self._walk(path, path.fits[start], high)
                starts = admit_by_gradient(workspace, self.paths, starts, high)
                if min(starts) >= high:
                    break
            for path, start in zip(self.paths, starts, strict=True):
                if start < high:
                    self._walk(path, path.fits[start], high)
            progress.advance(high - low)
            if max(path.top for path in self.paths) < high:
                return
            low = high

    def _descend(self, path: SizePath, low: int) -> None:
        """Come back down from the top, from other starts too if it is in doubt."""
        top = path.top
        if not top:
            return
        if not self.for_prediction and not any(self._clear(path, k) for k in self._cliffs(path)):
            self._restart(path, top)
        improved = self._walk(path, path.fits[top], max(low - 1, 1))
        self._spread(path, improved, down=False)

    def _cliffs(self, path: SizePath) -> list[int]:
        """The size, near enough the top to account for it, after which the gains drop most sharply."""
        gains = np.maximum(-np.diff(path.scores(path.top)), 1e-300)
        ratios = gains[:-1] / gains[1:]
        first = path.top // 4
        return [first + 1 + int(ratios[first:].argmax())] if len(ratios) > first else []

    def _spread(self, path: SizePath, improved: list[Fit], down: bool = True) -> None:
        """Carry improvements to neighbouring sizes, for as long as they help."""
        if not self._walked:
            return
        if down and improved:
            improved = improved + self._walk(path, improved[-1], 1, PATIENCE)
        sizes = {len(fit.terms) for fit in improved}
        reached = 0
        for size in sorted(sizes):
            if size > reached and size < path.top:
                if size + 1 not in sizes or path.fits[size + 1].score > path.fits[size].score:
                    higher = self._walk(path, path.fits[size], path.top, PATIENCE)
                    reached = len(higher[-1].terms) if higher else size

    def _clear(self, path: SizePath, size: int) -> bool:
        weakest, strongest = self._exchange(path.fits[size]).margins()
        return (
            weakest > CLEAR * strongest + self.workspace.negligible or strongest <= self.workspace.negligible
        )

    def _restart(self, path: SizePath, size: int, in_any_case: bool = False) -> bool:
        """Try the other starts at this size, once, if it is in doubt. Returns whether it is."""
        if (path.ridge, size) in self._restarted:
            return True
        if not in_any_case and self._clear(path, size):
            return False
        self._restarted.add((path.ridge, size))
        for model in restarts(self.workspace, path.fits[size], self._fits()):
            search = Exchange(self.workspace, model, TRIALS)
            search.walk(size, np.zeros(size + 1), 2**30, False)
            fit = search.improved()
            if len(fit.terms) < size:
                continue
            improved = path.offer([fit])
            if self._walked:
                improved += self._walk(path, fit, 1, max(PATIENCE, size // 2))
                self._spread(path, improved, down=False)
        return True

    def _certified(self, fit: Fit) -> Fit:
        """`fit` after exchanges with every term of the design, not only those in the working set."""
        known: dict[int, np.ndarray] = {}
        search = self._exchange(fit, FINAL_TRIALS)
        fit = search.improved()
        for _ in range(CHECKS):
            if self.workspace.complete or not admit_by_exchange(self.workspace, search, fit, known):
                break
            search = self._exchange(fit, FINAL_TRIALS)
            previous, fit = fit, search.improved()
            if fit.score >= previous.score * (1 - 1e-10):
                break
            fit.n_iter += previous.n_iter
        self._checked = fit
        return fit
