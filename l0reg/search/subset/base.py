"""The best fit so far at each size, for one workspace and each of some ridges."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.exchange import Exchange

#: A walk that carries an improvement to other sizes ends after this many that it does not improve.
PATIENCE = 2
# How many of a GLM's best-ranked exchanges are refitted before the search gives up.
_TRIALS = 2


@dataclass(frozen=True)
class Goal:
    """What a search may want to know of the call, beyond its own options."""

    for_prediction: bool  # held-out rows choose among several ridges
    sample_size: float


def exchanges(workspace: Workspace, fit: Fit) -> Exchange:
    """The local search from `fit`. It must not be used once the workspace has admitted more terms."""
    return Exchange(workspace, workspace.active(fit), _TRIALS)


class SizePath:
    """One ridge's fits, by size."""

    def __init__(self, workspace: Workspace, ridge: float) -> None:
        self.workspace, self.ridge = workspace, ridge
        self.fits = {0: replace(workspace.null, ridge=ridge, optimal=True)}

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
            if rival is None or fit.score < rival.score * (1 - 1e-10) - self.workspace.negligible:
                self.fits[len(fit.terms)] = fit
                kept.append(fit)
        return kept

    def changed_since(self, before: dict[int, Fit]) -> bool:
        """Whether any fit is new since `before`, a copy of `fits`."""
        return any(fit is not before.get(size) for size, fit in self.fits.items())

    def walk(self, start: Fit, stop: int, patience: int = 2**30, exchange: bool = True) -> list[Fit]:
        """Offer the fits on the way from `start` to the size `stop`, a term at a time. Returns those kept."""
        to_beat = self.scores(max(stop, len(start.terms)))
        return self.offer(exchanges(self.workspace, start).walk(stop, to_beat, patience, exchange))

    def spread(self, improved: Iterable[Fit]) -> None:
        """On a path with every size, carry these fits' gains to their neighbours while that helps."""
        for fit in improved:
            self.walk(fit, 1, PATIENCE)
            self.walk(fit, self.top, PATIENCE)
            self.keep_falling()

    def keep_falling(self) -> None:
        """On a path with every size, walk up again from any fit that the next one does not beat."""
        for size in range(1, self.top):
            if self.fits[size + 1].objective > self.fits[size].objective + self.workspace.negligible:
                self.walk(self.fits[size], self.top, PATIENCE)

    def trim(self) -> None:
        """Under bounds the best of all models may have few terms. Forget the larger ones, which are worse."""
        if self.workspace.working.bounded:
            best = min(sorted(self.fits), key=lambda size: self.fits[size].objective)
            for size in [size for size in self.fits if size > best]:
                del self.fits[size]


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
