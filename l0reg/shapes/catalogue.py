"""The pieces that are on offer, and what each is charged for the choices that it took.

The weights of the charges were set by held-out error on real tables; docs/shapes.md has them.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln

from l0reg.core.problem import Problem
from l0reg.design.pieces import cuts
from l0reg.design.shaped import NO_LEVEL, Form, Part, Piece, ShapedDesign, Values
from l0reg.estimation.influence import observations
from l0reg.formula.shaped import Domain
from l0reg.inputs.coding import PlainVariable
from l0reg.inputs.gaps import MISSING_LEVEL, medians
from l0reg.options.shapes import Shapes
from l0reg.shapes.cuts import digit_charges, spread_cuts
from l0reg.shapes.grids import MOST_LEVELS, Grid, LevelGrid, NumberGrid
from l0reg.utils.arrays import Bools, Floats, Ints

STEPS = (Form.AT_LEAST, Form.BELOW)
_FLIPPED = {
    Form.AT_LEAST: Form.BELOW,
    Form.BELOW: Form.AT_LEAST,
    Form.OVER: Form.UNDER,
    Form.UNDER: Form.OVER,
}
_BINS = 24
# The logarithm of how many cuts, or sets of levels, there were to choose from is charged so many times.
_PER_STEP, _PER_BEND, _PER_SET = 1.5, 1.1, 1.2
# The charges of a pair's parts count for this much: one of them is most often in the model already.
_SHARE_IN_PAIR = 0.6
# Neither reduction applies to more of a part's charge than this.
_MOST_DISCOUNTED = 15.0
# A variable is proven by this much evidence, beyond what the best of so many would show by chance.
_PROVEN = 8.0
# Until then its pieces are charged this times the logarithm of the variables for each proven one.
_DOUBT = 1.5
# A single piece is not doubted until its coefficient is so many times as variable as the model says.
_TOLERATED = 4.0
# In a large model the charges fall by up to this share; by half of it at this size.
_MOST_DISCOUNT, _HALF_DISCOUNT = 0.6, 20
# A cut or a pair needs this share of the rows behind it, within these limits. Levels and gaps need less.
_SHARE_OF_ROWS, _FEWEST_ROWS, _ENOUGH_ROWS = 1 / 30, 3, 20
_LESS_FOR = {Form.LINE: 0, Form.LEVELS: 0.5, Form.GAP: 0.25}
# A level with fewer rows is in no set.
_ROWS_OF_LEVEL = 5
# A set of levels is offered as its complement too, if that has no more levels than this or than the set.
_LONGEST_COMPLEMENT = 6
# A step is written with < only if less than this share of the rows lie below.
_RARE = 0.4
# A grid has about this many bins in all, and its factors are of like numbers of levels.
_BINS_OF_GRID, _LIKE_LEVELS = 4096, ((0, 10), (10, 40), (40, MOST_LEVELS))


class Catalogue:
    """It is learned from the rows of `problem` that have weight. `signs` are those of monotone effects."""

    def __init__(
        self, problem: Problem, plain: Sequence[PlainVariable], options: Shapes, signs: Sequence[int]
    ) -> None:
        self.options, self.signs, self._centred = options, signs, problem.centred
        #: How many observations each row stands for; and if there are clusters, rows x clusters.
        self.counts, self.members = observations(problem), None
        units = total = self.counts.sum()
        if (clusters := problem.clusters) is not None:
            self.members = csr_array(((self.counts > 0) * 1.0, (np.arange(len(clusters)), clusters)))
            units = len(np.unique(clusters[self.counts > 0]))
        fewest, self._fewest_units = np.clip(
            np.array([total, units]) * _SHARE_OF_ROWS, _FEWEST_ROWS, _ENOUGH_ROWS
        )
        learned = [_learned(one, problem.weights) for one in plain]
        self.domains = [domain for domain, _ in learned]
        self.values = {v: values for v, (_, values) in enumerate(learned)}
        self._ordered = [one.ordered for one in plain]
        self._cuts: dict[int, Floats] = {}
        self._limits: dict[int, Floats] = {}
        self._offered: dict[int, Ints] = {}
        self._charges: dict[Part, float] = {}
        self._supports: dict[Part, float] = {}
        self._inflations: dict[Piece, tuple[float, float]] = {}
        #: What multiplies every charge.
        self.rate = 1.0
        #: What is added for a variable that has not shown that it matters, but for its line.
        self.doubts = np.zeros(len(plain))
        #: The pieces of gaps, which no grid has; and those of each kept variable.
        self.gaps: list[Part] = []
        self.kept = [self._whole(v) for v, one in enumerate(plain) if one.kept]
        rows = np.flatnonzero(self.counts)
        for v, (domain, values) in enumerate(learned):
            if domain.levels is None:
                if domain.low < domain.high:
                    self._cuts[v], self._limits[v] = spread_cuts(
                        values.array[rows], self.counts[rows], _BINS, fewest
                    )
                self.gaps += [Part(v, Form.GAP)] * (values.gaps is not None)
            elif len(domain.levels) > 1:
                self._offer_levels(v, np.bincount(values.array[rows], self.counts[rows]), fewest)
        self.n_variables = len({*self._cuts, *self._offered, *(part.variable for part in self.gaps)})
        numbers = list(self._cuts)
        self.grids = [self._number_grid(own) for own in _batches(numbers, _BINS_OF_GRID // _BINS)]
        for low, high in _LIKE_LEVELS:
            alike = [v for v, own in self._offered.items() if low < len(own) <= high]
            self.grids += [self._level_grid(own) for own in _batches(alike, _BINS_OF_GRID // high)]

    def _whole(self, v: int) -> list[Piece]:
        if (levels := self.domains[v].levels) is None:
            return [(Part(v, Form.LINE),)]
        return [(Part(v, Form.LEVELS, levels=(code,)),) for code in range(self._centred, len(levels))]

    def _offer_levels(self, v: int, sizes: Any, fewest: float) -> None:
        if self._ordered[v] and (self.domains[v].levels or [])[-1] == MISSING_LEVEL:  # it is not in the order
            sizes = sizes[:-1]
            self.gaps.append(Part(v, Form.LEVELS, levels=(len(sizes),)))
        common = np.argsort(-sizes, kind="stable")[:MOST_LEVELS]
        common = common if self._ordered[v] else common[sizes[common] >= min(fewest, _ROWS_OF_LEVEL)]
        if len(common):
            self._offered[v] = np.sort(common)

    def _number_grid(self, numbers: list[int]) -> Grid:
        domains, values = [self.domains[v] for v in numbers], [self.values[v] for v in numbers]
        grid = NumberGrid(numbers, domains, values, [self._cuts[v] for v in numbers])
        logs = np.log([[max(len(self._cuts[v]), 1)] for v in numbers])
        real = ~np.isnan(grid.cuts)
        steps = np.where(real & self.options.steps, _PER_STEP * logs, np.inf)
        bends = np.where(real & self.options.bends & (logs > 0), _PER_BEND * logs, np.inf)
        grid.charges = np.hstack([0 * logs, steps, steps, bends, bends])
        rises = np.append(1, np.repeat([1, -1, 1, -1], grid.width))
        grid.signs = np.outer([self.signs[v] for v in numbers], rises)
        return grid

    def _level_grid(self, factors: list[int]) -> Grid:
        ordered = np.array([self._ordered[v] for v in factors])
        grid = LevelGrid(
            factors, [self.values[v] for v in factors], [self._offered[v] for v in factors], ordered
        )
        grid.signs = np.outer([self.signs[v] for v in factors], np.repeat([0, -1, 1], grid.width))
        grid.charges = np.array(
            [self._set_charge(v, sizes) for v, sizes in zip(factors, grid.sizes, strict=True)]
        )
        # A set of more than half the levels is the longer way to write its complement.
        every = np.array([[self.values[v].n_levels] for v in factors])
        longest = np.where(ordered[:, None], every - 1, every // 2)
        free = (grid.signs != 0) | ~grid.signs.any(axis=1, keepdims=True)
        grid.charges[~(free & (grid.sizes > 0) & (grid.sizes <= longest))] = np.inf
        return grid

    def design(self, pieces: Sequence[Piece]) -> ShapedDesign:
        return ShapedDesign(self.values, pieces, len(self.counts))

    def charge(self, piece: Piece) -> float:
        """What a criterion asks of it, beyond what it asks of any piece."""
        paired, doubt = len(piece) > 1, sum(self.doubts[part.variable] for part in piece)
        choices = [self.charge_of_part(part) for part in piece]
        rate = 1 if doubt else self.rate
        own = sum(self.discounted(one, rate, paired) for one in choices)
        own += paired * rate * 2 * math.log(self.n_variables + 1)
        factor, entry = self._inflations.get(piece, (1, 0))
        return float(factor * (own + bool(own) * doubt * len(piece) + entry) - entry)

    @staticmethod
    def discounted(charge: Any, rate: float, paired: bool) -> Any:
        """A long set of levels needs nearly all its charge, or sorting the levels of noise would repay it."""
        return charge - (1 - rate * (_SHARE_IN_PAIR if paired else 1)) * np.minimum(charge, _MOST_DISCOUNTED)

    def inflate(self, piece: Piece, ratio: float, entry: float) -> None:
        """Ask more of a piece whose coefficient is `ratio` times as variable as the model says.

        That keeps out those that fit a few outliers. `entry` is what the criterion asks of any piece.
        """
        ratio /= _TOLERATED if len(piece) == 1 and self.members is None else 1
        self._inflations[piece] = min(ratio, 1e6) if ratio > 1 else 1, entry

    def adapt(self, size: int, evidence: Mapping[int, float]) -> None:
        """Beside so many pieces, more are likely: of the variables that have shown enough `evidence`."""
        self.rate = 1 - _MOST_DISCOUNT * size / (size + _HALF_DISCOUNT)
        proven = [v for v, own in evidence.items() if own > _PROVEN + 2 * math.log(self.n_variables)]
        self.doubts[:] = _DOUBT * math.log((self.n_variables + 1) / (len(proven) + 1) + 1)
        self.doubts[proven] = 0

    def charge_of_part(self, part: Part) -> float:
        if part not in self._charges:
            self._charges[part] = self._for_choices(part)
        return self._charges[part]

    def _for_choices(self, part: Part) -> float:
        v = part.variable
        if part.form in (Form.LINE, Form.GAP) or (part.form == Form.LEVELS and self._is_gap(part)):
            return 0.0
        if part.form == Form.LEVELS:
            return float(self._set_charge(v, len(part.levels)))
        charge = (_PER_STEP if part.form in STEPS else _PER_BEND) * math.log(len(self._cuts[v]))
        if part.cut in self._cuts[v]:
            return charge
        low, high = self.window(part)
        return charge + float(digit_charges(np.array([part.cut]), high / 2 - low / 2)[0])

    def _set_charge(self, v: int, size: Any) -> Any:
        count = len(self._offered[v])
        if self._ordered[v] or count <= 2:
            return _PER_STEP * math.log(max(count - 1, 1)) + 0.0 * size
        return _PER_SET * (gammaln(count + 1) - gammaln(size + 1) - gammaln(count - size + 1))

    def _is_gap(self, part: Part) -> bool:
        return part.form == Form.GAP or (self._ordered[part.variable] and part in self.gaps)

    def support(self, nonzero: Bools) -> Floats:
        """The observations, or the clusters, behind each of some pieces."""
        return (
            nonzero @ self.counts
            if self.members is None
            else np.count_nonzero(nonzero @ self.members, axis=1)
        )

    def is_supported(self, piece: Piece, support: float) -> bool:
        """Whether enough rows are behind it. A condition in a pair must also leave enough out."""
        if len(piece) == 1:
            return support >= self._fewest_units * _LESS_FOR.get(piece[0].form, 1)
        conditions = (other for part, other in (piece, piece[::-1]) if part.form in (*STEPS, Form.LEVELS))
        left_out = (self._support_of(part) - support for part in conditions if self.members is None)
        return min([support, *left_out]) >= self._fewest_units

    def _support_of(self, part: Part) -> float:
        if part not in self._supports:
            self._supports[part] = float((self.values[part.variable].of(part) != 0) @ self.counts)
        return self._supports[part]

    def window(self, part: Part) -> tuple[float, float]:
        """From the cut on offer below the part's to the one above it."""
        grid, (low, high) = self._cuts[part.variable], self._limits[part.variable]
        return grid[grid < part.cut].max(initial=low), grid[grid > part.cut].min(initial=high)

    def sign(self, piece: Piece) -> int:
        """That its coefficient must have, or 0."""
        part = piece[0]
        falls = part.form in (Form.BELOW, Form.UNDER) or part.levels[:1] == (0,)
        return 0 if self._is_gap(part) else self.signs[part.variable] * (-1 if falls else 1)

    def flipped(self, part: Part) -> list[Part]:
        """The other side of its cut, or the other levels, if that can be written."""
        if part.form in _FLIPPED:
            return [part._replace(form=_FLIPPED[part.form])]
        if part.form != Form.LEVELS or self._is_gap(part):
            return []
        others = tuple(sorted(set(self._offered[part.variable].tolist()).difference(part.levels)))
        short = len(others) <= max(len(part.levels), _LONGEST_COMPLEMENT)
        return [part._replace(levels=others)] if others and short else []

    def plainest(self, part: Part) -> Part:
        """Beside an intercept a piece and its complement are one. Of the two, this reads the better."""
        v = part.variable
        if part.form in STEPS and self._centred:
            x, domain = self.values[v].array, self.domains[v]
            if len(self._cuts[v]) == 1 and not self.counts[(x > domain.low) & (x < domain.high)].any():
                return Part(v, Form.LINE)
            rare = self.counts @ (x < part.cut) < _RARE * self.counts.sum()
            return part._replace(form=Form.BELOW if rare else Form.AT_LEAST)
        if part.form == Form.LEVELS and self._centred and len(self._offered[v]) == self.values[v].n_levels:
            return min([part, *self.flipped(part)], key=lambda one: (len(one.levels), -one.levels[0]))
        return part


def _batches(variables: list[int], most: int) -> list[list[int]]:
    return [variables[some] for some in cuts(0, len(variables), most)] if variables else []


def _learned(plain: PlainVariable, weights: Floats) -> tuple[Domain, Values]:
    """From the rows that have weight. The values are those of every row."""
    if plain.levels is not None:
        seen = np.bincount(plain.values[weights > 0], minlength=len(plain.levels) + 1) > 0
        levels = [level for level, wanted in zip(plain.levels, seen, strict=False) if wanted]
        codes = np.where(seen, np.cumsum(seen) - 1, NO_LEVEL).astype(np.int32)[plain.values]
        return Domain(plain.label, levels), Values(codes, n_levels=len(levels))
    numbers = np.ascontiguousarray(plain.values, float)
    known = numbers[(weights > 0) & ~np.isnan(numbers)]
    ends = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    domain = Domain(plain.label, None, float(medians(numbers[:, None], weights)[0]), *ends)
    return domain, domain.of_numbers(numbers)
