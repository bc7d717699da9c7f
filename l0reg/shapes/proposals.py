"""The pieces that are likely to help a model, out of all that are on offer."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from l0reg.design.shaped import Form, Part, Piece
from l0reg.shapes.catalogue import STEPS, roundest
from l0reg.shapes.charges import digit_charges
from l0reg.shapes.gains import PIVOT_TOLERANCE, Gains
from l0reg.shapes.grids import LevelGrid
from l0reg.utils.arrays import Floats

# A level's effect is shrunk as if it had so many more rows with none, before the levels are put in order.
_PRIOR_ROWS = 5
# So many parts are multiplied by every piece, and so many of the products may be of the same two variables.
_MAX_PARENTS, _MAX_PER_TWO_VARIABLES = 40, 10
# A longer set of levels in a pair could not be read.
_MAX_LEVELS_IN_PAIR = 10
# While the model is empty, the cuts of so many of the best steps are moved.
_FIRST_STEPS = 3


def singles(gains: Gains, count: int) -> list[Piece]:
    """The best `count` of each variable's best pieces of each kind, with their lines.

    Then come the parts of the model's pairs, and every gap.
    """
    catalogue, found = gains.catalogue, list[tuple[float, Part]]()
    prior = _PRIOR_ROWS * gains.curvature.sum() / catalogue.counts.sum()
    for grid, charges in gains.charges.of_grids.items():
        sums, charges = grid.sums(gains.vectors), gains.charges.discounted(charges, paired=False)
        residual, curvature = sums[:, :, 0, 0], sums[:, :, 0, 1]
        residuals = [residual]
        if isinstance(grid, LevelGrid) and (effects := _level_effects(gains, grid, curvature)).any():
            residuals.append(residual + effects * curvature)  # for sets that could replace the model's
        for residual in residuals:
            order = grid.order((residual / (curvature + prior))[..., None])
            squares = grid.products(sums[..., 1:2], order, squared=True)[..., 0]
            net = gains.of_columns(grid.products(sums, order), squares, grid.signs) - charges
            for kind in grid.kinds:
                places, best = kind.start + net[:, kind].argmax(axis=1), net[:, kind].max(axis=1)
                rows = (row for row in np.argsort(-best)[:count] if best[row] > -np.inf)
                found += [(best[row], grid.part(row, places[row], order, 0)) for row in rows]
    parts = [catalogue.plainest(part) for _, part in sorted(found, key=lambda one: -one[0])[:count]]
    lines = [Part(part.variable, Form.LINE) for part in parts if part.form != Form.LEVELS]
    of_pairs = [catalogue.plainest(part) for piece in gains.pieces if len(piece) > 1 for part in piece]
    return [(part,) for part in (*parts, *lines, *of_pairs, *catalogue.gaps)]


def _level_effects(gains: Gains, grid: LevelGrid, curvature: Floats) -> Floats:
    """What the model's single pieces add for each level, centred."""
    effects = np.zeros_like(curvature)
    for (part, *other), coef in zip(gains.pieces, gains.coef, strict=True):
        if not other and part.variable in grid.variables:
            row = grid.variables.index(part.variable)
            effects[row, : len(grid.levels[row])] += coef * np.isin(grid.levels[row], part.levels)
    return effects - (effects * curvature).sum(axis=1, keepdims=True) / curvature.sum(axis=1, keepdims=True)


def moved_cuts(gains: Gains, proposed: Sequence[Piece]) -> Iterator[Piece]:
    """Each step of the model, or else the best of those `proposed`, with its cut at the best value nearby."""
    for piece, coef in zip(gains.pieces, gains.coef, strict=True):
        yield from _moved(gains, piece, coef, gains.residual)
    steps = [] if gains.pieces else [piece for piece in proposed if piece[0].form in STEPS]
    for piece in steps[:_FIRST_STEPS]:
        column = gains.catalogue.design([piece]).columns(np.arange(1))[0]
        column -= column @ gains.curvature / gains.curvature.sum()
        coef = column @ gains.residual / (column**2 @ gains.curvature)
        yield from _moved(gains, piece, coef, gains.residual - coef * column * gains.curvature)


