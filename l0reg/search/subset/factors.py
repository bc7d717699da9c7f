"""The default search when some terms are factors with many levels."""

import math
from collections.abc import Sequence

import numpy as np

from l0reg.options.settings import Settings
from l0reg.search.subset.base import SizePath, SubsetSearch
from l0reg.search.subset.factor_moves import Approximation, Proposal
from l0reg.solvers.state.elimination import order_of
from l0reg.solvers.state.factors import FactorModel, FactorWorkspace
from l0reg.solvers.state.fit import Fit
from l0reg.utils import progress
from l0reg.utils.arrays import Ints

# A fit is examined beside this many other terms; and carefully, beside this many.
_RIVALS, _MANY_RIVALS = 32, 200
# A thorough search takes this many, since a term that helps only with another has a small gradient.
_THOROUGH_RIVALS = 500
# One approximation serves so many sizes on either side if it is exact, and so many forward steps.
_EXACT_STRIDE, _FORWARD_STRIDE = 8, 4
# A factor's worth, once the other coefficients adjust, is seldom off by more than this ratio.
_ROUGH = 3.0
# Sums of squares nearly add up.
_JOINTLY = 1.2
# At most so many factors are considered for entry at once, and so many exchanges of two.
_TRIALS = 3
# The share of a predicted change by which it may be wrong. A rare level's score is half its likelihood ratio.
_ERROR, _ERROR_OF_FACTOR = 0.3, 1.0
# Levels that separate hide what a factor's removal costs. This share of the last such error is allowed for.
_LEARNT = 0.8
# Whoever names up to so many sizes cares about each, so each is examined carefully.
_FEW_SIZES = 8
# From this order a Hessian is too dear to form for a factor that shows no promise.
_DEAR = 1500


