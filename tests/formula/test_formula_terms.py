"""Formulas give R's terms and columns."""

import numpy as np
import pandas as pd
import patsy
import pytest
from formulaic import Formula, model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from input_cases import encoded, every_column, from_formula, matrix, table
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from l0reg.exceptions import DataWarning, muted_warnings

DATA = table()


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        ("y ~ .", "a b k g h"),
        ("y ~ . - k - g", "a b h"),
        ("y ~ (. - g - h)^2", "a b k a:b a:k b:k"),
        ("y ~ a:b + k*g", "k g a:b k:g"),
        ("y ~ (a + b + k)**2 - b:a", "a b k a:k b:k"),
        ("y ~ g/a", "g g:a"),
        ("y ~ a %in% g + g", "g a:g"),
        ("log(b) ~ .", "a k g h y"),
        ("y ~ . + offset(log(b))", "a k g h"),
        ("y ~ a + log(b) - log( b )", "a"),
        ("y ~\n a +\n Q('b')", "a b"),
        ("y ~ 1", ""),
    ],
)
def test_terms(formula, labels):
    assert list(from_formula(formula, DATA).term_labels) == labels.split()


@pytest.mark.parametrize(
    ("right", "intercept"),
    [
        ("a", True),
        ("0 + a", False),
        ("a - 1", False),
        ("-1 + a", False),
        ("0 + a + 1", True),
        ("(a + 0)", False),
    ],
)
def test_intercept(right, intercept):
    assert from_formula(f"y ~ {right}", DATA).problem.intercept is intercept


@pytest.mark.parametrize(
    "right",
    [
        "a + g + h",
        "a*g",
        "g*h",
        "g + g:h",
        "0 + g + h",
        "0 + a + g",
        "a:g",
        "g/a",
        "0 + g:h",
        "a*g*h",
        "C(k)*a",
        "C(g, Treatment('v')) + C(k, Sum)",
        "C(g, Helmert):a + a",
    ],
)
def test_columns_and_names_are_those_of_statsmodels(right):
    ours = matrix(from_formula(f"y ~ {right}", DATA))
    theirs = patsy.dmatrix(right, DATA, return_type="dataframe").drop(columns="Intercept", errors="ignore")
    assert sorted(ours) == sorted(theirs)
    assert_allclose(ours, theirs[ours.columns])


@pytest.mark.parametrize("right", ["g:h", "g:h + g:C(k)", "g + h:C(k)", "a + g:h", "0 + g:h + a"])
def test_interactions_without_their_margins_span_what_they_should(right):
    data = table(300)
    dataset = from_formula(f"y ~ {right}", data)
    ours = np.column_stack([matrix(dataset), np.ones((300, int(dataset.problem.intercept)))])
    theirs = np.asarray(patsy.dmatrix(right, data))
    rank = np.linalg.matrix_rank
    assert rank(ours) == rank(theirs) == rank(np.hstack([ours, theirs])) == ours.shape[1]


def test_cox_codes_factors_as_with_an_intercept():
    dataset = from_formula("Surv(event=k > 1, time=b) ~ 0 + g", DATA, "cox")
    assert list(dataset.coding.column_names) == ["g[T.v]", "g[T.w]"]
    assert not dataset.problem.intercept
    assert_allclose(dataset.problem.y[:, :2], np.column_stack([DATA.b, DATA.k > 1]))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(k^2)", DATA.k**2),
        ("I(-k^2 + 1)", 1 - DATA.k**2),
        ("I(k^-1)", 1 / DATA.k),
        ("{a * 1e-3}", DATA.a / 1000),
        ("sqrt(b)", np.sqrt(DATA.b)),
        ("log1p(b)", np.log1p(DATA.b)),
        ("log(b, base=2)", np.log2(DATA.b)),
        ("np.log(b)", np.log(DATA.b)),
        ("I(k > 1 & k < 3)", DATA.k == 2),
        ("I(!(k == 2) | a > 9)", DATA.k != 2),
        ("I(g %in% c('u', 'w'))", DATA.g != "v"),
        ("I(k %% 2)", DATA.k % 2),
        ("ifelse(g == 'u', a, 0)", DATA.a * (DATA.g == "u")),
        ("pmax(a, 0)", DATA.a.clip(lower=0)),
        ("a.clip(0, 1)", DATA.a.clip(0, 1)),
        ("scale(a)", (DATA.a - DATA.a.mean()) / DATA.a.std()),
        ("I((a - mean(a)) / a.std())", (DATA.a - DATA.a.mean()) / DATA.a.std()),
        ("cut(a, c(-Inf, 0, Inf))", DATA.a > 0),
    ],
)
def test_expressions_in_training_and_on_one_new_row(term, expected):
    dataset = from_formula(f"y ~ {term}", DATA)
    assert_allclose(matrix(dataset).iloc[:, 0], expected.astype(float))
    assert_allclose(encoded(dataset.coding, DATA.iloc[[7]], [0]), float(expected[7]))


