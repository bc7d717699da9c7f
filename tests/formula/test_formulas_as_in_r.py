"""A formula means what it means in R, or is refused."""

import numpy as np
import pandas as pd
import pytest
import r_formulas
from input_cases import encoded, every_column, from_formula, matrix, restored
from numpy.testing import assert_allclose, assert_array_equal

from l0reg import DataWarning
from l0reg.exceptions import muted_warnings
from l0reg.formula import restore_coding

DATA = r_formulas.table()
RECORDED = pd.read_csv(r_formulas.RECORD, sep="\t", header=None, index_col=0, quoting=3)


@pytest.mark.parametrize("right", RECORDED.index)
def test_the_model_matrix_is_that_of_r(right):
    with muted_warnings():
        dataset = from_formula(f"y ~ {right}", DATA)
    X, y, columns = matrix(dataset).to_numpy(), dataset.problem.y, every_column(dataset)
    assert_allclose(encoded(restored(dataset.coding, columns), DATA.loc[dataset.index], columns), X)
    X = np.column_stack([X, np.ones((len(y), int(dataset.problem.intercept)))])
    coef, _, rank, _ = np.linalg.lstsq(X, y, rcond=1e-10)
    ours = np.array(
        [len(y), len(dataset.term_labels), rank, np.sum((y - X @ coef) ** 2), np.abs(y @ X).sum()]
    )
    theirs = RECORDED.loc[right].to_numpy()
    assert_allclose(ours[~np.isnan(theirs)], theirs[~np.isnan(theirs)], rtol=1e-7)


@pytest.mark.parametrize(
    ("right", "suffixes"),
    [
        ("cut(k, c(1, 2, 5), include.lowest=TRUE)", ["[[1,2]]", "[(2,5]]"]),
        ("cut(k, c(1, 2, 5), include.lowest=TRUE, right=FALSE)", ["[[1,2)]", "[[2,5]]"]),
        ("factor(h, labels=c('yes', 'no'))", ["[yes]", "[no]"]),
        ("relevel(factor(k + 2000), ref=2003)", [f"[{2000.0 + k}]" for k in (3, 1, 2, 4, 5)]),
        ("I(x > 0)", ["[False]", "[True]"]),
    ],
)
def test_the_names_of_levels(right, suffixes):
    assert list(matrix(from_formula(f"y ~ 0 + {right}", DATA))) == [right + suffix for suffix in suffixes]


def test_a_reference_that_could_be_a_level_or_a_position():
    with pytest.warns(DataWarning, match="reference is the level 4"):
        from_formula("y ~ relevel(factor(k + 1), ref=3)", DATA)


def test_labels_that_are_numbers_stay_numbers_and_misread_ones_get_no_codes():
    assert_array_equal(matrix(from_formula("y ~ as.numeric(d)", DATA)).iloc[:, 0], DATA.d.astype(int))
    with pytest.raises(ValueError, match="decimal=','"):
        from_formula("y ~ as.numeric(t)", DATA.assign(t=DATA.x.astype(str).str.replace(".", ",")))


def test_a_level_keeps_its_code_when_its_rows_are_dropped():
    with pytest.warns(DataWarning, match="dropped"):
        dataset = from_formula("y ~ as.numeric(g) + x", DATA.assign(x=DATA.x.mask(DATA.g == "u")))
    assert set(matrix(dataset).iloc[:, 0]) == {2, 3}


@pytest.mark.parametrize("right", ["g", "x:g", "as.numeric(g)", "factor(g, labels='L')"])
def test_a_level_that_training_lacked(right):
    dataset, new = from_formula(f"y ~ {right}", DATA), DATA[:2].assign(g=[DATA.g[0], "other"])
    with pytest.raises(ValueError, match="level 'other'"):
        dataset.coding.encode(new, every_column(dataset))
    values = dataset.coding.encode(new, every_column(dataset), "nan")[0].columns(every_column(dataset)).T
    assert_allclose(values[0], matrix(dataset).iloc[0])
    assert np.isnan(values[1]).all()


def test_a_model_saved_by_the_first_release_still_takes_missing_for_false():
    state = from_formula("y ~ I(x > 0)", DATA).coding.state(np.arange(1))
    variable = state["terms"][0]["variables"][0]
    variable["sees_missing"], new = True, pd.DataFrame({"x": [1, np.nan]})
    assert_array_equal(encoded(restore_coding(state), new, [0]), [[1], [np.nan]])
    variable["recipe"]["args"][0]["call"] = ">"
    assert_array_equal(encoded(restore_coding(state), new, [0]), [[1], [0]])


@pytest.mark.parametrize(
    ("right", "message"),
    [
        (". - c(k, z)", "Write - a - b"),
        ("x + z - k", "subtracts 'k'"),
        ("x*z - (x:z + log(p))", r"subtracts 'log\(p\)',"),
        ("x + z + -x", "subtracts 'x'"),
    ],
)
def test_subtracting_nothing_warns(right, message):
    with pytest.warns(DataWarning, match=message):
        from_formula(f"y ~ {right}", DATA[list("yxzkp")])


@pytest.mark.filterwarnings("error")
def test_subtracting_what_the_dot_leaves_out_is_fair():
    assert from_formula("y ~ . - k - y", DATA[list("yxk")], weights="k").term_labels == ["x"]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(x, bs=cr)", r"R's s\(\).*not support.*ns\("),
        ("tt(x)", r"R's tt\(\).*Surv\(start"),
        ("pspline(x)", r"R's pspline\(\)"),
        ("mgcv::s(x)", "R package"),
        ("DATA$x", "Write 'x' alone"),
        ("I(k < '3')", "numbers against text"),
        ("I(x > quantile(x)[2])", "counts"),
        ("factor(g, exclude='u')", r"factor\(\) does not take.*exclude"),
        ("factor(g, labels=c('a', 'b'))", "2 labels for the 3 levels"),
        ("factor(g, c('u', 'v'), c('a', 'b'))", "the value 'w'"),
        ("cut(x, 3, labels=c('a', 'b', 'c', 'd'))", "4 labels for 3 intervals"),
        ("relevel(g, ref=4)", "not one of its levels"),
        ("I(k %in% 1:1e9)", "a sequence"),
        ("log(strata(g))", "only be added"),
    ],
)
def test_refusals(right, message):
    with pytest.raises(ValueError, match=message):
        from_formula(f"y ~ {right}", DATA, context={"s": 2})


def test_names_that_came_later_yield_to_the_callers_functions():
    context = dict.fromkeys(["strata", "cluster", "seq", "s"], np.exp)
    dataset = from_formula("y ~ strata(x) + cluster(z) + seq(p) + s(k)", DATA, context=context)
    assert_allclose(matrix(dataset), np.exp(DATA[list("xzpk")]))
