"""The path of the lasso, MCP and SCAD: down a geometric grid of alphas, with warm starts."""

import math
from collections.abc import Sequence

import numpy as np

from l0reg.options.subset import Auto
from l0reg.paths.price_rows import PriceTracer, Row

_STAGE, _LAST_STAGES = 12, 3  # alphas that share one recheck
_POINTS = 100
# The last alpha over the first: with more columns than rows, otherwise, and if the path must go on.
_WIDE_END, _TALL_END, _LAST_END = 1e-2, 1e-4, 1e-8
# The default solver puts hidden alphas between given ones that are further apart than this.
_LEAD_IN = 0.8
_BISECTIONS = 12
# An automatic path of classes ends once the deviance is below this share of the null model's.
_EXPLAINED = 1e-3


def follow_given(tracer: PriceTracer, ridges: Sequence[float], given: Sequence[float]) -> None:
    """Every alpha, unless the fit saturates first."""
    heads = [tracer.origin(ridge) for ridge in ridges]
    alphas = list(given)
    if isinstance(tracer.settings.solver, Auto):
        alphas = _with_lead_in(tracer.searches[0].next_entry(heads[0].fit), given)
    wanted, ended = set(given), set()
    for first in range(0, len(alphas), _STAGE):
        runs = tracer.follow([(head, alphas[first : first + _STAGE]) for head in heads])
        for row in (row for run in runs for row in run):
            if row.alpha in wanted and row.fit.ridge not in ended:
                tracer.keep(row)
                if row.saturated:
                    ended.add(row.fit.ridge)
        heads = [run[-1] for run in runs if run[-1].fit.ridge not in ended]
        if not heads:
            return


def _with_lead_in(top: float, given: Sequence[float]) -> list[float]:
    """A concave penalty reaches a better minimum, and any penalty a quicker one, by short steps."""
    alphas, last = [], top
    for alpha in given:
        low = max(alpha, _LAST_END * top) if alpha else last
        if low < _LEAD_IN * last:
            count = math.ceil(math.log(low / last, _LEAD_IN))
            alphas += np.geomspace(last, low, count + 1)[1:-1].tolist()
        alphas.append(alpha)
        last = min(last, alpha)
    return alphas


def follow_grid(tracer: PriceTracer, ridges: Sequence[float]) -> None:
    """From the alpha at which the first term would enter."""
    full, heads = tracer.tuner.full, [tracer.origin(ridge) for ridge in ridges]
    top = tracer.searches[0].next_entry(heads[0].fit)
    if not top:
        follow_given(tracer, ridges, [0.0])
        return
    wide = full.widths[full.usable].sum() >= np.count_nonzero(tracer.tuner.problem.weights)
    ratio = (_WIDE_END if wide else _TALL_END) ** (1 / (_POINTS - 1))
    alphas = (top * ratio ** np.arange(math.log(_LAST_END, ratio))).tolist()
    first, stop = 0, _STAGE
    while heads and first < len(alphas):
        runs = tracer.follow([(head, alphas[first:stop]) for head in heads])
        heads = [run[-1] for run in runs if _take(tracer, run) and _goes_on(tracer, run[-1], stop)]
        # Large models are dear, so few are solved ahead of a decision to stop.
        ending = all(tracer.near_end(head.fit.ridge) for head in heads)
        first, stop = stop, stop + (_LAST_STAGES if ending else _STAGE)
        if first < _POINTS < stop:
            stop = _POINTS


def ran_out(tracer: PriceTracer, row: Row) -> bool:
    """Whether `row` fits its classes so well that an automatic path ends there."""
    full = tracer.tuner.full
    # Counts of many trials have a null deviance so large that a sound fit leaves less than that share.
    tiny = _EXPLAINED * min(full.null.loss, 1)
    return row.saturated or (full.problem.family.separable and row.fit.loss < tiny)


def _take(tracer: PriceTracer, run: list[Row]) -> bool:
    """Keep the rows up to the path's end. Returns whether it lies beyond them."""
    for row in run:
        if not tracer.allows(row):
            _close_in(tracer, row)
            return False
        tracer.keep(row)
        if ran_out(tracer, row):
            return False
    return True


def _goes_on(tracer: PriceTracer, row: Row, count: int) -> bool:
    if count < _POINTS:
        return not tracer.turned(row.fit.ridge)
    if row.size >= np.count_nonzero(tracer.tuner.full.usable):
        return False
    if tracer.settings.max_size is not None:
        distinct = np.count_nonzero(tracer.tuner.problem.weights)
        return row.size < tracer.settings.max_size and row.fit.coef.shape[1] < distinct
    values = tracer.values(tracer.rows(row.fit.ridge))
    return bool(values[-5:].min() < values[:-5].min() - 1e-6 * abs(values.min()))


def _close_in(tracer: PriceTracer, beyond: Row) -> None:
    """The grid stepped over `max_size`: look for it in between."""
    last, low = tracer.rows(beyond.fit.ridge)[-1], beyond.alpha
    for _ in range(_BISECTIONS):
        if last.size >= (tracer.settings.max_size or 0):
            return
        row = tracer.step(last, math.sqrt(last.alpha) * math.sqrt(low))
        if not tracer.allows(row):
            low = row.alpha
            continue
        if row.size > last.size:
            tracer.keep(row)
        last = row