class FactorSearch(SubsetSearch):
    """Examines the best fit of each size for additions, removals and exchanges, until none helps.

    A quadratic approximation proposes the moves, and only those that may win are refitted. `narrow`
    supplies the models that have no wide factor.
    """

    workspace: FactorWorkspace

    def __init__(self, narrow: SubsetSearch, settings: Settings) -> None:
        super().__init__(narrow.workspace, [path.ridge for path in narrow.paths], narrow.goal)
        self._narrow = None if self.workspace.kept else narrow
        self.exchanging = self.paths[: len(narrow.exchanging)]
        # Such a path ends where only factors are left that cannot repay the criterion's charge.
        self._open_ended = not (
            self.goal.named or settings.holds_out or settings.screens or settings.max_size
        )
        self._top = 0
        self._examined: set[Fit] = set()
        self._scrutinised: set[Fit] = set()
        self._tried: set[tuple[float, frozenset[int]]] = set()
        self._shortfalls: dict[tuple[float, frozenset[int], frozenset[int]], float] = {}

    def reach(self, sizes: Sequence[int]) -> None:
        if self._narrow is None:
            progress.advance(len(sizes))
        elif possible := [size for size in sizes if size <= self.workspace.n_usable]:
            self._narrow.reach(possible)
        self._examined -= {path.fits[path.top] for path in self.paths}
        self._top, few = sizes[-1], self.goal.named and len(sizes) <= _FEW_SIZES
        for path in self.paths:
            self._improve(path)
            if path in self.exchanging:
                for size in sizes if few and not self.goal.for_prediction else [path.top]:
                    self._scrutinise(path, size)

    def settle(self, path: SizePath, size: int) -> bool:
        before = dict(path.fits)
        if self._narrow and size in (own := self._narrow_path(path)) and not path.fits[size].effects:
            self._narrow.settle(self._narrow.paths[self.paths.index(path)], size)
        elif self._narrow and (count := len(self.workspace.split(path.fits[size].terms)[0])) in own:
            # That search has ways with far values that a quadratic approximation lacks.
            fit = path.fits[size]
            self._refit(path, fit, np.append(own[count].terms, self.workspace.split(fit.terms)[1]), fit.score)
        if not self.goal.for_prediction:
            self._improve(path)
            self._scrutinise(path, size)
        return path.changed_since(before)

    def deepen(self, path: SizePath, sizes: Sequence[int], effort: float, deadline: float = math.inf) -> None:
        """Search long among the other terms, beside each fit's factors; then move the factors."""
        for size in filter(None, sizes):
            if fit := path.fits.get(size):
                near = Approximation(self.workspace, fit, self._pool(path, fit, _THOROUGH_RIVALS))
                self._try(path, near, near.proposals(near.wide, [size], True, effort=effort))
                self._improve(path)
                self._scrutinise(path, size)

    def _narrow_path(self, path: SizePath) -> dict[int, Fit]:
        return self._narrow.paths[self.paths.index(path)].fits if self._narrow else {}

    def _improve(self, path: SizePath) -> None:
        path.offer(self._narrow_path(path).values())
        while fresh := [size for size, fit in path.fits.items() if fit not in self._examined]:
            self._examine(path, path.fits[min(fresh)], False)

    def _scrutinise(self, path: SizePath, size: int) -> None:
        while size in path.fits and path.fits[size] not in self._scrutinised:
            self._scrutinised.add(path.fits[size])
            self._examine(path, path.fits[size], True)
            self._improve(path)

    def _examine(self, path: SizePath, fit: Fit, carefully: bool) -> None:
        self._examined.add(fit)
        size, exchange, exact = len(fit.terms), path in self.exchanging, self.workspace.loss.quadratic
        stride = _EXACT_STRIDE if exact else 1 if exchange else _FORWARD_STRIDE
        sizes = range(max(size - stride, 1) if exchange else size + 1, min(size + stride, self._top) + 1)
        if not sizes:
            return
        pool = self._pool(path, fit, _MANY_RIVALS if carefully else _RIVALS + 4 * (stride - 1))
        near = Approximation(self.workspace, fit, pool)
        if fit.effects or min(size + 1, self._top) not in self._narrow_path(path):
            wanted = range(1, self._top + 1) if carefully and exact else sizes
            self._try(path, near, near.proposals(near.wide, wanted, exchange, carefully))
            if stride > 1:  # the largest of the fits with these factors goes on for them all
                served = (path.fits[other] for other in sizes if other in path.fits)
                alike = [own for own in served if set(own.effects or ()) == set(fit.effects or ())]
                self._examined.update(alike[:-1])
        choices = self._other_factors(path, near, carefully, exchange)
        self._try(path, near, [move for wide in choices for move in near.proposals(wide, sizes, exchange)])
        if carefully and len(heavy := self._heavy_tailed(path, fit)):
            near = Approximation(self.workspace, fit, np.union1d(near.narrow, heavy), clipped=True)
            self._try(path, near, near.proposals(near.wide, sizes, exchange))

    def _heavy_tailed(self, path: SizePath, fit: Fit) -> Ints:
        """Admit the terms outside the fit that have the farthest values."""
        workspace, scaling = self.workspace, self.workspace.scaling
        if scaling.bulk is None or scaling.mean_square is None:
            return np.arange(0)
        heavy = np.setdiff1d(scaling.bulk.terms, fit.terms)
        heavy = heavy[np.argsort(-scaling.mean_square[heavy], kind="stable")[:_MANY_RIVALS]]
        workspace.admit(np.append(heavy, fit.terms), path.fits.values())
        return heavy[workspace.admitted[heavy]]

    def _pool(self, path: SizePath, fit: Fit, count: int) -> Ints:
        """Admit the fit's dense terms, and `count` others of largest gradient."""
        workspace = self.workspace
        held, pool = workspace.split(fit.terms)[0], np.flatnonzero(workspace.usable)
        if len(pool) > len(held) + count or workspace.widths[pool].sum() > workspace.budget:
            workspace.admit(held, path.fits.values())
            scores = workspace.term_scores([FactorModel(workspace, fit.ridge, fit.terms, fit).gradient])[0]
            if workspace.scaling.mean_square is not None:
                scores /= workspace.scaling.mean_square
            scores[held] = -1
            pool = np.union1d(held, workspace.largest(scores, min(count, workspace.budget // 2 + 1)))
        workspace.admit(pool, path.fits.values())
        return pool[workspace.admitted[pool]]

    def _other_factors(
        self, path: SizePath, near: Approximation, carefully: bool, exchange: bool
    ) -> list[Ints]:
        """The sets of factors, one move from the fit's, that its rough worths do not rule out."""
        workspace, fit, size = self.workspace, near.fit, len(near.fit.terms)
        hopes = {
            term: workspace.score_of(
                max(fit.objective - _ROUGH * near.worth(term), 0), np.append(fit.terms, term)
            )
            for term in workspace.factors
            if term not in near.wide
        }
        entering = []
        for term in sorted(hopes, key=hopes.__getitem__):
            wide = np.append(near.wide, term)
            bar = max(fit.score, self._to_beat(path, near, np.append(fit.terms, term)))
            if hopes[term] < bar or (carefully and not self._is_dear(wide)):
                entering.append(term)
        choices = [np.append(near.wide, term) for term in entering[: None if carefully else _TRIALS]]
        for term in near.wide.tolist() if exchange else ():
            rest = near.wide[near.wide != term]
            hope = workspace.score_of(fit.objective + near.worth(term) / _ROUGH, fit.terms[fit.terms != term])
            if carefully or (size - 1 in path.fits and hope < path.fits[size - 1].score):
                choices.append(rest)
            choices += [np.append(rest, other) for other in entering[: _TRIALS if carefully else 0]]
        return choices

    def _is_dear(self, terms: Ints) -> bool:
        workspace = self.workspace
        factors = [workspace.factors[term] for term in workspace.split(terms)[1].tolist()]
        return order_of([*workspace.kept, *factors], workspace.rows.b) > _DEAR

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
        if not self._open_ended:
            idle = workspace.factor_score(term, gradient) < workspace.above_noise(gradient)
            return idle and not self.goal.named and self._is_dear(np.append(near.wide, term))
        # Several factors may repay together what none does alone.
        outside = np.setdiff1d(list(workspace.factors), near.wide)
        worths = np.array([near.worth(term) for term in outside.tolist()])
        order = np.argsort(-worths / [workspace.ranks[workspace.factors[term]] for term in outside.tolist()])
        least = fit.objective - (_JOINTLY if workspace.loss.quadratic else _ROUGH) * worths[order].cumsum()
        return all(
            workspace.score_of(max(least[count - 1], 0), np.append(fit.terms, outside[order[:count]]))
            >= fit.score
            for count in range(2, len(outside) + 1)
        )

    def _try(self, path: SizePath, near: Approximation, proposals: list[Proposal]) -> None:
        workspace, fit = self.workspace, near.fit
        for move in sorted(proposals, key=lambda move: workspace.score_of(move.objective, move.terms)):
            wide, least = workspace.split(move.terms)[1], move.objective
            change = path.ridge, frozenset(near.wide.tolist()), frozenset(wide.tolist())
            if not workspace.loss.quadratic:
                least += _LEARNT * self._shortfalls.get(change, 0) - _ERROR * abs(least - fit.objective)
                least -= _ERROR_OF_FACTOR * sum(map(near.worth, np.setdiff1d(wide, near.wide).tolist()))
            bar = self._to_beat(path, near, move.terms)
            if workspace.score_of(max(least, 0), move.terms) < bar:
                model = self._refit(path, fit, move.terms, bar)
                if model and not change[1] <= change[2]:
                    self._shortfalls[change] = max(model.least - move.objective, 0)

    def _refit(self, path: SizePath, start: Fit, terms: Ints, bar: float) -> FactorModel | None:
        """Offer the fit of `terms`, if they are new. It is abandoned once it cannot score below `bar`."""
        workspace, rival = self.workspace, path.fits.get(len(terms))
        key = path.ridge, frozenset(terms.tolist())
        if key in self._tried or (rival and key[1] == set(rival.terms.tolist())):
            return None
        workspace.admit(terms, path.fits.values())
        model = FactorModel(workspace, path.ridge, terms, start)
        fit = model.fitted(workspace.loss.quadratic, workspace.objective_for(bar, terms)).snapshot()
        if rival or fit.score < bar:
            self._tried.add(key)
            path.offer([fit])
        return model
