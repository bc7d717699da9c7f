"""The pieces that are likely to help a model, out of all that are on offer."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from l0reg.design.shaped import Form, Part, Piece
from l0reg.shapes.catalogue import STEPS
from l0reg.shapes.cuts import best_cut
from l0reg.shapes.gains import DEPENDENT, Gains
from l0reg.shapes.grids import LevelGrid
from l0reg.utils.arrays import Floats

# A level's effect is shrunk as if it had so many more rows with none, before the levels are put in order.
_IDLE_ROWS = 5
# So many parts are multiplied by every piece, and so many of the products may be of the same two variables.
_PARENTS, _PER_PAIR_OF_VARIABLES = 40, 10
# A longer set of levels in a pair could not be read.
_MOST_LEVELS_IN_PAIR = 10
# While the model is empty, the cuts of so many of the best steps are moved.
_FIRST_STEPS = 3


def singles(gains: Gains, count: int) -> list[Piece]:
    """The best `count` of each variable's best pieces of each kind, with their lines.

    Then come the parts of the model's pairs, and every gap.
    """
    catalogue, found = gains.catalogue, list[tuple[float, Part]]()
    for grid in catalogue.grids:
        sums = grid.sums(gains.vectors)
        pull, curvature = sums[:, :, 0, 0], sums[:, :, 0, 1]
        effects = [pull]
        if isinstance(grid, LevelGrid) and (own := _level_effects(gains, grid, curvature)).any():
            effects.append(pull + own * curvature)  # sets that could replace the model's
        idle = _IDLE_ROWS * gains.curvature.sum() / catalogue.counts.sum()
        charges = catalogue.discounted(grid.charges, catalogue.rate, False)
        for effect in effects:
            order = grid.order((effect / (curvature + idle))[..., None])
            squares = grid.products(sums[..., 1:2], order, squared=True)[..., 0]
            merits = gains.merits(grid.products(sums, order), squares, grid.signs) - charges
            for kind in grid.kinds:
                places, best = kind.start + merits[:, kind].argmax(axis=1), merits[:, kind].max(axis=1)
                rows = (row for row in np.argsort(-best)[:count] if best[row] > -np.inf)
                found += [(best[row], grid.part(row, places[row], order, 0)) for row in rows]
    parts = [catalogue.plainest(part) for _, part in sorted(found, key=lambda one: -one[0])[:count]]
    lines = [Part(part.variable, Form.LINE) for part in parts if part.form != Form.LEVELS]
    halves = [catalogue.plainest(part) for piece in gains.pieces if len(piece) > 1 for part in piece]
    return [(part,) for part in (*parts, *lines, *halves, *catalogue.gaps)]


def _level_effects(gains: Gains, grid: LevelGrid, curvature: Floats) -> Floats:
    """What the model's single pieces add for each level, centred."""
    effects = np.zeros_like(curvature)
    for (part, *other), coef in zip(gains.pieces, gains.coef, strict=True):
        if not other and part.variable in grid.variables:
            row = grid.variables.index(part.variable)
            effects[row, : len(grid.offered[row])] += coef * np.isin(grid.offered[row], part.levels)
    return effects - (effects * curvature).sum(axis=1, keepdims=True) / curvature.sum(axis=1, keepdims=True)


def moved_cuts(gains: Gains, proposed: Sequence[Piece]) -> Iterator[Piece]:
    """Each step of the model, or else the best of those `proposed`, with its cut at the best value nearby."""
    for piece, coef in zip(gains.pieces, gains.coef, strict=True):
        yield from _moved(gains, piece, coef, gains.pull)
    steps = [] if gains.pieces else [piece for piece in proposed if piece[0].form in STEPS]
    for piece in steps[:_FIRST_STEPS]:
        column = gains.catalogue.design([piece]).columns(np.arange(1))[0]
        column -= column @ gains.curvature / gains.curvature.sum()
        coef = column @ gains.pull / (column**2 @ gains.curvature)
        yield from _moved(gains, piece, coef, gains.pull - coef * column * gains.curvature)


