"""The best fit so far at each size, for one workspace and each of some ridges."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.driver import Driver


@dataclass(frozen=True)
class Goal:
    """What a search may want to know of the call, beyond its own options."""

    #: The caller named the sizes, so each matters, and not only the one that a criterion prefers.
    named: bool = True
    #: Held-out rows choose among several ridges.
    for_prediction: bool = False
    sample_size: float = math.inf


class SizePath:
    """One ridge's fits, by size, and the driver that improves them."""

    def __init__(self, workspace: Workspace, ridge: float) -> None:
        self.workspace, self.ridge = workspace, ridge
        self.fits = {0: replace(workspace.null, ridge=ridge, optimal=True)}
        self.driver = Driver(workspace, ridge, self.fits)

    @property
    def top(self) -> int:
        return max(self.fits)

    def unproved(self, sizes: Iterable[int]) -> list[int]:
        return [size for size in sizes if size in self.fits and not self.fits[size].optimal]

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

    def trim(self) -> None:
        """Under bounds the best of all models may have few terms. Forget the larger ones, which are worse."""
        if self.workspace.working.bounded:
            best = min(sorted(self.fits), key=lambda size: self.fits[size].objective)
            for size in [size for size in self.fits if size > best]:
                del self.fits[size]


class SubsetSearch(ABC):
    """A solver at work on one workspace. It can be asked for more sizes after a look at those so far."""

    def __init__(self, workspace: Workspace, ridges: Sequence[float], goal: Goal | None = None) -> None:
        self.workspace, self.goal = workspace, goal or Goal()
        self.paths = [SizePath(workspace, ridge) for ridge in ridges]
        #: The paths that go beyond forward steps.
        self.exchanging = self.paths

    @abstractmethod
    def reach(self, sizes: Sequence[int]) -> None:
        """Fit these ascending sizes, which lie above any asked for before, as far as the terms last."""

    def settle(self, path: SizePath, size: int) -> bool:
        """Spend more effort around the model that the criterion prefers. Returns whether any fit changed."""
        return False

    def deepen(self, path: SizePath, sizes: Sequence[int], effort: float, deadline: float = math.inf) -> None:
        """Search these sizes with `Thorough`'s `effort`, until about `deadline` (`time.monotonic`)."""
        raise NotImplementedError
