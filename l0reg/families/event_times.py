"""Survival times: their ties, and their distribution."""

import numpy as np

from l0reg.utils.arrays import Floats

# R's timefix has this tolerance too, on the mean time. The median resists a long tail.
_TOLERANCE = float(np.sqrt(np.finfo(float).eps))
_ROUNDING = 1e-12


def time_resolution(times: Floats) -> float:
    """The largest gap that is rounding error, as in an age at exit less an age at entry.

    It follows the units, and a far origin hardly widens it.
    """
    sizes = np.abs(times[times != 0])
    typical = float(np.median(sizes)) if len(sizes) else 0.0
    return max(_TOLERANCE * min(typical, float(np.ptp(times))), _ROUNDING * typical)


def tied(times: Floats, resolution: float) -> Floats:
    """Each run of times no further apart than `resolution` takes the least of them."""
    found, places = np.unique(times, return_inverse=True)
    opens = np.diff(found, prepend=-np.inf) > resolution
    return found[opens][np.cumsum(opens) - 1][places].reshape(times.shape)


def risk_table(
    stop: Floats, event: Floats, weights: Floats, start: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """The times of events, the weight at risk at each, and the share of it that fails then."""
    times, place = np.unique(stop, return_inverse=True)
    failing, leaving = np.bincount(place, weights * event), np.bincount(place, weights)
    if start is not None:
        leaving -= np.bincount(np.searchsorted(times, start, "right"), weights, len(times) + 1)[1:]
    at_risk, some = np.maximum(np.cumsum(leaving[::-1])[::-1], failing), failing > 0
    return times[some], at_risk[some], failing[some] / at_risk[some]
