"""Polars, Arrow and sparse containers give the fit of the same data in pandas or NumPy."""

import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from scipy import sparse

from l0reg import Holdout, l0fit, l0glm

pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
pytestmark = pytest.mark.filterwarnings("ignore::l0reg.L0Warning")

RNG = np.random.default_rng(0)
A = RNG.normal(size=120)
STATE = np.where(2 * A + RNG.logistic(size=120) > 0, "case", "healthy").tolist()
ORDER = ["healthy", "case"]


@pytest.mark.parametrize("step", [1, -1])
def test_the_event_is_the_later_text_unless_an_order_was_stated(step):
    rows = np.argsort(STATE, kind="stable")[::step]
    a, state = A[rows], [STATE[row] for row in rows]
    codes = pa.array([ORDER.index(one) for one in state], pa.int8())
    unstated = [pl.Series(state, dtype=pl.Categorical), pa.array(state).dictionary_encode()]
    stated = [
        pl.Series(state, dtype=pl.Enum(ORDER)),
        pa.DictionaryArray.from_arrays(codes, ORDER, ordered=True),
    ]
    slope = l0glm("state ~ a", pd.DataFrame({"a": A, "state": STATE}), "binomial").params["a"]
    for columns, expected in ((unstated, slope), (stated, -slope)):
        for table, column in zip((pl.DataFrame, pa.table, dict), [*columns, columns[0]], strict=True):
            fit = l0glm("state ~ a", table({"a": a, "state": column}), "binomial")
            assert fit.params["a"] == pytest.approx(expected)
            assert l0fit(a, column, "binomial").params["x0"] == pytest.approx(expected)


def test_an_arrow_table_from_pandas_keeps_its_order_and_index():
    data = pd.DataFrame({"a": A, "state": pd.Categorical(STATE, ORDER)}, index=RNG.permutation(120) + 7)
    assert_series_equal(*(l0glm("state ~ a", own, "binomial").fittedvalues for own in (data, pa.table(data))))


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
def test_long_integers_beside_nulls_stay_apart(table):
    ids = [None, *(2**60 + row % 4 for row in range(119))]
    fit = l0glm("y ~ factor(id)", table({"id": ids, "y": A}), size=1)
    assert fit.params.index[1:].tolist() == [f"factor(id)[T.{2**60 + k}]" for k in (1, 2, 3)]
    assert fit.predict(table({"id": ids[:5]})).isna().tolist() == [True, False, False, False, False]


def test_unused_columns_may_hold_anything():
    data = pl.DataFrame({"a": A, "y": A**3}).with_columns(
        nested=pl.struct("a"),
        listed=pl.concat_list("a", "a"),
        nothing=None,
        raw=b"\xff",
        clock=datetime.time(3),
        far=pl.lit(10**8).cast(pl.Date),
        zoned=pl.lit(datetime.datetime(2020, 1, 1)).dt.replace_time_zone("UTC"),
        exact=pl.col("a").cast(pl.Decimal(12, 8)),
    )
    expected = l0fit(A, A**3).params
    for table in (
        data,
        data.lazy(),
        data.to_arrow(),
        data.with_columns(o=pl.Series([len] * 120, dtype=pl.Object)),
    ):
        assert_allclose(l0glm("y ~ a", table).params, expected)
        assert_allclose(l0glm("y ~ exact", table).params, expected, 1e-5)
    with pytest.raises(TypeError, match="'listed' holds"):
        l0glm("y ~ listed", data)


def test_polars_without_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None
import polars as pl
from l0reg import l0glm
g = pl.Series(["z", "a", None, "m"] * 5, dtype=pl.Enum(["z", "m", "a"]))
data = pl.DataFrame({"y": [float(k % 7) for k in range(20)], "g": g, "h": ["v", "u"] * 10, "l": [[1]] * 20})
for formula in "y ~ g", "y ~ h":
    print(*l0glm(formula, data.cast({"h": pl.Categorical}), size=1).params.index)
"""
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert printed.split() == ["Intercept", "g[T.m]", "g[T.a]", "Intercept", "h[T.v]"]


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dok", "lil", "dia", "bsr"])
def test_every_sparse_format(layout, kind):
    convert, X = getattr(sparse, f"{layout}_{kind}"), np.random.default_rng(1).poisson(0.4, (120, 6)) * 1.0
    y = 3 * X[:, 3] + A
    fit = l0fit(convert(X), convert(y[:, None]), criterion=Holdout((convert(X), y)), max_size=2)
    assert_allclose(fit.predict(convert(X)), l0fit(X, y, criterion=Holdout((X, y)), max_size=2).predict(X))


@pytest.mark.parametrize(
    "odd",
    [{1, 2}, iter(A), pl.col("a"), pa.table({"a": A}).to_reader(), pa.scalar(1), pl.DataFrame],
    ids=lambda odd: type(odd).__name__,
)
def test_an_unsupported_container_gets_a_message(odd):
    for argument, call in {
        "data": lambda: l0glm("y ~ .", odd),
        "X": lambda: l0fit(odd, A),
        "y": lambda: l0fit(A, odd),
        "weights": lambda: l0fit(A, A, weights=odd),
    }.items():
        with pytest.raises((TypeError, ValueError), match=rf"\b{argument}\b"):
            call()
