"""The pieces that are on offer: where each number may be cut, and which levels of a factor may form sets."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from l0reg.core.problem import Problem
from l0reg.design.base import cuts
from l0reg.design.shaped import NO_LEVEL, Form, Part, Piece, ShapedDesign, Values
from l0reg.estimation.influence import observations
from l0reg.formula.shaped import Domain
from l0reg.inputs.coding import PlainVariable
from l0reg.inputs.gaps import MISSING_LEVEL, medians
from l0reg.options.shapes import Shapes
from l0reg.shapes.grids import MAX_LEVELS, Grid, LevelGrid, NumberGrid
from l0reg.utils.arrays import Bools, Floats, Ints

STEPS = (Form.AT_LEAST, Form.BELOW)
_OPPOSITE = {
    Form.AT_LEAST: Form.BELOW,
    Form.BELOW: Form.AT_LEAST,
    Form.OVER: Form.UNDER,
    Form.UNDER: Form.OVER,
}
_BINS_PER_NUMBER = 24
# A grid has about this many bins in all. Its factors have numbers of levels in one of these ranges.
_BINS_PER_GRID, _LEVEL_RANGES = 4096, ((0, 10), (10, 40), (40, MAX_LEVELS))
# A piece must be nonzero in this share of the rows, within these limits. Some forms need only a part of that.
_SUPPORT_SHARE, _SUPPORT_LIMITS = 1 / 30, (3, 20)
_SUPPORT_BY_FORM = {Form.LINE: 0, Form.LEVELS: 0.5, Form.GAP: 0.25}
_MIN_ROWS_OF_LEVEL = 5
# A set of levels is offered as its complement too, if that has no more levels than this or than the set.
_MAX_COMPLEMENT = 6
# A step is written with < only if less than this share of the rows lie below.
_MAX_SHARE_BELOW = 0.4


class Catalogue:
    """It is learned from the rows of `problem` that have weight. `signs` are those of monotone effects.

    A variable goes by its position v in `plain`.
    """

    def __init__(
        self, problem: Problem, plain: Sequence[PlainVariable], options: Shapes, signs: Sequence[int]
    ) -> None:
        self.signs, self.ordered, self._centred = signs, [one.ordered for one in plain], problem.centred
        #: How many observations each row stands for; and if there are clusters, a rows x clusters indicator.
        self.counts, self.members = observations(problem), None
        units = total = self.counts.sum()
        if (clusters := problem.clusters) is not None:
            self.members = csr_array(((self.counts > 0) * 1.0, (np.arange(len(clusters)), clusters)))
            units = len(np.unique(clusters[self.counts > 0]))
        min_rows, self._min_support = np.clip(np.array([total, units]) * _SUPPORT_SHARE, *_SUPPORT_LIMITS)
        self._supports: dict[Part, float] = {}

        self.domains: list[Domain] = []
        self.values: dict[int, Values] = {}
        self.cuts: dict[int, Floats] = {}  # of each number
        self._cut_limits: dict[int, Floats] = {}
        self.levels: dict[int, Ints] = {}  # the codes of each factor that may be in a set
        self.gaps: list[Part] = []  # which no grid has
        self.kept: list[list[Piece]] = []  # for each kept variable: its line, or its dummies
        rows = np.flatnonzero(self.counts)
        for v, one in enumerate(plain):
            domain, values = _learn(one, problem.weights)
            self.domains.append(domain)
            self.values[v] = values
            if domain.levels is None:
                whole = [Part(v, Form.LINE)]
                if domain.low < domain.high:
                    self.cuts[v], self._cut_limits[v] = spread_cuts(
                        values.array[rows], self.counts[rows], _BINS_PER_NUMBER, min_rows
                    )
                if values.gaps is not None:
                    self.gaps.append(Part(v, Form.GAP))
            else:
                dummies = range(self._centred, values.n_levels)  # an intercept stands for the first level
                whole = [Part(v, Form.LEVELS, levels=(code,)) for code in dummies]
                if values.n_levels > 1:
                    sizes = np.bincount(values.array[rows], self.counts[rows])
                    self._offer_levels(v, sizes, domain.levels[-1] == MISSING_LEVEL, min_rows)
            if one.kept:
                self.kept.append([(part,) for part in whole])
        self.n_variables = len({*self.cuts, *self.levels, *(part.variable for part in self.gaps)})

        self.grids: list[Grid] = []
        for some in _batches(list(self.cuts), _BINS_PER_GRID // _BINS_PER_NUMBER):
            self.grids.append(NumberGrid(some, self.domains, self.values, self.cuts, signs, options))
        for low, high in _LEVEL_RANGES:
            factors = [v for v, codes in self.levels.items() if low < len(codes) <= high]
            for some in _batches(factors, _BINS_PER_GRID // high):
                self.grids.append(LevelGrid(some, self.values, self.levels, self.ordered, signs))

    def _offer_levels(self, v: int, sizes: np.ndarray, last_is_gap: bool, min_rows: float) -> None:
        if self.ordered[v] and last_is_gap:  # that level has no place in the order
            sizes = sizes[:-1]
            self.gaps.append(Part(v, Form.LEVELS, levels=(len(sizes),)))
        common = np.argsort(-sizes, kind="stable")[:MAX_LEVELS]
        if not self.ordered[v]:
            common = common[sizes[common] >= min(min_rows, _MIN_ROWS_OF_LEVEL)]
        if len(common):
            self.levels[v] = np.sort(common)

    def design(self, pieces: Sequence[Piece]) -> ShapedDesign:
        return ShapedDesign(self.values, pieces, len(self.counts))

    def is_gap(self, part: Part) -> bool:
        return part.form == Form.GAP or (self.ordered[part.variable] and part in self.gaps)

    def support(self, nonzero: Bools) -> Floats:
        """The observations, or the clusters, in which each of some columns (pieces x rows) is `nonzero`."""
        if self.members is None:
            return nonzero @ self.counts
        return np.count_nonzero(nonzero @ self.members, axis=1)

    def is_supported(self, piece: Piece, support: float) -> bool:
        """Whether that `support` is enough. A pair's condition must also exclude enough of its other part."""
        if len(piece) == 1:
            return support >= self._min_support * _SUPPORT_BY_FORM.get(piece[0].form, 1)
        others = (other for part, other in (piece, piece[::-1]) if part.form in (*STEPS, Form.LEVELS))
        excluded = (self._support_of(other) - support for other in others if self.members is None)
        return min([support, *excluded]) >= self._min_support

    def _support_of(self, part: Part) -> float:
        if part not in self._supports:
            self._supports[part] = float((self.values[part.variable].of(part) != 0) @ self.counts)
        return self._supports[part]

    def window(self, part: Part) -> tuple[float, float]:
        """The range in which its cut may move: from the next cut on offer below it to the next above."""
        offered, (low, high) = self.cuts[part.variable], self._cut_limits[part.variable]
        return offered[offered < part.cut].max(initial=low), offered[offered > part.cut].min(initial=high)

    def sign(self, piece: Piece) -> int:
        """The sign that its coefficient must have, or 0 if it is free."""
        part = piece[0]
        falls = part.form in (Form.BELOW, Form.UNDER) or part.levels[:1] == (0,)
        return 0 if self.is_gap(part) else self.signs[part.variable] * (-1 if falls else 1)

    def sides(self, part: Part) -> list[Part]:
        """The part, and the other side of its cut or the other levels, if those are few enough to write."""
        if part.form in _OPPOSITE:
            return [part, part._replace(form=_OPPOSITE[part.form])]
        if part.form == Form.LEVELS and not self.is_gap(part):
            others = tuple(sorted(set(self.levels[part.variable].tolist()).difference(part.levels)))
            if 0 < len(others) <= max(len(part.levels), _MAX_COMPLEMENT):
                return [part, part._replace(levels=others)]
        return [part]

    def plainest(self, part: Part) -> Part:
        """Beside an intercept a step or a set is the same as its complement. This is the easier to read."""
        v = part.variable
        if part.form in STEPS and self._centred:
            x, domain = self.values[v].array, self.domains[v]
            if len(self.cuts[v]) == 1 and not self.counts[(x > domain.low) & (x < domain.high)].any():
                return Part(v, Form.LINE)  # the number has only two values
            rare = self.counts @ (x < part.cut) < _MAX_SHARE_BELOW * self.counts.sum()
            return part._replace(form=Form.BELOW if rare else Form.AT_LEAST)
        if part.form == Form.LEVELS and self._centred and len(self.levels[v]) == self.values[v].n_levels:
            return min(self.sides(part), key=lambda side: (len(side.levels), -side.levels[0]))
        return part