@pytest.mark.parametrize(
    "term", ["poly(a, 3)", "bs(a, df=5)", "bs(a, knots=[0], degree=2)", "cr(a, df=4, constraints='center')"]
)
def test_bases_are_those_of_formulaic(term):
    assert_allclose(matrix(from_formula(f"y ~ {term}", DATA)), model_matrix(f"0 + {term}", DATA), atol=1e-12)


def test_ns_spans_the_natural_splines_and_is_straight_outside():
    dataset = from_formula("y ~ ns(a, df=4)", DATA)
    knots = np.quantile(DATA.a, np.linspace(0, 1, 5))
    spline = CubicSpline(knots, [1, -2, 0, 3, 1], bc_type="natural")
    coef, *_ = np.linalg.lstsq(matrix(dataset).assign(one=1.0), spline(DATA.a), rcond=None)
    new = pd.DataFrame({"a": [0.1, knots[-1] + 2]})
    expected = [spline(0.1), spline(knots[-1]) + 2 * spline(knots[-1], 1)]
    assert_allclose(encoded(dataset.coding, new, range(4)) @ coef[:4] + coef[4], expected)
    assert len(dataset.problem.terms) == 1


def test_left_sides():
    assert_allclose(from_formula("k/b ~ a", DATA).problem.y, DATA.k / DATA.b)
    assert_allclose(from_formula("y + log(b) ~ a", DATA).problem.y, np.column_stack([DATA.y, np.log(DATA.b)]))
    trials = from_formula("cbind(k, 5 - k) ~ a", DATA, "binomial").problem
    assert_allclose(
        trials.y, from_formula("cbind(k, m) ~ a", DATA.assign(m=5 - DATA.k), "binomial").problem.y
    )
    assert_allclose(from_formula("relevel(h, ref='q') ~ a", DATA, "binomial").problem.y, DATA.h == "p")


def test_dot_leaves_out_what_the_other_arguments_use():
    data = DATA.rename(columns={"y": "y.1"})
    assert from_formula("exp(`y.1`) ~ .", data, weights="k", offset="b").term_labels == ["a", "g", "h"]
    assert from_formula("exp(y.1) ~ .", data, weights=data.k, reserved=["h"]).term_labels == ["a", "b", "g"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ . - agee", "Did you mean 'age'"),
        ("y ~ log(agee)", "Did you mean 'age'"),
        ("y ~ logg(b)", "Did you mean 'log'"),
        ("y ~ HLA-DRB1", "backticks"),
        ("y ~ y + a", "both sides"),
        ("log(b) ~ a:b", "both sides"),
        ("y ~ a + (1 | g)", "random effects"),
        ("y ~ a +", "lacks a term"),
        ("y ~ a b", "unexpected 'b'"),
        ("~ a", "response ~ terms"),
        ("y ~ log(a", "unclosed"),
        ("y ~ a^b", "whole number"),
        ("y ~ a:offset(b)", "offset"),
        ("y ~ a - offset(b)", "offset"),
        ("y ~ log(g)", "log\\(g\\).*numbers"),
        ("y ~ log(k - 1)", "infinite"),
        ("y ~ I(2)", "each row"),
        ("y ~ I(poly(a, 1) * b)", "with a matrix"),
        ("y ~ ns(a, df=10^9)", "df must be"),
        ("y ~ I(a + 9^9^9^9)", "infinite"),
        ("Surv(b, k > 1) ~ a", "family='cox'"),
        ("y ~ " + "(" * 60 + "a" + ")" * 60, "50 deep"),
        ("y ~ I(a" + "-a" * 5000 + ")", "too long|nested"),
    ],
    ids=lambda value: value[:30],
)
def test_errors_name_the_cause(formula, message):
    with pytest.raises((ValueError, TypeError), match=message):
        from_formula(formula, DATA.assign(age=1.0, **{"HLA-DRB1": 2.0}))


