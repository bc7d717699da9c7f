"""The default search when some terms are wide factors, which are held as level codes and not as dummies.

Around a fit, the loss is replaced by its quadratic approximation. For a given set of factors, eliminating
their levels leaves a small least-squares problem in the other, narrow, terms, which `AutoSearch` solves.
That predicts the objective of many subsets, and only those that may win are refitted.
"""

import math
from collections.abc import Sequence

import numpy as np

from l0reg.core.problem import Problem, Terms
from l0reg.design.dense import DenseDesign
from l0reg.design.factor import Tabulated
from l0reg.families.gaussian import Gaussian
from l0reg.search.subset.auto import AutoSearch
from l0reg.search.subset.base import SizePath, SubsetSearch
from l0reg.search.subset.starts import heavy_tailed_terms
from l0reg.solvers.state.active import Active
from l0reg.solvers.state.elimination import Elimination, order_of
from l0reg.solvers.state.factors import FactorModel, FactorWorkspace
from l0reg.solvers.state.fit import Fit
from l0reg.solvers.state.workspace import Workspace
from l0reg.utils import progress
from l0reg.utils.arrays import Ints

# How many narrow terms outside a fit its approximation includes: usually, in a careful examination, and in a
# thorough search. The last needs many, since a term that helps only with another has a small gradient.
_POOL, _CAREFUL_POOL, _THOROUGH_POOL = 32, 200, 500
# One approximation serves this many sizes on either side for least squares, and this many forward steps.
_LEAST_SQUARES_STRIDE, _FORWARD_STRIDE = 8, 4
# Once the other coefficients adjust, a factor's gain seldom differs from its `marginal_gain` by more than
# this ratio. For least squares, several factors together seldom exceed the sum of theirs by the second.
_GAIN_RATIO, _JOINT_GAIN_RATIO = 3.0, 1.2
# At most this many factors are considered for entry at once, and for an exchange with each present one.
_MAX_ENTERING = 3
# The share of a predicted change in the objective by which the prediction may be wrong.
_PREDICTION_ERROR = 0.3
# Separated levels hide what a factor's removal costs. This share of the last such error is expected again.
_RECURRING_ERROR = 0.8
# A caller who names up to this many sizes cares about each, so each is examined carefully.
_FEW_SIZES = 8
# A Hessian of higher order costs too much to form for a factor that shows no promise.
_MAX_DENSE_HESSIAN_ORDER = 1500
# A column is nested in the factors if less than this share of its curvature lies within their levels.
_NESTED_TOLERANCE = 1e-10

#: A subset's terms, and its predicted objective.
Proposal = tuple[Ints, float]


