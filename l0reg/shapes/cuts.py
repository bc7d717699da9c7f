"""Where a number may be cut: at round values, spread over its rows."""

from itertools import product

import numpy as np

from l0reg.utils.arrays import Floats


def roundest(low: Floats, high: Floats) -> Floats:
    """In each interval (low, high], a number of few digits. It is the very float that its digits spell."""
    with np.errstate(all="ignore"):
        middle, best = low / 2 + high / 2, high.copy()
        finest = np.floor(np.log10(high - low)) - 1
        for tens, step in ((0, 1), (1, 1), (1, 5), (2, 1), (2, 5), (3, 1)):
            exponent = finest + tens
            up, down = 10.0 ** np.maximum(exponent, 0), 10.0 ** np.maximum(-exponent, 0)
            nearest = np.round(middle * down / up / step)
            for multiple in (nearest + 1, nearest):
                found = multiple * step * up / down + 0.0
                best = np.where((low < found) & (found <= high), found, best)
    return best


def spread_cuts(x: Floats, counts: Floats, n_bins: int, fewest: float) -> tuple[Floats, Floats]:
    """About `n_bins` cuts that leave `fewest` rows on either side. Row i counts ``counts[i]`` times.

    Also the two values that any such cut lies between.
    """
    values, places = np.unique(x, return_inverse=True)
    below = np.cumsum(np.bincount(places, counts))
    total = below[-1]
    first, last = np.searchsorted(below, fewest), np.searchsorted(below, total - fewest, "right")
    if last - first > n_bins:
        # The tails are cut more finely, since a rule often concerns the few most extreme rows.
        shares = (1 - np.cos(np.pi * np.arange(n_bins + 1) / n_bins)) / 4 + np.arange(n_bins + 1) / n_bins / 2
        edges = np.searchsorted(below, fewest + shares * (total - 2 * fewest))
        edges[0], edges[-1] = first, last
        tied = edges[1:][edges[1:] == edges[:-1]]  # a common value gets a cut on each side
        edges = np.unique(np.clip(np.concatenate([edges, tied - 1, tied + 1]), first, last))
    else:
        edges = np.arange(first, last + 1)
    return roundest(values[edges[:-1]], values[edges[1:]]), values.take([first, last], mode="clip")


def digit_charges(cuts: Floats, width: float) -> Floats:
    """Twice the logarithm of how many numbers as round as each cut lie in an interval so wide."""
    grains, top = np.full(len(cuts), width * 1e-12), np.ceil(np.log10(width))
    with np.errstate(all="ignore"):
        for exponent, step in product(np.arange(top - 12, top + 1), (1, 5)):
            multiples = cuts / (grain := step * 10.0**exponent)
            grains[np.abs(multiples - multiples.round()) <= 1e-14 * np.abs(multiples)] = grain
    return 2 * np.log(np.maximum(width / grains, 1))


def best_cut(x: Floats, slopes: Floats, width: float) -> float | None:
    """The cut of least loss and `digit_charges`, if the rows below it add their `slopes` to the loss."""
    values, places = np.unique(x, return_inverse=True)
    if len(values) < 2:
        return None
    loss = np.cumsum(np.bincount(places, slopes))[:-1]
    near = np.flatnonzero(loss <= loss.min() + 2 * np.log(len(values)) + 10)
    cuts = roundest(values[near], values[near + 1])
    return float(cuts[np.argmin(loss[near] + digit_charges(cuts, width))]) if len(cuts) else None
