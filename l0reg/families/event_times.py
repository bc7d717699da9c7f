"""Survival times that differ only by rounding error, as an age at exit less an age at entry does."""

import numpy as np

from l0reg.utils.arrays import Floats

# R's timefix has this tolerance too, on the mean time. The median resists a long tail.
_TOLERANCE = float(np.sqrt(np.finfo(float).eps))
_ROUNDING = 1e-12


def time_resolution(times: Floats) -> float:
    """The largest gap that is rounding error. It follows the units, and a far origin hardly widens it."""
    sizes = np.abs(times[times != 0])
    typical = float(np.median(sizes)) if len(sizes) else 0.0
    return max(_TOLERANCE * min(typical, float(np.ptp(times))), _ROUNDING * typical)


def tied(times: Floats, resolution: float) -> Floats:
    """Each run of times no further apart than `resolution` takes the least of them."""
    found, places = np.unique(times, return_inverse=True)
    opens = np.diff(found, prepend=-np.inf) > resolution
    return found[opens][np.cumsum(opens) - 1][places].reshape(times.shape)
