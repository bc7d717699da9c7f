"""What other subsets would score, by the loss's quadratic approximation at a fit with wide factors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from l0reg.core.problem import Problem, Terms
from l0reg.design.dense import DenseDesign
from l0reg.design.tabulated import Tabulated
from l0reg.families.gaussian import Gaussian
from l0reg.search.subset.auto import AutoSearch
from l0reg.search.subset.base import SizePath
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.elimination import Elimination
from l0reg.solvers.state.factors import FactorModel, FactorWorkspace
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils import progress
from l0reg.utils.arrays import Floats, Ints

# A column with less than this share of its curvature within the levels belongs to the factors.
_NESTED = 1e-10


@dataclass(frozen=True)
class Proposal:
    terms: Ints
    objective: float  # as predicted


class Approximation:
    """At `fit`, in the coefficients of every factor and of `pool`, which holds the fit's other terms.

    One far value can hide all that a column has to offer. With `clipped`, those outside the fit are cut off.
    """

    def __init__(self, workspace: FactorWorkspace, fit: Fit, pool: Ints, clipped: bool = False) -> None:
        self.workspace, self.fit, self.pool = workspace, fit, pool
        self.narrow, self.wide = workspace.split(fit.terms)
        self.model = FactorModel(workspace, fit.ridge, np.array([*pool, *workspace.factors], np.intp), fit)
        if clipped:  # such columns are scaled by a few times the spread of their bulk
            far, dense = self.model.far, self.model.columns.dense
            far = far[~self.model.coef[self.model.columns.n_levels + far].any(axis=1)]
            dense[far] = dense[far].clip(-1, 1)
        self._worths: dict[int, float] = {}
        self.slope, self.gram = self.model.slope(), self.model.gram()
        self.extra = self.model.extra(self.slope)

    def worth(self, term: int) -> float:
        """Of a factor: what it would gain by entering, or lose by leaving, if nothing else moved."""
        if term not in self._worths:
            self._worths[term] = self._worth(term)
        return self._worths[term]

    def _worth(self, term: int) -> float:
        factor, b = self.workspace.factors[term], self.gram.b
        own, blocks = self.model.columns.places[factor], self.gram.diagonal(factor)
        shape = factor.n_levels, b, -1
        if term in self.wide:
            effects = self.model.coef[own].reshape(shape)
            return float(np.vdot(effects, blocks @ effects)) / 2
        slope, floor = self.slope[own].reshape(shape), 1e-10 * np.einsum("lii->l", blocks) + 1e-300
        blocks = blocks + (self.extra[own] + floor)[:, None, None] * np.eye(b)
        return float(np.vdot(slope, slope / blocks if b == 1 else np.linalg.solve(blocks, slope))) / 2

    def proposals(
        self, wide: Ints, sizes: Sequence[int], exchange: bool, deep: bool = False, effort: float = 0
    ) -> list[Proposal]:
        """The factors `wide` with the best of the pool, for each of these sizes that it can fill.

        The pool gets the whole default search if `deep`, and a thorough one if that has an `effort`.
        """
        counts = [size - len(wide) for size in sizes if 0 <= size - len(wide) <= len(self.pool)]
        if not counts:
            return []
        try:
            small, shift = self._least_squares(wide)
        except FloatingPointError:
            return []
        search, top = AutoSearch(small, [0.0]), min(counts[-1], small.n_usable)
        path, held = search.paths[0], np.searchsorted(self.pool, self.narrow)
        if top:
            small.admit(np.arange(len(self.pool)))
            start = Active(small, 0.0).with_terms(held[small.admitted[held]]).fitted().snapshot()
            path.driver.follow(start, max(counts[0], 1) if exchange else top + 1, top)
        if (deep or effort) and (wanted := [count for count in counts if 0 < count <= top]):
            with progress.hidden():
                search.reach(wanted)
            if effort:
                search.deepen(path, wanted, effort)
        fits = [path.fits[count] for count in counts if count in path.fits]
        # A skewed column can make a prediction far out, so the second best addition is proposed too.
        best = path.fits.get(len(start.terms) + 1) if top and not self.workspace.loss.quadratic else None
        if best and exchange and np.array_equal(wide, self.wide):
            small.retain(np.setdiff1d(small.working.terms, np.setdiff1d(best.terms, start.terms)))
            path = SizePath(small, 0.0)
            path.driver.follow(start, len(best.terms) + 1, len(best.terms))
            fits += [fit for size, fit in path.fits.items() if size == len(best.terms)]
        return [Proposal(np.append(self.pool[fit.terms], wide), fit.objective + shift) for fit in fits]

    def _least_squares(self, wide: Ints) -> tuple[Workspace, float]:
        """A few rows whose objective, plus a shift, is the approximation's with these factors."""
        workspace, model, b = self.workspace, self.model, self.gram.b
        whole, factors = model.columns, [workspace.factors[term] for term in wide.tolist()]
        columns = Tabulated([*workspace.kept, *factors], whole.dense)
        parts = [*(whole.places[factor] for factor in columns.factors), slice(whole.n_levels, whole.width)]
        own = np.r_[tuple(parts)]
        objective, slope = self._without(np.setdiff1d(self.wide, wide), columns, own)
        hessian = Elimination(columns, self.gram, self.extra[own])
        whitened, root = hessian.whiten(slope), hessian.dense_root
        least, k = objective - float(np.vdot(whitened, whitened)) / 2, len(root)
        floor = max(least, 1e-9 * objective)
        x, y = np.zeros((k + 1, k)), np.zeros((k + 1, whitened.shape[1]))
        x[:k] = root * (np.square(root).sum(axis=0) > _NESTED * hessian.whole)
        y[:k] = x[:k] @ model.coef[whole.n_levels :].reshape(k, y.shape[1]) - whitened[len(whitened) - k :]
        y[k, 0] = np.sqrt(2 * floor)
        x, y, n_free = x * np.sqrt(k + 1), y * np.sqrt(k + 1), b * len(workspace.free)
        terms = Terms(
            np.arange(n_free, k), b * np.append(0, workspace.widths[self.pool].cumsum()), np.arange(n_free)
        )
        family = Gaussian(tuple(range(y.shape[1]))) if y.shape[1] > 1 else Gaussian()
        problem = Problem(
            DenseDesign(x), terms, family, y if y.shape[1] > 1 else y[:, 0], np.ones(k + 1), None, False
        )
        small = Workspace(problem, np.zeros(k), np.square(x).mean(axis=0), True)
        small.log_scale, small.column_rate = workspace.log_scale, workspace.column_rate / b
        return small, least - floor

    def _without(self, leaving: Ints, columns: Tabulated, own: Ints) -> tuple[float, Floats]:
        """The approximation's value, and its slope in `columns`, where the factors `leaving` are zero."""
        model, slope = self.model, self.slope[own]
        if not len(leaving):
            return model.objective, slope
        effects, weights = np.zeros_like(model.coef), self.gram.weights
        for term in leaving.tolist():
            levels = model.columns.places[self.workspace.factors[term]]
            effects[levels] = model.coef[levels]
        move = model.columns.times(effects)
        change = move * weights[0] if len(weights) == 1 else np.einsum("abi,bi->ai", weights, move)
        rise = np.vdot(move, change / 2 - model.gradient) - np.vdot(model.ridge * effects, effects) / 2
        return model.objective + float(rise), slope - columns.crossprod(change)
