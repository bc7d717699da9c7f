"""Strata and entry times, ordered classes, Tweedie and the quasi families, against independent fits."""

import math
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from family_cases import CASES, draw
from numpy.testing import assert_allclose
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from transcriptions import efron_hazard

from l0reg import CV, DataWarning, Holdout, l0fit, l0glm, load
from l0reg.sklearn import L0Classifier, L0Regressor

N = 300
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def X(rng):
    return np.column_stack([rng.normal(size=N), rng.lognormal(size=N) + 5, rng.random(N) < 0.3])


def signal(X):
    return 0.8 * X[:, 0] - 0.6 * X[:, 2]


class TestCox:
    @pytest.fixture
    def data(self, rng, X):
        data = draw("delayed_cox", rng, signal(X)).assign(g=rng.choice(list("abc"), N))
        return data.join(pd.DataFrame(X, columns=["u", "v", "w"]))

    FORMULA = "Surv(start, stop, event) ~ u + v + w + strata(g)"

    def test_against_statsmodels(self, data, X):
        fit = l0glm(self.FORMULA, data, "cox", size=3)
        theirs = sm.PHReg(data.stop, X, 1 * data.event, data.start + 1e-9, data.g, ties="efron").fit()
        assert_allclose(fit.params, theirs.params, rtol=1e-6)
        assert_allclose(fit.bse, theirs.bse, rtol=1e-6)
        assert_allclose(fit.llf, theirs.llf)
        assert_allclose(fit.refit().params, fit.params, rtol=1e-6)
        assert_allclose(fit.resid_response.groupby(data.g).sum(), 0, atol=1e-9)

    def test_curves_and_concordance_by_their_definitions(self, data, tmp_path):
        fit = l0glm(self.FORMULA, data, "cox", size=3)
        start, stop, event, g = (data[name].to_numpy() for name in ("start", "stop", "event", "g"))
        risk = fit.predict().to_numpy()
        at_risk = (start < stop[:, None]) & (stop[:, None] <= stop) & (g == g[:, None])
        hazard = np.array([efron_hazard(start, stop, event & (g == h), risk * (g == h), 1.5) for h in g])
        fit.save(tmp_path / "cox.json")
        for curves in (
            fit.predict_survival(times=1.5),
            load(tmp_path / "cox.json").predict_survival(data, 1.5),
        ):
            assert_allclose(curves[1.5], np.exp(-hazard * risk))
        pairs = event[:, None] & at_risk & ~(event & (stop == stop[:, None]))
        concordance = (risk[:, None] > risk)[pairs].mean()
        assert f"{concordance:.5g}" in fit.summary().as_text()
        with pytest.raises(ValueError, match="'z'"):
            fit.predict_survival(data.assign(g="z"))
        assert fit.predict_survival(data.assign(g="z"), 1, unknown="nan").isna().all(axis=None)

    def test_arrays_and_the_estimator_agree_with_the_formula(self, data, X):
        fit, y = l0glm(self.FORMULA, data, "cox", size=2), data[["start", "stop", "event"]].astype(float)
        model = L0Regressor("cox", size=2).fit(X, y, strata=data.g)
        assert_allclose(model.results_.predict_survival(X, 1, strata=data.g), fit.predict_survival(data, 1))
        assert f"{model.score(X, y, strata=data.g):.5g}" in fit.summary().as_text()
        with pytest.raises(ValueError, match="strata="):
            model.results_.predict_survival(X)

    def test_cutting_a_row_in_two_changes_nothing(self, data):
        data, middle = data.assign(id=range(N)), (data.start + data.stop) / 2
        pieces = pd.concat([data.assign(stop=middle, event=False), data.assign(start=middle)])
        whole = l0glm(self.FORMULA, data, "cox", size=3).robust("HC0")
        cut = l0glm(self.FORMULA + " + cluster(id)", pieces, "cox", size=3)
        assert_allclose(cut.params, whole.params)
        assert_allclose(cut.bse, whole.bse)

    def test_matched_sets_are_conditional_logistic_regression(self, rng):
        X, sets = rng.normal(size=(600, 4)), np.repeat(np.arange(200), 3)
        X[:, 3] = rng.normal(size=200)[sets]  # what the sets were matched on
        utility = (X[:, 0] - X[:, 1] + rng.gumbel(size=600)).reshape(200, 3)
        case = (utility == utility.max(axis=1, keepdims=True)).ravel()
        y = np.column_stack([np.ones(600), case])
        theirs = ConditionalLogit(case, X[:, :2], groups=sets).fit(method="newton", disp=False)
        for options in {}, {"criterion": CV(rule="1se"), "ridge": 0}:
            assert_allclose(l0fit(X, y, "cox", strata=sets, **options).params, theirs.params, rtol=1e-5)
        kept = l0fit(X, y, "cox", strata=sets, keep=[3])
        assert kept.params["x3"] == 0
        assert_allclose(kept.bse, [*theirs.bse, np.nan], rtol=1e-4)

    def test_a_row_that_stops_before_it_starts_is_named(self, data):
        data.loc[17, "stop"] = data.start[17]
        with pytest.raises(ValueError, match=r"after the start.*row 17"):
            l0glm(self.FORMULA, data, "cox")

    def test_risks_that_overflow_are_explained(self, data):
        fit = l0glm("Surv(stop, event) ~ I(u + 2000)", data, "cox", size=1)
        with pytest.warns(DataWarning, match="far from zero"):
            fit.predict(data)
        centred = l0glm("Surv(stop, event) ~ u", data, "cox", size=1)
        assert_allclose(fit.predict_survival(data), centred.predict_survival(data), rtol=1e-6)


