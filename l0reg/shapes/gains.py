"""What any column would gain beside a model, to second order, in the units of a criterion.

The formulas are those of `l0reg.solvers.subset.moves`. A gradient alone would miss most bends, since they lie
so near to their variable's line.
"""

from collections.abc import Iterable

import numpy as np

from l0reg.core.model import Model
from l0reg.core.problem import Problem
from l0reg.design.pieces import SMALL, cuts
from l0reg.design.shaped import Piece
from l0reg.search.tuning.information import entry_charge, perfect_share
from l0reg.shapes.catalogue import Catalogue
from l0reg.solvers.state.workspace import charge_rate
from l0reg.utils.arrays import Floats

#: A column with less than this share of its curvature left over depends on the others.
DEPENDENT = 1e-7
# A model's other columns, such as the dummies of a kept factor, are allowed for up to this many.
_MOST_OTHER_COLUMNS = 100
# The ridge is this times the one under which the median coefficient is a standard deviation of the prior.
_SHRINKAGE = 2.0
# Separated classes would drive the ridge to zero. This over the sum of the weights is the least.
_LEAST_FOR_CLASSES = 0.5
# A piece must vary within these to be squared.
_SMALLEST, _LARGEST = 1e-140, 1e140
_MOST_LEVERAGE = 0.95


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
        eta = np.where(weights > 0, problem.design.times(coef) + model.intercept[0], 0)
        loss, (gradient,), curvature = family.loss(problem.y, weights, problem.offsets()).derivatives_at(eta)
        curvature = np.maximum(curvature, 1e-12 * curvature.max() * (weights > 0))

        others = model.columns[~np.isin(model.columns, list(chosen))][:_MOST_OTHER_COLUMNS]
        columns = np.array([*chosen, *others], np.intp)
        z = problem.design.columns(columns) * (weights > 0)
        z -= (z @ weights / weights.sum())[:, None] * problem.centred
        spreads = np.sqrt(np.square(z) @ weights / weights.sum())
        z /= np.where(spreads > 0, spreads, 1)[:, None]
        self._z = z = np.vstack([z, np.ones((int(problem.centred), len(weights)))])
        self.coef = coef[0, list(chosen)]
        self._standardised = (coef[0, columns] * spreads)[~np.isin(columns, problem.terms.kept)]
        hessian = (z * curvature) @ z.T
        inverse = np.linalg.inv(hessian + np.diag(1e-9 * hessian.diagonal() + 1e-300))
        # The ridge leaves a gradient in the model's own columns, which would pass for a gain in their copies.
        step = inverse @ (own := z @ gradient)
        gradient = gradient - (step @ z) * curvature
        left = max(loss - step @ own / 2, perfect_share(problem) ** 0.5 * loss, 1e-300)
        #: What 1 in a criterion is in the objective.
        self._unit = unit = charge_rate(family, weights) * (left if family.free_scale else 1)
        #: For each row: the negative gradient and the curvature.
        self.pull, self.curvature = -gradient / unit, curvature / unit
        self._inverse, self._ridge = inverse * unit, model.ridge / curvature.sum()
        #: n x (2 + k): `merits` needs a column's products with these.
        self.vectors = np.vstack([self.pull, self.curvature, z * self.curvature]).T.copy()
        k = len(self.pieces)
        self._pivots = self._inverse.diagonal()[:k]
        #: What the removal of each piece would lose.
        self.costs = self._standardised[:k] ** 2 / (2 * self._pivots)
        self._entry = entry_charge(problem.screening.n_variables, len(model.terms) + 1)
        self._inflate(self.pieces, self._inverse[:k] @ z)
        self._refunds = np.array([catalogue.charge(piece) for piece in self.pieces]) - self.costs

    def estimated_ridge(self) -> float | None:
        """From the size of the coefficients, after Hoerl, Kennard and Baldwin, but by their median."""
        if not len(self._standardised) or not (typical := np.median(self._standardised**2)) > 0:
            return None
        least = _LEAST_FOR_CLASSES * self.problem.family.separable / self.problem.weights.sum()
        return float(max(2 * _SHRINKAGE * self._unit / typical, least))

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
        for some in cuts(0, len(pieces), SMALL // 16 // design.shape[0]) if pieces else ():
            own, block = pieces[some], design.columns(np.arange(len(pieces))[some])
            block *= counted
            sizes, support = np.abs(block).max(axis=1), catalogue.support(block != 0)
            block -= (block @ self.curvature / self.curvature.sum())[:, None] * self.problem.centred
            products = block @ self.vectors
            signs = np.array([catalogue.sign(piece) for piece in own])
            merits = self.merits(products, np.square(block) @ self.curvature, signs)
            self._inflate(own, block - products[:, 2:] @ self._inverse @ self._z)
            for piece, merit, size, rows in zip(own, merits.tolist(), sizes, support, strict=True):
                merit -= catalogue.charge(piece)
                if (
                    np.isfinite(merit)
                    and _SMALLEST < size < _LARGEST
                    and rows >= catalogue.least_support(piece)
                ):
                    found[piece] = merit
        return found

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
