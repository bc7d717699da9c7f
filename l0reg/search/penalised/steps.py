"""The decreasing, increasing and adaptive paths of the L0 penalty. Each alpha comes from the last fit."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from l0reg.search.penalised.l0 import L0Search
from l0reg.search.penalised.rows import AlphaTracer, Row
from l0reg.search.stopping import far_past

# The published path starts this far above the first entry, and steps to this share of the next one.
_MARGIN = 1.01
_STRIDE = 0.9
# So many strides span ninety decades of alpha, so this only guards against a cycle.
_MOST_STEPS = 2000
# An end of the path is found in a few tries, unless the classes are separated.
_MOST_TRIES = 25
# The adaptive path turns for a model that is better by this share of the mean loss.
_WORTH_TURNING = 0.01


class L0Steps:
    """One ridge's path."""

    def __init__(self, tracer: AlphaTracer[L0Search], ridge: float) -> None:
        self.tracer, self.ridge, self.search = tracer, ridge, tracer.searches[0]
        self.origin = tracer.origin(ridge)
        # Alphas follow the step that has the last word.
        self.spectral = not tracer.solver.coordinatewise

    def follow_given(self, order: str, alphas: Sequence[float]) -> None:
        """`alphas` descend. The adaptive order starts from whichever end is better from cold."""
        tracer = self.tracer
        if order == "adaptive" and len(alphas) > 1:
            high, low = tracer.values([tracer.step(self.origin, alphas[end]) for end in (0, -1)])
            order = "increasing" if low < high else "decreasing"
        for row in tracer.follow([(self.origin, alphas[::-1] if order == "increasing" else alphas)])[0]:
            tracer.keep(row)

    def follow(self, order: str) -> None:
        high = self._high_end()
        self.tracer.keep(high)
        if not high.alpha:
            return
        if order == "decreasing":
            self._sweep(high, down=True)
            return
        low = self._low_end()
        self._record(low)
        down = order == "adaptive" and self._value(high) <= self._value(low)
        self._sweep(high if down else low, down, may_turn=order == "adaptive")
        self._fill_gap()
        # The low end may have been too high, or the turn too early, to see the criterion rise for good.
        if not self.tracer.turned(self.ridge):
            self._sweep(self.tracer.rows(self.ridge)[-1], down=True)

    def _fill_gap(self) -> None:
        """On its way up a path can leap from a crowded model to a bare one. Come down through that gap."""
        rows = self.tracer.rows(self.ridge)
        best = rows.index(self.tracer.best(self.ridge))
        beside = rows[max(best - 1, 0) : best + 2]
        gaps = [above for above, below in pairwise(beside) if far_past(below.size, above.size)]
        for row in gaps:
            self._descend_past_best(row)

    def _descend_past_best(self, row: Row) -> None:
        for _ in range(_MOST_STEPS):
            if (ahead := self._next(row, down=True)) is None:
                return
            self._record(row := ahead)
            if far_past(row.size, self.tracer.best(self.ridge).size):
                return

    def _high_end(self) -> Row:
        """The null model, at an alpha just above that of the first entry."""
        alpha = _MARGIN * self.search.next_entry(self.origin.fit)
        if not alpha:
            return self.tracer.step(self.origin, 0.0)
        for _ in range(_MOST_TRIES):  # beyond least squares that alpha is an estimate
            row = self.tracer.step(self.origin, alpha)
            if self.tracer.is_bare(row):
                return row
            alpha *= 1.5
        return self.tracer.step(self.origin, self.search.prohibitive_alpha(self.origin.fit))

    def _low_end(self) -> Row:
        """From cold, at an alpha low enough to fill the largest model allowed."""
        full, cap = self.tracer.tuner.full, self.tracer.caps[0]
        rank = min(cap.terms, cap.columns - len(full.free), int(full.usable.sum()))
        alpha = self.search.entry_of_rank(self.origin.fit, int(rank), self.spectral) / _MARGIN
        for _ in range(_MOST_TRIES):
            row = self.tracer.step(self.origin, alpha)
            if (
                row.size >= rank
                or not self.tracer.allows(row)
                or not (entry := self._entry(row, self.spectral))
            ):
                break
            alpha = min(alpha / 4, entry)
        return row

    def _entry(self, row: Row, spectral: bool) -> float:
        entry = self.search.next_entry(row.fit, spectral)
        return entry if entry > 100 * self.tracer.tuner.full.negligible else 0.0

    def _next(self, row: Row, down: bool) -> Row | None:
        """The next model in that direction that differs from `row`, if there is one."""
        ahead = self._stride(row, down, self.spectral)
        # NSPG's first step is short and its later ones long, so an alpha that moves it at all can carry
        # it past every model of interest. Then one term moves first, at that term's own alpha.
        if self.spectral and ahead and self.tracer.allows(ahead if ahead.size < row.size else row):
            leapt = abs(ahead.size - row.size) > 1 + row.size // 10
            return self._stride(row, down, False) if leapt else ahead
        return ahead

    def _stride(self, row: Row, down: bool, spectral: bool) -> Row | None:
        terms = np.sort(row.fit.terms)
        for _ in range(_MOST_STEPS):
            if down:
                if not (self.tracer.allows(row) and (entry := self._entry(row, spectral))):
                    return None
                alpha = _STRIDE * min(row.alpha, entry)
            elif not self.tracer.is_bare(row):
                alpha = max(row.alpha, self.search.next_exit(row.fit, spectral)) / _STRIDE
            else:
                return None
            if alpha <= self.tracer.tuner.full.negligible and down:
                return None
            row = self.tracer.step(row, self._snapped(alpha), nudge=self.spectral and not spectral)
            if not np.array_equal(terms, np.sort(row.fit.terms)):
                return row
        return None

    def _snapped(self, alpha: float) -> float:
        """A step down and a step up lead back to an alpha, but for rounding."""
        known = self.tracer.kept.get(self.ridge, {})
        return next((other for other in known if math.isclose(alpha, other, rel_tol=1e-9)), alpha)

    def _record(self, row: Row) -> None:
        """One row for each alpha and for each model. The null model takes the highest alpha it is met at."""
        known, terms = self.tracer.kept[self.ridge], set(row.fit.terms.tolist())
        bare = self.tracer.is_bare(row)
        if not bare and row.fit.objective > self.origin.fit.objective:  # stuck: the null model is better
            return
        if row.alpha in known and known[row.alpha].fit.objective <= row.fit.objective:
            return
        for other in known.values():
            if other.size == row.size and terms == set(other.fit.terms.tolist()):
                if not bare or row.alpha < other.alpha:
                    return
                del known[other.alpha]
                break
        self.tracer.keep(row)

    def _sweep(self, row: Row, down: bool, may_turn: bool = False) -> None:
        for _ in range(_MOST_STEPS):
            ahead = self._next(row, down)
            if may_turn and (ahead is None or self._value(ahead) >= self._value(row)):
                best = float(self.tracer.values(self.tracer.rows(self.ridge)).min())
                behind = self._next(row, not down)
                if behind and self._value(behind) < best - self._worth(best):
                    if ahead:
                        self._record(ahead)
                    ahead, down, may_turn = behind, not down, False
            if ahead is None:
                return
            self._record(row := ahead)
            if down and row is self.tracer.rows(self.ridge)[-1] and self.tracer.turned(self.ridge):
                return

    def _value(self, row: Row) -> float:
        return float(self.tracer.values([row])[0])

    def _worth(self, value: float) -> float:
        """An information criterion is about n times the logarithm of the mean loss."""
        return _WORTH_TURNING * (
            abs(value) if self.tracer.settings.holds_out else self.tracer.tuner.sample_size
        )


def compare_with_cold_start(tracer: AlphaTracer[L0Search]) -> None:
    """Solve the chosen alpha again from zero, and keep the fit that the criterion prefers."""
    warm = tracer.chosen()
    if not tracer.is_bare(warm) and len(tracer.rows(warm.fit.ridge)) > 1:
        cold = tracer.step(tracer.origin(warm.fit.ridge), warm.alpha)
        before, after = tracer.values([warm, cold]).tolist()  # as floats, inf - inf is silent
        if after < before - 1e-9 * abs(before):
            tracer.keep(cold)
