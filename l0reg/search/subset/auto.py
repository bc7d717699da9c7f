"""The default search under a size limit: the driver in a working set, which passes over the design refill."""

import math
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from l0reg.search.subset import starts
from l0reg.search.subset.base import Goal, SizePath, SubsetSearch
from l0reg.search.subset.budget import Budget
from l0reg.search.subset.refill import Refill
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils import progress

Item = TypeVar("Item")

# A subset is in no doubt if its best exchange loses this many times what its best addition would gain.
_CLEAR = 2.5
# With this few entries or terms, holding every term costs less than going back to the design for some.
_FEW_ENTRIES, _FEW_TERMS = 2**16, 300
# A climb checks the design after this many steps, or half as many as it has taken.
_SHORTEST_STAGE = 8
# Forward steps that no exchange will mend are walked again so many times, with the terms that a check finds.
_REPEATS = 2
# So few sizes are each looked at. Of more, so many stand for the rest.
_FEW_SIZES = 4
# With fewer rows than this times the logarithm of the terms, noise can outscore even a strong term.
_FEW_ROWS = 15
# Restarts pause for a check of the design, or a look at the clock, at least after this much work.
_LONGEST_TURN = 2.5e8


class AutoSearch(SubsetSearch):
    """Forward steps, exchanges, and restarts where the answer is in doubt.

    Where ridges are tuned for prediction, all but the least are confined to forward steps, which on real
    data predict better than a deeper search.
    """

    def __init__(self, workspace: Workspace, ridges: Sequence[float], goal: Goal | None = None) -> None:
        super().__init__(workspace, ridges, goal)
        if self.goal.for_prediction:
            self.exchanging = self.paths[:1]
        self.refill = Refill(workspace, self.paths)
        #: The least and the greatest size that matter.
        self.low = self.top = 0
        self._restarted: set[tuple[float, int]] = set()

    def reach(self, sizes: Sequence[int]) -> None:
        workspace, sizes = self.workspace, [size for size in sizes if size]
        if not sizes:
            return
        workspace.admit_all(math.inf if len(workspace.usable) <= _FEW_TERMS else _FEW_ENTRIES)
        self.low = self.low or (1 if workspace.problem.parents else sizes[0])
        self._climb(sizes[-1])
        for path in self.paths:
            if exchanging := path in self.exchanging:
                path.driver.improve(self.low, self.top, Budget.usual(workspace, self.top).work)
            for start in starts.with_far_values(workspace, path, self.low):
                path.driver.follow(start, self.low if exchanging else self.top + 1, self.top)
            path.trim()
            if not self.goal.for_prediction:
                self._refine(path, sizes)
            elif exchanging and self.goal.sample_size < _FEW_ROWS * math.log(len(workspace.usable)):
                # A fold that misses a few strong terms would count against the size that has them.
                self._restart_if_in_doubt(path, [size for size in sizes if size <= _FEW_SIZES])

    def settle(self, path: SizePath, size: int) -> bool:
        if self.goal.for_prediction or not self.top:
            return False
        before = dict(path.fits)
        # A pair that helps only together can make the next size the better choice, unless this one is clear.
        alone = self.goal.named or (size > 1 and not _in_doubt(path, size))
        self._restart_if_in_doubt(path, [size] if alone else [size, size + 1])
        self._check(path, [size], self.refill.by_exchange)
        return path.changed_since(before)

    def deepen(self, path: SizePath, sizes: Sequence[int], effort: float, deadline: float = math.inf) -> None:
        if sizes := _unproved(path, sizes):
            self.workspace.admit_all()
            self._restart(path, sizes, Budget.thorough(self.workspace, effort), deadline)
            self._check(path, sizes, self.refill.by_exchange)

    def _climb(self, top: int) -> None:
        """Up a term at a time, in stages. After each, the design is searched for what the next one needs."""
        workspace, paths = self.workspace, self.paths
        low, self.top = min(path.top for path in paths), top
        if not low:
            self.refill.begin()
        repeats = _REPEATS if len(self.exchanging) < len(paths) else 0
        while low < top:
            stage = max(_SHORTEST_STAGE, low // 2)
            if workspace.complete:  # a GLM's paths keep in step, and so share their products
                stage = top if workspace.loss.quadratic or len(paths) == 1 else max(low // 2, 1)
            high = top if low + 1.5 * stage > top else low + stage
            before = sum(path.fits[path.top].objective for path in paths)
            # Under a hierarchy, a term and its two parents may come from below the stage.
            firsts = [max(low - 2, 0) if workspace.problem.parents else low] * len(paths)
            for repeats_left in range(repeats, -1, -1):
                for path, first in zip(paths, firsts, strict=True):
                    if first < high:
                        path.driver.climb(min(first, path.top), high)
                        path.trim()
                if not (repeats_left and min(firsts := self.refill.for_stage(firsts, high)) < high):
                    break
            reached, admitted = min(path.top for path in paths), 0
            if reached < high or (high < top and not repeats):
                admitted = self.refill.by_gradient([path.fits[path.top] for path in paths], 3 * stage)
            # Under bounds, terms may enter and displace others for a while before the size grows.
            if (
                reached <= low
                and not admitted
                and sum(path.fits[path.top].objective for path in paths) >= before
            ):
                return
            progress.advance(max(reached - low, 0))
            low = reached

    def _refine(self, path: SizePath, sizes: list[int]) -> None:
        """What the sizes just reached get, before a criterion has chosen among them."""
        workspace, top = self.workspace, path.top
        self._check(path, _some(sizes, _FEW_SIZES), self.refill.by_gradient, once=len(sizes) > _FEW_SIZES)
        # Where the gains drop sharply after a subset that is in no doubt, the larger ones only add noise.
        if starts.suits_message_passing(workspace, top) and _in_doubt(
            path, _cliff(path, max(self.low, top // 4))
        ):
            path.driver.follow(starts.by_message_passing(workspace, path, top), self.low, self.top)
            self._check(path, [top], self.refill.by_gradient, once=len(sizes) > 1)
        if self.goal.named:
            self._restart_if_in_doubt(path, sizes)
            affordable = Budget.usual(workspace, sizes[-1]).work // self.refill.work_of_check(sizes[-1])
            self._check(path, _some(sizes, affordable), self.refill.by_exchange)

    def _restart_if_in_doubt(self, path: SizePath, sizes: Sequence[int]) -> None:
        sizes = [
            size for size in _unproved(path, sizes) if size > 1 and (path.ridge, size) not in self._restarted
        ]
        self._restarted.update((path.ridge, size) for size in sizes)
        if sizes := [size for size in sizes if len(sizes) > _FEW_SIZES or _in_doubt(path, size)]:
            budget = Budget.usual(self.workspace, sizes[-1])
            if sizes[0] == 2 and not self.workspace.loss.quadratic:  # refits are too dear to try many pairs
                self._follow_best_pair(path, [2], budget.work)
            self._restart(path, sizes, budget)

    def _follow_best_pair(self, path: SizePath, sizes: list[int], work: float) -> None:
        if start := starts.with_best_pair(self.workspace, path, sizes, work):
            path.driver.follow(start, min(self.low, sizes[0]), self.top)

    def _restart(self, path: SizePath, sizes: list[int], budget: Budget, deadline: float = math.inf) -> None:
        """Restarts take turns with checks of the best subsets that they reach against the whole design."""
        workspace, driver, refill = self.workspace, path.driver, self.refill
        window, until = (min(self.low, sizes[0]), self.top), driver.work + refill.work + budget.work
        check = 0 if workspace.complete else refill.work_of_check(sizes[-1])
        turn = min(max(check, min(budget.work / 16, 4 * check)) if check else budget.work, _LONGEST_TURN)
        next_pair = math.inf
        while (left := until - driver.work - refill.work) > check / 2 and time.monotonic() < deadline:
            if budget.pairs and left <= next_pair:
                next_pair = left - 4 * _LONGEST_TURN
                self._follow_best_pair(path, sizes, min(left, _LONGEST_TURN))
            agreed, others = driver.restart(*window, sizes, min(turn, left), budget.agreements)
            if check:
                leaders = _some(sizes, 2)
                fits = refill.unchecked([*(path.fits[size] for size in leaders), *others])
                if refill.by_exchange(fits := fits[: max(round((left - turn) / check), 0)]):
                    changes = [driver.improve(*window, turn, leaders)]
                    changes += [driver.follow(fit, *window) for fit in others if fit in fits]
                    agreed &= not any(changes)
            if agreed:
                break
        path.trim()

    def _check(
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
    """Under bounds a size is a limit, which the path may not reach."""
    return path.unproved(sorted({min(size, path.top) for size in sizes}))


def _in_doubt(path: SizePath, size: int) -> bool:
    least_loss, most_gain = path.driver.margins(size)
    return least_loss <= _CLEAR * most_gain and most_gain > path.workspace.negligible


def _cliff(path: SizePath, low: int) -> int:
    """The size from `low` on after which the gains drop most sharply."""
    scores = [path.fits[size].score for size in range(low - 1, path.top + 1)]
    gains = np.maximum(-np.diff(scores), 1e-150)
    return low + int((gains[:-1] / gains[1:]).argmax()) if low < path.top else path.top


def _some(items: list[Item], count: float) -> list[Item]:
    """At most so many, at even steps from the last."""
    return items[:: -math.ceil(len(items) / count)] if count else []
