"""What every subset search shares: its goal, its best fit of each size, and the methods that callers use."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.solvers.subset.driver import Driver


@dataclass(frozen=True)
class Goal:
    """What a search may need to know of the call, beyond its own options."""

    #: The caller named the sizes, so each matters, and not only the one that a criterion prefers.
    sizes_named: bool = True
    #: Held-out rows choose among several ridges, so the aim is prediction and not the least objective.
    for_prediction: bool = False
    #: An information criterion chooses from an automatic path, so models that it cannot choose do not matter.
    open_ended: bool = False
    sample_size: float = math.inf


class SizePath:
    """The best fit so far of each size under one ridge, and the compiled driver that improves them."""

    def __init__(self, workspace: Workspace, ridge: float) -> None:
        self.workspace, self.ridge = workspace, ridge
        self.fits = {0: replace(workspace.null, ridge=ridge, optimal=True)}
        self.driver = Driver(workspace, ridge, self.fits)

    @property
    def top(self) -> int:
        return max(self.fits)

    def size_within(self, limit: int) -> int:
        """The largest size on the path that does not exceed `limit`."""
        return limit if limit in self.fits else max(size for size in self.fits if size < limit)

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

    def trim(self) -> None:
        """Under bounds the best of all models may have few terms. Forget the larger ones, which are worse."""
        if self.workspace.working.bounded:
            best = min(sorted(self.fits), key=lambda size: self.fits[size].objective)
            for size in [size for size in self.fits if size > best]:
                del self.fits[size]


class SubsetSearch(ABC):
    """A solver at work on one workspace, with a path for each ridge. A new solver need only `reach`."""

    def __init__(
        self, workspace: Workspace, ridges: Sequence[float], options: Any = None, goal: Goal | None = None
    ) -> None:
        self.workspace, self.options, self.goal = workspace, options, goal or Goal()
        self.paths = [SizePath(workspace, ridge) for ridge in ridges]
        #: The paths on which terms may be exchanged. With tuned ridges all but the least are confined to
        #: forward selection, which on real data predicts better than a deeper search.
        self.exchange_paths = self.paths[:1] if self.goal.for_prediction else self.paths

    @abstractmethod
    def reach(self, sizes: Sequence[int]) -> None:
        """Fit these ascending sizes, which lie above any asked for before, as far as the terms last."""

    def settle(self, path: SizePath, size: int) -> None:  # noqa: B027
        """Spend more effort around the model that the criterion prefers."""

    def deepen(self, path: SizePath, sizes: Sequence[int], effort: float, deadline: float = math.inf) -> None:
        """Search these sizes with `Thorough`'s `effort`, until about `deadline` (`time.monotonic`)."""
        raise NotImplementedError
