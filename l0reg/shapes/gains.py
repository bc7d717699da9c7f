"""What any column would gain beside a model, to second order, in the units of a criterion.

The formulas are those of `l0reg.solvers.subset.moves`. A gradient alone would miss most bends, since they lie
so near to their variable's line.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from l0reg.core.model import Model
from l0reg.core.problem import Problem
from l0reg.design.pieces import SCRATCH, cuts
from l0reg.design.shaped import Piece, can_be_squared
from l0reg.search.tuning.information import entry_charge, perfect_share
from l0reg.shapes.catalogue import Catalogue
from l0reg.solvers.state.workspace import charge_rate
from l0reg.utils.arrays import Floats, Ints

#: A column with less than this share of its curvature left over depends on the others.
DEPENDENT = 1e-7
# A model's other columns, such as the dummies of a kept factor, are allowed for up to this many.
_MOST_OTHER_COLUMNS = 100
# The ridge is this times the one under which the median coefficient is a standard deviation of the prior.
_SHRINKAGE = 2.0
# It may add this much to the criterion for each coefficient.
_MOST_COST = 1.0
# And it weighs no more than so many rows.
_MOST_ROWS = 100
# Separated classes would drive the ridge to zero. This over the sum of the weights is the least.
_LEAST_FOR_CLASSES = 0.5
_MOST_LEVERAGE = 0.95
# Each batch of columns reads all of `vectors`, so even on many rows it has this many.
_FEWEST_AT_ONCE = 24


class Gains:
    """`chosen` are the model's selected pieces, by their columns."""

    def __init__(
        self, catalogue: Catalogue, problem: Problem, model: Model, chosen: dict[int, Piece]
    ) -> None:
        assert problem.screening is not None
        self.catalogue, self.problem, self.pieces = catalogue, problem, list(chosen.values())
        family, weights = model.family, problem.weights
        coef = np.zeros((1, problem.design.shape[1]))
        coef[:, model.columns] = model.coef
        #: The linear predictor, without the offset.
        self.eta = eta = np.where(weights > 0, problem.design.times(coef)[0] + model.intercept[0], 0)
        loss, (gradient,), curvature = family.loss(problem.y, weights, problem.offsets()).derivatives_at(eta)
        curvature = np.maximum(curvature, 1e-12 * curvature.max() * (weights > 0))

        others = model.columns[~np.isin(model.columns, list(chosen))][:_MOST_OTHER_COLUMNS]
        columns = np.array([*chosen, *others], np.intp)
        z, spreads = _standardised(problem, columns)
        self.coef = coef[0, list(chosen)]
        self._standardised = coef[0, columns] * spreads * ~np.isin(columns, problem.terms.kept)
        weighted = np.empty((len(weights), 2 + len(z)))
        np.multiply(z.T, curvature[:, None], out=weighted[:, 2:])
        hessian = z @ weighted[:, 2:]
        inverse = np.linalg.inv(hessian + np.diag(1e-9 * hessian.diagonal() + 1e-300))
        # The ridge leaves a gradient in the model's own columns, which would pass for a gain in their copies.
        step = inverse @ (own := z @ gradient)
        weighted[:, 0], weighted[:, 1] = (step @ z) * curvature - gradient, curvature
        left = max(loss - step @ own / 2, perfect_share(problem) ** 0.5 * loss, 1e-300)
        #: What 1 in a criterion is in the objective.
        self.unit = unit = charge_rate(family, weights) * (left if family.free_scale else 1)
        #: n x (2 + k): `pull`, `curvature`, and that times each of the model's columns.
        self.vectors = np.divide(weighted, unit, out=weighted)
        #: For each row: the negative gradient, the same less its part in those columns, and the curvature.
        self.whole_pull, (self.pull, self.curvature) = -gradient / unit, self.vectors[:, :2].T.copy()
        self._inverse, self._ridge = inverse * unit, model.ridge / curvature.sum()
        k = len(self.pieces)
        self._pivots = self._inverse.diagonal()[:k]
        #: What the removal of each piece would lose.
        self.costs = self._standardised[:k] ** 2 / (2 * self._pivots)
        self._entry = entry_charge(
            problem.screening.n_variables, family.sample_size(problem.y, weights), len(model.terms) + 1
        )
        for some in self._batches(k):
            self._inflate(self.pieces[some], self._inverse[some] @ z)
        catalogue.adapt(len(model.terms), self._evidence())
        self._refunds = np.array([catalogue.charge(piece) for piece in self.pieces]) - self.costs

    def _evidence(self) -> dict[int, float]:
        """For each variable: what the removal of all its pieces would lose, less what they took to choose."""
        places = defaultdict(list)
        for k, piece in enumerate(self.pieces):
            for part in piece:
                places[part.variable].append(k)
        found = {}
        for v, own in places.items():
            coef = self._standardised[own]
            loss = (
                coef
                @ np.linalg.pinv(np.nan_to_num(self._inverse[np.ix_(own, own)]), hermitian=True)
                @ coef
                / 2
            )
            found[v] = loss - sum(self.catalogue.charge(self.pieces[k]) for k in own)
        return found

    def estimated_ridge(self) -> float | None:
        """From the size of the coefficients, after Hoerl, Kennard and Baldwin, but by their median.

        It may cost the fit only so much, or near copies of a strong piece would enter to share its shrinkage.
        """
        coef = self._standardised
        if not coef.any():
            return None
        cost = coef @ self._inverse[: len(coef), : len(coef)] @ coef / 2
        ridge = min(2 * _SHRINKAGE / np.median(coef[coef != 0] ** 2), np.sqrt(_MOST_COST * len(coef) / cost))
        ridge = min(ridge, _MOST_ROWS * self.curvature.sum() / (total := self.problem.weights.sum()))
        least = _LEAST_FOR_CLASSES * self.problem.family.separable / total
        return float(max(ridge * self.unit, least)) if np.isfinite(ridge * self.unit) else None

    def merits(self, products: Floats, squares: Floats, signs: np.ndarray) -> Floats:
        """What each column would gain before its own charge, by entering or else in place of a piece.

        `products` are with `vectors`, `squares` with the curvature, and `signs` those of a monotone effect.
        """
        pull, shared = products[..., 0], products[..., 2:]
        slopes = shared @ self._inverse
        left = np.maximum(squares - np.einsum("...k,...k->...", slopes, shared), 0) + DEPENDENT * squares
        spread = np.maximum(squares - products[..., 1] ** 2 / self.curvature.sum(), 0)
        best = np.where(signs * pull < 0, 0, pull**2 / (2 * (left + self._ridge * spread))) - self._entry
        if k := len(self.pieces):
            slopes = slopes[..., :k]
            pull = pull[..., None] + slopes * (self._standardised[:k] / self._pivots)
            swaps = pull**2 / (2 * (left[..., None] + slopes**2 / self._pivots))
            if signs.any():
                swaps[signs[..., None] * pull < 0] = 0
            swap = (swaps + self._refunds).max(axis=-1)
            best = np.where(swap > np.maximum(best, 0), swap, best)
        return np.where(np.isfinite(best), best, -np.inf)

    def judged(self, pieces: Iterable[Piece]) -> dict[Piece, float]:
        """The merit of each that is new and rests on enough rows, less its charge."""
        catalogue, found = self.catalogue, {}
        held = set(self.pieces)
        pieces = [piece for piece in dict.fromkeys(pieces) if piece not in held]
        design, counted = catalogue.design(pieces), catalogue.counts > 0
        for some in self._batches(len(pieces)):
            own, block = pieces[some], design.columns(np.arange(len(pieces))[some])
            block *= counted
            sizes, support = np.abs(block).max(axis=1), catalogue.support(block != 0)
            block -= (block @ self.curvature / self.curvature.sum())[:, None] * self.problem.centred
            products = block @ self.vectors
            signs = np.array([catalogue.sign(piece) for piece in own])
            merits = self.merits(products, np.square(block) @ self.curvature, signs)
            explained = products[:, 2:] @ self._inverse @ self.vectors[:, 2:].T
            block -= np.divide(explained, self.curvature, out=explained, where=self.curvature > 0)
            self._inflate(own, block)
            for piece, merit, size, rows in zip(own, merits.tolist(), sizes, support, strict=True):
                merit -= catalogue.charge(piece)
                if np.isfinite(merit) and can_be_squared(size) and catalogue.is_supported(piece, rows):
                    found[piece] = merit
        return found

    def _batches(self, count: int) -> list[slice]:
        return cuts(0, count, max(SCRATCH // len(self.pull), _FEWEST_AT_ONCE)) if count else []

    def _inflate(self, pieces: list[Piece], block: Floats) -> None:
        """By the sandwich (HC3) variance of each coefficient over the model's own.

        `block` has what the model's other columns leave of each piece's.
        """
        information = np.square(block) * self.curvature
        total = information.sum(axis=1, keepdims=True)
        scores = block * self.pull
        scores -= information * (scores.sum(axis=1, keepdims=True) / total)
        copies: Floats | float = np.maximum(self.catalogue.counts, 1)
        if (members := self.catalogue.members) is not None:
            scores, information, copies = scores @ members, information @ members, 1.0
        scores /= 1 - np.minimum(information / (total * copies), _MOST_LEVERAGE)
        ratios = (np.square(scores) / copies).sum(axis=1) / total[:, 0]
        for piece, ratio in zip(pieces, ratios.tolist(), strict=True):
            self.catalogue.inflate(piece, ratio, self._entry)


def _standardised(problem: Problem, columns: Ints) -> tuple[Floats, Floats]:
    """Those columns, followed by any constant; and their spreads."""
    share = problem.weights / problem.weights.sum()
    z = np.ones((len(columns) + problem.centred, len(share)))
    own = problem.design.columns(columns, z[: len(columns)])
    own *= share > 0
    own -= (own @ share)[:, None] * problem.centred
    spreads = np.sqrt(np.einsum("kn,kn,n->k", own, own, share))
    own /= np.where(spreads > 0, spreads, 1)[:, None]
    return z, spreads