class Approximation:
    """The objective's quadratic approximation at `fit`, in every factor and the narrow terms of `pool`.

    The pool includes the fit's own. With `clipped`, outliers are cut off in the columns outside the fit.
    """

    def __init__(self, workspace: FactorWorkspace, fit: Fit, pool: Ints, clipped: bool = False) -> None:
        self.workspace, self.fit, self.pool = workspace, fit, pool
        self.narrow, self.wide = workspace.split(fit.terms)
        self.model = FactorModel(workspace, fit.ridge, np.array([*pool, *workspace.factors], np.intp), fit)
        if clipped:  # such columns are scaled by a few times the spread of their bulk
            heavy, dense = self.model.heavy_columns, self.model.columns.dense
            heavy = heavy[~self.model.coef[self.model.columns.n_levels + heavy].any(axis=1)]
            dense[heavy] = dense[heavy].clip(-1, 1)
        self.gradient, self.gram = self.model.coef_gradient(), self.model.gram()
        self.damping = self.model.extra(self.gradient)  # added to the Hessian's diagonal
        self._gains: dict[int, float] = {}

    def marginal_gain(self, term: int) -> float:
        """With all else held, a factor's loss by leaving, b'H b / 2, or gain by entering, g'H^-1 g / 2."""
        if term not in self._gains:
            factor, b = self.workspace.factors[term], self.gram.b
            levels, blocks = self.model.columns.places[factor], self.gram.diagonal(factor)
            if term in self.wide:
                effects = self.model.coef[levels].reshape(factor.n_levels, b, -1)
                product = np.vdot(effects, blocks @ effects)
            else:
                gradient = self.gradient[levels].reshape(factor.n_levels, b, -1)
                jitter = 1e-10 * np.einsum("lii->l", blocks) + 1e-300
                blocks = blocks + (self.damping[levels] + jitter)[:, None, None] * np.eye(b)
                product = np.vdot(
                    gradient, gradient / blocks if b == 1 else np.linalg.solve(blocks, gradient)
                )
            self._gains[term] = float(product) / 2
        return self._gains[term]

    def proposals(
        self, wide: Ints, sizes: Sequence[int], exchanges: bool, deep: bool = False, effort: float = 0
    ) -> list[Proposal]:
        """The factors `wide` with the best terms of the pool, for each of these sizes that it can fill.

        The pool gets the whole default search if `deep`, and a thorough one too if there is an `effort`.
        """
        counts = [size - len(wide) for size in sizes if 0 <= size - len(wide) <= len(self.pool)]
        if not counts:
            return []
        try:
            reduced, shift = self._least_squares(wide)
        except FloatingPointError:
            return []
        search, top = AutoSearch(reduced, [0.0]), min(counts[-1], reduced.n_usable)
        path, present = search.paths[0], np.searchsorted(self.pool, self.narrow)
        if top:
            reduced.admit(np.arange(len(self.pool)))
            start = Active(reduced, 0.0).with_terms(present[reduced.admitted[present]]).fitted().snapshot()
            path.driver.search_from(start, max(counts[0], 1) if exchanges else top + 1, top)
        if deep and (wanted := [count for count in counts if 0 < count <= top]):
            with progress.hidden():
                search.reach(wanted)
            if effort:
                search.deepen(path, wanted, effort)
        fits = [path.fits[count] for count in counts if count in path.fits]
        # A skewed column can make a GLM's prediction far out, so the second best addition is proposed too.
        best = path.fits.get(len(start.terms) + 1) if top and not self.workspace.loss.quadratic else None
        if best and exchanges and np.array_equal(wide, self.wide):
            reduced.retain(np.setdiff1d(reduced.working.terms, np.setdiff1d(best.terms, start.terms)))
            path = SizePath(reduced, 0.0)
            path.driver.search_from(start, len(best.terms) + 1, len(best.terms))
            fits += [fit for size, fit in path.fits.items() if size == len(best.terms)]
        return [(np.append(self.pool[fit.terms], wide), fit.objective + shift) for fit in fits]

    def _least_squares(self, wide: Ints) -> tuple[Workspace, float]:
        """A least-squares problem in the pool, and what to add to its objective to get the approximation's.

        Minimised over the levels of the factors `wide`, the approximation is minimum + |y - R b|^2 / 2, where
        R'R is the Schur complement of the levels in the Hessian. So R and y serve as data. One more row
        carries the minimum as a residual, so that scores, which may take logarithms, come out right.
        """
        workspace, model, b = self.workspace, self.model, self.gram.b
        every, factors = model.columns, [workspace.factors[term] for term in wide.tolist()]
        columns = Tabulated([*workspace.kept, *factors], every.dense)
        parts = [*(every.places[factor] for factor in columns.factors), slice(every.n_levels, every.width)]
        places = np.r_[tuple(parts)]
        objective, gradient = model.objective, self.gradient[places]
        if len(leaving := np.setdiff1d(self.wide, wide)):  # first move to where those factors are zero
            effects, weights = np.zeros_like(model.coef), self.gram.weights
            for term in leaving.tolist():
                levels = every.places[workspace.factors[term]]
                effects[levels] = model.coef[levels]
            eta = every.times(effects)
            weighted = eta * weights[0] if len(weights) == 1 else np.einsum("abi,bi->ai", weights, eta)
            rise = np.vdot(eta, weighted / 2 - model.gradient) - np.vdot(model.ridge * effects, effects) / 2
            objective, gradient = objective + float(rise), gradient - columns.crossprod(weighted)

        hessian = Elimination(columns, self.gram, self.damping[places])
        whitened, root = hessian.whiten(gradient), hessian.dense_root
        minimum, k, m = objective - float(np.vdot(whitened, whitened)) / 2, len(root), whitened.shape[1]
        residual = max(minimum, 1e-9 * objective)
        x, y = np.zeros((k + 1, k)), np.zeros((k + 1, m))
        x[:k] = root * (np.square(root).sum(axis=0) > _NESTED_TOLERANCE * hessian.dense_diagonal)
        y[:k] = x[:k] @ model.coef[every.n_levels :].reshape(k, m) - whitened[len(whitened) - k :]
        y[k, 0] = np.sqrt(2 * residual)
        x, y = x * np.sqrt(k + 1), y * np.sqrt(k + 1)  # a workspace's loss is a mean over its rows

        n_free, starts = b * len(workspace.free), b * np.append(0, workspace.widths[self.pool].cumsum())
        terms = Terms(np.arange(n_free, k), starts, np.arange(n_free))
        family, response = (Gaussian(tuple(range(m))), y) if m > 1 else (Gaussian(), y[:, 0])
        problem = Problem(DenseDesign(x), terms, family, response, np.ones(k + 1), None, False)
        reduced = Workspace(problem, np.zeros(k), np.square(x).mean(axis=0), True)
        reduced.log_scale, reduced.column_rate = workspace.log_scale, workspace.column_rate / b
        return reduced, minimum - residual


