"""From a dataset's plain variables to the few pieces of them that are worth searching.

Rounds alternate between a subset search and proposals of new pieces for its model. For other losses than
least squares, a round searches the weighted least-squares problem of a Newton step, and refits its choice.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from l0reg.core.model import Model
from l0reg.core.problem import Problem, Screening, Terms
from l0reg.design.kinds import as_design
from l0reg.design.shaped import Piece, can_be_squared
from l0reg.design.view import ColumnView, StackedDesign
from l0reg.exceptions import muted_warnings
from l0reg.families.gaussian import Gaussian
from l0reg.formula.shaped import Domain, ShapedCoding
from l0reg.inputs.arrays import column_error
from l0reg.inputs.coding import Dataset, PlainVariable
from l0reg.inputs.names import is_integer, suggestion
from l0reg.options.settings import Settings
from l0reg.options.subset import Auto
from l0reg.search.select import select
from l0reg.shapes.catalogue import Catalogue
from l0reg.shapes.charges import Charges
from l0reg.shapes.gains import Gains
from l0reg.shapes.grids import MAX_LEVELS
from l0reg.shapes.proposals import moved_cuts, pairs, singles
from l0reg.solvers.state.factors import wide_factors
from l0reg.solvers.state.factory import workspace_for
from l0reg.utils import progress
from l0reg.utils.arrays import Floats
from l0reg.utils.labels import shown

_MAX_ROUNDS = 7
# Pairs wait until this round, or until no single piece helps, so that they do not stand in for curves.
_FIRST_ROUND_WITH_PAIRS = 3
# So many single pieces, and so many pairs, join the search in each round.
_NEW_PER_ROUND = 60
# The pieces of the next few larger models stay too.
_SIZES_BEYOND = 3
# Before any coefficient is known, the ridge is this over the sum of the weights.
_FIRST_RIDGE = 4.0
# No row has less than this share of the mean curvature, or its working response would swamp the others.
_MIN_CURVATURE = 1e-3


def with_pieces(base: Dataset, settings: Settings) -> Dataset:
    """`base` has the other terms in its design, and the plain variables apart."""
    assert settings.shapes is not None
    if (m := base.problem.family.n_predictors) > 1:
        raise ValueError(
            f"shapes needs a model with one linear predictor, and this one has {m}: one for each response "
            "or class."
        )
    for one in base.plain:
        if one.levels is None:
            values = np.nan_to_num(one.values[base.problem.weights > 0]).astype(float)
            if (size := np.abs(values).max()) and not can_be_squared(size):
                raise column_error(one.label, values, base.index)
    signs = _monotone_signs(base, settings.shapes.monotone or {})

    def for_fold(fold: Problem) -> Problem:
        return _run_rounds(_on_fold(base.problem, fold), base.plain, signs, settings)[0]

    problem, pieces, domains = _run_rounds(base.problem, base.plain, signs, settings)
    assert problem.screening is not None
    coding = ShapedCoding.of(base.coding, base.problem.design.shape[1], pieces, domains)
    free = problem.terms.columns[len(base.problem.terms.columns) :]
    return replace(
        base,
        problem=replace(problem, screening=replace(problem.screening, repeat=for_fold)),
        coding=coding,
        term_labels=[*base.term_labels, *(coding.names[j] for j in free.tolist())],
        relearn=partial(_relearn, base, settings),
        plain=(),
    )


def _on_fold(problem: Problem, fold: Problem) -> Problem:
    return replace(problem, y=fold.y, weights=fold.weights, family=fold.family)


def _relearn(base: Dataset, settings: Settings, _: Dataset, fold: Problem) -> Dataset:
    """`Dataset.relearn`: the other terms and the pieces, both learned again from the fold's rows alone."""
    problem = _on_fold(base.problem, fold)
    if base.problem.design.shape[1]:
        assert base.relearn is not None
        part = base.relearn(base, problem)
        rows = part.rows_among(base)
    else:
        rows = np.flatnonzero(problem.weights)
        used = np.ones(len(problem.weights), bool) if base.used_rows is None else base.used_rows.copy()
        used[used] = problem.weights > 0
        problem = problem.on_rows(rows, as_design(np.empty((len(rows), 0))))
        part = replace(base, problem=problem, index=base.index[rows], used_rows=used)
    plain = [replace(one, values=one.values[rows]) for one in base.plain]
    return with_pieces(replace(part, plain=plain), settings)


