"""What one or two rows decide: sandwiches at leverage 1, and terms that owe them their evidence."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from family_cases import CASES, draw
from numpy.testing import assert_allclose

from l0reg import DataWarning, l0fit, l0glm

N = 200


def said(fit):
    return " ".join(fit.summary().as_text().split())


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=N), "g": ["rare", *rng.choice(["a", "b"], N - 1)]})
    return data.assign(y=data.x + rng.normal(size=N), id=np.arange(N) // 5)


@pytest.mark.filterwarnings("ignore::l0reg.SeparationWarning")
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("case", ["gaussian", "gamma", "poisson", "ordinal", "cox", "strata"])
def test_a_sandwich_has_no_error_at_leverage_1(data, case, kind):
    data = data.assign(y=np.exp(data.y / 2), e=1, s=np.arange(N) % 4)
    data.loc[0, "y"] = data.y.median()
    left = {
        "poisson": "ceiling(y)",
        "ordinal": "pmin(floor(2 * y), 4)",
        "cox": "Surv(y, e)",
        "strata": "Surv(y, e)",
    }
    formula = f"{left.get(case, 'y')} ~ x + g" + " + strata(s)" * (case == "strata")
    fit = l0glm(formula, data, "cox" if case == "strata" else case, size=2)
    with pytest.warns(DataWarning, match=r"g\[T.rare\].*leverage 1"):
        robust = fit.robust(kind)
    assert robust.bse.index[robust.bse.isna()].tolist() == ["g[T.rare]"]
    assert "leverage 1" in said(pickle.loads(pickle.dumps(robust)))
    assert "aliased" not in said(robust)
    if case == "gaussian":  # the others are those of the remaining rows
        rest = smf.ols("y ~ g + x", data[1:]).fit(cov_type=kind).bse
        assert_allclose(robust.bse[rest.index], rest, 1e-8 if kind != "HC1" else 0.005)


def test_nor_for_a_level_within_one_cluster(data):
    fit = l0glm("y ~ x + factor(id) + cluster(id)", data, size=2)
    assert fit.bse.dropna().index.tolist() == ["x"]
    assert "one cluster of leverage 1" in said(fit)


def test_the_statistics_quoted_are_those_of_refits(data):
    data.loc[0, "y"] = -12

    def statistic(rows):
        return 2 * (smf.ols("y ~ x + g", rows).fit().llf - smf.ols("y ~ x", rows).fit().llf)

    text = said(pickle.loads(pickle.dumps(l0glm("y ~ x + g", data.rename(index={0: "first"})))))
    assert "g rests on one row (index 'first', at the level 'rare')" in text
    assert f"from {statistic(data):.1f} to {statistic(data[1:]):.1f}" in text
    assert "for x" not in text


def test_two_far_rows_in_a_poisson_fit():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(N, 3))
    y = rng.poisson(np.exp(0.5 * X[:, 0]))
    X[[7, 9], 2], y[[7, 9]] = 30, 25
    rest = np.setdiff1d(range(N), [7, 9])
    small, large = (
        sm.Poisson(y[rest], sm.add_constant(X[rest][:, own])).fit(disp=0).llf for own in ([0], [0, 2])
    )
    text = said(l0fit(X, y, "poisson"))
    assert "x2 rests on two rows (index 7, 9)" in text
    assert f"to {2 * (large - small):.1f}." in text


@pytest.mark.filterwarnings("ignore::l0reg.L0Warning")
def test_one_row_among_hundreds_of_levels():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"g": [999, *rng.integers(0, 400, 3999)], "y": [300, *rng.poisson(2, 3999) + 1]})
    assert "rests on one row (index 0, at the level 999)" in said(
        l0glm("y ~ factor(g)", data, "poisson", size=1)
    )


def test_a_rare_level_of_a_factor_that_matters_anyway(data):
    data.y += 3 * (data.g == "b") + 6 * (data.g == "rare")
    text = said(l0glm("y ~ x + g", data))
    assert "rests on" not in text
    assert "g[T.rare] is estimated from only one row" in text
    assert "from the level 'rare', which has only one row" in said(l0glm("y ~ x + relevel(g, 'rare')", data))


def test_a_row_of_weight_50_is_not_one_row(data):
    data.loc[0, "y"] = -12
    text = said(l0glm("y ~ x + g", data, weights=np.append(50, np.ones(N - 1))))
    assert "one row" not in text


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::l0reg.L0Warning")
@pytest.mark.parametrize("case", CASES)
def test_ordinary_evidence_draws_no_note(case):
    rng = np.random.default_rng(3)
    X = rng.standard_t(5, size=(N, 6))
    fit = l0fit(X, draw(case, rng, np.clip(0.8 * X[:, 0] - 0.6 * X[:, 1], -3, 3)), CASES[case][0], size=2)
    assert "rests on" not in said(fit)
