"""Folds and halves treat a table of counts as they would its rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from l0reg import l0glm
from l0reg.search.tuning.folds import make_folds


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.choice(list("pqr"), 2000) for name in "abc"})
    return data.assign(y=1 * (rng.random(2000) < np.where(data.a == "p", 0.6, 0.4)))


def fitted(rows, form, **options):
    if form == "counts":
        table = rows.value_counts().reset_index(name="n")
        return l0glm("y ~ a + b + c", table, "binomial", weights="n", **options)
    table = rows.groupby(list("abc")).y.agg(hits="sum", n="size").reset_index()
    if form == "trials":
        return l0glm("cbind(hits, n - hits) ~ a + b + c", table, "binomial", **options)
    return l0glm("hits / n ~ a + b + c", table, "binomial", weights="n", **options)


def problem_of(fit):
    return fit._training("a test").dataset.problem


every_form = pytest.mark.parametrize("form", ["counts", "trials", "proportions"])


@every_form
def test_folds_part_the_observations_and_balance_the_classes(rows, form):
    problem = problem_of(fitted(rows, form, size=1))
    family, folds = problem.family, make_folds(problem, 7, 0)
    whole = family.counts(problem.y, problem.weights)
    train, test = (
        np.array([family.counts(p.y, p.weights) for p in side]) for side in zip(*folds, strict=True)
    )
    assert_array_equal(test.sum(axis=0), whole)
    assert (train + test == whole).all()
    totals = np.array([family.class_totals(part.y, part.weights) for _, part in folds])
    assert np.ptp(totals, axis=0).max() < 1.001
    assert np.ptp(totals.sum(axis=1)) < 1.001


@every_form
def test_a_table_finds_the_signal_and_no_noise(rows, form):
    fit = fitted(rows, form, criterion="cv")
    assert "a" in fit.selected
    pvalues = fit.inference(10).pvalue
    assert pvalues["a"] < 1e-3
    assert pvalues[["b", "c"]].min() > 0.05
    assert fitted(rows, form).stability(6)["a"] == 1


@pytest.mark.filterwarnings("ignore::l0reg.DataWarning")
@pytest.mark.parametrize(("weight", "parted"), [(2.5, False), (3, True), (1e12, True)])
def test_only_whole_weights_are_parted(rows, weight, parted):
    problem = problem_of(l0glm("y ~ a", rows[:40], weights=np.full(40, weight), size=1))
    folds = make_folds(problem, 4, 0)
    assert_allclose(sum(test.weights for _, test in folds), weight)
    assert any((train.weights * test.weights).any() for train, test in folds) == parted
