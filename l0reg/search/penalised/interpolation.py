"""The design's products with the many gradients of a path, from its products with a few.

Neighbouring fits have gradients g that lie close to a small subspace, so only its basis is multiplied
by the design. If r is the rest of g, the Cauchy-Schwarz inequality bounds a column's error by its norm
times that of r. The few terms that this leaves in doubt are read and multiplied exactly.
"""

from collections.abc import Sequence

import numpy as np

from l0reg.solvers.state.workspace import Workspace
from l0reg.utils.arrays import Floats

# The bound on the error, as a share of alpha. A smaller one takes more vectors; a larger, more terms.
_SLACK = 0.1
# So many directions are carried over from one batch to the next, in which they explain most of g.
_CARRIED = 4


class InterpolatedScores:
    """`per_factor` is one over each term's penalty factor."""

    def __init__(self, workspace: Workspace, per_factor: Floats) -> None:
        self.workspace, self.per_factor = workspace, per_factor
        square, m = workspace.scaling.mean_square, workspace.loss.m
        #: What turns the norm of r into a bound on the error in a term's entry alpha.
        self._error_rate = per_factor if square is None else per_factor * np.sqrt(square)
        self._typical_rate = float(self._error_rate.mean()) if len(per_factor) else 0.0
        # Gradients are held divided by this, so that their plain norm is the one that the bound needs.
        self._root_share = np.tile(np.sqrt(workspace.share), m)
        self._basis = np.empty((0, len(self._root_share)))  # orthonormal rows
        self._products = np.empty((0, m * len(workspace.problem.terms.columns)))

    def __call__(self, gradients: Sequence[Floats], alphas: Floats) -> Floats:
        """`Workspace.term_scores`, exact for any term outside the working set that may enter at its alpha."""
        workspace, stacked = self.workspace, np.concatenate(gradients)
        if len(gradients) <= _CARRIED or not alphas.min() > 0:
            return workspace.term_scores(gradients)
        scaled = stacked.reshape(len(gradients), -1) / np.where(self._root_share > 0, self._root_share, 1)
        self._extend_basis(scaled * (self._typical_rate / _SLACK / alphas)[:, None])
        coef = scaled @ self._basis.T
        errors = np.linalg.norm(scaled - coef @ self._basis, axis=1)
        scores = workspace.term_scores(gradients, (coef @ self._products).reshape(len(stacked), -1))
        highest = (np.maximum(scores, 0) / np.square(alphas)[:, None]).max(axis=0)
        possible = np.sqrt(highest) * self.per_factor + (errors / alphas).max() * self._error_rate
        doubtful = np.flatnonzero((possible >= 1) & workspace.usable & ~workspace.admitted)
        if len(doubtful):
            products = (coef @ self._products).reshape(len(stacked), -1)
            exact = workspace.operator(doubtful).backward(stacked)[:, len(workspace.free) :]
            products[:, workspace.scaling.positions(doubtful)] = exact
            scores = workspace.term_scores(gradients, products)
        leading = np.linalg.svd(coef, full_matrices=False)[2][:_CARRIED]
        self._basis, self._products = leading @ self._basis, leading @ self._products
        return scores

    def _extend_basis(self, vectors: Floats) -> None:
        """By the fewest directions that leave each of `vectors` a rest of norm below 1."""
        rest = vectors - (vectors @ self._basis.T) @ self._basis
        squares, mixes = np.linalg.eigh(rest @ rest.T)
        left_out = np.cumsum(np.square(mixes) * squares, axis=1).max(axis=0) < 1
        if left_out.all():
            return
        new = mixes[:, ~left_out].T @ rest
        new /= np.linalg.norm(new, axis=1, keepdims=True)
        products = self.workspace.scaling.crossprod(
            (new * self._root_share).reshape(-1, len(self.workspace.share))
        )
        self._basis = np.vstack([self._basis, new])
        self._products = np.vstack([self._products, products.reshape(len(new), -1)])
