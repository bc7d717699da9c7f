"""Every piece of some variables at once. Their products with a vector are cumulative sums over bins."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from l0reg.design.compressed import bin_sums
from l0reg.design.shaped import Form, Part, Values
from l0reg.formula.shaped import Domain
from l0reg.options.shapes import Shapes
from l0reg.utils.arrays import Bools, Floats, Ints

#: A factor's commonest levels are offered, up to so many. One more bin holds the rest.
MAX_LEVELS = 255


class Grid(ABC):
    """Arrays have a row for each of the `variables`, a place for each piece, and then go by vector."""

    variables: list[int]
    width: int  # the most cuts, or levels, of any of them
    #: The places of each kind of piece. Those of one kind are near copies, so only the best is proposed.
    kinds: list[slice]
    allowed: Bools  # whether a place holds a piece that is on offer
    signs: Ints  # that each piece's coefficient must have, or 0

    @abstractmethod
    def sums(self, vectors: Floats) -> Floats:
        """The sums of n x v `vectors` in each bin, in one pass: variables x bins x powers of x x v."""

    def order(self, effects: Floats) -> Ints:
        """The order of each variable's bins, by their `effects` (variables x bins x v). Numbers need none."""
        return np.arange(0)

    @abstractmethod
    def products(self, sums: Floats, order: Ints, squared: bool = False) -> Floats:
        """The products of the vectors with each piece, or with its square."""

    @abstractmethod
    def part(self, row: int, place: int, order: Ints, vector: int) -> Part:
        """The piece at that place, in the `order` for that vector."""


class NumberGrid(Grid):
    """The places are the line, and then each of `FORMS` at every cut. The values are centred and scaled."""

    FORMS = (Form.AT_LEAST, Form.BELOW, Form.OVER, Form.UNDER)

    def __init__(
        self,
        variables: list[int],
        domains: Sequence[Domain],
        values: Mapping[int, Values],
        cuts: Mapping[int, Floats],
        signs: Sequence[int],
        options: Shapes,
    ) -> None:
        self.variables, self._values = variables, [values[v].array for v in variables]
        self._centres = np.array([domains[v].median for v in variables])
        self._scales = np.array([1 / (domains[v].high - domains[v].low) for v in variables])
        self.width = width = max(1, *(len(cuts[v]) for v in variables))
        self._cuts = np.full((len(variables), width), np.nan)
        self._bins = np.empty((len(variables), len(self._values[0])), np.uint8)
        for row, v in enumerate(variables):
            self._cuts[row, : len(cuts[v])] = cuts[v]
            self._bins[row] = np.searchsorted(cuts[v], self._values[row], "right")
        ends = (1, 1 + 2 * width, 1 + 3 * width, 1 + 4 * width)
        self.kinds = list(map(slice, (0, *ends), ends))
        real = ~np.isnan(self._cuts)
        steps, bends = real & options.steps, real & options.bends & (real.sum(axis=1, keepdims=True) > 1)
        self.allowed = np.column_stack([np.ones(len(variables), bool), steps, steps, bends, bends])
        self.signs = np.outer([signs[v] for v in variables], np.append(1, np.repeat([1, -1, 1, -1], width)))

    def sums(self, vectors: Floats) -> Floats:
        return bin_sums(self._bins, self.width + 1, vectors, self._values, self._centres, self._scales)

    def products(self, sums: Floats, order: Ints, squared: bool = False) -> Floats:
        """With S_k the sum of x^k v on one side of the cut c: a step has S_0, and a bend +-(S_1 - c S_0)."""
        sums = sums[:, :, : 2 + squared]
        below, above = np.cumsum(sums, axis=1), np.cumsum(sums[:, :0:-1], axis=1)[:, ::-1]
        cut = np.nan_to_num((self._cuts - self._centres[:, None]) * self._scales[:, None])[..., None]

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
        return Part(self.variables[row], self.FORMS[form], float(self._cuts[row, at]))


class LevelGrid(Grid):
    """The places are each level alone, the first few levels, and the last few.

    The levels are sorted by their effects, unless the factor is `ordered`.
    """

    def __init__(
        self,
        variables: list[int],
        values: Mapping[int, Values],
        levels: Mapping[int, Ints],
        ordered: Sequence[bool],
        signs: Sequence[int],
    ) -> None:
        self.variables, self.levels = variables, [levels[v] for v in variables]
        self._ordered = np.array([[ordered[v]] for v in variables])
        counts = np.array([[len(codes)] for codes in self.levels])
        self.width = width = int(counts.max())
        self._bins = np.empty((len(variables), len(values[variables[0]].array)), np.uint8)
        for row, v in enumerate(variables):
            by_code = np.full(values[v].n_levels + 1, width, np.uint8)
            by_code[levels[v]] = np.arange(len(levels[v]))
            self._bins[row] = by_code[values[v].array]
        self.kinds = [slice(0, width), slice(width, 3 * width)]
        places = np.arange(width)
        self._real = places < counts
        #: How many levels each piece has.
        self.sizes = np.hstack([self._real, (places + 1) * self._real, (counts - places) * self._real])
        self.signs = np.outer([signs[v] for v in variables], np.repeat([0, -1, 1], width))
        # A set of more than half the levels is the longer way to write its complement.
        totals = np.array([[values[v].n_levels] for v in variables])
        self.allowed = (self.sizes > 0) & (self.sizes <= np.where(self._ordered, totals - 1, totals // 2))
        self.allowed[self.signs.any(axis=1), :width] = False  # one level alone is not monotone

    def sums(self, vectors: Floats) -> Floats:
        return bin_sums(self._bins, self.width + 1, vectors)[:, :-1]

    def order(self, effects: Floats) -> Ints:
        effects = np.where(self._ordered[..., None], 0, np.nan_to_num(effects))
        return np.where(self._real[..., None], effects, np.inf).argsort(axis=1, kind="stable")

    def products(self, sums: Floats, order: Ints, squared: bool = False) -> Floats:
        ranked = np.take_along_axis(sums[:, :, 0], order, 1)
        return np.hstack([sums[:, :, 0], ranked.cumsum(axis=1), ranked[:, ::-1].cumsum(axis=1)[:, ::-1]])

    def part(self, row: int, place: int, order: Ints, vector: int) -> Part:
        (form, at), codes = divmod(place, self.width), self.levels[row]
        ranked = codes[order[row, : len(codes), vector]]
        levels = (codes[[at]], ranked[: at + 1], ranked[at:])[form]
        return Part(self.variables[row], Form.LEVELS, levels=tuple(sorted(levels.tolist())))