def test_wide_formulas():
    wide = pd.DataFrame(np.zeros((50, 20_000)), columns=[f"x{j}" for j in range(20_000)]).assign(y=DATA.y)
    assert from_formula("y ~ " + " + ".join(wide.columns[:7000]), wide).term_labels == list(
        wide.columns[:7000]
    )
    with pytest.raises(ValueError, match=r"200,010,000 terms.*80\.0 GB"):
        from_formula("y ~ .^2", wide)


def test_the_callers_names():
    context = {"cube": lambda x: x**3, "C": 1.0, "log": "a logger", "a": None, "s": 2, "z": np.arange(60.0)}
    dataset = from_formula("y ~ cube(a) + C(h) + log(b) + I(a * s) + z", DATA, context=context)
    expected = [DATA.a**3, DATA.h == "q", np.log(DATA.b), 2 * DATA.a, np.arange(60)]
    assert_allclose(matrix(dataset), np.column_stack(expected))


def test_a_function_cannot_change_the_data():
    def spoil(x):
        x.iloc[:] = 0.0
        return x

    data = DATA.copy()
    from_formula("y ~ spoil(a)", data, context={"spoil": spoil})
    pd.testing.assert_frame_equal(data, DATA)


@pytest.mark.parametrize("term", ["z(a)", "pd.cut(k, 2)", "a.rank()"])
def test_a_function_of_all_rows_is_warned_of(term):
    with pytest.warns(DataWarning, match="depends on the other rows"):
        from_formula(f"y ~ {term}", DATA, context={"z": lambda x: x - x.mean()})


def test_keep_and_groups():
    keep, groups = ["b:a", "ns(b,df=2)"], {"mixed": ["a", "h"]}
    dataset = from_formula("y ~ a + g + h + ns(b, df=2) + a:b", DATA, keep=keep, groups=groups)
    terms = dataset.problem.terms
    assert dataset.term_labels == ["mixed", "g"]
    assert (terms.columns.tolist(), terms.starts.tolist(), terms.kept.tolist()) == (
        [0, 3, 1, 2],
        [0, 2, 4],
        [4, 5, 6],
    )
    assert dataset.coding.term_names(terms.columns) == ["a", "g", "h"]
    with pytest.raises(ValueError, match="Did you mean 'age'"):
        from_formula("y ~ .", DATA.assign(age=1), keep=["agee"])


NUMERIC = pd.DataFrame(np.random.default_rng(1).normal(size=(12, 5)), columns=list("yabcd"))
RIGHT_SIDES = st.recursive(
    st.sampled_from("abcd"),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+:*"), inner).map(" ".join),
        st.tuples(inner, inner).map(lambda pair: f"(a + {pair[0]} - ({pair[1]}) + b)"),
        inner.map(lambda text: f"({text})^2"),
    ),
    max_leaves=7,
)


@pytest.mark.filterwarnings("ignore:The formula subtracts")
@settings(derandomize=True, deadline=None, max_examples=150)
@given(RIGHT_SIDES)
def test_the_algebra_is_that_of_formulaic(right):
    ours = {frozenset(label.split(":")) for label in from_formula(f"y ~ {right}", NUMERIC).term_labels}
    assert ours == {frozenset(str(term).split(":")) for term in Formula(right)} - {frozenset("1")}


PIECES = (
    "a b k g y . 0 1 2 + + - : * / ^ ( ) ( ) , ` ' ~ | { } [ ] = == & ! %in% %% \\ # é I( log( ns( C( offset("
)
PIECES += " factor( cbind( poly( scale( cut( Q( c( mean( np. df= None lambda"


@settings(derandomize=True, deadline=None, max_examples=600)
@given(st.lists(st.sampled_from([*PIECES.split(), " "]), max_size=9).map("".join), st.booleans())
def test_any_text_gives_a_design_or_a_clear_error(text, on_the_left):
    try:
        with muted_warnings():
            dataset = from_formula(f"{text} ~ a" if on_the_left else f"y ~ {text}", DATA)
    except (ValueError, TypeError) as error:
        message = str(error)
    else:
        rows = DATA.loc[dataset.index]
        assert_allclose(encoded(dataset.coding, rows, every_column(dataset)), matrix(dataset))
        return
    assert message.endswith((".", "?"))
