"""Every piece of some variables at once. Their products with a vector are cumulative sums over bins."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from l0reg.design.bins import bin_sums
from l0reg.design.shaped import Form, Part, Values
from l0reg.formula.shaped import Domain
from l0reg.utils.arrays import Bools, Floats, Ints

#: A factor's commonest levels are offered, up to so many. One more bin holds the rest.
MOST_LEVELS = 255


class Grid(ABC):
    """Arrays go by variable, then by place among its pieces, and then by vector."""

    variables: list[int]
    #: The places of each kind of piece. Those of one kind are near copies, so only the best is proposed.
    kinds: list[slice]
    #: For each piece: its charge, which is inf if it is not offered, and the sign that its coefficient needs.
    charges: Floats
    signs: Ints

    @abstractmethod
    def sums(self, vectors: Floats) -> Floats:
        """Of n x v `vectors`, by bin, in one pass over the rows."""

    @abstractmethod
    def order(self, effects: Floats) -> Ints:
        """Of each variable's bins, given their `effects` (variables x bins x v)."""

    @abstractmethod
    def products(self, sums: Floats, order: Ints, squared: bool = False) -> Floats:
        """Of the vectors with each piece, or with its square."""

    @abstractmethod
    def part(self, row: int, place: int, order: Ints, vector: int) -> Part:
        """The piece at that place, in the `order` for that vector."""


class NumberGrid(Grid):
    """The line, and at each cut both steps and both bends. The values are centred and scaled."""

    FORMS = (Form.AT_LEAST, Form.BELOW, Form.OVER, Form.UNDER)

    def __init__(
        self,
        variables: list[int],
        domains: Sequence[Domain],
        values: Sequence[Values],
        cuts: Sequence[Floats],
    ) -> None:
        self.variables, self._values = variables, [own.array for own in values]
        self._centres = np.array([own.median for own in domains])
        self._scales = np.array([1 / (own.high - own.low) for own in domains])
        self.width = width = max(1, *map(len, cuts))
        self.cuts = np.full((len(variables), width), np.nan)
        self._bins = np.empty((len(variables), len(self._values[0])), np.uint8)
        for row, own in enumerate(cuts):
            self.cuts[row, : len(own)] = own
            self._bins[row] = np.searchsorted(own, self._values[row], "right")
        ends = (1, 1 + 2 * width, 1 + 3 * width, 1 + 4 * width)
        self.kinds = list(map(slice, (0, *ends), ends))

    def sums(self, vectors: Floats) -> Floats:
        return bin_sums(self._bins, self.width + 1, vectors, self._values, self._centres, self._scales)

    def order(self, effects: Floats) -> Ints:
        """The bins are in order already."""
        return np.arange(0)

    def products(self, sums: Floats, order: Ints, squared: bool = False) -> Floats:
        sums = sums[:, :, : 2 + squared]
        below, above = np.cumsum(sums, axis=1), np.cumsum(sums[:, :0:-1], axis=1)[:, ::-1]
        cut = np.nan_to_num((self.cuts - self._centres[:, None]) * self._scales[:, None])[..., None]

        def bend(side: Floats, sign: int) -> Floats:
            if squared:
                return side[:, :, 2] - cut * (2 * side[:, :, 1] - cut * side[:, :, 0])
            return sign * (side[:, :, 1] - cut * side[:, :, 0])

        line, below = below[:, -1:, -1], below[:, :-1]
        return np.hstack([line, above[:, :, 0], below[:, :, 0], bend(above, 1), bend(below, -1)])

    def part(self, row: int, place: int, order: Ints, vector: int) -> Part:
        if not place:
            return Part(self.variables[row], Form.LINE)
        form, at = divmod(place - 1, self.width)
        return Part(self.variables[row], self.FORMS[form], float(self.cuts[row, at]))


class LevelGrid(Grid):
    """Each of the levels `offered`; and the first few, or the last few, by their effects or if `ordered`."""

    def __init__(
        self, variables: list[int], values: Sequence[Values], offered: Sequence[Ints], ordered: Bools
    ) -> None:
        self.variables, self.offered, self._ordered = variables, offered, ordered
        counts = np.array([[len(own)] for own in offered])
        self.width = width = int(counts.max())
        self._bins = np.empty((len(variables), len(values[0].array)), np.uint8)
        for row, (own, codes) in enumerate(zip(values, offered, strict=True)):
            by_code = np.full(own.n_levels + 1, width, np.uint8)
            by_code[codes] = np.arange(len(codes))
            self._bins[row] = by_code[own.array]
        self.kinds = [slice(0, width), slice(width, 3 * width)]
        places = np.arange(width)
        self._real = places < counts
        #: How many levels each piece has.
        self.sizes = np.hstack([self._real, (places + 1) * self._real, (counts - places) * self._real])

    def sums(self, vectors: Floats) -> Floats:
        return bin_sums(self._bins, self.width + 1, vectors)[:, :-1]

    def order(self, effects: Floats) -> Ints:
        effects = np.where(self._ordered[:, None, None], 0, np.nan_to_num(effects))
        return np.where(self._real[..., None], effects, np.inf).argsort(axis=1, kind="stable")

    def products(self, sums: Floats, order: Ints, squared: bool = False) -> Floats:
        ordered = np.take_along_axis(sums[:, :, 0], order, 1)
        return np.hstack([sums[:, :, 0], ordered.cumsum(axis=1), ordered[:, ::-1].cumsum(axis=1)[:, ::-1]])

    def part(self, row: int, place: int, order: Ints, vector: int) -> Part:
        form, at = divmod(place, self.width)
        ranked = self.offered[row][order[row, : len(self.offered[row]), vector]]
        levels = (self.offered[row][[at]], ranked[: at + 1], ranked[at:])[form]
        return Part(self.variables[row], Form.LEVELS, levels=tuple(sorted(levels.tolist())))
