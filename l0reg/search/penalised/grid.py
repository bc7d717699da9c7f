"""The path of the lasso, MCP and SCAD: down a geometric grid of alphas, with warm starts."""

import math
from collections.abc import Sequence

import numpy as np

from l0reg.search.penalised.rows import AlphaTracer, Row
from l0reg.search.penalised.shrinking import ShrinkingSearch

# So many alphas share one pass over the design. With more, the screen misses more terms. Where every
# term is in memory there is no screen, and twice as many are judged together.
_STAGE = 12
# Large models are dear, so near its end a path solves only so many ahead of a decision to stop.
_LAST_STAGES = 3
# The grid is glmnet's: so many alphas, to this share of the first with more columns than rows, and otherwise.
_POINTS = 100
_WIDE_END = 1e-2
_TALL_END = 1e-4
# A path that must go on ends at this share, where gradients near the solver's tolerance.
_LAST_END = 1e-8
# It goes on while the best of this many last fits is the best of all.
_RECENT = 5
# The default solver puts hidden alphas between given ones that are further apart than this.
_LEAD_IN = 0.8
# So many halvings of one step of the grid separate all but tied terms.
_BISECTIONS = 12
# As in glmnet, an automatic path of classes ends once the deviance is below this share of the null model's.
_EXPLAINED = 1e-3


def follow_given(
    tracer: AlphaTracer[ShrinkingSearch], ridges: Sequence[float], given: Sequence[float]
) -> None:
    """Every alpha, unless the fit saturates first."""
    heads = [tracer.origin(ridge) for ridge in ridges]
    alphas = list(given)
    if tracer.solver.automatic:
        alphas = _with_lead_in(_top(tracer, heads), given)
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


def _top(tracer: AlphaTracer[ShrinkingSearch], origins: Sequence[Row]) -> float:
    """The alpha at which the first penalised term would enter. It depends on the ridge if others are in."""
    return max(tracer.searches[0].next_entry(row.fit) for row in origins)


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


def follow_grid(tracer: AlphaTracer[ShrinkingSearch], ridges: Sequence[float]) -> None:
    """From the alpha at which the first term would enter."""
    full, heads = tracer.tuner.full, [tracer.origin(ridge) for ridge in ridges]
    top = _top(tracer, heads)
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
        ending = all(tracer.near_end(head.fit.ridge) for head in heads)
        first, stop = stop, stop + (_LAST_STAGES if ending else _STAGE * (1 + full.complete))
        if first < _POINTS < stop:
            stop = _POINTS


def ran_out(tracer: AlphaTracer[ShrinkingSearch], row: Row) -> bool:
    """Whether `row` fits its classes so well that an automatic path ends there."""
    full = tracer.tuner.full
    # Counts of many trials have a null deviance so large that a sound fit leaves less than that share.
    tiny = _EXPLAINED * min(full.null.loss, 1)
    return row.saturated or (full.problem.family.separable and row.fit.loss < tiny)


def _take(tracer: AlphaTracer[ShrinkingSearch], run: list[Row]) -> bool:
    """Keep the rows up to the path's end. Returns whether it lies beyond them."""
    for row in run:
        if not tracer.allows(row):
            _close_in(tracer, row)
            return False
        tracer.keep(row)
        if ran_out(tracer, row):
            return False
    return True


def _goes_on(tracer: AlphaTracer[ShrinkingSearch], row: Row, count: int) -> bool:
    if count < _POINTS:
        return not tracer.turned(row.fit.ridge)
    if row.size >= np.count_nonzero(tracer.tuner.full.usable):
        return False
    if tracer.settings.max_size is not None:
        distinct = np.count_nonzero(tracer.tuner.problem.weights)
        return row.size < tracer.settings.max_size and row.fit.coef.shape[1] < distinct
    values = tracer.values(tracer.rows(row.fit.ridge))
    return bool(values[-_RECENT:].min() < values[:-_RECENT].min() - 1e-6 * abs(values.min()))


def _close_in(tracer: AlphaTracer[ShrinkingSearch], beyond: Row) -> None:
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
