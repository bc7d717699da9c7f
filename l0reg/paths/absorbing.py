"""The default search when one term is a factor with very many levels."""

from collections.abc import Sequence

import numpy as np

from l0reg import progress
from l0reg.arrays import Floats, Ints
from l0reg.design.dense import DenseDesign
from l0reg.families.gaussian import Gaussian
from l0reg.paths.auto import AutoSearch
from l0reg.paths.sizes import SizePath, SubsetSearch
from l0reg.problem import Problem, Terms
from l0reg.solvers.absorbed import NESTED, Absorbed, FactorWorkspace
from l0reg.solvers.compression import compress, worth_compressing
from l0reg.solvers.fit import Fit
from l0reg.solvers.workspace import Workspace

_MOST_ROUNDS = 6
_SPARE_TERMS = 64


class AbsorbingSearch(SubsetSearch):
    """At each size, the better of the best model without the factor and the best with it.

    Subsets to go with the factor are proposed by the default search on the loss's quadratic
    approximation, with the factor swept out; each is then fitted exactly. For least squares the
    approximation is the loss itself.
    """

    workspace: FactorWorkspace

    def __init__(self, workspace: FactorWorkspace, without: SubsetSearch) -> None:
        ridges = [path.ridge for path in without.paths]
        super().__init__(workspace, ridges)
        self._without = without if len(workspace.term) else None
        self._with = [SizePath(workspace, ridge) for ridge in ridges]
        self._tried: set[frozenset[int]] = set()
        self._sizes: list[int] = []
        self._idle = bool(len(workspace.term)) and not workspace.rank  # these rows have one level
        if not self._idle:
            self._fit(np.arange(0), None)

    def reach(self, sizes: Sequence[int]) -> None:
        self._sizes += sizes
        if self._without and (possible := [size for size in sizes if size <= self.workspace.n_usable]):
            self._without.reach(possible)
        self._improve(sizes, sizes[-1])

    def settle(self, path: SizePath, size: int) -> bool:
        before = dict(path.fits)
        if path.fits[size].effects is not None:
            self._improve([other for other in self._sizes if abs(other - size) <= 1], size)
        elif self._without:
            self._without.settle(self._without.paths[self.paths.index(path)], size)
            self._merge()
        return any(fit is not before.get(k) for k, fit in path.fits.items())

    def _merge(self) -> None:
        for i, path in enumerate(self.paths):
            path.offer(self._without.paths[i].fits.values() if self._without else ())
            path.offer(self._with[i].fits.values())

    def _improve(self, sizes: Sequence[int], around: int) -> None:
        """Propose subsets of these sizes from the fit of size `around`, for as long as that fit improves."""
        workspace, fits = self.workspace, self._with[0].fits
        counts = [size - len(workspace.term) for size in sizes if size > len(workspace.term)]
        for _ in range(_MOST_ROUNDS if counts and not self._idle else 0):
            anchor = fits[nearest := max(size for size in fits if size <= around)]
            start: Fit | None = anchor
            for terms in self._proposals(anchor, counts):
                start = self._fit(terms, start)
            settled = fits[nearest] is anchor and nearest == max(size for size in fits if size <= around)
            if settled or (workspace.loss.quadratic and workspace.complete):
                break
        self._merge()

    def _fit(self, terms: Ints, start: Fit | None) -> Fit | None:
        """Offer the factor with `terms` at every ridge. Returns a start for the next such fit."""
        key, workspace = frozenset(terms.tolist()), self.workspace
        if key in self._tried:
            return start
        self._tried.add(key)
        for path in reversed(self._with):
            model = Absorbed(workspace, path.ridge).with_terms(terms, start)
            start = model.fitted(workspace.loss.quadratic).snapshot()
            path.offer([start])
        return start

    def _proposals(self, anchor: Fit, counts: list[int]) -> list[Ints]:
        workspace = self.workspace
        held = np.setdiff1d(anchor.terms, workspace.term)
        workspace.admit(held)
        model = Absorbed(workspace, anchor.ridge).with_terms(held, anchor).fitted()
        pool = self._pool(held, model.gradient, counts[-1])
        if not len(pool) or not model.curvature.any():
            return []
        approximation = self._approximation(model, pool)
        counts = [count for count in counts if count <= approximation.n_usable] or [approximation.n_usable]
        search = AutoSearch(approximation, [anchor.ridge / model.curvature.sum()], False)
        with progress.hidden():
            search.reach(counts)
        fits = search.paths[0].fits
        return [pool[fits[count].terms] for count in counts if count in fits and not fits[count].singular]

    def _pool(self, held: Ints, gradient: Floats, count: int) -> Ints:
        """Admit the terms to choose among: all of them, or `held` and those of largest gradient."""
        workspace = self.workspace
        if workspace.admit_all():
            return np.sort(workspace.working.terms)
        scores = workspace.term_scores([gradient])[0]
        if workspace.scaling.mean_square is not None:
            scores /= workspace.scaling.mean_square
        pool = np.union1d(held, workspace.largest(scores, 2 * count + _SPARE_TERMS))
        workspace.admit(pool)
        return pool[workspace.admitted[pool]]

    def _approximation(self, model: Absorbed, pool: Ints) -> Workspace:
        """Weighted least squares on `pool` that agrees with the loss at `model` to second order."""
        workspace, working, factor = self.workspace, self.workspace.working, self.workspace.factor
        share = model.curvature / model.curvature.sum()
        step = np.divide(model.gradient, model.curvature, out=np.zeros_like(model.gradient), where=share > 0)
        z = np.vstack(
            [working.columns[working.columns_of(working.places(pool))], model.linear_predictor() - step]
        )
        within, _ = factor.sweep(z, share, factor.sums(share) * (workspace.level_share > 0))
        square = np.einsum("ji,ji,i->j", within, within, share)
        nested = square <= NESTED * np.einsum("ji,ji,i->j", z, z, share)
        within[nested], square[nested] = 0, 0
        n_free, zeros = len(workspace.free), np.zeros(len(z) - 1)
        starts = np.append(0, workspace.widths[pool].cumsum())
        terms = Terms(np.arange(n_free, len(zeros)), starts, np.flatnonzero(~nested[:n_free]))
        design, intercept = DenseDesign(within[:-1].T), workspace.problem.intercept
        problem = Problem(design, terms, Gaussian(), within[-1], share * workspace.total, None, intercept)
        if intercept and worth_compressing(problem):
            problem = compress(problem, zeros, square[:-1])
        approximation = Workspace(problem, zeros, square[:-1], False)
        if not workspace.log_scale:
            approximation.log_scale = False
            approximation.column_rate = workspace.column_rate / model.curvature.sum()
        return approximation
