"""The decreasing, increasing and adaptive paths of the L0 penalty. Each alpha comes from the last fit.

Going down, the next alpha is just below the one at which a term would enter. Going up, it is just above the
one at which a term would leave. The adaptive path starts from the better end, and may turn back once.
docs/papers.md lists where these depart from the published paths.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from l0reg.search.penalised.l0 import L0Search
from l0reg.search.penalised.rows import AlphaTracer, Row
from l0reg.search.tuning.tuner import far_past

# The published path starts this far above the first entry, and steps to this share of the next one.
_START_MARGIN = 1.01
_STEP_RATIO = 0.9
# This many steps span ninety decades of alpha, so this only guards against a cycle.
_MAX_STEPS = 2000
# An end of the path is found in a few tries, unless the classes are separated.
_MAX_TRIES = 25
# The adaptive path turns for a model that is better by this share of the mean loss.
_MIN_GAIN_TO_TURN = 0.01


class L0Steps:
    """One ridge's path."""

    def __init__(self, tracer: AlphaTracer[L0Search], ridge: float) -> None:
        self.tracer, self.ridge, self.search = tracer, ridge, tracer.searches[0]
        self.origin = tracer.origin(ridge)
        # Entry and exit alphas are those of the method that runs last: PGCCD if it runs, and otherwise NSPG.
        self.spectral = not tracer.solver.coordinatewise

    def follow_given(self, order: str, alphas: Sequence[float]) -> None:
        """`alphas` descend. The adaptive order starts from the end that is better when solved from zero."""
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
        """On its way up a path can jump from a large model to a tiny one. Come down through that gap."""
        rows = self.tracer.rows(self.ridge)
        best = rows.index(self.tracer.best(self.ridge))
        beside = rows[max(best - 1, 0) : best + 2]
        gaps = [above for above, below in pairwise(beside) if far_past(below.size, above.size)]
        for row in gaps:
            for _ in range(_MAX_STEPS):
                if (ahead := self._next(row, down=True)) is None:
                    break
                self._record(row := ahead)
                if far_past(row.size, self.tracer.best(self.ridge).size):
                    break

    def _high_end(self) -> Row:
        """The null model, at an alpha just above that of the first entry."""
        alpha = _START_MARGIN * self.search.next_entry(self.origin.fit)
        if not alpha:
            return self.tracer.step(self.origin, 0.0)
        for _ in range(_MAX_TRIES):  # beyond least squares that alpha is an estimate
            row = self.tracer.step(self.origin, alpha)
            if self.tracer.is_null(row):
                return row
            alpha *= 1.5
        # At this alpha any penalised term costs more than the null model's whole objective.
        alpha = 2 * self.origin.fit.objective * float(self.search.inverse_factors.max(initial=1))
        return self.tracer.step(self.origin, alpha)

    def _low_end(self) -> Row:
        """Solved from zero, at an alpha low enough to fill the largest model allowed."""
        full, cap = self.tracer.tuner.full, self.tracer.caps[0]
        size = int(min(cap.terms, cap.columns - len(full.free), full.n_usable))
        entries = np.sort(self.search.entry_alphas(self.origin.fit, self.spectral))
        entries = entries[entries > 0]
        alpha = float(entries[-min(max(size, 1), len(entries))]) / _START_MARGIN
        for _ in range(_MAX_TRIES):
            row = self.tracer.step(self.origin, alpha)
            if row.size >= size or not self.tracer.allows(row):
                break
            if not (entry := self._entry(row, self.spectral)):
                break
            alpha = min(alpha / 4, entry)
        return row

    def _entry(self, row: Row, spectral: bool) -> float:
        entry = self.search.next_entry(row.fit, spectral)
        return entry if entry > 100 * self.tracer.tuner.full.negligible else 0.0

    def _next(self, row: Row, down: bool) -> Row | None:
        """The next model in that direction that differs from `row`, if there is one."""
        ahead = self._step_to_new_model(row, down, self.spectral)
        # NSPG's first step is short and its later ones long, so an alpha that moves it at all can carry
        # it past every model of interest. Then one term moves first, at that term's own alpha.
        if self.spectral and ahead and self.tracer.allows(ahead if ahead.size < row.size else row):
            leapt = abs(ahead.size - row.size) > 1 + row.size // 10
            return self._step_to_new_model(row, down, False) if leapt else ahead
        return ahead

    def _step_to_new_model(self, row: Row, down: bool, spectral: bool) -> Row | None:
        terms = np.sort(row.fit.terms)
        for _ in range(_MAX_STEPS):
            if down:
                if not (self.tracer.allows(row) and (entry := self._entry(row, spectral))):
                    return None
                alpha = _STEP_RATIO * min(row.alpha, entry)
            elif not self.tracer.is_null(row):
                alpha = max(row.alpha, self.search.next_exit(row.fit, spectral)) / _STEP_RATIO
            else:
                return None
            if alpha <= self.tracer.tuner.full.negligible and down:
                return None
            # A step down and a step up lead back to a known alpha, but for rounding.
            known = self.tracer.kept.get(self.ridge, {})
            alpha = next((other for other in known if math.isclose(alpha, other, rel_tol=1e-9)), alpha)
            row = self.tracer.step(row, alpha, nudge=self.spectral and not spectral)
            if not np.array_equal(terms, np.sort(row.fit.terms)):
                return row
        return None

    def _record(self, row: Row) -> None:
        """One row for each alpha and for each model. The null model takes the highest alpha it is met at."""
        known, terms = self.tracer.kept[self.ridge], set(row.fit.terms.tolist())
        is_null = self.tracer.is_null(row)
        if not is_null and row.fit.objective > self.origin.fit.objective:  # a poor local minimum
            return
        if row.alpha in known and known[row.alpha].fit.objective <= row.fit.objective:
            return
        for other in known.values():
            if other.size == row.size and terms == set(other.fit.terms.tolist()):
                if not is_null or row.alpha < other.alpha:
                    return
                del known[other.alpha]
                break
        self.tracer.keep(row)

    def _sweep(self, row: Row, down: bool, may_turn: bool = False) -> None:
        """Step until the path ends. With `may_turn`, turn back once if a clearly better model lies behind."""
        for _ in range(_MAX_STEPS):
            ahead = self._next(row, down)
            if may_turn and (ahead is None or self._value(ahead) >= self._value(row)):
                best = float(self.tracer.values(self.tracer.rows(self.ridge)).min())
                behind = self._next(row, not down)
                # An information criterion is about n times the logarithm of the mean loss.
                scale = abs(best) if self.tracer.settings.holds_out else self.tracer.tuner.sample_size
                if behind and self._value(behind) < best - _MIN_GAIN_TO_TURN * scale:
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


def compare_with_cold_start(tracer: AlphaTracer[L0Search]) -> None:
    """Solve the chosen alpha again from zero, and keep the fit that the criterion prefers."""
    warm = tracer.chosen()
    if not tracer.is_null(warm) and len(tracer.rows(warm.fit.ridge)) > 1:
        cold = tracer.step(tracer.origin(warm.fit.ridge), warm.alpha)
        before, after = tracer.values([warm, cold]).tolist()  # as floats, inf - inf is silent
        if after < before - 1e-9 * abs(before):
            tracer.keep(cold)