class TestOrdinal:
    def test_against_statsmodels(self, rng, X):
        y, offset = draw("ordinal", rng, signal(X)), rng.normal(0, 0.3, N)
        fit = l0fit(X, y, "ordinal", size=3, offset=offset)
        model = OrderedModel(y, X, offset, "logit")
        theirs = model.fit(method="bfgs", gtol=1e-7, maxiter=999, disp=False, warn_convergence=False)
        cuts = model.transform_threshold_params(theirs.params)[1:-1]
        assert fit.params.index.tolist() == ["x0", "x1", "x2", "0|1", "1|2", "2|3"]
        assert_allclose(fit.params, [*theirs.params[:3], *cuts], atol=1e-4)
        assert_allclose(fit.bse[:4], theirs.bse[:4], rtol=1e-3)
        assert_allclose([fit.llf, fit.aic, fit.bic], [theirs.llf, theirs.aic, theirs.bic])
        assert_allclose(fit.predict(X, offset=offset), theirs.predict(X, offset=offset), atol=1e-5)

    def test_two_classes_are_logistic_regression(self, rng, X):
        y = draw("binomial", rng, signal(X))
        ordinal, logistic = (l0fit(X, y, family, size=3) for family in ("ordinal", "binomial"))
        assert_allclose(ordinal.robust("HC1").bse, np.roll(logistic.robust("HC1").bse, -1), rtol=1e-6)
        assert_allclose(
            ordinal.predict_interval(X).xs(1, axis=1, level=1), logistic.predict_interval(X), 1e-6
        )

    @pytest.mark.parametrize("penalty", [{"size": 2, "ridge": 0}, {"penalty": "lasso", "alpha": 0.02}])
    def test_held_out_rows_are_scored_with_the_training_cut_points(self, rng, X, penalty):
        y = draw("ordinal", rng, signal(X)).to_numpy()
        fit = l0fit(X[:200], y[:200], "ordinal", criterion=Holdout((X[200:], y[200:])), **penalty)
        chances = fit.predict(X[200:]).to_numpy()[np.arange(100), y[200:]]
        assert_allclose(fit.path.criterion, -2 * np.log(chances).mean(), rtol=1e-5)

    def test_a_class_of_one_row_does_not_stop_resampling(self, rng, X):
        y = draw("ordinal", rng, signal(X)).astype(float)
        y[:2] = 1.5, 9
        fit = l0fit(X, y, "ordinal", criterion="cv", cluster=np.arange(N) // 3)
        assert np.isfinite(fit.path.criterion).all()
        assert fit.inference(4).pvalue["x0"] < 1e-3

    def test_text_needs_an_order(self, rng, X):
        names = np.array(["poor", "fair", "good", "best"])
        y = names[draw("ordinal", rng, signal(X))]
        for unordered in y, pd.Categorical(y):
            with pytest.raises(ValueError, match="no stated order"):
                l0fit(X, unordered, "ordinal")
        y = pd.Series(pd.Categorical(y, names, ordered=True))
        fit, model = l0fit(X, y, "ordinal"), L0Classifier("ordinal").fit(X, y)
        assert fit.predict(X).columns.tolist() == names.tolist()
        assert_allclose(model.predict_proba(X), fit.predict(X)[model.classes_])
        assert (model.predict(X) == fit.predict(X, "class")).all()


@pytest.mark.parametrize(
    ("case", "theirs"),
    [
        ("tweedie", sm.families.Tweedie(var_power=1.5)),
        ("quasipoisson", sm.families.Poisson()),
        ("quasibinomial", sm.families.Binomial()),
    ],
)
def test_a_free_dispersion_against_statsmodels(rng, X, case, theirs):
    y, offset = draw(case, rng, signal(X)), rng.normal(0, 0.2, N)
    fit = l0fit(X, y, case, size=3, offset=offset)
    model = sm.GLM(y, sm.add_constant(X), theirs, offset=offset)
    known = model.fit(tol=1e-12)
    known = model.fit(tol=1e-12, scale=float(known.pearson_chi2 / known.df_resid), use_t=True)
    for name in ("params", "bse", "pvalues", "deviance", "null_deviance"):
        assert_allclose(getattr(fit, name), getattr(known, name), rtol=1e-5)
    assert_allclose(fit.refit().bse, fit.bse, rtol=1e-5)
    assert math.isnan(fit.llf) == (case != "tweedie")


@pytest.mark.parametrize(("power", "dispersion"), [(1.1, 2.0), (1.5, 0.5), (1.5, 1e-4), (1.9, 1.0)])
def test_the_tweedie_likelihood_is_a_poisson_sum_of_gammas(rng, power, dispersion):
    from scipy import stats

    rate, shape = 1 / (dispersion * (2 - power)), (2 - power) / (power - 1)
    y = rng.gamma(rng.poisson(rate, 40) * shape, dispersion * (power - 1))
    fit = l0fit(rng.normal(size=(40, 1)), y, sm.families.Tweedie(var_power=power), size=0)
    mean, scale = y.mean(), y.var(ddof=1) / y.mean() ** power
    rate, counts = mean ** (2 - power) / (scale * (2 - power)), np.arange(1, 60 + 2 * int(rate))[:, None]
    amounts = stats.gamma.pdf(y[y > 0], counts * shape, scale=scale * (power - 1) * mean ** (power - 1))
    density = (stats.poisson.pmf(counts, rate) * amounts).sum(axis=0)
    assert_allclose(fit.llf, np.log(density).sum() - rate * (y == 0).sum(), rtol=1e-7)


@pytest.mark.parametrize("family", ["tweedie", "quasipoisson"])
@pytest.mark.parametrize("criterion", ["auto", "aic", "cv"])
def test_the_units_of_an_amount_do_not_matter(rng, family, criterion):
    X = rng.normal(size=(N, 12))
    y = draw("tweedie", rng, 0.5 * X[:, 0] - 0.3 * X[:, 1])
    first, *others = (l0fit(X, unit * y, family, criterion=criterion) for unit in (1, 1e-4, 1e6))
    for other in others:
        assert other.selected == first.selected


@pytest.mark.parametrize(("family", "unit"), [("poisson", 1e-3), ("poisson", 365), ("quasipoisson", 1e-3)])
def test_a_rate_with_its_exposure_is_a_count_with_an_offset(rng, family, unit):
    X, years = rng.normal(size=(N, 12)), rng.uniform(0.1, 2, N)
    counts = rng.poisson(years * np.exp(0.5 * X[:, 0] - 0.3 * X[:, 1] + 0.2 * X[:, 2]))
    exposure = unit * years
    for options in {}, {"criterion": "cv", "ridge": 0}:
        rate = l0fit(X, counts / exposure, family, weights=exposure, **options)
        count = l0fit(X, counts, family, offset=np.log(exposure), **options)
        assert rate.selected == count.selected
        for name in ("params", "bse", "deviance", "llf", "bic"):
            assert_allclose(getattr(rate, name), getattr(count, name), rtol=1e-6)
    assert_allclose(rate.robust().bse, count.robust().bse, rtol=1e-6)
    assert_allclose(rate.inference(3).pvalue, count.inference(3).pvalue, rtol=1e-3)
    assert "exposure" in rate.summary().as_text()


@pytest.mark.parametrize("options", [{}, {"criterion": "cv", "ridge": 0}, {"penalty": "lasso"}, {"size": 2}])
def test_huber_ignores_how_gross_an_error_is(rng, options):
    X = rng.normal(size=(100, 10))
    y = 2 * X[:, 0] - X[:, 1] + rng.normal(size=100)
    first, *others = (
        l0fit(X, np.r_[bad, -bad, y[2:]], "huber", **options) for bad in (1e6, 1e12, 1e20, 1e99)
    )
    for other in others:
        assert other.selected == first.selected
        assert_allclose(other.params, first.params, atol=0.02)
    assert {"x0", "x1"} <= set(first.selected)
    assert others[1].deviance > 1e20


def test_huber_follows_a_far_response_that_a_column_explains(rng):
    X = np.column_stack([rng.lognormal(0, 6, 200), rng.normal(size=(200, 4))])
    fit = l0fit(X, 2 * X[:, 0] + X[:, 1] + rng.normal(size=200), "huber")
    assert_allclose(fit.params[1:], [2, 1], atol=0.2)


@pytest.mark.parametrize("family", ["poisson", "negbin", "gamma", "tweedie", "quasipoisson"])
@pytest.mark.parametrize("longest", [30, 365, 5000])
def test_an_exposure_that_was_not_logged(rng, X, family, longest):
    days = rng.uniform(1, longest, N)
    y = 1 + rng.poisson(days * np.exp(0.5 * X[:, 0] - 1))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            l0fit(X, y, family, offset=days).summary()
        except np.linalg.LinAlgError:
            raise
        except ValueError as error:
            warnings.warn(str(error), DataWarning, stacklevel=1)
    assert "offset" in " ".join(str(each.message) for each in seen)
    assert not [each.message for each in seen if each.category is RuntimeWarning]


@pytest.mark.parametrize("case", ["cloglog", "binomial", "cox"])
def test_an_exposure_that_was_not_logged_beside_events(rng, X, case):
    days = rng.uniform(1, 365, N)
    y, family = (
        draw("cox" if case == "cox" else "binomial", rng, signal(X) + np.log(days) - 5),
        CASES[case][0],
    )
    with pytest.warns(DataWarning, match="log.exposure"):
        l0fit(X, y, family, offset=days, size=0)
    l0fit(X, y, family, offset=np.log(days))


@pytest.mark.parametrize("unit", [1, 1e-3, 365])
def test_an_amount_for_each_unit_of_exposure(rng, unit):
    X, years = rng.normal(size=(N, 30)), rng.uniform(0.05, 1, N)
    mean = np.exp(0.6 * X[:, 0] - 0.5 * X[:, 1])
    y = rng.gamma(rng.poisson(2 * years * np.sqrt(mean)), np.sqrt(mean) / 2) / years
    fit = l0fit(X, y, "tweedie", weights=unit * years)
    family = sm.families.Tweedie(var_power=1.5)
    theirs = sm.GLM(y, sm.add_constant(X[:, :2]), family, var_weights=years).fit(tol=1e-12)
    assert fit.selected == ["x0", "x1"]
    for name in ("params", "bse", "llf"):
        assert_allclose(getattr(fit, name), getattr(theirs, name), rtol=1e-5)
    assert fit.inference(4).query("pvalue < 0.05").index.sort_values().tolist() == ["x0", "x1"]
    assert "exposure" in fit.summary().as_text()
    with pytest.warns(DataWarning, match="If they are exposures"):
        l0fit(X, y, "tweedie", weights=np.ceil(365 * years), size=2)


@pytest.mark.parametrize("most", [4, 200])
def test_overdispersed_trials_point_to_quasibinomial(rng, X, most):
    trials = rng.integers(1, most + 1, N)
    for spread in 0, 0, 0, 2:
        hits = rng.binomial(trials, 1 / (1 + np.exp(-signal(X) + rng.normal(0, spread, N))))
        for y, weights in (np.column_stack([hits, trials - hits]), None), (hits / trials, trials):
            with pytest.warns(DataWarning, match="'quasibinomial'") if spread else nullcontext():
                l0fit(X, y, "binomial", size=3, weights=weights)
            l0fit(X, y, "quasibinomial", size=3, weights=weights)


@pytest.mark.parametrize("family", ["tweedie", "quasipoisson", "gamma"])
def test_whole_weights_that_behave_as_exposures_draw_a_warning(family):
    rng = np.random.default_rng(0)
    x, units = rng.normal(size=(600, 5)), rng.integers(1, 5, 600)
    amounts = rng.gamma(2 * units, np.exp(x[:, 0] / 2)) / units
    with pytest.warns(DataWarning, match="taken as counts of equal rows.*not as exposures"):
        assert "not as exposures" in " ".join(str(l0fit(x, amounts, family, weights=units).summary()).split())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        l0fit(x, amounts, family, weights=rng.permutation(units))
        assert l0fit(x, amounts, family, weights=units / units.mean()).selected == ["x0"]
