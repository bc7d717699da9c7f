"""A new subset solver is an option class, a `SubsetSearch`, and a line in each of two tables."""

from dataclasses import dataclass

import numpy as np
import pytest

from l0reg import l0fit
from l0reg.datasets import simulate
from l0reg.options.subset import SUBSET_SOLVERS, SubsetSolver
from l0reg.search.subset.base import SubsetSearch
from l0reg.search.subset.path import SEARCHES


@dataclass(frozen=True)
class Marginal(SubsetSolver):
    """Sure independence screening: the terms of largest gradient at the null model."""


class MarginalSearch(SubsetSearch):
    def reach(self, sizes):
        workspace = self.workspace
        for size in filter(None, sizes):
            terms = workspace.largest(workspace.null_scores, size)
            workspace.admit(terms)
            for path in self.paths:
                path.offer([workspace.active(path.fits[0]).with_terms(terms).fitted().snapshot()])


def test_a_new_solver_needs_no_other_change(monkeypatch):
    monkeypatch.setitem(SUBSET_SOLVERS, "marginal", Marginal())
    monkeypatch.setitem(SEARCHES, Marginal, MarginalSearch)
    data = simulate(200, 30, 3, coef=3.0)
    truth = [f"x{j}" for j in np.flatnonzero(data.coef)]
    fit = l0fit(data.X, data.y, solver="marginal")
    assert fit.selected == truth
    assert "Marginal" in str(fit.summary())
    assert set(fit.stability(4).index[:3]) == set(truth)
    assert set(truth) <= set(l0fit(data.X, data.y, solver=Marginal(), criterion="cv").selected)
    with pytest.raises(ValueError, match="bounds cannot be used with the solver Marginal"):
        l0fit(data.X, data.y, solver="marginal", bounds=(0, None))
