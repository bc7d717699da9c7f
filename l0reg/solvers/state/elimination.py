"""The Cholesky factor of a Hessian with wide factors, by block elimination of the widest.

In H = [[D, B], [B', C]] the widest factor's block D is diagonal, or has a small block for each level. So only
the Schur complement C - B' D^-1 B needs a dense factorisation.

For least squares on one factor this is the within transform; see Stammann, Heiss and McFadden,
"Estimating fixed effects logit models with large panel data".
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dtrtrs

from l0reg.design.factor import Factor, Gram, Tabulated
from l0reg.utils.arrays import Floats

#: Added to the diagonal, this holds a coefficient where it is.
HELD = 1e100
# The diagonal is raised by this share, since H is singular: levels add up to the intercept, and may nest.
_DAMPING = 1e-12
# The largest order of the Schur complement, and the most entries of B.
_MAX_ORDER, _MAX_ENTRIES = 8000, 2**28
# The rank is found by multiplying the damping by the first. A pivot that then grows by the second is null.
_DAMPING_STEP, _NULL_PIVOT_GROWTH = 100, 3


def order_of(factors: Sequence[Factor], b: int) -> int:
    """The coefficients of all the factors but the widest. The work grows with their cube."""
    return b * sum(sorted(factor.n_levels for factor in factors)[:-1])


class Elimination:
    """L L' = the Gram matrix of `columns`, plus `extra` (a value for each column) on its diagonal.

    L = [[inverse(lead), 0], [cross', lower]], so that `lead` is D^(-1/2) and `cross` is D^(-1/2) B. Each
    column has b rows of L, where b is m or 1. Vectors are columns x m; where b is 1, the m share L.
    """

    def __init__(self, columns: Tabulated, gram: Gram, extra: Floats, damping: float = _DAMPING) -> None:
        order, levels = order_of(columns.factors, gram.b), sorted(one.n_levels for one in columns.factors)
        if order and (order > _MAX_ORDER or order * gram.b * levels[-1] > _MAX_ENTRIES):
            raise ValueError(
                f"Factors of {', '.join(f'{count:,}' for count in levels)} levels are too many to fit in one "
                "model. Pool the rare levels of all but the widest, or leave one out."
            )
        self.columns, self.gram, self.extra, self.damping = columns, gram, extra, damping
        while not self._factorise():
            self.damping *= _DAMPING_STEP
            if self.damping > 1e4:
                raise FloatingPointError("The Hessian overflows.")

    def _level_blocks(self, factor: Factor) -> Floats:
        blocks = self.gram.diagonal(factor)
        gain = self.damping * np.einsum("lii->l", blocks) + self.extra[self.columns.places[factor]] + 1e-300
        return blocks + gain[:, None, None] * np.eye(self.gram.b)

    def _factorise(self) -> bool:
        columns, gram, b = self.columns, self.gram, self.gram.b
        rest: list[Factor | None] = [*columns.factors[1:], None]
        edges = b * np.cumsum([0, *(factor.n_levels for factor in columns.factors[1:]), len(columns.dense)])
        upper = np.zeros((edges[-1], edges[-1]))
        for i, left in enumerate(rest):
            for j in range(i + (left is not None), len(rest)):
                upper[edges[i] : edges[i + 1], edges[j] : edges[j + 1]] = gram.block(left, rest[j])
            if left is not None:
                levels = np.arange(edges[i], edges[i + 1]).reshape(-1, b)
                upper[levels[:, :, None], levels[:, None]] = self._level_blocks(left)
        own = np.arange(edges[-2], edges[-1])
        #: The dense columns' diagonal before anything is eliminated.
        self.dense_diagonal = upper[own, own] + np.repeat(self.extra[columns.n_levels :], b) + 1e-300
        upper[own, own] = self.dense_diagonal * (1 + self.damping)
        self.lead, self.cross, lower = np.empty((0, b, b)), np.empty((0, len(upper))), upper.T
        if columns.factors:
            widest = columns.factors[0]
            blocks = self._level_blocks(widest)
            try:
                self.lead = 1 / np.sqrt(blocks) if b == 1 else np.linalg.inv(np.linalg.cholesky(blocks))
            except np.linalg.LinAlgError:
                return False
            self.cross = self._times_blocks(
                np.hstack([gram.block(widest, other) for other in rest]), self.lead
            )
            if len(lower):
                lower = dsyrk(-1.0, self.cross.T, 1.0, lower, lower=True, overwrite_c=True)
        lower, failed = dpotrf(lower, lower=True, overwrite_a=True) if len(lower) else (lower, 0)
        self.lower: Floats = lower
        return not failed and bool(np.isfinite(self.lower.diagonal().sum() + self.lead.sum()))

    @staticmethod
    def _times_blocks(rows: Floats, blocks: Floats) -> Floats:
        if blocks.shape[1] == 1:
            return rows * blocks[:, 0]
        return (blocks @ rows.reshape(*blocks.shape[:2], rows.shape[1])).reshape(rows.shape)

    def _solve_lower(self, rows: Floats, transposed: bool) -> Floats:
        return dtrtrs(self.lower, rows, lower=True, trans=int(transposed))[0] if rows.size else rows

    def whiten(self, vectors: Floats) -> Floats:
        """inverse(L) times `vectors`, with b rows for each column."""
        rows = vectors.reshape(len(vectors) * self.gram.b, vectors.shape[1] // self.gram.b)
        head = self._times_blocks(rows[: len(self.cross)], self.lead)
        return np.vstack([head, self._solve_lower(rows[len(head) :] - self.cross.T @ head, False)])

    def back_solve(self, rows: Floats) -> Floats:
        """inverse(L') times `rows`, of which there are b for each column."""
        tail = self._solve_lower(rows[len(self.cross) :], True)
        head = self._times_blocks(rows[: len(self.cross)] - self.cross @ tail, self.lead.swapaxes(1, 2))
        return np.vstack([head, tail])

    def solve(self, vectors: Floats) -> Floats:
        return self.back_solve(self.whiten(vectors)).reshape(vectors.shape)

    @property
    def dense_root(self) -> Floats:
        """R, where R'R is the dense columns' Schur complement: their Hessian with all levels eliminated."""
        first = len(self.lower) - len(self.dense_diagonal)
        return self.lower[first:, first:].T

    def damped(self, floor: float = 0.0) -> "Elimination":
        """The same with more damping. A quantity that this changes much is not determined by the data."""
        return Elimination(self.columns, self.gram, self.extra + floor, self.damping * _DAMPING_STEP)

    def rank(self) -> int:
        """Of the columns that are not held, where b is 1."""
        own, other = (np.append(1 / one.lead, one.lower.diagonal()) ** 2 for one in (self, self.damped()))
        return int(
            np.count_nonzero((other < _NULL_PIVOT_GROWTH * own) & (own > 1e-299) & (self.extra < HELD))
        )
