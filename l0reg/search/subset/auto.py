"""The default search under a size limit."""

import math
from collections.abc import Sequence

import numpy as np

from l0reg.search.subset.base import PATIENCE, SizePath, SubsetSearch, exchanges
from l0reg.search.subset.doubt import is_clear
from l0reg.search.subset.far_values import try_heavy_tailed
from l0reg.search.subset.one_size import after_tabu, is_small, search_one_size
from l0reg.search.subset.refill import admit_by_gradient, exchanged_with_design
from l0reg.search.subset.restarts import restarted
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils import progress

# With this few entries or terms, holding every term costs less than going back to the design for some.
_FEW_ENTRIES = 2**16
_FEW_TERMS = 300
# A size searched alone costs about as much as this many steps of a path.
_STEPS_PER_SIZE = 8
#: Whoever names up to so many sizes cares about each, so each also gets the search that it would get alone.
FEW_SIZES = 8
# With this few entries such searches cost so little that the small sizes of any path get them.
_TINY_DATA = 2**15
# A climb begins among this many terms,
_FIRST_TERMS = 64
# and checks the design after this many steps, or half as many as it has taken.
_SHORTEST_STAGE = 8
# A stage is walked again so many times with the better terms that a check finds: those lead to others.
_REPEATS = 2
#: From this many rows each move is dear, and effort that seldom pays is spared.
MANY_ROWS = 20_000
# Rows abound if there are also this many for each unit of size log(p).
_ROWS_PER_TERM = 10
# A restart does best from this many times the size wanted, since spare terms make room for late true ones.
_OVERSHOOT = 1.5
# A criterion may add this share of noise terms to a clear subset.
_FEW_ON_TOP = 1 / 8
# A clear subset vouches for the whole path only from this share of its top size, or more terms may hide.
_LOWEST_CLIFF = 1 / 4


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
        self._searched_alone: set[tuple[float, int]] = set()

    def reach(self, sizes: Sequence[int]) -> None:
        workspace, top = self.workspace, sizes[-1]
        if not top:
            return
        workspace.admit_all(np.inf if len(workspace.usable) <= _FEW_TERMS else _FEW_ENTRIES)
        few = not self._walked and np.count_nonzero(sizes) <= FEW_SIZES
        self._walked |= self.for_prediction or (len(sizes) > 1 and _STEPS_PER_SIZE * len(sizes) > top)
        if self._walked:
            low = self.deep[0].top
            self._climb(top)
            for path in self.exchanging:
                self._descend(path, max(low, sizes[0], 1))
        if not self.for_prediction and (few or not self._walked):
            for size in filter(None, sizes):
                for path in self.paths:
                    self._search_alone(path, size)
                progress.advance(not self._walked)
        for path in self.paths:
            try_heavy_tailed(workspace, path)
            path.trim()

    def settle(self, path: SizePath, size: int) -> bool:
        if not self._walked or self.for_prediction:
            return False
        workspace, before = self.workspace, dict(path.fits)
        self._search_small_sizes_alone(path, size)
        if size and self._in_doubt(path, size):
            self._restart(path, min(math.ceil(_OVERSHOOT * size), path.top))
            if not is_small(workspace, size):
                path.spread(path.offer([after_tabu(workspace, path.fits[size])]))
        if size:
            path.spread(path.offer([exchanged_with_design(workspace, path.fits[size], size)]))
        path.trim()
        return path.changed_since(before)

    def _search_small_sizes_alone(self, path: SizePath, chosen: int) -> None:
        """The chosen size, and the next, which a pair that helps only together can make the better choice."""
        tiny = math.prod(self.workspace.problem.design.shape) <= _TINY_DATA
        for size in range(2, path.top + 1) if tiny else (chosen, chosen + 1):
            if 1 < size <= path.top and is_small(self.workspace, size) and not path.fits[size].optimal:
                self._search_alone(path, size)

    def _in_doubt(self, path: SizePath, size: int) -> bool:
        """A few doubtful terms on top of a clear subset are no sign of a better subset elsewhere."""
        below = _cliff(path, size - math.ceil(_FEW_ON_TOP * size), size)
        return not (self._is_clear(path, size) or self._is_clear(path, below))

    def _is_clear(self, path: SizePath, size: int) -> bool:
        return is_clear(self.workspace, exchanges(self.workspace, path.fits[size]))

    def _search_alone(self, path: SizePath, size: int) -> None:
        if (path.ridge, size) not in self._searched_alone:
            self._searched_alone.add((path.ridge, size))
            improved = path.offer([search_one_size(self.workspace, path.ridge, size)])
            path.spread(improved if self._walked else [])

    def _climb(self, top: int) -> None:
        """Up a term at a time, in stages. A stage is walked again if the design holds better terms for it."""
        workspace = self.workspace
        low = min(path.top for path in self.paths)
        if low == 0 and not workspace.complete:
            count = min(_FIRST_TERMS, workspace.budget // 2 + 1)
            workspace.admit(workspace.largest(workspace.null_scores, count))
        while low < top:
            high = min(top, low + max(_SHORTEST_STAGE, low // 2))
            starts = [min(low, path.top) for path in self.paths]
            before = sum(path.fits[path.top].objective for path in self.paths)
            for checks_left in range(_REPEATS, -1, -1):
                for path, start in zip(self.paths, starts, strict=True):
                    if start < high:
                        exchange = self._rows_abound(top) and path in self.exchanging
                        path.walk(path.fits[start], high, exchange=exchange)
                # A path that ran out of terms looks for more, however many passes it has had.
                if checks_left or any(path.top < high for path in self.paths):
                    starts = admit_by_gradient(workspace, self.paths, starts, high)
                if min(starts) >= high:
                    break
            reached = min(path.top for path in self.paths)
            # Under bounds, terms may enter and displace others for a while before the size grows.
            if reached <= low and sum(path.fits[path.top].objective for path in self.paths) >= before:
                return
            progress.advance(reached - low)
            low = reached

    def _descend(self, path: SizePath, low: int) -> None:
        """Come back down to `low` with exchanges, from other starts too if no size near the top is clear."""
        top = path.top
        if top < low:
            return
        if self._rows_abound(top):  # the climb has made its exchanges, and any restart can wait for `settle`
            path.walk(path.fits[top], low, PATIENCE)
            return
        search = exchanges(self.workspace, path.fits[top])
        path.offer([search.improved()])
        path.offer(search.walk(low, np.full(top + 1, np.inf), top + 1, True))
        path.keep_falling()
        if not (self.for_prediction or self._is_clear(path, _cliff(path, int(_LOWEST_CLIFF * top) + 1, top))):
            self._restart(path, top)

    def _rows_abound(self, size: int) -> bool:
        """Whether each move is dear, and the rows tell the terms apart so well that a climb seldom strays."""
        rows = len(self.workspace.share)
        return rows >= MANY_ROWS and _ROWS_PER_TERM * size * math.log(len(self.workspace.usable)) < rows

    def _restart(self, path: SizePath, size: int) -> None:
        """Try the other starts at this size, and walk from each to the sizes around it."""
        protected = [fit for other in self.paths for fit in other.fits.values()]
        for fit, search in restarted(self.workspace, path.fits[size], protected):
            path.offer([fit])
            path.offer(search.walk(1, path.scores(size), PATIENCE, True))
            path.walk(path.fits[size], path.top, PATIENCE)
            path.keep_falling()


def _cliff(path: SizePath, low: int, high: int) -> int:
    """The size in [low, high) after which the gains drop most sharply; `high` if there is none."""
    gains = np.maximum(-np.diff(path.scores(high)[max(low, 1) - 1 :]), 1e-150)
    ratios = gains[:-1] / gains[1:]
    return high - len(ratios) + int(ratios.argmax()) if len(ratios) else high
