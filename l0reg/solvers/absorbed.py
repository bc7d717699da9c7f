"""Fits with a factor of very many levels, whose dummies are never formed.

The factor's block of the Hessian is diagonal, so Newton's method eliminates it in O(n) for each
other column (Stammann, Heiss and McFadden's pseudo-demeaning; the within transform for least squares).
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from l0reg.arrays import Floats, Ints
from l0reg.design.factor import MANY_COLUMNS, Factor
from l0reg.model import Model
from l0reg.parallel import raise_if_cancelled
from l0reg.problem import Problem, Terms
from l0reg.solvers.fit import Fit
from l0reg.solvers.workspace import Units, Workspace

FAMILIES = ("gaussian", "binomial", "poisson", "gamma")
#: A column with less than this share of its variance within the levels belongs to the factor.
NESTED = 1e-11

_MOST_STEPS, _MOST_HALVINGS = 200, 40
_SEARCH_TOLERANCE, _POLISH_TOLERANCE = 1e-7, 1e-13
# One level can overshoot into a flat tail while the sum over all of them still falls.
_LONGEST_LEVEL_STEP = 3.0


def large_factor(problem: Problem) -> Factor | None:
    """The factor to absorb: a kept one, or else the widest among the terms."""
    terms, family = problem.terms, problem.family
    if terms.all_single and len(terms.kept) <= MANY_COLUMNS:
        return None
    if family.name not in FAMILIES or family.n_predictors > 1:
        return None
    if factor := Factor.among(problem.design, terms.kept):
        return factor
    spans = np.diff(terms.starts)
    if spans.max(initial=0) <= MANY_COLUMNS:
        return None
    return Factor.of(problem.design, terms.columns_of(np.array([spans.argmax()])))


class FactorWorkspace(Workspace):
    """The workspace of the other terms. A fit that has the factor carries its `effects`.

    Unless the factor is kept, one of its dummies holds its place among the terms, with a coefficient of 0.
    """

    def __init__(
        self, problem: Problem, factor: Factor, mean: Floats, variance: Floats, standardize: bool
    ) -> None:
        terms, self.factor = problem.terms, factor
        others = ~np.isin(terms.columns, factor.columns)
        #: The factor's position among the terms; empty if it is kept.
        self.term = np.flatnonzero(~others[terms.starts[:-1]])
        if len(self.term):
            others[terms.starts[self.term] + variance[factor.columns].argmax()] = True
        starts = np.append(0, others.cumsum())[terms.starts]
        reduced = Terms(terms.columns[others], starts, np.setdiff1d(terms.kept, factor.columns))
        super().__init__(replace(problem, terms=reduced), mean, variance, standardize)
        self.usable[self.term] = False
        #: Each level's share of the weight, if it has a coefficient of its own.
        self.level_share = factor.sums(self.share)
        self.level_share[0] *= problem.intercept
        self.rank = int(np.count_nonzero(self.level_share)) - problem.intercept
        if not len(self.term):
            null = Absorbed(self, 0.0).with_terms(self.term).fitted(True)
            self.null, self._null_derivatives = null.snapshot(), null.derivatives()

    @property
    def n_selectable(self) -> int:
        return self.n_usable + (len(self.term) if self.rank else 0)

    @property
    def n_free(self) -> int:
        return len(self.free) + (0 if len(self.term) else self.rank)

    def df(self, fit: Fit) -> int:
        return super().df(fit) + (0 if fit.effects is None else len(self.term) * (self.rank - 1))

    def with_every_term(self, ridge: float) -> "Absorbed":  # type: ignore[override]
        return Absorbed(self, ridge).with_terms(self.working.terms)

    @property
    def units(self) -> Units:
        return _FactorUnits(self.scaling, self.shift, self.problem.family, self.total, self.factor.columns)


@dataclass(frozen=True)
class _FactorUnits(Units):
    dummies: Ints

    def model(self, fit: Fit) -> Model:
        model = super().model(fit)
        if fit.effects is None:
            return model
        columns = np.union1d(model.columns, self.dummies)
        coef = np.zeros((1, len(columns)))
        coef[:, np.searchsorted(columns, model.columns)] = model.coef
        coef[:, np.searchsorted(columns, self.dummies)] = fit.effects
        return replace(model, columns=columns, coef=coef)


class Absorbed:
    """What `Active` is to an ordinary model, for one with the factor and some terms of the working set.

    The ridge on the factor is the one its orthonormal columns would have: the mean square of its effects.
    """

    def __init__(self, workspace: FactorWorkspace, ridge: float) -> None:
        self.workspace, self.ridge = workspace, ridge
        self.level_ridge = ridge * len(workspace.term) * workspace.level_share
        self.levels = np.zeros(len(workspace.level_share))
        self.converged, self.polished, self.steps = False, False, 0

    def with_terms(self, terms: Ints, start: Fit | None = None) -> Self:
        """`terms` are those other than the factor. They take what coefficients `start` has for them."""
        workspace, working = self.workspace, self.workspace.working
        columns = working.columns_of(working.places(terms))
        self.terms, self.z = terms, working.columns[columns]
        self.coef = np.zeros(len(columns))
        self.column_ridge = self.ridge * (np.arange(len(columns)) >= len(workspace.free))
        if start is not None and start.effects is not None:
            known = dict(zip(self._positions(start.terms), start.coef[0], strict=True))
            self.coef[:] = [known.get(position, 0.0) for position in self._positions(terms)]
            self.levels[1:] = start.effects
            if workspace.problem.intercept:
                self.coef[0] += (centre := workspace.level_share @ self.levels)
                self.levels -= centre
        return self

    def _positions(self, terms: Ints) -> list[int]:
        return [*range(-len(self.workspace.free), 0), *self.workspace.scaling.positions(terms).tolist()]

    def linear_predictor(self) -> Floats:
        return (self.coef @ self.z + self.levels.take(self.workspace.factor.codes))[None]

    def derivatives(self) -> tuple[Floats, Floats]:
        return self.gradient, self.curvature

    def _measure(self) -> None:
        self.loss, self.gradient, self.curvature = self.workspace.loss.derivatives_at(self.linear_predictor())
        self.objective = float(
            self.loss + (self.column_ridge @ self.coef**2 + self.level_ridge @ self.levels**2) / 2
        )

    def fitted(self, polish: bool = False) -> Self:
        workspace, quadratic = self.workspace, self.workspace.loss.quadratic
        tolerance = _POLISH_TOLERANCE if polish else _SEARCH_TOLERANCE
        self._measure()
        if not math.isfinite(self.objective):
            self.coef[:], self.levels[:] = 0, 0
            self._measure()
        for self.steps in range(1, _MOST_STEPS + 1):
            raise_if_cancelled()
            step, level_step, decrement = self._newton_step()
            before = self.objective
            moved = self._take(step, level_step, decrement)
            self.converged = (
                decrement <= (tolerance if moved else _SEARCH_TOLERANCE) * before + workspace.negligible
            )
            if self.converged or not moved or (quadratic and not polish):
                break
        self.converged, self.polished = self.converged or quadratic, polish
        return self

    def _newton_step(self) -> tuple[Floats, Floats, float]:
        """For the columns and for the levels, and twice the fall that they predict."""
        workspace, factor = self.workspace, self.workspace.factor
        gradient, curvature = self.gradient[0], self.curvature
        mass = (factor.sums(curvature) + self.level_ridge) * (workspace.level_share > 0)
        level_pull = -factor.sums(gradient) - self.level_ridge * self.levels
        within, means = factor.sweep(self.z, curvature, mass)
        pull = -(self.z @ gradient) - self.column_ridge * self.coef - means @ level_pull
        within *= np.sqrt(curvature)
        hessian = within @ within.T + (means * self.level_ridge) @ means.T + np.diag(self.column_ridge)
        # Measured against the columns' whole curvature, so that those within the factor's span drop out.
        unit = 1 / np.sqrt(hessian.diagonal() + means**2 @ mass + 1e-300)
        values, directions = np.linalg.eigh(hessian * unit * unit[:, None])
        directions = directions[:, values > NESTED] * unit[:, None]
        step = directions @ (pull @ directions / values[values > NESTED])
        own = np.divide(level_pull, mass, out=np.zeros_like(mass), where=mass > 0)
        if not workspace.loss.quadratic:
            own = own.clip(-_LONGEST_LEVEL_STEP, _LONGEST_LEVEL_STEP)
        return step, own - step @ means, float(step @ pull + own @ level_pull)

    def _take(self, step: Floats, level_step: Floats, decrement: float) -> bool:
        coef, levels, before, fraction = self.coef, self.levels, self.objective, 1.0
        for _ in range(_MOST_HALVINGS):
            self.coef, self.levels = coef + fraction * step, levels + fraction * level_step
            self._measure()
            slack = 1e-14 * before + self.workspace.negligible
            if self.objective <= before - 1e-4 * fraction * decrement + slack:
                return True
            fraction /= 2
        self.coef, self.levels = coef, levels
        self._measure()
        return False

    def snapshot(self) -> Fit:
        workspace, present = self.workspace, self.workspace.level_share > 0
        coef = np.append(self.coef, np.zeros(len(workspace.term)))
        reference = 0.0
        if workspace.problem.intercept:  # a level with no rows is predicted as the reference is
            reference = float(self.levels[0] if present[0] else workspace.level_share @ self.levels)
            coef[0] += reference
        terms, effects = np.append(self.terms, workspace.term), ((self.levels - reference) * present)[1:]
        fit = Fit(terms, coef[None], self.loss, self.objective, self.ridge, self.converged, self.steps)
        fit.effects, fit.polished = effects, self.polished
        charge = workspace.width_rate() * (workspace.df(fit) - len(terms))
        fit.score = (
            self.objective * math.exp(min(charge, 600)) if workspace.log_scale else self.objective + charge
        )
        return fit
