"""The path of the lasso, MCP and SCAD: down a geometric grid of alphas, with warm starts."""

import math
from collections.abc import Sequence

import numpy as np

from l0reg.search.penalised.rows import AlphaTracer, Row
from l0reg.search.penalised.shrinking import ShrinkingSearch

# This many alphas share one pass over the design; with more, the screen would miss more terms. Where every
# term is in memory there is no screen, and batches are twice as long.
_BATCH = 12
# Large models are costly, so a path that may soon end solves only this many alphas at a time.
_BATCH_NEAR_END = 3
# glmnet's grid: this many alphas, down to a share of the first that depends on the shape of the design.
_N_ALPHAS = 100
_MIN_RATIO_WIDE, _MIN_RATIO_TALL = 1e-2, 1e-4
# The path goes on beyond the grid while the best fit is among this many last ones, but never below this
# share of the first alpha, where gradients near the solver's tolerance.
_RECENT, _MIN_RATIO = 5, 1e-8
# The default solver adds hidden alphas between given ones whose ratio is below this.
_MIN_STEP_RATIO = 0.8
# This many halvings of one step of the grid separate all but tied terms.
_BISECTIONS = 12
# As in glmnet, an automatic path of classes ends once the deviance is below this share of the null model's.
_MIN_DEVIANCE_SHARE = 1e-3


def follow_given(
    tracer: AlphaTracer[ShrinkingSearch], ridges: Sequence[float], given: Sequence[float]
) -> None:
    """Every alpha, unless the fit saturates first."""
    heads = [tracer.origin(ridge) for ridge in ridges]
    alphas = list(given)
    if tracer.solver.automatic:
        alphas = _with_hidden_alphas(tracer.first_entry(heads), given)
    wanted, ended = set(given), set()
    for first in range(0, len(alphas), _BATCH):
        runs = tracer.follow([(head, alphas[first : first + _BATCH]) for head in heads])
        for row in (row for run in runs for row in run):
            if row.alpha in wanted and row.fit.ridge not in ended:
                tracer.keep(row)
                if row.fit.saturated:
                    ended.add(row.fit.ridge)
        heads = [run[-1] for run in runs if run[-1].fit.ridge not in ended]
        if not heads:
            return


def _with_hidden_alphas(top: float, given: Sequence[float]) -> list[float]:
    """Short steps in alpha are quicker to solve, and lead a concave penalty to a better minimum."""
    alphas, last = [], top
    for alpha in given:
        low = max(alpha, _MIN_RATIO * top) if alpha else last
        if low < _MIN_STEP_RATIO * last:
            count = math.ceil(math.log(low / last, _MIN_STEP_RATIO))
            alphas += np.geomspace(last, low, count + 1)[1:-1].tolist()
        alphas.append(alpha)
        last = min(last, alpha)
    return alphas


def follow_grid(tracer: AlphaTracer[ShrinkingSearch], ridges: Sequence[float]) -> None:
    """From the alpha at which the first term would enter."""
    full, heads = tracer.tuner.full, [tracer.origin(ridge) for ridge in ridges]
    top = tracer.first_entry(heads)
    if not top:
        follow_given(tracer, ridges, [0.0])
        return
    wide = full.widths[full.usable].sum() >= np.count_nonzero(tracer.tuner.problem.weights)
    ratio = (_MIN_RATIO_WIDE if wide else _MIN_RATIO_TALL) ** (1 / (_N_ALPHAS - 1))
    alphas = (top * ratio ** np.arange(math.log(_MIN_RATIO, ratio))).tolist()
    first, stop = 0, _BATCH
    while heads and first < len(alphas):
        runs = tracer.follow([(head, alphas[first:stop]) for head in heads])
        heads = [run[-1] for run in runs if _keep_run(tracer, run) and _goes_on(tracer, run[-1], stop)]
        ending = all(tracer.near_end(head.fit.ridge) for head in heads)
        first, stop = stop, stop + (_BATCH_NEAR_END if ending else _BATCH * (1 + full.complete))
        if first < _N_ALPHAS < stop:
            stop = _N_ALPHAS


def is_saturated(tracer: AlphaTracer[ShrinkingSearch], row: Row) -> bool:
    """Whether `row` fits its classes so well that an automatic path ends there."""
    full = tracer.tuner.full
    # The cap is for counts of many trials, whose huge null deviance would let a sound fit end the path.
    tiny = _MIN_DEVIANCE_SHARE * min(full.null.loss, 1)
    return row.fit.saturated or (full.problem.family.separable and row.fit.loss < tiny)


def _keep_run(tracer: AlphaTracer[ShrinkingSearch], run: list[Row]) -> bool:
    """Keep the rows up to the path's end. Returns whether the path may go on."""
    for row in run:
        if not tracer.allows(row):
            _bisect_to_max_size(tracer, row)
            return False
        tracer.keep(row)
        if is_saturated(tracer, row):
            return False
    return True


def _goes_on(tracer: AlphaTracer[ShrinkingSearch], row: Row, count: int) -> bool:
    """Whether to go below `row`, the last of `count` alphas."""
    if count < _N_ALPHAS:
        return not tracer.turned(row.fit.ridge)
    if row.size >= tracer.tuner.full.n_usable:
        return False
    if tracer.settings.max_size is not None:
        n_rows = np.count_nonzero(tracer.tuner.problem.weights)
        return row.size < tracer.settings.max_size and row.fit.coef.shape[1] < n_rows
    values = tracer.values(tracer.rows(row.fit.ridge))
    return bool(values[-_RECENT:].min() < values[:-_RECENT].min() - 1e-6 * abs(values.min()))


def _bisect_to_max_size(tracer: AlphaTracer[ShrinkingSearch], beyond: Row) -> None:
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
