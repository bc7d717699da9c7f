"""How many steps of each kind a sweep has. That decides how fast the chains mix, and not their target."""

from typing import NamedTuple

import numpy as np

from l0reg.inference.posterior.pool import Pool
from l0reg.inference.posterior.survey import WIDE
from l0reg.utils.arrays import Ints

# Strides are as long as leaves about this share of them rejected. Beyond it, steps are also proposed locally.
_REJECTED = 0.4
# Local steps read the whole pool, and take at most about so many products in a sweep.
_LOCAL_PRODUCTS = 2**21
# A chain can stick where the expansion is poor, and warming up may not go there. So one part in so many of
# those products is always spent.
_PRECAUTION = 16
# A wide term waits a sweep for every so many of its columns, but no longer than this;
_COLUMNS_PER_WAIT, _LONGEST_WAIT = 24, 14
# or far longer if it is certain, and has so many columns that they also leave no doubt of the ridge.
_SETTLING_COLUMNS, _SETTLED_WAIT = 150, 160


class Pace(NamedTuple):
    """As `Chain.run` takes them."""

    resizes: int
    stride: int
    local_steps: float = 0.0
    wait: int = 1
    narrow: int = WIDE

    def tuned(self, pool: Pool, size: float, rejected: float) -> "Pace":
        """For models of this size, after this share of the strides was rejected.

        The error in a stride's log evidence grows as the square root of its length.
        """
        resizes, stride = 2 + round(size), self.stride * (_REJECTED / max(rejected, 0.01)) ** 2
        wanted = resizes * max(1 - stride, 0) / 2
        affordable = _LOCAL_PRODUCTS / (pool.columns.size * (resizes + pool.workspace.loss.m))
        local = max(min(wanted, affordable), min(resizes / 2, affordable / _PRECAUTION))
        return Pace(resizes, int(np.clip(stride, 1, resizes)), local)

    def among(self, pool: Pool, certain: Ints) -> "Pace":
        """With the waits that suit the pool's widths. Where most terms are wide, none of those waits."""
        narrow = max(WIDE, int(np.quantile(pool.widths, 0.5, method="lower")))
        wide, widest = pool.terms[pool.widths > narrow], int(pool.widths.max())
        if not len(wide):
            return self
        settled = widest >= _SETTLING_COLUMNS and np.isin(wide, certain).all()
        wait = _SETTLED_WAIT if settled else min(widest // _COLUMNS_PER_WAIT, _LONGEST_WAIT)
        return self._replace(wait=wait, narrow=narrow)
