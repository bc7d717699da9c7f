"""The best fit so far at each size, for one workspace and each of some ridges."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from l0reg import progress
from l0reg.options.subset import SDARL, SlowKill
from l0reg.paths.sdarl import sdarl
from l0reg.paths.slow_kill import first_rho, slow_kill
from l0reg.solvers.active import Active
from l0reg.solvers.fit import Fit
from l0reg.solvers.workspace import Workspace


class SizePath:
    """One ridge's fits, by size."""

    def __init__(self, workspace: Workspace, ridge: float) -> None:
        self.ridge = ridge
        self.fits = {0: replace(workspace.null, ridge=ridge, optimal=True)}
        self._negligible = workspace.negligible

    @property
    def top(self) -> int:
        return max(self.fits)

    def scores(self, top: int) -> np.ndarray:
        return np.array([self.fits[k].score if k in self.fits else math.inf for k in range(top + 1)])

    def offer(self, fits: Iterable[Fit]) -> list[Fit]:
        """Keep those that beat the fit of their size, and return them."""
        kept = []
        for fit in fits:
            rival = self.fits.get(len(fit.terms))
            if rival is None or fit.score < rival.score * (1 - 1e-10) - self._negligible:
                self.fits[len(fit.terms)] = fit
                kept.append(fit)
        return kept


class SubsetSearch(ABC):
    """A solver at work on one workspace. It can be asked for more sizes after a look at those so far."""

    def __init__(self, workspace: Workspace, ridges: Sequence[float]) -> None:
        self.workspace = workspace
        self.paths = [SizePath(workspace, ridge) for ridge in ridges]

    @abstractmethod
    def reach(self, sizes: Sequence[int]) -> None:
        """Fit these ascending sizes, which lie above any asked for before, as far as the terms last."""

    def settle(self, path: SizePath, size: int) -> bool:
        """Spend more effort around the model that the criterion prefers. Returns whether any fit changed."""
        return False


class SdarlSearch(SubsetSearch):
    """ASDARL: each size starts from the one before."""

    def __init__(self, workspace: Workspace, ridges: Sequence[float], options: SDARL) -> None:
        super().__init__(workspace, ridges)
        self.options = options
        self._scores: dict[float, np.ndarray | None] = {}

    def reach(self, sizes: Sequence[int]) -> None:
        for size in filter(None, sizes):
            for path in self.paths:
                start, scores = path.fits[path.top], self._scores.get(path.ridge)
                fit, self._scores[path.ridge] = sdarl(
                    self.workspace, start, size, path.ridge, self.options, scores
                )
                path.offer([fit])
            progress.advance()


class SlowKillSearch(SubsetSearch):
    """Each size starts from zero. The ridges differ only in the refit."""

    def __init__(self, workspace: Workspace, ridges: Sequence[float], options: SlowKill) -> None:
        super().__init__(workspace, ridges)
        self.options = options
        self._rho = 0.0

    def reach(self, sizes: Sequence[int]) -> None:
        workspace = self.workspace
        for size in filter(None, sizes):
            if (size := min(size, workspace.n_usable)) <= self.paths[0].top:
                return
            self._rho = self._rho or first_rho(workspace)
            terms = slow_kill(workspace, size, self.options, self._rho)[-1]
            workspace.admit(terms)
            # A twin, or a gradient of exactly zero, leaves a place for the next strongest term.
            while len(terms := terms[workspace.usable[terms]]) < min(size, workspace.n_usable):
                fit = Active(workspace, 0.0).with_terms(terms).fitted()
                scores = workspace.term_scores([fit.derivatives()[0]])[0]
                scores[terms] = -1
                terms = np.concatenate([terms, workspace.largest(scores, size - len(terms))])
                workspace.admit(terms)
            for path in self.paths:
                model = Active(workspace, path.ridge).with_terms(terms).fitted()
                path.offer([model.snapshot(self.options.steps)])
            progress.advance()