def _moved(gains: Gains, piece: Piece, coef: float, residual: Floats) -> Iterator[Piece]:
    """For each step in `piece`, the piece with the cut of least loss and `digit_charges`, if that is new."""
    catalogue = gains.catalogue
    for k, part in enumerate(piece):
        if part.form not in STEPS:
            continue
        x, (low, high) = catalogue.values[part.variable].array, catalogue.window(part)
        rows = np.flatnonzero((x >= low) & (x <= high) & (catalogue.counts > 0))
        values, places = np.unique(x[rows], return_inverse=True)
        if len(values) < 2:
            continue
        # A row's linear predictor is `jump` higher above the cut than below it, which gives its loss below.
        jump = np.full(len(rows), coef if part.form == Form.AT_LEAST else -coef)
        for other in piece[:k] + piece[k + 1 :]:
            jump *= catalogue.values[other.variable].take(rows).of(other)
        side = np.where(x[rows] >= part.cut, 1, -1)
        below = jump * residual[rows] + side * jump**2 * gains.curvature[rows] / 2
        loss = np.cumsum(np.bincount(places, below))[:-1]
        near = np.flatnonzero(loss <= loss.min() + 2 * np.log(len(values)) + 10)
        cuts = roundest(values[near], values[near + 1])
        if len(cuts) and (cut := cuts[np.argmin(loss[near] + digit_charges(cuts, low, high))]) != part.cut:
            moved = part._replace(cut=float(cut))
            yield (*piece[:k], moved if len(piece) > 1 else catalogue.plainest(moved), *piece[k + 1 :])


def pairs(gains: Gains, proposed: Sequence[Piece], count: int) -> Iterator[Piece]:
    """The `count` strongest interactions of a parent with any piece, each on all its sides.

    The parents are the model's parts, and then those of the `proposed` pieces, so that variables which matter
    only together are found.
    """
    catalogue, charges, total = gains.catalogue, gains.charges, gains.curvature.sum()
    ranked = [*(gains.pieces[k] for k in np.argsort(-gains.costs)), *proposed]
    parts = dict.fromkeys(part for piece in ranked for part in piece if not catalogue.signs[part.variable])
    parents = [part for part in parts if len(part.levels) <= _MAX_LEVELS_IN_PAIR][:_MAX_PARENTS]
    if not parents:
        return
    # For a centred parent z, the product with x has the score x'(z r) and the curvature (x^2)'(z^2 w).
    vectors = np.empty((len(gains.residual), 2 * len(parents)))
    for j, part in enumerate(parents):
        z = catalogue.values[part.variable].of(part) * 1.0
        z -= z @ gains.curvature / total
        z /= np.abs(z).max() or 1
        vectors[:, j], vectors[:, len(parents) + j] = z * gains.residual, z**2 * gains.curvature
    scores, curvatures = np.split(vectors.sum(axis=0), 2)  # of the parents alone
    prior, owners = _PRIOR_ROWS * curvatures / catalogue.counts.sum(), [part.variable for part in parents]
    parent_charges = charges.discounted(np.array([charges.of_part(part) for part in parents]), paired=True)

    found = []
    for grid, grid_charges in charges.of_grids.items():
        score, curvature = np.split(grid.sums(vectors), 2, axis=-1)
        order = grid.order(score[:, :, 0] / (curvature[:, :, 0] + prior))
        cross, squares = grid.products(curvature, order), grid.products(curvature, order, squared=True)
        # Half the score statistic of each product, given its parent.
        net = np.square(grid.products(score, order) - cross * (scores / curvatures))
        net /= 2 * (np.maximum(squares - cross**2 / curvatures, 0) + PIVOT_TOLERANCE * squares)
        net -= charges.discounted(grid_charges[..., None], paired=True) + parent_charges
        net -= charges.surcharges[grid.variables][:, None, None] + charges.surcharges[owners]
        net[~np.isfinite(net)] = -np.inf
        if isinstance(grid, LevelGrid):
            net[grid.sizes > _MAX_LEVELS_IN_PAIR] = -np.inf
        barred = (np.array(grid.variables)[:, None] == owners) | grid.signs.any(axis=1, keepdims=True)
        places, best = net.argmax(axis=1), np.where(barred, -np.inf, net.max(axis=1))
        for row, j in zip(*np.divmod(np.argsort(-best, axis=None)[: 2 * count], len(parents)), strict=True):
            if best[row, j] > -np.inf:
                found.append((best[row, j], sorted([parents[j], grid.part(row, places[row, j], order, j)])))
    taken = Counter[tuple[int, int]]()
    for _, (first, second) in sorted(found, key=lambda one: -one[0]):
        if taken[key := (first.variable, second.variable)] < _MAX_PER_TWO_VARIABLES and taken.total() < count:
            taken[key] += 1
            yield from product(catalogue.sides(first), catalogue.sides(second))
