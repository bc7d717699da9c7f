"""What any column would gain beside a model, to second order, in the units of a criterion.

Let the model have the columns Z, the coefficients b and the inverse Hessian V, and let each row have the
negative gradient r and the curvature w. A new column x has the score g = x'r, the slopes u = V Z'Wx on the
model's columns, and the residual curvature h = x'Wx - u'Z'Wx. As in `l0reg.solvers.subset.moves`, twice the
gain is g^2 / h if x enters, and if it takes the place of the i-th column

    (g + b_i u_i / V_ii)^2 / (h + u_i^2 / V_ii)  -  b_i^2 / V_ii.

The score alone would miss most bends, since they lie so near to their variable's line.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from l0reg.core.model import Model
from l0reg.core.problem import Problem
from l0reg.design.base import SCRATCH, cuts
from l0reg.design.shaped import Piece, can_be_squared
from l0reg.search.tuning.information import entry_charge, perfect_share
from l0reg.shapes.charges import Charges
from l0reg.solvers.state.workspace import charge_rate
from l0reg.utils.arrays import Floats, Ints

#: A column whose residual curvature is less than this share of its own depends on the others.
PIVOT_TOLERANCE = 1e-7
# A model's other columns, such as the dummies of a kept factor, are allowed for up to this many.
_MAX_OTHER_COLUMNS = 100
# The ridge is this times the one under which the median coefficient is a standard deviation of the prior.
_SHRINKAGE = 2.0
# It may add this much to the criterion for each coefficient, and weigh as much as so many rows.
_MAX_RIDGE_COST, _MAX_RIDGE_ROWS = 1.0, 100
# Separated classes would drive the ridge to zero, so for classes it is at least this over the total weight.
_MIN_CLASS_RIDGE = 0.5
_MAX_LEVERAGE = 0.95
# Each batch of columns reads all of `vectors`, so even on many rows it has this many.
_MIN_BATCH = 24


class Gains:
    """`chosen` are the model's selected pieces, by their columns. This adapts `charges` to the model."""

    def __init__(self, charges: Charges, problem: Problem, model: Model, chosen: dict[int, Piece]) -> None:
        assert problem.screening is not None
        self.charges, self.catalogue, self.problem = charges, charges.catalogue, problem
        family, weights, k = model.family, problem.weights, len(chosen)
        coef = np.zeros((1, problem.design.shape[1]))
        coef[:, model.columns] = model.coef
        self.pieces, self.coef = list(chosen.values()), coef[0, list(chosen)]
        #: The linear predictor, without the offset.
        self.eta = eta = np.where(weights > 0, problem.design.times(coef)[0] + model.intercept[0], 0)
        loss, (gradient,), curvature = family.loss(problem.y, weights, problem.offsets()).derivatives_at(eta)
        curvature = np.maximum(curvature, 1e-12 * curvature.max() * (weights > 0))

        others = model.columns[~np.isin(model.columns, list(chosen))][:_MAX_OTHER_COLUMNS]
        columns = np.array([*chosen, *others], np.intp)
        z, spreads = _standardised(problem, columns)
        self._b = coef[0, columns] * spreads * ~np.isin(columns, problem.terms.kept)
        vectors = np.empty((len(weights), 2 + len(z)))
        np.multiply(z.T, curvature[:, None], out=vectors[:, 2:])
        hessian, slope = z @ vectors[:, 2:], z @ gradient
        inverse = np.linalg.inv(hessian + np.diag(1e-9 * hessian.diagonal() + 1e-300))
        # The ridge leaves a gradient in the model's own columns, which would pass for a gain in their copies.
        # So r is taken after the Newton step that removes it.
        step = inverse @ slope
        vectors[:, 0], vectors[:, 1] = (step @ z) * curvature - gradient, curvature
        least_loss = max(loss - step @ slope / 2, perfect_share(problem) ** 0.5 * loss, 1e-300)
        #: What 1 in a criterion is in the objective.
        self.unit = unit = charge_rate(family, weights) * (least_loss if family.free_scale else 1)
        #: The n x (2 + columns) matrix of r, w and WZ. A column's products with these give its gain.
        self.vectors = np.divide(vectors, unit, out=vectors)
        self.residual, self.curvature = self.vectors[:, :2].T.copy()  # r and w
        self.negative_gradient = -gradient / unit  # r before that step
        self._inverse, self._ridge = inverse * unit, model.ridge / curvature.sum()
        #: What the removal of each piece would lose.
        self.costs = self._b[:k] ** 2 / (2 * self._inverse.diagonal()[:k])

        n = family.sample_size(problem.y, weights)
        self._entry = entry_charge(problem.screening.n_variables, n, len(model.terms) + 1)
        for some in self._batches(k):
            self._inflate_charges(self.pieces[some], self._inverse[some] @ z)
        charges.adapt(len(model.terms), self._evidence())
        self._removal_gains = np.array([charges.of(piece) for piece in self.pieces]) - self.costs

    def _evidence(self) -> dict[int, float]:
        """For each variable: what the removal of all its pieces would lose, less their charges."""
        places, evidence = defaultdict(list), {}
        for i, piece in enumerate(self.pieces):
            for part in piece:
                places[part.variable].append(i)
        for v, own in places.items():
            precision = np.linalg.pinv(np.nan_to_num(self._inverse[np.ix_(own, own)]), hermitian=True)
            loss = self._b[own] @ precision @ self._b[own] / 2
            evidence[v] = loss - sum(self.charges.of(self.pieces[i]) for i in own)
        return evidence

    def estimated_ridge(self) -> float | None:
        """From the size of the coefficients, after Hoerl, Kennard and Baldwin, but by their median.

        It may cost the fit only so much, or near copies of a strong piece would enter to share its shrinkage.
        """
        b, total = self._b, self.problem.weights.sum()
        if not b.any():
            return None
        cost = b @ self._inverse[: len(b), : len(b)] @ b / 2  # of a ridge of 1; it grows as the square
        ridge = min(2 * _SHRINKAGE / np.median(b[b != 0] ** 2), np.sqrt(_MAX_RIDGE_COST * len(b) / cost))
        ridge = min(ridge, _MAX_RIDGE_ROWS * self.curvature.sum() / total) * self.unit
        least = _MIN_CLASS_RIDGE * self.problem.family.separable / total
        return float(max(ridge, least)) if np.isfinite(ridge) else None

    def of_columns(self, products: Floats, squares: Floats, signs: np.ndarray) -> Floats:
        """What each column would gain before its own charge, by entering or else in place of a piece.

        `products` are x'`vectors`, `squares` are x'Wx, and `signs` are those of a monotone effect.
        """
        g, cross = products[..., 0], products[..., 2:]
        u = cross @ self._inverse
        h = np.maximum(squares - np.einsum("...k,...k->...", u, cross), 0) + PIVOT_TOLERANCE * squares
        centred_squares = np.maximum(squares - products[..., 1] ** 2 / self.curvature.sum(), 0)
        best = np.where(signs * g < 0, 0, g**2 / (2 * (h + self._ridge * centred_squares))) - self._entry
        if k := len(self.pieces):
            u, variances = u[..., :k], self._inverse.diagonal()[:k]
            g = g[..., None] + u * (self._b[:k] / variances)
            exchanges = g**2 / (2 * (h[..., None] + u**2 / variances))
            if signs.any():
                exchanges[signs[..., None] * g < 0] = 0
            exchange = (exchanges + self._removal_gains).max(axis=-1)
            best = np.where(exchange > np.maximum(best, 0), exchange, best)
        return np.where(np.isfinite(best), best, -np.inf)

    def of_pieces(self, pieces: Iterable[Piece]) -> dict[Piece, float]:
        """The gain less the charge, which is renewed, of each piece that is new and has enough support."""
        catalogue, held, net_gains = self.catalogue, set(self.pieces), {}
        pieces = [piece for piece in dict.fromkeys(pieces) if piece not in held]
        design, counted = catalogue.design(pieces), catalogue.counts > 0
        for some in self._batches(len(pieces)):
            batch, block = pieces[some], design.columns(np.arange(len(pieces))[some])
            block *= counted
            sizes, supports = np.abs(block).max(axis=1), catalogue.support(block != 0)
            block -= (block @ self.curvature / self.curvature.sum())[:, None] * self.problem.centred
            products, signs = block @ self.vectors, np.array([catalogue.sign(piece) for piece in batch])
            gains = self.of_columns(products, np.square(block) @ self.curvature, signs)
            explained = products[:, 2:] @ self._inverse @ self.vectors[:, 2:].T
            block -= np.divide(explained, self.curvature, out=explained, where=self.curvature > 0)
            self._inflate_charges(batch, block)
            for piece, gain, size, support in zip(batch, gains.tolist(), sizes, supports, strict=True):
                gain -= self.charges.of(piece)
                if np.isfinite(gain) and can_be_squared(size) and catalogue.is_supported(piece, support):
                    net_gains[piece] = gain
        return net_gains

    def _batches(self, count: int) -> list[slice]:
        return cuts(0, count, max(SCRATCH // len(self.eta), _MIN_BATCH)) if count else []

    def _inflate_charges(self, pieces: list[Piece], block: Floats) -> None:
        """By the sandwich (HC3) variance of each coefficient over the model's own.

        `block` has the residuals of the pieces' columns on the model's other columns.
        """
        information = np.square(block) * self.curvature
        total = information.sum(axis=1, keepdims=True)
        scores = block * self.residual
        scores -= information * (scores.sum(axis=1, keepdims=True) / total)
        copies: Floats | float = np.maximum(self.catalogue.counts, 1)
        if (members := self.catalogue.members) is not None:
            scores, information, copies = scores @ members, information @ members, 1.0
        scores /= 1 - np.minimum(information / (total * copies), _MAX_LEVERAGE)
        ratios = (np.square(scores) / copies).sum(axis=1) / total[:, 0]
        for piece, ratio in zip(pieces, ratios.tolist(), strict=True):
            self.charges.inflate(piece, ratio, self._entry)


def _standardised(problem: Problem, columns: Ints) -> tuple[Floats, Floats]:
    """Those columns, followed by any constant; and their spreads."""
    share = problem.weights / problem.weights.sum()
    z = np.ones((len(columns) + problem.centred, len(share)))
    block = problem.design.columns(columns, z[: len(columns)])
    block *= share > 0
    block -= (block @ share)[:, None] * problem.centred
    spreads = np.sqrt(np.einsum("kn,kn,n->k", block, block, share))
    block /= np.where(spreads > 0, spreads, 1)[:, None]
    return z, spreads
