"""What each piece adds to a criterion, in units of deviance, for the choices that it took.

A part is charged a multiple of the logarithm of how many cuts, or sets of levels, there were to choose from.
The constants were set by held-out error on real tables; docs/shapes.md has the whole rule.
"""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
from scipy.special import gammaln

from l0reg.design.shaped import Form, Part, Piece
from l0reg.shapes.catalogue import STEPS, Catalogue
from l0reg.shapes.grids import Grid, LevelGrid
from l0reg.utils.arrays import Floats

_PER_STEP, _PER_BEND, _PER_SET = 1.5, 1.1, 1.2
# The charges of a pair's parts count for this much: one of them is most often in the model already.
_SHARE_IN_PAIR = 0.6
# In a large model the charges fall by up to this share; by half of it at this size.
_MAX_DISCOUNT, _HALF_DISCOUNT_SIZE = 0.6, 20
# Neither reduction applies to more of a charge than this, or sorting many levels of noise would repay it.
_MAX_DISCOUNTED = 15.0
# A variable is established by this much evidence, beyond what the best of so many would show by chance.
_ESTABLISHED = 8.0
# The others have a surcharge of this times log(1 + the number of variables per established one).
_SURCHARGE = 1.5
# A single piece pays more only once its coefficient is so many times as variable as the model says.
_TOLERATED_VARIANCE_RATIO = 4.0


class Charges:
    """Those of a catalogue's pieces. Each round adapts them to its model."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue, self._discount = catalogue, 0.0
        #: For each variable: what its pieces, other than its line, pay until it is established.
        self.surcharges = np.zeros(len(catalogue.domains))
        #: `of_part` for every place of each grid, and inf where nothing is on offer.
        self.of_grids = {
            grid: np.where(grid.allowed, self._of_grid(grid), np.inf) for grid in catalogue.grids
        }
        self._of_parts: dict[Part, float] = {}
        self._inflations: dict[Piece, tuple[float, float]] = {}

    def of(self, piece: Piece) -> float:
        """What a criterion asks of it, beyond what it asks of any piece."""
        paired, surcharge = len(piece) > 1, sum(self.surcharges[part.variable] for part in piece)
        charge = sum(self.discounted(self.of_part(part), paired, not surcharge) for part in piece)
        if paired:
            charge += (1 if surcharge else 1 - self._discount) * 2 * math.log(self.catalogue.n_variables + 1)
        if charge:
            charge += surcharge * len(piece)
        factor, entry = self._inflations.get(piece, (1, 0))
        return float(factor * (charge + entry) - entry)

    def discounted(self, charge: Any, paired: bool, established: bool = True) -> Any:
        """A part's `charge`, less the reductions for a pair and for the size of the model."""
        share = (1 - self._discount if established else 1) * (_SHARE_IN_PAIR if paired else 1)
        return charge - (1 - share) * np.minimum(charge, _MAX_DISCOUNTED)

    def adapt(self, size: int, evidence: Mapping[int, float]) -> None:
        """Beside `size` pieces more are likely, above all of variables that have shown enough `evidence`."""
        count = self.catalogue.n_variables
        established = [v for v, own in evidence.items() if own > _ESTABLISHED + 2 * math.log(count)]
        self._discount = _MAX_DISCOUNT * size / (size + _HALF_DISCOUNT_SIZE)
        self.surcharges[:] = _SURCHARGE * math.log((count + 1) / (len(established) + 1) + 1)
        self.surcharges[established] = 0

    def inflate(self, piece: Piece, ratio: float, entry: float) -> None:
        """Ask more of a piece whose coefficient is `ratio` times as variable as the model says.

        That keeps out those that fit a few outliers. `entry` is what the criterion asks of any piece.
        """
        if len(piece) == 1 and self.catalogue.members is None:
            ratio /= _TOLERATED_VARIANCE_RATIO
        self._inflations[piece] = min(ratio, 1e6) if ratio > 1 else 1, entry

    def of_part(self, part: Part) -> float:
        """For the choice of its cut or its levels, before any adjustment."""
        if part in self._of_parts:
            return self._of_parts[part]
        catalogue, v = self.catalogue, part.variable
        if part.form == Form.LINE or catalogue.is_gap(part):
            charge = 0.0
        elif part.form == Form.LEVELS:
            charge = float(self._of_set(v, len(part.levels)))
        else:
            charge = (_PER_STEP if part.form in STEPS else _PER_BEND) * math.log(len(catalogue.cuts[v]))
            if part.cut not in catalogue.cuts[v]:  # it was moved
                charge += float(digit_charges(np.array([part.cut]), *catalogue.window(part))[0])
        self._of_parts[part] = charge
        return charge

    def _of_set(self, v: int, size: Any) -> Any:
        """By log C(levels, size); as for a step if the levels are in order."""
        count = len(self.catalogue.levels[v])
        if self.catalogue.ordered[v] or count <= 2:
            return np.full(np.shape(size), _PER_STEP * math.log(max(count - 1, 1)))
        return _PER_SET * (gammaln(count + 1) - gammaln(size + 1) - gammaln(count - size + 1))

    def _of_grid(self, grid: Grid) -> Floats:
        if isinstance(grid, LevelGrid):
            return np.array(
                [self._of_set(v, sizes) for v, sizes in zip(grid.variables, grid.sizes, strict=True)]
            )
        logs = np.log([max(len(self.catalogue.cuts[v]), 1) for v in grid.variables])
        return np.outer(logs, np.append(0, np.repeat([_PER_STEP, _PER_BEND], 2 * grid.width)))


def digit_charges(cuts: Floats, low: float, high: float) -> Floats:
    """Twice the logarithm of how many numbers as round as each cut lie in half of that range."""
    width = high / 2 - low / 2
    spacings, top = np.full(len(cuts), width * 1e-12), np.ceil(np.log10(width))
    with np.errstate(all="ignore"):
        for exponent, step in product(np.arange(top - 12, top + 1), (1, 5)):
            multiples = cuts / (spacing := step * 10.0**exponent)
            spacings[np.abs(multiples - multiples.round()) <= 1e-14 * np.abs(multiples)] = spacing
    return 2 * np.log(np.maximum(width / spacings, 1))
