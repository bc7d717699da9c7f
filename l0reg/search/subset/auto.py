"""The default search under a size limit: forward selection, exchanges, and restarts if there is doubt.

The moves follow Pudil, Novovicova and Kittler, "Floating search methods in feature selection". The compiled
`Driver` makes them, but only among the terms of the working set. This module decides when the driver runs
and for how long, and when `Refill` passes over the design for more terms. Work is counted in
multiplications, so that a fit does not depend on the clock.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from l0reg.search.subset import starts
from l0reg.search.subset.base import SizePath, SubsetSearch
from l0reg.search.subset.refill import Refill
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils import progress

# A subset is in doubt unless its best exchange loses this many times what its best addition would gain.
_DOUBT_RATIO = 2.5
# With this few entries or terms, holding every term costs less than going back to the design for some.
_FEW_ENTRIES, _FEW_TERMS = 2**16, 300
# Forward selection checks the design after this many steps, or after half as many as it has taken.
_MIN_STAGE = 8
# On a path without exchanges, a stage is repeated up to this often with the terms that its check finds.
_MAX_STAGE_REPEATS = 2
# Up to this many sizes are each checked and tested for doubt. Of more, a sample of this many is checked.
_FEW_SIZES = 4
# With fewer rows than this times log(terms), a noise term can outscore even a strong true one.
_FEW_ROWS_PER_LOG_TERMS = 15
# Restarts pause after at most this much work, to check the design or to look at the clock.
_MAX_BURST_WORK = 2.5e8


@dataclass(frozen=True)
class Budget:
    """How long restarts go on."""

    work: float
    #: They end sooner once those that return to the best subset outnumber the others by this many.
    agreements: int
    #: Some restarts begin by trying every pair of terms.
    pairs: bool = False

    @classmethod
    def usual(cls, workspace: Workspace, size: int) -> "Budget":
        work = 150 * math.prod(workspace.problem.design.shape) + 4e6
        # Beyond size 6, restarts see ever fewer of the subsets, and what they find matters ever less.
        # Where each move needs a refit, work buys far fewer restarts, so only a third is offered.
        share = min(6 / size, 1) ** 2 * (1 if workspace.loss.quadratic else 1 / 3)
        # Restarts of a small subset are cheap, so more must agree: enough to have redrawn 12 terms.
        return cls(share * work, max(3, 12 // size))

    @classmethod
    def thorough(cls, workspace: Workspace, effort: float) -> "Budget":
        work = 1000 * math.prod(workspace.problem.design.shape) + 4e9
        return cls(effort * work, min(math.ceil(effort * 1000) + 3, 2**30), pairs=True)


class AutoSearch(SubsetSearch):
    """The search of "auto", and the first stage of "thorough" and "exact"."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.refill = Refill(self.workspace, self.paths)
        #: The least and the greatest size that matter.
        self.low = self.top = 0
        self._restarted: set[tuple[float, int]] = set()  # ridges and sizes

    def reach(self, sizes: Sequence[int]) -> None:
        workspace, goal, sizes = self.workspace, self.goal, [size for size in sizes if size]
        if not sizes:
            return
        workspace.admit_all(math.inf if len(workspace.usable) <= _FEW_TERMS else _FEW_ENTRIES)
        self.low, self.top = self.low or (1 if workspace.problem.parents else sizes[0]), sizes[-1]
        self._select_forward()
        for path in self.paths:
            if exchanges := path in self.exchange_paths:
                path.driver.improve(self.low, self.top, Budget.usual(workspace, self.top).work)
            for start in starts.with_clipped_outliers(path, self.low):
                # The driver makes no exchanges below its least size.
                path.driver.search_from(start, self.low if exchanges else self.top + 1, self.top)
            path.trim()
            if not goal.for_prediction:
                self._refine(path, sizes)
            elif exchanges and goal.sample_size < _FEW_ROWS_PER_LOG_TERMS * math.log(len(workspace.usable)):
                # A fold that misses a few strong terms would count against the size that has them.
                self._restart_if_in_doubt(path, [size for size in sizes if size <= _FEW_SIZES])

    def settle(self, path: SizePath, size: int) -> None:
        if self.goal.for_prediction or not self.top:
            return
        # A pair of terms that help only together could make the next size the better choice.
        next_too = not self.goal.sizes_named and (size <= 1 or _in_doubt(path, size))
        self._restart_if_in_doubt(path, [size, size + 1] if next_too else [size])
        self._check_design(path, [size], self.refill.by_exchange)

    def deepen(self, path: SizePath, sizes: Sequence[int], effort: float, deadline: float = math.inf) -> None:
        if sizes := _unproved(path, sizes):
            self.workspace.admit_all()
            self._restart(path, sizes, Budget.thorough(self.workspace, effort), deadline)
            self._check_design(path, sizes, self.refill.by_exchange)

    def _select_forward(self) -> None:
        """Add terms up to the size `top`, in stages. After each, search the design for the next terms."""
        workspace, paths, top = self.workspace, self.paths, self.top
        if not (low := min(path.top for path in paths)):
            self.refill.begin()
        repeats = _MAX_STAGE_REPEATS if len(self.exchange_paths) < len(paths) else 0
        while low < top:
            stage = max(_MIN_STAGE, low // 2)
            if workspace.complete:  # short stages keep a GLM's paths in step, so they share their products
                stage = top if workspace.loss.quadratic or len(paths) == 1 else max(low // 2, 1)
            high = top if low + 1.5 * stage > top else low + stage
            before = sum(path.fits[path.top].objective for path in paths)
            # Under a hierarchy one move can add a term and its two parents, so it may start below the stage.
            origins = [max(low - 2, 0) if workspace.problem.parents else low] * len(paths)
            for repeats_left in range(repeats, -1, -1):
                for path, origin in zip(paths, origins, strict=True):
                    if origin < high:
                        path.driver.forward(min(origin, path.top), high)
                        path.trim()
                if not repeats_left or min(origins := self.refill.for_stage(origins, high)) >= high:
                    break
            reached, admitted = min(path.top for path in paths), 0
            if reached < high or (high < top and not repeats):
                admitted = self.refill.by_gradient([path.fits[path.top] for path in paths], 3 * stage)
            # Under bounds, terms may displace others and lower the objective before the size grows.
            after = sum(path.fits[path.top].objective for path in paths)
            if reached <= low and not admitted and after >= before:
                return
            progress.advance(max(reached - low, 0))
            low = reached

    def _refine(self, path: SizePath, sizes: list[int]) -> None:
        """Improve the sizes just reached, before a criterion has chosen among them."""
        workspace, refill, top = self.workspace, self.refill, path.top
        self._check_design(path, _sample(sizes, _FEW_SIZES), refill.by_gradient, once=len(sizes) > _FEW_SIZES)
        # If the subset at the elbow is in no doubt, the larger ones only add noise, and no start would help.
        if starts.suits_message_passing(workspace, top) and _in_doubt(
            path, _elbow(path, max(self.low, top // 4))
        ):
            path.driver.search_from(starts.by_message_passing(path, top), self.low, self.top)
            self._check_design(path, [top], refill.by_gradient, once=len(sizes) > 1)
        if self.goal.sizes_named:
            self._restart_if_in_doubt(path, sizes)
            affordable = Budget.usual(workspace, sizes[-1]).work // refill.work_of_check(sizes[-1])
            self._check_design(path, _sample(sizes, affordable), refill.by_exchange)

    def _restart_if_in_doubt(self, path: SizePath, sizes: Sequence[int]) -> None:
        """Each size gets this once. Size 1 needs no restart, since one exchange reaches every subset."""
        sizes = [
            size for size in _unproved(path, sizes) if size > 1 and (path.ridge, size) not in self._restarted
        ]
        self._restarted.update((path.ridge, size) for size in sizes)
        if sizes := [size for size in sizes if len(sizes) > _FEW_SIZES or _in_doubt(path, size)]:
            budget = Budget.usual(self.workspace, sizes[-1])
            if sizes[0] == 2 and not self.workspace.loss.quadratic:  # restarts could refit only a few pairs
                self._follow_best_pair(path, [2], budget.work)
            self._restart(path, sizes, budget)

    def _follow_best_pair(self, path: SizePath, sizes: list[int], work: float) -> None:
        if start := starts.with_best_pair(path, sizes, work):
            path.driver.search_from(start, min(self.low, sizes[0]), self.top)

    def _restart(self, path: SizePath, sizes: list[int], budget: Budget, deadline: float = math.inf) -> None:
        """Alternate bursts of restarts with checks of their best subsets against the whole design."""
        driver, refill = path.driver, self.refill
        low, work_limit = min(self.low, sizes[0]), driver.work + refill.work + budget.work
        check_work = 0 if self.workspace.complete else refill.work_of_check(sizes[-1])
        burst = max(check_work, min(budget.work / 16, 4 * check_work)) if check_work else budget.work
        burst, next_pair_at = min(burst, _MAX_BURST_WORK), math.inf
        while (
            left := work_limit - driver.work - refill.work
        ) > check_work / 2 and time.monotonic() < deadline:
            if budget.pairs and left <= next_pair_at:
                next_pair_at = left - 4 * _MAX_BURST_WORK
                self._follow_best_pair(path, sizes, min(left, _MAX_BURST_WORK))
            agreed, runners_up = driver.restart(low, self.top, sizes, min(burst, left), budget.agreements)
            if check_work:
                sampled, affordable = _sample(sizes, 2), max(round((left - burst) / check_work), 0)
                fits = refill.unchecked([*(path.fits[size] for size in sampled), *runners_up])[:affordable]
                if refill.by_exchange(fits):
                    changes = [driver.improve(low, self.top, burst, sampled)]
                    changes += [driver.search_from(fit, low, self.top) for fit in runners_up if fit in fits]
                    agreed &= not any(changes)
            if agreed:
                break
        path.trim()

    def _check_design(
        self, path: SizePath, sizes: list[int], admit: Callable[[list[Fit]], int], once: bool = False
    ) -> None:
        """Exchange at these sizes with the terms that `admit` finds in the design, until none helps."""
        while not self.workspace.complete and (unproved := _unproved(path, sizes)):
            if not admit([path.fits[size] for size in unproved]):
                return
            work = Budget.usual(self.workspace, self.top).work / 4
            changed = path.driver.improve(min(self.low, unproved[0]), self.top, work, unproved)
            path.trim()
            if once or not changed:
                return


def _unproved(path: SizePath, sizes: Sequence[int]) -> list[int]:
    """Under bounds the path may end below a size, and then its top stands for that size."""
    return path.unproved(sorted({min(size, path.top) for size in sizes}))


def _in_doubt(path: SizePath, size: int) -> bool:
    exchange_loss, addition_gain = path.driver.margins(size)
    return exchange_loss <= _DOUBT_RATIO * addition_gain and addition_gain > path.workspace.negligible


def _elbow(path: SizePath, low: int) -> int:
    """The size from `low` on after which the gain from one more term drops most sharply."""
    scores = [path.fits[size].score for size in range(low - 1, path.top + 1)]
    gains = np.maximum(-np.diff(scores), 1e-150)
    return low + int((gains[:-1] / gains[1:]).argmax()) if low < path.top else path.top


def _sample(sizes: list[int], count: float) -> list[int]:
    """At most `count` of the sizes, evenly spaced from the last one down."""
    return sizes[:: -math.ceil(len(sizes) / count)] if count else []