def _monotone_signs(base: Dataset, monotone: Mapping[Any, int]) -> list[int]:
    """For each plain variable: the direction in which its effect is held, or 0."""
    places, signs = {one.label: v for v, one in enumerate(base.plain)}, [0] * len(base.plain)
    columns = range(base.problem.design.shape[1] if monotone else 0)
    elsewhere = {label for j in columns for own in base.coding.variables(j).values() for label in own}
    for key, sign in monotone.items():
        label = f"x{key}" if is_integer(key) and key not in places and f"x{key}" in places else key
        if label not in places:
            raise ValueError(
                f"monotone has {shown(key)}, which is not a plain variable of the model."
                f"{suggestion(key, places)}"
            )
        one = base.plain[places[label]]
        if label in elsewhere:
            raise ValueError(
                f"monotone cannot hold {shown(label)}, since another term of the formula reads it."
            )
        if one.levels is not None and (one.kept or not one.ordered or len(one.levels) > MAX_LEVELS):
            raise ValueError(
                f"monotone has the factor {shown(label)}, which must then be an ordered categorical "
                f"of at most {MAX_LEVELS} levels, and not in keep."
            )
        signs[places[label]] = int(sign)
    return signs


def _run_rounds(
    base: Problem, plain: Sequence[PlainVariable], signs: list[int], settings: Settings
) -> tuple[Problem, list[Piece], list[Domain]]:
    """`base` with a column for each piece of the last round; those pieces; and their variables' domains."""
    assert settings.shapes is not None
    charges = Charges(Catalogue(base, plain, settings.shapes, signs))
    width, sizes = base.design.shape[1], settings.sizes or ()
    quick = replace(settings, sizes=None, ridges=None, criterion="auto", solver=Auto(), standardize=True)
    quick = replace(quick, max_size=sizes[-1] if sizes else settings.max_size)
    count = max(_NEW_PER_ROUND, 2 * max(sizes, default=0))
    ridge, pairing = _FIRST_RIDGE / base.weights.sum(), False
    problem, pieces = _with_columns(base, charges, [], ridge)

    def pieces_of(model: Model) -> dict[int, Piece]:
        return {j: pieces[j - width] for j in problem.terms.columns_of(model.terms).tolist() if j >= width}

    working = problem
    for turn in range(_MAX_ROUNDS):
        with muted_warnings(), progress.hidden():
            selection = select(working, quick)
        position = len(selection.sizes) - 1 if len(sizes) == 1 else selection.chosen
        near = selection.models[: position + 1 + _SIZES_BEYOND]
        model = near[position] if working is problem else _refitted(problem, near[position])
        with np.errstate(all="ignore"):  # a piece whose gain overflows is left out
            gains = Gains(charges, problem, model, pieces_of(model))
            old = [piece for one in near for piece in pieces_of(one).values()]
            gains.of_pieces(old)  # which renews their charges
            proposed = singles(gains, count)
            net = gains.of_pieces([*proposed, *moved_cuts(gains, proposed)])
            new = _best(net, count if turn else 2 * count)
            pairing |= turn >= _FIRST_ROUND_WITH_PAIRS or max(net.values(), default=0) <= 0
            if pairing and settings.shapes.pairs:
                of_pairs = gains.of_pieces(pairs(gains, new, 2 * count))
                new, net = new + _best(of_pairs, count), net | of_pairs
            last_ridge, ridge = ridge, gains.estimated_ridge() or ridge
        problem, pieces = _with_columns(base, charges, [*old, *new], ridge)
        working = problem
        if not base.family.least_squares:
            working, problem = _working_problem(problem, gains), replace(problem, family=model.family)
        del gains  # which holds a copy of the model's columns
        progress.advance()
        too_small = len(sizes) == 1 and len(model.terms) < sizes[0]
        if max(net.values(), default=0) <= 0 and ridge > last_ridge / 4 and not too_small:
            break
    return replace(problem, family=base.family), pieces, charges.catalogue.domains