def _batches(variables: list[int], size: int) -> list[list[int]]:
    return [variables[some] for some in cuts(0, len(variables), size)] if variables else []


def _learn(plain: PlainVariable, weights: Floats) -> tuple[Domain, Values]:
    """Its levels, or its median and range, in the rows that have weight; and its values in every row."""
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


def spread_cuts(x: Floats, counts: Floats, n_bins: int, min_rows: float) -> tuple[Floats, Floats]:
    """About `n_bins` round cuts that leave `min_rows` on either side, and the limits of any such cut.

    Row i counts ``counts[i]`` times.
    """
    values, places = np.unique(x, return_inverse=True)
    below = np.cumsum(np.bincount(places, counts))
    total = below[-1]
    first, last = np.searchsorted(below, min_rows), np.searchsorted(below, total - min_rows, "right")
    if last - first > n_bins:
        # The tails are cut more finely, since a rule often concerns the few most extreme rows.
        shares = (1 - np.cos(np.pi * np.arange(n_bins + 1) / n_bins)) / 4 + np.arange(n_bins + 1) / n_bins / 2
        edges = np.searchsorted(below, min_rows + shares * (total - 2 * min_rows))
        edges[0], edges[-1] = first, last
        tied = edges[1:][edges[1:] == edges[:-1]]  # a common value gets a cut on each side
        edges = np.unique(np.clip(np.concatenate([edges, tied - 1, tied + 1]), first, last))
    else:
        edges = np.arange(first, last + 1)
    return roundest(values[edges[:-1]], values[edges[1:]]), values.take([first, last], mode="clip")


def roundest(low: Floats, high: Floats) -> Floats:
    """In each interval (low, high], a number of few digits. It is the very float that its digits spell."""
    with np.errstate(all="ignore"):
        middle, best = low / 2 + high / 2, high.copy()
        finest = np.floor(np.log10(high - low)) - 1
        for tens, step in ((0, 1), (1, 1), (1, 5), (2, 1), (2, 5), (3, 1)):  # ever coarser multiples
            exponent = finest + tens
            up, down = 10.0 ** np.maximum(exponent, 0), 10.0 ** np.maximum(-exponent, 0)
            nearest = np.round(middle * down / up / step)
            for multiple in (nearest + 1, nearest):
                found = multiple * step * up / down + 0.0
                best = np.where((low < found) & (found <= high), found, best)
    return best
