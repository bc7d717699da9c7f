"""Rounds of search and proposal, which end in a problem of the few pieces that are worth searching."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from l0reg.core.model import Model
from l0reg.core.problem import Problem, Screening, Terms
from l0reg.design.shaped import Piece
from l0reg.design.stacked import StackedDesign
from l0reg.exceptions import muted_warnings
from l0reg.options.settings import Settings
from l0reg.options.subset import Auto
from l0reg.search.select import select
from l0reg.shapes.catalogue import Catalogue
from l0reg.shapes.gains import Gains
from l0reg.shapes.proposals import moved_cuts, pairs, singles
from l0reg.shapes.working import refitted, working_problem
from l0reg.utils import progress

_ROUNDS = 7
# Pairs wait until this round, or until no single piece helps, lest they stand in for curves.
_FIRST_WITH_PAIRS = 3
# So many single pieces, and so many pairs, join the search in each round.
_NEW = 60
# The pieces of the next few larger models stay too.
_SIZES_BEYOND = 3
# Before any coefficient is known, the ridge is this over the sum of the weights.
_FIRST_RIDGE = 4.0


def screen(base: Problem, catalogue: Catalogue, settings: Settings) -> tuple[Problem, list[Piece]]:
    """`base` with a column for each of some pieces, and those pieces."""
    width, sizes = base.design.shape[1], settings.sizes or ()
    quick = replace(settings, sizes=None, ridges=None, criterion="auto", solver=Auto(), standardize=True)
    quick = replace(quick, max_size=sizes[-1] if sizes else settings.max_size)
    count = max(_NEW, 2 * max(sizes, default=0))
    ridge, pairing = _FIRST_RIDGE / base.weights.sum(), False
    problem, pieces = _with_columns(base, catalogue, [], ridge)

    def pieces_of(model: Model) -> dict[int, Piece]:
        return {j: pieces[j - width] for j in problem.terms.columns_of(model.terms).tolist() if j >= width}

    working = problem
    for turn in range(_ROUNDS):
        with muted_warnings(), progress.hidden():
            selection = select(working, quick)
        position = len(selection.sizes) - 1 if len(sizes) == 1 else selection.chosen
        near = selection.models[: position + 1 + _SIZES_BEYOND]
        model = near[position] if working is problem else refitted(problem, near[position])
        with np.errstate(all="ignore"):  # a piece whose merit overflows is left out
            gains = Gains(catalogue, problem, model, pieces_of(model))
            old = [piece for one in near for piece in pieces_of(one).values()]
            gains.judged(old)  # which renews their charges
            proposed = singles(gains, count)
            merits = gains.judged([*proposed, *moved_cuts(gains, proposed)])
            new = _best(merits, count * (1 if turn else 2))
            pairing |= turn >= _FIRST_WITH_PAIRS or max(merits.values(), default=0) <= 0
            if pairing and catalogue.options.pairs:
                paired = gains.judged(pairs(gains, new, 2 * count))
                new, merits = new + _best(paired, count), merits | paired
            last, ridge = ridge, gains.estimated_ridge() or ridge
        problem, pieces = _with_columns(base, catalogue, [*old, *new], ridge)
        working = problem
        if not base.family.least_squares:
            working, problem = working_problem(problem, gains), replace(problem, family=model.family)
        del gains
        progress.advance()
        short = len(sizes) == 1 and len(model.terms) < sizes[0]
        if max(merits.values(), default=0) <= 0 and ridge > last / 4 and not short:
            break
    return replace(problem, family=base.family), pieces


def _best(merits: dict[Piece, float], count: int) -> list[Piece]:
    return sorted(merits, key=lambda piece: -merits[piece])[:count]


def _with_columns(
    base: Problem, catalogue: Catalogue, free: Iterable[Piece], ridge: float
) -> tuple[Problem, list[Piece]]:
    """The kept pieces come first, and pairs last."""
    kept = [piece for own in catalogue.kept for piece in own]
    free = sorted(set(free).difference(kept), key=lambda piece: (len(piece), piece))
    pieces, width, terms = [*kept, *free], base.design.shape[1], base.terms
    columns = width + np.arange(len(pieces))
    firsts = len(terms.kept) + np.cumsum([0, *map(len, catalogue.kept)])[:-1]
    terms = Terms(
        np.append(terms.columns, columns[len(kept) :]),
        np.append(terms.starts, terms.starts[-1] + 1 + np.arange(len(free))),
        np.append(terms.kept, columns[: len(kept)]),
        firsts if terms.kept_starts is None else np.append(terms.kept_starts, firsts),
    )
    design, others = catalogue.design(pieces), len(base.terms)
    charges = np.array([0.0] * others + [catalogue.charge(piece) for piece in free])
    signs = np.array([0] * width + [catalogue.sign(piece) for piece in pieces])
    bounds = np.array([np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)])
    problem = replace(
        base,
        design=StackedDesign([base.design, design]) if width else design,
        terms=terms,
        bounds=bounds if signs.any() else None,
        screening=Screening(charges, max(catalogue.n_variables + others, 1), float(f"{ridge:.2g}")),
    )
    return problem, pieces
