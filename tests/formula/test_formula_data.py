"""Columns and rows as people bring them to a formula, in training and afterwards."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from input_cases import dense, encoded, every_column, from_formula, matrix, table
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from l0reg.design.dense import DenseDesign
from l0reg.exceptions import DataWarning
from l0reg.inputs import row_values
from l0reg.inputs.holdout import held_out_rows

DATA = table()


def with_nan(data, **rows):
    data = data.copy()
    for name, row in rows.items():
        data[name] = data[name].where(~np.isin(np.arange(len(data)), row))
    return data


def test_odd_names_are_kept_as_typed():
    names = [
        "HLA-DRB1",
        "1007_s_at",
        "a b",
        "Größe",
        "1",
        "Intercept",
        "log",
        7,
        "class",
        "__import__('os')",
        "x`y",
    ]
    values = np.random.default_rng(0).uniform(1, 2, (60, len(names)))
    data = pd.DataFrame(values, columns=names).assign(y=DATA.y)
    assert list(from_formula("y ~ .", data).coding.column_names) == names
    dataset = from_formula("y ~ `1` + `7` + log(log) + I(class * `a b`) + log(1007_s_at)", data)
    expected = [
        data["1"],
        data[7],
        np.log(data["log"]),
        data["class"] * data["a b"],
        np.log(data["1007_s_at"]),
    ]
    assert_allclose(matrix(dataset), np.column_stack(expected))


def test_two_columns_of_one_name():
    with pytest.raises(ValueError, match="more than one column named 'a'"):
        from_formula("y ~ .", pd.concat([DATA, DATA.a], axis=1))
    with pytest.raises(ValueError, match="named 'a:b'"):
        from_formula("y ~ . + a:b", DATA.assign(**{"a:b": 1.0}))


CONVERSIONS = {
    "nullable": lambda data: data.convert_dtypes(),
    "arrow types": lambda data: (
        pytest.importorskip("pyarrow") and data.convert_dtypes(dtype_backend="pyarrow")
    ),
    "categorical": lambda data: data.astype({"g": "category", "h": "category"}),
    "objects": lambda data: data.astype(object),
    "int8": lambda data: data.astype({"k": np.int8}),
    "sparse": lambda data: data.astype({"k": pd.SparseDtype(int, 100), "a": pd.SparseDtype(float, 0)}),
    "polars": lambda data: pytest.importorskip("polars").from_pandas(data),
    "arrow": lambda data: pytest.importorskip("pyarrow").table(data),
    "dictionary": lambda data: (
        pytest.importorskip("pyarrow")
        .table(data.astype({"g": "category"}))
        .to_pandas(types_mapper=pd.ArrowDtype)
    ),
    "dict": lambda data: data.to_dict("list"),
}


@pytest.mark.filterwarnings("ignore::l0reg.exceptions.DataWarning")
@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
@pytest.mark.parametrize("gaps", [{}, {"a": 3, "g": 4, "y": 5}])
def test_every_storage_gives_the_plain_design(convert, gaps):
    data = with_nan(DATA.assign(k=DATA.k * 40, flag=DATA.a > 0), **gaps)
    formula = "y ~ . + I(k * k) + k:a + factor(k) + flag:b + I(g == 'u')"
    plain, other = from_formula(formula, data), from_formula(formula, convert(data))
    assert_frame_equal(matrix(other), matrix(plain))
    assert_array_equal(other.problem.y, plain.problem.y)
    assert matrix(other)["I(k * k)"].max() == 120**2
    columns = every_column(plain)
    assert_array_equal(encoded(plain.coding, convert(data), columns), encoded(plain.coding, data, columns))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([f"{k % 4},5" for k in range(60)], "'0,5'.*decimal=','"),
        ([f"{k + 1},000.5" for k in range(60)], "'1,000.5'.*thousands=','"),
        ([f"{k} %" for k in range(60)], "'0 %'"),
        (["n/a", *(str(k % 3) for k in range(59))], "'n/a'.*na_values"),
        ([*np.linspace(0, 1, 59), "oops"], "'oops'"),
        ([f"{k % 30}.5 kg" for k in range(60)], "'0.5 kg'"),
        ([f"P{k}" for k in range(60)], "'P0'.*identifier"),
        (pd.Categorical([f"P{k}" for k in range(60)]), "identifier"),
        (pd.date_range("2020-01-01", periods=60), "dates.*2020-01-01"),
        (["01/02/2020", "03/02/2020"] * 30, "dates.*01/02/2020"),
        ([np.inf, *range(59)], "infinite"),
        ([[1]] * 60, "no number or level"),
        ([1j] * 60, "real numbers"),
    ],
)
def test_columns_that_are_not_what_they_seem(values, message):
    data = DATA.assign(odd=values)
    with pytest.raises((ValueError, TypeError), match=f"'odd'.*{message}"):
        from_formula("y ~ .", data)
    assert "odd" not in from_formula("y ~ . - odd", data).term_labels


def test_doubtful_levels():
    with pytest.warns(DataWarning, match="'U ' and 'u'"):
        from_formula("y ~ g", DATA.assign(g=["U ", *DATA.g[1:]]))
    with pytest.warns(DataWarning, match="no rows at the level 'z'"):
        dataset = from_formula("y ~ g", DATA.assign(g=pd.Categorical(DATA.g, list("zwvu"))))
    assert list(dataset.coding.column_names) == ["g[T.v]", "g[T.u]"]
    with pytest.warns(DataWarning, match="is text"):
        assert from_formula("y ~ k", DATA.astype({"k": str})).problem.design.shape[1] == 2


def test_empty_and_constant_columns_cost_no_rows():
    data = DATA.assign(none=np.nan, nothing=None, same="x", blank=pd.array([None] * 60, "string"))
    with pytest.warns(DataWarning, match="no values"):
        dataset = from_formula("y ~ . + log(none) + none:a", data)
    assert dataset.used_rows is None
    assert (matrix(dataset)[["none", "nothing", "blank"]] == 0).all(axis=None)
    assert "same" not in dataset.term_labels
    assert data["none"].isna().all()


def test_missing_rows_go_with_all_that_belongs_to_them():
    data = with_nan(DATA.assign(w=DATA.k, fold=np.arange(60)), a=1, g=2, y=3, w=4, b=5, h=6)
    formula, options = "y ~ scale(a) + g + offset(log(b))", {"weights": "w", "offset": "k"}
    with pytest.warns(DataWarning, match="5 of 60 rows"):
        dataset = from_formula(formula, data, **options)
    rest = data.drop(index=[1, 2, 3, 4, 5])
    assert_frame_equal(matrix(dataset), matrix(from_formula(formula, rest, **options)))
    assert_allclose(dataset.problem.weights, rest.w)
    assert_allclose(dataset.problem.offset, np.log(rest.b) + rest.k)
    assert dataset.index.equals(rest.index)
    for labels in ("fold", np.arange(60), data.fold[::-1]):
        assert_array_equal(row_values(dataset, labels, "folds"), rest.fold)
    with pytest.raises(ValueError, match="'a' has missing"):
        from_formula("b ~ a", with_nan(DATA, a=1), missing="raise")
    with pytest.raises(ValueError, match=r"Too few rows remain: 1 of 60.*30 in 'a'"):
        from_formula("y ~ .", with_nan(DATA, a=range(30), b=range(30, 59)))


def test_missing_values_that_an_expression_makes_or_mends():
    with pytest.warns(DataWarning, match="log\\(a\\)"):
        assert len(from_formula("y ~ log(a)", DATA).index) == (DATA.a > 0).sum()
    with pytest.warns(DataWarning, match="1 of 60"):
        from_formula("y ~ I(a > 0)", with_nan(DATA, a=1))
    assert matrix(from_formula("y ~ ifelse(is.na(a), 9, a)", with_nan(DATA, a=1))).iloc[1, 0] == 9


def test_a_series_aligns_by_index_and_an_array_by_position():
    data = DATA.sample(frac=1, random_state=0)
    assert_allclose(from_formula("y ~ a", data, weights=DATA.k).problem.weights, data.k)
    assert_allclose(from_formula("y ~ a", data, weights=DATA.k.to_numpy()).problem.weights, DATA.k)
    twice = DATA.set_axis(np.arange(60) // 2)
    assert_allclose(from_formula("y ~ a + log(b) + g", twice, weights=twice.k).problem.weights, DATA.k)
    with pytest.raises(ValueError, match="labels repeat"):
        from_formula("y ~ a", twice, weights=DATA.k)


def test_rows_of_no_weight_decide_no_level_or_knot():
    weights = (DATA.g != "u").to_numpy()
    dataset = from_formula("y ~ g + ns(a, df=3)", DATA, weights=weights)
    expected = matrix(from_formula("y ~ g + ns(a, df=3)", DATA[weights]))
    assert_frame_equal(matrix(dataset)[weights].reset_index(drop=True), expected)


def test_a_factor_of_many_levels_is_sparse():
    data = table(3000).assign(site=[f"s{k % 1000:03}" for k in range(3000)])
    dataset = from_formula("y ~ site + a + site:b", data)
    assert sum(part.shape[1] for part in dataset.problem.design.parts if isinstance(part, DenseDesign)) == 1
    dummies = pd.get_dummies(data.site).to_numpy(float)
    expected = np.column_stack([dummies[:, 1:], data.a, dummies * data[["b"]].to_numpy()])
    assert_array_equal(dense(dataset.problem.design), expected)
    new = encoded(dataset.coding, with_nan(data[:4], site=1, b=2), every_column(dataset))
    assert_array_equal(np.isnan(new).any(axis=1), [False, True, True, False])
    assert_array_equal(new[[0, 3]], expected[[0, 3]])


def test_new_rows():
    dataset = from_formula("y ~ a + g + k + ns(b, df=2)", DATA.astype({"k": "category"}))
    coding, train, columns = dataset.coding, matrix(dataset).to_numpy(), every_column(dataset)
    assert_allclose(encoded(coding, DATA.iloc[[5], ::-1], columns), train[[5]])
    assert_allclose(encoded(coding, DATA.iloc[5], columns), train[[5]])
    assert_allclose(encoded(coding, DATA[["k", "a"]].astype(float), [4, 0, 3]), train[:, [4, 0, 3]])
    assert encoded(coding, DATA[:0], columns).shape == (0, 7)
    assert encoded(coding, DATA, []).shape == (60, 0)
    gaps = encoded(coding, with_nan(DATA[:4], g=1, b=2), columns)
    assert_array_equal(np.isnan(gaps).sum(axis=1), [0, 2, 2, 0])
    assert np.isnan(encoded(coding, {"a": None, "g": None, "k": None, "b": None}, columns)).all()
    for new, message in [
        (DATA.assign(g="z"), "'g' has the level 'z'"),
        (DATA.drop(columns="b"), "needs the column 'b'"),
        (DATA.assign(a="1,5"), "'a' must be real numbers"),
        (DATA.assign(a=np.inf), "'a' has infinite"),
        (DATA.to_numpy(), "named columns"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            coding.encode(new, columns)


def test_offsets_of_new_rows():
    in_formula = from_formula("y ~ a + offset(log(b))", DATA).coding
    assert_allclose(in_formula.offset(DATA, None), np.log(DATA.b))
    assert_allclose(in_formula.offset(DATA[["a"]], 0), 0)
    both = from_formula("y ~ a + offset(log(b))", DATA, offset="k").coding
    assert_allclose(both.offset(DATA, None), np.log(DATA.b) + DATA.k)
    assert_allclose(both.offset(DATA, DATA.a[::-1]), np.log(DATA.b) + DATA.a)
    for coding in (in_formula, both, from_formula("y ~ a", DATA, offset=np.ones(60)).coding):
        with pytest.raises(ValueError, match="offset"):
            coding.offset(DATA[["a"]], None)


def test_held_out_rows():
    dataset = from_formula("log(b) ~ scale(a) + g + offset(k)", DATA)
    other = with_nan(table(20, seed=1), a=0, b=1, k=2, h=3)
    with pytest.warns(DataWarning, match="3 of 20 hold-out rows"):
        held = held_out_rows(dataset, other, np.arange(20), None)
    assert_allclose(held.y, np.log(other.b[3:]))
    assert_allclose(held.weights, np.arange(3, 20))
    assert_allclose(held.offset, other.k[3:])
    assert_allclose(dense(held.encode(np.array([0])))[:, 0], (other.a[3:] - DATA.a.mean()) / DATA.a.std())
    with pytest.raises(ValueError, match="missing"):
        held_out_rows(from_formula("y ~ a", DATA, missing="raise"), other, None, None)


CSV = DATA.to_csv(index=False)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (DATA.to_csv(index=False, sep=";"), {}, "sep=';'"),
        (DATA.to_csv(index=False, sep="\t"), {}, "tabs"),
        (DATA.to_csv(index=False, sep=";", decimal=","), {"sep": ";"}, "decimal=','"),
        ("Results,,,,,\n" + CSV, {}, "skiprows"),
        ("Results\n" + CSV, {}, "skiprows"),
        (CSV + CSV, {}, "repeat its header"),
        (DATA[["y", "a", "b"]].to_csv(index=False, header=False), {}, "header=None"),
        (DATA.to_csv(), {}, "index_col=0"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_misread_file_is_named_as_the_cause(text, options, message):
    data = pd.read_csv(io.StringIO(text), **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((ValueError, DataWarning), match=message):
            from_formula("y ~ .", data)
