"""What Stirling's formula leaves of log Gamma. Likelihoods written with it do not cancel at 1e9."""

from typing import Any

import numpy as np
import scipy  # which loads scipy.special on first use

_SERIES_FROM = 30.0


def _by_size(x: Any) -> tuple[Any, Any, Any]:
    inverse = 1 / np.maximum(x, _SERIES_FROM)
    return np.minimum(x, _SERIES_FROM), inverse, inverse * inverse


def remainder(x: Any) -> Any:
    """log Gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2, for x > 0."""
    small, u, v = _by_size(x)
    direct = scipy.special.gammaln(small) - (small - 0.5) * np.log(small) + small - 0.5 * np.log(2 * np.pi)
    return np.where(x < _SERIES_FROM, direct, u * (1 / 12 - v * (1 / 360 - v * (1 / 1260 - v / 1680))))


def remainder_derivatives(x: Any) -> tuple[Any, Any]:
    """The first two derivatives of `remainder`."""
    small, u, v = _by_size(x)
    first = scipy.special.digamma(small) - np.log(small) + 0.5 / small
    second = scipy.special.zeta(2, small) - 1 / small - 0.5 / small**2
    return (
        np.where(x < _SERIES_FROM, first, -v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v / 240)))),
        np.where(x < _SERIES_FROM, second, u * v * (1 / 6 - v * (1 / 30 - v * (1 / 42 - v / 30)))),
    )
