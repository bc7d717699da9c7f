"""R's lm, glm, sandwich, polr and coxph, whose numbers r_fits/record.R wrote down."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from family_cases import CASES
from numpy.testing import assert_allclose

from l0reg import l0glm

HERE = Path(__file__).parent / "r_fits"
R = json.loads((HERE / "fits.json").read_text())
MADE, HEART, HOUSING = (pd.read_csv(HERE / f"{name}.csv") for name in ("made", "heart", "housing"))
RESPONSES = {
    "gaussian": "y",
    "binomial": "event",
    "probit": "event",
    "quasibinomial": "cbind(hits, 6 - hits)",
    "poisson": "count",
    "quasipoisson": "count",
    "gamma": "amount",
}


def assert_as_in_r(fit, name, rtol=1e-5):
    assert_allclose(fit.params, R[name]["params"], rtol)
    assert_allclose(fit.bse, R[name]["bse"], rtol)
    if "llf" in R[name]:
        assert_allclose(fit.llf, R[name]["llf"])
    if "concordance" in R[name]:
        assert f"{R[name]['concordance']:.5g}" in fit.summary().as_text()


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize("kind", ["", "HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("case", RESPONSES)
def test_glms_and_their_sandwiches(case, clustered, kind):
    formula = f"{RESPONSES[case]} ~ x + z + g" + " + cluster(id)" * clustered
    fit = l0glm(formula, MADE, CASES[case][0], size=3)
    assert_as_in_r(fit.robust(kind) if kind else fit, f"{case}{' cluster' * clustered} {kind}".strip())


def test_polr_on_a_table_of_counts():
    data = HOUSING.assign(
        **{name: pd.Categorical(HOUSING[name], HOUSING[name].unique()) for name in ("Infl", "Type", "Cont")},
        Sat=pd.Categorical(HOUSING.Sat, ["Low", "Medium", "High"], ordered=True),
    )
    fit = l0glm("Sat ~ Infl + Type + Cont", data, "ordinal", weights="Freq")
    assert_as_in_r(fit, "housing", 1e-4)
    assert_allclose(fit.predict(data[:3]), R["housing"]["mean"], 1e-5)
    assert fit.params.index[-2:].tolist() == ["Low|Medium", "Medium|High"]


def test_polr_with_clusters():
    assert_as_in_r(l0glm("grade ~ x + z + g + cluster(id)", MADE, "ordinal", size=3), "ordinal cluster", 1e-4)


@pytest.mark.parametrize(
    ("name", "terms", "size"),
    [
        ("heart", "surgery", 4),
        ("heart cluster", "surgery + cluster(id)", 4),
        ("heart strata", "strata(surgery)", 3),
    ],
)
def test_coxph(name, terms, size):
    fit = l0glm(f"Surv(start, stop, event) ~ age + year + {terms} + transplant", HEART, "cox", size=size)
    assert_as_in_r(fit, name)
    if "survival" in R[name]:
        curves = fit.predict_survival(HEART.iloc[[0, 2, 171]], [30, 100, 300])
        assert_allclose(curves, R[name]["survival"], 1e-6)


def test_times_with_rounding_error_are_tied_as_by_timefix():
    data = HEART.assign(**{name: (HEART.age + HEART[name] / 10) - HEART.age for name in ("start", "stop")})
    assert data.stop.nunique() > HEART.stop.nunique()
    fit = l0glm("Surv(start, stop, event) ~ age + year + surgery + transplant", data, "cox", size=4)
    assert_as_in_r(fit, "heart rounded")
    assert_allclose(fit.resid_response[:12], R["heart rounded"]["martingale"], 1e-5)
    assert_allclose(
        fit.predict_survival(data[:1], [0.55, 4.05, 10.05]).iloc[0], R["heart rounded"]["survival"], 1e-6
    )


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize(
    ("family", "left", "weights"),
    [("poisson", "count / z", "z"), ("quasipoisson", "count / z", "z"), ("binomial", "hits / 6", "six")],
)
def test_residuals_allow_for_exposures_and_trials(family, left, weights):
    fit = l0glm(f"I({left}) ~ x", MADE.assign(six=6), family, weights=weights, size=1)
    expected = R[f"{family.removeprefix('quasi')} exposed"]
    assert_allclose(fit.resid_pearson[:6], expected["pearson"], 1e-5)
    assert_allclose(fit.resid_deviance[:6], expected["deviance"], 1e-5)
    assert np.square(fit.resid_deviance).sum() == pytest.approx(fit.deviance)


def test_clogit():
    data = MADE.assign(time=np.ones(len(MADE)))
    assert_as_in_r(l0glm("Surv(time, case) ~ x + z + g + strata(set)", data, "cox", size=3), "matched")
