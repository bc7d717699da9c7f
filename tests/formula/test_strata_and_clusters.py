"""strata(), cluster() and Surv(), from the caller's words to the problem."""

import numpy as np
import pandas as pd
import pytest
from input_cases import every_column, from_arrays, from_formula, restored, table
from numpy.testing import assert_array_equal

from l0reg import DataWarning, Holdout, l0fit
from l0reg.inputs.holdout import held_out_rows

DATA = table()[["a", "b", "k", "g", "h"]].assign(e=np.arange(60) % 4 > 0, id=np.arange(60)[::-1] // 3)
X, Y = DATA[["a"]], DATA[["b", "e"]]


def test_clusters_are_no_terms_and_are_not_needed_afterwards():
    with pytest.warns(DataWarning, match="3 in 'id'"):
        dataset = from_formula("a ~ . + cluster(id)", DATA.assign(id=DATA.id.mask(DATA.id == 0)))
    assert dataset.term_labels == ["b", "k", "g", "h", "e"]
    assert_array_equal(dataset.problem.clusters, DATA.id[:57] - 1)
    assert_array_equal(dataset.problem.row_groups, dataset.problem.clusters)
    assert len(held_out_rows(dataset, DATA.drop(columns="id")).y) == 60


def test_clusters_beside_arrays():
    assert_array_equal(from_arrays(X, DATA.b, cluster=DATA.id[::-1]).problem.clusters, DATA.id)
    doubled = from_arrays(X, DATA.b * 1j, cluster=DATA.id).problem
    assert_array_equal(doubled.row_groups, np.tile(DATA.id, 2))


def test_strata_are_combinations_and_new_rows_find_theirs():
    dataset = from_formula("Surv(b, e) ~ . + strata(h, k)", DATA, "cox")
    assert dataset.term_labels == ["a", "g", "id"]
    assert dataset.strata.labels[:2] == ("h=p, k=1", "h=p, k=2")
    assert dataset.problem.row_groups is None
    assert_array_equal(dataset.problem.y, from_arrays(X, Y, "cox", strata=DATA[["h", "k"]]).problem.y)
    assert_array_equal(
        dataset.problem.y, from_formula("Surv(b, e) ~ strata(h) + strata(k)", DATA, "cox").problem.y
    )
    new = pd.DataFrame({"h": ["q", "p", "z"], "k": [2, np.nan, 1]})
    coding = restored(dataset.coding, every_column(dataset))
    assert coding.strata(new).tolist() == [
        "h=q, k=2",
        None,
        "h=z, k=1",
    ]


def test_held_out_rows_may_have_new_strata():
    dataset = from_formula("Surv(b, e) ~ a + strata(k)", DATA[DATA.k < 3], "cox")
    whole = from_formula("Surv(b, e) ~ a + strata(k)", DATA, "cox")
    assert_array_equal(held_out_rows(dataset, DATA).y, whole.problem.y)


def test_folds_keep_matched_sets_whole():
    assert_array_equal(from_formula("Surv(b, e) ~ a + strata(id)", DATA, "cox").problem.row_groups, DATA.id)


@pytest.mark.parametrize(
    ("left", "parts"),
    [
        ("Surv(b, e, type='right')", "be"),
        ("Surv(event=e, b)", "be"),
        ("Surv(b, time2=e)", "be"),
        ("survival::Surv(s, b, e)", "sbe"),
        ("Surv(event=e, time2=b, time=s, type='counting')", "sbe"),
    ],
)
def test_the_arguments_of_surv(left, parts):
    data = DATA.assign(s=DATA.b / 3)
    assert_array_equal(
        from_formula(f"{left} ~ a", data, "cox").problem.y, from_arrays(X, data[list(parts)], "cox").problem.y
    )


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("b ~ a + strata(g)", "gaussian", "strata are for family='cox'"),
        ("Surv(b, e) ~ a*strata(g)", "cox", "interaction"),
        ("Surv(b, e) ~ a + strata(g, na.group=TRUE)", "cox", "no options"),
        ("b ~ a + cluster(g) + cluster(h)", "gaussian", "only one"),
        ("b ~ a + cluster(k > 0)", "gaussian", "one cluster"),
        ("b ~ a + cluster(poly(a, 2))", "gaussian", "one label for each row"),
        ("Surv(b, e, type='left') ~ a", "cox", "Only right-censored"),
        ("Surv(a, b, type='interval2') ~ k", "cox", "Only right-censored"),
        ("Surv(b) ~ a", "cox", "Only right-censored"),
        ("Surv(b, e + 1) ~ ifelse(event, NA, a)", "cox", "no event is left"),
        ("Surv(b, k - 1) ~ ifelse(first, NA, a)", "cox", "codes 0 and 2"),
    ],
)
def test_refusals(formula, family, message):
    with pytest.raises(ValueError, match=message):
        from_formula(formula, DATA.assign(event=DATA.e, first=DATA.k == 1), family)


def test_refusals_beside_arrays():
    with pytest.raises(ValueError, match="Holdout cannot take strata"):
        l0fit(X, Y, "cox", strata=DATA.g, criterion=Holdout((X, Y)))
    with pytest.raises(ValueError, match="cluster has missing"):
        l0fit(X, DATA.b, cluster=DATA.g.mask(DATA.e))
    with pytest.raises(TypeError, match="not the name 'g'"):
        l0fit(X, DATA.b, cluster="g")