class FactorSearch(SubsetSearch):
    """Examines the best fit of each size for additions, removals and exchanges, until none helps.

    The search `narrow` supplies the models that have no wide factor. There are none if a factor is kept.
    """

    workspace: FactorWorkspace

    def __init__(self, narrow: SubsetSearch) -> None:
        super().__init__(narrow.workspace, [path.ridge for path in narrow.paths], narrow.options, narrow.goal)
        self._narrow, self._narrow_paths = narrow, dict(zip(self.paths, narrow.paths, strict=True))
        self._top = 0
        self._examined: set[Fit] = set()
        self._examined_carefully: set[Fit] = set()
        self._refitted: set[tuple[float, frozenset[int]]] = set()  # ridges and terms
        # By the ridge and the factors before and after a removal: how far its last prediction was too low.
        self._errors: dict[tuple[float, frozenset[int], frozenset[int]], float] = {}

    def reach(self, sizes: Sequence[int]) -> None:
        if self.workspace.kept:
            progress.advance(len(sizes))
        elif possible := [size for size in sizes if size <= self.workspace.n_usable]:
            self._narrow.reach(possible)
        self._examined -= {path.fits[path.top] for path in self.paths}  # these may now grow
        self._top = sizes[-1]
        each_matters = self.goal.sizes_named and len(sizes) <= _FEW_SIZES and not self.goal.for_prediction
        for path in self.paths:
            self._improve(path)
            if path in self.exchange_paths:
                for size in sizes if each_matters else [path.top]:
                    self._improve_carefully(path, size)

    def settle(self, path: SizePath, size: int) -> None:
        fit, narrow_path = path.fits[size], self._narrow_paths[path]
        narrow, wide = self.workspace.split(fit.terms)
        if not self.workspace.kept and len(narrow) in narrow_path.fits:
            if len(wide):  # the narrow search can find terms whose outliers mislead the approximation
                self._refit(path, fit, np.append(narrow_path.fits[len(narrow)].terms, wide), fit.score)
            else:
                self._narrow.settle(narrow_path, size)
        if not self.goal.for_prediction:
            self._improve(path)
            self._improve_carefully(path, size)

    def deepen(self, path: SizePath, sizes: Sequence[int], effort: float, deadline: float = math.inf) -> None:
        """Search long among the narrow terms, beside each fit's factors; then move the factors."""
        for size in filter(None, sizes):
            if fit := path.fits.get(size):
                near = Approximation(self.workspace, fit, self._pool(path, fit, _THOROUGH_POOL))
                self._try(path, near, near.proposals(near.wide, [size], True, deep=True, effort=effort))
                self._improve(path)
                self._improve_carefully(path, size)

    def _improve(self, path: SizePath) -> None:
        """Examine every new fit, the smallest first."""
        path.offer(self._narrow_paths[path].fits.values())
        while new := [size for size, fit in path.fits.items() if fit not in self._examined]:
            self._examine(path, path.fits[min(new)], carefully=False)

    def _improve_carefully(self, path: SizePath, size: int) -> None:
        while size in path.fits and path.fits[size] not in self._examined_carefully:
            self._examined_carefully.add(path.fits[size])
            self._examine(path, path.fits[size], carefully=True)
            self._improve(path)

    def _examine(self, path: SizePath, fit: Fit, carefully: bool) -> None:
        """Try the subsets of nearby sizes that the approximation at `fit` proposes."""
        self._examined.add(fit)
        workspace, size, exchanges = self.workspace, len(fit.terms), path in self.exchange_paths
        stride = _LEAST_SQUARES_STRIDE if workspace.loss.quadratic else 1 if exchanges else _FORWARD_STRIDE
        sizes = range(max(size - stride, 1) if exchanges else size + 1, min(size + stride, self._top) + 1)
        if not sizes:
            return
        pool = self._pool(path, fit, _CAREFUL_POOL if carefully else _POOL + 4 * (stride - 1))
        near = Approximation(workspace, fit, pool)
        # 1. The same factors with other narrow terms, unless the narrow search has covered that.
        if fit.effects or min(size + 1, self._top) not in self._narrow_paths[path].fits:
            wanted = range(1, self._top + 1) if carefully and workspace.loss.quadratic else sizes
            self._try(path, near, near.proposals(near.wide, wanted, exchanges, deep=carefully))
            if stride > 1:  # of the nearby fits with these factors, only the largest need be examined
                nearby = (path.fits[other] for other in sizes if other in path.fits)
                alike = [other for other in nearby if set(other.effects or ()) == set(fit.effects or ())]
                self._examined.update(alike[:-1])
        # 2. Other factors.
        choices = self._neighbouring_factors(path, near, carefully)
        self._try(path, near, [one for wide in choices for one in near.proposals(wide, sizes, exchanges)])
        # 3. Narrow terms whose gain is hidden by outliers.
        heavy = heavy_tailed_terms(workspace)
        if carefully and len(heavy):
            heavy = heavy[~np.isin(heavy, fit.terms)][:_CAREFUL_POOL]
            workspace.admit(np.append(heavy, fit.terms), path.fits.values())
            if len(heavy := heavy[workspace.admitted[heavy]]):
                near = Approximation(workspace, fit, np.union1d(near.narrow, heavy), clipped=True)
                self._try(path, near, near.proposals(near.wide, sizes, exchanges))

    def _pool(self, path: SizePath, fit: Fit, count: int) -> Ints:
        """Admit the fit's narrow terms and `count` others of largest gradient, and return them."""
        workspace = self.workspace
        narrow, pool = workspace.split(fit.terms)[0], np.flatnonzero(workspace.usable)
        if len(pool) > len(narrow) + count or workspace.widths[pool].sum() > workspace.budget:
            workspace.admit(narrow, path.fits.values())
            scores = workspace.term_scores([FactorModel(workspace, fit.ridge, fit.terms, fit).gradient])[0]
            if workspace.scaling.mean_square is not None:
                scores /= workspace.scaling.mean_square
            scores[narrow] = -1
            pool = np.union1d(narrow, workspace.largest(scores, min(count, workspace.budget // 2 + 1)))
        workspace.admit(pool, path.fits.values())
        return pool[workspace.admitted[pool]]

    def _neighbouring_factors(self, path: SizePath, near: Approximation, carefully: bool) -> list[Ints]:
        """The sets of factors, one move from the fit's, that the marginal gains do not rule out."""
        workspace, fit, size = self.workspace, near.fit, len(near.fit.terms)
        best_case = {
            term: workspace.score_of(
                max(fit.objective - _GAIN_RATIO * near.marginal_gain(term), 0), np.append(fit.terms, term)
            )
            for term in workspace.factors
            if term not in near.wide
        }
        entering = []
        for term in sorted(best_case, key=best_case.__getitem__):
            to_beat = max(fit.score, self._to_beat(path, near, np.append(fit.terms, term)))
            if best_case[term] < to_beat or (carefully and not self._too_costly(np.append(near.wide, term))):
                entering.append(term)
        choices = [np.append(near.wide, term) for term in entering[: None if carefully else _MAX_ENTERING]]
        for term in near.wide.tolist() if path in self.exchange_paths else ():
            rest, objective = (
                near.wide[near.wide != term],
                fit.objective + near.marginal_gain(term) / _GAIN_RATIO,
            )
            smaller = path.fits.get(size - 1)
            if carefully:
                choices += [rest, *(np.append(rest, other) for other in entering[:_MAX_ENTERING])]
            elif smaller and workspace.score_of(objective, fit.terms[fit.terms != term]) < smaller.score:
                choices.append(rest)
        return choices

    def _too_costly(self, wide: Ints) -> bool:
        factors = [*self.workspace.kept, *(self.workspace.factors[term] for term in wide.tolist())]
        return order_of(factors, self.workspace.rows.b) > _MAX_DENSE_HESSIAN_ORDER

    def _to_beat(self, path: SizePath, near: Approximation, terms: Ints) -> float:
        """The score below which a move to `terms` is worth having."""
        if len(terms) > self._top:
            return -math.inf
        if len(terms) in path.fits:
            return path.fits[len(terms)].score
        entering = np.setdiff1d(self.workspace.split(terms)[1], near.wide)
        return near.fit.score if len(entering) and self._may_end(near, int(entering[0])) else math.inf

    def _may_end(self, near: Approximation, term: int) -> bool:
        """Whether the path may stop here, rather than take a factor that does not repay its charge."""
        workspace, fit, gradient = self.workspace, near.fit, near.model.gradient
        if not self.goal.open_ended:
            is_noise = workspace.factor_score(term, gradient) < workspace.above_noise(gradient)
            return is_noise and not self.goal.sizes_named and self._too_costly(np.append(near.wide, term))
        # Several factors may repay together what none does alone. Try those that gain most for each level.
        outside = np.setdiff1d(list(workspace.factors), near.wide)
        gains = np.array([near.marginal_gain(term) for term in outside.tolist()])
        order = np.argsort(-gains / [workspace.ranks[workspace.factors[term]] for term in outside.tolist()])
        ratio = _JOINT_GAIN_RATIO if workspace.loss.quadratic else _GAIN_RATIO
        best_case = np.maximum(fit.objective - ratio * gains[order].cumsum(), 0)
        return all(
            workspace.score_of(best_case[count - 1], np.append(fit.terms, outside[order[:count]]))
            >= fit.score
            for count in range(2, len(outside) + 1)
        )

    def _try(self, path: SizePath, near: Approximation, proposals: list[Proposal]) -> None:
        """Refit, from the best down, the proposals that could win given the error of their predictions."""
        workspace, fit = self.workspace, near.fit
        for terms, predicted in sorted(proposals, key=lambda one: workspace.score_of(one[1], one[0])):
            before, after = frozenset(near.wide.tolist()), frozenset(workspace.split(terms)[1].tolist())
            best_case, change = predicted, (path.ridge, before, after)
            if not workspace.loss.quadratic:
                expected_error = _RECURRING_ERROR * self._errors.get(change, 0)
                best_case += expected_error - _PREDICTION_ERROR * abs(predicted - fit.objective)
                # A rare level's score statistic is half its likelihood ratio, so a factor may gain double.
                best_case -= sum(map(near.marginal_gain, sorted(after - before)))
            to_beat = self._to_beat(path, near, terms)
            if workspace.score_of(max(best_case, 0), terms) < to_beat:
                model = self._refit(path, fit, terms, to_beat)
                if model and before - after:
                    self._errors[change] = max(model.predicted_minimum - predicted, 0)

    def _refit(self, path: SizePath, start: Fit, terms: Ints, to_beat: float) -> FactorModel | None:
        """Offer the fit of `terms`, if they are new. It is abandoned once it cannot score below `to_beat`."""
        workspace, rival = self.workspace, path.fits.get(len(terms))
        key = path.ridge, frozenset(terms.tolist())
        if key in self._refitted or (rival and key[1] == set(rival.terms.tolist())):
            return None
        workspace.admit(terms, path.fits.values())
        model = FactorModel(workspace, path.ridge, terms, start)
        fit = model.fitted(workspace.loss.quadratic, workspace.objective_for(to_beat, terms)).snapshot()
        if rival or fit.score < to_beat:
            self._refitted.add(key)
            path.offer([fit])
        return model
