"""Contributions, whole-term tests, effect plots, survival curves, and summaries that do not mislead."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from family_cases import CASES, draw
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse, stats
from statsmodels.multivariate.manova import MANOVA

import l0reg
from l0reg import DataWarning, l0fit, l0glm
from l0reg.results import record

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::l0reg.L0Warning")

RELEASED = Path(__file__).parents[1] / "released" / "0.2.0"


def table(case, n=150, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"x": rng.lognormal(0, 0.5, n), "z": rng.normal(size=n), "g": rng.choice(list("abc"), n)}
    )
    y = pd.DataFrame(draw(case, rng, (np.log(X.x) + 0.7 * X.z + 0.8 * (X.g == "b")).to_numpy()))
    left = "y" if y.shape[1] == 1 else f"{'Surv' if 'cox' in case else 'cbind'}({', '.join(y)})"
    return left, pd.concat([y, X], axis=1)


def fitted(case, right="ns(x, df=2) + z + g", **options):
    left, data = table(case)
    return l0glm(f"{left} ~ {right}", data, CASES[case][0], **({"size": 3} | options)), data


def words(summary):
    return " ".join(str(summary).split())


@pytest.fixture
def pyplot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    yield pyplot
    pyplot.close("all")


@pytest.mark.parametrize("case", CASES)
def test_contributions_have_mean_zero_and_sum_to_the_linear_predictor(case):
    weights, offset = np.arange(150) % 3, None if case == "multinomial" else np.linspace(0, 1, 150)
    fit, data = fitted(case, weights=weights, offset=offset)
    parts = fit.contributions()
    assert parts.columns.unique(0).tolist() == ["ns(x, df=2)", "z", "g", "Intercept"]
    total = parts.sum(axis=1) if parts.columns.nlevels == 1 else parts.T.groupby(level=1).sum().T
    assert_allclose(
        total, fit.predict(which="linear").sub(0 if offset is None else offset, axis=0), atol=1e-10
    )
    assert_allclose(weights @ parts.loc[:, parts.columns.get_level_values(0) != "Intercept"], 0, atol=1e-9)
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).contributions(data), parts)


def test_a_gap_or_a_new_level_blanks_only_its_own_term():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"g": rng.integers(100, size=50_000).astype(str), "Intercept": rng.normal(size=50_000)}
    )
    data = data.assign(g="level " + data.g, y=rng.normal(size=50_000))
    fit = l0glm("y ~ g + Intercept", data, size=2)
    data.loc[0, "g"], data.loc[1, "Intercept"] = "new", np.nan
    parts = fit.contributions(data, unknown="nan")
    assert parts.columns.tolist() == ["g", "Intercept", "(Intercept)"]
    assert np.argwhere(parts.isna()).tolist() == [[0, 0], [1, 1]]
    assert_allclose(parts[2:].sum(axis=1), fit.predict()[2:], atol=1e-12)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.sampled_from([case for case in CASES if case not in ("huber", "squared_hinge")]), st.integers(0, 99)
)
def test_drop1_is_the_same_for_weights_as_for_repeated_rows_and_under_a_penalty(case, seed):
    (left, data), weights = table(case, 120, seed), np.random.default_rng(seed).integers(3, size=120)
    formula, family = f"{left} ~ x + z + g", CASES[case][0]
    shrunk = l0glm(formula, data, family, weights=weights, size=3, ridge=0.1).drop1()
    assert_frame_equal(
        shrunk, l0glm(formula, data.loc[data.index.repeat(weights)], family, size=3).drop1(), rtol=1e-3
    )


def test_drop1_of_classes_and_of_several_responses():
    fit, data = fitted("multinomial", "x + z + g")
    data["code"] = pd.factorize(data.y)[0]
    full, less = (smf.mnlogit(f"code ~ x + z{more}", data).fit(disp=False).llf for more in (" + g", ""))
    assert_allclose(fit.drop1().loc["g"], [4, 2 * (full - less), stats.chi2.sf(2 * (full - less), 4)], 1e-6)
    fit, data = fitted("responses", "x + z + g")
    wilks = MANOVA.from_formula("u + v ~ x + z + g", data).mv_test()["g"]["stat"].loc["Wilks' lambda"]
    assert_allclose(fit.drop1().loc["g"], wilks[["Num DF", "F Value", "Pr > F"]].astype(float), 1e-6)


def test_drop1_counts_only_the_columns_that_a_term_adds():
    _, data = table("gaussian")
    data["fine"] = data.g + np.where(data.z > 0, "+", "-")
    tests = l0glm("y ~ x + g + fine", data, keep=["x", "g", "fine"]).drop1()
    expected = smf.ols("y ~ x + fine", data).fit().compare_f_test(smf.ols("y ~ x + g", data).fit())
    assert tests["df"].tolist() == [1, 0, 3]
    assert_allclose(tests.loc["fine", ["statistic", "pvalue", "df"]], expected)
    assert np.isnan(tests["pvalue"]["g"])


def test_drop1_takes_a_wide_factor_and_a_group_whole():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1500, 2)), columns=["a", "b"]).assign(g=rng.integers(90, size=1500))
    data["y"] = rng.poisson(np.exp(0.2 * data.a + rng.normal(0, 0.3, 90)[data.g]))
    tests = l0glm("y ~ a + b + factor(g)", data, "poisson", size=2, groups={"pair": ["a", "b"]}).drop1()
    full, *less = (
        smf.poisson(f"y ~ {right}", data).fit(disp=False).llf for right in ("a+b+C(g)", "C(g)", "a+b")
    )
    assert tests["df"].to_dict() == {"pair": 2, "factor(g)": 89}
    assert_allclose(tests["statistic"], 2 * (full - np.array(less)), 1e-6)
    assert "ignoring the selection" in str(tests)


def test_a_hazard_ratio_that_fades_is_found_and_one_that_holds_is_not():
    rng = np.random.default_rng(0)
    X = rng.normal([0, 1e9], size=(600, 2))
    early = rng.exponential(np.exp(-1.5 * X[:, 0] - (X[:, 1] - 1e9)))
    time = np.where(early < 0.5, early, 0.5 + rng.exponential(np.exp(1e9 - X[:, 1])))
    pvalues = l0fit(X, np.column_stack([time, np.ones(600)]), "cox").proportional_hazards()["pvalue"]
    assert max(pvalues["x0"], pvalues["GLOBAL"]) < 1e-9
    pvalues = l0fit(X, np.column_stack([early, np.ones(600)]), "cox").proportional_hazards()["pvalue"]
    assert pvalues.min() > 0.05


def test_survival_intervals_hold_the_curve_for_any_rows():
    _, data = table("tied_cox")
    fit = l0fit(sparse.csr_array(data[["x", "z"]]), data[["time", "event"]], "cox", strata=data.g, size=2)
    ends, curves = fit.predict_interval(kind="survival"), fit.predict_survival().stack()
    assert ends.index.equals(curves.index)
    assert curves.between(ends["lower"], ends["upper"]).all()
    new = fit.predict_interval(
        [[1, 0], [np.nan, 0], [1, 0]], kind="survival", times=[0, 1], strata=list("aaz"), unknown="nan"
    )
    assert new["lower"].notna().tolist() == [True] * 2 + [False] * 4


def test_a_file_too_large_for_survival_intervals_says_so(monkeypatch):
    monkeypatch.setattr(record, "MAX_HAZARD_ERRORS", 10)
    fit, data = fitted("cox")
    with pytest.raises(ValueError, match="needs what this file lacks"):
        pickle.loads(pickle.dumps(fit)).predict_interval(data, kind="survival")


def test_the_posteriors_curves_average_those_of_its_subsets(tmp_path):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"a": rng.normal(size=400), "s": rng.integers(2, size=400)})
    data["b"] = data.a + rng.normal(0, 0.1, 400)
    data = data.assign(time=rng.exponential(np.exp(-(data.a + data.b) / 2 - data.s)), event=1)
    fits = {own: l0glm(f"Surv(time, event) ~ {own} + strata(s)", data, "cox", size=1) for own in "ab"}
    post = l0glm("Surv(time, event) ~ a + b + strata(s)", data, "cox").posterior(4000)
    new, times = pd.DataFrame({"a": [2, 0, -2], "b": [-2, 0, 2], "s": [0, 1, 1]}), [0.2, 1]
    chances = post.inclusion / post.inclusion.sum()
    mixed = sum(chances[own] * fit.predict_survival(new, times) for own, fit in fits.items())
    assert 0.2 < chances["a"] < 0.8
    assert_allclose(post.predict_survival(new, times), mixed, atol=0.06)
    post.save(tmp_path / "posterior.json")
    assert_frame_equal(
        l0reg.load(tmp_path / "posterior.json").predict_survival(new), post.predict_survival(new)
    )
    assert_frame_equal(post.predict_survival(times=times), post.predict_survival(data, times))


def test_risks_against_the_mean_row_do_not_depend_on_the_origin():
    _, data = table("cox")
    far = data.assign(z=data.z + 1e4)
    near, fit = (l0glm("Surv(time, event) ~ x + z + g", own, "cox") for own in (data, far))
    assert_allclose(fit.predict(reference="mean"), near.predict(reference="mean"), 1e-6)
    post = pickle.loads(pickle.dumps(fit.posterior()))
    assert post.predict(far, "linear", reference="mean").mean() == pytest.approx(0, abs=1e-9)
    ends = post.predict_interval(far, reference="mean")
    assert post.predict(far, reference="mean").between(ends["lower"], ends["upper"]).all()


@pytest.mark.parametrize(
    ("case", "name"),
    [
        ("binomial", "odds"),
        ("ordinal", "odds"),
        ("poisson", "rate"),
        ("gamma", "mean"),
        ("cloglog", "hazard"),
    ],
)
def test_ratios_and_their_intervals(case, name):
    fit = fitted(case)[0]
    text, figures = words(fit.summary(exponentiate=True)), np.exp([fit.params["z"], *fit.conf_int().loc["z"]])
    assert f"{name} ratio [0.025 0.975]" in text
    assert " ".join(f"{figure:.4f}" for figure in figures) in text
    assert "ratio" not in words(fit.summary())


def test_a_collapsed_wald_test_is_pointed_out():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": np.linspace(-3, 3, 60), "z": rng.normal(size=60)})
    data["y"] = (data.x > 0) ^ data.index.isin([29, 30])
    fit = l0glm("y ~ x + z", data, "binomial", size=1)
    assert fit.pvalues["x"] > 0.1 > 1e-12 > fit.drop1()["pvalue"]["x"]
    for model in (fit, pickle.loads(pickle.dumps(fit))):
        assert "understate the evidence for x" in (text := words(model.summary()))
        assert "drop1()" in text
        assert "overstate" not in text
    assert "drop1()" in words(l0glm("I(x > 0) ~ I(z + 0)", data.assign(z=data.x), "binomial").summary())


@pytest.mark.parametrize("case", ["binomial", "poisson", "multinomial", "ordinal", "cox"])
def test_an_ordinary_fit_has_no_such_note(case):
    for seed in range(10):
        left, data = table(case, 100, seed)
        assert "understate" not in words(l0glm(f"{left} ~ x * z + g", data, case, size=4).summary())


def test_a_prespecified_model_has_no_caveat_about_selection():
    fit = fitted("cox", "x + g", keep=["x", "g"], size=None)[0]
    text = words(fit.summary())
    assert "prespecified" in text
    assert "(training)" in text
    assert "select" not in text + str(fit.drop1())


def test_an_empty_model_says_what_to_try():
    X, y = np.split(np.random.default_rng(0).normal(size=(60, 51)), [50], axis=1)
    assert "criterion='cv'" in words(l0fit(X, y).summary())
    assert "criterion='cv'" not in words(l0fit(X, y, size=0).summary())


def test_the_posterior_says_when_some_term_matters_though_none_is_sure():
    leukemia = l0reg.datasets.load_leukemia()
    text = words(l0glm("y ~ .", leukemia, "binomial").posterior().summary())
    assert "At least one term matters" in text
    assert "Signals" not in text
    shuffled = leukemia.assign(y=np.random.default_rng(0).permutation(leukemia.y))
    assert "Some term" not in words(l0glm("y ~ .", shuffled, "binomial").posterior().summary())


def test_effects_are_the_contributions_against_their_variables(pyplot):
    _, data = table("poisson")
    data["g"] = data.g.replace({"a": r"$\nonsense{$"})
    fit = l0glm("y ~ log(x) + g + z:g", data, "poisson", size=3)
    parts, figure = fit.contributions(), fit.plot_effects()
    figure.draw_without_rendering()
    curve, levels, product = figure.axes
    assert (curve.get_title(), curve.get_xlabel()) == ("log(x)", "x")
    assert_allclose(np.interp(data.x, *curve.lines[0].get_data()), parts["log(x)"], atol=1e-9)
    assert [label.get_text() for label in levels.get_xticklabels()] == sorted(set(data.g))
    assert_allclose(levels.lines[0].get_ydata(), parts["g"].groupby(data.g).mean())
    line, rows = next(line for line in product.lines if line.get_label() == "b"), data.g == "b"
    assert_allclose(
        np.interp(data.z[rows], *line.get_data()), parts.filter(like=":")[rows].squeeze(), atol=1e-9
    )


def test_a_gaps_indicator_is_plotted_as_its_two_answers(pyplot):
    _, data = table("gaussian")
    fit = l0glm("y ~ is.na(x)", data.assign(x=data.x.mask(data.z > 0)), size=1)
    assert_allclose(
        fit.plot_effects().axes[0].lines[0].get_ydata(), data.y.groupby(data.z > 0).mean() - data.y.mean()
    )


@pytest.mark.parametrize("options", [{"size": 0}, {"size": 35}, {"penalty": "lasso", "alpha": 0.2}])
def test_effects_of_an_unusual_fit(pyplot, options):
    X = np.random.default_rng(0).normal(size=(80, 40))
    fit = l0fit(X, X[:, :2] + 1, **options)
    assert len(fit.plot_effects().axes) == min(fit.size, 30)


def test_tests_that_ignore_clusters_say_so():
    fit = fitted("cox", "x + z + g + cluster(round(z, 1))")[0]
    for member in (fit.drop1, fit.proportional_hazards):
        with pytest.warns(DataWarning, match="takes the rows as independent"):
            member()


@pytest.mark.parametrize(
    ("case", "call", "message"),
    [
        ("gaussian", lambda fit: fit.summary(exponentiate=True), "not for the gaussian family"),
        ("probit", lambda fit: fit.summary(exponentiate=True), "probit link"),
        ("huber", lambda fit: fit.drop1(), "needs a likelihood"),
        ("poisson", lambda fit: fit.proportional_hazards(), "for the cox family"),
        ("poisson", lambda fit: fit.predict(reference="mean"), "for the cox family"),
        ("poisson", lambda fit: fit.predict_interval(kind="survival"), "for the cox family"),
        ("poisson", lambda fit: fit.posterior(8).predict_survival(), "for the cox family"),
        ("cox", lambda fit: fit.predict(reference="strata"), "reference='strata' is not one of"),
        ("cox", lambda fit: fit.predict_interval(times=1), "go with kind='survival'"),
        ("cox", lambda fit: fit.predict_interval(kind="survival", times=-1), "none negative"),
        ("cox", lambda fit: pickle.loads(pickle.dumps(fit)).drop1(), "needs the training rows"),
        ("cox", lambda fit: pickle.loads(pickle.dumps(fit)).plot_effects(), "needs the training rows"),
    ],
)
def test_what_does_not_apply_is_refused_by_name(case, call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted(case)[0])


def test_a_file_of_an_earlier_release_says_what_it_lacks():
    with pytest.raises(ValueError, match="earlier release"):
        l0reg.load(RELEASED / "cox.json").contributions(pd.DataFrame())
    with pytest.raises(ValueError, match="earlier release"):
        l0reg.load(RELEASED / "posterior_cox.json").predict_survival(pd.DataFrame())