def _best(gains: dict[Piece, float], count: int) -> list[Piece]:
    return sorted(gains, key=lambda piece: -gains[piece])[:count]


def _with_columns(
    base: Problem, charges: Charges, free: Iterable[Piece], ridge: float
) -> tuple[Problem, list[Piece]]:
    """`base` with a column for each kept piece and then each `free` one, pairs last; and those pieces."""
    catalogue, width, terms = charges.catalogue, base.design.shape[1], base.terms
    kept = [piece for own in catalogue.kept for piece in own]
    free = sorted(set(free).difference(kept), key=lambda piece: (len(piece), piece))
    pieces = [*kept, *free]
    columns = width + np.arange(len(pieces))
    kept_starts = len(terms.kept) + np.cumsum([0, *map(len, catalogue.kept)])[:-1]
    terms = Terms(
        np.append(terms.columns, columns[len(kept) :]),
        np.append(terms.starts, terms.starts[-1] + 1 + np.arange(len(free))),
        np.append(terms.kept, columns[: len(kept)]),
        kept_starts if terms.kept_starts is None else np.append(terms.kept_starts, kept_starts),
    )
    design, others = catalogue.design(pieces), len(base.terms)
    by_term = np.array([0.0] * others + [charges.of(piece) for piece in free])
    signs = np.array([0] * width + [catalogue.sign(piece) for piece in pieces])
    bounds = np.array([np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)])
    problem = replace(
        base,
        design=StackedDesign([base.design, design]) if width else design,
        terms=terms,
        bounds=bounds if signs.any() else None,
        screening=Screening(by_term, max(catalogue.n_variables + others, 1), float(f"{ridge:.2g}")),
    )
    return problem, pieces


@dataclass(frozen=True)
class _KnownVariance(Gaussian):
    free_scale = misfit_is_log_scale = False

    noise: float = 1.0

    @property
    def deviance_unit(self) -> float:
        return self.noise

    def misfit(self, y: Floats, weights: Floats, deviance: float, eta: Floats | None) -> float:
        return deviance / self.noise


def _working_problem(problem: Problem, gains: Gains) -> Problem:
    """The loss to second order around the model of `gains`: the response eta + r / w, with the weights w."""
    assert problem.screening is not None
    total = problem.weights.sum()
    curvature = np.maximum(gains.curvature, _MIN_CURVATURE * gains.curvature.sum() * problem.weights / total)
    step = np.divide(gains.negative_gradient, curvature, out=np.zeros(len(curvature)), where=curvature > 0)
    return replace(
        problem,
        family=_KnownVariance(noise=2 * total / curvature.sum()),
        y=gains.eta + step,
        weights=curvature * (total / curvature.sum()),
        offset=None,
        intercept=problem.centred,
        screening=replace(problem.screening, ridge=problem.screening.ridge / (gains.unit * curvature.sum())),
    )


def _refitted(problem: Problem, model: Model) -> Model:
    """The terms of `model`, under the loss of `problem`. A nuisance parameter is then estimated afresh."""
    assert problem.screening is not None
    design = ColumnView(problem.design, model.columns)
    restricted = problem.restricted(model.terms, model.columns, design)
    workspace = workspace_for(restricted, factors=wide_factors(restricted))
    workspace.admit(np.arange(len(model.terms)))
    fit = workspace.units.model(workspace.with_every_term(problem.screening.ridge).fitted().snapshot())
    family, coef = problem.family, np.zeros_like(model.coef)
    coef[:, fit.columns] = fit.coef
    if family.has_nuisance:
        eta = design.times(coef) + fit.intercept[:, None] + problem.offsets()
        family = family.reestimate(problem.y, problem.weights, eta, len(model.columns) + problem.intercept)
    return replace(fit, terms=model.terms, columns=model.columns, coef=coef, family=family)
