"""R's drop1, predict(type = "terms"), cox.zph and survfit, whose numbers r_fits/record.R wrote down."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from test_as_in_r import HEART, HOUSING, MADE, RESPONSES, R

from l0reg import l0glm

pytestmark = pytest.mark.filterwarnings("ignore:The counts are overdispersed")

COX = {
    "plain": ("Surv(stop, event) ~ band + year + surgery", 3, None),
    "strata weights": ("Surv(start, stop, event) ~ band + year + transplant + strata(surgery)", 3, "w"),
    "ties": ("Surv(ceiling(stop / 60), event) ~ band + year + strata(surgery)", 2, "w"),
}
PATIENTS = HEART.assign(
    w=np.tile([1, 2], 86), band=np.array(list("abc"))[np.searchsorted([-5, 3], HEART.age)]
)


def assert_tests(table, expected, rtol=1e-5):
    assert table.index.tolist() == [term.removeprefix("splines::") for term in expected["term"]]
    assert table["df"].tolist() == expected["df"]
    assert_allclose(table["statistic"], expected["statistic"], rtol)
    assert_allclose(table["pvalue"], expected["pvalue"], 30 * rtol)


@pytest.mark.parametrize(
    "family", ["gaussian", "binomial", "poisson", "quasipoisson", "gamma", "quasibinomial", "negbin"]
)
def test_a_weighted_glm_with_a_spline_an_interaction_and_an_offset(family):
    formula = f"{RESPONSES.get(family, 'count')} ~ ns(x, knots = c(0, 1)) + log(z) * g + offset(id / 50)"
    fit = l0glm(formula, MADE.assign(w=np.tile([1, 2, 3, 1], 30)), family, weights="w", size=4)
    expected = R[f"{family} read"]
    assert_tests(fit.drop1(), expected["drop1"])
    assert_allclose(fit.contributions(MADE[:3]).drop(columns="Intercept"), expected["terms"], 1e-5, 1e-7)


def test_the_band_of_a_spline():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    data = MADE.assign(w=np.tile([1, 2, 3, 1], 30))
    fit = l0glm(
        "event ~ ns(x, knots = c(0, 1)) + log(z) * g + offset(id / 50)", data, "binomial", weights="w", size=4
    )
    ax, expected = fit.plot_effects().axes[0], R["binomial read"]
    pyplot.close()
    assert_allclose(np.interp(MADE.x[:3], *ax.lines[0].get_data()), np.array(expected["terms"])[:, 0], 1e-5)
    band = ax.collections[0].get_paths()[0].vertices
    widths = [np.ptp(band[band[:, 0] == x, 1]) for x in MADE.x[:3]]
    assert_allclose(widths, 2 * stats.norm.isf(0.025) * np.array(expected["errors"])[:, 0], 1e-5)


def test_drop1_of_polr():
    data = HOUSING.assign(Sat=HOUSING.Sat.map({"Low": 0, "Medium": 1, "High": 2}))
    fit = l0glm("Sat ~ Infl + Type + Cont", data, "ordinal", weights="Freq")
    assert_tests(fit.drop1(), R["housing read"]["drop1"])


@pytest.mark.parametrize("case", COX)
def test_a_cox_model(case):
    formula, size, weights = COX[case]
    fit, expected = l0glm(formula, PATIENTS, "cox", size=size, weights=weights), R[f"cox {case} read"]
    assert_tests(fit.drop1(), expected["drop1"])
    assert_tests(fit.proportional_hazards(), expected["zph"])
    for model in (fit, pickle.loads(pickle.dumps(fit))):
        ends = model.predict_interval(PATIENTS.iloc[[0, 2, 171]], kind="survival", times=expected["times"])
        assert ends.index.tolist() == [(row, time) for row in (0, 2, 171) for time in expected["times"]]
        assert_allclose(ends, expected["ends"], 1e-5)


def test_risks_against_the_mean_row_and_the_error_of_the_concordance():
    fit, expected = l0glm("Surv(stop, event) ~ age + year", HEART, "cox", size=2), R["cox centred"]
    assert_allclose(fit.predict(HEART[:3], "linear", reference="mean"), expected["fit"], 1e-6)
    ends = np.log(fit.predict_interval(HEART[:3], reference="mean"))
    assert_allclose(
        ends["upper"] - expected["fit"], stats.norm.isf(0.025) * np.array(expected["se.fit"]), 1e-6
    )
    lower, upper = fit.validate(HEART).scores.loc["concordance", ["lower", "upper"]]
    assert (upper - lower) / 2 / 1.96 == pytest.approx(expected["concordance_error"], rel=0.02)