def _moved(gains: Gains, piece: Piece, coef: float, pull: Floats) -> Iterator[Piece]:
    catalogue = gains.catalogue
    for k, part in enumerate(piece):
        if part.form not in STEPS:
            continue
        x, (low, high) = catalogue.values[part.variable].array, catalogue.window(part)
        rows = np.flatnonzero((x >= low) & (x <= high) & (catalogue.counts > 0))
        jump = np.full(len(rows), coef if part.form == Form.AT_LEAST else -coef)
        for other in piece[:k] + piece[k + 1 :]:
            jump *= catalogue.values[other.variable].take(rows).of(other)
        side = np.where(x[rows] >= part.cut, 1, -1)
        cut = best_cut(
            x[rows], jump * pull[rows] + side * jump**2 * gains.curvature[rows] / 2, high / 2 - low / 2
        )
        if cut is not None and cut != part.cut:
            moved = part._replace(cut=cut)
            yield (*piece[:k], moved if len(piece) > 1 else catalogue.plainest(moved), *piece[k + 1 :])


def pairs(gains: Gains, spare: Sequence[Piece], count: int) -> Iterator[Piece]:
    """The `count` strongest interactions of a part of the model with any piece, each on all its sides.

    The parts of `spare` pieces make up the number, so that variables which matter only together are found.
    """
    catalogue, total = gains.catalogue, gains.curvature.sum()
    ranked = [*(gains.pieces[k] for k in np.argsort(-gains.costs)), *spare]
    parents = [
        part
        for part in {part: None for piece in ranked for part in piece}
        if not catalogue.signs[part.variable]
    ]
    parents = [part for part in parents if len(part.levels) <= _MOST_LEVELS_IN_PAIR][:_PARENTS]
    if not (a := len(parents)):
        return
    vectors = np.empty((len(gains.pull), 2 * a))
    for j, part in enumerate(parents):
        column = catalogue.values[part.variable].of(part) * 1.0
        column -= column @ gains.curvature / total
        column /= np.abs(column).max() or 1
        vectors[:, j], vectors[:, a + j] = column * gains.pull, column**2 * gains.curvature
    pulls, curvatures = np.split(vectors.sum(axis=0), 2)
    owners = np.array([part.variable for part in parents])
    charges = np.array([catalogue.charge_of_part(part) for part in parents])
    charges, found = catalogue.discounted(charges, catalogue.rate, True), []
    for grid in catalogue.grids:
        pull, curvature = np.split(grid.sums(vectors), 2, axis=-1)
        order = grid.order(
            pull[:, :, 0] / (curvature[:, :, 0] + _IDLE_ROWS * curvatures / catalogue.counts.sum())
        )
        mean, squares = grid.products(curvature, order), grid.products(curvature, order, squared=True)
        # The score test of the product of the two, each centred.
        merits = np.square(grid.products(pull, order) - mean * (pulls / curvatures))
        merits /= 2 * (np.maximum(squares - mean**2 / curvatures, 0) + DEPENDENT * squares)
        merits -= catalogue.discounted(grid.charges[..., None], catalogue.rate, True) + charges
        merits -= catalogue.doubts[grid.variables][:, None, None] + catalogue.doubts[owners]
        merits[~np.isfinite(merits)] = -np.inf
        if isinstance(grid, LevelGrid):
            merits[grid.sizes > _MOST_LEVELS_IN_PAIR] = -np.inf
        barred = (np.array(grid.variables)[:, None] == owners) | grid.signs.any(axis=1, keepdims=True)
        places, best = merits.argmax(axis=1), np.where(barred, -np.inf, merits.max(axis=1))
        for row, j in zip(*np.divmod(np.argsort(-best, axis=None)[: 2 * count], a), strict=True):
            if best[row, j] > -np.inf:
                found.append((best[row, j], sorted([parents[j], grid.part(row, places[row, j], order, j)])))
    taken = Counter[tuple[int, int]]()
    for _, (first, second) in sorted(found, key=lambda one: -one[0]):
        if taken[key := (first.variable, second.variable)] < _PER_PAIR_OF_VARIABLES and taken.total() < count:
            taken[key] += 1
            yield from product([first, *catalogue.flipped(first)], [second, *catalogue.flipped(second)])
