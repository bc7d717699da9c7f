"""When an automatic path, of sizes or of alphas, has gone far enough.

Each function takes the path so far, in the order of its fits: their sizes, the criterion's values,
and the values' standard errors if it has any.
"""

import numpy as np

from l0reg.utils.arrays import Floats, Ints

# One fit may be a poor local minimum, so the trend is read from this many.
_RECENT = 4


def well_past(size: int, best_size: int) -> bool:
    """Whether a model is too large to be a near miss of the best one."""
    return size >= 1.25 * best_size + 5


def far_past(size: int, best_size: int) -> bool:
    """Whether a model is so large that terms which help only together would have entered by now."""
    return size >= 1.5 * best_size + 10


def has_turned(sizes: Ints, values: Floats, errors: Floats | None) -> bool:
    """Whether the criterion is well past its least value, and rising steadily or clearly above it."""
    if len(values) <= _RECENT:
        return False
    best, recent = int(values.argmin()), values[-_RECENT:]
    if recent.min() == np.inf:
        return True
    if not well_past(sizes[-1], sizes[best]):
        return False
    # The folds differ far more than their curves do, so a steady rise counts within the error too.
    if (recent > values[-_RECENT - 1 : -1]).all():
        return True
    error = _error_at(best, errors)
    return bool(recent.min() > values[best] + error and (error > 0 or far_past(sizes[-1], sizes[best])))


def still_falls(values: Floats, errors: Floats | None) -> bool:
    """Whether the last quarter of the path has lowered the criterion by more than noise would."""
    best = int(values.argmin())
    earlier = values[: max(len(values) - 1 - (len(values) - 1) // 4, 1)]
    return bool(earlier.min() > values[best] + _error_at(best, errors) / 2)


def _error_at(row: int, errors: Floats | None) -> float:
    return 0.0 if errors is None else float(np.nan_to_num(errors[row]))
